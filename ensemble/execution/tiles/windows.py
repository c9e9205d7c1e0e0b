"""A dask array in chunks along every axis, of which a selection computes only the nodes that it touches.

Dask would compute whole chunks, and visit all chunks to find them. Here a selection is a new, smaller array.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
from dask.array.core import Array

from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box


@dataclass(frozen=True, eq=False)
class Windows:
    """An array-like for `dask.array.from_array`. It holds the indices `picked` of what `make(box)` computes."""

    make: Callable[[Box], AnyArray]
    picked: tuple[range | int, ...]  # a range may have any step, and a number drops its axis
    dtype: Any
    chunk: tuple[int, ...]
    has_rows: bool  # whether the first axis counts realizations, of which those between the picked ones are not made

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(side) for side in self.picked if isinstance(side, range))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def selected(self, key: Sequence[Any]) -> "Windows":
        """By numbers and slices."""
        items = iter((*key, *[slice(None)] * self.ndim))
        return replace(self, picked=tuple(s[next(items)] if isinstance(s, range) else s for s in self.picked))

    def __getitem__(self, key: Any) -> AnyArray:
        return self.selected(key if isinstance(key, tuple) else (key,))._values()

    def _values(self) -> AnyArray:
        sides = [side if isinstance(side, range) else range(side, side + 1) for side in self.picked]
        if not all(sides):
            return np.empty(self.shape, self.dtype)
        if self.has_rows and abs(sides[0].step) > 1 and len(sides[0]) > 1:
            return np.stack([self[row] for row in range(len(sides[0]))])
        values = self.make(tuple(range(min(side[0], side[-1]), max(side[0], side[-1]) + 1) for side in sides))
        return np.ascontiguousarray(values[tuple(slice(None, None, side.step) for side in sides)]).reshape(self.shape)

    def as_dask(self, name: str) -> Any:
        """The chunks of a selection end where those of the whole array do."""
        chunks = [_lengths(side, n) for side, n in zip(self.picked, self.chunk, strict=True) if isinstance(side, range)]
        meta, unique = np.empty((0,) * self.ndim, self.dtype), f"{name}-{uuid.uuid4().hex}"
        array = dask.array.from_array(self, tuple(chunks), unique, asarray=False, fancy=False, meta=meta)
        if type(array) is Array:  # with query planning on, dask has another class
            array.__class__ = _Windowed
            array._made_from = array.name, self  # type: ignore[attr-defined]
        return array


def _lengths(side: range, chunk: int) -> tuple[int, ...]:
    if len(side) < 2 or abs(side.step) >= chunk:
        return (1,) * len(side) or (0,)
    low, high, step = min(side[0], side[-1]), max(side[0], side[-1]), abs(side.step)
    cuts = -((low - np.arange((low // chunk + 1) * chunk, high + 1, chunk)) // step)
    return tuple(np.diff([0, *cuts.tolist(), len(side)]).tolist()[:: side.step // step])


class _Windowed(Array):
    """Any array that dask derives from it, even by copying or pickling, is a plain one."""

    __slots__ = ()
    _made_from: tuple[str, Windows]

    def __getitem__(self, index: Any) -> Any:
        name, windows = self._made_from
        key = index if isinstance(index, tuple) else (index,)
        is_basic = [isinstance(item, slice | int | np.integer) and not isinstance(item, bool) for item in key]
        is_list = [isinstance(item, np.ndarray | list) and np.ndim(item) == 1 for item in key]
        # Assigning to a dask array changes its name.
        if self.name != name or len(key) > self.ndim or not all(map(max, is_basic, is_list)):
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        pairs = list(zip(key, is_basic, strict=True))
        array = windows.selected([item if basic else slice(None) for item, basic in pairs]).as_dask(name.split("-")[0])
        lists = tuple(slice(None) if basic else item for item, basic in pairs if not basic or isinstance(item, slice))
        return array if all(is_basic) else Array.__getitem__(array, lists)
