"""The Gabor dictionaries of TF-MxNE, as one tight frame."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.checks import check_count
from ..._utils.typing import Array, Indices
from ..core.linalg import chunks, slices_of
from . import kernels

_CHUNK_SIZE = (
    2**17
)  # coefficients at a time, so that they stay in the processor's cache


def check_dictionaries(wsize: Any, tstep: Any) -> list[tuple[int, int]]:
    """Return the window length and the step of each dictionary."""
    sizes, steps = (
        [check_count(name, n, 2) for n in (value if np.ndim(value) else [value])]
        for name, value in (("wsize", wsize), ("tstep", tstep))
    )
    if not sizes or len(sizes) != len(steps):
        raise ValueError(
            "wsize and tstep must each have one entry a dictionary, got "
            f"{len(sizes)} and {len(steps)}."
        )
    for size, step in zip(sizes, steps, strict=True):
        if size % 4:
            raise ValueError(f"wsize must be a multiple of 4, got {size}.")
        if step % 2 or size % step or step == size:
            raise ValueError(
                "tstep must be even, divide wsize and be at most half of it, got "
                f"tstep={step} for wsize={size}."
            )
    return list(zip(sizes, steps, strict=True))


class ShortTimeFourier:
    """One dictionary on one condition, with the atoms of MNE's ``stft``.

    All frequencies but the first and the last stand for their negative frequency too. Their
    coefficients carry a factor √2 here, so that the transform keeps the plain norm.
    """

    def __init__(self, n_samples: int, size: int, step: int, weight: float) -> None:
        self.size, self.step = size, step
        self.n_steps = -(-n_samples // step)
        self.n_padded = (self.n_steps - 1) * step + size
        self.inside = slice((size - step) // 2, (size - step) // 2 + n_samples)
        self.freq_weights = np.sqrt(np.r_[1, np.full(size // 2 - 1, 2), 1])
        window = np.sin(np.pi * (np.arange(size) + 0.5) / size)
        waves = np.fft.rfft(np.diag(window)) * self.freq_weights
        self.waves = np.ascontiguousarray(waves).view(float)
        coverage = np.zeros(self.n_padded)
        for start in range(0, self.n_steps * step, step):
            coverage[start : start + size] += window**2
        self.taper = np.sqrt(weight / (size * coverage[self.inside]))
        # The frames of a short signal are mostly padding, so one matrix is faster.
        self.matrix: Array | None = None
        if n_samples <= size:
            self.matrix = self.analyze(np.eye(n_samples))

    def analyze(self, signals: np.ndarray) -> np.ndarray:
        """Return real and imaginary interleaved in turn, by step and then by frequency."""
        if self.matrix is not None:
            return signals @ self.matrix.astype(signals.dtype, copy=False)
        padded = np.zeros((len(signals), self.n_padded), signals.dtype)
        np.multiply(
            signals, self.taper.astype(signals.dtype), out=padded[:, self.inside]
        )
        frames = sliding_window_view(padded, self.size, axis=1)[:, :: self.step]
        frames = np.ascontiguousarray(frames).reshape(-1, self.size)
        interleaved = frames @ self.waves.astype(signals.dtype, copy=False)
        return interleaved.reshape(len(signals), self.n_steps * (self.size + 2))

    def extents(self) -> Indices:
        """Return each atom's first sample, its length, and its start in the flat waves.

        The shape is (3, n_atoms). The parts of an atom outside the signal are cut off.
        """
        steps, freqs = np.indices((self.n_steps, len(self.freq_weights))).reshape(2, -1)
        origins = steps * self.step - self.inside.start
        starts = np.maximum(origins, 0)
        stops = np.minimum(origins + self.size, len(self.taper))
        return np.array([starts, stops - starts, freqs * self.size + starts - origins])


class Dictionaries:
    """All dictionaries on one condition. Signals and coefficients lie along the last axis."""

    def __init__(self, n_samples: int, dictionaries: Sequence[tuple[int, int]]) -> None:
        self.n_samples = n_samples
        self.transforms = [
            ShortTimeFourier(n_samples, size, step, 1 / len(dictionaries))
            for size, step in dictionaries
        ]
        weights = [np.tile(t.freq_weights, t.n_steps) for t in self.transforms]
        self.atoms = slices_of([len(weight) for weight in weights])
        self.weights = np.concatenate(weights)  # of each atom in the l1 norm

    def analyze(self, signals: np.ndarray) -> np.ndarray:
        """Return XΦ, in the precision of X."""
        rows = signals.reshape(-1, self.n_samples)
        joined = _side_by_side([t.analyze(rows) for t in self.transforms])
        atoms = joined.view(np.result_type(joined, np.complex64))
        return atoms.reshape(*signals.shape[:-1], len(self.weights))

    def split(self, atoms: np.ndarray) -> list[np.ndarray]:
        """Return for each dictionary MNE's layout, (..., n_freqs, n_steps)."""
        grids = []
        for transform, span in zip(self.transforms, self.atoms, strict=True):
            shape = *atoms.shape[:-1], transform.n_steps, len(transform.freq_weights)
            grids.append((atoms[..., span].reshape(shape) / transform.freq_weights).mT)
        return grids


class Batch(NamedTuple):
    """Consecutive conditions of one length, which are transformed at once."""

    dictionaries: Dictionaries
    n_conditions: int
    samples: slice
    atoms: slice

    def by_condition(self, values: np.ndarray) -> np.ndarray:
        """Cut the last axis into conditions, as a view."""
        size = values.shape[-1] // self.n_conditions
        return values.reshape(*values.shape[:-1], self.n_conditions, size)


class AtomTable:
    """Every atom as a stretch of a windowed wave, times a stretch of a taper.

    Few atoms of an estimate are not zero, so it is quicker to apply them one by one.
    """

    def __init__(self, batches: Sequence[Batch]) -> None:
        waves = np.empty(0, complex)
        self.tapers = np.empty(0)
        extents = []
        for batch in batches:
            of_condition = []
            for transform in batch.dictionaries.transforms:
                starts, lengths, wave_starts = transform.extents()
                in_waves = len(waves) + wave_starts
                in_tapers = len(self.tapers) + starts
                of_condition.append([starts, lengths, in_waves, in_tapers])
                waves = np.r_[waves, transform.waves.view(complex).T.ravel()]
                self.tapers = np.r_[self.tapers, transform.taper]
            extents += batch.n_conditions * of_condition
        self.extents = np.hstack(extents)
        self.waves = np.array([waves.real, waves.imag])


class Frame:
    """Φ, with ΦΦᴴ = I: every dictionary on every condition.

    Signals have shape (n_sources, n_orient, n_samples). Coefficients are complex, with
    shape (n_sources, n_orient, n_atoms). No atom reaches across two conditions.
    """

    def __init__(
        self, lengths: Sequence[int], dictionaries: Sequence[tuple[int, int]]
    ) -> None:
        self.samples = slices_of(lengths)  # of each condition
        self.batches = []
        self.weights = np.empty(0)  # of each atom in the l1 norm
        atom_starts: list[int] = []
        first_sample = 0
        for length, equal in groupby(lengths):
            count = len(list(equal))
            shared = Dictionaries(length, dictionaries)
            first_atom = len(self.weights)
            self.weights = np.r_[self.weights, np.tile(shared.weights, count)]
            atom_starts += range(first_atom, len(self.weights), len(shared.weights))
            samples = slice(first_sample, first_sample + count * length)
            atoms = slice(first_atom, len(self.weights))
            self.batches.append(Batch(shared, count, samples, atoms))
            first_sample = samples.stop
        self.atom_starts = np.array(atom_starts)  # each condition's first atom
        self.table = AtomTable(self.batches)

    def analyze(self, signals: np.ndarray) -> np.ndarray:
        """Return XΦ, in the precision of X."""
        parts = [
            batch.dictionaries.analyze(batch.by_condition(signals[..., batch.samples]))
            for batch in self.batches
        ]
        return _side_by_side([_merge_conditions(part) for part in parts])

    def magnitudes(self, signals: np.ndarray) -> Array:
        """Return the norms of XΦ over orientations, (n_sources, n_atoms)."""
        n_sources, n_orient, _ = signals.shape
        sizes = np.empty((n_sources, len(self.weights)), signals.dtype)
        step = max(_CHUNK_SIZE // (n_orient * len(self.weights)), 1)
        for chunk in chunks(n_sources, step):
            kernels.magnitudes(self.analyze(signals[chunk]), sizes[chunk])
        return sizes

    def split(self, atoms: np.ndarray) -> list[list[np.ndarray]]:
        """Return by condition and dictionary MNE's layout, (..., n_freqs, n_steps)."""
        return [
            batch.dictionaries.split(part)
            for batch in self.batches
            for part in np.split(atoms[..., batch.atoms], batch.n_conditions, axis=-1)
        ]


class Subframe:
    """Some atoms of a frame, each for one source. All other coefficients are zero.

    Coefficients have shape (n_entries, 2 * n_orient), with real and imaginary parts in
    turn. Signals are kept only for the blocks, or pairs of a condition and a source, that
    have atoms. They have shape (n_blocks, n_orient, n_samples), are sorted by condition,
    and are padded to the longest one.
    """

    def __init__(self, frame: Frame, sources: Indices, atoms: Indices) -> None:
        self.frame = frame
        conditions = np.searchsorted(frame.atom_starts, atoms, side="right") - 1
        used = np.zeros((len(frame.samples), sources.max(initial=-1) + 1), bool)
        used[conditions, sources] = True
        self.sources = np.nonzero(used)[1]  # of each block
        self.blocks = slices_of(used.sum(axis=1).tolist())  # of each condition
        rows = used.cumsum().reshape(used.shape)[conditions, sources] - 1
        self._where = kernels.Placement(rows, *frame.table.extents.take(atoms, axis=1))

    def zeros(self, n_orient: int) -> Array:
        """Return signals that are zero."""
        longest = max(batch.dictionaries.n_samples for batch in self.frame.batches)
        return np.zeros((len(self.sources), n_orient, longest))

    def analyze(self, signals: Array) -> Array:
        """Return these atoms' part of XΦ."""
        table = self.frame.table
        values = np.empty((len(self._where.rows), 2 * signals.shape[1]))
        kernels.analyze(signals, self._where, table.waves, table.tapers, values)
        return values

    def synthesize(self, values: Array) -> Array:
        """Return the blocks of ZΦᴴ."""
        table = self.frame.table
        signals = self.zeros(values.shape[1] // 2)
        kernels.synthesize(values, self._where, table.waves, table.tapers, signals)
        return signals

    def gather(self, courses: Array) -> Array:
        """Take the blocks from whole time courses, (n_sources, n_orient, n_samples)."""
        signals = self.zeros(courses.shape[1])
        for blocks, samples in zip(self.blocks, self.frame.samples, strict=True):
            part = courses[self.sources[blocks], :, samples]
            signals[blocks, :, : part.shape[2]] = part
        return signals

    def scatter(self, signals: Array) -> Array:
        """Undo ``gather``, up to the last source that has atoms."""
        n_sources = self.sources.max(initial=-1) + 1
        courses = np.zeros((n_sources, signals.shape[1], self.frame.samples[-1].stop))
        for blocks, samples in zip(self.blocks, self.frame.samples, strict=True):
            length = samples.stop - samples.start
            courses[self.sources[blocks], :, samples] = signals[blocks, :, :length]
        return courses


def _merge_conditions(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]
