"""Finding and repairing the damaged files of a run's tiles."""

from typing import Any

from ensemble.execution.tiles.job import Pass
from ensemble.runs.checking import check_in_threads
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.tiles import COUNTS, NodeArrays, chunk_name

# Each reader holds a whole tile's state, so there are few.
_READERS = 2


def check_tiles(directory: RunDirectory, nodes: NodeArrays, done: dict[str, Any]) -> dict[str, str | None]:
    """What is wrong with the state and the statistics of each tile that must have them. `done` is progress.json."""
    checkpoint = directory.load("checkpoint")
    folder = directory.folder
    begun = getattr(checkpoint, "begun", None)
    reduced = getattr(checkpoint, "reduced", 0)
    begun_tiles = begun.tiles if begun else 0

    def is_out_of_date(count: int, least: int) -> bool:
        """A tile may be ahead while a pass is unfinished, or if a launch has begun since the check did."""
        return count < least or (count > least and not begun and directory.progress() == done)

    def check(number: int) -> dict[str, str | None]:
        least = begun.last if begun and number < begun_tiles else reduced
        faults: dict[str, str | None] = {}
        for name, array, _ in nodes.chunks(number):
            data = folder.read(name)
            faults[name] = array.fault(data)
            if array.name == COUNTS and data and not faults[name] and is_out_of_date(array.decode(data).item(), least):
                faults[name] = "out of date"
        record_name = nodes.tiling.record_name(number)
        path = f"records/{record_name}.npz"
        state = directory.load(record_name)
        if state is None:
            faults[path] = "missing" if folder.read(path) is None else "corrupt"
        else:
            faults[path] = "out of date" if is_out_of_date(state.count, least) else None
        return faults

    tiles = len(nodes.tiling) if reduced else begun_tiles
    return check_in_threads(check, range(tiles), "tiles", _READERS)


def repair_tiles(launch: TiledLaunch, faults: dict[str, str]) -> None:
    """Make the bad chunks of fields again, and take each tile with a bad state or statistic to its count."""
    state = launch.state
    tiling = launch.tiling
    for number in range(len(tiling)):
        begun = state.begun if state.begun and number < state.begun.tiles else None
        job = launch.tile_job(begun or Pass(state.statistics_key, state.reduced, state.reduced))
        names = [f"records/{tiling.record_name(number)}.npz", *(name for name, _, _ in launch.nodes.chunks(number))]
        if job.aim.last and not faults.keys().isdisjoint(names):
            job.advance(number, lambda: False, is_repair=True)
        for series in launch.fields:
            for first in range(0, state.stored[0], series.block):
                index = (first // series.block, *tiling.index(number))
                if any(chunk_name(series.path, array, index) in faults for array in series.arrays.values()):
                    job.remake_fields(number, first, faults)
