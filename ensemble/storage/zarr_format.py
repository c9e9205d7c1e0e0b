"""Zarr v3 stores, written file by file.

The zarr library copies each chunk several times, and creates whatever it finds missing. Here a chunk is its raw bytes
and their CRC-32C, written once and atomically, and the same run gives the same files under every version of zarr.
"""

import itertools
import json
import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.base.saving import Saveable
from ensemble.reductions.reduction import Results

_LARGEST_CHUNK = 2**26


@dataclass(frozen=True, eq=False)
class ArrayLayout(Saveable):
    name: str
    dims: tuple[str, ...]
    chunk: tuple[int, ...]
    dtype: str
    attributes: dict[str, Any]

    @classmethod
    def of(
        cls, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: Any, attributes: dict[str, Any]
    ) -> "ArrayLayout":
        """With `shape` as its chunk, cut along its first axes if that is too large for a reader's comfort."""
        chunk, itemsize = [max(1, size) for size in shape], np.dtype(dtype).itemsize
        for axis in range(len(chunk)):
            chunk[axis] = math.ceil(chunk[axis] / math.ceil(math.prod(chunk) * itemsize / _LARGEST_CHUNK))
        return cls(
            name, dims, tuple(chunk), "string" if np.dtype(dtype).kind in "OU" else np.dtype(dtype).name, attributes
        )

    def metadata(self, shape: tuple[int, ...]) -> dict[str, Any]:
        fill = {"s": "", "f": "NaN", "c": ["NaN", "NaN"]}.get(self.dtype[0], 0)
        encoding = {"name": "bytes", "configuration": {"endian": "little"}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill,
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if self.dtype == "string" else encoding,
                {"name": "crc32c"},
            ],
            "dimension_names": list(self.dims),
            "attributes": self.attributes,
        }

    def tiles(self, shape: tuple[int, ...], first: int = 0) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """The file and the part of each chunk, for values that begin at `first` on the first axis."""
        for corner in itertools.product(*map(range, [0] * len(shape), shape, self.chunk)):
            index = (
                (start + first * (axis == 0)) // size
                for axis, (start, size) in enumerate(zip(corner, self.chunk, strict=True))
            )
            where = (
                slice(start, min(start + size, end)) for start, size, end in zip(corner, self.chunk, shape, strict=True)
            )
            yield ".".join([f"{self.name}/c", *map(str, index)]), tuple(where)

    def encode(self, values: AnyArray) -> tuple[Any, bytes]:
        if self.dtype == "string":
            texts = [str(text).encode() for text in values.flat]
            data: Any = struct.pack("<I", len(texts)) + b"".join(struct.pack("<I", len(text)) + text for text in texts)
        else:
            if values.shape != self.chunk:
                padding = [(0, size - has) for size, has in zip(self.chunk, values.shape, strict=True)]
                values = np.pad(values, padding, constant_values=np.nan if values.dtype.kind in "fc" else 0)
            data = np.ascontiguousarray(values, np.dtype(self.dtype).newbyteorder("<")).reshape(-1).view(np.uint8)
        return data, struct.pack("<I", google_crc32c.value(data))

    def fault(self, data: bytes | None) -> str | None:
        return fault(
            data, None if self.dtype == "string" else math.prod(self.chunk) * np.dtype(self.dtype).itemsize + 4
        )

    def decode(self, data: bytes) -> AnyArray:
        return np.frombuffer(data, np.dtype(self.dtype).newbyteorder("<"), math.prod(self.chunk)).reshape(self.chunk)


def fault(data: bytes | None, size: int | None) -> str | None:
    """What is wrong with a chunk's file, if anything."""
    if data is None:
        return "missing"
    if len(data) < max(4, size or 0):
        return "truncated"
    checksum = struct.pack("<I", google_crc32c.value(np.frombuffer(data, np.uint8)[:-4]))
    return None if data[-4:] == checksum and size in (None, len(data)) else "corrupt"


def labels(dims: tuple[str, ...], results: Results) -> dict[str, str]:
    """CF's attribute that names an array's coordinates beyond its dimensions."""
    names = [name for name, (own, _, _) in results.coordinates.items() if own != (name,) and set(own) <= set(dims)]
    return {"coordinates": " ".join(names)} if names else {}


def store_files(results: Results, more: Mapping[str, dict[str, Any]] | None = None) -> dict[str, bytes]:
    """A whole store, with its consolidated root last. `more` is the metadata of arrays that are written elsewhere."""
    files: dict[str, bytes] = {}
    arrays = dict(more or {})
    for name, (dims, given, attributes) in (results.coordinates | results.variables).items():
        values: Any = np.asarray(given)
        layout = ArrayLayout.of(
            name,
            dims,
            values.shape,
            values.dtype,
            attributes | (labels(dims, results) if name in results.variables else {}),
        )
        arrays[name] = layout.metadata(values.shape)
        files |= {key: b"".join(layout.encode(values[(*where, ...)])) for key, where in layout.tiles(values.shape)}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"Conventions": "CF-1.11"} | results.attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    metadata = {f"{name}/zarr.json": array for name, array in arrays.items()} | {"zarr.json": root}
    return files | {key: json.dumps(item, indent=1).encode() for key, item in metadata.items()}
