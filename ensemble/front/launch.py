"""One launch on a run directory: it creates, resumes or extends."""

import importlib.metadata
import logging
import platform
import time
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble._version import __version__
from ensemble.base.errors import InputError, RunError
from ensemble.base.machine import require_memory
from ensemble.base.saving import Saveable
from ensemble.execution.driver import parts_of
from ensemble.execution.estimator import Estimate, estimates
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, EnsembleJob, ModelCall, Part
from ensemble.execution.placement import active_client
from ensemble.execution.tally import Outputs
from ensemble.front.admission import check_disk, check_same_model, check_same_problem, disk_bytes, field_series
from ensemble.front.members import Members, Reducing
from ensemble.front.run import Run
from ensemble.front.study import Stop, Study
from ensemble.front.summary import summary_of
from ensemble.reductions.reducer import Basis, States
from ensemble.reductions.reduction import Results
from ensemble.samplers.choice import Auto
from ensemble.samplers.source import Source
from ensemble.storage.folder import SCRATCH
from ensemble.storage.lease import Lease, busy, holder, leased, now
from ensemble.storage.run_directory import FORMAT_VERSION, RunDirectory
from ensemble.storage.zarr_format import store_files

log = logging.getLogger("ensemble")

_CHECKPOINT_SECONDS = 2.0
# Checkpoints take at most one part in this many of the driver's time.
_CHECKPOINT_SHARE = 20
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")


@dataclass(frozen=True, eq=False)
class Checkpoint(Saveable):
    key: str = ""
    bases: tuple[Basis, ...] = ()
    reduced: int = 0  # realizations in the states
    states: tuple[States, ...] = ()
    finished: int = 0  # the most that were ever reduced: more, while changed statistics are made anew
    stored: tuple[int, ...] = ()
    outputs: Outputs | None = None
    estimate: Estimate | None = None


@dataclass(frozen=True)
class Request:
    members: Members
    study: Study
    realizations: int | None
    seed_is_fresh: bool = False  # then a run's own seed takes its place
    add: int | None = None
    workers: int | None = None


class Launch:
    def __init__(self, directory: RunDirectory, request: Request) -> None:
        """Reads, checks and refuses. Nothing is written."""
        self.directory, self.folder, self.request, self.study = directory, directory.folder, request, request.study
        self.record, self.members = directory.record_if_any(), request.members
        self.progress = directory.progress() if self.record else {}
        if self.record:
            seed = self.record["workflow"]["seed"] if request.seed_is_fresh else self.members.seed
            self.members = replace(self.members, seed=seed)
            check_same_problem(self.folder, self.record, self.members, self.study)
            self.members = replace(self.members, levels=max(self.members.levels, len(self.record["levels"]) - 1))
        saved = directory.load("checkpoint") if self.record else None
        self.is_lost = saved is None and bool(self.progress.get("finished"))
        self.state: Checkpoint = saved or Checkpoint(
            finished=self.progress.get("finished", 0), stored=tuple(self.progress.get("stored", ()))
        )
        if self.state.key != (key := self.study.reduction_key(self.members.levels)):
            self.state = replace(self.state, key=key, bases=(), reduced=0, states=())
        self.requested = max(self._asked(), self.state.finished)
        self.aim = {"key": key, "requested": self.requested} | self.study.record()

    def _asked(self) -> int:
        add, cap = self.request.add, self.request.realizations
        if add is None:
            return cap or 0
        # A launch that was cut short is finished before more is added.
        earlier = self.record["workflow"]["realizations"] if self.record else 0
        unfinished = earlier > self.state.finished and not self.progress.get("complete")
        return int(min(earlier if unfinished else self.state.finished + add, cap or 2**31))

    @property
    def has_work(self) -> bool:
        done = self.progress.get("complete") and self.progress.get("aim") == self.aim and self.state.reduced
        return not done or (self.study.report and "report.html" not in self.folder.names())

    def prepare(self) -> None:
        """Set up, and refuse what cannot fit. Nothing is written."""
        field, stored = self.members.field, None
        if self.record:
            stored = self.directory.load(self.record["source"])
            self.is_source_saved = stored is not None
            stored = (
                stored.with_code(field._point_map)
                if stored
                else self.members.rebuilt(self.record["probe"], self.record["source_levels"])
            )
        self.source = self.members.source(stored)
        self.is_source_saved = bool(self.record) and self.is_source_saved and self.source is stored
        self.series = field_series(self.members, self.source, self.study, self.record)
        stored_counts = (*self.state.stored, *[0] * len(self.series))[: len(self.series)]
        self.reducing = Reducing(self.members, self.source, self.study.statistics, self.state.bases)
        self.state = replace(self.state, bases=self.reducing.bases, stored=stored_counts)
        state_bytes = sum(reducer.state_bytes for reducer in self.reducing.reducers)
        require_memory(
            4 * state_bytes + (0 if active_client() else self.job().task_bytes), "one task and the statistics"
        )
        # A run that may stop early is not held to its cap.
        certain = self.state.finished + 1 if self.study.stop else self.requested
        self.disk_bytes = disk_bytes(self.series * self.study.fields, self.requested, stored_counts, state_bytes)
        check_disk(self.folder, disk_bytes(self.series * self.study.fields, certain, stored_counts, state_bytes))
        self._check_model()

    def _check_model(self) -> None:
        outputs, before = self.state.outputs, self.record and self.record["workflow"]
        if outputs and before and before["model"] != self.aim["model"]:
            level = int(outputs.series.path.removeprefix("model/level").removesuffix(".zarr"))
            check_same_model(self.folder, self.members, self.source, self.study, outputs, level)
        if outputs and outputs.series.path != self._outputs_path:
            self.state = replace(self.state, outputs=None)
        if self.study.model and self.state.outputs is None:
            self.state = replace(self.state, reduced=0, states=())
        estimate, options = self.state.estimate, self.study.multilevel
        if estimate and options and estimate.options.get("output") != options.output:
            raise InputError(
                f"is {options.output!r}, but {estimate.options.get('output')!r} in the run. Give another output folder.",
                "multilevel.output",
            )

    @property
    def _outputs_path(self) -> str:
        return f"model/level{self.members.levels}.zarr"

    def job(self) -> EnsembleJob:
        level, model = self.members.levels, self.study.model
        call = (
            ModelCall(model, {level: self.members.grid(level)}, self.state.outputs.count if self.state.outputs else 0)
            if model
            else None
        )
        series = tuple(self.series) * self.study.fields
        destination = replace(self._destination(), series=series, stored=self.state.stored[: len(series)])
        return replace(
            self.members.job(self.source), reducers=self.reducing.reducers, model=call, destination=destination
        )

    def _destination(self) -> Destination:
        return Destination(self.folder, *((self.record["id"], self.record["source"]) if self.record else ("", "")))

    def carry_out(self, lease: Lease, interrupt: Interrupt) -> None:
        self.lease, self.began, self.first_count = lease, time.monotonic(), self.state.reduced
        self.next_checkpoint, self.is_stopped = self.began + _CHECKPOINT_SECONDS, False
        self.lengths: dict[str, int] = {}
        if self.is_lost:
            log.warning("The checkpoint is damaged or missing. The statistics are made again from the start.")
        self.folder.remove(SCRATCH)
        self._write_record()
        self._write_progress(complete=False)
        self._resize_fields()
        if measurements := self.members.field._measurements:
            self.folder.write("observations.csv", measurements.as_csv())
        try:
            self._sample(interrupt)
            complete = self.is_stopped or self.state.reduced == self.requested
            if complete and self.study.multilevel:
                complete = self._estimate(interrupt)
        except Exception:
            try:
                self._checkpoint()
            except RunError as error:  # what ended the run is the better message
                log.debug("No checkpoint: %s", error)
            raise
        self._checkpoint(complete)

    def _sample(self, interrupt: Interrupt) -> None:
        if self._meets_stop():
            return
        job, checks = self.job(), Stop.next_check if self.study.stop else None
        with closing(
            parts_of(job, self.state.reduced, self.requested, self.request.workers, interrupt, checks)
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
            outputs = outputs or Outputs.begin(part.layout, self._outputs_path)
            outputs = outputs.added(np.vstack(part.outputs), part.layout, self.folder)
        states = job.merge(Part(0, state.reduced, state.states), part).states
        stored = tuple(max(count, part.stop) for count in state.stored)
        self.state = replace(
            state,
            reduced=part.stop,
            states=states,
            finished=max(state.finished, part.stop),
            stored=stored,
            outputs=outputs,
        )

    def _meets_stop(self) -> bool:
        state, stop, of = self.state, self.study.stop, self.study.stops_on
        if stop and state.reduced >= max(1, state.finished) and Stop.next_check(state.reduced - 1) == state.reduced:
            if of == "model" and state.outputs and state.outputs.means:
                error = state.outputs.means.standard_error
            else:
                error = max(
                    r.standard_error(s, of, t)
                    for r, s, t in zip(self.reducing.reducers, state.states, self.reducing.targets, strict=True)
                )
            self.is_stopped = error <= stop.standard_error
        return self.is_stopped

    def _estimate(self, interrupt: Interrupt) -> bool:
        assert self.study.multilevel
        assert self.study.model

        def job_at(level: int) -> EnsembleJob:
            if level > self.source.levels:
                self.source, self.is_source_saved = self.members.source(self.source, level), False
                self._write_record()
            return replace(self.members.job(self.source, level), destination=self._destination())

        begun, options = self.state.estimate or Estimate(), self.study.multilevel
        for estimate in estimates(
            begun, options, self.study.model, job_at, self.members.grid, self.request.workers, interrupt, self.folder
        ):
            self.state = replace(self.state, estimate=estimate)
            self._checkpoint_if_due()
        return bool(
            self.state.estimate
            and self.state.estimate.is_complete
            and self.state.estimate.options == options.settings()
        )

    def _write_record(self) -> None:
        old, source, field = self.record or {}, self.source, self.members.field
        saved = {key: old[key] for key in ("source", "source_levels", "probe") if self.is_source_saved}
        saved = saved or {
            "source": self.directory.save_source(source.without_code()),
            "source_levels": source.levels,
            "probe": self.members.probe(source),
        }
        method = old["workflow"]["method"] if old else field._choice.method.record()
        workflow = old.get("workflow", self.members.record()) | {
            "window": self.members.record()["window"],
            "method": method,
        }
        workflow |= {"realizations": self.requested, "levels": self.members.levels, "fields": self.study.fields}
        sampler = {"method": source.sampler.name, "automatic": isinstance(field.method, Auto), **source.sampler.choices}
        versions = {"ensemble": __version__, "python": platform.python_version()} | {
            name: importlib.metadata.version(name) for name in _LIBRARIES
        }
        self.record = {
            "format_version": FORMAT_VERSION,
            "id": old.get("id", uuid.uuid4().hex),
            "created": old.get("created", now()),
            "description": old.get("description", field._description()),
            "workflow": workflow | self.study.record(),
            "sampler": old.get("sampler", sampler),
            "levels": level_records(source, [series.block for series in self.series]),
            **saved,
            "versions": old.get("versions", versions),
            "latest_versions": versions,
        }
        self.directory.write_json("run.json", self.record)
        self.is_source_saved = True
        for name in self.folder.names("records"):
            if name.startswith("source-") and name != f"{saved['source']}.npz":
                self.folder.remove(f"records/{name}")
        self.directory.save("stores", tuple(self.series) * self.study.fields)
        if not old and (modes := field._modes(source.sampler, field.grid, most=6)):
            self.folder.replace_tree("statistics/modes.zarr", store_files(modes))

    def _resize_fields(self) -> None:
        """A run that may stop early grows with its checkpoints; any other has its full length from the start."""
        length = self.state.finished if self.study.stop else self.requested
        for series in self.series * self.study.fields:
            if self.lengths.get(series.path) != length:
                series.resize(self.folder, length, self.lengths.get(series.path, 0))
                self.lengths[series.path] = length

    def _checkpoint_if_due(self) -> None:
        if (began := time.monotonic()) > self.next_checkpoint:
            self._checkpoint()
            self.next_checkpoint = time.monotonic() + max(
                _CHECKPOINT_SECONDS, _CHECKPOINT_SHARE * (time.monotonic() - began)
            )

    def _checkpoint(self, complete: bool = False) -> None:
        """Data first, then the checkpoint, then what follows from it: a kill at any point loses only the newest work."""
        self.lease.confirm()
        state = self.state
        self._resize_fields()
        for outputs in self._outputs():
            if self.lengths.get(outputs.series.path) != outputs.count:
                outputs.flush(self.folder, self.lengths.get(outputs.series.path, 0))
                self.lengths[outputs.series.path] = outputs.count
        self.directory.save("checkpoint", state)
        # Statistics that are being made anew replace the old ones only when they have caught up.
        if state.reduced == state.finished > 0:
            results = self._results()
            self.directory.save(
                "results", {"statistics": results, "outputs": [item.series for item in self._outputs()]}, durable=False
            )
            for name, item in results.items():
                self.folder.replace_tree(f"statistics/{name}.zarr", store_files(item))
            self.progress["summary"] = summary_of(results)
        self._write_progress(complete)

    def _outputs(self) -> list[Outputs]:
        return [*filter(None, [self.state.outputs]), *(self.state.estimate.outputs if self.state.estimate else ())]

    def _results(self) -> dict[str, Results]:
        state, results = self.state, self.reducing.results(self.state.states, self.state.reduced)
        if state.outputs and state.outputs.means:
            results["model"] = state.outputs.means.results(state.outputs.layout)
        if state.estimate and state.estimate.terms and self.study.multilevel:
            results["multilevel"] = state.estimate.results(self.study.multilevel)
        return results

    def _write_progress(self, complete: bool) -> None:
        state, elapsed = self.state, time.monotonic() - self.began
        self.progress |= {
            "finished": state.finished,
            "requested": self.requested,
            "stored": state.stored,
            "outputs": {outputs.series.path: outputs.count for outputs in self._outputs()},
            "complete": complete,
            "stopped_early": self.is_stopped and state.finished < self.requested,
            "aim": self.aim,
            "updated": now(),
            "rate": (state.reduced - self.first_count) / elapsed or None,
        }
        self.directory.write_json("records/progress.json", self.progress)


def level_records(source: Source, blocks: list[int]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for level, block in enumerate(blocks):
        records.append(
            {"nodes": list(source.shape(level)[::-1]), "covariance_error": source.error(level), "block_size": block}
        )
        if level and source.refiner:
            records[-1] |= {
                "refinement": source.refiner.names[level - 1],
                "outside_error": source.refiner.outside_error,
            }
    return records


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
        if not attempt.has_work:
            return attempt
        attempt.prepare()
        with leased(directory.folder) as lease:
            # Another launch may have come and gone since these were read.
            if directory.record_if_any() == attempt.record and (
                not attempt.record or directory.progress() == attempt.progress
            ):
                with around(attempt), interrupt.deferring_signals():
                    attempt.carry_out(lease, interrupt)
                if request.study.report and attempt.progress.get("summary"):
                    Run(directory).report()
                return attempt
