"""From what a user has at hand to what a figure is made from."""

from typing import Any

import xarray as xr

from ensemble.base.errors import InputError, shown, suggest
from ensemble.base.parameters import checked, whole
from ensemble.front.ensemble import Ensemble
from ensemble.front.field import RandomField
from ensemble.front.figures.curves import directions
from ensemble.front.figures.located import Located, Side, with_units
from ensemble.front.figures.stored import StoredRun
from ensemble.front.run import Run
from ensemble.reductions.reduction import Results, Variable

_ENSEMBLE_DIMS = ("realization", "realisation", "member", "sample", "ensemble", "number")
_MOST_LINES = 4
_ON_REQUEST = ("variogram", "spectrum")
_DIMENSIONS = {
    "covariance": ("direction", "lag"),
    "variogram": ("direction", "lag"),
    "convergence_expected": ("samples",),
    "level_difference": ("level",),
    "difference_mean": ("level",),
    "eigenvalue": ("term",),
}


def _plain(group: Any) -> dict[str, Variable]:
    return {str(name): (tuple(map(str, item.dims)), item.values, item.attrs) for name, item in group.items()}


def _no_level(level: int | None) -> None:
    if level is not None:
        raise InputError(
            f"is {shown(level)}, but only a Run or an Ensemble has levels to choose. Leave it out.", "level"
        )


def _results(data: object, names: tuple[str, ...], source: str) -> Results:
    """Only those variables and their relatives are loaded."""
    if not isinstance(data, xr.Dataset):
        raise InputError(f"is a {type(data).__name__}. Give a Run, or the Dataset from {source}.", "the data")
    for name in names:
        if name not in data.variables:
            way_out = f"Ask for it with {name} = true" if name in _ON_REQUEST else f"Give the Dataset from {source}"
            raise InputError(f"has no variable '{name}'. {way_out}.", "the data")
    for dim in _DIMENSIONS.get(names[0], ()):
        if dim not in data[names[0]].dims:
            raise InputError(f"lacks the dimension '{dim}'. Give the whole Dataset from {source}.", "the data")
    stems = ("rate", *(name.split("_")[0] for name in names))
    wanted = {name: item for name, item in data.data_vars.items() if str(name).startswith(stems)}
    return Results(_plain(wanted), _plain(data.coords), data.attrs)


def statistics_in(data: Any, level: int | None, *names: str) -> Results:
    if isinstance(data, Run):
        data = data.statistics(0 if level is None else level)
    elif isinstance(data, Ensemble):
        data = data.statistics(level, **{name: True for name in names if name in _ON_REQUEST})
    else:
        _no_level(level)
    return _results(data, names, "statistics()")


def levels_in(data: Any, level: int | None, *names: str) -> list[Results]:
    """The statistics of one level, or of all."""
    if level is None and isinstance(data, Run | Ensemble):
        count = len(data.record["levels"]) if isinstance(data, Run) else data.level + 1
        return [statistics_in(data, level, *names) for level in range(count)]
    return [statistics_in(data, level, *names)]


def table_in(data: Any, method: str, *names: str) -> Results:
    """From the Dataset that this method gives, or from an object that has the method."""
    if isinstance(data, Ensemble) and method == "modes":
        data = data.field
    if isinstance(data, Run | RandomField) or (isinstance(data, Ensemble) and method != "multilevel"):
        data = getattr(data, method, lambda: data)()
    return _results(data, names, f"{method}()")


def directions_in(results: Results, direction: str | None) -> list[str]:
    if not (known := directions(results)):
        raise InputError("has no lag but zero, as scattered points have. Use the statistic matrix.", "the data")
    if direction is not None and direction not in known:
        raise InputError(f"is {shown(direction)}. {suggest(str(direction), known)}", "direction")
    return known if direction is None else [direction]


def observations_of(data: object) -> Located | None:
    if isinstance(data, Run):
        return StoredRun(data._directory).observations
    if isinstance(data, Ensemble) and (measurements := data.field._measurements):
        pairs = zip(measurements.names, measurements.places, strict=True)
        return Located(measurements.values, tuple(Side(name, name, places) for name, places in pairs), scattered=True)
    return None


def _one_array(data: object, name: str | None, key: str, sources: str) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        known = [str(item) for item in data.data_vars]
        if name is None and len(known) != 1:
            raise InputError(
                f"has {len(known)} variables. Pick one, as in data[name]. Choose from: {', '.join(known)}.", "the data"
            )
        if name is not None and name not in known:
            raise InputError(f"is {shown(name)}. {suggest(str(name), known)}", key)
        data = data[name or known[0]]
    if not isinstance(data, xr.DataArray):
        raise InputError(f"is a {type(data).__name__}. Give {sources}.", "the data")
    if data.dtype.kind not in "biufc" or not data.size:
        raise InputError(f"has {data.size} values of type {data.dtype}. Give some numbers.", "the data")
    return data


def output_in(data: Any, output: str | None) -> xr.DataArray:
    data = data.outputs() if isinstance(data, Run) else data
    if isinstance(data, xr.Dataset) and output is None and len(data.data_vars) > 1:
        raise InputError(f"is missing. Choose from: {', '.join(map(str, data.data_vars))}.", "output")
    array = _one_array(data, output, "output", "a Run, or what Ensemble.map returns")
    if array.ndim != 1:
        dims = ", ".join(map(str, array.dims))
        raise InputError(f"has the dimensions ({dims}). Select one number for each realization.", "the output")
    return array


def fields_in(data: Any, realization: int | None, level: int | None) -> tuple[list[tuple[str, Located]], str]:
    """Titles with their fields, and the name of their values. No other realization is computed or read."""
    if isinstance(data, Run):
        data = data.fields(0 if level is None else level)
    elif isinstance(data, Ensemble):
        if level not in (None, data.level):
            raise InputError(f"is {shown(level)}, but the ensemble is at level {data.level}. Use refine().", "level")
        data = data.to_xarray()
    else:
        _no_level(level)
    array = _one_array(data, None, "", "a DataArray, an Ensemble or a Run")
    dim = next((dim for dim in array.dims if str(dim).lower() in _ENSEMBLE_DIMS), None)
    space = [other for other in array.dims if other != dim]
    if not space or sum(array.sizes[other] > 1 for other in space) > 3:
        raise InputError(
            f"has the dimensions ({', '.join(map(str, array.dims))}). Select one to three in space.", "the data"
        )
    if dim is None and realization is not None:
        raise InputError(f"is {shown(realization)}, but the data is one field. Leave it out.", "realization")
    label = with_units(str(array.name or "value"), array.attrs)
    if dim is None:
        is_numbered = "realization" in array.coords and array.name == "field"
        title = (
            f"Realization {array['realization'].item()}" if is_numbered else array.attrs.get("long_name", array.name)
        )
        return [(str(title or "")[:1].upper() + str(title or "")[1:], _located(array))], label
    count = array.sizes[dim]
    first = 0 if realization is None else checked("realization", whole(-count, count - 1), realization) % count
    named = []
    for place in range(first, min(count, first + _MOST_LINES)):
        one = array.isel({dim: place})
        named.append((f"{str(dim).capitalize()} {one[dim].item() if dim in one.coords else place}", _located(one)))
        if realization is not None or len(named[0][1].sides) > 1:
            break
    return named, label


def _located(array: xr.DataArray) -> Located:
    return Located.of(tuple(map(str, array.dims)), array.values, _plain(array.coords))
