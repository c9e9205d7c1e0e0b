"""The work of a task in a run by tiles: take a few tiles through the realizations of one pass.

A pass takes every tile from one count of realizations to the next. To the driver, the tiles of a pass are what the
realizations are in other runs. A tile keeps its own state in the run directory, with the count that it has reached. So
a task that runs twice, or after a kill, goes on from there, and a tile that has lost its state starts again from zero.
"""

import math
import time
from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import HANDLING_COST, QUANTILE_COST
from ensemble.core.errors import RunError
from ensemble.core.saving import Saveable
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.job import Cancelled, Destination, Job, Part
from ensemble.fields.nodes import Nodes
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.boxes import shape_of, size_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.tiles.grid_statistics import GridStatistics
from ensemble.reductions.tiles.sums import LagSums, TileState
from ensemble.reductions.tiles.tile_reducer import TileReducer
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.tiles import NodeArrays, Tiling, chunk_name

# Nominal nanoseconds for each node and pass: to load and save a tile's state, and to write its statistics.
_STATE_COST = 60.0
# And for each tile and pass, however small: to open its files.
_TILE_COST = 1e6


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
    statistics: GridStatistics
    nodes: NodeArrays
    noise: PhiloxNoise
    dtype: str
    rows: int  # the realizations in a stored chunk
    destination: Destination
    aim: Pass

    reducers = ()
    block = 1
    unit = "tiles"

    @property
    def tiling(self) -> Tiling:
        return self.nodes.tiling

    @property
    def seconds_each(self) -> float:
        statistics = self.statistics
        box = statistics.with_margin(self.tiling.box(0))
        variables = len(statistics.laws)
        curves = variables + len(statistics.variable_pairs)
        # The values are handled once at the nodes, and once for each curve by lag.
        handling = (variables + (2 * curves if statistics.has_prior else curves)) * HANDLING_COST
        if statistics.options.quantiles:
            handling += variables * QUANTILE_COST
        of_realization = statistics.generator.sampler.window_cost(shape_of(box)) + handling * size_of(box)
        of_pass = variables * _STATE_COST * size_of(box) + _TILE_COST
        return 1e-9 * (of_realization * (self.aim.last - self.aim.first) + of_pass)

    @property
    def task_bytes(self) -> int:
        return tile_task_bytes(self.statistics, self.tiling, self.rows)

    def arrive(self) -> "TileJob":
        self.destination.confirm()
        return self

    def merge(self, earlier: Part, later: Part) -> Part:
        if not earlier.is_whole:
            return earlier
        both = [part.states[0][0] for part in (earlier, later) if part.states]
        return replace(later, start=earlier.start, states=((sum(both[1:], both[0]),),) if both else ())

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began = time.perf_counter()
        part = Part(start, start)
        self.destination.confirm()
        for number in range(start, stop):
            sums = None if cancelled() else self.advance(number, cancelled)
            if sums is None:
                break
            part = self.merge(part, Part(number, number + 1, ((sums,),)))
        return replace(part, is_whole=part.stop == stop, seconds=time.perf_counter() - began)

    def advance(self, number: int, cancelled: Cancelled, is_repair: bool = False) -> LagSums | None:
        """Take one tile to the end of the pass. If it is cancelled, it saves how far it got and returns None."""
        directory = RunDirectory(self.destination.folder)
        aim = self.aim
        tile = TileReducer(self.statistics, self.tiling.box(number))
        state = self._load_state(directory, number)
        for first, last in spans(state.count, aim.last, self.rows):
            is_due = bool(self.destination.series) and first % self.rows == 0 and first >= self.destination.stored[0]
            values, prior_sums = self._make(tile, first, self.rows if is_due else last - first)
            if is_due:
                self._write_fields(number, first, tile.without_margin(values))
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

    def _load_state(self, directory: RunDirectory, number: int) -> TileState:
        state: TileState | None = directory.load(self.tiling.record_name(number))
        aim = self.aim
        if state is not None and state.key == aim.key and state.count <= aim.last:
            if state.count <= aim.first:
                return replace(state, first=aim.first, rows=())
            if state.first == aim.first:
                return state
        return TileState(aim.key, first=aim.first)

    def _make(self, tile: TileReducer, first: int, count: int) -> tuple[Array, Array]:
        """The variables on the tile and its margin, as stored but in double precision, and the sums for the verdict."""
        generator = self.statistics.generator
        gaussian_fields = generator.gaussian_fields
        noise = self.noise.skip(first)
        prior_sums = np.empty((count, 0))
        if tile.grid.mask is not None and not tile.grid.mask.any():
            values = np.full((count, generator.variable_count, *shape_of(tile.box)), np.nan)
            return values, tile.prior_sums(values) if self.statistics.has_prior else prior_sums

        factors = gaussian_fields.draw_window(tile.box, noise, count)
        if self.statistics.has_prior:
            prior_sums = tile.prior_sums(gaussian_fields.factors.mixed(factors))
        fields = gaussian_fields.condition_window(tile.box, factors, noise, generator.site)
        del factors
        nodes = Nodes(0, tile.box)
        generator.site.add_means(fields, nodes)
        values = np.require(generator.finish(fields, nodes), float, "W")
        if self.dtype != "float64":
            values[:] = values.astype(self.dtype)
        return values, prior_sums

    def _write_fields(self, number: int, first: int, values: AnyArray, only: Container[str] | None = None) -> None:
        (series,) = self.destination.series
        index = (first // self.rows, *self.tiling.index(number))
        for variable, array in enumerate(series.arrays.values()):
            path = chunk_name(series.path, array, index)
            if only is None or path in only:
                self.destination.folder.write(path, *array.encode(values[:, variable]))

    def remake_fields(self, number: int, first: int, paths: Container[str]) -> None:
        """Write these chunks of one tile and block again. With the same margin, they get the same bits."""
        tile = TileReducer(self.statistics, self.tiling.box(number))
        values, _ = self._make(tile, first, self.rows)
        self._write_fields(number, first, tile.without_margin(values), paths)


def tile_task_bytes(statistics: GridStatistics, tiling: Tiling, rows: int) -> int:
    """The larger of the memory to add realizations to a tile, and that to load or save its state."""
    generator = statistics.generator
    box = statistics.with_margin(tiling.box(0))
    field_bytes = 8 * size_of(box)
    state = statistics.node_bytes(math.prod(tiling.tile))
    centres = field_bytes * len([law for law in statistics.laws if not law.is_uniform])

    # Arrays as large as a batch of one variable, which exist at the same time.
    variables = max(generator.variable_count, len(generator.gaussian_variables))
    copies = variables
    if generator.maps:
        copies += variables
    if statistics.site.whole_mask is not None:
        copies += variables
    if statistics.has_variogram:
        copies += 2
    if statistics.variable_pairs:  # the factors apart and stacked, and the sum of two variables
        copies += 2 * len(generator.gaussian_fields.factors) + 1
    if statistics.options.custom:  # the batch, the user's copy, and what the user makes of it
        copies += 3
    making = rows * field_bytes * copies + generator.sampler.window_bytes(shape_of(box))
    return 2 * centres + state + max(making, 2 * state)
