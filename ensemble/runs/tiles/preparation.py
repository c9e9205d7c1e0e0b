"""Setting up a launch of a run by tiles."""

import logging
import math
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.wording import by
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.executor import active_client
from ensemble.execution.job import Destination
from ensemble.execution.tiles.job import Pass, TiledCheckpoint, TileJob, tile_task_bytes
from ensemble.fields.tiles import default_tile, tile_block, tile_shape
from ensemble.numerics.boxes import box_of, even_length
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.grid_statistics import GridStatistics, NodeTrial
from ensemble.reductions.tiles.labels import frame_of
from ensemble.reductions.tiles.trial import try_at_nodes
from ensemble.reductions.units import with_labels
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request, Study
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series
from ensemble.storage.tiles import NodeArrays, Tiling

log = logging.getLogger("ensemble")

# Each tile has several files, and file systems cope badly with more.
_MOST_TILES = 2**24
# The default tile is cut down until a task needs at most so many bytes, or the tile has so few nodes.
_TASK_BYTES = 2**30
_SMALLEST_DEFAULT = 2**12


def launch_in_space(directory: RunDirectory, request: Request) -> Launch:
    """A run stays as it began. A new one is by tiles if it names them, or if its field is tiled and large."""
    field = request.definition.field
    study = request.study
    record = directory.record_if_any()
    if study.tile is not None and field.parts:
        raise InputError("is given, but a run by tiles is not built for a field of fields. Leave it out.", "tile")
    if study.tile is not None and not field.is_tiled:
        raise InputError('needs method = "tiled". Give that, or leave the tile out.', "tile")
    is_large = field.is_tiled and default_tile(field.grid.shape) != field.grid.shape
    if record:
        is_by_tiles = "tile" in record["levels"][0]
    else:
        is_by_tiles = study.tile is not None or (is_large and not _needs_whole_fields(study))
    if is_large and not is_by_tiles:
        reason = _needs_whole_fields(study)
        way_out = f"Leave out {reason} in a new run, which then goes tile by tile" if reason else "Begin a new run"
        needed = Launch.WHOLE_RUN_BYTES * field.grid.size * len(field.variables)
        require_memory(needed, "whole realizations and their statistics", way_out)
    return TiledLaunch(directory, request) if is_by_tiles else Launch(directory, request)


def _needs_whole_fields(study: Study) -> str | None:
    """The key of what cannot be done by tiles, if there is one."""
    key = study.statistics.key_needing_whole_fields()
    return "model" if study.model else key and f"statistics.{key}"


class TiledLaunch(Launch):
    state: TiledCheckpoint

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        key = _needs_whole_fields(request.study)
        if key:
            problem = (
                "needs whole fields, but this run is by tiles. Leave it out, or begin a run without a tile on a grid "
                "that fits in memory."
            )
            if key == "statistics.custom":
                problem += " If a statistic looks at each node alone, set is_nodewise = True in its class."
            raise InputError(problem, key)
        super().__init__(directory, request)
        begun = getattr(self.state, "begun", None)
        if begun and (begun.key, begun.first) != (self.state.statistics_key, self.state.reduced):
            begun = None
        self.state = TiledCheckpoint(*(getattr(self.state, item.name) for item in fields(Checkpoint)), begun)  # type: ignore[call-arg]

    def set_up(self, is_draft: bool = False) -> None:
        self.generator, self.generator_name = self._generator()
        grid = self.definition.field.grid
        self.frame = frame_of(grid, self.definition.provenance(self.generator, 0))
        self.trial = try_at_nodes(self._statistics_for((1,) * grid.ndim, None), PhiloxNoise(self.definition.seed))
        self.tiling, self.rows = self._choose_tiling()
        if len(self.tiling) > _MOST_TILES:
            raise InputError(
                f"of {by(self.tiling.tile[::-1])} nodes cuts the grid into {len(self.tiling):,} tiles, past the limit "
                f"of {_MOST_TILES:,}. Give a larger tile, or a smaller grid.",
                "tile",
            )
        self.grid_statistics = self._statistics_for(self.tiling.tile, self.trial)
        if not (self.request.is_on_cluster or active_client()):
            needed = tile_task_bytes(self.grid_statistics, self.tiling, self.rows)
            require_memory(1.5 * needed, "one task", "Give a smaller tile, block_size or statistics.max_lag", "tile")
        sample = with_labels(self.trial.results, self.definition.labels, grid)
        self.nodes = NodeArrays.like(sample, self.frame, self.tiling, grid.dims)
        self.series = (self._tiled_series(),)
        self.fields = self.series if self.study.fields else ()
        self.state = replace(self.state, stored=self.state.stored or (0,))
        self._check_disk()

    def _statistics_for(self, tile: tuple[int, ...], trial: NodeTrial | None) -> GridStatistics:
        field = self.definition.field
        return GridStatistics(self.study.statistics, field, self.generator, box_of(tile), self.requested, trial)

    def _choose_tiling(self) -> tuple[Tiling, int]:
        """The tiles, and the realizations in a chunk. The default tile shrinks until a task fits a small worker."""
        grid = self.definition.field.grid
        asked = self.study.tile
        tile = tile_shape(asked, grid, default_tile(grid.shape), "tile")
        if self.record:
            level = self.record["levels"][0]
            recorded = tuple(level["tile"][::-1])
            if asked is not None and tile != recorded:
                log.warning("The run keeps its tiles of %s nodes. The values do not depend on them.", by(level["tile"]))
            return Tiling(grid.shape, recorded), level["block_size"]
        while asked is None and math.prod(tile) > _SMALLEST_DEFAULT and not self._fits_a_small_worker(tile):
            axis = int(np.argmax(tile))
            tile = (*tile[:axis], even_length(grid.shape[axis], 3 * tile[axis] // 4), *tile[axis + 1 :])
        return Tiling(grid.shape, tile), self.study.block_size or tile_block(tile)

    def _fits_a_small_worker(self, tile: tuple[int, ...]) -> bool:
        # The state is measured first, as quantiles refuse to be set up for a tile that is too large for this machine.
        state_bytes = self._statistics_for((1,) * len(tile), self.trial).node_bytes(math.prod(tile))
        if 3 * state_bytes > _TASK_BYTES:
            return False
        tiling = Tiling(self.definition.field.grid.shape, tile)
        rows = self.study.block_size or tile_block(tile)
        return tile_task_bytes(self._statistics_for(tile, self.trial), tiling, rows) <= _TASK_BYTES

    def _tiled_series(self) -> Series:
        grid = self.definition.field.grid
        series = Series.of_fields(0, self.rows, grid, self.definition.dtype, self.definition.labels, self.frame)
        chunk = (self.rows, *self.tiling.tile)
        return replace(series, arrays={name: replace(array, chunk=chunk) for name, array in series.arrays.items()})

    def disk_bytes(self, count: int) -> int:
        """The statistics at the nodes count twice: in the tiles' states and in their store."""
        nodes = math.prod(self.tiling.tile)
        tiles = len(self.tiling)
        begun = self.state.begun
        stored_blocks = math.ceil(self.state.stored[0] / self.rows)
        arrays = sum(len(series.arrays) for series in self.fields)
        block_bytes = arrays * self.rows * nodes * np.dtype(self.definition.dtype).itemsize

        def field_bytes(last: int) -> int:
            return max(0, math.ceil(last / self.rows) - stored_blocks) * block_bytes

        begun_tiles = begun.tiles if begun else 0
        fresh_tiles = 0 if self.state.reduced else tiles - begun_tiles
        written = begun_tiles * field_bytes(min(count, begun.last)) if begun else 0
        statistics_bytes = self.grid_statistics.node_bytes(nodes) + self.nodes.tile_bytes
        return fresh_tiles * statistics_bytes + tiles * field_bytes(count) - written

    def tile_job(self, aim: Pass, run_id: str = "") -> TileJob:
        destination = Destination(self.folder, run_id, "", self.fields, self.state.stored)
        noise = PhiloxNoise(self.definition.seed)
        aim = replace(aim, sums=None)
        return TileJob(self.grid_statistics, self.nodes, noise, self.definition.dtype, self.rows, destination, aim)

    def results(self, state: Checkpoint) -> Results:
        by_lag = self.grid_statistics.results(state.states[0], state.reduced)
        coordinates = self.frame.coordinates | self.trial.results.coordinates | by_lag.coordinates
        results = Results(by_lag.variables, coordinates, self.frame.attributes | by_lag.attributes)
        return with_labels(results, self.definition.labels, self.definition.grid(0))

    def level_records(self) -> list[dict[str, Any]]:
        return [
            super().level_records()[0] | {"tile": list(self.tiling.tile[::-1]), "max_lag": self.grid_statistics.max_lag}
        ]
