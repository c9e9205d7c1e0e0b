"""What xarray data from another program holds: its variables, its domain, and where a mean lies on it."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.parameters import AXIS_NAMES, checked, flag, several
from ensemble.core.wording import listed
from ensemble.covariances.covariance import Covariance, covariance_from_tables
from ensemble.domains.alignment import as_data_array, indices_of, is_labelled
from ensemble.domains.axis import Axis
from ensemble.domains.crs import are_same_units
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.domains.grid import Grid
from ensemble.domains.points import Points
from ensemble.domains.widths import unwrapped
from ensemble.fields.by_variable import checked_names, for_each
from ensemble.fields.variable import as_covariance
from ensemble.io.reading.cf import crs_among_coordinates, is_latitude, is_longitude, is_time
from ensemble.transforms.mean import Mean

log = logging.getLogger("ensemble")

_USUAL_NAMES = {
    "x": ("x", "lon", "longitude", "easting", "east"),
    "y": ("y", "lat", "latitude", "northing", "north"),
    "z": ("z", "depth", "height", "elevation", "level", "layer"),
}
POINT_DIMS = ("point", "points", "station", "site", "well", "node", "cell")


@dataclass(frozen=True)
class GivenVariables:
    """The arrays in the order of the model's rows. A single one has no `names`."""

    names: tuple[str, ...]
    arrays: list[xr.DataArray]
    covariance: Any

    @classmethod
    def of(cls, data: object, covariance: Any, variables: Any, apart: Sequence[Hashable] = ()) -> "GivenVariables":
        """Variables other than the one with the most dimensions may lack those that are kept `apart`."""
        if isinstance(covariance, list | Mapping):
            covariance = checked("covariance", covariance_from_tables, covariance)
        joint = covariance.as_joint if isinstance(covariance, Covariance) else None
        if not isinstance(data, xr.Dataset) or not data.data_vars:
            if joint or variables is not None:
                raise InputError("is one array, but there are several variables. Give a Dataset of them.", "the data")
            return cls((), [_as_array(data)], covariance)
        if variables is None:
            # Such things as the bounds of cells and a map's projection have fewer dimensions.
            ranks = {name: sum(dim not in apart for dim in array.dims) for name, array in data.data_vars.items()}
            ranks = {name: rank for name, rank in ranks.items() if data[name].dtype.kind in "biufc"} or ranks
            variables = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        variables = [variables] if isinstance(variables, str) else checked("variables", several(_hashable), variables)
        for name in variables:
            if name not in data.data_vars:
                hint = suggest(str(name), map(str, data.data_vars))
                raise InputError(f"has {shown(name)}, which the data lacks. {hint}", "variables")
        if len(variables) == 1 and joint is None:
            return cls((), [_as_array(data[variables[0]])], covariance)
        if joint is None and covariance is not None:
            raise InputError(
                f"has one variable, but the data has {listed(list(map(str, variables)))}. Select one, as in "
                f"data[{variables[0]!r}], or give each structure a matrix as its variance.",
                "covariance",
            )
        names = checked_names(variables, joint.variable_count if joint else len(variables))
        if joint:
            joint.check_order(names)
        arrays = [_as_array(data[name]) for name in names]
        dims = max((array.dims for array in arrays), key=len)
        for name, array in zip(names, arrays, strict=True):
            if not set(dims).difference(apart) <= set(array.dims) <= set(dims) or array.dtype.kind == "c":
                raise InputError(
                    f"has '{name}' of type {array.dtype} along {array.dims}. Several variables must be real, and all "
                    f"along {dims}. Select those that are.",
                    "the data",
                )
        return cls(names, arrays, covariance)

    @property
    def widest(self) -> xr.DataArray:
        """The first of those with the most dimensions."""
        return max(self.arrays, key=lambda array: array.ndim)

    def model(self, grid: Domain) -> Covariance:
        if not self.names:
            return as_covariance(self.covariance, grid).in_frame(grid)
        with within("covariance"):
            self.covariance.check(grid)
            if not self.covariance.has_sill:
                raise InputError("is a power variogram, but several variables need a model with a sill.")
            for number in range(len(self.names)):
                self.covariance.of_variable(number)
        model: Covariance = self.covariance.in_frame(grid)
        return model

    def means(self, mean: Any) -> list[Any]:
        """What the user gave for each variable."""
        return for_each(mean, self.names, "mean") if self.names else [mean]


def names_of_several(tables: Any, variables: Any) -> tuple[str, ...] | None:
    """Those that a workflow gives for a covariance of matrices. A store keeps its variables in no fixed order."""
    count = 1 if tables is None else checked("covariance", covariance_from_tables, tables).variable_count
    return checked_names(variables, count) if count > 1 else None


def _hashable(name: object) -> Hashable:
    if not isinstance(name, Hashable):
        raise InputError(f"has {shown(name)}. Give the names of the data's variables.")
    return name


def unlike_gaps() -> InputError:
    return InputError(
        "has gaps that differ between its variables or realizations, for which refinement is not built. Keep the "
        "nodes that always have values, or give each variable alone with its own model.",
        "the data",
    )


def _as_array(data: object) -> xr.DataArray:
    if not isinstance(data, xr.DataArray) or data.dtype.kind not in "biufc":
        raise InputError(f"is {shown(data)}. Give one xarray.DataArray of numbers.", "the data")
    if not data.size:
        raise InputError(f"is empty, with the sizes {dict(data.sizes)}. Check the selection.", "the data")
    return data


def check_dim(dim: Hashable, data: xr.DataArray) -> None:
    if dim not in data.dims:
        raise InputError(f"is {shown(dim)}, which the data lacks. {suggest(str(dim), map(str, data.dims))}", "dim")


def grid_of(data: xr.DataArray, dims: list[Hashable], needs_coordinates: bool) -> tuple[Grid, dict[str, Hashable]]:
    """The data's grid, and which of its dimensions is x, y and z.

    A dimension's name or its CF `axis` attribute says which axis it is. Otherwise the last dimension is x.
    """
    if not 1 <= len(dims) <= 3:
        way_out = f", as in {_selection(dims[:-2])}. Statistics also take by={list(dims[:-2])}" if dims else ""
        raise InputError(
            f"has {len(dims)} dimensions in space ({', '.join(map(str, dims))}). Select one to three{way_out}.",
            "the data",
        )
    axes: dict[str, Hashable] = {}
    for dim in dims:
        hints = {str(dim).lower(), str(data[dim].attrs.get("axis", "")).lower()}
        fitting = [axis for axis in AXIS_NAMES if hints & set(_USUAL_NAMES[axis]) and axis not in axes]
        if fitting:
            axes[fitting[0]] = dim
    others = (dim for dim in reversed(dims) if dim not in axes.values())
    axes |= dict(zip([axis for axis in AXIS_NAMES if axis not in axes], list(others), strict=False))
    nodes: dict[str, Any] = {}
    if needs_coordinates and {"layer", "x", "y", "z"} <= data.coords.keys() and set(data["z"].dims) >= set(dims[:1]):
        raise InputError(
            "is on a model grid, whose layers, rows and columns are no distances, and that is not built for fields "
            "from elsewhere. Ask the Ensemble or the Run, or leave out the covariance and the taper.",
            "the data",
        )
    for axis, dim in axes.items():
        if needs_coordinates and dim not in data.coords:
            raise InputError(f"has no coordinates along '{dim}', which a covariance needs. Assign them.", "the data")
        nodes[axis] = range(data.sizes[dim])
        with within(str(dim)) if needs_coordinates else suppress(InputError):
            nodes[axis] = Axis.parse(data[dim].values if needs_coordinates else unwrapped(data[dim]))
    units = {data[dim].attrs.get("units") for dim in dims}
    unit = str(units.pop() or "") if len(units) == 1 else ""
    grid = Grid(**nodes, units=unit or None, crs=crs_among_coordinates(data, dims))
    frame = Frame.of(data)
    if frame and axes.keys() >= {"x", "y"}:
        grid.frame = frame
    elif frame and frame.rotation and needs_coordinates:
        raise InputError("is a slice of a rotated grid, but angles are on the map. Keep both x and y.", "the data")
    grid.axes_apart = _axes_apart(data, axes)
    return grid, axes


def _selection(dims: list[Hashable]) -> str:
    """The code that picks the first place along these dimensions."""
    return f"data.isel({dict.fromkeys(map(str, dims), 0)})"


def _axes_apart(data: xr.DataArray, axes: dict[str, Hashable]) -> tuple[str, ...]:
    """Those that are times, or have other units than the first axis in space, as a pressure has beside degrees."""
    times = [axis for axis, dim in axes.items() if is_time(data[dim])]
    units = {axis: data[axes[axis]].attrs.get("units") for axis in sorted(axes) if axis not in times}
    stated = {axis: str(unit) for axis, unit in units.items() if unit}
    first = next(iter(stated.values()), "")
    others = [axis for axis, unit in stated.items() if not are_same_units(unit, first)]
    return (*times, *others) if len(axes) > 1 else ()


def dims_without_distance(data: xr.DataArray, dims: list[Hashable]) -> list[Hashable]:
    """Those of one to three along which a step is no distance, unless they have no step at all."""
    grid, axes = grid_of(data, dims, needs_coordinates=False)
    return [axes[axis] for axis in grid.axes_apart if data.sizes[axes[axis]] > 1]


def has_one_length(model: Covariance) -> bool:
    """Whether it adds up steps along all axes as they are."""
    return any(isinstance(getattr(term, "length", None), float) for term in model.terms)


def check_distances(
    data: xr.DataArray, grid: Domain, axes: dict[str, Hashable], model: Covariance | None, has_bins: bool
) -> None:
    """Refuse what would add a time or a pressure to a distance. A length for each axis puts them on one scale."""
    apart = [axes[axis] for axis in grid.axes_apart if data.sizes[axes[axis]] > 1]
    times = [dim for dim in apart if is_time(data[dim])]
    if times and model and has_one_length(model):
        raise InputError(
            f"has one length for all axes, but '{times[0]}' is a time and not a distance. Select one time, as in "
            f"{_selection(times)}, or give a length for each of ({', '.join(str(axes[name]) for name in grid.names)}).",
            "covariance",
        )
    unlike = times if model else apart
    if unlike and has_bins:
        raise InputError(
            f"needs distances, but '{unlike[0]}' is not in the units of the other axes. Select one value along it, as "
            f"in {_selection(unlike)}, or leave out bins.",
            "statistics.bins",
        )


def warn_of_degrees(data: xr.DataArray, grid: Domain, axes: dict[str, Hashable], spherical: bool | None) -> None:
    """For a model or a taper. `Grid.like` takes the same data for the globe, so their lengths may well be in km."""
    along = [data[dim] for dim in axes.values() if dim in data.coords]
    if spherical is None and not grid.is_spherical and any(map(is_longitude, along)) and any(map(is_latitude, along)):
        log.warning(
            "Longitude and latitude count as a plane here, so lengths are in degrees. Give spherical=True for the "
            "globe and km, or spherical=False to confirm it."
        )


def _on_sphere(data: xr.DataArray, grid: Grid, axes: dict[str, Hashable]) -> tuple[Grid, dict[str, Hashable]]:
    """The same grid, with x and y taken as longitude and latitude."""
    others = [dim for axis, dim in axes.items() if axis == "z" or is_time(data[dim])]
    if others and len(axes) == 3:
        raise InputError(
            f"needs data with two dimensions in space, lon and lat, but it also has '{others[0]}'. Select one value "
            f"along it, as in {_selection(others)}.",
            "spherical",
        )
    if others or grid.names != ("x", "y") or not all(dim in data.coords for dim in axes.values()):
        raise InputError("needs data with two dimensions in space, whose coordinates are lon and lat.", "spherical")
    axes = {"lon": axes["x"], "lat": axes["y"]}
    return Grid(lon=data[axes["lon"]].values, lat=data[axes["lat"]].values, crs=grid.crs), axes


def points_of(data: xr.DataArray, dims: list[Hashable]) -> tuple[Domain, dict[str, Hashable]] | None:
    """The data's scattered points, if it has one dimension in space, with x, y, z or lon and lat along it."""
    if len(dims) != 1:
        return None
    along = {str(name).lower(): item for name, item in data.coords.items() if item.dims == (dims[0],) != (name,)}
    # A dimension with a numeric coordinate of its own is a line, such as a transect, unless its name says otherwise.
    if dims[0] in data.coords and data[dims[0]].dtype.kind in "iuf" and str(dims[0]).lower() not in POINT_DIMS:
        return None
    columns = {name: along[name] for name in AXIS_NAMES if name in along}
    if columns:
        units = {item.attrs.get("units") or None for item in columns.values()}
        places: dict[str, Any] = dict(columns)
        return Points(**places, units=units.pop() if len(units) == 1 else None), {"point": dims[0]}
    lon, lat = (along.get(short, along.get(long)) for short, long in (("lon", "longitude"), ("lat", "latitude")))
    return None if lon is None or lat is None else (Points(lon=lon, lat=lat), {"point": dims[0]})


def domain_of(
    data: xr.DataArray, dims: list[Hashable], needs_coordinates: bool, spherical: bool | None
) -> tuple[Domain, dict[str, Hashable]]:
    points = points_of(data, dims)
    if points:
        return points
    if spherical is None:
        spherical = data.attrs.get("distances") == "chord in km" and len(dims) == 2
    if checked("spherical", flag, spherical):
        return _on_sphere(data, *grid_of(data, dims, needs_coordinates=False))
    return grid_of(data, dims, needs_coordinates)


def mean_on(mean: Any, grid: Domain, axes: dict[str, Hashable], data: xr.DataArray) -> Mean:
    if is_labelled(mean) and grid.coordinate_axes:
        with within("mean"):
            mean = _along_axes(as_data_array(mean), axes, data)
    return Mean(mean, grid)


def _along_axes(mean: xr.DataArray, axes: dict[str, Hashable], data: xr.DataArray) -> xr.DataArray:
    """In the data's order along the dimensions that both have, which get the names of the grid's axes.

    The grid cannot do that, as it has no coordinates where the data has dates, names or unsorted numbers.
    """
    shared = {dim: axis for axis, dim in axes.items() if dim in mean.dims}
    for dim in shared:
        is_broadcast = mean.sizes[dim] == 1 < data.sizes[dim]
        if dim in mean.coords and dim in data.coords and not is_broadcast:
            mean = mean.isel({dim: indices_of(data[dim].values, mean[dim].values, dim, is_longitude(data[dim]))})
    stale = [name for name, item in mean.coords.items() if not item.ndim or set(item.dims) & shared.keys()]
    return mean.drop_vars(stale).rename({dim: axis for dim, axis in shared.items() if dim != axis})
