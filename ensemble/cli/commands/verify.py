"""ensemble verify"""

from pathlib import Path
from typing import Annotated

import typer

from ensemble.cli.commands.run import request_of
from ensemble.cli.commands.shared import FAILED, Json, RunPath, holds_sweep, show
from ensemble.core.errors import about
from ensemble.core.wording import counted


def verify(
    path: RunPath,
    repair: Annotated[bool, typer.Option("--repair", help="Make the bad files again.")] = False,
    workflow: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For repairs that need your own functions.")
    ] = None,
    json: Json = False,
) -> None:
    """Read every chunk of a run or a sweep against its checksum."""
    if holds_sweep(path, "DIR"):
        from ensemble.cli.commands.sweeps import verify_sweep

        checked, faults, left = verify_sweep(path, repair, workflow)
    else:
        checked, faults, left = _verify_run(path, repair, workflow)
    lines = [f"{name}: {fault}{'' if name in left else ', repaired'}" for name, fault in faults.items()]
    outcome = f"{len(faults):,} bad" if faults else "all are sound"
    lines.append(f"Checked {counted(checked, 'file')}: {outcome}.")
    if left:
        lines.append("The rest need the workflow: add --workflow FILE." if repair else "Make them again with --repair.")
    show({"checked": checked, "bad": faults, "repaired": [name for name in faults if name not in left]}, lines, json)
    if left:
        raise typer.Exit(FAILED)


def _verify_run(path: str, repair: bool, workflow: Path | None) -> tuple[int, dict[str, str], set[str]]:
    """How many files were checked, what is wrong with each bad one, and those that are left so."""
    from ensemble.runs.integrity import faults_of
    from ensemble.storage.remote import folder_at
    from ensemble.storage.run_directory import RunDirectory

    directory = RunDirectory(folder_at(path, "DIR"))
    request = None
    if workflow:
        with about(workflow):
            _, request = request_of(workflow, path, 1, None)
    checked, faults = faults_of(directory)
    left = set(faults)
    if repair and faults:
        from ensemble.runs.repair import repair_files

        faults, left = repair_files(directory, faults, request)
    return checked, faults, left
