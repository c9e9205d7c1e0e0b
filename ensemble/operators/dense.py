"""Products, solves and factors with a covariance matrix that has no structure to use.

A factor F has one row for each noise value, and C = Fᵀ F. Nothing is added to the diagonal before factoring.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.numerics.products import multiply

# A dense factor of this many nodes takes 3 GB.
CHOLESKY_NODES = 20_000

# Up to this rank, a factor is built from single columns without forming the matrix.
_LOW_RANK = 512
# Up to this many nodes, a factor's error is computed for every pair of nodes, even for a model known to be valid.
_ALWAYS_MEASURED = 1024


def cholesky_factor(covariance: Covariance, grid: Domain, most_rank: float = math.inf) -> Array:
    """The Cholesky factor. If the matrix is singular, the pivoted factor, which stops at the numerical rank.

    Raises `OverBudgetError` if the rank is above `most_rank` and going on would be slow.
    """
    low_rank = min(grid.size // 2, _LOW_RANK)
    factor = _pivoted_cholesky(covariance, grid, int(min(low_rank, most_rank)))
    if factor is not None:
        return factor
    if most_rank < low_rank or (most_rank < grid.size and grid.size > 2 * _LOW_RANK):
        raise OverBudgetError
    require_memory(17 * grid.size**2, "a dense factor")
    factor, failed = lapack.dpotrf(covariance.matrix(grid.own_frame()).T, lower=True, overwrite_a=True)
    if not failed:
        return np.asarray(factor.T)
    del factor
    matrix = covariance.matrix(grid.own_frame())
    rounding_level = _rounding_level(math.isqrt(grid.size)) * matrix.diagonal().max()
    pivoted, order, rank, _ = lapack.dpstrf(matrix.T, tol=rounding_level, lower=True, overwrite_a=True)
    factor = np.zeros((rank, grid.size))
    for row in range(rank):
        factor[row, order[row:] - 1] = pivoted[row:, row]
    return factor


def _rounding_level(rank: int) -> float:
    return (64 + rank) * EPSILON


def _pivoted_cholesky(covariance: Covariance, grid: Domain, most_rank: int) -> Array | None:
    """Build a low-rank factor one column of the matrix at a time (Harbrecht, Peters and Schneider 2012).

    Returns None if `most_rank` columns are not enough.
    """
    nodes = covariance.places(grid)
    residual = np.array(np.broadcast_to(covariance.between(nodes, nodes), grid.size))
    variance = residual.max()
    factor = np.empty((most_rank, grid.size))
    for rank in range(most_rank + 1):
        pivot = int(residual.argmax())
        if residual[pivot] <= _rounding_level(rank) * variance:
            return factor[:rank].copy()
        if rank < most_rank:
            column = covariance.between(nodes, [axis[pivot : pivot + 1] for axis in nodes])
            factor[rank] = (column - factor[:rank, pivot] @ factor[:rank]) / math.sqrt(residual[pivot])
            residual -= factor[rank] ** 2
    return None


def factor_error(covariance: Covariance, grid: Domain, factor: Array) -> float:
    """The covariance error of a factor F: the largest element of |C - Fᵀ F|, over the variance.

    If C is known to be valid, what a truncated factor leaves out is a covariance too. Its largest element is then on
    the diagonal, and the other elements need not be computed.
    """
    nodes = covariance.places(grid)
    diagonal = np.broadcast_to(covariance.between(nodes, nodes), grid.size)
    error = np.abs(diagonal - np.einsum("ij,ij->j", factor, factor)).max()
    rounding = (8 + 2 * math.sqrt(len(factor))) * EPSILON
    if covariance.is_proven and grid.size > _ALWAYS_MEASURED:
        rounding += 4 * _rounding_level(len(factor))
    else:
        for rows in slabs((grid.size, grid.size), 2**21):
            block = covariance.between([axis[rows, None] for axis in nodes], [axis[rows.start :] for axis in nodes])
            error = max(error, np.abs(block - factor[:, rows].T @ factor[:, rows.start :]).max())
    return float(error / (diagonal.max() or 1.0) + rounding)


def product_error(errors: list[float]) -> float:
    """A bound on the error of a product of covariances, from those of its factors."""
    return math.expm1(sum(map(math.log1p, errors)))


def cross_covariance(covariance: Covariance, grid: Domain, places: list[Array], nodes: AnyArray | None = None) -> Array:
    """One row for each place, with its covariances to the nodes."""
    positions = grid.broadcast_positions() if nodes is None else grid.positions(nodes)
    cross = np.empty((len(places[0]), *np.broadcast_shapes(*(axis.shape for axis in positions))))
    for rows in slabs(cross.shape, 2**16):
        cross[rows] = covariance.between(
            [axis[rows].reshape(-1, *[1] * (cross.ndim - 1)) for axis in places], positions
        )
    return cross.reshape(len(cross), -1)


@dataclass(frozen=True, eq=False)
class DenseProduct(Saveable):
    """Multiplies by a covariance matrix that is kept whole."""

    stored_as = "ByMatrix"

    matrix: Array

    def __call__(self, weights: Array) -> Array:
        return multiply(weights, self.matrix)


@dataclass(frozen=True, eq=False)
class BlockProduct:
    """The product with covariances that are too many to keep. They are evaluated anew, one block at a time."""

    covariance: Covariance
    sources: Domain
    targets: Domain

    def __call__(self, weights: Array) -> Array:
        out = np.empty((len(weights), self.targets.size))
        here = self.sources.positions()
        there = self.targets.positions()
        for columns in slabs((self.targets.size, self.sources.size), 2**20):
            out[:, columns] = weights @ self.covariance.between([axis[columns, None] for axis in there], here).T
        return out


def dense_solve(matrix: Array, right: Array, variance: float) -> Array:
    """Solve for each row of `right`. It adds a tiny nugget to `matrix`, which bounds the weights of smooth models."""
    for share in (1e-13, 1e-11, 1e-9):
        matrix.flat[:: len(matrix) + 1] += share * variance
        with suppress(linalg.LinAlgError):
            return np.asarray(linalg.cho_solve(linalg.cho_factor(matrix, check_finite=False), right.T).T)
    raise UnsuitableError("meet a singular covariance matrix")
