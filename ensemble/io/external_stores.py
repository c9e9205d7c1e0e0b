"""The input and output of `ensemble reduce`: any zarr store or NetCDF file, opened by xarray, and its statistics."""

import json
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr

from ensemble.core.errors import InputError, suggest
from ensemble.io.exports import export_statistics
from ensemble.io.reading.cf import mappings_of
from ensemble.reductions.labelling import dataset
from ensemble.reductions.reduction import Results
from ensemble.storage.folder import LocalFolder
from ensemble.storage.remote import folder_at
from ensemble.storage.zarr_format import store_files

_MARK = {"source": "ensemble reduce"}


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
def open_variables(store: str, names: Sequence[str]) -> Iterator[xr.Dataset]:
    """Open the store lazily, with the projections of these variables among its coordinates."""
    with _opened(store) as opened:
        mappings = {key for name in names if name in opened for key in mappings_of(opened[name])}
        yield opened.set_coords([key for key in opened.data_vars if key in mappings])


@contextmanager
def open_variable(store: str, name: str | None, dim: str) -> Iterator[xr.DataArray]:
    """Open the variable `name` lazily. Without a name, open the only one that has realizations along `dim`."""
    with _opened(store) as opened:
        names = list(map(str, opened.data_vars))
        fitting = [key for key in names if dim in opened[key].dims and opened[key].ndim > 1] or names
        if name not in names and (name is not None or len(fitting) != 1):
            problem = "is missing" if name is None else f"is '{name}', which {store} lacks"
            raise InputError(f"{problem}. {suggest(name or '', names)}", "--variable")
        name = name or fitting[0]
        yield opened.set_coords([key for key in mappings_of(opened[name]) if key in names])[name]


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
