"""Choosing the executor for a job. Those that need `distributed` are imported only where it is in use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.execution.executor import Executor, Threads, active_client, holds_a_worker, thread_count
from ensemble.execution.job import Job
from ensemble.models.simulators.warden import wait_for_cancelled
from ensemble.reductions.builtin.quantiles import merging_on


@contextmanager
def executor_for(job: Job, workers: int | None, useful_slots: Callable[[], int]) -> Iterator[Executor]:
    client = active_client()
    if client:
        from ensemble.execution.remote.on_cluster import on_cluster

        with on_cluster(client, job, useful_slots) as executor:
            yield executor
        return
    if holds_a_worker():
        from ensemble.execution.remote.in_task import InTask

        require_memory(1.5 * job.task_bytes, "one task")
        with single_blas_thread():
            yield InTask(job)
        return
    threads = Threads(job, thread_count(job, workers))
    try:
        with single_blas_thread(), merging_on(threads.slots):
            yield threads
    finally:
        threads.hurry()
        # Do not wait for a user's model, which may take long. Whatever its task still writes is correct data.
        threads.pool.shutdown(wait=job.seconds_each is not None, cancel_futures=True)
        wait_for_cancelled()
