"""A dask array of which a selection computes only what it touches, and is quick however many chunks there are.

Dask's own indexing computes whole chunks, and visits all chunks to find them. That takes seconds if each of a million
realizations is a chunk. Here a selection is a new, smaller array over the same source.
"""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
from dask.array.core import Array
from dask.base import tokenize

from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box, box_of

# The indices along one axis: a range with any step, a number that drops the axis, or some rows in rising order.
Picked = range | int | AnyArray


@dataclass(frozen=True, eq=False)
class Source:
    """`make(box)` returns the values in any box that lies within a chunk."""

    make: Callable[[Box], AnyArray]
    shape: tuple[int, ...]
    dtype: Any
    chunk: tuple[int, ...]
    label: str  # for dask's dashboard
    makes_whole_rows: bool = False  # if so, it is asked only for boxes that span all axes but the first
    skips_rows: bool = False  # whether a row costs so much that those between the picked ones are not made
    # It stands for the values. Without one they may be different each time, as those of a store that grows are.
    token: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "token", self.token or uuid.uuid4().hex)

    def as_dask(self) -> Any:
        return Selection(self, box_of(self.shape)).as_dask()


@dataclass(frozen=True, eq=False)
class Selection:
    """An array-like for `dask.array.from_array`."""

    source: Source
    picked: tuple[Picked, ...]  # for each axis of the source

    @property
    def dtype(self) -> Any:
        return self.source.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(side) for side in self.picked if not isinstance(side, int))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __dask_tokenize__(self) -> Any:
        """The scheduler compares it too, when it gets a task under a key that it has already."""
        source = self.source
        indices = [repr(side) if isinstance(side, range) else side for side in self.picked]
        return tokenize(source.token, source.shape, source.chunk, str(source.dtype), indices)

    def narrowed(self, key: Sequence[Any]) -> "Selection":
        """By numbers and slices."""
        indices = iter(key)
        picked: list[Picked] = []
        for side in self.picked:
            kept: Any = side if isinstance(side, int) else side[next(indices, slice(None))]
            picked.append(int(kept) if isinstance(kept, np.integer) else kept)
        return replace(self, picked=tuple(picked))

    def __getitem__(self, key: Any) -> AnyArray:
        return self.narrowed(key if isinstance(key, tuple) else (key,))._compute()

    def _compute(self) -> AnyArray:
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)
        box = tuple(map(_span, self.picked))
        rows = self.picked[0]
        if self.source.skips_rows and not isinstance(rows, int) and len(rows) < len(box[0]):
            return np.stack([self[row] for row in range(len(rows))])
        if self.source.makes_whole_rows:
            box = (box[0], *box_of(self.source.shape[1:]))
        values = self.source.make(box)
        size = values.size
        for axis in reversed(range(len(box))):
            values = np.asarray(values[(*[slice(None)] * axis, _as_index(self.picked[axis], box[axis].start))])
        # A view would keep the whole box in memory.
        return values if values.size == size else values.copy()

    def as_dask(self) -> Any:
        rows, *others = self.picked
        whole_rows = replace(self, picked=(rows, *box_of(self.source.shape[1:])))
        if self.source.makes_whole_rows and np.prod(self.shape, dtype=float) < np.prod(whole_rows.shape, dtype=float):
            # Parts of the same rows, such as their variables, then share the tasks that make them.
            of_rows = () if isinstance(rows, int) else (slice(None),)
            array = whole_rows._plain_array()[(*of_rows, *map(_as_index, others))]
        else:
            array = self._plain_array()
        if type(array) is Array:  # with query planning on, dask has another class
            array.__class__ = _QuickArray  # the constructor would visit all chunks once more
            array._made_from = array.name, self  # type: ignore[attr-defined]
        return array

    def _plain_array(self) -> Any:
        source = self.source
        sides = zip(self.picked, source.chunk, strict=True)
        chunks = tuple(_chunk_lengths(side, length) for side, length in sides if not isinstance(side, int))
        name = f"{source.label}-{tokenize(self)}"
        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(self, chunks, name, asarray=False, fancy=False, meta=meta)


def _span(side: Picked) -> range:
    """From the lowest index to the highest."""
    if isinstance(side, int):
        return range(side, side + 1)
    low, high = sorted((int(side[0]), int(side[-1])))
    return range(low, high + 1)


def _as_index(side: Picked, origin: int = 0) -> Any:
    """For an array whose first element has the index `origin`."""
    if not isinstance(side, range):
        return side - origin
    if not side:
        return slice(0)
    stop = side.stop - origin
    return slice(side.start - origin, stop if stop >= 0 else None, side.step)


def _chunk_lengths(side: range | AnyArray, chunk: int) -> int | tuple[int, ...]:
    """The chunks of a selection end where those of the whole array do."""
    if not len(side):
        return (0,)
    if not isinstance(side, range):
        cuts = np.flatnonzero(np.diff(side // chunk)) + 1
        return tuple(np.diff([0, *cuts.tolist(), len(side)]).tolist())
    step = abs(side.step)
    if step >= chunk:
        return 1
    if side.step == 1 and side.start % chunk == 0:
        return chunk
    span = _span(side)
    seams = np.arange((span.start // chunk + 1) * chunk, span.stop, chunk)
    cuts = -((span.start - seams) // step)  # rounded up
    lengths = np.diff([0, *cuts.tolist(), len(side)]).tolist()
    return tuple(lengths if side.step > 0 else lengths[::-1])


def _is_basic(index: Any) -> bool:
    return isinstance(index, slice | int | np.integer) and not isinstance(index, bool)


def _is_list(index: Any) -> bool:
    return isinstance(index, np.ndarray | list) and np.ndim(index) == 1


def _listed_rows(selection: Selection, index: Any) -> AnyArray | None:
    """The rows of the source that a list of numbers picks. Dask handles or refuses any other list."""
    rows = selection.picked[0]
    wanted = np.asarray(index)
    if isinstance(rows, int) or wanted.dtype.kind not in "iu" or not wanted.size:
        return None
    if wanted.min() < -len(rows) or wanted.max() >= len(rows):
        return None
    wanted = wanted.astype(int) % len(rows)
    return np.asarray(rows.start + rows.step * wanted if isinstance(rows, range) else rows[wanted])


class _QuickArray(Array):
    """Any array that dask derives from it, even by copying or pickling, is a plain one."""

    __slots__ = ()
    _made_from: tuple[str, Selection]

    def __getitem__(self, index: Any) -> Any:
        name, selection = self._made_from
        key = index if isinstance(index, tuple) else (index,)
        is_changed = self.name != name  # by an assignment
        if is_changed or len(key) > self.ndim or not all(_is_basic(part) or _is_list(part) for part in key):
            return super().__getitem__(index)  # type: ignore[no-untyped-call]
        selection = selection.narrowed([part if _is_basic(part) else slice(None) for part in key])
        if all(map(_is_basic, key)):
            return selection.as_dask()

        # Dask applies the lists to the smaller array.
        lists = [part if _is_list(part) else slice(None) for part in key if _is_list(part) or isinstance(part, slice)]
        listed_rows = _listed_rows(selection, key[0]) if _is_list(key[0]) else None
        if listed_rows is not None:
            rows, order = np.unique(listed_rows, return_inverse=True)
            selection = replace(selection, picked=(rows, *selection.picked[1:]))
            lists[0] = slice(None) if np.array_equal(rows, listed_rows) else order
        array = selection.as_dask()
        return Array.__getitem__(array, tuple(lists)) if isinstance(array, _QuickArray) else array[tuple(lists)]
