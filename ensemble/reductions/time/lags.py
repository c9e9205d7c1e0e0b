"""The covariance by time lag, with its part of the verdict.

Each realization gives the average of (f(x, t) − μ(x, t)) (f(x, t + k) − μ(x, t + k)) over nodes and over the pairs of
times that are k steps apart. Its steps are not independent, so the standard error comes from the spread between
realizations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_count, existing_nodes
from ensemble.domains.timeline import Timeline
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.reductions.moments import Moments
from ensemble.reductions.reduction import Context, Results, variable
from ensemble.reductions.verdict import FEWEST_REALIZATIONS, CoMoments, compare_largest, compare_probes, verdict

# Neighbouring nodes tell much the same, and each node's recent values must be kept, so a large domain is sampled.
_MOST_NODES = 1024
# By default the lags reach so many of the longest timescale, within these limits. Small fields can afford more.
_TIMESCALES = 2
_FEWEST_LAGS = 4
_MOST_LAGS = (32, 256)
_KEPT_VALUES = 2**16
# All products of so many steps with those before them come from one matrix product.
_STEPS_AT_A_TIME = 64
_PROBES = 8


@dataclass(frozen=True, eq=False)
class TimeLags:
    """The lags from 0 to `most` steps of the lattice. `steps` are always rising indices on that lattice."""

    nodes: AnyArray  # flat indices
    most: int

    @classmethod
    def on(cls, grid: Domain, most: int) -> Self:
        return cls(existing_nodes(grid, _MOST_NODES), most)

    def margin(self, steps: AnyArray, position: int) -> int:
        """The position of the first step that pairs with the one at `position`."""
        return int(np.searchsorted(steps, steps[position] - self.most))

    def at_nodes(self, fields: AnyArray) -> AnyArray:
        """From the axes (realization, time, nodes...) to (realization, time, node)."""
        return np.asarray(fields.reshape(*fields.shape[:2], -1).take(self.nodes, axis=2))

    def products(self, values: AnyArray, steps: AnyArray, first: int) -> Array:
        """For each realization and lag, the sum over the pairs whose later step is at `first` or after it.

        Each pair counts with its mean over the nodes.
        """
        count = len(values)
        width = self.most + 1
        sums = np.zeros(count * width)
        for start, stop in spans(first, len(steps), _STEPS_AT_A_TIME):
            earliest = self.margin(steps, start)
            products = (values[:, start:stop].conj() @ values[:, earliest:stop].transpose(0, 2, 1)).real
            lags = steps[start:stop, None] - steps[earliest:stop]
            is_pair = (lags >= 0) & (lags < width)
            bins = lags[is_pair] + width * np.arange(count)[:, None]
            sums += np.bincount(bins.ravel(), products[:, is_pair].ravel(), len(sums))
        return np.asarray(sums.reshape(count, width) / values.shape[2])

    def pairs(self, steps: AnyArray, first: int) -> Array:
        """How many pairs `products` sums at each lag."""
        return np.asarray(self.products(np.ones((1, len(steps), 1)), steps, first)[0])


def default_lags(timescales: Sequence[float], grid: Domain) -> int:
    """`timescales` are in steps, and infinite for a term that is constant in time."""
    longest = max((timescale for timescale in timescales if math.isfinite(timescale)), default=0.0)
    limit = int(np.clip(_KEPT_VALUES // grid.size, *_MOST_LAGS))
    return int(np.clip(math.ceil(_TIMESCALES * longest), _FEWEST_LAGS, limit))


@dataclass(frozen=True, eq=False)
class CovarianceInTime:
    """`curves` have a row of mean products for each realization, at the `lags` that have `pairs` of times."""

    curves: Array
    lags: AnyArray
    pairs: Array
    timeline: Timeline

    @classmethod
    def of(cls, sums: Array, pairs: Array, timeline: Timeline) -> Self:
        lags = np.flatnonzero(pairs)
        return cls(sums[:, lags] / pairs[lags], lags, pairs[lags], timeline)

    def finish(self, target: Array | None, grid: Domain, results: Results) -> None:
        """`target` is at all lags, with or without pairs."""
        dims = ("time_lag",)
        timeline = self.timeline
        if timeline.kind == "numbers":
            lags = np.round(self.lags * timeline.step, 12 - math.floor(math.log10(timeline.step)))
        else:
            lags = (self.lags * int(timeline.step)).astype("timedelta64[us]")
        # Numbers may count "days since 2000-01-01", but their differences are days.
        units = {"units": timeline.units.partition(" since ")[0]} if timeline.units else {}
        moments = Moments.of(self.curves)
        results.coordinates["time_lag"] = variable(dims, lags, "lag in time", **units)
        results.coordinates["time_pairs"] = variable(dims, np.rint(self.pairs).astype(np.int64), "pairs of times")
        results.variables["covariance_in_time"] = variable(dims, moments.mean, "sample covariance by lag in time")
        results.variables["covariance_in_time_stderr"] = variable(
            dims, moments.standard_error, "its Monte Carlo standard error"
        )
        if target is not None:
            results.variables["covariance_in_time_target"] = variable(
                dims, target[self.lags], "covariance of the model by lag in time"
            )
        if existing_count(grid) > _MOST_NODES:
            results.attributes["time_lag_nodes"] = _MOST_NODES

    def verdict(self, target: Array, context: Context) -> dict[str, Any]:
        """The changes between lags are precise, as all lags share their nodes and most of their times."""
        if context.count < FEWEST_REALIZATIONS or len(self.lags) < 2:
            return {}
        target = target[self.lags]
        moments = Moments.of(self.curves)
        written = [self.timeline.written_length(lag * self.timeline.step) if lag else "0" for lag in self.lags.tolist()]
        every_lag = compare_largest(
            moments.mean,
            moments.standard_error,
            context.count,
            target,
            lambda index: f"the covariance at a time lag of {written[index]}",
            context,
        )
        chosen = np.unique(np.append(0, np.geomspace(1, max(1, len(self.lags) // 2), _PROBES).astype(int)))
        probes = CoMoments.of(np.diff(self.curves[:, chosen]))
        names = [
            f"the change in covariance from a time lag of {written[near]} to {written[far]}"
            for near, far in pairwise(chosen)
        ]
        changes = compare_probes(probes, probes.mean - np.diff(target[chosen]), names, context)
        return verdict([every_lag, changes], context)
