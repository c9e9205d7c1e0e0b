"""Saving nested values and arrays without pickle, so that loading runs no code."""

import importlib
import io
import json
import pkgutil
import zipfile
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

_CLASSES: dict[str, type["Saveable"]] = {}
# The packages in which a saved class is looked for if it has not been imported yet. Saved data name only the class and
# not its module, so a class may move freely among these.
_LAYERS = (
    "fields",
    "reductions",
    "transforms",
    "sampling",
    "operators",
    "refinement",
    "conditioning",
    "storage",
    "models",
    "execution",
    "estimators",
)


class DamagedError(ValueError):
    """The bytes are not those that were saved."""


class UnknownError(ValueError):
    """The data are intact, but hold a class or a field that this release does not have."""


class Saveable:
    """A dataclass that `to_bytes` can save.

    The names under which it and its fields are stored are part of the run format. So a class that is renamed gives its
    old name as `stored_as`, and a field that is renamed gives its old name in `stored_fields`. A new field needs
    a default, and one that is removed is listed in `retired_fields`.
    """

    stored_as: ClassVar[str]
    stored_fields: ClassVar[dict[str, str]] = {}
    retired_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.stored_as = vars(cls).get("stored_as", cls.__name__)
        other = _CLASSES.get(cls.stored_as, cls)
        if other.__module__ != cls.__module__:
            raise TypeError(f"{other.__module__} has a saveable class called {cls.stored_as} already.")
        _CLASSES[cls.stored_as] = cls

    @classmethod
    def upgrade_fields(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """What was stored, in today's form. A class overrides this to keep what a retired field has held."""
        return stored

    def upgraded(self) -> Any:
        """What loading gives. A class that only earlier releases saved gives the object that has taken its place."""
        return self


def to_bytes(value: Any) -> bytes:
    """An npz file of the arrays, with the structure around them as JSON. Equal values give equal bytes."""
    arrays: dict[str, Any] = {}
    tree = json.dumps({"value": _flatten(value, arrays), "arrays": len(arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    """Load what `to_bytes` saved. Lists come back as tuples."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tree = json.loads(_array(archive, "tree").tobytes())
            arrays = [_array(archive, f"array{number}") for number in range(tree["arrays"])]
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as almost any kind
        raise DamagedError(f"{type(error).__name__}: {error}") from error
    return _restore(tree["value"], arrays)


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Read one array. Its file is read whole, because zipfile verifies the checksum only at the end of a file."""
    values: NDArray[Any] = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
    return values


def _flatten(value: Any, arrays: dict[str, NDArray[Any]]) -> Any:
    """The value as a tree that JSON can hold. Its arrays are moved to `arrays`, and referred to by number."""
    if isinstance(value, np.ndarray):
        arrays[f"array{len(arrays)}"] = value.astype(str) if value.dtype.kind == "O" else value
        return {"array": len(arrays) - 1}
    if isinstance(value, Saveable) and is_dataclass(value):
        content = {
            value.stored_fields.get(field.name, field.name): _flatten(getattr(value, field.name), arrays)
            for field in fields(value)
        }
        return {"class": value.stored_as, "fields": content}
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            raise TypeError(f"The keys {list(value)} would come back as text.")
        return {"table": {key: _flatten(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_flatten(item, arrays) for item in value]
    if isinstance(value, complex | np.complexfloating):
        return {"complex": [float(value.real), float(value.imag)]}
    return value.item() if isinstance(value, np.generic) else value


def _restore(tree: Any, arrays: list[NDArray[Any]]) -> Any:
    """The inverse of `_flatten`."""
    match tree:
        case list():
            return tuple(_restore(item, arrays) for item in tree)
        case {"array": number}:
            return arrays[number]
        case {"complex": parts}:
            return complex(*parts)
        case {"table": table}:
            return {key: _restore(item, arrays) for key, item in table.items()}
        case {"class": name, "fields": table}:
            return _instance(_class(name), _restore({"table": table}, arrays)).upgraded()
        case dict():
            raise UnknownError(f"an entry with the keys {', '.join(tree)}")
    return tree


def _instance(kind: type[Saveable], content: dict[str, Any]) -> Saveable:
    content = kind.upgrade_fields(content)
    renamed = {stored: name for name, stored in kind.stored_fields.items()}
    try:
        return kind(**{renamed.get(key, key): item for key, item in content.items() if key not in kind.retired_fields})
    except TypeError as error:
        raise UnknownError(f"a {kind.stored_as} with the fields {', '.join(content)}") from error


def _modules() -> Iterator[str]:
    yield from ("ensemble.fields.generator", "ensemble.storage.released.generators")
    for name in _LAYERS:
        layer = importlib.import_module(f"ensemble.{name}")
        for module in pkgutil.walk_packages(layer.__path__, f"{layer.__name__}."):
            if not module.name.endswith(".report"):  # an estimator's report saves nothing, and imports matplotlib
                yield module.name


def _class(name: str) -> type[Saveable]:
    modules = _modules()
    while name not in _CLASSES:
        module = next(modules, None)
        if module is None:
            raise UnknownError(f"the class {name}")
        importlib.import_module(module)
    return _CLASSES[name]


def classes() -> dict[str, type[Saveable]]:
    """Every class that saved data may hold, by its stored name."""
    for module in _modules():
        importlib.import_module(module)
    return dict(_CLASSES)
