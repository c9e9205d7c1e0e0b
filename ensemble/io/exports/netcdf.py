"""NetCDF-4 with CF metadata."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.io.exports.content import Options, arrays_in, batches, real_parts
from ensemble.io.exports.strips import is_large
from ensemble.numerics.arrays import AnyArray

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
OPTIONS = ()


def write_fields(fields: "xr.DataArray | xr.Dataset", path: Path, options: Options) -> list[Path]:
    fields = fields.transpose("realization", ...)
    write_statistics(fields.coords.to_dataset(), path, options)
    for array in arrays_in(fields):
        _append(array, path)
    return [path]


def _append(fields: "xr.DataArray", path: Path) -> None:
    """Add a variable to the file, a part at a time."""
    import h5netcdf

    attributes = _storable(fields.attrs)
    if auxiliary := [str(name) for name in fields.coords if name not in fields.dims]:
        attributes["coordinates"] = " ".join(auxiliary)
    with h5netcdf.File(path, "a") as file:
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
    if not (fields.chunks and is_large(fields.shape["realization" in fields.dims :])):
        yield from batches(fields)
        return
    for where in itertools.product(*(itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in fields.chunks)):
        yield (span := tuple(itertools.starmap(slice, where))), fields.variable[span].values


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    import xarray as xr

    # Built afresh, since the encodings of a zarr store mean nothing to NetCDF.
    variables: dict[str, Any] = {}
    coordinates = {}
    large = [name for name, item in statistics.data_vars.items() if item.chunks and is_large(item.shape)]
    for name, variable in statistics.drop_vars(large).variables.items():
        values = variable.values
        if values.dtype.kind in "OTU":
            values = np.array(values.tolist(), dtype=object)
        attributes = _storable(_grid_mapping(variable.attrs) if name == "crs" else variable.attrs)
        if name in statistics.coords:
            coordinates[name] = xr.Variable(variable.dims, values, attributes, {"_FillValue": None})
        else:
            variables |= {key: (variable.dims, part, attributes) for key, part in real_parts(str(name), values).items()}
    dataset = xr.Dataset(variables, coordinates, {"Conventions": "CF-1.9"} | _storable(statistics.attrs))
    dataset.to_netcdf(path, engine="h5netcdf")
    for name in large:
        _append(statistics[name], path)
    return [path]


def _grid_mapping(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Add CF's own description of the projection, for programs that do not read WKT."""
    import pyproj

    described = pyproj.CRS.from_wkt(attributes["crs_wkt"]).to_cf() if "crs_wkt" in attributes else {}
    return {**described, **attributes}


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF has text, numbers and lists of numbers. Anything else becomes JSON."""

    def is_numeric(item: object) -> bool:
        return isinstance(item, int | float | np.number) and np.asarray(item).dtype.kind in "iuf"

    stored = {}
    for key, value in attributes.items():
        if value is not None and key != "_FillValue":
            plain = value.tolist() if isinstance(value, np.ndarray | np.bool_) else value
            items = plain if isinstance(plain, list | tuple) and plain else [plain]
            fits = isinstance(plain, str) or all(map(is_numeric, items))
            stored[str(key)] = plain if fits else json.dumps(plain, default=str)
    return stored
