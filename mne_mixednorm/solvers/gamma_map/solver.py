"""Gamma-MAP on arrays: Newton's method on working sets."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.checks import check_positive
from ..._utils.docs import fill_doc
from ..._utils.log import warn
from ..._utils.typing import Indices
from ..core.inputs import check_models
from ..core.linalg import (
    Matrices,
    as_list,
    compress_time,
    fields_of,
    restore_time,
    side_by_side,
)
from ..core.outer_loop import Monitor, WorkingSetProblem, solve_on_working_sets
from ..fit import GammaMapFit
from .evidence import Evidence, escape_local_maximum, kkt_violation, maximize

_MIN_CANDIDATES = 900  # gain columns
_MIN_POWER_RATIO = 0.7  # of a candidate: observed over expected
_MAX_RESTARTS = 3


@fill_doc
def solve_gamma_map(
    gain: Any,
    data: Any,
    noise_var: float,
    *,
    n_orient: int = 1,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> GammaMapFit:
    """Minimise log det C + tr(MᵀC⁻¹M)/T over γ ≥ 0, with C = σ²I + GΓGᵀ.

    Each source has one variance γ_i for all its orientations and all T samples. The
    coefficients are the posterior mean ΓGᵀC⁻¹M. The problem is not convex, and the result
    is a local maximum of the evidence.

    Conditions with their own sensors or heads pass ``gain`` and ``data`` as lists, one
    item each, with the same sources. They share γ, and each has its own C.

    Parameters
    ----------
    $system
    noise_var : float
        The variance σ² of the noise in each entry of ``data``.
    $n_orient
    tol : float
        At a maximum, ‖G_iᵀC⁻¹M‖² over T tr(G_iᵀC⁻¹G_i) is one for active sources and at
        most one for the others. This is the error allowed in that ratio. Missing it warns.
    $max_iter

    Returns
    -------
    fit : GammaMapFit
        The variances, the coefficients and the evidence.

    See Also
    --------
    mne_mixednorm.localize_gamma_map : The same on MNE objects.

    References
    ----------
    $wipf2009

    Examples
    --------
    A source takes the power that the noise does not explain, if there is any:

    >>> fit = solve_gamma_map([[1.0, 0.0], [0.0, 1.0]], [[3.0, -3.0], [0.5, 1.0]], 1.0)
    >>> fit.active.tolist(), fit.variances.round(6).tolist()
    ([0], [8.0])
    """
    gains, data = check_models(gain, data, n_orient)
    noise_var = check_positive("noise_var", noise_var)
    return maximize_evidence(gains, data, noise_var, n_orient, tol, max_iter)


def maximize_evidence(
    gain: Matrices,
    data: Matrices,
    noise_var: float,
    n_orient: int,
    tol: float,
    max_iter: int | None,
) -> GammaMapFit:
    """Do as ``solve_gamma_map``, on arrays that are checked already."""
    monitor = Monitor(side_by_side(data), tol, max_iter)
    monitor.default_to(100)
    problem = _GammaMapProblem(gain, data, noise_var, n_orient, monitor)
    solve_on_working_sets(problem.check(), problem.check)
    if problem.violation > tol:
        warn(
            f"The solver did not converge: it stopped after {monitor.n_iter} iterations "
            f"at a KKT violation of {problem.violation:.2g}, above tol={tol:g}. Raise "
            "max_iter, tol or noise_var."
        )
    point = problem.point
    values = [
        restore_time(estimate.values, basis).reshape(-1, length)
        for estimate, basis, length in zip(
            point.estimates, problem.bases, point.lengths, strict=True
        )
    ]
    return GammaMapFit(
        active=problem.active,
        variances=point.gamma[point.active],
        values=np.hstack(values),
        n_sources=len(problem.scores),
        n_orient=n_orient,
        evidence=point.log_evidence,
        imbalance=problem.violation,
        converged=problem.violation <= tol,
        n_iter=monitor.n_iter,
    )


class _GammaMapProblem(WorkingSetProblem):
    """Gamma-MAP, where a source's score is its observed over its expected power."""

    threshold = 1.0

    def __init__(
        self,
        gain: Matrices,
        data: Matrices,
        noise_var: float,
        n_orient: int,
        monitor: Monitor,
    ) -> None:
        self.fields = [fields_of(matrix, n_orient) for matrix in as_list(gain)]
        self.monitor = monitor
        self.min_size = _MIN_CANDIDATES // n_orient
        # Local maxima matter with fixed orientation, whose fields jump between folds.
        self.n_restarts = _MAX_RESTARTS if n_orient == 1 else 0
        self.active = np.empty(0, np.intp)
        lengths = [matrix.shape[1] for matrix in as_list(data)]
        compressed, self.bases = zip(*map(compress_time, as_list(data)), strict=True)
        no_fields = [fields[:0] for fields in self.fields]
        self.point = Evidence(
            no_fields, list(compressed), lengths, noise_var, np.empty(0)
        )

    def check(self) -> list["_GammaMapProblem"]:
        """Score all sources, and return this problem unless it is finished."""
        sources = np.arange(len(self.fields[0]))
        self.scores = np.divide(*self.point.powers(self.fields, sources))
        self.violation = kkt_violation(self.scores, self.active)
        converged = self.violation <= self.monitor.tol
        self.restart = converged and self.n_restarts > 0 and len(self.active) > 0
        self.floor = 0.0 if self.restart else _MIN_POWER_RATIO
        if self.monitor.exhausted or (converged and not self.restart):
            return []
        return [self]

    def minimize(self, working_set: Indices, complete: bool) -> None:
        """Maximise the evidence over the variances of the working set."""
        gamma = np.zeros(len(working_set))
        gamma[np.searchsorted(working_set, self.active)] = self.point.gamma[
            self.point.active
        ]
        fields = [all_fields[working_set] for all_fields in self.fields]
        point = start = replace(self.point, fields=fields, gamma=gamma)
        if self.restart:
            point = escape_local_maximum(start)
            self.n_restarts = 0 if point is start else self.n_restarts - 1
        target = 0.3 * self.monitor.tol if complete else 0.1 * min(self.violation, 1)
        self.point = maximize(point, target)
        self.active = working_set[self.point.active]
        self.monitor.n_iter += 1
        self.monitor.report(f"log evidence {self.point.log_evidence:.1f}")
