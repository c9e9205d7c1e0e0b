"""Estimating the memory, disk and time of a run, for `ensemble plan`."""

import math
import time
from dataclasses import replace
from typing import Any

from ensemble.core.costs import SECOND
from ensemble.core.machine import single_blas_thread
from ensemble.execution.executor import thread_count
from ensemble.execution.job import EnsembleJob
from ensemble.execution.tiles.job import Pass
from ensemble.reductions.reducer import PILOT
from ensemble.runs.kinds import launch_of
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.runs.tiles.writer import pass_length
from ensemble.storage.run_directory import RunDirectory

_BYTES_PER_SECOND = 1e9  # typical of a local disk
# A trial is long enough to time, and short enough that a plan comes at once.
_TRIAL_SECONDS = 0.1
_LONGEST_TRIED_BLOCK_SECONDS = 0.1


def _timed(job: EnsembleJob, count: int) -> float:
    with single_blas_thread():
        return job.work(0, count, lambda: False).seconds


def _trial(job: EnsembleJob) -> tuple[float, float]:
    """The seconds for the first realization, which loads the compiled kernels, and for each later one.

    Slow fields are not tried. Their nominal cost is used instead.
    """
    nominal = job.seconds_each or 0.0
    if nominal * job.block >= _LONGEST_TRIED_BLOCK_SECONDS:
        return nominal, nominal
    # An even count, because some samplers make realizations in pairs.
    count = 2 * min(job.block, math.ceil(_TRIAL_SECONDS / nominal / 2))
    return _timed(job, 1), _timed(job, count) / count


def plan_of(directory: RunDirectory, request: Request, slots: int | None = None) -> dict[str, Any]:
    """What `ensemble plan --json` prints. `slots` is the number of tasks that a cluster would run at once."""
    launch = launch_of(directory, request)
    began = time.perf_counter()
    launch.set_up(is_draft=True)
    set_up_seconds = time.perf_counter() - began
    sampler = launch.generator.sampler
    field = launch.definition.field
    design = launch.definition.design
    levels = launch.level_records()
    needs = _needs_by_tiles if isinstance(launch, TiledLaunch) else _needs
    if field.timeline:
        needs = _needs_in_time
    estimators = request.study.estimators.items()
    estimator_calls = {name: estimator.max_calls for name, estimator in estimators if estimator.max_calls}
    return {
        "path": directory.folder.location,
        "description": field.description(),
        "realizations": launch.requested,
        "finished": launch.state.reduced,
        **({"design": design} if design else {}),
        "method": sampler.name,
        "sampler": {"method": sampler.name, **sampler.choices},
        "candidates": {} if launch.record else field.choice.outcomes,
        "covariance_error": max(level["covariance_error"] for level in levels),
        "levels": levels,
        "has_model": request.study.model is not None,
        "max_calls": sum(estimator_calls.values()) or None,
        "estimator_calls": estimator_calls,
        **needs(launch, slots, set_up_seconds),
    }


def _needs(launch: Launch, slots: int | None, set_up_seconds: float) -> dict[str, Any]:
    """The memory, disk and time."""
    job = launch.job()
    field = launch.definition.field
    first_seconds, seconds_each = _trial(replace(job, model=None, destination=None))
    workers = slots or thread_count(job, launch.request.workers)
    targets = launch.statistics.targets(launch.requested)
    disk_bytes = launch.disk_bytes(launch.requested)
    target_seconds = sum(target.cost for target in targets) / SECOND
    left = launch.requested - launch.state.reduced
    sampling_seconds = (left * seconds_each + disk_bytes / _BYTES_PER_SECOND) / workers
    # Add what the draft has left out: the slow arithmetic, the pilot sample, and the kriging mean. That mean costs
    # about as much as the first realization.
    skipped_seconds = 0.0 if launch.record else field.choice.skipped_cost / SECOND
    needs_pilot = not launch.record and targets[0].sampled_nodes and launch.generator.maps
    set_up_seconds += skipped_seconds + (PILOT * seconds_each if needs_pilot else 0.0)
    if field.observations and not launch.record:
        set_up_seconds += first_seconds
    return {
        "task_bytes": job.task_bytes,
        "disk_bytes": disk_bytes,
        "workers": workers,
        "is_error_estimated": skipped_seconds > 0,
        "seconds": set_up_seconds + sampling_seconds + target_seconds,
        "set_up_seconds": set_up_seconds,
        "target_seconds": target_seconds,
    }


def _needs_by_tiles(launch: Any, slots: int | None, set_up_seconds: float) -> dict[str, Any]:
    """The time comes from nominal costs, as a trial of even one tile would be slow."""
    left = launch.requested - launch.state.reduced
    tiles = len(launch.tiling)
    length = max(1, min(left, pass_length(launch)))
    job = launch.tile_job(Pass("", 0, length))
    workers = min(tiles, slots or thread_count(job, launch.request.workers))
    disk_bytes = launch.disk_bytes(launch.requested)
    sampling_seconds = (left / length * tiles * job.seconds_each + disk_bytes / _BYTES_PER_SECOND) / workers
    return {
        "task_bytes": job.task_bytes,
        "disk_bytes": disk_bytes,
        "workers": workers,
        "is_error_estimated": False,
        "seconds": set_up_seconds + sampling_seconds,
        "set_up_seconds": set_up_seconds,
        "target_seconds": 0.0,
    }


def _needs_in_time(launch: Any, slots: int | None, set_up_seconds: float) -> dict[str, Any]:
    """The time comes from the nominal cost of the steps that are left."""
    state = launch.state
    steps = len(launch.timeline)
    job = launch.series_job(range(launch.requested), range(steps))
    workers = min(job.aim.cells, slots or thread_count(job, launch.request.workers))
    disk_bytes = launch.disk_bytes(launch.requested)
    left = launch.requested * steps - state.reduced * state.steps
    sampling_seconds = (left * job.seconds_a_step + disk_bytes / _BYTES_PER_SECOND) / workers
    skipped_seconds = 0.0 if launch.record else launch.definition.field.choice.skipped_cost / SECOND
    times = launch.extent_record()["times"]
    span = {"first": times["first"], "until": times["last"]}
    return {
        "times": {"requested": steps, "finished": state.finished_steps} | span,
        "task_bytes": max(job.task_bytes, launch.job().task_bytes if launch.study.model else 0),
        "disk_bytes": disk_bytes,
        "workers": workers,
        "is_error_estimated": skipped_seconds > 0,
        "seconds": set_up_seconds + skipped_seconds + sampling_seconds,
        "set_up_seconds": set_up_seconds + skipped_seconds,
        "target_seconds": 0.0,
    }
