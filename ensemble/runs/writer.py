"""Doing the work of a launch, and writing it so that a kill at any moment loses only the newest."""

import logging
import time
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.errors import RunError
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.driver import parts_of
from ensemble.execution.estimator import Estimate, estimates
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, EnsembleJob, ModelCall, Part
from ensemble.execution.tally import Outputs
from ensemble.generator import Generator
from ensemble.reductions.reduction import Results
from ensemble.runs.definition.ensemble import EnsembleDefinition, EnsembleStatistics
from ensemble.runs.definition.study import Stop, Study
from ensemble.runs.record import run_record
from ensemble.runs.summary import summary_of
from ensemble.storage.contents import Contents
from ensemble.storage.folder import SCRATCH
from ensemble.storage.lease import Lease, now
from ensemble.storage.mesh_record import save_mesh
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series
from ensemble.storage.zarr_format import store_files

log = logging.getLogger("ensemble")

_CHECKPOINT_SECONDS = 2.0
# Checkpoints take at most one part in this many of the driver's time.
_CHECKPOINT_SHARE = 20
_MODES = 6


@dataclass(frozen=True)
class Assignment:
    """What a launch has to do, and what it starts from."""

    directory: RunDirectory
    definition: EnsembleDefinition
    study: Study
    requested: int
    aim: str
    workers: int | None
    generator: Generator
    generator_name: str | None  # if the run holds it already
    series: list[Series]  # for each level, whether the fields are kept or not
    reducing: EnsembleStatistics
    record: dict[str, Any] | None
    progress: dict[str, Any]
    state: Checkpoint

    @property
    def fields(self) -> tuple[Series, ...]:
        return tuple(self.series) if self.study.fields else ()

    def job(self, destination: Destination) -> EnsembleJob:
        level, model, state = self.definition.levels, self.study.model, self.state
        modelled = state.outputs.count if state.outputs else 0
        return replace(
            self.definition.job(self.generator),
            reducers=self.reducing.reducers,
            model=ModelCall(model, {level: self.definition.grid(level)}, modelled) if model else None,
            destination=replace(destination, series=self.fields, stored=state.stored[: len(self.fields)]),
        )


def outputs_path(level: int) -> str:
    return f"model/level{level}.zarr"


class Writer:
    def __init__(self, assignment: Assignment, lease: Lease, interrupt: Interrupt) -> None:
        self.assignment, self.lease, self.interrupt = assignment, lease, interrupt
        self.directory, self.folder = assignment.directory, assignment.directory.folder
        self.definition, self.study, self.reducing = assignment.definition, assignment.study, assignment.reducing
        self.record, self.state, self.summary = assignment.record, assignment.state, assignment.progress.get("summary")
        self.began, self.is_stopped = time.monotonic(), False
        self.next_checkpoint = self.began + _CHECKPOINT_SECONDS
        self.lengths: dict[str, int] = {}  # of the stores, as this launch has written them
        field, measurements = self.definition.field, self.definition.field.observations
        self.contents = Contents(
            self._series(),
            field.modes(assignment.generator.sampler, field.grid, most=_MODES),
            measurements.as_csv().decode() if measurements else None,
        )

    def carry_out(self, until: int) -> bool:
        """Write every record, and make the realizations before `until`. Returns whether the run is complete."""
        self._open()
        try:
            self._sample(until)
            complete = self.is_stopped or self.state.reduced == self.assignment.requested
            if complete and self.study.multilevel:
                complete = self._estimate()
        except Exception:
            try:
                self._checkpoint(is_last=True)
            except RunError as error:  # what ended the run is the better message
                log.debug("No checkpoint: %s", error)
            raise
        self._checkpoint(is_last=True, complete=complete)
        return complete

    def _open(self) -> None:
        self.folder.remove(SCRATCH)
        if self.record:  # before anything else changes
            self._write_progress()
        self.directory.save("stores", self.contents)
        save_mesh(self.directory, self.definition.grid(0))
        self._write_record(self.assignment.generator, self.assignment.generator_name)
        self._resize_fields()
        for name, data in self.contents.fixed_files():
            self.folder.write(name, data)
        self._write_progress()

    def _write_record(self, generator: Generator, name: str | None = None) -> None:
        name = name or self.directory.save_generator(generator.without_code())
        blocks = [series.block for series in self.assignment.series]
        self.record = self.directory.write_record(
            run_record(self.record, self.definition, self.study, generator, name, blocks, self.assignment.requested)
        )
        self.destination = Destination(self.folder, self.record["id"], name)
        for other in self.folder.names("records"):
            if other.startswith("source-") and other != f"{name}.npz":
                self.folder.remove(f"records/{other}")

    def _sample(self, until: int) -> None:
        if self._meets_stop():
            return
        job, checks = self.assignment.job(self.destination), Stop.next_check if self.study.stop else None
        with closing(
            parts_of(job, self.state.reduced, until, self.assignment.workers, self.interrupt, checks)
        ) as parts:
            for part in parts:
                self._take(job, part)
                if part.failure:
                    raise part.failure
                if self._meets_stop():
                    return
                self._checkpoint_if_due()

    def _take(self, job: EnsembleJob, part: Part) -> None:
        state, outputs = self.state, self.state.outputs
        if part.outputs and part.layout:
            outputs = outputs or Outputs.begin(part.layout, outputs_path(self.definition.levels))
            outputs = outputs.added(np.vstack(part.outputs), part.layout, self.folder)
        self.state = replace(
            state,
            states=job.merge(Part(0, state.reduced, state.states), part).states,
            reduced=part.stop,
            finished=max(state.finished, part.stop),
            stored=tuple(max(count, part.stop) for count in state.stored),
            outputs=outputs,
        )

    def _meets_stop(self) -> bool:
        state, stop, of = self.state, self.study.stop, self.study.stops_on
        if stop and state.reduced >= max(1, state.finished) and Stop.next_check(state.reduced - 1) == state.reduced:
            if of == "model" and state.outputs and state.outputs.means:
                error = state.outputs.means.standard_error
            else:
                levels = zip(self.reducing.reducers, state.states, self.reducing.targets(), strict=True)
                error = max(reducer.standard_error(states, of, target) for reducer, states, target in levels)
            self.is_stopped = error <= stop.standard_error
        return self.is_stopped

    def _estimate(self) -> bool:
        options, model, generator = self.study.multilevel, self.study.model, self.assignment.generator
        assert options
        assert model

        def job_at(level: int) -> EnsembleJob:
            nonlocal generator
            if level > generator.levels:
                generator = self.definition.generator(generator, level)
                self.lease.confirm()
                self._write_record(generator)
            return replace(self.definition.job(generator, level), destination=self.destination)

        begun, workers = self.state.estimate or Estimate(), self.assignment.workers
        for estimate in estimates(
            begun, options, model, job_at, self.definition.grid, workers, self.interrupt, self.folder
        ):
            self.state = replace(self.state, estimate=estimate)
            self._checkpoint_if_due()
        reached = self.state.estimate
        return bool(reached and reached.is_complete and reached.options == options.settings())

    def _series(self) -> tuple[Series, ...]:
        return (*self.assignment.fields, *(outputs.series for outputs in self.state.all_outputs))

    def _resize_fields(self) -> None:
        """A run that may stop early grows with its checkpoints; any other has its full length from the start."""
        length = self.state.finished if self.study.stop else self.assignment.requested
        for series in self.assignment.fields:
            if self.lengths.get(series.path) != length:
                series.resize(self.folder, length, self.lengths.get(series.path, 0))
                self.lengths[series.path] = length

    def _checkpoint_if_due(self) -> None:
        if (began := time.monotonic()) > self.next_checkpoint:
            self._checkpoint()
            ended = time.monotonic()
            self.next_checkpoint = ended + max(_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE * (ended - began))

    def _checkpoint(self, is_last: bool = False, complete: bool = False) -> None:
        """Data first, then the checkpoint, then what follows from it."""
        self.lease.confirm()
        state = self.state
        self._resize_fields()
        for outputs in state.all_outputs:
            if self.lengths.get(outputs.series.path) != outputs.count:
                outputs.flush(self.folder, self.lengths.get(outputs.series.path, 0))
                self.lengths[outputs.series.path] = outputs.count
        if len(series := self._series()) != len(self.contents.series):
            self.directory.save("stores", contents := replace(self.contents, series=series))
            self.contents = contents
        self.directory.save("checkpoint", state)
        # Statistics that are being made anew replace the old ones only when they have caught up.
        if state.reduced == state.finished > 0:
            results = self._results()
            self.directory.save("results", results, durable=False)
            for name, item in results.items():
                self.folder.replace_tree(f"statistics/{name}.zarr", store_files(item))
            self.summary = summary_of(results)
        if complete and self.study.report:  # so that a kill before the new one does not leave the old one for good
            self.folder.remove("report.html")
        self._write_progress(is_last and state.reduced == state.finished, complete)

    def _results(self) -> dict[str, Results]:
        state, results = self.state, self.reducing.results(self.state.states, self.state.reduced)
        if state.outputs and state.outputs.means:
            results["model"] = state.outputs.means.results(state.outputs.layout)
        if state.estimate and state.estimate.terms and self.study.multilevel:
            results["multilevel"] = state.estimate.results(self.study.multilevel)
        return results

    def _write_progress(self, is_at_rest: bool = False, complete: bool = False) -> None:
        state, elapsed = self.state, time.monotonic() - self.began
        made = state.reduced - self.assignment.state.reduced
        self.directory.write_progress(
            {
                "finished": state.finished,
                "requested": self.assignment.requested,
                "stored": state.stored,
                "outputs": {outputs.series.path: outputs.count for outputs in state.all_outputs},
                "at_rest": is_at_rest,
                "complete": complete,
                "stopped_early": self.is_stopped and state.finished < self.assignment.requested,
                "aim": self.assignment.aim,
                "updated": now(),
                "rate": made / elapsed if made and elapsed else None,
                "summary": self.summary or {},
            }
        )
