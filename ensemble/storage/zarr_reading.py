"""Reading parts of a run's own stores without zarr and xarray, which take longer to import than a report to draw."""

import json
import struct
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.base.errors import RunError
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.zarr_format import ArrayLayout

# How many rows of a variable to read, given its layout and shape. Zero leaves it out, and None reads it whole.
Rows = Callable[[ArrayLayout, tuple[int, ...]], int | None]


def read_store(folder: Folder, path: str, rows: Rows = lambda layout, shape: None) -> Results | None:
    """None if there is no such store. It is never a mixture of two checkpoints, even while a launch replaces it."""
    root, problem = folder.read(f"{path}/zarr.json"), "keeps changing. Try again"
    for pause in (0.0, 0.05, 0.2):
        if root is not None:
            try:
                results: Results | None = _store(folder, path, json.loads(root), rows)
            except (ValueError, KeyError) as error:
                results, problem = None, f"is damaged ({error}). Mend it with: ensemble verify --repair"
            if results and folder.read(f"{path}/zarr.json") == root:
                return results
        time.sleep(pause)
        if (root := folder.read(f"{path}/zarr.json")) is None and pause:
            return None
    raise RunError(f"{path} {problem}.")


def _store(folder: Folder, path: str, root: dict[str, Any], rows: Rows) -> Results:
    arrays, results = root["consolidated_metadata"]["metadata"], Results({}, {}, root["attributes"])
    labels = {name for array in arrays.values() for name in array["attributes"].get("coordinates", "").split()}
    for name, array in arrays.items():
        dims, shape = tuple(array["dimension_names"]), tuple(array["shape"])
        chunk = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
        layout = ArrayLayout(name, dims, chunk, array["data_type"], array["attributes"])
        is_label = name in labels or dims == (name,)
        count = None if is_label else rows(layout, shape)
        # Rows are read from the first on, so their numbers are known.
        if count != 0 and name != "realization":
            values = _array(folder, path, layout, shape if count is None else (min(count, shape[0]), *shape[1:]))
            (results.coordinates if is_label else results.variables)[name] = dims, values, layout.attributes
    return results


def _array(folder: Folder, path: str, layout: ArrayLayout, shape: tuple[int, ...]) -> AnyArray:
    is_text = layout.dtype == "string"
    values = None
    for key, where in layout.tiles(shape):
        data = folder.read(f"{path}/{key}")
        if (fault := layout.fault(data)) or data is None:
            raise ValueError(f"{key} is {fault}")
        chunk = _texts(data).reshape(layout.chunk) if is_text else layout.decode(data)
        part = np.asarray(chunk[tuple(slice(side.stop - side.start) for side in where)])
        if part.shape == shape:
            return part
        values = np.empty(shape, part.dtype) if values is None else values
        values[where] = part
    return np.empty(shape) if values is None else values


def _texts(data: bytes) -> AnyArray:
    texts, at = [], 4
    for _ in range(struct.unpack_from("<I", data)[0]):
        (length,) = struct.unpack_from("<I", data, at)
        texts.append(data[at + 4 : at + 4 + length].decode())
        at += 4 + length
    return np.array(texts, object)
