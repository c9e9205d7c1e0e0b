"""The targets of conditioned and of transformed fields."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ensemble.conditioning.least_squares import add_terms
from ensemble.core.costs import BLAS_COST, COVARIANCE_COST
from ensemble.core.progress import counting
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes, masked
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import NoNoise
from ensemble.numerics.products import multiply
from ensemble.reductions.builtin.lags import Lines, mean_products
from ensemble.reductions.moments import ratio
from ensemble.reductions.targets import CovarianceTarget, Target
from ensemble.transforms.point_maps import Exponentiation, PointMap

# Beyond this many pairs of an observation and a node, the target is the kriging mean and variance alone.
_MOST_PAIRS = 2**26
# A transform needs the covariance of each pair of nodes. This bounds pairs times observations, in each direction.
_MOST_PRODUCTS = 2**30
# Interpolating among this many transformed covariances is exact to about 1e-7 of the variance.
_TABLE_SIZE = 4097


class KrigingTarget(Target):
    """The kriging mean, variance and covariance, from the kriging equations.

    The variance costs observations² × nodes. If that is more than `budget`, it is computed at a sample of the nodes.
    """

    def __init__(self, prior: CovarianceTarget, source: Generator, level: int, budget: float) -> None:
        assert source.conditioner
        self.prior, self.source, self.level, self.error = prior, source, level, prior.error
        self.conditioner, self.data = source.conditioner, source.conditioner.data.on_nodes(prior.grid)
        count, nodes = len(self.data.values), prior.grid.size
        for_each_node = count * (COVARIANCE_COST + BLAS_COST * count / 2)
        if for_each_node * nodes > budget:
            self.sampled_nodes = int(budget / 3 / for_each_node)
        self._affordable_nodes, self.is_costly_by_lag = budget / for_each_node, not self.has_covariances
        self.scaling, self.mask = prior.scaling, prior.mask
        self.cost = for_each_node * (self.sampled_nodes or nodes * (1 + 2 * self.has_covariances))

    @property
    def scale(self) -> float:
        return self.prior.scale

    @property
    def has_covariances(self) -> bool:
        return self.sampled_nodes is None and len(self.data.values) * self.prior.grid.size <= _MOST_PAIRS

    def _pieces(self, nodes: AnyArray | None = None) -> Iterator[AnyArray]:
        nodes = np.arange(self.prior.grid.size) if nodes is None else nodes
        with counting("nodes kriged", len(nodes)) as advance:
            for part in slabs((len(nodes), len(self.data.values)), 2**20):
                yield nodes[part]
                advance(part.stop - part.start)

    def _cross(self, nodes: AnyArray) -> Array:
        return self.prior.with_places(self.data.places, nodes)

    @cached_property
    def _is_triangular(self) -> bool:
        return len(whitening := self.conditioner.whitening) == whitening.shape[1] and not np.triu(whitening, 1).any()

    def _whitened(self, cross: Array) -> Array:
        """On a large grid, this product is most of what the targets cost."""
        from scipy.linalg import blas

        whitening = self.conditioner.whitening
        if self._is_triangular:
            return np.asarray(blas.dtrmm(1.0, whitening.T, cross.T, side=1, overwrite_b=True)).T
        return whitening @ cross

    def _corrections(self, nodes: AnyArray) -> tuple[Array, Array]:
        """Rows A and B, such that the covariance is the prior's - AᵀA + BᵀB. B is for an unknown mean."""
        white = self._whitened(self._cross(nodes))
        if self.data.mean_is_known:
            return white, np.zeros((1, len(nodes)))
        estimator, shape = self.conditioner.least_squares, self.prior.grid.shape
        terms = np.array([np.broadcast_to(term, shape).flat[nodes] for term in self.source.terms(self.level)])
        return white, estimator.factor() @ (terms - estimator.probes @ white)

    @cached_property
    def mean(self) -> Array:
        if len(self.data.values) * self.prior.grid.size > _MOST_PAIRS:  # the sampler's way is far quicker
            return np.asarray(self.source.untransformed(NoNoise(0), 1, self.level)[self.level][0])
        weights, coefficients = self.conditioner.solve(self.conditioner.data.values[None])
        kriged = np.concatenate([multiply(weights, self._cross(nodes))[0] for nodes in self._pieces()])
        kriged = add_terms(kriged.reshape(1, *self.prior.grid.shape), coefficients, self.source.terms(self.level))
        return np.asarray(kriged[0] + self.prior.mean)

    @cached_property
    def variance(self) -> Array:
        grid = self.prior.grid
        changes = np.full(grid.size, np.nan)
        for nodes in self._pieces(existing_nodes(grid, self.sampled_nodes)):
            a, b = self._corrections(nodes)
            changes[nodes] = np.einsum("ij,ij->j", b, b) - np.einsum("ij,ij->j", a, a)
        return np.asarray(np.maximum(self.prior.variance + changes.reshape(grid.shape), 0))

    def between(self, nodes: AnyArray) -> Array:
        a, b = self._corrections(nodes)
        return self.prior.between(nodes) - a.T @ a + b.T @ b

    @cached_property
    def all_corrections(self) -> list[Array]:
        return [np.hstack(rows) for rows in zip(*map(self._corrections, self._pieces()), strict=True)]

    def along(self, lines: Lines) -> Array | None:
        prior = self.prior.along(lines)
        if prior is None or not self.has_covariances:
            return None
        a, b = (mean_products(lines, rows, self.prior.grid) for rows in self.all_corrections)
        return np.asarray(prior + b - a)

    def at_pairs(self, first: AnyArray, second: AnyArray) -> Array | None:
        covariances = self.prior.at_pairs(first, second)
        if self.has_covariances:
            for sign, rows in zip((-1, 1), self.all_corrections, strict=True):
                covariances = covariances + sign * sum(row[first] * row[second] for row in rows)
            return covariances
        if 8 * len(first) > self._affordable_nodes:  # two nodes for each pair, in about four directions
            return None
        for part in slabs((len(first), len(self.data.values)), 2**20):
            (a, b), (other_a, other_b) = (self._corrections(nodes[part]) for nodes in (first, second))
            covariances[part] += np.einsum("ij,ij->j", b, other_b) - np.einsum("ij,ij->j", a, other_a)
        return covariances

    def lognormal_along(self, lines: Lines, means: Array, slope: float) -> Array | None:
        """The same for exp(slope · f), which has these means."""
        pairs, prior = len(self.data.values) * self.prior.grid.size, self.prior
        if not self.has_covariances or pairs * lines.lags > _MOST_PRODUCTS or not _depends_on_lag_alone(prior):
            return None
        a, b = (rows.reshape(-1, *lines.shape) for rows in self.all_corrections)
        sums, means = np.nan_to_num(prior.by_lag(lines)), masked(means, self.mask, 0.0)  # type: ignore[arg-type]
        for lag, unconditional in enumerate(sums):
            first, second = lines.ends(lag)
            explained = np.einsum("i...,i...->...", a[:, *first], a[:, *second])
            logs = unconditional - explained + np.einsum("i...,i...->...", b[:, *first], b[:, *second])
            sums[lag] = np.sum(means[first] * means[second] * np.expm1(slope**2 * logs))
        return ratio(sums, lines.pairs)


def _depends_on_lag_alone(target: Target) -> bool:
    return bool(target.stationary and isinstance(target, CovarianceTarget) and target.grid.steps)


class TransformedTarget(Target):
    gaussian: Target

    def __init__(self, gaussian: Target, transform: PointMap, grid: Domain) -> None:
        self.gaussian, self.transform, self.grid, self.error = gaussian, transform, grid, gaussian.error
        self.sampled_nodes, self.cost = gaussian.sampled_nodes, gaussian.cost
        self.is_costly_by_lag, self.scaling, self.mask = gaussian.is_costly_by_lag, gaussian.scaling, grid.mask

    @cached_property
    def _moments(self) -> tuple[Array, Array] | None:
        mean, variance = self.gaussian.mean, self.gaussian.variance
        if mean is None or variance is None:
            return None
        if self.sampled_nodes is None and (self.mask is None or mean.size == variance.size == 1):
            return self.transform.moments(mean, variance)
        mean, variance = np.broadcast_arrays(mean, masked(variance, self.mask))
        moments, is_known = np.full((2, *variance.shape), np.nan), np.isfinite(variance)
        if (found := self.transform.moments(mean[is_known], variance[is_known])) is None:
            return None
        moments[:, is_known] = found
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
        mean, variance = self.gaussian.mean, self.gaussian.variance
        if covariances is None or mean is None or variance is None or mean.size > 1 or variance.size > 1:
            return None
        return self.transform.covariance(float(mean), float(variance), covariances)

    def along(self, lines: Lines) -> Array | None:
        gaussian, transform, means = self.gaussian, self.transform, self.mean
        if isinstance(gaussian, KrigingTarget) and isinstance(transform, Exponentiation) and means is not None:
            return gaussian.lognormal_along(lines, means, transform.slope)
        # The transform of an average is not the average of the transforms, so all pairs at a lag must be alike.
        covariances = gaussian.along(lines) if _depends_on_lag_alone(gaussian) else None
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
        angles, variance = np.linspace(-np.pi / 2, np.pi / 2, _TABLE_SIZE), self.gaussian.scale or 1.0
        table = self._stationary(variance * np.sin(angles))
        return None if table is None else np.interp(np.arcsin(np.clip(covariances / variance, -1, 1)), angles, table)

    def between(self, nodes: AnyArray) -> Array | None:
        covariances = self.gaussian.between(nodes)
        if isinstance(self.transform, Exponentiation) and self.gaussian.mean is not None and covariances is not None:
            logs = np.broadcast_to(self.gaussian.mean, self.grid.shape).flat[nodes]
            means = self.transform.moments(logs, covariances.diagonal())[0]
            return np.asarray(np.outer(means, means) * np.expm1(self.transform.slope**2 * covariances))
        return self._stationary(covariances)
