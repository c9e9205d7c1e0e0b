"""ensemble reduce"""

from pathlib import Path
from typing import Annotated

import typer

from ensemble.cli.commands.shared import Json, Workers, show
from ensemble.core.errors import about
from ensemble.core.wording import counted


def reduce(
    store: Annotated[str, typer.Argument(help="A zarr store or its URL, or a NetCDF file.")],
    variable: Annotated[str | None, typer.Option(help="The variable, if only one of several is wanted.")] = None,
    dim: Annotated[str, typer.Option(help="The dimension that counts realizations.")] = "realization",
    output: Annotated[str | None, typer.Option("--output", "-o", help="A new .zarr store or .nc file.")] = None,
    workflow: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="TOML with mean, [covariance] to compare with, and [statistics]."),
    ] = None,
    workers: Workers = None,
    json: Json = False,
) -> None:
    """Compute the statistics of an ensemble that was made elsewhere."""
    from ensemble.api.external_layout import names_of_several
    from ensemble.api.external_statistics import reduced
    from ensemble.core.user_code import files_relative_to
    from ensemble.io.external_stores import check_replaceable, open_variable, open_variables, write_statistics
    from ensemble.runs.summary import agreement, summary_of
    from ensemble.runs.workflow import parsed

    output = output or f"{Path(store.rstrip('/')).stem}-statistics.zarr"
    check_replaceable(output)
    with about(workflow or Path()):
        settings = parsed(workflow) if workflow else {}
    covariance = settings.get("covariance")
    with files_relative_to(workflow.parent if workflow else Path()):
        names = None if variable else names_of_several(covariance, settings.get("variables"))
        with open_variables(store, names) if names else open_variable(store, variable, dim) as data:
            options = settings.get("statistics", {})
            results = reduced(data, dim, covariance, settings.get("mean"), options, workers, variables=names)
    write_statistics(results, output)
    summary = summary_of({"level0": results})["levels"][0]
    count = results.attributes["realizations"]
    lines = [f"Wrote the statistics of {counted(count, 'realization')} to {output}.", *agreement(summary)]
    show({"output": output, "realizations": count, **summary}, lines, json)
