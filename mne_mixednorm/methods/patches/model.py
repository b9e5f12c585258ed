"""The patch model of one head: its dictionary, gain columns and priors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ... import calibration
from ..._utils.typing import Array, Indices
from ...model.anatomy import is_template
from ...model.source_space import SourceCells, source_cells, source_edges
from ...solvers.core.linalg import fields_of, one_thread
from ...solvers.core.model_error import spatial_basis
from ...solvers.core.self_calibration import gain_correction, shift_likelihood
from ...solvers.patches.dictionary import Disks
from ...solvers.patches.response import FoundPatch
from ...solvers.patches.search import PatchSearch, Settings
from ...solvers.patches.sensors import (
    NO_LIKELIHOOD,
    SCREEN_DIMS,
    Sensors,
    correction_motion,
    motions,
    skull_motion,
)
from ..problem import Run

_RADII = np.array([3, 4, 5, 6, 7, 8.3, 10, 12, 14, 16.5, 19.5, 23, 28, 34]) / 1000
MAX_PATCHES = 8
_HEAD_CENTRE = np.array([0, 0, 0.04])  # in the head frame, as MNE assumes by default


class ReducedGain(NamedTuple):
    """One run's gain, in the directions that patches can reach."""

    basis: Array  # channels × directions
    sensors: Sensors


@dataclass(frozen=True)
class PatchModel:
    """What the runs of one head share. Its sources are in their forward's order."""

    rows: Indices  # their places among the sources of the problem
    axes: Array  # sources × axes × 3
    cells: SourceCells
    disks: Disks
    moments: Array  # sources × columns × axes: the currents of one unit of each column
    settings: Settings
    coregistration_factor: float  # its error over that of an ordinary coregistration
    key: tuple  # the options on which a reduced gain depends

    @classmethod
    def of(
        cls,
        runs: Sequence[Run],
        *,
        learn_looseness: bool,
        radii: Sequence[float] | None = None,
        max_patches: int = MAX_PATCHES,
    ) -> Self:
        """Lay the dictionary on the folds of the runs' forward."""
        model = runs[0].model
        sources = model.sources
        src = model.forward["src"]
        rows = np.flatnonzero(sources.sensitivity)
        rows = rows[np.argsort(sources.in_forward[rows])]
        indices = sources.in_forward[rows]
        edges = model.head_cache.get("edges", lambda: source_edges(src))
        cells = model.head_cache.get(
            "cells",
            lambda: source_cells(src, indices, sources.normals[rows], edges),
            indices,
        )
        sizes = tuple(_RADII if radii is None else radii)
        disks = model.head_cache.get(
            "disks", lambda: Disks.of(cells.source_mesh, sizes), indices, sizes
        )
        ratios = disks.radii / calibration.PATCH_TYPICAL_RADIUS
        size_odds = 1 / (ratios + 1 / ratios) if radii is None else np.ones_like(ratios)
        odds = sum(
            (r.sources.source_std * r.sources.sensitivity)[rows] ** 2 for r in runs
        )
        loose = None if learn_looseness else sources.loose[rows]
        moments = _moments(sources.axes[rows], cells, loose)

        levels: Sequence[float] = calibration.PATCH_LOOSENESS_LEVELS
        search_looseness = calibration.PATCH_SEARCH_LOOSENESS
        unevenness = calibration.PATCH_UNEVENNESS
        if not (learn_looseness and moments.shape[1] == 4):  # it is in the moments
            unevenness = 0.0
            levels = [1.0] * len(levels)
            search_looseness = 1.0
        on_template = is_template(src, sources.to_mri, model.subjects_dir)
        head_type_prior = np.array([0.1, 0.9] if on_template else [0.95, 0.05])
        return cls(
            rows,
            sources.axes[rows],
            cells,
            disks.with_prior(cells.sizes * odds, size_odds),
            moments,
            Settings(
                levels, search_looseness, head_type_prior, max_patches, unevenness
            ),
            calibration.TEMPLATE_COREGISTRATION_FACTOR if on_template else 1.0,
            (rows, sizes, learn_looseness, on_template),
        )

    def reduce(self, run: Run) -> ReducedGain:
        """Correct and reduce a run's gain, and whiten what noise_cov has left."""
        key = *self.key, run.noise.spatial_cov_sqrt
        return run.model.gain_cache.get("patches", lambda: self._reduce(run), *key)

    def _reduce(self, run: Run) -> ReducedGain:
        whitener = run.model.sensors.whitener
        unwhitened = run.model.sensors.fields.reshape(-1, whitener.matrix.shape[1])
        correction = gain_correction(
            whitener.matrix, whitener.is_eeg, whitener.typical_std, unwhitened
        )
        identity = np.eye(len(correction))
        corrected = identity + correction
        basis, gain = self._project(run, corrected, run.noise.whiten(identity))

        moves = motions(gain, self.axes, self.cells.source_mesh.points - _HEAD_CENTRE)
        to_basis = basis.T @ whitener.matrix
        is_eeg = run.model.channels.is_eeg
        skull = skull_motion(moves, to_basis, unwhitened, is_eeg)
        strength = correction_motion(correction, basis, unwhitened @ whitener.matrix.T)
        sensors = Sensors.of(
            self.disks,
            self.moments.astype(np.float32) @ gain,
            np.array([*(self.coregistration_factor * moves), skull, strength]),
            to_basis,
            unwhitened,
            is_eeg,
        )
        likelihood = run.model.gain_cache.get(
            "shift", lambda: self._shift_likelihood(run, corrected), *self.key
        )
        return ReducedGain(basis, replace(sensors, shift_likelihood=likelihood))

    def _project(
        self, run: Run, corrected: Array, whitener: Array, max_dims: int | None = None
    ) -> tuple[Array, Array]:
        """Return the main directions of ``corrected @ run.gain``, and that gain in them.

        They are channels × directions, and sources × axes × directions.
        """
        fields = fields_of(run.gain, run.n_orient)
        subset = fields[:: len(fields) // 1000 + 1] @ corrected.T
        basis = spatial_basis(subset, whitener)[:, :max_dims]
        gain = (run.gain.T @ (corrected.T @ basis)).astype(np.float32)
        return basis, gain.reshape(-1, run.n_orient, basis.shape[1])[self.rows]

    def _shift_likelihood(self, run: Run, corrected: Array) -> tuple[Array, Array]:
        """Return what the MEG channels of noise_cov say of the coregistration.

        In EEG, a wrong skull and misplaced electrodes change the background as a shift does.
        """
        whitener = run.model.sensors.whitener
        is_meg = ~whitener.is_eeg
        on_cortex = np.isfinite(self.cells.areas)
        if is_meg.sum() < 2 or not on_cortex.any():
            return NO_LIKELIHOOD
        identity = np.eye(is_meg.sum())
        basis, gain = self._project(run, corrected[is_meg], identity, SCREEN_DIMS)
        points = self.cells.source_mesh.points
        normals = (self.axes @ self.cells.normals[..., np.newaxis]).mT
        moves = motions(gain, self.axes, points - _HEAD_CENTRE)
        return shift_likelihood(
            (normals.astype(np.float32) @ gain)[on_cortex, 0],
            gain[on_cortex][::3].reshape(-1, basis.shape[1]),
            points[on_cortex],
            basis.T @ whitener.matrix[is_meg] * whitener.typical_std,
            self.coregistration_factor * moves,
        )

    @one_thread()  # its matrices are small, and threads slow them by half
    def search(
        self,
        gains: Sequence[ReducedGain],
        data: Sequence[Array],
        detected: Sequence[bool],
    ) -> tuple[list[list[FoundPatch]], PatchSearch]:
        """Return each condition's patches, and the finished search.

        ``data`` holds channels × samples with unit noise that is white in time. A
        condition in which a response was ``detected`` needs less for its first patch.
        """
        search = PatchSearch(self.disks, self.settings)
        for gain, samples, found in zip(gains, data, detected, strict=True):
            needed = 0.0 if found else calibration.FIRST_PATCH_EVIDENCE
            search.add(gain.sensors, gain.basis.T @ samples, needed)
        return search.run(), search

    def coefficients(self, patch: FoundPatch, gain: ReducedGain, data: Array) -> Array:
        """Return a patch's posterior mean for data, its sources × axes × samples."""
        return self.moments[patch.sources].mT @ patch.amplitudes(gain.basis.T @ data)


def _moments(axes: Array, cells: SourceCells, loose: Array | None) -> Array:
    """Return a column along the normals, and three along the axes for what they miss."""
    normal = (axes @ cells.normals[..., np.newaxis]).mT
    if axes.shape[1] == 1:
        return normal
    free = cells.sizes[:, np.newaxis, np.newaxis] * np.eye(3)
    if loose is None:
        normal = normal * np.isfinite(cells.areas)[:, np.newaxis, np.newaxis]
    else:
        loose = loose[:, np.newaxis, np.newaxis]
        normal = normal * np.sqrt(1 - loose)
        free = free * np.sqrt(loose)
    return np.hstack([normal, free]) if normal.any() else free
