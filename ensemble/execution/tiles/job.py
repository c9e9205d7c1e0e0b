"""The work of a task in a run by tiles: take a few tiles through the realizations of one pass.

A pass takes every tile from one count of realizations to the next. To the driver, the tiles of a pass are what the
realizations are in other runs. A tile keeps its own state in the run directory, with the count that it has reached. So
a task that runs twice, or after a kill, goes on from there, and a tile that has lost its state starts again from zero.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import HANDLING_COST, QUANTILE_COST
from ensemble.core.errors import RunError
from ensemble.core.saving import Saveable
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.job import Cancelled, Destination, Job, Part
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.boxes import shape_of, size_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.tiles.reducer import LagSums, TiledReducer, TileReducer, TileState
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.tiles import NodeArrays, Tiling, chunk_name

# Nominal nanoseconds for each node and pass: to load and save a tile's state, and to write its statistics.
_STATE_COST = 60.0


@dataclass(frozen=True, eq=False)
class Pass(Saveable):
    """Of the realizations from `first` up to `last`. It has done so many `tiles`, which gave these `sums`."""

    key: str  # of the statistics
    first: int
    last: int
    tiles: int = 0
    sums: LagSums | None = None

    @property
    def name(self) -> str:
        return f"{self.key} {self.first} {self.last}"


@dataclass(frozen=True, eq=False)
class TiledCheckpoint(Checkpoint):
    """Its counts are of the realizations that all tiles have."""

    begun: Pass | None = None


@dataclass(frozen=True)
class TileJob(Job):
    reducer: TiledReducer
    nodes: NodeArrays
    noise: PhiloxNoise
    dtype: str
    rows: int  # the realizations in a stored chunk
    destination: Destination
    aim: Pass

    reducers, block, unit = (), 1, "tiles"

    @property
    def tiling(self) -> Tiling:
        return self.nodes.tiling

    @property
    def seconds_each(self) -> float:
        box = self.reducer.with_margin(self.tiling.box(0))
        handling = (2 + self.reducer.has_prior) * HANDLING_COST + QUANTILE_COST * bool(self.reducer.options.quantiles)
        each = self.reducer.generator.sampler.window_cost(shape_of(box)) + handling * size_of(box)
        return 1e-9 * (each * (self.aim.last - self.aim.first) + _STATE_COST * size_of(box) + 1e6)

    @property
    def task_bytes(self) -> int:
        return tile_task_bytes(self.reducer, self.tiling, self.rows)

    def arrive(self) -> "TileJob":
        self.destination.confirm()
        return self

    def merge(self, earlier: Part, later: Part) -> Part:
        if not earlier.is_whole:
            return earlier
        both = [part.states[0][0] for part in (earlier, later) if part.states]
        return replace(later, start=earlier.start, states=((sum(both[1:], both[0]),),) if both else ())

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began, part = time.perf_counter(), Part(start, start)
        self.destination.confirm()
        for number in range(start, stop):
            if cancelled() or (sums := self.advance(number, cancelled)) is None:
                break
            part = self.merge(part, Part(number, number + 1, ((sums,),)))
        return replace(part, is_whole=part.stop == stop, seconds=time.perf_counter() - began)

    def advance(self, number: int, cancelled: Cancelled, is_repair: bool = False) -> LagSums | None:
        """Take one tile to the end of the pass. If it is cancelled, it saves how far it got and returns None."""
        directory, aim = RunDirectory(self.destination.folder), self.aim
        tile, state = TileReducer(self.reducer, self.tiling.box(number)), self._state(directory, number)
        for first, last in spans(state.count, aim.last, self.rows):
            is_due = bool(self.destination.series) and first % self.rows == 0 and first >= self.destination.stored[0]
            values, prior_sums = self._made(tile, first, self.rows if is_due else last - first)
            if is_due:
                self._write_fields(number, first, values[:, *tile.inner])
            tile.add(state, values[: last - first], prior_sums[: last - first])
            del values
            if cancelled():
                break
        folder = directory.folder if is_repair else directory.folder.guarded(self._confirm_pass)
        if state.count == aim.last:
            self.nodes.write(folder, number, tile.at_nodes(state), state.count)
        elif self.nodes.count(folder, number) == aim.last:  # another task has finished this tile meanwhile
            return None
        RunDirectory(folder).save(self.tiling.record_name(number), state, durable=False)
        return tile.lag_sums(state) if state.count == aim.last else None

    def _confirm_pass(self) -> None:
        """A task of a killed launch, or on a worker that was suspended, may end late. It must not undo later work."""
        folder = self.destination.folder
        if RunDirectory(folder).progress().get("pass") != self.aim.name:
            raise RunError(f"Another launch has taken over {folder.location}, or its progress.json is lost.")

    def _state(self, directory: RunDirectory, number: int) -> TileState:
        state: TileState | None = directory.load(self.tiling.record_name(number))
        aim = self.aim
        if state is not None and state.key == aim.key and state.count <= aim.last:
            if state.count <= aim.first:
                return replace(state, first=aim.first, rows=())
            if state.first == aim.first:
                return state
        return TileState(aim.key, first=aim.first)

    def _made(self, tile: TileReducer, first: int, count: int) -> tuple[Array, Array]:
        """The tile with its margin, as it is stored but in double precision, and the sums for the verdict."""
        generator, noise, mask = self.reducer.generator, self.noise.skip(first), tile.grid.mask
        if mask is not None and not mask.any():
            values = np.full((count, *shape_of(tile.box)), np.nan)
            return values, tile.prior_sums(values)
        values = generator.sampler.window(tile.box, noise, count)
        prior_sums = tile.prior_sums(values)
        generator.condition(tile.box, values, noise)
        if (mean := generator.own_site.mean_in(tile.box)).any():
            values += mean
        values = np.require(generator.transformed_in(tile.box, values), float, "W")
        if self.dtype != "float64":
            values[:] = values.astype(self.dtype)
        return values, prior_sums

    def _write_fields(self, number: int, first: int, values: AnyArray) -> None:
        (series,) = self.destination.series
        array, index = series.arrays["field"], (first // self.rows, *self.tiling.index(number))
        self.destination.folder.write(chunk_name(series.path, array, index), *array.encode(values))

    def remake_fields(self, number: int, first: int) -> None:
        """Write one chunk again. With the same margin, it gets the same bits."""
        tile = TileReducer(self.reducer, self.tiling.box(number))
        self._write_fields(number, first, self._made(tile, first, self.rows)[0][:, *tile.inner])


def tile_task_bytes(reducer: TiledReducer, tiling: Tiling, rows: int) -> int:
    """The larger of the memory to add realizations to a tile, and that to load or save its state."""
    generator, box = reducer.generator, reducer.with_margin(tiling.box(0))
    state, centre = reducer.node_bytes(math.prod(tiling.tile)), 8 * size_of(box) * (not reducer.is_uniform)
    copies = 1 + bool(generator.transform) + 2 * reducer.options.variogram + (generator.own_site.mask is not None)
    making = 8 * rows * size_of(box) * copies + generator.sampler.window_bytes(shape_of(box))
    return 2 * centre + state + max(making, 2 * state)
