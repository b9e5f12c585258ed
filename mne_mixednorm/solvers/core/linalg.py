"""Linear algebra on gains: block norms, ridge regression and its Hessian.

A gain G has shape (n_channels, n_sources * n_orient). ``fields`` is always the same
matrix with shape (n_sources, n_orient, n_channels). ``lengths`` lists the number of
samples in each condition, and a block is one source's orientations by those samples.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

from ..._utils.typing import Array, Indices, Mask

CHUNK_SIZE = 2**19  # entries of a product formed at a time, to bound memory
_VECTOR_WIDTH = 16  # single-precision numbers in a vector register

Matrices: TypeAlias = Array | Sequence[Array]  # one matrix, or one a forward model


# Threads

_lock = threading.Lock()
_limiters: list = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    NumPy and SciPy each bring a pool, and the idle one spins on the cores that the
    other needs. The limit is process-wide, so limits are undone in reverse order
    whichever Python thread leaves first.
    """
    with _lock:
        _limiters.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limiters.pop().restore_original_limits()


# Layout and block norms


def as_list(matrices: Matrices) -> list[Array]:
    """Return one matrix a forward model, without copying."""
    return [matrices] if isinstance(matrices, np.ndarray) else list(matrices)


def side_by_side(data: Matrices) -> Array:
    """Join the models' data in time, with zeros below those that have fewer channels."""
    data = as_list(data)
    if len(data) == 1:
        return data[0]
    height = max(map(len, data))
    return np.hstack([np.pad(m, ((0, height - len(m)), (0, 0))) for m in data])


def fields_of(gain: Array, n_orient: int) -> Array:
    """Return a gain with shape (n_sources, n_orient, n_channels)."""
    return gain.T.reshape(-1, n_orient, len(gain))


def columns_of(sources: Indices, n_orient: int) -> Indices:
    """Return the gain columns that belong to the sources."""
    return (n_orient * sources[:, np.newaxis] + np.arange(n_orient)).ravel()


def slices_of(lengths: Sequence[int]) -> list[slice]:
    """Return consecutive slices of the given lengths."""
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - n, stop) for stop, n in zip(stops, lengths, strict=True)]


def sample_slices(data: Sequence[Array]) -> list[slice]:
    """Return each model's columns in ``side_by_side(data)``."""
    return slices_of([matrix.shape[1] for matrix in data])


def chunks(length: int, size: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of ``size`` items."""
    return (slice(start, start + size) for start in range(0, length, size))


def row_norms(matrix: Array) -> Array:
    """Return the l2 norm of each row."""
    return np.sqrt(np.vecdot(matrix, matrix))


def energies(blocks: Array) -> Array:
    """Return each source's squared norm, from shape (n_sources, n_orient, n_samples)."""
    return np.einsum("iot,iot->i", blocks, blocks)


def block_energy(matrix: Array, n_orient: int, lengths: Sequence[int]) -> Array:
    """Return the squared norm of each block, shape (n_sources, n_conditions)."""
    n_sources = len(matrix) // n_orient
    if len(set(lengths)) == 1:
        blocks = matrix.reshape(n_sources, n_orient, len(lengths), lengths[0])
        return np.einsum("iokt,iokt->ik", blocks, blocks)
    rows = matrix.reshape(n_sources, n_orient, matrix.shape[1])
    return np.stack([energies(rows[..., c]) for c in slices_of(lengths)], axis=1)


def correlation_energy(
    gain: Array, residual: Array, n_orient: int, lengths: Sequence[int]
) -> Array:
    """Return ``block_energy`` of GᵀR, without holding GᵀR whole."""
    size = n_orient * max(CHUNK_SIZE // (n_orient * residual.shape[1]), 1)
    products = (gain[:, chunk].T @ residual for chunk in chunks(gain.shape[1], size))
    return np.concatenate([block_energy(p, n_orient, lengths) for p in products])


def sum_orientations(matrix: Array, n_orient: int) -> Array:
    """Reduce a square matrix over gain columns to shape (n_sources, n_sources)."""
    rows = matrix.reshape(-1, n_orient, len(matrix)).sum(axis=1)
    others = (rows[:, axis::n_orient] for axis in range(1, n_orient))
    return sum(others, rows[:, ::n_orient])


def compress_time(data: Array) -> tuple[Array, Array | None]:
    """Write M exactly as ``compressed @ basis``, with no more columns than rows.

    The basis has orthonormal rows, so a penalty that is l2 over time does not change.
    It is None if M is narrow already.
    """
    if data.shape[1] <= len(data):
        return data, None
    with one_thread():
        basis, triangle = np.linalg.qr(data.T)
    return triangle.T, basis.T


def restore_time(compressed: Array, basis: Array | None) -> Array:
    """Undo ``compress_time`` on coefficients or residuals."""
    return compressed if basis is None else compressed @ basis


# Ridge regression with given source variances, on which l2, l21, l212 and gamma-MAP stand


def weighted_gram(fields: Array, variances: Array) -> Array:
    """Return G diag(d) Gᵀ for d of either sign, shape (n_sources,). Zeros are skipped."""
    _, n_orient, n_channels = fields.shape
    gram = np.zeros((n_channels, n_channels))
    for sign, accumulate in ((1, np.add), (-1, np.subtract)):
        nonzero = np.flatnonzero(sign * variances > 0)
        for chunk in chunks(len(nonzero), 2048 // n_orient + 1):
            sources = nonzero[chunk]
            rows = fields[sources]
            rows *= np.sqrt(sign * variances[sources, None, None]).astype(rows.dtype)
            rows = rows.reshape(-1, n_channels)
            accumulate(gram, rows.T @ rows, out=gram)
    return gram


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, by least squares if rounding made it singular."""
    _, solution, failed = lapack.dposv(matrix.T, right, lower=True)
    return np.linalg.lstsq(matrix, right)[0] if failed else solution


@dataclass(frozen=True)
class RidgeSpectrum:
    """Ridge problems in their eigenbases, where any λ is cheap to evaluate."""

    eigenvalues: Array  # of each G D Gᵀ in turn
    energies: Array  # of the data along each eigenvector
    counts: Array  # the number of samples in each of those energies

    @classmethod
    @one_thread()
    def of(cls, grams: list[Array], data: list[Array]) -> Self:
        """Diagonalise one Gram matrix for each block of data."""
        spectra = []
        for gram, block in zip(grams, data, strict=True):
            eigenvalues, axes = np.linalg.eigh(gram)
            energy = np.sum((axes.T @ block) ** 2, axis=1)
            counts = np.full(len(gram), block.shape[1])
            spectra.append([np.maximum(eigenvalues, 0), energy, counts])
        return cls(*np.hstack(spectra))

    def residual(self, lam: float) -> float:
        """Return ‖M − GX‖²."""
        return float(self.energies @ (lam / (self.eigenvalues + lam)) ** 2)

    def size(self, lam: float) -> float:
        """Return ‖X‖², weighted by 1/d."""
        return float(self.energies @ (self.eigenvalues / (self.eigenvalues + lam) ** 2))

    def residual_dof(self, lam: float) -> float:
        """Return the degrees of freedom of the residual."""
        return float(self.counts @ (lam / (self.eigenvalues + lam)))


class RidgeEstimate:
    """X = V GᵀC⁻¹M, with C = G V Gᵀ + λI. Its residual R is λC⁻¹M.

    ``rows`` is Fᵀ, where F holds the columns of G√V that are not zero. ``factor`` is the
    Cholesky factor of C or, if ``low_rank``, of the smaller FᵀF + λI (Woodbury).
    ``values`` has shape (n_active, n_orient, n_samples).
    """

    def __init__(
        self, fields: Array, data: Array, lam: float, variances: Array
    ) -> None:
        self.fields, self.data, self.lam = fields, data, lam
        active = np.flatnonzero(variances)
        std = np.sqrt(variances[active])[:, np.newaxis, np.newaxis]
        self.rows = rows = (std * fields[active]).reshape(-1, len(data))
        self.low_rank = len(rows) < 0.8 * len(data)
        gram = rows @ rows.T if self.low_rank else rows.T @ rows
        gram.flat[:: len(gram) + 1] += max(lam, 1e-14 * np.trace(gram))
        self.factor = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)[0]
        if not len(rows):
            weights = np.zeros((0, data.shape[1]))
        elif self.low_rank:
            weights = lapack.dpotrs(self.factor, rows @ data, lower=True)[0]
        else:
            weights = rows @ lapack.dpotrs(self.factor, data, lower=True)[0]
        self.residual = data - rows.T @ weights
        self.values = std * weights.reshape(len(std), fields.shape[1], data.shape[1])
        misfit = np.vdot(self.residual, self.residual)
        self.cost = float(misfit + lam * np.vdot(weights, weights))  # λ⟨M, C⁻¹M⟩

    @cached_property
    def correlation(self) -> Array:
        """GᵀR, shape (n_sources, n_orient, n_samples)."""
        product = self.fields.reshape(-1, len(self.data)) @ self.residual
        return product.reshape(*self.fields.shape[:2], self.data.shape[1])

    @property
    def log_determinant(self) -> float:
        """The log determinant of C/λ."""
        return float(np.sum(np.log(self.factor.diagonal() ** 2 / self.lam)))

    def inverse_form(self, sources: Indices) -> Array:
        """Return GᵀC⁻¹G on the gain columns of the given sources."""
        rows = self.fields[sources].reshape(-1, len(self.data))
        if not self.low_rank:
            root = blas.dtrsm(1.0, self.factor, rows.T, lower=True)
            return root.T @ root
        form = rows @ rows.T
        if len(self.rows):
            root = blas.dtrsm(1.0, self.factor, (rows @ self.rows.T).T, lower=True)
            form -= root.T @ root
        return form / self.lam


# Newton steps on the variances
#
# The Hessian of ⟨M, C⁻¹M⟩ in the variances is (GᵀC⁻¹G) ∘ (ZZᵀ), with Z = GᵀC⁻¹M. A small
# one is formed whole. A large one is kept as a spatial and a temporal factor a source,
# truncated to their leading components. The gradient is always exact.


def nonnegative_minimum(hessian: Array, linear: Array, guess: Mask) -> Array:
    """Minimise ½xᵀHx − bᵀx over x ≥ 0, from a guess of where x is positive.

    H must be positive definite. Block principal pivoting (Júdice & Pires, 1994) takes a
    few factorisations but may cycle, so Lawson and Hanson's slower method is the fallback.
    """
    scale = np.diag(hessian) ** -0.5
    hessian = hessian * scale * scale[:, np.newaxis]
    linear = linear * scale
    kkt_tol = 1e-14 * np.abs(linear).max()
    free = guess.copy()
    fewest_wrong, n_stalled = np.inf, 0
    while n_stalled < 4:
        x = np.zeros(len(linear))
        if free.any():
            _, x[free], failed = lapack.dposv(hessian[free][:, free].T, linear[free])
            if failed:
                break
        wrong = np.where(free, x < 0, hessian @ x - linear < -kkt_tol)
        if not wrong.any():
            return scale * x
        n_stalled = 0 if wrong.sum() < fewest_wrong else n_stalled + 1
        fewest_wrong = min(fewest_wrong, wrong.sum())
        free ^= wrong
    factor = np.linalg.cholesky(hessian).T
    target = lapack.dtrtrs(factor, linear, trans=1)[0]
    return scale * nnls(factor, target, maxiter=30 * len(linear))[0]


def count_leading(values: Array, truncation: float) -> int:
    """Count the first values that hold all but the fraction ``truncation`` of the sum."""
    tails = np.cumsum(values[::-1])
    return max(int(np.sum(tails >= truncation * tails[-1])), 1)


def project(fields: Array, sources: Indices, scale: Array, matrix: Array) -> Array:
    """Return ``scale[:, None, None] * fields[sources] @ matrix`` in single precision."""
    product = np.empty((len(sources), fields.shape[1], matrix.shape[1]), np.float32)
    matrix = matrix.astype(fields.dtype)
    for chunk in chunks(len(sources), 1024):
        out = product[chunk]
        rows = fields[sources[chunk]].reshape(-1, len(matrix)) @ matrix
        factor = scale[chunk, None, None].astype(rows.dtype)
        np.multiply(rows.reshape(out.shape), factor, out=out)
    return product


def truncate(factor: Array, truncation: float) -> Array:
    """Reduce the last axis of (n_sources, n_orient, n) to its principal components."""
    rows = factor.reshape(-1, factor.shape[2])
    eigenvalues, axes = np.linalg.eigh((rows.T @ rows).astype(float))
    axes = axes[:, ::-1][:, : count_leading(np.abs(eigenvalues[::-1]), truncation)]
    return (rows @ axes.astype(np.float32)).reshape(*factor.shape[:2], axes.shape[1])


def pack_factors(
    spatial: list[Array], temporal: list[Array]
) -> tuple[Array, Array, Array]:
    """Concatenate Hessian factors of shape (n_sources, n_orient, any) for the sweeps.

    Returns the two zero-padded stacks and the diagonal of the Hessian.
    """
    left, right = _stack(spatial, _VECTOR_WIDTH), _stack(temporal, 4)
    grams = [np.einsum("eon,epn->eop", a, a) for a in (left, right)]
    return left, right, np.einsum("eop,eop->e", *grams, dtype=float)


def _stack(factors: list[Array], multiple: int) -> Array:
    width = -(-max(factor.shape[2] for factor in factors) // multiple) * multiple
    counts = [len(factor) for factor in factors]
    stack = np.zeros((sum(counts), factors[0].shape[1], width), np.float32)
    for rows, factor in zip(slices_of(counts), factors, strict=True):
        stack[rows, :, : factor.shape[2]] = factor
    return stack
