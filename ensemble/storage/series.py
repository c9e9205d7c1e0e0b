"""A run's zarr stores of fields and model outputs. Each has a row for each realization, and grows by whole blocks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.fields.components import Components
from ensemble.fields.labels import Labels
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import realization_coordinate
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.zarr_format import ArrayLayout, labels, store_files

# The chunk length of the coordinate `realization`. xarray reads all its chunks when it opens a store, which favours
# long ones. Each checkpoint writes the last chunk again, which favours short ones.
_NUMBERS_IN_A_CHUNK = 2**14


@dataclass(frozen=True, eq=False)
class Series(Saveable):
    """The layout of one such store. `block` is the number of rows in a block."""

    path: str
    block: int
    arrays: dict[str, ArrayLayout]
    shapes: dict[str, tuple[int, ...]]  # of one realization
    frame: Results  # the other coordinates, and the attributes
    # Those of mixtures, which are further coordinates of the realizations.
    components: tuple[Components, ...] = field(default=(), kw_only=True)

    @classmethod
    def of(
        cls,
        path: str,
        block: int,
        variables: Mapping[str, tuple[tuple[str, ...], tuple[int, ...], Any, dict[str, Any]]],
        frame: Results,
    ) -> Self:
        """`variables` gives the dimensions, shape, type and attributes of each in one realization."""
        arrays = {
            name: ArrayLayout.of(name, ("realization", *dims), (block, *shape), dtype, attributes | labels(dims, frame))
            for name, (dims, shape, dtype, attributes) in variables.items()
        }
        shapes = {name: shape for name, (_, shape, _, _) in variables.items()}
        return cls(path, block, arrays, shapes, frame)

    @classmethod
    def of_fields(cls, level: int, block: int, grid: Domain, dtype: Any, of_field: Labels, frame: Results) -> Self:
        """Its keys are the present names, but an array's files stay where they are if the field is renamed."""
        variables = {
            name: (grid.dims, grid.shape, dtype, of_field.stored_attributes(number) | grid.field_attributes())
            for number, name in enumerate(of_field.names)
        }
        series = cls.of(f"fields/level{level}.zarr", block, variables, frame)
        stored = zip(series.arrays.items(), of_field.stored_names, strict=True)
        arrays = {key: replace(array, name=name) for (key, array), name in stored}
        for mixture in of_field.components:
            arrays = {key: _with_coordinate(array, mixture.name) for key, array in arrays.items()}
        return replace(series, arrays=arrays, components=of_field.components)

    @property
    def level(self) -> int:
        return int(self.path.rpartition("/level")[2].removesuffix(".zarr"))

    @property
    def scramblings(self) -> int:
        """Those of a quasi-random design, or 0."""
        return int(self.frame.attributes.get("scramblings", 0))

    @property
    def block_bytes(self) -> int:
        sizes = (math.prod(self.shapes[name]) * np.dtype(array.dtype).itemsize for name, array in self.arrays.items())
        return self.block * sum(sizes)

    def frame_files(self, count: int, since: int = 0) -> Iterator[tuple[str, bytes]]:
        """The coordinates and metadata for `count` rows. With `since`, only the files that differ from that length.

        The root zarr.json comes last, so a reader sees either the old length or the new one.
        """
        labelled = realization_coordinate([0], self.scramblings)
        numbers = ArrayLayout("realization", labelled.dims, (_NUMBERS_IN_A_CHUNK,), "int64", labelled.attributes)
        for first in range(since - since % _NUMBERS_IN_A_CHUNK, count, _NUMBERS_IN_A_CHUNK):
            key, _ = next(numbers.tiles(numbers.chunk, first))
            yield f"{self.path}/{key}", b"".join(numbers.encode(first + np.arange(_NUMBERS_IN_A_CHUNK)))
        arrays = {array.name: array.metadata((count, *self.shapes[name])) for name, array in self.arrays.items()}
        for mixture in self.components:
            layout = replace(numbers, name=mixture.name, attributes=mixture.attributes)
            arrays[mixture.name] = layout.metadata((count,))
            for first in range(since - since % _NUMBERS_IN_A_CHUNK, count, _NUMBERS_IN_A_CHUNK):
                key, _ = next(layout.tiles(layout.chunk, first))
                yield f"{self.path}/{key}", b"".join(layout.encode(mixture.of(first + np.arange(_NUMBERS_IN_A_CHUNK))))
        chunks, apart = self.coordinate_files(since)
        yield from ((f"{self.path}/{key}", data) for key, data in chunks.items())
        coordinates = {name: along for name, along in self.frame.coordinates.items() if name not in apart}
        arrays |= {"realization": numbers.metadata((count,))} | apart
        for key, data in store_files(replace(self.frame, coordinates=coordinates), arrays).items():
            if not since or key.endswith("zarr.json"):
                yield f"{self.path}/{key}", data

    def coordinate_files(self, since: int) -> tuple[dict[str, bytes], dict[str, Any]]:
        """The chunks and the metadata of any other coordinate that grows with the times."""
        return {}, {}

    def resize(self, folder: Folder, count: int, since: int = 0) -> None:
        """Set the store's length, without deleting a chunk. `since` is a length for which its files are complete."""
        for name, data in self.frame_files(count, since):
            folder.write(name, data)

    def chunks(self, first: int) -> Iterator[tuple[str, ArrayLayout, tuple[slice, ...]]]:
        """The file name, layout and slices of each chunk in the block that begins at realization `first`."""
        for name, array in self.arrays.items():
            for key, where in array.tiles((self.block, *self.shapes[name]), first):
                yield f"{self.path}/{key}", array, where

    def write(self, folder: Folder, first: int, values: Mapping[str, AnyArray], only: set[str] | None = None) -> None:
        """Write the block that begins at realization `first`, or `only` the named files of it."""
        stored = {array.name: values[key] for key, array in self.arrays.items()}
        for name, array, where in self.chunks(first):
            if only is None or name in only:
                folder.write(name, *array.encode(stored[array.name][where]))

    def read(self, folder: Folder, variable: str, first: int) -> AnyArray:
        """One variable's block that begins at realization `first`."""
        values = self.arrays[variable].read(folder, self.path, (self.block, *self.shapes[variable]), first)
        return np.require(values, requirements="W")


def _with_coordinate(array: ArrayLayout, name: str) -> ArrayLayout:
    listed = f"{array.attributes.get('coordinates', '')} {name}".strip()
    return replace(array, attributes=array.attributes | {"coordinates": listed})


@dataclass(frozen=True, eq=False)
class Contents(Saveable):
    """The list of a run's stores and files, apart from its statistics, as records/stores.npz holds it.

    From it, the stores' coordinates and metadata can be verified and written again.
    """

    series: tuple[Series, ...] = ()
    modes: Results | None = None
    observations: str | None = None
    validations: dict[str, Results] | None = None  # cross-validations, by the names of their stores

    def statistics_files(self, path: str, results: Results) -> dict[str, bytes]:
        """The files of the store of statistics at `path`, by their names within it."""
        return store_files(results)

    def fixed_files(self) -> Iterator[tuple[str, bytes]]:
        """The name and content of each file that does not depend on the number of realizations."""
        if self.observations:
            yield "observations.csv", self.observations.encode()
        for name, results in ({"modes": self.modes} | (self.validations or {})).items():
            if results:
                yield from ((f"statistics/{name}.zarr/{key}", data) for key, data in store_files(results).items())
