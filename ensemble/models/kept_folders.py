"""The folders of a simulator's first failures, which are kept in the run directory."""

import shutil
from pathlib import Path

from ensemble.core.errors import RunError
from ensemble.storage.folder import Folder

FAILURES = "failures"
MOST_KEPT = 5  # of each series of calls

# To an object store a file goes through memory, and the logs that matter are small.
_LARGEST_UPLOAD = 2**26


def keep_in_run(run: Folder, folder: Path, series: str, number: int) -> str | None:
    """Move a folder into the run if it is among the first. Return where it is then, or None if it has been removed.

    Calls may end in any order, so a folder takes the place of a later one.
    """
    name = f"{FAILURES}/{series}-{number}"
    if number not in sorted(_numbers(run, series) | {number})[:MOST_KEPT]:
        shutil.rmtree(folder, ignore_errors=True)
        return None
    try:
        run.remove(name)
        _move(folder, run, name)
        for later in sorted(_numbers(run, series))[MOST_KEPT:]:
            run.remove(f"{FAILURES}/{series}-{later}")
    except (OSError, RunError):  # the failure itself matters more
        return str(folder)
    return f"{run.location}/{name}"


def _numbers(run: Folder, series: str) -> set[int]:
    ends = (name.removeprefix(f"{series}-") for name in run.names(FAILURES) if name.startswith(series))
    return {int(end) for end in ends if end.isdecimal()}


def _move(folder: Path, run: Folder, name: str) -> None:
    path = getattr(run, "path", None)
    if path:
        (path / FAILURES).mkdir(exist_ok=True)
        shutil.move(folder, path / name)
        return
    for file in folder.rglob("*"):
        if file.is_file() and file.stat().st_size <= _LARGEST_UPLOAD:
            run.write(f"{name}/{file.relative_to(folder).as_posix()}", file.read_bytes())
    shutil.rmtree(folder, ignore_errors=True)


def remove_empty(run: Folder) -> None:
    if not run.names(FAILURES):
        run.remove(FAILURES)
