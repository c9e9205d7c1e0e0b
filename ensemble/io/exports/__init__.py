"""Realizations and statistics in the formats that other programs read."""

from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ensemble.core.errors import InputError
from ensemble.core.parameters import checked, one_of
from ensemble.core.wording import listed
from ensemble.io.exports import geotiff, grdecl, gslib, modflow, netcdf, vtk
from ensemble.io.exports.content import Options
from ensemble.io.exports.staging import staged

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["FORMATS", "Options", "export_fields", "export_statistics", "format_of"]

_WRITERS = {"netcdf": netcdf, "vtk": vtk, "gslib": gslib, "geotiff": geotiff, "grdecl": grdecl, "modflow": modflow}
FORMATS = tuple(_WRITERS)
_DEFAULTS = Options()


def format_of(path: Path) -> str | None:
    """The format that the path's suffix stands for."""
    return next((name for name, writer in _WRITERS.items() if Path(path).suffix.lower() in writer.SUFFIXES), None)


def export_fields(fields: "xr.DataArray", path: Path, format: str, options: Options = _DEFAULTS) -> list[Path]:
    """Write realizations, a few at a time. Returns the files written, with the one to open first."""
    writer = _writer(format, options)
    if "realization" not in fields.dims:
        fields = fields.expand_dims("realization")
    if fields.sizes["realization"] == 0:
        raise InputError("There are no realizations to export. Choose at least one that the run has finished.")
    path = Path(path)
    with staged(path) as folder:
        written = writer.write_fields(fields.rename(fields.name or "field"), folder / path.name, options)
    return [path.with_name(file.name) for file in written]


def export_statistics(statistics: "xr.Dataset", path: Path, format: str, options: Options = _DEFAULTS) -> list[Path]:
    """Write all variables as NetCDF, or those on the nodes in any other format. Returns the files written."""
    writer = _writer(format, options)
    path = Path(path)
    with staged(path) as folder:
        written = writer.write_statistics(statistics, folder / path.name, options)
    return [path.with_name(file.name) for file in written]


def _writer(format: str, options: Options) -> ModuleType:
    """The format's module, once it is clear that it has a use for each option."""
    writer = _WRITERS[checked("format", one_of(FORMATS), format)]
    for key in ("z", "top", "keyword"):
        if getattr(options, key) is not None and key not in writer.OPTIONS:
            formats = listed(name for name, other in _WRITERS.items() if key in other.OPTIONS)
            raise InputError(f"has no effect on the format {format}, only on {formats}. Leave it out.", f"--{key}")
    return writer
