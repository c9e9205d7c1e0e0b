"""Handing arrays to users' code as xarray objects, and taking back what it returns."""

import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.errors import shown
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results, Variable

if TYPE_CHECKING:
    import xarray as xr

_TEMPLATES: dict[int, "xr.Coordinates"] = {}


def realization_coordinate(numbers: Any, scramblings: int = 0) -> Variable:
    """It names a design's scramblings, because its attributes outlast selections and arithmetic on the fields."""
    design = {"scramblings": scramblings} if scramblings else {}
    return ("realization",)[: np.ndim(numbers)], numbers, {"standard_name": "realization", **design}


def labelled(values: Any, grid: Domain, numbers: Any, scramblings: int = 0) -> "xr.DataArray":
    """A DataArray of one realization if `numbers` is a number, or of several if it is an array."""
    import xarray as xr

    template = _template(grid)
    realization = xr.Variable(*realization_coordinate(np.asarray(numbers), scramblings), fastpath=True)
    indexes: dict[Any, Any] = dict(template.xindexes)
    coordinates: dict[Any, Any] = {"realization": realization}
    coordinates |= {name: own.copy(deep=name not in indexes) for name, own in template.variables.items()}
    if realization.ndim:
        index = xr.indexes.PandasIndex(realization.values, "realization")
        coordinates |= index.create_variables({"realization": realization})
        indexes = {"realization": index} | indexes
    field = xr.Variable((*realization.dims, *grid.dims), values, grid.field_attributes(), fastpath=True)
    return xr.DataArray(field, coordinates, name="field", indexes=indexes, fastpath=True)


def _template(grid: Domain) -> "xr.Coordinates":
    """The grid's coordinates. They are built once, as their indexes can cost more than a realization."""
    import xarray as xr

    if (found := _TEMPLATES.get(id(grid))) is None:
        found = _TEMPLATES[id(grid)] = xr.Dataset(coords=grid.coordinates()).coords
        weakref.finalize(grid, _TEMPLATES.pop, id(grid), None)
    return found


def labeller(grid: Domain) -> Callable[[AnyArray, int], "xr.DataArray"]:
    """A faster `labelled` for single realizations. It builds the indexes once, as they can cost more than a model."""
    import xarray as xr

    template = labelled(np.broadcast_to(0.0, grid.shape), grid, 0)
    coordinates, indexes = dict(template.coords.variables), dict(template.xindexes)

    def label(values: AnyArray, number: int) -> "xr.DataArray":
        own = coordinates | {"realization": xr.Variable(*realization_coordinate(np.asarray(number)), fastpath=True)}
        field = xr.Variable(grid.dims, values, template.attrs, fastpath=True)
        return xr.DataArray(field, own, name=template.name, indexes=dict(indexes), fastpath=True)

    return label


def labelled_variables(values: Mapping[str, Any], grid: Domain, numbers: Any, scramblings: int = 0) -> "xr.Dataset":
    """As `labelled`, for several variables."""
    (name, first), *others = values.items()
    array = labelled(first, grid, numbers, scramblings)
    return array.to_dataset(name=name).assign({key: (array.dims, item, dict(array.attrs)) for key, item in others})


def dataset(results: Results) -> "xr.Dataset":
    import xarray as xr

    return xr.Dataset(results.variables, results.coordinates, results.attributes)


def unlabelled(returned: Any, default_name: str) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The variables and coordinates in a number, an array, a DataArray, or a dict or Dataset of them."""
    variables: dict[str, Variable] = {}
    coordinates: dict[str, Variable] = {}
    for name, item in (returned if isinstance(returned, Mapping) else {default_name: returned}).items():
        values: AnyArray = np.array(item)
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("__"):
            raise ValueError(f"the name {shown(name)} cannot name a variable; use letters, digits and underscores")
        if values.dtype.kind not in "biuf" or values.size == 0:
            raise ValueError(f"'{name}' is {shown(item)}; return a real number, an array of them, or a dict of those")
        dims = tuple(map(str, getattr(item, "dims", (f"{name}_dim{axis}" for axis in range(values.ndim)))))
        variables[name] = dims, values.astype(float), {}
        for dim in dims:
            if dim in getattr(item, "indexes", ()) and item[dim].dtype.kind in "iuf":
                coordinates[dim] = (dim,), item[dim].values, {}
    return variables, coordinates
