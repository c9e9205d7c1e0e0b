"""Realizations and statistics in the formats that other programs read."""

from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.core.errors import InputError
from ensemble.core.parameters import checked, one_of
from ensemble.io.exports import gslib, netcdf, vtk
from ensemble.io.exports.staging import staged

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["FORMATS", "export_fields", "export_statistics", "format_of"]

_WRITERS = {"netcdf": netcdf, "vtk": vtk, "gslib": gslib}
FORMATS = tuple(_WRITERS)


def format_of(path: Path) -> str | None:
    """The format that the path's suffix stands for."""
    return next((name for name, writer in _WRITERS.items() if Path(path).suffix.lower() in writer.SUFFIXES), None)


def export_fields(fields: "xr.DataArray", path: Path, format: str) -> list[Path]:
    """Write realizations, a few at a time. Returns the files written, with the one to open first."""
    writer = _WRITERS[checked("format", one_of(FORMATS), format)]
    if "realization" not in fields.dims:
        fields = fields.expand_dims("realization")
    if fields.sizes["realization"] == 0:
        raise InputError("There are no realizations to export. Choose at least one that the run has finished.")
    path = Path(path)
    with staged(path) as folder:
        written = writer.write_fields(fields.rename(fields.name or "field"), folder / path.name)
    return [path.with_name(file.name) for file in written]


def export_statistics(statistics: "xr.Dataset", path: Path, format: str) -> list[Path]:
    """Write all variables as NetCDF, or those on the grid as VTK or GSLIB. Returns the files written."""
    writer = _WRITERS[checked("format", one_of(FORMATS), format)]
    path = Path(path)
    with staged(path) as folder:
        written = writer.write_statistics(statistics, folder / path.name)
    return [path.with_name(file.name) for file in written]
