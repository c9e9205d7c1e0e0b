"""What a run would take."""

import time
from dataclasses import replace
from typing import Any

from ensemble.base.machine import single_blas_thread
from ensemble.execution.placement import thread_count
from ensemble.front.launch import Launch, Request
from ensemble.front.record import level_records
from ensemble.storage.run_directory import RunDirectory

# Typical of a local disk.
_BYTES_PER_SECOND = 1e9
_LONGEST_TRIAL_SECONDS = 2.0


def plan_of(directory: RunDirectory, request: Request, slots: int | None = None) -> dict[str, Any]:
    launch = Launch(directory, request)
    launch.prepare()
    job, sampler, field = launch.job(), launch.source.sampler, launch.members.field
    trial, workers = replace(job, model=None, destination=None), slots or thread_count(job, request.workers)
    seconds_each = trial.seconds_each or 0.0
    if seconds_each * trial.block < _LONGEST_TRIAL_SECONDS:
        with single_blas_thread():
            trial.work(0, 1, lambda: False)  # loads the compiled kernels
            began = time.perf_counter()
            trial.work(0, 2 * trial.block, lambda: False)
        seconds_each = (time.perf_counter() - began) / (2 * trial.block)
    levels = level_records(launch.source, [series.block for series in launch.series])
    return {
        "path": directory.folder.location,
        "description": field._description(),
        "realizations": launch.requested,
        "finished": launch.state.reduced,
        "method": sampler.name,
        "sampler": {"method": sampler.name, **sampler.choices},
        "candidates": {} if launch.record and not launch.record["sampler"]["automatic"] else field._choice.outcomes,
        "covariance_error": max(level["covariance_error"] for level in levels),
        "levels": levels,
        "task_bytes": job.task_bytes,
        "disk_bytes": launch.disk_bytes,
        "workers": workers,
        "has_model": request.study.model is not None,
        "seconds": ((launch.requested - launch.state.reduced) * seconds_each + launch.disk_bytes / _BYTES_PER_SECOND)
        / workers,
    }
