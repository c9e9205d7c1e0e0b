"""Running tasks inside a task of a `distributed` worker, as when a user maps a study over several cases."""

from collections.abc import Sequence

import distributed

from ensemble.execution.executor import Executor, Span
from ensemble.execution.job import Job, Part
from ensemble.models.simulators.cancelling import cancellation


class InTask(Executor):
    """Does the work on the calling thread, which is this task's share of the worker.

    Dask knows only that thread as the task's. So a model that computes a dask array there frees it while it waits.
    """

    slots = 1

    def __init__(self, job: Job) -> None:
        self._job = job
        self._is_hurried = False
        self._is_cancelled = cancellation()

    def submit(self, spans: Sequence[Span]) -> Span:
        return spans[0]

    def result(self, handle: Span, seconds: float) -> Part:
        if self._is_hurried:
            return Part(handle[0], handle[0], is_whole=False)
        part = self._job.work(*handle, self._is_cancelled)
        # Dask uses the result of a cancelled task if it is asked for again, so a part must not pass for the whole.
        if not (part.is_whole or part.failure):
            raise distributed.Reschedule
        return part

    def is_done(self, handle: Span) -> bool:
        return False

    def hurry(self) -> None:
        self._is_hurried = True
