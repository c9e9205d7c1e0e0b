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


def lazy_rows(make: Callable[[int, int], AnyArray], shape: tuple[int, ...], dtype: Any, block: int, name: str) -> Any:
    """`make(first, count)` gives that many rows."""
    from ensemble.execution.selection import Rows, selectable  # dask.array is slow to import

    return selectable(Rows(make, shape, np.dtype(dtype)), block, name)
