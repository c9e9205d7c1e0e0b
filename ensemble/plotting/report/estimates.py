"""What the report says of each estimator. The estimator's own folder has the words and the figures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ensemble.estimators.registry import ESTIMATORS, report_class
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.runs.summary import summary_of


class EstimatorReport(ABC):
    """A card on the first screen and a section, both built with the functions of markup.py."""

    title: str  # of the section
    gives_the_mean = False  # whether its card replaces that of the mean over the run's own realizations
    design_note = ""  # what a reader should know of it if the run has a quasi-random design

    def __init__(self, run: StoredRun, name: str, results: Results) -> None:
        self.run = run
        self.results = results
        self.options: dict[str, Any] = run.workflow[name]
        self.numbers: dict[str, Any] = summary_of({name: results})[name]  # as `Summary.sentences` gets them

    @abstractmethod
    def card(self) -> str: ...

    @abstractmethod
    def section(self) -> Iterator[str]: ...


def _names(run: StoredRun) -> list[str]:
    return [name for name in ESTIMATORS if run.workflow.get(name)]


def _report(run: StoredRun, name: str) -> EstimatorReport | None:
    results = run.table(name)
    return report_class(name)(run, name, results) if results else None


def reports(run: StoredRun) -> Iterator[EstimatorReport]:
    """Those of the estimators that have results."""
    for name in _names(run):
        report = _report(run, name)
        if report:
            yield report


def cards(run: StoredRun) -> Iterator[str]:
    for report in reports(run):
        yield report.card()


def design_notes(run: StoredRun) -> list[str]:
    notes = [report_class(name).design_note for name in _names(run)]
    return [note for note in notes if note]


def sections(run: StoredRun) -> list[tuple[str, Callable[[], Iterator[str]]]]:
    """Each reads its results only when it is drawn, so that a damaged store costs no other section."""
    return [(report_class(name).title, partial(_section, run, name)) for name in _names(run)]


def _section(run: StoredRun, name: str) -> Iterator[str]:
    report = _report(run, name)
    if report:
        yield from report.section()
