"""A short list of each node's values, from which any quantile can be read with a known error in rank.

This is the summary of Greenwald and Khanna (2001, "Space-efficient online computation of quantile summaries"), filled
in batches and thinned greedily. For each value that it keeps, it knows two bounds on that value's rank:

- `at_most`: at least this many of the node's values are less than or equal to it;
- `below`: no more than this many are less than it.

The gap between two neighbours, `below` of the larger less `at_most` of the smaller, bounds the number of values that
lie strictly between them. Adding values never widens a gap, and thinning never widens one beyond twice `RANK_ERROR`
of the count. So every rank is within `RANK_ERROR` of a kept value, whatever the values and their order. Equal values
share one entry, and the smallest and the largest value are always kept.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import kernel

RANK_ERROR = 0.005
# A node with no more distinct values than this keeps them all, so the quantiles of categories are exact.
_ALWAYS_KEPT = 128
# Near a wanted quantile, entries are at most this share of their distance from it apart, for each probability that is
# wanted. That costs a few dozen entries in all, and makes the usual error far smaller than `RANK_ERROR`.
_THINNING = 0.06


@dataclass(frozen=True, eq=False)
class RankSummary(Saveable):
    """The entries of some nodes, one node after the other, each in rising order."""

    starts: AnyArray  # node k has the entries from starts[k] to starts[k + 1]
    values: Array
    at_most: AnyArray
    below: AnyArray

    @classmethod
    def empty(cls, nodes: int) -> Self:
        return cls(np.zeros(nodes + 1, np.int64), np.zeros(0), np.zeros(0, np.uint16), np.zeros(0, np.uint16))

    def with_values(self, new: Array, probabilities: Array | None) -> Self:
        """Add a row of values for each node, skipping NaN.

        The result is thinned, least near the `probabilities` that will be asked for. With None, nothing is dropped.
        """
        new = np.array(new, order="C")
        new.sort(axis=1)
        room = len(self.values) + new.size
        starts = np.zeros_like(self.starts)
        values = np.empty(room)
        ranks = np.empty((2, room), np.int64)
        wanted = np.zeros(0) if probabilities is None else probabilities
        _add(*self._arrays(), new, wanted, probabilities is not None, starts, values, ranks[0], ranks[1])
        ranks = ranks[:, : starts[-1]]
        at_most, below = ranks.astype(np.min_scalar_type(ranks[0].max(initial=0)))
        return type(self)(starts, values[: starts[-1]].copy(), at_most, below)

    def quantiles(self, probabilities: Array) -> Array:
        """The quantiles and bounds on their errors, of shape (2, probabilities, nodes). NaN at an empty node."""
        out = np.full((2, len(probabilities), len(self.starts) - 1), np.nan)
        _read(*self._arrays(), probabilities, out)
        return out

    def _arrays(self) -> tuple[AnyArray, Array, AnyArray, AnyArray]:
        """Ranks are stored in the smallest type that holds them. The kernels are compiled for one type only."""
        return self.starts, self.values, self.at_most.astype(np.int64), self.below.astype(np.int64)


@kernel
def _add(
    starts: AnyArray,
    values: Array,
    at_most: AnyArray,
    below: AnyArray,
    new: Array,
    probabilities: Array,
    thin: bool,
    out_starts: AnyArray,
    out_values: Array,
    out_at_most: AnyArray,
    out_below: AnyArray,
) -> None:
    for node in range(len(new)):
        old = slice(starts[node], starts[node + 1])
        first = out_starts[node]
        out = out_values[first:], out_at_most[first:], out_below[first:]
        size = _merge(values[old], at_most[old], below[old], new[node], *out)
        if thin and size > _ALWAYS_KEPT:
            size = _thin(size, probabilities, *out)
        out_starts[node + 1] = first + size


@kernel
def _merge(
    values: Array,
    at_most: AnyArray,
    below: AnyArray,
    new: Array,
    out_values: Array,
    out_at_most: AnyArray,
    out_below: AnyArray,
) -> int:
    """Merge one node's entries with its sorted new values. Returns the number of entries."""
    count = len(new)
    while count and np.isnan(new[count - 1]):  # NaN sorts last
        count -= 1
    # Unsigned indices, and arithmetic in place of branches that the processor cannot predict, keep this loop fast.
    size = entry = taken = np.uint64(0)
    earlier = 0  # `at_most` of the latest old entry
    while entry < np.uint64(len(values)) and taken < np.uint64(count):
        old = values[entry]
        fresh = new[taken]
        is_old = np.uint64(old <= fresh)
        earlier = max(earlier, at_most[entry] * np.int64(is_old))
        # A new value takes its bounds from the old entries on either side of it.
        lower_rank = below[entry] + np.int64(taken)
        out_values[size] = min(old, fresh)
        out_below[size] = lower_rank
        entry = entry + is_old
        taken = taken + np.uint64(1) - is_old
        out_at_most[size] = earlier + np.int64(taken)
        size += np.uint64(1)
    end = int(np.int64(size))
    for rest in range(np.int64(entry), len(values)):
        out_values[end] = values[rest]
        out_below[end] = below[rest] + count
        out_at_most[end] = at_most[rest] + count
        end += 1
    for rest in range(np.int64(taken), count):
        out_values[end] = new[rest]
        out_below[end] = earlier + rest
        out_at_most[end] = earlier + rest + 1
        end += 1
    return _join_equal(end, out_values, out_at_most, out_below)


@kernel
def _join_equal(size: int, values: Array, at_most: AnyArray, below: AnyArray) -> int:
    """Give equal values one entry, in place. Returns the number of entries left."""
    repeats = 0
    for entry in range(size - 1):
        repeats += values[entry] == values[entry + 1]  # without a branch, so that the loop is vectorized
    if not repeats:
        return size
    last = 0
    for entry in range(1, size):
        if values[entry] != values[last]:
            last += 1
            values[last] = values[entry]
            below[last] = below[entry]
        at_most[last] = at_most[entry]
    return last + 1


@kernel
def _thin(size: int, probabilities: Array, values: Array, at_most: AnyArray, below: AnyArray) -> int:
    """Drop entries of one node, in place. `probabilities` rise. Returns the number of entries left."""
    count = at_most[size - 1]
    # Two less than the error allows, so that the bound holds however a quantile's rank is rounded.
    widest_gap = int(2 * RANK_ERROR * count) - 2
    share = _THINNING * max(3, len(probabilities))
    # An entry may go only if the latest entry kept reaches this rank.
    needed = np.empty(size, np.int64)
    start = 0
    for index, wanted in enumerate(probabilities):
        halfway = (wanted + probabilities[index + 1]) / 2 if index + 1 < len(probabilities) else 1.0
        stop = int(np.searchsorted(at_most[: size - 1], np.int64(halfway * count)))
        margin = 0.01 * min(wanted, 1 - wanted) * count
        for near in range(np.uint64(start), np.uint64(stop)):
            spacing = int(share * (abs(wanted * count - at_most[near]) + margin))
            needed[near] = max(below[near + np.uint64(1)] - widest_gap, at_most[near] - spacing)
        start = stop
    kept = np.uint64(1)
    kept_rank = at_most[0]
    for entry in range(np.uint64(1), np.uint64(size - 1)):
        # Every entry is copied, and the next one overwrites it unless it stays. A branch would be mispredicted.
        rank = at_most[entry]
        stays = np.int64(kept_rank - needed[entry]) >> 63  # all bits set, or none
        value = values[entry]
        lower_rank = below[entry]
        values[kept] = value
        at_most[kept] = rank
        below[kept] = lower_rank
        kept = kept + np.uint64(-stays)
        kept_rank = kept_rank + ((rank - kept_rank) & stays)
    values[kept] = values[size - 1]
    at_most[kept] = count
    below[kept] = below[size - 1]
    return int(np.int64(kept)) + 1


@kernel
def _read(
    starts: AnyArray, values: Array, at_most: AnyArray, below: AnyArray, probabilities: Array, out: Array
) -> None:
    for node in range(len(starts) - 1):
        entries = slice(starts[node], starts[node + 1])
        kept = values[entries]
        least = at_most[entries]
        most = below[entries]
        for row in range(len(probabilities) if len(kept) else 0):
            rank = probabilities[row] * least[-1]
            # The first entry that surely reaches the rank, or an earlier one whose worst error in rank is smaller.
            best = np.searchsorted(least, np.int64(np.ceil(rank)))
            while best and rank - least[best - 1] < most[best] - rank:
                best -= 1
            # These two entries surely enclose the order statistics that an interpolated quantile lies between.
            place = probabilities[row] * (least[-1] - 1)
            low = np.searchsorted(most, np.int64(place) + 1) - 1
            high = np.searchsorted(least, np.int64(np.ceil(place)) + 1)
            out[0, row, node] = kept[best]
            out[1, row, node] = 0.0 if low == high == best else max(kept[high] - kept[best], kept[best] - kept[low])
