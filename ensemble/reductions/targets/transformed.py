"""The target of a field after its transform."""

from functools import cached_property

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.lags.lines import Lines, mean_products
from ensemble.reductions.targets.kriging import KrigingTarget
from ensemble.reductions.targets.target import Target
from ensemble.transforms.point_maps import Exponentiation, PointMap

# Interpolating among this many transformed covariances is exact to about 1e-7 of the variance.
_TABLE_SIZE = 4097


class TransformedTarget(Target):
    gaussian: Target

    def __init__(self, gaussian: Target, transform: PointMap, grid: Domain) -> None:
        self.gaussian = gaussian
        self.transform = transform
        self.grid = grid
        self.mask = grid.mask
        self.error = gaussian.error
        self.sampled_nodes = gaussian.sampled_nodes
        self.cost = gaussian.cost
        self.is_costly_by_lag = gaussian.is_costly_by_lag
        self.scaling = gaussian.scaling

    @cached_property
    def _moments(self) -> tuple[Array, Array] | None:
        mean = self.gaussian.mean
        variance = self.gaussian.variance
        if mean is None or variance is None:
            return None
        if self.sampled_nodes is None and (self.mask is None or mean.size == variance.size == 1):
            return self.transform.moments(mean, variance)
        mean, variance = np.broadcast_arrays(mean, masked(variance, self.mask))
        is_known = np.isfinite(variance)
        where_known = self.transform.moments(mean[is_known], variance[is_known])
        if where_known is None:
            return None
        moments = np.full((2, *variance.shape), np.nan)
        moments[:, is_known] = where_known
        return moments[0], moments[1]

    @property
    def scale(self) -> float | None:
        return float(np.nanmax(self._moments[1])) if self._moments else None

    @property
    def centre(self) -> Array | None:
        return None if self.sampled_nodes else self.mean

    @property
    def mean(self) -> Array | None:
        return self._moments[0] if self._moments else None

    @property
    def variance(self) -> Array | None:
        return self._moments[1] if self._moments else None

    def _stationary(self, covariances: Array | None) -> Array | None:
        mean = self.gaussian.mean
        variance = self.gaussian.variance
        if covariances is None or mean is None or variance is None or mean.size > 1 or variance.size > 1:
            return None
        return self.transform.covariance(float(mean), float(variance), covariances)

    def along(self, lines: Lines) -> Array | None:
        gaussian = self.gaussian
        transform = self.transform
        means = self.mean
        if isinstance(gaussian, KrigingTarget) and isinstance(transform, Exponentiation) and means is not None:
            return gaussian.lognormal_along(lines, means, transform.slope)
        # The transform of an average is not the average of the transforms, so all pairs at a lag must be alike.
        covariances = gaussian.along(lines) if gaussian.depends_on_lag_alone else None
        if isinstance(transform, Exponentiation) and means is not None and means.size > 1 and covariances is not None:
            products = mean_products(lines, np.broadcast_to(means, (1, *lines.shape)), self.grid)
            return np.asarray(products * np.expm1(transform.slope**2 * covariances))
        return self._stationary(covariances)

    def at_pairs(self, first: AnyArray, second: AnyArray) -> Array | None:
        covariances = self.gaussian.at_pairs(first, second)
        if isinstance(self.transform, Exponentiation) and self.mean is not None and covariances is not None:
            means = np.broadcast_to(self.mean, self.grid.shape).ravel()
            return np.asarray(means[first] * means[second] * np.expm1(self.transform.slope**2 * covariances))
        if covariances is None or len(covariances) <= _TABLE_SIZE:
            return self._stationary(covariances)
        # Other transforms take an integral for each covariance, so it is interpolated in a table. Its steps are even in
        # arcsin(correlation), in which even the covariance of categories is smooth.
        angles = np.linspace(-np.pi / 2, np.pi / 2, _TABLE_SIZE)
        variance = self.gaussian.scale or 1.0
        table = self._stationary(variance * np.sin(angles))
        return None if table is None else np.interp(np.arcsin(np.clip(covariances / variance, -1, 1)), angles, table)

    def between(self, nodes: AnyArray) -> Array | None:
        covariances = self.gaussian.between(nodes)
        if isinstance(self.transform, Exponentiation) and self.gaussian.mean is not None and covariances is not None:
            logs = np.broadcast_to(self.gaussian.mean, self.grid.shape).flat[nodes]
            means = self.transform.moments(logs, covariances.diagonal())[0]
            return np.asarray(np.outer(means, means) * np.expm1(self.transform.slope**2 * covariances))
        return self._stationary(covariances)
