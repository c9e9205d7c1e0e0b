"""GeoTIFF, north up or rotated, with a pixel centred on each node and NaN as nodata. Each band has its attributes."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.domains.axis import Axis
from ensemble.io.exports.blocks import Blocks, Layers, labelled
from ensemble.io.exports.content import Options, is_single
from ensemble.io.exports.model_grids import on_plan
from ensemble.io.exports.strips import planes, strips
from ensemble.io.reading.inputs import brief_cause, optional_library
from ensemble.numerics.arrays import AnyArray

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".tif", ".tiff")
OPTIONS = ("z",)

_MOST_BANDS = 65_535  # the format's limit
_NOT_TAGS = ("bidx", "ns")  # rasterio takes these for its own arguments
_CACHE_BYTES = 2**27  # GDAL would otherwise keep a twentieth of the machine's memory

# Its description, values and attributes.
Band = tuple[str, AnyArray, dict[str, str]]


def write_fields(fields: "xr.DataArray", path: Path, options: Options) -> list[Path]:
    """On a map, one file with a band for each realization or, in time, a file for each with a band for each step.

    In 3-d, each realization and step is a file, with a band for each layer.
    """
    fields = on_plan(fields, options.model_grid) if "layer" in fields.dims else fields
    blocks = Blocks.of(fields, options, "GeoTIFF")
    arrays = blocks.realizations(fields)
    if "z" in blocks.nodes.dims:
        return _write_volumes(blocks, arrays, path, is_single(fields))
    parts = 2 if fields.dtype.kind == "c" else 1
    is_float32 = fields.dtype.char in "fF"
    times = blocks.nodes.times
    if not times or len(times) == 1:
        bands = (_band(blocks, f"realization {array.name}", array) for array in arrays)
        return [_write(_profile(blocks, parts * fields.sizes["realization"]), bands, is_float32, path)]
    profile = _profile(blocks, parts * len(times), "times")
    files = []
    for number, series in groupby(arrays, lambda array: array.name.partition("-")[0]):
        bands = (_band(blocks, f"{times.text(array.step)} {array.name[len(number) + 1 :]}", array) for array in series)
        file = path if fields.sizes["realization"] == 1 else labelled(path, number)
        files.append(_write(profile, bands, is_float32, file))
    return files


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    """On a map, each step is a file, with a band for each statistic."""
    statistics = on_plan(statistics, options.model_grid) if "layer" in statistics.dims else statistics
    blocks = Blocks.of(statistics, options, "GeoTIFF")
    if "z" in blocks.nodes.dims:
        return _write_volumes(blocks, blocks.statistics(statistics), path, False)
    files = []
    for step, arrays in groupby(blocks.statistics(statistics), lambda array: array.step):
        bands = [_band(blocks, array.name, array) for array in arrays]
        stamp = blocks.nodes.stamp(step, options)
        files.append(_write(_profile(blocks, len(bands)), bands, False, labelled(path, stamp) if stamp else path))
    return files


def _band(blocks: Blocks, description: str, array: Layers) -> Band:
    return description.strip(), array.values[0], _attributes(blocks, array)


def _attributes(blocks: Blocks, array: Layers) -> dict[str, str]:
    times = blocks.nodes.times
    return blocks.nodes.attributes_of(array.name) | ({"time": times.text(array.step)} if times else {})


def _write_volumes(blocks: Blocks, arrays: Iterator[Layers], path: Path, is_single: bool) -> list[Path]:
    profile = _profile(blocks, blocks.shape[0])
    label = "layer" if blocks.options.model_grid else "z ="
    names = [f"{label} {z:.10g}" for z in blocks.nodes.coordinates["z"][:: 1 if blocks.z_is_depth else -1]]
    files = []
    for array in arrays:
        attributes = _attributes(blocks, array)
        bands = ((name, plane, attributes) for name, plane in zip(names, planes(array.values), strict=True))
        is_float32 = array.values.itemsize == 4
        files.append(_write(profile, bands, is_float32, path if is_single else labelled(path, array.label)))
    return files


def _profile(blocks: Blocks, count: int, counted: str = "realizations") -> dict[str, Any]:
    """The size and the georeferencing of a file with `count` bands."""
    nodes = blocks.nodes
    way_out = "Export it as NetCDF, which GIS programs open too."
    if not {"x", "y"} <= set(nodes.dims):
        raise InputError(f"GeoTIFF holds maps, but this grid has only {', '.join(nodes.coordinates)}. {way_out}")
    x, y = (Axis.parse(axis) for axis in nodes.axes[:2])
    if x.step is None or y.step is None:
        raise InputError(f"GeoTIFF has pixels of one size, but this grid is unevenly spaced in plan. {way_out}")
    if count > _MOST_BANDS:
        raise InputError(f"GeoTIFF holds at most {_MOST_BANDS:,} bands, not {count:,}. Choose fewer {counted}.")
    rasterio = optional_library("rasterio", "Writing GeoTIFF")
    west = x.start - x.step / 2
    north = float(y.positions[-1]) + y.step / 2
    transform = rasterio.Affine(x.step, 0, west, 0, -y.step, north)
    if nodes.frame:
        cosine, sine = nodes.frame.direction
        east, north = map(float, nodes.frame.to_map([np.array(west), np.array(north)]))
        transform = rasterio.Affine(cosine * x.step, sine * y.step, east, sine * x.step, -cosine * y.step, north)
    return {
        "width": x.size,
        "height": y.size,
        "count": count,
        "transform": transform,
        "crs": nodes.crs or ("EPSG:4326" if nodes.is_spherical else None),
    }


def _write(profile: dict[str, Any], bands: Iterable[Band], is_float32: bool, path: Path) -> Path:
    rasterio = optional_library("rasterio", "Writing GeoTIFF")
    layout = {"dtype": "float32" if is_float32 else "float64", "interleave": "band", "bigtiff": "if_safer"}
    try:
        with (
            rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.open(path.absolute(), "w", "GTiff", nodata=float("nan"), **profile, **layout) as file,
        ):
            for index, (name, values, attributes) in enumerate(bands, start=1):
                top = 0
                for strip in strips(values[::-1]):
                    file.write(strip, index, window=((top, top + len(strip)), (0, file.width)))
                    top += len(strip)
                file.set_band_description(index, name)
                file.update_tags(index, **{key: text for key, text in attributes.items() if key not in _NOT_TAGS})
                if "units" in attributes:
                    file.set_band_unit(index, attributes["units"])
        # GDAL writes when it closes the file, and only logs a failure then.
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), rasterio.open(path.absolute(), driver="GTiff") as file:
            for _, window in file.block_windows(file.count):
                file.read(file.count, window=window)
    except rasterio.errors.RasterioError as error:
        raise RunError(f"{path.name} could not be written{brief_cause(error)}. Check the room on the disk.") from None
    return path
