"""What the export formats share: reading realizations in batches, and ordering values with x running fastest."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.parameters import AXIS_NAMES
from ensemble.domains.frame import Frame as GridFrame
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.domains.sphere import SPHERE_NAMES
from ensemble.io.exports.strips import LazyColumn, is_large
from ensemble.io.times import Times
from ensemble.numerics.arrays import AnyArray, Array, spans

if TYPE_CHECKING:
    import xarray as xr

_BATCH_BYTES = 2**26

# Flat arrays of real numbers, by name.
Columns = dict[str, AnyArray]


class Frame(NamedTuple):
    """The values on the nodes, of one realization or of the statistics, at one step. Without times that is step 0."""

    realization: int | None
    step: int
    columns: Columns


@dataclass(frozen=True)
class Options:
    """What some formats need to know beside the data. Each lists the user's choices that it takes in `OPTIONS`."""

    z: str | None = None  # "elevation" or "depth"
    top: float | None = None  # the z of the top of the first layer
    keyword: str | None = None
    mesh: Mesh | ModelGrid | None = None
    numbers_steps: bool = False  # in the names of files, in place of their times
    has_own_grid: bool = False  # whether the reader has its model grid already, and needs no file of it

    @property
    def model_grid(self) -> ModelGrid | None:
        return self.mesh if isinstance(self.mesh, ModelGrid) else None


def arrays_in(fields: Any) -> list["xr.DataArray"]:
    """Those of a Dataset of several variables, or else the one array."""
    return list(fields.data_vars.values()) if hasattr(fields, "data_vars") else [fields]


def _as_text(attributes: Mapping[Any, Any]) -> dict[str, str]:
    """Without those that refer to other arrays."""
    kept = {str(key): value for key, value in attributes.items() if key not in ("coordinates", "grid_mapping")}
    return {key: value if isinstance(value, str) else json.dumps(value, default=str) for key, value in kept.items()}


def is_single(fields: "xr.DataArray") -> bool:
    """Whether there is just one array of real numbers to write."""
    return fields.sizes["realization"] == fields.sizes.get("time", 1) == 1 and fields.dtype.kind != "c"


def batches(fields: "xr.DataArray") -> Iterator[tuple[slice, AnyArray]]:
    """Compute the realizations in batches of about 64 MB. Gives each batch's slice and values, realization first.

    A realization that is too large for that comes alone, and stays lazy.
    """
    count = fields.sizes["realization"]
    length = max(1, _BATCH_BYTES * count // max(1, fields.nbytes))
    chunk = max(fields.variable.chunksizes.get("realization", (1,)))
    if length > chunk:
        length -= length % chunk  # so that no chunk is computed twice
    variable = fields.variable.transpose("realization", ...)
    for start, stop in spans(0, count, length):
        yield slice(start, stop), _loaded_if_small(variable[start:stop], variable.shape[1:])


def _loaded_if_small(variable: Any, shape: tuple[int, ...]) -> Any:
    return variable.data if variable.chunks and is_large(shape) else variable.values


def _steps_of(series: Any) -> Iterator[Any]:
    """Each step of an array whose first axis is the time. A lazy one is computed a batch at a time."""
    length = _steps_in_a_batch(series.nbytes // len(series), max(getattr(series, "chunks", [(1,)])[0]))
    for start, stop in spans(0, len(series), length):
        batch = series[start:stop] if is_large(series.shape[1:]) else np.asarray(series[start:stop])
        yield from (batch[step] for step in range(stop - start))


def _steps_in_a_batch(bytes_of_a_step: int, chunk: int) -> int:
    """Whole chunks, so that none is computed twice."""
    return chunk * max(1, _BATCH_BYTES // (chunk * max(1, bytes_of_a_step)))


def padded(number: int, largest: int) -> str:
    """For a file's name, so that the files are listed in order."""
    return str(number).zfill(max(4, len(str(largest))))


def joined(*labels: str) -> str:
    return "-".join(filter(None, labels))


def real_parts(name: str, values: AnyArray) -> dict[str, AnyArray]:
    if np.iscomplexobj(values):
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


@dataclass(frozen=True, eq=False)
class NodeLayout:
    """Where the values lie: on a grid whose axes have been put in ascending order, at scattered points, or in a
    model grid's cells, which keep their order.
    """

    coordinates: dict[str, Array]  # in the order x, y, z. On the globe, x is the longitude and y the latitude
    dims: tuple[str, ...]  # slowest first
    flips: tuple[slice, ...]
    crs: str | None
    is_spherical: bool
    attributes: dict[str, dict[str, str]]  # of each array, as text
    times: Times | None
    frame: GridFrame | None = None  # of a rotated grid, whose `coordinates` are along its own axes

    @classmethod
    def of(cls, data: "xr.DataArray | xr.Dataset") -> "NodeLayout":
        crs = data.coords["crs"].attrs.get("crs_wkt") if "crs" in data.coords else None
        is_spherical = all(name in data.coords for name in SPHERE_NAMES)
        names = dict(zip(AXIS_NAMES, SPHERE_NAMES if is_spherical else AXIS_NAMES, strict=False))
        labels = {axis: data[name] for axis, name in names.items() if name in data.coords}
        axes = {axis: np.asarray(label, np.float64) for axis, label in labels.items() if label.name in data.dims}
        attributes = {str(array.name): _as_text(array.attrs) for array in arrays_in(data) if array.ndim}
        times = Times.of(data)
        if axes:
            if is_spherical and len(np.unique(np.sign(np.diff(axes["x"])))) > 1:
                axes["x"] = np.unwrap(axes["x"], period=360)  # 170, 180, -170
            flips = {name: slice(None, None, -1 if axis[0] > axis[-1] else 1) for name, axis in axes.items()}
            rising = {name: axis[flips[name]] for name, axis in axes.items()}
            return cls(
                rising,
                tuple(axes)[::-1],
                tuple(flips.values())[::-1],
                crs,
                is_spherical,
                attributes,
                times,
                GridFrame.of(data),
            )
        if "layer" in data.dims and len(labels) == 3:
            dims = tuple(dim for dim in ("layer", "row", "column", "cell") if dim in data.dims)
            shape = [data.sizes[dim] for dim in dims]
            ordered = {axis: label.transpose(*dims, missing_dims="ignore") for axis, label in labels.items()}
            centres = {axis: np.broadcast_to(label.values, shape).ravel() for axis, label in ordered.items()}
            return cls(centres, dims, (), crs, False, attributes, times)
        columns = {axis: np.asarray(label, np.float64) for axis, label in labels.items() if label.dims == ("point",)}
        if not columns:
            raise InputError("The data has no coordinates x, y or z, which this format needs. Export it as NetCDF.")
        return cls(columns, ("point",), (), crs, is_spherical, attributes, times)

    def attributes_of(self, label: str) -> dict[str, str]:
        """Those of the array that a column or a band is of. Its label begins with that name, if there are several."""
        names = [name for name in self.attributes if f"{label}_".startswith(f"{name}_") or len(self.attributes) == 1]
        return self.attributes[max(names, key=len)] if names else {}

    def units_of(self, label: str) -> str:
        """On one line, for a title or a comment. Empty if there are none."""
        units = self.attributes_of(label).get("units", "")
        return " ".join("".join(letter if letter.isprintable() else " " for letter in units).split())

    def name_in_data(self, axis: str) -> str:
        """What the data calls one of `dims` or of `coordinates`."""
        return {"x": "lon", "y": "lat"}.get(axis, axis) if self.is_spherical else axis

    @property
    def is_scattered(self) -> bool:
        return self.dims == ("point",) or self.has_layers

    @property
    def has_layers(self) -> bool:
        return "layer" in self.dims

    @property
    def axes(self) -> list[Array]:
        """A grid's x, y and z. An axis that it lacks has one node, at zero."""
        return [self.coordinates.get(name, np.zeros(1)) for name in AXIS_NAMES]

    @property
    def steps(self) -> list[float] | None:
        """The spacing of `axes`, if it is even."""
        if self.is_scattered:
            return None
        steps = [float(np.ptp(axis) / (len(axis) - 1)) if len(axis) > 1 else 1.0 for axis in self.axes]
        for axis, step in zip(self.axes, steps, strict=True):
            if np.abs(axis - axis[0] - step * np.arange(len(axis))).max() > 1e-6 * step:
                return None
        return steps

    def positions(self) -> Columns:
        """The map coordinates of every node, in the order of the values."""
        if self.is_scattered:
            return dict(self.coordinates)
        mesh = np.meshgrid(*(self.coordinates[name] for name in self.dims), indexing="ij")
        places = self.frame.to_map(mesh[::-1]) if self.frame else mesh[::-1]
        return {name: axis.ravel() for name, axis in zip(self.dims[::-1], places, strict=True)}

    @property
    def step_count(self) -> int:
        return len(self.times) if self.times else 1

    def stamp(self, step: int, options: Options) -> str:
        """A step's part of a file's name. Empty if there is only one."""
        if not self.times or len(self.times) == 1:
            return ""
        return padded(step, len(self.times) - 1) if options.numbers_steps else self.times.stamp(step)

    def realizations(self, fields: "xr.DataArray | xr.Dataset") -> Iterator[Frame]:
        """Each realization in turn, at each of its steps. Several variables are read side by side."""
        arrays = arrays_in(fields)
        if len(arrays) > 1:
            for frames in zip(*map(self.realizations, arrays), strict=True):
                columns = {name: column for frame in frames for name, column in frame.columns.items()}
                yield frames[0]._replace(columns=columns)
            return
        fields = arrays[0]
        numbers = fields["realization"].values
        time = ["time"] if self.times else []
        for span, batch in batches(fields.transpose("realization", *time, *map(self.name_in_data, self.dims))):
            for number, values in zip(numbers[span], batch, strict=True):
                for step, at_step in enumerate(_steps_of(values) if self.times else [values]):
                    yield Frame(int(number), step, self._columns(str(fields.name), at_step))

    def statistics(self, statistics: "xr.Dataset") -> Iterator[Frame]:
        """The variables on the nodes, at each step."""
        if not self.times:
            yield Frame(None, 0, self._gridded(statistics))
            return
        dims = set(map(self.name_in_data, self.dims))
        on_nodes = statistics[[name for name, array in statistics.data_vars.items() if dims <= set(array.dims)]]
        chunks = [max(array.chunksizes.get("time", (1,))) for array in on_nodes.data_vars.values()]
        bytes_of_a_step = on_nodes.nbytes // len(self.times)
        length = _steps_in_a_batch(bytes_of_a_step, max(chunks, default=1))
        for start, stop in spans(0, len(self.times), length):
            batch = on_nodes.isel(time=slice(start, stop), missing_dims="ignore")
            batch = batch if is_large((bytes_of_a_step // 8,)) else batch.compute()
            for step in range(start, stop):
                yield Frame(None, step, self._gridded(batch.isel(time=step - start, missing_dims="ignore")))

    def _gridded(self, statistics: "xr.Dataset") -> Columns:
        """The variables on the nodes. One with further dimensions gives a column for each of their values."""
        columns: Columns = {}
        dims = list(map(self.name_in_data, self.dims))
        for name, variable in statistics.data_vars.items():
            if set(dims) <= set(variable.dims):
                further = [dim for dim in variable.dims if dim not in dims]
                ordered = variable.transpose(*further, *dims)
                values = _loaded_if_small(ordered, ordered.shape[len(further) :])
                for index in np.ndindex(values.shape[: len(further)]):
                    labels = (f"_{dim}_{variable[dim].values[row]!s}" for dim, row in zip(further, index, strict=True))
                    columns |= self._columns(f"{name}{''.join(labels)}", values[index])
        if not columns:
            raise InputError("None of the statistics lies on the grid, as this format needs. Export them as NetCDF.")
        return columns

    def _columns(self, name: str, values: AnyArray) -> Columns:
        parts = real_parts("_".join(name.split()), values[self.flips])
        kind = "<f4" if next(iter(parts.values())).dtype == np.float32 else "<f8"
        if isinstance(values, np.ndarray):
            return {key: part.astype(kind).ravel() for key, part in parts.items()}
        lazy: dict[str, Any] = {key: LazyColumn(part, kind) for key, part in parts.items()}
        return lazy
