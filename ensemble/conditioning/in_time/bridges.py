"""A factor's values at visits between the steps.

In time a factor is an Ornstein-Uhlenbeck process. Between two steps it is a weighted sum of its values at those two,
plus a bridge that is independent of all steps, and of the bridges between any other two. So the bridge is drawn at the
observed sites alone, from a dense factor for each interval, and no field is made for it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ensemble.conditioning.in_time.model import correlation_in_time
from ensemble.conditioning.in_time.visits import Visits
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.factors import factor_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.numerics.products import multiply

# The factors of one structure have at most this many values, which is 256 MB.
_MOST_VALUES = 2**25


@dataclass(frozen=True, eq=False)
class Intervals(Saveable):
    """Those between two steps that hold visits. Stations that report on a schedule give many of one pattern."""

    firsts: AnyArray  # the first visit of each
    patterns: AnyArray  # the number of its pattern of sites and times
    sizes: AnyArray  # the visits of each pattern

    @classmethod
    def of(cls, visits: Visits) -> Self:
        fractions = visits.steps % 1
        between = np.flatnonzero(fractions)
        _, starts, counts = np.unique(np.floor(visits.steps[between]), return_index=True, return_counts=True)
        firsts = between[starts]
        numbers: dict[bytes, int] = {}
        patterns = np.empty(len(firsts), int)
        for interval, (first, count) in enumerate(zip(firsts.tolist(), counts.tolist(), strict=True)):
            key = fractions[first : first + count].tobytes() + visits.sites[first : first + count].tobytes()
            patterns[interval] = numbers.setdefault(key, len(numbers))
        sizes = counts[np.unique(patterns, return_index=True)[1]]
        if sizes.max(initial=0) > MOST_DENSE_OBSERVATIONS or (sizes**2).sum() > _MOST_VALUES:
            raise InputError(
                f"have {len(between):,} times between the steps, and up to {sizes.max():,} between one step and the "
                "next, which is too many to draw together. Round them to the steps, or put more of them on steps: "
                'a shorter step, as in time = {"values": times, "step": "1min"}, keeps the field\'s own times.',
                "observations",
            )
        require_memory(16 * int((sizes**2).sum()), "observations between the steps", "Round their times to the steps")
        return cls(firsts, patterns, sizes)

    @cached_property
    def visits(self) -> list[AnyArray]:
        """For each pattern, a row of visits for each of its intervals."""
        order = np.argsort(self.patterns, kind="stable")
        groups = np.split(self.firsts[order], np.cumsum(np.bincount(self.patterns)))
        return [firsts[:, None] + np.arange(size) for firsts, size in zip(groups, self.sizes, strict=False)]


@dataclass(frozen=True, eq=False)
class Bridges(Saveable):
    """Those of one structure."""

    # For each visit, the weights of the values at the step before or at it, and at the next.
    of_before: Array
    of_after: Array
    intervals: Intervals | None  # None if nothing is left to draw
    factors: Array  # one square after the other, for each pattern

    @classmethod
    def of(
        cls, visits: Visits, intervals: Intervals | None, model: Covariance, sites: Sequence[Array], timescale: float
    ) -> Self:
        if timescale == math.inf or intervals is None or not len(intervals.firsts):
            return cls(np.ones(len(visits)), np.zeros(len(visits)), None, np.zeros(0))
        fractions = visits.steps % 1
        since = _forgotten(fractions, timescale)
        until = _forgotten(1 - fractions, timescale)
        whole = _forgotten(np.ones(1), timescale)
        factors = []
        for chosen, *_ in intervals.visits:
            earlier = np.minimum.outer(chosen, chosen)
            later = np.maximum.outer(chosen, chosen)
            in_time = correlation_in_time(fractions[later] - fractions[earlier], timescale)
            in_space = model.matrix_at([axis[visits.sites[chosen]] for axis in sites])
            factors.append(factor_of(in_space * in_time * since[earlier] * until[later] / whole).ravel())
        of_before = correlation_in_time(fractions, timescale) * until / whole
        of_after = correlation_in_time(1 - fractions, timescale) * since / whole
        return cls(of_before, of_after, intervals, np.concatenate(factors))

    def add_to(self, values: Array, noise: PhiloxNoise) -> None:
        """To rows of values at the visits."""
        if self.intervals is None:
            return
        white = np.empty(values.shape)
        noise.fill(white)
        start = 0
        for visits in self.intervals.visits:
            size = visits.shape[1]
            factor = self.factors[start : start + size**2].reshape(size, size)
            drawn = multiply(np.ascontiguousarray(white[:, visits]).reshape(-1, size), factor)
            values[:, visits] += drawn.reshape(len(values), *visits.shape)
            start += size**2


def _forgotten(lags: Array, timescale: float) -> Array:
    """The share of the variance that is new after these lags: 1 − ρ²."""
    return np.asarray(-np.expm1(-2 * lags / timescale) if timescale else lags > 0, float)
