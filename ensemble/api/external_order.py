"""The order of an external ensemble's nodes: rising for the lags, and the user's own again for the results."""

import logging
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_layout import POINT_DIMS
from ensemble.core.errors import InputError, shown
from ensemble.core.labelled import LabelledArray
from ensemble.domains.widths import is_monotonic, unwrapped
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results


def sorting_of(array: xr.DataArray, dims: tuple[Hashable, ...]) -> dict[Hashable, AnyArray]:
    """The indices that sort each axis whose nodes are out of order, where a step would not lead to a neighbour."""
    sorting = {}
    for dim in dims:
        if dim not in array.coords or array[dim].dtype.kind not in "iufMm" or str(dim).lower() in POINT_DIMS:
            continue
        labels = unwrapped(array[dim])
        order = np.argsort(labels)
        if not is_monotonic(labels[order]):
            logging.getLogger("ensemble").warning(
                "%s has repeated or missing coordinates, so lags along it count positions, and are no distances. "
                "Leave those nodes out, as with drop_duplicates.",
                shown(dim),
            )
        elif not is_monotonic(labels):
            sorting[dim] = order
    return sorting


def check_mean_is_labelled(mean: Any, sorting: Mapping[Hashable, AnyArray]) -> None:
    """One that is taken by position would not follow the sorted nodes."""
    for dim in sorting:
        is_along = dim in mean.dims if isinstance(mean, xr.DataArray) else isinstance(mean, np.ndarray | list | tuple)
        if is_along and np.ndim(mean) and dim not in getattr(mean, "coords", ()):
            raise InputError(
                f"has no coordinates along {shown(dim)}, where the data's are out of order. Give it as a DataArray "
                "with them.",
                "mean",
            )


def unsorted(results: Results, sorting: Mapping[Hashable, AnyArray], axes: Mapping[str, Hashable]) -> Results:
    """With the nodes in the data's order again. `axes` has the data's dimension for each of the results'."""

    def restored(array: LabelledArray) -> LabelledArray:
        for number, axis in enumerate(array.dims):
            if axes.get(axis) in sorting:
                array = array._replace(values=np.take(array.values, np.argsort(sorting[axes[axis]]), number))
        return array

    variables = {name: restored(array) for name, array in results.variables.items()}
    coordinates = {name: restored(array) for name, array in results.coordinates.items()}
    return Results(variables, coordinates, results.attributes)


def stacked_levels(data: xr.DataArray | xr.Dataset) -> dict[Hashable, list[Hashable]]:
    """The coordinates from which each stacked dimension is made."""
    indexes = {dim: data.indexes[dim] for dim in data.dims if dim in data.indexes}
    return {dim: list(index.names) for dim, index in indexes.items() if index.nlevels > 1}


def restacked(results: xr.Dataset, levels: Mapping[Hashable, list[Hashable]]) -> xr.Dataset:
    """With the data's MultiIndexes, so that `unstack` works."""
    for dim, names in levels.items():
        if all(name in results.coords and results[name].dims == (dim,) for name in names):
            index: Any = {dim: names}
            results = results.drop_vars([dim], errors="ignore").set_index(index)
    return results
