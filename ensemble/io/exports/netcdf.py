"""NetCDF-4 with CF 1.11 metadata: `field(realization, time, z, y, x)`, or all statistics.

The CRS is a grid mapping. Dates are in UTC, and the attribute `time_zone` names any zone that they were given in.

The IOOS compliance checker objects in two cases. It takes x and y for degrees if the grid has neither a CRS nor units
of length. And CF has no name for some projections, such as that of EPSG:28992, which are then given only as WKT.

A file is opened again without HDF5's lock. Nobody else knows it yet, and a process that another thread is just starting
may have inherited the lock of the first opening.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble._version import __version__
from ensemble.io.exports.content import Options, arrays_in, batches, real_parts
from ensemble.io.exports.strips import is_large
from ensemble.numerics.arrays import AnyArray

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
OPTIONS = ()

_LENGTH_UNITS = ("m", "km", "cm", "mm", "µm", "um", "ft", "metre", "meter", "metres", "meters", "foot", "feet")


def write_fields(fields: "xr.DataArray | xr.Dataset", path: Path, options: Options) -> list[Path]:
    fields = fields.transpose("realization", ...)
    _write(fields.coords.to_dataset(), "Realizations of a random field", path)
    for array in arrays_in(fields):
        _append(array, path)
    _store_text_as_characters(path)
    return [path]


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    _write(statistics, "Statistics of an ensemble", path)
    _store_text_as_characters(path)
    return [path]


def _append(fields: "xr.DataArray", path: Path) -> None:
    """Add a variable to the file, a part at a time."""
    import h5netcdf

    attributes = _storable({"long_name": str(fields.name), **fields.attrs})
    auxiliary = [str(name) for name in fields.coords if name not in fields.dims]
    if auxiliary:
        attributes["coordinates"] = " ".join(auxiliary)
    with h5netcdf.File(path, "a", locking=False) as file:
        file.attrs.pop("coordinates", None)  # xarray lists there the coordinates that no variable uses yet
        for dim, size in fields.sizes.items():
            if dim not in file.dimensions:
                file.dimensions[dim] = size
        for name, part in real_parts(str(fields.name), np.empty(0, fields.dtype)).items():
            fill = part.dtype.type(np.nan) if part.dtype.kind == "f" else None
            file.create_variable(name, fields.dims, part.dtype, fillvalue=fill).attrs.update(attributes)
        for span, batch in _parts(fields):
            for name, part in real_parts(str(fields.name), batch).items():
                file.variables[name][span] = part


def _parts(fields: "xr.DataArray") -> Iterator[tuple[Any, AnyArray]]:
    """Batches of realizations or, where one is too large, single chunks."""
    shape = fields.shape[1:] if "realization" in fields.dims else fields.shape
    if not (fields.chunks and is_large(shape)):
        yield from batches(fields)
        return
    chunk_ends = [itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in fields.chunks]
    for ends in itertools.product(*chunk_ends):
        span = tuple(slice(start, stop) for start, stop in ends)
        yield span, fields.variable[span].values


def _write(data: "xr.Dataset", title: str, path: Path) -> None:
    import xarray as xr

    # Built afresh, since the encodings of a zarr store mean nothing to NetCDF.
    variables = {}
    coordinates = {}
    large = [name for name, array in data.data_vars.items() if array.chunks and is_large(array.shape)]
    for name, variable in data.drop_vars(large).variables.items():
        values = variable.values
        encoding: dict[str, Any] = {}
        if values.dtype.kind in "OTU":
            values = np.array(values.tolist(), dtype=object)
            if all(isinstance(value, str) for value in values.flat):
                encoding["dtype"] = "S1"
        if name in data.coords:
            attributes = _storable(_as_cf(str(name), variable.attrs))
            coordinates[name] = xr.Variable(variable.dims, values, attributes, encoding | {"_FillValue": None})
        else:
            for key, part in real_parts(str(name), values).items():
                variables[key] = xr.Variable(variable.dims, part, _storable(variable.attrs), encoding)
    about = {"Conventions": "CF-1.11", "title": title, "history": f"Written by ensemble {__version__}"}
    xr.Dataset(variables, coordinates, about | _storable(data.attrs)).to_netcdf(path, engine="h5netcdf")
    for name in large:
        _append(data[name], path)


def _store_text_as_characters(path: Path) -> None:
    """Make each attribute of text NC_CHAR. h5netcdf writes NC_STRING, which C's nc_get_att_text refuses."""
    import h5py

    with h5py.File(path, "r+", locking=False) as file:
        for node in (file, *file.values()):
            texts = {key: value for key, value in node.attrs.items() if isinstance(value, str)}
            for key, text in texts.items():
                data = text.encode()
                del node.attrs[key]
                node.attrs[key] = np.array(data, h5py.string_dtype("utf-8", max(1, len(data))))


def _as_cf(name: str, attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes of a coordinate, with what CF requires and without claims that it would misread."""
    if name == "crs":
        return {"long_name": "coordinate reference system"} | _grid_mapping(attributes)
    if attributes.get("standard_name") == "realization":
        return {"units": "1", **attributes}
    described = dict(attributes)
    axis = attributes.get("axis")
    if axis == "Z" and not {"positive", "units"} <= attributes.keys():
        del described["axis"]  # a vertical axis must say which way is up, and only a crs tells that
    if axis in ("X", "Y") and attributes.get("units") in _LENGTH_UNITS:
        # Without this name, some programs take it for a longitude or a latitude. GDAL needs the axis in any case.
        described.setdefault("standard_name", f"projection_{axis.lower()}_coordinate")
    return described


def _grid_mapping(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Add CF's own description of the projection, for programs that do not read WKT."""
    import pyproj

    described = pyproj.CRS.from_wkt(attributes["crs_wkt"]).to_cf() if "crs_wkt" in attributes else {}
    return {**described, **attributes}


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF has text, numbers and lists of numbers. Anything else becomes JSON."""

    def is_numeric(entry: object) -> bool:
        return isinstance(entry, int | float | np.number) and np.asarray(entry).dtype.kind in "iuf"

    stored = {}
    for key, value in attributes.items():
        if value is not None and key != "_FillValue":
            plain = value.tolist() if isinstance(value, np.ndarray | np.bool_) else value
            items = plain if isinstance(plain, list | tuple) and plain else [plain]
            fits = isinstance(plain, str) or all(map(is_numeric, items))
            stored[str(key)] = plain if fits else json.dumps(plain, default=str)
    return stored
