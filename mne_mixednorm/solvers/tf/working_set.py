"""TF-MxNE by descent on working sets, with cheap bounds on the other sources."""

from dataclasses import replace

import numpy as np

from ..._utils.typing import Array, Indices
from ..core.linalg import (
    chunks,
    compress_time,
    energies,
    fields_of,
    one_thread,
    row_norms,
)
from ..core.outer_loop import (
    Monitor,
    WorkingSetProblem,
    select_candidates,
    solve_on_working_sets,
)
from ..fit import TfFit
from ..l21.solver import debiasing_factors
from .descent import MAX_STEPS, Atoms, Point, SparseGroupNorm, descend, reweight
from .frame import Frame

_N_LEADING = 16  # components of the residual in the bound
_CHUNK_SIZE = 2**18  # coefficients at a time, which fit the processor's cache
_MIN_CANDIDATES = 60
_RESCORED_PER_CANDIDATE = 30  # after an incomplete working set
_MIN_SCORE_RATIO = 0.85  # of a candidate, relative to λ
_INCOMPLETE_GAP_RATIO = 0.1  # to which the gap is cut while sources are still missing


class TfSolver:
    """Solve ½‖M − GZΦᴴ‖² + λ Σ_i ((1 − ρ)‖Z_i‖₂ + ρ‖Z_i‖₁)."""

    def __init__(
        self, gain: Array, data: Array, frame: Frame, l1_ratio: float, n_orient: int
    ) -> None:
        self.fields = fields_of(gain, n_orient)
        self.data, self.frame = data, frame
        self.scan = _Scan(self.fields, frame, l1_ratio)
        self.bounds = self.scan.bounds(data)
        self.lam_max = float(self.scan.largest(data, self.bounds))

    def solve(
        self, lam: float, monitor: Monitor, n_reweight: int = 0, debias: bool = False
    ) -> TfFit:
        """Solve the convex problem, and refine the estimate on the sources that remain."""
        monitor.default_to(MAX_STEPS)
        with one_thread():
            problem = _TfProblem(self, lam, monitor)
            solve_on_working_sets([problem], problem.check)
            point, scale = problem.point, problem.dual_scale
            sources, gap = problem.active, monitor.gap
            if n_reweight and len(sources):
                point, scale, last_gap = reweight(point, n_reweight, monitor)
                sources = sources[point.active]
                gap = last_gap if gap <= monitor.tol else max(gap, last_gap)
        dual, n_orient = scale * point.residual, self.fields.shape[1]
        if debias:
            factors = debiasing_factors(
                [point.rows.T], [self.data], point.courses, n_orient
            )
            point = point.at(point.atoms.scaled(factors))
        n_atoms = len(self.frame.weights)
        atoms = point.atoms.dense(n_atoms).reshape(-1, n_atoms)
        return TfFit(
            active=sources,
            values=point.courses,
            n_sources=len(self.fields),
            n_orient=n_orient,
            dual=dual,
            gap=gap,
            converged=gap <= monitor.tol,
            n_iter=monitor.n_iter,
            history=np.array(monitor.history),
            coefficients=self.frame.split(atoms),
        )


class _TfProblem(WorkingSetProblem):
    """One solve, where a source's score is its dual norm of GᵀRΦ."""

    point: Point

    def __init__(self, solver: TfSolver, lam: float, monitor: Monitor) -> None:
        self.scan, self.data, self.monitor = solver.scan, solver.data, monitor
        self.threshold, self.floor = lam, _MIN_SCORE_RATIO * lam
        self.min_size = _MIN_CANDIDATES
        self.scores = solver.bounds
        self.all_scored = True  # or only those that were high before
        self.gap = monitor.unit / 5
        n_sources, n_orient, _ = solver.fields.shape
        self.atoms = Atoms.empty(n_orient)
        self.active = self.atoms.active
        # Upper bounds on the scores, at the residual of the last check of all sources.
        self.upper_bounds = np.zeros(n_sources)
        self.checked_residual = np.zeros_like(self.data)

    def minimize(self, working_set: Indices, complete: bool) -> None:
        """Descend on the working set."""
        self.complete = complete
        self.n_rescored = _RESCORED_PER_CANDIDATE * self.n_candidates
        target = 0.3 * self.monitor.target
        if not (complete and self.all_scored):
            target = max(target, _INCOMPLETE_GAP_RATIO * self.gap)
        sources = np.searchsorted(working_set, self.atoms.sources)
        start = Point(
            self.scan.fields[working_set],
            self.data,
            self.scan.frame,
            self.scan.norm[working_set],
            lam=self.threshold,
            atoms=replace(self.atoms, sources=sources),
        )
        self.point = descend(start, target, self.monitor)
        atoms = self.point.atoms
        self.atoms = replace(atoms, sources=working_set[atoms.sources])
        self.active = self.atoms.active

    def check(self) -> list["_TfProblem"]:
        """Update the scores, and return this problem unless it is solved."""
        residual, floor = self.point.residual, self.floor
        self.all_scored = self.complete or self.monitor.exhausted
        if not self.all_scored:
            # Scores mostly fall, so the next candidates are among the last high scores.
            high, _ = select_candidates(self.scores, floor, floor, self.n_rescored)
            self.scores = self.scan.scores(
                residual, np.union1d(self.active, high), floor
            )
            self.gap = min(self.gap, self.point.gap(self.scores.max())[0])
            return [self]
        # By the triangle inequality, few sources can have risen above λ since then.
        self.upper_bounds += self.scan.bounds(residual - self.checked_residual)
        self.checked_residual = residual
        rescored = np.flatnonzero(self.upper_bounds > self.threshold)
        self.scores = self.scan.scores(residual, rescored, floor)
        self.upper_bounds[rescored] = np.where(self.scores[rescored] > 0, np.inf, floor)
        self.gap, self.dual_scale = self.point.gap(self.scores.max())
        return [] if self.monitor.done(self.gap) else [self]


class _Scan:
    """The dual norms of GᵀRΦ over a whole gain, for any residual R.

    The frame is tight, so a dual norm is at most ‖G_iᵀR‖, which in turn is bounded from a
    few leading components of R. Only sources that pass both bounds are transformed, in
    single precision, and only the best of them again in double.
    """

    def __init__(self, fields: Array, frame: Frame, l1_ratio: float) -> None:
        self.fields, self.frame = fields, frame
        self.norm = SparseGroupNorm.mixing(l1_ratio, len(fields), frame.weights)
        self.field_norms = row_norms(fields.reshape(len(fields), -1))

    def bounds(self, residual: Array) -> Array:
        """Return an upper bound for every source."""
        compressed = compress_time(residual)[0]
        eigenvalues, axes = np.linalg.eigh(compressed.T @ compressed)
        rest = eigenvalues[:-_N_LEADING].max(initial=0)
        # RRᵀ is at most rest · I plus the leading components' excess over that level.
        excess = 1 - rest / np.maximum(eigenvalues[-_N_LEADING:], rest or 1e-300)
        leading = compressed @ (axes[:, -_N_LEADING:] * np.sqrt(excess))
        projected = self.fields.reshape(-1, len(residual)) @ leading
        projected = row_norms(projected.reshape(len(self.fields), -1))
        return np.sqrt(projected**2 + rest * self.field_norms**2)

    def largest(self, residual: Array, bounds: Array) -> float:
        """Return the largest dual norm."""
        best = np.argsort(-bounds)[:32]
        floor = self._exact(residual, best).max()
        return max(
            floor, self.scores(residual, np.flatnonzero(bounds > floor), floor).max()
        )

    def scores(self, residual: Array, sources: Indices, floor: float) -> Array:
        """Return the dual norms of the given sources, and zero for all others.

        Those below ``floor`` may be zero too. The largest is exact, and the rest are
        in single precision.
        """
        n_orient, n_channels = self.fields.shape[1:]
        size = np.linalg.norm(residual) or 1.0
        unit = self.field_norms.max() or 1.0
        residual32 = (residual / size).astype(np.float32)
        error = 2.0**-22 * (n_channels + 100)  # of rounding, at unit size
        level = max(floor / (size * unit) - error, 0.0)
        scores = np.zeros(len(self.fields))
        step = max(_CHUNK_SIZE // (n_orient * len(self.frame.weights)), 16)
        for chunk in chunks(len(sources), step):
            batch = sources[chunk]
            rows = np.empty((len(batch), n_orient, n_channels), np.float32)
            np.multiply(self.fields[batch], 1 / unit, out=rows, casting="unsafe")
            courses = rows.reshape(-1, n_channels) @ residual32
            courses = courses.reshape(len(batch), n_orient, residual32.shape[1])
            close = energies(courses) > level**2
            sizes = self.frame.magnitudes(courses[close])
            norms = self.norm[batch[close]].dual_norms(sizes, level)
            scores[batch[close]] = np.where(norms > level, norms, 0)
        top = np.flatnonzero(scores > max(scores.max() - 2 * error, 0))
        scores *= size * unit
        for chunk in chunks(len(top), step):
            scores[top[chunk]] = self._exact(residual, top[chunk])
        return scores

    def _exact(self, residual: Array, sources: Indices) -> Array:
        sizes = self.frame.magnitudes(self.fields[sources] @ residual)
        return self.norm[sources].dual_norms(sizes)
