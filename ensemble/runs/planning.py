"""What a run would take."""

import time
from dataclasses import replace
from typing import Any

from ensemble.core.costs import SECOND
from ensemble.core.machine import single_blas_thread
from ensemble.execution.placement import thread_count
from ensemble.reductions.reducer import PILOT
from ensemble.runs.launch import Launch, Request
from ensemble.runs.record import level_records
from ensemble.storage.run_directory import RunDirectory

# Typical of a local disk.
_BYTES_PER_SECOND = 1e9
_LONGEST_TRIAL_SECONDS = 0.25


def plan_of(directory: RunDirectory, request: Request, slots: int | None = None) -> dict[str, Any]:
    launch, began = Launch(directory, request), time.perf_counter()
    launch.prepare(is_draft=True)
    set_up_seconds = time.perf_counter() - began
    job, sampler, field = launch.job(), launch.generator.sampler, launch.definition.field
    trial, workers = replace(job, model=None, destination=None), slots or thread_count(job, request.workers)
    seconds_each = trial.seconds_each or 0.0
    if seconds_each * trial.block < _LONGEST_TRIAL_SECONDS:
        with single_blas_thread():
            trial.work(0, 1, lambda: False)  # loads the compiled kernels
            began = time.perf_counter()
            trial.work(0, 2 * trial.block, lambda: False)
        seconds_each = (time.perf_counter() - began) / (2 * trial.block)
    levels = level_records(launch.definition, launch.generator, [series.block for series in launch.series])
    targets = launch.assignment.reducing.targets(launch.requested)
    target_seconds = sum(target.cost for target in targets) / SECOND
    left = launch.requested - launch.state.reduced
    sampling_seconds = (left * seconds_each + launch.disk_bytes / _BYTES_PER_SECOND) / workers
    skipped_seconds = 0.0 if launch.record else field.choice.skipped_cost / SECOND
    needs_pilot = not launch.record and targets[0].sampled_nodes and launch.generator.transform
    set_up_seconds += skipped_seconds + (PILOT * seconds_each if needs_pilot else 0.0)
    return {
        "path": directory.folder.location,
        "description": field.description(),
        "realizations": launch.requested,
        "finished": launch.state.reduced,
        "method": sampler.name,
        "sampler": {"method": sampler.name, **sampler.choices},
        "candidates": {} if launch.record else field.choice.outcomes,
        "covariance_error": max(level["covariance_error"] for level in levels),
        "levels": levels,
        "task_bytes": job.task_bytes,
        "disk_bytes": launch.disk_bytes,
        "workers": workers,
        "has_model": request.study.model is not None,
        "is_error_estimated": skipped_seconds > 0,
        "seconds": set_up_seconds + sampling_seconds + target_seconds,
        "set_up_seconds": set_up_seconds,
        "target_seconds": target_seconds,
    }
