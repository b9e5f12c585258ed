"""The regions of a standardised map: its peak, and those of any further responses."""

import numpy as np
from scipy.linalg import eigh

from ... import calibration
from ..._utils.typing import Array, Mask
from ...noise.detection import GainSubset, detect
from ...noise.model import ConditionNoise
from ...solvers.core.linalg import fields_of, one_thread
from ...solvers.l2.minimum_norm import Standardiser
from ..problem import Run

_MAX_REGIONS = 5
_MAX_COURSES = 16


def peak_regions(
    run: Run,
    standardiser: Standardiser,
    data: Array,
    noise: ConditionNoise,
    score: Array,
) -> Mask:
    """Cut the map near its peak, then the map of what that peak leaves, and so on.

    A map's lesser peaks are often side lobes, and a true second response may be no peak at
    all. So a further region counts if its field stands out from the noise once the fields
    around the earlier ones are projected out.
    """
    fields = fields_of(run.gain, run.n_orient)
    positions = run.sources.positions
    white = run.noise.whiten(data)
    region = (score >= calibration.FIRST_REGION_LEVEL * score.max()) & (score > 0)
    peak = score.argmax()
    # Only the strongest time courses can hold a further response.
    leading = data @ _leading_courses(white)
    explained = np.empty((len(data), 0))
    first_energy = 0.0
    for _ in range(_MAX_REGIONS - 1):
        distances = np.linalg.norm(positions - positions[peak], axis=1)
        core = distances < calibration.REGION_CORE_RADIUS
        explained = np.hstack([explained, _main_fields(fields[core])])
        if explained.shape[1] > len(data) / 2:
            break
        span = np.linalg.qr(run.noise.whiten(explained))[0]
        first_energy = first_energy or float(np.sum((span.T @ white) ** 2))

        residual_map = standardiser.strength(leading, explained)
        peak = residual_map.argmax()
        field = run.noise.whiten(fields[peak].T)
        candidate = GainSubset((field - span @ (span.T @ field)).T[np.newaxis])
        energy = np.sum((candidate.bases[0] @ white) ** 2)
        if energy <= calibration.MIN_REGION_ENERGY * first_energy:
            break
        if (
            not detect(white, noise, candidate)
            .corrected(calibration.N_REGION_TESTS)
            .found
        ):
            break
        distances = np.linalg.norm(positions - positions[peak], axis=1)
        high = residual_map >= calibration.LATER_REGION_LEVEL * residual_map[peak]
        region |= high & (distances < calibration.REGION_MAX_RADIUS)
    return region


@one_thread()
def _leading_courses(data: Array) -> Array:
    """Return as columns the strongest time courses."""
    count = min(*data.shape, _MAX_COURSES)
    if data.shape[1] > 2 * len(data):
        return np.linalg.svd(data, full_matrices=False)[2][:count].T
    last = data.shape[1] - 1
    return eigh(data.T @ data, subset_by_index=(last + 1 - count, last))[1]


@one_thread()
def _main_fields(fields: Array) -> Array:
    """Return as columns the few patterns that span the fields of some close sources."""
    rows = fields.reshape(-1, fields.shape[2])
    _, singular, patterns = np.linalg.svd(
        rows[:: len(rows) // 150 + 1], full_matrices=False
    )
    return patterns[:6][singular[:6] > 0.1 * singular[0]].T
