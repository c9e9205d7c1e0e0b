"""Carrying out a launch of a run in time.

What is finished is always a rectangle: so many realizations at so many times. One pass takes the realizations that
there are to the new times. Further passes add realizations at all times, and the model is called after each.
"""

import math
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from ensemble.estimators.registry import ESTIMATORS
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.recording import with_recorded_failures
from ensemble.execution.time.passes import CheckpointInTime, SeriesPass, advance, power_of_two
from ensemble.reductions.reduction import Results
from ensemble.reductions.time.series import stacked
from ensemble.reductions.time.statistics import LevelSums
from ensemble.runs.pieces import PassWriter
from ensemble.runs.time.pieces import Pieces
from ensemble.runs.time.preparation import LaunchInTime
from ensemble.storage.lease import Lease
from ensemble.storage.time import PIECE_RECORDS, RECENT_RECORDS, ContentsInTime
from ensemble.storage.tree import remove_store

# Each pass loads and saves all pieces, and copies all rows. So it has at least so many realizations, so many values,
# and this share of the realizations before it.
_SHORTEST_PASS = 256
_PASS_VALUES = 2**26
_PASS_SHARE = 0.25


class WriterInTime(PassWriter):
    launch: LaunchInTime
    state: CheckpointInTime
    piece_records = (PIECE_RECORDS, RECENT_RECORDS)

    def __init__(self, launch: Any, lease: Lease, interrupt: Interrupt) -> None:
        super().__init__(launch, lease, interrupt)
        self.steps = len(self.launch.timeline)
        self.pieces = Pieces(launch, self.folder.guarded(lease.confirm))
        self.contents = ContentsInTime(
            **vars(self.contents), at_nodes=self.pieces.arrays, statistics_key=self.state.statistics_key
        )
        begun = self.state.begun
        # The pieces that a pass has taken ahead must be put back first, so such a pass stays until then.
        if begun and not self._is_wanted(begun) and not begun.aim.first:
            self.state = replace(self.state, begun=None)

    def _is_wanted(self, begun: SeriesPass) -> bool:
        return begun.aim.last <= self.launch.requested and begun.aim.stop <= self.steps

    def _open(self) -> None:
        super()._open()
        if self.state.has_stale_outputs:
            self._remove_outputs()

    def _remove_outputs(self) -> None:
        """They come from a series of another length. The checkpoint forgets them before any file goes."""
        stale = ("model", "failures", *ESTIMATORS)
        self.summary = {key: value for key, value in (self.summary or {}).items() if key not in stale}
        self._checkpoint()
        results = self.directory.load("results")
        if results:
            self.directory.save("results", {name: results[name] for name in results if name not in stale})
        self.tree.hide("statistics")
        for name in stale:
            remove_store(self.folder, f"statistics/{name}.zarr")
            self.folder.remove(name)
        self.state = replace(self.state, has_stale_outputs=False)

    # What comes next.

    @property
    def _lacks_steps(self) -> bool:
        return bool(self.state.reduced) and self.state.steps < self.steps

    @property
    def _modelled(self) -> int:
        return self.state.outputs.count if self.state.outputs else 0

    @property
    def _lacks_outputs(self) -> bool:
        return bool(self.study.model) and self._modelled < self.state.reduced

    def _has_work_up_to(self, count: int) -> bool:
        begun = self.state.begun
        if begun:
            return begun.aim.last <= count or not self._is_wanted(begun)
        return self._lacks_steps or self._lacks_outputs or self.state.reduced < count

    def _is_sampled(self) -> bool:
        return super()._is_sampled() and not (self.state.begun or self._lacks_steps or self._lacks_outputs)

    def _meets_stop(self) -> bool:
        return not (self.state.begun or self._lacks_steps or self._lacks_outputs) and super()._meets_stop()

    def _sample(self, count: int) -> None:
        self._check_failures()
        super()._sample(count)

    def _advance(self, count: int) -> bool:
        state = self.state
        if state.begun and not self._is_wanted(state.begun):
            self.pieces.restore(self.launch.in_time.reducer.pieces_from(0, state.steps), state.reduced)
            self.state = replace(state, begun=None)
            return True
        if state.begun:
            return self._run_pass(state.begun)
        if self._lacks_steps:
            return self._run_pass(self._new_pass(range(state.reduced), range(state.steps, self.steps), state.sums))
        if self._lacks_outputs:
            return self._call_model()
        members = range(state.reduced, self._end_of_pass(self._pass_length(), count))
        sums = [LevelSums.empty() for _ in self.launch.series]
        if state.reduced:
            sums = [replace(empty, expected=level.expected) for empty, level in zip(sums, state.sums, strict=True)]
        return self._run_pass(self._new_pass(members, range(self.steps), tuple(sums)))

    def _pass_length(self) -> int:
        launch = self.launch
        length = _SHORTEST_PASS
        if not launch.in_time.reducer.keeps_values:  # or else a stretch holds the values of the whole pass
            values = math.prod(launch.generator.shape(launch.definition.levels))
            length = power_of_two(max(length, _PASS_VALUES / values, _PASS_SHARE * self.state.reduced))
        return math.ceil(length / launch.block) * launch.block

    def _new_pass(self, members: range, times: range, sums: tuple[LevelSums, ...]) -> SeriesPass:
        return SeriesPass(self.state.statistics_key, self.launch.series_job(members, times).aim, sums)

    # Passes.

    def _run_pass(self, begun: SeriesPass) -> bool:
        """The checkpoint names the pass before any piece is changed."""
        self.state = replace(self.state, begun=begun)
        self._checkpoint()
        aim = begun.aim
        job = self.launch.writing_job(aim, self.state, self.run_id, self.generator_name)
        close = partial(self.pieces.close, aim)
        tasks = advance(job, self.launch.in_time, begun, close, self.launch.request.workers, self.interrupt)
        with closing(tasks):
            for begun in tasks:
                self.state = replace(self.state, begun=begun)
                if not begun.is_done:
                    self._checkpoint_if_due()
        if begun.is_done:
            self._end_pass(begun)
        return begun.is_done

    def _end_pass(self, done: SeriesPass) -> None:
        state = self.state
        aim = done.aim
        sums = done.sums
        if aim.first:
            rows = stacked([level.rows for level in state.sums], [level.rows for level in sums])
            sums = tuple(replace(level, rows=of_level) for level, of_level in zip(sums, rows, strict=True))
        self.state = replace(
            state,
            sums=sums,
            reduced=aim.last,
            steps=aim.stop,
            finished=max(state.finished, aim.last),
            finished_steps=max(state.finished_steps, aim.stop if aim.last >= state.finished else 0),
            stored=tuple(max(count, aim.last) for count in state.stored),
            passes=state.passes if aim.stop == state.steps else {},
            begun=None,
        )
        for name in self.folder.names(RECENT_RECORDS):
            if name != str(aim.stop):
                self.folder.remove(f"{RECENT_RECORDS}/{name}")

    def _call_model(self) -> bool:
        count = self.state.reduced
        job = self.launch.job(self.run_id, self.generator_name)
        layout = self.state.outputs.layout if self.state.outputs else None
        parts = parts_of(job, self._modelled, count, self.launch.request.workers, self.interrupt)
        with closing(with_recorded_failures(parts, job, count, layout)) as parts:
            for part in parts:
                self.state = replace(self.state, outputs=self._outputs_with(job, part))
                self._check_part(part)
                self._checkpoint_if_due()
        return not self._lacks_outputs

    # Writing.

    def _standard_error_of_fields(self, of: str) -> float:
        return self.launch.in_time.standard_error(self.state.sums, self.state.steps, of)

    def _checkpoint(self, is_last: bool = False, complete: bool = False) -> None:
        """The stores show new times only once a checkpoint has them, so that they never have to shrink."""
        if self.state.finished_steps > self.launch.shown_steps:
            super()._checkpoint()
            self.launch.lay_out(self.state.finished_steps)
            self.lengths = {path: length for path, length in self.lengths.items() if not path.startswith("fields/")}
        super()._checkpoint(is_last, complete)

    def _in_statistics(self) -> object:
        state = self.state
        return None if self.study.model else (state.reduced, state.steps, tuple(state.passes))

    def _write_statistics(self) -> None:
        if self.state.steps == self.state.finished_steps:
            super()._write_statistics()

    def _results_of_fields(self) -> dict[str, Results]:
        return self.launch.in_time.results(self.state.sums, self.state.steps)

    def _write_progress(self, is_at_rest: bool = False, complete: bool = False, **more: Any) -> None:
        state = self.state
        timeline = self.launch.timeline
        finished = state.finished_steps
        if finished > self.launch.shown_steps:  # the checkpoint that follows at once shows them
            return
        last = timeline.written(timeline.times[finished - 1]) if finished else None
        more["times"] = {"finished": finished, "last": last}
        if state.begun:
            aim = state.begun.aim
            more["pass"] = {"done": state.begun.cells, "all": aim.cells, "realizations": aim.last, "times": aim.stop}
        gained = _fields_made(state) - _fields_made(self.launch.state)
        if gained > 0:
            pace = gained / (time.monotonic() - self.began)
            more["rate"] = pace / self.steps
            more["seconds_left"] = max(0.0, self.launch.requested * self.steps - _fields_made(state)) / pace
        is_at_rest = is_at_rest and not state.begun and state.steps == state.finished_steps
        super()._write_progress(is_at_rest, complete, **more)


def _fields_made(state: CheckpointInTime) -> float:
    """Realizations times steps."""
    begun = state.begun
    if not begun:
        return state.reduced * state.steps
    aim = begun.aim
    return state.reduced * state.steps + (aim.last - aim.first) * (aim.stop - aim.start) * begun.cells / aim.cells
