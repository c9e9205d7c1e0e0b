"""Calling the model again: where it has failed, and where its stored outputs are damaged."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Cancelled, EnsembleJob, ListedCallsJob, Part
from ensemble.execution.recording import as_rows, shared_layout
from ensemble.models.failures import Failures
from ensemble.models.journal import Outcome
from ensemble.models.outputs import Layout
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array, spans
from ensemble.storage.folder import Folder


@dataclass(frozen=True)
class _Retries(ListedCallsJob):
    """A task's range counts in `numbers`."""

    numbers: tuple[int, ...]

    unit = "failed calls"

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        total = Part(start, start)
        for position, number in enumerate(self.numbers[start:stop], start):
            part = self.ensemble.work(number, number + 1, cancelled)
            if not part.is_whole:
                return self.merge(total, replace(part, stop=position))
            total = self.merge(total, replace(part, stop=position + 1))
        return total


def retry_failed_calls(
    job: EnsembleJob, failures: Failures, workers: int | None, interrupt: Interrupt
) -> list[Outcome]:
    """New outcomes for the failures: for all of them, unless the launch is interrupted.

    The job must record failures, and must neither store nor reduce fields.
    """
    outcomes = []
    parts = parts_of(_Retries(job, failures.numbers), 0, len(failures), workers, interrupt, label="failed calls")
    with closing(parts):
        for part in parts:
            if part.failure:
                raise part.failure
            outcomes += part.outcomes
    return outcomes


def mended_blocks(
    outputs: Outputs, outcomes: list[Outcome], folder: Folder, layout: Layout, levels: int = 1
) -> Iterator[tuple[Array, Failures]]:
    """The stored rows and their failures, block by block, with the new outcomes in place of the old.

    An outcome joins the outputs of `levels` calls, each of this `layout`. Any further columns of the store are zero.
    """
    new_rows, failed_again = as_rows(outcomes, layout, levels * layout.size)
    new_rows = np.pad(new_rows, ((0, 0), (0, outputs.layout.size - new_rows.shape[1])))
    numbers = np.array([outcome.number for outcome in outcomes], int)
    not_retried = outputs.failures.between(numbers.max(initial=-1) + 1, outputs.count)
    failures = failed_again + not_retried
    for first, last in spans(0, outputs.count, outputs.series.block):
        rows = outputs.rows(folder, first)
        is_here = (first <= numbers) & (numbers < last)
        rows[numbers[is_here] - first] = new_rows[is_here]
        yield rows, failures.between(first, last)


def with_outcomes(outputs: Outputs, outcomes: list[Outcome], folder: Folder) -> Outputs:
    """The outputs with new outcomes in place of their failures. Their statistics are summed again from the store."""
    mended = outputs.emptied().shared_with(shared_layout(outcomes, outputs.layout))
    for rows, failures in mended_blocks(outputs, outcomes, folder, outputs.layout):
        mended = mended.added(rows, outputs.layout, folder, failures)
    return mended


def remake_rows(job: EnsembleJob, failures: Failures, first: int, stop: int, width: int) -> Array:
    """The job's rows from `first` up to `stop`, computed in this thread. Those of the known `failures` stay NaN."""
    rows = np.full((stop - first, width), np.nan)
    gaps = [first - 1, *failures.between(first, stop).numbers, stop]
    for gap, next_gap in pairwise(gaps):
        part = job.work(gap + 1, next_gap, lambda: False)
        if part.failure:
            raise part.failure
        if part.outputs:
            rows[part.start - first : next_gap - first] = np.vstack(part.outputs)
    return rows
