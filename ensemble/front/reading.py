"""The stores of a run as lazy datasets that never pass off a gap as data."""

from functools import partial

import numpy as np
import xarray as xr

from ensemble.base.arrays import AnyArray
from ensemble.base.errors import RunError
from ensemble.execution.lazy import lazy_rows
from ensemble.reductions.labelling import dataset, realization_coordinate
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series


def stores_of(directory: RunDirectory) -> dict[str, Series]:
    outputs = (directory.load("results") or {}).get("outputs", ())
    return {series.path: series for series in (*(directory.load("stores") or ()), *outputs)}


def _rows(folder: Folder, series: Series, name: str, first: int, count: int) -> AnyArray:
    start = first - first % series.block
    blocks = [series.read(folder, name, at) for at in range(start, first + count, series.block)]
    return (blocks[0] if len(blocks) == 1 else np.concatenate(blocks))[first - start : first - start + count]


def series_dataset(directory: RunDirectory, path: str, count: int) -> xr.Dataset:
    folder = directory.folder
    series = {item.path: item for item in directory.load("stores") or ()}.get(path) or stores_of(directory).get(path)
    if series is None or (count and folder.read(f"{path}/zarr.json") is None):
        raise RunError(
            f"{folder.location} lacks {path} or its records. Copy the whole run, or run it again to mend it."
        )
    variables = {}
    for name, array in series.arrays.items():
        rows = lazy_rows(
            partial(_rows, folder, series, name), (count, *series.shapes[name]), array.dtype, series.block, "read"
        )
        variables[name] = (
            array.dims,
            rows,
            {key: item for key, item in array.attributes.items() if key != "coordinates"},
        )
    coordinates = {"realization": realization_coordinate(np.arange(count))} | series.frame.coordinates
    return dataset(Results(variables, coordinates, series.frame.attributes))
