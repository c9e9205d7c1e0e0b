"""Writing the damaged files of a run again, and leaving all others untouched."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ensemble.core.errors import InputError, RunError
from ensemble.core.machine import single_blas_thread
from ensemble.domains.domain import Domain
from ensemble.estimators.contract import State
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob
from ensemble.execution.retry import remake_rows
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.design.options import scramblings_of
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.labels import Labels
from ensemble.models.failures import Failures
from ensemble.models.outputs import Layout
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.refiner import window_box
from ensemble.runs.identity import check_same_problem
from ensemble.runs.integrity import blocks_of, faults_of, small_files
from ensemble.runs.kinds import launch_of, writer_of
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request, Study
from ensemble.runs.tiles.damage import repair_tiles
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.runs.time.damage import remake_chunks, repair_pieces
from ensemble.runs.time.preparation import LaunchInTime
from ensemble.runs.time.times import recorded_timeline
from ensemble.runs.tree import write_tree
from ensemble.runs.workflow import recorded_domain
from ensemble.storage.lease import leased
from ensemble.storage.mesh_record import load_mesh
from ensemble.storage.run_directory import RECORD_COPY, RunDirectory
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import TILE_RECORDS
from ensemble.storage.time import PIECE_RECORDS
from ensemble.storage.tree import TREE


def repair_files(
    directory: RunDirectory, faults: dict[str, str], request: Request | None
) -> tuple[dict[str, str], set[str]]:
    """Repair what can be repaired. Return all faults, and the names of the files that are still bad.

    Repairing a record may bring more faults to light. A run never stores the user's code or input files, so whatever
    depends on them can only be repaired with the `request` of its workflow file.
    """
    with leased(directory.folder) as lease:
        launch = _launch_as_recorded(directory, request) if request else None
        if any(_is_written_by_a_launch(name) for name in faults):
            launch = launch or _launch_from_record(directory)
            if launch:
                writer = writer_of(launch, lease, Interrupt())
                writer.run_until(launch.state.finished)
                launch.state = writer.state
                faults = faults | faults_of(directory)[1]
        record = directory.record()
        # A tiled field's mean and mask are not saved, and the pieces of a run in time need its statistics.
        if launch is None and (record["sampler"]["method"] == "tiled" or "times" in record["workflow"]):
            launch = _launch_from_record(directory)
        contents = directory.load("stores") or Contents()
        for name, data in small_files(directory, contents, directory.progress()):
            if name in faults and name != TREE:
                directory.folder.write(name, data)
        if any(map(_is_of_the_tree, faults)):
            write_tree(directory)
        with single_blas_thread():
            if isinstance(launch, TiledLaunch):
                repair_tiles(launch, faults)
            else:
                _repair_blocks(directory, contents, launch, faults)
            if isinstance(launch, LaunchInTime):
                repair_pieces(launch, faults)
    left = faults_of(directory)[1]
    return faults | left, set(left)


def _is_of_the_tree(name: str) -> bool:
    """Its own file, or one of its links, such as fields/level0."""
    return name == TREE or bool(re.fullmatch(r"(?!records/)[\w-]+/[\w-]+", name))


def _is_written_by_a_launch(name: str) -> bool:
    return name.startswith("records/") and not name.startswith((RECORD_COPY, TILE_RECORDS, PIECE_RECORDS))


def _repair_blocks(directory: RunDirectory, contents: Contents, launch: Launch | None, faults: dict[str, str]) -> None:
    record = directory.record()
    generator = launch.generator if launch else directory.load(record["source"]["name"])
    if generator is None:
        return
    for series, first, last in blocks_of(contents, directory.progress()):
        bad = {name for name, _, _ in series.chunks(first) if name in faults}
        if generator.time and series.path.startswith("fields/"):
            if bad and (launch or not generator.needs_code):
                remake_chunks(directory.folder, record, generator, series, first, bad)
            continue
        values = _remake_block(record, generator, launch, series, first, last) if bad else None
        if values:
            series.write(directory.folder, first, values, bad)


def _launch_from_record(directory: RunDirectory) -> Launch | None:
    request = recorded_request(directory, directory.record())
    return _launch_as_recorded(directory, request) if request else None


def _launch_as_recorded(directory: RunDirectory, request: Request) -> Launch:
    """A launch with the run's own count, levels and labels, even if the workflow file now asks for others."""
    workflow = directory.record()["workflow"]
    definition = replace(request.definition, levels=workflow["levels"], run_labels=request.definition.labels.blank())
    study = request.study.model_copy(update={"report": False, "retry_failed": False})  # keep the report
    as_recorded = Request(definition, study, workflow["realizations"], request.seed_is_fresh, keeps_times=True)
    launch = launch_of(directory, as_recorded)
    launch.set_up()
    return launch


def recorded_request(directory: RunDirectory, record: dict[str, Any]) -> Request | None:
    """The request, rebuilt from run.json. None if it needs something that run.json does not hold."""
    workflow = record["workflow"]
    problem = [workflow[key] for key in ("covariance", "mean", "method", "transform")]
    statistics: Any = dict(workflow["statistics"])
    # These are the only entries that could name a file. Opening a run directory must never execute code.
    if workflow["model"] or workflow["observations"] or statistics.pop("custom") or names_a_file(problem):
        return None
    with suppress(InputError, RunError):
        grid = load_mesh(directory) or recorded_domain(workflow["grid"])
        _, mean, method, transform = problem
        covariance = recorded_covariance(workflow["covariance"], grid)
        options = {"mean": mean, "method": method, "tolerance": workflow["tolerance"], "transform": transform}
        options["time"] = recorded_timeline(workflow)
        field = FieldDefinition(
            covariance, grid, variables=workflow.get("variables"), maps=workflow.get("maps"), **options
        )
        window = window_box(workflow["window"], grid)
        scramblings = scramblings_of(workflow.get("design"))
        definition = EnsembleDefinition(
            field, workflow["seed"], workflow["dtype"], workflow["levels"], window, scramblings
        )
        study = Study(fields=workflow["fields"], statistics=statistics, stop=workflow["stop"])
        check_same_problem(directory, record, definition, study)
        return Request(definition, study, workflow["realizations"])
    return None


def recorded_covariance(tables: Any, grid: Domain) -> Any:
    """As a user would give it. The record has a length for each axis, but the sphere takes only one."""
    if not grid.is_spherical or not isinstance(tables, dict | list):
        return tables
    if isinstance(tables, list):
        return [recorded_covariance(table, grid) for table in tables]
    single = {key: tables[key][0] for key in ("length", "angle") if isinstance(tables.get(key), list)}
    return {key: recorded_covariance(value, grid) for key, value in tables.items()} | single


def names_a_file(value: object) -> bool:
    if isinstance(value, dict | list):
        items = [item for key, item in value.items() if key != "timescale"] if isinstance(value, dict) else value
        return any(map(names_a_file, items))
    return isinstance(value, str) and not re.fullmatch("[a-z-]+", value)


def _remake_block(
    record: dict[str, Any], generator: Generator, launch: Launch | None, series: Series, first: int, last: int
) -> dict[str, Any] | None:
    """Compute a block of a store again. None if that needs the user's code, and no workflow file was given."""
    workflow = record["workflow"]
    labels = Labels(generator.variables).in_run(record)
    job = EnsembleJob(generator, PhiloxNoise(workflow["seed"]), series.level, workflow["dtype"] == "float32", labels)
    if series.path.startswith("fields/"):
        if generator.needs_code and launch is None:
            return None
        return labels.named(job.realize(first, series.block)[series.level])
    if launch is None or launch.study.model is None:
        return None
    layout = Layout(series.shapes, {})
    if not series.path.startswith("model/"):
        rows = _remake_rows_of_estimator(launch, series, first, last)
        return None if rows is None else layout.split(rows)
    job = job.calling(launch.study.model, {series.level: launch.definition.grid(series.level)})
    failures = launch.state.outputs.failures if launch.state.outputs else Failures()
    return layout.split(remake_rows(job, failures, first, last, layout.size))


def _remake_rows_of_estimator(launch: Launch, series: Series, first: int, last: int) -> Array | None:
    states: dict[str, State] = launch.state.estimators
    for state in states.values():
        for name, outputs in state.stores().items():
            if outputs.series.path == series.path:
                return state.remake_rows(name, launch.context_in_memory(), first, last)
    return None
