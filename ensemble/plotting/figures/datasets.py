"""Check the xarray objects that users pass to `ensemble.plot`, and take from them what a figure needs."""

import logging
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.costs import TILED_NODES
from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.labelled import LabelledArray
from ensemble.core.parameters import checked, whole
from ensemble.domains.template_times import utc_dates
from ensemble.domains.timeline import TIME_STEP
from ensemble.fields.labels import MODEL
from ensemble.io.reading.cf import kept_apart, label_text
from ensemble.io.times import Times
from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.curves import directions
from ensemble.plotting.figures.in_time import shown_steps
from ensemble.plotting.figures.spatial import Cells, SpatialData, quantity_label, with_mesh, with_units
from ensemble.reductions.reduction import Results

OPTIONAL_STATISTICS = ("variogram", "spectrum")
_ENSEMBLE_DIMS = ("realization", "realisation", "member", "sample", "ensemble", "number")
_MOST_PROFILES = 4
_MOST_STEPS = 24
_REQUIRED_DIMS = {
    "covariance": ("direction", "lag"),
    "variogram": ("direction", "lag"),
    "correlation": ("direction", "lag"),
    "convergence_expected": ("samples",),
    "level_difference": ("level",),
    "difference_mean": ("level",),
    "covariance_in_time": ("time_lag",),
    "eigenvalue": ("term",),
}


def _plain(arrays: Any) -> dict[str, LabelledArray]:
    return {
        str(name): LabelledArray(tuple(map(str, array.dims)), _loaded(array), array.attrs)
        for name, array in arrays.items()
    }


def _loaded(array: xr.DataArray) -> AnyArray:
    """Its values. A lazy field that is larger than memory is refused before any of it is computed."""
    if getattr(array.dtype, "tz", None):
        return utc_dates(array).reshape(array.shape)
    if array.chunks and array.size > TILED_NODES:
        raise InputError(
            f"has {array.size:,} values that are not in memory, and a figure takes at most {TILED_NODES:,}. Select a "
            f"window of the xarray object, as in .isel({array.dims[-1]}=slice(0, 2000)) for each axis.",
            "the data",
        )
    return array.values


def results_in(data: object, method: str, *names: str) -> Results:
    """Load the named variables, with their errors and targets, from the Dataset that `method` returns."""
    if not isinstance(data, xr.Dataset):
        raise InputError(f"is a {type(data).__name__}. Give a Run, or the Dataset from {method}().", "the data")
    for name in names:
        several = data.attrs.get("variables", "").split()
        if name not in data.variables and several:
            raise InputError(
                f"has several variables, and a figure shows one. Give statistics(variable='{several[0]}').", "the data"
            )
        if name == "correlation" and name not in data.variables and "covariance" in data.variables:
            raise InputError(
                "has no correlation, since its lags are steps on a grid and not bins of distance. Draw it with "
                "plot.covariance.",
                "the data",
            )
        if name == "covariance_in_time" and name not in data.variables:
            raise InputError("has no covariance in time. Give that of a field with several times.", "the data")
        if name not in data.variables:
            is_optional = name in OPTIONAL_STATISTICS
            way_out = f"Ask for it with {name} = true" if is_optional else f"Give the Dataset from {method}()"
            raise InputError(f"has no variable '{name}'. {way_out}.", "the data")
    for dim in _REQUIRED_DIMS.get(names[0], ()):
        if dim not in data[names[0]].dims:
            raise InputError(f"lacks the dimension '{dim}'. Give the whole Dataset from {method}().", "the data")
    data = one_group(data)
    stems = ("rate", *(name.split("_")[0] for name in names))
    wanted = {name: array for name, array in data.data_vars.items() if str(name).startswith(stems)}
    return Results(_plain(wanted), _plain(data.coords), data.attrs)


def one_group(data: xr.Dataset) -> xr.Dataset:
    """The statistics at the first value of all that is kept apart, with its name in the attribute `group`."""
    apart = kept_apart(data)
    if not apart:
        return data
    several = {dim: 0 for dim in apart if data.sizes.get(dim, 1) > 1}
    data = data.assign_coords({dim: data[dim] for dim in apart}).isel({dim: 0 for dim in apart if dim in data.dims})
    name = ", ".join(f"{dim} = {label_text(data[dim].values[()])}" for dim in apart)
    if several:
        logging.getLogger("ensemble").warning("The figure shows %s. Choose others with .isel(%s).", name, several)
    return data.assign_attrs(group=name)


def times_in(data: Any) -> Times | None:
    """Those of a field in time. Any other dimension of that name, such as a seismic time, is drawn as one of space."""
    time = getattr(data, "coords", {}).get("time")
    if time is None or "time" in kept_apart(data) or not (time.dtype.kind == "M" or time.attrs.get("axis") == "T"):
        return None
    return Times.of_coordinate(time) if time.dims in ((), ("time",)) else None


def field_at_time(data: Any, time: object) -> tuple[Any, str]:
    """As `at_time`. But without a time, a series at one place is drawn whole, as is a user's array if it can."""
    times = getattr(data, "coords", {}).get("time")
    if time is None and times is not None:
        others = [size for dim, size in data.sizes.items() if str(dim).lower() not in ("time", *_ENSEMBLE_DIMS)]
        fits = sum(size > 1 for size in (*others, times.size)) <= 3
        if not others or (fits and TIME_STEP not in times.attrs):
            return data, ""
    return at_time(data, time)


def at_time(data: Any, time: object) -> tuple[Any, str]:
    """The data at that time or else at its first, and a line for the title. Without times, the data as it is."""
    times = times_in(data)
    if time is not None and "time" in getattr(data, "dims", ()):
        times = Times.of_coordinate(data["time"])
    if times is None:
        if time is not None:
            raise InputError(f"is {shown(time)}, but the data has no times. Leave it out.", "time")
        return data, ""
    position = 0 if time is None else int(checked("time", times.positions, time)[0])
    is_kept_apart = "time" in kept_apart(data)  # then `one_group` names it
    return data.isel(time=position, missing_dims="ignore"), "" if is_kept_apart else times.title(position)


def statistics_at(data: Any, time: object) -> Any:
    """With the time in the attribute `group`, which titles show."""
    data, when = at_time(data, time)
    return data.assign_attrs(group=when) if when else data


def steps_in(
    data: object, realization: int | None, wanted: Any, mesh: Cells | None
) -> tuple[list[tuple[str, SpatialData]], str, str]:
    """One realization at the wanted times or at the first few, each with its time; their label; and its title."""
    array = _one_array(data, "a DataArray, an Ensemble or a Run")
    if "time" not in array.dims:
        raise InputError("has no dimension time. Give the field times, or draw it with plot.field.", "the data")
    times = Times.of_coordinate(array["time"])
    if wanted is None:
        positions = shown_steps(len(times))
    else:
        each = wanted if np.ndim(wanted) else [wanted]
        positions = [int(position) for time in each for position in checked("time", times.positions, time)]
    if not 0 < len(positions) <= _MOST_STEPS:
        raise InputError(f"picks {len(positions):,} times. Give from 1 to {_MOST_STEPS}.", "time")
    has_members = any(str(dim).lower() in _ENSEMBLE_DIMS for dim in array.dims)
    realization = 0 if realization is None and has_members else realization
    steps = []
    for position in positions:
        ((title, field),), label = fields_in(array.isel(time=position), realization, mesh)
        steps.append((times.title(position), field))
    return steps, label, title


def sample_results_in(data: object, method: str, option: str, *names: str) -> Results:
    """From what a method of a sample covariance returns, or statistics with that option. It needs one of the names."""
    if not isinstance(data, xr.Dataset) or not any(str(key).endswith(names) for key in data.data_vars):
        raise InputError(
            f"has no {option}. Give the Dataset from sample_covariance().{method}, or a run with {option} under "
            "[statistics].",
            "the data",
        )
    data = one_group(data)
    return Results(_plain(data.data_vars), _plain(data.coords), data.attrs)


def directions_in(results: Results, direction: str | None) -> list[str]:
    """The direction that was asked for, or none, which leaves the choice to the figure."""
    known = directions(results)
    if not known:
        raise InputError("has no lag other than zero. It needs nodes at two places, and a max_lag above 0.", "the data")
    if direction is not None and direction not in known:
        raise InputError(f"is {shown(direction)}. {suggest(str(direction), known)}", "direction")
    return [] if direction is None else [direction]


def _one_array(data: object, accepted: str) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        known = [str(name) for name in data.data_vars]
        if len(known) != 1:
            raise InputError(
                f"has {len(known)} variables. Pick one, as in data[name]. Choose from: {', '.join(known)}.", "the data"
            )
        data = data[known[0]]
    if not isinstance(data, xr.DataArray):
        raise InputError(f"is a {type(data).__name__}. Give {accepted}.", "the data")
    if data.dtype.kind not in "biufc" or not data.size:
        raise InputError(f"has {data.size} values of type {data.dtype}. Give an array of numbers.", "the data")
    return data


def output_in(data: object, output: str | None) -> xr.DataArray:
    """One output of the user's model, with one number for each realization."""
    if isinstance(data, xr.Dataset):
        known = [str(name) for name in data.data_vars]
        if output is None and len(known) > 1:
            raise InputError(f"is missing. Choose from: {', '.join(known)}.", "output")
        if output is not None and output not in known:
            raise InputError(f"is {shown(output)}. {suggest(str(output), known)}", "output")
        data = data if output is None else data[output]
    array = _one_array(data, "a Run, or what Ensemble.map returns")
    if array.ndim != 1:
        dims = ", ".join(map(str, array.dims))
        raise InputError(f"has the dimensions ({dims}). Select one number for each realization.", "the output")
    return array


def fields_in(data: object, realization: int | None, mesh: Cells | None) -> tuple[list[tuple[str, SpatialData]], str]:
    """The fields to draw with their titles, and the label of their values. No other realization is computed."""
    array = _one_array(data, "a DataArray, an Ensemble or a Run")
    dim = next((dim for dim in array.dims if str(dim).lower() in _ENSEMBLE_DIMS), None)
    space = [other for other in array.dims if other != dim]
    if not space or sum(array.sizes[other] > 1 for other in space) > 3:
        raise InputError(
            f"has the dimensions ({', '.join(map(str, array.dims))}). Select one to three in space.", "the data"
        )
    is_realization = MODEL in array.attrs or array.name == "field"
    label = (quantity_label if is_realization else with_units)(str(array.name or "value"), array.attrs)
    if dim is None:
        if realization is not None:
            raise InputError(f"is {shown(realization)}, but the data is one field. Leave it out.", "realization")
        title = str(array.attrs.get("long_name", array.name) or "")
        if "realization" in array.coords and is_realization:
            title = f"Realization {array['realization'].item()}"
        return [(title[:1].upper() + title[1:], _spatial(array, mesh))], label
    count = array.sizes[dim]
    first = 0 if realization is None else checked("realization", whole(-count, count - 1), realization) % count
    fields = []
    for index in range(first, min(count, first + _MOST_PROFILES)):
        member = array.isel({dim: index})
        number = member[dim].item() if dim in member.coords else index
        field = _spatial(member, mesh)
        fields.append((f"{str(dim).capitalize()} {number}", field))
        if realization is not None or field.ndim > 1:
            break
    return fields, label


def _spatial(array: xr.DataArray, mesh: Cells | None) -> SpatialData:
    field = SpatialData.of(tuple(map(str, array.dims)), _loaded(array), with_mesh(_plain(array.coords), mesh))
    return field.with_legend(array.attrs)
