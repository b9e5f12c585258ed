"""Rules for the alpha of TV-L1. The default is a multiple of the λ_max of noise alone."""

from functools import cached_property

import numpy as np

from ... import calibration
from ..._utils.log import logger, warn
from ..._utils.typing import Array
from ...model.source_space import components, source_positions
from ...noise.model import Noise
from ...results.records import Selection
from ...solvers.core.linalg import one_thread, row_norms
from ...solvers.tv.cut_pursuit import scalar_lam_max
from ...solvers.tv.penalty import TvPenalty
from ...solvers.tv.solver import TvSolver, estimate_lam_max
from ..alpha_rules import descending, discrepancy
from ..problem import Run
from .model_error import with_model_error

RULES = ("noise", "discrepancy", "l0")
COARSE_TOL = 1e-4  # enough for a rule to compare fits
_MAX_COLUMNS = 24  # of a draw of noise
_MAX_VOLUME_DIAMETER = 0.03  # metres
_DRAW_MARGIN = 1.5  # draws of λ_max differ by about 15 %
# With less, λ_max is that of a constant on a whole hemisphere, and says little of patches.
_MIN_SPARSITY = 0.1


def choose_alpha(
    alpha: float | str, solver: TvSolver, noise: Noise, run: Run | None = None
) -> tuple[TvSolver, float | Selection]:
    """Apply a rule, if one is named, and return the solver that its alpha is for.

    Given the ``run``, the noise rule counts model error and diffuse activity as noise.
    The solver may then be a new one: see :func:`with_model_error`.
    """
    if alpha == "noise":
        return noise_rule(solver, noise, run)
    if isinstance(alpha, str):
        rule = l0_rule if alpha == "l0" else discrepancy_rule
        return solver, rule(solver, noise)
    return solver, alpha


def warn_if_spread_in_a_volume(run: Run, penalty: TvPenalty, coef: Array) -> None:
    """Warn if the strongest region of ``coef`` (n_sources * n_orient, any) fills a volume.

    A ball of even current has the field of a dipole at its centre, so only the penalty
    sets its size. On a cortex the folds tell sizes apart.
    """
    src = run.sources.src
    strengths = row_norms(coef.reshape(len(penalty.weights), -1))
    peak = strengths.argmax()
    in_volume = np.repeat([s["type"] != "surf" for s in src], [s["nuse"] for s in src])
    if not strengths[peak] or not in_volume[run.sources.indices[peak]]:
        return
    labels = components(penalty.edges, strengths >= strengths[peak] / 2)
    positions = source_positions(src)[run.sources.indices[labels == labels[peak]]]
    diameter = 2 * np.sqrt(5 / 3 * positions.var(axis=0).sum())  # as of a ball
    if diameter > _MAX_VOLUME_DIAMETER:
        warn(
            f"The strongest region is about {1e3 * diameter:.0f} mm across, but in a volume "
            "the data do not show a source's extent, and TV-L1 may also misplace it. Use a "
            "cortical source space, or localize_patches or localize_l21."
        )


def discrepancy_rule(solver: TvSolver, noise: Noise) -> Selection:
    """Choose the largest alpha at which the residual has the energy of the noise."""
    return discrepancy(
        lambda alpha: solver.gain @ _coef_at(solver, alpha), solver.data, noise.energy
    )


def l0_rule(solver: TvSolver, noise: Noise) -> Selection:
    """Choose the fit with the fewest steps and sources, among those that explain the data.

    Steps and amplitudes count from 1 % of the largest. A fit explains the data if it
    leaves at most 10 % more than the noise (or than the best fit, if that leaves more),
    plus 1 % of the rest.
    """
    penalty = solver.penalty
    counts = {}
    residuals = {}
    for alpha in descending(0.55, calibration.MIN_TV_ALPHA):
        coef = _coef_at(solver, alpha)
        residuals[alpha] = np.sum((solver.data - solver.gain @ coef) ** 2)
        rows = coef.reshape(len(penalty.weights), -1)
        steps = row_norms(penalty.differences @ rows)
        sizes = row_norms(rows)
        above = [np.sum(x > 0.01 * x.max(initial=0)) for x in (steps, sizes)]
        counts[alpha] = above[0] + penalty.sparsity * above[1]
        if residuals[alpha] < noise.energy:
            break
    floor = max(noise.energy, min(residuals.values()))
    bound = 1.1 * floor + 0.01 * max(residuals[100.0] - floor, 0)
    chosen = min((a for a in counts if residuals[a] <= bound), key=counts.__getitem__)
    return Selection._of(
        "l0", "alpha", counts.items(), "Steps + sparsity × sources", chosen
    )


def _coef_at(solver: TvSolver, alpha: float) -> Array:
    return solver.coef_at(solver.lam_of(alpha), COARSE_TOL)


def noise_rule(
    solver: TvSolver, noise: Noise, run: Run | None
) -> tuple[TvSolver, Selection]:
    """Choose a λ near the one at which noise alone would give a source."""
    sparsity = solver.penalty.sparsity
    proxy = solver.with_sparsity(max(sparsity, _MIN_SPARSITY) if sparsity else 0)
    draws = NoiseDraws(proxy, noise.spatial_cov_sqrt)
    changed = None
    if run is not None and proxy.data.any():
        changed = with_model_error(proxy, noise, run, draws.of_one_sample)
    if changed is not None:
        proxy = changed
        solver = changed.with_sparsity(sparsity)
        draws = NoiseDraws(proxy, None)
    level, chosen = _choose(proxy, noise, draws, with_error=changed is not None)
    ratio = proxy.lam_max / solver.lam_max if chosen < 100 else 1.0
    level *= ratio
    chosen *= ratio
    grid = np.geomspace(min(chosen, level or 100) / 2, 100, 12)
    points = [(alpha, level / alpha) for alpha in grid]
    criterion = "λ_max of the noise over λ"
    return solver, Selection._of("noise", "alpha", points, criterion, chosen, 1)


class NoiseDraws:
    """The λ_max of seeded Gaussian noise, on a solver's gain and penalty."""

    def __init__(self, solver: TvSolver, spatial_cov_sqrt: Array | None) -> None:
        self.penalty = solver.penalty
        self.rows = solver.fields.reshape(-1, solver.fields.shape[2])
        # White noise made from the sources does not depend on the basis of the channels.
        gram = self.rows.T @ self.rows
        eigenvalues, axes = np.linalg.eigh(gram)
        seen = eigenvalues > 1e-12 * eigenvalues[-1]
        self.whitener = axes[:, seen] / np.sqrt(eigenvalues[seen]) @ axes[:, seen].T
        if spatial_cov_sqrt is not None:
            values, axes = np.linalg.eigh(spatial_cov_sqrt @ spatial_cov_sqrt.T)
            self.whitener = axes * np.sqrt(values) @ axes.T @ self.whitener
            eigenvalues = np.linalg.eigvalsh(
                spatial_cov_sqrt.T @ gram @ spatial_cov_sqrt
            )
        self.energy = eigenvalues.sum()
        # λ_max varies more between draws, the fewer directions the sensors see well.
        shares = eigenvalues / (self.energy or 1)
        self.variation = np.sqrt(0.01 + shares @ shares / 2)

    @cached_property
    def of_one_sample(self) -> float:
        """The mean over three draws, at unit variance."""
        return float(np.mean([self._draw(np.ones(1), seed) for seed in range(3)]))

    def of_window(self, spectrum: Array) -> float:
        """Return it for samples whose covariance has these eigenvalues, largest first."""
        if len(spectrum) == 1:
            return float(np.sqrt(spectrum[0])) * self.of_one_sample
        # Pooling directions of time saves work, and raises the result a little.
        before = (spectrum.cumsum() - spectrum) / spectrum.sum()
        pooled = np.bincount((before * _MAX_COLUMNS + 1e-6).astype(int), spectrum)
        pooled = pooled[pooled > 1e-3 * pooled[0]]
        seeds = range(3 if len(pooled) < 4 else 1)
        return float(np.mean([self._draw(pooled, seed) for seed in seeds]))

    def _draw(self, variances: Array, seed: int) -> float:
        shape = len(self.rows), len(variances)
        currents = np.random.default_rng(seed).standard_normal(shape)
        correlation = self.rows @ (self.whitener @ (self.rows.T @ currents))
        # Each column gets its expected energy, so that a few draws are typical.
        correlation *= np.sqrt(self.energy * variances / np.sum(correlation**2, axis=0))
        correlation = correlation.reshape(len(self.penalty.weights), -1)
        with one_thread():
            if correlation.shape[1] == 1:
                return scalar_lam_max(self.penalty, correlation[:, 0])
            return estimate_lam_max(self.penalty, correlation)


def _choose(
    solver: TvSolver, noise: Noise, draws: NoiseDraws, *, with_error: bool
) -> tuple[float, float]:
    """Return the alpha that noise typically reaches, and the alpha to use."""
    if not solver.lam_max:
        return 0.0, 100.0
    spectrum = np.concatenate([c.eigenvalues for c in noise.conditions])
    spectrum = np.sort(spectrum)[::-1]
    count = spectrum.sum() / spectrum[0]  # of independent samples
    if solver.temporal == "joint":
        lam = draws.of_window(spectrum)
    else:  # the largest over the samples
        deviation = np.sqrt(max(c.variance for c in noise.conditions))
        largest = 1 + draws.variation * np.sqrt(2 * np.log(len(spectrum)))
        lam = deviation * largest * draws.of_one_sample
    level = float(100 * lam / solver.lam_max)
    # For one sample, what noise adds below its λ_max stays faint. In a window the noise
    # of all samples acts on every source at once, so the margin is larger.
    margin = calibration.TV_SAMPLE_MARGIN * count**calibration.TV_MARGIN_EXPONENT
    margin = min(margin, calibration.TV_WINDOW_MARGIN)
    if with_error:
        margin = max(margin, calibration.TV_ERROR_MARGIN)
    best = min(margin * level, 10 * np.sqrt(level), calibration.MAX_TV_ALPHA)
    best = max(best, calibration.MIN_TV_ALPHA)
    if with_error:
        return level, best
    # Skip the fits for model error if λ is above an upper bound on the residual's λ_max.
    bound = _DRAW_MARGIN * lam / np.sqrt(spectrum[0]) * _rms(solver.blocks[0][:, 0])
    if (
        solver.temporal == "joint"
        and solver.lam_of(best) >= calibration.TV_RESIDUAL_MARGIN * bound
    ):
        return level, best
    return level, _above_model_error(solver, best, draws)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _above_model_error(solver: TvSolver, alpha: float, draws: NoiseDraws) -> float:
    """Raise alpha until λ is also large against the residual, taken as noise.

    An error in the forward model grows with the signal, and no baseline shows it. The
    strongest column of the data shows it best, and is quick to fit.
    """
    column = solver.on_strongest_column()
    while alpha < calibration.MAX_TV_MODEL_ERROR_ALPHA:
        lam = solver.lam_of(alpha)
        coef = column.coef_at(lam, solver.coarse_tol(lam))
        deviation = _rms(column.data - column.gain @ coef)
        needed = calibration.TV_RESIDUAL_MARGIN * deviation * draws.of_one_sample
        if lam >= needed:
            break
        # The residual grows with λ, so steps are longer than the shortfall.
        step = float(np.clip((needed / lam) ** 2, 1.3, 3.0))
        alpha = min(alpha * step, calibration.MAX_TV_MODEL_ERROR_ALPHA)
        logger.info(f"The forward model leaves more than noise: alpha is {alpha:.3g}")
    return alpha
