"""l21 and the Lasso on arrays, for one penalty or a path."""

from typing import Any

import numpy as np

from ..._utils.checks import check_array, check_positive
from ..._utils.docs import fill_doc
from ..core.inputs import check_models
from ..core.linalg import side_by_side
from ..core.outer_loop import Monitor, warn_unless_converged
from ..core.penalties import L1, L21, MixedNormPenalty, Norm
from ..fit import Fit
from .solver import check_sparse_options, sparse_solver


@fill_doc
def solve_l21(
    gain: Any,
    data: Any,
    lam: float,
    *,
    n_orient: int = 1,
    l2_ratio: float = 0.0,
    solver: str = "auto",
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Fit:
    """Minimise ½‖M − GX‖² + λ Σ_i ‖X_i‖.

    X_i holds all of source i's orientations and samples. The estimate is empty from
    λ = max_i ‖G_iᵀM‖ on.

    Conditions with their own sensors or heads pass ``gain`` and ``data`` as lists, one
    item each, with the same sources. Their coefficients come back side by side, and so do
    their dual points, with zeros below those that have fewer channels.

    Parameters
    ----------
    $system
    $lam
    $n_orient
    $l2_ratio
    $sparse_solver
    $tol
    $max_iter

    Returns
    -------
    $fit

    See Also
    --------
    l21_path : Several penalties.
    lambda_max : The penalty from which the estimate is empty.
    mne_mixednorm.localize_l21 : The same on MNE objects.

    References
    ----------
    $gramfort2012

    Examples
    --------
    >>> solve_l21([[1.0, 0.0], [0.0, 1.0]], [[6.0, 8.0], [1.0, 1.0]], 5.0).coef.round(3)
    array([[3., 4.],
           [0., 0.]])
    """
    lams = [check_positive("lam", lam)]
    return _path(
        L21, gain, data, lams, n_orient, l2_ratio, solver, screening, tol, max_iter
    )[0]


@fill_doc
def solve_l1(
    gain: Any,
    data: Any,
    lam: float,
    *,
    l2_ratio: float = 0.0,
    solver: str = "auto",
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Fit:
    """Minimise ½‖M − GX‖² + λ‖X‖₁: the Lasso, on each sample.

    Parameters
    ----------
    $system
    $lam
    $l2_ratio
    $sparse_solver
    $tol
    $max_iter

    Returns
    -------
    $fit

    See Also
    --------
    l1_path : Several penalties.
    mne_mixednorm.localize_l1 : The same on MNE objects.

    References
    ----------
    $fercoq

    Examples
    --------
    >>> solve_l1([[1.0]], [[6.0, -8.0, 1.0]], 5.0).coef.round(3)
    array([[ 1., -3.,  0.]])
    """
    lams = [check_positive("lam", lam)]
    return _path(L1, gain, data, lams, 1, l2_ratio, solver, screening, tol, max_iter)[0]


@fill_doc
def l21_path(
    gain: Any,
    data: Any,
    lams: Any,
    *,
    n_orient: int = 1,
    l2_ratio: float = 0.0,
    solver: str = "auto",
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> list[Fit]:
    """Run :func:`solve_l21` for several penalties, each from the last solution.

    Parameters
    ----------
    $system
    $lams
    $n_orient
    $l2_ratio
    $sparse_solver
    $tol
    $max_iter

    Returns
    -------
    $fits

    See Also
    --------
    solve_l21 : One penalty.
    mne_mixednorm.localize_path : The same on MNE objects.

    References
    ----------
    $gramfort2012

    Examples
    --------
    >>> fits = l21_path([[1.0, 0.0], [0.0, 1.0]], [[6.0, 8.0], [1.0, 1.0]], [20, 5, 1])
    >>> [len(fit.active) for fit in fits]
    [0, 1, 2]
    """
    return _path(
        L21, gain, data, lams, n_orient, l2_ratio, solver, screening, tol, max_iter
    )


@fill_doc
def l1_path(
    gain: Any,
    data: Any,
    lams: Any,
    *,
    l2_ratio: float = 0.0,
    solver: str = "auto",
    screening: str | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> list[Fit]:
    """Run :func:`solve_l1` for several penalties, each from the last solution.

    Parameters
    ----------
    $system
    $lams
    $l2_ratio
    $sparse_solver
    $tol
    $max_iter

    Returns
    -------
    $fits

    See Also
    --------
    solve_l1 : One penalty.
    mne_mixednorm.localize_path : The same on MNE objects.

    References
    ----------
    $fercoq

    Examples
    --------
    >>> [fit.coef.item() for fit in l1_path([[1.0]], [[4.0]], [4, 3, 1])]
    [0.0, 1.0, 3.0]
    """
    return _path(L1, gain, data, lams, 1, l2_ratio, solver, screening, tol, max_iter)


def _path(
    norm: Norm,
    gain: Any,
    data: Any,
    lams: Any,
    n_orient: int,
    l2_ratio: float,
    solver: str,
    screening: str | None,
    tol: float,
    max_iter: int | None,
) -> list[Fit]:
    gains, data_by_model = check_models(gain, data, n_orient)
    gain, data = gains[0], side_by_side(data_by_model)
    check_sparse_options(solver, screening, l2_ratio)
    lams = check_array("lams", lams)
    if lams.ndim != 1 or not len(lams) or lams.min() <= 0:
        raise ValueError(f"lams must be a list of penalties above zero, got {lams}.")
    order = np.argsort(-lams, kind="stable")
    descending = lams[order].tolist()
    monitors = [Monitor(data, tol, max_iter) for _ in lams]
    plain = solver == "auto" and not screening and not l2_ratio
    if plain and n_orient == data.shape[1] == 1:
        from .lasso import lasso_path  # here, since it loads Numba

        fits = lasso_path(gain, data, descending, monitors)
    else:
        ones = np.ones((gain.shape[1] // n_orient, 1))
        penalty = MixedNormPenalty(1.0, norm, [data.shape[1]], n_orient, ones)
        path_solver = sparse_solver(
            gains, data_by_model, penalty, l2_ratio, solver, screening
        )
        fits = list(map(path_solver.solve, descending, monitors))
    warn_unless_converged(max(fits, key=lambda fit: fit.gap), tol)
    return [fits[rank] for rank in np.argsort(order)]
