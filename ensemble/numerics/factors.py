"""Square roots and inverses of the observations' covariance matrices.

Cholesky decomposition is tried first, because it is several times cheaper. Close observations of a smooth field make
the matrix singular, and it is then decomposed into eigenvectors instead.
"""

import numpy as np
from scipy import linalg

from ensemble.numerics.arrays import EPSILON, Array

# The least reciprocal condition number at which a Cholesky factor is trusted.
_WELL_CONDITIONED = 1e-9
# Eigenvalues below this share of the largest are rounding errors.
_ROUNDING = 64 * EPSILON


def factor_of(matrix: Array) -> Array:
    """A matrix F such that Fᵀ F is the matrix, with any negative eigenvalues set to zero.

    F is the Cholesky factor or the symmetric square root. Both are unique, whereas eigenvectors depend on the LAPACK.
    """
    lower = _cholesky(matrix, 0.0)
    if lower is not None:
        return np.ascontiguousarray(lower.T)
    return symmetric_root(matrix)


def symmetric_root(matrix: Array) -> Array:
    """The symmetric square root, with any negative eigenvalues set to zero."""
    values, vectors = linalg.eigh(matrix, driver="evd")
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def whitening_of(matrix: Array, variance: float) -> Array:
    """A matrix W such that Wᵀ W is the (pseudo-)inverse of the matrix. It turns the data into independent values."""
    lower = _cholesky(matrix, variance)
    if lower is not None:
        return np.ascontiguousarray(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])
    values, vectors = linalg.eigh(matrix, driver="evd")
    kept = values > _ROUNDING * max(values[-1], variance)
    return np.ascontiguousarray(vectors.T[kept] / np.sqrt(values[kept, None]))


def inverse_cholesky(matrix: Array, floor: float) -> Array:
    """The inverse of the Cholesky factor of the matrix plus `floor` on its diagonal. It overwrites the matrix."""
    matrix.flat[:: len(matrix) + 1] += floor
    lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])


def _cholesky(matrix: Array, least_norm: float) -> Array | None:
    """The lower Cholesky factor, or None if the matrix is singular or nearly so."""
    lower, failed = linalg.lapack.dpotrf(matrix, lower=True)
    norm = max(float(np.abs(matrix).sum(axis=0).max()), least_norm)
    if failed:
        return None
    reciprocal_condition = linalg.lapack.dpocon(lower, norm, uplo="L")[0]
    return None if reciprocal_condition < _WELL_CONDITIONED else np.asarray(lower)
