"""The files of a run by tiles. docs/run-format.md describes them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ensemble.core.parameters import AXIS_NAMES
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box, pieces_of, shape_of, slices_of
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.series import Contents
from ensemble.storage.zarr_format import ArrayLayout, labels, read_store, store_files

STATISTICS = "statistics/level0.zarr"
TILE_RECORDS = "records/tiles"
# While a run is unfinished, some tiles are ahead of the others. This array of the statistics says how far each is.
COUNTS = "realizations_in_tile"

StoredArray = tuple[ArrayLayout, tuple[int, ...]]  # with its shape


@dataclass(frozen=True)
class Tiling(Saveable):
    """A grid's tiles, numbered with the last axis running fastest."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def index(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.counts)))

    def box(self, number: int) -> Box:
        sides = zip(self.index(number), self.tile, self.shape, strict=True)
        return tuple(range(index * side, min((index + 1) * side, size)) for index, side, size in sides)

    def record_name(self, number: int) -> str:
        """As `RunDirectory.load` takes it."""
        return f"tiles/{'.'.join(map(str, self.index(number)))}"


def chunk_name(store: str, array: ArrayLayout, index: tuple[int, ...]) -> str:
    return ".".join([f"{store}/{array.name}/c", *map(str, index)])


def read_box(folder: Folder, store: str, array: ArrayLayout, box: Box) -> AnyArray:
    """Any box of a stored array, read one chunk at a time. A bad chunk raises `RunError`."""
    values = np.empty(shape_of(box), array.dtype)
    for piece in pieces_of(box, array.chunk):
        index = tuple(side.start // size for side, size in zip(piece, array.chunk, strict=True))
        chunk = tuple(range(i * size, (i + 1) * size) for i, size in zip(index, array.chunk, strict=True))
        stored = array.read_chunk(folder, chunk_name(store, array, index))
        values[slices_of(piece, box)] = stored[slices_of(piece, chunk)]
    return values


@dataclass(frozen=True, eq=False)
class NodeArrays(Saveable):
    """The statistics at the nodes. A chunk holds one tile, for one threshold or probability if there are several."""

    tiling: Tiling
    arrays: dict[str, ArrayLayout]
    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def like(cls, sample: Results, frame: Results, tiling: Tiling, dims: tuple[str, ...]) -> "NodeArrays":
        """From the statistics of any part of the grid."""
        attributes = {"long_name": "realizations in the statistics at the nodes of each tile"}
        counts = ArrayLayout(COUNTS, tuple(f"tile_{dim}" for dim in dims), (1,) * len(dims), "int64", attributes)
        arrays = {}
        shapes = {}
        for name, (its_dims, values, attributes) in sample.variables.items():
            leading = values.shape[: -len(dims)]
            chunk = (*[1] * len(leading), *tiling.tile)
            arrays[name] = ArrayLayout(name, its_dims, chunk, values.dtype.name, attributes | labels(its_dims, frame))
            shapes[name] = (*leading, *tiling.shape)
        return cls(tiling, arrays | {COUNTS: counts}, shapes | {COUNTS: tiling.counts})

    @property
    def tile_bytes(self) -> int:
        return sum(8 * math.prod(array.chunk) for _, array, _ in self.chunks(0))

    def chunks(self, number: int) -> Iterator[tuple[str, ArrayLayout, tuple[int, ...]]]:
        """The file name, layout and leading index of each chunk of a tile. That of its count comes last."""
        index = self.tiling.index(number)
        for name, array in self.arrays.items():
            for leading in np.ndindex(self.shapes[name][: -len(index)]):
                yield chunk_name(STATISTICS, array, (*leading, *index)), array, leading

    def count(self, folder: Folder, number: int) -> int:
        """The realizations in a tile's statistics, or 0 if that cannot be read."""
        array = self.arrays[COUNTS]
        data = folder.read(chunk_name(STATISTICS, array, self.tiling.index(number)))
        return 0 if data is None or array.fault(data) else int(array.decode(data).item())

    def write(self, folder: Folder, number: int, results: Results, count: int) -> None:
        for name, array, leading in self.chunks(number):
            if array.name == COUNTS:
                values = np.full(array.chunk, count)
            else:
                values = results.variables[array.name].values[leading]
            folder.write(name, *array.encode(values[(None,) * len(leading)]))


@dataclass(frozen=True, eq=False)
class TiledContents(Contents):
    nodes: NodeArrays | None = None

    def statistics_files(self, path: str, results: Results) -> dict[str, bytes]:
        """All but the chunks of the statistics at the nodes."""
        assert self.nodes
        shapes = self.nodes.shapes
        return store_files(results, {name: array.metadata(shapes[name]) for name, array in self.nodes.arrays.items()})


def _is_by_tiles(array: ArrayLayout) -> bool:
    return array.name == COUNTS or not set(array.dims).isdisjoint(AXIS_NAMES)


def read_without_nodes(
    folder: Folder, path: str, is_in_pieces: Callable[[ArrayLayout], bool] = _is_by_tiles
) -> tuple[Results | None, dict[str, StoredArray]]:
    """The coordinates and the small variables of a store, and the layout and shape of each one that is in pieces."""
    large: dict[str, StoredArray] = {}

    def rows(array: ArrayLayout, shape: tuple[int, ...]) -> int | None:
        if not is_in_pieces(array):
            return None
        large[array.name] = array, shape
        return 0

    return read_store(folder, path, rows), large
