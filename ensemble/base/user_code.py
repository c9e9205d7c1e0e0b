"""Functions that users supply, by reference or as "file.py:name"."""

import hashlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from ensemble.base.errors import InputError, shown, suggest

_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextmanager
def files_relative_to(folder: Path) -> Iterator[None]:
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


def input_file(name: str | Path) -> Path:
    """Where a file that a workflow names is."""
    return (_FOLDER.get() or Path()) / Path(name).expanduser()


def user_function(value: object) -> Callable[..., Any]:
    """A callable as it is, or the one that "file.py:name" points to."""
    if callable(value):
        return value
    file, _, name = value.rpartition(":") if isinstance(value, str) else ("", "", "")
    if not file or not name.isidentifier():
        raise InputError(f'is {shown(value)}. Give a function, or its file and name as in "model.py:solve".')
    module = _load(input_file(file))
    function: object = getattr(module, name, None)
    if not callable(function):
        defined = [key for key, item in vars(module).items() if getattr(item, "__module__", "") == module.__name__]
        way_out = suggest(name, defined) if defined else "Define it there."
        raise InputError(f"names '{name}', which is not a function in {file}. {way_out}")
    return function


def function_name(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__qualname__", type(function).__name__))


def fingerprint(code: object) -> str:
    """Changes when the file that defines a function or an object changes, or the values that it carries or reads."""
    digest = hashlib.sha256()
    with suppress(Exception):  # code typed at a prompt has no source
        digest.update(Path(inspect.getfile(code if inspect.isroutine(code) else type(code))).read_bytes())
    carried = [cell.cell_contents for cell in getattr(code, "__closure__", None) or ()]
    carried += [getattr(code, key, None) for key in ("__dict__", "__defaults__", "args", "keywords")]
    with suppress(Exception):
        digest.update(cloudpickle.dumps(carried))
    if compiled := getattr(code, "__code__", None):
        digest.update(repr(compiled.co_names).encode())
        digest.update(
            compiled.co_code + repr([item for item in compiled.co_consts if not inspect.iscode(item)]).encode()
        )
    for item in _used(code, set()):
        digest.update(item)
    return digest.hexdigest()[:16]


def _used(item: object, seen: set[int]) -> Iterator[bytes]:
    """The plain values that a function reads from its globals, and the user's functions and modules that it reads."""
    if isinstance(item, bool | int | float | complex | str | bytes):
        yield repr(item).encode()
    elif isinstance(item, np.ndarray | np.generic):
        yield b"" if item.dtype.hasobject else item.tobytes()
    elif id(item) not in seen:
        seen.add(id(item))
        for part in _parts(item):
            yield from _used(part, seen)


def _parts(item: object) -> Iterator[object]:
    if isinstance(item, list | tuple | dict):
        yield from item.values() if isinstance(item, dict) else item
    elif isinstance(item, partial):
        yield item.func
    elif isinstance(item, ModuleType):
        if (file := vars(item).get("__file__")) and _is_users(file):
            with suppress(OSError):
                yield Path(file).read_bytes()
    elif isinstance(item, FunctionType):
        codes = [item.__code__] if _is_users(item.__code__.co_filename) else []
        for code in codes:
            codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
            yield from (code.co_code, code.co_consts, *(item.__globals__.get(name) for name in code.co_names))


def _is_users(file: str) -> bool:
    return not file.startswith(tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib")))


def failure(error: BaseException) -> str:
    """An exception from users' code on one line, with the place where it arose."""
    ours = str(Path(__file__).parents[1])
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    place = f" (line {frames[0].lineno} of {Path(frames[0].filename).name})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def _load(path: Path) -> ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"names {path}, which cannot be read ({error.strerror}). Check the path.") from None
    name = f"ensemble_user_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.append(folder)  # so that it can import its neighbours
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"names {path}, which fails with {failure(error)}. Mend that file.") from error
        # Remote workers need not have the file.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
