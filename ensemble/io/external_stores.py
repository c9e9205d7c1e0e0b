"""The input and output of `ensemble reduce`: any zarr store or NetCDF file, opened by xarray, and its statistics."""

import json
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from ensemble.core.errors import InputError, shown
from ensemble.io.exports import export_statistics
from ensemble.io.reading.cf import cell_areas_of, mappings_of
from ensemble.io.reading.tables import read_columns
from ensemble.reductions.labelling import dataset
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import LocalFolder
from ensemble.storage.remote import folder_at
from ensemble.storage.zarr_format import store_files

_MARK = {"source": "ensemble reduce"}
_STORE_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")


def _open(store: str) -> xr.Dataset:
    folder = folder_at(store, "the store")
    names = set(folder.names())
    if not names:
        raise InputError(f"{store} does not exist, or is empty. Check the path.")
    if "run.json" in names:
        raise InputError(
            f"{store} is a run directory, which already holds its statistics. "
            f"To reduce it anyway, give {store}/fields/level0.zarr."
        )
    if {"zarr.json", ".zgroup", ".zmetadata"} & names:
        with warnings.catch_warnings(action="ignore"):  # xarray warns if the metadata are not consolidated
            return xr.open_dataset(folder.as_zarr_store(), engine="zarr", chunks=None, decode_times=False, cache=False)
    return xr.open_dataset(folder.as_file(), decode_times=False, cache=False)


def _opened(store: str) -> xr.Dataset:
    try:
        return _open(store)
    except InputError:
        raise
    except Exception as error:  # each of xarray's backends has its own exception classes
        cause = str(error).split(". ")[0]
        raise InputError(
            f"{store} cannot be opened as a zarr store or a NetCDF file ({cause}). Check the path."
        ) from None


@contextmanager
def open_store(store: str) -> Iterator[xr.Dataset]:
    """Open it lazily, with the projections of its variables and the areas of their cells among its coordinates."""
    with _opened(store) as opened:
        mappings = {key for array in opened.data_vars.values() for key in mappings_of(array)}
        areas = set(map(cell_areas_of, opened.data_vars.values()))
        yield opened.set_coords([key for key in opened.data_vars if key in mappings | areas])


def read_weights(name: str, data: xr.Dataset) -> xr.DataArray:
    """From a store or a NetCDF file of one variable, or a table with the column `weight` and one for a dimension."""
    if Path(name.rstrip("/")).suffix.lower() not in _STORE_SUFFIXES:
        return _weights_in_table(name, data)
    with open_store(name) as opened:
        bounds = {array.attrs.get("bounds") for array in opened.coords.values()}
        names = [each for each in opened.data_vars if each not in bounds]
        if len(names) != 1:
            raise InputError(f"names {name}, which has the variables {shown(names)}. Give a file of one.", "weights")
        return opened[names[0]].load()


def _weights_in_table(name: str, data: xr.Dataset) -> xr.DataArray:
    dims = {f"dimension {dim}": str(dim) for dim in data.dims}
    table = read_columns(Path(name), {"weight": "weight", **dims}, optional=dims)
    for note in table.notes:
        logging.getLogger("ensemble").warning(note)
    labelled = [role for role in dims if role in table.values]
    if len(labelled) != 1:
        raise InputError(
            f"{table.name} needs the column weight, and just one that is named after a dimension of the data: "
            f"{', '.join(dims.values())}."
        )
    dim = dims[labelled[0]]
    if dim not in data.coords:
        raise InputError(
            f"{table.name} has weights by {dim}, but the data has no coordinate {dim}. Give a NetCDF file."
        )
    return xr.DataArray(table.values["weight"], {dim: table.values[labelled[0]]}, (dim,), Path(name).name)


def with_dates(results: Results) -> xr.Dataset:
    """With times decoded where xarray can, as a reader of the stored statistics sees them."""
    stored = dataset(results)
    with suppress(ValueError, OverflowError, ImportError), warnings.catch_warnings(action="ignore"):
        return stored.assign_coords(xr.decode_cf(stored.coords.to_dataset(), decode_timedelta=False).coords)
    return stored


def check_replaceable(output: str) -> None:
    """Refuse an output that exists, unless an earlier `ensemble reduce` wrote it."""
    folder = folder_at(output, "--output")
    if not folder.names():
        return
    with suppress(Exception):
        if output.endswith(".nc"):
            with xr.open_dataset(folder.as_file()) as earlier:
                attributes = earlier.attrs
        else:
            attributes = json.loads(folder.read("zarr.json") or b"")["attributes"]
        if _MARK.items() <= attributes.items():
            return
    raise InputError(f"is {output}, which exists and was not written by this command. Give another.", "--output")


def write_statistics(results: Results, output: str) -> None:
    results.attributes |= _MARK
    folder = folder_at(output, "--output")
    if not output.endswith(".nc"):
        for name in ["zarr.json", *folder.names()]:
            folder.remove(name)
        for name, data in store_files(results).items():
            folder.write(name, data)
        folder.remove("records")  # where a local folder keeps the files that it is writing
    elif isinstance(folder, LocalFolder):
        export_statistics(dataset(results), folder.path, "netcdf")
    else:
        with tempfile.TemporaryDirectory() as scratch:
            (file,) = export_statistics(dataset(results), Path(scratch, "statistics.nc"), "netcdf")
            folder.write("", file.read_bytes())
