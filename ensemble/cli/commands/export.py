"""ensemble export"""

import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ensemble.cli.commands.shared import Json, RunPath, show
from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.wording import counted
from ensemble.estimators.registry import ESTIMATORS

if TYPE_CHECKING:
    import xarray as xr

# VTK has a suffix for each kind of grid, which its writer adds.
_SUFFIXES = {"netcdf": ".nc", "vtk": "", "gslib": ".gslib", "geotiff": ".tif", "grdecl": ".grdecl", "modflow": ".txt"}
_OF_THE_RUN = ("run.json", "zarr.json", "observations.csv", "records", "fields", "statistics", "model", *ESTIMATORS)


def export(
    path: RunPath,
    to: Annotated[
        Path | None, typer.Option("--to", "--output", "-o", metavar="FILE", help="The file to write.")
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(help="netcdf, vtk, gslib, geotiff, grdecl or modflow; by default from the file's suffix."),
    ] = None,
    realizations: Annotated[str | None, typer.Option(metavar="LIST", help="Such as 0-9,15; by default all.")] = None,
    statistics: Annotated[bool, typer.Option("--statistics", help="The statistics in place of realizations.")] = False,
    level: Annotated[int, typer.Option(help="The level of refinement.")] = 0,
    json: Json = False,
    z: Annotated[
        str | None, typer.Option("--z", metavar="elevation|depth", help="What z is, for formats that count layers.")
    ] = None,
    top: Annotated[
        float | None, typer.Option(metavar="Z", help="The top of the first layer, for the grid file.")
    ] = None,
    keyword: Annotated[str | None, typer.Option(help="In GRDECL, such as PERMX; by default the file's name.")] = None,
    variable: Annotated[str | None, typer.Option(metavar="NAME", help="One of several; by default all.")] = None,
    failing: Annotated[bool, typer.Option("--failing", help="The failing fields of a probability.")] = False,
    times: Annotated[
        str | None, typer.Option(metavar="LIST", help="Such as 2026-01-01..2026-01-05,last; by default all.")
    ] = None,
) -> None:
    """Write realizations or statistics as NetCDF, VTK, GSLIB, GeoTIFF, GRDECL or MODFLOW 6 arrays."""
    from ensemble.api.run import open_run
    from ensemble.core.parameters import checked, number, one_of
    from ensemble.io.exports import FORMATS, Options, export_fields, export_statistics, format_of
    from ensemble.reductions.variable_names import one_variable
    from ensemble.storage.mesh_record import load_mesh

    run = open_run(path)
    kind = format_of(to) if to else "netcdf"
    if format:
        kind = format.lower()
    if kind not in FORMATS:
        problem = shown(format) if format else f"not clear from the name {to}"
        raise InputError(f"is {problem}. {suggest(format or '', FORMATS)}", "--format")
    if statistics and realizations:
        raise InputError("is given with --statistics. Export one at a time.", "--realizations")
    if statistics and failing:
        raise InputError("is given with --statistics. Export one at a time.", "--failing")
    content = "failing" if failing else "fields"
    if statistics:
        content = "statistics"
    to = to or Path(f"{Path(path.rstrip('/')).name or 'run'}-{content}{_SUFFIXES[kind]}")
    if any(to.resolve().is_relative_to(Path(path).resolve() / name) for name in _OF_THE_RUN):
        raise InputError(f"is {to}, which is a part of the run. Give another file.", "--to")
    options = Options(
        z=None if z is None else checked("--z", one_of(("elevation", "depth")), z),
        top=None if top is None else checked("--top", number, top),
        keyword=keyword,
        mesh=load_mesh(run._directory) if kind not in ("netcdf", "gslib") else None,
    )
    if variable is not None:
        checked("--variable", partial(one_variable, names=run.record["workflow"].get("variables", [])), variable)
    if statistics:
        written = export_statistics(_at_times(run.statistics(level, variable=variable), times), to, kind, options)
    else:
        fields = _failing_fields(run.probability()) if failing else run.fields(level)
        fields = fields if variable is None else fields[[variable]]
        chosen = _chosen(realizations, fields.sizes["realization"])
        written = export_fields(_at_times(fields, times).isel(realization=chosen), to, kind, options)
    names = list(map(str, written))
    some = [*names[:2], "...", *names[-2:]] if len(names) > 5 else names
    listed = names[0] if len(names) == 1 else f"{counted(len(names), 'file')}: {', '.join(some)}"
    show({"files": names}, [f"Wrote {listed}."], json)


def _failing_fields(result: "xr.Dataset") -> "xr.Dataset":
    """In the form of a run's realizations."""
    names = {name: str(name).removeprefix("failing_") for name in result if str(name).startswith("failing_")}
    if not names:
        raise InputError("finds no field. They are kept once the estimate is finished, if any fail.", "--failing")
    fields = result[list(names)].rename(names).rename_dims(failure="realization").drop_attrs(deep=False)
    return fields.assign_coords(realization=range(fields.sizes["realization"]))


def _at_times(data: "xr.Dataset", text: str | None) -> "xr.Dataset":
    import numpy as np

    from ensemble.core.parameters import checked
    from ensemble.io.times import Times

    if text is None:
        return data
    times = Times.of(data)
    if times is None:
        raise InputError("is given, but the run has no times. Leave it out.", "--times")
    positions = np.unique(np.concatenate([checked("--times", times.positions, part) for part in text.split(",")]))
    is_range = positions[-1] - positions[0] == len(positions) - 1
    return data.isel(time=slice(positions[0], positions[-1] + 1) if is_range else positions)


def _chosen(text: str | None, count: int) -> list[int] | slice:
    if not count:
        raise InputError("The run has no finished realization yet. Run it first.")
    if text is None:
        return slice(None)
    numbers: dict[int, None] = {}
    for part in text.replace(" ", "").split(","):
        ends = re.fullmatch(r"(\d{1,12})(?:-(\d{1,12}))?", part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not span or span[-1] >= count:
            raise InputError(
                f"has {shown(part)}. Give numbers or rising ranges from 0 to {count - 1}, such as 0-9,15.",
                "--realizations",
            )
        numbers |= dict.fromkeys(span)
    return list(numbers)
