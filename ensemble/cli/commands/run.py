"""ensemble run"""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ensemble.cli.commands.shared import (
    TRY_AGAIN,
    Cluster,
    Json,
    Output,
    Realizations,
    Until,
    Workers,
    WorkflowFile,
    has_sweep,
    show,
)
from ensemble.core.errors import InputError, about

if TYPE_CHECKING:
    from ensemble.runs.preparation import Launch
    from ensemble.runs.request import Request
    from ensemble.storage.run_directory import RunDirectory

log = logging.getLogger("ensemble")


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Standard output is for the results, whatever a user's model, or a program that it starts, may print."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def request_of(
    file: Path,
    output: str | None,
    realizations: int | None,
    workers: int | None,
    add: int | None = None,
    until: object = None,
) -> tuple["RunDirectory", "Request"]:
    """The run directory and the request of a workflow file, with the command line's options in place of its own."""
    from ensemble.core.parameters import checked
    from ensemble.fields.ensemble import realization_count
    from ensemble.runs.workflow import read_workflow
    from ensemble.storage.remote import folder_at
    from ensemble.storage.run_directory import RunDirectory

    request = read_workflow(file)
    count = request.realizations if add is None else None
    count = count if realizations is None else checked("--realizations", realization_count, realizations)
    directory = RunDirectory(folder_at(request.output) if output is None else folder_at(output, "--output"))
    if count is None and add is None:
        record = None if until is None else directory.record_if_any()
        if record is None:
            raise InputError("is missing. Give it at the top of the file, as in realizations = 1000.", "realizations")
        count = record["workflow"]["realizations"]
    return directory, replace(request, realizations=count, add=add, workers=workers, until=until)


def run(
    file: WorkflowFile,
    output: Output = None,
    realizations: Realizations = None,
    add: Annotated[
        int | None, typer.Option(min=1, help="Grow the run by this many, up to --realizations if given.")
    ] = None,
    until: Until = None,
    workers: Workers = None,
    cluster: Cluster = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A running dask scheduler to use.")] = None,
    time_limit: Annotated[
        str | None, typer.Option(metavar="TIME", help="Checkpoint and exit 75 after 90s, 15m, 2h.")
    ] = None,
    json: Json = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Call the model again where it failed.")] = False,
) -> None:
    """Run a workflow, or resume or extend its run or its sweep."""
    from ensemble.core.durations import seconds
    from ensemble.core.parameters import checked
    from ensemble.execution.interrupt import Interrupt

    interrupt = Interrupt(None if time_limit is None else checked("--time-limit", seconds, time_limit))
    if scheduler is not None and (cluster or workers):
        raise InputError("uses the workers that it has. Leave out --cluster and --workers.", "--scheduler")

    from ensemble.api.run import Run
    from ensemble.core.dates import is_now
    from ensemble.execution.clusters import connection, description
    from ensemble.runs.launch import launch
    from ensemble.runs.request import fixed_until
    from ensemble.runs.summary import sentences

    connected = connection(cluster, scheduler, workers, interrupt)
    last_time = fixed_until(until)

    @contextmanager
    def announced(attempt: "Launch") -> Iterator[None]:
        done = attempt.state.reduced
        generator = attempt.generator
        action = f"Resuming at {done:,} in" if done else "Starting"
        start = f"{action} {attempt.folder.location}"
        error = generator.error(generator.levels)
        log.info("%s with the %s sampler, whose covariance error is %.1e", start, generator.sampler.name, error)
        with connected:
            yield

    def as_launched(request: "Request") -> "Request":
        """With the options of this launch, which hold for a run and for each case of a sweep alike."""
        study = request.study.model_copy(update={"retry_failed": retry_failed})
        return replace(request, study=study, is_on_cluster=bool(cluster or scheduler), until=last_time)

    with about(file):
        is_sweep = has_sweep(file)
    if is_sweep:
        from ensemble.cli.commands.sweeps import run_sweep, sweep_request_of

        slots = 1 if scheduler else None  # its workers are counted once it is reached
        if cluster:
            _, slots = description(cluster, workers)
        with about(file), _printing_to_stderr():
            asked = sweep_request_of(file, output, realizations, workers, add, as_launched)
            answer = run_sweep(*asked, interrupt, connected, slots)
        answer.end(json)

    with about(file), _printing_to_stderr():
        directory, request = request_of(file, output, realizations, workers, add, last_time)
        request = as_launched(request)
    timeline = request.definition.field.timeline
    is_scheduled = timeline and is_now(until) and timeline.kind == "dates"
    if timeline and is_scheduled and timeline.time_of(last_time) < timeline.times[0] and not directory.record_if_any():
        start = timeline.written(timeline.times[0])
        show({"state": "waiting", "finished": 0, "start": start}, [f"Nothing is due before {start}."], json)
        return

    with about(file), _printing_to_stderr():
        attempt = launch(directory, request, interrupt, announced)
        if attempt.is_report_due:
            Run(directory).report()
    status = Run(directory).status()
    if request.realizations and status["finished"] > request.realizations:
        log.info("The run has %s realizations already, more than asked for. All are kept.", f"{status['finished']:,}")
    lines = list(sentences(status))
    if request.study.report and status["finished"] > 0:
        lines.append(f"Report: {status['path']}/report.html")
    show(status, lines, json)
    if not attempt.is_complete:
        raise typer.Exit(TRY_AGAIN)
