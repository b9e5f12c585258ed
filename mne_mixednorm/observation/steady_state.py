"""Steady states: columns are a Fourier coefficient, and its neighbours show the noise."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import mne
import numpy as np
from scipy import special

from .. import calibration
from .._utils.checks import check_array, check_positive, check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne, list_names, verbose
from .._utils.typing import Array, Verbose
from ..model.model import WhitenedModel
from ..noise.estimation import NoiseDiagnostics, Trials, estimate_noise
from ..noise.model import ConditionNoise, GainSubset, detect
from ..noise.power_change import covariance, outlying_segments
from ..solvers.core.linalg import one_thread
from .observation import Condition, Observation, Rhythm, WhitenedData, Window
from .overview import Overview
from .responses import shrunk_covariance
from .segments import (
    Stretch,
    check_passband,
    event_types,
    good_epochs,
    passband,
    sample_span,
    shared_sensors,
)

_NOISE_SOURCE = "the neighbouring frequencies"
_MIN_NEIGHBOURS = 4
_N_NEIGHBOURS = (
    10,
    50,
)  # on either side: at least so many, and up to 1 Hz at most so many
_N_HARMONICS = 8
_PEAK_RATIO = 5.0  # times the median power: such a neighbour is a response or the mains


class _Tag(NamedTuple):
    """One frequency of one event type. A pair of columns holds a cosine and a sine."""

    freq: float
    mean: Array  # channels × 2: the amplitudes in the average
    neighbours: Array  # frequencies × channels × 2, as noisy as the mean
    neighbour_freqs: Array
    trials: Array  # trials × channels × 2
    cov: Array  # of the noise in the mean; diagonal unless there are trials


@fill_doc
@verbose
def steady_state(
    inst: mne.BaseEpochs | mne.Evoked,
    freqs: Any,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    verbose: Verbose = None,
) -> Observation:
    """Observe the responses that follow a periodic stimulus.

    Pass the result to a ``localize_*`` function, with no ``noise_cov``: the neighbouring
    frequencies give the noise. Its estimates have one sample, the root mean square current.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        The data. The stimulus must have the same phase in all epochs of an event type.
        Epochs show the noise better than their average, and need not be preloaded. Trials
        with far more power near a frequency than the rest are left out.
    freqs : float | list of float
        The tagged frequencies in Hz, and any harmonics that you want. They are fitted by
        least squares, so the window need not hold whole cycles.
    tmin, tmax : float | None
        The window, in seconds. Start it after the response to the onset of the stimulus.
    $verbose

    Returns
    -------
    observation : Observation
        One condition a frequency, such as ``"40 Hz"``. Epochs with several event types
        give ``"left/40 Hz"`` and so on.

    See Also
    --------
    band_power : For a rhythm whose phase is not locked.

    Examples
    --------
    >>> import mne
    >>> import mne_mixednorm as mxn
    >>> noise = 1e-6 * np.random.default_rng(0).standard_normal((40, 32, 400))
    >>> info = mne.create_info(32, 200.0, "eeg")
    >>> epochs = mne.EpochsArray(noise, info, tmin=-1, verbose=False)
    >>> mxn.steady_state(epochs, [40, 80], tmin=0).names
    ['40 Hz', '80 Hz']
    """
    check_type("inst", inst, (mne.BaseEpochs, mne.Evoked), "Epochs or an Evoked")
    if isinstance(inst, mne.Evoked) and inst.kind != "average":
        raise ValueError(f"inst must be an average, got kind {inst.kind!r}.")
    freqs = np.atleast_1d(check_array("freqs", freqs))
    if freqs.ndim != 1 or not len(freqs):
        raise ValueError(f"freqs must be one or more frequencies in Hz, got {freqs!r}.")
    for freq in freqs:
        check_passband("inst", inst.info, check_positive("freqs", freq), freq)
    sensors = shared_sensors({"inst": inst})
    span = sample_span("tmin and tmax", inst, tmin, tmax)
    length = span.stop - span.start
    bases, neighbour_freqs = _bases(freqs, inst.info, length)
    if isinstance(inst, mne.BaseEpochs):
        inst = good_epochs("inst", inst)

    types = event_types(inst)
    tags = {}
    for event_type, members in types.items():
        stretch = Stretch("inst", inst, span, members)
        coefs = stretch.coefficients(
            np.array([[span.start]]), np.vstack(bases), sensors
        )
        ends = np.cumsum([len(basis) for basis in bases])[:-1]
        prefix = f"{event_type}/" if len(types) > 1 else ""
        parts = np.split(coefs, ends, axis=2)
        for freq, beside, values in zip(freqs, neighbour_freqs, parts, strict=True):
            tags[f"{prefix}{freq:g} Hz"] = _tag(float(freq), beside, values)
    return SteadyState(sensors.info, float(inst.times[span.start]), tags)


def _bases(
    freqs: Array, info: mne.Info, length: int
) -> tuple[list[Array], list[Array]]:
    """Return for each frequency its rows of samples, and its neighbouring frequencies.

    The first two rows give the amplitudes of a cosine and a sine by least squares. The
    others are two for each neighbour, and are blind to all that was fitted.
    """
    step = info["sfreq"] / length  # Hz: what the window resolves
    if len(freqs) > 1 and (nearest := np.diff(np.sort(freqs)).min()) < 0.99 * step:
        raise ValueError(
            f"Two of freqs are {nearest:g} Hz apart, and a window of {1 / step:.3g} s resolves "
            f"only {step:.3g} Hz. Leave one out, or choose a longer window."
        )
    if freqs.max() > (info["sfreq"] - step) / 2:
        raise ValueError(
            f"{freqs.max():g} Hz is too near half the sampling rate, {info['sfreq'] / 2:g} Hz."
        )
    # Harmonics would leak into the frequencies asked for, and would pass for noise.
    fitted = list(freqs)
    for harmonic in np.outer(np.arange(2, _N_HARMONICS + 1), freqs).ravel():
        is_new = np.abs(harmonic - np.array(fitted)).min() >= 0.99 * step
        if is_new and harmonic < info["sfreq"] / 2 - step:
            fitted.append(harmonic)

    def waves(frequencies: Any) -> Array:
        phases = 2 * np.pi * np.outer(frequencies, np.arange(length)) / info["sfreq"]
        return np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, length)

    design = np.vstack([waves(fitted), np.ones(length), np.linspace(-1, 1, length)])
    solver = np.linalg.pinv(design).T
    low, high = passband(info)
    count = int(np.clip(1 / step, *_N_NEIGHBOURS))
    bases = []
    neighbour_freqs = []
    for index, freq in enumerate(freqs):
        beside = freq + step * np.arange(-count, count + 1)
        usable = (beside >= max(low, step / 2)) & (beside <= high - step / 2)
        usable &= np.abs(beside - freq) <= max(freq / 4, 3.5 * step)
        usable &= np.abs(np.subtract.outer(beside, fitted)).min(axis=1) > 0.75 * step
        if freq < 2 * step or usable.sum() < _MIN_NEIGHBOURS:
            raise ValueError(
                f"A window of {1 / step:.3g} s is too short for {freq:g} Hz: it must hold two "
                f"cycles, and {_MIN_NEIGHBOURS} neighbouring frequencies within {low:g} to "
                f"{high:g} Hz to show the noise. Choose a longer one."
            )
        rows = waves(beside[usable])
        rows -= rows @ solver.T @ design
        left, _, right = np.linalg.svd(rows, full_matrices=False)
        tagged = solver[2 * index : 2 * index + 2]
        noise_gain = np.sqrt(np.sum(tagged**2) / 2)
        bases.append(np.vstack([tagged, noise_gain * left @ right]))
        neighbour_freqs.append(beside[usable])
    return bases, neighbour_freqs


def _tag(freq: float, neighbour_freqs: Array, coefs: Array) -> _Tag:
    """Average the coefficients, trials × 1 × rows × channels, and estimate their noise."""
    coefs = coefs[~outlying_segments([coefs], by_position=True)[0]]
    if not len(coefs):
        raise ValueError("inst is flat in the window.")
    mean = coefs.mean(axis=0, dtype=float)
    pairs = mean.reshape(-1, 2, mean.shape[1]).mT
    powers = np.mean(pairs[1:] ** 2, axis=2)
    relative = np.mean(powers / (np.median(powers, axis=0) + 1e-300), axis=1)
    is_noise = relative < _PEAK_RATIO * np.median(relative)
    neighbours = pairs[1:][is_noise]
    n_samples = (len(coefs) - 1) * len(mean)
    if n_samples >= 2 * mean.shape[1]:
        cov = covariance(coefs - mean) / (len(coefs) - 1)
        cov = shrunk_covariance(cov, n_samples, n_samples, calibration.RHYTHM_SHRINKAGE)
    else:
        cov = np.diag(np.mean(neighbours**2, axis=(0, 2)))
    trials = coefs[:, :2].mT
    return _Tag(freq, pairs[0], neighbours, neighbour_freqs[is_noise], trials, cov)


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Observation):
    """For each event type, the response at each tagged frequency."""

    _info: mne.Info
    _tmin: float
    _tags: dict[str, _Tag]

    _rhythm_maker = "steady_state"

    def __repr__(self) -> str:
        return (
            f"<Observation | steady state, {self._info['nchan']} channels: "
            f"{list_names(self.names)}>"
        )

    def _infos(self) -> dict[str, mne.Info]:
        return dict.fromkeys(self._tags, self._info)

    def _lengths(self, window: Window) -> list[int]:
        return [2] * len(self._tags)

    def _select(self, name: str) -> Self:
        return replace(self, _tags={name: self._tags[name]})

    def _noise_levels(self) -> Array:
        """Return each condition's noise power, against their mean."""
        variances = np.array([np.diag(tag.cov) for tag in self._tags.values()])
        return np.mean(variances / (variances.mean(axis=0) + 1e-300), axis=1)

    def _noise_cov(self, window: Window) -> mne.Covariance:
        covs = [tag.cov for tag in self._tags.values()]
        cov = np.tensordot(1 / self._noise_levels(), covs, 1) / len(covs)
        n_samples = sum(
            len(tag.trials) * tag.neighbours.size for tag in self._tags.values()
        )
        with inside_mne():
            return mne.Covariance(
                cov, self._info.ch_names, [], [], n_samples // len(cov)
            )

    def _whiten(self, model: WhitenedModel, window: Window) -> WhitenedData:
        rows = model.channels.condition_rows[self.names[0]]
        conditions = []
        blocks = []
        noise_sources: list[Any] = []
        naves = 1 / self._noise_levels()
        for k, (name, tag) in enumerate(self._tags.items()):
            mean = tag.mean[rows]
            beside = tag.neighbours[:, rows]
            conditions.append(
                Condition(
                    name=name,
                    nave=float(naves[k]),
                    tmin=self._tmin,
                    info=self._info,
                    rows=rows,
                    samples=mean,
                    columns=slice(2 * k, 2 * k + 2),
                    rhythm=Rhythm(np.full(2, 0.5)),  # the mean square of a sinusoid
                )
            )
            whitener = np.sqrt(naves[k]) * model.whitener
            blocks.append(whitener @ mean)
            noise_sources.append(Trials(whitener @ beside, slice(0, 2), _NOISE_SOURCE))
        subset = model.sensors.gain_subset
        with one_thread():
            noise, _ = estimate_noise(blocks, noise_sources, subset, model.stated_noise)
        subset = subset.transformed(noise.whiten(np.eye(noise.n_channels)))
        diagnostics = []
        tags = list(self._tags.values())
        for k, source in enumerate(noise_sources):
            # Only the trials show a rhythm that peaks at the frequency itself.
            trials = tags[k].trials[:, rows]
            deviations = (trials - trials.mean(axis=0)) / np.sqrt(
                max(len(trials) - 1, 1)
            )
            deviations = np.sqrt(naves[k]) * model.whitener @ deviations
            white = noise.whiten(blocks[k])
            for pairs in (source.samples, deviations):
                samples = noise.whiten(np.hstack(list(pairs)))
                noise.conditions[k] = _covering(
                    noise.conditions[k], white, samples, subset
                )
            detection = detect(white, noise.conditions[k], subset)
            diagnostics.append(NoiseDiagnostics(_NOISE_SOURCE, detection))
        return WhitenedData(conditions, np.hstack(blocks), noise, diagnostics)

    def _overviews(self) -> list[Overview]:
        overviews = []
        for name, tag in self._tags.items():
            freqs = np.r_[tag.freq, tag.neighbour_freqs]
            powers = np.mean(
                np.vstack([tag.mean[np.newaxis], tag.neighbours]) ** 2, axis=2
            )
            order = np.argsort(freqs)
            # The phase at which the field is strongest, and the one a quarter cycle on.
            scaled = tag.mean / np.sqrt(np.diag(tag.cov) + 1e-300)[:, np.newaxis]
            fields = tag.mean @ np.linalg.svd(scaled, full_matrices=False)[2].T
            overviews.append(
                Overview(
                    title=name,
                    info=self._info,
                    curves={"average": (freqs[order], powers[order].T)},
                    marked=(tag.freq, tag.freq),
                    patterns={"at its peak": fields[:, 0], "90° later": fields[:, 1]},
                    kind="amplitude",
                )
            )
        return overviews


def _covering(
    noise: ConditionNoise, data: Array, samples: Array, subset: GainSubset
) -> ConditionNoise:
    """Raise the noise to that of channels × samples along the dipoles that could mislead.

    Those are the loudest in the samples, and the loudest in the data. The conditions share
    one covariance between channels. It understates a rhythm that lies near one frequency
    only, as alpha does, and that would pass for a response there.
    """
    filters = subset.bases.reshape(-1, len(samples))
    energies = np.sum((filters @ samples) ** 2, axis=1)
    by_chance = special.chdtri(samples.shape[1], 1 / len(filters))
    strongest = np.sum((filters @ data) ** 2, axis=1).argmax()
    variance = max(
        noise.variance,
        energies.max() / by_chance,
        energies[strongest] / samples.shape[1],
    )
    power = (noise.power or noise.variance) * variance / noise.variance
    return ConditionNoise(noise.n_samples, np.array([variance]), power, noise.dof)
