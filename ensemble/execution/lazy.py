"""Dask arrays whose blocks are made or read on demand."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ensemble.base.arrays import AnyArray

Value = TypeVar("Value")

_BUILT: OrderedDict[str, Any] = OrderedDict()
_BUILDING = threading.Lock()
_MOST_BUILT = 4


class PerProcess(Generic[Value]):
    """A value that is here already. It travels as the recipe to build it, which each other process follows once."""

    def __init__(self, value: Value | None, build: Callable[[], Value], token: str = "") -> None:
        self.value, self.build, self.token = value, build, token or uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return PerProcess, (None, self.build, self.token)

    def __call__(self) -> Value:
        if self.value is not None:
            return self.value
        with _BUILDING:
            if self.token not in _BUILT:
                _BUILT[self.token] = self.build()
                if len(_BUILT) > _MOST_BUILT:
                    _BUILT.popitem(last=False)
            value: Value = _BUILT[self.token]
            return value


class _Rows:
    """What `dask.array.from_array` needs. Only the realizations that an index asks for are made."""

    def __init__(self, make: Callable[[int, int], AnyArray], shape: tuple[int, ...], dtype: Any) -> None:
        self.make, self.shape, self.dtype, self.ndim = make, shape, np.dtype(dtype), len(shape)

    def __getitem__(self, key: Any) -> AnyArray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if isinstance(first, int | np.integer):
            return np.asarray(self.make(int(first), 1)[(0, *rest)])
        rows = range(self.shape[0])[first]
        if not rows:
            return np.empty((0, *self.shape[1:]), self.dtype)[(slice(None), *rest)]
        low, high = sorted((rows[0], rows[-1]))
        return self.make(low, high + 1 - low)[(slice(None, None, rows.step), *rest)]


def lazy_rows(make: Callable[[int, int], AnyArray], shape: tuple[int, ...], dtype: Any, block: int, name: str) -> Any:
    """`make(first, count)` gives that many rows."""
    import dask.array

    rows, meta = _Rows(make, shape, dtype), np.empty((0,) * len(shape), dtype)
    chunks = (block, *shape[1:])
    return dask.array.from_array(rows, chunks, f"{name}-{uuid.uuid4().hex}", asarray=False, fancy=False, meta=meta)
