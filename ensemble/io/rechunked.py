"""A temporary copy of an ensemble from another program, arranged for reading one realization after another.

Some stores are chunked for time series: a chunk holds a few nodes of many realizations. Reading a few whole
realizations from such a store would decompress most of it each time.
"""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ensemble.numerics.arrays import AnyArray, spans
from ensemble.numerics.boxes import Box

if TYPE_CHECKING:
    import xarray as xr


def chunk_sizes(variable: "xr.Variable") -> dict[Hashable, int]:
    """The shape of the pieces in which a variable is best read.

    These are its chunks, if it has any. A file without chunks is read by slices of its first dimension. An array in
    memory can be read in any way, so its sizes are 1.
    """
    stored = variable.encoding.get("preferred_chunks", {})
    is_file = "source" in variable.encoding
    whole = dict(list(variable.sizes.items())[1:]) if is_file and not stored else {}
    sizes = whole | stored | {dim: max(chunks) for dim, chunks in variable.chunksizes.items()}
    return {dim: min(size, int(np.max(sizes.get(dim, 1)))) for dim, size in variable.sizes.items()}


def longest_chunks(variables: Sequence["xr.Variable"], dims: Sequence[Hashable]) -> list[int]:
    """Along each dimension, among the variables that have it."""
    sizes = [chunk_sizes(variable) for variable in variables]
    return [max(of_variable.get(dim, 1) for of_variable in sizes) for dim in dims]


def boxes_of_chunks(variables: Sequence["xr.Variable"], dims: Sequence[Hashable], usual: int, most: int) -> list[Box]:
    """Cut these dimensions into boxes of whole chunks, each of about `usual` places. Chunks past `most` are split.

    The first variable has all the dimensions.
    """
    lengths = longest_chunks(variables, dims)
    for axis in range(len(dims)):
        others = math.prod(lengths) // lengths[axis]
        lengths[axis] = min(lengths[axis], max(1, most // others))
    for axis in reversed(range(len(dims))):
        grown = lengths[axis] * max(1, min(usual, most) // math.prod(lengths))
        lengths[axis] = min(variables[0].sizes[dims[axis]], grown)
    return list(product(*(_cuts(variables, dim, length) for dim, length in zip(dims, lengths, strict=True))))


def _cuts(variables: Sequence["xr.Variable"], dim: Hashable, length: int) -> list[range]:
    """Pieces of at most that length. They end where dask's chunks do, which a selection may have made uneven."""
    chunks = max((variable.chunksizes.get(dim, (0,)) for variable in variables), key=max)
    if not 0 < max(chunks) <= length:
        return [range(*ends) for ends in spans(0, variables[0].sizes[dim], length)]
    pieces = [range(0)]
    for chunk in chunks:
        last = pieces[-1]
        if len(last) + chunk <= length:
            pieces[-1] = range(last.start, last.stop + chunk)
        else:
            pieces.append(range(last.stop, last.stop + chunk))
    return pieces


def has_room_for(variable: "xr.Variable") -> bool:
    return shutil.disk_usage(tempfile.gettempdir()).free > 2 * variable.nbytes


class Rechunked:
    """The copy: one temporary file of tiles. Each tile is made of whole chunks, with realization as its first axis."""

    def __init__(self, variable: "xr.Variable", order: tuple[Hashable, ...], tile_values: int) -> None:
        self.shape = [variable.sizes[dim] for dim in order]
        self.dtype = variable.dtype
        tile = chunk_sizes(variable)
        for dim in reversed(order[1:]):
            tile[dim] = min(variable.sizes[dim], tile[dim] * max(1, tile_values // math.prod(tile.values())))
        self._file = tempfile.TemporaryFile(prefix="ensemble-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)
        self._tiles = []
        for box in product(*(spans(0, variable.sizes[dim], tile[dim]) for dim in order)):
            part = variable.isel({dim: slice(*ends) for dim, ends in zip(order, box, strict=True)})
            self._tiles.append((self._file.tell(), box))
            self._file.write(part.compute(scheduler="synchronous").transpose(*order).values.tobytes())

    def read(self, box: Box) -> AnyArray:
        """The values in a box of the first dimensions, with the others whole."""
        box = (*box, *map(range, self.shape[len(box) :]))
        values = np.empty([len(side) for side in box], self.dtype)
        for offset, tile in self._tiles:
            shared = [
                range(max(side.start, start), min(side.stop, stop))
                for side, (start, stop) in zip(box, tile, strict=True)
            ]
            if not all(shared):
                continue
            row_shape = [stop - start for start, stop in tile[1:]]
            row_bytes = math.prod(row_shape) * self.dtype.itemsize
            with self._lock:
                self._file.seek(offset + (shared[0].start - tile[0][0]) * row_bytes)
                data = self._file.read(len(shared[0]) * row_bytes)
            rows = np.frombuffer(data, self.dtype).reshape(-1, *row_shape)
            in_tile = _slices(shared[1:], [start for start, _ in tile[1:]])
            values[_slices(shared, [side.start for side in box])] = rows[:, *in_tile]
        return values


def _slices(box: Sequence[range], corner: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(side.start - start, side.stop - start) for side, start in zip(box, corner, strict=True))
