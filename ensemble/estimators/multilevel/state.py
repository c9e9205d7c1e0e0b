"""The samples of a multilevel estimate. Each level draws its own, independent realizations."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from ensemble.estimators.context import Context
from ensemble.estimators.contract import State
from ensemble.estimators.multilevel.terms import Term
from ensemble.execution.job import EnsembleJob, Part
from ensemble.execution.retry import mended_blocks, remake_rows
from ensemble.models.failures import Failures
from ensemble.models.journal import Outcome
from ensemble.models.one_number import OneNumber
from ensemble.models.outputs import Layout
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array
from ensemble.storage.folder import Folder

Entry = TypeVar("Entry")

ONE_NUMBER = Layout({"output": ()}, {"output": ()})
_PAIR = Layout({"fine": (), "coarse": ()}, {"fine": (), "coarse": ()})


def sample_series(level: int) -> str:
    return f"multilevel{level}-sample"


@dataclass(frozen=True, eq=False)
class Estimate(State):
    """The state of a multilevel estimate. Each tuple has an entry for each level.

    `aims` are the numbers of samples that it is working towards. They are saved too, so that an interrupted run takes
    the same decisions as one that was never interrupted.
    """

    terms: tuple[Term, ...] = ()
    outputs: tuple[Outputs, ...] = ()
    seconds: tuple[float, ...] = ()
    aims: tuple[int, ...] = ()
    nodes: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    is_complete: bool = False

    @property
    def counts(self) -> tuple[int, ...]:
        """The samples on each level, with those that failed."""
        return tuple(outputs.count for outputs in self.outputs)

    def count(self, level: int) -> int:
        return self.outputs[level].count if level < len(self.outputs) else 0

    def stores(self) -> dict[str, Outputs]:
        return {sample_series(level): outputs for level, outputs in enumerate(self.outputs)}

    def job(self, series: str, context: Context) -> EnsembleJob:
        return self.level_job(self.stores()[series].series.level, context)

    def level_job(self, level: int, context: Context) -> EnsembleJob:
        """A job that calls the model on the same field at this level and the one before."""
        model = OneNumber(context.model, self.options.get("output"), "multilevel")
        job = context.job_at(level).on_stream(level + 1)
        grids = {called: context.grid(called) for called in _called_levels(level)}
        return job.calling(model, grids, sample_series(level))

    def with_part(self, level: int, part: Part, folder: Folder | None, scramblings: int) -> Self:
        """With a task's samples added to a level."""
        rows = _as_pairs(np.vstack(part.outputs))
        if level == len(self.terms):
            outputs = Outputs.begin(_PAIR, f"multilevel/level{level}.zarr", scramblings)
            term = _term(rows, outputs, part.failures)
            seconds = part.seconds
        else:
            outputs = self.outputs[level]
            term = self.terms[level] + _term(rows, outputs, part.failures)
            seconds = self.seconds[level] + part.seconds
        return replace(
            self,
            terms=_with_entry(self.terms, level, term),
            outputs=_with_entry(self.outputs, level, outputs.added(rows, _PAIR, folder, part.failures)),
            seconds=_with_entry(self.seconds, level, seconds),
        )

    def with_outcomes(self, series: str, outcomes: list[Outcome], folder: Folder) -> Self:
        """The level's term is summed again from the store."""
        before = self.stores()[series]
        level = before.series.level
        outputs = before.emptied()
        terms = []
        for rows, failures in mended_blocks(before, outcomes, folder, ONE_NUMBER, len(_called_levels(level))):
            terms.append(_term(rows, outputs, failures))
            outputs = outputs.added(rows, _PAIR, folder, failures)
        return replace(
            self,
            terms=_with_entry(self.terms, level, sum(terms[1:], terms[0])),
            outputs=_with_entry(self.outputs, level, outputs),
            is_complete=False,
        )

    def remake_rows(self, series: str, context: Context, first: int, stop: int) -> Array:
        outputs = self.stores()[series]
        width = len(_called_levels(outputs.series.level))
        return _as_pairs(remake_rows(self.job(series, context), outputs.failures, first, stop, width))


def _called_levels(level: int) -> tuple[int, ...]:
    return (level, level - 1) if level else (0,)


def _as_pairs(rows: Array) -> Array:
    """Rows of a fine and a coarse output. Level 0 has no coarser level, and holds zeros for that."""
    if rows.shape[1] == _PAIR.size:
        return rows
    return np.column_stack([rows, np.zeros(len(rows))])


def _term(rows: Array, earlier: Outputs, failures: Failures) -> Term:
    weights = failures.weights(earlier.count, len(rows))
    return Term.of(rows[:, 0], rows[:, 1], weights, earlier.count, earlier.scramblings)


def _with_entry(entries: tuple[Entry, ...], level: int, entry: Entry) -> tuple[Entry, ...]:
    return (*entries[:level], entry, *entries[level + 1 :])
