"""Calling the model again on the realizations for which it has failed."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ensemble.estimators.failures import Failures
from ensemble.estimators.outputs import Layout
from ensemble.execution.calls.failures import as_rows
from ensemble.execution.calls.journal import Outcome
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Cancelled, EnsembleJob, ListedCallsJob, Part
from ensemble.execution.model_outputs import Outputs
from ensemble.numerics.arrays import Array, spans
from ensemble.storage.folder import Folder


@dataclass(frozen=True)
class _Retries(ListedCallsJob):
    """A task's range counts in `numbers`."""

    numbers: tuple[int, ...]

    unit = "failed calls"

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        total = Part(start, start)
        for at, number in enumerate(self.numbers[start:stop], start):
            part = self.ensemble.work(number, number + 1, cancelled)
            total = self.merge(total, replace(part, stop=at + part.is_whole))
            if not part.is_whole:
                break
        return total


def tried_again(job: EnsembleJob, outputs: Outputs, workers: int | None, interrupt: Interrupt) -> list[Outcome]:
    """New outcomes for the failures among the outputs: for all of them, unless the launch is interrupted.

    The job must record failures, and must neither store nor reduce fields.
    """
    numbers, outcomes = outputs.failures.numbers, []
    with closing(parts_of(_Retries(job, numbers), 0, len(numbers), workers, interrupt, label="failed calls")) as parts:
        for part in parts:
            if part.failure:
                raise part.failure
            outcomes += part.outcomes
    return outcomes


def mended(
    outputs: Outputs, outcomes: list[Outcome], folder: Folder, layout: Layout, levels: int = 1
) -> Iterator[tuple[Array, Failures]]:
    """The stored rows and their failures, block by block, with the new outcomes in place of the old.

    An outcome joins the outputs of `levels` calls, each of this `layout`. Any further columns of the store are zero.
    """
    new_rows, again = as_rows(outcomes, layout, levels * layout.size)
    new_rows = np.pad(new_rows, ((0, 0), (0, outputs.layout.size - new_rows.shape[1])))
    numbers = np.array([item.number for item in outcomes], int)
    failures = again + outputs.failures.between(numbers.max(initial=-1) + 1, outputs.count)
    for first, last in spans(0, outputs.count, outputs.series.block):
        rows, is_here = outputs.rows(folder, first), (first <= numbers) & (numbers < last)
        rows[numbers[is_here] - first] = new_rows[is_here]
        yield rows, failures.between(first, last)


def with_outcomes(outputs: Outputs, outcomes: list[Outcome], folder: Folder) -> Outputs:
    """The outputs with new outcomes in place of their failures. Their statistics are summed again from the store."""
    new = outputs.emptied()
    for rows, failures in mended(outputs, outcomes, folder, outputs.layout):
        new = new.added(rows, outputs.layout, folder, failures)
    return new
