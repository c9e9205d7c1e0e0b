"""The targets of conditioned and of transformed fields."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ensemble.base.arrays import AnyArray, Array, slabs
from ensemble.base.products import multiply
from ensemble.model.domain import Domain
from ensemble.model.point_maps import Exponentiation, PointMap
from ensemble.reductions.lags import Lines
from ensemble.reductions.target import CovarianceTarget, Target
from ensemble.samplers.conditioning.conditioner import Conditioner
from ensemble.samplers.conditioning.spreading import cross_covariance

# Beyond this many pairs of an observation and a node, the target is the kriging mean and variance alone.
_MOST_PAIRS = 2**26


class KrigingTarget(Target):
    """Straight from the kriging equations, with none of the sampler's shortcuts."""

    def __init__(self, prior: CovarianceTarget, conditioner: Conditioner) -> None:
        self.prior, self.conditioner, self.error, self.scale = prior, conditioner, prior.error, prior.scale
        self.data = conditioner.data.on_nodes(prior.grid)

    def _pieces(self) -> Iterator[AnyArray]:
        nodes = self.prior.grid.size
        return (np.arange(part.start, part.stop) for part in slabs((nodes, len(self.data.values)), 2**20))

    def _cross(self, nodes: AnyArray) -> Array:
        return cross_covariance(self.prior.covariance, self.prior.grid, list(self.data.places), nodes)

    def _corrections(self, nodes: AnyArray) -> tuple[Array, Array]:
        """Rows A and one row b, such that the covariance is the prior's - AᵀA + bᵀb. b is for an unknown mean."""
        white, ones = self.conditioner.whitening @ self._cross(nodes), self.conditioner.whitening.sum(axis=1)
        return white, np.zeros((1, len(nodes))) if self.data.mean_is_known else (1 - ones @ white)[
            None
        ] / np.linalg.norm(ones)

    @cached_property
    def mean(self) -> Array:
        weights, means = self.conditioner.solve(self.conditioner.data.values[None])
        kriged = np.concatenate([multiply(weights, self._cross(nodes))[0] for nodes in self._pieces()])
        return np.asarray(kriged.reshape(self.prior.grid.shape) + means[0] + self.prior.mean)

    @cached_property
    def variance(self) -> Array:
        changes = [(b * b).sum(axis=0) - np.einsum("ij,ij->j", a, a) for a, b in map(self._corrections, self._pieces())]
        return np.asarray(np.maximum(self.prior.variance + np.concatenate(changes).reshape(self.prior.grid.shape), 0))

    def between(self, nodes: AnyArray) -> Array:
        a, b = self._corrections(nodes)
        return self.prior.between(nodes) - a.T @ a + b.T @ b

    @cached_property
    def _all_corrections(self) -> list[Array]:
        return [np.hstack(rows) for rows in zip(*map(self._corrections, self._pieces()), strict=True)]

    def along(self, lines: Lines) -> Array | None:
        prior = self.prior.along(lines)
        if prior is None or len(self.data.values) * self.prior.grid.size > _MOST_PAIRS:
            return None
        a, b = (lines.products(rows).sum(axis=0) for rows in self._all_corrections)
        return np.asarray(prior + (b - a) / lines.pairs)


class TransformedTarget(Target):
    def __init__(self, gaussian: Target, transform: PointMap, grid: Domain) -> None:
        self.gaussian, self.transform, self.grid, self.error = gaussian, transform, grid, gaussian.error
        mean, variance = gaussian.mean, gaussian.variance
        self._moments = None if mean is None or variance is None else transform.moments(mean, variance)
        self.scale = float(self._moments[1].max()) if self._moments else None

    @property
    def mean(self) -> Array | None:
        return self._moments[0] if self._moments else None

    @property
    def variance(self) -> Array | None:
        return self._moments[1] if self._moments else None

    def _stationary(self, covariances: Array | None) -> Array | None:
        mean, variance = self.gaussian.mean, self.gaussian.variance
        if covariances is None or mean is None or variance is None or mean.size > 1 or variance.size > 1:
            return None
        return self.transform.covariance(float(mean), float(variance), covariances)

    def along(self, lines: Lines) -> Array | None:
        # The transform of an average is not the average of the transforms, so all pairs at a lag must be alike.
        prior = self.gaussian
        if not (isinstance(prior, CovarianceTarget) and prior.stationary and getattr(prior.grid, "steps", True)):
            return None
        covariances = prior.along(lines)
        if (
            isinstance(self.transform, Exponentiation)
            and self.mean is not None
            and self.mean.size > 1
            and covariances is not None
        ):
            means = lines.products(np.broadcast_to(self.mean, (1, *lines.shape)))[0] / lines.pairs
            return np.asarray(means * np.expm1(self.transform.slope**2 * covariances))
        return self._stationary(covariances)

    def between(self, nodes: AnyArray) -> Array | None:
        covariances = self.gaussian.between(nodes)
        if isinstance(self.transform, Exponentiation) and self.mean is not None and covariances is not None:
            means = np.broadcast_to(self.mean, self.grid.shape).flat[nodes]
            return np.asarray(np.outer(means, means) * np.expm1(self.transform.slope**2 * covariances))
        return self._stationary(covariances)
