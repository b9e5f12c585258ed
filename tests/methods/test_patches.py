"""What localize_patches finds, and on which source spaces."""

import re
from types import SimpleNamespace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import WINDOW, record
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import mne_mixednorm as mxn
from mne_mixednorm.model.source_space import source_cells

PLACES = [(-0.044, -0.022, 0.054), (0.055, -0.025, 0.01)]


def rename(forward, subject):
    forward = forward.copy()
    for part in forward["src"]:
        part["subject_his_id"] = subject
    return forward


@pytest.fixture(scope="module", autouse=True)
def templates_by_name():
    """Let a renamed template pass for a person, although its shape gives it away."""
    with pytest.MonkeyPatch.context() as context:
        context.setattr(
            "mne_mixednorm.methods.patches.model.is_template",
            lambda src, *_: src[0].get("subject_his_id") == "fsaverage5",
        )
        yield


def true_disk(forward, side, place, radius):
    """Even current on the vertices of the full surface; 1 A·m if it were flat."""
    src = forward["src"]
    surface, offset = src[side], side * src[0]["nuse"]
    points, used = surface["rr"], surface["vertno"]
    centre = used[KDTree(points[used]).query(place)[1]]
    graph = mne.spatial_tris_adjacency(surface["tris"]).astype(float)
    graph.data = np.linalg.norm(points[graph.row] - points[graph.col], axis=1)
    inside = np.flatnonzero(dijkstra(graph, indices=centre, limit=radius) <= radius)
    # A vertex is a source, or halves the edge between two.
    share = 1.0 * (graph.tocsr()[inside][:, used].toarray() > 0)
    share[np.isin(inside, used)] = inside[np.isin(inside, used), None] == used
    share /= share.sum(axis=1, keepdims=True)
    free = forward["sol"]["data"].reshape(forward["nchan"], -1, 3)
    moments = share.T @ surface["nn"][inside] / len(inside)
    a, b, c = points[surface["tris"].T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return SimpleNamespace(
        label=mne.Label(np.intersect1d(inside, used), hemi=("lh", "rh")[side]),
        sources=offset + np.flatnonzero(np.isin(used, inside)),
        field=np.tensordot(free[:, offset : offset + len(used)], moments),
        moment=moments.sum(axis=0),
        area=areas @ np.isin(surface["tris"], inside).mean(axis=1),
    )


@pytest.fixture(scope="module")
def study(fine):
    """A person with the template's cortex, two patches, and their fields for 1 A·m each."""
    forward = rename(fine.forward, "person")
    places = mne.transforms.apply_trans(forward["mri_head_t"], PLACES)
    disks = [
        true_disk(forward, side, place, 0.012) for side, place in enumerate(places)
    ]
    return (
        forward,
        disks,
        [d.sources for d in disks],
        np.transpose([d.field for d in disks]),
    )


@pytest.fixture(scope="module")
def solved(fine, study):
    forward, _, _, fields = study
    evokeds, noise_cov = record(fine.info, fields)
    silent = record(fine.info, fields, strength=0, seed=1)[0][0]
    conditions = {"a": evokeds[0], "b": evokeds[1], "silent": silent}
    return (
        conditions,
        noise_cov,
        mxn.localize_patches(conditions, forward, noise_cov, **WINDOW),
    )


def test_patches_have_their_place_size_and_current(study, solved):
    (forward, truth, sources, fields), (conditions, _, solution) = study, solved
    src = forward["src"]
    labels = mxn.label_conditions(solution, src)
    for k, name in enumerate("ab"):
        (patch,) = solution.patches[name]
        assert mxn.dipole_localization_error(truth[k].label, labels[name], src) < 0.0025
        assert_array_equal(np.concatenate(patch.vertices), labels[name].vertices)
        middle = forward["source_rr"][sources[k]].mean(axis=0)
        assert np.linalg.norm(patch.centre - middle) < 0.007  # the spacing of sources
        low, high = patch.area_interval
        assert (
            low < min(patch.area, truth[k].area) < max(patch.area, truth[k].area) < high
        )
        assert np.linalg.norm(patch.centre - middle) < patch.centre_radius < 0.025
        assert solution.diffuse_share[name] < 0.15
        window = conditions[name].copy().crop(**WINDOW)
        current = fields[:, k] @ window.data / (fields[:, k] @ fields[:, k])
        net = truth[k].moment
        assert_allclose(patch.times, window.times)
        moment = np.outer(patch.orientation, patch.time_course)
        assert_allclose(moment, np.outer(net, current), atol=0.2 * current.max())
        assert patch.orientation @ net > 0
        probability = solution.scores[name].data[:, 0]
        assert probability.min() >= 0
        assert probability.argmax() in sources[k]
        assert probability[sources[k]].sum() > 0.5 * probability.sum()
        assert probability.max() <= 1
        assert re.fullmatch(r"<Patch \| at .* cm², .* nA·m at \d+ ms, .*>", repr(patch))


def test_a_silent_condition_has_no_patch(study, solved):
    solution = solved[2]
    assert solution.detected == {"a": True, "b": True, "silent": False}
    assert not len(mxn.label_conditions(solution, study[0]["src"])["silent"])
    assert not solution["silent"].data.any()
    assert not solution.scores["silent"].data.any()
    assert "patches 1/1/0" in repr(solution)


def test_a_template_gives_wider_probabilities(fine, study):
    """The truth points along none of the normals, as on another person's folds."""
    free = fine.forward["sol"]["data"].reshape(64, -1, 3)
    fields = np.transpose([free[:, s].mean(axis=1) @ [0.6, 0.8, 0] for s in study[2]])
    spreads = []
    for forward, own in ((study[0], study[3]), (fine.forward, fields)):
        evokeds, noise_cov = record(fine.info, own)
        solution = mxn.localize_patches(evokeds, forward, noise_cov, **WINDOW)
        chances = np.array([stc.data for stc in solution.scores])
        spreads.append(np.sum(chances * (1 - chances)) / chances.sum())
    assert spreads[1] > 1.3 * spreads[0]


def test_radii_max_patches_and_restricted_forwards(fine, study):
    forward, truth, _, fields = study
    evokeds, noise_cov = record(fine.info, fields @ [[1, 1], [1, 0]])
    inputs = evokeds[0], forward, noise_cov
    assert len(mxn.localize_patches(*inputs, **WINDOW).patches["a"]) == 2
    (patch,) = mxn.localize_patches(
        *inputs, radii=[0.009], max_patches=1, **WINDOW
    ).patches["a"]
    assert patch.radius == pytest.approx(0.009)

    region = mxn.simulation.grow_patch(forward, PLACES[0], radius=0.035)
    small = mne.forward.restrict_forward_to_label(forward, region)
    solution = mxn.localize_patches(evokeds[1], small, noise_cov, **WINDOW)
    label = mxn.label_conditions(solution, small["src"])["b"]
    assert mxn.dipole_localization_error(truth[0].label, label, small["src"]) < 0.002


def test_a_volume_takes_balls(fine):
    sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.1)
    src = mne.setup_volume_source_space(pos=10.0, sphere=sphere)
    forward = mne.make_forward_solution(fine.info, None, src, sphere)
    centre, direction = np.array([0.04, 0.02, 0.09]), [0, 0.6, 0.8]
    ball = np.linalg.norm(forward["source_rr"] - centre, axis=1) < 0.011
    field = forward["sol"]["data"].reshape(64, -1, 3)[:, ball].mean(axis=1) @ direction
    evokeds, noise_cov = record(fine.info, np.c_[field, field])
    solution = mxn.localize_patches(
        evokeds[0], forward, noise_cov, pick_ori="vector", **WINDOW
    )
    (patch,) = solution.patches["a"]
    assert np.linalg.norm(patch.centre - centre) < 0.011
    assert np.isnan(patch.area)
    assert "radius" in repr(patch)
    assert isinstance(solution.scores[0], mne.VolSourceEstimate)
    total = solution[0].data.sum(axis=0)
    assert_allclose(direction @ total, patch.time_course, rtol=0.02)


def test_cells_cover_the_cortex_once(fine):
    src = fine.forward["src"]
    cells = source_cells(src, np.arange(fine.forward["nsource"]), np.zeros(3))
    corners = np.concatenate([part["rr"][part["tris"]] for part in src])
    sides = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert cells.areas.sum() == pytest.approx(
        np.linalg.norm(sides, axis=1).sum() / 2, rel=0.01
    )
    assert cells.sizes.sum() == pytest.approx(sum(part["np"] for part in src), rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"radii": [7]},
        {"radii": []},
        {"radii": [0.0]},
        {"radii": "big"},
        {"max_patches": 0},
    ],
)
def test_bad_options_are_named(clean, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        mxn.localize_patches(*clean, **options)


def test_the_sample_recording(sample):
    *inputs, subjects_dir = sample
    solution = mxn.localize_patches(*inputs, tmin=0.07, tmax=0.11)
    parcels = mne.read_labels_from_annot("sample", subjects_dir=subjects_dir)
    # The supramarginal gyrus faces the auditory cortex across the lateral fissure.
    hearing = "(superior|transverse)temporal|bankssts|supramarginal"
    sight = "lateraloccipital|lingual|^cuneus|pericalcarine"
    for name, where, sides in [
        ("Left Auditory", hearing, ("lh", "rh")),
        ("Right Auditory", hearing, ("lh", "rh")),
        ("Left visual", sight, ("rh",)),
        ("Right visual", sight, ("lh",)),
    ]:
        label = mxn.label_conditions(solution, inputs[1]["src"])[name]
        parts = [label.lh, label.rh] if label.hemi == "both" else [label]
        assert tuple(part.hemi for part in parts) == sides
        inside = []
        for part in parts:
            near = [
                p for p in parcels if p.hemi == part.hemi and re.search(where, p.name)
            ]
            inside.extend(np.isin(part.vertices, sum(near[1:], near[0]).vertices))
        assert np.mean(inside) >= 0.75
