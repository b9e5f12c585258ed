"""The public call: from people's recordings to a GroupSolution."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import mne
import numpy as np
from joblib import Parallel, delayed
from mne.io.constants import FIFF

from ..._utils.checks import check_count, check_number, check_type
from ..._utils.docs import fill_doc
from ..._utils.log import is_enabled, list_names, logger, progress_bar, verbose, warn
from ..._utils.names import unique_names
from ..._utils.typing import Array, Indices, Seed, Verbose
from ...model.anatomy import medial_wall
from ...model.correspondence import common_space
from ...model.model import Model, as_model
from ...model.source_space import (
    all_vertices,
    make_estimate,
    mri_transform,
    source_positions,
    split_vertices,
)
from ...observation.observation import Window
from ...results.anatomy import src_to_mri, subject_folder
from ...results.group import Effect, GroupSolution
from ...results.records import ConditionRecord, RegionRule
from ...solvers.core.linalg import one_thread
from ...solvers.group.centre import Grid, credible_region
from ...solvers.group.person import Person
from ...solvers.group.search import EffectFit, GroupSearch
from ..pipeline import Covariances, Forwards, refuse_window, split_argument
from .reduction import ReducedCondition, condition_names, reduce_person

_SPACING = 0.008  # metres between the places at which people's dipoles are fitted


@fill_doc
@verbose
def localize_group(
    people: Sequence[Any] | Mapping[str, Any],
    forward: Forwards,
    noise_cov: Covariances = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    common_src: mne.SourceSpaces | None = None,
    subjects_dir: Any = None,
    p_threshold: float = 0.05,
    n_permutations: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> GroupSolution:
    """Find where a group of people shows an effect, with a p-value and a credible region.

    Each condition is tested against zero, so pass a :func:`contrast` for each person to
    compare two. The people's sources may scatter around a common centre, point in any
    direction, and be absent in some. See :doc:`/studies`.

    Parameters
    ----------
    people : list | dict
        One entry a person, all with the same conditions: an :class:`Observation`, Epochs,
        or one or more Evoked. Channels, sampling rates and numbers of trials may differ.
    forward : mne.Forward | Model | list | dict
        One for all, on a template. Or one for each person, in the order or with the keys
        of ``people``.
    noise_cov : mne.Covariance | list | dict | None
        Likewise. By default the noise is measured on each person's trials, or on the
        baseline of an average.
    tmin, tmax : float | None
        The window of the effect in seconds; by default the whole epoch. Choose it before
        you look at the contrast. A rhythm brings its own.
    common_src : mne.SourceSpaces | None
        For forwards on people's own cortices: the space from which each one's was made by
        :func:`mne.morph_source_spaces`. The results lie on it.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects, for ``common_src`` and the medial wall.
    p_threshold : float
        Effects with a smaller p-value are listed.
    n_permutations : int
        The number of permutations. The least p-value is one over this number plus one.
    $rng
    n_jobs : int | None
        The number of people at a time, as in joblib.
        ``joblib.parallel_config(backend="dask")`` sends them to a cluster.
    $verbose

    Returns
    -------
    solution : GroupSolution
        With ``p_values`` and ``effects`` for each condition.

    See Also
    --------
    contrast, region_table, mne_mixednorm.viz.plot_group

    Notes
    -----
    If everyone has trials, the signs of blocks of trials are flipped. The null hypothesis
    is that at most one person has an effect. Otherwise the signs of the people are flipped.
    The null hypothesis is then that everyone's average, but for at most one, is as likely
    as its negative. Both p-values are corrected over all places.

    References
    ----------
    $nichols2002

    $sassenhagen2019

    Examples
    --------
    >>> import mne_mixednorm as mxn
    >>> template = mxn.datasets.template_head(eeg=32, spacing="ico3", verbose=False)
    >>> head = mxn.simulation.make_true_head(*template, spacing="ico4", verbose=False)
    >>> group = mxn.simulation.simulate_group([head] * 6, [(-0.05, -0.02, 0.04)], n_trials=20)
    >>> contrasts = [mxn.contrast(p.epochs, {"test": 1, "control": -1}) for p in group]
    >>> solution = mxn.localize_group(
    ...     contrasts, template.forward, tmin=0.07, tmax=0.13, verbose=False
    ... )
    >>> [effect.label.hemi for effect in solution.effects["test - control"]]
    ['lh']
    """
    data = _by_person(people)
    p_threshold = check_number("p_threshold", p_threshold, 0, 1)
    n_permutations = check_count("n_permutations", n_permutations)
    if p_threshold * (n_permutations + 1) <= 1:
        raise ValueError(
            f"With {n_permutations} permutations no p-value can be below "
            f"p_threshold={p_threshold:g}. Raise one of them."
        )
    seed = int(np.random.default_rng(rng).integers(2**32))
    window = Window(tmin, tmax)
    names = _shared_conditions(data, window)
    forwards = split_argument(
        "forward", forward, list(data), (mne.Forward, Model), "person"
    )
    kinds = mne.Covariance, type(None)
    covariances = split_argument("noise_cov", noise_cov, list(data), kinds, "person")
    models = {
        p: as_model(forwards[p], covariances[p], None, subjects_dir) for p in data
    }
    space = _Space.of(models, common_src)

    starmap = partial(_starmap, n_jobs, len(data))
    # Each person's channels and ranks would fill the log.
    level = logging.WARNING if is_enabled(logging.WARNING) else logging.ERROR
    tasks = ((p, data[p], models[p], window, names, level) for p in data)
    reduced = list(starmap(reduce_person, tasks, description="People"))

    results = {}
    for k, name in enumerate(names):
        conditions = {p: row[k] for p, row in zip(data, reduced, strict=True)}
        _check_alike(name, conditions)
        flip_people = _must_flip_people(name, conditions, p_threshold)
        first = next(iter(conditions.values()))
        walk = partial(space.people, conditions)
        search = GroupSearch(
            walk, space.grid, flip_people, n_permutations, seed, starmap
        )
        with one_thread():
            results[name] = _Result(*search.run(p_threshold), flip_people, first)
    solution = _make_solution(results, space, list(data))
    logger.info(repr(solution))
    return solution


def _starmap(
    n_jobs: int | None,
    total: int,
    function: Callable,
    tasks: Iterable[tuple],
    description: str = "Permutations",
) -> Iterator:
    """Yield each person's result in order, with few of them in memory at a time."""
    parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
    with progress_bar(total, description) as bar:
        for result in parallel(delayed(function)(*task) for task in tasks):
            bar.update()
            yield result


# --- Checks ---


def _by_person(people: Any) -> dict[str, Any]:
    expected = "a list or a dict with one entry a person"
    swapped = isinstance(people, mne.Forward | mne.Covariance | mne.Info)
    check_type("people", people, () if swapped else (list, tuple, Mapping), expected)
    if len(people) < 2:
        raise ValueError(
            f"people must hold at least two, got {len(people)}. That is too few people for "
            "a group; for one person, use localize_patches."
        )
    if isinstance(people, Mapping):
        return dict(zip(unique_names(map(str, people)), people.values(), strict=True))
    return {f"person {number}": data for number, data in enumerate(people, 1)}


def _shared_conditions(people: dict[str, Any], window: Window) -> list[str]:
    by_person = {person: condition_names(person, people[person]) for person in people}
    (first, names), *others = by_person.items()
    for person, theirs in others:
        if set(theirs) != set(names):
            raise ValueError(
                f"Everyone must have the same conditions, but {first!r} has "
                f"{list_names(names)} and {person!r} has {list_names(theirs)}. Select or "
                "rename them: an Evoked goes by its comment, and contrast takes a name."
            )
    for data in people.values():
        refuse_window(data, window)
    return names


def _check_alike(name: str, conditions: dict[str, ReducedCondition]) -> None:
    """Refuse people whose columns do not mean the same."""
    (first, reference), *others = conditions.items()
    ours = reference.replicates
    for person, condition in others:
        theirs = condition.replicates
        if (ours.is_power, ours.basis is None) != (
            theirs.is_power,
            theirs.basis is None,
        ):
            raise ValueError(
                f"Condition {name!r} is another kind of observation for {person!r} than "
                f"for {first!r}."
            )
        ends = ours.times[[0, -1]], theirs.times[[0, -1]]
        time_tol = 1.001 / min(reference.sfreq, condition.sfreq)
        if ours.basis is not None and np.abs(np.subtract(*ends)).max() > time_tol:
            spans = [f"{start:g} to {stop:g} s" for start, stop in ends]
            raise ValueError(
                f"Condition {name!r} spans {spans[0]} for {first!r}, but {spans[1]} for "
                f"{person!r}. Pass tmin and tmax."
            )


def _must_flip_people(
    name: str, conditions: dict[str, ReducedCondition], p_threshold: float
) -> bool:
    """Choose the test, and warn if it cannot reach the threshold."""
    counts = {p: len(c.replicates.values) for p, c in conditions.items()}
    averages = [person for person in counts if counts[person] == 1]
    if averages and next(iter(conditions.values())).replicates.is_power:
        raise ValueError(
            f"A change of power needs two or more trials, and {averages[0]!r} has one."
        )
    if 0 < len(averages) < len(counts):
        warn(
            f"{list_names(averages)} came without trials of {name!r}, so everyone is "
            "tested as an average. Leave them out to test by the trials of the others."
        )
    # Reversing all signs changes nothing, and one person's are held.
    free_signs = sum(counts.values()) - max(counts.values()) - (len(counts) - 1)
    if averages:
        free_signs = len(counts) - 1
    if 0.5**free_signs >= p_threshold:
        needed = int(np.log2(1 / p_threshold)) + 2
        remedy = f"Averages need {needed} people or more" if averages else "Add trials"
        warn(
            f"These are too few people for p_threshold={p_threshold:g}: with {len(counts)}, "
            f"the p-value of {name!r} cannot be below {0.5**free_signs:.3g}. {remedy}."
        )
    return bool(averages)


# --- The common sources, and the results on them ---


@dataclass(frozen=True)
class _Space:
    """The sources that anyone has, and where each person's forward has the grid's places."""

    src: mne.SourceSpaces
    to_mri: Array  # from the frame of src
    used: Indices  # the source behind each point of the grid
    grid: Grid
    forwards: dict[str, mne.Forward]  # by person
    sources: dict[int, Indices]  # by the id of a forward; -1 where it has none

    @classmethod
    def of(cls, models: dict[str, Model], common_src: Any) -> "_Space":
        forwards = {person: model._forward for person, model in models.items()}
        subjects_dir = next(
            filter(None, (m._subjects_dir for m in models.values())), None
        )
        first_users = {id(forwards[person]): person for person in reversed(forwards)}
        distinct = {p: forwards[p] for p in forwards if p in first_users.values()}
        src, places = common_space(distinct, common_src, subjects_dir)
        if common_src is None:
            to_mri = src_to_mri(src, None, mri_transform(next(iter(distinct.values()))))
        else:
            to_mri = src_to_mri(src, subject_folder(src, subjects_dir), None)
        if to_mri is None:
            raise ValueError(
                "common_src lies in a head frame. Pass it as mne.setup_source_space made "
                "it, or pass the subjects_dir that holds its white surface."
            )
        positions = mne.transforms.apply_trans(to_mri, source_positions(src))
        used = np.unique(np.concatenate(list(places.values())))
        if not any(model._keep_medial_wall for model in models.values()):
            off_wall = ~medial_wall(src, to_mri, subjects_dir)[used]
            used = used[off_wall] if off_wall.any() else used
        grid = Grid.thinned(positions[used], _SPACING)
        sources = {}
        for person, forward in distinct.items():
            in_forward = np.full(len(positions), -1)
            in_forward[places[person]] = np.arange(forward["nsource"])
            sources[id(forward)] = in_forward[used[grid.places]]
        return cls(src, to_mri, used, grid, forwards, sources)

    def people(self, conditions: dict[str, ReducedCondition]) -> Iterator[Person]:
        """Yield each person with their gain, which is made anew to save memory."""
        n_columns = min(c.replicates.values.shape[2] for c in conditions.values())
        for person, condition in conditions.items():
            forward = self.forwards[person]
            yield condition.person(forward, self.sources[id(forward)], n_columns)


class _Result(NamedTuple):
    p_value: float
    fits: list[EffectFit]
    flip_people: bool
    first: ReducedCondition  # whose times the estimate gets


def _make_solution(
    results: dict[str, _Result], space: _Space, people: list[str]
) -> GroupSolution:
    vertices = all_vertices(space.src)
    n_sources = sum(map(len, vertices))
    regions = {
        name: [credible_region(fit.centre.posterior) for fit in result.fits]
        for name, result in results.items()
    }
    every_region = [region for listed in regions.values() for region in listed]
    active = np.unique(np.concatenate([np.empty(0, np.intp), *every_region]))
    estimates = []
    records = []
    effects: dict[str, list[Effect]] = {}
    for name, result in results.items():
        times = result.first.replicates.times
        currents = np.zeros((len(active), len(times)))
        score = np.zeros(n_sources)
        mask = np.zeros(n_sources, dtype=bool)
        effects[name] = []
        for fit, region in zip(result.fits, regions[name], strict=True):
            effect = _make_effect(fit, region, space)
            effects[name].append(effect)
            posterior = fit.centre.posterior
            course = _mean_dipole(fit, result.first.replicates.basis, space.grid)
            shares = posterior[region] / posterior[region].sum()
            currents[np.searchsorted(active, region)] += np.outer(shares, course)
            score[space.used] = np.maximum(
                score[space.used], posterior / posterior.max()
            )
            mask[space.used[region]] = True
        active_vertices = split_vertices(vertices, space.used[active])
        tstep = 1 / result.first.sfreq
        estimates.append(
            make_estimate(space.src, currents, active_vertices, times[0], tstep)
        )
        records.append(
            ConditionRecord(name, bool(result.fits), score=score, region=mask)
        )

    in_head_frame = space.src[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    solution = GroupSolution(
        estimates,
        _records=records,
        _rule=RegionRule(
            overlap=True, score_name="Probability of the centre, over its peak"
        ),
        _all_vertices=vertices,
        _to_mri=space.to_mri if in_head_frame else None,
        method="group",
    )
    solution.p_values = {name: result.p_value for name, result in results.items()}
    solution.effects = effects
    solution.people = people
    solution.permuted = {
        name: "people" if result.flip_people else "trials"
        for name, result in results.items()
    }
    return solution


def _make_effect(fit: EffectFit, region: Indices, space: _Space) -> Effect:
    return Effect(
        centre=fit.centre.position,
        vertices=split_vertices(all_vertices(space.src), space.used[region]),
        p_value=fit.p_value,
        prevalence=fit.centre.prevalence,
        amplitudes=np.array([np.linalg.norm(person.moment) for person in fit.people]),
        probabilities=np.array([person.probability for person in fit.people]),
        _positions=space.grid.points[region],
        _subject=space.src[0].get("subject_his_id"),
        _on_cortex=space.src.kind == "surface",
    )


def _mean_dipole(fit: EffectFit, basis: Array | None, grid: Grid) -> Array:
    """Return the time course of the people's mean dipole, along its main direction."""
    if basis is None:  # a rhythm's dipole has no sign
        return np.mean(
            [[np.linalg.norm(person.moment)] for person in fit.people], axis=0
        )
    mean = np.mean([person.moment for person in fit.people], axis=0)
    direction = np.linalg.svd(mean)[0][:, 0]
    if direction @ (fit.centre.position - grid.points.mean(axis=0)) < 0:
        direction = -direction
    return direction @ mean @ basis[: mean.shape[1]]
