"""The public call of the tensor method, and its way to a CpdSolution."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_alpha, check_count, check_number, check_option
from ..._utils.docs import fill_doc
from ..._utils.log import verbose
from ..._utils.typing import Array, Seed, Verbose
from ...model.gain import Loose, Priors
from ...model.source_space import all_vertices
from ...model.whitening import Rank
from ...observation.observation import BaselineChoice, Window
from ...observation.recording import Evokeds, read_spikes
from ...observation.responses import Spikes
from ...results.records import ConditionRecord, RegionRule, Selection
from ...results.regions import add_region_filters
from ...results.subclasses import CpdSolution
from ...solvers.core.inputs import check_sparsity
from ...solvers.core.linalg import columns_of, one_thread
from ...solvers.core.outer_loop import check_stopping
from ...solvers.cpd.alignment import shifted
from ...solvers.cpd.factors import fit_space
from ..diagnostics import warn_empty
from ..pipeline import Forward, Models, localize, refuse_rhythms, refuse_several
from ..problem import Problem, Run, value_of
from ..tv_l1.localize import SPARSITY, tv_penalty
from ..tv_l1.rules import RULES, warn_if_spread_in_a_volume
from .coding import Coding, Components
from .decomposition import Decomposition, MarkedSpikes, cut_spikes, find_components


@fill_doc
@verbose
def localize_cpd(
    evokeds: Evokeds,
    forward: Forward,
    noise_cov: mne.Covariance | None = None,
    alpha: float | str = "auto",
    *,
    n_components: int | str = "auto",
    max_shift: float | str = "auto",
    strategy: str = "decoupled",
    coding: str = "sparse",
    sparsity: float = SPARSITY,
    adjacency: Any = None,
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
    rng: Seed = 0,
    verbose: Verbose = None,
) -> CpdSolution:
    """Find the generators of marked spikes, and which spikes each of them makes.

    Realigns the spikes, and fits the whitened channels × samples × spikes tensor by
    Σ_p Gψ_p ∘ s_p ∘ c_p (Karfoul et al.). Patches that fire together form one component.
    Components are told apart if they fire in different spikes, or if they differ in
    waveform and their amplitudes vary independently. This is research software, and no
    medical device.

    Parameters
    ----------
    evokeds : mne.Epochs | list of mne.Evoked
        Two or more spikes of one length, each marked near the same feature.
    $models
    alpha : float | "auto" | "noise" | "discrepancy" | "l0"
        For sparse coding, each component's penalty as in :func:`localize_tv_l1`. Smooth
        coding follows the discrepancy principle, and disks and patches have no penalty.
    n_components : int | "auto"
        ``"auto"`` counts the components that stand out from the background, up to eight
        and usually up to half the number of spikes. If none does, the solution is empty
        whatever the number asked for.
    max_shift : float | "auto"
        The most by which a spike may be moved in time, in seconds; 0 trusts the marks.
        ``"auto"`` is 40 ms, or an eighth of a short epoch. Spikes move only if the data
        show that the marks are off.
    strategy : "decoupled" | "coupled"
        Decompose and then code each topography, or go on to minimise the misfit of the
        tensor plus the TV-L1 penalties of the maps, all together.
    coding : "sparse" | "smooth" | "disk" | "patches"
        TV-L1, Tikhonov, the best flat disks of up to about 10 cm², or the posterior of
        :func:`localize_patches`. Disks ignore ``depth``. The coupled strategy is always sparse.
    sparsity : float
        As in :func:`localize_tv_l1`.
    $adjacency
    $window
    $rigid_priors
    solver : "auto" | "palm"
        Cut pursuit, within block descent if coupled; or the paper's updates.
    tol : float
        The relative duality gap of each coding. The coupled strategy also stops on the
        fall of its objective, over half the tensor's energy: in one sweep, or for PALM
        in the last third of its iterations.
    $max_iter
    $rng
    $verbose

    Returns
    -------
    solution : CpdSolution
        One source estimate a component, strongest first, in A·m for a spike of
        amplitude one.

    See Also
    --------
    localize_tv_l1 : The extent of one spike or of an average.
    mne_mixednorm.viz.plot_components : A picture of the components.

    References
    ----------
    $karfoul

    $woody1967

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> info, forward, _ = mxn.datasets.template_head(eeg=64, spacing="ico3", verbose=False)
    >>> patches = mxn.simulation.random_patches(forward, [10, 10])
    >>> truth = mxn.simulation.simulate_spikes(info, forward, patches, n_spikes=20)
    >>> solution = mxn.localize_cpd(truth.epochs, forward, truth.noise_cov, verbose=False)
    >>> solution.amplitudes.shape
    (2, 20)
    """
    check_option("strategy", strategy, ("decoupled", "coupled"))
    check_option("coding", coding, ("sparse", "smooth", "disk", "patches"))
    plain = strategy == "decoupled" and alpha == solver == "auto"
    if coding != "sparse" and not plain:
        raise ValueError(f"coding={coding!r} takes no other strategy, alpha or solver.")
    count = (
        None if _is_auto(n_components) else check_count("n_components", n_components)
    )
    limit = None if _is_auto(max_shift) else check_number("max_shift", max_shift, 0)
    alpha = check_alpha("alpha", alpha, RULES)
    generator = np.random.default_rng(rng)
    check_sparsity(sparsity)
    check_option("solver", solver, ("auto", "palm"))
    check_stopping(tol, max_iter)
    models = Models(forward, noise_cov, rank)
    refuse_several("localize_cpd", models)
    refuse_rhythms("localize_cpd", evokeds)
    recordings = read_spikes(evokeds)
    window = Window(tmin, tmax, baseline)

    @one_thread()
    def solve(problem: Problem) -> CpdSolution:
        [run] = problem.runs
        penalty = tv_penalty(run, sparsity, adjacency)
        spikes = cut_spikes(recordings, run, window, limit)
        found = find_components(spikes, run, count, generator)
        if not len(found.variances):
            warn_empty(problem, None, "the average to localize_tv_l1 with alpha=50")
            nothing = Components(found.factors, np.empty((run.gain.shape[1], 0)))
            return _solution(problem, spikes, found, nothing)
        coder = Coding(
            run, penalty, found.factors, found.variances, solver, tol, max_iter
        )
        if strategy == "coupled":
            result = coder.coupled(found.tensor, alpha)
        elif coding == "sparse":
            result = coder.sparse(alpha)
        elif coding == "patches":
            result = coder.patches(learn_looseness=isinstance(loose, str))
        else:
            result = coder.smooth() if coding == "smooth" else coder.disk()
        if not result.maps.any():
            warn_empty(problem, alpha)
        elif coding == "sparse" and alpha == "noise":
            warn_if_spread_in_a_volume(run, penalty, result.maps[:, :1])
        return _solution(problem, spikes, found, result)

    auto_loose = 1.0 if coding == "patches" else 0.0
    return localize(
        solve,
        Spikes(recordings),
        models,
        window,
        Priors(loose, depth, weights, pick_ori, auto_loose=auto_loose, in_penalty=True),
    )


def _is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def _solution(
    problem: Problem, marked: MarkedSpikes, found: Decomposition, result: Components
) -> CpdSolution:
    """Return the components in A·m."""
    [run] = problem.runs
    spikes = run.conditions
    sources = run.sources
    factors = result.factors
    count = result.maps.shape[1]
    names = [f"component {number}" for number in range(1, count + 1)]

    # Time courses peak at one, and amplitudes have a root mean square of one.
    amplitudes = factors.spikes / marked.weights[:, np.newaxis]
    typical = np.sqrt(np.mean(amplitudes**2, axis=0))
    peaks = factors.time.max(axis=0)
    courses = factors.time / peaks
    amplitudes = amplitudes / typical
    scale = peaks * typical

    active = np.flatnonzero(
        result.maps.reshape(len(sources.indices), run.n_orient * count).any(axis=1)
    )
    maps = (scale * result.maps)[columns_of(active, run.n_orient)]
    maps = (
        maps.reshape(len(active), run.n_orient, count) * sources.scale[active, :, None]
    )
    aligned = shifted(marked.samples, found.shifts, marked.window)
    topographies = scale * fit_space(aligned, factors.time, factors.spikes).space

    currents = [np.multiply.outer(maps[..., p], courses[:, p]) for p in range(count)]
    fields = sources.lead_field.field(sources.indices[active], maps)
    n_samples = len(courses)
    by_spike = courses.T[..., np.newaxis] * amplitudes.T[:, np.newaxis]
    as_recorded = shifted(by_spike, -found.shifts, slice(0, n_samples))
    recorded = np.stack([spike.samples for spike in spikes], axis=2)
    residuals = recorded - np.tensordot(fields, as_recorded, 1)
    naves = np.array([spike.nave for spike in spikes])
    misfit = np.sum(naves * np.tensordot(run.model.whitener, residuals, 1) ** 2)
    total = np.vdot(run.data, run.data)
    first = spikes[0]
    chosen = result.choices

    def estimates(view: Run, terms: list[Array]) -> list[Any]:
        return [view.estimate(x, active, first, dense=result.dense) for x in terms]

    # Magnitudes do not add up, so the sum for a spike starts from vectors.
    magnitudes = run.pick_ori is None and run.n_orient > 1
    linear = replace(run, pick_ori="vector") if magnitudes else run
    zero = np.zeros((len(active), run.n_orient, n_samples))
    peak_times = first.times[courses.argmax(axis=0)]
    solution = CpdSolution(
        estimates(run, currents),
        _records=[ConditionRecord(name) for name in names],
        _rule=problem.dense_rule() if result.dense else RegionRule(),
        _all_vertices=all_vertices(sources.src),
        _to_mri=sources.to_mri,
        method="cpd",
        regularization=None if chosen is None else [value_of(c) for c in chosen],
        selection=chosen if chosen and isinstance(chosen[0], Selection) else None,
        converged=result.converged and found.converged,
        n_iter=result.n_iter,
        explained_variance=float(1 - misfit / total) if count else 0.0,
    )
    solution.objective = (
        None if result.objectives is None else np.array(result.objectives)
    )
    solution.times = first.times
    solution.time_courses = courses.T
    solution.amplitudes = amplitudes.T
    solution.shifts = found.shifts / first.info["sfreq"]
    solution.topographies = [
        run.evoked(topography[:, np.newaxis], replace(first, name=name, tmin=time))
        for name, topography, time in zip(
            names, topographies.T, peak_times, strict=True
        )
    ]
    solution._terms = estimates(linear, [zero, *currents])
    solution._magnitudes = magnitudes
    solution._spikes = [(spike.name, spike.nave, spike.tmin) for spike in spikes]
    solution._blank = run.evoked(first.samples, first)
    solution._mean_spike = run.as_recorded(recorded.mean(axis=2), first)
    if count:
        add_region_filters(solution, [run.solved(term, active) for term in currents])
    solution._left = np.tensordot(
        run.model.sensors.projector[np.argsort(first.rows)], residuals, 1
    )
    return solution
