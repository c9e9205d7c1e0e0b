"""Array types, and cutting work into pieces."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
AnyArray = NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)


def spans(start: int, stop: int, length: int) -> Iterator[tuple[int, int]]:
    """Cut [start, stop) at the multiples of `length`."""
    while start < stop:
        end = min(stop, (start // length + 1) * length)
        yield start, end
        start = end


def open_mesh(vectors: Sequence[AnyArray]) -> list[AnyArray]:
    """Reshape vector `i` to lie along axis `i`, so that they broadcast against each other."""
    return list(np.meshgrid(*vectors, indexing="ij", sparse=True, copy=False))
