"""A dask array that is quick to index by a few rows, however many chunks it has.

Dask's own indexing visits every chunk. That takes seconds if each of a million realizations is a chunk.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.array.core import Array

from ensemble.numerics.arrays import AnyArray

_FEW = 10_000


@dataclass(frozen=True, eq=False)
class Rows:
    """An array-like for `dask.array.from_array`, whose rows are computed by `make(first, count)`."""

    make: Callable[[int, int], AnyArray]
    shape: tuple[int, ...]
    dtype: Any

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> AnyArray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if not isinstance(first, slice):
            return np.asarray(self.make(int(first), 1)[(0, *rest)])
        rows = range(self.shape[0])[first]
        low, high = sorted((rows[0], rows[-1])) if rows else (0, 0)
        made: Any = self.make(low, high + 1 - low) if rows else np.empty((0, *self.shape[1:]), self.dtype)
        return np.asarray(made[(slice(None, None, rows.step), *rest)])

    def in_chunks(self, lengths: int | tuple[int, ...], name: str) -> Any:
        meta, name = np.empty((0,) * self.ndim, self.dtype), f"{name}-{uuid.uuid4().hex}"
        return dask.array.from_array(self, (lengths, *self.shape[1:]), name, asarray=False, fancy=False, meta=meta)


@dataclass(frozen=True, eq=False)
class _Stretches:
    """Makes selected ranges of rows as if they were adjacent. Range i begins at `starts[i]`, moved to `offsets[i]`."""

    make: Callable[[int, int], AnyArray]
    starts: AnyArray
    offsets: AnyArray

    def __call__(self, first: int, count: int) -> AnyArray:
        stretch = np.searchsorted(self.offsets, first, "right") - 1
        return self.make(int(self.starts[stretch] + first - self.offsets[stretch]), count)


class _Selectable(Array):
    """The quick array. Any array that dask derives from it, even by copying or pickling, is a plain one."""

    __slots__ = ()
    _made_from: tuple[str, Rows, int]

    def __getitem__(self, index: Any) -> Any:
        name, rows, block = self._made_from
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        # Assigning to a dask array changes its name.
        is_plain = self.name == name and all(isinstance(item, slice | int | np.integer) for item in rest)
        if not is_plain or (wanted := _few(first, rows.shape[0])) is None:
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        numbers = np.unique(wanted)
        blocks = np.split(numbers, np.flatnonzero(np.diff(numbers // block)) + 1)
        starts, lengths = np.array([(part[0], part[-1] + 1 - part[0]) for part in blocks]).T
        offsets, stretch = np.cumsum(lengths) - lengths, np.searchsorted(starts, wanted, "right") - 1
        few = Rows(_Stretches(rows.make, starts, offsets), (int(lengths.sum()), *rows.shape[1:]), rows.dtype)
        places = offsets[stretch] + wanted - starts[stretch]
        is_all = np.array_equal(places, np.arange(few.shape[0]))
        key = slice(None) if is_all else places if wanted.ndim else int(places)
        return few.in_chunks(tuple(lengths.tolist()), name.partition("-")[0])[(key, *rest)]


def _few(index: Any, count: int) -> AnyArray | None:
    """The rows that an index picks, if they are some but not all. Dask handles or refuses any other index."""
    if isinstance(index, slice):
        picked = range(count)[index]
        return np.array(picked) if 0 < len(picked) < min(_FEW, count) else None
    if not isinstance(index, int | np.integer | list | np.ndarray):
        return None
    wanted = np.asarray(index)
    if wanted.dtype.kind not in "iu" or wanted.ndim > 1 or not 0 < wanted.size < _FEW:
        return None
    return np.asarray(wanted.astype(int) % count) if -count <= wanted.min() and wanted.max() < count else None


def selectable(rows: Rows, block: int, name: str) -> Any:
    array = rows.in_chunks(block, name)
    if type(array) is Array:  # with query planning on, dask has another class
        array.__class__ = _Selectable  # the constructor would visit all chunks once more
        array._made_from = array.name, rows, block  # type: ignore[attr-defined]
    return array
