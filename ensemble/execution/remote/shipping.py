"""Sending the user's functions to other processes, with a clear error where that cannot be done."""

import io
import os
import pickle
import sys
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle

from ensemble.core.errors import InputError, RunError
from ensemble.core.user_code import failure

Value = TypeVar("Value")

# How the name of a module begins that was loaded from "file.py:name".
_USER_MODULE = "ensemble_user_"


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also lists the top-level functions and classes that it takes from the user's files."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.definitions: list[Any] = []

    def reducer_override(self, item: Any) -> Any:
        is_users = isinstance(item, FunctionType | type) and str(item.__module__).startswith(_USER_MODULE)
        if is_users and item.__qualname__.isidentifier():
            self.definitions.append(item)
        return super().reducer_override(item)


class Parcel(Generic[Value]):
    """A value pickled in advance, so that dask moves only bytes and any failure is ours to explain."""

    def __init__(self, value: Value) -> None:
        pickler = _Pickler(stream := io.BytesIO())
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
        # The user's file travels in the payload. Modules that it imports from its own folder do not.
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(_USER_MODULE)]
        self.folders = {os.path.dirname(file) for module in modules if (file := vars(module).get("__file__"))}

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
        for item in definitions:
            module = sys.modules.setdefault(item.__module__, ModuleType(item.__module__))
            if "__file__" not in vars(module):
                setattr(module, item.__qualname__, item)
        return value
