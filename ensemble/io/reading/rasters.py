"""The axes, the CRS and the mask of a GeoTIFF, an Esri ASCII grid or a NetCDF file, as plain values."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.machine import require_memory
from ensemble.core.wording import listed
from ensemble.io.reading.inputs import brief_cause, local_file, optional_library
from ensemble.io.reading.tables.header import axis_of, is_in_degrees
from ensemble.numerics.arrays import AnyArray

log = logging.getLogger("ensemble")

# By the first bytes of a file. GDAL is told which driver to use, since some of its others would follow links.
_GDAL_DRIVERS = {(b"ii*\0", b"mm\0*", b"ii+\0", b"mm\0+"): "GTiff", (b"ncols", b"nrows"): "AAIGrid"}
_XARRAY_ENGINES = {(b"\x89hdf",): "h5netcdf", (b"cdf\x01", b"cdf\x02"): "scipy", (b"cdf\x05",): "netcdf4"}
_USUAL_NODATA = (-9999, -32767, -32768, -99999)
_STANDARD_NAMES = {
    **dict.fromkeys(("projection_x_coordinate", "longitude"), "x"),
    **dict.fromkeys(("projection_y_coordinate", "latitude"), "y"),
    **dict.fromkeys(("depth", "height", "altitude"), "z"),
}


def read_raster(name: object, variable: str | None = None) -> tuple[Path, dict[str, Any], AnyArray | None]:
    """The file's path, the arguments of a `Grid` with a node at the centre of each of its cells, and their values.

    The values are those of the first band, with NaN for no data. A NetCDF file gives None for them.
    """
    path, start = local_file(name, "raster")
    driver, engine = (
        next((kind for marks, kind in table.items() if start.lstrip().lower().startswith(marks)), None)
        for table in (_GDAL_DRIVERS, _XARRAY_ENGINES)
    )
    if not driver and not engine:
        raise InputError(f"{path} is not a GeoTIFF, an Esri ASCII grid or a NetCDF file. Save it as one of these.")
    if driver and variable is not None:
        raise InputError(f"is {shown(variable)}, but {path} is not a NetCDF file. Leave it out.", "variable")
    try:
        with warnings.catch_warnings(action="ignore"):
            found = _read_image(path, driver) if driver else _read_netcdf(path, str(engine), variable)
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise almost any error
        cause = brief_cause(error.__cause__ or error)
        raise InputError(f"{path} cannot be read{cause}. It may be damaged or cut short. Save it again.") from None
    if found["mask"] is not None and not found["mask"].any():
        raise InputError(f"{path} has no data in any cell, so no node would be left. Check its nodata value.")
    values = found.pop("values", None)
    return path, found | {"mask": None if found["mask"] is None or found["mask"].all() else found["mask"]}, values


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


def _read_image(path: Path, driver: str) -> dict[str, Any]:
    """The mask is that of the first band."""
    rasterio = optional_library("rasterio", f"Reading the raster {path}")
    way_out = f"Resample it to north-up, as with: gdalwarp {path.name} north-up.tif"
    with rasterio.Env(), rasterio.open(path.absolute(), driver=driver) as file:
        width, height, affine = file.width, file.height, file.transform
        if affine.is_identity:
            if file.gcps[0] or file.rpcs:
                raise InputError(f"{path} is placed by control points, but a grid needs straight axes. {way_out}")
            raise InputError(f"{path} has no georeferencing, so its pixels have no size. Add it, or give the axes.")
        # Less than a thousandth of a pixel across the whole raster is rounding.
        if abs(affine.b) * height > 1e-3 * abs(affine.a) or abs(affine.d) * width > 1e-3 * abs(affine.e):
            raise InputError(
                f"{path} is rotated or sheared, but a grid's axes run along x and y. {way_out}. "
                "Or give its cell centres as Points."
            )
        _require_room(path, width * height)
        band, scale, offset = file.read(1, masked=True), file.scales[0], file.offsets[0]
        crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
    is_filled = ~np.ma.getmaskarray(band) & ~np.isnan(band.data)
    if (lowest := float(band.data[is_filled].min(initial=0))) in _USUAL_NODATA or lowest < -1e30:
        log.warning(
            "%s has cells of %g, but that is not its nodata value, so they are part of the grid. To leave them out, "
            "declare it, as with: gdal_edit -a_nodata %r %s",
            *(path.name, lowest, lowest, path.name),
        )
    x = {"start": affine.c + affine.a / 2, "step": affine.a, "size": width}
    y = {"start": affine.f + affine.e / 2, "step": affine.e, "size": height}
    axes = {"lon": x, "lat": y} if _is_in_degrees(crs) else {"x": x, "y": y}
    values = band.data.astype(np.result_type(band.dtype, np.float32), copy=False)
    values[~is_filled] = np.nan
    values *= scale
    values += offset
    return axes | {"crs": crs, "mask": is_filled, "values": values}


def _read_netcdf(path: Path, engine: str, variable: str | None) -> dict[str, Any]:
    import xarray as xr

    if engine == "netcdf4":
        optional_library("netCDF4", f"Reading {path}")
    with xr.open_dataset(path.absolute(), engine=engine, decode_times=False, decode_timedelta=False) as data:
        if variable is not None and variable not in data.data_vars:
            choices = suggest(str(variable), map(str, data.data_vars))
            raise InputError(f"is {shown(variable)}, which is not in {path}. {choices}", "variable")
        axes = _axes(path, data if variable is None else data[variable])
        dims = [axes[axis].name for axis in "zyx" if axis in axes]
        _require_room(path, int(np.prod([data.sizes[dim] for dim in dims], dtype=float)))
        names = data.data_vars if variable is None else [variable]
        masks = {name: _has_data(data[name], dims) for name in names if set(dims) <= set(data[name].dims)}
        mask = np.logical_or.reduce(list(masks.values())) if masks else None
        if any((other != mask).any() for other in masks.values()):
            log.warning(
                "%s: %s have gaps in different places, so the grid has the nodes where any of them has data. "
                "To follow one, name it as the variable.",
                *(path.name, listed(map(shown, masks))),
            )
        crs = _crs(data, list(masks))
        is_spherical = {"x", "y"} <= axes.keys() and (_is_in_degrees(crs) or _is_longitude(axes["x"]))
        if is_spherical and "z" in axes:
            log.warning("%s: left out %s, since a grid on the globe has no third axis.", path.name, shown(dims[0]))
            mask = None if mask is None else mask.any(axis=0)
        if is_spherical:
            return {"lon": axes["x"].values, "lat": axes["y"].values, "crs": crs, "mask": mask}
        units = {item.attrs.get("units") or None for item in axes.values()}
        labels = {"units": units.pop() if len(units) == 1 else None, "crs": crs, "mask": mask}
        return {axis: item.values for axis, item in axes.items()} | labels


def _axes(path: Path, data: Any) -> dict[str, Any]:
    """The coordinates that are x, y and z, by CF's attributes or by their names."""
    found: dict[str, Any] = {}
    for name in (dim for dim in data.dims if dim in data.coords):
        attributes = data[name].attrs
        units = {"degrees_east": "x", "degrees_north": "y"}.get(str(attributes.get("units")))
        stated = str(attributes.get("axis", "")).lower() or _STANDARD_NAMES.get(attributes.get("standard_name"))
        if (axis := stated or units or axis_of(str(name))) in found:
            raise InputError(
                f"{path} has two {axis} axes, {shown(found[axis].name)} and {shown(name)}. "
                "Name the variable whose grid you want."
            )
        if axis in ("x", "y", "z"):
            found[axis] = data[name]
    if not found.keys() & {"x", "y"} and (not found or len(data.dims) > 2):
        raise InputError(
            f"{path} has no axes such as x and y, or lon and lat, only the dimensions {shown(list(data.dims))}. "
            "Rename them. If the grid is curvilinear, give its nodes as Points."
        )
    return found


def _is_longitude(coordinate: Any) -> bool:
    units = str(coordinate.attrs.get("units", "")).lower()
    return units.startswith(("degrees_e", "degree_e")) or (is_in_degrees(coordinate.name) and units[:3] in ("", "deg"))


def _has_data(variable: Any, dims: list[str]) -> AnyArray:
    """True where it has a value at any time, or in any realization. One map is in memory at a time."""
    others = [dim for dim in variable.dims if dim not in dims]
    found = np.zeros([variable.sizes[dim] for dim in dims], bool)
    for index in np.ndindex(*(variable.sizes[dim] for dim in others)):
        found |= variable.isel(dict(zip(others, index, strict=True))).notnull().transpose(*dims).values
        if found.all():
            break
    return found


def _crs(data: Any, names: list[Any]) -> str | None:
    """The WKT of the grid mapping that these variables name, or else of any in the file."""
    import pyproj

    named = [str(data[name].attrs.get("grid_mapping")).partition(":")[0] for name in names]
    for attributes in (data[name].attrs for name in (*named, *data.variables) if name in data.variables):
        if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
            return str(wkt)
        if "grid_mapping_name" in attributes:
            return str(pyproj.CRS.from_cf(attributes).to_wkt())
    return None
