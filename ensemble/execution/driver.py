"""The driver's loop: cut the realizations into tasks, keep a few in flight, and take their results in order."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

from ensemble.core.progress import progress
from ensemble.execution.executor import Executor, Span, executor_for
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Job, Part

_TASK_SECONDS, _SECONDS_FOR_EACH_SLOT, _SHORTEST_TASK = 0.6, 0.01, 0.05
_POLL_SECONDS, _GRACE_SECONDS, _FIRST_TASK_SECONDS = 0.1, 2.0, 5.0
# A slot is a place for one running task. A cluster grows until each slot has about this much work left.
_SECONDS_WORTH_A_SLOT = 30.0


def task_seconds(slots: int) -> float:
    """How long a task should take. Tasks are longer on a large cluster, so that the scheduler can keep up."""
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
    """Yield the results of realizations `start` to `stop` in order, ending early on a failure or an interrupt.

    `next_check(n)` is the next count after `n` at which the caller tests convergence. A part always ends there.
    """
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
            # The time limit waits briefly for a first result, so that even a very short launch makes progress.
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
    """Cuts the realizations into tasks, by their estimated cost or by the time that the model has taken so far."""

    def __init__(self, job: Job, start: int, stop: int, next_check: Callable[[int], int] | None) -> None:
        self.job, self.next, self.stop, self.next_check = job, start, stop, next_check
        self.seconds_each, self.longest = job.seconds_each, 1

    def useful_slots(self, left: int) -> int:
        """How many slots `left` realizations can keep busy. A model that has not been timed yet is assumed slow."""
        return min(left, math.ceil(left * (self.seconds_each or _SECONDS_WORTH_A_SLOT) / _SECONDS_WORTH_A_SLOT))

    def note(self, part: Part) -> None:
        """Time the model. Tasks grow at most eightfold at a time, in case the first calls were unusually quick."""
        if self.job.seconds_each is None and part.stop > part.start:
            self.seconds_each = max(part.seconds, 1e-6) / (part.stop - part.start)
            self.longest = max(self.longest, 8 * (part.stop - part.start))

    def cut(self, executor: Executor) -> list[Span]:
        limit = min(self.stop, self.next_check(self.next)) if self.next_check else self.stop
        spans: list[Span] = []
        # Results that hold their values do not shrink when merged, so such tasks stay short and come back singly.
        while self.next < limit and len(spans) < (1 if self.job.keeps_values else executor.group):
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
        seconds = min(task_seconds(1 if self.job.keeps_values else slots), max(share, _SHORTEST_TASK))
        length = max(1, int(seconds / self.seconds_each))
        return length if self.job.seconds_each else min(length, self.longest)


def total_of(job: Job, count: int, workers: int | None = None) -> Part:
    """The merged result of the first `count` realizations, made without checkpoints."""
    total = Part(0, 0)
    for part in parts_of(job, 0, count, workers):
        total = job.merge(total, part)
        if total.failure:
            raise total.failure
    return total
