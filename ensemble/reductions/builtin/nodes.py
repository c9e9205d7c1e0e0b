"""Statistics over realizations at each node."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import kernel
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Needs, Reduction, Results, Setting, variable
from ensemble.reductions.scramblings import (
    ScrambledMoments,
    add_by_scrambling,
    counts_by_scrambling,
    standard_error_of,
)
from ensemble.reductions.targets.target import Target

# The running means and sums of so many nodes stay in the first-level cache while all rows are added.
_NODES_AT_A_TIME = 1024


@dataclass(frozen=True)
class NodeMoments(Reduction):
    """The mean and the variance, by the updates of Welford (1962) and of Chan, Golub and LeVeque (1983)."""

    needs = Needs.NODE

    def add(self, state: Moments | None, batch: Batch) -> Moments:
        values = batch.values
        if batch.present is not None or values.dtype.kind == "c":
            added = batch.moments(values) if batch.present is None else Moments.of(values, batch.present.astype(float))
            return added if state is None else state + added
        state = state or Moments(0, np.zeros(values.shape[1:]), np.zeros(values.shape[1:]))
        _welford(values.reshape(len(values), -1), state.weight, state.mean.reshape(-1), state.squares.reshape(-1))
        whole = state.weight + len(values), state.mean, state.squares
        if not batch.scramblings:
            return Moments(*whole)
        counts = counts_by_scrambling(batch.first, len(values), batch.scramblings, values.ndim)
        if isinstance(state, ScrambledMoments):
            counts = counts + state.counts
            sums = state.sums
        else:
            sums = np.zeros((batch.scramblings, *values.shape[1:]))
        return ScrambledMoments(*whole, counts, add_by_scrambling(sums, values, batch.first))

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        if np.ndim(earlier.weight) or earlier.mean.dtype.kind == "c" or isinstance(earlier, ScrambledMoments):
            return earlier + later
        merged = Moments(earlier.weight + later.weight, np.empty_like(later.mean), np.empty_like(later.squares))
        arrays = (array.reshape(-1) for each in (earlier, later, merged) for array in (each.mean, each.squares))
        _merge(earlier.weight, later.weight / merged.weight, *arrays)
        return merged

    def finish(self, state: Moments, context: Context, results: Results) -> None:
        dims = context.grid.dims
        results.variables["mean"] = variable(dims, context.mean, "mean over realizations")
        results.variables["variance"] = variable(dims, state.variance, "variance over realizations")
        if isinstance(state, ScrambledMoments):  # it does not follow from the variance
            results.variables["mean_stderr"] = variable(dims, state.standard_error, "standard error of the mean")
        if np.ndim(state.weight):
            results.variables["count"] = variable(dims, state.weight.astype(np.int64), "realizations with a value")
        add_targets(context.grid, context.target, results)

    def state_bytes(self, nodes: int) -> int:
        return 16 * nodes

    def scrambling_bytes(self, nodes: int) -> int:
        return 16 * nodes


def add_targets(grid: Domain, target: Target, results: Results) -> None:
    """The model's mean and variance, where they are known. One that is the same at all nodes is a single number."""
    for name, values in (("mean", target.mean), ("variance", target.variance)):
        if values is not None:
            varies = np.size(values) > 1
            expected = np.broadcast_to(values, grid.shape) if varies else np.reshape(values, ())
            dims = grid.dims if varies else ()
            results.variables[f"{name}_target"] = variable(dims, expected, f"{name} of the model")


@kernel
def _welford(values: Array, count: int, mean: Array, squares: Array) -> None:
    """Add rows of values to the running means and sums of squares."""
    for start in range(0, mean.size, _NODES_AT_A_TIME):
        stop = start + _NODES_AT_A_TIME
        means = mean[start:stop]
        sums = squares[start:stop]
        for row in range(len(values)):
            share = 1 / (count + row + 1)
            new = values[row, start:stop]
            for k in range(means.size):
                step = new[k] - means[k]
                means[k] += step * share
                sums[k] += step * (new[k] - means[k])


@kernel
def _merge(
    count: int,
    share: float,
    mean: Array,
    squares: Array,
    later_mean: Array,
    later_squares: Array,
    out_mean: Array,
    out_squares: Array,
) -> None:
    for k in range(mean.size):
        step = later_mean[k] - mean[k]
        out_mean[k] = mean[k] + step * share
        out_squares[k] = squares[k] + later_squares[k] + step * step * (count * share)


@dataclass(frozen=True)
class Shape(Additive):
    """Skewness and excess kurtosis, from powers of the deviations from a centre near the mean."""

    needs = Needs.NODE
    needs_real_field = True

    def of(self, batch: Batch) -> tuple[Array, ...]:
        deviations = batch.deviations
        squares = deviations * deviations
        return tuple(power.sum(axis=0) for power in (deviations, squares, squares * deviations, squares * squares))

    def finish(self, state: tuple[Array, ...], context: Context, results: Results) -> None:
        m1, m2, m3, m4 = (ratio(total, context.counts) for total in state)
        variance = np.maximum(m2 - m1**2, 0)
        skewness = ratio(m3 - 3 * m1 * m2 + 2 * m1**3, variance**1.5)
        kurtosis = ratio(m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4, variance**2) - 3
        results.variables["skewness"] = variable(context.grid.dims, skewness, "skewness over realizations")
        results.variables["kurtosis"] = variable(context.grid.dims, kurtosis, "excess kurtosis over realizations")

    def state_bytes(self, nodes: int) -> int:
        return 32 * nodes


def share_and_error(hits: AnyArray, context: Context, counts: Any) -> tuple[Array, Array]:
    """The share of `counts` values that are hits, and its standard error. A design has hits for each scrambling."""
    if context.mean_errors is None:
        share = ratio(hits, counts)
        return share, np.sqrt(ratio(share * (1 - share), counts))
    error = standard_error_of(hits, counts_by_scrambling(0, context.count, len(hits), hits.ndim))
    return ratio(hits.sum(axis=0), context.count), error


@dataclass(frozen=True)
class Exceedance(Additive):
    """The share of realizations above each threshold. Its state counts them, under a design for each scrambling."""

    thresholds: tuple[float, ...]

    needs = Needs.NODE
    needs_real_field = True

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self:
        return cls(value)

    def of(self, batch: Batch) -> AnyArray:
        values = batch.values if batch.present is None else np.where(batch.present, batch.values, -np.inf)
        if not batch.scramblings:
            return np.array([(values > threshold).sum(axis=0) for threshold in self.thresholds])
        sums = np.zeros((batch.scramblings, len(self.thresholds), *values.shape[1:]), int)
        is_above = np.stack([values > threshold for threshold in self.thresholds], axis=1)
        return add_by_scrambling(sums, is_above, batch.first)

    def finish(self, state: AnyArray, context: Context, results: Results) -> None:
        dims = ("threshold", *context.grid.dims)
        share, error = share_and_error(state, context, context.counts)
        results.coordinates["threshold"] = variable(("threshold",), np.array(self.thresholds), "threshold")
        results.variables["exceedance"] = variable(dims, share, "probability of a value above the threshold")
        results.variables["exceedance_stderr"] = variable(dims, error, "its standard error")

    def state_bytes(self, nodes: int) -> int:
        return 8 * nodes * len(self.thresholds)

    def scrambling_bytes(self, nodes: int) -> int:
        return 2 * self.state_bytes(nodes)
