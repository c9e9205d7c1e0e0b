"""Writing the damaged files of a run again, and leaving all others untouched."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.core.machine import single_blas_thread
from ensemble.estimators.outputs import Layout
from ensemble.execution.estimator import level_job
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob
from ensemble.generator import Generator
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.refiner import window_box
from ensemble.runs.definition.design import scramblings_of
from ensemble.runs.definition.ensemble import EnsembleDefinition
from ensemble.runs.definition.joint.field import field_definition
from ensemble.runs.definition.study import Request, Study
from ensemble.runs.identity import check_same_problem
from ensemble.runs.integrity import blocks_of, faults_of, small_files
from ensemble.runs.preparation import Launch
from ensemble.runs.tiles.damage import repair_tiles
from ensemble.runs.tiles.preparation import TiledLaunch, launch_of
from ensemble.runs.tiles.writer import writer_of
from ensemble.runs.workflow import recorded_domain
from ensemble.storage.lease import leased
from ensemble.storage.mesh_record import load_mesh
from ensemble.storage.run_directory import RECORD_COPY, RunDirectory
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import TILE_RECORDS


def repair_files(
    directory: RunDirectory, faults: dict[str, str], request: Request | None
) -> tuple[dict[str, str], set[str]]:
    """Repair what can be repaired. Return all faults, and the names of the files that are still bad.

    Repairing a record may bring more faults to light. A run never stores the user's code or input files, so whatever
    depends on them can only be repaired with the `request` of its workflow file.
    """
    with leased(directory.folder) as lease:
        record, done = directory.record(), directory.progress()
        launch = _launch_as_recorded(directory, request) if request else None
        if any(name.startswith("records/") and not name.startswith((RECORD_COPY, TILE_RECORDS)) for name in faults):
            if launch is None and (request := _recorded_request(directory, record)):
                launch = _launch_as_recorded(directory, request)
            if launch:
                (writer := writer_of(launch, lease, Interrupt())).run_until(launch.state.finished)
                launch.state = writer.state
                faults, record, done = faults | faults_of(directory)[1], directory.record(), directory.progress()
        if launch is None and record["sampler"]["method"] == "tiled":  # its mean and mask are not saved
            request = _recorded_request(directory, record)
            launch = _launch_as_recorded(directory, request) if request else None
        contents = directory.load("stores") or Contents()
        for name, data in small_files(directory, contents, done):
            if name in faults:
                directory.folder.write(name, data)
        generator = launch.generator if launch else directory.load(record["source"]["name"])
        with single_blas_thread():
            if isinstance(launch, TiledLaunch):
                repair_tiles(launch, faults)
            for series, first, last in () if isinstance(launch, TiledLaunch) else blocks_of(contents, done):
                bad = {name for name, _, _ in series.chunks(first) if name in faults}
                if bad and generator and (values := _block(record, generator, launch, series, first, last)):
                    series.write(directory.folder, first, values, bad)
    left = faults_of(directory)[1]
    return faults | left, set(left)


def _launch_as_recorded(directory: RunDirectory, request: Request) -> Launch:
    """A launch with the run's own count and levels, even if the workflow file now asks for others."""
    workflow = directory.record()["workflow"]
    definition = replace(request.definition, levels=workflow["levels"])
    study = request.study.model_copy(update={"report": False, "retry_failed": False})  # keep the report
    launch = launch_of(directory, Request(definition, study, workflow["realizations"], request.seed_is_fresh))
    launch.set_up()
    return launch


def _recorded_request(directory: RunDirectory, record: dict[str, Any]) -> Request | None:
    """The request, rebuilt from run.json. None if it needs something that run.json does not hold."""
    workflow = record["workflow"]
    problem = [workflow[key] for key in ("covariance", "mean", "method", "transform")]
    statistics: Any = dict(workflow["statistics"])
    # These are the only entries that could name a file. Opening a run directory must never execute code.
    if workflow["model"] or workflow["observations"] or statistics.pop("custom") or _names_a_file(problem):
        return None
    with suppress(InputError, RunError):
        grid = load_mesh(directory) or recorded_domain(workflow["grid"])
        covariance, mean, method, transform = problem
        options = {"mean": mean, "method": method, "tolerance": workflow["tolerance"], "transform": transform}
        field = field_definition(covariance, grid, variables=workflow.get("variables"), **options)
        window, scramblings = window_box(workflow["window"], grid), scramblings_of(workflow.get("design"))
        definition = EnsembleDefinition(
            field, workflow["seed"], workflow["dtype"], workflow["levels"], window, scramblings
        )
        study = Study(fields=workflow["fields"], statistics=statistics, stop=workflow["stop"])
        check_same_problem(directory, record, definition, study)
        return Request(definition, study, workflow["realizations"])
    return None


def _names_a_file(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_names_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and not re.fullmatch("[a-z-]+", value)


def _block(
    record: dict[str, Any], generator: Generator, launch: Launch | None, series: Series, first: int, last: int
) -> dict[str, Any] | None:
    """Compute a block of a store again. None if that needs the user's code, and no workflow file was given."""
    workflow = record["workflow"]
    job = EnsembleJob(generator, PhiloxNoise(workflow["seed"]), series.level, workflow["dtype"] == "float32")
    if series.path.startswith("fields/"):
        is_whole = not (generator.needs_code or generator.sampler.makes_windows)
        return generator.named(job.realize(first, series.block)[series.level]) if launch or is_whole else None
    if launch is None or launch.study.model is None:
        return None
    if series.path.startswith("model/"):
        job = job.calling(launch.study.model, {series.level: launch.definition.grid(series.level)})
    else:
        output = launch.state.estimate.options.get("output") if launch.state.estimate else None
        job = level_job(job, launch.study.model, output, launch.definition.grid)
    layout, stores = Layout(series.shapes, {}), {own.series.path: own for own in launch.state.all_outputs}
    failed = stores[series.path].failures.between(first, last).numbers if series.path in stores else ()
    # The estimator's level 0 has no coarser level. Its store holds zeros for that.
    rows, width = np.zeros((last - first, layout.size)), 1 if series.path == "multilevel/level0.zarr" else layout.size
    rows[:, :width] = np.nan
    for before, stop in pairwise([first - 1, *failed, last]):
        if (part := job.work(before + 1, stop, lambda: False)).failure:
            raise part.failure
        if part.outputs:
            rows[part.start - first : stop - first, :width] = np.vstack(part.outputs)
    return layout.split(rows)
