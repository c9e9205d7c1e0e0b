"""The part that each dimension of an external ensemble plays: pooled, kept apart, or in space."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from ensemble.api.external_layout import check_dim, dims_without_distance, has_one_length, points_of
from ensemble.core.errors import InputError, shown, suggest
from ensemble.covariances.covariance import Covariance
from ensemble.io.reading.cf import axis_meant_by, is_time, realization_dim

_MOST_AXES = 3


@dataclass(frozen=True)
class Roles:
    pooled: tuple[Hashable, ...]  # each combination of their values is one realization
    apart: tuple[Hashable, ...]  # each combination of their values is a group, with statistics of its own
    space: tuple[Hashable, ...]
    dropped: tuple[Hashable, ...] = ()  # of length one, where a single ensemble has too many with them

    @classmethod
    def of(
        cls, array: xr.DataArray, dim: Any, by: Any, covariance: Any, spherical: bool | None, has_bins: bool
    ) -> Self:
        pooled = names_in(realization_dim(array, dim), array, "dim")
        if not pooled:
            raise InputError("is empty. Name the dimension that counts the realizations.", "dim")
        apart = names_in(by, array, "by")
        for name in apart:
            if name in pooled:
                raise InputError(f"has {shown(name)}, which dim pools. Give it in one of the two.", "by")
        space = [name for name in array.dims if name not in (*pooled, *apart)]
        dropped = []
        if len(space) > _MOST_AXES or (spherical and len(space) == _MOST_AXES):
            single = [name for name in space if array.sizes[name] == 1]
            dropped = single if len(space) - len(single) <= _MOST_AXES and not apart and len(pooled) == 1 else []
        space = [name for name in space if name not in dropped]
        further = _not_in_space(array, space, covariance, spherical, has_bins)
        apart = tuple(name for name in array.dims if name in (*apart, *further))
        return cls(pooled, apart, tuple(name for name in space if name not in further), tuple(dropped))

    def stand_in(self, dim: Hashable) -> str:
        """While groups are joined and renamed, a dimension that is kept apart has a name which no other can have."""
        return f"apart {self.apart.index(dim)}"


def names_in(value: Any, array: xr.DataArray, key: str) -> tuple[Hashable, ...]:
    """One of the array's dimensions or several, in the array's order."""
    names = listed_names(value, array)
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"has {shown(name)}. Give the names of dimensions.", key)
        if name not in array.dims and name in array.coords and array[name].ndim:
            along = array[name].dims[0]
            raise InputError(
                f"has {shown(name)}, which is a coordinate and no dimension. Give {shown(along)}, or for groups of its "
                f"values use data.groupby({name!r}).map with a function that calls statistics.",
                key,
            )
        if key == "dim":
            check_dim(name, array)
        elif name not in array.dims:
            raise InputError(
                f"has {shown(name)}, which the data lacks. {suggest(str(name), map(str, array.dims))}", key
            )
    if len(set(names)) < len(names):
        raise InputError(f"is {shown(value)}. Name each dimension once.", key)
    return tuple(name for name in array.dims if name in names)


def listed_names(value: Any, data: Any) -> list[Any]:
    """A tuple may be the name of one dimension."""
    if value is None:
        return []
    is_several = isinstance(value, list | set) or (isinstance(value, tuple) and value not in getattr(data, "dims", ()))
    return list(value) if is_several else [value]


def _not_in_space(
    array: xr.DataArray, dims: list[Hashable], covariance: Any, spherical: bool | None, has_bins: bool
) -> list[Hashable]:
    """Those that are kept apart unasked, because no grid could hold them, or no distance be measured along them."""
    meant = {dim: axis_meant_by(dim, array[dim].attrs) for dim in dims}
    has_map = {"x", "y"} <= set(meant.values())
    if spherical is None:
        has_further = len(dims) > _MOST_AXES or any(is_time(array[dim]) for dim in dims)
        spherical = has_further and array.attrs.get("distances") == "chord in km"
    if spherical and has_map:
        return [dim for dim in dims if meant[dim] not in ("x", "y")]
    if not has_map and len(dims) > 1 and (spherical or len(dims) > _MOST_AXES):
        of_points = [dim for dim in dims if points_of(array, [dim])]
        if of_points:
            return [dim for dim in dims if dim != of_points[-1]]
    times = [dim for dim in dims if is_time(array[dim])]
    further = []
    if len(dims) > _MOST_AXES:
        further = [dim for dim in dims if not meant[dim]] if has_map else times
    left = [dim for dim in dims if dim not in further]
    if not 1 < len(left) <= _MOST_AXES:
        return further
    if has_bins and covariance is None:
        return further + dims_without_distance(array, left)
    if spherical or has_bins or (isinstance(covariance, Covariance) and has_one_length(covariance)):
        return further + [dim for dim in left if dim in times and array.sizes[dim] > 1]
    return further
