"""Arguments, exit statuses and printing that the commands share."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
TRY_AGAIN = 75  # EX_TEMPFAIL of sysexits.h

WorkflowFile = Annotated[Path, typer.Argument(metavar="FILE", help="A workflow file.", readable=False)]
RunPath = Annotated[str, typer.Argument(metavar="DIR", help="The directory of a run or a sweep, or its URL.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")]
Output = Annotated[str | None, typer.Option("--output", "-o", help="The run's folder or URL, in place of the file's.")]
Realizations = Annotated[int | None, typer.Option("--realizations", "-n", help="How many, in place of the file's.")]
Until = Annotated[
    str | None, typer.Option(metavar="DATE", help="Run a field in time up to this date or number, or up to now.")
]
Workers = Annotated[int | None, typer.Option(min=1, max=100_000, help="Threads here, or workers of the cluster.")]
Cluster = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A cluster file, or local, slurm, pbs or kubernetes.")
]


def has_sweep(file: Path) -> bool:
    from ensemble.runs.workflow import parsed

    return "sweep" in parsed(file)


def holds_sweep(path: str, key: str = "path") -> bool:
    from ensemble.storage.remote import folder_at
    from ensemble.storage.sweep_directory import is_sweep

    return is_sweep(folder_at(path, key))


def show(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    print(json.dumps(result, indent=1) if as_json else "\n".join(lines))
