"""Fitting a matrix-valued curve by a sum of given curves, each times a positive semi-definite matrix.

Such a matrix is a sum of products v vᵀ with weights of zero or more. So the fit is non-negative least squares over some
such products, to which each round adds the most promising ones (column generation). Most matrices come out as zero.
"""

from collections.abc import Sequence

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.factors import symmetric_root

_MOST_ROUNDS = 60
# The rounds end when so many in a row have not brought the misfit below this share.
_PATIENCE = 5
_PROGRESS = 0.98
# The first point weighs this much, so that little is left for the step that makes it exact.
_FIRST_WEIGHT = 100.0
_ROUNDING = 1e-12
# The solver's iterations for each column. Its default of 3 is too few for curves that are nearly alike.
_ITERATIONS_EACH = 50


def fit_matrices(curves: Array, wanted: Array, start: Array, allowed: Sequence[int]) -> Array:
    """A matrix for each column of `curves`, so that their sum is close to `wanted`, and equal to it in the first row.

    `wanted` has a symmetric matrix for each row, and all curves are 1 in the first. The search begins at the matrices
    `start`, and only those `allowed` may be other than zero.
    """
    from scipy.optimize import nnls

    weights = np.ones((len(curves), 1))
    weights[0] = _FIRST_WEIGHT
    size = wanted.shape[-1]
    upper = np.triu_indices(size)
    basis, coordinates = np.linalg.qr(weights * curves[:, allowed])
    goal = basis.T @ (weights * wanted[:, *upper])
    products = [(place, vector) for place, curve in enumerate(allowed) for vector in _directions(start[curve])]
    misfits: list[float] = []
    while True:
        columns = [np.outer(coordinates[:, place], np.outer(vector, vector)[upper]) for place, vector in products]
        design = np.reshape(columns, (len(columns), goal.size)).T
        amounts = nnls(design, goal.ravel(), maxiter=_ITERATIONS_EACH * len(columns))[0] if columns else np.zeros(0)
        residual = goal - (design @ amounts).reshape(goal.shape)
        products = [product for product, amount in zip(products, amounts, strict=True) if amount > _ROUNDING]
        misfits.append(float(np.linalg.norm(residual)))
        is_stalled = len(misfits) > _PATIENCE and misfits[-1] > _PROGRESS * misfits[-1 - _PATIENCE]
        if is_stalled or len(misfits) == _MOST_ROUNDS or misfits[-1] < _ROUNDING:
            break
        slopes = np.zeros((len(allowed), size, size))
        slopes[:, *upper] = coordinates.T @ residual
        gains, vectors = np.linalg.eigh(slopes + slopes.swapaxes(1, 2))
        products += [(int(place), vectors[place, :, which]) for place, which in np.argwhere(gains > 0)]
    matrices = np.zeros_like(start)
    for (place, vector), amount in zip(products, amounts[amounts > _ROUNDING], strict=True):
        matrices[allowed[place]] += amount * np.outer(vector, vector)
    return _with_sum(matrices, wanted[0])


def _directions(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors.T[values > _ROUNDING])


def _with_sum(matrices: Array, total: Array) -> Array:
    """T B Tᵀ is positive semi-definite if B is, and this T is close to the identity if the sum is nearly right."""
    change = symmetric_root(total) @ np.linalg.pinv(symmetric_root(matrices.sum(axis=0)), np.sqrt(_ROUNDING))
    return np.asarray(change @ matrices @ change.T)
