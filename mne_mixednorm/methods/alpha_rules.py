"""Rules that choose alpha, the penalty of a sparse method, from the noise."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc

from .. import calibration
from .._utils.log import progress_bar, warn
from .._utils.typing import Array
from ..noise.model import SIGNIFICANCE, Noise
from ..results.records import Selection
from ..solvers.core import model_error
from ..solvers.core.linalg import fields_of
from .diagnostics import any_detected, warn_diluted, warn_if_background
from .problem import Problem, Run

Fields = Callable[[float], Array]  # from alpha to GX

RESIDUAL_RATIO = "Residual energy over noise energy"
_LOWEST = 0.1  # the smallest alpha that a rule chooses
_POWERS = np.arange(1, 4)[:, np.newaxis]  # the orders of the first three cumulants

# Limits on the fit of model error.
_N_SUBSET = 1000  # sources
_N_DIMS = 64  # directions in sensor space
_N_COMPONENTS = 4  # temporal components of a response
_N_FOCI = 8  # a focus is a dipole with weaker activity around it
_FOCUS_RADIUS = 0.02  # metres
_NEGLIGIBLE_SHARE = 0.02  # of diffuse activity, below which no further focus is tried


# --- The smallest penalty at which noise alone would rarely give any source ---


class NoiseLevel:
    """The number of sources that pure noise would give, as a function of alpha.

    A source enters when ‖G_iᵀE‖ passes λ on some block of samples. That squared norm is
    a weighted sum of χ² variables, with the eigenvalues of G_iᵀG_i times those of the
    noise over time as weights. A shifted gamma law with the same three cumulants gives
    its tail.
    """

    def __init__(
        self,
        gains: Iterable[Array],
        n_orient: int,
        noises: list[Noise],
        norm: Sequence[int],
        lam_max: float,
    ) -> None:
        self._per_sample = norm[0] != 2
        self._subsets = []  # each run's gain on evenly spread sources, in units of alpha
        counts = []  # the number of blocks in each condition
        power_sums = []  # of the χ² weights in one of its blocks, 3 × sources
        for gain, noise in zip(gains, noises, strict=True):
            fields = fields_of(gain, n_orient)
            self._subsets.append(_subset(fields) * (100 / lam_max))
            spatial = _power_sums(noise.equivalent_gain(gain), n_orient)
            spatial *= (100 / lam_max) ** (2 * _POWERS)
            for condition in noise.conditions:
                if not self._per_sample:  # the whole window is one block
                    temporal = condition.eigenvalues
                    counts.append(1)
                else:
                    temporal = np.array([condition.variance])
                    counts.append(condition.n_samples)
                power_sums.append(spatial * np.sum(temporal**_POWERS, 1, keepdims=True))
        # Whether the norm joins the conditions, so that a source enters in all or in none.
        self.pooled = norm[1] == 2 and len(counts) > 1
        if self.pooled:  # one block of each condition, in every combination
            counts = [math.prod(counts)]
            power_sums = [np.sum(power_sums, axis=0)]
        self._counts = [float(count) for count in counts]
        self._tails = [_tail(sums) for sums in power_sums]

    def false_sources(self, alpha: float) -> float:
        """Return a bound on the expected number of sources that noise gives at this alpha."""
        blocks = zip(self._counts, self._tails, strict=True)
        return sum(count * tail(alpha**2) for count, tail in blocks)

    @property
    def jointly_detected(self) -> bool:
        """Whether a source stands out in the conditions together, if in none alone."""
        alpha = 100 / np.sqrt(calibration.LEAD_FIELD_VARIANCE_RATIO)
        return self.pooled and self.false_sources(alpha) < SIGNIFICANCE

    def selection(self) -> Selection:
        """Choose alpha a little above the level that few sources exceed in pure noise."""
        # A small source space has few tests in all, and at most a fortieth may be false.
        n_false = min(calibration.MAX_FALSE_SOURCES, self.false_sources(0) / 40)
        level = self._alpha_with(n_false)
        chosen = 100 * (level / 100) ** calibration.ALPHA_EXPONENT
        chosen = np.clip(chosen, _LOWEST, calibration.MAX_SPARSE_ALPHA)
        grid = np.geomspace(0.6 * level, min(1.2 * chosen, 100), 12)
        points = [(alpha, self.false_sources(alpha)) for alpha in grid]
        criterion = "Expected false sources, at most"
        return Selection._of("noise", "alpha", points, criterion, chosen, n_false)

    def model_error_alpha(self, problem: Problem) -> float:
        """Return the least alpha at which model error gives less than one false source."""
        by_condition = []
        for run, fields in zip(problem.runs, self._subsets, strict=True):
            for roots, courses in _model_errors(run):
                if self._per_sample:  # each component counts at its largest sample
                    peaks = np.abs(courses).max(axis=0)
                    roots = roots * peaks[:, np.newaxis, np.newaxis]
                rows = fields.reshape(-1, fields.shape[2])
                sums = [_power_sums((rows @ root).T, fields.shape[1]) for root in roots]
                by_condition.append(np.sum(sums, axis=0))
        if self.pooled and by_condition:
            by_condition = [np.sum(by_condition, axis=0)]
        tails = [_tail(sums) for sums in by_condition if sums.any()]
        grid = np.geomspace(_LOWEST, 100, 60)
        counts = [sum(tail(alpha**2) for tail in tails) for alpha in grid]
        return float(grid[np.less(counts, 1)].min(initial=100))

    def _alpha_with(self, n_false: float) -> float:
        """Return the alpha with so many false sources, or 100 if there is none."""

        def excess(log_alpha: float) -> float:
            return self.false_sources(np.exp(log_alpha)) - n_false

        if self.false_sources(100) >= n_false:
            return 100.0
        return float(np.exp(brentq(excess, np.log(1e-12), np.log(100), xtol=1e-8)))


def choose_by_noise(problem: Problem, level: NoiseLevel) -> Selection:
    """Return the rule's choice, or the alpha of an empty estimate if all is noise.

    It is raised where model error or diffuse activity would give sources at that alpha.
    """
    choice = level.selection()
    warn_if_background(problem)
    if not (any_detected(problem) or level.jointly_detected):
        return replace(choice, chosen=100.0)
    if choice.chosen == calibration.MAX_SPARSE_ALPHA and any_detected(problem):
        warn_diluted(problem)
    floor = min(level.model_error_alpha(problem), calibration.MAX_SPARSE_ALPHA)
    return replace(choice, chosen=max(choice.chosen, floor))


def _subset(values: Array) -> Array:
    """Keep at most ``_N_SUBSET`` evenly spaced sources, along the first axis."""
    return values[:: len(values) // _N_SUBSET + 1]


def _model_errors(run: Run) -> Iterator[tuple[Array, Array]]:
    """Yield the model error and diffuse activity in each condition with a strong response.

    Each item is a square root of their covariance in each temporal component,
    (n_components, rank, n_dims), and their time courses, (n_samples, n_components).
    """
    fields = _subset(fields_of(run.gain, run.n_orient))
    noise_whitener = run.noise.whiten(np.eye(len(run.gain)))
    basis = model_error.spatial_basis(fields, noise_whitener)[:, :_N_DIMS]
    fields = fields @ basis
    sensors = run.model.sensors
    unwhitened = sensors.fields.reshape(-1, sensors.fields.shape[2])
    whitener = basis.T @ run.model.whitener
    reduced = unwhitened @ whitener.T
    errors = model_error.ModelError.of(
        whitener, unwhitened, reduced, run.model.channels.is_eeg
    )
    # From the reduced directions back to the whitened channels.
    to_channels = run.model.whitener @ np.linalg.lstsq(reduced, unwhitened)[0].T
    positions = _subset(run.sources.positions)
    for condition, noise in zip(run.conditions, run.noise.conditions, strict=True):
        std = np.sqrt(noise.eigenvalues[0])  # of the noise in its loudest component
        data = basis.T @ run.data[:, condition.columns]
        white, courses = model_error.strong_components(data / std, _N_COMPONENTS)
        if courses.size:
            covariances = _unexplained_cov(
                courses.T @ white.T, errors, fields, positions
            )
            values, vectors = np.linalg.eigh(covariances)
            roots = vectors * np.sqrt(np.maximum(values, 0))[:, np.newaxis]
            roots = to_channels @ roots * np.linalg.norm(data) / np.linalg.norm(white)
            yield roots, courses


def _unexplained_cov(
    data: Array, errors: model_error.ModelError, fields: Array, positions: Array
) -> Array:
    """Return the covariance of model error and diffuse activity, one n_dims × n_dims a row.

    The response itself is fitted by foci. They are added greedily, and the number with most
    evidence is kept. ``data`` is (n_components, n_dims), ``fields`` (n_sources, n_orient,
    n_dims) and ``positions`` (n_sources, 3).
    """
    noise_cov = np.eye(data.shape[1])
    sensor_covs = errors.sensor_cov(data)
    shapes = [errors.diffuse_cov]
    foci: list[Array] = []
    fits = [model_error.fit_variances(data, noise_cov, sensor_covs, shapes)]
    for _ in range(_N_FOCI):
        foci.append(_best_focus(data, fits[-1].precisions, fields, positions))
        fit = model_error.fit_variances(data, noise_cov, sensor_covs, shapes + foci)
        for k, focus in enumerate(foci[:-1]):  # backfitting
            others = fit.covariances - np.multiply.outer(fit.variances[:, 2 + k], focus)
            foci[k] = _best_focus(data, np.linalg.inv(others), fields, positions)
        fit = model_error.fit_variances(
            data, noise_cov, sensor_covs, shapes + foci, start=fit.variances
        )
        fits.append(fit)
        if fit.diffuse_share < _NEGLIGIBLE_SHARE:
            break
    cost = calibration.MIN_PATCH_EVIDENCE * np.arange(len(fits) - 1)
    best = 1 + np.argmax([fit.log_likelihood for fit in fits[1:]] - cost)
    variances = fits[best].variances
    sensor, diffuse = variances.T[:2, :, np.newaxis, np.newaxis]
    return sensor * sensor_covs + diffuse * errors.diffuse_cov


def _best_focus(
    data: Array, precisions: Array, fields: Array, positions: Array
) -> Array:
    """Return the covariance, n_dims × n_dims, of the focus at the best-fitting dipole.

    ``precisions`` is (n_components, n_dims, n_dims), for all else that is in the data.
    """
    weighted = np.vecdot(precisions, data[:, np.newaxis])
    rows = fields.reshape(-1, data.shape[1])
    grams = (rows @ precisions.mean(axis=0)).reshape(fields.shape) @ fields.mT
    ridge = 0.01 * np.einsum("ioo->i", grams) + 1e-30  # MEG cannot see one orientation
    grams += np.multiply.outer(ridge, np.eye(fields.shape[1]))
    correlations = fields @ weighted.T
    moments = np.linalg.solve(grams, correlations)
    best = np.sum(moments * correlations, axis=(1, 2)).argmax()
    near = np.linalg.norm(positions - positions[best], axis=1) < _FOCUS_RADIUS
    dipole = model_error.unit_trace_cov(moments[best].T @ fields[best])
    return (dipole + model_error.unit_trace_cov(fields[near])) / 2


def _power_sums(gain: Array, n_orient: int) -> Array:
    """Return the traces of the first three powers of each G_iᵀG_i, 3 × sources."""
    fields = fields_of(gain, n_orient)
    grams = fields @ fields.mT
    squares = grams @ grams
    return np.array([np.einsum("ioo->i", a) for a in (grams, squares, squares @ grams)])


def _tail(power_sums: Array) -> Callable[[float], float]:
    """Return the function from a level to the expected number of sources that exceed it.

    A source's statistic is a weighted sum of χ² variables. ``power_sums``, 3 × sources, holds
    the sums of its weights, of their squares and of their cubes.
    """
    visible = power_sums[0] > 1e-6 * power_sums[0].max()
    first, second, third = power_sums[:, visible]
    scale = 2 * third / second
    shape = 2 * second / scale**2
    shift = first - shape * scale
    return lambda level: gammaincc(shape, np.maximum(level - shift, 0) / scale).sum()


# --- Rules that walk down a path of solutions ---


def descending(
    ratio: float, lowest: float = _LOWEST, start: float = 100.0
) -> Iterator[float]:
    """Yield a geometric path of alphas, with a progress bar."""
    count = int(np.ceil(np.log(lowest / start) / np.log(ratio))) + 1
    with progress_bar(count, "Choosing alpha") as bar:
        for alpha in np.geomspace(start, lowest, count).tolist():
            yield alpha
            bar.update()


def discrepancy(fields: Fields, data: Array, noise_energy: float) -> Selection:
    """Choose the largest alpha at which the residual has the energy of the noise."""
    ratios: dict[float, float] = {}

    def excess(alpha: float) -> float:
        if alpha not in ratios:
            ratios[alpha] = np.sum((data - fields(alpha)) ** 2) / noise_energy
        return np.log(max(ratios[alpha], 1e-300))

    high = low = 100.0
    for alpha in descending(0.65):
        high, low = low, alpha
        if excess(low) <= 0:
            break
    else:
        warn(
            f"The residual stays above the noise level down to alpha={low:g}: the "
            "forward model cannot explain the data. Pass an alpha instead."
        )
    # False position, in logarithms, between the two values that bracket the level.
    for _ in range(8):
        if min(excess(high), -excess(low)) < 1e-3:
            break
        step = np.clip(excess(high) / (excess(high) - excess(low)), 0.1, 0.9)
        alpha = high * (low / high) ** step
        if excess(alpha) > 0:
            high = alpha
        else:
            low = alpha
    chosen = high if 0 < excess(high) < -excess(low) else low
    return Selection._of(
        "discrepancy", "alpha", ratios.items(), RESIDUAL_RATIO, chosen, 1.0
    )


def sure(
    fields: Fields,
    fields_for: Callable[[Array], Fields],
    data: Array,
    noise_draw: Array,
    noise_energy: float,
) -> Selection:
    """Minimise Stein's unbiased estimate of the error in GX.

    The estimator's divergence comes from one finite difference (Deledalle et al., 2014),
    along ``noise_draw``, a draw of the noise, so that correlation in time is accounted for.
    """
    step = 2 / len(data) ** 0.3  # as those authors recommend
    perturbed = fields_for(data + step * noise_draw)
    risks = {}
    for alpha in descending(0.85, 1.0):
        field = fields(alpha)
        divergence = np.vdot(noise_draw, perturbed(alpha) - field) / step
        risks[alpha] = (np.sum((data - field) ** 2) + 2 * divergence) / noise_energy - 1
        chosen = min(risks, key=risks.__getitem__)
        if chosen in list(risks)[:-3]:  # the last three did not improve on it
            break
    return Selection._of(
        "sure", "alpha", risks.items(), "Risk over noise energy", chosen
    )
