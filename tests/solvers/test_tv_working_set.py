import numpy as np
import pytest

from mne_mixednorm.solvers import solve_tv_l1
from mne_mixednorm.solvers.core.outer_loop import Monitor
from mne_mixednorm.solvers.tv import working_set
from mne_mixednorm.solvers.tv.penalty import TvPenalty
from mne_mixednorm.solvers.tv.solver import TvSolver

SIZE = 300
EDGES = np.c_[np.arange(SIZE - 1), np.arange(1, SIZE)]


def smooth_system():
    """Return a gain that blurs a line, as a head does, and two patches with noise."""
    rng = np.random.default_rng(0)
    distances = np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, SIZE)
    gain, coef = 1 / (1 + (distances / 0.05) ** 2), np.zeros((SIZE, 12))
    coef[40:70], coef[200:220] = rng.standard_normal((2, 12))
    return gain, gain @ coef + rng.standard_normal((60, 12))


# The second makes the subspace far too small, which the solver must notice.
@pytest.mark.parametrize(("sensitivity", "enlarged"), [(0.1, False), (4, True)])
def test_the_sensor_subspace_does_not_change_the_solution(
    sensitivity, enlarged, monkeypatch
):
    monkeypatch.setattr(working_set, "_MIN_SENSITIVITY", sensitivity)
    gain, data = smooth_system()
    solver = TvSolver(gain, data, TvPenalty(EDGES, np.ones(SIZE), 0.6))
    lam = solver.lam_of(10)
    fit = solver.solve(lam, Monitor(data, 1e-7, None))
    algorithm = solver.algorithms[0]
    assert working_set.temporal_basis(solver.fields, data).shape[1] == 2
    assert algorithm.axes.shape[1] < 20
    assert (algorithm.safety_factor > 1) == enlarged

    def objective(coef):
        steps, sizes = (
            np.linalg.norm(x, axis=1) for x in (np.diff(coef, axis=0), coef)
        )
        penalty = steps.sum() + 0.6 * sizes.sum()
        return np.sum((data - gain @ coef) ** 2) / 2 + lam * penalty

    plain = solve_tv_l1(
        gain, data, lam, edges=EDGES, sparsity=0.6, solver="admm", tol=1e-7
    )
    assert fit.converged
    assert objective(fit.coef) == pytest.approx(
        objective(plain.coef), abs=1e-7 * np.sum(data**2) / 2
    )
