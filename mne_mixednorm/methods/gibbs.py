"""The probability that each source is active."""

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
from scipy import sparse

from .._utils.docs import fill_doc
from .._utils.log import verbose
from .._utils.typing import Seed, Verbose
from ..model.gain import Loose, Priors
from ..model.source_space import all_vertices, make_estimate
from ..model.whitening import Rank
from ..observation.observation import BaselineChoice, Window
from ..results.records import RegionRule
from ..results.subclasses import GibbsSolution
from ..solvers.core.linalg import columns_of
from ..solvers.gibbs.sampler import Sampler
from .diagnostics import warn_if_background
from .pipeline import Data, Footprint, Forward, Models, localize, refuse_several
from .problem import Problem, make_solution


@fill_doc
@verbose
def localize_gibbs(
    evokeds: Data,
    forward: Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    activity: float | None = None,
    noise_var: float | None = None,
    source_var: float | None = None,
    n_draws: int = 2000,
    n_chains: int = 4,
    burn_in: int | None = None,
    solver: str = "auto",
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    rng: Seed = 0,
    verbose: Verbose = None,
) -> GibbsSolution:
    """Sample the posterior of a few focal sources, to say how sure each place is.

    Each source is active with probability ``activity``, for all samples and conditions
    at once, and then has Gaussian amplitudes. The model and its priors are those of
    :func:`~mne_mixednorm.solvers.sample_bernoulli_gaussian`. A window is first whitened
    in time, so that filtered samples do not count as independent evidence.

    Parameters
    ----------
    $inputs
    activity : float | None
        The prior probability of each source, or None to sample it.
    noise_var : float | None
        The variance of the whitened noise, which is 1 if ``noise_cov`` and ``nave`` are
        right, or None to sample it.
    source_var : float | None
        The variance of an active source in (A·m)², at the median depth weight and the
        mean ``nave``, or None to sample it.
    $chains
    $window
    $rigid_priors
    $rng
    $verbose

    Returns
    -------
    solution : GibbsSolution
        The posterior mean of each condition in A·m, on the sources ever drawn.

    See Also
    --------
    localize_patches : Probabilities for extended sources.
    mne_mixednorm.viz.plot_traces : Check that the chains agree.

    References
    ----------
    $michalewicz2022

    $vehtari2021

    Examples
    --------
    $fingers
    >>> options = dict(tmin=0.045, tmax=0.045, n_draws=50, verbose="error")  # a short run
    >>> solution = mxn.localize_gibbs(truth.evokeds[0], *inputs[1:], **options)
    >>> region = mxn.simulation.grow_patch(forward, (-0.05, -0.018, 0.046), radius=0.04)
    >>> solution.label_probability(region) > 0.9
    True
    """
    sampler = Sampler(
        noise_var, source_var, activity, n_draws, n_chains, burn_in, solver
    )
    models = Models(forward, noise_cov, rank)
    refuse_several("localize_gibbs", models)
    return localize(
        partial(_sample, sampler=sampler, rng=np.random.default_rng(rng)),
        evokeds,
        models,
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, auto_loose=0.0),
        Footprint(estimates=2),
    )


def _sample(
    problem: Problem, sampler: Sampler, rng: np.random.Generator
) -> GibbsSolution:
    [run] = problem.runs
    sources = run.sources
    warn_if_background(problem)
    # The (A·m)² in one squared coefficient.
    unit = np.median(sources.scale[:, -1]) ** 2 / np.mean(
        [c.nave for c in run.conditions]
    )
    if sampler.source_var is not None:
        sampler = replace(sampler, source_var=sampler.source_var / unit)
    noises = zip(run.conditions, run.noise.conditions, strict=True)
    white = np.hstack([noise.whiten(run.data[:, c.columns]) for c, noise in noises])
    gain, white, data = map(run.noise.whiten, (run.gain, white, run.data))
    posterior = sampler.run(gain, white, data, run.n_orient, rng)

    vertices = all_vertices(sources.src)
    drawn = posterior.supports
    shape = drawn.shape[0], sum(map(len, vertices))
    supports = sparse.csr_array(
        (drawn.data, sources.indices[drawn.indices], drawn.indptr), shape
    )
    probability = supports.sum(axis=0) / shape[0]
    active = np.flatnonzero(posterior.probability)
    solution = make_solution(
        GibbsSolution,
        "gibbs",
        problem,
        problem.blocks(active, posterior.coef[columns_of(active, run.n_orient)]),
        [replace(record, score=probability) for record in problem.records()],
        RegionRule(),
        converged=posterior.converged,
        n_iter=sampler.n_draws,
    )
    solution.probability = make_estimate(
        sources.src, probability[:, np.newaxis], vertices, run.conditions[0].tmin, 1.0
    )
    solution.traces = posterior.traces | {
        "source_var": unit * posterior.traces["source_var"]
    }
    solution.rhat = posterior.rhat
    solution.ess = posterior.ess
    solution._supports = supports
    return solution
