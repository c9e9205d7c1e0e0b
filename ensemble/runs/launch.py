"""One launch on a run directory: it finds what is left to do, refuses what cannot be done, and takes the run."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, EnsembleJob
from ensemble.execution.placement import active_client
from ensemble.generator import Generator
from ensemble.numerics.noise import MAX_REALIZATIONS
from ensemble.reductions.reducer import Basis
from ensemble.runs.admission import check_disk, check_same_model, check_same_problem, disk_bytes, field_series
from ensemble.runs.definition.ensemble import EnsembleDefinition, EnsembleStatistics
from ensemble.runs.definition.study import Study
from ensemble.runs.writer import Assignment, Writer, outputs_path
from ensemble.storage.lease import Lease, busy, holder, leased
from ensemble.storage.run_directory import RunDirectory, digest

log = logging.getLogger("ensemble")


@dataclass(frozen=True)
class Request:
    definition: EnsembleDefinition
    study: Study
    realizations: int | None
    seed_is_fresh: bool = False  # then a run's own seed takes its place
    add: int | None = None
    workers: int | None = None
    is_on_cluster: bool = False


class Launch:
    is_report_due = False

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        """Reads, checks and refuses. Nothing is written."""
        self.directory, self.folder, self.request, self.study = directory, directory.folder, request, request.study
        self.record, self.definition = directory.record_if_any(), request.definition
        self.progress, saved, known = {}, None, Checkpoint()
        if self.record:
            seed = self.record["workflow"]["seed"] if request.seed_is_fresh else self.definition.seed
            self.definition = replace(
                self.definition, seed=seed, field=self.definition.field.as_in(self.record["workflow"])
            )
            check_same_problem(self.folder, self.record, self.definition, self.study)
            self.definition = replace(
                self.definition, levels=max(self.definition.levels, len(self.record["levels"]) - 1)
            )
            self.progress, saved = directory.progress(), directory.load("checkpoint")
            finished = self.progress["finished"] if self.progress else directory.count_in_statistics()
            known = Checkpoint(finished=finished, stored=tuple(self.progress.get("stored", ())))
        # One that is older than the progress, as from a backup, must not take back what is finished.
        self.state: Checkpoint = replace(saved, finished=max(saved.finished, known.finished)) if saved else known
        self.is_checkpoint_lost = saved is None and known.finished > 0
        if self.state.statistics_key != (key := self.study.reduction_key(self.definition.levels)):
            self.state = replace(self.state, statistics_key=key, bases=(), reduced=0, states=())
        self.requested = max(self._asked(), self.state.finished)
        self.aim = digest([key, self.requested, self.study.record()])
        self.is_complete = bool(
            self.progress.get("complete") and self.progress["aim"] == self.aim and self.state.reduced == known.finished
        )

    def _asked(self) -> int:
        add, cap = self.request.add, self.request.realizations
        if add is None:
            return cap or 0
        # A launch that was cut short is finished before more is added.
        earlier = self.record["workflow"]["realizations"] if self.record else 0
        is_done = self.progress.get("complete") or (not self.progress and earlier <= self.state.finished)
        wanted = self.state.finished + add if is_done else max(earlier, self.progress.get("requested", 0))
        return int(min(wanted, cap or MAX_REALIZATIONS))

    def prepare(self, is_draft: bool = False) -> None:
        """Set up, and refuse what cannot fit. Nothing is written. A draft is enough to measure, but not to run."""
        if is_draft and self.record is None:
            self.definition = replace(self.definition, field=self.definition.field.draft())
            self.state = replace(self.state, bases=(Basis(np.zeros(()), True),) * (self.definition.levels + 1))
        if self.study.multilevel:
            self.study.multilevel.check(self.definition.window_shape)
        self.generator, generator_name = self._generator()
        self.series = field_series(self.definition, self.generator, self.study, self.record)
        stored = (*self.state.stored, *[0] * len(self.series))[: len(self.series)]
        reducing = EnsembleStatistics(
            self.definition, self.generator, self.study.statistics, self.requested, self.state.bases
        )
        self.state = replace(self.state, bases=reducing.bases, stored=stored)
        self._check_model()
        self.assignment = Assignment(
            directory=self.directory,
            definition=self.definition,
            study=self.study,
            requested=self.requested,
            aim=self.aim,
            workers=self.request.workers,
            generator=self.generator,
            generator_name=generator_name,
            series=self.series,
            reducing=reducing,
            record=self.record,
            progress=self.progress,
            state=self.state,
        )
        state_bytes, fields = sum(reducer.state_bytes for reducer in reducing.reducers), self.assignment.fields
        is_remote = self.request.is_on_cluster or active_client()
        require_memory(4 * state_bytes + (0 if is_remote else self.job().task_bytes), "one task and the statistics")
        self.disk_bytes = disk_bytes(fields, self.requested, stored, state_bytes)
        # A run that may stop early is not held to its cap.
        certain = self.state.finished + 1 if self.study.stop else self.requested
        check_disk(self.folder, disk_bytes(fields, certain, stored, state_bytes))

    def _generator(self) -> tuple[Generator, str | None]:
        """With the name of its record, if the run holds it as it is."""
        if self.record is None:
            return self.definition.generator(), None
        known = self.record["source"]
        if (saved := self.directory.load(known["name"])) is None:
            return self.definition.generator(self.definition.rebuilt(known["probe"], known["levels"])), None
        generator = self.definition.generator(saved := saved.with_code(self.definition.field.point_map))
        return generator, known["name"] if generator is saved else None

    def _check_model(self) -> None:
        outputs, before = self.state.outputs, self.record and self.record["workflow"]
        if outputs and before and before["model"] != self.study.record()["model"]:
            check_same_model(self.folder, self.definition, self.generator, self.study, outputs)
        if outputs and outputs.series.path != outputs_path(self.definition.levels):
            self.state = replace(self.state, outputs=None)
        if self.study.model and self.state.outputs is None:
            self.state = replace(self.state, reduced=0, states=())
        estimate, options = self.state.estimate, self.study.multilevel
        if estimate and options and (output := estimate.options.get("output")) != options.output:
            raise InputError(
                f"is {options.output!r}, but {output!r} in the run. Give another output folder.", "multilevel.output"
            )

    def job(self) -> EnsembleJob:
        """To be measured, not run: it belongs to no run yet."""
        return self.assignment.job(Destination(self.folder, "", ""))

    @property
    def is_current(self) -> bool:
        """No other launch has come and gone since this one read the run."""
        record = self.directory.record_if_any()
        return record == self.record and (record is None or self.directory.progress() == self.progress)

    def carry_out(self, lease: Lease, interrupt: Interrupt) -> None:
        before, now = self.record["workflow"]["statistics"] if self.record else {}, self.study.statistics.record()
        if dropped := [key for key, value in before.items() if value and not now.get(key) and key != "max_lag"]:
            log.warning("The statistics no longer have %s. Ask again to get them back.", ", ".join(dropped))
        if self.is_checkpoint_lost:
            log.warning("The checkpoint is damaged or missing. The statistics are made again from the start.")
        self.is_complete = Writer(self.assignment, lease, interrupt).carry_out(self.requested)


def launch(
    directory: RunDirectory,
    request: Request,
    interrupt: Interrupt,
    around: Callable[[Launch], AbstractContextManager[object]] = nullcontext,
) -> Launch:
    """`around` is entered only once there is work to do and the run is ours, so it may start a cluster."""
    while True:
        attempt = Launch(directory, request)
        if found := holder(directory.folder):
            raise busy(directory.folder, found)
        if attempt.is_complete:
            attempt.is_report_due = request.study.report and "report.html" not in directory.folder.names()
            break
        attempt.prepare()
        with leased(directory.folder) as lease:
            if attempt.is_current:
                with around(attempt), interrupt.deferring_signals():
                    attempt.carry_out(lease, interrupt)
                attempt.is_report_due = request.study.report and bool(directory.progress().get("summary"))
                break
    return attempt
