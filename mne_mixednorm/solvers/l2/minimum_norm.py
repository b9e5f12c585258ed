"""The minimum-norm estimate, and its standardisation as in sLORETA."""

from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..._utils.checks import check_positive
from ..._utils.docs import fill_doc
from ..._utils.typing import Array
from ..core.inputs import check_system
from ..core.linalg import CHUNK_SIZE, chunks, count_leading, one_thread, solve_positive
from ..core.outer_loop import Monitor, warn_unless_converged
from ..fit import Fit


@fill_doc
def solve_l2(gain: Any, data: Any, lam: float, *, tol: float = 1e-6) -> Fit:
    """Minimise ½‖M − GX‖² + (λ/2)‖X‖², in closed form.

    Parameters
    ----------
    $system
    $lam
    $tol

    Returns
    -------
    $fit

    See Also
    --------
    mne_mixednorm.localize_l2 : The same on MNE objects.

    References
    ----------
    $hamalainen1994

    Examples
    --------
    >>> solve_l2([[1.0, 1.0]], [[4.0]], 2.0).coef.round(6)
    array([[1.],
           [1.]])
    """
    gain, data = check_system(gain, data)
    lam, monitor = check_positive("lam", lam), Monitor(data, tol, 1)
    return warn_unless_converged(
        minimum_norm(gain, gain @ gain.T, data, lam, monitor), tol
    )


def minimum_norm(
    gain: Array,
    gram: Array,
    data: Array,
    lam: float,
    monitor: Monitor,
    n_orient: int = 1,
) -> Fit:
    """Return X = Gᵀ(GGᵀ + λI)⁻¹M, given ``gram`` = GGᵀ."""
    dual = solve_positive(gram + lam * np.eye(len(gram)), data)
    residual = data - gram @ dual
    error = residual - lam * dual
    monitor.n_iter = 1
    monitor.done(np.vdot(error, gram @ error) / (2 * lam))  # ‖GᵀR − λX‖² / 2λ
    n_sources = gain.shape[1] // n_orient
    return monitor.fit(
        np.arange(n_sources), gain.T @ dual, n_sources, n_orient, residual
    )


class Standardiser:
    """The statistic z of sLORETA (Pascual-Marqui, 2002), under any source variances V.

    z² is ‖G_iᵀC⁻¹M‖² / tr(G_iᵀC⁻¹G_i) a sample, with C = G V Gᵀ + I. ``fields`` has shape
    (n_sources, n_orient, n_channels), and ``gram`` is G V Gᵀ. Single precision suffices.
    """

    def __init__(self, fields: Array, gram: Array) -> None:
        _, self.n_orient, n_channels = fields.shape
        with one_thread():
            factor = cholesky(gram + np.eye(n_channels), lower=True)
            self.whitener = solve_triangular(factor, np.eye(n_channels), lower=True)
        self.unit = np.abs(self.whitener).max()
        whitener32 = (self.whitener.T / self.unit).astype(np.float32)
        rows = fields.reshape(-1, n_channels)
        self.whitened = np.empty(rows.shape, np.float32)
        for chunk in chunks(len(rows), max(CHUNK_SIZE // n_channels, 1)):
            np.matmul(
                rows[chunk].astype(np.float32), whitener32, out=self.whitened[chunk]
            )
        self.traces = self._energies(self.whitened)

    def from_energy(self, energy: Array) -> Array:
        """Return z from its numerator, ‖G_iᵀC⁻¹M‖² a sample, shape (n_sources,)."""
        traces = np.where(self.traces > 0, self.traces, np.inf)
        return np.sqrt(energy / traces) / self.unit

    def strength(self, data: Array, without: Array | None = None) -> Array:
        """Return z for each source, after projecting out the columns of ``without``."""
        data = _principal_components(self.whitener @ data) / np.sqrt(data.shape[1])
        traces = self.traces
        if without is not None:
            span = np.linalg.qr(self.whitener @ without)[0]
            data = data - span @ (span.T @ data)
            # The factor below one keeps z finite for sources that lie within the span.
            traces = traces - 0.9 * self._energies(
                self.whitened @ span.astype(np.float32)
            )
        unit = np.abs(data).max() or 1.0
        energy = self._energies(self.whitened @ (data / unit).astype(np.float32))
        return unit * np.sqrt(energy / np.where(traces > 0, traces, np.inf))

    def _energies(self, rows: Array) -> Array:
        by_row = np.einsum("ij,ij->i", rows, rows)
        return by_row.reshape(-1, self.n_orient).sum(axis=1, dtype=float)


def _principal_components(data: Array) -> Array:
    """Return few columns with the same MMᵀ, up to 1e-4 of its trace."""
    if data.shape[1] < 32:
        return data
    with one_thread():
        eigenvalues, axes = np.linalg.eigh(data @ data.T)
    count = count_leading(np.abs(eigenvalues[::-1]), 1e-4)
    return axes[:, -count:] * np.sqrt(np.abs(eigenvalues[-count:]))
