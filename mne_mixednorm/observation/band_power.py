"""Changes of power: columns are the patterns of the change, and trials show their noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import mne
import numpy as np

from .. import calibration
from .._utils.checks import check_number, check_positive, check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne, list_names, logger, verbose, warn
from .._utils.typing import Array, Indices, Verbose
from ..model.model import WhitenedModel
from ..noise.estimation import NoiseDiagnostics
from ..noise.model import ConditionNoise, Detection, Noise
from ..noise.power_change import (
    MAX_PATTERNS,
    Change,
    Comparison,
    beamformers,
    covariance,
    find_changes,
)
from .multitaper import compare, segment_length
from .observation import Condition, Observation, Rhythm, WhitenedData, Window
from .overview import Overview
from .responses import shrunk_covariance
from .segments import (
    Recorded,
    Stretch,
    check_passband,
    event_types,
    good_epochs,
    sample_span,
    shared_sensors,
)

_SIGNS = ("increase", "decrease")
_MIN_NOISE_SHARE = 0.05  # of the variance along a source's field
_MAX_MOVEMENT = 0.005  # metres


@fill_doc
@verbose
def band_power(
    inst: mne.BaseEpochs | mne.io.BaseRaw,
    fmin: float,
    fmax: float,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    reference: Any = None,
    subtract_evoked: bool = True,
    verbose: Verbose = None,
) -> Observation:
    """Observe where the power of a rhythm rises and where it falls.

    Pass the result to a ``localize_*`` function, with no ``noise_cov``. Its estimates
    have one sample: the root mean square of the current that was gained or lost. A
    condition is empty unless a permutation test finds a change.

    Parameters
    ----------
    inst : mne.Epochs | mne.io.Raw
        The data, which need not be preloaded. Parts of a Raw that are annotated as bad
        are skipped, and trials with far more power in the band than the rest are left out.
    fmin, fmax : float
        The band, in Hz.
    tmin, tmax : float | None
        The window, in seconds. By default it is all the data, or what follows a
        ``reference`` that is given in seconds.
    reference : tuple of float | mne.Epochs | mne.io.Raw | None
        What the window is compared with. ``(start, stop)`` is another time of the same
        data, and may be shorter or longer. Other Epochs give the same window if they
        hold it, and otherwise all their samples, as another Raw does. None takes the
        frequencies just below and above the band, for a rhythm that is always there.
    subtract_evoked : bool
        Whether to subtract the average of each event type from its epochs first, which
        leaves the induced power.
    $verbose

    Returns
    -------
    observation : Observation
        The conditions ``"increase"`` and ``"decrease"``. Epochs with several event types
        give both for each, as ``"left/increase"`` and so on.

    See Also
    --------
    steady_state : For a rhythm whose phase is locked to a stimulus.

    References
    ----------
    $nichols2002

    $nikulin2011

    Examples
    --------
    >>> import mne
    >>> import mne_mixednorm as mxn
    >>> noise = 1e-6 * np.random.default_rng(0).standard_normal((40, 32, 400))
    >>> info = mne.create_info(32, 200.0, "eeg")
    >>> epochs = mne.EpochsArray(noise, info, tmin=-1, verbose=False)
    >>> mxn.band_power(epochs, 15, 25, reference=(-1, 0), verbose=False).names
    ['increase', 'decrease']
    """
    check_type("inst", inst, (mne.BaseEpochs, mne.io.BaseRaw), "Epochs or a Raw")
    check_type("subtract_evoked", subtract_evoked, (bool, np.bool_), "True or False")
    band = check_positive("fmin", fmin), check_number("fmax", fmax)
    if fmax <= fmin:
        raise ValueError(
            f"fmax ({fmax:g} Hz) must be above fmin ({fmin:g} Hz). For one frequency whose "
            "phase is locked, use steady_state."
        )
    recordings = {"inst": inst}
    if isinstance(reference, mne.BaseEpochs | mne.io.BaseRaw):
        recordings["reference"] = reference
        _check_alike(inst.info, reference.info)
    for name, recording in recordings.items():
        check_passband(name, recording.info, *band)
    sensors = shared_sensors(recordings)
    spans = _spans(inst, tmin, tmax, reference)
    for name, recording in recordings.items():
        if isinstance(recording, mne.BaseEpochs):
            recordings[name] = good_epochs(name, recording)

    inst = recordings["inst"]
    types = event_types(inst)
    others = recordings.get("reference")
    comparisons = {}
    spectra = {}
    for name, members in types.items():
        window = Stretch("inst", inst, spans[0], members)
        if others is not None:
            groups = event_types(others).values()
            references = [Stretch("reference", others, spans[1], m) for m in groups]
        else:
            references = [replace(window, span=span) for span in spans[1:]]
        length = segment_length(window, references, band)
        key = name if len(types) > 1 else ""
        try:
            comparisons[key] = compare(
                window,
                references,
                band,
                length,
                sensors,
                subtract_evoked=subtract_evoked,
            )
        except ValueError as error:
            if not key:
                raise
            raise ValueError(f"In event type {key!r}: {error}") from error
        shown = dict(zip(("window", "reference"), [window, *references], strict=False))
        spectra[key] = {
            k: x.spectrum(length, 2 * fmax, sensors) for k, x in shown.items()
        }
    noise_cov = _pooled_covariance(
        list(comparisons.values()), sensors.info, shared_reference=others is not None
    )
    start = float(inst.times[spans[0].start])
    return BandPower(sensors.info, band, start, comparisons, noise_cov, spectra)


def _check_alike(info: mne.Info, other: mne.Info) -> None:
    """Refuse two recordings whose power would differ for a technical reason."""
    if not np.isclose(info["sfreq"], other["sfreq"]):
        raise ValueError(
            f"inst is sampled at {info['sfreq']:g} Hz and reference at {other['sfreq']:g} "
            "Hz. Resample one of them."
        )
    grades = [x.compensation_grade or 0 for x in (info, other)]
    if grades[0] != grades[1]:
        raise ValueError(
            f"inst has compensation grade {grades[0]} and reference {grades[1]}. Call "
            "apply_gradient_compensation on one of them."
        )
    if info["dev_head_t"] and other["dev_head_t"]:
        heads = [np.linalg.inv(x["dev_head_t"]["trans"])[:3, 3] for x in (info, other)]
        if (moved := np.linalg.norm(heads[0] - heads[1])) > _MAX_MOVEMENT:
            warn(
                f"The head lies {1e3 * moved:.0f} mm apart in inst and reference, which "
                "looks like a change of power. Bring both to one position, with the "
                "destination of mne.preprocessing.maxwell_filter."
            )


def _spans(
    inst: Recorded, tmin: float | None, tmax: float | None, reference: Any
) -> list[slice]:
    """Return the samples of the window, and those of the reference if it has any."""
    window = sample_span("tmin and tmax", inst, tmin, tmax)
    if reference is None:
        return [window]
    if isinstance(reference, mne.BaseEpochs | mne.io.BaseRaw):
        times: Any = None, None
        if isinstance(inst, mne.BaseEpochs) and isinstance(reference, mne.BaseEpochs):
            start, stop = inst.times[window][[0, -1]]
            time_tol = 0.5 / inst.info["sfreq"]
            if reference.tmin - time_tol <= start and stop <= reference.tmax + time_tol:
                times = start, stop
        return [window, sample_span("reference", reference, *times)]

    expected = "(start, stop) in seconds, Epochs, a Raw or None"
    check_type("reference", reference, (tuple, list, np.ndarray), expected)
    if np.array(reference, dtype=object).shape != (2,):
        raise ValueError(f"reference must be {expected}, got {reference!r}.")
    span = sample_span("reference", inst, *reference)
    if tmin is None and span.stop < window.stop:
        window = slice(span.stop - 1, window.stop)
    elif tmax is None and window.start < span.start:
        window = slice(window.start, span.start + 1)
    if min(window.stop, span.stop) - max(window.start, span.start) > 1:
        start, stop = inst.times[window][[0, -1]]
        raise ValueError(
            f"reference={tuple(reference)} overlaps the window, from {start:g} to {stop:g} "
            "s. Choose tmin and tmax outside it."
        )
    return [window, span]


def _pooled_covariance(
    comparisons: list[Comparison], info: mne.Info, *, shared_reference: bool
) -> mne.Covariance:
    """Count every column once, so that permuting the segments changes no beamformer."""
    references = [comparison.reference for comparison in comparisons]
    sides = [comparison.window for comparison in comparisons]
    sides += references[:1] if shared_reference else references
    counts = [side.size // side.shape[-1] for side in sides]
    cov = np.average([covariance(side) for side in sides], axis=0, weights=counts)
    count = sum(counts)
    cov = shrunk_covariance(cov, count, count, calibration.RHYTHM_SHRINKAGE)
    with inside_mne():
        return mne.Covariance(cov, info.ch_names, [], [], count, verbose="error")


@dataclass(frozen=True, eq=False, repr=False)
class BandPower(Observation):
    """For each event type, the increase and the decrease of power in one band."""

    _info: mne.Info
    _band: tuple[float, float]
    _tmin: float
    _comparisons: dict[str, Comparison]  # by event type; "" if there is only one
    _cov: mne.Covariance
    # Of the window and the reference.
    _spectra: dict[str, dict[str, tuple[Array, Array]]]
    _signs: tuple[str, ...] = _SIGNS

    _rhythm_maker = "band_power"
    _zero_warning = (
        "The estimate is empty: the power in the band neither rises nor falls by more than "
        "chance. Look at the observation's plot(), and put the band and the window on the change."
    )

    def __repr__(self) -> str:
        return (
            f"<Observation | power from {self._band[0]:g} to {self._band[1]:g} Hz, "
            f"{self._info['nchan']} channels: {list_names(self.names)}>"
        )

    def _infos(self) -> dict[str, mne.Info]:
        names = (_name(key, sign) for key in self._comparisons for sign in self._signs)
        return dict.fromkeys(names, self._info)

    def _lengths(self, window: Window) -> list[int]:
        return [MAX_PATTERNS] * len(self.names)

    def _select(self, name: str) -> Self:
        key, _, sign = name.rpartition("/")
        return replace(self, _comparisons={key: self._comparisons[key]}, _signs=(sign,))

    def _noise_cov(self, window: Window) -> mne.Covariance:
        return self._cov

    def _whiten(self, model: WhitenedModel, window: Window) -> WhitenedData:
        rows = model.channels.condition_rows[self.names[0]]
        whitener = np.zeros((len(model.whitener), self._info["nchan"]))
        whitener[:, rows] = model.whitener
        # The model's whitener leaves the covariance between MEG and EEG.
        noise_cov = np.eye(len(whitener))
        subset = model.sensors.gain_subset
        if 0 < model.channels.is_eeg.sum() < len(rows):
            noise_cov = whitener @ self._cov.data @ whitener.T
            further = np.linalg.inv(np.linalg.cholesky(noise_cov))
            whitener = further @ whitener
            subset = subset.transformed(further)
        sensor_noise = whitener * np.diag(self._cov.data) @ whitener.T
        filters = beamformers(subset.bases, sensor_noise)

        conditions: list[Condition] = []
        diagnostics = []
        sources_cov = np.zeros_like(noise_cov)
        for key, comparison in self._comparisons.items():
            changes = find_changes(comparison.transformed(whitener), filters)
            difference = np.subtract(*comparison.covariances())[rows] @ whitener.T
            for sign in self._signs:
                change = changes[_SIGNS.index(sign)]
                name = _name(key, sign)
                logger.info(
                    f"Permutation test of {name[:40]!r}: p = {change.p_value:.3f}"
                )
                fields = difference @ change.filters / np.sqrt(change.sizes)
                column = conditions[-1].columns.stop if conditions else 0
                conditions.append(self._condition(name, change, fields, rows, column))
                p_value = change.p_value if fields.size else 1.0
                detection = Detection(p_value, 0, len(change.sizes))
                diagnostics.append(NoiseDiagnostics("the trials", detection))
                white = model.whitener @ fields
                stronger = (
                    comparison.reference if sign == "decrease" else comparison.window
                )
                share = stronger.size / self._info["nchan"] / self._cov.nfree
                sources_cov += share * white @ white.T

        data = np.hstack(
            [np.sqrt(c.nave) * model.whitener @ c.samples for c in conditions]
        )
        noises = [ConditionNoise(c.samples.shape[1], np.ones(1)) for c in conditions]
        noise = Noise(len(data), noises, _root_without(noise_cov, sources_cov))
        return WhitenedData(conditions, data, noise, diagnostics)

    def _condition(
        self, name: str, change: Change, fields: Array, rows: Indices, column: int
    ) -> Condition:
        """Scale the root mean square fields, channels × patterns, to one level of noise."""
        if fields.size:
            weights = change.sizes[0] / change.sizes
            samples = fields / np.sqrt(weights)
            nave = change.sizes[0] / change.noise_variance
            rhythm = Rhythm(weights, change.powers)
        else:
            # The best of many dipoles would pass for a source, so nothing is handed on.
            samples = np.zeros((len(rows), 1))
            nave = 1.0
            rhythm = Rhythm(np.ones(1), np.ones((2, 1, 1)))
        columns = slice(column, column + samples.shape[1])
        return Condition(
            name, nave, self._tmin, self._info, rows, samples, columns, rhythm
        )

    def _overviews(self) -> list[Overview]:
        # Without a forward, the filters are the eigenvectors of the whitened difference.
        std = np.sqrt(np.diag(self._cov.data))
        std[std == 0] = np.inf  # a flat channel
        values, vectors = np.linalg.eigh(self._cov.data / np.outer(std, std))
        kept = values > 1e-9 * values[-1]
        whitener = (vectors[:, kept] / np.sqrt(values[kept])).T / std
        overviews = []
        for key, comparison in self._comparisons.items():
            difference = np.subtract(*comparison.covariances())
            sizes, axes = np.linalg.eigh(whitener @ difference @ whitener.T)
            fields = difference @ whitener.T @ axes / np.sqrt(np.abs(sizes) + 1e-30)
            patterns = {"increase": fields[:, -1], "decrease": fields[:, 0]}
            spectra = self._spectra[key]
            overviews.append(
                Overview(key, self._info, spectra, self._band, patterns, "density")
            )
        return overviews


def _root_without(pooled: Array, sources: Array) -> Array:
    """Return a square root of the pooled covariance less that of the changing sources.

    Whitening by a covariance that holds a source shrinks its field, and so magnifies the
    error of the forward model.
    """
    root = np.linalg.cholesky(pooled)
    relative = np.linalg.solve(root, np.linalg.solve(root, sources).T)
    shares, axes = np.linalg.eigh(relative)
    return root @ (axes * np.sqrt(np.maximum(1 - shares, _MIN_NOISE_SHARE)))


def _name(event_type: str, sign: str) -> str:
    return f"{event_type}/{sign}" if event_type else sign
