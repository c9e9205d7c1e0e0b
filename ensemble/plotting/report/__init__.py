"""report.html, which sums up a run in one self-contained file.

Every run ends by writing it, so it has to be quick: it imports neither xarray nor pyplot, and reads only what it shows.

The page has no scripts and no links, so that it can be mailed, opened offline and printed. It needs no display, ignores
the user's style and backend, and can be made from a copy of `run.json` and `statistics/` alone.
"""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.errors import RunError
from ensemble.core.wording import listed
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory

if TYPE_CHECKING:
    from ensemble.runs.sweeps.cases import Case
    from ensemble.storage.sweep_directory import SweepDirectory

log = logging.getLogger("ensemble")


def import_matplotlib() -> None:
    """Import matplotlib even if MPLBACKEND names a backend that is not installed, which it would refuse.

    That is usual for a command started from a notebook of another environment. The report needs no backend.
    """
    backend = os.environ.get("MPLBACKEND")
    if backend and "matplotlib" not in sys.modules:
        os.environ["MPLBACKEND"] = ""
        try:
            import matplotlib
        finally:
            os.environ["MPLBACKEND"] = backend
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def report_html(directory: RunDirectory) -> str:
    """The report of a run, finished or not."""
    import_matplotlib()
    from ensemble.plotting.report import stored, variables

    run = stored.StoredRun(directory)
    description = run.record["description"]
    return _page(run.folder, f"{description[:1].upper()}{description[1:]}.", variables.sections_of(run))


def sweep_report_html(directory: "SweepDirectory", cases: Sequence["Case"], status: dict[str, Any]) -> str:
    """The report of a sweep, finished or not."""
    import_matplotlib()
    from ensemble.plotting.report.sweep import sections_of
    from ensemble.plotting.report.sweep_cases import StoredCase

    entries = zip(cases, status["cases"], strict=True)
    stored = [StoredCase(case, directory.case(case.name).folder, entry) for case, entry in entries]
    return _page(directory.folder, f"A sweep of {listed(cases[0].labels)}.", sections_of(stored))


def _page(folder: Folder, subtitle: str, sections: Iterable[tuple[str, Callable[[], Iterable[str]]]]) -> str:
    from ensemble.plotting.report import markup

    name = PurePath(getattr(folder, "path", folder.location)).name or folder.location
    body = [markup.header(name, subtitle)]

    def guarded(title: str, parts: Iterable[str]) -> Iterator[str]:
        """An error in a section must not fail a finished run, so it becomes a warning and a note on the page."""
        try:
            yield from filter(None, parts)
        except Exception as error:
            cause = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
            log.warning("The report leaves out a part of '%s': %s", title or "the first screen", cause)
            yield markup.paragraph(f"A part is left out here: {cause}")

    with np.errstate(all="ignore"):
        body += [markup.section(title, guarded(title, parts())) for title, parts in sections]
    # A folder's name may hold bytes that are not valid text.
    return markup.page(f"{name}: ensemble report", body).encode(errors="replace").decode()
