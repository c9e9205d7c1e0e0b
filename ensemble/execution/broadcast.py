"""Repeating a lazy array along further dimensions, without copying it."""

import math
from collections.abc import Sequence
from typing import Any

# A chunk has about this many values once it is repeated, as its product with a user's data has.
_VALUES_IN_A_CHUNK = 2**22


def repeated(array: Any, sizes: Sequence[int], chunks: Sequence[tuple[int, ...] | None]) -> Any:
    """With new first axes of these sizes. They get the `chunks` that are given."""
    import dask.array as da

    room = _VALUES_IN_A_CHUNK // math.prod([*array.chunksize, *(max(given) for given in chunks if given)])
    chosen: list[Any] = []
    for size, given in zip(reversed(sizes), reversed(chunks), strict=True):
        length = max(1, min(size, room))
        room //= 1 if given else length
        chosen.insert(0, given or length)
    return da.broadcast_to(array, (*sizes, *array.shape), chunks=(*chosen, *array.chunks))
