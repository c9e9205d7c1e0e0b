"""The nodes that the report shows of a run by tiles: a thinned grid, or the middle of one that takes long to read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box, compact_shape, pieces_of
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.tiles import COUNTS, read_box, read_without_nodes
from ensemble.storage.zarr_format import ArrayLayout, Rows

# Of each map, about so many nodes are read, so that the report stays quick.
_READ_NODES = 2**26
# So many are kept, which is more than a figure has pixels.
_SHOWN_NODES = 2**20


@dataclass(frozen=True)
class Preview:
    dims: tuple[str, ...]
    box: Box
    strides: tuple[int, ...]

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Preview":
        shape, tile = (record["levels"][0][key][::-1] for key in ("nodes", "tile"))
        box = []
        for size, side, wanted in zip(shape, tile, compact_shape(shape, _READ_NODES), strict=True):
            tiles = math.ceil(size / side)
            taken = math.ceil(wanted / side)
            first = (tiles - taken) // 2
            box.append(range(first * side, min(size, (first + taken) * side)))
        shown = compact_shape([len(side) for side in box], _SHOWN_NODES)
        strides = tuple(math.ceil(len(side) / count) for side, count in zip(box, shown, strict=True))
        return cls(tuple(dim for dim in "zyx" if dim in record["workflow"]["grid"]), tuple(box), strides)

    def read(self, folder: Folder, path: str, rows: Rows) -> Results | None:
        """As `read_store`, with only these nodes."""
        results, large = read_without_nodes(folder, path)
        if results is None:
            return None
        for dim, side, stride in zip(self.dims, self.box, self.strides, strict=True):
            if dim in results.coordinates:
                whole = results.coordinates[dim]
                kept = whole.values[side.start : side.stop : stride]
                results.coordinates[dim] = LabelledArray((dim,), kept, whole.attributes)
            else:
                start, step = (results.attributes[f"{dim}_{key}"] for key in ("start", "step"))
                results.coordinates[dim] = LabelledArray((dim,), start + step * np.array(side[::stride]), {})
        for name, (array, shape) in large.items():
            count = 0 if name == COUNTS else rows(array, shape)
            if count != 0:
                leading = tuple(range(count or size) for size in shape[: -len(self.dims)])
                results.variables[name] = LabelledArray(
                    array.dims, self._thinned(folder, path, array, leading), array.attributes
                )
        return results

    def _thinned(self, folder: Folder, path: str, array: ArrayLayout, leading: Box) -> AnyArray:
        box = (*leading, *self.box)
        strides = (1,) * len(leading) + self.strides
        values = np.empty([len(side[::stride]) for side, stride in zip(box, strides, strict=True)], array.dtype)
        for piece in pieces_of(box, array.chunk):
            kept = []  # of the piece's nodes
            places = []  # of those among the thinned nodes
            for part, side, stride in zip(piece, box, strides, strict=True):
                kept.append(slice((side.start - part.start) % stride, None, stride))
                first = math.ceil((part.start - side.start) / stride)
                stop = math.ceil((part.stop - side.start) / stride)
                places.append(slice(first, stop))
            values[tuple(places)] = read_box(folder, path, array, piece)[tuple(kept)]
        return values
