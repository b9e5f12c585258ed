"""Disks, the shared shift and the search, against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mne_mixednorm.solvers.patches.dictionary import Candidates, Disks, Mesh
from mne_mixednorm.solvers.patches.posterior import size_odds, size_prior
from mne_mixednorm.solvers.patches.search import PatchSearch, Settings
from mne_mixednorm.solvers.patches.sensors import Sensors, motions, skull_motion


def potentials(sensors, points, axes):
    """Of dipoles in an infinite medium, sources × axes × sensors."""
    arms = sensors - points[:, None]
    return axes @ (arms / np.linalg.norm(arms, axis=2, keepdims=True) ** 3).mT


def sheet(side, step, every=1):
    points = step * np.indices((side, side, 1)).reshape(3, -1).T.astype(float)
    tree = KDTree(points)
    lengths = sparse.csr_array(tree.sparse_distance_matrix(tree, 2.3 * step))
    return Mesh(points, lengths, np.arange(0, len(points), every))


@pytest.mark.parametrize("n_pairs", [1, 1e4, 1e8])
def test_distances_equal_those_on_the_whole_mesh(n_pairs, monkeypatch):
    monkeypatch.setattr("mne_mixednorm.solvers.patches.dictionary._N_PAIRS", n_pairs)
    mesh = sheet(30, 0.004, every=7)
    centres = np.array([128, 3, 64, 65, 0])
    whole = dijkstra(mesh.lengths, indices=mesh.sources[centres])[:, mesh.sources]
    found = mesh.distances(centres, 0.031)
    assert_array_equal(found.toarray() > 0, whole <= 0.031)
    assert_allclose(found.toarray(), np.where(whole <= 0.031, whole, 0), atol=1e-8)


def test_disks_and_ovals_have_their_area_and_keep_the_prior_mass():
    mesh, radii = sheet(17, 0.002), [0.005, 0.006, 0.01]
    disks = pickle.loads(pickle.dumps(Disks.of(mesh, radii)))
    fine = disks.refine(np.zeros(len(disks.coarse)))
    assert len(disks.coarse) < 0.5 * len(fine)
    shapes = disks.add_variants(fine, 1.0 * (fine.centres == 17**2 // 2))
    for candidates in (disks.coarse, fine, shapes):
        assert np.exp(candidates.log_prior).sum() == pytest.approx(1)
    disk, *variants = np.flatnonzero(
        (shapes.centres == 17**2 // 2) & (shapes.radii == 0.01)
    )
    members = (shapes.weights >= 0.5).toarray()
    assert 0.002**2 * members[disk].sum() == pytest.approx(np.pi * 0.01**2, rel=0.15)
    shapes = [mesh.points[members[k], :2].T for k in variants]
    spreads = [np.linalg.eigvalsh(np.cov(points)) for points in shapes]
    assert max(long / short for short, long in spreads) > 3


@pytest.mark.parametrize(("n_orient", "left"), [(3, 0.35), (1, 0.45)])
def test_motions_predict_the_gain_of_a_moved_head(n_orient, left):
    rng = np.random.default_rng(0)
    sensors, points = (Rotation.random(n, rng).apply([0, 0, 1]) for n in (150, 3000))
    sensors, points = 0.11 * sensors, points * rng.uniform(0.04, 0.065, (3000, 1))
    axes = Rotation.random(3000, rng).as_matrix()[:, :n_orient]

    gain, theta = (
        potentials(sensors, points, axes),
        np.array([1, -0.5, 0.5, 1, 0.5, -1, 0.4]),
    )
    turn = Rotation.from_rotvec(0.025 * theta[3:6]).as_matrix()
    moved = (1 + 0.025 * theta[6]) * points @ turn.T + 0.0025 * theta[:3]
    moved = potentials(sensors, moved, axes @ turn.T)
    predicted = gain @ expm(np.tensordot(theta, motions(gain, axes, points), 1)).T
    assert np.linalg.norm(moved - predicted) < left * np.linalg.norm(moved - gain)


def test_a_shift_shared_by_conditions_is_found_from_the_folds():
    flat, rng = sheet(31, 0.002), np.random.default_rng(0)
    x, y, _ = (flat.points - 0.03).T * 250
    points = np.c_[x / 250, y / 250, 0.05 + 0.004 * (np.sin(x) + np.cos(0.8 * y))]
    normals = np.c_[-np.cos(x), 0.8 * np.sin(0.8 * y), np.ones(len(x))][:, None]
    sensors = 0.1 * Rotation.random(100, rng).apply([0, 0, 1])
    axes = np.broadcast_to(np.eye(3), (len(x), 3, 3))
    gain, shift = potentials(sensors, points, normals), np.array([0.004, -0.003, 0])
    true = potentials(sensors, points + shift, normals)[:, 0]
    centres = [170, 256, 300, 395, 480, 570, 690, 760]
    inside = np.linalg.norm(flat.points - flat.points[centres, None], axis=2) < 0.007
    data = [100 * field[:, None] / np.linalg.norm(field) for field in inside @ true]
    disks = Disks.of(flat, [0.005, 0.007, 0.01])

    def solve(moves):
        prepared = Sensors.of(disks, gain, moves, np.eye(100), gain[:, 0])
        search = PatchSearch(disks, Settings([1, 1, 1], 1, np.array([1, 1e-9]), 1))
        for field in data:
            search.add(prepared, field, 0)
        scores = np.array([patch.probability for (patch,) in search.run()])
        overlap = 2 * scores[inside].sum() / (scores.sum() + inside.sum())
        return search.shared().mean, overlap

    moves = motions(potentials(sensors, points, axes), axes, points)
    theta, overlap = solve(moves)
    assert_allclose(0.0025 * theta[:2], shift[:2], atol=0.001)
    assert overlap > 0.65
    assert solve(0 * moves)[1] < overlap - 0.02


def test_a_wrong_skull_changes_the_field_of_electrodes_alone():
    rng = np.random.default_rng(0)
    whitener, fields = rng.standard_normal((8, 8)), rng.standard_normal((40, 8))
    moves, is_eeg = rng.standard_normal((7, 8, 8)), np.arange(8) < 3
    of_all, of_some, of_none = (
        np.linalg.solve(whitener, skull_motion(moves, whitener, fields, mask))
        for mask in (is_eeg | True, is_eeg, is_eeg & False)
    )
    assert_allclose(whitener @ of_all, 4 * moves[6])
    assert_allclose(of_some, is_eeg[:, None] * of_all, atol=1e-9)
    assert not of_none.any()


def test_the_effective_number_of_sources_follows_the_weights():
    weights = sparse.csr_array([[1.0, 1, 1, 0], [0, 0, 0, 0.3], [1, 0.5, 0, 0]])
    candidates = Candidates(weights, np.zeros(3), np.arange(3), np.ones(3))
    assert_allclose(candidates.n_effective, [3, 1, 1.8])


def test_few_sources_have_no_motions():
    rng = np.random.default_rng(0)
    assert not motions(
        rng.random((5, 1, 9)), np.ones((5, 1, 3)), rng.random((5, 3))
    ).any()


@pytest.fixture(scope="module")
def ball():
    """Sources in a ball, with their gain, and a search for data of unit noise."""
    rng = np.random.default_rng(0)
    points = 0.01 * (np.indices((13, 13, 13)).reshape(3, -1).T - 6.0)
    points = points[np.linalg.norm(points, axis=1) < 0.065]
    tree = KDTree(points)
    lengths = sparse.csr_array(tree.sparse_distance_matrix(tree, 0.018))
    disks = Disks.of(Mesh(points, lengths, np.arange(len(points))), [0.005, 0.012])
    sensors = 0.1 * Rotation.random(50, rng).apply([0, 0, 1])
    gain = potentials(sensors, points, np.eye(3)) / 100
    whitener = np.linalg.inv(
        np.linalg.cholesky(np.cov(np.vstack(gain).T) + 0.05 * np.eye(50))
    )
    white = gain @ whitener.T
    prepared = Sensors.of(
        disks, white, np.zeros((7, 50, 50)), whitener, np.vstack(gain)
    )

    def solve(signal, seed=0):
        noise = np.random.default_rng(seed).standard_normal(signal.shape)
        search = PatchSearch(disks, Settings([1, 1, 1], 1, np.array([1, 1e-9]), 8))
        search.add(prepared, signal + noise, 4)
        places = [p.probability @ points / p.probability.sum() for p in search.run()[0]]
        return np.reshape(sorted(map(tuple, places)), (-1, 3)), search.responses[0]

    def dipole(place):
        field = white[tree.query(place)[1], 2]
        return field / np.linalg.norm(field)

    return solve, dipole, white, whitener


def test_diffuse_activity_gets_its_share_and_no_patch(ball):
    solve, dipole, white, _ = ball
    rng = np.random.default_rng(1)
    diffuse = np.tensordot(
        white, rng.standard_normal((len(white), 3, 3)), ((0, 1), (0, 1))
    )
    focus = 100 * np.outer(dipole([0.04, 0, 0.03]), [1, 0, 0])
    places, response = solve(focus + 60 * diffuse / np.linalg.norm(diffuse))
    assert_allclose(places, [[0.04, 0, 0.03]], atol=0.006)
    assert response.diffuse_share == pytest.approx(60**2 / (60**2 + 100**2), abs=0.1)
    assert solve(focus)[1].diffuse_share < 0.02


@pytest.mark.parametrize("strength", [300, 1e9])
def test_wrong_sensor_gains_make_no_further_patch(ball, strength):
    solve, dipole, _, whitener = ball
    gains = 1 + 0.1 * np.random.default_rng(2).standard_normal(50)
    field = whitener @ (gains * np.linalg.solve(whitener, dipole([0, 0.04, 0.03])))
    assert_allclose(solve(strength * field[:, None])[0], [[0, 0.04, 0.03]], atol=0.006)


def test_a_mirrored_pair_is_two_patches_and_a_deep_source_one(ball):
    solve, dipole, *_ = ball
    pair = [[-0.03, 0, 0], [0.03, 0, 0]]
    assert_allclose(solve(20 * sum(map(dipole, pair))[:, None])[0], pair, atol=0.02)
    assert_allclose(solve(20 * dipole([0, 0, 0])[:, None])[0], [[0, 0, 0]], atol=0.011)


def test_many_patches_do_not_pass_for_diffuse_activity(ball):
    solve, dipole, *_ = ball
    places = 0.01 * np.array(
        [(-4, 0, 3), (-2, -4, -2), (-1, 4, -3), (1, -4, 3), (2, 4, 3), (4, 0, -3)]
    )
    latencies = np.c_[[2, 3, 4, 5, 2.5, 4.5]]
    courses = np.exp(-0.5 * ((np.arange(8) - latencies) / 1.2) ** 2)
    found, response = solve(50 * np.transpose([dipole(p) for p in places]) @ courses)
    assert_allclose(found, places, atol=0.01)
    assert response.diffuse_share < 0.05


def test_a_slow_patch_below_the_principal_components_is_found(ball):
    solve, dipole, *_ = ball
    signal = np.zeros((50, 200))
    assert not len(solve(signal)[0])
    signal[:, -1] = 10 * dipole([0.04, 0, 0.03])
    assert_allclose(solve(signal)[0], [[0.04, 0, 0.03]], atol=0.015)


def test_likeness_of_sizes_leaves_a_single_patch_its_prior():
    radii = np.array([3.0, 4, 7, 8, 20])
    odds = size_odds(radii, radii)
    assert_allclose(size_prior(radii) @ odds, 1)
    assert_allclose(odds.mean(axis=1), 1)
    pairs = odds.T * size_prior(radii) @ odds
    assert pairs[2, 3] > 1 > pairs[2, 4]
