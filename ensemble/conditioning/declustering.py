"""The mean of a field, estimated from samples that may be clustered.

GSLIB's cluster.dat shows why kriging is not enough. Its true mean is 2.58, and its samples' mean is 4.35. Its raw
variogram is a pure nugget, under which kriging also gives 4.35. Declustering gives 2.62.
"""

import numpy as np

from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import Array

_MOST_KRIGED = 2000  # the cost grows with the cube of the count
_ORIGINS = 8


def cell_weights(positions: Array) -> Array:
    """Weights that sum to 1, by cell declustering (Deutsch and Journel, GSLIB, the program declus).

    Each occupied cell of a lattice gets the same weight, which its samples share. The lattice has about one cell
    for every two samples, and the weights are averaged over several origins.
    """
    extent = np.ptp(positions, axis=0)
    varying = extent > 0
    if not varying.any():
        return np.full(len(positions), 1 / len(positions))
    cells_per_axis = (len(positions) / 2) ** (1 / varying.sum())
    scaled = (positions - positions.min(axis=0))[:, varying] / extent[varying] * cells_per_axis
    weights = np.zeros(len(positions))
    for shift in (np.arange(_ORIGINS) + 0.5) / _ORIGINS:
        _, cell, counts = np.unique(np.floor(scaled + shift), axis=0, return_inverse=True, return_counts=True)
        weights += 1 / counts[cell.ravel()] / len(counts)
    return weights / _ORIGINS


def field_mean(positions: Array, values: Array, covariance: Covariance) -> tuple[float, str]:
    """The mean, and whether it is "kriged" or "declustered".

    The kriged mean (generalised least squares) is the best estimate if the covariance is right. But where samples
    were added around high values, the variogram can look like a pure nugget, and kriging then gives the plain mean.
    And under a smooth model without a nugget, the kriged mean can lie outside all values. In these two cases the
    declustered mean is taken, if it is more than three standard errors from the kriged one.
    """
    from scipy.linalg import solve

    declustering = cell_weights(positions)
    declustered = float(declustering @ values)
    plain = values.mean()
    if len(values) <= _MOST_KRIGED:
        matrix = covariance.between([axis[:, None] for axis in positions.T], list(positions.T))
        matrix = matrix + 1e-6 * matrix[0, 0] * np.eye(len(values))  # samples at one place would make it singular
        kriging = solve(matrix, np.ones(len(values)), assume_a="pos")
        kriging /= kriging.sum()
        kriged = float(kriging @ values)
        difference = declustering - kriging
        is_suspect = abs(kriged - plain) < abs(declustered - plain) or not values.min() <= kriged <= values.max()
        if not is_suspect or (declustered - kriged) ** 2 <= 9 * difference @ matrix @ difference:
            return kriged, "kriged"
    return declustered, "declustered"
