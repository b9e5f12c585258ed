"""The one road from the caller's MNE objects to a Solution.

A method supplies a function from a whitened :class:`Problem` to its Solution, and
:func:`localize` does the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import mne
import numpy as np

from .._utils.checks import check_memory, check_type
from .._utils.log import logger, progress_bar, warn
from .._utils.typing import Array, Indices
from ..model.channels import check_channel_kinds
from ..model.correspondence import common_space, same_head
from ..model.gain import SUBSET_COLUMNS, Priors, source_weights
from ..model.model import Cache, Model, WhitenedModel, as_model, whiten_model
from ..model.source_space import mri_transform
from ..model.whitening import Rank
from ..observation.observation import Observation, Window
from ..observation.recording import Evokeds, read_conditions
from ..observation.responses import Responses, Spikes
from ..solvers.core.linalg import fields_of
from .diagnostics import check_fit, report_noise
from .problem import Problem, Run

T = TypeVar("T")
Data: TypeAlias = Evokeds | Observation
Forward: TypeAlias = mne.Forward | Model
Forwards: TypeAlias = Forward | Sequence[Forward] | Mapping[str, Forward]
Covariances: TypeAlias = (
    mne.Covariance
    | Sequence[mne.Covariance | None]
    | Mapping[str, mne.Covariance | None]
    | None
)


class Models(NamedTuple):
    """The caller's forwards and covariances, and how their sources correspond."""

    forward: Forwards
    noise_cov: Covariances
    rank: Rank = None
    common_src: mne.SourceSpaces | None = None
    subjects_dir: Any = None


class Footprint(NamedTuple):
    """The memory that a method needs beyond its gain, as measured on its usual problems."""

    estimates: float = 3.0  # whole estimates: every dipole at every sample
    compressed: float = 0.0  # the same with at most as many samples as channels
    per_source: float = 0.0  # numbers


def localize(
    solve: Callable[[Problem], T],
    data: Data,
    models: Models,
    window: Window,
    priors: Priors,
    footprint: Footprint = Footprint(),
) -> T:
    """Check the inputs, whiten them, measure the noise, detect, solve, and check the fit."""
    problem = prepare(data, models, window, priors, footprint)
    solution = solve(problem)
    for run in problem.runs:
        check_fit(run)
    logger.info(repr(solution))
    return solution


def prepare(
    data: Data,
    models: Models,
    window: Window,
    priors: Priors,
    footprint: Footprint = Footprint(),
) -> Problem:
    """Return the whitened problem, with one run for all conditions or one for each."""
    if not isinstance(data, Observation):
        data = Responses(read_conditions(data))
    refuse_window(data, window)
    by_name = _models_by_condition(models, data.names)
    first = by_name[data.names[0]]
    several = _is_several(models.forward) or _is_several(models.noise_cov)
    if models.common_src is None and (not several or _all_equal(data, by_name)):
        priors.check(first._forward)
        lengths = data._lengths(window)
        if isinstance(data, Spikes):  # a few components, however many spikes there are
            footprint = Footprint(6 / len(lengths), per_source=footprint.per_source)
        check_memory(
            _n_values(first._forward, priors, sum(lengths), footprint),
            f"{sum(lengths)} samples on {priors.n_rows(first._forward)} dipoles",
            "Crop the data with tmin and tmax, use fewer sources",
        )
        return Problem([_prepare_run(data, first, window, priors)])
    return _prepare_study(data, by_name, models, window, priors, footprint)


def _n_values(
    forward: mne.Forward, priors: Priors, n_samples: int, footprint: Footprint
) -> float:
    """Return about how many doubles a call holds at its peak."""
    n_rows = priors.n_rows(forward)
    n_channels = forward["nchan"]
    n_subset = min(SUBSET_COLUMNS, 3 * forward["nsource"])
    n_columns = footprint.estimates * n_samples
    n_columns += footprint.compressed * min(n_samples, n_channels)
    of_model = n_channels * (1.5 * n_rows + 5 * n_subset)
    of_data = n_samples * (6 * n_channels + 1.5 * n_subset)
    of_method = n_rows * n_columns + footprint.per_source * forward["nsource"]
    return of_model + of_data + of_method


def whiten_for(
    observation: Observation,
    model: Model,
    estimate_cov: Callable[[], mne.Covariance],
    priors: Priors,
) -> WhitenedModel:
    """Whiten a model for these conditions, estimating the covariance if it has none."""
    if observation._rhythm_maker:
        # A covariance of all frequencies does not describe a rhythm.
        model = replace(model, _noise_cov=None)
    noise_cov = model._noise_cov
    if noise_cov is None:
        for name, info in observation._infos().items():
            check_channel_kinds(name, info, model._forward)
        noise_cov = estimate_cov()
    return whiten_model(model, observation._infos(), noise_cov, priors)


def _prepare_run(
    observation: Observation, model: Model, window: Window, priors: Priors
) -> Run:
    """Whiten conditions that share a model, and measure their noise."""
    whitened = whiten_for(
        observation, model, partial(observation._noise_cov, window), priors
    )
    conditions, data, noise, diagnostics = observation._whiten(whitened, window)
    run = Run(whitened, conditions, data, noise, diagnostics, priors.pick_ori)
    if not data.any():
        warn(observation._zero_warning)
    report_noise(run)
    return run


# --- A model for each condition: runs, days or people ---


def refuse_several(method: str, models: Models) -> None:
    """Refuse a model for each condition, for a method whose solver takes one gain."""
    for name in ("forward", "noise_cov"):
        given = getattr(models, name)
        items = given.values() if isinstance(given, Mapping) else given
        if _is_several(given) and any(
            isinstance(item, mne.Forward | Model | mne.Covariance) for item in items
        ):
            raise TypeError(
                f"{method} takes one {name} for all conditions, got a "
                f"{type(given).__name__}. Call it once for each, or use localize_patches, "
                "localize_l21 or localize_l212, which take one for each."
            )


def refuse_window(data: Any, window: Window) -> None:
    """Refuse times for a rhythm, which brings its own."""
    if isinstance(data, Observation) and data._rhythm_maker and window != Window():
        raise ValueError(
            f"tmin, tmax and baseline do not apply to the result of {data._rhythm_maker}, "
            "which has no time axis. Choose the window there."
        )


def refuse_rhythms(method: str, data: Any) -> None:
    """Refuse a rhythm, for a method that needs time courses."""
    if isinstance(data, Observation) and data._rhythm_maker:
        raise TypeError(
            f"{method} needs time courses, and the result of {data._rhythm_maker} has none. "
            "Use localize_patches, localize_l21 or localize_tv_l1."
        )


def _is_several(argument: Any) -> bool:
    """Whether it holds an item for each condition. MNE's single objects are dicts too."""
    single = mne.Forward | mne.Covariance | mne.Info | mne.SourceSpaces
    is_collection = isinstance(argument, list | tuple | Mapping)
    return is_collection and not isinstance(argument, single)


def _models_by_condition(models: Models, names: list[str]) -> dict[str, Model]:
    forwards = split_argument("forward", models.forward, names, (mne.Forward, Model))
    covariances = split_argument(
        "noise_cov", models.noise_cov, names, (mne.Covariance, type(None))
    )
    return {
        name: as_model(
            forwards[name], covariances[name], models.rank, models.subjects_dir
        )
        for name in names
    }


def split_argument(
    name: str,
    argument: Any,
    conditions: list[str],
    kinds: tuple,
    unit: str = "condition",
) -> dict[str, Any]:
    """Return the item of each condition or person, from one for all or one each."""
    units = "people" if unit == "person" else f"{unit}s"
    expected = f"a {kinds[0].__name__}"
    if not _is_several(argument):
        check_type(name, argument, kinds, expected)
        return dict.fromkeys(conditions, argument)
    if isinstance(argument, Mapping):
        items = {str(key): item for key, item in argument.items()}
    elif len(argument) > len(conditions):
        raise ValueError(
            f"{name} has {len(argument)} items for the {units} {conditions}."
        )
    else:
        items = dict(zip(conditions, argument, strict=False))
    for condition in conditions:
        if condition not in items:
            raise ValueError(
                f"{name} has no item for {unit} {condition!r}: it has {len(items)}, for "
                f"{list(items)}, and there are {len(conditions)} {units}."
            )
        check_type(f"{name} of {unit} {condition!r}", items[condition], kinds, expected)
    if unknown := [key for key in items if key not in conditions]:
        raise ValueError(f"{name} names {unknown}, but the {units} are {conditions}.")
    return items


def _all_equal(observation: Observation, models: dict[str, Model]) -> bool:
    """Whether all conditions have equal models and channels, so that they are one run."""
    contents = []
    for name, info in observation._infos().items():
        forward = models[name]._forward
        cov = models[name]._noise_cov
        if cov is None or models[name]._mixing is not None:
            return False
        contents.append(
            [
                *(
                    x[key]
                    for x in (info, forward["info"])
                    for key in ("ch_names", "bads")
                ),
                *(cov[key] for key in ("names", "bads", "data")),
                repr(models[name]._rank),
                models[name]._keep_medial_wall,
                forward["source_rr"],
                forward["src"][0].get("subject_his_id"),
                forward["sol"]["data"],
                *(p["data"]["data"] for p in (*info["projs"], *cov["projs"])),
            ]
        )
    first, *others = contents
    return all(
        len(other) == len(first)
        and all(
            a is b or np.array_equal(a, b) for a, b in zip(other, first, strict=True)
        )
        for other in others
    )


def _prepare_study(
    observation: Observation,
    by_name: dict[str, Model],
    models: Models,
    window: Window,
    priors: Priors,
    footprint: Footprint,
) -> Problem:
    """Prepare one run for each condition, all on the same sources."""
    forwards = {name: model._forward for name, model in by_name.items()}
    subjects_dir = next(filter(None, (m._subjects_dir for m in by_name.values())), None)
    src, places = common_space(forwards, models.common_src, subjects_dir)
    weights = source_weights(priors.weights, src)
    _check_study(forwards, priors, observation._lengths(window), footprint)
    used = np.unique(np.concatenate(list(places.values())))
    used = used[weights[used] > 0]
    to_mri = _shared_transform(forwards) if models.common_src is None else None

    runs: list[Run] = []
    with progress_bar(len(by_name), "Preparing") as bar:
        for name, model in by_name.items():
            logger.info(f"Preparing {name[:40]!r}")
            run_priors = replace(priors, weights=weights[places[name]])
            try:
                run = _prepare_run(observation._select(name), model, window, run_priors)
            except ValueError as error:
                raise ValueError(f"In condition {name!r}: {error}") from error
            heads = (r.head for r in runs if same_head(r.model.forward, model._forward))
            run = replace(run, head=next(heads, len(runs)))
            runs.append(_on_common_sources(run, src, to_mri, places[name], used))
            bar.update()
    return Problem(runs)


def _check_study(
    forwards: dict[str, mne.Forward],
    priors: Priors,
    lengths: list[int],
    footprint: Footprint,
) -> None:
    for forward in forwards.values():
        priors.check(forward)
    fixed = [n for n in forwards if not priors.loose_by_source(forwards[n]).any()]
    if 0 < len(fixed) < len(forwards):
        raise ValueError(
            f"The forward of condition {fixed[0]!r} has fixed orientation, and others "
            "have not. Pass loose=0."
        )
    size = sum(
        _n_values(forward, priors, length, footprint)
        for forward, length in zip(forwards.values(), lengths, strict=True)
    )
    check_memory(
        size,
        f"{len(forwards)} forward models and {sum(lengths)} samples",
        "Crop the data with tmin and tmax, use fewer sources",
    )


def _shared_transform(forwards: dict[str, mne.Forward]) -> Array | None:
    """Return the transform from the head frame to the MRI, unless there are several."""
    first, *others = map(mri_transform, forwards.values())
    return (
        first if all(np.allclose(first, other, 0, 1e-6) for other in others) else None
    )


def _on_common_sources(
    run: Run,
    src: mne.SourceSpaces,
    to_mri: Array | None,
    places: Indices,
    used: Indices,
) -> Run:
    """Renumber a run's sources, and add with zero gain those that only other runs have."""
    rows = np.searchsorted(used, places[run.sources.indices])

    def spread(values: Array) -> Array:
        if np.array_equal(rows, np.arange(len(used))):
            return values
        whole = np.zeros((len(used), *values.shape[1:]), values.dtype)
        whole[rows] = values
        return whole

    by_source: dict[str, Any] = {
        name: spread(values)
        for name, values in vars(run.sources).items()
        if isinstance(values, np.ndarray) and name not in ("to_mri", "indices")
    }
    sources = replace(run.sources, src=src, to_mri=to_mri, indices=used, **by_source)
    fields = spread(fields_of(run.gain, run.n_orient))
    gain = fields.reshape(-1, len(run.gain)).T
    model = replace(run.model, gain=gain, sources=sources, gain_cache=Cache())
    return replace(run, model=model)
