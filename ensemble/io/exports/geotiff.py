"""GeoTIFF, north up, with a pixel centred on each node and NaN as nodata. Each band has its units and attributes."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, RunError
from ensemble.domains.axis import Axis
from ensemble.io.exports.blocks import Blocks, labelled
from ensemble.io.exports.content import Options, is_single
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
    """On a map, one file with a band for each realization. In 3-d, a file for each, with a band for each layer."""
    blocks = Blocks.of(fields, options, "GeoTIFF")
    arrays = blocks.realizations(fields)
    if "z" in blocks.nodes.dims:
        return _write_volumes(blocks, arrays, path, is_single(fields))
    count = fields.sizes["realization"] * (2 if fields.dtype.kind == "c" else 1)
    attributes = blocks.nodes.attributes_of(str(fields.name))
    bands = ((f"realization {label}", layers[0], attributes) for label, layers in arrays)
    return [_write(_profile(blocks, count), bands, fields.dtype.char in "fF", path)]


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    blocks = Blocks.of(statistics, options, "GeoTIFF")
    if "z" in blocks.nodes.dims:
        return _write_volumes(blocks, blocks.statistics(statistics), path, False)
    bands = [(name, layers[0], blocks.nodes.attributes_of(name)) for name, layers in blocks.statistics(statistics)]
    return [_write(_profile(blocks, len(bands)), bands, False, path)]


def _write_volumes(blocks: Blocks, arrays: Iterator[tuple[str, AnyArray]], path: Path, is_single: bool) -> list[Path]:
    profile = _profile(blocks, blocks.shape[0])
    names = [f"z = {z:.10g}" for z in blocks.nodes.coordinates["z"][:: 1 if blocks.z_is_depth else -1]]
    files = []
    for label, layers in arrays:
        attributes = blocks.nodes.attributes_of(label)
        bands = ((name, plane, attributes) for name, plane in zip(names, planes(layers), strict=True))
        is_float32 = layers.itemsize == 4
        files.append(_write(profile, bands, is_float32, path if is_single else labelled(path, label)))
    return files


def _profile(blocks: Blocks, count: int) -> dict[str, Any]:
    """The size and the georeferencing of a file with `count` bands."""
    nodes = blocks.nodes
    way_out = "Export it as NetCDF, which GIS programs open too."
    if not {"x", "y"} <= set(nodes.dims):
        raise InputError(f"GeoTIFF holds maps, but this grid has only {', '.join(nodes.coordinates)}. {way_out}")
    x, y = (Axis.parse(axis) for axis in nodes.axes[:2])
    if x.step is None or y.step is None:
        raise InputError(f"GeoTIFF has pixels of one size, but this grid is unevenly spaced in plan. {way_out}")
    if count > _MOST_BANDS:
        raise InputError(f"GeoTIFF holds at most {_MOST_BANDS:,} bands, not {count:,}. Choose fewer realizations.")
    rasterio = optional_library("rasterio", "Writing GeoTIFF")
    west = x.start - x.step / 2
    north = float(y.positions[-1]) + y.step / 2
    return {
        "width": x.size,
        "height": y.size,
        "count": count,
        "transform": rasterio.Affine(x.step, 0, west, 0, -y.step, north),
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
