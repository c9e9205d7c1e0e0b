"""Simple kriging of a refined grid's new nodes from its old ones, whose covariance matrix may be singular."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import EPSILON, AnyArray, Array
from ensemble.numerics.products import multiply_axis

# The nuggets that are tried in turn, as shares of the variance.
_FLOORS = (1e-10, 1e-12, 1e-14, 1e-8)


@dataclass(frozen=True, eq=False)
class EigenKriging(Saveable):
    """Kriging weights, written in the eigenvectors of the old nodes' covariance matrix, up to its numerical rank."""

    stored_as = "Kriging"

    whitening: Array  # turns the values at the old nodes into independent standard normal values
    colouring: Array  # the reverse of `whitening`
    weights: Array  # turns those independent values into kriging estimates at the new nodes
    floor: float  # the tiny nugget that was added to the eigenvalues

    def means(self, old: Array, axis: int) -> Array:
        """The kriging estimates at the new nodes, from the values at the old ones along one axis."""
        return multiply_axis(self.weights, multiply_axis(self.whitening, old, axis), axis)


def krige(wanted: Array, is_old: AnyArray, sampled: Array, tolerance: float) -> tuple[EigenKriging, Array, Array]:
    """Set up the conditional simulation of new nodes from old ones.

    `wanted` is the model's covariance matrix of all nodes, and `sampled` the one that the old nodes really have.
    Returns the kriging, a factor of the kriging error's covariance, and the covariance matrix that all nodes will
    really have.

    Dividing by tiny eigenvalues would magnify any error at the old nodes, so a tiny nugget is added. Several sizes of
    it are tried, until the result is close enough to `wanted`.
    """
    old = np.flatnonzero(is_old)
    new = np.flatnonzero(~is_old)
    variance = wanted.diagonal().max()
    values, vectors = linalg.eigh(wanted[np.ix_(old, old)], driver="evd")
    cross = wanted[np.ix_(new, old)] @ vectors
    attempts = []
    for floor in variance * np.array(_FLOORS):
        kept = values > max(1e-3 * floor, 8 * EPSILON * values[-1])
        roots = np.sqrt(values[kept] + floor)
        kriging = EigenKriging(
            vectors.T[kept] / roots[:, None], vectors[:, kept] * roots, cross[:, kept] / roots, floor
        )
        explained = kriging.weights * np.sqrt(values[kept]) / roots
        rest, directions = linalg.eigh(wanted[np.ix_(new, new)] - explained @ explained.T, driver="evd")
        visible = rest > max(16 * EPSILON * variance, -rest[0])
        residual = directions[:, visible] * np.sqrt(rest[visible])
        rows = kriging.weights @ kriging.whitening
        result = np.empty_like(wanted)
        joint = rows @ sampled
        result[np.ix_(old, old)] = sampled
        result[np.ix_(new, old)] = joint
        result[np.ix_(old, new)] = joint.T
        result[np.ix_(new, new)] = joint @ rows.T + residual @ residual.T
        error = np.abs(result - wanted).max()
        attempts.append((error, (kriging, residual, result)))
        inherited_error = np.abs(sampled - wanted[np.ix_(old, old)]).max()
        if error <= max(0.01 * tolerance * variance, 1.01 * inherited_error):
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]
