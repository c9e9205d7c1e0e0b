"""Factors F of a covariance matrix, C = Fᵀ F, with one row for each noise value. Nothing is added to the diagonal."""

import math

import numpy as np
from scipy.linalg import lapack

from ensemble.base.arrays import EPSILON, Array, slabs
from ensemble.base.machine import require_memory
from ensemble.model.covariance import Covariance
from ensemble.model.domain import Domain
from ensemble.samplers.sampler import OverBudgetError

CHOLESKY_NODES = 20_000

# Up to this rank, a factor is built from single columns without forming the matrix.
_LOW_RANK = 512
_ALWAYS_MEASURED = 1024


def cholesky_factor(covariance: Covariance, grid: Domain, most_rank: float = math.inf) -> Array:
    """The Cholesky factor, or the pivoted one cut to numerical rank where the matrix is singular."""
    low_rank = min(grid.size // 2, _LOW_RANK)
    if (factor := _from_columns(covariance, grid, int(min(low_rank, most_rank)))) is not None:
        return factor
    if most_rank < low_rank or (most_rank < grid.size and grid.size > 2 * _LOW_RANK):
        raise OverBudgetError
    require_memory(17 * grid.size**2, "a dense factor")
    factor, failed = lapack.dpotrf(covariance.matrix(grid).T, lower=True, overwrite_a=True)
    if not failed:
        return np.asarray(factor.T)
    del factor
    matrix = covariance.matrix(grid)
    noise_floor = _noise_floor(math.isqrt(grid.size)) * matrix.diagonal().max()
    pivoted, order, rank, _ = lapack.dpstrf(matrix.T, tol=noise_floor, lower=True, overwrite_a=True)
    factor = np.zeros((rank, grid.size))
    for row in range(rank):
        factor[row, order[row:] - 1] = pivoted[row:, row]
    return factor


def _noise_floor(rank: int) -> float:
    return (64 + rank) * EPSILON


def _from_columns(covariance: Covariance, grid: Domain, most_rank: int) -> Array | None:
    nodes = covariance.places(grid)
    residual = np.array(np.broadcast_to(covariance.between(nodes, nodes), grid.size))
    variance = residual.max()
    factor = np.empty((most_rank, grid.size))
    for rank in range(most_rank + 1):
        pivot = int(residual.argmax())
        if residual[pivot] <= _noise_floor(rank) * variance:
            return factor[:rank].copy()
        if rank < most_rank:
            column = covariance.between(nodes, [axis[pivot : pivot + 1] for axis in nodes])
            factor[rank] = (column - factor[:rank, pivot] @ factor[:rank]) / math.sqrt(residual[pivot])
            residual -= factor[rank] ** 2
    return None


def factor_error(covariance: Covariance, grid: Domain, factor: Array) -> float:
    """The largest element of C - Fᵀ F, over the variance, for a factor that leaves a positive semi-definite rest."""
    nodes = covariance.places(grid)
    diagonal = np.broadcast_to(covariance.between(nodes, nodes), grid.size)
    error = np.abs(diagonal - np.einsum("ij,ij->j", factor, factor)).max()
    rounding = (8 + 2 * math.sqrt(len(factor))) * EPSILON
    if covariance.is_proven and grid.size > _ALWAYS_MEASURED:
        rounding += 4 * _noise_floor(len(factor))
    else:
        for rows in slabs((grid.size, grid.size), 2**21):
            block = covariance.between([axis[rows, None] for axis in nodes], [axis[rows.start :] for axis in nodes])
            error = max(error, np.abs(block - factor[:, rows].T @ factor[:, rows.start :]).max())
    return float(error / (diagonal.max() or 1.0) + rounding)


def product_error(errors: list[float]) -> float:
    """A bound on the error of a product of covariances, from those of its factors."""
    return math.expm1(sum(map(math.log1p, errors)))
