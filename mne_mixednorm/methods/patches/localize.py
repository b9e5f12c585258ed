"""The public call of the patch posterior, and its way to a PatchSolution."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np

from ... import calibration
from ..._utils.checks import check_array, check_count
from ..._utils.docs import fill_doc
from ..._utils.log import verbose, warn
from ..._utils.typing import Array, Indices, Verbose
from ...model.gain import Loose, Priors
from ...model.source_space import all_vertices, split_vertices
from ...model.whitening import Rank
from ...observation.observation import BaselineChoice, Condition, Window
from ...results.filter import Filter
from ...results.records import ConditionRecord, RegionRule
from ...results.subclasses import Patch, PatchSolution, patch_dipoles, union_of_patches
from ...solvers.core.linalg import columns_of
from ...solvers.patches.response import FoundPatch, in_any
from ..diagnostics import EMPTY_RHYTHM, rhythm_hint, warn_if_background
from ..pipeline import Covariances, Data, Footprint, Forwards, Models, localize
from ..problem import Problem, Run, make_solution
from .model import MAX_PATCHES, PatchModel, ReducedGain


@fill_doc
@verbose
def localize_patches(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    *,
    radii: Sequence[float] | None = None,
    max_patches: int = MAX_PATCHES,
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
    verbose: Verbose = None,
) -> PatchSolution:
    """Find the patches of cortex that respond in each condition, and how sure each is.

    A response is taken to be a few patches, each with one time course. Disks and ovals
    of all sizes are weighed by how probable they make the data. Each must beat diffuse
    activity of the whole brain, and errors of the sensors whose size the data give. A
    person's conditions share one coregistration error, which is also inferred. The folds
    under a patch shape its field, so on a person's own cortex this finds its edges. On a
    template it finds only the place, and the probabilities are wider. In a volume the
    patches are balls. Nothing needs tuning, and nothing is random.

    Parameters
    ----------
    $study_inputs
    radii : list of float | None
        The radii that a patch may have, in metres along the cortex, all equally probable
        beforehand. By default fourteen, from 3 to 34 mm, with the odds highest at 7 mm.
    max_patches : int
        The most patches that one condition may have.
    $window
    loose : float | dict | "auto"
        The prior variance of tangential against normal currents: 0 is fixed orientation
        and 1 is free. ``"auto"`` lets the data say how far the normals can be trusted.
    depth : float | None
        At 1, every place is equally probable beforehand. Less favours the places that
        the sensors see well: the odds are the lead field's energy to the power
        ``1 - depth``.
    $rank
    weights : array, shape (n_sources,) | mne.SourceEstimate | None
        The prior odds that a patch is centred on a source grow with the square of its
        weight, and zero leaves it out. An estimate gives its peak amplitudes.
    $pick_ori
    $common_src
    $verbose

    Returns
    -------
    solution : PatchSolution
        The posterior mean of each condition in A·m. Its ``scores`` hold the probability
        that each source is active, and ``patches`` lists the patches.

    See Also
    --------
    label_conditions : Turn the patches into labels.
    localize_l212 : Split cortex between conditions that compete for it.
    localize_tv_l1 : Find extended sources of any shape.

    References
    ----------
    Michalewicz (2022) gives the Bernoulli-Gaussian model for single dipoles, and Karfoul
    et al. name a dictionary of disks. The shared coregistration error is inferred by
    expectation propagation (Minka, 2001), and the diffuse term follows Friston et al.
    (2008).

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> head = mxn.datasets.template_head(eeg=64, spacing="ico4", verbose=False)
    >>> truth = mxn.simulation.simulate_somatotopy(head.info, head.forward, snr=100)
    >>> solution = mxn.localize_patches(
    ...     truth.evokeds, head.forward, truth.noise_cov, tmin=0.04, tmax=0.05, verbose=False
    ... )
    >>> [len(patches) for patches in solution.patches.values()]
    [1, 1, 1]
    """
    make_patch_model = partial(
        PatchModel.of,
        learn_looseness=isinstance(loose, str),
        radii=_check_radii(radii),
        max_patches=check_count("max_patches", max_patches),
    )
    return localize(
        partial(_solve, make_patch_model=make_patch_model),
        evokeds,
        Models(forward, noise_cov, rank, common_src, subjects_dir),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, auto_loose=1.0, in_penalty=True),
        Footprint(estimates=0.3, per_source=800),
    )


def _check_radii(radii: Any) -> Sequence[float] | None:
    if radii is None:
        return None
    values = np.atleast_1d(check_array("radii", radii))
    if values.ndim != 1 or not values.size or values.min() <= 0 or values.max() > 0.05:
        raise ValueError(
            f"radii must be one or more lengths in metres, above 0 and at most 0.05; "
            f"got {radii!r}."
        )
    return values.tolist()


class _Result(NamedTuple):
    """One condition's patches, each with its coefficients, sources × axes × samples."""

    run: Run
    condition: Condition
    model: PatchModel
    patches: list[FoundPatch]
    coefficients: list[Array]
    gain: ReducedGain
    diffuse_share: float
    converged: bool


def _solve(
    problem: Problem, make_patch_model: Callable[[list[Run]], PatchModel]
) -> PatchSolution:
    """Search each head alone: its runs share a dictionary and a coregistration error."""
    warn_if_background(problem)
    by_name = {}
    for head in {run.head for run in problem.runs}:
        runs = [run for run in problem.runs if run.head == head]
        for result in _search(make_patch_model(runs), runs):
            by_name[result.condition.name] = result
    results = [by_name[condition.name] for condition in problem.conditions]
    if problem.data.any() and not any(result.patches for result in results):
        warn(
            EMPTY_RHYTHM
            if problem.conditions[0].rhythm
            else "The estimate is empty: no patch stands out from the noise, which was taken "
            f"from {problem.diagnostics[0].noise_source}. Put tmin and tmax around the "
            f"response, and check that the baseline is quiet.{rhythm_hint(problem)}"
        )
    return _solution(problem, results)


def _search(model: PatchModel, runs: list[Run]) -> Iterator[_Result]:
    pairs = []
    gains = []
    white = []
    for run in runs:
        gains += [model.reduce(run)] * len(run.conditions)
        for k, condition in enumerate(run.conditions):
            pairs.append((run, condition))
            noise, detection = run.noise.conditions[k], run.diagnostics[k].detection
            data = run.data[:, condition.columns]
            # Unlike a Bayes factor, the shared test allows for poorly known noise.
            if not detection.found and (condition.rhythm or detection.p_value >= 1):
                data = np.zeros_like(data)
            if detection.found:  # the patches and the diffuse term model the rest
                noise = run.diagnostics[k].background or noise
            white.append(noise.whiten(data) / np.sqrt(noise.variance))
    detected = [item.detection.found for run in runs for item in run.diagnostics]
    found, search = model.search(gains, white, detected)
    for k, (run, condition) in enumerate(pairs):
        gain, patches, share = gains[k], found[k], search.responses[k].diffuse_share
        data = run.data[:, condition.columns]
        coefficients = [model.coefficients(patch, gain, data) for patch in patches]
        yield _Result(
            run, condition, model, patches, coefficients, gain, share, search.converged
        )


def _solution(problem: Problem, results: list[_Result]) -> PatchSolution:
    """Return each condition's posterior mean, probabilities and patches."""
    supports = [r.model.rows[patch.sources] for r in results for patch in r.patches]
    active = np.unique(np.concatenate([np.empty(0, np.intp), *supports]))
    vertices = all_vertices(problem.sources.src)
    blocks = []
    records = []
    patches: dict[str, list[Patch]] = {}
    for result, length in zip(results, problem.lengths, strict=True):
        name = result.condition.name
        rows = result.model.rows
        block = np.zeros((len(active), problem.n_orient, length))
        patches[name] = []
        for patch, values in zip(result.patches, result.coefficients, strict=True):
            block[np.searchsorted(active, rows[patch.sources])] += values
            patches[name].append(_describe(result, patch, values))
        blocks.append((active, block))
        probability = np.zeros(len(problem.sources.indices))
        probability[rows] = in_any(result.patches, len(rows))
        records.append(
            ConditionRecord(
                name,
                detected=bool(result.patches),
                score=problem.sources.on_whole_space(probability),
                region=union_of_patches(patches[name], vertices),
                filter=_filter(result, active),
                dipoles=patch_dipoles(patches[name], _goodness(result)),
            )
        )

    def with_patches(estimates: list[Any], **attributes: Any) -> PatchSolution:
        solution = PatchSolution(estimates, **attributes)
        solution.patches = patches  # before the regions' filters, which need them
        solution.diffuse_share = {r.condition.name: r.diffuse_share for r in results}
        return solution

    return make_solution(
        with_patches,
        "patches",
        problem,
        blocks,
        records,
        RegionRule(overlap=True),
        converged=all(result.converged for result in results),
        n_iter=1,
    )


def _filter(result: _Result, active: Indices) -> Filter:
    """Return the posterior mean given the patches, as a linear filter on the active sources."""
    run, sources = result.run, result.run.sources
    identity = np.eye(len(run.gain))
    kernel = np.zeros((len(active), run.n_orient, len(identity)))
    for patch in result.patches:
        rows = np.searchsorted(active, result.model.rows[patch.sources])
        kernel[rows] += result.model.coefficients(patch, result.gain, identity)
    return Filter(
        channels=run.model.channels.names,
        compensation_grade=result.condition.info.compensation_grade or 0,
        inverse=run.model.whitener.copy(),
        fields=kernel,
        scale=sources.scale[active],
        sources=sources.indices[active],
        axes=sources.axes[active],
        normals=sources.normals[active],
        pick_ori=run.pick_ori,
        dense=False,
    )


def _goodness(result: _Result) -> Array:
    """Return the percentage of the data that each patch explains, (n_patches, n_times)."""
    data = result.run.data[:, result.condition.columns]
    fields = np.zeros((len(result.patches), *data.shape))
    for field, patch, values in zip(
        fields, result.patches, result.coefficients, strict=True
    ):
        sources = result.model.rows[patch.sources]
        field[:] = result.run.gain[
            :, columns_of(sources, result.run.n_orient)
        ] @ values.reshape(-1, data.shape[1])
    # With f the sum of the fields f_i, ‖m‖² − ‖m − f‖² is the sum of ⟨f_i, 2m − f⟩.
    explained = np.sum(fields * (2 * data - fields.sum(axis=0)), axis=1)
    return 100 * explained / np.maximum(np.sum(data**2, axis=0), 1e-300)


def _describe(result: _Result, patch: FoundPatch, values: Array) -> Patch:
    sources = result.run.sources
    cells = result.model.cells
    rows = result.model.rows
    level = calibration.PATCH_REGION_LEVEL * patch.probability.max()
    region = np.flatnonzero(patch.probability >= level)
    points = cells.source_mesh.points[region]
    centroid = np.average(points, axis=0, weights=patch.probability[region])

    # The net moment is well determined, even where it is unclear which bank is active.
    currents = result.run.currents(values, rows[patch.sources], result.condition)
    moment = np.tensordot(sources.axes[rows[patch.sources]], currents, ((0, 1), (0, 1)))
    direction = np.linalg.svd(moment, full_matrices=False)[0][:, 0]
    course = direction @ moment
    if np.isfinite(cells.areas[region]).all():  # positive is out of the cortex
        sign = np.copysign(1, direction @ (patch.probability @ cells.normals))
    else:
        sign = np.copysign(1, course[np.abs(course).argmax()])
    course = sign * course
    if rhythm := result.condition.rhythm:
        course = np.sqrt(course**2 @ rhythm.weights)[np.newaxis]
    centre = points[np.linalg.norm(points - centroid, axis=1).argmin()]
    candidates = patch.candidates
    offsets = cells.source_mesh.points[candidates.centres] - centre
    # A source stands for all places within half a spacing.
    rounding = np.nan_to_num(cells.source_mesh.spacing / 2, posinf=0)
    areas = (candidates.weights >= 0.5) @ np.nan_to_num(cells.areas)
    quantile = partial(np.quantile, weights=patch.posterior, method="inverted_cdf")
    low, high = quantile(areas, [0.025, 0.975]) if areas.any() else (np.nan, np.nan)
    return Patch(
        centre=centre,
        centre_radius=float(quantile(np.linalg.norm(offsets, axis=1), 0.95) + rounding),
        area_interval=(float(low), float(high)),
        radius=float(patch.posterior @ candidates.radii),
        area=float(patch.probability @ np.nan_to_num(cells.areas)) or np.nan,
        evidence=patch.evidence,
        times=result.condition.times,
        time_course=course,
        orientation=sign * direction,
        vertices=split_vertices(
            all_vertices(sources.src), np.sort(sources.indices[rows[region]])
        ),
    )
