"""Sending the user's functions to other processes, with a clear error where that cannot be done."""

import ctypes
import io
import os
import pickle
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle

from ensemble.core.errors import InputError, RunError
from ensemble.core.user_code import failure, is_users, user_function

Value = TypeVar("Value")

# How the name of a module begins that was loaded from "file.py:name".
_USER_MODULE = "ensemble_user_"
_REGISTERING = threading.Lock()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also lists the top-level functions and classes that it takes from the user's files."""

    def __init__(self, stream: io.BytesIO, by_file: bool, scripts: Collection[str]) -> None:
        """With `by_file`, they are not sent, but loaded from their files. `scripts` are further modules to list."""
        super().__init__(stream)
        self.by_file = by_file
        self.scripts = scripts
        self.definitions: list[Any] = []
        self.modules: set[str] = set()  # of all functions and classes

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ctypes.CDLL):  # it would be pickled, but could not be loaded
            raise TypeError("a library that ctypes has loaded")
        if isinstance(value, FunctionType | type):
            module = str(value.__module__)
            self.modules.add(module)
            if (module.startswith(_USER_MODULE) or module in self.scripts) and value.__qualname__.isidentifier():
                if self.by_file:
                    return user_function, (f"{sys.modules[module].__file__}:{value.__qualname__}",)
                self.definitions.append(value)
        return super().reducer_override(value)


class Parcel(Generic[Value]):
    """A value pickled in advance, so that dask moves only bytes and any failure is ours to explain."""

    def __init__(self, value: Value, by_file: bool = False, scripts: Collection[str] = ()) -> None:
        stream = io.BytesIO()
        pickler = _Pickler(stream, by_file, scripts)
        try:
            pickler.dump(value)
            pickler.dump(list(pickler.definitions))
        except Exception as error:
            raise InputError(
                f"Your function cannot be sent to the workers, because it uses something that cannot be pickled "
                f"({type(error).__name__}: {error}). Create open files, locks and connections inside the function, "
                "or run without a cluster."
            ) from None
        self.payload = stream.getvalue()
        self.modules = pickler.modules
        # The user's file travels in the payload. Modules that it imports from its own folder do not.
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(_USER_MODULE)]
        files = [vars(module).get("__file__") for module in modules]
        self.folders = {os.path.dirname(file) for file in files if file}

    def open(self) -> Value:
        sys.path += self.folders - set(sys.path)
        unpickler = pickle.Unpickler(io.BytesIO(self.payload))
        try:
            value: Value = unpickler.load()
            definitions = unpickler.load()
        except Exception as error:
            raise RunError(
                f"Your function cannot be loaded on a worker: {failure(error)}. "
                "Install the driver's packages there too."
            ) from None
        # A model that hands one of its own functions to `multiprocessing` needs that function to be found by name.
        for definition in definitions:
            is_loaded_by_us = definition.__module__.startswith(_USER_MODULE)
            if not is_loaded_by_us:
                with suppress(ImportError):
                    import_module(definition.__module__)
            module = sys.modules.setdefault(definition.__module__, ModuleType(definition.__module__))
            if "__file__" not in vars(module) or not is_loaded_by_us:
                setattr(module, definition.__qualname__, definition)
        return value


def _is_script(module: ModuleType) -> bool:
    """Whether it is a file of the user's that belongs to no package."""
    file = vars(module).get("__file__")
    return bool(not module.__package__ and file and is_users(file))


def local_parcel(value: Value) -> Parcel[Value]:
    """A parcel for a process that sees the same files.

    A function from the user's own module takes the present values of its globals along, which a new import would lose.
    If one of them cannot be pickled, as a library loaded by ctypes cannot, the other process imports the module.
    """
    try:
        plain = Parcel(value)
    except InputError:
        return Parcel(value, by_file=True)
    with _REGISTERING:
        names = plain.modules - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
        modules = [module for module in map(sys.modules.get, names) if module and _is_script(module)]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            with suppress(InputError):
                return Parcel(value, scripts=["__main__", *(module.__name__ for module in modules)])
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    return plain
