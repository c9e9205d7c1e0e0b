"""The leading eigenpairs of a covariance operator under a quadrature rule (the Nyström method)."""

import math

import numpy as np
from scipy import linalg

from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.operators.products import DENSE_NODES, CovarianceProduct, product_between

# The blocks of vectors that are held between restarts. More converge sooner, but each takes memory.
_KRYLOV_DEPTH = 4
# Only eigenvalues near rounding fail to converge by then, and the sampler's error is measured in any case.
_MOST_RESTARTS = 40
# Up to this many nodes, a dense decomposition takes a fraction of a second.
_ALWAYS_DENSE = 1000


def leading_eigenpairs(covariance: Covariance, nodes: Domain, weights: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of W^½ C W^½, and their eigenvectors as rows. W holds the quadrature weights."""
    roots = np.sqrt(weights)
    block = count + max(10, count // 4)
    if nodes.size <= max(_ALWAYS_DENSE, 3 * _KRYLOV_DEPTH * block):
        if nodes.size > DENSE_NODES:
            raise UnsuitableError(
                f"would need {count:,} terms or more, too many for {nodes.size:,} quadrature nodes",
                "give fewer terms, or a lower retained_variance",
            )
        require_memory(32 * nodes.size**2, "a dense eigendecomposition")
        matrix = covariance.matrix(nodes) * roots * roots[:, None]
        values, vectors = linalg.eigh(matrix, overwrite_a=True, driver="evd")
        values = values[::-1][:count]
        vectors = vectors.T[::-1][:count]
    else:
        require_memory(32 * _KRYLOV_DEPTH * block * nodes.size, f"{count:,} modes", "Use fewer terms or nodes")
        product = product_between(covariance, nodes, nodes)
        values, vectors = _block_krylov(lambda rows: product(rows * roots) * roots, nodes.size, count, block)
    # An eigenvector's sign is arbitrary. To make it reproducible, make its first sizeable element positive.
    first = (np.abs(vectors) > 0.1 * np.abs(vectors).max(axis=1, keepdims=True)).argmax(axis=1)
    return np.maximum(values, 0), vectors * np.sign(vectors[np.arange(len(vectors)), first])[:, None]


def _block_krylov(product: CovarianceProduct, size: int, count: int, block: int) -> tuple[Array, Array]:
    """The leading eigenpairs by a restarted block Lanczos method (Golub and Underwood 1977).

    Symmetric domains have repeated eigenvalues. Iterating on a block of vectors finds them all, whereas SciPy's `eigsh`
    iterates on one vector and can miss some.
    """
    basis, images = np.empty((2, _KRYLOV_DEPTH * block, size))
    basis[:block] = _orthonormal(np.random.default_rng(0).standard_normal((block, size)), basis[:0])
    images[:block] = product(basis[:block])
    for _ in range(_MOST_RESTARTS):
        for start in range(block, len(basis), block):
            basis[start : start + block] = _orthonormal(images[start - block : start], basis[:start])
            images[start : start + block] = product(basis[start : start + block])
        values, rotation = linalg.eigh(basis @ images.T)
        values = values[::-1][:block]
        rotation = rotation.T[::-1][:block]
        basis[:block] = rotation @ basis
        images[:block] = rotation @ images
        residuals = np.linalg.norm(images[:count] - values[:count, None] * basis[:count], axis=1)
        if (residuals <= 1e-6 * values[:count] + 1e-14 * math.sqrt(size) * values[0]).all():
            break
    return values[:count], basis[:count].copy()


def _orthonormal(rows: Array, against: Array) -> Array:
    for _ in range(2):  # one pass is not accurate enough if the rows are nearly dependent
        rest = rows - (rows @ against.T) @ against
        rows = np.asarray(linalg.qr(rest.T, mode="economic", check_finite=False)[0].T, np.float64)
    return rows
