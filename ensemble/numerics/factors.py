"""Factors of the observations' covariance matrices, which may be singular. Cholesky's is several times cheaper."""

import numpy as np
from scipy import linalg

from ensemble.numerics.arrays import EPSILON, Array

_WELL_CONDITIONED = 1e-9


def factor_of(matrix: Array) -> Array:
    """F with Fᵀ F the matrix, but for any negative part. Unlike eigenvectors, it is the same with every LAPACK."""
    if (lower := _cholesky(matrix, 0.0)) is not None:
        return np.ascontiguousarray(lower.T)
    values, vectors = linalg.eigh(matrix, driver="evd")
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def whitening_of(matrix: Array, variance: float) -> Array:
    """W with Wᵀ W the inverse of the matrix, cut to its numerical rank."""
    if (lower := _cholesky(matrix, variance)) is not None:
        return np.ascontiguousarray(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])
    values, vectors = linalg.eigh(matrix, driver="evd")
    kept = values > 64 * EPSILON * max(values[-1], variance)
    return np.ascontiguousarray(vectors.T[kept] / np.sqrt(values[kept, None]))


def inverse_cholesky(matrix: Array, floor: float) -> Array:
    """The inverse of the Cholesky factor of the matrix plus `floor` on its diagonal. It overwrites the matrix."""
    matrix.flat[:: len(matrix) + 1] += floor
    lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])


def _cholesky(matrix: Array, least_norm: float) -> Array | None:
    lower, failed = linalg.lapack.dpotrf(matrix, lower=True)
    norm = max(float(np.abs(matrix).sum(axis=0).max()), least_norm)
    return None if failed or linalg.lapack.dpocon(lower, norm, uplo="L")[0] < _WELL_CONDITIONED else np.asarray(lower)
