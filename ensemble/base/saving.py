"""Saving nested values and arrays without pickle, so that loading runs no code."""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray

_CLASSES: dict[str, type] = {}


class Saveable:
    """A dataclass that `to_bytes` can save. Its class name and field names are part of the run format."""

    def __init_subclass__(cls) -> None:
        _CLASSES[cls.__name__] = cls


def to_bytes(value: Any) -> bytes:
    """An npz file of the arrays, with the structure around them as JSON. Equal values give equal bytes."""
    arrays: dict[str, Any] = {}
    tree = json.dumps(_flatten(value, arrays))
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def from_bytes(data: bytes) -> Any:
    """Raises `ValueError` if the data is damaged, which the zip file's checksums show."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return _restore(json.loads(arrays["tree"].tobytes()), arrays)
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as almost any kind
        raise ValueError(f"{type(error).__name__}: {error}") from error


def _flatten(value: Any, arrays: dict[str, AnyArray]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value.astype(str) if value.dtype.kind == "O" else value
        return {"array": name}
    if isinstance(value, Saveable) and is_dataclass(value):
        content = {field.name: _flatten(getattr(value, field.name), arrays) for field in fields(value)}
        return {"class": type(value).__name__, "table": content}
    if isinstance(value, dict):
        return {"table": {key: _flatten(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restore(tree: Any, arrays: Any) -> Any:
    if isinstance(tree, list):
        return tuple(_restore(item, arrays) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    content = {key: _restore(item, arrays) for key, item in tree["table"].items()}
    return _CLASSES[tree["class"]](**content) if "class" in tree else content
