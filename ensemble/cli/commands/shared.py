"""Arguments, exit statuses and printing that the commands share."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

FAILED, BAD_INPUT, TRY_AGAIN = 1, 2, 75

WorkflowFile = Annotated[Path, typer.Argument(metavar="FILE", help="A workflow file.", readable=False)]
RunPath = Annotated[str, typer.Argument(metavar="DIR", help="A run directory, or its URL.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Output = Annotated[str | None, typer.Option("--output", "-o", help="The run's folder or URL, in place of the file's.")]
Realizations = Annotated[int | None, typer.Option("--realizations", "-n", help="How many, in place of the file's.")]
Workers = Annotated[int | None, typer.Option(min=1, max=100_000, help="Threads here, or workers of the cluster.")]
Cluster = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A cluster file, or local, slurm, pbs or kubernetes.")
]


def show(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    print(json.dumps(result, indent=1) if as_json else "\n".join(lines))
