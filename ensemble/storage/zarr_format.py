"""Writing and reading a run's own stores, in version 3 of the zarr format.

A chunk is its uncompressed values followed by their CRC-32C checksum, both as that version defines them. The zarr
library is not used here, for three reasons. It is slower to import and to write with. It reads a lost chunk as NaN
without an error. And `ensemble verify` needs the files to be the same, byte for byte, under every version of zarr.
Stores from other programs are opened with the library: see io/external_stores.py.
"""

import itertools
import json
import math
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.checksum import crc32c
from ensemble.core.errors import RunError
from ensemble.core.labelled import LabelledArray
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder

_LARGEST_CHUNK = 2**26  # bytes
_TIME_UNITS = {"seconds": 10**6, "microseconds": 1}
_SINCE = " since 1970-01-01 00:00:00"


@dataclass(frozen=True, eq=False)
class ArrayLayout(Saveable):
    """How one array of a store is cut into chunks, and how they are encoded."""

    name: str
    dims: tuple[str, ...]
    chunk: tuple[int, ...]
    dtype: str
    attributes: dict[str, Any]

    @classmethod
    def of(
        cls, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: Any, attributes: dict[str, Any]
    ) -> "ArrayLayout":
        """A layout with `shape` as one chunk. If that would exceed 64 MiB, it is cut along its first axes."""
        chunk = [max(1, size) for size in shape]
        itemsize = np.dtype(dtype).itemsize
        for axis in range(len(chunk)):
            pieces = math.ceil(math.prod(chunk) * itemsize / _LARGEST_CHUNK)
            chunk[axis] = math.ceil(chunk[axis] / pieces)
        type_name = "string" if np.dtype(dtype).kind in "OU" else np.dtype(dtype).name
        return cls(name, dims, tuple(chunk), type_name, attributes)

    def metadata(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The content of the array's zarr.json."""
        fill = {"s": "", "f": "NaN", "c": ["NaN", "NaN"]}.get(self.dtype[0], 0)
        codec, options = ("vlen-utf8", {}) if self.dtype == "string" else ("bytes", {"endian": "little"})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill,
            "codecs": [{"name": codec, "configuration": options}, {"name": "crc32c"}],
            "dimension_names": list(self.dims),
            "attributes": self.attributes,
        }

    def tiles(self, shape: tuple[int, ...], *firsts: int) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Each chunk's file name and its slices, for values of this `shape` that begin at the indices `firsts`."""
        for corner in itertools.product(*map(range, [0] * len(shape), shape, self.chunk)):
            index = []
            where = []
            for axis, (start, size, end) in enumerate(zip(corner, self.chunk, shape, strict=True)):
                offset = firsts[axis] if axis < len(firsts) else 0
                index.append(str((start + offset) // size))
                where.append(slice(start, min(start + size, end)))
            yield ".".join([f"{self.name}/c", *index]), tuple(where)

    def encode(self, values: AnyArray) -> tuple[Any, bytes]:
        """The two parts of a chunk's file: the data and the checksum. They are not joined, which saves a copy."""
        if self.dtype == "string":
            texts = [str(text).encode() for text in values.flat]
            data: Any = struct.pack("<I", len(texts)) + b"".join(struct.pack("<I", len(text)) + text for text in texts)
        else:
            if values.shape != self.chunk:
                padding = [(0, size - has) for size, has in zip(self.chunk, values.shape, strict=True)]
                values = np.pad(values, padding, constant_values=np.nan if values.dtype.kind in "fc" else 0)
            data = np.ascontiguousarray(values, np.dtype(self.dtype).newbyteorder("<")).reshape(-1).view(np.uint8)
        return data, struct.pack("<I", crc32c(data))

    def fault(self, data: bytes | None) -> str | None:
        size = None if self.dtype == "string" else math.prod(self.chunk) * np.dtype(self.dtype).itemsize + 4
        return fault(data, size)

    def decode(self, data: bytes) -> AnyArray:
        if self.dtype != "string":
            values = np.frombuffer(data, np.dtype(self.dtype).newbyteorder("<"), math.prod(self.chunk))
            return values.reshape(self.chunk)
        texts = []
        position = 4  # after the number of texts. Each text follows its own length
        for _ in range(struct.unpack_from("<I", data)[0]):
            (length,) = struct.unpack_from("<I", data, position)
            texts.append(data[position + 4 : position + 4 + length].decode())
            position += 4 + length
        return np.array(texts, object).reshape(self.chunk)

    def read_chunk(self, folder: Folder, name: str) -> AnyArray:
        data = folder.read(name)
        problem = self.fault(data)
        if problem or data is None:
            raise _damaged(folder, name, f"is {problem}")
        return self.decode(data)

    def read(self, folder: Folder, store: str, shape: tuple[int, ...], first: int = 0) -> AnyArray:
        """Values of this `shape`, from row `first` on, where a chunk must begin. A bad chunk raises `RunError`.

        Values that fill one chunk are returned without a copy, and are then read-only.
        """
        values = np.empty(shape, object if self.dtype == "string" else self.dtype)
        for key, where in self.tiles(shape, first):
            chunk = self.read_chunk(folder, f"{store}/{key}")
            part = np.asarray(chunk[tuple(slice(side.stop - side.start) for side in where)])
            if part.shape == shape:
                return part
            values[where] = part
        return values


def _damaged(folder: Folder, name: str, problem: str) -> RunError:
    return RunError(f"{folder.location}/{name} {problem}. Repair it with: ensemble verify --repair")


def fault(data: bytes | None, size: int | None) -> str | None:
    """What is wrong with a chunk's file, if anything. `size` is its expected length in bytes, where that is known."""
    if data is None:
        return "missing"
    if len(data) < max(4, size or 0):
        return "truncated"
    checksum = struct.pack("<I", crc32c(np.frombuffer(data, np.uint8)[:-4]))
    return None if data[-4:] == checksum and size in (None, len(data)) else "corrupt"


def labels(dims: tuple[str, ...], results: Results) -> dict[str, str]:
    """The CF attribute `coordinates`, which lists the auxiliary coordinates of an array with these dimensions."""
    names = [
        name
        for name, (coordinate_dims, _, _) in results.coordinates.items()
        if coordinate_dims != (name,) and set(coordinate_dims) <= set(dims)
    ]
    return {"coordinates": " ".join(names)} if names else {}


def encoded_times(values: AnyArray) -> tuple[Any, dict[str, str]]:
    """Dates and durations as whole numbers, with the CF attributes that say so. Other values stay as they are."""
    if values.dtype.kind not in "mM":
        return values, {}
    counts = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
    unit = "microseconds" if (counts % _TIME_UNITS["seconds"]).any() else "seconds"
    attributes = {"units": unit, "dtype": "timedelta64[us]"}  # by which xarray knows a duration
    if values.dtype.kind == "M":
        attributes = {"units": unit + _SINCE, "calendar": "proleptic_gregorian"}
    return counts // _TIME_UNITS[unit], attributes


def _with_decoded_times(array: LabelledArray) -> LabelledArray:
    """The inverse of `encoded_times`."""
    dims, values, attributes = array
    units = str(attributes.get("units"))
    is_date = units.endswith(_SINCE) and "calendar" in attributes
    unit = _TIME_UNITS.get(units.removesuffix(_SINCE))
    if unit is None or not (is_date or "dtype" in attributes):
        return array
    others = {key: value for key, value in attributes.items() if key not in ("units", "calendar", "dtype")}
    return LabelledArray(dims, (values * unit).astype("datetime64[us]" if is_date else "timedelta64[us]"), others)


def store_files(results: Results, more: Mapping[str, dict[str, Any]] | None = None) -> dict[str, bytes]:
    """The files of a whole store, by name. The root zarr.json, with the consolidated metadata, comes last.

    `more` holds the metadata of further arrays, whose chunks are written separately.
    """
    files: dict[str, bytes] = {}
    arrays = dict(more or {})
    for name, (dims, content, attributes) in (results.coordinates | results.variables).items():
        values, encoding = encoded_times(np.asarray(content))
        auxiliary = labels(dims, results) if name in results.variables else {}
        layout = ArrayLayout.of(name, dims, values.shape, values.dtype, attributes | encoding | auxiliary)
        arrays[name] = layout.metadata(values.shape)
        files |= {key: b"".join(layout.encode(values[(*where, ...)])) for key, where in layout.tiles(values.shape)}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"Conventions": "CF-1.11"} | results.attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    metadata = {f"{name}/zarr.json": array for name, array in arrays.items()} | {"zarr.json": root}
    return files | {key: json.dumps(entry, indent=1).encode() for key, entry in metadata.items()}


# How many rows of a variable to read, given its layout and shape. Zero leaves it out, and None reads it whole.
Rows = Callable[[ArrayLayout, tuple[int, ...]], int | None]


def read_store(folder: Folder, path: str, rows: Rows = lambda layout, shape: None) -> Results | None:
    """Read a store into memory. Returns None if it does not exist.

    A launch may replace the store meanwhile. Reading then starts again, so that two checkpoints are never mixed.
    """
    root = folder.read(f"{path}/zarr.json")
    failure = RunError(f"{folder.location}/{path} keeps changing. Try again.")
    for pause in (0.0, 0.05, 0.2):
        if root is not None:
            try:
                results = _read_arrays(folder, path, json.loads(root), rows)
                if folder.read(f"{path}/zarr.json") == root:
                    return results
            except (ValueError, KeyError) as error:
                failure = _damaged(folder, path, f"is damaged ({error})")
            except RunError as error:
                failure = error
        time.sleep(pause)
        root = folder.read(f"{path}/zarr.json")
        if root is None and pause:
            return None
    raise failure


def _read_arrays(folder: Folder, path: str, root: dict[str, Any], rows: Rows) -> Results:
    arrays = root["consolidated_metadata"]["metadata"]
    results = Results(attributes=root["attributes"])
    auxiliary = {name for array in arrays.values() for name in array["attributes"].get("coordinates", "").split()}
    for name, array in arrays.items():
        dims = tuple(array["dimension_names"])
        shape = tuple(array["shape"])
        chunk = tuple(array["chunk_grid"]["configuration"]["chunk_shape"])
        layout = ArrayLayout(name, dims, chunk, array["data_type"], array["attributes"])
        is_coordinate = name in auxiliary or dims == (name,)
        count = None if is_coordinate else rows(layout, shape)
        if count != 0 and not (is_coordinate and name == "realization"):  # that coordinate is always 0, 1, 2, ...
            values = layout.read(folder, path, shape if count is None else (min(count, shape[0]), *shape[1:]))
            section = results.coordinates if is_coordinate else results.variables
            section[name] = _with_decoded_times(LabelledArray(dims, values, layout.attributes))
    return results
