"""The `arma` method: one rational filter along each axis of a separable covariance.

Filtering white noise along each axis in turn gives the product of the filters' covariances, at a fixed cost for each
node. The separable exponential has an exact filter of first order (see `cascade`). Any other model gets the cheapest
filter that meets the tolerance (see `filter_design`) or, with `order`, the paper's (see `maximum_entropy`).

The source is Zhu, Liu, Lai and Qian (2023), "Sampling Gaussian stationary random fields: a stochastic realization
approach", ISA Transactions. This departs from it in two ways:

- Its filters start at zero, and a tenth of the field is dropped (§4.3). That leaves the first corner of its own example
  of 100³ nodes with a variance of 0.70. These start in their stationary state.
- It takes orders of 7 to 16 for the Gaussian model (§4.2). Beyond the matched lags those err by 0.05 or more, so they
  are not the default.
"""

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
from ensemble.sampling.arma.filter_design import MOST_POLES, shortest_filter, wanted_and_sampled
from ensemble.sampling.arma.filters import Filter, autocovariance, filter_cost
from ensemble.sampling.arma.maximum_entropy import denominator
from ensemble.sampling.sampler import Method, Problem, Sampler

# Up to this many lags, a table of them all takes 64 MB and gives the exact error.
_MOST_COMPARED_LAGS = 2**23


@dataclass(frozen=True, eq=False, repr=False)
class FilterSampler(Sampler):
    """Passes white noise through one ARMA filter along each axis."""

    shown_attributes = ("coefficients",)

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
        along_axes = []
        for line, lags in zip(self.filters, steps, strict=True):
            by_lag, _ = autocovariance(line.b, line.a, np.abs(lags).max() + 1)
            along_axes.append(by_lag[np.abs(lags)])
        return np.asarray(math.prod(along_axes))

    def axis_covariances(self, shape: Sequence[int]) -> list[Array]:
        return [autocovariance(line.b, line.a, nodes)[0] for line, nodes in zip(self.filters, shape, strict=True)]

    def fill(self, out: Array, noise: Noise) -> None:
        for first, last in spans(0, len(out), max(1, CACHED_VALUES // self.noise_size)):
            values = np.empty((last - first, self.noise_size))
            noise.skip(first).fill(values)
            values = values.reshape(-1, *self.noise_shape)
            for axis, line in enumerate(self.filters, start=1):
                values = line(values, axis, out[first:last] if axis == len(self.shape) else None)

    def adjoint(self, values: Array) -> Array:
        noise = values.reshape(-1, *self.shape)
        for axis, line in enumerate(self.filters, start=1):
            noise = line.adjoint(noise, axis)
        return noise.reshape(len(values), -1)


class Arma(Method):
    """Sample a separable covariance by a recursive (ARMA) filter along each axis: ``method="arma"``.

    Along each axis, f[i] = Σ b[j] w[i − j] − Σ a[k] f[i − k], where w is white noise (Zhu et al. 2023). The cost is
    proportional to the number of nodes. Filters start in their stationary state, so there is no burn-in. By default the
    separable exponential model gets its exact first-order filter, on uneven axes too. Any other separable model needs
    even spacing, and gets the cheapest filter that meets the tolerance.

    Parameters
    ----------
    order : int or sequence of int, optional
        Use the maximum-entropy filter that matches the covariance up to this lag, in steps, at most 64. Give one value,
        or one for each axis. Its error at longer lags is reported, and not held to the tolerance.
    numerator : sequence of float, optional
        That filter's moving-average coefficients b[0], b[1], …. It needs `order`. The default is [1].

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=np.arange(100)), method=en.methods.Arma())
    >>> b, a = field.sampler.coefficients[0]  # along x, as scipy.signal.lfilter takes them
    >>> print(b.round(3), a.round(3))
    [0.795] [ 1.    -0.607]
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
        factors = problem.covariance.markov_factors(problem.grid.ndim) if self.order is None else None
        if factors:
            return cascade(factors, problem.grid)
        lines = [Lattice.of(covariance, line) for covariance, line in separated(problem.covariance, problem.grid)]
        if self.order is None:
            tolerance = problem.tolerance / (len(lines) + 0.1)  # the axes' errors add, and their products add a little
            most_cost = problem.budget / problem.grid.size
            filters = [shortest_filter(line, tolerance, most_cost) for line in lines]
        else:
            b = np.array(self.numerator or [1.0])
            orders = for_each_axis(self.order, problem.grid.names, "method.order")
            filters = [
                Filter.of(b, denominator(line.at([np.arange(order + 1.0)]), b), line.size)
                for line, order in zip(lines, orders[::-1], strict=True)
            ]
        return FilterSampler(self.name, problem.grid.shape, _error(lines, filters), tuple(filters))


def _error(lines: list[Lattice], filters: list[Filter]) -> float:
    """The covariance error over all lags, or a bound on it from each axis's error if the lags are too many."""
    axes = [
        wanted_and_sampled(line, axis_filter.b, axis_filter.a) for line, axis_filter in zip(lines, filters, strict=True)
    ]
    wanted, sampled, rounding = zip(*axes, strict=True)
    if math.prod(map(len, wanted)) > _MOST_COMPARED_LAGS:
        return product_error([np.abs(model - drawn).max() / model[0] + slack for model, drawn, slack in axes])
    difference = reduce(np.multiply.outer, wanted) - reduce(np.multiply.outer, sampled)
    return float(np.abs(difference).max() / math.prod(line.variance for line in lines) + sum(rounding))
