"""Setting up a launch of a run in time."""

import logging
import math
from dataclasses import fields, replace
from typing import Any

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.wording import counted
from ensemble.domains.space_time import SpaceTime
from ensemble.domains.timeline import Timeline
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.executor import active_client
from ensemble.execution.job import Destination, EnsembleJob, job_of
from ensemble.execution.time.job import Rectangle, SeriesJob
from ensemble.execution.time.passes import (
    ROW_COPIES,
    CheckpointInTime,
    job_for,
    job_of_pass,
    natural_block,
    natural_piece,
    power_of_two,
    step_values,
)
from ensemble.fields.generator import Generator
from ensemble.fields.time.axis import at_times
from ensemble.models.caller import CallPolicy
from ensemble.reductions.reduction import Results
from ensemble.reductions.time.statistics import SeriesStatistics
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Request
from ensemble.runs.time.times import (
    checked_inputs,
    continued,
    count_until,
    joined_with_run,
    recorded_timeline,
    times_record,
)
from ensemble.storage.differences import another_problem
from ensemble.storage.run_directory import FORMAT_VERSION_IN_TIME, RunDirectory
from ensemble.storage.series import Series
from ensemble.storage.time import TIMES_IN_A_CHUNK, SeriesInTime

log = logging.getLogger("ensemble")

# Chunks are written whole, so they are no longer than the first launch. But a run may grow far beyond that, so they
# may always have so many realizations, and so many steps if that gives no more than so many values.
_SHORT_BLOCK = 16
_SHORT_PIECE = 16
_SHORT_PIECE_VALUES = 2**12
# The driver holds the states of a stretch, a task's, their merger, and the bytes of a checkpoint.
_STRETCH_COPIES = 4


class LaunchInTime(Launch):
    """`timeline` has the times to reach, and the field of `definition` has them too."""

    state: CheckpointInTime
    format_version = FORMAT_VERSION_IN_TIME

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        if request.study.tile is not None:
            raise InputError("is not built for a field in time, whose run makes whole steps. Leave it out.", "tile")
        super().__init__(directory, request)

    def _settle_extent(self) -> list[Any]:
        self._resume_in_time()
        self.timeline = self._timeline_to_reach()
        self.definition = replace(self.definition, field=at_times(self.definition.field, self.timeline))
        steps = len(self.timeline)
        state = self.state
        if state.steps > steps:  # statistics that were being computed again had got beyond what is asked for now
            state = replace(state, reduced=0, begun=None)
        self._loses_outputs = state.modelled_steps != steps and bool(state.outputs or state.estimators)
        if state.modelled_steps != steps:
            has_had_model = bool(self.record and self.record["workflow"]["model"])
            state = replace(state, outputs=None, estimators={}, modelled_steps=steps, has_stale_outputs=has_had_model)
        self.state = replace(state, numbers=self.timeline.times if self.timeline.kind == "numbers" else None)
        recorded = self.record["workflow"]["times"]["inputs"] if self.record else []
        self._inputs = checked_inputs(self.definition.field, recorded, self.folder)
        return [steps]

    def _resume_in_time(self) -> None:
        state = self.state
        if not hasattr(state, "begun"):
            state = CheckpointInTime(**{item.name: getattr(state, item.name) for item in fields(Checkpoint)})
        # A checkpoint may be lost, or from a backup. Neither must lower the times that are finished.
        finished = max(state.finished_steps, self.progress.get("times", {}).get("finished", 0))
        if self.record and state.finished and not finished:
            finished = self.record["workflow"]["times"]["count"]
        begun = state.begun if state.begun and state.begun.key == state.statistics_key else None
        self.state = replace(state, finished_steps=finished, begun=begun)

    def _timeline_to_reach(self) -> Timeline:
        """Without `until`, that of an interrupted launch still holds."""
        timeline = self.definition.field.timeline
        assert timeline
        recorded = recorded_timeline(self.record["workflow"]) if self.record else None
        if recorded:
            timeline = joined_with_run(timeline, recorded, self.state.numbers, self.folder)
        count = len(timeline)
        if recorded and self.request.keeps_times:
            count = len(recorded)
        elif self.request.until is not None:
            count = max(1, count_until(timeline, self.request.until, bool(recorded)), self.state.finished_steps)
        timeline = continued(timeline, count)
        if self.record and self.record["levels"][0]["piece_length"] > 1 and not timeline.is_even:
            raise another_problem(self.folder, ["time has gaps, but the run stores every step"])
        return timeline

    def set_up(self, is_draft: bool = False) -> None:
        if is_draft and self.record is None:
            self.definition = replace(self.definition, field=self.definition.field.draft())
        self._check_steps_fit()
        self.generator, self.generator_name = self._generator()
        self.piece_length, self.block = self._chunk()
        # The last piece is made to its end.
        whole_pieces = continued(self.timeline, self._pieces(len(self.timeline)) * self.piece_length)
        self.in_time = SeriesStatistics(
            self.definition,
            self.generator,
            self.study.statistics,
            self.requested,
            whole_pieces,
            self.piece_length,
            self.state.bases,
        )
        levels = len(self.in_time.levels)
        stored = (*self.state.stored, *[0] * levels)[:levels]
        self.state = replace(self.state, bases=self.in_time.bases, stored=stored)
        self.lay_out(self.state.finished_steps or len(self.timeline))
        self._check_memory()
        self._check_model()
        self._check_estimators()
        self._check_disk()

    def _check_steps_fit(self) -> None:
        field = self.definition.field
        if field.is_tiled:
            way_out = "A run by tiles is not built for a field in time. Use windows of to_xarray(), which is lazy"
            require_memory(self.WHOLE_RUN_BYTES * field.grid.size * len(field.variables), "whole steps", way_out)

    def _generator(self) -> tuple[Generator, str | None]:
        """It is saved with the run's times, so other times give it another name."""
        generator, name = super()._generator()
        assert generator.time
        if len(generator.time.steps) == len(self.timeline) and (generator.time.steps == self.timeline.indices).all():
            return generator, name
        return generator.during(self.timeline.indices), None

    def _chunk(self) -> tuple[int, int]:
        """The steps and the realizations in a chunk. It has one step unless later ones can be made ahead."""
        if self.record:
            return self.record["levels"][0]["piece_length"], self.record["levels"][0]["block_size"]
        level = self.definition.levels
        piece = 1
        if self.timeline.is_even and not self._inputs:
            short = min(_SHORT_PIECE, _SHORT_PIECE_VALUES / step_values(self.generator, level))
            piece = min(natural_piece(self.generator, level), power_of_two(max(short, len(self.timeline))))
        block = min(natural_block(self.generator, level, piece), max(_SHORT_BLOCK, power_of_two(self.requested)))
        return piece, self.study.block_size or block

    def _pieces(self, steps: int) -> int:
        return math.ceil(steps / self.piece_length)

    def lay_out(self, steps: int) -> None:
        """The stores of fields show only the times that are finished, as others would read as NaN."""
        self.shown_steps = steps
        shown = self.timeline.part(slice(steps))
        ahead = continued(shown, steps + -steps % TIMES_IN_A_CHUNK).labels()[steps:]
        dtype = self.definition.value_type(self.generator)
        by_level: list[Series] = []
        for level in self.in_time.levels:
            grid = SpaceTime(self.definition.grid(level).space, shown)
            attributes = self.definition.provenance(self.generator, level)
            frame = Results(coordinates=dict(grid.coordinates()), attributes=attributes)
            series = Series.of_fields(level, self.block, grid, dtype, self.definition.labels, frame)
            by_level.append(SeriesInTime.like(series, self.piece_length, ahead.astype(shown.labels().dtype)))
        self.series = tuple(by_level)
        self.fields = self.series if self.study.fields else ()

    def _check_memory(self) -> None:
        sums = ROW_COPIES * self.requested * self.in_time.row_bytes
        require_memory(sums, "each realization's sums", "Give a smaller statistics.max_lag, or fewer realizations")
        job = self.series_job(range(self.requested), range(len(self.timeline)))
        is_remote = self.request.is_on_cluster or active_client()
        needed = _STRETCH_COPIES * job.reducer.task_state_bytes + (0 if is_remote else job.task_bytes)
        require_memory(needed, "one task and the statistics of a few steps", "Give a smaller block_size or grid")
        if self.study.model and not is_remote:
            way_out = "Give fewer times, or leave out the model and read windows of run.fields()"
            require_memory(1.5 * self.job().task_bytes, "the whole series that the model takes", way_out, "model")

    def _check_model(self) -> None:
        """The model is called apart from the statistics, so a new one leaves them as they are."""
        reduced = self.state.reduced
        super()._check_model()
        self.state = replace(self.state, reduced=reduced)

    def disk_bytes(self, count: int) -> int:
        """The statistics at the nodes count twice: in the pieces' records and in their store."""
        state = self.state
        pieces = self._pieces(len(self.timeline))
        held = self._pieces(state.steps) if state.reduced else 0
        needed = 2 * (pieces - held) * self.in_time.reducer.piece_bytes + count * self.in_time.row_bytes
        for series, stored in zip(self.fields, state.stored, strict=False):
            chunks = math.ceil(count / self.block) * pieces
            chunks -= math.ceil(stored / self.block) * self._pieces(state.finished_steps)
            needed += max(0, chunks) * self.piece_length * series.block_bytes // self.shown_steps
        return needed

    def job(self, run_id: str = "", generator_name: str = "") -> EnsembleJob:
        """That of the model, which takes whole series. It neither stores nor reduces them."""
        level = self.definition.levels
        job = replace(
            job_of(self.definition, self.generator),
            policy=self.policy if run_id else CallPolicy(),
            destination=Destination(self.folder, run_id, generator_name),
        )
        return job.calling(self.study.model, {level: self.definition.grid(level)}) if self.study.model else job

    def series_job(self, members: range, times: range) -> SeriesJob:
        """It writes nothing."""
        return job_for(job_of(self.definition, self.generator), self.in_time, members, times, self.block)

    def writing_job(self, aim: Rectangle, state: CheckpointInTime, run_id: str, generator_name: str) -> SeriesJob:
        destination = Destination(self.folder, run_id, generator_name, self.fields, state.stored[: len(self.fields)])
        ensemble = replace(job_of(self.definition, self.generator), destination=destination)
        job = job_of_pass(ensemble, self.in_time, aim)
        return replace(job, stored_steps=state.finished_steps, key=state.statistics_key)

    @property
    def description(self) -> str:
        in_space = at_times(self.definition.field, None).description()
        return f"{in_space}, in steps of {self.timeline.written_length(self.timeline.step)}"

    def extent_record(self) -> dict[str, Any]:
        return {"times": times_record(self.timeline) | {"inputs": self._inputs}}

    def level_records(self) -> list[dict[str, Any]]:
        return [record | {"piece_length": self.piece_length} for record in super().level_records()]

    def warn_of_losses(self) -> None:
        super().warn_of_losses()
        if self._loses_outputs:
            log.warning(
                "The model's outputs were computed from a series of another length. They are removed, and it is "
                "called again on each realization's %s.",
                counted(len(self.timeline), "time"),
            )
