"""Any of the eight three-level norms."""

from collections.abc import Callable
from functools import partial
from typing import Any

from .._utils.checks import check_alpha, check_option, check_penalty
from .._utils.docs import fill_doc
from .._utils.log import verbose
from .._utils.typing import Verbose
from ..model.gain import Loose, Priors
from ..model.whitening import Rank
from ..observation.observation import BaselineChoice, Window
from ..results.solution import Solution
from ..solvers.core.outer_loop import check_stopping
from ..solvers.core.penalties import L1, L2, L21, L212, check_norm
from . import sparse
from .minimum_norm import L2_RULES, SquaredNorm, solve_l2
from .pipeline import Covariances, Data, Forwards, Models, localize
from .problem import Problem


@fill_doc
@verbose
def localize_mixed_norm(
    evokeds: Data,
    forward: Forwards,
    noise_cov: Covariances = None,
    regularization: float | str = "auto",
    *,
    norm: tuple[int, int, int] = L212,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: BaselineChoice = "auto",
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
    """Localise with any mixed norm over time, condition and source.

    Minimises ½‖M − GX‖² + (λ/r)‖X‖ʳ for the :class:`~mne_mixednorm.solvers.MixedNorm`
    (p, q, r). An exponent of 1 makes that level sparse. (2, 1, 2) is l212, (2, 2, 2) is
    l2, (2, 2, 1) is l21, (1, 1, 1) is l1 and (1, 2, 2) is the Elitist-Lasso. There is
    no debiasing. Where q is 1 and r is 2 the conditions compete in A·m, as in l212.

    Parameters
    ----------
    $study_inputs
    regularization : float | str
        If r is 1, an ``alpha`` or a rule of :func:`localize_l21`. If r is 2, a
        ``lambda2``, ``"auto"`` or ``"discrepancy"``; with the default solver, l2
        also takes its other rules.
    $norm
    $window
    $priors
    $solver
    $tol
    $max_iter
    $verbose

    Returns
    -------
    $solution

    See Also
    --------
    localize_l212, localize_l21, localize_l1, localize_l2

    References
    ----------
    $kowalski2010

    Examples
    --------
    $fingers
    >>> mxn.localize_mixed_norm(*inputs, norm=(2, 1, 1), **options).method
    'l211'
    """
    norm = check_norm(norm)
    name = {L2: "l2", L21: "l21", L1: "l1"}.get(norm, "l" + "".join(map(str, norm)))
    check_option("solver", solver, ("auto", "ista", "fista"))
    check_stopping(tol, max_iter)
    solve: Callable[[Problem], Solution]
    if norm[2] == 1:
        alpha = check_alpha("regularization", regularization, sparse.RULES)
        method = sparse.SparseMethod(
            name,
            norm,
            debias=False,
            n_reweight=0,
            l2_ratio=0.0,
            solver=solver,
            screening=None,
            tol=tol,
            max_iter=max_iter,
        )
        solve = partial(method.solve, alpha=alpha)
    elif norm == L2 and solver == "auto":
        lambda2 = check_penalty("regularization", regularization, L2_RULES)
        solve = partial(solve_l2, lambda2=lambda2, tol=tol)
    else:
        lambda2 = check_penalty("regularization", regularization, ("discrepancy",))
        solve = partial(
            SquaredNorm(name, norm, solver, tol, max_iter).solve, lambda2=lambda2
        )
    return localize(
        solve,
        evokeds,
        Models(forward, noise_cov, rank),
        Window(tmin, tmax, baseline),
        Priors(loose, depth, weights, pick_ori, minimum_norm_depth=norm[2] == 2),
    )
