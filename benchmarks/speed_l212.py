"""l212 against FISTA, and how it scales."""

from functools import partial

import numpy as np
from common import comparison, peak_megabytes, sample, save, timed
from scenarios import fixed_forward

from mne_mixednorm.methods.minimum_norm import SquaredNorm
from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window
from mne_mixednorm.solvers import solve_l212


def against_fista() -> None:
    evokeds, *models = sample("ico-5")
    priors = Priors(0, minimum_norm_depth=True)
    problem = prepare(evokeds, Models(*models), Window(0.07, 0.12), priors)
    weights = problem.penalty((2, 1, 2), by_nave=True).weights
    solve = partial(
        solve_l212,
        problem.gains[0],
        problem.data,
        lengths=problem.lengths,
        penalty_weights=weights,
    )
    ours, _ = timed(partial(solve, 1 / 9), 3)
    method = SquaredNorm("l212", (2, 1, 2), "auto", 1e-6, None)
    auto, solution = timed(partial(method.solve, problem, "discrepancy"), 3)
    cold, _ = timed(partial(solve, solution.regularization), 3)
    seconds, fista = timed(partial(solve, 1 / 9, solver="fista"))
    rows = [
        comparison("lambda2 = 1/9", ours, "FISTA", seconds) | {"Peer's gap": fista.gap},
        comparison(
            'lambda2 = "auto"', auto, "our cold solve at the value chosen", cold
        ),
    ]
    save("speed_l212", rows)


def scaling() -> None:
    """Grow the paper's size. More sources are random mixtures of neighbours."""
    rng, forward = np.random.default_rng(0), fixed_forward(meg="ctf151")
    template, rows = forward["sol"]["data"].T.astype(float), []
    triangles = np.vstack(
        [s["tris"] + 10242 * side for side, s in enumerate(forward["src"])]
    )
    for n_sources, length in ((55_000, 6), (550_000, 6), (55_000, 60)):
        fields = np.zeros((n_sources, 151))
        corners = triangles[rng.integers(len(triangles), size=n_sources)]
        for corner, share in zip(
            corners.T, rng.dirichlet([1, 1, 1], n_sources).T, strict=True
        ):
            fields += share[:, np.newaxis] * template[corner]
        fields /= np.linalg.norm(fields, axis=1, keepdims=True) ** 0.8
        gain = fields.T * np.sqrt(151) / np.linalg.norm(fields)
        seconds = []
        for draws in map(np.random.default_rng, range(5)):
            data = template[draws.integers(20484, size=5)].T.repeat(length, axis=1)
            data = 10 * data / data.std() + draws.standard_normal(data.shape)
            solve = partial(solve_l212, gain, data, 1 / 9, lengths=[length] * 5)
            took, fit = timed(solve)
            seconds.append(took)
        rows.append(
            {
                "Sources": n_sources,
                "Samples": f"5 × {length}",
                "Mean time (s)": np.mean(seconds),
                "Slowest (s)": max(seconds),
                "Peak memory (MB)": peak_megabytes(solve),
                "Gain (MB)": gain.nbytes / 1e6,
                "Result (MB)": fit.values.nbytes / 1e6,
            }
        )
    save("scaling_l212", rows)


def main() -> None:
    against_fista()
    scaling()
