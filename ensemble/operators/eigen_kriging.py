"""Kriging new nodes from old ones through the eigenvectors of a dense matrix, which may be singular."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import EPSILON, AnyArray, Array
from ensemble.numerics.products import multiply_axis


@dataclass(frozen=True, eq=False)
class EigenKriging(Saveable):
    """In the eigenvectors of the old nodes' covariance, cut to its numerical rank."""

    stored_as = "Kriging"

    whitening: Array  # from old nodes to independent standard values
    colouring: Array  # and back
    weights: Array  # from those values to the new nodes
    floor: float  # the variance that is allowed for outside that rank

    def means(self, old: Array, axis: int) -> Array:
        return multiply_axis(self.weights, multiply_axis(self.whitening, old, axis), axis)


def krige(wanted: Array, is_old: AnyArray, sampled: Array, tolerance: float) -> tuple[EigenKriging, Array, Array]:
    """The kriging, a factor of its residual, and the covariance that results if the old nodes have `sampled`.

    Eigenvalues at the level of rounding would blow up whatever the old nodes have there, so small ones are damped.
    """
    old, new, variance = np.flatnonzero(is_old), np.flatnonzero(~is_old), wanted.diagonal().max()
    values, vectors = linalg.eigh(wanted[np.ix_(old, old)], driver="evd")
    cross = wanted[np.ix_(new, old)] @ vectors
    attempts = []
    for floor in variance * np.array([1e-10, 1e-12, 1e-14, 1e-8]):
        kept = values > max(1e-3 * floor, 8 * EPSILON * values[-1])
        roots = np.sqrt(values[kept] + floor)
        kriging = EigenKriging(
            vectors.T[kept] / roots[:, None], vectors[:, kept] * roots, cross[:, kept] / roots, floor
        )
        explained = kriging.weights * np.sqrt(values[kept]) / roots
        rest, directions = linalg.eigh(wanted[np.ix_(new, new)] - explained @ explained.T, driver="evd")
        visible = rest > max(16 * EPSILON * variance, -rest[0])
        residual = directions[:, visible] * np.sqrt(rest[visible])
        rows, result = kriging.weights @ kriging.whitening, np.empty_like(wanted)
        result[np.ix_(old, old)], result[np.ix_(new, old)] = sampled, (joint := rows @ sampled)
        result[np.ix_(old, new)], result[np.ix_(new, new)] = joint.T, joint @ rows.T + residual @ residual.T
        attempts.append((np.abs(result - wanted).max(), (kriging, residual, result)))
        if attempts[-1][0] <= max(0.01 * tolerance * variance, 1.01 * np.abs(sampled - wanted[np.ix_(old, old)]).max()):
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]
