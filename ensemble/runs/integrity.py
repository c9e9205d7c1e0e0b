"""Finding the damaged files of a run."""

import json
from collections.abc import Iterator
from typing import Any

from ensemble.numerics.arrays import spans
from ensemble.runs.checking import check_in_threads
from ensemble.runs.tiles.damage import check_tiles
from ensemble.runs.time.pieces import check_pieces
from ensemble.runs.tree import check_links, expected_tree, stores_among
from ensemble.storage.run_directory import PROGRESS, RECORD_COPY, RunDirectory, is_sound_record
from ensemble.storage.series import Contents, Series
from ensemble.storage.tiles import TiledContents
from ensemble.storage.time import ContentsInTime
from ensemble.storage.tree import TREE, finished_rows
from ensemble.storage.zarr_format import fault

_READERS = 4  # threads, so that checksums are computed while other files are read

# For each file that was checked, what is wrong with it, or None.
Findings = dict[str, str | None]


def blocks_of(contents: Contents, done: dict[str, Any]) -> list[tuple[Series, int, int]]:
    """Each finished block: its store, its first realization, and one past its last. `done` is progress.json."""
    counts = finished_rows(done.get("stored", ()), done.get("outputs", {}))
    return [
        (series, start, stop)
        for series in contents.series
        for start, stop in spans(0, counts.get(series.path, 0), series.block)
    ]


def small_files(directory: RunDirectory, contents: Contents, done: dict[str, Any]) -> Iterator[tuple[str, bytes]]:
    """The name and the right content of each file of coordinates, metadata or statistics, made from the records."""
    roots = {}
    for name, data in _files_but_the_tree(directory, contents, done):
        if stores_among([name]):
            roots[name] = data
        yield name, data
    if "tree" in done:  # earlier releases wrote none
        yield TREE, expected_tree(roots, directory.record(), done)


def _files_but_the_tree(
    directory: RunDirectory, contents: Contents, done: dict[str, Any]
) -> Iterator[tuple[str, bytes]]:
    workflow = directory.record()["workflow"]
    yield RECORD_COPY, directory.folder.read("run.json") or b""
    yield from contents.fixed_files()
    for series in contents.series:
        is_full = series.path.startswith("fields/") and not workflow["stop"]
        length = workflow["realizations"] if is_full else done.get("outputs", {}).get(series.path, done.get("finished"))
        yield from series.frame_files(length or 0)
    for name, results in (directory.load("results") or {}).items():
        files = contents.statistics_files(f"statistics/{name}.zarr", results)
        yield from ((f"statistics/{name}.zarr/{key}", data) for key, data in files.items())


def faults_of(directory: RunDirectory) -> tuple[int, dict[str, str]]:
    """How many files were checked, and what is wrong with each bad one."""
    while True:  # check again if a running launch changed the records during the check
        record = directory.record()
        done = directory.progress()
        contents = directory.load("stores") or Contents()
        findings = _check_records(directory, record, done)
        findings |= _check_small_files(directory, contents, done, not any(findings.values()))
        if not any(findings.values()) or (record, done) == (directory.record(), directory.progress()):
            break
        if not done.get("at_rest"):  # it may never hold still, so stop here and excuse missing files
            findings = {name: problem for name, problem in findings.items() if problem != "missing"}
            break
    findings |= _check_chunks(directory, blocks_of(contents, done))
    if isinstance(contents, TiledContents) and contents.nodes:
        findings |= check_tiles(directory, contents.nodes, done)
    if isinstance(contents, ContentsInTime):
        findings |= check_pieces(directory, contents, done)
    findings |= check_links(directory.folder, findings, done)
    return len(findings), {name: problem for name, problem in findings.items() if problem}


def _check_records(directory: RunDirectory, record: dict[str, Any], done: dict[str, Any]) -> Findings:
    has_begun = bool(done["finished"] if done else directory.count_in_statistics())
    present = directory.folder.names("records")

    def problem(path: str) -> str:
        return "corrupt" if path.removeprefix("records/") in present else "missing"

    findings: Findings = {"run.json": None}
    names = [record["source"]["name"], "stores"]
    if record["workflow"]["grid"].keys() & {"mesh", "model_grid"}:
        names.append("mesh")
    if has_begun:
        names += ["checkpoint", "results"]
    for name in names:
        path = f"records/{name}.npz"
        findings[path] = problem(path) if directory.load(name) is None else None
    if has_begun or problem(PROGRESS) == "corrupt":
        findings[PROGRESS] = None if done else problem(PROGRESS)
    return findings


def _check_small_files(
    directory: RunDirectory, contents: Contents, done: dict[str, Any], are_records_sound: bool
) -> Findings:
    """Check the small files against the records.

    A launch that is running, or was killed, may have left some missing or out of date. That is no fault, since the next
    launch writes them all again, so such a run's files are only checked for damage. So is the tree, if a
    record that it sums up is lost.
    """
    findings: Findings = {}
    for name, expected in small_files(directory, contents, done):
        data = directory.folder.read(name)
        if name == RECORD_COPY and is_sound_record(data):
            findings[name] = None
        elif done.get("at_rest") and (name != TREE or are_records_sound):
            findings[name] = _difference(data, expected)
        elif data is not None:
            findings[name] = _visible_damage(name, data, expected)
    return findings


def _difference(data: bytes | None, expected: bytes) -> str | None:
    if data is None:
        return "missing"
    if data == expected:
        return None
    return "truncated" if expected.startswith(data) else "corrupt"


def _visible_damage(name: str, data: bytes, expected: bytes) -> str | None:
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
        series, start, _ = block
        return {name: array.fault(directory.folder.read(name)) for name, array, _ in series.chunks(start)}

    return check_in_threads(check, blocks, "blocks", _READERS)
