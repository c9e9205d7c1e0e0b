"""The files of a run in time. docs/run-format.md describes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import chunk_name
from ensemble.storage.zarr_format import ArrayLayout, encoded_times, labels, store_files

PIECE_RECORDS = "records/pieces"
RECENT_RECORDS = "records/recent"
# While a run gains realizations, some times are ahead of the others. This array of the statistics says how far each is.
COUNTS = "realizations_at_time"
# The coordinate `time` is written in whole chunks too. xarray reads them all when it opens a store.
TIMES_IN_A_CHUNK = 2**12


def piece_name(piece: int) -> str:
    """As `RunDirectory.load` takes it."""
    return f"pieces/{piece}"


def recent_name(stop: int, first: int) -> str:
    """Of the last steps before position `stop`, for the block that begins at realization `first`."""
    return f"recent/{stop}/{first}"


@dataclass(frozen=True, eq=False)
class SeriesInTime(Series):
    """A chunk has one block at one piece of times. `ahead` are the times to the end of that coordinate's last chunk."""

    ahead: AnyArray

    @classmethod
    def like(cls, series: Series, piece_length: int, ahead: AnyArray) -> Self:
        arrays = {}
        for name, array in series.arrays.items():
            in_space = ArrayLayout.of(name, array.dims[2:], series.shapes[name][1:], array.dtype, {})
            arrays[name] = replace(array, chunk=(series.block, piece_length, *in_space.chunk))
        return cls(**vars(replace(series, arrays=arrays)), ahead=ahead)

    @property
    def step_count(self) -> int:
        return len(self.frame.coordinates["time"].values)

    def coordinate_files(self, since: int) -> tuple[dict[str, bytes], dict[str, Any]]:
        time = self.frame.coordinates["time"]
        values, attributes = encoded_times(np.concatenate([time.values, self.ahead]))
        layout = ArrayLayout("time", time.dims, (TIMES_IN_A_CHUNK,), values.dtype.name, time.attributes | attributes)
        chunks = () if since else layout.tiles(values.shape)
        files = {key: b"".join(layout.encode(values[where])) for key, where in chunks}
        return files, {"time": layout.metadata((self.step_count,))}


def piece_chunks(series: Series, first: int, piece: int) -> Iterator[tuple[str, str, ArrayLayout, tuple[slice, ...]]]:
    """The file name, variable, layout and slices of each chunk of one block at one piece."""
    for name, array in series.arrays.items():
        shape = (*array.chunk[:2], *series.shapes[name][1:])
        for key, where in array.tiles(shape, first, piece * array.chunk[1]):
            yield f"{series.path}/{key}", name, array, where


def write_piece(folder: Folder, series: Series, first: int, piece: int, values: Mapping[str, AnyArray]) -> None:
    for path, name, array, where in piece_chunks(series, first, piece):
        folder.write(path, *array.encode(values[name][where]))


@dataclass(frozen=True, eq=False)
class PieceRecord(Saveable):
    """The states of one piece's statistics at the nodes, for the first `count` realizations."""

    key: str
    count: int
    states: Any


@dataclass(frozen=True, eq=False)
class PieceArrays(Saveable):
    """One level's statistics at each time and node. A chunk holds one piece."""

    store: str
    arrays: dict[str, ArrayLayout]
    coordinates: dict[str, LabelledArray]  # along their other dimensions

    @classmethod
    def like(cls, store: str, piece: Results, frame: Results) -> Self:
        arrays = {
            name: ArrayLayout(name, dims, values.shape, values.dtype.name, attributes | labels(dims, frame))
            for name, (dims, values, attributes) in piece.variables.items()
        }
        first = next(iter(arrays.values()))
        attributes = {"long_name": "realizations in the statistics at the nodes"}
        counts = ArrayLayout(COUNTS, ("time",), (first.chunk[first.dims.index("time")],), "int64", attributes)
        return cls(store, arrays | {COUNTS: counts}, piece.coordinates)

    def chunks(self, piece: int) -> Iterator[tuple[str, ArrayLayout]]:
        """The file name and the layout of each chunk of a piece. That of its count comes last."""
        for array in self.arrays.values():
            yield chunk_name(self.store, array, tuple(piece if dim == "time" else 0 for dim in array.dims)), array

    def files(self, piece: int, results: Results, count: int) -> Iterator[tuple[str, tuple[Any, bytes]]]:
        """Those of the variables that the results have."""
        for path, array in self.chunks(piece):
            if array.name == COUNTS:
                yield path, array.encode(np.full(array.chunk, count))
            elif array.name in results.variables:
                yield path, array.encode(results.variables[array.name].values)

    def metadata(self, step_count: int) -> dict[str, Any]:
        def shape(array: ArrayLayout) -> tuple[int, ...]:
            sizes = zip(array.dims, array.chunk, strict=True)
            return tuple(step_count if dim == "time" else size for dim, size in sizes)

        return {name: array.metadata(shape(array)) for name, array in self.arrays.items()}


@dataclass(frozen=True, eq=False)
class ContentsInTime(Contents):
    at_nodes: Sequence[PieceArrays] = ()  # for each level
    statistics_key: str = ""  # of the options that gave them

    def statistics_files(self, path: str, results: Results) -> dict[str, bytes]:
        """All but the chunks of the statistics at each time and node."""
        for arrays in self.at_nodes:
            if arrays.store == path:
                results = replace(results, coordinates=results.coordinates | arrays.coordinates)
                return store_files(results, arrays.metadata(len(results.coordinates["time"].values)))
        return store_files(results)
