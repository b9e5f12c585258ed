"""TF-MxNE on a working set: its norm, the descent, and reweighting.

Nearly collinear lead fields make a proximal gradient method slow to divide a shared time
course among the sources. So two steps alternate. A small quadratic program gives every
source its best amplitude, exactly. FISTA then improves the waveforms, with step sizes in
proportion to those amplitudes. Both work only on the atoms that are not zero or should
enter, which are typically a few per cent.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.typing import Array, Indices, Mask
from ..core.linalg import nonnegative_minimum, row_norms
from ..core.outer_loop import Monitor
from ..core.penalties import duality_gap
from . import kernels
from .frame import Frame, Subframe

MAX_STEPS = 20_000
_MAX_ROUNDS = 30
_MIN_FISTA_STEPS = 4
_MAX_FISTA_STEPS = 256
_MAX_RESCALED_ROWS = 1500  # beyond, the quadratic program costs more than it saves


@dataclass(frozen=True, eq=False)
class Atoms:
    """A sparse Z, with its entries sorted by source and then by atom."""

    sources: Indices
    indices: Indices  # in the frame
    values: Array  # shape (n_entries, 2 * n_orient), real and imaginary parts in turn

    @classmethod
    def empty(cls, n_orient: int) -> Self:
        """Return Z = 0."""
        none = np.empty(0, np.intp)
        return cls(none, none, np.empty((0, 2 * n_orient)))

    @cached_property
    def active(self) -> Indices:
        """The sources that have entries."""
        return np.flatnonzero(np.bincount(self.sources))

    @cached_property
    def ranks(self) -> Indices:
        """The position of each entry's source in ``active``."""
        return np.searchsorted(self.active, self.sources)

    @cached_property
    def sizes(self) -> Array:
        """The norm of each entry over orientations."""
        return row_norms(self.values)

    @cached_property
    def source_sizes(self) -> Array:
        """The ‖Z_i‖ of each active source."""
        return np.sqrt(np.bincount(self.ranks, self.sizes**2))

    def with_values(self, values: Array) -> Self:
        """Return other values on the same entries, without those that are zero."""
        kept = np.flatnonzero(row_norms(values))
        return type(self)(self.sources[kept], self.indices[kept], values[kept])

    def scaled(self, factors: Array) -> Self:
        """Multiply each active source by a factor."""
        return self.with_values(self.values * factors[self.ranks, np.newaxis])

    def widened(self, sources: Indices, wanted: Mask) -> Self:
        """Give these sources entries of zero where ``wanted``, (n_sources, n_atoms)."""
        mask = np.zeros_like(wanted)
        mask[sources] = wanted[sources]
        mask[self.sources, self.indices] = True
        entries = np.flatnonzero(mask)
        n_atoms = mask.shape[1]
        held = np.searchsorted(entries, self.sources * n_atoms + self.indices)
        values = np.zeros((len(entries), self.values.shape[1]))
        values[held] = self.values
        return type(self)(entries // n_atoms, entries % n_atoms, values)

    def dense(self, n_atoms: int) -> np.ndarray:
        """Return the Z of the active sources, (n_active, n_orient, n_atoms)."""
        values = self.values.view(complex)
        dense = np.zeros((len(self.active), values.shape[1], n_atoms), complex)
        dense[self.ranks, :, self.indices] = values
        return dense


@dataclass(frozen=True)
class SparseGroupNorm:
    """Ω_i(Z) = u_i‖Z_i‖ + Σ_a v_ia‖Z_ia‖."""

    source_weights: Array  # u, shape (n_sources,)
    atom_weights: Array  # v, shape (n_sources, n_atoms), or (1, n_atoms) if shared

    @classmethod
    def mixing(cls, l1_ratio: float, n_sources: int, weights: Array) -> Self:
        """Return (1 − ρ)‖Z_i‖₂ + ρ‖Z_i‖₁."""
        source_weights = np.full(n_sources, 1.0 - l1_ratio)
        return cls(source_weights, l1_ratio * weights[np.newaxis])

    def __getitem__(self, sources: Indices) -> Self:
        shared = len(self.atom_weights) == 1
        atom_weights = self.atom_weights if shared else self.atom_weights[sources]
        return type(self)(self.source_weights[sources], atom_weights)

    def weights_of(self, atoms: Atoms) -> tuple[Array, Array]:
        """Return the u of each active source, and the v of each entry."""
        rows = 0 if len(self.atom_weights) == 1 else atoms.sources
        return self.source_weights[atoms.active], self.atom_weights[rows, atoms.indices]

    def values(self, atoms: Atoms) -> Array:
        """Return each active source's norm."""
        source_weights, atom_weights = self.weights_of(atoms)
        l1_norms = np.bincount(atoms.ranks, atom_weights * atoms.sizes)
        return source_weights * atoms.source_sizes + l1_norms

    def thresholds(self, atoms: Atoms, levels: Array) -> kernels.Thresholds:
        """Return the thresholds of the prox, at one level an active source."""
        source_weights, atom_weights = self.weights_of(atoms)
        return kernels.Thresholds(
            bounds=np.searchsorted(atoms.ranks, np.arange(len(levels) + 1)),
            of_sources=levels * source_weights,
            of_entries=levels[atoms.ranks] * atom_weights,
        )

    def dual_norms(self, sizes: Array, floor: float = 0.0) -> Array:
        """Return each source's dual norm, or ``floor`` if that is larger.

        ``sizes`` holds the norms over orientations, (n_sources, n_atoms).
        """
        scores = np.full(len(sizes), floor, float)
        kernels.dual_norms(sizes, self.source_weights, self.atom_weights, scores)
        return scores


@dataclass(frozen=True, eq=False)
class Point:
    """The problem on a working set, and the atoms of those that are active."""

    fields: Array  # shape (n_sources, n_orient, n_channels)
    data: Array
    frame: Frame
    norm: SparseGroupNorm
    lam: float
    atoms: Atoms

    @property
    def active(self) -> Indices:
        """The sources of the working set that are not zero."""
        return self.atoms.active

    @cached_property
    def rows(self) -> Array:
        """The rows of Gᵀ that belong to the active sources."""
        return self.fields[self.active].reshape(-1, len(self.data))

    @cached_property
    def courses(self) -> Array:
        """ZΦᴴ, with one row for each of ``rows``."""
        subframe = Subframe(self.frame, self.atoms.ranks, self.atoms.indices)
        courses = subframe.scatter(subframe.synthesize(self.atoms.values))
        return courses.reshape(-1, self.data.shape[1])

    @cached_property
    def residual(self) -> Array:
        """M − GZΦᴴ."""
        return self.data - self.rows.T @ self.courses

    @cached_property
    def penalties(self) -> Array:
        """The penalty of each active source."""
        return self.lam * self.norm.values(self.atoms)

    @cached_property
    def correlation(self) -> Array:
        """GᵀR for the whole working set, (n_sources, n_orient, n_samples)."""
        courses = self.fields.reshape(-1, len(self.data)) @ self.residual
        return courses.reshape(*self.fields.shape[:2], self.data.shape[1])

    @cached_property
    def sizes(self) -> Array:
        """The norms of GᵀRΦ over orientations, (n_sources, n_atoms)."""
        return self.frame.magnitudes(self.correlation)

    @cached_property
    def scores(self) -> Array:
        """The dual norms, where they exceed λ."""
        return self.norm.dual_norms(self.sizes, self.lam)

    def gap(self, scores: Array) -> tuple[float, float]:
        """Return the duality gap and the dual scale, given the dual norms of GᵀRΦ."""
        scale = self.lam / scores.max(initial=self.lam)
        return duality_gap(self.data, self.residual, self.penalties.sum(), scale), scale

    @cached_property
    def violating(self) -> Mask:
        """The atoms that pass the soft threshold, (n_sources, n_atoms)."""
        return self.sizes > self.lam * self.norm.atom_weights

    def at(self, atoms: Atoms) -> Self:
        """Return the same problem at other atoms."""
        return replace(self, atoms=atoms)


def descend(point: Point, target: float, monitor: Monitor) -> Point:
    """Improve a point until its gap on the working set is below the target."""
    n_steps, last_gap = _MIN_FISTA_STEPS, np.inf
    monitor.n_iter += 1
    for _ in range(_MAX_ROUNDS):
        gap = point.gap(point.scores)[0]
        if gap <= target or monitor.exhausted:
            break
        n_before = len(point.active)
        violating = point.violating
        point = _add_violators(point)
        # Once the active set is stable and progress is slow, run FISTA for longer.
        if gap > 0.5 * last_gap and len(point.active) <= 1.1 * n_before:
            n_steps = min(2 * n_steps, _MAX_FISTA_STEPS)
        n_steps = min(n_steps, monitor.remaining)
        last_gap = gap
        point = _rescale(_fista(point, violating, n_steps))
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
    atoms = point.atoms.widened(entering, point.violating)
    subframe = Subframe(point.frame, atoms.sources, atoms.indices)
    waveforms = subframe.analyze(subframe.gather(point.correlation))
    levels = np.full(len(atoms.active), point.lam)
    kernels.shrink(waveforms, point.norm.thresholds(atoms, levels), 1.0)
    waveforms /= np.sum(point.fields[entering] ** 2)  # a step that is sure to descend
    is_new = np.isin(atoms.sources, entering)[:, np.newaxis]
    wider = point.at(atoms.with_values(np.where(is_new, waveforms, atoms.values)))
    return _rescale(wider, np.isin(wider.active, point.active))


def _rescale(point: Point, guess: Mask | None = None) -> Point:
    """Multiply each source by the factor that is best for the objective."""
    count, n_orient = len(point.active), point.fields.shape[1]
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
    return point.at(point.atoms.scaled(factors))


def _fista(point: Point, candidates: Mask, n_steps: int) -> Point:
    """Run FISTA on the active sources' atoms that are not zero, or are candidates."""
    if not len(point.active):
        return point
    atoms = point.atoms.widened(point.active, candidates)
    # Precondition: scale the variables by the group norm's curvature, λu/‖Z_i‖.
    source_weights = point.norm.source_weights[point.active]
    inv_curvature = atoms.source_sizes / source_weights.clip(1e-3)
    scales = np.sqrt(inv_curvature / inv_curvature.max() + 0.01)
    subframe = Subframe(point.frame, atoms.ranks, atoms.indices)
    fields = scales[:, np.newaxis, np.newaxis] * point.fields[point.active]
    misfit = _Misfit(fields, point.data, subframe)
    thresholds = point.norm.thresholds(atoms, point.lam * scales)

    values = atoms.values / scales[atoms.ranks, np.newaxis]
    gradient = misfit.gradient(values)
    # The curvature along the values gives a step that is long, and backtracking cuts it.
    step = np.vdot(values, values) / np.vdot(values, gradient + misfit.linear)
    ahead, gradient_ahead = values, gradient  # at the extrapolated point
    tau = 1.0
    for _ in range(n_steps):
        new = ahead - step * gradient_ahead
        kernels.shrink(new, thresholds, step)
        new_gradient = misfit.gradient(new)
        move = new - ahead
        curvature = np.vdot(move, new_gradient - gradient_ahead)
        if step * curvature > np.vdot(move, move):
            step = 0.9 * np.vdot(move, move) / curvature
            continue
        change = new - values
        # Restart the momentum when it points uphill (O'Donoghue and Candès, 2015).
        if np.vdot(move, change) < 0:
            tau = 1.0
        next_tau = (1 + np.sqrt(1 + 4 * tau**2)) / 2
        momentum = (tau - 1) / next_tau
        ahead = new + momentum * change
        # The gradient is affine, so it is extrapolated like the point.
        gradient_ahead = new_gradient + momentum * (new_gradient - gradient)
        values, gradient = new, new_gradient
        tau = next_tau
    return point.at(atoms.with_values(values * scales[atoms.ranks, np.newaxis]))


class _Misfit:
    """½‖M − GZΦᴴ‖² on a subframe, where each condition involves only its own sources."""

    def __init__(self, fields: Array, data: Array, subframe: Subframe) -> None:
        self.subframe = subframe
        n_sources, n_orient, n_channels = fields.shape
        rows = fields.reshape(-1, n_channels)
        matches = (rows @ data).reshape(n_sources, n_orient, -1)
        self.linear = subframe.analyze(subframe.gather(matches))  # GᵀMΦ
        self.factors = []  # of each condition's GᵀG
        for blocks in subframe.blocks:
            rows = fields[subframe.sources[blocks]].reshape(-1, n_channels)
            if len(rows) < 2 * n_channels:
                self.factors.append([rows @ rows.T])
            else:
                self.factors.append([rows.T, rows])

    def gradient(self, values: Array) -> Array:
        """Return Gᵀ(GZΦᴴ − M)Φ."""
        signals = self.subframe.synthesize(values)
        for blocks, factors in zip(self.subframe.blocks, self.factors, strict=True):
            courses = product = signals[blocks].reshape(-1, signals.shape[2])
            for factor in factors:
                product = factor @ product
            courses[:] = product
        return self.subframe.analyze(signals) - self.linear


def reweight(point: Point, n_rounds: int, first: Monitor) -> tuple[Point, float, float]:
    """Solve irTF-MxNE (Strohmeier et al., 2015), with square roots of both norms.

    A term of size s has its penalty divided by 2√(s/c). As for l21, c is the amount by
    which λ shrinks a source, or the largest size if that is less, so the result does not
    depend on units. Returns the point, whose working set is the sources that were
    active, with its dual scale and its relative gap.
    """
    base_norm, atoms = point.norm[point.active], point.atoms
    n_sources = len(point.active)
    shrinkage = point.lam * n_sources / np.vdot(point.rows, point.rows)
    source_unit = min(shrinkage, atoms.source_sizes.max())
    atom_unit = min(shrinkage, atoms.sizes.max())
    atoms = replace(atoms, sources=atoms.ranks)
    point = replace(point, fields=point.fields[point.active], atoms=atoms)
    worst_unconverged = 0.0
    for _ in range(n_rounds):
        sizes = np.zeros((n_sources, len(point.frame.weights)))
        sizes[point.atoms.sources, point.atoms.indices] = point.atoms.sizes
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
