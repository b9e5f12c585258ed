"""Forwards and source spaces as users bring them, for every method."""

import pickle

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from recordings import SOURCES, assert_same, finds, record, run
from scipy import sparse

import mne_mixednorm as mxn
from mne_mixednorm.model.source_space import (
    components,
    source_edges,
    source_indices,
    source_positions,
)

CENTRE = (0.0, 0.0, 0.04)


def sphere_forward(info, src, trans=None):
    sphere = mne.make_sphere_model(CENTRE, None)
    return mne.make_forward_solution(info, trans, src, sphere, eeg=False)


def volume(centre, radius=0.022, pos=15.0):
    src = mne.setup_volume_source_space(pos=pos, sphere=(*centre, radius), mindist=0)
    src[0]["type"] = "vol"  # as with an MRI; without one MNE calls the grid discrete
    return src


def discrete(positions, normals=(0.0, 1.0, 0.0)):
    positions = np.array(positions)
    return mne.setup_volume_source_space(
        pos={"rr": positions, "nn": np.broadcast_to(normals, positions.shape).copy()}
    )


@pytest.fixture(scope="module")
def meg_info(meeg):
    return mne.pick_info(meeg.info, mne.pick_types(meeg.info, meg=True))


@pytest.fixture(scope="module")
def forwards(meeg, meg_info):
    left, right = (-0.04, 0.0, 0.08), (0.04, 0.0, 0.08)
    cortex = mne.setup_source_space(
        "fsaverage5", "ico2", subjects_dir=meeg.subjects_dir, add_dist=False
    )
    deep = volume((0.0, -0.02, 0.02))
    deep[0]["subject_his_id"] = "fsaverage5"
    return {
        "volume": sphere_forward(meg_info, volume(left)),
        "two volumes": sphere_forward(meg_info, volume(left) + volume(right)),
        "mixed": sphere_forward(meg_info, cortex + deep, "fsaverage"),
        "one dipole": sphere_forward(meg_info, discrete([left])),
        "two dipoles": sphere_forward(meg_info, discrete([left, right])),
    }


@pytest.mark.parametrize(("loose", "depth"), [(0, None), (0.2, 0.8), (1, 0.8)])
def test_the_forwards_axes_do_not_matter(method, clean, loose, depth):
    evokeds, xyz, noise_cov = clean
    options = {"loose": loose, "depth": depth, "pick_ori": "vector"}
    expected = run(method, *clean, **options)
    surface = mne.convert_forward_solution(xyz, surf_ori=True)
    # TV-L1 knows its λ_max to 1 % only.
    tolerance = 0.02 if method in ("tv_l1", "cpd") else 2e-4
    assert_same(
        run(method, evokeds, surface, noise_cov, **options),
        expected,
        tolerance=tolerance,
    )


@pytest.mark.parametrize("loose", [0, 0.2, 1])
def test_vectors_are_in_the_head_frame(method, clean, loose):
    solution = run(method, *clean, loose=loose, pick_ori="vector")
    stc = solution.spike_estimate(0) if method == "cpd" else solution.expand()[0]
    moments = np.zeros((clean[1]["nsource"], 3, 4))
    moments[source_indices("stc", stc.vertices, clean[1]["src"])] = stc.data
    meg = mne.pick_types_forward(clean[1], meg="grad", eeg=False)["sol"]["data"]
    fitted = clean[0][0].get_data("grad")[:, -6:-2] - solution.residuals[0].get_data(
        "grad"
    )
    assert np.abs(meg @ moments.reshape(-1, 4) - fitted).max() < 1e-4 * fitted.max()


def test_a_fixed_forward_is_loose_zero(method, clean):
    evokeds, xyz, noise_cov = clean
    inputs = evokeds, mne.convert_forward_solution(xyz, force_fixed=True), noise_cov
    assert_same(
        run(method, *inputs, depth=None, pick_ori="vector"),
        run(method, *clean, loose=0, depth=None, pick_ori="vector"),
        # Patches use the measured noise, for which a free forward has more to show.
        tolerance=0.03 if method == "patches" else None,
    )
    with pytest.raises(ValueError, match="fixed orientation, so loose must be 0"):
        run(method, *inputs, loose=0.2)


@pytest.mark.parametrize(
    "kind", ["volume", "two volumes", "mixed", "one dipole", "two dipoles"]
)
def test_every_kind_of_source_space(method, meg_info, forwards, kind):
    forward = forwards[kind]
    source = forward["nsource"] - 1
    evokeds, noise_cov = record(
        meg_info, forward["sol"]["data"][:, [3 * source + 1] * 2], strength=200
    )
    solution = run(method, evokeds, forward, noise_cov, pick_ori="vector", depth=1)
    stem = "Mixed" if kind == "mixed" else "Vol"
    assert type(solution[0]).__name__ == f"{stem}VectorSourceEstimate"
    regions = mxn.condition_map(solution, forward["src"])
    assert type(regions).__name__ == f"{stem}SourceEstimate"
    assert regions.data[source, 0] > 0
    with pytest.raises(ValueError, match="condition_map works on any kind"):
        mxn.label_conditions(solution, forward["src"])
    if "dipole" not in kind:
        with pytest.raises(ValueError, match="loose must be 1 in a volume"):
            run(method, evokeds, forward, noise_cov, loose=0)


def test_silent_sources_are_exactly_zero(method, meg_info):
    places = [CENTRE, (0, 0, 0.1), (0.04, 0, 0.08), (-0.04, 0, 0.08)]
    src = discrete(places, [(0, 1.0, 0), (0, 0, 1.0), (0, 1.0, 0), (0, 1.0, 0)])
    forward = sphere_forward(meg_info, src)
    evokeds, noise_cov = record(meg_info, forward["sol"]["data"][:, [7, 7]])
    for loose, silent in ((0, [0, 1]), (1, [0])):
        data = run(method, evokeds, forward, noise_cov, loose=loose).expand()[0].data
        assert not data[silent].any()
        assert np.abs(data).max(axis=1).argmax() == 2


def test_a_forward_restricted_to_a_label(method, clean):
    evokeds, forward, noise_cov = clean
    centre = forward["source_rr"][SOURCES[1]]
    part = forward["src"][1]
    near = np.linalg.norm(part["rr"][part["vertno"]] - centre, axis=1) < 0.04
    label = mne.Label(part["vertno"][near], hemi="rh")
    restricted = mne.forward.restrict_forward_to_label(forward, label)
    stc = run(method, [evokeds[1], evokeds[1]], restricted, noise_cov, loose=0)[0]
    assert not len(stc.lh_vertno)
    assert set(stc.rh_vertno) <= set(label.vertices)
    assert stc.get_peak()[0] == part["vertno"][SOURCES[1] - 162]


def test_graph_of_a_cortex_is_mnes_without_the_diagonal(eeg):
    src = eeg.forward["src"]
    adjacency = mne.spatial_src_adjacency(src)
    expected = np.argwhere(sparse.triu(adjacency, 1).toarray())
    assert_array_equal(source_edges(src), expected)
    assert_array_equal(source_edges(src, adjacency), expected)
    dropped = src.copy()
    dropped[0]["vertno"] = dropped[0]["vertno"][1:]
    assert_array_equal(source_edges(dropped), expected[expected[:, 0] > 0] - 1)


@pytest.mark.parametrize("spacing", [3, "all"])
def test_graph_without_triangles(eeg, spacing):
    src = mne.setup_source_space(
        "fsaverage5", spacing, subjects_dir=eeg.subjects_dir, add_dist=False
    )
    edges, size = source_edges(src), src[0]["nuse"] + src[1]["nuse"]
    assert 2.5 < len(edges) / size <= 3  # three, for a closed triangulation
    assert_array_equal(
        components(edges, np.ones(size, bool)), np.arange(size) >= src[0]["nuse"]
    )


def test_graph_of_a_restricted_forward_is_nearly_the_original(fine):
    patches = [
        mxn.simulation.grow_patch(fine.forward, (-0.05, y, 0.03), n_sources=60)
        for y in (-0.06, 0.02)
    ]
    label = patches[0] + patches[1]
    src = mne.forward.restrict_forward_to_label(fine.forward, label)["src"]
    ours = set(map(tuple, src[0]["vertno"][source_edges(src)].tolist()))
    whole = source_edges(fine.forward["src"])
    original = set(
        map(tuple, whole[np.isin(whole, label.vertices).all(axis=1)].tolist())
    )
    assert len(ours & original) > 0.85 * max(len(ours), len(original))
    assert components(source_edges(src), np.ones(120, bool)).max() == 1


def test_graph_of_grids():
    src = volume(CENTRE, 0.04, 10.0)
    expected = np.argwhere(sparse.triu(mne.spatial_src_adjacency(src), 1).toarray())
    assert_array_equal(source_edges(src), expected)
    with_stray = np.vstack([source_positions(src), [0.09, 0, 0.1]])
    assert_array_equal(source_edges(discrete(with_stray)), expected)


def test_weights(method, clean):
    evokeds, forward, noise_cov = clean
    weights = np.ones(324)
    weights[list(SOURCES)] = 0
    without = run(method, *clean, weights=weights)
    assert not without.expand()[0].data[list(SOURCES)].any()
    vertices = [part["vertno"] for part in forward["src"]]
    kept = [
        np.delete(vertices[0], SOURCES[0]),
        np.delete(vertices[1], SOURCES[1] - 162),
    ]
    assert_same(
        run(
            method,
            *clean,
            weights=mne.SourceEstimate(np.full((322, 2), -3.0), kept, 0, 1),
        ),
        without,
    )
    elsewhere = mne.SourceEstimate(np.ones((324, 1)), [v + 50 for v in vertices], 0, 1)
    refused = [
        (-weights, "negative"),
        (0 * weights, "all zero"),
        (weights * np.nan, "NaN"),
        (weights[1:], "324 sources"),
        (elsewhere, "another source space"),
    ]
    for bad, message in refused:
        with pytest.raises(ValueError, match=f"weights.*{message}"):
            run(method, evokeds, forward, noise_cov, weights=bad)


@pytest.mark.parametrize("name", ["l2", "l212", "l21", "tv_l1"])
def test_a_larger_weight_means_less_penalty(name, clean):
    weights = np.where(np.arange(324) < 162, 0.3, 1.0)
    plain, favoured = (run(name, *clean, weights=w).expand() for w in (None, weights))
    shares = [
        np.abs(s[1].rh_data).sum() / np.abs([s[0].data, s[1].data]).sum()
        for s in (plain, favoured)
    ]
    assert shares[1] > shares[0]


def afterwards(solution, head, folder):
    """Do with a solution what MNE's users do; return the morphed estimate."""
    src, whole = head.forward["src"], solution.expand()
    assert_allclose(
        (solution[0] - solution[-1]).expand(whole[0].vertices).data,
        whole[0].data - whole[-1].data,
    )
    label = mne.Label(src[0]["vertno"][30:50], hemi="lh", subject="fsaverage5")
    course = whole[0].extract_label_time_course(label, src, mode="mean")
    assert_allclose(course[0], whole[0].data[30:50].mean(axis=0))
    whole[0].save(folder / "estimate")
    assert_allclose(
        mne.read_source_estimate(folder / "estimate").data, whole[0].data, rtol=1e-6
    )
    mne.write_evokeds(folder / "residual-ave.fif", solution.residuals)
    assert_allclose(
        mne.read_evokeds(folder / "residual-ave.fif", 0).times,
        solution[0].times,
        atol=1e-7,
    )
    copy = pickle.loads(pickle.dumps(solution))
    assert (type(copy), repr(copy)) == (type(solution), repr(solution))
    assert_array_equal(copy[solution.names[0]].data, solution[0].data)
    finer = [np.arange(642)] * 2
    morph = mne.compute_source_morph(
        whole[0],
        "fsaverage5",
        "fsaverage5",
        head.subjects_dir,
        spacing=finer,
        smooth="nearest",
    )
    return morph.apply(whole[0])


def test_what_comes_afterwards(method, clean, meeg, tmp_path):
    solution = run(method, *clean)
    morphed = afterwards(solution, meeg, tmp_path)
    assert finds(solution, meeg.forward, SOURCES)
    assert (
        morphed.data.any(axis=1).mean()
        < 2 * solution.expand()[0].data.any(axis=1).mean()
    )


def test_an_empty_estimate_works_afterwards(clean, meeg, tmp_path):
    with pytest.warns(RuntimeWarning, match="empty"):
        solution = run("l21", *clean, alpha=100)
    assert not afterwards(solution, meeg, tmp_path).data.any()
    src = meeg.forward["src"]
    assert [len(label) for label in mxn.label_conditions(solution, src).values()] == [
        0,
        0,
    ]
    assert solution.to_dipoles() == {"a": [], "b": []}
    assert (
        mxn.dipole_localization_error(mne.Label([1], hemi="lh"), solution[0], src)
        == np.inf
    )


def test_a_grid_with_placeholder_normals_warns(meg_info):
    src = mne.setup_volume_source_space(
        pos=15.0, sphere=(-0.04, 0, 0.08, 0.022), mindist=0
    )
    forward = sphere_forward(meg_info, src)
    evokeds, noise_cov = record(meg_info, forward["sol"]["data"][:, [1, 1]])
    with pytest.warns(RuntimeWarning, match="placeholder"):
        run("l2", evokeds, forward, noise_cov, loose=0.2)


def test_weights_of_another_subject_are_refused(clean):
    weights = mne.SourceEstimate(np.ones((1, 1)), [[3], []], 0, 1, "someone")
    with pytest.raises(ValueError, match="weights is of subject 'someone'"):
        run("l2", *clean, weights=weights)
