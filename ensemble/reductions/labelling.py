"""Handing arrays to users' code as xarray objects, and taking back what it returns."""

import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.labelled import LabelledArray
from ensemble.domains.alignment import indices_of
from ensemble.domains.domain import Domain
from ensemble.fields.labels import Labels
from ensemble.io.reading.row_labels import are_default
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results

if TYPE_CHECKING:
    import xarray as xr

_TEMPLATES: dict[int, "xr.Coordinates"] = {}
_UNNAMED = Labels()


def realization_coordinate(numbers: Any, scramblings: int = 0) -> LabelledArray:
    """It names a design's scramblings, because its attributes outlast selections and arithmetic on the fields."""
    design = {"scramblings": scramblings} if scramblings else {}
    return LabelledArray(("realization",)[: np.ndim(numbers)], numbers, {"standard_name": "realization", **design})


def labelled(
    values: Any, grid: Domain, numbers: Any, scramblings: int = 0, labels: Labels = _UNNAMED
) -> "xr.DataArray":
    """A DataArray of one realization if `numbers` is a number, or of several if it is an array."""
    import xarray as xr

    template = _template(grid)
    realization = xr.Variable(*realization_coordinate(np.asarray(numbers), scramblings), fastpath=True)
    indexes: dict[Any, Any] = dict(template.xindexes)
    coordinates: dict[Any, Any] = {"realization": realization}
    coordinates |= {name: along.copy(deep=name not in indexes) for name, along in template.variables.items()}
    coordinates |= {name: xr.Variable(*along) for name, along in labels.components_of(numbers).items()}
    if realization.ndim:
        index = xr.indexes.PandasIndex(realization.values, "realization")
        coordinates |= index.create_variables({"realization": realization})
        indexes = {"realization": index} | indexes
    attributes = labels.attributes(0) | grid.field_attributes()
    field = xr.Variable((*realization.dims, *grid.dims), values, attributes, fastpath=True)
    return xr.DataArray(field, coordinates, name=labels.names[0], indexes=indexes, fastpath=True)


def _template(grid: Domain) -> "xr.Coordinates":
    """The grid's coordinates. They are built once, as their indexes can cost more than a realization."""
    import xarray as xr

    template = _TEMPLATES.get(id(grid))
    if template is None:
        template = _TEMPLATES[id(grid)] = in_time_zone(xr.Dataset(coords=grid.coordinates())).coords
        weakref.finalize(grid, _TEMPLATES.pop, id(grid), None)
    return template


def labeller(grid: Domain, labels: Labels) -> Callable[[AnyArray, int], "xr.DataArray"]:
    """A faster `labelled` for single realizations. It builds the indexes once, as they can cost more than a model."""
    import xarray as xr

    template = labelled(np.broadcast_to(0.0, grid.shape), grid, 0, labels=labels)
    of_grid = dict(template.coords.variables)
    indexes = dict(template.xindexes)

    def label(values: AnyArray, number: int) -> "xr.DataArray":
        realization = xr.Variable(*realization_coordinate(np.asarray(number)), fastpath=True)
        coordinates = of_grid | {"realization": realization}
        if labels.components:
            coordinates |= {name: xr.Variable(*along) for name, along in labels.components_of(number).items()}
        field = xr.Variable(grid.dims, values, template.attrs, fastpath=True)
        return xr.DataArray(field, coordinates, name=template.name, indexes=dict(indexes), fastpath=True)

    return label


def labelled_variables(
    values: Mapping[str, Any], grid: Domain, numbers: Any, scramblings: int = 0, labels: Labels | None = None
) -> "xr.Dataset":
    """As `labelled`, for several variables."""
    (name, first), *others = values.items()
    labels = labels or Labels(tuple(values))
    array = labelled(first, grid, numbers, scramblings, labels)
    further = {
        key: (array.dims, fields, labels.attributes(number) | grid.field_attributes())
        for number, (key, fields) in enumerate(others, start=1)
    }
    return array.to_dataset(name=name).assign(further)


def dataset(results: Results) -> "xr.Dataset":
    import xarray as xr

    return in_time_zone(xr.Dataset(results.variables, results.coordinates, results.attributes))


def in_time_zone(data: "xr.Dataset") -> "xr.Dataset":
    """Dates are held in UTC, as files hold them. Those that came with a time zone go back to the user in it."""
    for name, dates in _zoned(data).items():
        if isinstance(dates.dtype, np.dtypes.DateTime64DType):
            index = dates.to_index().tz_localize("UTC").tz_convert(dates.attrs["time_zone"])
            data = data.assign_coords({name: (dates.dims, index, dates.attrs)})
    return data


def in_utc(data: "xr.Dataset") -> "xr.Dataset":
    """The inverse of `in_time_zone`."""
    for name, dates in _zoned(data).items():
        if getattr(dates.dtype, "tz", None):
            data = data.assign_coords({name: (dates.dims, dates.to_index().tz_convert(None), dates.attrs)})
    return data


def _zoned(data: "xr.Dataset") -> dict[str, Any]:
    """The coordinates that name a time zone. A model's outputs may have several, such as `time` and `day`."""
    return {str(name): item for name, item in data.coords.items() if "time_zone" in item.attrs and item.ndim == 1}


def by_name(returned: Any, default_name: str) -> Mapping[str, Any]:
    return returned if isinstance(returned, Mapping) else {default_name: returned}


def plain_array(name: object, returned: Any) -> AnyArray:
    """A checked copy of one thing that users' code has returned under this name."""
    values: AnyArray = np.array(returned)
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("__"):
        raise ValueError(f"the name {shown(name)} cannot name a variable; use letters, digits and underscores")
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"'{name}' is {shown(returned)}; return a real number, an array of them, or a dict of those")
    return values.astype(float)


def storable(labels: Any) -> AnyArray:
    """Labels as numbers, or else as text."""
    values = np.asarray(labels)
    return values if values.dtype.kind in "iuf" else np.array([str(label) for label in values])


def unlabelled(
    returned: Any, default_name: str, keeps_times: bool = False
) -> tuple[dict[str, LabelledArray], dict[str, LabelledArray]]:
    """The variables and coordinates in a number, an array, a labelled one, or a dict or Dataset of them.

    Variables that share a dimension are put in one order along it: that of the last. Dates and durations become
    text, as runs without time have always stored them, unless it `keeps_times`.
    """
    outputs = by_name(returned, default_name)
    arrays = {name: plain_array(name, output) for name, output in outputs.items()}
    dims = {name: _dims_of(name, output, arrays[name].ndim) for name, output in outputs.items()}
    indexes = {name: _labels_along(dims[name], output, keeps_times) for name, output in outputs.items()}
    shared = {dim: along for of_output in indexes.values() for dim, along in of_output.items()}
    for name, of_output in indexes.items():
        for dim, along in of_output.items():
            if along is shared[dim] or len(along) != len(shared[dim]):
                continue
            try:
                arrays[name] = arrays[name].take(indices_of(shared[dim], along, dim), dims[name].index(dim))
            except InputError:
                raise ValueError(f"'{name}' has other {dim} coordinates than another output; rename one") from None
    variables = {name: LabelledArray(dims[name], values, {}) for name, values in arrays.items()}
    coordinates = {dim: LabelledArray((dim,), along, {}) for dim, along in shared.items()}
    return variables, coordinates


def _dims_of(name: str, output: Any, ndim: int) -> tuple[str, ...]:
    if hasattr(output, "dims"):
        return tuple(map(str, output.dims))
    return tuple(f"{name}_dim{axis}" for axis in range(ndim))


def _labels_along(dims: tuple[str, ...], output: Any, keeps_times: bool) -> dict[str, AnyArray]:
    """The indexes of a DataArray, a Series or a DataFrame, by dimension."""
    if hasattr(output, "iloc"):
        indexes = {dim: index for dim, index in zip(dims, output.axes, strict=True) if not are_default(index)}
    else:
        indexes = getattr(output, "indexes", {})
    return {dim: (_with_times if keeps_times else storable)(indexes[dim]) for dim in dims if dim in indexes}


def _with_times(index: Any) -> AnyArray:
    """As `storable`, but dates stay dates, in UTC."""
    if index.dtype.kind not in "mM":
        return storable(index)
    plain = index if getattr(index, "tz", None) is None else index.tz_convert(None)
    return np.asarray(plain).astype(f"{index.dtype.kind}8[us]")
