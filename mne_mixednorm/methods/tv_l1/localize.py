"""The public call of TV-L1, and its penalty on the source graph."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ... import calibration
from ..._utils.checks import check_alpha, check_count, check_memory, check_option
from ..._utils.docs import fill_doc
from ..._utils.log import verbose, warn
from ..._utils.typing import Verbose
from ...model.gain import Loose, Priors
from ...model.source_space import edges_among, source_edges
from ...model.whitening import Rank
from ...observation.observation import BaselineChoice, Window
from ...results.records import Selection
from ...results.solution import Solution
from ...solvers.core.inputs import check_sparsity
from ...solvers.core.outer_loop import Monitor, check_stopping
from ...solvers.tv.penalty import TvPenalty
from ...solvers.tv.solver import TvSolver
from ..diagnostics import any_detected, warn_diluted, warn_empty, warn_if_background
from ..pipeline import Data, Footprint, Forward, Models, localize, refuse_several
from ..problem import Problem, Run, convex_solution, value_of
from .rules import COARSE_TOL, RULES, choose_alpha, warn_if_spread_in_a_volume

SPARSITY = 0.6


@fill_doc
@verbose
def localize_tv_l1(
    evokeds: Data,
    forward: Forward,
    noise_cov: mne.Covariance | None = None,
    alpha: float | str = "auto",
    *,
    sparsity: float = SPARSITY,
    temporal: str = "joint",
    adjacency: Any = None,
    n_reweight: int = 0,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> Solution:
    """Find a few flat patches, and so how far each source extends.

    Minimises ½‖M − GX‖² + λ (Σ_e w_e ‖X_u − X_v‖ + sparsity · Σ_i w_i ‖X_i‖), the first
    sum over neighbours (u, v): the SISSY prior of Becker et al. (2017). Depth weighting
    and ``weights`` set the w. Each patch has faint leakage around it, which :func:`active_region`
    cuts off. Time and memory grow with the window, so keep it to the event.

    Parameters
    ----------
    $inputs
    alpha : float | "auto" | "noise" | "discrepancy" | "l0"
        λ as a percentage of the smallest one that gives an empty estimate (a constant
        one if ``sparsity`` is 0), or a rule. ``"auto"`` is ``"noise"``: near the λ that
        noise alone reaches, and at least 0.5. That rule also infers model error and
        diffuse activity, and whitens the data for them, which a number does not.
    sparsity : float
        The weight of the amplitudes against the differences, from 0 up. More gives
        smaller patches.
    $temporal
    $adjacency
    n_reweight : int
        The number of further solves, each with less penalty on the steps and amplitudes
        that were large. ``gap`` refers to the last of them.
    $window
    $rigid_priors
    $tv_solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    $solution

    See Also
    --------
    active_region : Cut the extent from the estimate.
    localize_patches : Compact patches, with probabilities.

    References
    ----------
    $becker2017

    $michalewicz2022

    $landrieu2016

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_tv_l1(truth.evokeds[0], *inputs[1:], **options)
    >>> mxn.active_region(solution[0], forward["src"]).hemi
    'lh'
    """
    alpha = check_alpha("alpha", alpha, RULES)
    check_sparsity(sparsity)
    check_option("temporal", temporal, ("joint", "independent"))
    check_count("n_reweight", n_reweight, 0)
    check_option("solver", solver, ("auto", "admm", "palm"))
    check_stopping(tol, max_iter)
    models = Models(forward, noise_cov, rank)
    refuse_several("localize_tv_l1", models)

    def solve(problem: Problem) -> Solution:
        [run] = problem.runs
        penalty = tv_penalty(run, sparsity, adjacency)
        if temporal == "independent" and (solver != "auto" or run.n_orient > 1):
            _check_splittings(run, on_all_sources=solver != "auto" or not sparsity)
        negligible = min(tol, COARSE_TOL) / 10
        tv_solver = TvSolver(run.gain, run.data, penalty, temporal, solver, negligible)
        tv_solver, choice = _choose(problem, tv_solver, alpha)
        lam = tv_solver.lam_of(value_of(choice))
        at_maximum = value_of(choice) == 100
        for _ in range(0 if at_maximum else n_reweight):
            monitor = Monitor(tv_solver.data, max(tol, COARSE_TOL), max_iter)
            tv_solver.reweight(tv_solver.solve(lam, monitor))
        fit = tv_solver.solve(lam, Monitor(tv_solver.data, tol, max_iter))
        if not len(fit.active):
            warn_empty(problem, choice)
        elif at_maximum:
            warn(
                "At alpha=100 and no sparsity, the estimate is constant on each connected part."
            )
        elif alpha == "noise":
            warn_if_spread_in_a_volume(run, penalty, fit.coef)
        return convex_solution(Solution, "tv_l1", problem, fit, choice, tol)

    return localize(
        solve,
        evokeds,
        models,
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, auto_loose=0.0, in_penalty=True),
        Footprint(1, compressed=12) if temporal == "joint" else Footprint(20),
    )


def tv_penalty(run: Run, sparsity: float, adjacency: Any) -> TvPenalty:
    """Put the source graph, and the priors that the gain is without, into the penalty."""
    sources = run.sources
    if adjacency is None:
        edges = run.model.head_cache.get("edges", lambda: source_edges(sources.src))
    else:
        edges = source_edges(sources.src, adjacency)
    edges = edges_among(edges, sources.indices)
    weights = np.median(sources.source_std) / sources.source_std
    if run.n_orient == 1 or sources.loose.min() == 1:
        return TvPenalty(edges, weights, sparsity)
    stretch = np.maximum(sources.loose, 1e-6) ** -0.5
    return TvPenalty(edges, weights, sparsity, sources.normals, stretch)


def _choose(
    problem: Problem, solver: TvSolver, alpha: float | str
) -> tuple[TvSolver, float | Selection]:
    """Apply the rule, if one is named. The noise rule leaves pure noise empty."""
    [run] = problem.runs
    detected = any_detected(problem)
    solver, choice = choose_alpha(alpha, solver, run.noise, run if detected else None)
    if alpha == "noise" and isinstance(choice, Selection):
        warn_if_background(problem)
        if not detected:
            choice = replace(choice, chosen=100.0)
        elif choice.chosen == calibration.MAX_TV_ALPHA:
            warn_diluted(problem)
    return solver, choice


def _check_splittings(run: Run, *, on_all_sources: bool) -> None:
    """Refuse too many samples, each of which keeps its own factored gain."""
    n_samples = run.data.shape[1]
    size = (2 if on_all_sources else 0.5) * n_samples * run.gain.size
    what = f"Splitting each of {n_samples} samples"
    check_memory(size, what, "Crop the data with tmin and tmax")
