"""The realizations of an xarray object, for the passes of a sample covariance."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from threading import Lock
from typing import Any, Self

import numpy as np
from dask.base import optimize
from dask.core import flatten
from dask.local import get_sync
from dask.optimization import cull

from ensemble.execution.executor import active_client
from ensemble.execution.external_job import ExternalVariable, reading
from ensemble.execution.passes import READ_COST
from ensemble.io.rechunked import longest_chunks
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box
from ensemble.reductions.sample_covariance.passes import Rows

# A read takes about the first number of values, and never more than the second unless one realization has.
_USUAL_READ = 2**20
_LARGEST_READ = 2**24
_COPYING = Lock()


@dataclass(frozen=True, eq=False)
class ExternalRows(Rows):
    """The realizations count along the `pooled` dimensions, the last of them fastest."""

    sources: tuple[ExternalVariable, ...]
    pooled: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]
    may_copy: bool = True

    @cached_property
    def _lengths(self) -> tuple[int, ...]:
        return tuple(self.sources[0].variable.sizes[dim] for dim in self.pooled)

    @cached_property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self._lengths)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.sources) * math.prod(self.sources[0].variable.sizes[dim] for dim in self.dims)

    @cached_property
    def _chunk(self) -> int:
        """How many realizations in a row hold whole chunks."""
        chunks = longest_chunks([source.variable for source in self.sources], self.pooled)
        axis = next((axis for axis, chunk in enumerate(chunks) if chunk > 1), len(chunks) - 1)
        return chunks[axis] * math.prod(self._lengths[axis + 1 :])

    @property
    def _splits_chunks(self) -> bool:
        return self._chunk > max(1, _LARGEST_READ // self.size)

    @cached_property
    def block(self) -> int:
        if self._splits_chunks:
            return max(1, _LARGEST_READ // self.size // 2)
        return min(self.count, self._chunk * max(1, _USUAL_READ // (self._chunk * self.size)))

    @property
    def seconds_each(self) -> float:
        return 2e-9 * READ_COST * self.size

    def for_shipping(self) -> Callable[[], Rows]:
        """A cluster's workers could not reach a local copy."""
        return replace(self, may_copy=False).arrive

    @cached_property
    def _copied(self) -> list[ExternalVariable]:
        return [source.copied((*self.pooled, *self.dims)) for source in self.sources]

    @cached_property
    def _whole_chunks(self) -> list["_WholeChunks | None"]:
        return [_WholeChunks.of(source, (*self.pooled, *self.dims), len(self.pooled)) for source in self.sources]

    def read(self, first: int, last: int) -> AnyArray:
        """Where each block would read long chunks again, the first pass makes a local copy in other chunks."""
        sources = list(self.sources)
        if self._splits_chunks and self.may_copy and not active_client():
            with _COPYING:
                sources = self._copied
        order = (*self.pooled, *self.dims)
        variables = []
        for source, chunks in zip(sources, self._whole_chunks, strict=True):
            if chunks and not source.copy and (first, last) in chunks.keys:
                variables.append(chunks.read(first, last))
                continue
            boxes = _boxes(first, last, self._lengths)
            parts = [source.read_box(order, box).reshape(-1, self.size // len(sources)) for box in boxes]
            variables.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return variables[0] if len(variables) == 1 else np.hstack(variables)


@dataclass(frozen=True, eq=False)
class _WholeChunks:
    """A dask array whose chunks hold whole realizations. A slice and its graph would cost half as much as the read."""

    source: ExternalVariable
    graph: dict[Any, Any]
    keys: dict[tuple[int, int], Any]  # by the range of their realizations
    axes: tuple[int, ...]

    @classmethod
    def of(cls, source: ExternalVariable, order: tuple[Hashable, ...], pooled: int) -> Self | None:
        variable = source.variable
        if pooled > 1 or not variable.chunks or source.is_persisted or not hasattr(variable.data, "__dask_graph__"):
            return None
        if any(len(variable.chunksizes[dim]) > 1 for dim in order[1:]):
            return None
        ranges = pairwise(accumulate(variable.chunksizes[order[0]], initial=0))
        keys = dict(zip(ranges, flatten(variable.data.__dask_keys__()), strict=True))
        (optimized,) = optimize(variable.data)
        if list(flatten(optimized.__dask_keys__())) != list(keys.values()):
            return None
        return cls(source, dict(optimized.__dask_graph__()), keys, variable.get_axis_num(order))

    def read(self, first: int, last: int) -> AnyArray:
        key = self.keys[first, last]
        with reading(f"Realizations {first} to {last - 1}"):
            values = np.asarray(get_sync(cull(self.graph, [key])[0], key))
        values = self.source.valid.blank_others(values.transpose(self.axes))
        return np.ascontiguousarray(values, float).reshape(last - first, -1)


def _boxes(first: int, last: int, lengths: tuple[int, ...]) -> Iterator[Box]:
    """The fewest boxes that hold these flat indices, in their order."""
    inner = math.prod(lengths[1:])
    while first < last:
        index, offset = divmod(first, inner)
        whole = 0 if offset else (last - first) // inner
        if whole:
            yield (range(index, index + whole), *map(range, lengths[1:]))
            first += whole * inner
        else:
            stop = min(inner, offset + last - first)
            yield from ((range(index, index + 1), *box) for box in _boxes(offset, stop, lengths[1:]))
            first += stop - offset
