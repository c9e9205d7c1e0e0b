"""The targets of conditional fields.

The covariance by lag has no target beyond 2²⁶ pairs of an observation and a node. Under a logarithm it also has none
where those pairs times the lags of a direction pass 2³⁰, or about a billion.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ensemble.conditioning.least_squares import add_terms
from ensemble.core.costs import BLAS_COST, COVARIANCE_COST
from ensemble.core.progress import counting
from ensemble.domains.mask import existing_nodes, masked
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.products import multiply
from ensemble.reductions.lags.lines import Lines, mean_products
from ensemble.reductions.moments import ratio
from ensemble.reductions.targets.target import CovarianceTarget, Target

# Beyond this many pairs of an observation and a node, the target is the kriging mean and variance alone.
_MOST_PAIRS = 2**26
# A transform needs the covariance of each pair of nodes. This bounds pairs times observations, in each direction.
_MOST_PRODUCTS = 2**30
# Nodes are kriged in pieces of about this many pairs of an observation and a node, which is 8 MB.
_PAIRS_AT_A_TIME = 2**20


class KrigingTarget(Target):
    """The kriging mean, variance and covariance, from the kriging equations.

    The variance costs observations² × nodes. If that is more than `budget`, it is computed at a sample of the nodes.
    """

    def __init__(self, prior: CovarianceTarget, source: Generator, variable: int, level: int, budget: float) -> None:
        assert source.conditioner
        self.prior = prior
        self.source = source
        self.variable = variable
        self.level = level
        self.error = prior.error
        self.scaling = prior.scaling
        self.mask = prior.mask
        self.conditioner = source.conditioner
        self.data = source.conditioner.data.on_nodes(prior.grid)

        count = len(self.data.values)
        nodes = prior.grid.size
        for_each_node = count * (COVARIANCE_COST + BLAS_COST * count / 2)
        if for_each_node * nodes > budget:
            self.sampled_nodes = int(budget / 3 / for_each_node)
        self._affordable_nodes = budget / for_each_node
        self.is_costly_by_lag = not self.has_covariances
        passes = 3 if self.has_covariances else 1  # the covariances cost twice what the variance does
        self.cost = for_each_node * (self.sampled_nodes or nodes * passes)

    @property
    def scale(self) -> float:
        return self.prior.scale

    @property
    def has_covariances(self) -> bool:
        return self.sampled_nodes is None and len(self.data.values) * self.prior.grid.size <= _MOST_PAIRS

    def _pieces(self, nodes: AnyArray | None = None) -> Iterator[AnyArray]:
        nodes = np.arange(self.prior.grid.size) if nodes is None else nodes
        with counting("nodes kriged", len(nodes)) as advance:
            for part in slabs((len(nodes), len(self.data.values)), _PAIRS_AT_A_TIME):
                yield nodes[part]
                advance(part.stop - part.start)

    def _terms(self) -> list[Array]:
        """One for each estimated coefficient. Those of the other variables' means add nothing to this one."""
        by_variable = enumerate(self.source.site.terms(Nodes(self.level)))
        return [term if number == self.variable else np.zeros(()) for number, terms in by_variable for term in terms]

    def _cross(self, nodes: AnyArray) -> Array:
        return self.prior.with_places(self.data.places, nodes)

    @cached_property
    def _is_triangular(self) -> bool:
        whitening = self.conditioner.system.whitening
        return len(whitening) == whitening.shape[1] and not np.triu(whitening, 1).any()

    def _whitened(self, cross: Array) -> Array:
        """On a large grid, this product is most of what the targets cost."""
        from scipy.linalg import blas

        whitening = self.conditioner.system.whitening
        if self._is_triangular:
            return np.asarray(blas.dtrmm(1.0, whitening.T, cross.T, side=1, overwrite_b=True)).T
        return whitening @ cross

    def corrections(self, nodes: AnyArray) -> tuple[Array, Array]:
        """Rows A and B, such that the covariance is the prior's - AᵀA + BᵀB. B is for an unknown mean."""
        white = self._whitened(self._cross(nodes))
        if self.data.mean_is_known:
            return white, np.zeros((1, len(nodes)))
        estimator = self.conditioner.system.least_squares
        shape = self.prior.grid.shape
        terms = np.array([np.broadcast_to(term, shape).flat[nodes] for term in self._terms()])
        return white, estimator.factor() @ (terms - estimator.probes @ white)

    @cached_property
    def mean(self) -> Array:
        if len(self.data.values) * self.prior.grid.size > _MOST_PAIRS:  # the sampler's way is far quicker
            return np.asarray(self.source.gaussian_mean(self.level)[self.variable])
        weights, coefficients = self.conditioner.solve(self.conditioner.data.values[None])
        kriged = np.concatenate([multiply(weights, self._cross(nodes))[0] for nodes in self._pieces()])
        kriged = add_terms(kriged.reshape(1, *self.prior.grid.shape), coefficients, self._terms())
        return np.asarray(kriged[0] + self.prior.mean)

    @cached_property
    def variance(self) -> Array:
        grid = self.prior.grid
        changes = np.full(grid.size, np.nan)
        for nodes in self._pieces(existing_nodes(grid, self.sampled_nodes)):
            a, b = self.corrections(nodes)
            changes[nodes] = np.einsum("ij,ij->j", b, b) - np.einsum("ij,ij->j", a, a)
        return np.asarray(np.maximum(self.prior.variance + changes.reshape(grid.shape), 0))

    def between(self, nodes: AnyArray) -> Array:
        a, b = self.corrections(nodes)
        matrix = self.prior.between(nodes) - a.T @ a + b.T @ b
        # At an exact observation, rounding may leave the variance below zero.
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return matrix

    @cached_property
    def all_corrections(self) -> list[Array]:
        return [np.hstack(rows) for rows in zip(*map(self.corrections, self._pieces()), strict=True)]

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
        for part in slabs((len(first), len(self.data.values)), _PAIRS_AT_A_TIME):
            a, b = self.corrections(first[part])
            other_a, other_b = self.corrections(second[part])
            covariances[part] += np.einsum("ij,ij->j", b, other_b) - np.einsum("ij,ij->j", a, other_a)
        return covariances

    def lognormal_along(self, lines: Lines, means: Array, slope: float) -> Array | None:
        """The same for exp(slope · f), which has these means."""
        prior = self.prior
        pairs = len(self.data.values) * prior.grid.size
        if not self.has_covariances or pairs * lines.lags > _MOST_PRODUCTS or not prior.depends_on_lag_alone:
            return None
        a, b = (rows.reshape(-1, *lines.shape) for rows in self.all_corrections)
        sums = np.nan_to_num(prior.by_lag(lines))  # type: ignore[arg-type]
        means = masked(means, self.mask, 0.0)
        for lag, unconditional in enumerate(sums):
            first, second = lines.ends(lag)
            explained = np.einsum("i...,i...->...", a[:, *first], a[:, *second])
            logs = unconditional - explained + np.einsum("i...,i...->...", b[:, *first], b[:, *second])
            sums[lag] = np.sum(means[first] * means[second] * np.expm1(slope**2 * logs))
        return ratio(sums, lines.pairs)


class KrigingMeanTarget(Target):
    """For very many observations: the kriging mean alone. The variance would take one iterative solve for each node."""

    def __init__(self, prior: CovarianceTarget, generator: Generator, variable: int, level: int) -> None:
        self.variable = variable
        self.prior = prior
        self.generator = generator
        self.level = level
        self.error = prior.error
        self.cost = generator.cost(level)

    @property
    def scale(self) -> float:
        return self.prior.scale

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.generator.gaussian_mean(self.level)[self.variable])
