"""report.html. Every run ends with it, so it imports neither matplotlib nor xarray and reads only what it shows."""

import logging
from collections.abc import Callable, Iterable
from pathlib import PurePath

import numpy as np

from ensemble.base.errors import RunError
from ensemble.front.figures.stored import StoredRun
from ensemble.front.report import field_sections, model_sections, opening
from ensemble.front.report.markup import header, page, paragraph, section
from ensemble.front.report.settings import settings
from ensemble.storage.run_directory import RunDirectory

log = logging.getLogger("ensemble")

_Section = Callable[[StoredRun], Iterable[str]]
_SECTIONS: tuple[tuple[str, _Section], ...] = (
    ("", opening.answers),
    ("", opening.estimates),
    ("", opening.glance),
    ("Realizations", field_sections.realizations),
    ("Observations", field_sections.observations),
    ("Mean and variance", field_sections.moments),
    ("Covariance", field_sections.covariance),
    ("Refinement", field_sections.levels),
    ("Karhunen-Loève expansion", field_sections.modes),
    ("Further statistics", field_sections.further_statistics),
    ("The model's outputs", model_sections.model),
    ("Multilevel Monte Carlo", model_sections.multilevel_estimate),
    ("Settings", settings),
)


def report_html(directory: RunDirectory) -> str:
    stored = StoredRun(directory)
    name = PurePath(getattr(stored.folder, "path", stored.folder.location)).name or stored.folder.location
    description = stored.record["description"]
    with np.errstate(all="ignore"):
        sections = [section(title, _guarded(title, parts, stored)) for title, parts in _SECTIONS]
    html = page(f"{name}: ensemble report", [header(name, f"{description[:1].upper()}{description[1:]}."), *sections])
    # A file name may hold bytes that are not text.
    return html.encode(errors="replace").decode()


def _guarded(title: str, parts: _Section, run: StoredRun) -> Iterable[str]:
    """No figure is worth failing a finished run for."""
    try:
        yield from filter(None, parts(run))
    except Exception as error:
        cause = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
        log.warning("The report leaves out a part of '%s': %s", title or "the first screen", cause)
        yield paragraph(f"A part is left out here: {cause}")
