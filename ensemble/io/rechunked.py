"""A temporary copy of an ensemble from another program, arranged for reading one realization after another.

Some stores are chunked for time series: a chunk holds a few nodes of many realizations. Reading a few whole
realizations from such a store would decompress most of it each time.
"""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ensemble.numerics.arrays import AnyArray, spans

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
    sizes = whole | stored | {dim: chunks[0] for dim, chunks in variable.chunksizes.items()}
    return {dim: min(size, int(np.max(sizes.get(dim, 1)))) for dim, size in variable.sizes.items()}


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

    def read(self, first: int, last: int) -> AnyArray:
        values = np.empty((last - first, *self.shape[1:]), self.dtype)
        for offset, ((start, stop), *box) in self._tiles:
            low = max(first, start)
            high = min(last, stop)
            if low < high:
                part = values[(slice(low - first, high - first), *(slice(*ends) for ends in box))]
                with self._lock:
                    self._file.seek(offset + (low - start) * part[0].nbytes)
                    data = self._file.read(part.nbytes)
                part[:] = np.frombuffer(data, self.dtype).reshape(part.shape)
        return values
