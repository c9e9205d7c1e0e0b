"""The driver's loop: cut the realizations into tasks, keep a few in flight, and take their results in order.

A task takes about 0.6 s on a small cluster and 10 s on 1,000 cores, so that the scheduler can keep up.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

from ensemble.core.machine import memory_limit
from ensemble.core.progress import progress
from ensemble.execution.executor import Executor, Span
from ensemble.execution.executor_choice import executor_for
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Job, Part

# A slot is a place for one running task. A task takes the first of these times, or the second for each slot.
_TASK_SECONDS = 0.6
_SECONDS_FOR_EACH_SLOT = 0.01
# Towards the end of a run tasks shrink to this, below which their overhead would count.
_SHORTEST_TASK = 0.05
# A cluster grows until each slot has about this much work left.
_SECONDS_WORTH_A_SLOT = 30.0
# A model's call gets a task of its own if it takes this long, or the second of these for each slot of a large cluster.
_LONE_CALL_SECONDS = 0.05
_LONE_CALL_SECONDS_FOR_EACH_SLOT = 0.001
# With each new timing of a model, the earlier ones keep this share of their weight.
_KEPT_WEIGHT = 0.9

# The driver waits this long for a result before it looks for a signal.
_POLL_SECONDS = 0.1
# With a model it looks more often, because later tasks may have ended and left their slots free.
_MODEL_POLL_SECONDS = 0.02
# After a signal or the time limit, running tasks have this long to hand in what they have finished.
_GRACE_SECONDS = 2.0
# The time limit waits this long for a first result, so that even a very short launch makes progress.
_FIRST_TASK_SECONDS = 5.0

# Behind a slow call, each slot may finish this many tasks, as long as their results fit in this share of memory.
_MOST_AHEAD = 1000
_MEMORY_SHARE = 0.25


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
    cutter = _Cutter(job, start, stop, next_check)
    done = start
    give_up = math.inf  # the time at which to stop waiting, once an interrupt has come
    with (
        executor_for(job, workers, lambda: cutter.useful_slots(stop - done)) as executor,
        progress(label, start, stop) as show,
    ):
        began = time.monotonic()
        in_flight = _TasksInFlight(executor, job)
        poll = _POLL_SECONDS if job.seconds_each else _MODEL_POLL_SECONDS
        while done < stop and time.monotonic() < give_up:
            has_tried = done > start or time.monotonic() > began + _FIRST_TASK_SECONDS
            if interrupt and math.isinf(give_up) and (interrupt.signal or (interrupt.is_due and has_tried)):
                executor.hurry()
                give_up = time.monotonic() + _GRACE_SECONDS
            while math.isinf(give_up) and cutter.next < stop and in_flight.has_room(cutter.group(executor)):
                in_flight.submit(cutter.cut(executor))
            if not in_flight.handles:
                return
            part = in_flight.next_part(poll)
            if part:
                cutter.note(part)
                done = part.stop
                yield part
                if not part.is_whole:
                    return
            show(done)


class _TasksInFlight:
    """The tasks whose results have not been taken yet, in order.

    The calls of a model may differ a hundredfold in length. So for a model only the tasks that are still running count
    against the slots, and the others go on while the first in line is slow.
    """

    def __init__(self, executor: Executor, job: Job) -> None:
        self.executor = executor
        self.looks_ahead = job.seconds_each is None
        self.tasks_for_each_slot = 3 if job.runs_elsewhere else 2  # one more is being made ready
        self.handles: deque[Any] = deque()
        self.running: list[tuple[Any, int]] = []  # each with its number of tasks
        self.state_bytes = sum(reducer.task_state_bytes for reducer in job.reducers)
        self.output_bytes = 0
        self.memory = _MEMORY_SHARE * memory_limit() if self.looks_ahead else 0.0

    def has_room(self, group: int) -> bool:
        slots = self.executor.slots
        if self.looks_ahead and len(self.handles) < min(_MOST_AHEAD * slots, self.memory / self._result_bytes):
            self.running = [(handle, tasks) for handle, tasks in self.running if not self.executor.is_done(handle)]
        return sum(tasks for _, tasks in self.running) < self.tasks_for_each_slot * slots + group - 1

    @property
    def _result_bytes(self) -> int:
        return 1 + self.state_bytes + self.output_bytes

    def submit(self, spans: list[Span]) -> None:
        handle = self.executor.submit(spans)
        self.handles.append(handle)
        self.running.append((handle, len(spans)))

    def next_part(self, seconds: float) -> Part | None:
        part = self.executor.result(self.handles[0], seconds)
        if part:
            taken = self.handles.popleft()
            self.running = [(handle, tasks) for handle, tasks in self.running if handle is not taken]
            rows = [*part.outputs, *(outcome.row for outcome in part.outcomes if outcome.row is not None)]
            self.output_bytes = max(self.output_bytes, sum(row.nbytes for row in rows))
        return part


class _Cutter:
    """Cuts the realizations into tasks, by their estimated cost or by the time that the model has taken so far."""

    def __init__(self, job: Job, start: int, stop: int, next_check: Callable[[int], int] | None) -> None:
        self.job = job
        self.next = start
        self.stop = stop
        self.next_check = next_check
        self.seconds_each = job.seconds_each
        self.longest = 1  # the most calls of a model in one task
        self.seconds = self.calls = 0.0  # recent ones, of which older ones count less

    def useful_slots(self, left: int) -> int:
        """How many slots `left` realizations can keep busy. A model that has not been timed yet is assumed slow."""
        return min(left, math.ceil(left * (self.seconds_each or _SECONDS_WORTH_A_SLOT) / _SECONDS_WORTH_A_SLOT))

    def note(self, part: Part) -> None:
        """Time the model. Tasks grow at most eightfold at a time, in case the first calls were unusually quick."""
        if self.job.seconds_each is None and part.stop > part.start:
            self.seconds = _KEPT_WEIGHT * self.seconds + part.seconds
            self.calls = _KEPT_WEIGHT * self.calls + part.stop - part.start
            self.seconds_each = max(self.seconds, 1e-6) / self.calls
            self.longest = max(self.longest, 8 * (part.stop - part.start))

    def _has_slow_calls(self, slots: int) -> bool:
        limit = max(_LONE_CALL_SECONDS, _LONE_CALL_SECONDS_FOR_EACH_SLOT * slots)
        return self.job.seconds_each is None and (self.seconds_each is None or self.seconds_each >= limit)

    def group(self, executor: Executor) -> int:
        """How many tasks to submit together. Results that hold their values do not shrink when merged."""
        return 1 if self.job.keeps_values or self._has_slow_calls(executor.slots) else executor.group

    def cut(self, executor: Executor) -> list[Span]:
        limit = min(self.stop, self.next_check(self.next)) if self.next_check else self.stop
        spans: list[Span] = []
        while self.next < limit and len(spans) < self.group(executor):
            length = self._length(executor.slots)
            block = self.job.block
            end = self.next + length
            if length >= block or self.job.seconds_each is not None:
                end = max(end // block, self.next // block + 1) * block
            spans.append((self.next, min(end, limit)))
            self.next = spans[-1][1]
        return spans

    def _length(self, slots: int) -> int:
        if self.seconds_each is None or self._has_slow_calls(slots):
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
