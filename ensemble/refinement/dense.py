"""Refining a small grid under any covariance, by kriging its new nodes from its old ones with dense matrices."""

from dataclasses import dataclass

import numpy as np

from ensemble.core.costs import PRODUCT_COST
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import EPSILON, AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.eigen_kriging import EigenKriging, krige
from ensemble.refinement.subdivision import Subdivision, coarse_nodes
from ensemble.sampling.dense.whole import DenseSampler

# The most nodes of a fine grid, or of one of its axes, for which the covariance matrix is decomposed whole.
MOST_FINE_NODES = 4500


@dataclass(frozen=True, eq=False)
class DenseSubdivision(Subdivision):
    """For covariances that are neither separable nor stationary on an even grid."""

    stored_as = "DenseStage"

    kriging: EigenKriging
    residual: DenseSampler  # draws the kriging errors at the new nodes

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


def dense_subdivision(
    covariance: Covariance, coarse: Domain, sampled: Array, tolerance: float
) -> tuple[DenseSubdivision, Array]:
    """`sampled` is the coarse level's real covariance matrix. Also returns the fine level's."""
    fine = coarse.refined()
    wanted = covariance.matrix(fine)
    kriging, residual, result = krige(wanted, _is_coarse(fine.shape).ravel(), sampled, tolerance)
    error = float(np.abs(result - wanted).max() / wanted.diagonal().max() + 512 * EPSILON)
    sampler = DenseSampler("eigen", (len(residual),), 0.0, np.ascontiguousarray(residual.T))
    return DenseSubdivision("dense", (error,), kriging, sampler), result


def _is_coarse(shape: tuple[int, ...]) -> AnyArray:
    mask = np.zeros(shape, bool)
    mask[coarse_nodes(len(shape))[1:]] = True
    return mask
