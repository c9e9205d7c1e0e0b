"""Users' own functions and data files: finding and loading them, and noticing when they have changed."""

import hashlib
import inspect
import json
import os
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

from ensemble.core.errors import InputError, shown, suggest

_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextmanager
def files_relative_to(folder: Path) -> Iterator[None]:
    """Within this context, `input_file` takes relative names to start from `folder`."""
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


def input_file(name: str | Path) -> Path:
    """The path of an input file. A relative name starts from the workflow file's folder, or else the current one."""
    return (_FOLDER.get() or Path()) / Path(name).expanduser()


def settings_bytes(file: Path, kind: str, megabytes: int, way_out: str) -> bytes:
    """The content of a workflow or cluster file. The limit on its size catches a data file named by mistake."""
    try:
        with file.open("rb") as stream:
            data = stream.read((megabytes << 20) + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}. {way_out}") from None
    if len(data) > megabytes << 20:
        raise InputError(f"is larger than {megabytes} MB, the limit for a {kind} file. Check the path.")
    return data


def input_checksum(name: str | Path) -> str:
    """The SHA-256 of a file, or of the names and contents of all files in a folder, except for hidden ones."""
    path = input_file(name)
    try:
        return _checksum(path)
    except OSError as error:
        file = error.filename or path
        raise InputError(f"names {file}, which cannot be read ({error.strerror}). Check the path.") from None


def _checksum(path: Path) -> str:
    if path.is_dir():
        names = sorted(name for name in os.listdir(path) if not name.startswith(".") and name != "__pycache__")
        return hashlib.sha256(json.dumps([[name, _checksum(path / name)] for name in names]).encode()).hexdigest()
    if path.exists() and not path.is_file():  # reading a pipe or a device might never end
        raise InputError(f"names {path}, which is not a plain file. List only files and folders.")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def user_function(value: object) -> Callable[..., Any]:
    """The function that "file.py:name" refers to. A function that is given directly is returned as it is."""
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
    """A digest of a function or a callable object, by which a resumed run notices that it has changed.

    It covers the file that defines it, the values that it holds, and the global values and user's modules that it uses.
    """
    digest = hashlib.sha256()
    if _is_simulator(code):
        return hashlib.sha256(b"\0".join(_used(code, set()))).hexdigest()[:16]
    with suppress(Exception):  # code typed at a prompt has no source
        digest.update(Path(inspect.getfile(code if inspect.isroutine(code) else type(code))).read_bytes())
    carried = [cell.cell_contents for cell in getattr(code, "__closure__", None) or ()]
    carried += [getattr(code, key, None) for key in ("__dict__", "__defaults__", "args", "keywords")]
    with suppress(Exception):
        digest.update(cloudpickle.dumps(carried))
    compiled = getattr(code, "__code__", None)
    if compiled:
        constants = [constant for constant in compiled.co_consts if not inspect.iscode(constant)]
        digest.update(repr(compiled.co_names).encode())
        digest.update(compiled.co_code + repr(constants).encode())
    for item in _used([code, *filter(_is_simulator, carried)], set()):
        digest.update(item)
    return digest.hexdigest()[:16]


def _is_simulator(item: object) -> bool:
    return hasattr(type(item), "fingerprint_parts")


def _used(item: object, seen: set[int]) -> Iterator[bytes]:
    """The bytes of the numbers, text and arrays that `item` refers to, also through the user's other functions."""
    if isinstance(item, bool | int | float | complex | str | bytes):
        yield repr(item).encode()
    elif isinstance(item, np.ndarray | np.generic):
        yield b"" if item.dtype.hasobject else item.tobytes()
    elif id(item) not in seen:
        seen.add(id(item))
        for part in _parts(item):
            yield from _used(part, seen)


def _parts(item: object) -> Iterator[object]:
    """What `item` refers to: a container's elements, or the source, code and globals of a user's module or function."""
    if isinstance(item, list | tuple | dict):
        yield from item.values() if isinstance(item, dict) else item
    elif _is_simulator(item):
        yield from item.fingerprint_parts()  # type: ignore[attr-defined]
    elif isinstance(item, partial):
        yield item.func
    elif isinstance(item, ModuleType):
        file = vars(item).get("__file__")
        if file and is_users(file):
            with suppress(OSError):
                yield Path(file).read_bytes()
    elif isinstance(item, FunctionType):
        codes = [item.__code__] if is_users(item.__code__.co_filename) else []
        for code in codes:
            codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
            yield from (code.co_code, code.co_consts, *(item.__globals__.get(name) for name in code.co_names))


def is_users(file: str) -> bool:
    """Whether a file is the user's own, rather than part of Python or of an installed package."""
    return not file.startswith(tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib")))


def failure(error: BaseException) -> str:
    """Describe an exception from a user's code in one line, with the file and the line where it arose."""
    ours = str(Path(__file__).parents[1])
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    place = f" (line {frames[0].lineno} of {Path(frames[0].filename).name})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def _load(path: Path) -> ModuleType:
    """Import a Python file. The module's name includes a hash of the source, so an edited file is imported again."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"names {path}, which cannot be read ({error.strerror}). Check the path.") from None
    name = f"ensemble_user_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path.resolve())
        folder = str(path.resolve().parent)
        if folder not in sys.path:
            sys.path.append(folder)  # so that it can import the files beside it
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(f"names {path}, which fails with {failure(error)}. Correct that file.") from error
        # Send the code itself to remote workers, which may not have the file.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
