"""Small array helpers. A leading axis, where there is one, runs over replications."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]

ROUNDING = 1e-13
"""The size of a sum, relative to its terms, below which it is rounding error."""
_LARGE_BATCH = 32
"""The number of matrices from which a loop over their rows is used; a rough break-even point for speed."""
_MANY_ENTRIES = 1000
"""The size of an array at which its arithmetic outweighs the cost of a call; a rough break-even point for speed."""


def frozen(values: Any) -> Array:
    """Return a read-only float copy."""
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def dots(left: Array, right: Array) -> Array:
    """Return the inner products along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", left, right))


def norms(array: Array) -> Array:
    """Return the Euclidean lengths along the last axis."""
    # vecdot starts sooner, and einsum is quicker for many short vectors.
    is_small = array.size < 200
    return np.asarray(np.sqrt(np.vecdot(array, array) if is_small else dots(array, array)))


def as_divisor(scale: Array) -> Array:
    """Replace zeros by ones, so that a scale can be divided by."""
    return np.where(scale > 0, scale, 1.0)


def gram(root: Array) -> Array:
    """Return `root @ root'` over the last two axes."""
    return np.asarray(root @ root.mT)


def apply(matrix: Array, vectors: Array) -> Array:
    """Multiply each vector by its own matrix, or all by one shared matrix."""
    if matrix.ndim == 3 and len(matrix) == 1 and vectors.ndim == 2:
        return np.asarray(vectors @ matrix[0].T)
    is_matmul_quicker = matrix.shape[-1] * matrix.shape[-2] > 100
    if is_matmul_quicker:
        return np.asarray((matrix @ vectors[..., None])[..., 0])
    return np.asarray(np.einsum("...ij,...j->...i", matrix, vectors))


def take(array: Array, rows: Array) -> Array:
    """Select replications by index, leaving an array that all of them share as it is."""
    return array if len(array) == 1 else array.take(rows, axis=0)


def correlation(cov: Array) -> tuple[Array, Array]:
    """Split covariances into correlations and standard deviations; constants get zero rows."""
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", cov), 0))
    unit = as_divisor(sd)
    return cov / unit[..., :, None] / unit[..., None, :], sd


def square_root(cov: Array) -> Array:
    """Return `L` with `L L' = cov`; directions without variance become zero columns."""
    corr, sd = correlation(cov)
    values, vectors = np.linalg.eigh(corr)
    has_variance = values > 1e-14 * values[..., -1:]
    values = np.where(has_variance, values, 0)
    root = vectors * np.sqrt(values)[..., None, :]
    # Equal eigenvalues leave their vectors to rounding, so a seed would give other draws on another processor.
    is_tied = (np.diff(values) < 1e-6 * values[..., 1:]).any(axis=-1) & values.all(axis=-1)
    if is_tied.any():
        root = np.where(is_tied[..., None, None], root @ vectors.mT, root)  # the symmetric root, which is unique
    return np.asarray(sd[..., :, None] * root)


def lower_root(cov: Array) -> Array:
    """Return the Cholesky factors of many small matrices, which may be singular.

    This is far quicker than `square_root`.
    """
    rest = np.moveaxis(cov, (-2, -1), (0, 1)).copy()
    floor = 1e-13 * np.einsum("ii...->i...", rest)
    root = np.zeros_like(rest)
    for index in range(len(rest)):
        pivot = rest[index, index]
        pivot = np.where(pivot > np.abs(floor[index]), pivot, np.inf)  # without variance, the column becomes 0
        column = root[index:, index] = rest[index:, index] / np.sqrt(pivot)
        rest[index:, index:] -= column[:, None] * column
    return np.moveaxis(root, (0, 1), (-2, -1))


def lower_inverse(lower: Array) -> Array:
    """Invert a batch of lower triangular matrices.

    For many, forward substitution is several times quicker than `inv`.
    """
    if len(lower) < _LARGE_BATCH:
        return np.asarray(np.linalg.inv(lower))
    inverse = np.zeros(lower.shape)
    for row in range(lower.shape[1]):
        inverse[:, row, row] = 1 / lower[:, row, row]
        earlier = lower[:, row, None, :row] @ inverse[:, :row, :row]
        inverse[:, row, :row] = earlier[:, 0] * -inverse[:, row, row, None]
    return inverse


def thin_root(cov: Array) -> Array:
    """Return `L` with `L L' = cov` for one matrix, with as many columns as its rank."""
    root = square_root(cov)
    return root[:, root.any(axis=0)]


def pseudo_inverse(cov: Array) -> Array:
    """Return a generalised inverse of each covariance, whose rank decision does not depend on units."""
    if cov.shape[-1] == 1:
        return np.asarray((cov > 0) / as_divisor(cov))
    corr, sd = correlation(cov)
    unit = as_divisor(sd)
    inverse = _regular_inverse(corr, sd > 0) if corr.size > _MANY_ENTRIES else None
    if inverse is None:
        inverse = np.linalg.pinv(corr, rcond=1e-12, hermitian=True)
    return np.asarray(inverse / unit[..., :, None] / unit[..., None, :])


def _regular_inverse(corr: Array, varies: Array) -> Array | None:
    """Invert correlation matrices by Cholesky's method; return `None` unless all are well conditioned.

    Components that do not vary are left out, and get zero rows. For many matrices, this is far quicker than `pinv`.
    """
    constants = np.eye(corr.shape[-1]) * ~varies[..., None]
    try:
        factor = np.linalg.cholesky(corr + constants)
    except np.linalg.LinAlgError:
        return None
    inverse = gram(lower_inverse(factor.reshape(-1, *corr.shape[-2:])).mT).reshape(corr.shape)
    is_well_conditioned = np.abs(inverse).max() < 1e10 / corr.shape[-1] ** 2
    return inverse - constants if is_well_conditioned else None


def block_diagonal(blocks: Array) -> Array:
    """Turn `(..., count, rows, columns)` into block-diagonal matrices."""
    *batch, count, rows, columns = blocks.shape
    result = np.zeros((*batch, count, rows, count, columns))
    for index in range(count):
        result[..., index, :, index, :] = blocks[..., index, :, :]
    return result.reshape(*batch, count * rows, count * columns)


def _is_one_small_matrix(array: Array) -> bool:
    """Say whether LAPACK is worth calling directly: for a small matrix, NumPy takes several times as long."""
    return bool(0 < array.size == array.shape[-2] * array.shape[-1] < _MANY_ENTRIES)


def _upper(packed: Array) -> Array:
    """Return the triangle `R` from LAPACK's packed QR decomposition."""
    triangle = packed[: packed.shape[1]].copy()
    for row in range(1, len(triangle)):
        triangle[row, :row] = 0
    return triangle


def triangular(matrix: Array) -> Array:
    """Return the `R` of a QR decomposition."""
    if not _is_one_small_matrix(matrix):
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    triangle = _upper(lapack.dgeqrf(matrix.reshape(matrix.shape[-2:]))[0])
    return triangle.reshape(matrix.shape[:-2] + triangle.shape)


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return the thin QR decomposition: `Q` with orthonormal columns, and `R`."""
    if not _is_one_small_matrix(matrix):
        return np.linalg.qr(matrix)
    packed, scales = lapack.dgeqrf(matrix.reshape(matrix.shape[-2:]))[:2]
    basis = lapack.dorgqr(packed[:, : len(scales)], scales)[0]
    triangle = _upper(packed)
    return basis.reshape(matrix.shape[:-2] + basis.shape), triangle.reshape(matrix.shape[:-2] + triangle.shape)


def indices(mask: Array) -> list[int]:
    """Return the positions at which a vector is not zero."""
    return [int(index) for index in np.flatnonzero(mask)]


def independent_rows(matrix: Array, tolerance: float = 1e-10) -> list[int]:
    """Return the indices of the earliest linearly independent rows, each judged against its own length."""
    if 0 < len(matrix) <= matrix.shape[1]:  # one QR decomposition settles the usual case much sooner
        distances = np.abs(lapack.dgeqrf(matrix.T, lwork=64 * len(matrix))[0].diagonal())
        if (distances > tolerance * norms(matrix)).all():
            return list(range(len(matrix)))
    basis = np.zeros((min(matrix.shape), matrix.shape[1]))
    kept: list[int] = []
    for index, row in enumerate(matrix / as_divisor(norms(matrix))[:, None]):
        if len(kept) == len(basis):
            break
        orthonormal = basis[: len(kept)]
        rest = row - orthonormal.T @ (orthonormal @ row)
        rest -= orthonormal.T @ (orthonormal @ rest)  # a second pass restores orthogonality
        length = np.sqrt(rest @ rest)
        if length > tolerance:
            basis[len(kept)] = rest / length
            kept.append(index)
    return kept
