"""A forward and a noise covariance, with what follows from them made once and kept."""

import threading
from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import mne
import numpy as np

from .._utils.checks import check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne
from .._utils.typing import Array
from ..noise.estimation import StatedNoise
from ..noise.model import GainSubset
from .anatomy import medial_wall
from .channels import (
    Channels,
    SpatialFilter,
    check_channel_kinds,
    match_channels,
    sensor_types,
)
from .gain import (
    Priors,
    Sources,
    minimum_norm_depth,
    source_normals,
    source_weights,
    subset_of_fields,
    weighted_gain,
    without_medial_wall,
)
from .source_space import mri_transform
from .spatial_filters import (
    maxwell_on_forward,
    maxwell_settings,
    mixing_on_forward,
    on_channels,
)
from .whitening import (
    Rank,
    Whitener,
    check_rank,
    covariance_matrix,
    make_projector,
    make_whitener,
    projection_vectors,
    split_reference_vectors,
)

T = TypeVar("T")


class Cache:
    """The last results of each kind of work. It is safe in threads, and pickles empty."""

    _SIZE = 3  # a gain takes some 60 MB, and a group would bring one for each person

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._results: dict[str, dict[Hashable, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Cache, ()

    def get(self, kind: str, make: Callable[[], T], *inputs: Any) -> T:
        """Return ``make()``, which may depend only on the cache's owner and ``inputs``."""
        key = tuple(
            (x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x for x in inputs
        )
        with self._lock:
            results = self._results.setdefault(kind, {})
            results[key] = results.pop(key) if key in results else make()
            if len(results) > self._SIZE:
                del results[next(iter(results))]
            return results[key]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A head and its sensors, to pass as ``forward`` to any number of calls.

    :func:`make_model` makes one. It keeps the whitener, the gain, the cortical mesh and
    the dictionary of patches from the first call that needs each. It cannot be changed,
    is safe in threads, and can be pickled.
    """

    _forward: mne.Forward
    _noise_cov: mne.Covariance | None = None
    _rank: Rank = None
    _subjects_dir: Any = None
    _mixing: Array | None = None  # on the forward's channels
    _cache: Cache = field(default_factory=Cache)
    _keep_medial_wall: bool = False

    def __repr__(self) -> str:
        forward = self._forward
        noise = "no noise_cov" if self._noise_cov is None else "with noise_cov"
        return (
            f"<Model | {forward['nchan']} channels, {forward['nsource']} sources "
            f"({forward['src'].kind}), {noise}>"
        )


@fill_doc
def make_model(
    info: mne.Info,
    forward: mne.Forward,
    noise_cov: mne.Covariance | None = None,
    *,
    rank: Rank = None,
    subjects_dir: Any = None,
    mixing: Any = None,
    keep_medial_wall: bool = False,
) -> Model:
    """Make a model of one head, so that later calls need not prepare it again.

    Every ``localize_*`` function takes the model as its ``forward``, and returns what it
    would for the forward and the covariance themselves. Bad channels and projectors are
    read from the data of each call.

    Parameters
    ----------
    info : mne.Info
        The sensors.
    forward : mne.Forward
        Their forward model, on any kind of source space. It is copied.
    noise_cov : mne.Covariance | None
        The noise covariance of single trials. With None, each call brings one or
        estimates it from its Epochs, and so whitens the gain anew for new data.
    $rank
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects; by default, MNE's ``SUBJECTS_DIR``. It shows the
        medial wall, and whether the subject is a scaled template.
    mixing : array, shape (n_channels, n_channels) | mne.preprocessing.ICA | None
        A spatial filter that was applied to the data, as ``mixing @ data`` over the
        channels of ``info``, or as ``ica.apply`` with its present ``exclude``. It changes
        the field of every source, so the gain goes through it too. Projectors and Maxwell
        filtering are read from the data's header, and need no ``mixing``.
    keep_medial_wall : bool
        The wall between the hemispheres is no cortex, so by default no method puts a source
        there. True allows that, as MNE's own methods do.

    Returns
    -------
    model : Model
        The model.

    Examples
    --------
    $fingers
    >>> model = mxn.make_model(info, forward, truth.noise_cov)
    >>> [mxn.localize_l21(truth.evokeds, model, alpha=a, **options).converged for a in (50, 30)]
    [True, True]
    """
    check_type("info", info, mne.Info, "an Info")
    check_type("forward", forward, mne.Forward, "a Forward")
    check_type("noise_cov", noise_cov, (mne.Covariance, type(None)), "a Covariance")
    check_type("keep_medial_wall", keep_medial_wall, (bool, np.bool_), "True or False")
    check_rank(rank)
    check_channel_kinds("info", info, forward)
    if mixing is not None:
        mixing = mixing_on_forward(mixing, info, forward)
    with inside_mne():
        copies = forward.copy(), deepcopy(noise_cov), deepcopy(rank)
        names = list(sensor_types(info))
        identity = mne.Covariance(np.ones(len(names)), names, [], [], 1)
    match_channels({"info": info}, forward, noise_cov or identity)  # for its errors
    return Model(*copies, subjects_dir, mixing, _keep_medial_wall=keep_medial_wall)


def as_model(
    forward: mne.Forward | Model,
    noise_cov: mne.Covariance | None,
    rank: Rank,
    subjects_dir: Any,
) -> Model:
    """Join the arguments of one call. A Model that is among them shares its cache."""
    check_rank(rank)
    if not isinstance(forward, Model):
        return Model(forward, noise_cov, rank, subjects_dir)
    if noise_cov is not None and forward._noise_cov is not None:
        raise ValueError(
            "noise_cov is given both here and to make_model. Leave it out of one."
        )
    if None not in (rank, forward._rank) and rank != forward._rank:
        raise ValueError(
            f"rank is {rank!r} here, but {forward._rank!r} in the Model. Leave it out of one."
        )
    return replace(
        forward,
        _noise_cov=noise_cov or forward._noise_cov,
        _rank=rank or forward._rank,
        _subjects_dir=subjects_dir or forward._subjects_dir,
    )


@dataclass(frozen=True)
class Sensors:
    """The whitened sensors of a Model, for one set of channels and projectors."""

    spatial_filter: SpatialFilter
    projector: Array  # channels × channels
    whitener: Whitener
    fields: Array  # not whitened: a subset of sources × orientations × channels

    @cached_property
    def gain_subset(self) -> GainSubset:
        """The whitened ``fields``."""
        return GainSubset(self.fields).transformed(self.whitener.matrix)

    @cached_property
    def lacks_background(self) -> bool:
        """Whether noise_cov is like that of the sensors alone.

        The brain's background is strongest where lead fields are, so whitening by a
        covariance that holds it spreads them over many more directions.
        """
        rows = self.fields.reshape(-1, len(self.projector))
        unwhitened = rows @ self.projector.T / self.whitener.typical_std
        gram = unwhitened.T @ unwhitened
        # The effective rank of GGᵀ, (Σe)² / Σe², before and after whitening.
        n_before = np.trace(gram) ** 2 / np.sum(gram**2)
        eigenvalues = self.gain_subset.eigenvalues
        n_after = eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)
        return bool(n_after < 1.5 * n_before)

    @cached_property
    def unwhitened_spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of GGᵀ before whitening, and the map to its eigenvectors.

        Sources have equal weight and the eigenvalues a mean of one. The map takes whitened
        data, and undoes the whitening up to each sensor type's typical noise.
        """
        scaled = self.whitener.matrix * self.whitener.typical_std
        unwhiten = np.linalg.inv(np.linalg.cholesky(scaled @ scaled.T))
        fields = self.gain_subset.transformed(unwhiten).fields
        energies = np.sum(fields**2, axis=(1, 2), keepdims=True)
        subset = GainSubset(fields / np.sqrt(energies + 1e-6 * energies.max()))
        return subset.eigenvalues, subset.eigenvectors.T @ unwhiten


@dataclass(frozen=True)
class WhitenedModel:
    """A Model on the channels of some conditions, with the priors of a method."""

    forward: mne.Forward
    subjects_dir: Any
    channels: Channels
    sensors: Sensors
    stated_noise: StatedNoise
    noise_cov_given: bool  # by the caller, rather than estimated from the data
    gain: Array  # rank × (sources · orientations): whitened and weighted
    sources: Sources
    head_cache: Cache  # for what depends on the forward alone
    gain_cache: Cache  # for what also depends on this gain

    @property
    def whitener(self) -> Array:
        """The rank × channels matrix that projects and whitens."""
        return self.sensors.whitener.matrix

    @property
    def gram(self) -> Array:
        """GGᵀ, rank × rank."""
        return self.gain_cache.get("gram", lambda: self.gain @ self.gain.T)


def whiten_model(
    model: Model,
    infos: Mapping[str, mne.Info],
    noise_cov: mne.Covariance,
    priors: Priors,
) -> WhitenedModel:
    """Choose the channels of the conditions, then project, whiten and weight the gain."""
    forward = model._forward
    cache = model._cache
    channels = match_channels(infos, forward, noise_cov)
    distinct = {id(item): item for item in (*infos.values(), noise_cov)}.values()
    projections = [projection for item in distinct for projection in item["projs"]]
    vectors = projection_vectors(projections, channels)
    cov = covariance_matrix(noise_cov, channels)
    processed = [info for info in infos.values() if info.get("proc_history")]
    maxwell = maxwell_settings(processed) if processed else ()

    def make_sensors() -> Sensors:
        spatial_filter = SpatialFilter(channels.forward_rows)
        if maxwell or model._mixing is not None:
            make_sss = partial(maxwell_on_forward, maxwell, forward)
            sss = cache.get("maxwell", make_sss, maxwell)
            spatial_filter = on_channels(sss, model._mixing, channels)
        fields = subset_of_fields(forward, spatial_filter)
        maxwell_rank = min((settings.rank for settings in maxwell), default=None)
        rows = fields.reshape(-1, len(cov))
        references = _further_references(model, channels, cov, rows)
        projector = make_projector(np.vstack([vectors, references]))
        whitener = make_whitener(
            cov, channels, projector, model._rank, maxwell_rank, rows
        )
        return Sensors(spatial_filter, projector, whitener, fields)

    sensor_key = channels.forward_rows, vectors, cov, maxwell, repr(model._rank)
    sensors = cache.get("sensors", make_sensors, *sensor_key)
    weights = source_weights(priors.weights, forward["src"])
    if not model._keep_medial_wall:
        subjects_dir = model._subjects_dir
        to_mri = mri_transform(forward)
        find_wall = partial(medial_wall, forward["src"], to_mri, subjects_dir)
        wall = cache.get("wall", find_wall, str(subjects_dir))
        weights = without_medial_wall(weights, wall)

    def make_gain() -> tuple[Array, Sources, Cache]:
        normals = cache.get("normals", lambda: source_normals(forward))
        depth_norm = None
        if priors.minimum_norm_depth and priors.depth:
            make_depth = partial(minimum_norm_depth, forward, channels)
            depth_norm = cache.get("depth", make_depth, channels.forward_rows)
        gain, sources = weighted_gain(
            forward,
            sensors.spatial_filter,
            sensors.whitener.matrix,
            priors,
            weights,
            normals,
            depth_norm,
        )
        return gain, sources, Cache()

    loose = priors.loose_by_source(forward)
    weighting = priors.depth, priors.minimum_norm_depth, priors.in_penalty
    gain, sources, gain_cache = cache.get(
        "gain", make_gain, *sensor_key, loose, weights, weighting
    )
    return WhitenedModel(
        forward=forward,
        subjects_dir=model._subjects_dir,
        channels=channels,
        sensors=sensors,
        stated_noise=_stated_noise(sensors.whitener, cov, noise_cov.nfree),
        noise_cov_given=model._noise_cov is not None,
        gain=gain,
        sources=sources,
        head_cache=cache,
        gain_cache=gain_cache,
    )


def _further_references(
    model: Model, channels: Channels, cov: Array, fields: Array
) -> Array:
    """Return the EEG patterns to project out besides the average reference, vectors × channels.

    They come from a reference for each side of the head, or from a ``mixing`` that makes a
    common reference differ between channels. ``fields`` holds lead fields as rows.
    """
    forward = model._forward
    eeg = channels.is_eeg
    locations = {c["ch_name"]: c["loc"][:3] for c in forward["info"]["chs"]}
    positions = np.array([locations[name] for name in channels.names])[eeg]
    found = split_reference_vectors(cov[np.ix_(eeg, eeg)], fields[:, eeg], positions)
    if model._mixing is not None and eeg.any():
        kinds = sensor_types(forward["info"])
        constant = [kinds.get(name) == "eeg" for name in forward["sol"]["row_names"]]
        filtered = (model._mixing @ constant)[channels.forward_rows][eeg]
        if np.std(filtered) > 1e-6:
            filtered -= filtered.mean()
            found = np.vstack([found, filtered / np.linalg.norm(filtered)])
    vectors = np.zeros((len(found), len(eeg)))
    vectors[:, eeg] = found
    return vectors


def _stated_noise(whitener: Whitener, cov: Array, n_samples: int) -> StatedNoise:
    is_eeg = whitener.is_eeg
    n_dimensions = 0  # a diagonal covariance needs few samples
    if np.triu(cov, 1).any():
        n_dimensions = int(max(is_eeg.sum(), np.sum(~is_eeg)))  # whitened apart
    return StatedNoise(whitener.noise_power, n_dimensions / max(n_samples, 1), is_eeg)
