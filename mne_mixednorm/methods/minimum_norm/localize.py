"""The public calls of l2 and l212, and their way from a fit to scores and filters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np

from ..._utils.checks import check_memory, check_option, check_penalty, check_positive
from ..._utils.docs import fill_doc
from ..._utils.log import verbose
from ..._utils.typing import Array, Verbose
from ...model.gain import Loose, Priors
from ...model.whitening import Rank
from ...observation.observation import BaselineChoice, Window
from ...results.records import ConditionRecord, Selection
from ...results.solution import Solution
from ...solvers.core.linalg import RidgeSpectrum, block_energy, fields_of, weighted_gram
from ...solvers.core.outer_loop import Monitor, check_stopping, joined_fits
from ...solvers.core.penalties import L212, Norm
from ...solvers.core.proximal import proximal_gradient
from ...solvers.fit import Fit
from ...solvers.l2.minimum_norm import Standardiser, minimum_norm
from ...solvers.l212.solver import CompetitionSolver
from ..diagnostics import warn_if_background
from ..pipeline import Covariances, Data, Forwards, Models, localize
from ..problem import Blocks, Problem, convex_solution, value_of
from .regions import peak_regions
from .rules import adaptive_discrepancy, ridge_rule

L2_RULES = ("discrepancy", "gcv", "lcurve")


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
