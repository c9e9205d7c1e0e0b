"""Realizations and statistics in the formats that other programs read.

Each format is a module with `SUFFIXES`, `OPTIONS`, `write_fields` and `write_statistics`, and is listed in `_WRITERS`.

All formats but NetCDF put the axes in their own order, and hold only the statistics that lie on the nodes. Complex
fields are split into a real and an imaginary part. Values are never converted to a simulator's units. Only NetCDF, VTK
and GeoTIFF have a place for the CRS.
"""

from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ensemble.core.errors import InputError
from ensemble.core.parameters import checked, one_of
from ensemble.core.wording import listed
from ensemble.io.exports import geotiff, grdecl, gslib, modflow, netcdf, vtk
from ensemble.io.exports.content import Options, arrays_in
from ensemble.io.exports.staging import staged
from ensemble.io.times import in_utc

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["FORMATS", "Options", "export_fields", "export_statistics", "format_of", "options_of"]

_WRITERS = {"netcdf": netcdf, "vtk": vtk, "gslib": gslib, "geotiff": geotiff, "grdecl": grdecl, "modflow": modflow}
FORMATS = tuple(_WRITERS)
_DEFAULTS = Options()


def format_of(path: Path) -> str | None:
    """The format that the path's suffix stands for."""
    return next((name for name, writer in _WRITERS.items() if Path(path).suffix.lower() in writer.SUFFIXES), None)


def options_of(format: str) -> tuple[str, ...]:
    """The choices in `Options` that have an effect on a format."""
    return tuple(_WRITERS[format].OPTIONS)


def export_fields(
    fields: "xr.DataArray | xr.Dataset", path: Path, format: str, options: Options = _DEFAULTS
) -> list[Path]:
    """Write realizations, a few at a time. Returns the files written, with the one to open first.

    Several variables share a file where the format allows it. Otherwise each has files of its own, named after it.
    """
    writer = _writer(format, options)
    fields = in_utc(fields)
    if "realization" not in fields.dims:
        fields = fields.expand_dims("realization")
    if fields.sizes["realization"] == 0:
        raise InputError("There are no realizations to export. Choose at least one that the run has finished.")
    path = Path(path)
    arrays = arrays_in(fields)
    if arrays[1:] and options.keyword is not None:
        raise InputError("is given, but there are several variables. Choose one with --variable.", "--keyword")
    with staged(path) as folder:
        if not arrays[1:]:
            written = writer.write_fields(arrays[0].rename(arrays[0].name or "field"), folder / path.name, options)
        elif writer in (netcdf, vtk, gslib):
            written = writer.write_fields(fields, folder / path.name, options)
        else:
            written = []
            for array in arrays:
                named = replace(options, keyword=grdecl.keyword_like(str(array.name)))
                written += writer.write_fields(array, folder / f"{path.stem}-{array.name}{path.suffix}", named)
    return [path.with_name(file.name) for file in written]


def export_statistics(statistics: "xr.Dataset", path: Path, format: str, options: Options = _DEFAULTS) -> list[Path]:
    """Write all variables as NetCDF, or those on the nodes in any other format. Returns the files written."""
    writer = _writer(format, options)
    path = Path(path)
    with staged(path) as folder:
        written = writer.write_statistics(in_utc(statistics), folder / path.name, options)
    return [path.with_name(file.name) for file in written]


def _writer(format: str, options: Options) -> ModuleType:
    """The format's module, once it is clear that it has a use for each option."""
    writer = _WRITERS[checked("format", one_of(FORMATS), format)]
    for key in ("z", "top", "keyword"):
        if getattr(options, key) is not None and key not in writer.OPTIONS:
            formats = listed(name for name, other in _WRITERS.items() if key in other.OPTIONS)
            raise InputError(f"has no effect on the format {format}, only on {formats}. Leave it out.", f"--{key}")
    return writer
