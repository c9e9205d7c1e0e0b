"""Finding the damaged files of a run, and making exactly those again."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ensemble.base.arrays import spans
from ensemble.execution.estimator import level_job
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob, ModelCall
from ensemble.execution.progress import progress
from ensemble.front.launch import Launch, Request
from ensemble.front.reading import stores_of
from ensemble.reductions.outputs import Layout
from ensemble.samplers.noise import PhiloxNoise
from ensemble.storage.lease import holder, leased
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series
from ensemble.storage.zarr_format import fault, store_files

_READERS = 4


def _counts(directory: RunDirectory) -> dict[str, int]:
    done = directory.progress()
    fields = {f"fields/level{level}.zarr": count for level, count in enumerate(done.get("stored", ()))}
    return fields | done.get("outputs", {})


def _small_files(directory: RunDirectory) -> Iterator[tuple[str, bytes]]:
    """Coordinates, metadata and statistics, as the records say they should be."""
    workflow, counts = directory.record()["workflow"], _counts(directory)
    for path, series in stores_of(directory).items():
        full_length = path.startswith("fields") and not workflow["stop"]
        yield from series.frame_files(workflow["realizations"] if full_length else counts.get(path, 0))
    for name, results in (directory.load("results") or {}).get("statistics", {}).items():
        yield from ((f"statistics/{name}.zarr/{key}", data) for key, data in store_files(results).items())


def faults_of(directory: RunDirectory) -> tuple[int, dict[str, str]]:
    """How many files were checked, and what is wrong with each bad one."""
    folder, record, counts = directory.folder, directory.record(), _counts(directory)
    begun = bool(directory.progress().get("finished") or folder.names("statistics"))
    records = [record["source"], "stores", *["checkpoint", "results"] * begun]
    found = {
        f"records/{name}.npz": None if directory.load(name) is not None else "missing or corrupt" for name in records
    }
    found["records/progress.json"] = None if directory.progress() or not begun else "missing or corrupt"
    if begun and not holder(folder):  # a live launch is replacing these
        for name, expected in _small_files(directory):
            data = folder.read(name)
            found[name] = _json_fault(data, expected) if name.endswith(".json") else fault(data, None)
    blocks = [
        (series, first)
        for path, series in stores_of(directory).items()
        for first in range(0, counts.get(path, 0), series.block)
    ]

    def check(block: tuple[Series, int]) -> dict[str, str | None]:
        return {name: array.fault(folder.read(name)) for name, array, _ in block[0].chunks(block[1])}

    with ThreadPoolExecutor(_READERS) as pool, progress("blocks", 0, len(blocks)) as show:
        for first, last in spans(0, len(blocks), 16 * _READERS):
            for result in pool.map(check, blocks[first:last]):
                found |= result
            show(last)
    return len(found), {name: problem for name, problem in found.items() if problem}


def _json_fault(data: bytes | None, expected: bytes) -> str | None:
    try:
        return (
            "missing" if data is None else None if json.loads(data).keys() == json.loads(expected).keys() else "corrupt"
        )
    except (ValueError, AttributeError):
        return "corrupt"


def repaired(directory: RunDirectory, faults: dict[str, str], request: Request | None) -> dict[str, str]:
    """Returns the faults that are left. Users' code is never stored, so what needs it needs the `request`."""
    folder = directory.folder
    with leased(folder) as lease:
        launch = None
        if request:
            launch = Launch(directory, replace(request, realizations=directory.record()["workflow"]["realizations"]))
            launch.prepare()
            if any(name.startswith("records/") for name in faults):
                launch.carry_out(lease, Interrupt())
                faults = faults_of(directory)[1]
        for name, data in _small_files(directory):
            if name in faults:
                folder.write(name, data)
        for path, series in stores_of(directory).items():
            for first in range(
                0, _counts(directory).get(path, 0) if any(name.startswith(path) for name in faults) else 0, series.block
            ):
                if bad := {name for name, _, _ in series.chunks(first) if name in faults}:
                    _remake(directory, series, first, bad, launch)
    return faults_of(directory)[1]


def _remake(directory: RunDirectory, series: Series, first: int, bad: set[str], launch: Launch | None) -> None:
    record, (kind, _, rest) = directory.record(), series.path.partition("/level")
    level, source = int(rest.removesuffix(".zarr")), launch.source if launch else directory.load(record["source"])
    if source is None or (launch is None and (source.needs_code or kind != "fields")):
        return
    job = EnsembleJob(source, PhiloxNoise(record["workflow"]["seed"]), level, record["workflow"]["dtype"] == "float32")
    if kind == "fields":
        series.write(directory.folder, first, {"field": job.realize(first, series.block)[level]}, bad)
    elif launch and launch.study.model:
        options = launch.study.multilevel
        if kind == "model":
            job = replace(job, model=ModelCall(launch.study.model, {level: launch.members.grid(level)}))
        else:
            job = level_job(job, launch.study.model, options.output if options else None, launch.members.grid)
        part = job.work(first, min(first + series.block, _counts(directory)[series.path]), lambda: False)
        if part.failure:
            raise part.failure
        layout = Layout(series.shapes, {})
        rows = np.vstack(part.outputs)
        series.write(
            directory.folder, first, layout.split(np.pad(rows, ((0, 0), (0, layout.size - rows.shape[1])))), bad
        )
