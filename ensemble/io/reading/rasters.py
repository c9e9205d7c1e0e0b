"""The axes, the CRS and the mask of a GeoTIFF, an Esri ASCII grid or a NetCDF file, as plain values."""

import logging
import math
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.machine import require_memory
from ensemble.core.wording import listed
from ensemble.io.reading.cf import ValidValues, axis_meant_by, is_longitude, mapping_for
from ensemble.io.reading.esri import checked_grid, is_esri_grid
from ensemble.io.reading.inputs import brief_cause, local_file, optional_library
from ensemble.numerics.arrays import AnyArray, spans

log = logging.getLogger("ensemble")

# By the first bytes of a file. GDAL is told which driver to use, since some of its others would follow links.
_TIFF_MARKS = (b"ii*\0", b"mm\0*", b"ii+\0", b"mm\0+")
_XARRAY_ENGINES = {(b"\x89hdf",): "h5netcdf", (b"cdf\x01", b"cdf\x02"): "scipy", (b"cdf\x05",): "netcdf4"}
_MAPPING_ATTRIBUTES = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_USUAL_NODATA = (-9999, -32767, -32768, -99999)
# The mask is found from this many values at a time, or from one map.
_VALUES_AT_A_TIME = 2**21
# A rotated raster's steps and angle keep this many digits, which drops the rounding of its sines and cosines.
_DIGITS = 14


@dataclass(frozen=True, eq=False)
class Raster:
    path: Path
    arguments: dict[str, Any]  # of a `Grid` with a node at the centre of each cell
    values: AnyArray | None = None  # of the first band, with NaN for no data. A NetCDF file gives none.
    released: "Raster | None" = None  # as earlier releases misread the file, which their runs go on with


def xarray_engine(start: bytes) -> str | None:
    """That which reads a NetCDF file with these first bytes. None for any other file."""
    mark = start.lstrip().lower()
    return next((kind for marks, kind in _XARRAY_ENGINES.items() if mark.startswith(marks)), None)


def read_raster(name: object, variable: str | None = None) -> Raster:
    path, start = local_file(name, "raster")
    mark = start.lstrip().lower()
    engine = xarray_engine(start)
    if not (engine or mark.startswith(_TIFF_MARKS) or is_esri_grid(start)):
        raise InputError(f"{path} is not a GeoTIFF, an Esri ASCII grid or a NetCDF file. Save it as one of these.")
    if not engine and variable is not None:
        raise InputError(f"is {shown(variable)}, but {path} is not a NetCDF file. Leave it out.", "variable")
    try:
        with warnings.catch_warnings(action="ignore"):
            if engine:
                raster = _read_netcdf(path, engine, variable)
            elif mark.startswith(_TIFF_MARKS):
                raster = _read_image(path, path, "GTiff")
            else:
                raster = _read_esri(path, start)
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost any error
        cause = brief_cause(error.__cause__ or error)
        raise InputError(f"{path} cannot be read{cause}. It may be damaged or cut short. Save it again.") from None
    mask = raster.arguments["mask"]
    if mask is not None and not mask.any():
        raise InputError(f"{path} has no data in any cell, so no node would be left. Check its nodata value.")
    return raster


def _unless_full(mask: AnyArray) -> AnyArray | None:
    return None if mask.all() else mask


def _require_room(path: Path, cells: int) -> None:
    try:
        require_memory(16 * cells, f"its {cells:,} cells", "Clip or resample it", "")
    except InputError as error:
        raise InputError(f"{path} {error}") from None


def _is_in_degrees(wkt: str | None) -> bool:
    """Whether a CRS gives true longitudes and latitudes, which one with a rotated pole does not."""
    import pyproj

    crs = pyproj.CRS.from_wkt(wkt) if wkt else None
    return bool(crs and crs.is_geographic and not crs.is_derived and crs.axis_info[0].unit_name.lower()[:3] == "deg")


def _read_esri(path: Path, start: bytes) -> Raster:
    with checked_grid(path, start) as grid:
        # GDAL's own choice for integers has no NaN, and only 32 bits.
        options = {"DATATYPE": "Float64"} if grid.has_only_integers else {}
        raster = _read_image(path, grid.path, "AAIGrid", **options)
    if grid.has_words:
        with suppress(OSError, InputError):
            return replace(raster, released=_read_image(path, path, "AAIGrid"))
    return raster


def _read_image(path: Path, source: Path, driver: str, **options: str) -> Raster:
    """The first band of `source`, which is the file at `path` or a copy of it."""
    rasterio = optional_library("rasterio", f"Reading the raster {path}")
    way_out = f"Resample it to north-up, as with: gdalwarp {path.name} north-up.tif"
    with rasterio.Env(), rasterio.open(source.absolute(), driver=driver, **options) as file:
        width = file.width
        height = file.height
        affine = file.transform
        if affine.is_identity:
            if file.gcps[0] or file.rpcs:
                raise InputError(f"{path} is placed by control points, but a grid needs straight axes. {way_out}")
            raise InputError(f"{path} has no georeferencing, so its pixels have no size. Add it, or give the axes.")
        # Less than a thousandth of a pixel across the whole raster is rounding.
        is_turned = abs(affine.b) * height > 1e-3 * abs(affine.a) or abs(affine.d) * width > 1e-3 * abs(affine.e)
        across = math.hypot(affine.a, affine.d)
        if is_turned and abs(affine.a * affine.b + affine.d * affine.e) * height >= 1e-3 * across**2:
            raise InputError(
                f"{path} is sheared, but a grid's axes are at right angles. {way_out}. "
                "Or give its cell centres as Points."
            )
        _require_room(path, width * height)
        band = file.read(1, masked=True)
        scale = file.scales[0]
        offset = file.offsets[0]
        crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
    is_filled = ~np.ma.getmaskarray(band) & ~np.isnan(band.data)
    lowest = float(band.data[is_filled].min(initial=0))
    if lowest in _USUAL_NODATA or lowest < -1e30:
        log.warning(
            "%s has cells of %g, but that is not its nodata value, so they are part of the grid. To leave them out, "
            "declare it, as with: gdal_edit -a_nodata %r %s",
            *(path.name, lowest, lowest, path.name),
        )
    x = {"start": affine.c + affine.a / 2, "step": affine.a, "size": width}
    y = {"start": affine.f + affine.e / 2, "step": affine.e, "size": height}
    axes: dict[str, Any] = {"lon": x, "lat": y} if _is_in_degrees(crs) else {"x": x, "y": y}
    if is_turned:
        if "lon" in axes:
            raise InputError(f"{path} is rotated, but longitudes and latitudes run east and north. {way_out}")
        axes = _turned_axes(affine, width, height)
    values = band.data.astype(np.result_type(band.dtype, np.float32), copy=False)
    values[~is_filled] = np.nan
    values *= scale
    values += offset
    return Raster(path, axes | {"crs": crs, "mask": _unless_full(is_filled)}, values)


def _turned_axes(affine: Any, width: int, height: int) -> dict[str, Any]:
    """They count from the corner with the least x and y, as MODFLOW's do."""
    across = math.hypot(affine.a, affine.d)
    down = (affine.a * affine.e - affine.b * affine.d) / across
    rows_before = height if down < 0 else 0
    across, down = (float(f"{step:.{_DIGITS}g}") for step in (across, down))
    return {
        "x": {"start": across / 2, "step": across, "size": width},
        "y": {"start": down * (0.5 - rows_before), "step": down, "size": height},
        "origin": (affine.c + affine.b * rows_before, affine.f + affine.e * rows_before),
        "rotation": float(f"{math.degrees(math.atan2(affine.d, affine.a)):.{_DIGITS}g}"),
    }


def _read_netcdf(path: Path, engine: str, variable: str | None) -> Raster:
    import xarray as xr

    if engine == "netcdf4":
        optional_library("netCDF4", f"Reading {path}")
    with xr.open_dataset(path.absolute(), engine=engine, decode_times=False, decode_timedelta=False) as data:
        return raster_in(data, variable, path)


def raster_in(
    data: Any,
    variable: Hashable,
    path: Path,
    has_mask: bool = True,
    axes: dict[str, Any] | None = None,
    is_spherical: bool | None = None,
) -> Raster:
    """That of a Dataset, which messages call `path`. What is not given of `axes` and `is_spherical` follows from CF."""
    if variable is not None and variable not in data.data_vars:
        choices = suggest(str(variable), map(str, data.data_vars))
        raise InputError(f"is {shown(variable)}, which is not in {path}. {choices}", "variable")
    axes = axes or axes_in(data if variable is None else data[variable], path)
    dims = [axes[axis].name for axis in "zyx" if axis in axes]
    names = data.data_vars if variable is None else [variable]
    fields = [data[name] for name in names if set(dims) <= set(data[name].dims)]
    if has_mask:
        _require_room(path, int(np.prod([data.sizes[dim] for dim in dims], dtype=float)))
    mask, released_mask = _joint_masks(path, fields if has_mask else [], dims)
    present = [name for name, array in data.variables.items() if _MAPPING_ATTRIBUTES & array.attrs.keys()]
    mapping = mapping_for(dims, fields, present)
    crs = _wkt(data, mapping)
    if is_spherical is None:
        is_spherical = is_on_the_globe(axes, crs)
    if is_spherical and "z" in axes:
        log.warning("%s: left out %s, since a grid on the globe has no third axis.", path.name, shown(dims[0]))
        mask = np.asarray(mask.any(axis=0))
        released_mask = np.asarray(released_mask.any(axis=0))
    if is_spherical:
        arguments = {"lon": axes["x"].values, "lat": axes["y"].values}
    else:
        units = {coordinate.attrs.get("units") or None for coordinate in axes.values()}
        arguments = {axis: coordinate.values for axis, coordinate in axes.items()}
        arguments["units"] = units.pop() if len(units) == 1 else None
        placed = axes["x"].attrs if "x" in axes else {}
        if "origin_easting" in placed:  # as a rotated grid labels its fields
            arguments["origin"] = (float(placed["origin_easting"]), float(placed["origin_northing"]))
            arguments["rotation"] = float(placed["rotation"])
    first_named = (str(field.attrs.get("grid_mapping")).partition(":")[0] for field in fields)
    released_mapping = next((name for name in (*first_named, *present) if name in present), None)
    released = None
    if released_mapping != mapping or not np.array_equal(mask, released_mask):
        misread = {"crs": _wkt(data, released_mapping), "mask": _unless_full(released_mask)}
        released = Raster(path, arguments | misread)
    return Raster(path, arguments | {"crs": crs, "mask": _unless_full(mask)}, released=released)


def is_on_the_globe(axes: dict[str, Any], crs: str | None) -> bool:
    return {"x", "y"} <= axes.keys() and (_is_in_degrees(crs) or is_longitude(axes["x"]))


def _joint_masks(path: Path, fields: list[Any], dims: list[str]) -> tuple[AnyArray, AnyArray]:
    """Where any of the fields has data, and the same as earlier releases read it."""
    masks = [_has_data(field, dims) for field in fields]
    mask, released_mask = np.logical_or.reduce(masks) if masks else np.ones((2, 1), bool)
    if any((other != mask).any() for other, _ in masks):
        log.warning(
            "%s: %s have gaps in different places, so the grid has the nodes where any of them has data. "
            "To follow one, name it as the variable.",
            *(path.name, listed(shown(field.name) for field in fields)),
        )
    return mask, released_mask


def axes_in(data: Any, path: Path) -> dict[str, Any]:
    """The coordinates that are x, y and z, by CF's attributes or by their names."""
    axes: dict[str, Any] = {}
    for name in (dim for dim in data.dims if dim in data.coords):
        axis = axis_meant_by(name, data[name].attrs)
        if axis in axes:
            raise InputError(
                f"{path} has two {axis} axes, {shown(axes[axis].name)} and {shown(name)}. "
                "Name the variable whose grid you want."
            )
        if axis:
            axes[axis] = data[name]
    if not axes.keys() & {"x", "y"} and (not axes or len(data.dims) > 2):
        raise InputError(
            f"{path} has no axes such as x and y, or lon and lat, only the dimensions {shown(list(data.dims))}. "
            "Rename them. If the grid is curvilinear, give its nodes as Points."
        )
    return axes


def _has_data(variable: Any, dims: list[str]) -> tuple[AnyArray, AnyArray]:
    """Where it has a valid value at any time, or in any realization, and where it has any value but NaN.

    Some maps are in memory at a time: those that share chunks, as far as they fit.
    """
    others = [dim for dim in variable.dims if dim not in dims]
    valid = ValidValues.of(variable)
    has_valid = np.zeros([variable.sizes[dim] for dim in dims], bool)
    has_any = has_valid.copy()
    lengths = []
    room = max(1, _VALUES_AT_A_TIME // max(1, has_valid.size))
    for dim in others:
        lengths.append(max(1, min(room, variable.variable.chunksizes.get(dim, variable[dim].shape)[0])))
        room //= lengths[-1]
    for ends in product(*(spans(0, variable.sizes[dim], length) for dim, length in zip(others, lengths, strict=True))):
        where = {dim: slice(*span) for dim, span in zip(others, ends, strict=True)}
        layers = variable.variable.isel(where).compute().transpose(*others, *dims)
        has_any |= layers.notnull().any(others).values
        has_valid |= layers.copy(data=valid.blank_others(layers.values)).notnull().any(others).values
        # A lazy field of this package has the same gaps in every realization.
        if has_valid.all() or (variable.chunks and "masked_nodes" in variable.attrs and has_valid.any()):
            break
    return has_valid, has_any


def _wkt(data: Any, mapping: Hashable) -> str | None:
    import pyproj

    if mapping is None:
        return None
    attributes = data[mapping].attrs
    return str(attributes.get("crs_wkt") or attributes.get("spatial_ref") or pyproj.CRS.from_cf(attributes).to_wkt())
