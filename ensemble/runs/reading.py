"""The stores of a run as xarray datasets. A missing or damaged chunk raises an error, where xarray would give NaN."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import RunError
from ensemble.core.labelled import LabelledArray
from ensemble.execution.lazy import lazy_rows
from ensemble.fields.labels import Labels
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import dataset, realization_coordinate
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.labels import with_long_axes
from ensemble.reductions.variable_names import chosen_variable
from ensemble.runs.tiles.reading import lazy_array, tiled_statistics
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import read_without_nodes
from ensemble.storage.zarr_format import read_store

# The statistics at each time and node are read at once up to so many values, so that a later launch leaves them alone.
_LOADED_VALUES = 2**22


def statistics_dataset(directory: RunDirectory, name: str, variable: str | None = None) -> xr.Dataset:
    """Read statistics into memory. If their store is damaged or being replaced, use the copy in the records."""
    if "tile" in directory.record()["levels"][0]:
        return tiled_statistics(directory.folder, variable)
    path = f"statistics/{name}.zarr"
    if "times" in directory.record()["workflow"] and name.removeprefix("level").isdigit():
        return _statistics_in_time(directory, path, variable)
    problem = f"{path} has not been written yet."
    try:
        results = read_store(directory.folder, path)
    except RunError as error:
        results = None
        problem = str(error)
    results = results or (directory.load("results") or {}).get(name)
    if results is None:
        raise RunError(f"{directory.folder.location}: {problem}")
    results = chosen_variable(results, variable)
    variables = {
        key: array._replace(attributes=_without_coordinates(array.attributes))
        for key, array in results.variables.items()
    }
    return dataset(replace(results, variables=variables)).copy(deep=True)


def _statistics_in_time(directory: RunDirectory, path: str, variable: str | None) -> xr.Dataset:
    """Those at each time and node are lazy, unless they are small."""
    from ensemble.storage.time import COUNTS

    folder = directory.folder
    results, in_pieces = read_without_nodes(folder, path, lambda array: "time" in array.dims)
    if results is None:
        raise RunError(f"{folder.location}: {path} has not been written yet.")
    is_small = sum(math.prod(shape) for _, shape in in_pieces.values()) <= _LOADED_VALUES
    variables = {}
    for name, (array, shape) in in_pieces.items():
        values = array.read(folder, path, shape).copy() if is_small else lazy_array(folder, path, array, shape)
        variables[name] = LabelledArray(array.dims, values, _without_coordinates(array.attributes))
    counts = variables.pop(COUNTS)
    for name, (dims, values, attributes) in results.variables.items():
        variables[name] = LabelledArray(dims, values.copy(), _without_coordinates(attributes))
    chosen = chosen_variable(replace(results, variables=variables), variable)
    if not directory.progress().get("at_rest"):  # some times may be ahead of the others
        chosen.variables[COUNTS] = counts
    return dataset(chosen)


def _without_coordinates(attributes: dict[str, Any]) -> dict[str, Any]:
    """xarray adds the attribute `coordinates` by itself when it writes."""
    return {key: value for key, value in attributes.items() if key != "coordinates"}


def _rows(folder: Folder, series: Series, name: str, first: int, count: int) -> AnyArray:
    start = first - first % series.block
    blocks = [series.read(folder, name, block_start) for block_start in range(start, first + count, series.block)]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return rows[first - start : first - start + count]


def series_dataset(directory: RunDirectory, path: str, count: int) -> xr.Dataset:
    """The first `count` realizations of a store of fields or of outputs, read lazily."""
    folder = directory.folder
    contents = directory.load("stores") or Contents()
    series = {store.path: store for store in contents.series}.get(path)
    if series is None or (count and folder.read(f"{path}/zarr.json") is None):
        if not count:
            raise RunError(f"{folder.location}: {path} has not been written yet.")
        way_out = "Copy the whole run, or repair it with: ensemble verify --repair"
        raise RunError(f"{folder.location} lacks {path} or its records. {way_out}")
    record = directory.record()
    is_in_pieces = "tile" in record["levels"][0] or ("times" in record["workflow"] and path.startswith("fields/"))
    variables = {}
    for name, array in series.arrays.items():
        shape = (count, *series.shapes[name])
        if is_in_pieces:
            rows = lazy_array(folder, path, array, shape)
        else:
            rows = lazy_rows(partial(_rows, folder, series, name), shape, array.dtype, series.block, "read")
        variables[name] = LabelledArray(array.dims, rows, _without_coordinates(array.attributes))
    numbers = realization_coordinate(np.arange(count), series.scramblings)
    components = Labels().in_run(record).components_of(numbers.values) if path.startswith(("fields/", "model/")) else {}
    components = {name: along for name, along in components.items() if name not in variables}
    coordinates = {"realization": numbers} | components | series.frame.coordinates
    return with_long_axes(dataset(Results(variables, coordinates, series.frame.attributes)))
