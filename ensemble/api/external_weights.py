"""The weights of an external ensemble: one factor for each realization, and one for each node."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import Any, Self

import numpy as np
import xarray as xr

from ensemble.api.external_dims import Roles
from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.machine import require_memory
from ensemble.core.wording import listed
from ensemble.domains.alignment import aligned, as_data_array, indices_of, is_labelled
from ensemble.domains.domain import Domain
from ensemble.domains.widths import axes_in_plan, cell_widths
from ensemble.io.reading.cf import cell_areas_of, is_longitude
from ensemble.numerics.arrays import Array

# A node's weight below this share of the largest is zero but for rounding, as the cosine of 90° is.
_NEGLIGIBLE = 1e-12
# Weights count as a product of two factors within single precision.
_PRODUCT_ROUNDING = 1e-5


@dataclass(frozen=True)
class Weights:
    """Each factor has only the dimensions along which it may vary, in the data's own order of labels."""

    of_realizations: xr.Variable | None = None
    of_nodes: xr.Variable | None = None
    description: str = ""

    @classmethod
    def of(cls, given: Any, data: Any, array: xr.DataArray, roles: Roles, domain: Domain) -> Self:
        """`data` is what the user gave, among whose variables a name is looked for."""
        items = list(given) if isinstance(given, list | tuple) else [given]
        if given is None or not items:
            return cls()
        with within("weights"):
            factors = [factor for item in items for factor in _factors(item, data, array, roles, domain)]
            parts = [part for factor in factors for part in _separated(factor, roles)]
            of_realizations = _product([part for part in parts if set(part.dims) & set(roles.pooled)], roles.pooled)
            of_nodes = _product([part for part in parts if set(part.dims) & set(roles.space)], roles.space)
            if of_realizations is None and of_nodes is None:
                raise InputError(
                    "varies only along dimensions that are kept apart, so it would change nothing. Pool them with "
                    "dim, or leave out weights."
                )
        if of_nodes is not None:
            of_nodes = of_nodes * (of_nodes > _NEGLIGIBLE * of_nodes.max(_among(of_nodes, roles.space)))
        names = [item if isinstance(item, str) else str(getattr(item, "name", None) or "given") for item in items]
        return cls(of_realizations, of_nodes, " times ".join(names))


def _among(weights: xr.Variable, dims: Sequence[Hashable]) -> list[Hashable]:
    return [dim for dim in dims if dim in weights.dims]


def along(weights: xr.Variable, dims: Sequence[Hashable]) -> Array:
    """The values with these dimensions, of length one where the weights lack them."""
    return weights.transpose(*_among(weights, dims)).values.reshape([weights.sizes.get(dim, 1) for dim in dims])


def _factors(item: Any, data: Any, array: xr.DataArray, roles: Roles, domain: Domain) -> list[xr.Variable]:
    if isinstance(item, str):
        names = [*array.coords, *getattr(data, "data_vars", ())]
        if item == "area" and item not in names:
            return _areas(data, array, roles, domain)
        if item not in names:
            hint = suggest(item, ["area", *map(str, names)])
            raise InputError(f'is {shown(item)}, which is neither "area" nor a variable of the data. {hint}')
        item = array[item] if item in array.coords else data[item]
    if not is_labelled(item):
        raise InputError(
            f'is {shown(item)}, which does not say what it weighs. Give "area", or a DataArray, as in '
            f"xr.DataArray(values, dims={roles.pooled[0]!r})."
        )
    return [_aligned(as_data_array(item), array, roles, domain)]


def _aligned(weights: xr.DataArray, array: xr.DataArray, roles: Roles, domain: Domain) -> xr.Variable:
    require_memory(32 * weights.size, "its values", "Give a list of smaller factors", "")
    weights = weights.squeeze([dim for dim in weights.dims if weights.sizes[dim] == 1 and dim not in array.dims])
    for dim in weights.dims:
        if dim in array.coords and dim not in array.dims and dim in weights.coords and not array[dim].ndim:
            weights = weights.isel({dim: indices_of(array[dim].values[None], weights[dim].values, dim)[0]})
        elif dim not in array.dims:
            hint = suggest(str(dim), map(str, array.dims))
            raise InputError(f"has the dimension {shown(dim)}, which the data lacks. Rename it. {hint}")
    if not domain.coordinate_axes and weights.dims == roles.space and not set(weights.dims) <= weights.coords.keys():
        weights = xr.DataArray(aligned(weights, domain), dims=weights.dims)
    values = in_order_of(array, weights, weights.dims).variable.compute()
    if values.dtype.kind not in "biuf":
        raise InputError(f"has values of type {values.dtype}. Give real numbers.")
    values = xr.Variable(values.dims, values.values.astype(float))
    is_bad = ~np.isfinite(values.values) | (values.values < 0)
    if is_bad.any():
        raise InputError(
            f"has {values.values[is_bad].flat[0]:g}. Give finite weights of zero or more, as with .fillna(0).clip(0)."
        )
    if not values.values.any():
        raise InputError("is zero everywhere. Give some weights above zero.")
    return values / values.max()


def in_order_of(array: xr.DataArray, other: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """`other` at the array's labels along these dimensions. Where either has no labels, the lengths must agree."""
    for dim in dims:
        if dim in array.coords and dim in other.coords:
            units = {str(each[dim].attrs.get("units")) for each in (array, other)}
            if len(units) > 1 and all(" since " in unit for unit in units):
                raise InputError(f"counts {dim} from another date or in other units than the data. Give both alike.")
            try:
                indices = indices_of(array[dim].values, other[dim].values, dim, is_longitude(array[dim]))
            except InputError as error:
                cause = error.problem.replace("the nodes", "the data").partition(". ")[0]
                raise InputError(f"{cause}. Give one value for each {dim} of the data.") from None
            other = other.isel({dim: indices})
        elif other.sizes[dim] != array.sizes[dim]:
            raise InputError(
                f"has {other.sizes[dim]:,} values along {shown(dim)}, but the data has {array.sizes[dim]:,}. Give one "
                "for each, or assign coordinates to both."
            )
    return other


def _areas(data: Any, array: xr.DataArray, roles: Roles, domain: Domain) -> list[xr.Variable]:
    """The file's own areas of cells, or else each cell's width along each axis, times the cosine of its latitude."""
    name = cell_areas_of(array)
    if name in array.coords or name in getattr(data, "data_vars", ()):
        areas = array[name] if name in array.coords else data[name]
        return [_aligned(areas.fillna(0), array, roles, domain)]
    axes = axes_in_plan({dim: array[dim] for dim in (*roles.pooled, *roles.space) if dim in array.coords})
    if not axes:
        raise InputError(
            f'is "area", but none of the dimensions {listed(list(map(str, (*roles.pooled, *roles.space))))} has '
            "coordinates such as x, y, lon or lat, from which cells would follow. Give the areas as a DataArray."
        )
    return [xr.Variable((dim,), cell_widths(array[dim])) for dim in axes]


def _separated(weights: xr.Variable, roles: Roles) -> list[xr.Variable]:
    pooled = _among(weights, roles.pooled)
    space = _among(weights, roles.space)
    if not (pooled and space):
        return [weights]
    of_realizations = weights.sum(space)
    total = of_realizations.sum(pooled)
    of_nodes = weights.sum(pooled) / (total + (total == 0))
    if (abs(of_realizations * of_nodes - weights) > _PRODUCT_ROUNDING * weights).any():
        raise InputError(
            f"weighs the realizations differently from node to node, along {listed(list(map(str, pooled + space)))}, "
            "which is not built. Give a product of weights for the realizations and for the nodes, or name "
            f"{listed(list(map(str, space)))} in by."
        )
    return [of_realizations, of_nodes]


def _product(factors: list[xr.Variable], dims: Sequence[Hashable]) -> xr.Variable | None:
    if not factors:
        return None
    sizes = {dim: size for factor in factors for dim, size in factor.sizes.items()}
    require_memory(32 * math.prod(sizes.values()), "the product of its factors", "Pool fewer dimensions", "")
    product: xr.Variable = reduce(mul, factors)
    if not (product.sum(_among(product, dims)) > 0).all():
        raise InputError(
            f"is zero all along {listed(list(map(str, _among(product, dims))))} for a part of the data that is kept "
            "apart, or for all of it. Select the data that has weights."
        )
    return product
