"""The passes of a sample covariance as jobs, and the realizations that they make again or read from a run."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Cancelled, EnsembleJob, Job, Part
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.reductions.reducer import States
from ensemble.reductions.sample_covariance.passes import GapsFoundError, Pass, Rows, block_length
from ensemble.storage.folder import Folder
from ensemble.storage.series import Series

# Nominal nanoseconds to read and check one stored value.
READ_COST = 2.0


class InterruptedPassError(Exception):
    """A time limit or a signal has ended a pass, of which nothing is kept."""


@dataclass(frozen=True, eq=False)
class PassJob(Job):
    rows: Rows
    summing: Pass

    @property
    def reducers(self) -> tuple[Pass]:  # type: ignore[override]
        return (self.summing,)

    @property
    def block(self) -> int:  # type: ignore[override]
        return block_length(self.rows)

    @property
    def seconds_each(self) -> float:
        return self.rows.seconds_each + 1e-9 * self.summing.nanoseconds_each * self.rows.size

    @property
    def task_bytes(self) -> int:
        return self.rows.task_bytes + 16 * self.block * self.rows.size + 2 * self.summing.task_state_bytes

    def for_shipping(self) -> Callable[[], Job]:
        return partial(_arrived, self.rows.for_shipping(), self.summing)

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        """Once it is cancelled it returns nothing, as a part of a pass is of no use."""
        blocks = (ends for ends in spans(start, stop, self.block) if not cancelled())
        try:
            sums, outputs = self.summing.over(self.rows, blocks)
        except GapsFoundError as error:
            return Part(start, start, failure=error, is_whole=False)
        return Part(start, start, is_whole=False) if cancelled() else Part(start, stop, (sums,), outputs)


def _arrived(rows: Callable[[], Rows], summing: Pass) -> PassJob:
    return PassJob(rows(), summing)


def run_pass(
    rows: Rows, summing: Pass, start: int, stop: int, workers: int | None = None, interrupt: Interrupt | None = None
) -> tuple[States, list[Array]]:
    job = PassJob(rows, summing)
    total = Part(start, start)
    if interrupt and interrupt.is_due:
        raise InterruptedPassError
    with closing(parts_of(job, start, stop, workers, interrupt, label=summing.label)) as parts:
        for part in parts:
            total = job.merge(total, part)
            if total.failure:
                raise total.failure
    if total.stop < stop:
        raise InterruptedPassError
    return total.states[0], total.outputs


def check_real(dtype: Any) -> None:
    if np.dtype(dtype).kind == "c":
        raise InputError(
            "is complex, and sample covariances of complex values are not built. Give en.sample_covariance the real "
            "and the imaginary part, as two variables of a Dataset.",
            "the field",
        )


@dataclass(frozen=True, eq=False)
class GeneratedRows(Rows):
    """Some variables on the job's level, which are made anew for each pass."""

    job: EnsembleJob
    count: int
    variables: Sequence[int]

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.variables) * math.prod(self.job.generator.shape(self.job.level)[1:])

    @property
    def block(self) -> int:
        return min(self.job.block, self.count)

    @property
    def seconds_each(self) -> float:
        return 1e-9 * self.job.generator.cost(self.job.level)

    @property
    def task_bytes(self) -> int:
        return self.job.task_bytes

    def for_shipping(self) -> Callable[[], Rows]:
        return partial(_generated, self.job.for_shipping(), self.count, self.variables)

    def read(self, first: int, last: int) -> AnyArray:
        untransformed = self.job.generator.untransformed(self.job.noise.skip(first), last - first, self.job.level)
        fields = self.job.finished(untransformed[self.job.level], self.job.level)
        return fields if len(self.variables) == fields.shape[1] else fields[:, self.variables]


def _generated(job: Callable[[], EnsembleJob], count: int, variables: Sequence[int]) -> Rows:
    return GeneratedRows(job(), count, variables)


@dataclass(frozen=True, eq=False)
class StoredRows(Rows):
    """Some arrays of a run's store. With a `spare`, a damaged chunk is made again in place of an error."""

    folder: Folder
    series: Series
    count: int
    names: Sequence[str]
    spare: Rows | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.names) * math.prod(self.series.shapes[self.names[0]])

    @property
    def block(self) -> int:
        return self.series.block

    @property
    def seconds_each(self) -> float:
        return 1e-9 * READ_COST * self.size

    def for_shipping(self) -> Callable[[], Rows]:
        return partial(_stored, replace(self, spare=None), self.spare.for_shipping() if self.spare else None)

    def read(self, first: int, last: int) -> AnyArray:
        series = self.series
        start = first - first % series.block
        try:
            blocks = [
                series.arrays[name].read(self.folder, series.path, (series.block, *series.shapes[name]), start)
                for name in self.names
            ]
        except RunError:
            if self.spare is None:
                raise
            return self.spare.read(first, last)
        rows = slice(first - start, last - start)
        return blocks[0][rows] if len(blocks) == 1 else np.stack([block[rows] for block in blocks], axis=1)


def _stored(rows: StoredRows, spare: Callable[[], Rows] | None) -> Rows:
    return replace(rows, spare=spare() if spare else None)


@dataclass(frozen=True, eq=False)
class PairedRows(Rows):
    """Each realization is followed by its partner, which is repeated for each of its variables."""

    first: Rows
    second: Rows

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.first.count

    @property
    def size(self) -> int:  # type: ignore[override]
        return 2 * self.first.size

    @property
    def block(self) -> int:
        return max(self.first.block, self.second.block)

    @property
    def seconds_each(self) -> float:
        return self.first.seconds_each + self.second.seconds_each

    @property
    def task_bytes(self) -> int:
        return self.first.task_bytes + self.second.task_bytes + 8 * self.block * self.size

    def for_shipping(self) -> Callable[[], Rows]:
        return partial(_paired, self.first.for_shipping(), self.second.for_shipping())

    def read(self, first: int, last: int) -> AnyArray:
        values = np.empty((last - first, 2, self.first.size // self.second.size, self.second.size))
        for piece, rows in self.first.pieces(first, last):
            values[piece, 0] = rows.reshape(len(rows), *values.shape[2:])
        for piece, rows in self.second.pieces(first, last):
            values[piece, 1] = rows[:, None]
        return values


def _paired(first: Callable[[], Rows], second: Callable[[], Rows]) -> Rows:
    return PairedRows(first(), second())
