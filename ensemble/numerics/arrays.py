"""Array types, and helpers that cut large arrays into pieces to keep temporary memory small."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
AnyArray = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)
# This many values fit in the CPU's second-level cache, so work is cut into pieces of about this size.
CACHED_VALUES = 2**15
# The unit in which the CPU's cache holds memory.
_CACHE_LINE_BYTES = 64
_DOUBLE_BYTES = 8


def spans(start: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    """Cut [start, stop) at the multiples of `length`."""
    while start < stop:
        end = min(stop, (start // length + 1) * length)
        yield start, end
        start = end


def spread_indices(size: int, count: int) -> AnyArray:
    """At most `count` indices below `size`, evenly spread by steps of the golden ratio."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * size).astype(np.int64))


def aligned(count: int) -> Array:
    """An empty array that starts on a line of the CPU's cache, so that no vector in it straddles two."""
    memory = np.empty(count + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    skipped = -memory.ctypes.data % _CACHE_LINE_BYTES // _DOUBLE_BYTES
    return memory[skipped : skipped + count]


def open_mesh(vectors: Sequence[AnyArray]) -> list[AnyArray]:
    """Reshape vector `i` to lie along axis `i`, so that they broadcast against each other."""
    return list(np.meshgrid(*vectors, indexing="ij", sparse=True, copy=False))


def along(axis: int, index: slice | int | AnyArray) -> tuple[Any, ...]:
    """An index that selects along one axis, and takes all of the others."""
    return (*[slice(None)] * axis, index)


def slabs(shape: Sequence[int], values: int = 2**18) -> Iterator[slice]:
    """Slices of the first axis that each hold about that many values."""
    size = max(1, math.prod(map(int, shape)))
    thickness = max(1, values * int(shape[0]) // size)
    for start, stop in spans(0, shape[0], thickness):
        yield slice(start, stop)


def tabulate(function: Callable[[list[Array]], Array], vectors: Sequence[Array]) -> Array:
    """Evaluate a function at every combination of `vectors`, a slab at a time to keep temporary arrays small."""
    table = np.empty([len(vector) for vector in vectors])
    for slab in slabs(table.shape):
        table[slab] = function(open_mesh([vectors[0][slab], *vectors[1:]]))
    return table
