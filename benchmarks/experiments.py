"""Evoked experiments on the heads of ``heads.py``, and the errors of what is found in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import heads
import mne
import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import mne_mixednorm as mxn
from mne_mixednorm.model.source_space import distance_matrix, source_positions
from mne_mixednorm.results.labels import make_label, region_sources
from mne_mixednorm.simulation import TrueHead

WINDOW = {"tmin": 0.07, "tmax": 0.13}
MISSED = 50.0  # mm, the error of an empty label
FAR = 0.01  # metres from the truth, where a confident source is plainly wrong
# The template's sources are not on the true cortex. They count as active this near it.
TEMPLATE_REACH = 0.004


def fingers(head: TrueHead, run: int, rng: np.random.Generator) -> dict:
    patches = head.random_patches([0.007] * 3, adjacent=True, rng=rng)
    return {
        "thumb": patches[:1],
        "index": patches[1:2],
        "middle": patches[2:],
        "silent": [],
    }


def extents(head: TrueHead, run: int, rng: np.random.Generator) -> dict:
    return {
        "response": head.random_patches(rng.uniform(0.006, 0.02, 1 + run % 3), rng=rng)
    }


def similar_patches(count: int, smallest: float, largest: float) -> Callable:
    def make(head: TrueHead, run: int, rng: np.random.Generator) -> dict:
        radii = rng.uniform(smallest, largest, count)
        return {"response": head.random_patches(radii, rng=rng)}

    return make


def strip(head: TrueHead, run: int, rng: np.random.Generator) -> dict:
    """Return the cortex within 4.5 mm of a shortest path of 36 mm."""
    graph = distance_matrix(head._cortex.edges, head._cortex.positions)
    (seed,) = head.random_patches([0.003], rng=rng)
    path = [region_sources("seed", seed, head.src)[0]]
    distance, previous = dijkstra(
        graph, indices=path[0], limit=0.036, return_predecessors=True
    )
    path.append(rng.choice(np.flatnonzero(np.isfinite(distance) & (distance > 0.035))))
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    inside = np.isfinite(dijkstra(graph, indices=path, limit=0.0045, min_only=True))
    return {"response": [make_label(head.src, np.flatnonzero(inside), "strip")]}


class Scenario(NamedTuple):
    """What is active, and how it is recorded and inverted."""

    conditions: Callable[[TrueHead, int, np.random.Generator], dict]
    snr: float  # of each patch, as a ratio of amplitudes
    diffuse: float = 0.0
    on_template: bool = False


SCENARIOS = {
    **{f"fingers, SNR {snr}": Scenario(fingers, snr) for snr in (4, 10, 30)},
    **{f"extents, SNR {snr}": Scenario(extents, snr) for snr in (4, 10, 30)},
    "strip": Scenario(strip, 8),
    "large": Scenario(similar_patches(1, 0.026, 0.036), 8),
    "six patches": Scenario(similar_patches(6, 0.006, 0.014), 4),
    "diffuse": Scenario(similar_patches(1, 0.006, 0.014), 8, diffuse=0.4),
    "template": Scenario(extents, 10, on_template=True),
}


class Experiment(NamedTuple):
    """What the methods get, and the truth. Positions are in metres in the MRI frame."""

    evokeds: list[mne.Evoked]
    forward: mne.Forward
    noise_cov: mne.Covariance
    data_cov: mne.Covariance  # of the trials in the window, for a beamformer
    scenario: str
    sensors: str
    positions: np.ndarray  # of the forward's sources
    truth: dict[str, np.ndarray]  # by condition: the positions of the active cortex
    active: dict[str, np.ndarray]  # by condition: which sources count as active
    n_patches: dict[str, int]


def experiment(
    sensors: str, run: int, scenario: str, cortices: tuple[str, ...] = heads.EVALUATION
) -> Experiment:
    """Simulate one run. The cortices take turns, and each run has its coregistration."""
    design, cortex = SCENARIOS[scenario], cortices[run % len(cortices)]
    head = heads.true_head(cortex, sensors)
    rng = np.random.default_rng([run, *f"{cortex} {scenario}".encode()])
    conditions = design.conditions(head, run, rng)
    simulation = mxn.simulation.simulate_trials(
        head, conditions, snr=design.snr**2, diffuse=design.diffuse, rng=rng
    )
    seed = int(np.random.default_rng([run, *cortex.encode()]).integers(2**31))
    forward = heads.wrong_forward(
        heads.TEMPLATE if design.on_template else cortex, sensors, seed
    )
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    positions = mne.transforms.apply_trans(to_mri, source_positions(forward["src"]))
    truth, active = {}, {}
    for name, label in simulation.labels.items():
        truth[name] = head._cortex.positions[region_sources(name, label, head.src)]
        distances = KDTree(truth[name]).query(positions)[0]
        active[name] = distances < (TEMPLATE_REACH if design.on_template else 1e-5)
        if active[name].any() and not design.on_template:
            truth[name] = positions[
                active[name]
            ]  # so that a perfect label has no error
    return Experiment(
        evokeds=simulation.evokeds,
        forward=forward,
        noise_cov=simulation.noise_cov,
        data_cov=mne.compute_covariance(simulation.epochs, **WINDOW),
        scenario=scenario,
        sensors=sensors,
        positions=positions,
        truth=truth,
        active=active,
        n_patches={name: len(patches) for name, patches in conditions.items()},
    )


def mean_error(case: Experiment, found: dict[str, np.ndarray]) -> float:
    """Return the DLE in mm of positions found, over the conditions that respond."""
    errors = []
    for name, true in case.truth.items():
        if len(true) and len(found[name]):
            missed = KDTree(found[name]).query(true)[0].mean()
            spurious = KDTree(true).query(found[name])[0].mean()
            errors.append(1e3 * (missed + spurious) / 2)
        elif len(true):
            errors.append(MISSED)
    return float(np.mean(errors))


def localize(
    method: str, case: Experiment, model: mxn.Model | None = None, **options: Any
) -> dict:
    """Run one of this package's methods, and measure its labels and its probabilities."""
    function = getattr(mxn, f"localize_{method}")
    forward = model or case.forward
    solution = function(case.evokeds, forward, case.noise_cov, **WINDOW, **options)
    src = case.forward["src"]
    found = {
        name: case.positions[region_sources(name, label, src)]
        for name, label in mxn.label_conditions(solution, src).items()
    }
    measures: dict[str, Any] = {"dle": mean_error(case, found)}
    if "silent" in found:
        measures["silent"] = len(found["silent"]) > 0
    if method == "patches":
        stated = np.concatenate([solution.scores[name].data[:, 0] for name in found])
        active = np.concatenate([case.active[name] for name in found])
        distances = np.concatenate(
            [KDTree(case.truth[name]).query(case.positions)[0] for name in found]
        )
        measures["stated"] = stated[stated > 0.05]
        measures["active"] = active[stated > 0.05]
        measures["confident and far"] = np.any(distances[stated > 0.7] > FAR)
        measures["brier"] = np.sum((stated - active) ** 2) / max(active.sum(), 1)
    return measures
