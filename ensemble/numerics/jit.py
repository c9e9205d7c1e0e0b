"""Compiling kernels (the innermost loops) with numba, and keeping the compiled code on disk for the next process."""

import hashlib
import inspect
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, so that every processor gives the same bits."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile with the freedom to reorder sums, which vectorises them. Use it for statistics, never for fields."""
    return _compile(function, fastmath={"reassoc", "contract"})


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and inline it into them.

    Pass it numbers, vectors and addresses. An array would have its reference count updated at every call.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with _cache_may_fail():  # for example when no folder is writable
        dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


@contextmanager
def _cache_may_fail() -> Iterator[None]:
    """The cache only saves time. Whatever goes wrong with it, the kernel is compiled and the run goes on."""
    try:
        yield
    except Exception as error:
        logging.getLogger("ensemble").debug("The kernel cache is not used: %r", error)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, with `_KernelFiles` in place of its index and its numbered data files.

    numba has no public way to change how its cache is stored. tests/numerics/test_kernel_cache.py fails if a release
    of numba stops calling these hooks.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(function, Path(self.cache_path))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with _cache_may_fail():
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with _cache_may_fail():
            super().save_overload(signature, compiled)


class _KernelFiles:
    """One file for each combination of argument types, processor and compiler.

    There is no shared index, so machines that compile at the same time cannot mix up their entries. Each file begins
    with a checksum of its content, its name and the source code. A damaged or outdated file fails that check, and is
    replaced.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self.function = function
        self.folder = folder

    def _path(self, key: tuple[Any, ...]) -> Path:
        argument_types, processor, *_ = key
        compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        variant = hashlib.sha256(repr((argument_types, processor, compiler)).encode()).hexdigest()[:20]
        return self.folder / f"{self.function.__module__}.{self.function.__name__}-{variant}.kernel"

    def _checksum(self, path: Path, content: bytes) -> bytes:
        checksum = hashlib.sha256(path.name.encode())
        options = _file_checksum(__file__)
        for part in (options, *_ingredients(self.function, set()), content):
            checksum.update(part)
        return checksum.digest()

    def load(self, key: tuple[Any, ...]) -> Any:
        path = self._path(key)
        data = path.read_bytes()
        checksum = data[:_CHECKSUM_BYTES]
        content = data[_CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(path, content) else None

    def save(self, key: tuple[Any, ...], compiled: Any) -> None:
        path = self._path(key)
        content = dumps(compiled)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        try:
            partial.write_bytes(self._checksum(path, content) + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _ingredients(item: object, seen: set[object]) -> Iterator[bytes]:
    """All that numba builds into a kernel: its code, and the constants and functions that it uses, from any file."""
    if isinstance(item, int | float | complex | str | bytes | type | np.dtype | numba.types.Type | None):
        yield repr(item).encode()
    elif isinstance(item, np.ndarray | np.generic):
        yield repr((item.dtype.str, item.shape)).encode() + item.tobytes()
    elif isinstance(item, tuple):
        for part in item:
            yield from _ingredients(part, seen)
    elif callable(item):
        function = inspect.unwrap(item)
        if not isinstance(function, FunctionType) or function in seen:
            return
        seen.add(function)
        if not _is_library(function.__module__):
            yield _file_checksum(function.__code__.co_filename)
            yield from _ingredients(tuple(_used_by(function)), seen)


def _used_by(function: FunctionType) -> Iterator[object]:
    yield from (function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ()))
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        yield from (code.co_code, code.co_consts, code.co_names)
        for value in map(function.__globals__.get, code.co_names):
            if isinstance(value, ModuleType) and not _is_library(value.__name__):  # as in `vectors.LANES`
                yield from map(vars(value).get, code.co_names)
            yield value


def _is_library(module: str) -> bool:
    """The versions of these are part of a cache file's name, so their source need not be read."""
    package = module.partition(".")[0]
    return package in ("numba", "llvmlite", "numpy") or package in sys.stdlib_module_names


@cache
def _file_checksum(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()
