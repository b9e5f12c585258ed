"""The l212 prior, which separates conditions."""

from typing import Any

import mne
import numpy as np

from .._docs import fill_doc
from .._typing import Array, Verbose
from ..problem.conditions import Evokeds
from ..problem.orientation import Loose
from ..problem.prepare import prepare
from ..problem.problem import Problem
from ..problem.whitening import Rank
from ..selection.curve import Selection
from ..selection.quadratic import adaptive_discrepancy
from ..solution import Solution
from ..solvers.l212_shares import ShareSolver
from ..solvers.monitor import Monitor
from ..solvers.penalties import MixedNormPenalty
from ..solvers.proximal import proximal_gradient
from ..solvers.ridge import RidgeSpectrum
from .options import check_lambda2, check_solver
from .wrap import value_of, wrap_fit


@fill_doc
@mne.verbose
def localize_l212(
    evokeds: Evokeds,
    forward: mne.Forward,
    noise_cov: mne.Covariance,
    lambda2: float | str = "auto",
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    loose: Loose = "auto",
    depth: float | None = 0.8,
    rank: Rank = None,
    weights: Any = None,
    pick_ori: str | None = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    verbose: Verbose = None,
) -> Solution:
    """Localise conditions jointly, so that each source serves few of them.

    Minimises ½‖M − GX‖² + (λ/2) Σ_i (Σ_k √w_k ‖X_ik‖)², where X_ik is source i in
    condition k (Kowalski & Gramfort, 2010). The weights w_k = mean(nave) / nave_k make
    the conditions compete in A·m. The estimate is dense: every source keeps its
    strongest condition, and :func:`label_conditions` turns it into regions.

    Parameters
    ----------
    $inputs
    lambda2 : float | "auto" | "discrepancy"
        The penalty λ, as in :func:`mne.minimum_norm.apply_inverse`. Both names choose
        the one at which the residual has the energy of the noise.
    $window
    $priors
    $solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    $solution
    """
    lambda2 = check_lambda2(lambda2, ("discrepancy",))
    check_solver(solver, ("ista", "fista"), tol, max_iter)
    problem = prepare(
        evokeds, forward, noise_cov, tmin, tmax, loose, depth, rank, weights, pick_ori
    )
    gain, data, lengths = problem.gain, problem.data, problem.lengths
    competition = nave_weights(problem, 2)
    fast = ShareSolver(gain, data, lengths, problem.n_orient, competition)
    choice = _discrepancy(fast, problem) if isinstance(lambda2, str) else lambda2
    lam, monitor = value_of(choice), Monitor(data, tol, max_iter)
    if solver == "auto":
        fit = fast.solve(lam, monitor)
    else:
        penalty = MixedNormPenalty(
            lam, (2, 1, 2), lengths, problem.n_orient, competition
        )
        fit = proximal_gradient(gain, data, penalty, monitor, solver, problem.n_orient)
    del fast
    return wrap_fit("l212", problem, fit, choice, tol, dense=True)


def nave_weights(problem: Problem, inner_exponent: int) -> Array:
    """Return the penalty weights that undo each condition's factor √nave."""
    naves = np.array([condition.nave for condition in problem.conditions], dtype=float)
    weights = (naves.mean() / naves) ** (inner_exponent / 2)
    return np.broadcast_to(weights, (len(problem.sources.indices), len(naves)))


def _discrepancy(fast: ShareSolver, problem: Problem) -> Selection:
    def spectrum_after(lam: float, accuracy: float) -> RidgeSpectrum:
        fast.improve(lam, Monitor(problem.data, 1e-14, 30), accuracy)
        return fast.spectrum()

    return adaptive_discrepancy(spectrum_after, fast.spectrum(), problem.noise.energy)
