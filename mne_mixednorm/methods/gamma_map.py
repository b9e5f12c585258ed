"""Gamma-MAP: the source variances that make the data most probable."""

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from .. import calibration
from .._utils.checks import check_penalty
from .._utils.docs import fill_doc
from .._utils.log import verbose, warn
from .._utils.typing import Verbose
from ..model.gain import Loose, Priors
from ..model.whitening import Rank
from ..observation.observation import BaselineChoice, Window
from ..results.records import RegionRule, Selection
from ..results.subclasses import GammaMapSolution
from ..solvers.core.linalg import correlation_energy, energies, fields_of
from ..solvers.core.outer_loop import check_stopping
from ..solvers.core.penalties import L21, absolute_penalty
from ..solvers.gamma_map.solver import maximize_evidence
from .alpha_rules import NoiseLevel, choose_by_noise
from .diagnostics import warn_empty
from .pipeline import Covariances, Data, Footprint, Forwards, Models, localize
from .problem import Problem, make_solution, value_of
from .sparse import sparse_records


@fill_doc
@verbose
def localize_gamma_map(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    noise_var: float | str = "auto",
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
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> GammaMapSolution:
    """Find a few sources by learning from the data how strong each one is.

    Each source has one variance for its orientations, samples and conditions, chosen to
    maximise the evidence. Most become zero. Conditions are weighted by √nave, so that
    their noise is equal. The variances absorb any factor on a source, so with one model
    ``depth`` changes nothing, and of ``weights`` only the zeros count.

    Parameters
    ----------
    $study_inputs
    noise_var : float | "auto"
        The variance of the noise, where 1 is what ``noise_cov`` and ``nave`` predict. At
        its true value many sources fit noise, so ``"auto"`` is higher: a little above the
        level that the measured noise rarely reaches along any lead field.
        :func:`mne.inverse_sparse.gamma_map` finds the same sources at
        ``alpha = noise_var / nave`` for fixed orientation, and at a third of that otherwise.
    $window
    $priors
    $common_src
    tol : float
        The largest relative gradient of the evidence that may be left, as in
        :func:`~mne_mixednorm.solvers.solve_gamma_map`. Missing it warns.
    $max_iter
    $verbose

    Returns
    -------
    solution : GammaMapSolution
        One source estimate a condition, in A·m, on the active sources.

    See Also
    --------
    localize_l21 : Learned variances under a convex penalty.
    localize_gibbs : How sure each source is.

    References
    ----------
    $wipf2009

    Examples
    --------
    $fingers
    >>> solution = mxn.localize_gamma_map(*inputs, **options)
    >>> solution.converged, len(solution)
    (True, 3)
    """
    noise_var = check_penalty("noise_var", noise_var, ("noise",))
    tol, max_iter = check_stopping(tol, max_iter)
    return localize(
        partial(_solve, noise_var=noise_var, tol=tol, max_iter=max_iter),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori),
        Footprint(estimates=0.2),
    )


def _solve(
    problem: Problem, noise_var: float | str, tol: float, max_iter: int | None
) -> GammaMapSolution:
    choice = _choose(problem) if isinstance(noise_var, str) else noise_var
    level = value_of(choice)
    data = problem.by_run(problem.data)
    fit = maximize_evidence(problem.gains, data, level, problem.n_orient, tol, max_iter)
    if not len(fit.active) and isinstance(choice, Selection):
        warn_empty(problem, choice, "a numeric noise_var, such as 1")
    elif not len(fit.active) and problem.data.any():
        warn(f"The estimate is empty: noise_var={level:g} is too large.")
    variances = fit.variances[:, np.newaxis] / level
    solution = make_solution(
        GammaMapSolution,
        "gamma_map",
        problem,
        problem.blocks(fit.active, fit.values),
        sparse_records(problem, fit.active, fit.values, variances),
        RegionRule(),
        regularization=choice,
        converged=fit.converged,
        n_iter=fit.n_iter,
    )
    solution.evidence = fit.evidence
    return solution


def _choose(problem: Problem) -> Selection:
    """Choose the noise variance at which noise alone would rarely give any source.

    A first source enters when ‖G_iᵀM‖² passes σ²T‖G_i‖². That is l21's condition on lead
    fields scaled to T‖G_i‖² = 1, at λ = σ, so l21's rule serves.
    """
    n_orient = problem.n_orient
    observed, expected = np.zeros((2, len(problem.sources.indices)))
    for run in problem.runs:
        n_samples = run.data.shape[1]
        observed += correlation_energy(run.gain, run.data, n_orient, [n_samples])[:, 0]
        expected += n_samples * energies(fields_of(run.gain, n_orient))
    factors = np.where(expected > 0, expected, np.inf) ** -0.5
    lam_max = float(np.max(factors * np.sqrt(observed))) or 1.0
    scaled: Any = (gain * factors.repeat(n_orient) for gain in problem.gains)  # lazily
    noises = [run.noise for run in problem.runs]
    choice = choose_by_noise(
        problem, NoiseLevel(scaled, n_orient, noises, L21, lam_max)
    )
    alpha = 100 * (choice.chosen / 100) ** calibration.GAMMA_MAP_ALPHA_EXPONENT
    return replace(
        choice,
        parameter="noise_var",
        tried=(choice.tried / 100 * lam_max) ** 2,
        chosen=absolute_penalty(alpha, lam_max) ** 2,
    )
