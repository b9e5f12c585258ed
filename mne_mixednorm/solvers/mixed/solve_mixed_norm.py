"""Any three-level mixed norm on arrays, and l212 by its name."""

from typing import Any

from ..._utils.checks import check_option, check_positive
from ..._utils.docs import fill_doc
from ..core.inputs import check_lengths, check_penalty_weights, check_system
from ..core.outer_loop import Monitor, warn_unless_converged
from ..core.penalties import L212, MixedNormPenalty, check_norm
from ..core.proximal import proximal_gradient
from ..fit import Fit
from ..l21.solver import sparse_solver
from ..l212.solver import CompetitionSolver


@fill_doc
def solve_mixed_norm(
    gain: Any,
    data: Any,
    lam: float,
    *,
    norm: tuple[int, int, int],
    lengths: Any,
    n_orient: int = 1,
    penalty_weights: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Fit:
    """Minimise ½‖M − GX‖² + (λ/r)‖X‖ʳ, for a three-level :class:`MixedNorm`.

    A source's orientations at one sample count as one entry, by their l2 norm.

    Parameters
    ----------
    $system
    $lam
    $norm
    $lengths
    $n_orient
    $penalty_weights
    $solver
    $tol
    $max_iter

    Returns
    -------
    $fit

    See Also
    --------
    MixedNorm : The norm, its dual and its prox.

    References
    ----------
    $kowalski2010

    $beck2009

    Examples
    --------
    The Elitist-Lasso keeps each source's largest samples:

    >>> fit = solve_mixed_norm([[1.0]], [[6.0, 1.0]], 1.0, norm=(1, 2, 2), lengths=[2])
    >>> fit.coef.round(6)
    array([[3., 0.]])
    """
    gain, data = check_system(gain, data, n_orient)
    lam, lengths = check_positive("lam", lam), check_lengths(lengths, data.shape[1])
    n_sources = gain.shape[1] // n_orient
    weights = check_penalty_weights(penalty_weights, n_sources, len(lengths))
    penalty = MixedNormPenalty(lam, check_norm(norm), lengths, n_orient, weights)
    check_option("solver", solver, ("auto", "ista", "fista"))
    monitor = Monitor(data, tol, max_iter)
    if solver != "auto":
        fit = proximal_gradient(gain, data, penalty, monitor, solver, n_orient)
    elif penalty.norm[2] == 1:
        fit = sparse_solver(gain, data, penalty).solve(lam, monitor)
    else:
        fit = CompetitionSolver(gain, data, penalty).solve(lam, monitor)
    return warn_unless_converged(fit, tol)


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

    See Also
    --------
    mne_mixednorm.localize_l212 : The same on MNE objects.

    References
    ----------
    $kowalski2010

    Examples
    --------
    The stronger of two conditions takes the source:

    >>> solve_l212([[1.0]], [[4.0, 1.0]], 1.0, lengths=[1, 1]).coef.round(6)
    array([[2., 0.]])
    """
    return solve_mixed_norm(
        gain,
        data,
        lam,
        norm=L212,
        lengths=lengths,
        n_orient=n_orient,
        penalty_weights=penalty_weights,
        solver=solver,
        tol=tol,
        max_iter=max_iter,
    )
