"""Dask arrays whose blocks are made or read on demand."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.parcel import Parcel
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box

Value = TypeVar("Value")
MakeRows = Callable[[int, int], AnyArray]

_BUILT: OrderedDict[str, Any] = OrderedDict()
_BUILDING = threading.Lock()
# Enough for the few ensembles that one computation combines, without keeping every sampler that a worker has seen.
_MOST_BUILT = 4


class PerProcess(Generic[Value]):
    """A large value, such as a sampler, that is not sent to other processes: each builds its own copy, once."""

    def __init__(self, value: Value | None, build: Callable[[], Value], token: str = "") -> None:
        self.value = value
        self.build = build
        self.token = token or uuid.uuid4().hex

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


class _Sendable:
    """Wraps the function of a lazy array. If it cannot be pickled, computing it on a cluster raises our own error.

    The error has to wait for the task: dask would replace one raised while pickling with a dump of its graph.
    """

    def __init__(self, make: Any, parcel: Parcel[MakeRows] | None = None) -> None:
        self.make = make
        self.parcel = parcel
        self.lock = threading.Lock()

    def __call__(self, *where: Any) -> AnyArray:
        with self.lock:  # in another process, the first task unpacks it; the scheduler never does
            if self.parcel and not self.make:
                self.make = self.parcel.open()
        return np.asarray(self.make(*where))

    def __deepcopy__(self, _: object) -> "_Sendable":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _Sendable, (None, self.parcel or Parcel(self.make))
        except InputError as error:
            return partial, (_refuse, str(error))


def _refuse(problem: str, *where: Any) -> AnyArray:
    raise InputError(problem)


def lazy_rows(make: MakeRows, shape: tuple[int, ...], dtype: Any, block: int, name: str, token: str = "") -> Any:
    """A dask array in chunks of `block` rows. `make(first, count)` returns `count` rows, starting at row `first`.

    Arrays with one `token` have the same values, and so get the same keys. By default, no other array has its keys.
    """
    from ensemble.execution.box_array import Source  # dask.array is slow to import

    make_box = partial(_rows_in, _Sendable(make))
    return Source(
        make_box, shape, np.dtype(dtype), (block, *shape[1:]), name, makes_whole_rows=True, token=token
    ).as_dask()


def _rows_in(make: MakeRows, box: Box) -> AnyArray:
    return make(box[0].start, len(box[0]))


def lazy_windows(
    make: Callable[[Box], AnyArray],
    shape: tuple[int, ...],
    dtype: Any,
    chunk: tuple[int, ...],
    name: str,
    has_rows: bool = True,
    token: str = "",
) -> Any:
    """A dask array in chunks along every axis. `make(box)` returns the values in any box that lies within a chunk.

    `has_rows` says that the first axis counts realizations, of which those between the selected ones are not made.
    """
    from ensemble.execution.box_array import Source

    return Source(_Sendable(make), shape, np.dtype(dtype), chunk, name, skips_rows=has_rows, token=token).as_dask()
