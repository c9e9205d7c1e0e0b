"""A digest of what an object holds, which is the same in every process. It names dask's tasks.

dask's own `tokenize` does not serve. It takes a function of a module by its name, whatever its code and globals are by
now, and it sees an object's caches, which fill as the object is used.
"""

import copyreg
import hashlib
import sys
import uuid
import weakref
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from ensemble.core.user_code import is_users

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis))
# What Python itself keeps in a class.
_OF_EVERY_CLASS = ("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")
# By id, the digests of the package's own large arrays, such as a Cholesky factor. Nothing changes these.
_OF_ARRAYS: dict[int, bytes] = {}
_LARGE_BYTES = 2**16
# So that an array that is not contiguous is never copied whole.
_VALUES_AT_ONCE = 2**20


def token_of(*values: Any) -> str:
    """If any part cannot be seen into, as an open file cannot, the token equals no other."""
    try:
        return _Digests().of(values, is_ours=True).hex()[:32]
    except Exception:  # a user's object may raise anything
        return uuid.uuid4().hex


def _is_in_package(module: object) -> bool:
    return str(module).partition(".")[0] == "ensemble"


class _Digests:
    def __init__(self) -> None:
        self.known: dict[int, tuple[Any, bytes]] = {}  # with each object, so that no other takes its id

    def of(self, value: Any, is_ours: bool) -> bytes:
        """`is_ours` says that only the package's objects and plain containers have led to the value."""
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) in self.known:
            return self.known[id(value)][1]
        self.known[id(value)] = value, b"%d" % len(self.known)  # it stands for the object within itself
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            digest = _kept_digest(value) if is_ours and value.nbytes > _LARGE_BYTES else _array_digest(value)
        else:
            is_ours = is_ours and (type(value) in (tuple, list, dict) or _is_in_package(type(value).__module__))
            parts = (self.of(part, is_ours) for part in self._parts(value))
            digest = hashlib.sha256(b"".join([type(value).__qualname__.encode(), *parts])).digest()
        self.known[id(value)] = value, digest
        return digest

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (tuple, list):
            yield from value
        elif type(value) in (dict, MappingProxyType):
            yield from value.items()
        elif type(value) in (set, frozenset):
            yield from sorted(_Digests().of(item, False) for item in value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable)
            yield from (value.co_argcount, value.co_kwonlyargcount, value.co_flags)
        elif isinstance(value, FunctionType):
            yield from _of_function(value)
        elif isinstance(value, ModuleType):
            yield value.__name__
            if _is_users_module(value):
                yield {name: item for name, item in vars(value).items() if not name.startswith("__")}
        elif isinstance(value, type):
            yield from _of_class(value)
        else:
            yield from _of_instance(value)


def _is_users_module(module: ModuleType | None) -> bool:
    """A notebook's has no file. One that was loaded from "file.py:name" may not be registered."""
    if module is None or module.__name__ == "__main__":
        return True
    file = vars(module).get("__file__")
    return bool(file and is_users(file)) and not _is_in_package(module.__name__)


def _of_function(function: FunctionType) -> Iterator[Any]:
    yield from (function.__qualname__, function.__defaults__, function.__kwdefaults__, vars(function))
    yield [cell.cell_contents for cell in function.__closure__ or ()]
    yield function.__code__
    file = function.__code__.co_filename
    if _is_in_package(function.__globals__.get("__name__")) or not is_users(file) or file.startswith("<frozen"):
        yield function.__module__
        return
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        yield {name: function.__globals__[name] for name in code.co_names if name in function.__globals__}


def _of_class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if not _is_users_module(sys.modules.get(kind.__module__)):
        yield kind.__module__
        return
    yield kind.__bases__
    generated = ("__dataclass_", "__pydantic_", "__signature__", "__annotat", "model_")
    for name, item in vars(kind).items():
        is_method = isinstance(item, FunctionType)
        if name not in _OF_EVERY_CLASS and (is_method or not name.startswith(generated)):
            yield name, item


def _of_instance(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind
    if isinstance(value, property):
        yield value.fget
    elif isinstance(value, cached_property):
        yield value.func
    elif hasattr(value, "py_func") or hasattr(value, "__wrapped__"):  # compiled by numba, cached, or a static method
        yield getattr(value, "py_func", None) or value.__wrapped__
        if not kind.__module__.startswith(("numba", "functools", "builtins")):
            yield vars(value)
    elif hasattr(kind, "__dask_tokenize__"):
        yield value.__dask_tokenize__()
    elif _is_in_package(kind.__module__) and is_dataclass(value):
        yield [getattr(value, field.name) for field in fields(value)]
    elif _is_in_package(kind.__module__) and hasattr(value, "__dict__") and not isinstance(value, tuple):
        is_cache = {name for name in vars(value) if isinstance(getattr(kind, name, None), cached_property)}
        yield {name: vars(value)[name] for name in sorted(vars(value).keys() - is_cache)}
        yield getattr(value, "__pydantic_private__", None)
    else:
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            yield getattr(value, "__module__", None), recipe
        else:
            yield from (list(part) if isinstance(part, Iterator) else part for part in recipe)


def _kept_digest(array: Any) -> bytes:
    if id(array) not in _OF_ARRAYS:
        _OF_ARRAYS[id(array)] = _array_digest(array)
        weakref.finalize(array, _OF_ARRAYS.pop, id(array), None)
    return _OF_ARRAYS[id(array)]


def _array_digest(array: Any) -> bytes:
    """One that is broadcast, perhaps to a grid that memory could not hold, counts by the values that it has."""
    compact = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    digest = hashlib.sha256(repr((array.dtype, array.shape, compact.shape)).encode())
    if compact.flags.f_contiguous and not compact.flags.c_contiguous:
        digest.update(b"F")
        compact = compact.T
    flat = compact.reshape(-1) if compact.flags.c_contiguous else compact.flat
    for start in range(0, compact.size, _VALUES_AT_ONCE):
        digest.update(flat[start : start + _VALUES_AT_ONCE].view(np.uint8))
    return digest.digest()
