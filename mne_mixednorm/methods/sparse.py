"""The mixed norms that leave few sources active: l21, l1, and paths of either."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import mne
import numpy as np

from .._utils.checks import (
    check_alpha,
    check_array,
    check_count,
    check_option,
    check_type,
)
from .._utils.docs import fill_doc
from .._utils.log import logger, progress_bar, verbose
from .._utils.typing import Array, Indices, Verbose
from ..model.gain import Loose, Priors
from ..model.whitening import Rank
from ..observation.observation import BaselineChoice, Window
from ..results.filter import Filter
from ..results.records import ConditionRecord, Dipoles, Selection
from ..results.subclasses import SparseSolution
from ..solvers.core.linalg import columns_of, fields_of, weighted_gram
from ..solvers.core.outer_loop import Monitor, check_stopping
from ..solvers.core.penalties import L1, L21, Norm, absolute_penalty
from ..solvers.fit import Fit
from ..solvers.l21.solver import check_sparse_options, debias, reweight, sparse_solver
from .alpha_rules import Fields, NoiseLevel, choose_by_noise, discrepancy, sure
from .diagnostics import warn_empty
from .pipeline import Covariances, Data, Footprint, Forwards, Models, localize
from .problem import Problem, convex_solution, value_of

RULES = ("noise", "discrepancy", "sure")


@fill_doc
@verbose
def localize_l21(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    alpha: float | str = "auto",
    *,
    debias: bool = True,
    n_reweight: int = 0,
    l2_ratio: float = 0.0,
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
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> SparseSolution:
    """Find a few sources that are active throughout the window, in all conditions.

    Minimises ½‖M − GX‖² + λ Σ_i ‖X_i‖, where X_i holds source i's orientations, samples
    and conditions. For one condition this is :func:`mne.inverse_sparse.mixed_norm`.
    Several conditions are weighted by √nave, so that their noise is equal.

    Parameters
    ----------
    $study_inputs
    $alpha
    $refinements
    $window
    $priors
    $common_src
    $sparse_solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    solution : SparseSolution
        One source estimate a condition, in A·m, on the active sources.

    See Also
    --------
    localize_path : Several values of alpha at once.
    localize_tf : Sources that switch on and off.

    References
    ----------
    $gramfort2012

    $strohmeier2014

    $strohmeier2016

    $lim2017

    $janati2020

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l21(*inputs, **options)
    >>> dipoles = solution.to_dipoles()["thumb"]
    >>> 0 < len(dipoles) < 30
    True
    """
    alpha = check_alpha("alpha", alpha, RULES)
    method = SparseMethod(
        "l21", L21, debias, n_reweight, l2_ratio, solver, screening, tol, max_iter
    )
    return localize(
        partial(method.solve, alpha=alpha),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori),
        Footprint(estimates=0.2),
    )


@fill_doc
@verbose
def localize_l1(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    alpha: float | str = "auto",
    *,
    debias: bool = True,
    n_reweight: int = 0,
    l2_ratio: float = 0.0,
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
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> SparseSolution:
    """Find a few sources at each sample, with no link between the samples.

    Minimises ½‖M − GX‖² + λ Σ_it ‖X_it‖, where X_it holds source i's orientations at
    sample t, so that the choice of axes does not matter. Reweighting and debiasing
    act on whole sources.

    Parameters
    ----------
    $study_inputs
    $alpha
    $refinements
    $window
    $priors
    $common_src
    $sparse_solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    solution : SparseSolution
        One source estimate a condition, in A·m, on the active sources.

    See Also
    --------
    localize_l21 : Sources that last through the window.

    References
    ----------
    $fercoq

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_l1(*inputs, alpha=50, **options)
    >>> solution.regularization, solution.converged
    (50.0, True)
    """
    alpha = check_alpha("alpha", alpha, RULES)
    method = SparseMethod(
        "l1", L1, debias, n_reweight, l2_ratio, solver, screening, tol, max_iter
    )
    return localize(
        partial(method.solve, alpha=alpha),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori),
        Footprint(estimates=1),
    )


@fill_doc
@verbose
def localize_path(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    alphas: Any = None,
    *,
    method: str = "l21",
    debias: bool = True,
    n_reweight: int = 0,
    l2_ratio: float = 0.0,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    solver: str = "auto",
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> list[SparseSolution]:
    """Run :func:`localize_l21` or :func:`localize_l1` at several values of alpha.

    The data are prepared once, and each solve starts from the one before. An empty
    estimate is a normal part of a path, and does not warn.

    Parameters
    ----------
    $study_inputs
    alphas : list of float
        Percentages of the smallest penalty that gives an empty estimate.
    method : "l21" | "l1"
        The prior.
    $refinements
    $window
    $priors
    $sparse_solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    solutions : list of SparseSolution
        One for each of ``alphas``, in the order given.

    See Also
    --------
    localize_l21, localize_l1
    mne_mixednorm.viz.plot_path : A picture of the path.

    References
    ----------
    $gramfort2012

    Examples
    --------
    $fingers
    >>> empty, sparse = mxn.localize_path(*inputs, [100, 50], **options)
    >>> len(empty[0].data), len(sparse[0].data) > 0
    (0, True)
    """
    if alphas is None:
        raise TypeError("localize_path needs alphas, such as alphas=[80, 50, 30].")
    alphas = check_array("alphas", alphas)
    if alphas.ndim != 1 or not len(alphas) or alphas.min() <= 0 or alphas.max() > 100:
        raise ValueError(
            f"alphas must list values above 0 and up to 100, got {alphas}."
        )
    check_option("method", method, ("l21", "l1"))
    norm = L21 if method == "l21" else L1
    sparse = SparseMethod(
        method, norm, debias, n_reweight, l2_ratio, solver, screening, tol, max_iter
    )
    return localize(
        partial(sparse.solve_path, alphas=alphas.tolist()),
        evokeds,
        Models(forward, noise_cov, rank),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori),
        Footprint(estimates=1),
    )


@dataclass(frozen=True)
class SparseMethod:
    """A norm that is l1 over the sources, with the caller's options, checked."""

    name: str
    norm: Norm
    debias: bool
    n_reweight: int
    l2_ratio: float
    solver: str
    screening: str | None
    tol: float
    max_iter: int | None

    def __post_init__(self) -> None:
        check_type("debias", self.debias, (bool, np.bool_), "True or False")
        check_count("n_reweight", self.n_reweight, 0)
        check_sparse_options(self.solver, self.screening, self.l2_ratio)
        if self.n_reweight and self.l2_ratio:
            raise ValueError(
                "n_reweight prunes sources and l2_ratio spreads them: use one."
            )
        check_stopping(self.tol, self.max_iter)

    def solve(self, problem: Problem, alpha: float | str) -> SparseSolution:
        """Solve at one alpha, or at the one that a rule chooses."""
        fit_at, lam_max = self._estimator(problem, problem.data)
        choice: float | Selection
        if isinstance(alpha, str):
            choice = self._choose(alpha, problem, fit_at, lam_max)
        else:
            choice = alpha
            if alpha < 1:
                logger.info(f"alpha is a percentage: {alpha} is a very weak penalty")
        fit = fit_at(value_of(choice))
        if not len(fit.active):
            warn_empty(problem, choice)
        return self._solution(problem, fit, choice)

    def solve_path(self, problem: Problem, alphas: list[float]) -> list[SparseSolution]:
        """Solve at each alpha, from the largest down."""
        fit_at, _ = self._estimator(problem, problem.data)
        with progress_bar(len(alphas), "Penalties") as bar:
            for alpha in sorted(alphas, reverse=True):
                fit_at(alpha)
                bar.update()
        return [self._solution(problem, fit_at(alpha), alpha) for alpha in alphas]

    def _estimator(
        self, problem: Problem, data: Array, lam_max: float | None = None
    ) -> tuple[Callable[[float], Fit], float]:
        """Return the fit before debiasing as a function of alpha, and the λ of alpha 100."""
        penalty = problem.penalty(self.norm)
        options = self.l2_ratio, self.solver, self.screening
        blocks = problem.by_run(data)
        solver = sparse_solver(problem.gains, blocks, penalty, *options)
        unit = lam_max or solver.lam_max or 1.0

        @cache
        def fit_at(alpha: float) -> Fit:
            lam = absolute_penalty(alpha, unit)

            def solve_reweighted(gains: list[Array]) -> Fit:
                n_sources = gains[0].shape[1] // problem.n_orient
                smaller = replace(penalty, weights=penalty.weights[:n_sources])
                monitor = Monitor(data, self.tol, self.max_iter)
                return sparse_solver(gains, blocks, smaller, *options).solve(
                    lam, monitor
                )

            fit = solver.solve(lam, Monitor(data, self.tol, self.max_iter))
            return reweight(problem.gains, fit, lam, self.n_reweight, solve_reweighted)

        return fit_at, unit

    def _choose(
        self,
        rule: str,
        problem: Problem,
        fit_at: Callable[[float], Fit],
        lam_max: float,
    ) -> Selection:
        if rule == "noise":
            noises = [run.noise for run in problem.runs]
            level = NoiseLevel(
                problem.gains, problem.n_orient, noises, self.norm, lam_max
            )
            return choose_by_noise(problem, level)

        def fields(data: Array, estimator: Callable[[float], Fit]) -> Fields:
            def field_at(alpha: float) -> Array:
                fit = self._debiased(problem, data, estimator(alpha))
                return problem.predicted(fit.active, fit.values)

            return field_at

        observed = fields(problem.data, fit_at)
        if rule == "discrepancy":
            return discrepancy(observed, problem.data, problem.noise_energy)
        return sure(
            observed,
            lambda data: fields(data, self._estimator(problem, data, lam_max)[0]),
            problem.data,
            problem.draw_noise(np.random.default_rng(0)),
            problem.noise_energy,
        )

    def _debiased(self, problem: Problem, data: Array, fit: Fit) -> Fit:
        return debias(problem.gains, problem.by_run(data), fit) if self.debias else fit

    def _solution(
        self, problem: Problem, fit: Fit, choice: float | Selection
    ) -> SparseSolution:
        variances = None
        if self.norm[0] == 2:  # otherwise each sample has other variances
            variances = problem.source_variances(fit, shared=self.norm[1] == 2)
        fit = self._debiased(problem, problem.data, fit)
        records = sparse_records(problem, fit.active, fit.values, variances)
        solution = convex_solution(
            SparseSolution, self.name, problem, fit, choice, self.tol, records=records
        )
        solution.n_discarded = getattr(fit, "n_discarded", None)
        return solution


def sparse_records(
    problem: Problem, active: Indices, values: Array, variances: Array | None = None
) -> list[ConditionRecord]:
    """Return each condition's record with its dipoles, and its filter if it has variances.

    ``values`` is (active · orientations) × samples, and ``variances`` active × conditions.
    """
    filters: list[Filter | None] = [None] * len(problem.conditions)
    if variances is not None:
        filters = []
        for run, conditions, column in problem.by_variances(variances):
            fields = fields_of(run.gain, run.n_orient)[active]
            gram = weighted_gram(fields, column)
            filters += [run.linear_filter(active, fields, column, gram)] * len(
                conditions
            )
    dipoles = []
    for run, coef in problem.split(values):
        # With f_i the fields and f their sum, ‖m‖² − ‖m − f‖² is the sum of ⟨f_i, 2m − f⟩.
        gain = run.gain[:, columns_of(active, run.n_orient)]
        shape = len(active), run.n_orient, coef.shape[1]
        explained = (
            (coef * (gain.T @ (2 * run.data - gain @ coef))).reshape(shape).sum(1)
        )
        goodness = 100 * explained / np.maximum(np.sum(run.data**2, axis=0), 1e-300)
        for condition in run.conditions:
            block = coef.reshape(shape)[..., condition.columns]
            dipoles.append(
                Dipoles(
                    positions=run.sources.positions[active],
                    axes=run.sources.axes[active],
                    currents=run.reported(
                        run.currents(block, active, condition), active, condition
                    ),
                    times=condition.times,
                    goodness=goodness[:, condition.columns],
                )
            )
    return [
        replace(record, dipoles=dipoles[k], filter=filters[k])
        for k, record in enumerate(problem.records())
    ]
