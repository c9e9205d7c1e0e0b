"""The covariance matrix after the variables' transforms, entry by entry from that of the Gaussian fields.

After logarithms it has a closed form. After other transforms it is Σ aₖ bₖ ρᵏ, where a and b are the Hermite
coefficients at the two nodes (Chilès and Delfiner 2012, chapter 6).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.reductions.moments import ratio
from ensemble.reductions.sample_covariance.covariance_products import DENSE_NODES, Composed, NodeMatrix, Taper
from ensemble.reductions.sample_covariance.model import ModelMatrix, Product, Structured
from ensemble.transforms.point_maps import Exponentiation, PointMap

# The terms of the series. What they leave of a variance goes to one more.
_HERMITE_TERMS = 48
# The coefficients are integrated over so many standard deviations on each side. The points are as many as the first
# number allows for all nodes together, within the other two.
_WIDEST_SCORE = 7
_INTEGRAND_VALUES = 2**25
_FEWEST_SCORES = 401
_MOST_SCORES = 20_001
# Where all nodes have one law, covariances come from a table that is even in arcsin(correlation).
_TABLE_SIZE = 4097
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, _TABLE_SIZE)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The law of one variable at each of its nodes. The mean and the variance are those before the transform."""

    transform: PointMap | None
    mean: Array
    variance: Array

    @cached_property
    def is_uniform(self) -> bool:
        return not (np.ptp(self.mean) or np.ptp(self.variance))

    @property
    def slope(self) -> float | None:
        """That of an exponential transform, or 0 without any."""
        if self.transform is None:
            return 0.0
        return self.transform.slope if isinstance(self.transform, Exponentiation) else None

    @cached_property
    def moments(self) -> tuple[Array, Array] | None:
        """After the transform."""
        if self.transform is None:
            return self.mean, self.variance
        nodes = slice(1 if self.is_uniform else None)
        moments = self.transform.moments(self.mean[nodes], self.variance[nodes])
        return moments and (np.broadcast_to(moments[0], self.mean.shape), np.broadcast_to(moments[1], self.mean.shape))

    @cached_property
    def scale(self) -> Array:
        """A factor of each node's covariances. Under a logarithm it is the mean, which leaves one law for all."""
        assert self.moments
        return self.moments[0] if self.slope else np.ones(len(self.mean))

    @cached_property
    def coefficients(self) -> Array:
        """A row for each term from the first on, over `scale`."""
        assert self.moments
        count = 1 if self.is_uniform else len(self.mean)
        require_memory(24 * _HERMITE_TERMS * count, "the model's covariances")
        deviations = np.sqrt(self.variance[:count])
        terms = np.zeros((_HERMITE_TERMS + 1, count))
        if self.transform is None:
            terms[0] = deviations
        elif self.slope:
            terms[:] = np.cumprod(self.slope * deviations / np.sqrt(np.arange(1, len(terms) + 1))[:, None], axis=0)
        else:
            points = int(np.clip(_INTEGRAND_VALUES // count, _FEWEST_SCORES, _MOST_SCORES))
            scores = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, points)
            rule = _weighted_polynomials(scores)
            for nodes in slabs((count, points)):
                values = self.transform(self.mean[nodes, None] + deviations[nodes, None] * scores)
                terms[:-1, nodes] = rule @ (values - self.moments[0][nodes, None]).T
            variances = self.moments[1][:count]
            terms *= np.sqrt(np.minimum(ratio(variances, (terms**2).sum(axis=0), 1.0), 1.0))
            terms[-1] = np.sqrt(np.maximum(variances - (terms**2).sum(axis=0), 0))
        return np.broadcast_to(terms, (len(terms), len(self.mean)))


def _weighted_polynomials(scores: Array) -> Array:
    """The orthonormal Hermite polynomials from degree 1 on, times the weights of the normal density."""
    rows = [np.ones_like(scores), scores]
    for degree in range(1, _HERMITE_TERMS):
        rows.append((scores * rows[-1] - math.sqrt(degree) * rows[-2]) / math.sqrt(degree + 1))
    density = np.exp(-(scores**2) / 2)
    return np.asarray(np.array(rows[1:]) * density / density.sum())


def _closed_form(first: float, second: float, covariances: Array) -> Array:
    """From the slopes of two exponential transforms, or of none."""
    if first and second:
        return np.expm1(first * second * covariances)
    return (first or second or 1.0) * covariances


def _from_table(spread: float, table: Array, covariances: Array) -> Array:
    return np.asarray(np.interp(np.arcsin(np.clip(ratio(covariances, spread, 0.0), -1, 1)), _ANGLES, table))


def _series(first: Array, second: Array, correlations: Array) -> Array:
    """The coefficients broadcast against the correlations, after their first axis."""
    total = np.zeros(correlations.shape)
    for one, other in zip(first[::-1], second[::-1], strict=True):
        total += one * other
        total *= correlations
    return total


def _uniform_map(first: Marginal, second: Marginal) -> Callable[[Array], Array] | None:
    """From Gaussian covariances to those over the two scales, if one function serves all pairs of nodes."""
    if first.slope is not None and second.slope is not None:
        return partial(_closed_form, first.slope, second.slope)
    if not (first.is_uniform and second.is_uniform):
        return None
    spread = math.sqrt(first.variance[0] * second.variance[0])
    table = None
    if first is second and first.transform and spread:
        table = first.transform.covariance(float(first.mean[0]), spread, spread * np.sin(_ANGLES))
    if table is None:
        table = _series(first.coefficients[:, :1], second.coefficients[:, :1], np.sin(_ANGLES))
    return partial(_from_table, spread, table)


def _of_sum(function: Callable[[Array], Array], shares: Sequence[float], *parts: Array) -> Array:
    return function(np.asarray(sum(share * part for share, part in zip(shares, parts, strict=True))))


@dataclass(frozen=True, eq=False)
class Transformed(ModelMatrix):
    gaussian: ModelMatrix
    marginals: Sequence[Marginal]

    is_gaussian = False

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.gaussian.size

    @cached_property
    def _scale(self) -> Array:
        return np.concatenate([marginal.scale for marginal in self.marginals])

    @cached_property
    def _maps(self) -> dict[tuple[int, int], Callable[[Array], Array] | None]:
        pairs = combinations_with_replacement(range(len(self.marginals)), 2)
        return {(one, other): _uniform_map(self.marginals[one], self.marginals[other]) for one, other in pairs}

    def variances(self) -> Array:
        return np.concatenate([marginal.moments[1] for marginal in self.marginals if marginal.moments])

    def rows(self, values: AnyArray) -> Array:
        count = len(self.marginals)
        rows = self.gaussian.rows(values).reshape(len(values), count, -1)
        variables, nodes = np.divmod(values, rows.shape[2])
        for one in np.unique(variables):
            chosen = variables == one
            for other in range(count):
                rows[chosen, other] = self._mapped(int(one), nodes[chosen], other, rows[chosen, other])
        return np.asarray(rows.reshape(len(values), -1) * self._scale[values, None] * self._scale)

    def _mapped(self, one: int, nodes: AnyArray, other: int, covariances: Array) -> Array:
        function = self._maps[min(one, other), max(one, other)]
        if function:
            return function(covariances)
        first = self.marginals[one]
        second = self.marginals[other]
        correlations = np.clip(ratio(covariances, np.sqrt(first.variance[nodes, None] * second.variance), 0.0), -1, 1)
        return _series(first.coefficients[:, nodes, None], second.coefficients, correlations)

    @cached_property
    def _structured(self) -> Structured | None:
        """Without observations, each pair of variables and times has a covariance model of its own."""
        terms: Any = getattr(self.gaussian, "terms", None)
        if terms is None or not all(self._maps.values()):
            return None
        layers = len(terms[0][0])
        times = layers // len(self.marginals)
        by_model: dict[tuple[Any, ...], Array] = {}
        for one, other in combinations_with_replacement(range(layers), 2):
            key = ((one // times, other // times), *(float(shares[one, other]) for shares, _ in terms))
            where = by_model.setdefault(key, np.zeros((layers, layers)))
            where[one, other] = where[other, one] = 1
        parts = tuple(matrix.covariance for _, matrix in terms)
        mapped = []
        for (pair, *shares), where in by_model.items():
            function = partial(_of_sum, self._maps[pair], shares)  # type: ignore[arg-type]
            mapped.append((where, NodeMatrix(Composed(function=function, parts=parts), terms[0][1].domain)))
        return Structured(mapped)

    @cached_property
    def _dense(self) -> Array:
        values = np.arange(self.size)
        return np.vstack([self.rows(values[rows]) for rows in slabs((self.size, self.size), 2**17)])

    @property
    def has_products(self) -> bool:
        return self.size <= DENSE_NODES or bool(self._structured and self._structured.has_products)

    def times(self, vectors: Array) -> Array:
        if self._structured:
            return self._scale * self._structured.times(vectors * self._scale)
        return vectors @ self._dense

    def tapered(self, taper: Taper) -> Product | None:
        product = self._structured.tapered(taper) if self._structured else None
        if product is None:
            return super().tapered(taper)
        return lambda vectors: self._scale * product(vectors * self._scale)
