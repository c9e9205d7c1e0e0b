"""The statistics at the nodes that a run keeps for each piece of time: merging, writing, checking and remaking them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.execution.driver import total_of
from ensemble.execution.time.job import Rectangle
from ensemble.reductions.reduction import Results
from ensemble.reductions.time.series import PieceStates
from ensemble.runs.checking import check_in_threads
from ensemble.runs.time.preparation import LaunchInTime
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.time import COUNTS, ContentsInTime, PieceArrays, PieceRecord, piece_name

_READERS = 2
# The layout of the statistics is taken from so many realizations, as some statistics need more than one.
_TRIED = 3


class Pieces:
    """Each piece's record says how many realizations it has. So one that is ahead, behind or lost is told and mended.

    Only the driver writes them, to a `folder` that refuses once another launch has taken over.
    """

    def __init__(self, launch: LaunchInTime, folder: Folder) -> None:
        self.launch = launch
        self.statistics = launch.in_time
        self.directory = RunDirectory(folder)
        self.key = launch.state.statistics_key
        self.arrays = self._layout()

    def _layout(self) -> tuple[PieceArrays, ...]:
        """From made-up values, since real ones would cost as much as a short launch."""
        launch = self.launch
        reducer = self.statistics.reducer
        states = []
        for level, at_nodes in enumerate(reducer.at_nodes):
            piece = reducer.domain(level, reducer.positions(0))
            values = np.random.default_rng(0).random((_TRIED, *piece.shape)).astype(launch.generator.sampler.dtype)
            states.append((at_nodes.add(None, values, 0, np.zeros(()), piece),) * launch.generator.variable_count)
        by_level = zip(self.statistics.at_nodes(0, tuple(states), _TRIED), launch.series, strict=True)
        return tuple(
            PieceArrays.like(f"statistics/level{series.level}.zarr", results, series.frame)
            for results, series in by_level
        )

    def load(self, piece: int) -> PieceRecord | None:
        record: PieceRecord | None = self.directory.load(piece_name(piece))
        return record if record and record.key == self.key else None

    def close(self, aim: Rectangle, times: range, new: Mapping[int, PieceStates]) -> dict[int, PieceStates]:
        """Save the pieces that begin in a stretch with their `new` realizations. Return all that it touches."""
        length = aim.piece_length
        touched = range(times.start // length, (times.stop - 1) // length + 1)
        whole = {}
        for piece in touched:
            saved = self.load(piece) if aim.first or piece not in new else None
            if saved and saved.count == aim.last:
                whole[piece] = saved.states
            elif saved and saved.count == aim.first and piece in new:
                whole[piece] = self.statistics.reducer.merge_piece(saved.states, new[piece])
            elif piece in new and not aim.first:
                whole[piece] = new[piece]
        lost = [piece for piece in touched if piece not in whole]
        whole |= self.remade(lost, aim.last)
        for piece in touched:
            if piece in new or piece in lost:
                self.write(piece, whole[piece], aim.last, with_targets=not aim.first or piece in lost)
        return {piece: whole[piece] for piece in touched}

    def remade(self, pieces: list[int], count: int) -> Iterator[tuple[int, PieceStates]]:
        """From the first `count` realizations, a stretch at a time."""
        launch = self.launch
        length = launch.piece_length
        while pieces:
            times = range(pieces[0] * length, (pieces[-1] + 1) * length)
            job = launch.series_job(range(count), times)
            taken = [piece for piece in pieces if piece * length < times.start + job.aim.stretch_length]
            job = replace(job, aim=replace(job.aim, stop=(taken[-1] + 1) * length))
            ((state,),) = total_of(job, job.aim.cells, launch.request.workers).states
            yield from ((piece, state.pieces[piece - taken[0]]) for piece in taken)
            pieces = pieces[len(taken) :]

    def write(self, piece: int, states: PieceStates, count: int, with_targets: bool = True) -> None:
        self._write_chunks(piece, self.statistics.at_nodes(piece, states, count, with_targets), count)
        self.directory.save(piece_name(piece), PieceRecord(self.key, count, states), durable=False)

    def _write_chunks(self, piece: int, by_level: list[Results], count: int) -> None:
        for arrays, results in zip(self.arrays, by_level, strict=True):
            for path, parts in arrays.files(piece, results, count):
                self.directory.folder.write(path, *parts)

    def restore(self, pieces: Iterable[int], count: int) -> None:
        """Write their chunks again for `count` realizations: from their records, or else from those realizations."""
        lost = []
        for piece in pieces:
            saved = self.load(piece)
            if saved and saved.count == count:
                self._write_chunks(piece, self.statistics.at_nodes(piece, saved.states, count), count)
            else:
                lost.append(piece)
        for piece, states in self.remade(lost, count):
            self.write(piece, states, count)

    def files_of(self, piece: int) -> list[str]:
        return [_record_path(piece), *(path for arrays in self.arrays for path, _ in arrays.chunks(piece))]


def _record_path(piece: int) -> str:
    return f"records/{piece_name(piece)}.npz"


def check_pieces(directory: RunDirectory, contents: ContentsInTime, done: dict[str, Any]) -> dict[str, str | None]:
    """What is wrong with the record and the statistics of each piece that must have them. `done` is progress.json."""
    checkpoint = directory.load("checkpoint")
    if not (checkpoint and checkpoint.reduced) or checkpoint.statistics_key != contents.statistics_key:
        return {}
    folder = directory.folder

    def is_out_of_date(count: int) -> bool:
        """A piece may be ahead while a pass is unfinished, or if a launch has begun since the check did."""
        if count > checkpoint.reduced:
            return not checkpoint.begun and directory.progress() == done
        return bool(count < checkpoint.reduced)

    def check(piece: int) -> dict[str, str | None]:
        faults: dict[str, str | None] = {}
        for arrays in contents.at_nodes:
            for path, array in arrays.chunks(piece):
                data = folder.read(path)
                faults[path] = array.fault(data)
                if array.name == COUNTS and data and not faults[path] and is_out_of_date(array.decode(data)[0]):
                    faults[path] = "out of date"
        path = _record_path(piece)
        saved = directory.load(piece_name(piece))
        if saved is None:
            faults[path] = "missing" if folder.read(path) is None else "corrupt"
        else:
            is_stale = saved.key != contents.statistics_key or is_out_of_date(saved.count)
            faults[path] = "out of date" if is_stale else None
        return faults

    pieces = -(-checkpoint.steps // contents.at_nodes[0].arrays[COUNTS].chunk[0])
    return check_in_threads(check, range(pieces), "pieces", _READERS)
