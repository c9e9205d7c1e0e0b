"""The dimensions and coordinates of the arrays of a user's statistic, which its state keeps beside their values.

If the statistics already have a dimension with other coordinates, the user's gets its variable's name in front.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.core.saving import Saveable
from ensemble.domains.alignment import indices_of
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import storable
from ensemble.reductions.reduction import Results


@dataclass(frozen=True, eq=False)
class Labels(Saveable):
    """Of one array. The domain's own scattered places are left out, as they would swell a state."""

    dims: tuple[str, ...]
    coordinates: dict[str, tuple[str, AnyArray]]  # each one's dimension and values

    def along(self, dim: str) -> dict[str, AnyArray]:
        """The values of the coordinates along one dimension, by their names."""
        return {name: values for name, (its_dim, values) in self.coordinates.items() if its_dim == dim}

    def index(self, dim: str) -> AnyArray | None:
        return self.along(dim).get(dim)


def labels_of(array: Any, grid: Domain) -> Labels | None:
    """None unless it is a DataArray, a Series or a DataFrame."""
    if hasattr(array, "iloc"):
        import xarray as xr

        array = xr.DataArray(array)
    if not hasattr(array, "coords") or not array.ndim:
        return None
    of_grid = grid.coordinates()
    coordinates = {}
    for name, along in array.coords.items():
        is_the_grids = name in of_grid and along.dims == of_grid[name][0] and np.array_equal(along, of_grid[name][1])
        if along.ndim == 1 and (name in array.dims or not is_the_grids):
            coordinates[str(name)] = str(along.dims[0]), storable(along)
    return Labels(tuple(map(str, array.dims)), coordinates)


def relabelled(values: AnyArray, labels: Labels) -> Any:
    import xarray as xr

    return xr.DataArray(values, labels.coordinates, labels.dims)


def reordered(values: AnyArray, labels: Labels, wanted: Labels) -> tuple[AnyArray, Labels]:
    """With its dimensions and its indexes in the wanted order, as far as it has the same ones."""
    if sorted(labels.dims) != sorted(wanted.dims):
        return values, labels
    values = values.transpose([labels.dims.index(dim) for dim in wanted.dims])
    coordinates = dict(labels.coordinates)
    for axis, dim in enumerate(wanted.dims):
        index = labels.index(dim)
        wanted_index = wanted.index(dim)
        if index is None or wanted_index is None or len(wanted_index) != values.shape[axis]:
            continue
        with suppress(InputError):
            order = indices_of(wanted_index, index, dim)
            values = values.take(order, axis)
            coordinates |= {name: (dim, along[order]) for name, along in labels.along(dim).items()}
    return values, Labels(wanted.dims, coordinates)


def merged_labels(first: Labels, second: Labels) -> Labels:
    """With the coordinates on which both agree."""
    coordinates = {
        name: (dim, along)
        for name, (dim, along) in first.coordinates.items()
        if name in second.coordinates and np.array_equal(along, second.coordinates[name][1])
    }
    return Labels(first.dims, coordinates)


def add_variable(
    results: Results, name: str, values: AnyArray, labels: Labels | None, grid: Domain, siblings: Iterable[str]
) -> None:
    """A plain array in the grid's shape is on the grid. A dimension that means something else there is renamed."""
    if labels is None:
        numbered = tuple(f"{name}_dim{axis}" for axis in range(values.ndim))
        labels = Labels(grid.dims if values.shape == grid.shape else numbered, {})
    indexes = {
        key: (key, np.asarray(along.values)) for key, along in results.coordinates.items() if along.dims == (key,)
    }
    values, labels = reordered(values, labels, Labels(labels.dims, indexes))

    taken = {*results.variables, *siblings}
    dims = []
    for dim, size in zip(labels.dims, values.shape, strict=True):
        coordinates = labels.along(dim)
        is_free = dim not in taken and _fits(results, dim, size, coordinates, grid)
        new_dim = dim if is_free else f"{name}_{dim}"
        dims.append(new_dim)
        for key, along in coordinates.items():
            new_key = key if is_free and key not in taken else f"{name}_{key}"
            stored = along if along.dtype.kind in "iuf" else along.astype(object)
            results.coordinates.setdefault(new_key, LabelledArray((new_dim,), stored, {}))

    if grid.mask is not None and set(grid.dims) <= set(dims):
        axes = [dims.index(dim) for dim in grid.dims]
        last = range(-len(axes), 0)
        values = np.moveaxis(masked(np.moveaxis(values, axes, last), grid.mask), last, axes)
    results.variables[name] = LabelledArray(tuple(dims), values, {})


def _fits(results: Results, dim: str, size: int, along: dict[str, AnyArray], grid: Domain) -> bool:
    """Whether the results lack this dimension, or have it with the same size and coordinates."""
    for dims, values, _ in (results.variables | results.coordinates).values():
        if dim in dims and np.shape(values)[dims.index(dim)] != size:
            return False
    if dim in results.coordinates and results.coordinates[dim].dims != (dim,):
        return False
    if dim in results.coordinates and dim not in along and dim not in grid.dims:
        return False
    shared = along.keys() & results.coordinates.keys()
    return all(
        results.coordinates[key].dims == (dim,) and np.array_equal(results.coordinates[key].values, along[key])
        for key in shared
    )
