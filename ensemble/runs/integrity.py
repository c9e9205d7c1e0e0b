"""Finding the damaged files of a run."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ensemble.core.progress import progress
from ensemble.numerics.arrays import spans
from ensemble.runs.tiles.damage import check_tiles
from ensemble.storage.run_directory import PROGRESS, RECORD_COPY, RunDirectory, is_sound_record
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import TiledContents
from ensemble.storage.zarr_format import fault

_READERS = 4

# For each file that was checked, what is wrong with it, or None.
Findings = dict[str, str | None]


def blocks_of(contents: Contents, done: dict[str, Any]) -> list[tuple[Series, int, int]]:
    """Each finished block: its store, its first realization, and one past its last. `done` is progress.json."""
    fields = {f"fields/level{level}.zarr": count for level, count in enumerate(done.get("stored", ()))}
    counts = fields | done.get("outputs", {})
    return [(item, *span) for item in contents.series for span in spans(0, counts.get(item.path, 0), item.block)]


def small_files(directory: RunDirectory, contents: Contents, done: dict[str, Any]) -> Iterator[tuple[str, bytes]]:
    """The name and the right content of each file of coordinates, metadata or statistics, made from the records."""
    workflow = directory.record()["workflow"]
    yield RECORD_COPY, directory.folder.read("run.json") or b""
    yield from contents.fixed_files()
    for series in contents.series:
        is_full = series.path.startswith("fields/") and not workflow["stop"]
        length = workflow["realizations"] if is_full else done.get("outputs", {}).get(series.path, done.get("finished"))
        yield from series.frame_files(length or 0)
    for name, results in (directory.load("results") or {}).items():
        files = contents.statistics_files(results)
        yield from ((f"statistics/{name}.zarr/{key}", data) for key, data in files.items())


def faults_of(directory: RunDirectory) -> tuple[int, dict[str, str]]:
    """How many files were checked, and what is wrong with each bad one."""
    while True:  # check again if a running launch changed the records during the check
        record, done = directory.record(), directory.progress()
        contents = directory.load("stores") or Contents()
        found = _check_records(directory, record, done) | _check_small_files(directory, contents, done)
        if not any(found.values()) or (record, done) == (directory.record(), directory.progress()):
            break
        if not done.get("at_rest"):  # it may never hold still, so stop here and excuse missing files
            found = {name: problem for name, problem in found.items() if problem != "missing"}
            break
    found |= _check_chunks(directory, blocks_of(contents, done))
    if isinstance(contents, TiledContents) and contents.nodes:
        found |= check_tiles(directory, contents.nodes, done)
    return len(found), {name: problem for name, problem in found.items() if problem}


def _check_records(directory: RunDirectory, record: dict[str, Any], done: dict[str, Any]) -> Findings:
    has_begun = bool(done["finished"] if done else directory.count_in_statistics())
    present = directory.folder.names("records")

    def problem(path: str) -> str:
        return "corrupt" if path.removeprefix("records/") in present else "missing"

    found: Findings = {"run.json": None}
    mesh = ["mesh"] if "mesh" in record["workflow"]["grid"] else []
    for name in [record["source"]["name"], "stores", *mesh, *["checkpoint", "results"] * has_begun]:
        path = f"records/{name}.npz"
        found[path] = problem(path) if directory.load(name) is None else None
    if has_begun or problem(PROGRESS) == "corrupt":
        found[PROGRESS] = None if done else problem(PROGRESS)
    return found


def _check_small_files(directory: RunDirectory, contents: Contents, done: dict[str, Any]) -> Findings:
    """Check the small files against the records.

    A launch that is running, or was killed, may have left some missing or out of date. That is no fault, since the next
    launch writes them all again, so such a run's files are only checked for damage.
    """
    found: Findings = {}
    for name, expected in small_files(directory, contents, done):
        data = directory.folder.read(name)
        if name == RECORD_COPY and is_sound_record(data):
            found[name] = None
        elif done.get("at_rest"):
            found[name] = _difference(data, expected)
        elif data is not None:
            found[name] = _own_fault(name, data, expected)
    return found


def _difference(data: bytes | None, expected: bytes) -> str | None:
    if data is None:
        return "missing"
    return None if data == expected else "truncated" if expected.startswith(data) else "corrupt"


def _own_fault(name: str, data: bytes, expected: bytes) -> str | None:
    """The damage that can be seen in a file without knowing its right content."""
    if name.endswith(".csv"):
        return _difference(data, expected)
    if not name.endswith(".json"):
        return fault(data, None)
    try:
        json.loads(data)
    except ValueError:
        return "corrupt"
    return None


def _check_chunks(directory: RunDirectory, blocks: list[tuple[Series, int, int]]) -> Findings:
    def check(block: tuple[Series, int, int]) -> Findings:
        return {name: array.fault(directory.folder.read(name)) for name, array, _ in block[0].chunks(block[1])}

    found: Findings = {}
    with ThreadPoolExecutor(_READERS) as pool, progress("blocks", 0, len(blocks)) as show:
        for first, last in spans(0, len(blocks), 16 * _READERS):
            for result in pool.map(check, blocks[first:last]):
                found |= result
            show(last)
    return found
