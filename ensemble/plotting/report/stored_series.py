"""Reading a few times of a run in time, so that its report takes no longer as the run grows."""

from dataclasses import dataclass

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.io.times import Times
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.tiles import read_box
from ensemble.storage.zarr_format import ArrayLayout, Rows, read_store


def times_of(results: Results) -> Times:
    _, values, attributes = results.coordinates["time"]
    return Times(np.asarray(values), attributes.get("time_zone"), attributes.get("units"))


@dataclass(frozen=True, eq=False)
class StoreInTime:
    """`results` has all that does not run along the time, and `arrays` the layout and the shape of the rest."""

    folder: Folder
    path: str
    results: Results
    arrays: dict[str, tuple[ArrayLayout, tuple[int, ...]]]

    @classmethod
    def open(cls, folder: Folder, path: str, rows: Rows = lambda layout, shape: None) -> "StoreInTime | None":
        """`rows` is as for `read_store`. Of an array in time, it says only whether it is wanted."""
        arrays = {}

        def rows_without_time(layout: ArrayLayout, shape: tuple[int, ...]) -> int | None:
            count = rows(layout, shape)
            if "time" not in layout.dims or count == 0:
                return count
            arrays[layout.name] = layout, shape
            return 0

        results = read_store(folder, path, rows_without_time)
        return None if results is None else cls(folder, path, results, arrays)

    @property
    def times(self) -> Times:
        return times_of(self.results)

    def read(self, name: str, **ranges: range) -> AnyArray:
        """One array, whole along the dimensions that have no range here."""
        layout, shape = self.arrays[name]
        box = tuple(ranges.get(dim, range(size)) for dim, size in zip(layout.dims, shape, strict=True))
        return read_box(self.folder, self.path, layout, box)

    def at(self, position: int) -> Results:
        """As if they were the statistics of a field in space."""
        variables = dict(self.results.variables)
        for name, (layout, _) in self.arrays.items():
            values = self.read(name, time=range(position, position + 1)).squeeze(layout.dims.index("time"))
            if values.ndim:
                dims = tuple(dim for dim in layout.dims if dim != "time")
                variables[name] = LabelledArray(dims, values, layout.attributes)
        return Results(variables, dict(self.results.coordinates), self.results.attributes)
