"""Quantiles over realizations at each node, within a guaranteed error in rank.

A `RankSummary` depends on the batches that it was filled with. For the result not to depend on the workers, the batches
end at fixed realization numbers and are added in order. So a task only collects its values, and they enter the summary
when the task's state is merged with that of all the realizations before it.

A value that fills the ranks within `RANK_ERROR` of a probability, such as the zero of a dry cell, is returned exactly.
So are the quantiles at 0 and 1. No summary of a fixed size keeps the bound for every order of the values. For data
from elsewhere, the memory check therefore lets the summaries grow with the count.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.rank_summary import RankSummary
from ensemble.reductions.reduction import Batch, Context, Needs, Reduction, Results, Setting, variable

# Up to this many realizations, the values themselves take no more memory than their summary would.
_SHORTEST_FIRST_BATCH = 512
# The most entries that a node's summary has been seen to take for independent realizations, with a margin.
_USUAL_ENTRIES = 256
# Each group of this many nodes has its own summary, so that the arrays being worked on stay small.
_NODES_IN_A_GROUP = 1024
# A batch has about 64 MB within these lengths, and is shorter still on a grid whose summaries strain the memory.
# The results depend on the batches, so these must not change.
_VALUES_IN_A_BATCH = 2**23
_SHORTEST_BATCH = 256
_LONGEST_BATCH = 2048
_LARGE_GRID = 2**17
_BATCH_ON_A_LARGE_GRID = 128

_threads = ContextVar("threads for quantiles", default=1)


@contextmanager
def merging_on(threads: int) -> Iterator[None]:
    """Let this thread's merges share the nodes among that many threads. The results stay the same."""
    before = _threads.get()
    _threads.set(threads)
    try:
        yield
    finally:
        _threads.set(before)


@dataclass(frozen=True, eq=False)
class QuantileState(Saveable):
    """Of consecutive realizations. Only a range that starts at realization 0 has summaries."""

    first: int
    waiting: tuple[Array, ...]  # the latest realizations, of shape (some, nodes) each, which are in no summary yet
    summaries: tuple[RankSummary, ...] = ()  # one for each group of nodes

    @property
    def nodes(self) -> int:
        return int(self.waiting[0].shape[1])

    @property
    def groups(self) -> range:
        return range(math.ceil(self.nodes / _NODES_IN_A_GROUP))

    def group(self, index: int) -> tuple[RankSummary, Array]:
        """The summary of a group of nodes, and its waiting values with the shape (nodes, realizations)."""
        nodes = slice(index * _NODES_IN_A_GROUP, (index + 1) * _NODES_IN_A_GROUP)
        values = np.concatenate([piece[:, nodes] for piece in self.waiting]).T
        return self.summaries[index] if self.summaries else RankSummary.empty(len(values)), values


def _batch_length(nodes: int) -> int:
    """Longer batches are faster and lose less, so smaller grids take them."""
    if nodes > _LARGE_GRID:
        return _BATCH_ON_A_LARGE_GRID
    return min(max(_VALUES_IN_A_BATCH // nodes, _SHORTEST_BATCH), _LONGEST_BATCH)


@dataclass(frozen=True)
class NodeQuantiles(Reduction):
    """Each quantile is one of the node's own values: the inverse of the empirical distribution function."""

    probabilities: tuple[float, ...]
    realizations: int | None = None  # how many there will be, if that is known
    is_order_random: bool = True

    needs = Needs.NODE
    needs_real_field = True
    keeps_values = True

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self:
        quantiles = cls(value, setting.realizations, setting.is_order_random)
        # A merge holds the old state, the new one and its working arrays at once.
        needed = 3 * quantiles.state_bytes(setting.grid.size)
        require_memory(needed, "the values kept at each node", "Use exceedance, fewer nodes", "statistics.quantiles")
        return quantiles

    def add(self, state: QuantileState | None, batch: Batch) -> QuantileState:
        values = batch.values + 0.0  # a copy, in which -0.0 has become 0.0
        if batch.present is not None:
            values[~batch.present] = np.nan
        added = QuantileState(batch.first, (values.reshape(len(values), -1),))
        return self.merge(state or QuantileState(batch.first, ()), added)

    def merge(self, earlier: QuantileState, later: QuantileState) -> QuantileState:
        state = QuantileState(earlier.first, earlier.waiting + later.waiting, earlier.summaries)
        length = _batch_length(state.nodes)
        count = sum(map(len, state.waiting))
        ends = range(length if state.summaries else max(length, _SHORTEST_FIRST_BATCH), count + 1, length)
        if state.first or not ends:
            return state
        wanted = np.unique(self.probabilities)

        def summarized(index: int) -> tuple[RankSummary, Array]:
            summary, values = state.group(index)
            for start, stop in pairwise([0, *ends]):
                summary = summary.with_values(values[:, start:stop], wanted)
            return summary, values[:, ends[-1] :].T.copy()

        with ThreadPoolExecutor(_threads.get()) as pool:
            summaries, left = zip(*pool.map(summarized, state.groups), strict=True)
        return QuantileState(0, (np.hstack(left),), summaries)

    def finish(self, state: QuantileState, context: Context, results: Results) -> None:
        probabilities = np.array(self.probabilities, float)
        dims = ("probability", *context.grid.dims)
        by_group = [
            summary.with_values(values, None).quantiles(probabilities)
            for summary, values in map(state.group, state.groups)
        ]
        quantiles, errors = np.concatenate(by_group, axis=-1).reshape(2, -1, *context.grid.shape)
        results.coordinates["probability"] = variable(dims[:1], probabilities, "probability")
        results.variables["quantiles"] = variable(dims, quantiles, "quantiles over realizations")
        results.variables["quantiles_resolution"] = variable(
            dims, errors, "bound on the difference from the interpolated quantile of all the values"
        )

    def state_bytes(self, nodes: int) -> int:
        length = _batch_length(nodes)
        count = self.realizations or 2**31
        first_batch = max(length, _SHORTEST_FIRST_BATCH)
        if count < first_batch:
            return 8 * count * nodes
        # The worst order known, values that close in on one point from both sides, adds 100 entries at each doubling.
        entries = _USUAL_ENTRIES + (0 if self.is_order_random else round(100 * math.log2(count / first_batch)))
        entry_bytes = 12 if count < 2**16 else 16  # a value, and two ranks in the smallest type that holds them
        return nodes * max(8 * first_batch, 8 * length + entry_bytes * entries)
