"""The labelled input of a sample covariance, aligned with its nodes and its realizations, or refused."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_weights import in_order_of
from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import require_memory
from ensemble.core.wording import listed
from ensemble.domains.alignment import aligned, as_data_array, is_labelled
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.reductions.sample_covariance.layout import Layout

# Coordinates agree within this share of their range or, in single precision, of their size.
_ROUNDING = 1e-6


def template_of(dims: Sequence[Hashable], shape: Sequence[int], coordinates: Mapping[Any, Any]) -> xr.DataArray:
    return xr.DataArray(np.broadcast_to(0.0, shape), dict(coordinates), tuple(dims))


def coordinates_along(array: xr.DataArray, dims: Sequence[Hashable], has_scalars: bool) -> dict[Any, LabelledArray]:
    """A MultiIndex gives its levels."""
    stacked = [dim for dim in dims if dim in array.indexes and array.indexes[dim].nlevels > 1]
    return {
        name: LabelledArray(along.dims, along.values, along.attrs)
        for name, along in array.coords.items()
        if set(along.dims) <= set(dims) and name not in stacked and (along.ndim or has_scalars)
    }


def real_array(value: object) -> xr.DataArray:
    array: xr.DataArray = as_data_array(value)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"has {array.size:,} values of type {array.dtype}. Give real numbers.")
    return array


def along_template(array: xr.DataArray, template: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """In the template's order along these dimensions. Their further coordinates, such as a point's x, must agree."""
    stacked = [dim for dim in dims if dim in array.indexes and array.indexes[dim].nlevels > 1]
    array = array.reset_index(stacked) if stacked else array
    # Taking the same order again would copy an array that may be lazy, or far larger than memory.
    in_both = [dim for dim in dims if dim in array.coords and dim in template.coords]
    alike = [dim for dim in in_both if array[dim].variable.identical(template[dim].variable)]  # type: ignore[no-untyped-call]
    array = in_order_of(template, array, [dim for dim in dims if dim not in alike])
    for name, wanted in template.coords.items():
        is_along = wanted.ndim and name in array.coords and set(wanted.dims) == set(array[name].dims) <= set(dims)
        if name in dims or not is_along:
            continue
        given = array[name].variable.transpose(*wanted.dims).values
        if wanted.dtype.kind == given.dtype.kind == "f":
            is_single = min(wanted.dtype.itemsize, given.dtype.itemsize) < 8
            slack = _ROUNDING * np.nanmax(np.abs(wanted.values - (0 if is_single else np.nanmin(wanted.values))))
            is_same = np.allclose(given, wanted.values, rtol=0, atol=slack, equal_nan=True)
        else:
            is_same = np.array_equal(given, wanted.values)
        if not is_same:
            raise InputError(
                f"has other values of {name} than the ensemble, or has them in another order. Give it at the "
                f"ensemble's own, or drop that coordinate to have it taken by its {wanted.dims[0]}."
            )
    return array


@dataclass(frozen=True, eq=False)
class Frame:
    """The labels of an ensemble. `dims` are those of its nodes, in the order that the user sees."""

    layout: Layout
    members: xr.DataArray  # a template along the dimensions that count the realizations
    dims: tuple[Hashable, ...]
    find_space: Callable[[], Domain]
    is_own: bool = True  # whether the layout's dimensions are those of that space
    stacked: Mapping[Hashable, list[Hashable]] = field(default_factory=dict)  # the levels of each MultiIndex

    @cached_property
    def nodes(self) -> xr.DataArray:
        return template_of(self.layout.dims, self.layout.shape, self.layout.coordinates)

    def on_nodes(self, value: object, may_repeat: bool) -> xr.DataArray:
        """With the nodes' dimensions last, and without their coordinates. If it `may_repeat`, it may lack some."""
        dims = self.layout.dims
        if not is_labelled(value):
            return self._by_position(value)
        array = real_array(value)
        require_memory(24 * array.size, "its values", "Give fewer at a time", "")
        lacking = [dim for dim in dims if dim not in array.dims and self.nodes.sizes[dim] > 1]
        further = [dim for dim in array.dims if dim not in dims]
        has_other_names = lacking and len(further) == len(lacking) and not self._is_along_members(array)
        is_at_points = len(dims) == 1 and array.ndim == 1 and not any(dim in array.indexes for dim in dims)
        if self.is_own and (has_other_names or is_at_points) and self.find_space().dims == dims:
            values = aligned(value, self.find_space())
            if may_repeat or values.shape == self.layout.shape:
                return xr.DataArray(np.broadcast_to(values, self.layout.shape), dims=dims)
        if lacking and not may_repeat:
            raise InputError(
                f"lacks the dimension {shown(lacking[0])}, and has {array.dims}. Give it a value at each node, along "
                f"{listed(list(map(str, self.dims)))}."
            )
        array = along_template(array, self.nodes, [dim for dim in dims if dim in array.dims])
        labels = coordinates_along(array, further, has_scalars=False)
        sizes = {dim: array.sizes[dim] for dim in further} | dict(zip(dims, self.layout.shape, strict=True))
        return xr.DataArray(_spread(array, sizes), labels, tuple(sizes))

    def _by_position(self, value: object) -> xr.DataArray:
        shape = tuple(self.nodes.sizes[dim] for dim in self.dims)
        if _shape_of(value) != shape:
            raise InputError(
                f"is {shown(value)}. Give a DataArray along {listed(list(map(str, self.dims)))}, or an array of the "
                f"shape {shape}."
            )
        return real_array(xr.DataArray(np.asarray(value), dims=self.dims)).transpose(*self.layout.dims)

    def by_variable(self, value: object, default: object = None) -> list[object]:
        """From a Dataset or a dict, if there are several variables. Those that it lacks get the default."""
        names = self.layout.variables
        if not names:
            return [value]
        if not isinstance(value, Mapping):
            raise InputError(f"is one array, but there are several variables. Give a Dataset of {listed(list(names))}.")
        for name in value.keys() - set(names):
            raise InputError(f"has {shown(name)}, which is not one of the variables. {suggest(str(name), names)}")
        return [value.get(name, default) for name in names]

    def weights(self, given: Any) -> tuple[Array | None, Array | None]:
        """Those of the realizations, and those of the values of a flat realization."""
        of_members = None
        of_nodes = None
        # A list holds several factors, unless it is one array of numbers.
        is_list = isinstance(given, list | tuple)
        items = list(given) if is_list and not all(isinstance(item, Real | list) for item in given) else [given]
        with within("weights"):
            for item in map(self._named, items if given is not None else ()):
                if self._is_along_members(item):
                    factor = self._of_members(item)
                    of_members = factor if of_members is None else of_members * factor
                else:
                    is_by_variable = self.layout.variables and isinstance(item, Mapping)
                    parts = self.by_variable(item, 1.0) if is_by_variable else [item] * self.layout.variable_count
                    factor = np.concatenate([self._of_nodes(part) for part in parts])
                    of_nodes = factor if of_nodes is None else of_nodes * factor
            for weights in (of_members, of_nodes):
                if weights is not None and not np.nansum(weights):
                    raise InputError("is zero everywhere. Give some weights above zero.")
        return of_members, of_nodes

    def _named(self, item: object) -> object:
        if not isinstance(item, str):
            return item
        for template in (self.nodes, self.members):
            if item in template.coords:
                return template[item]
        if item != "area":
            hint = suggest(item, ["area", *map(str, (*self.nodes.coords, *self.members.coords))])
            raise InputError(f'is {shown(item)}, which is neither "area" nor a coordinate of the data. {hint}')
        return item

    def _is_along_members(self, item: object) -> bool:
        return bool(set(getattr(item, "dims", ())) & set(self.members.dims))

    def _of_members(self, item: object) -> Array:
        array = real_array(item)
        if not set(array.dims) <= set(self.members.dims):
            raise InputError(
                f"has the dimensions {array.dims}, and weights that differ between both realizations and nodes are not "
                "built. Give a list of two factors, one for each."
            )
        array = along_template(array, self.members, array.dims)
        return _checked_weights(_spread(array, self.members.sizes), may_be_nan=False)

    def _of_nodes(self, item: object) -> Array:
        if isinstance(self._named(item), str):
            return self.layout.areas()
        if isinstance(item, int | float) and not isinstance(item, bool):
            return _checked_weights(np.full(self.layout.nodes, item), may_be_nan=False)
        array = self.on_nodes(self._named(item), may_repeat=True)
        for dim in array.dims[: -len(self.layout.dims) or None]:
            hint = suggest(str(dim), map(str, (*self.members.dims, *self.dims)))
            raise InputError(f"has the dimension {shown(dim)}, which the ensemble lacks. Rename it. {hint}")
        return _checked_weights(array.values, may_be_nan=True)


def _spread(array: Any, sizes: Mapping[Hashable, int]) -> Any:
    """Its values along these dimensions, repeated along those that it lacks."""
    return array.variable.set_dims(dict(sizes)).transpose(*sizes).values


def _shape_of(value: Any) -> tuple[int, ...] | None:
    with suppress(ValueError):  # it is ragged
        return np.shape(value) if isinstance(value, np.ndarray | list | tuple) else None
    return None


def _checked_weights(values: Any, may_be_nan: bool) -> Array:
    """Those of masked nodes may be NaN."""
    weights = np.asarray(values, float).ravel()
    # The cosine of 90° in single precision is just below zero.
    weights = np.where((weights < 0) & (weights > -_ROUNDING * np.fmax.reduce(weights)), 0.0, weights)
    is_bad = np.isinf(weights) | (weights < 0) | (np.isnan(weights) & (not may_be_nan))
    if is_bad.any():
        raise InputError(f"has {weights[is_bad][0]:g}. Give finite weights of zero or more.")
    return weights
