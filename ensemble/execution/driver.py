"""Keeping a bounded window of tasks in flight, and taking their results in order."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

from ensemble.execution.executor import Executor, Span
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Job, Part
from ensemble.execution.placement import executor_for
from ensemble.execution.progress import progress

_TASK_SECONDS, _SECONDS_FOR_EACH_SLOT, _SHORTEST_TASK = 0.6, 0.01, 0.05
_POLL_SECONDS, _GRACE_SECONDS, _FIRST_TASK_SECONDS = 0.1, 2.0, 5.0
# A cluster grows until each of its threads has about this much left to do.
_SECONDS_WORTH_A_SLOT = 30.0


def task_seconds(slots: int) -> float:
    """A task costs the scheduler and the driver milliseconds, so tasks grow with the cluster and that load does not."""
    return max(_TASK_SECONDS, _SECONDS_FOR_EACH_SLOT * slots)


def parts_of(
    job: Job,
    start: int,
    stop: int,
    workers: int | None = None,
    interrupt: Interrupt | None = None,
    next_check: Callable[[int], int] | None = None,
    label: str = "realizations",
) -> Generator[Part, None, None]:
    """Adjacent parts from `start` on, until `stop`, a failure or an interrupt. None reaches across a `next_check`."""
    if start >= stop:
        return
    cutter, done, give_up = _Cutter(job, start, stop, next_check), start, math.inf
    with (
        executor_for(job, workers, lambda: cutter.useful_slots(stop - done)) as executor,
        progress(label, start, stop) as show,
    ):
        began = time.monotonic()
        window: deque[tuple[Any, int]] = deque()
        while done < stop and time.monotonic() < give_up:
            # A time limit shorter than the start-up would otherwise never get anywhere.
            has_tried = done > start or time.monotonic() > began + _FIRST_TASK_SECONDS
            if interrupt and math.isinf(give_up) and (interrupt.signal or (interrupt.is_due and has_tried)):
                executor.hurry()
                give_up = time.monotonic() + _GRACE_SECONDS
            while (
                math.isinf(give_up)
                and cutter.next < stop
                and sum(tasks for _, tasks in window) < 2 * executor.slots + executor.group - 1
            ):
                spans = cutter.cut(executor)
                window.append((executor.submit(spans), len(spans)))
            if not window:
                return
            if part := executor.result(window[0][0], _POLL_SECONDS):
                window.popleft()
                cutter.note(part)
                done = part.stop
                yield part
                if not part.is_whole:
                    return
            show(done)


class _Cutter:
    """Cuts the realizations into tasks: by nominal cost, or by the time that a user's model has taken so far."""

    def __init__(self, job: Job, start: int, stop: int, next_check: Callable[[int], int] | None) -> None:
        self.job, self.next, self.stop, self.next_check = job, start, stop, next_check
        self.seconds_each, self.longest = job.seconds_each, 1

    def useful_slots(self, left: int) -> int:
        """A model that has not been timed yet is taken to be slow."""
        return min(left, math.ceil(left * (self.seconds_each or _SECONDS_WORTH_A_SLOT) / _SECONDS_WORTH_A_SLOT))

    def note(self, part: Part) -> None:
        if self.job.seconds_each is None and part.stop > part.start:
            self.seconds_each = max(part.seconds, 1e-6) / (part.stop - part.start)
            self.longest = max(self.longest, 8 * (part.stop - part.start))

    def cut(self, executor: Executor) -> list[Span]:
        limit = min(self.stop, self.next_check(self.next)) if self.next_check else self.stop
        spans: list[Span] = []
        while self.next < limit and len(spans) < executor.group:
            length, block = self._length(executor.slots), self.job.block
            end = self.next + length
            if length >= block or self.job.seconds_each is not None:
                end = max(end // block, self.next // block + 1) * block
            spans.append((self.next, min(end, limit)))
            self.next = spans[-1][1]
        return spans

    def _length(self, slots: int) -> int:
        if self.seconds_each is None:
            return 1
        # Tasks shrink towards the end, so that all workers finish together.
        share = (self.stop - self.next) * self.seconds_each / (2 * slots)
        seconds = min(task_seconds(slots), max(share, _SHORTEST_TASK))
        length = max(1, int(seconds / self.seconds_each))
        return length if self.job.seconds_each else min(length, self.longest)


def total_of(job: Job, count: int, workers: int | None = None) -> Part:
    """All in one pass, without checkpoints."""
    total = Part(0, 0)
    for part in parts_of(job, 0, count, workers):
        total = job.merge(total, part)
        if total.failure:
            raise total.failure
    return total
