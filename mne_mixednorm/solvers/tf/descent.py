"""TF-MxNE on a working set: its norm, the descent, and reweighting.

Nearly collinear lead fields make a proximal gradient method slow to divide a shared time
course among the sources. So two steps alternate. A small quadratic program gives every
source its best amplitude, exactly. FISTA then improves the waveforms, with step sizes in
proportion to those amplitudes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.typing import Array, Indices, Mask
from ..core.linalg import nonnegative_minimum, row_norms
from ..core.outer_loop import Monitor
from ..core.penalties import duality_gap
from .frame import Blocks, Frame

MAX_STEPS = 20_000
_MAX_ROUNDS = 30
_MIN_FISTA_STEPS = 4
_MAX_FISTA_STEPS = 256
_MAX_RESCALED_ROWS = 1500  # beyond, the quadratic program costs more than it saves


def magnitudes(atoms: np.ndarray) -> Array:
    """Reduce complex (n_sources, n_orient, n_atoms) to the norms over orientations."""
    interleaved = atoms.view(atoms.real.dtype)
    squares = np.einsum("ioa,ioa->ia", interleaved, interleaved)
    return np.sqrt(squares[:, ::2] + squares[:, 1::2])


@dataclass(frozen=True)
class SparseGroupNorm:
    """Ω_i(Z) = u_i‖Z_i‖ + Σ_a v_ia‖Z_ia‖. Its methods take ``magnitudes``."""

    source_weights: Array  # u, shape (n_sources,)
    atom_weights: Array  # v, shape (n_sources, n_atoms), or (1, n_atoms) if shared

    @classmethod
    def mixing(cls, l1_ratio: float, n_sources: int, weights: Array) -> Self:
        """Return (1 − ρ)‖Z_i‖₂ + ρ‖Z_i‖₁."""
        source_weights = np.full(n_sources, 1 - l1_ratio, weights.dtype)
        return cls(source_weights, l1_ratio * weights[np.newaxis])

    def __getitem__(self, sources: Indices) -> Self:
        shared = len(self.atom_weights) == 1
        atom_weights = self.atom_weights if shared else self.atom_weights[sources]
        return type(self)(self.source_weights[sources], atom_weights)

    def values(self, sizes: Array) -> Array:
        """Return each source's norm."""
        return self.source_weights * row_norms(sizes) + np.vecdot(
            sizes, self.atom_weights
        )

    def excess(self, sizes: Array, levels: Array) -> Array:
        """Return the sizes after a soft threshold, at one level a source."""
        excess = sizes - levels[:, np.newaxis] * self.atom_weights
        return np.maximum(excess, 0, out=excess)

    def shrinkage(
        self, sizes: Array, levels: Array, sources: Indices | None = None
    ) -> Array:
        """Return the factors of the prox: a soft threshold, then a group one.

        If several rows are parts of one source, ``sources`` says of which.
        """
        excess = self.excess(sizes, levels)
        norms = row_norms(excess)
        if sources is not None:
            norms = np.sqrt(np.bincount(sources, norms**2))[sources]
        kept = np.maximum(norms - levels * self.source_weights, 0) / (norms + 1e-300)
        excess *= kept[:, np.newaxis]
        return excess / (sizes + 1e-300)

    def dual_norms(
        self, sizes: Array, floor: float = 0.0, top: float = np.inf
    ) -> Array:
        """Return each source's dual norm, or ``floor`` if that is larger.

        It is the level ν at which the prox reaches zero (Ndiaye et al., 2016): the root
        of ‖excess(ν)‖ − νu. That is convex and falls, so Newton's method rises to it.
        Norms that are more than ``top`` below the largest are left as lower bounds.
        """
        scores = np.full(len(sizes), floor, sizes.dtype)
        unfinished, norm, levels = np.arange(len(sizes)), self, scores.copy()
        tiny, precision = np.finfo(sizes.dtype).tiny, np.finfo(sizes.dtype).eps ** 0.75
        while len(unfinished):
            excess = norm.excess(sizes, levels)
            norms = row_norms(excess)
            height = np.maximum(norms - levels * norm.source_weights, 0)
            slope = (
                np.vecdot(excess, norm.atom_weights) / (norms + tiny)
                + norm.source_weights
            )
            levels = levels + height / (slope + tiny)
            scores[unfinished[height > 0]] = levels[height > 0]
            going = np.flatnonzero(height > precision * levels * slope)
            unfinished, norm, sizes = unfinished[going], norm[going], sizes[going]
            levels = np.maximum(levels[going], scores.max() - top)
        return scores


@dataclass(frozen=True, eq=False)
class Point:
    """The problem on a working set, and the atoms of those that are active."""

    fields: Array  # shape (n_sources, n_orient, n_channels)
    data: Array
    frame: Frame
    norm: SparseGroupNorm
    lam: float
    active: Indices
    atoms: np.ndarray  # Z, shape (n_active, n_orient, n_atoms)

    @cached_property
    def rows(self) -> Array:
        """The rows of Gᵀ that belong to the active sources."""
        return self.fields[self.active].reshape(-1, len(self.data))

    @cached_property
    def courses(self) -> Array:
        """ZΦᴴ, with one row for each of ``rows``."""
        return self.frame.synthesize(self.atoms).reshape(-1, self.data.shape[1])

    @cached_property
    def residual(self) -> Array:
        """M − GZΦᴴ."""
        return self.data - self.rows.T @ self.courses

    @cached_property
    def penalties(self) -> Array:
        """The penalty of each active source."""
        return self.lam * self.norm[self.active].values(magnitudes(self.atoms))

    @cached_property
    def correlation(self) -> np.ndarray:
        """GᵀRΦ, for the whole working set."""
        courses = self.fields.reshape(-1, len(self.data)) @ self.residual
        shape = *self.fields.shape[:2], self.data.shape[1]
        return self.frame.analyze(courses.reshape(shape))

    @cached_property
    def scores(self) -> Array:
        """The dual norms, where they exceed λ. Only the largest is exact."""
        return self.norm.dual_norms(magnitudes(self.correlation), self.lam, top=0)

    def gap(self, scores: Array) -> tuple[float, float]:
        """Return the duality gap and the dual scale, given the dual norms of GᵀRΦ."""
        scale = self.lam / scores.max(initial=self.lam)
        return duality_gap(self.data, self.residual, self.penalties.sum(), scale), scale

    def at(self, active: Indices, atoms: np.ndarray) -> Self:
        """Return the same problem at other atoms, without the sources that have none."""
        kept = np.flatnonzero(atoms.any(axis=(1, 2)))
        kept = kept[np.argsort(active[kept])]
        return replace(self, active=active[kept], atoms=atoms[kept])


def descend(point: Point, target: float, monitor: Monitor) -> Point:
    """Improve a point until its gap on the working set is below the target."""
    n_steps, last_gap = _MIN_FISTA_STEPS, np.inf
    monitor.n_iter += 1
    for _ in range(_MAX_ROUNDS):
        gap = point.gap(point.scores)[0]
        if gap <= target or monitor.exhausted:
            break
        n_before = len(point.active)
        point = _add_violators(point)
        # Once the active set is stable and progress is slow, run FISTA for longer.
        if gap > 0.3 * last_gap and len(point.active) <= 1.1 * n_before:
            n_steps = min(2 * n_steps, _MAX_FISTA_STEPS)
        n_steps = min(n_steps, monitor.remaining)
        last_gap = gap
        point = _rescale(_fista(point, n_steps))
        monitor.n_iter += n_steps
        monitor.report()
    return point


def _add_violators(point: Point) -> Point:
    """Activate the sources of highest score above λ, by one proximal gradient step."""
    violators = np.setdiff1d(np.flatnonzero(point.scores > point.lam), point.active)
    if not len(violators):
        return point
    order = np.argsort(-point.scores[violators], kind="stable")
    entering = violators[order[: max(len(point.active), 20)]]
    waveforms = point.correlation[entering]
    levels = np.full(len(entering), point.lam)
    waveforms *= point.norm[entering].shrinkage(magnitudes(waveforms), levels)[
        :, np.newaxis
    ]
    waveforms /= np.sum(point.fields[entering] ** 2)  # a step that is sure to descend
    wider = point.at(np.r_[point.active, entering], np.vstack([point.atoms, waveforms]))
    return _rescale(wider, np.isin(wider.active, point.active))


def _rescale(point: Point, guess: Mask | None = None) -> Point:
    """Multiply each source by the factor that is best for the objective."""
    count, n_orient, _ = point.atoms.shape
    if not 0 < count * n_orient <= _MAX_RESCALED_ROWS:
        return point
    products = (point.rows @ point.rows.T) * (point.courses @ point.courses.T)
    hessian = products.reshape(count, n_orient, count, n_orient).sum(axis=(1, 3))
    matches = np.vecdot(point.rows @ point.data, point.courses)
    linear = matches.reshape(count, n_orient).sum(axis=1) - point.penalties
    # Damping towards factors of one keeps duplicate sources solvable, without bias.
    damping = 1e-10 * hessian.diagonal()
    guess = np.ones(count, dtype=bool) if guess is None else guess
    factors = nonnegative_minimum(hessian + np.diag(damping), linear + damping, guess)
    return point.at(point.active, point.atoms * factors[:, None, None])


def _fista(point: Point, n_steps: int) -> Point:
    """Run FISTA on the active sources, in the conditions where each has atoms."""
    if not len(point.active):
        return point
    rows = point.rows
    n_sources, n_orient, n_atoms = point.atoms.shape
    norm = point.norm[point.active]
    used = _used_conditions(point)
    # Precondition by the inverse of the group norm's curvature, λu/‖Z_i‖.
    steps = row_norms(magnitudes(point.atoms)) / norm.source_weights.clip(1e-3)
    steps += 0.01 * steps.max()
    scaled = np.sqrt(steps).repeat(n_orient)[:, np.newaxis] * rows
    steps /= max(_squared_norm(scaled[mask.repeat(n_orient)]) for mask in used.T)
    stepped = steps.repeat(n_orient)[:, np.newaxis] * rows
    data_term = stepped @ point.data
    gram = stepped @ rows.T if len(rows) < len(point.data) else None

    blocks = Blocks(point.frame, used)
    weights = np.broadcast_to(norm.atom_weights, (n_sources, n_atoms))[:, np.newaxis]
    norm = SparseGroupNorm(
        norm.source_weights[blocks.sources], blocks.gather(weights)[:, 0]
    )
    steps = steps[blocks.sources]
    atoms = blocks.gather(point.atoms)
    ahead = atoms.copy()  # the extrapolated point
    tau = 1.0
    for _ in range(n_steps):
        courses = blocks.synthesize(ahead).reshape(data_term.shape)
        fitted = stepped @ (rows.T @ courses) if gram is None else gram @ courses
        new = blocks.analyze((data_term - fitted).reshape(n_sources, n_orient, -1))
        new += ahead
        factors = norm.shrinkage(magnitudes(new), point.lam * steps, blocks.sources)
        new *= factors[:, np.newaxis]
        # In place, since new arrays of this size take as long as the arithmetic.
        change = np.subtract(new, atoms, out=atoms)
        ahead -= new
        # Restart the momentum when it points uphill (O'Donoghue and Candès, 2015).
        uphill = np.vecdot(ahead, change).real.sum(axis=1) @ (1 / steps) > 0
        next_tau = (1 + np.sqrt(1 + 4 * tau**2)) / 2
        if uphill:
            tau = next_tau = 1.0
        change *= (tau - 1) / next_tau
        np.add(new, change, out=ahead)
        atoms = new
        tau = next_tau
    return point.at(point.active, blocks.scatter(atoms))


def _used_conditions(point: Point) -> Mask:
    """Return where an active source has atoms or would get some, (n_active, n_conditions)."""
    starts = point.frame.atom_starts
    used = np.logical_or.reduceat(point.atoms.any(axis=1), starts, axis=1)
    if used.all():
        return used
    courses = (point.rows @ point.residual).reshape(*point.atoms.shape[:2], -1)
    sizes = magnitudes(point.frame.analyze(courses))
    violating = sizes > point.lam * point.norm[point.active].atom_weights
    return used | np.logical_or.reduceat(violating, starts, axis=1)


def _squared_norm(matrix: Array) -> float:
    """Return the square of the largest singular value."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return float(np.linalg.eigvalsh(gram).max(initial=0))


def reweight(point: Point, n_rounds: int, first: Monitor) -> tuple[Point, float, float]:
    """Solve irTF-MxNE (Strohmeier et al., 2015), with square roots of both norms.

    A term of size s has its penalty divided by 2√(s/c). As for l21, c is the amount by
    which λ shrinks a source, or the largest size if that is less, so the result does not
    depend on units. Returns the point, whose working set is the sources that were
    active, with its dual scale and its relative gap.
    """
    base_norm, sizes = point.norm[point.active], magnitudes(point.atoms)
    shrinkage = point.lam * len(sizes) / np.vdot(point.rows, point.rows)
    source_unit = min(shrinkage, row_norms(sizes).max())
    atom_unit = min(shrinkage, sizes.max())
    point = replace(
        point, fields=point.fields[point.active], active=np.arange(len(sizes))
    )
    worst_unconverged = 0.0
    for _ in range(n_rounds):
        sizes[:] = 0
        sizes[point.active] = magnitudes(point.atoms)
        norm = SparseGroupNorm(
            base_norm.source_weights * _weights(row_norms(sizes) / source_unit),
            base_norm.atom_weights * _weights(sizes / atom_unit),
        )
        point = replace(point, norm=norm)
        monitor = Monitor(point.data, first.tol, first.max_iter)
        while True:
            gap, scale = point.gap(point.scores)
            if monitor.done(gap):
                break
            point = descend(point, monitor.target, monitor)
        if monitor.gap > monitor.tol:
            worst_unconverged = max(worst_unconverged, monitor.gap)
    return point, scale, max(worst_unconverged, monitor.gap)


def _weights(sizes: Array) -> Array:
    """Return the slope of the square root, made finite at zero."""
    return 0.5 / np.sqrt(np.maximum(sizes, 1e-24))
