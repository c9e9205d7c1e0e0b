"""Reading a lazy array that may be larger than memory, in the order in which a file holds its values."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, spans

# A longer strip reads each tile less often. An array with more values than this is never held whole.
STRIP_VALUES = 2**24


def is_large(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) > STRIP_VALUES


def strips(values: Any) -> Iterator[AnyArray]:
    """Consecutive parts, each with all the axes, and with whole rows if a row fits."""
    each = math.prod(values.shape[1:])
    if each > STRIP_VALUES:
        yield from (strip[None] for index in range(len(values)) for strip in strips(values[index]))
    else:
        yield from (np.asarray(values[first:last]) for first, last in spans(0, len(values), STRIP_VALUES // each))


def planes(layers: Any) -> Iterator[Any]:
    """Each layer of a volume. One that is large itself stays lazy."""
    if is_large(layers.shape[1:]):
        return (layers[index] for index in range(len(layers)))
    return (plane for strip in strips(layers) for plane in strip)


class LazyColumn:
    """Stands for `values.astype(dtype).ravel()`. Its slices must be taken in order, without gaps."""

    ndim = 1

    def __init__(self, values: Any, dtype: str) -> None:
        self.values = values
        self.dtype = np.dtype(dtype)
        self.nbytes = len(self) * self.dtype.itemsize
        self._strips = strips(values)
        self._left = np.empty(0, dtype)

    def __len__(self) -> int:
        return math.prod(self.values.shape)

    def __getitem__(self, part: slice) -> AnyArray:
        count = part.stop - part.start
        while len(self._left) < count:
            self._left = np.concatenate([self._left, next(self._strips).ravel()], dtype=self.dtype)
        taken = self._left[:count]
        self._left = self._left[count:]
        if part.stop == len(self):  # the last strip is not kept
            self._left = self._left.copy()
            self._strips = iter(())
        return taken

    def reshape(self, shape: tuple[int, ...]) -> Any:
        """With axes of length one added."""
        dropped = self.values[tuple(slice(None) if size > 1 else 0 for size in self.values.shape)]
        return dropped[tuple(slice(None) if size > 1 else None for size in shape)]
