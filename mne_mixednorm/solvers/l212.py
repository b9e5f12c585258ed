"""The l212 prior on arrays."""

from typing import Any

from .._checks import check_option, check_positive
from .._docs import fill_doc
from .fit import Fit
from .inputs import check_lengths, check_penalty_weights, check_system
from .l212_shares import ShareSolver
from .monitor import Monitor, warn_unless_converged
from .penalties import MixedNormPenalty
from .proximal import proximal_gradient


@fill_doc
def solve_l212(
    gain: Any,
    data: Any,
    lam: float,
    *,
    lengths: Any,
    n_orient: int = 1,
    penalty_weights: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Fit:
    """Minimise ½‖M − GX‖² + (λ/2) Σ_i (Σ_k √w_ik ‖X_ik‖)².

    X_ik is the block of source i, with all its orientations, in condition k.

    Parameters
    ----------
    $system
    $lam
    $lengths
    $n_orient
    $penalty_weights
    $solver
    $tol
    $max_iter

    Returns
    -------
    $fit

    Examples
    --------
    The stronger of two conditions takes the source:

    >>> solve_l212([[1.0]], [[4.0, 1.0]], 1.0, lengths=[1, 1]).coef.round(6)
    array([[2., 0.]])
    """
    gain, data = check_system(gain, data, n_orient)
    lam, lengths = check_positive("lam", lam), check_lengths(lengths, data.shape[1])
    n_sources = gain.shape[1] // n_orient
    weights = check_penalty_weights(penalty_weights, n_sources, len(lengths))
    check_option("solver", solver, ("auto", "ista", "fista"))
    monitor = Monitor(data, tol, max_iter)
    if solver == "auto":
        fit = ShareSolver(gain, data, lengths, n_orient, weights).solve(lam, monitor)
    else:
        penalty = MixedNormPenalty(lam, (2, 1, 2), lengths, n_orient, weights)
        fit = proximal_gradient(gain, data, penalty, monitor, solver, n_orient)
    return warn_unless_converged(fit, tol)
