"""Where an external ensemble has many groups of few realizations, a task takes whole slabs of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ensemble.execution.external_job import merged_up_to, nominal_seconds
from ensemble.execution.job import Cancelled, Job, Part
from ensemble.numerics.boxes import Box
from ensemble.reductions.reducer import States


class _InARow:
    """Joins the results of slabs."""

    keeps_values = True
    task_state_bytes = 0

    def merge(self, earlier: States, later: States) -> States:
        return earlier + later


@dataclass(frozen=True)
class WholeSlabsJob(Job):
    """A task's range counts slabs, and its states are their finished results."""

    reduce: Callable[[Box], Any]
    boxes: Sequence[Box]
    values: int  # in a slab
    bytes_each: int

    block = 1
    reducers = (_InARow(),)

    @property
    def seconds_each(self) -> float:
        return nominal_seconds(self.values, False)

    @property
    def task_bytes(self) -> int:
        return self.bytes_each

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        return Part(start, stop, (tuple(map(self.reduce, self.boxes[start:stop])),))

    def results(self, workers: int | None) -> States:
        return merged_up_to(self, Part(0, 0), len(self.boxes), workers, "slabs").states[0]
