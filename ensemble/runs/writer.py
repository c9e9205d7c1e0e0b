"""Collecting the results of the tasks and writing them to the run directory.

Files are written in an order that lets the process be killed at any moment. Only the work since the last checkpoint
is then lost.
"""

import importlib.metadata
import logging
import platform
import time
import uuid
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ensemble._version import __version__
from ensemble.core.errors import RunError
from ensemble.estimators.context import Context, OutOfTimeError
from ensemble.estimators.registry import ESTIMATORS
from ensemble.execution.driver import parts_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, EnsembleJob, Part, job_of
from ensemble.execution.recording import with_recorded_failures
from ensemble.execution.retry import retry_failed_calls, with_outcomes
from ensemble.fields.generator import Generator
from ensemble.fields.records import conditioning_record
from ensemble.models.caller import CallPolicy
from ensemble.models.failures import Failures, check_share, failure_table
from ensemble.models.journal import JOURNAL, Outcome, forget
from ensemble.models.kept_folders import FAILURES, remove_empty
from ensemble.models.simulators.warden import end_idle_wardens
from ensemble.models.stored_outputs import Outputs
from ensemble.reductions.modes import modes_of
from ensemble.reductions.reduction import Results
from ensemble.reductions.scramblings import stopping_margin
from ensemble.runs.preparation import Launch
from ensemble.runs.request import Stop
from ensemble.runs.summary import summary_of
from ensemble.runs.tree import stores_among
from ensemble.storage.folder import SCRATCH
from ensemble.storage.lease import Lease, now
from ensemble.storage.mesh_record import save_mesh
from ensemble.storage.series import Contents, Series
from ensemble.storage.tree import Tree, finished_rows, remove_store
from ensemble.storage.zarr_format import store_files
from ensemble.variography.field_validation import run_validations

log = logging.getLogger("ensemble")

# A kill loses about this much work.
_CHECKPOINT_SECONDS = 2.0
# Slow checkpoints are spaced out, so that they take at most one part in this many of the time.
_CHECKPOINT_SHARE = 20
_STORED_MODES = 6  # Karhunen-Loève eigenfunctions
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")


def _is_failure(_series: str, _number: int, has_failed: bool) -> bool:
    return has_failed


class Writer:
    """Carries out a launch that has been set up. `state` begins as its checkpoint, and grows with each task."""

    def __init__(self, launch: Launch, lease: Lease, interrupt: Interrupt) -> None:
        self.launch = launch
        self.lease = lease
        self.interrupt = interrupt
        self.directory = launch.directory
        self.folder = launch.folder
        self.study = launch.study
        self.record = launch.record
        self.state = launch.state
        self.summary = launch.progress.get("summary")
        self.generator = launch.generator  # an estimator may refine it
        self.is_stopped = False
        self.began = time.monotonic()
        self.next_checkpoint = self.began + _CHECKPOINT_SECONDS
        self.lengths: dict[str, int] = {}  # of the stores, as this launch has written them
        field = launch.definition.field
        modes = modes_of(field, launch.generator.sampler, field.grid, most=_STORED_MODES)
        csv = field.observations.as_csv().decode() if field.observations else None
        self.contents = Contents(self._series(), modes, csv, run_validations(field, launch.generator.conditioner))
        self.tree = Tree(self.folder, self.record["description"] if self.record else launch.description)
        self.fixed_stores: list[str] = []
        self.statistics_stores = stores_among(
            f"statistics/{name}/zarr.json" for name in self.folder.names("statistics")
        )

    def run_until(self, count: int) -> bool:
        """Write all records, and make the realizations up to `count`. Return whether the run is complete."""
        self._open()
        try:
            complete = self._retry_failures()
            if complete:
                self._sample(count)
            complete = complete and self._is_sampled()
            complete = complete and self._pass_again()
            complete = complete and all(self._estimate(name) for name in self.study.estimators)
        except Exception:
            try:
                self._checkpoint(is_last=True)
                forget(self.folder, _is_failure)  # the user is about to remove their cause
            except RunError as error:  # the user should see the first error, not this one
                log.debug("No checkpoint: %s", error)
            raise
        finally:
            end_idle_wardens()
            with suppress(RunError):
                if self.launch.policy.records and self.folder.names(FAILURES):
                    log.warning("The folders of the first failed calls are in %s/%s.", self.folder.location, FAILURES)
        self._checkpoint(is_last=True, complete=complete)
        return complete

    def _is_sampled(self) -> bool:
        return self.is_stopped or self.state.reduced == self.launch.requested

    def _open(self) -> None:
        self.folder.remove(SCRATCH)
        if self.record:  # marks the run as unfinished before anything else changes
            self._write_progress()
        self.directory.save("stores", self.contents)
        save_mesh(self.directory, self.launch.definition.grid(0))
        self._write_record(self.launch.generator, self.launch.generator_name)
        self._resize_fields()
        for name, data in self.contents.fixed_files():
            self.folder.write(name, data)
            self.fixed_stores += stores_among([name])
        self._write_tree()
        self._write_progress()

    def _write_tree(self) -> None:
        outputs = {outputs.series.path: outputs.count for outputs in self.state.all_outputs}
        stores = [*(series.path for series in self.contents.series), *self.fixed_stores, *self.statistics_stores]
        self.tree.show(stores, finished_rows(self.state.stored, outputs))

    def _write_record(self, generator: Generator, name: str | None = None) -> None:
        """Write run.json, and save the generator unless it has a `name`. The problem stays as it was first recorded."""
        name = name or self.directory.save_generator(generator.without_code())
        definition = self.launch.definition
        field = definition.field
        sampler = generator.sampler
        versions = {"ensemble": __version__, "python": platform.python_version()}
        versions |= {library: importlib.metadata.version(library) for library in _LIBRARIES}
        record = self.record or {
            "format_version": self.launch.format_version,
            "id": uuid.uuid4().hex,
            "created": now(),
            "description": self.launch.description,
            "workflow": definition.record() | {"method": field.choice.method.record()},
            "sampler": {"method": sampler.name, "automatic": field.method.is_automatic} | sampler.choices,
            "versions": versions,
            "warnings": field.warnings,
            **conditioning_record(field, generator),
        }
        size = {"window": definition.window_ends(), "realizations": self.launch.requested, "levels": definition.levels}
        workflow = {key: value for key, value in record["workflow"].items() if key not in ESTIMATORS}
        workflow |= size | self.launch.extent_record() | {"fields": self.study.fields} | self.study.record()
        source = record.get("source", {})
        if source.get("name") != name:
            source = {"name": name, "levels": generator.levels, "probe": definition.probe(generator)}
        latest = {"levels": self.launch.level_records(), "source": source, "latest_versions": versions}
        labels = definition.labels.record()
        self.record = self.directory.write_record(record | {"workflow": workflow, "labels": labels} | latest)
        self.run_id = self.record["id"]
        self.generator_name = name
        for other in self.folder.names("records"):
            if other.startswith("source-") and other != f"{name}.npz":
                self.folder.remove(f"records/{other}")

    def _sample(self, count: int) -> None:
        self._check_failures()
        if self._meets_stop():
            return
        job = self.launch.job(self.run_id, self.generator_name)
        next_check = Stop.next_check if self.study.stop else None
        layout = self.state.outputs.layout if self.state.outputs else None
        parts = parts_of(job, self.state.reduced, count, self.launch.request.workers, self.interrupt, next_check)
        with closing(with_recorded_failures(parts, job, count, layout)) as parts:
            for part in parts:
                self._add(job, part)
                self._check_part(part)
                if self._meets_stop():
                    return
                self._checkpoint_if_due()

    def _add(self, job: EnsembleJob, part: Part) -> None:
        """Add a task's statistics and model outputs to the state. The task has written its fields itself."""
        state = self.state
        outputs = self._outputs_with(job, part)
        states = job.merge(Part(0, state.reduced, state.states), part).states
        finished = max(state.finished, part.stop)
        stored = tuple(max(count, part.stop) for count in state.stored)
        self.state = replace(state, states=states, reduced=part.stop, finished=finished, stored=stored, outputs=outputs)

    def _outputs_with(self, job: EnsembleJob, part: Part) -> Outputs | None:
        outputs = self.state.outputs
        if not (part.outputs and part.layout):
            return outputs
        outputs = outputs or Outputs.begin(part.layout, f"model/level{job.level}.zarr", job.generator.scramblings)
        return outputs.added(np.vstack(part.outputs), part.layout, self.folder, part.failures)

    def _check_part(self, part: Part) -> None:
        self._check_outputs()
        self._check_failures()
        if part.failure:
            raise part.failure

    def _pass_again(self) -> bool:
        """Compute the statistics that take further passes. Return False if this was interrupted."""
        if not self.study.statistics.key_needing_further_passes():
            self.state = replace(self.state, passes={})
            return True
        from ensemble.execution.passes import InterruptedPassError
        from ensemble.runs import passes

        self.state = replace(self.state, passes=passes.current(self.launch, self.state))
        self._checkpoint()
        destination = Destination(self.folder, self.run_id, self.generator_name)
        try:
            for key, results in passes.remaining(self.launch, self.state, destination, self.interrupt):
                self.state = replace(self.state, passes=self.state.passes | {key: results})
                self._checkpoint_if_due()
        except InterruptedPassError:
            return False
        return True

    def _check_outputs(self) -> None:
        if self.state.outputs:
            for estimator in self.study.estimators.values():
                estimator.check_outputs(self.state.outputs.layout)

    def _check_failures(self) -> None:
        """A run that may stop early must be within the allowed share at each count at which it may."""
        outputs = self.state.outputs
        if outputs:
            total = self.launch.requested
            if self.study.stop:
                total = min(total, Stop.next_check(outputs.count - 1))
            check_share(outputs.failures, total, self.study.allowed_share)

    def _retry_failures(self) -> bool:
        """Call the model again where it has failed, if that is asked for. Return False if this was interrupted."""
        if not (self.study.retry_failed and self.study.model):
            return True
        forget(self.folder, _is_failure)
        # These calls have failed before, so any share of them may fail again.
        context = self._context(replace(self.launch.policy, max_failures=1.0))
        if not self._retry_realizations(context):
            return False
        for name, state in self.state.estimators.items():
            for series in state.stores():
                if not self._retry_series(name, series, context):
                    return False
        return True

    def _retry_realizations(self, context: Context) -> bool:
        outputs = self.state.outputs
        if not (outputs and outputs.failures):
            return True
        level = outputs.series.level
        job = context.job_at(level).calling(context.model, {level: context.grid(level)})
        outcomes = retry_failed_calls(job, outputs.failures, context.workers, self.interrupt)
        self.state = replace(self.state, outputs=with_outcomes(outputs, outcomes, self.folder))
        return self._save_retries(outputs, outcomes)

    def _retry_series(self, name: str, series: str, context: Context) -> bool:
        state = self.state.estimators[name]
        outputs = state.stores()[series]
        if not outputs.failures:
            return True
        outcomes = retry_failed_calls(state.job(series, context), outputs.failures, context.workers, self.interrupt)
        self.state = self.state.with_estimator(name, state.with_outcomes(series, outcomes, self.folder))
        return self._save_retries(outputs, outcomes)

    def _save_retries(self, before: Outputs, outcomes: list[Outcome]) -> bool:
        """Return whether every failed call has been made again."""
        self.lengths.pop(before.series.path, None)  # so that its last block is written again
        self._checkpoint()
        return len(outcomes) == len(before.failures)

    def _context(self, policy: CallPolicy) -> Context:
        assert self.study.model
        job_at = partial(self._estimator_job, policy=policy)
        workers = self.launch.request.workers
        return Context(self.launch.definition, self.study.model, job_at, self.folder, workers, self.interrupt)

    def _estimator_job(self, level: int, policy: CallPolicy) -> EnsembleJob:
        """A job that neither stores nor reduces its fields."""
        if level > self.generator.levels:  # workers on a cluster load the refined generator from the run
            self.generator = self.launch.definition.generator(self.generator, level)
            self.lease.confirm()
            self._write_record(self.generator)
        job = job_of(self.launch.definition, self.generator, level)
        destination = Destination(self.folder, self.run_id, self.generator_name)
        return replace(job, destination=destination, policy=policy)

    def _meets_stop(self) -> bool:
        """Whether the standard error that `[stop]` asks for is reached. It is tested only at fixed counts."""
        state = self.state
        stop = self.study.stop
        if stop and state.reduced >= max(1, state.finished) and Stop.next_check(state.reduced - 1) == state.reduced:
            margin = stopping_margin(self.launch.definition.scramblings)
            self.is_stopped = margin * self._standard_error(self.study.stops_on) <= stop.standard_error
        return self.is_stopped

    def _standard_error(self, of: str) -> float:
        state = self.state
        if of == "model" and state.outputs and state.outputs.means:
            return state.outputs.means.standard_error
        return self._standard_error_of_fields(of)

    def _standard_error_of_fields(self, of: str) -> float:
        statistics = self.launch.statistics
        levels = zip(statistics.reducers, self.state.states, statistics.targets(), strict=True)
        return max(reducer.standard_error(states, of, target) for reducer, states, target in levels)

    def _estimate(self, name: str) -> bool:
        """Carry an estimator on from its state. Return whether it has nothing left to do."""
        estimator = self.study.estimators[name]
        context = self._context(self.launch.policy)
        state = self.state.estimators.get(name)
        if state is None:
            state = estimator.begin(context)
        with suppress(OutOfTimeError):
            for later in estimator.steps(state, context):
                state = later
                self.state = self.state.with_estimator(name, state)
                self._checkpoint_if_due()
        return estimator.is_complete(state)

    def _series(self) -> tuple[Series, ...]:
        return (*self.launch.fields, *(outputs.series for outputs in self.state.all_outputs))

    def _resize_fields(self) -> None:
        """A run that may stop early grows with its checkpoints; any other has its full length from the start."""
        length = self.state.finished if self.study.stop else self.launch.requested
        for series in self.launch.fields:
            if self.lengths.get(series.path) != length:
                series.resize(self.folder, length, self.lengths.get(series.path, 0))
                self.lengths[series.path] = length

    def _checkpoint_if_due(self) -> None:
        began = time.monotonic()
        if began > self.next_checkpoint:
            self._checkpoint()
            ended = time.monotonic()
            self.next_checkpoint = ended + max(_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE * (ended - began))

    def _checkpoint(self, is_last: bool = False, complete: bool = False) -> None:
        """Write the data, then the checkpoint that counts them, and last the statistics and the progress."""
        self.lease.confirm()
        state = self.state
        self._resize_fields()
        series = self._series()
        are_other_stores = _outline(series) != _outline(self.contents.series)
        for outputs in state.all_outputs:
            if are_other_stores or self.lengths.get(outputs.series.path) != outputs.count:
                outputs.flush(self.folder, self.lengths.get(outputs.series.path, 0))
                self.lengths[outputs.series.path] = outputs.count
        if are_other_stores:
            contents = replace(self.contents, series=series)
            self.directory.save("stores", contents)
            self.contents = contents
        self.directory.save("checkpoint", state)
        if self.study.model and complete:
            self.folder.remove(JOURNAL)
            remove_empty(self.folder)
        elif self.study.model:
            forget(self.folder, state.holds_call)
        # Statistics that are being computed again replace the old ones only when they cover as many realizations.
        if state.reduced == state.finished > 0:
            self._write_statistics()
        self._write_tree()
        if complete and self.study.report:  # if we are killed before the new report, the next launch then writes it
            self.folder.remove("report.html")
        self._write_progress(is_last and state.reduced == state.finished, complete)

    def _write_statistics(self) -> None:
        results = self._results()
        self.directory.save("results", results, durable=False)
        self.tree.hide("statistics")
        self.statistics_stores = [f"statistics/{name}.zarr" for name in results]
        for name, content in results.items():
            self._write_store(f"statistics/{name}.zarr", content)
        if self.study.model and "failures" not in results:
            remove_store(self.folder, "statistics/failures.zarr")
        for name in self.study.estimators:
            if name not in results:  # it may have begun anew
                remove_store(self.folder, f"statistics/{name}.zarr")
        self.summary = summary_of(results | (self.contents.validations or {}))

    def _write_store(self, path: str, results: Results) -> None:
        self.folder.replace_tree(path, store_files(results))

    def _results_of_fields(self) -> dict[str, Results]:
        return self.launch.statistics.results(self.state.states, self.state.reduced)

    def _results(self) -> dict[str, Results]:
        state = self.state
        results = self._results_of_fields()
        if state.passes:
            from ensemble.runs.passes import add_current

            add_current(results, self.launch, state)
        if state.outputs and state.outputs.means:
            results["model"] = state.outputs.results()
        for name, estimator in self.study.estimators.items():
            if name in state.estimators:
                estimate = estimator.results(state.estimators[name], self._context(self.launch.policy))
                if estimate:
                    results[name] = estimate
        failures = self._failures()
        if any(any(of_each_series) for of_each_series in failures.values()):
            results["failures"] = failure_table(failures)
        return results

    def _failures(self) -> dict[str, list[Failures]]:
        failures = {"model": [self.state.outputs.failures] if self.state.outputs else []}
        for name in ESTIMATORS:
            if name in self.state.estimators:
                failures[name] = self.state.estimators[name].all_failures()
        return failures

    def _write_progress(self, is_at_rest: bool = False, complete: bool = False, **more: Any) -> None:
        """Write progress.json. A run is at rest if every file is up to date, which `ensemble verify` then demands."""
        state = self.state
        elapsed = time.monotonic() - self.began
        added = state.reduced - self.launch.state.reduced
        rate = added / elapsed if added and elapsed else None
        self.directory.write_progress(
            finished=state.finished,
            requested=self.launch.requested,
            stored=state.stored,
            outputs={outputs.series.path: outputs.count for outputs in state.all_outputs},
            at_rest=is_at_rest,
            complete=complete,
            stopped_early=self.is_stopped and state.finished < self.launch.requested,
            aim=self.launch.aim,
            tree=self.tree.naming,
            updated=now(),
            summary=self.summary or {},
            **{"rate": rate} | more,
        )


def _outline(stores: tuple[Series, ...]) -> list[tuple[Any, ...]]:
    """What may change in a launch: a store may be added, or lose labels that turn out not to hold for all rows."""
    return [
        (store.path, store.shapes, list(store.frame.coordinates), [array.attributes for array in store.arrays.values()])
        for store in stores
    ]
