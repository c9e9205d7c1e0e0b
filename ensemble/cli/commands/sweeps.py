"""What `ensemble run`, `plan` and `verify` do with a sweep."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import typer

from ensemble.api.sweep_run import SweepRun
from ensemble.cli.commands.shared import BAD_INPUT, FAILED, TRY_AGAIN, show
from ensemble.core.errors import InputError, RunError, about
from ensemble.core.parameters import checked
from ensemble.execution.interrupt import Interrupt
from ensemble.fields.ensemble import realization_count
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.runs.request import Request
from ensemble.runs.sweeps.cases import Axis, cases_of
from ensemble.runs.sweeps.launch import SweepLaunch, SweepRequest
from ensemble.runs.sweeps.planning import sweep_plan
from ensemble.runs.sweeps.summary import plan_lines, sentences
from ensemble.runs.sweeps.workflow import SweptWorkflow
from ensemble.runs.workflow import parsed
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RECORD_COPY
from ensemble.storage.sweep_directory import CASES, SweepDirectory

_EXIT_STATUS = {"complete": 0, "refused": BAD_INPUT, "failed": FAILED, "unfinished": TRY_AGAIN, "running": TRY_AGAIN}


class Answer(NamedTuple):
    result: dict[str, Any]
    lines: list[str]
    exit_status: int

    def end(self, as_json: bool) -> NoReturn:
        show(self.result, self.lines, as_json)
        raise typer.Exit(self.exit_status)


def sweep_request_of(
    file: Path,
    output: str | None,
    realizations: int | None,
    workers: int | None,
    add: int | None = None,
    as_launched: Callable[[Request], Request] = lambda request: request,
) -> tuple[SweepDirectory, SweepRequest]:
    """`as_launched` gives a case's request the further options of the command line."""
    workflow = SweptWorkflow(parsed(file), file)
    for option, value in (("--realizations", realizations), ("--add", add)):
        if value is not None and workflow.sets("realizations"):
            raise InputError("is given, but [sweep] sets the realizations. Give it further values instead.", option)
    count = None if realizations is None else checked("--realizations", realization_count, realizations)
    folder = folder_at(workflow.output) if output is None else folder_at(output, "--output")
    request = SweepRequest(
        workflow.cases, lambda case: as_launched(replace(workflow.request(case), workers=workers)), count, add, workers
    )
    return SweepDirectory(folder), request


def run_sweep(
    directory: SweepDirectory,
    request: SweepRequest,
    interrupt: Interrupt,
    connection: AbstractContextManager[object],
    cluster_slots: int | None,
) -> Answer:
    launched = SweepLaunch(directory, replace(request, connection=connection, cluster_slots=cluster_slots), interrupt)
    launched.run()
    results = SweepRun(directory)
    if launched.is_report_due:
        results.report()
    status = results.status()
    lines = list(sentences(status))
    if "report.html" in directory.folder.names():
        lines.append(f"Report: {results.path}/report.html")
    return Answer(status, lines, _EXIT_STATUS[status["state"]])


def plan_sweep(directory: SweepDirectory, request: SweepRequest, slots: int | None, script: str | None) -> Answer:
    plan: dict[str, Any] = sweep_plan(directory, replace(request, cluster_slots=slots)) | {"job_script": script}
    return Answer(plan, list(plan_lines(plan)), BAD_INPUT if any(case["reason"] for case in plan["cases"]) else 0)


def verify_sweep(path: str, repair: bool, file: Path | None) -> tuple[int, dict[str, str], set[str]]:
    """How many files were checked, what is wrong with each bad one, and those that are left so."""
    folder = folder_at(path, "DIR")
    directory = SweepDirectory(folder)
    record = directory.record()
    cases = cases_of([Axis.recorded(axis) for axis in record["axes"]])
    workflow = None
    if file:
        with about(file):
            workflow = SweptWorkflow(parsed(file), file)
    in_workflow = {case.name: case for case in workflow.cases} if workflow else {}
    # Cases that the latest launch has left out are checked too, as a later one may take them up again.
    begun = {name for name in directory.begun_cases() if not name.startswith(".")}
    due = {case.name for case in cases} - record["setbacks"].keys() if record["is_over"] else set()
    for name in sorted(due - begun):
        raise RunError(f"{folder.location}/{CASES}/{name} is missing. Run the sweep again, which makes it anew.")
    total = 1
    faults: dict[str, str] = {}
    left: set[str] = set()
    for name in sorted(begun):
        run = directory.case(name)
        if name not in due and not (run.folder.read("run.json") or run.folder.read(RECORD_COPY)):
            continue  # it has yet to write its record
        count, of_case = faults_of(run)
        total += count
        left_of_case = set(of_case)
        if repair and of_case:
            request = None
            if workflow and name in in_workflow:
                with about(file):
                    request = replace(workflow.request(in_workflow[name]), realizations=1)
            of_case, left_of_case = repair_files(run, of_case, request)
        faults |= {f"{CASES}/{name}/{bad}": fault for bad, fault in of_case.items()}
        left |= {f"{CASES}/{name}/{bad}" for bad in left_of_case}
    return total, faults, left
