"""From projectors and a noise covariance to the whitener.

It equals that of ``mne.cov.compute_whitener(pca=True)`` but for two things. MNE's rank
counts the rounding error of a single-precision covariance as noise, and MNE trusts
directions that interpolation has emptied. Either misplaces the sources.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import mne
import numpy as np
from scipy.linalg import null_space

from .. import calibration
from .._utils.checks import check_array, check_count, check_option, check_type
from .._utils.log import logger
from .._utils.typing import Array, Mask
from ..solvers.core.linalg import one_thread
from .channels import Channels, is_placed, match_names

Rank: TypeAlias = Mapping[str, int] | str | None

_MIDLINE = 0.007  # metres to either side


@dataclass(frozen=True)
class Whitener:
    """The whitener of the channels in use."""

    matrix: Array  # rank × channels; it also projects
    is_eeg: Mask  # by row
    noise_power: float  # the mean variance of whitened noise: one, unless it is damped
    typical_std: Array  # for each channel, the median noise of its type


def covariance_matrix(noise_cov: mne.Covariance, channels: Channels) -> Array:
    """Return the covariance of the channels in use, channels × channels."""
    square = np.diag(noise_cov.data) if noise_cov.data.ndim == 1 else noise_cov.data
    return check_array("noise_cov", square[np.ix_(*[channels.cov_rows] * 2)])


def projection_vectors(
    projections: Iterable[mne.Projection], channels: Channels
) -> Array:
    """Return the distinct vectors to project out, as unit rows on the channels in use.

    The first is the EEG average reference, which cancels whichever reference the data
    and the forward came with.
    """
    candidates = [channels.is_eeg.astype(float)]
    row_of = {name: row for row, name in enumerate(channels.names)}
    match = cache(lambda names: match_names(names, channels.names))
    for projection in projections:
        names = tuple(projection["data"]["col_names"])
        matched = match(names)
        columns = [column for column, name in enumerate(names) if name in matched]
        rows = [row_of[matched[names[column]]] for column in columns]
        for values in projection["data"]["data"]:
            candidates.append(np.zeros(len(row_of)))
            candidates[-1][rows] = values[columns]
    vectors = np.empty((0, len(row_of)))
    for vector in filter(np.any, candidates):
        vector = vector / np.linalg.norm(vector)
        if (np.abs(vectors @ vector) < 1 - 1e-10).all():
            vectors = np.vstack([vectors, vector])
    return vectors


def split_reference_vectors(cov: Array, fields: Array, positions: Array) -> Array:
    """Return the left and the right electrodes as two rows, if each side has a reference.

    Referring each side to its ear adds a step across the midline to every field, which no
    cortical source makes. It shows in the noise, ``cov``, as a variance of that step far
    above what brain and sensors would give. ``fields`` holds lead fields as rows.
    """
    n_electrodes = len(cov)
    none = np.empty((0, n_electrodes))
    if n_electrodes < 16 or not (is_placed(positions).all() and np.triu(cov, 1).any()):
        return none
    # The covariance of cortical background plus sensor noise, fitted by maximum likelihood.
    basis = null_space(np.ones((1, n_electrodes)))
    values, vectors = np.linalg.eigh(basis.T @ (fields.T @ fields) @ basis)
    vectors = basis @ vectors
    variances = np.sum(vectors * (cov @ vectors), axis=0)
    if values[-1] <= 0 or variances.max() <= 0:
        return none
    spectra = (
        np.maximum(values / values.mean(), 0) + np.geomspace(1e-4, 100, 25)[:, None]
    )
    costs = np.log(np.mean(variances / spectra, axis=1)) + np.log(spectra).mean(axis=1)
    precision = (vectors / spectra[costs.argmin()]) @ vectors.T

    def excess(steps: Array) -> Array:
        filters = steps @ precision
        expected = np.sum(filters * steps, axis=1)
        return np.sum(filters * (filters @ cov), axis=1) / np.maximum(expected, 1e-9)

    centred = positions - positions.mean(axis=0)
    sides = np.array([centred[:, 0] < -_MIDLINE, centred[:, 0] > _MIDLINE], dtype=float)
    planes = np.random.default_rng(0).standard_normal((60, 3)) @ centred.T > 0
    usual = np.median(excess(planes.astype(float)))
    if (
        not sides.any(axis=1).all()
        or excess(sides).max() <= calibration.SPLIT_REFERENCE_RATIO * usual
    ):
        return none
    logger.info(
        "Left and right electrodes have different references: projecting out both"
    )
    return sides / np.linalg.norm(sides, axis=1, keepdims=True)


def make_projector(vectors: Array) -> Array:
    """Return the channels × channels matrix that projects out these rows."""
    identity = np.eye(vectors.shape[1])
    if not len(vectors):
        return identity
    _, singular, basis = np.linalg.svd(vectors, full_matrices=False)
    basis = basis[singular > 1e-2 * singular[0]]  # MNE's cut for dependent vectors
    return identity - basis.T @ basis


@one_thread()
def make_whitener(
    cov: Array,
    channels: Channels,
    projector: Array,
    rank: Rank,
    maxwell_rank: int | None,
    fields: Array,
) -> Whitener:
    """Whiten MEG and EEG apart, as MNE does. The noise model sees what is between them.

    ``cov`` and ``projector`` are channels × channels, and ``fields`` holds a sample of
    lead fields as rows.
    """
    projected = projector @ cov @ projector
    ranks = _choose_ranks(cov, projected, channels, projector, rank, maxwell_rank)
    typical_std = _typical_std(projected, channels)
    blocks = []
    variances = []
    for key, count in ranks.items():
        rows = channels.is_eeg if key == "eeg" else ~channels.is_eeg
        values, vectors = np.linalg.eigh(projected[np.ix_(rows, rows)])
        block = (vectors[:, -count:] / np.sqrt(values[-count:])).T @ projector[rows]
        block, variance = _damp(key, block, typical_std, fields)
        blocks.append(block)
        variances.append(variance)
    return Whitener(
        matrix=np.vstack(blocks),
        is_eeg=np.repeat([key == "eeg" for key in ranks], list(ranks.values())),
        noise_power=float(np.concatenate(variances).mean()),
        typical_std=typical_std,
    )


def _typical_std(cov: Array, channels: Channels) -> Array:
    types = np.array(channels.types)
    std = np.sqrt(np.abs(np.diag(cov)))
    for kind in set(channels.types):
        std[types == kind] = np.median(std[types == kind]) or 1.0
    return std


# --- Rank ---


def check_rank(rank: Rank) -> None:
    """Refuse a ``rank`` that MNE would not take."""
    check_type("rank", rank, (Mapping, str, type(None)), "None, a string or a dict")
    if isinstance(rank, str):
        check_option("rank", rank, ("info", "full"))
    elif rank is not None:
        for key, value in rank.items():
            check_option("Each key of rank", key, ("meg", "mag", "grad", "eeg"))
            check_count(f"rank[{key!r}]", value)


def _choose_ranks(
    cov: Array,
    projected: Array,
    channels: Channels,
    projector: Array,
    rank: Rank,
    maxwell_rank: int | None,
) -> dict[str, int]:
    """Take the smaller of the header's rank and the estimate, for MEG and for EEG."""
    meg_types = set(channels.types) - {"eeg"}
    meg_key = "meg" if len(meg_types) != 1 else min(meg_types)
    ranks = {}
    for key, rows in ((meg_key, ~channels.is_eeg), ("eeg", channels.is_eeg)):
        if not rows.any():
            continue
        block = np.ix_(rows, rows)
        size = int(rows.sum())
        full = round(np.trace(projector[block]))
        types = np.array(channels.types)[rows]
        estimate = min(_estimate_rank(projected[block], types), full)
        header = full
        # A diagonal covariance does not say which directions Maxwell filtering kept.
        if key != "eeg" and maxwell_rank and np.triu(cov[block], 1).any():
            header -= max(size - maxwell_rank, 0)
        default = {"info": header, "full": full}.get(str(rank), min(header, estimate))
        ranks[key] = _requested_rank(rank, key, default)
        if ranks[key] > estimate:
            raise ValueError(
                f"rank asks for {ranks[key]} {key} dimensions, but noise_cov has only "
                f"{estimate} after projection; the rest is rounding error."
            )
        if ranks[key] < 1:
            raise ValueError(
                f"noise_cov has rank 0 on the {size} {key} channels after projection."
            )
        logger.info(
            f"Noise rank for {key}: {ranks[key]} (header {header}, estimate {estimate})"
        )
    return ranks


def _requested_rank(rank: Rank, key: str, default: int) -> int:
    """Read a dict as MNE does, for the sensors that are whitened together under this key."""
    if not isinstance(rank, Mapping):
        return default
    if key in rank:
        return int(rank[key])
    if key in ("mag", "grad"):  # "meg" may date from before one type was picked
        return min(int(rank.get("meg", default)), default)
    if key == "meg" and {"mag", "grad"} & set(rank):
        if not {"mag", "grad"} <= set(rank):
            raise ValueError(
                "Magnetometers and gradiometers are whitened together: give rank the key "
                f"'meg', or both 'mag' and 'grad'; got {dict(rank)}."
            )
        return min(int(rank["mag"] + rank["grad"]), default)
    return default


def _estimate_rank(cov: Array, types: np.ndarray) -> int:
    """Count the eigenvalues above rounding error, be it single or double precision."""
    variances = np.abs(np.diag(cov))
    scale = np.ones(len(cov))
    for kind in set(types):
        scale[types == kind] = np.sqrt(variances[types == kind].mean()) or 1.0
    values = np.linalg.eigvalsh(cov / np.outer(scale, scale))[::-1]
    if values[-1] < -1e-4 * values[0]:
        raise ValueError("noise_cov has negative eigenvalues, so it is no covariance.")
    # Rounding scatters the null eigenvalues on both sides of zero.
    floor = max(len(cov) * np.finfo(float).eps * values[0], -3 * values[-1])
    values = values[values > floor]
    gaps = (values[1:] < 1e-6 * values[:1]) & (values[1:] < 1e-3 * values[:-1])
    return int(gaps.argmax()) + 1 if gaps.any() else len(values)


# --- Damping ---


def _damp(
    kind: str, whitener: Array, typical_std: Array, fields: Array
) -> tuple[Array, Array]:
    """Regularise the directions with almost no noise, and return each row's noise variance.

    Interpolated or bridged electrodes, a subset of Maxwell-filtered sensors and a
    covariance from too few samples all leave such directions. The data hold next to
    nothing there while the forward predicts a field, and whitening would let that
    conflict decide the estimate.
    """
    scaled = whitener * typical_std
    fields = fields / typical_std
    quiet = _outlying_directions(scaled, fields)
    if not len(quiet):
        return whitener, np.ones(len(whitener))
    logger.info(
        f"Damping {len(quiet)} {kind} directions with almost no noise, as "
        "interpolation, bridges, Maxwell filtering or too few samples leave them"
    )
    # Interpolated channels get much noise. The directions that are still outlying get a
    # typical channel's noise, and all others a floor.
    added = calibration.INTERPOLATED_NOISE_STD * scaled[:, _interpolated(quiet)]
    remaining = _outlying_directions(_add_noise(scaled, added)[0], fields)
    floor = calibration.NOISE_FLOOR_STD * scaled
    added = np.hstack([added, scaled @ remaining.T, floor])
    scaled, variances = _add_noise(scaled, added)
    return scaled / typical_std, variances


def _outlying_directions(whitener: Array, fields: Array) -> Array:
    """Return as rows the quiet directions whose ratio of gain to noise is far too high."""
    max_precision = 1 / calibration.QUIET_VARIANCE
    if np.linalg.eigvalsh(whitener @ whitener.T)[-1] < max_precision:
        return whitener[:0]
    _, weights, directions = np.linalg.svd(whitener, full_matrices=False)
    gains = np.sum((fields @ directions.T) ** 2, axis=0)
    if not gains.any():
        return whitener[:0]
    ratios = (gains + calibration.MODEL_ERROR**2 * gains.mean()) * weights**2
    median = np.quantile(ratios, 0.5, weights=gains, method="inverted_cdf")
    outlying = ratios > calibration.OUTLYING_GAIN_RATIO * median
    return directions[(weights**2 > max_precision) & outlying]


def _interpolated(quiet: Array) -> Mask:
    """Mark the channels that each account for a quiet direction.

    Two bridged electrodes share their direction equally, and are not marked.
    """
    overlaps = np.abs(quiet.T @ quiet)
    leverage = overlaps.diagonal().copy()
    np.fill_diagonal(overlaps, 0)
    marked = (leverage > 1 / 3) & (leverage > 1.2 * overlaps.max(axis=1))
    return marked & (marked.sum() <= len(quiet))


def _add_noise(whitener: Array, added: Array) -> tuple[Array, Array]:
    """Whiten again after adding noise of covariance ``added @ added.T`` to white noise.

    Also returns the variance that the first noise then has in each row.
    """
    values, vectors = np.linalg.eigh(added @ added.T)
    variances = 1 / (1 + np.maximum(values, 0))
    return (vectors * np.sqrt(variances)).T @ whitener, variances
