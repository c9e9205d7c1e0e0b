"""Finding and repairing the damaged files of a run's tiles."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ensemble.core.progress import progress
from ensemble.execution.tiles.job import Pass
from ensemble.numerics.arrays import spans
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.tiles import COUNTS, NodeArrays, chunk_name

_READERS = 2


def check_tiles(directory: RunDirectory, nodes: NodeArrays, done: dict[str, Any]) -> dict[str, str | None]:
    """What is wrong with the state and the statistics of each tile that must have them. `done` is progress.json."""
    checkpoint, folder = directory.load("checkpoint"), directory.folder
    begun, reduced = getattr(checkpoint, "begun", None), getattr(checkpoint, "reduced", 0)

    def check(number: int) -> dict[str, str | None]:
        least = begun.last if begun and number < begun.tiles else reduced
        found: dict[str, str | None] = {}
        for name, array, _ in nodes.chunks(number):
            found[name] = array.fault(data := folder.read(name))
            if array.name == COUNTS and data and not found[name] and _is_off(array.decode(data).item(), least):
                found[name] = "out of date"
        state, path = directory.load(name := nodes.tiling.record_name(number)), f"records/{name}.npz"
        if state is None:
            return found | {path: "missing" if folder.read(path) is None else "corrupt"}
        return found | {path: "out of date" if _is_off(state.count, least) else None}

    def _is_off(count: int, least: int) -> bool:
        """A tile may be ahead while a pass is unfinished, or if a launch has begun since the check did."""
        return count < least or (count > least and not begun and directory.progress() == done)

    tiles = len(nodes.tiling) if reduced else begun.tiles if begun else 0
    found: dict[str, str | None] = {}
    with ThreadPoolExecutor(_READERS) as pool, progress("tiles", 0, tiles) as show:
        for first, last in spans(0, tiles, 16 * _READERS):
            for result in pool.map(check, range(first, last)):
                found |= result
            show(last)
    return found


def repair_tiles(launch: TiledLaunch, faults: dict[str, str]) -> None:
    """Make the bad chunks of fields again, and take each tile with a bad state or statistic to its count."""
    state, tiling = launch.state, launch.tiling
    for number in range(len(tiling)):
        begun = state.begun if state.begun and number < state.begun.tiles else None
        job = launch.tile_job(begun or Pass(state.statistics_key, state.reduced, state.reduced))
        names = [f"records/{tiling.record_name(number)}.npz", *(name for name, _, _ in launch.nodes.chunks(number))]
        if job.aim.last and not faults.keys().isdisjoint(names):
            job.advance(number, lambda: False, is_repair=True)
        for series in launch.fields:
            for first in range(0, state.stored[0], series.block):
                index = (first // series.block, *tiling.index(number))
                if chunk_name(series.path, series.arrays["field"], index) in faults:
                    job.remake_fields(number, first)
