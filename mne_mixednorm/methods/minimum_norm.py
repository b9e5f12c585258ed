"""The dense methods: l2, and l212, a minimum norm whose conditions compete."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq, minimize_scalar

from .. import calibration
from .._utils.checks import check_memory, check_option, check_penalty, check_positive
from .._utils.docs import fill_doc
from .._utils.log import verbose, warn
from .._utils.typing import Array, Mask, Verbose
from ..model.gain import Loose, Priors
from ..model.whitening import Rank
from ..noise.model import ConditionNoise, GainSubset, detect
from ..observation.observation import BaselineChoice, Window
from ..results.records import ConditionRecord, Selection
from ..results.solution import Solution
from ..solvers.core.linalg import (
    RidgeSpectrum,
    block_energy,
    fields_of,
    one_thread,
    weighted_gram,
)
from ..solvers.core.outer_loop import Monitor, check_stopping, joined_fits
from ..solvers.core.penalties import L212, Norm
from ..solvers.core.proximal import proximal_gradient
from ..solvers.fit import Fit
from ..solvers.l2.minimum_norm import Standardiser, minimum_norm
from ..solvers.l212.solver import CompetitionSolver
from .alpha_rules import RESIDUAL_RATIO
from .diagnostics import warn_if_background
from .pipeline import Covariances, Data, Forwards, Models, localize
from .problem import Blocks, Problem, Run, convex_solution, value_of

L2_RULES = ("discrepancy", "gcv", "lcurve")

# The gain is normalised so that the eigenvalues of GGᵀ average one.
_LOWEST = 1e-8
_HIGHEST = 1e4
_GRID = np.geomspace(_LOWEST, _HIGHEST, 241)

_MAX_REGIONS = 5
_MAX_COURSES = 16  # time courses in which further regions are sought


@fill_doc
@verbose
def localize_l2(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    lambda2: float | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    common_src: mne.SourceSpaces | None = None,
    subjects_dir: Any = None,
    tol: float = 1e-6,
    verbose: Verbose = None,
) -> Solution:
    """Localise each condition on its own, with the minimum-norm prior.

    Minimises ½‖M − GX‖² + (λ/2)‖X‖² for the whitened data M and the whitened,
    weighted gain G. At the same ``lambda2`` it equals MNE's
    ``apply_inverse(method="MNE")``.

    Parameters
    ----------
    $study_inputs
    lambda2 : float | "auto" | "discrepancy" | "gcv" | "lcurve"
        The penalty λ, as in :func:`mne.minimum_norm.apply_inverse`, or the rule that
        chooses one for all conditions. ``"auto"`` is ``"discrepancy"``.
    $window
    $priors
    $common_src
    $tol
    $verbose

    Returns
    -------
    $solution

    See Also
    --------
    localize_l212 : The same, with conditions that compete for sources.
    localize_patches : Sharper regions, with probabilities.

    References
    ----------
    $hamalainen1994

    $pascual2002

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l2(*inputs, **options)
    >>> solution["thumb"].data.shape[0], solution.detected["thumb"]
    (1284, True)
    """
    lambda2 = check_penalty("lambda2", lambda2, L2_RULES)
    check_positive("tol", tol)
    return localize(
        partial(solve_l2, lambda2=lambda2, tol=tol),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, minimum_norm_depth=True),
    )


@fill_doc
@verbose
def localize_l212(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    lambda2: float | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    common_src: mne.SourceSpaces | None = None,
    subjects_dir: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> Solution:
    """Localise conditions jointly, so that each source serves few of them.

    Minimises ½‖M − GX‖² + (λ/2) Σ_i (Σ_k √w_k ‖X_ik‖)², where X_ik is source i in
    condition k (Kowalski & Gramfort, 2010). The weights w_k = mean(nave) / nave_k make
    the conditions compete in A·m. The estimate is dense: every source keeps its
    strongest condition, and :func:`label_conditions` turns it into regions.

    Parameters
    ----------
    $study_inputs
    lambda2 : float | "auto" | "discrepancy"
        The penalty λ, as in :func:`mne.minimum_norm.apply_inverse`. Both names choose
        the one at which the residual has the energy of the noise.
    $window
    $priors
    $common_src
    $solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    $solution

    See Also
    --------
    label_conditions : Turn the solution into labels.
    localize_patches : Regions that conditions may share.

    References
    ----------
    $kowalski2010

    $gramfort2012

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l212(*inputs, **options)
    >>> solution.names, solution.gap < 1e-6
    (['thumb', 'index', 'middle'], True)
    """
    lambda2 = check_penalty("lambda2", lambda2, ("discrepancy",))
    method = SquaredNorm("l212", L212, solver, tol, max_iter)
    return localize(
        partial(method.solve, lambda2=lambda2),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, minimum_norm_depth=True),
    )


class _DenseFit(NamedTuple):
    """A fit X = V GᵀR, with what its solver already knows of that form."""

    fit: Fit
    variances: Array | None = None  # V, sources × conditions; one column if shared
    grams: list[Array] | None = None  # G V Gᵀ, for each run and column
    correlation_energies: Array | None = None  # ‖G_iᵀR_k‖², sources × conditions
    blocks: Blocks | None = None  # the coefficients, if the fit is without them


def solve_l2(problem: Problem, lambda2: float | str, tol: float) -> Solution:
    """Choose the penalty if a rule is named, and solve in closed form."""
    grams = [run.model.gram for run in problem.runs]
    data = problem.by_run(problem.data)
    choice: float | Selection
    if isinstance(lambda2, str):
        choice = ridge_rule(
            lambda2, RidgeSpectrum.of(grams, data), problem.noise_energy
        )
    else:
        choice = lambda2
    lam = value_of(choice)
    fits = [
        minimum_norm(
            gain, gram, block, lam, Monitor(block, tol, None), problem.n_orient
        )
        for gain, gram, block in zip(problem.gains, grams, data, strict=True)
    ]
    fit = joined_fits(fits, data, Monitor(problem.data, tol, None))
    result = _DenseFit(
        fit,
        np.full((fit.n_sources, 1), 1 / lam),
        [gram / lam for gram in grams],
        lam**2 * block_energy(fit.values, problem.n_orient, problem.lengths),
    )
    return _solution("l2", problem, result, choice, tol)


@dataclass(frozen=True)
class SquaredNorm:
    """A norm that is l2 over the sources, with the caller's options, checked."""

    name: str
    norm: Norm
    solver: str
    tol: float
    max_iter: int | None

    def __post_init__(self) -> None:
        check_option("solver", self.solver, ("auto", "ista", "fista"))
        check_stopping(self.tol, self.max_iter)

    def solve(self, problem: Problem, lambda2: float | str) -> Solution:
        """Solve at one lambda2, or at the one that matches the residual to the noise."""
        self._check(problem)
        penalty = problem.penalty(self.norm, by_nave=self.norm[1] == 1)
        if isinstance(lambda2, str) or self.solver == "auto":
            solver = CompetitionSolver(problem.gains, problem.data, penalty)
        choice: float | Selection
        if isinstance(lambda2, str):
            choice = adaptive_discrepancy(
                solver.spectrum_after, solver.spectrum(), problem.noise_energy
            )
        else:
            choice = lambda2
        lam = value_of(choice)
        monitor = Monitor(problem.data, self.tol, self.max_iter)
        if self.solver == "auto":
            result = self._fast_fit(solver, lam, monitor)
        else:
            penalty = replace(penalty, lam=lam)
            [gain] = problem.gains
            fit = proximal_gradient(
                gain, problem.data, penalty, monitor, self.solver, problem.n_orient
            )
            result = _DenseFit(fit, self._variances(problem, fit))
        return _solution(self.name, problem, result, choice, self.tol)

    def _check(self, problem: Problem) -> None:
        if self.solver != "auto" and len(problem.runs) > 1:
            raise ValueError(
                f"solver={self.solver!r} takes one forward and one noise_cov for all conditions."
            )
        if self.norm[0] == 1:  # each sample has other Gram matrices
            if len(problem.runs) > 1:
                raise ValueError(
                    f"The norm {self.norm} takes one forward and one noise_cov for all "
                    "conditions. Call it once for each."
                )
            n_channels, n_samples = problem.data.shape
            check_memory(
                n_samples * (4 * n_channels**2 + 8 * len(problem.sources.indices)),
                f"The norm {self.norm} on {n_samples} samples",
                "Crop the data with tmin and tmax",
            )

    def _fast_fit(
        self, solver: CompetitionSolver, lam: float, monitor: Monitor
    ) -> _DenseFit:
        if self.norm == L212:
            [shares] = solver.parts
            fit = shares.certify(lam, monitor)
            variances, grams = shares.variances()
            energies = shares.correlation_energies()
            return _DenseFit(fit, variances, grams, energies, shares.blocks())
        fit = solver.solve(lam, monitor)
        if self.norm[0] == 1:  # each sample has other variances
            return _DenseFit(fit)
        return _DenseFit(fit, *solver.variances())

    def _variances(self, problem: Problem, fit: Fit) -> Array | None:
        if self.norm[0] == 1:
            return None
        active = problem.source_variances(fit, shared=self.norm[1] == 2)
        variances = np.zeros((fit.n_sources, active.shape[1]))
        variances[fit.active] = active
        return variances


def _solution(
    method: str,
    problem: Problem,
    result: _DenseFit,
    choice: float | Selection,
    tol: float,
) -> Solution:
    """Return the estimates on all the sources."""
    if isinstance(choice, Selection):
        warn_if_background(problem)
    return convex_solution(
        Solution,
        method,
        problem,
        result.fit,
        choice,
        tol,
        records=_records(problem, result),
        rule=problem.dense_rule(),
        blocks=result.blocks,
    )


def _records(problem: Problem, result: _DenseFit) -> list[ConditionRecord]:
    """Give each condition its filter, its standardised map as in sLORETA, and its regions."""
    records = problem.records()
    if result.variances is None:
        return records
    names = [record.name for record in records]
    noises = [noise for run in problem.runs for noise in run.noise.conditions]
    everything = np.arange(result.fit.n_sources)
    for number, (run, conditions, variances) in enumerate(
        problem.by_variances(result.variances)
    ):
        fields = fields_of(run.gain, run.n_orient)
        gram = (
            result.grams[number] if result.grams else weighted_gram(fields, variances)
        )
        linear_filter = run.linear_filter(everything, fields, variances, gram)
        linear_filter = replace(linear_filter, dense=True)
        standardiser = Standardiser(fields, gram)
        for condition in conditions:
            k = names.index(condition.name)
            data = run.data[:, condition.columns]
            if result.correlation_energies is None:
                score = standardiser.strength(data)
            else:
                energy = result.correlation_energies[:, k]
                score = standardiser.from_energy(energy / data.shape[1])
            region = np.zeros(len(score), dtype=bool)
            if records[k].detected:
                region = peak_regions(run, standardiser, data, noises[k], score)
            records[k] = replace(
                records[k],
                score=run.sources.on_whole_space(score),
                region=run.sources.on_whole_space(region),
                filter=linear_filter,
            )
    return records


# --- Rules for lambda2 ---


def ridge_rule(rule: str, spectrum: RidgeSpectrum, noise_energy: float) -> Selection:
    """Choose the penalty of a ridge problem by discrepancy, GCV or the L-curve."""
    if rule == "discrepancy":
        chosen = _matching_residual(spectrum, noise_energy)
        _warn_if_all_noise(chosen, spectrum)
        points = [(lam, spectrum.residual(lam) / noise_energy) for lam in _GRID]
        return Selection._of(rule, "lambda2", points, RESIDUAL_RATIO, chosen, 1.0)
    score, criterion, sign = {
        "gcv": (_cross_validation, "Generalised cross-validation error", 1),
        "lcurve": (_curvature, "Curvature of the L-curve", -1),
    }[rule]
    scores = np.array([score(spectrum, lam) for lam in _GRID])
    best = int(np.argmin(sign * scores))
    if best in (0, len(_GRID) - 1) and spectrum.energies.any():
        message = f"The rule {rule!r} has no optimum inside its range. Use another."
        warn(message)
    around = np.log(_GRID[[max(best - 1, 0), min(best + 1, len(_GRID) - 1)]])
    found = minimize_scalar(lambda x: sign * score(spectrum, np.exp(x)), bounds=around)
    points = list(zip(_GRID, scores, strict=True))
    return Selection._of(rule, "lambda2", points, criterion, np.exp(found.x))


def adaptive_discrepancy(
    spectrum_after: Callable[[float, float], RidgeSpectrum],
    spectrum: RidgeSpectrum,
    noise_energy: float,
) -> Selection:
    """Match the residual to the noise, for a ridge problem that learns its variances.

    With the variances held, the residual is known for every penalty. So choosing the
    penalty alternates with improving the variances, ``spectrum_after(lam, accuracy)``,
    and the choice costs little more than one solve.
    """
    points = []
    for accuracy in (3e-2, 3e-3, 3e-4, *[1e-4] * 12):
        lam = _matching_residual(spectrum, noise_energy)
        spectrum = spectrum_after(lam, accuracy)
        points.append((lam, spectrum.residual(lam) / noise_energy))
        bound = lam == _HIGHEST or np.isclose(
            lam, _lowest_plausible(spectrum, noise_energy), 0.01, 0
        )
        settled = abs(points[-1][1] - 1) < 2e-3 or bound
        if settled and accuracy < 1e-3:
            break
    chosen = _matching_residual(spectrum, noise_energy)
    _warn_if_all_noise(chosen, spectrum)
    return Selection._of("discrepancy", "lambda2", points, RESIDUAL_RATIO, chosen, 1.0)


def _matching_residual(spectrum: RidgeSpectrum, target: float) -> float:
    if spectrum.residual(_HIGHEST) <= target:
        return _HIGHEST
    lowest = _lowest_plausible(spectrum, target)
    if spectrum.residual(lowest) >= target:
        return lowest
    bounds = np.log([lowest, _HIGHEST])
    return np.exp(brentq(lambda x: spectrum.residual(np.exp(x)) / target - 1, *bounds))


def _lowest_plausible(spectrum: RidgeSpectrum, noise_energy: float) -> float:
    """Return the least penalty that keeps the currents in proportion to the data.

    Under the prior, λ is the noise power over the signal power. Far below that, large
    currents that nearly cancel fit what the forward cannot explain, such as activity
    outside a label. Directions in which the gain is below its own error count as noise.
    """
    unit = spectrum.eigenvalues.mean()
    energies = spectrum.energies
    beyond = energies[spectrum.eigenvalues < calibration.MODEL_ERROR**2 * unit].sum()
    unexplained = max(noise_energy, beyond) / (energies.sum() or 1)
    return float(
        max(unit * min(unexplained, 1) / calibration.MAX_SOURCE_POWER_RATIO, _LOWEST)
    )


def _warn_if_all_noise(lam: float, spectrum: RidgeSpectrum) -> None:
    if lam == _HIGHEST and spectrum.energies.any():
        warn(
            "The data are no stronger than the noise, so the estimate is near zero. The "
            "window (tmin, tmax) may miss the response. To get a map all the same, pass a "
            "number for lambda2."
        )


def _cross_validation(spectrum: RidgeSpectrum, lam: float) -> float:
    return (
        spectrum.counts.sum() * spectrum.residual(lam) / spectrum.residual_dof(lam) ** 2
    )


def _curvature(spectrum: RidgeSpectrum, lam: float) -> float:
    """Return the signed curvature of (log ‖R‖, log ‖X‖), in closed form."""
    size = spectrum.size(lam)
    residual = spectrum.residual(lam)
    if not size:
        return 0.0
    terms = spectrum.eigenvalues / (spectrum.eigenvalues + lam) ** 3
    decay = 2 * lam * (spectrum.energies @ terms) / size  # −d log size / d log λ
    ratio = lam * size / residual
    return 2 * ratio * (1 / decay - 1 - ratio) / (1 + ratio**2) ** 1.5


# --- The regions of a standardised map ---


def peak_regions(
    run: Run,
    standardiser: Standardiser,
    data: Array,
    noise: ConditionNoise,
    score: Array,
) -> Mask:
    """Cut the map near its peak, then the map of what that peak leaves, and so on.

    A map's lesser peaks are often side lobes, and a true second response may be no peak at
    all. So a further region counts if its field stands out from the noise once the fields
    around the earlier ones are projected out.
    """
    fields = fields_of(run.gain, run.n_orient)
    positions = run.sources.positions
    white = run.noise.whiten(data)
    region = (score >= calibration.FIRST_REGION_LEVEL * score.max()) & (score > 0)
    peak = score.argmax()
    # Only the strongest time courses can hold a further response.
    leading = data @ _leading_courses(white)
    explained = np.empty((len(data), 0))
    first_energy = 0.0
    for _ in range(_MAX_REGIONS - 1):
        distances = np.linalg.norm(positions - positions[peak], axis=1)
        core = distances < calibration.REGION_CORE_RADIUS
        explained = np.hstack([explained, _main_fields(fields[core])])
        if explained.shape[1] > len(data) / 2:
            break
        span = np.linalg.qr(run.noise.whiten(explained))[0]
        first_energy = first_energy or float(np.sum((span.T @ white) ** 2))

        residual_map = standardiser.strength(leading, explained)
        peak = residual_map.argmax()
        field = run.noise.whiten(fields[peak].T)
        candidate = GainSubset((field - span @ (span.T @ field)).T[np.newaxis])
        energy = np.sum((candidate.bases[0] @ white) ** 2)
        if energy <= calibration.MIN_REGION_ENERGY * first_energy:
            break
        if (
            not detect(white, noise, candidate)
            .corrected(calibration.N_REGION_TESTS)
            .found
        ):
            break
        distances = np.linalg.norm(positions - positions[peak], axis=1)
        high = residual_map >= calibration.LATER_REGION_LEVEL * residual_map[peak]
        region |= high & (distances < calibration.REGION_MAX_RADIUS)
    return region


@one_thread()
def _leading_courses(data: Array) -> Array:
    """Return as columns the strongest time courses."""
    count = min(*data.shape, _MAX_COURSES)
    if data.shape[1] > 2 * len(data):
        return np.linalg.svd(data, full_matrices=False)[2][:count].T
    last = data.shape[1] - 1
    return eigh(data.T @ data, subset_by_index=(last + 1 - count, last))[1]


@one_thread()
def _main_fields(fields: Array) -> Array:
    """Return as columns the few patterns that span the fields of some close sources."""
    rows = fields.reshape(-1, fields.shape[2])
    _, singular, patterns = np.linalg.svd(
        rows[:: len(rows) // 150 + 1], full_matrices=False
    )
    return patterns[:6][singular[:6] > 0.1 * singular[0]].T
