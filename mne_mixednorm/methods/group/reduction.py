"""Each person alone, reduced to a few whitened columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from ..._utils.checks import check_type
from ..._utils.log import use_level
from ..._utils.typing import Array, Indices
from ...model.gain import Priors
from ...model.model import Cache, Model, WhitenedModel
from ...model.source_space import mri_transform
from ...observation.observation import Observation, Window
from ...observation.recording import read_conditions
from ...observation.replicates import Replicates, null_covariance, read_replicates
from ...observation.responses import Responses
from ...solvers.core.linalg import one_thread
from ...solvers.core.self_calibration import gain_correction
from ...solvers.group.person import Person, PowerPerson
from ..pipeline import whiten_for

_MAX_DIMENSIONS = 80  # beyond them, whitened lead fields hold little but model error
_PRIORS = Priors(auto_loose=1.0, depth=1.0)  # every source has a field of the same norm


@dataclass(frozen=True)
class ReducedCondition:
    """One person's condition. It holds no gain, which would be far larger."""

    replicates: Replicates  # whose whitener starts from the forward's channels
    forward_rows: Indices
    sfreq: float

    def person(self, forward: mne.Forward, sources: Indices, n_columns: int) -> Person:
        """Add the fields of these sources of the forward, of which -1 is one that it lacks.

        Sampling rates can give people unequal numbers of cosines, hence ``n_columns``.
        """
        n_orient = forward["sol"]["data"].shape[1] // forward["nsource"]
        columns = n_orient * np.maximum(sources, 0)[:, np.newaxis] + np.arange(n_orient)
        fields = forward["sol"]["data"].T[columns.ravel()][:, self.forward_rows]
        gain = fields.astype(np.float32, copy=False) @ self.replicates.whitener.T
        # In the MRI frame, people's dipoles can be compared whatever their forward's axes.
        axes = forward["source_nn"][columns] @ mri_transform(forward)[:3, :3].T
        axes[sources < 0] = 0
        gain = axes.mT.astype(np.float32) @ gain.reshape(len(sources), n_orient, -1)
        if self.replicates.is_power:
            return PowerPerson.normalised(gain, self.replicates.values)
        return Person.normalised(gain, self.replicates.values[..., :n_columns])


def condition_names(person: str, data: Any) -> list[str]:
    """Return a person's conditions, without reading Epochs from disk."""
    kinds = Observation, mne.BaseEpochs, mne.Evoked, list, tuple, Mapping
    expected = "an Observation, Epochs or Evokeds"
    check_type(f"The entry of {person!r} in people", data, kinds, expected)
    if isinstance(data, mne.BaseEpochs):
        return list(data.event_id)
    return _as_observation(data).names


def _as_observation(data: Any) -> Observation:
    return data if isinstance(data, Observation) else Responses(read_conditions(data))


def reduce_person(
    person: str, data: Any, model: Model, window: Window, names: list[str], level: int
) -> list[ReducedCondition]:
    """Reduce each of these conditions. This may run in another process."""
    try:
        with use_level(level), one_thread():
            observation = _as_observation(data)
            for name in names:
                if name not in observation.names:
                    raise ValueError(f"no good epoch of {name!r} is left.")
            return [
                _reduce(_labelled(observation._select(name), person), model, window)
                for name in names
            ]
    except ValueError as error:
        raise ValueError(f"For {person!r}: {error}") from error


def _labelled(observation: Observation, person: str) -> Observation:
    """Put the person into the condition's name, so that warnings say whose data they mean."""
    if not isinstance(observation, Responses):
        return observation
    [recording] = observation._recordings
    return Responses([replace(recording, name=f"{person}: {recording.name}")])


def _reduce(observation: Observation, model: Model, window: Window) -> ReducedCondition:
    observation._lengths(window)  # for its errors
    # The caller's Model must not keep a whitened gain for each person. The group's grid
    # leaves out the medial wall.
    model = replace(model, _cache=Cache(), _keep_medial_wall=True)
    whitened = whiten_for(
        observation, model, partial(null_covariance, observation, window), _PRIORS
    )
    replicates = read_replicates(observation, whitened, window)

    fields = whitened.sensors.gain_subset.bases
    basis = _main_directions(
        fields.reshape(-1, fields.shape[-1]) @ replicates.whitener.T
    )
    values = basis @ replicates.values
    if replicates.is_power:
        values = values @ basis.T
    whitener = basis @ replicates.whitener @ _gain_whitener(whitened)
    rows, matrix = whitened.sensors.spatial_filter
    if matrix is not None:
        whitener = whitener @ matrix
    [info] = observation._infos().values()
    return ReducedCondition(
        replace(
            replicates,
            values=values.astype(np.float32),
            whitener=whitener.astype(np.float32),
        ),
        rows,
        info["sfreq"],
    )


def _gain_whitener(model: WhitenedModel) -> Array:
    """Return the whitener for lead fields, corrected for the errors of the sensors.

    Whitening amplifies those errors. They look like fine detail in the field, which draws
    a dipole towards the sensors.
    """
    whitener = model.sensors.whitener
    fields = model.sensors.fields.reshape(-1, whitener.matrix.shape[1])
    correction = gain_correction(
        whitener.matrix, whitener.is_eeg, whitener.typical_std, fields
    )
    return model.whitener + correction @ model.whitener


def _main_directions(fields: Array) -> Array:
    """Return as orthonormal rows the directions that hold most of fields × dimensions."""
    return np.linalg.eigh(fields.T @ fields)[1][:, ::-1][:, :_MAX_DIMENSIONS].T
