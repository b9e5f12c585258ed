"""A head that differs from its forward model as much as a real one does."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import mne
import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

from .._utils.checks import check_number, check_positive, check_type
from .._utils.docs import fill_doc
from .._utils.log import inside_mne, progress_bar, verbose
from .._utils.typing import Array, Indices, Mask, Seed, Verbose
from ..model.anatomy import medial_wall
from ..model.source_space import (
    edge_matrix,
    edges_among,
    mri_transform,
    source_edges,
    source_positions,
    vertex_areas,
)
from ..results.labels import make_label
from .patches import MIN_SEPARATION, check_radius
from .recording import fresh_info, good_channels

SFREQ = 250.0
_MAX_ATTEMPTS = 50
_CHUNK_SIZE = 30_000  # sources at a time, since MNE holds several copies of their gain
_WARP_SCALE = 0.012  # metres, over which a warp stays alike
_MIN_DEPTH = 3.0  # mm under the skull; nearer to it the boundary elements are wrong


@dataclass(frozen=True, eq=False, repr=False)
class TrueHead:
    """The head in which simulated currents flow. :func:`make_true_head` makes it.

    It pickles, so :class:`joblib.Memory` can keep it.

    Attributes
    ----------
    info : mne.Info
        The good sensors, where the recording has them.
    src : mne.SourceSpaces
        The fine mesh, in the MRI frame.
    gain : array, shape (n_channels, n_sources)
        The field of 1 A·m normal to the cortex, with EEG against its average. It is
        zero within 3 mm of the skull.
    """

    info: mne.Info
    src: mne.SourceSpaces
    gain: Array

    def __repr__(self) -> str:
        return f"<TrueHead | {len(self.gain)} channels, {self.gain.shape[1]} sources>"

    @fill_doc
    def random_patches(
        self,
        radii: Sequence[float],
        *,
        irregularity: float = 0.7,
        adjacent: bool = False,
        rng: Seed = 0,
    ) -> list[mne.Label]:
        """Grow patches that do not overlap, on the half of the cortex with the strongest fields.

        Parameters
        ----------
        radii : list of float
            In metres. Each patch has the area of a disk of this radius.
        irregularity : float
            0 gives disks along the cortex. Towards 1 they become bands and lobes.
        adjacent : bool
            Whether each patch borders on the one before, as fingers do. Otherwise their
            centres are at least 4 cm apart.
        $rng

        Returns
        -------
        patches : list of mne.Label
            Named "patch 1", "patch 2" and so on.
        """
        check_type("radii", radii, (list, tuple, np.ndarray), "a list of radii")
        sensitivity = np.einsum("cs,cs,c->s", self.gain, self.gain, self._scales**-2)
        members = self._cortex.scatter(
            [check_radius(radius) for radius in radii],
            (sensitivity > np.median(sensitivity)) & ~medial_wall(self.src, None, None),
            check_number("irregularity", irregularity, 0, 2),
            adjacent,
            np.random.default_rng(rng),
        )
        return [make_label(self.src, m, f"patch {k}") for k, m in enumerate(members, 1)]

    @cached_property
    def _cortex(self) -> "Cortex":
        return Cortex(self.src)

    @cached_property
    def _background(self) -> Array:
        """The covariance of independent currents all over the cortex, for 1 A² a m²."""
        cov = np.zeros((len(self.gain),) * 2)
        for start in range(0, self.gain.shape[1], _CHUNK_SIZE):
            block = slice(start, start + _CHUNK_SIZE)
            fields = self.gain[:, block] * np.sqrt(self._cortex.areas[block])
            cov += fields @ fields.T
        return cov

    @cached_property
    def _scales(self) -> Array:
        """The background's RMS on each channel's type, to make the types comparable."""
        types = np.array(self.info.get_channel_types())
        powers = np.diag(self._background)
        return np.sqrt([powers[types == kind].mean() for kind in types])


@fill_doc
@verbose
def make_true_head(
    info: mne.Info,
    forward: mne.Forward,
    subjects_dir: str | os.PathLike | None = None,
    *,
    spacing: str = "all",
    conductivity: tuple[float, float, float] = (0.3, 0.01, 0.3),
    shift: float = 0.003,
    turn: float = 2.0,
    source_offset: float = 0.0,
    sensor_shift: float = 0.0,
    gain_error: float = 0.0,
    warp: float = 0.0,
    rng: Seed = 0,
    verbose: Verbose = None,
) -> TrueHead:
    """Model your subject's head again, with the errors that a real study has.

    Data simulated with the forward that is then inverted flatter every method. This head
    has a finer mesh, another skull and another coregistration. Simulate on it with
    :func:`simulate_trials`, and localise with your own ``forward``. A whole cortex
    takes a minute or two, and about 1 MB a channel.

    Parameters
    ----------
    info : mne.Info
        The sensors, as ``forward`` was computed for them.
    forward : mne.Forward
        Your forward model, on a cortex. It gives the subject and the coregistration.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects; by default MNE's ``SUBJECTS_DIR``. The subject
        needs its BEM surfaces.
    spacing : str
        The mesh of the true sources: every vertex, or a spacing such as ``"ico5"``.
    conductivity : tuple of float
        Of brain, skull and scalp, in S/m. MNE assumes a skull of 0.006. MEG alone uses
        only the inner skull.
    shift : float
        The error of the coregistration in metres, in a random direction.
    turn : float
        Its rotation in degrees, about a random axis through the head frame's origin.
    source_offset : float
        How far above the white surface the currents flow, in metres. The middle of the
        grey matter is at about 0.0013.
    sensor_shift : float
        The root mean square error of each sensor's position, in metres, independent
        between sensors. Try 0.0015 for MEG and 0.004 for EEG.
    gain_error : float
        The standard deviation of each channel's calibration factor, such as 0.02. Like the
        two errors before, it is one that no movement of the head can undo.
    warp : float
        Makes another person's cortex of the subject's: the root mean square of a smooth,
        random displacement, in metres. At 0.005 the folds tilt by about 17°.
    $rng
    $verbose

    Returns
    -------
    head : TrueHead
        The true sources and their fields.

    See Also
    --------
    simulate_trials

    References
    ----------
    $mne2013

    Examples
    --------
    >>> template = template_head(meg="ctf151", spacing="ico2", verbose=False)
    >>> make_true_head(*template, spacing="ico3")
    <TrueHead | 151 channels, 1284 sources>
    """
    names = list(good_channels(info, forward))
    check_type("spacing", spacing, str, '"all" or a spacing such as "ico5"')
    if np.shape(conductivity) != (3,):
        raise ValueError(f"conductivity must hold three values, got {conductivity!r}.")
    layers = [check_positive("conductivity", value) for value in conductivity]
    lengths = {
        "shift": shift,
        "source_offset": source_offset,
        "sensor_shift": sensor_shift,
        "warp": warp,
    }
    for name, length in lengths.items():
        if check_number(name, length, 0) > 0.05:
            raise ValueError(f"{name} is {length:g} m. Is it in metres?")
    check_number("gain_error", gain_error, 0, 0.5)
    generator = np.random.default_rng(rng)
    error = rigid_error(shift, check_number("turn", turn, 0, 45), generator)
    to_mri = mri_transform(forward) @ error
    trans = mne.transforms.Transform("head", "mri", to_mri)
    subject = forward["src"][0].get("subject_his_id")
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if subjects_dir is None:
        raise ValueError("Pass subjects_dir, the folder of FreeSurfer subjects.")
    with inside_mne(), mne.use_log_level("error"):
        fresh = fresh_info(info, names, SFREQ)
        is_eeg = np.equal(fresh.get_channel_types(), "eeg")
        bem = make_bem(subject, subjects_dir, layers if is_eeg.any() else layers[:1])
        src = mne.setup_source_space(subject, spacing, "white", subjects_dir, False)
        if warp:
            _warp(src, warp, generator)
        # Reference sensors stay, since a compensated forward needs them.
        picks = mne.pick_types(info, ref_meg=True, include=names, exclude=())
        sensors = mne.pick_info(info, picks)
        for channel in sensors["chs"]:
            channel["loc"][:3] += generator.normal(0, sensor_shift / np.sqrt(3), 3)
        gain = _normal_gain(sensors, names, trans, src, bem, source_offset)
    gain *= generator.normal(1, gain_error, (len(gain), 1))
    if is_eeg.any():
        gain[is_eeg] -= gain[is_eeg].mean(axis=0)
    return TrueHead(fresh, src, gain)


def rigid_error(shift: float, turn: float, rng: Seed) -> Array:
    """Return a 4 × 4 transform of this many metres and degrees, in random directions."""
    directions = Rotation.random(2, np.random.default_rng(rng)).apply([1, 0, 0])
    error = mne.transforms.translation(*shift * directions[0])
    error[:3, :3] = Rotation.from_rotvec(turn * directions[1], degrees=True).as_matrix()
    return error


def _warp(src: mne.SourceSpaces, size: float, rng: np.random.Generator) -> None:
    """Displace the vertices in place by a sum of plane waves, and turn their normals."""
    n_waves = 30
    wave_vectors = rng.normal(0, 1 / _WARP_SCALE, (n_waves, 3))
    offsets = rng.uniform(0, 2 * np.pi, n_waves)
    displacements = rng.normal(0, size * np.sqrt(2 / 3 / n_waves), (n_waves, 3))
    for hemi in src:
        phases = hemi["rr"] @ wave_vectors.T + offsets
        gradients = np.einsum(
            "vw,wi,wj->vij", np.cos(phases), displacements, wave_vectors
        )
        normals = np.linalg.solve(
            (np.eye(3) + gradients).mT, hemi["nn"][..., np.newaxis]
        )
        hemi["nn"] = normals[..., 0] / (np.linalg.norm(normals, axis=1) + 1e-30)
        hemi["rr"] = hemi["rr"] + np.sin(phases) @ displacements


def make_bem(subject: str, subjects_dir: str | os.PathLike, layers: list) -> dict:
    """Solve a subject's boundary element model, on 642 vertices a surface."""
    path = Path(subjects_dir, str(subject), "bem", "inner_skull.surf").expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"The subject has no BEM surfaces: {path} is missing. Make them with "
            "mne.bem.make_watershed_bem."
        )
    ico = 3 if len(mne.read_surface(path)[0]) > 642 else None
    surfaces = mne.make_bem_model(subject, ico, layers, subjects_dir)
    for surface in surfaces:
        # Big-endian as read, which MNE's compiled MEG code refuses.
        surface["tris"] = surface["tris"].astype(np.int64)
    return mne.make_bem_solution(surfaces)


def _normal_gain(
    info: mne.Info,
    names: list[str],
    trans: dict,
    src: mne.SourceSpaces,
    bem: dict,
    offset: float,
) -> Array:
    normals = np.concatenate([hemi["nn"][hemi["vertno"]] for hemi in src])
    positions = source_positions(src) + offset * normals
    gain = np.zeros((len(names), len(positions)), np.float32)
    with progress_bar(len(positions), "True fields") as bar:
        for start in range(0, len(positions), _CHUNK_SIZE):
            block = slice(start, start + _CHUNK_SIZE)
            dipoles = {"rr": positions[block], "nn": normals[block]}
            points = mne.setup_volume_source_space(pos=dipoles)
            free = mne.make_forward_solution(
                info, trans, points, bem, mindist=_MIN_DEPTH
            )
            rows = [free["sol"]["row_names"].index(name) for name in names]
            kept = free["src"][0]["vertno"]
            fields = free["sol"]["data"].reshape(free["nchan"], len(kept), 3)
            along = np.einsum("csk,sk->cs", fields, free["src"][0]["nn"][kept])
            gain[:, start + kept] = along[rows]
            bar.update(len(dipoles["rr"]))
    return gain


class Cortex:
    """The mesh of a source space, with the area that each source stands for."""

    def __init__(self, src: mne.SourceSpaces) -> None:
        self.positions, self.edges = source_positions(src), source_edges(src)
        self.areas = np.concatenate([_areas(hemi) for hemi in src])

    def scatter(
        self,
        radii: list[float],
        allowed: Mask,
        irregularity: float,
        adjacent: bool,
        rng: np.random.Generator,
    ) -> list[Indices]:
        """Return the sources of patches whose centres are drawn from the allowed ones."""
        for _ in range(_MAX_ATTEMPTS):
            free = np.ones(len(allowed), bool)
            centres = allowed.copy()
            patches: list[Indices] = []
            for radius in radii:
                if patches and adjacent:
                    centres = allowed & self._adjacent_centres(patches[-1], radius)
                if not (centres & free).any():
                    break
                centre = rng.choice(np.flatnonzero(centres & free))
                patches.append(self._grow(centre, radius, free, irregularity, rng))
                free[patches[-1]] = False
                centres &= self._distances(centre) >= MIN_SEPARATION
            else:
                return patches
        raise ValueError(
            f"There is no room on the cortex for {len(radii)} such patches."
        )

    def smooth_fields(
        self, count: int, width: float, rng: np.random.Generator
    ) -> Array:
        """Return white noise blurred along the mesh, shape (n_sources, count).

        The kernel is nearly Gaussian, with a standard deviation of ``width`` metres.
        """
        neighbours = edge_matrix(self.edges, len(self.areas)).astype(np.float32)
        degrees = np.maximum(neighbours.sum(axis=1), 1)[:, np.newaxis]
        # A step moves half of each value along an edge, in one of two dimensions.
        step_variance = np.mean(np.sum(self._edge_vectors(self.edges) ** 2, axis=1)) / 4
        values = rng.standard_normal((len(self.areas), count), np.float32)
        for _ in range(round(width**2 / step_variance)):
            values = (values + neighbours @ values / degrees.astype(np.float32)) / 2
        return values

    def _distances(self, centre: int) -> Array:
        return np.linalg.norm(self.positions - self.positions[centre], axis=1)

    def _edge_vectors(self, edges: Indices) -> Array:
        return self.positions[edges[:, 0]] - self.positions[edges[:, 1]]

    def _adjacent_centres(self, patch: Indices, radius: float) -> Mask:
        """Return where a centre would make a patch of this radius touch another."""
        lengths = np.linalg.norm(self._edge_vectors(self.edges), axis=1)
        graph = edge_matrix(self.edges, len(self.areas), lengths)
        reach = max(radius, 1.5 * np.median(lengths))
        distance = csgraph.dijkstra(graph, indices=patch, min_only=True, limit=reach)
        return (distance > 0.7 * radius) & (distance <= reach)

    def _grow(
        self,
        centre: int,
        radius: float,
        free: Mask,
        irregularity: float,
        rng: np.random.Generator,
    ) -> Indices:
        """Grow a region by Dijkstra on random edge costs, to the area of a disk."""
        near = np.flatnonzero(free & (self._distances(centre) < 5 * radius))
        edges = edges_among(self.edges, near)
        steps = self._edge_vectors(near[edges])
        # Edges along one random direction cost more, which makes bands.
        direction = rng.standard_normal(3)
        along = steps @ direction / np.linalg.norm(direction)
        lengths = np.hypot(np.linalg.norm(steps, axis=1), 3 * irregularity * along)
        # A random field that varies on the scale of the patch makes lobes.
        phases = self.positions[near] @ rng.normal(0, 2 / radius, (3, 16))
        waves = np.cos(phases + rng.uniform(0, 2 * np.pi, 16)).sum(axis=1) / np.sqrt(8)
        costs = lengths * np.exp(irregularity * waves[edges].mean(axis=1))
        graph = edge_matrix(edges, len(near), costs)
        arrival = csgraph.dijkstra(graph, indices=np.searchsorted(near, centre))
        reached = near[np.argsort(arrival)[: np.isfinite(arrival).sum()]]
        count = np.abs(self.areas[reached].cumsum() - np.pi * radius**2).argmin() + 1
        return np.sort(reached[:count])


def _areas(hemi: dict) -> Array:
    triangles = hemi["tris"] if hemi.get("use_tris") is None else hemi["use_tris"]
    return vertex_areas(hemi["rr"], triangles)[hemi["vertno"]]
