"""Boxes of nodes on a lattice. A box has one `range` of indices for each array axis."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, spans

Box = tuple[range, ...]


def box_of(shape: Sequence[int]) -> Box:
    """All nodes of an array."""
    return tuple(map(range, shape))


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(map(len, box))


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def slices_of(box: Box, inside: Box | None = None) -> tuple[slice, ...]:
    """Where the box lies in an array that holds the nodes of a larger box, or all nodes."""
    origins = [side.start for side in inside] if inside else [0] * len(box)
    return tuple(slice(side.start - origin, side.stop - origin) for side, origin in zip(box, origins, strict=True))


def cut_out(values: AnyArray, box: Box) -> AnyArray:
    """The box's part of an array that broadcasts to the lattice. Axes of length one stay so."""
    sides = zip(slices_of(box)[len(box) - values.ndim :], values.shape, strict=True)
    index: Any = (*(side if size > 1 else slice(None) for side, size in sides), ...)
    return np.asarray(values[index])


def pieces_of(box: Box, tile: Sequence[int]) -> Iterator[Box]:
    """Cut a box at the multiples of `tile`."""
    sides = []
    for side, length in zip(box, tile, strict=True):
        sides.append([range(start, stop) for start, stop in spans(side.start, side.stop, length)])
    return itertools.product(*sides)


def equal_pieces(box: Box, largest: Sequence[int]) -> Iterator[Box]:
    """Cut a box into the fewest pieces of about equal size that are no larger than `largest`."""
    sides = []
    for side, most in zip(box, largest, strict=True):
        length = even_length(len(side), most)
        sides.append([side[start : start + length] for start in range(0, len(side), length)])
    return itertools.product(*sides)


def even_length(size: int, most: int) -> int:
    """The length, at most `most`, that cuts `size` into the fewest parts and leaves the last one nearly full."""
    parts = -(-size // most)  # rounded up
    return -(-size // parts)


def compact_shape(shape: Sequence[int], nodes: int) -> tuple[int, ...]:
    """The shape within `shape` that has about this many nodes and is closest to a cube."""
    sides = list(shape)
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):
        sides[axis] = min(shape[axis], max(1, round(nodes ** (1 / (len(shape) - done)))))
        nodes = max(1, nodes // sides[axis])
    return tuple(sides)
