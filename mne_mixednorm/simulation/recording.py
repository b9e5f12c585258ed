"""From currents on the cortex to noisy sensors."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._utils.checks import check_option, check_positive, check_type
from .._utils.log import inside_mne
from .._utils.typing import Array, Indices
from ..model.channels import SpatialFilter, match_names
from ..model.gain import LeadField, Priors, source_normals
from ..model.source_space import all_vertices, make_estimate, split_vertices
from ..results.labels import region_sources
from ..results.regions import check_src

_SENSOR_NOISE_RATIO = 0.01  # the power of sensor noise, relative to cortical noise


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated data, with the truth behind them.

    Attributes
    ----------
    evokeds : list of mne.Evoked
        One average a condition.
    noise_cov : mne.Covariance
        The covariance of single-trial noise: the true one, except that
        :func:`simulate_trials` estimates it from the baselines.
    labels : dict of mne.Label
        The active patches, by name.
    sources : list of mne.SourceEstimate
        The true currents behind each of ``evokeds``, in A·m.
    epochs : mne.Epochs | None
        The single trials, where they were simulated one by one.
    """

    evokeds: list[mne.Evoked]
    noise_cov: mne.Covariance
    labels: dict[str, mne.Label]
    sources: list[mne.SourceEstimate]
    epochs: mne.BaseEpochs | None = None

    def __repr__(self) -> str:
        sizes = ", ".join(
            f"{name} ({len(label)})" for name, label in self.labels.items()
        )
        return (
            f"<Simulation | {len(self.noise_cov.ch_names)} channels, patches: {sizes}>"
        )


class Recorder:
    """Good MEG and EEG sensors, and their gain for dipoles normal to the cortex."""

    def __init__(self, info: mne.Info, forward: mne.Forward, sfreq: float) -> None:
        matched = good_channels(info, forward)
        self.src = forward["src"]
        with inside_mne():
            self.info = fresh_info(info, list(matched), sfreq)
        rows = np.array(
            [forward["sol"]["row_names"].index(n) for n in matched.values()]
        )
        normals = source_normals(forward)
        lead_field = LeadField.along_axes(
            forward, SpatialFilter(rows), normals, Priors(loose=0)
        )
        self.gain = lead_field.transformed(np.eye(len(rows)))[:, 0].T
        self.types = np.array(self.info.get_channel_types())
        if (is_eeg := self.types == "eeg").any():
            self.gain[is_eeg] -= self.gain[is_eeg].mean(axis=0)

    def sources_of(self, label: Any) -> Indices:
        """Return the indices of a patch's sources."""
        sources = region_sources("patch", label, self.src)
        if not len(sources):
            raise ValueError(f"The patch {label.name!r} holds no source of forward.")
        return sources

    def estimate(self, sources: Indices, currents: Array, tmin: float) -> Any:
        """Wrap the currents of the given sources."""
        vertices = split_vertices(all_vertices(self.src), sources)
        return make_estimate(self.src, currents, vertices, tmin, 1 / self.info["sfreq"])

    def noise_cov(self, signal: Array, snr: float, noise: str) -> mne.Covariance:
        """Return the covariance at which ``signal``, channels × samples, has this SNR.

        Sensor types cannot be added up. White noise gives each type the SNR; cortical
        noise has one level, which gives it to their geometric mean.
        """
        check_option("noise", noise, ("white", "cortical"))
        wanted = self._by_type(np.mean(signal**2, axis=1)) / check_positive("snr", snr)
        if not wanted.all():
            raise ValueError("The signal is zero, so no noise can give it an SNR.")
        cov = np.diag(wanted)
        if noise == "cortical":
            cov = self.gain @ self.gain.T
            cov += _SENSOR_NOISE_RATIO * np.diag(self._by_type(np.diag(cov)))
            ratios = np.unique(wanted / self._by_type(np.diag(cov)))
            cov *= np.exp(np.log(ratios).mean())
        return mne.Covariance(cov, self.info["ch_names"], [], [], nfree=1_000_000)

    def _by_type(self, powers: Array) -> Array:
        means = {kind: powers[self.types == kind].mean() for kind in set(self.types)}
        return np.array([means[kind] for kind in self.types])


def good_channels(info: mne.Info, forward: mne.Forward) -> dict[str, str]:
    """Return a cortical forward's name for each good channel that it models."""
    check_type("info", info, mne.Info, "an Info")
    check_type("forward", forward, mne.Forward, "a Forward")
    check_src(forward["src"], surface=True)
    matched = match_names(info["ch_names"], forward["sol"]["row_names"])
    good = {
        name: matched[name]
        for name in info["ch_names"]
        if name in matched
        and name not in info["bads"]
        and matched[name] not in forward["info"]["bads"]
    }
    if not good:
        raise ValueError("info and forward have no good channel in common.")
    return good


def draw_noise(
    noise_cov: mne.Covariance, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw noise of a shape whose last two axes are channels and samples."""
    return np.linalg.cholesky(noise_cov.data) @ rng.standard_normal(shape)


def fresh_info(info: mne.Info, names: list[str], sfreq: float) -> mne.Info:
    """Keep the geometry, but neither the filters nor the projectors of a recording."""
    picks = [info["ch_names"].index(name) for name in names]
    fresh = mne.create_info(names, sfreq, info.get_channel_types(picks))
    fresh["dev_head_t"] = info["dev_head_t"] and info["dev_head_t"].copy()
    for channel, pick in zip(fresh["chs"], picks, strict=True):
        original = info["chs"][pick]
        channel.update(loc=original["loc"].copy(), coil_type=original["coil_type"])
    if "eeg" in fresh.get_channel_types():
        if info["dig"]:
            fresh.set_montage(info.get_montage(), verbose="error")
        blank = mne.EvokedArray(np.zeros((len(names), 1)), fresh, verbose="error")
        return blank.set_eeg_reference(projection=True, verbose="error").info
    return fresh
