"""How much each source is favoured: depth, orientation and the user's weights."""

from typing import Any

import mne
import numpy as np
from mne.utils import logger

from .._checks import check_array
from .._typing import Array
from .estimates import ESTIMATES, amplitudes, source_indices
from .regions import check_subject

# Below this share of the largest energy, a lead field is single-precision rounding.
_SILENT = 1e-12


def prior_scale(energy: Array, depth: float, loose: Array) -> Array:
    """Return the factor of each gain column, sources × orientations.

    ``energy`` holds the columns' whitened squared norms. Silent sources get zero, and
    the scaled gain has a squared norm of one.
    """
    total = energy.sum(axis=1)
    visible = total > _SILENT * total.max()
    if not visible.any():
        raise ValueError("forward is zero on the channels in use.")
    scale = np.zeros_like(energy)
    scale[visible] = (total[visible, np.newaxis] / total.max()) ** (-depth / 2)
    scale[:, :-1] *= np.sqrt(loose)[:, np.newaxis]
    return scale / np.sqrt(np.sum(energy * scale**2))


def source_weights(weights: Any, src: mne.SourceSpaces) -> Array:
    """Return one weight a source, the largest being one."""
    n_sources = sum(len(part["vertno"]) for part in src)
    if weights is None:
        return np.ones(n_sources)
    if isinstance(weights, ESTIMATES):
        weights = _weights_from_estimate(weights, src, n_sources)
    weights = check_array("weights", weights)
    if weights.shape != (n_sources,):
        raise ValueError(
            f"weights must have one entry for each of the {n_sources} sources, got "
            f"shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError("weights must not be negative, nor all zero.")
    if not weights.all():
        logger.info(f"Leaving out {np.sum(weights == 0)} sources of weight zero")
    return weights / weights.max()


def _weights_from_estimate(stc: Any, src: mne.SourceSpaces, n_sources: int) -> Array:
    check_subject("weights", stc.subject, src)
    indices = source_indices("weights", stc.vertices, src)
    known = indices >= 0
    if not known.all() and known.sum() < n_sources:
        raise ValueError(
            f"weights lies on another source space: {np.sum(~known)} of its vertices "
            f"are not in forward, and it lacks {n_sources - known.sum()} of forward's."
        )
    weights = np.zeros(n_sources)
    weights[indices[known]] = amplitudes(stc).max(axis=1)[known]
    return weights
