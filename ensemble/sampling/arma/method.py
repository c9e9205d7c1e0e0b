"""The `arma` method: one rational filter along each axis of a separable covariance (Zhu et al. 2023)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.costs import NOISE_COST, RECURSION_COST
from ensemble.core.errors import InputError
from ensemble.core.parameters import for_each_axis, number, per_axis, several, whole
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, spans
from ensemble.numerics.noise import Noise
from ensemble.operators.dense import product_error
from ensemble.operators.lattice import Lattice
from ensemble.operators.separable import separated
from ensemble.sampling.arma.cascade import cascade
from ensemble.sampling.arma.filter_design import MOST_POLES, lags_that_matter, shortest_filter
from ensemble.sampling.arma.filters import Filter, autocovariance, filter_cost
from ensemble.sampling.arma.maximum_entropy import denominator
from ensemble.sampling.sampler import Method, Problem, Sampler


@dataclass(frozen=True, eq=False, repr=False)
class FilterSampler(Sampler):
    filters: tuple[Filter, ...]  # for each array axis

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return tuple(nodes + len(line.b) - 1 for nodes, line in zip(self.shape, self.filters, strict=True))

    @property
    def noise_size(self) -> int:
        return math.prod(self.noise_shape)

    @property
    def cost(self) -> float:
        return (NOISE_COST + sum(filter_cost(len(b), len(a) - 1) for b, a in self.coefficients)) * self.noise_size

    @property
    def scratch_bytes(self) -> int:
        return 16 * self.noise_size

    @property
    def coefficients(self) -> list[tuple[Array, Array]]:
        """(b, a) along x, y, z, as `scipy.signal.lfilter` takes them."""
        return [(line.b, line.a) for line in self.filters[::-1]]

    @property
    def choices(self) -> dict[str, Any]:
        return {"order": [len(a) - 1 for _, a in self.coefficients], "taps": [len(b) for b, _ in self.coefficients]}

    def covariance_at(self, steps: Sequence[AnyArray]) -> Array:
        pairs = zip(self.filters, steps, strict=True)
        return np.asarray(math.prod(autocovariance(f.b, f.a, np.abs(k).max() + 1)[0][np.abs(k)] for f, k in pairs))

    def axis_covariances(self, shape: Sequence[int]) -> list[Array]:
        return [autocovariance(line.b, line.a, nodes)[0] for line, nodes in zip(self.filters, shape, strict=True)]

    def fill(self, out: Array, noise: Noise) -> None:
        for first, last in spans(0, len(out), max(1, CACHED_VALUES // self.noise_size)):
            values = np.empty((last - first, self.noise_size))
            noise.skip(first).fill(values)
            values = values.reshape(-1, *self.noise_shape)
            for axis, line in enumerate(self.filters, start=1):
                values = line(values, axis, out[first:last] if axis == len(self.shape) else None)


class Arma(Method):
    """A recursive filter along each axis of a separable covariance, at linear cost and with a stationary start.

    The exponential gets its exact AR(1) filter; any other model the cheapest filter that meets the tolerance. With
    `order`, one value or one for each axis, it is the maximum-entropy filter that matches the covariance up to that
    lag, with the given `numerator` (b₀, b₁, …), whatever error it has beyond.
    """

    name = "arma"

    order: Annotated[int | tuple[int, ...], PlainValidator(per_axis(whole(0, MOST_POLES)))] | None = None
    numerator: Annotated[tuple[float, ...], PlainValidator(several(number))] | None = None

    @model_validator(mode="after")
    def _numerator_is_usable(self) -> Self:
        if self.numerator is not None and self.order is None:
            raise InputError("is given without order. Give both, or neither to meet the tolerance.", "numerator")
        if self.numerator is not None and not (any(self.numerator) and len(self.numerator) <= MOST_POLES):
            raise InputError(f"must have 1 to {MOST_POLES} values, not all zero, such as [1.0, -0.2].", "numerator")
        return self

    @property
    def is_approximate(self) -> bool:
        return self.order is not None

    def least_cost(self, problem: Problem) -> float:
        separated(problem.covariance, problem.grid)
        if self.order is not None or problem.covariance.markov_factors(problem.grid.ndim) is None:
            Lattice.of(problem.covariance, problem.grid)
            return (RECURSION_COST + 1) * problem.grid.size
        return RECURSION_COST * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        if self.order is None and (factors := problem.covariance.markov_factors(problem.grid.ndim)):
            return cascade(factors, problem.grid)
        lines = [Lattice.of(covariance, line) for covariance, line in separated(problem.covariance, problem.grid)]
        if self.order is None:
            tolerance, most_cost = problem.tolerance / (len(lines) + 0.1), problem.budget / problem.grid.size
            filters = [shortest_filter(line, tolerance, most_cost) for line in lines]
        else:
            b, orders = np.array(self.numerator or [1.0]), for_each_axis(self.order, problem.grid.names, "method.order")
            filters = [
                Filter.of(b, denominator(line.at([np.arange(order + 1.0)]), b), line.size)
                for line, order in zip(lines, orders[::-1], strict=True)
            ]
        return FilterSampler(self.name, problem.grid.shape, _error(lines, filters), tuple(filters))


def _error(lines: list[Lattice], filters: list[Filter]) -> float:
    axes = [lags_that_matter(line, item.b, item.a) for line, item in zip(lines, filters, strict=True)]
    wanted, sampled, rounding = zip(*axes, strict=True)
    if math.prod(map(len, wanted)) > 2**23:
        return product_error([np.abs(w - s).max() / w[0] + r for w, s, r in axes])
    difference = reduce(np.multiply.outer, wanted) - reduce(np.multiply.outer, sampled)
    return float(np.abs(difference).max() / math.prod(line.variance for line in lines) + sum(rounding))
