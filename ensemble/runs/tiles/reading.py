"""The stores of a run by tiles as lazy datasets, of which a selection reads only the chunks that it touches."""

from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ensemble.core.errors import RunError
from ensemble.core.labelled import LabelledArray
from ensemble.execution.lazy import lazy_windows
from ensemble.reductions.labelling import dataset
from ensemble.reductions.tiles.labels import with_long_axes
from ensemble.reductions.variable_names import chosen_variable
from ensemble.storage.folder import Folder
from ensemble.storage.tiles import COUNTS, STATISTICS, read_box, read_without_nodes
from ensemble.storage.zarr_format import ArrayLayout


def lazy_array(folder: Folder, store: str, array: ArrayLayout, shape: tuple[int, ...]) -> Any:
    return lazy_windows(partial(read_box, folder, store, array), shape, array.dtype, array.chunk, "read", False)


def tiled_statistics(folder: Folder, variable: str | None = None) -> xr.Dataset:
    """Those at the nodes are lazy, and the others are in memory."""
    results, at_nodes = read_without_nodes(folder, STATISTICS)
    if results is None:
        raise RunError(f"{folder.location}: {STATISTICS} has not been written yet.")
    variables = {
        name: _without_coordinates(array.dims, lazy_array(folder, STATISTICS, array, shape), array.attributes)
        for name, (array, shape) in at_nodes.items()
    }
    for name, (dims, values, attributes) in results.variables.items():
        variables[name] = _without_coordinates(dims, values.copy(), attributes)
    chosen = chosen_variable(replace(results, variables=variables), variable)
    chosen.variables[COUNTS] = variables[COUNTS]  # it holds for every variable
    return with_long_axes(dataset(chosen))


def _without_coordinates(dims: tuple[str, ...], values: Any, attributes: dict[str, Any]) -> LabelledArray:
    """xarray adds that attribute by itself when it writes."""
    return LabelledArray(dims, values, {key: value for key, value in attributes.items() if key != "coordinates"})
