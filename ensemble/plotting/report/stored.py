"""A read-only view of a run directory, which reads no more than the report shows."""

import logging
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.dates import microseconds
from ensemble.core.errors import RunError
from ensemble.domains.sphere import CF_ATTRIBUTES
from ensemble.fields.labels import Attributes, Labels
from ensemble.io.times import Times
from ensemble.plotting.figures.in_time import Readings
from ensemble.plotting.figures.spatial import (
    Cells,
    Coordinate,
    SpatialData,
    cells_of,
    quantity_label,
    with_mesh,
    with_units,
)
from ensemble.plotting.report.preview import Preview
from ensemble.plotting.report.stored_series import StoreInTime, times_of
from ensemble.reductions.reduction import Results
from ensemble.storage.mesh_record import load_mesh
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.zarr_format import ArrayLayout, read_store

log = logging.getLogger("ensemble")

# The first realization is always read. The next few are read only if all fit in this many bytes.
_MOST_REALIZATIONS = 4
_FIELD_BYTES = 24_000_000
# A histogram gains nothing from more outputs, and each file may be a request to an object store.
_MOST_OUTPUTS = 2**16
_MOST_OUTPUT_FILES = 128
_NEVER_SHOWN = ("quantiles_resolution", "exceedance_stderr", "spectrum_stderr", "eof_score")


class StoredRun:
    """The parts of a run. Each is read once, and is None or empty if the run, or this copy of it, lacks it."""

    variable = 0  # which of several

    def __init__(self, directory: RunDirectory) -> None:
        self.folder = directory.folder
        self.record = directory.record()
        self.progress = directory.progress()
        self.workflow: dict[str, Any] = self.record["workflow"]
        self._directory = directory
        self._tables: dict[str, Results | None] = {}
        self._fields: dict[int, list[SpatialData]] = {}
        self.damage = ""  # why some fields could not be read

    @cached_property
    def labels(self) -> Labels:
        return Labels(tuple(self.workflow.get("variables", ()))).in_run(self.record)

    @property
    def label(self) -> str:
        """The name of the realizations."""
        return self.labels.names[self.variable]

    @property
    def stored_name(self) -> str:
        return self.labels.stored_names[self.variable]

    @property
    def attributes(self) -> Attributes:
        return self.labels.of(self.variable)

    @property
    def quantity(self) -> str:
        """What the realizations are, with their units, for an axis or a colour bar."""
        return quantity_label(self.label, self.attributes)

    def table(self, name: str) -> Results | None:
        """Read a store under statistics/. Of refined levels, only the curves are read, and not the maps."""

        def rows(layout: ArrayLayout, shape: tuple[int, ...]) -> int | None:
            is_finer = name.startswith("level") and name[5:].isdigit() and name != "level0"
            is_large = not set(layout.dims) <= {"direction", "lag", "samples", "norm_samples"}
            return 0 if layout.name in _NEVER_SHOWN or (is_finer and is_large) else None

        if name not in self._tables:
            path = f"statistics/{name}.zarr"
            if "time" in self.workflow and name.startswith("level") and name[5:].isdigit():
                store = StoreInTime.open(self.folder, path, rows)
                results = store.at(len(store.times) - 1) if store else None
            elif self.preview:
                results = self.preview.read(self.folder, path, rows)
            else:
                results = read_store(self.folder, path, rows)
            self._tables[name] = results
            if results:
                results.coordinates = with_mesh(results.coordinates, self.mesh)
        return self._tables[name]

    @cached_property
    def times(self) -> Times | None:
        """Those that the statistics of a run in time have. Its maps are of the last."""
        return times_of(self.levels[0]) if "time" in self.workflow and self.levels else None

    def fields_in_time(self, level: int) -> StoreInTime | None:
        return StoreInTime.open(self.folder, f"fields/level{level}.zarr")

    def fields_at(self, store: StoreInTime, position: int, count: int) -> list[SpatialData]:
        layout, _ = store.arrays[self.stored_name]
        values = store.read(self.stored_name, realization=range(count), time=range(position, position + 1))
        coordinates = with_mesh(store.results.coordinates, self.mesh)
        return [SpatialData.of(layout.dims[2:], row, coordinates) for row in values[:, 0]]

    @cached_property
    def preview(self) -> Preview | None:
        """The nodes that the maps of a run by tiles show."""
        return Preview.of(self.record) if "tile" in self.record["levels"][0] else None

    @cached_property
    def mesh(self) -> Cells | None:
        try:
            mesh = load_mesh(self._directory)
        except RunError as error:
            log.warning("The mesh is drawn as points: %s", error)
            return None
        return cells_of(mesh)

    @property
    def levels(self) -> list[Results]:
        """The statistics of each level, as far as they have been written."""
        tables = [self.table(f"level{level}") for level in range(len(self.record["levels"]))]
        return [results for results in tables if results]

    @property
    def reduced(self) -> int:
        """The number of realizations that the statistics include."""
        return int(self.levels[0].attributes["realizations"]) if self.levels else 0

    def realizations(self, level: int) -> list[SpatialData]:
        """The first few realizations of level 0, or the first one of a refined level."""
        if level not in self._fields:
            try:
                stored = self._read_fields(level, 1 if level else _MOST_REALIZATIONS)
                self._fields[level] = [field.with_legend(self.attributes) for field in stored]
            except RunError as error:  # the figures of the statistics can still be drawn
                log.warning("The report leaves out some realizations: %s", error)
                self._fields[level] = []
                self.damage = str(error)
        return self._fields[level]

    def _read_fields(self, level: int, most: int) -> list[SpatialData]:
        stored = self.progress.get("stored", [self.reduced] * len(self.record["levels"]))
        count = min(most, stored[level]) if self.workflow["fields"] and level < len(stored) else 0
        name = self.stored_name
        if "time" in self.workflow:
            series = self.fields_in_time(level) if count and self.times else None
            if not (series and self.times):
                return []
            layout, shape = series.arrays[name]
            bytes_each = int(np.prod(shape[2:])) * np.dtype(layout.dtype).itemsize
            return self.fields_at(series, len(self.times) - 1, min(count, max(1, _FIELD_BYTES // bytes_each)))

        def rows(layout: ArrayLayout, shape: tuple[int, ...]) -> int:
            if layout.name != name:
                return 0
            bytes_each = int(np.prod(shape[1:])) * np.dtype(layout.dtype).itemsize
            return min(count, max(layout.chunk[0], _FIELD_BYTES // bytes_each))

        def previewed_rows(layout: ArrayLayout, shape: tuple[int, ...]) -> int:
            if layout.name != name:
                return 0
            return count if len(shape) < 4 else 1  # of a volume, only the first

        path = f"fields/level{level}.zarr"
        if count and self.preview:
            store = self.preview.read(self.folder, path, previewed_rows)
        else:
            store = read_store(self.folder, path, rows) if count else None
        if not store:
            return []
        fields = store.variables[name]
        return [SpatialData.of(fields.dims[1:], row, with_mesh(store.coordinates, self.mesh)) for row in fields.values]

    def outputs(self, names: list[str]) -> Results | None:
        """The values of these scalar outputs of the model, for the first realizations."""
        path = f"model/level{len(self.record['levels']) - 1}.zarr"
        count = min(_MOST_OUTPUTS, self.progress.get("outputs", {}).get(path, self.reduced))

        def rows(layout: ArrayLayout, shape: tuple[int, ...]) -> int:
            return int(min(count, _MOST_OUTPUT_FILES * layout.chunk[0])) if layout.name in names else 0

        return read_store(self.folder, path, rows) if count and names else None

    @cached_property
    def observation_lines(self) -> list[str]:
        return (self.folder.read("observations.csv") or b"").decode().splitlines()

    @cached_property
    def observations(self) -> SpatialData | None:
        """Those to mark on the maps."""
        if self.readings is None or (self.readings.times is not None and not self.times):
            return None
        return self.readings.at(self.times.values[-1] if self.times else None)

    @cached_property
    def readings(self) -> Readings | None:
        if not self.workflow.get("observations") or not self.observation_lines:
            return None
        header, *lines = self.observation_lines
        texts = dict(zip(header.split(","), zip(*(line.split(",") for line in lines), strict=True), strict=True))
        times = texts.pop("time", None)
        columns = {name: np.array(column, float) for name, column in texts.items()}
        grid = self.workflow["grid"]
        grid = grid.get("points") or grid.get("mesh") or grid.get("model_grid") or grid
        names = [name for name in (*"xyz", *CF_ATTRIBUTES) if name in columns]
        axes = tuple(
            Coordinate.of(name, with_units(name, CF_ATTRIBUTES.get(name, grid)), columns[name]) for name in names
        )
        if grid.get("z") == "depth":  # upwards, as the cells are drawn
            axes = (*axes[:2], Coordinate("z", with_units("elevation", grid), -columns["z"]))
        places = SpatialData(columns["value"], axes, scattered=True).with_legend(self.attributes)
        if times is None:
            return Readings(places)
        lattice = self.workflow["time"]
        if lattice["kind"] == "numbers":
            return Readings(places, np.array(times, float), lattice["step"])
        if lattice["kind"] == "dates":
            moments = np.array([time.removesuffix(" UTC") for time in times], "datetime64[us]").astype(np.int64)
        else:
            moments = np.array([microseconds(time.lstrip("-")) * (-1 if time[0] == "-" else 1) for time in times])
        return Readings(places, moments, microseconds(lattice["step"]))
