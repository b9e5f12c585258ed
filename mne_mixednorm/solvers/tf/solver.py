"""TF-MxNE on arrays: the public function, and the checks of its arguments."""

from typing import TYPE_CHECKING, Any

from ..._utils.checks import check_number, check_positive
from ..._utils.docs import fill_doc
from ...calibration import TF_L1_RATIO
from ..core.inputs import check_lengths, check_system
from ..core.outer_loop import Monitor, warn_unless_converged
from ..fit import TfFit

if TYPE_CHECKING:
    from .working_set import TfSolver


@fill_doc
def solve_tf(
    gain: Any,
    data: Any,
    lam: float,
    *,
    l1_ratio: float = TF_L1_RATIO,
    wsize: Any = 64,
    tstep: Any = 4,
    lengths: Any = None,
    n_orient: int = 1,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> TfFit:
    """Minimise ½‖M − GZΦᴴ‖² + λ Σ_i ((1 − ρ)‖Z_i‖₂ + ρ‖Z_i‖₁).

    Φ is the tight frame of :func:`mne.time_frequency.stft`, and Z_i holds source i's
    coefficients. Both norms group the orientations, and count every frequency but the
    first and the last twice.

    Parameters
    ----------
    $system
    $lam
    l1_ratio : float
        The share ρ of the l1 norm, from 0 to 1. At 0 the problem is l21.
    wsize, tstep : int | list of int
        The length of the window and its step, in samples, for each dictionary.
    lengths : list of int | None
        The number of samples in each condition. Each is transformed on its norms, and the
        l2 norm spans them all. By default there is one condition.
    $n_orient
    $tol
    $max_iter

    Returns
    -------
    fit : TfFit
        The time courses, their coefficients Z and the certificate.

    See Also
    --------
    lambda_max : The penalty from which the estimate is empty.
    mne_mixednorm.localize_tf : The same on MNE objects.

    References
    ----------
    $gramfort2013

    $ndiaye2016

    Examples
    --------
    A burst keeps its place, and the weak noise around it becomes exactly zero:

    >>> import numpy as np
    >>> data = 0.1 * np.random.default_rng(0).standard_normal((2, 64))
    >>> data[0, 40:48] += [5, -5, 5, -5, 5, -5, 5, -5]
    >>> fit = solve_tf(np.eye(2), data, 1.0, l1_ratio=0.5, wsize=8, tstep=2)
    >>> fit.active.tolist(), bool(fit.coef[0, :30].any())
    ([0], False)
    """
    lam = check_positive("lam", lam)
    solver = tf_solver(gain, data, n_orient, l1_ratio, wsize, tstep, lengths)
    fit = solver.solve(lam, Monitor(solver.data, tol, max_iter))
    return warn_unless_converged(fit, tol)


def tf_solver(
    gain: Any,
    data: Any,
    n_orient: int,
    l1_ratio: float = TF_L1_RATIO,
    wsize: Any = 64,
    tstep: Any = 4,
    lengths: Any = None,
) -> "TfSolver":
    """Check the arguments of :func:`solve_tf`, and bind a solver to them."""
    from .frame import Frame, check_dictionaries  # here, since they load Numba
    from .working_set import TfSolver

    gain, data = check_system(gain, data, n_orient)
    n_samples = data.shape[1]
    lengths = check_lengths([n_samples] if lengths is None else lengths, n_samples)
    frame = Frame(lengths, check_dictionaries(wsize, tstep))
    return TfSolver(
        gain, data, frame, check_number("l1_ratio", l1_ratio, 0, 1), n_orient
    )
