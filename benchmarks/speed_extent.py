"""TV-L1 against plain ADMM, and its growth with the sources."""

from functools import partial

import numpy as np
from common import comparison, peak_megabytes, sample, save, timed

from mne_mixednorm.methods.pipeline import Models, prepare
from mne_mixednorm.methods.tv_l1.localize import tv_penalty
from mne_mixednorm.model.gain import Priors
from mne_mixednorm.observation.observation import Window
from mne_mixednorm.solvers import solve_tv_l1
from mne_mixednorm.solvers.core.linalg import one_thread
from mne_mixednorm.solvers.tv.admm import Admm
from mne_mixednorm.solvers.tv.solver import TvSolver


def one_column() -> None:
    evokeds, *models = sample("ico-5")
    [problem] = prepare(
        evokeds[1].copy().pick("eeg"),
        Models(*models),
        Window(0.1, 0.1),
        Priors(0, None, in_penalty=True),
    ).runs
    gain, data, penalty = problem.gain, problem.data, tv_penalty(problem, 0.3, None)
    warm, target = TvSolver(gain, data, penalty), 5e-7 * np.sum(data**2)
    lam = warm.lam_of(10)
    solve = partial(solve_tv_l1, gain, data, lam, edges=penalty.edges, sparsity=0.3)
    solve()
    ours, _ = timed(solve, 5)

    def admm(rho: float | None, n_steps: int = 10**5) -> tuple[float, float]:
        algorithm = Admm(warm.fields, data, penalty)
        if rho:
            algorithm.next_tuning = np.inf
            algorithm.splitting.set_scale(rho)
        with one_thread():
            for _ in range(n_steps):
                if (gap := algorithm.advance(lam, target, 50).gap) <= target:
                    break
        return gap, algorithm.splitting.scale

    # The value of ρ that is ahead after 300 iterations runs to the end.
    rhos = admm(None, 10)[1] * 3.0 ** np.arange(-3, 4)
    rho = min(rhos, key=lambda rho: admm(rho, 6)[0])
    seconds, (gap, _) = timed(partial(admm, rho))
    row = comparison("one column", ours, f"ADMM, rho = {rho:.2g}", seconds)
    rows = [row | {"Peer's gap": 2 * gap / np.sum(data**2)}]
    save("speed_tv", rows)

    rows, size = [], len(warm.fields)
    for copies in (1, 10):  # so many cortices, with lead fields that differ a little
        fields = np.tile(gain.T, (copies, 1))
        fields *= np.random.default_rng(0).uniform(0.9, 1.1, (len(fields), 1))
        edges = np.concatenate([penalty.edges + size * k for k in range(copies)])
        solve = partial(solve_tv_l1, fields.T, data, lam, edges=edges, sparsity=0.3)
        rows.append(
            {
                "Sources": len(fields),
                "Time (s)": timed(solve)[0],
                "Peak memory (MB)": peak_megabytes(solve),
            }
        )
    save("scaling_tv", rows)


def main() -> None:
    one_column()
