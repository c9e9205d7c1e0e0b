"""ensemble reduce"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ensemble.cli.commands.shared import Json, Workers, show
from ensemble.core.errors import InputError, about, shown, suggest
from ensemble.core.wording import counted

if TYPE_CHECKING:
    import xarray as xr

# The variance is printed for so many of the groups that are kept apart. JSON has all.
_MOST_GROUPS_PRINTED = 12


def reduce(
    store: Annotated[str, typer.Argument(help="A zarr store or its URL, or a NetCDF file.")],
    variable: Annotated[list[str] | None, typer.Option(help="A variable to take. By default, all fields.")] = None,
    dim: Annotated[
        list[str] | None,
        typer.Option(help="The dimension that counts realizations. Repeat it, or use commas, to pool several."),
    ] = None,
    by: Annotated[list[str] | None, typer.Option(help="A dimension to keep apart. It may be repeated.")] = None,
    weights: Annotated[
        list[str] | None,
        typer.Option(help="area, a variable of the store, or a table or NetCDF file. Several are multiplied."),
    ] = None,
    spherical: Annotated[
        bool | None, typer.Option("--spherical/--flat", help="Measure distances on the globe, in km.")
    ] = None,
    output: Annotated[str | None, typer.Option("--output", "-o", help="A new .zarr store or .nc file.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report with figures.")] = None,
    workflow: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="TOML with these options, mean, [covariance] to compare with, [statistics]."),
    ] = None,
    workers: Workers = None,
    json: Json = False,
) -> None:
    """Compute the statistics of an ensemble that was made elsewhere."""
    from ensemble.api.external_layout import names_of_several
    from ensemble.api.external_statistics import reduced
    from ensemble.core.user_code import files_relative_to
    from ensemble.io.external_stores import check_replaceable, open_store, with_dates, write_statistics
    from ensemble.plotting.report.external import check_report_file, group_summaries, write_report
    from ensemble.runs.summary import summary_of
    from ensemble.runs.workflow import parsed

    output = output or f"{Path(store.rstrip('/')).stem}-statistics.zarr"
    check_replaceable(output)
    if report:
        check_report_file(report)
    with about(workflow or Path()):
        settings = parsed(workflow) if workflow else {}
        if "sweep" in settings:
            raise InputError("gives many models, and reduce compares with one. Leave that table out.", "sweep")
    folder = workflow.parent if workflow else Path()
    covariance = settings.get("covariance")
    with files_relative_to(folder), open_store(store) as data:
        pooled = _names(dim, data) or settings.get("dim", "realization")
        named = _names(variable, data) or names_of_several(covariance, settings.get("variables"))
        factors = _weights(weights, data, Path()) or _weights(settings.get("weights"), data, folder)
        fields = _fields(data, named, pooled, factors, covariance, store)
        results = reduced(
            fields,
            pooled,
            covariance,
            settings.get("mean"),
            settings.get("statistics", {}),
            workers,
            spherical=settings.get("spherical") if spherical is None else spherical,
            variables=named,
            by=_names(by, data) or settings.get("by"),
            weights=factors,
        )
    write_statistics(results, output)
    statistics = with_dates(results)
    summary = summary_of({"level0": results})["levels"][0]
    if "kept_apart" in results.attributes:  # no single variance stands for all
        summary = {key: summary[key] for key in ("verdict", "p_value", "verdict_reason")} | {
            "groups": group_summaries(statistics)
        }
    count = results.attributes["realizations"]
    lines = [f"Wrote the statistics of {counted(count, 'realization')} to {output}.", *_lines(statistics, summary)]
    if report:
        write_report(statistics, Path(store.rstrip("/")).name, report)
        lines.append(f"Wrote {report}")
    show({"output": output, "realizations": count, **summary}, lines, json)


def _names(given: list[str] | None, data: "xr.Dataset") -> list[str]:
    """Commas separate names, unless the data has a name with them."""
    known = {*data.variables, *data.dims}
    return [name.strip() for text in given or () for name in ([text] if text in known else text.split(","))]


def _weights(given: Any, data: "xr.Dataset", folder: Path) -> list[Any]:
    """With the store's variables and with files read. Anything else is left for the statistics to check."""
    from ensemble.io.external_stores import read_weights

    factors = []
    for item in given if isinstance(given, list) else [given] * (given is not None):
        if isinstance(item, str) and item in data.data_vars:
            factors.append(data[item])
        elif isinstance(item, str) and item not in data.coords and Path(item).suffix:
            factors.append(read_weights(item if "://" in item else str(folder / item), data))
        else:
            factors.append(item)
    return factors


def _fields(
    data: "xr.Dataset", named: Any, pooled: Any, weights: list[Any], covariance: Any, store: str
) -> "xr.Dataset":
    """Unless some are named, the variables that have the realizations, by name: a store keeps no order."""
    from ensemble.api.external_dims import listed_names
    from ensemble.io.reading.cf import realization_dim

    known = sorted(map(str, data.data_vars))
    for name in named or ():
        if name not in known:
            raise InputError(f"is {shown(name)}, which {store} lacks. {suggest(name, known)}", "--variable")
    of_weights = [factor.name for factor in weights if hasattr(factor, "name")]
    dims = listed_names(realization_dim(data, pooled), data)
    fitting = [name for name in known if all(dim in data[name].dims for dim in dims) and name not in of_weights]
    fitting = [name for name in fitting if data[name].ndim > len(dims)] or fitting
    if not named and covariance is not None and len(fitting) > 1:
        raise InputError(f"is missing, and the covariance is of one. {suggest('', fitting)}", "--variable")
    return data if named or not fitting else data[fitting]


def _lines(statistics: "xr.Dataset", summary: dict[str, Any]) -> Iterator[str]:
    from ensemble.plotting.report.external import remarks
    from ensemble.runs.summary import agreement

    yield from remarks(statistics)
    if "direction" not in statistics.dims:  # no dimension is left for space
        return
    groups = summary.get("groups", [])
    for group in groups[:_MOST_GROUPS_PRINTED]:
        yield f"{group['group']}: {' '.join(agreement(group))}"
    if groups[_MOST_GROUPS_PRINTED:]:
        yield f"The output has {len(groups) - _MOST_GROUPS_PRINTED:,} more."
    if not groups:
        yield from agreement(summary)
    elif summary["verdict"]:
        yield f"Verdict on all: {summary['verdict']}. {summary['verdict_reason'] or ''}".strip()
