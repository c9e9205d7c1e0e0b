"""The stores of a run as xarray datasets. A missing or damaged chunk raises an error, where xarray would give NaN."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import RunError
from ensemble.core.labelled import LabelledArray
from ensemble.execution.lazy import lazy_rows
from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.labelling import dataset, realization_coordinate
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.labels import with_long_axes
from ensemble.reductions.variable_names import chosen_variable
from ensemble.runs.tiles.reading import lazy_array, tiled_statistics
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Contents, Series
from ensemble.storage.zarr_format import read_store


def statistics_dataset(directory: RunDirectory, name: str, variable: str | None = None) -> xr.Dataset:
    """Read statistics into memory. If their store is damaged or being replaced, use the copy in the records."""
    if "tile" in directory.record()["levels"][0]:
        return tiled_statistics(directory.folder, variable)
    path = f"statistics/{name}.zarr"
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
    is_by_tiles = "tile" in directory.record()["levels"][0]
    variables = {}
    for name, array in series.arrays.items():
        shape = (count, *series.shapes[name])
        if is_by_tiles:
            rows = lazy_array(folder, path, array, shape)
        else:
            rows = lazy_rows(partial(_rows, folder, series, name), shape, array.dtype, series.block, "read")
        variables[name] = LabelledArray(array.dims, rows, _without_coordinates(array.attributes))
    numbers = realization_coordinate(np.arange(count), series.scramblings)
    coordinates = {"realization": numbers} | series.frame.coordinates
    return with_long_axes(dataset(Results(variables, coordinates, series.frame.attributes)))
