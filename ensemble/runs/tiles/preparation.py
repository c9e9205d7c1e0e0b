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
from ensemble.numerics.boxes import box_of, even_length
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.labels import frame_of
from ensemble.reductions.tiles.reducer import TiledReducer, TileReducer, TileState, needs_whole_fields
from ensemble.runs.definition.study import Request, Study
from ensemble.runs.definition.tiles import tile_block, tile_shape
from ensemble.runs.preparation import Launch
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series
from ensemble.storage.tiles import NodeArrays, Tiling
from ensemble.tiled_generator import TiledGenerator, default_tile

log = logging.getLogger("ensemble")

_MOST_TILES = 2**24
# The default tile is cut down until a task needs at most so many bytes, or the tile has so few nodes.
_TASK_BYTES, _SMALLEST_DEFAULT = 2**30, 2**12


def launch_of(directory: RunDirectory, request: Request) -> Launch:
    """A run stays as it began. A new one is by tiles if it names them, or if its field is tiled and large."""
    field, study, record = request.definition.field, request.study, directory.record_if_any()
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
        require_memory(80 * field.grid.size, "whole realizations and their statistics", way_out)
    return TiledLaunch(directory, request) if is_by_tiles else Launch(directory, request)


def _needs_whole_fields(study: Study) -> str | None:
    key = needs_whole_fields(study.statistics)
    return "model" if study.model else key and f"statistics.{key}"


class TiledLaunch(Launch):
    state: TiledCheckpoint
    generator: TiledGenerator

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        if key := _needs_whole_fields(request.study):
            raise InputError(
                "needs whole fields, but this run is by tiles. Leave it out, or begin a run without a tile on a grid "
                "that fits in memory.",
                key,
            )
        super().__init__(directory, request)
        begun = getattr(self.state, "begun", None)
        if begun and (begun.key, begun.first) != (self.state.statistics_key, self.state.reduced):
            begun = None
        self.state = TiledCheckpoint(*(getattr(self.state, item.name) for item in fields(Checkpoint)), begun)  # type: ignore[call-arg]

    def set_up(self, is_draft: bool = False) -> None:
        generator, self.generator_name = self._generator()
        assert isinstance(generator, TiledGenerator)
        self.generator, grid = generator, self.definition.field.grid
        self.frame = frame_of(grid, self.definition.provenance(generator, 0))
        self.tiling, self.rows = self._tiling()
        if len(self.tiling) > _MOST_TILES:
            raise InputError(
                f"of {by(self.tiling.tile[::-1])} nodes cuts the grid into {len(self.tiling):,} tiles, past the limit "
                f"of {_MOST_TILES:,}. Give a larger tile, or a smaller grid.",
                "tile",
            )
        self.reducer = self._reducer(self.tiling.tile)
        if not (self.request.is_on_cluster or active_client()):
            needed = tile_task_bytes(self.reducer, self.tiling, self.rows)
            require_memory(1.5 * needed, "one task", "Give a smaller tile, block_size or statistics.max_lag", "tile")
        self.nodes, self.series = self._node_arrays(), (self._tiled_series(),)
        self.fields = self.series if self.study.fields else ()
        self.state = replace(self.state, stored=self.state.stored or (0,))
        self._check_disk()

    def _reducer(self, tile: tuple[int, ...]) -> TiledReducer:
        return TiledReducer(self.study.statistics, self.generator, box_of(tile), self.requested)

    def _tiling(self) -> tuple[Tiling, int]:
        """The tiles, and the realizations in a chunk. The default tile shrinks until a task fits a small worker."""
        grid, given = self.definition.field.grid, self.study.tile
        tile = tile_shape(given, grid, default_tile(grid.shape), "tile")
        if self.record:
            own = tuple(self.record["levels"][0]["tile"][::-1])
            if given is not None and tile != own:
                log.warning("The run keeps its tiles of %s nodes. The values do not depend on them.", by(own[::-1]))
            return Tiling(grid.shape, own), self.record["levels"][0]["block_size"]
        small = self._reducer((1,) * grid.ndim)
        while given is None and math.prod(tile) > _SMALLEST_DEFAULT:
            if 3 * small.node_bytes(math.prod(tile)) <= _TASK_BYTES:
                tiling, rows = Tiling(grid.shape, tile), self.study.block_size or tile_block(tile)
                if tile_task_bytes(self._reducer(tile), tiling, rows) <= _TASK_BYTES:
                    break
            axis = int(np.argmax(tile))
            tile = (*tile[:axis], even_length(grid.shape[axis], 3 * tile[axis] // 4), *tile[axis + 1 :])
        return Tiling(grid.shape, tile), self.study.block_size or tile_block(tile)

    def _node_arrays(self) -> NodeArrays:
        """The variables are found by reducing one node. Their further coordinates, such as thresholds, come too."""
        tile = TileReducer(self.reducer, box_of([1] * len(self.tiling.tile)))
        tile.add(state := TileState("", first=1), np.zeros((1, *tile.grid.shape)), np.empty((1, 0)))
        sample = tile.at_nodes(state)
        self.node_coordinates = sample.coordinates
        return NodeArrays.like(sample, self.frame, self.tiling, tile.grid.dims)

    def _tiled_series(self) -> Series:
        grid = self.definition.field.grid
        field = grid.dims, grid.shape, self.definition.dtype, {"long_name": "random field"} | grid.field_attributes()
        series = Series.of("fields/level0.zarr", self.rows, {"field": field}, self.frame)
        return replace(series, arrays={"field": replace(series.arrays["field"], chunk=(self.rows, *self.tiling.tile))})

    def disk_bytes(self, count: int) -> int:
        """The statistics at the nodes count twice: in the tiles' states and in their store."""
        nodes, itemsize = math.prod(self.tiling.tile), np.dtype(self.definition.dtype).itemsize
        tiles, begun, stored = len(self.tiling), self.state.begun, self.state.stored[0]

        def field_bytes(last: int) -> int:
            blocks = max(0, math.ceil(last / self.rows) - math.ceil(stored / self.rows))
            return blocks * self.rows * nodes * itemsize * len(self.fields)

        fresh = 0 if self.state.reduced else tiles - (begun.tiles if begun else 0)
        written = begun.tiles * field_bytes(min(count, begun.last)) if begun else 0
        return fresh * (self.reducer.node_bytes(nodes) + self.nodes.tile_bytes) + tiles * field_bytes(count) - written

    def tile_job(self, aim: Pass, run_id: str = "") -> TileJob:
        destination = Destination(self.folder, run_id, "", self.fields, self.state.stored)
        noise, aim = PhiloxNoise(self.definition.seed), replace(aim, sums=None)
        return TileJob(self.reducer, self.nodes, noise, self.definition.dtype, self.rows, destination, aim)

    def results(self, state: Checkpoint) -> Results:
        results = Results({}, self.frame.coordinates | self.node_coordinates, dict(self.frame.attributes))
        self.reducer.finish(state.states[0], state.reduced, results)
        return results

    def level_records(self) -> list[dict[str, Any]]:
        return [super().level_records()[0] | {"tile": list(self.tiling.tile[::-1]), "max_lag": self.reducer.max_lag}]
