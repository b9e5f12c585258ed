"""The compiled loops of TF-MxNE. They write to arrays that the caller provides."""

from typing import NamedTuple

import numpy as np

from ..._utils.typing import Array, Indices
from ..core.compiled import compiled_helper, compiled_in_place


class Placement(NamedTuple):
    """Where atoms lie in signals of shape (n_rows, n_orient, n_samples), one entry each."""

    rows: Indices
    starts: Indices  # the first sample in the row
    lengths: Indices
    wave_starts: Indices  # the first entry in the tables of cosines and sines
    taper_starts: Indices  # the first entry in the table of tapers


class Thresholds(NamedTuple):
    """The levels of the prox on a sparse Z."""

    bounds: Indices  # source i has the entries from bounds[i] to bounds[i + 1]
    of_sources: Array
    of_entries: Array


@compiled_in_place
def analyze(
    signals: Array, where: Placement, waves: Array, tapers: Array, out: Array
) -> None:
    """Correlate each atom with its row."""
    for a in range(len(out)):
        cosine = waves[0, where.wave_starts[a] :]
        sine = waves[1, where.wave_starts[a] :]
        taper = tapers[where.taper_starts[a] :]
        for o in range(signals.shape[1]):
            signal = signals[where.rows[a], o, where.starts[a] :]
            real = imag = 0.0
            for t in range(where.lengths[a]):
                tapered = taper[t] * signal[t]
                real += tapered * cosine[t]
                imag += tapered * sine[t]
            out[a, 2 * o] = real
            out[a, 2 * o + 1] = imag


@compiled_in_place
def synthesize(
    values: Array, where: Placement, waves: Array, tapers: Array, out: Array
) -> None:
    """Add each atom to its row, which is the adjoint of ``analyze``."""
    for a in range(len(values)):
        cosine = waves[0, where.wave_starts[a] :]
        sine = waves[1, where.wave_starts[a] :]
        taper = tapers[where.taper_starts[a] :]
        for o in range(out.shape[1]):
            signal = out[where.rows[a], o, where.starts[a] :]
            real, imag = values[a, 2 * o], values[a, 2 * o + 1]
            for t in range(where.lengths[a]):
                signal[t] += taper[t] * (real * cosine[t] + imag * sine[t])


@compiled_in_place
def magnitudes(atoms: np.ndarray, out: Array) -> None:
    """Reduce complex (n_sources, n_orient, n_atoms) to the norms over orientations."""
    for i in range(len(atoms)):
        sizes = out[i]
        sizes[:] = 0
        for o in range(atoms.shape[1]):
            row = atoms[i, o]
            for a in range(len(sizes)):
                sizes[a] += row[a].real * row[a].real + row[a].imag * row[a].imag
        for a in range(len(sizes)):
            sizes[a] = np.sqrt(sizes[a])


@compiled_in_place
def dual_norms(
    sizes: Array, source_weights: Array, atom_weights: Array, out: Array
) -> None:
    """Raise each level in ``out`` to its source's dual norm, if that is larger.

    The dual norm is the level ν at which the prox reaches zero (Ndiaye et al., 2016): the
    root of ‖(sizes − νv)₊‖ − νu. That is convex and falls, so Newton's method rises to it.
    """
    for i in range(len(sizes)):
        row = sizes[i]
        weights = atom_weights[i if len(atom_weights) > 1 else 0]
        while True:
            level = out[i]
            energy = weighted = 0.0
            for a in range(len(row)):
                excess = max(row[a] - level * weights[a], 0.0)
                energy += excess * excess
                weighted += excess * weights[a]
            norm = np.sqrt(energy)
            height = norm - level * source_weights[i]
            if not height > 0:
                break
            out[i] += height / (weighted / norm + source_weights[i])
            if not out[i] > (1 + 1e-12) * level:
                break


@compiled_in_place
def shrink(values: Array, thresholds: Thresholds, step: float) -> None:
    """Apply the prox in place: a soft threshold on each entry, then one on each source."""
    for i in range(len(thresholds.of_sources)):
        entries = range(thresholds.bounds[i], thresholds.bounds[i + 1])
        energy = 0.0
        for a in entries:
            square = 0.0
            for value in values[a]:
                square += value**2
            factor = _kept(np.sqrt(square), step * thresholds.of_entries[a])
            energy += factor**2 * square
            for k in range(values.shape[1]):
                values[a, k] *= factor
        factor = _kept(np.sqrt(energy), step * thresholds.of_sources[i])
        for a in entries:
            for k in range(values.shape[1]):
                values[a, k] *= factor


@compiled_helper
def _kept(size: float, level: float) -> float:
    """Return the share of a size that a soft threshold leaves."""
    return 1 - level / size if size > level else 0.0
