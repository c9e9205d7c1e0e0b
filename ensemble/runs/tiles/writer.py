"""Carrying out a launch of a run by tiles, pass by pass."""

import math
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.tiles.job import Pass, TiledCheckpoint
from ensemble.reductions.reduction import Results
from ensemble.runs.pieces import PassWriter
from ensemble.runs.tiles.preparation import TiledLaunch
from ensemble.storage.folder import SCRATCH
from ensemble.storage.lease import Lease
from ensemble.storage.tiles import TILE_RECORDS, TiledContents

# A pass has about this many values of each tile, and between so many realizations. Each pass loads and saves all
# states, which costs about as much as two realizations.
_PASS_VALUES = 2**27
_SHORTEST_PASS = 32
_LONGEST_PASS = 256


def pass_length(launch: TiledLaunch) -> int:
    length = min(_LONGEST_PASS, max(_SHORTEST_PASS, _PASS_VALUES // math.prod(launch.tiling.tile)))
    return math.ceil(length / launch.rows) * launch.rows


class TiledWriter(PassWriter):
    launch: TiledLaunch
    state: TiledCheckpoint
    contents: TiledContents
    piece_records = (TILE_RECORDS,)

    def __init__(self, launch: Any, lease: Lease, interrupt: Interrupt) -> None:
        super().__init__(launch, lease, interrupt)
        self.contents = TiledContents(**vars(self.contents), nodes=launch.nodes)

    def _sample(self, count: int) -> None:
        state = self.state
        requested = self.launch.requested
        if state.begun and state.begun.last > requested:
            # Fewer are asked for now. The tiles that are past that count start again.
            self.state = replace(state, begun=Pass(state.statistics_key, state.reduced, requested))
        super()._sample(count)

    def _has_work_up_to(self, count: int) -> bool:
        if self.state.begun:
            return self.state.begun.last <= count
        return self.state.reduced < count

    def _advance(self, count: int) -> bool:
        state = self.state
        last = self._end_of_pass(pass_length(self.launch), count)
        return self._run_pass(state.begun or Pass(state.statistics_key, state.reduced, last))

    def _run_pass(self, begun: Pass) -> bool:
        """Return whether all tiles were done. The checkpoint names the pass before any tile is changed."""
        tiles = len(self.launch.tiling)
        self.state = replace(self.state, begun=begun)
        self._checkpoint()
        self.folder.remove(SCRATCH)  # with it goes any file that a late task of an earlier pass is about to move
        job = self.launch.tile_job(begun, self.run_id)
        label = f"tiles of realizations {begun.first:,} to {max(begun.first, begun.last - 1):,}"
        parts = parts_of(job, begun.tiles, tiles, self.launch.request.workers, self.interrupt, label=label)
        with closing(parts):
            for part in parts:
                if part.states:
                    sums = part.states[0][0]
                    if begun.sums:
                        sums = sums + begun.sums
                    begun = replace(begun, tiles=part.stop, sums=sums)
                    self.state = replace(self.state, begun=begun)
                    self._checkpoint_if_due()
        if begun.tiles < tiles or begun.sums is None:
            return False
        state = self.state
        last = begun.last
        states = state.states[0] if state.states else ()
        if last > begun.first:
            states = self.launch.grid_statistics.add(states, begun.sums, begun.first)
        finished = max(state.finished, last)
        stored = (max(state.stored[0], last),)
        self.state = replace(state, states=(states,), reduced=last, finished=finished, stored=stored, begun=None)
        return True

    def _standard_error_of_fields(self, of: str) -> float:
        return self.launch.grid_statistics.standard_error(self.state.states[0], of)

    def _in_statistics(self) -> int:
        return self.state.reduced

    def _results_of_fields(self) -> dict[str, Results]:
        return {"level0": self.launch.results(self.state)}

    def _write_progress(self, is_at_rest: bool = False, complete: bool = False, **more: Any) -> None:
        begun = self.state.begun
        if begun:
            more = {
                "pass": begun.name,
                "tiles": {"done": begun.tiles, "all": len(self.launch.tiling), "to": begun.last},
            }
            gained = self._realizations_done(self.state) - self._realizations_done(self.launch.state)
            more["rate"] = gained / (time.monotonic() - self.began) if gained > 0 else None
        super()._write_progress(is_at_rest and not begun, complete, **more)

    def _realizations_done(self, state: TiledCheckpoint) -> float:
        begun = state.begun
        if not begun:
            return state.reduced
        return state.reduced + (begun.last - begun.first) * begun.tiles / len(self.launch.tiling)
