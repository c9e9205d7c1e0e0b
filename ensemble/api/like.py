"""An ensemble's realizations under the names, in the order and with the coordinates of the user's own array."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import InputError, shown, within
from ensemble.core.wording import counted
from ensemble.domains.alignment import as_slice
from ensemble.domains.domain import Domain
from ensemble.domains.template_times import has_times
from ensemble.domains.templates import Match, matches
from ensemble.execution.broadcast import repeated
from ensemble.io.reading.cf import realization_dim

_ENSEMBLE_DIMS = ("realization", "realisation", "member", "members", "member_id", "ensemble", "ens", "number")


def like(fields: xr.Dataset, domain: Domain, template: object, dim: Any, has_variables: bool) -> Any:
    """`fields` are all the realizations on that domain, and are lazy."""
    if not isinstance(template, xr.DataArray | xr.Dataset):
        raise InputError(f"is {shown(template)}. Give an xarray DataArray or Dataset.", "template")
    if not all(template.sizes.values()):
        raise InputError(f"is empty, with the sizes {dict(template.sizes)}. Check the selection.", "template")
    arrays = {}
    for name, array in fields.data_vars.items():
        pattern = _pattern(template, name if has_variables else None)
        if domain.timeline and not has_times(pattern):
            pattern = pattern.expand_dims(time=fields.sizes["time"]).assign_coords(time=fields["time"])
        arrays[name] = _array_like(array, domain, pattern, _members_dim(pattern, dim))
    return xr.Dataset(arrays, attrs=fields.attrs) if has_variables else next(iter(arrays.values()))


def _pattern(template: xr.DataArray | xr.Dataset, name: Hashable) -> xr.DataArray | xr.Dataset:
    """Of a Dataset, the variable of this name, or else its only kind of field.

    Where its variables have other dimensions each, only those that all its fields share are kept, so that a product
    gives none of them a further one.
    """
    if isinstance(template, xr.DataArray) or not template.data_vars:
        return template
    if name in template.data_vars:
        return template[name]
    widest = max(template.data_vars.values(), key=lambda array: array.ndim)
    fields = [array for array in template.data_vars.values() if set(widest.dims[-2:]) <= set(array.dims)]
    members = _usual_dim(widest)
    unshared = [dim for dim in widest.dims if dim != members and any(dim not in array.dims for array in fields)]
    return widest.isel(dict.fromkeys(unshared, 0), drop=True) if unshared else widest


def _usual_dim(template: xr.DataArray | xr.Dataset) -> Hashable:
    """The dimension that counts the template's members, by CF's attributes or by its name. None if there is none."""
    marked = realization_dim(template, "realization")
    named = (dim for dim in template.dims if str(dim).lower() in _ENSEMBLE_DIMS)
    return marked if marked in template.dims else next(named, None)


def _members_dim(template: xr.DataArray | xr.Dataset, dim: Any) -> Hashable:
    if not isinstance(dim, Hashable) or (isinstance(dim, tuple) and dim not in template.dims):
        raise InputError(f"is {shown(dim)}. Name one dimension, or stack several into one.", "dim")
    usual = _usual_dim(template)
    if dim is None:
        return usual or "realization"
    if dim not in template.dims and usual is not None:
        raise InputError(
            f"is {shown(dim)}, which the template lacks, but it has members along {shown(usual)}. Give that, or select "
            "one of them first.",
            "dim",
        )
    if dim not in template.dims and dim in template.coords and template[dim].ndim:
        raise InputError(f"is {shown(dim)}, a coordinate of the template. Give one of its dimensions.", "dim")
    return dim


def _array_like(
    array: xr.DataArray, domain: Domain, template: xr.DataArray | xr.Dataset, dim: Hashable
) -> xr.DataArray:
    with within("template"):
        along = [_members(template, dim, array.sizes["realization"])]
        along += matches(template, domain, [name for name in template.dims if name != dim])
    values = array.data
    for axis, match in reversed(list(enumerate(along))):
        values = values[(slice(None),) * axis + (_index(match.indices),)]
    dims = [name for match in along for name in match.dims]
    values = values.reshape([size for match in along for size in match.indices.shape])
    further = [name for name in template.dims if name not in dims]
    if further:
        chunks = template.variable.chunksizes if isinstance(template, xr.DataArray) else {}
        values = repeated(values, [template.sizes[name] for name in further], [chunks.get(name) for name in further])
    # What describes the domain would pass into arithmetic with the template, and then be taken for the template's.
    attributes = {key: value for key, value in array.attrs.items() if key not in domain.field_attributes()}
    if "grid_mapping" in template.attrs:
        attributes["grid_mapping"] = template.attrs["grid_mapping"]
    coordinates = template.coords
    if dim not in template.dims:
        numbers = (dim, array["realization"].values, array["realization"].attrs)
        coordinates = coordinates.to_dataset().drop_vars([dim], errors="ignore").assign_coords({dim: numbers}).coords
    variable = xr.Variable((*further, *dims), values, attributes).transpose(..., *template.dims)
    return xr.DataArray(variable, coordinates, name=array.name)


def _index(indices: Any) -> Any:
    """A slice where one will do, which dask takes without a copy."""
    return as_slice(indices.ravel()) if indices.ndim else int(indices)


def _members(template: xr.DataArray | xr.Dataset, dim: Hashable, count: int) -> Match:
    """Numbered members get the realizations in the order of their numbers, however the template is sorted."""
    if template.sizes.get(dim, count) != count:
        size = template.sizes[dim]
        raise InputError(
            f"has {size:,} along {shown(dim)}, but the ensemble has {counted(count, 'realization')}. Make it with "
            f"en.Ensemble(field, {size})."
        )
    if dim in template.dims and template[dim].dtype.kind in "iuf":
        return Match((dim,), np.argsort(np.argsort(template[dim].values, kind="stable")))
    return Match((dim,), np.arange(count))
