"""Sums over the observed times. The correlation is exponential, so each takes one pass forward and one back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ensemble.conditioning.in_time.model import correlation_in_time
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import kernel


class RunningSums(NamedTuple):
    """Rows of weights, summed at each visit over those to its site, with their correlations. In `by_site` order."""

    timescale: float
    so_far: Array
    from_then_on: Array


@dataclass(frozen=True, eq=False)
class Visits(Saveable):
    """The distinct pairs of a time and a site at which something is observed, in the order of time."""

    steps: Array
    sites: AnyArray

    @classmethod
    def of(cls, steps: Array, sites: AnyArray) -> tuple[Self, AnyArray]:
        """Also returns the visit of each observation."""
        pairs, visits = np.unique(np.column_stack([steps, sites]), axis=0, return_inverse=True)
        return cls(pairs[:, 0].copy(), pairs[:, 1].astype(np.int64)), visits.ravel()

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def site_count(self) -> int:
        return int(self.sites.max()) + 1

    @cached_property
    def by_site(self) -> AnyArray:
        return np.argsort(self.sites, kind="stable")

    @cached_property
    def _keys(self) -> AnyArray:
        """They rise in the order `by_site`."""
        return np.asarray(self.sites[self.by_site] * len(self) + self.by_site)

    def running_sums(self, weights: Array, timescale: float) -> RunningSums:
        order = self.by_site
        decays = correlation_in_time(np.diff(self.steps[order]), timescale) * (np.diff(self.sites[order]) == 0)
        weights = weights[:, order]
        earlier, later = _both_ways(weights, decays, np.zeros(len(self), np.int64), np.ones((1, 1)))
        return RunningSums(timescale, earlier + weights, later + weights)

    def on_sites(self, sums: RunningSums, steps: AnyArray) -> Array:
        """The weights at these times, with the axes (time, row, site). Those at one do not depend on the others."""
        sites = np.arange(self.site_count)
        so_far = np.searchsorted(self.steps, steps, side="right")
        following = np.searchsorted(self._keys, sites * len(self) + so_far[:, None])
        weights = np.zeros((len(sums.so_far), *following.shape))
        for nearest, totals in ((following - 1, sums.so_far), (following, sums.from_then_on)):
            kept = nearest.clip(0, len(self) - 1)
            visits = self.by_site[kept]
            exists = (kept == nearest) & (self.sites[visits] == sites)
            weights += totals[:, kept] * (
                exists * correlation_in_time(self.steps[visits] - steps[:, None], sums.timescale)
            )
        return weights.swapaxes(0, 1)

    def times_nugget(self, weights: Array, timescale: float) -> Array:
        """Rows of weights times the visits' covariance matrix, for a structure whose sites are independent."""
        sums = self.running_sums(weights, timescale)
        products = np.empty_like(weights)
        products[:, self.by_site] = sums.so_far + sums.from_then_on
        return products - weights

    def times_covariance(self, weights: Array, timescale: float, matrix: Array) -> Array:
        """The same for a structure with this covariance matrix among the sites."""
        earlier, later = _both_ways(weights, correlation_in_time(np.diff(self.steps), timescale), self.sites, matrix)
        return np.asarray(earlier + later + weights * matrix.diagonal()[self.sites])


def _both_ways(weights: Array, decays: Array, sites: AnyArray, matrix: Array) -> tuple[Array, Array]:
    """What the earlier and the later visits add at each. `decays` are the correlations of successive ones."""
    earlier = np.empty(weights.shape)
    later = np.empty(weights.shape)
    _from_earlier(np.ascontiguousarray(weights), np.append(0.0, decays), sites, matrix, earlier)
    _from_earlier(weights[:, ::-1].copy(), np.append(0.0, decays[::-1]), sites[::-1].copy(), matrix, later)
    return earlier, later[:, ::-1]


@kernel
def _from_earlier(weights: Array, decays: Array, sites: AnyArray, matrix: Array, out: Array) -> None:
    for row in range(len(weights)):
        at_sites = np.zeros(len(matrix))
        for visit in range(len(sites)):
            decay = decays[visit]
            weight = weights[row, visit]
            covariances = matrix[sites[visit]]
            out[row, visit] = decay * at_sites[sites[visit]]
            for site in range(len(at_sites)):
                at_sites[site] = decay * at_sites[site] + weight * covariances[site]
