"""Kriging new nodes from old ones with dense matrices: along one axis, or over the whole of a small grid."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ensemble.base.arrays import EPSILON, AnyArray, Array
from ensemble.base.products import PRODUCT_COST, multiply, multiply_axis
from ensemble.base.saving import Saveable
from ensemble.model.covariance import Covariance
from ensemble.model.grid import Grid
from ensemble.samplers.dense import DenseSampler
from ensemble.samplers.noise import PhiloxNoise, Use
from ensemble.samplers.refinement.stage import Stage, coarse_nodes

MOST_FINE_NODES = 4500


@dataclass(frozen=True, eq=False)
class Kriging(Saveable):
    """In the eigenvectors of the old nodes' covariance, cut to its numerical rank."""

    whitening: Array  # from old nodes to independent standard values
    colouring: Array  # and back
    weights: Array  # from those values to the new nodes
    floor: float  # the variance that is allowed for outside that rank

    def means(self, old: Array, axis: int) -> Array:
        return multiply_axis(self.weights, multiply_axis(self.whitening, old, axis), axis)


def krige(wanted: Array, is_old: AnyArray, sampled: Array, tolerance: float) -> tuple[Kriging, Array, Array]:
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
        kriging = Kriging(vectors.T[kept] / roots[:, None], vectors[:, kept] * roots, cross[:, kept] / roots, floor)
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


@dataclass(frozen=True, eq=False)
class DenseStage(Stage):
    """For covariances that are neither separable nor stationary on an even grid."""

    kriging: Kriging
    residual: DenseSampler

    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        fine = np.empty((len(coarse), *(2 * nodes - 1 for nodes in coarse.shape[1:])))
        new = np.empty((len(coarse), *self.residual.shape))
        self.residual.fill(new, noise.stream(level + 1, Use.FIELD))
        fine[:, ~_is_coarse(fine.shape[1:])] = new + self.kriging.means(coarse.reshape(len(coarse), -1), 1)
        fine[coarse_nodes(coarse.ndim - 1)] = coarse
        return [fine]

    @property
    def cost(self) -> float:
        return self.residual.cost + PRODUCT_COST * (self.kriging.weights.size + self.kriging.whitening.size)

    def misfit(self, coarse: Array) -> tuple[Array, int]:
        values = coarse.reshape(len(coarse), -1)
        white = multiply(values, self.kriging.whitening.T)
        rest = values - multiply(white, self.kriging.colouring.T)
        return (white**2).sum(axis=1) + (rest**2).sum(axis=1) / self.kriging.floor, values.shape[1]


def dense_stage(covariance: Covariance, coarse: Grid, sampled: Array, tolerance: float) -> tuple[DenseStage, Array]:
    fine = coarse.refined()
    wanted = covariance.matrix(fine)
    kriging, residual, result = krige(wanted, _is_coarse(fine.shape).ravel(), sampled, tolerance)
    error = float(np.abs(result - wanted).max() / wanted.diagonal().max() + 512 * EPSILON)
    sampler = DenseSampler("eigen", (len(residual),), 0.0, np.ascontiguousarray(residual.T))
    return DenseStage("dense", (error,), kriging, sampler), result


def _is_coarse(shape: tuple[int, ...]) -> AnyArray:
    mask = np.zeros(shape, bool)
    mask[coarse_nodes(len(shape))[1:]] = True
    return mask
