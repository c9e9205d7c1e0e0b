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
from typing import Any

import numpy as np

from ensemble._version import __version__
from ensemble.core.errors import RunError
from ensemble.estimators.failures import failure_table
from ensemble.estimators.subset.results import table
from ensemble.estimators.subset.search import Search
from ensemble.execution.calls.failures import check_share, recorded
from ensemble.execution.calls.folders import FAILURES, remove_empty
from ensemble.execution.calls.journal import JOURNAL, forget
from ensemble.execution.calls.retry import tried_again, with_outcomes
from ensemble.execution.driver import parts_of
from ensemble.execution.estimator import Estimate, check_choice, estimates, level_job, with_retried
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import Destination, EnsembleJob, Part
from ensemble.execution.model_outputs import Outputs
from ensemble.execution.simulators.warden import end_idle_wardens
from ensemble.execution.subset.driver import searches
from ensemble.execution.subset.fields import with_failures
from ensemble.generator import Generator
from ensemble.reductions.reduction import Results
from ensemble.reductions.scramblings import stopping_margin
from ensemble.runs.definition.study import Stop
from ensemble.runs.definition.validation import run_validations
from ensemble.runs.preparation import Launch
from ensemble.runs.summary import summary_of
from ensemble.storage.folder import SCRATCH
from ensemble.storage.lease import Lease, now
from ensemble.storage.mesh_record import save_mesh
from ensemble.storage.run_directory import FORMAT_VERSION
from ensemble.storage.series import Contents, Series
from ensemble.storage.zarr_format import store_files

log = logging.getLogger("ensemble")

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
        self.launch, self.lease, self.interrupt = launch, lease, interrupt
        self.directory, self.folder, self.study = launch.directory, launch.folder, launch.study
        self.record, self.state, self.summary = launch.record, launch.state, launch.progress.get("summary")
        self.generator = launch.generator  # the multilevel estimator may refine it
        self.began, self.is_stopped = time.monotonic(), False
        self.next_checkpoint = self.began + _CHECKPOINT_SECONDS
        self.lengths: dict[str, int] = {}  # of the stores, as this launch has written them
        field = launch.definition.field
        modes = field.modes(launch.generator.sampler, field.grid, most=_STORED_MODES)
        csv = field.observations.as_csv().decode() if field.observations else None
        self.contents = Contents(self._series(), modes, csv, run_validations(field, launch.generator.conditioner))

    def run_until(self, count: int) -> bool:
        """Write all records, and make the realizations up to `count`. Return whether the run is complete."""
        self._open()
        try:
            complete = self._retry_failures()
            if complete:
                self._sample(count)
            complete = complete and (self.is_stopped or self.state.reduced == self.launch.requested)
            complete = complete and self._estimate_multilevel() and self._estimate_probability()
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
        self._write_progress()

    def _write_record(self, generator: Generator, name: str | None = None) -> None:
        """Write run.json, and save the generator unless it has a `name`. The problem stays as it was first recorded."""
        name = name or self.directory.save_generator(generator.without_code())
        definition, field, sampler = self.launch.definition, self.launch.definition.field, generator.sampler
        versions = {"ensemble": __version__, "python": platform.python_version()}
        versions |= {library: importlib.metadata.version(library) for library in _LIBRARIES}
        record = self.record or {
            "format_version": FORMAT_VERSION,
            "id": uuid.uuid4().hex,
            "created": now(),
            "description": field.description(),
            "workflow": definition.record() | {"method": field.choice.method.record()},
            "sampler": {"method": sampler.name, "automatic": field.method.is_automatic} | sampler.choices,
            "versions": versions,
            "warnings": field.warnings,
            **field.conditioning_record(generator),
        }
        size = {"window": definition.window_ends(), "realizations": self.launch.requested, "levels": definition.levels}
        workflow = {key: item for key, item in record["workflow"].items() if key != "probability"}
        workflow |= size | {"fields": self.study.fields} | self.study.record()
        if (saved := record.get("source", {})).get("name") != name:
            saved = {"name": name, "levels": generator.levels, "probe": definition.probe(generator)}
        latest = {"levels": self.launch.level_records(), "source": saved, "latest_versions": versions}
        self.record = self.directory.write_record(record | {"workflow": workflow} | latest)
        self.run_id, self.generator_name = self.record["id"], name
        for other in self.folder.names("records"):
            if other.startswith("source-") and other != f"{name}.npz":
                self.folder.remove(f"records/{other}")

    def _sample(self, count: int) -> None:
        self._check_failures()
        if self._meets_stop():
            return
        job, checks = self.launch.job(self.run_id, self.generator_name), Stop.next_check if self.study.stop else None
        parts = parts_of(job, self.state.reduced, count, self.launch.request.workers, self.interrupt, checks)
        with closing(recorded(parts, job, count, self.state.outputs.layout if self.state.outputs else None)) as parts:
            for part in parts:
                self._add(job, part)
                self._check_choices()
                self._check_failures()
                if part.failure:
                    raise part.failure
                if self._meets_stop():
                    return
                self._checkpoint_if_due()

    def _add(self, job: EnsembleJob, part: Part) -> None:
        """Add a task's statistics and model outputs to the state. The task has written its fields itself."""
        state, outputs = self.state, self.state.outputs
        if part.outputs and part.layout:
            outputs = outputs or Outputs.begin(part.layout, f"model/level{job.level}.zarr", job.generator.scramblings)
            outputs = outputs.added(np.vstack(part.outputs), part.layout, self.folder, part.failures)
        states = job.merge(Part(0, state.reduced, state.states), part).states
        finished, stored = max(state.finished, part.stop), tuple(max(count, part.stop) for count in state.stored)
        self.state = replace(state, states=states, reduced=part.stop, finished=finished, stored=stored, outputs=outputs)

    def _check_choices(self) -> None:
        for section, options in (("multilevel", self.study.multilevel), ("probability", self.study.probability)):
            if options and self.state.outputs:
                check_choice(self.state.outputs.layout, options.output, section)

    def _check_failures(self) -> None:
        """A run that may stop early must be within the allowed share at each count at which it may."""
        if outputs := self.state.outputs:
            total = self.launch.requested
            total = min(total, Stop.next_check(outputs.count - 1)) if self.study.stop else total
            check_share(outputs.failures, total, self.study.allowed_share)

    def _retry_failures(self) -> bool:
        """Call the model again where it has failed, if that is asked for. Return False if this was interrupted."""
        if not (self.study.retry_failed and (model := self.study.model)):
            return True
        forget(self.folder, _is_failure)
        grid_at, policy = self.launch.definition.grid, replace(self.launch.policy, max_failures=1.0)
        for outputs in (own for own in self.state.all_outputs if own.failures):
            level, estimate = outputs.series.level, self.state.estimate
            job, is_own = replace(self._estimator_job(level), policy=policy), outputs is self.state.outputs
            if estimate and not is_own:
                job = level_job(job, model, estimate.options.get("output"), grid_at)
                outcomes = tried_again(job, outputs, self.launch.request.workers, self.interrupt)
                self.state = replace(self.state, estimate=with_retried(estimate, level, outcomes, self.folder))
            else:
                job = job.calling(model, {level: grid_at(level)})
                outcomes = tried_again(job, outputs, self.launch.request.workers, self.interrupt)
                self.state = replace(self.state, outputs=with_outcomes(outputs, outcomes, self.folder))
            self.lengths.pop(outputs.series.path, None)  # so that its last block is written again
            self._checkpoint()
            if len(outcomes) < len(outputs.failures):
                return False
        return True

    def _estimator_job(self, level: int) -> EnsembleJob:
        """A job that neither stores nor reduces its fields."""
        if level > self.generator.levels:  # workers on a cluster load the refined generator from the run
            self.generator = self.launch.definition.generator(self.generator, level)
            self.lease.confirm()
            self._write_record(self.generator)
        job = self.launch.definition.job(self.generator, level)
        destination = Destination(self.folder, self.run_id, self.generator_name)
        return replace(job, destination=destination, policy=self.launch.policy)

    def _meets_stop(self) -> bool:
        """Whether the standard error that `[stop]` asks for is reached. It is tested only at fixed counts."""
        state, stop = self.state, self.study.stop
        if stop and state.reduced >= max(1, state.finished) and Stop.next_check(state.reduced - 1) == state.reduced:
            margin = stopping_margin(self.launch.definition.scramblings)
            self.is_stopped = margin * self._standard_error(self.study.stops_on) <= stop.standard_error
        return self.is_stopped

    def _standard_error(self, of: str) -> float:
        state, statistics = self.state, self.launch.statistics
        if of == "model" and state.outputs and state.outputs.means:
            return state.outputs.means.standard_error
        levels = zip(statistics.reducers, state.states, statistics.targets(), strict=True)
        return max(reducer.standard_error(states, of, target) for reducer, states, target in levels)

    def _estimate_multilevel(self) -> bool:
        """Run the multilevel estimator, if the study has one. Return whether nothing is left to do."""
        options, model = self.study.multilevel, self.study.model
        definition, job_at, workers = self.launch.definition, self._estimator_job, self.launch.request.workers
        if not (options and model):
            return True
        begun = self.state.estimate or Estimate()
        for estimate in estimates(begun, options, model, job_at, definition.grid, workers, self.interrupt, self.folder):
            self.state = replace(self.state, estimate=estimate)
            self._checkpoint_if_due()
        reached = self.state.estimate
        return bool(reached and reached.is_complete and reached.options == options.settings())

    def _estimate_probability(self) -> bool:
        """Run subset simulation, if the study asks for it. Return whether nothing is left to do."""
        options, model, definition = self.study.probability, self.study.model, self.launch.definition
        if not (options and model):
            return True
        job = self._estimator_job(definition.levels)
        begun, grid = self.state.search or Search(grid_level=job.level), definition.grid(job.level)
        for search in searches(begun, options, model, job, grid, self.launch.request.workers, self.interrupt):
            self.state = replace(self.state, search=search)
            self._checkpoint_if_due()
        return bool(self.state.search and self.state.search.meets(options))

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
        if (began := time.monotonic()) > self.next_checkpoint:
            self._checkpoint()
            ended = time.monotonic()
            self.next_checkpoint = ended + max(_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE * (ended - began))

    def _checkpoint(self, is_last: bool = False, complete: bool = False) -> None:
        """Write the data, then the checkpoint that counts them, and last the statistics and the progress."""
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
        if self.study.model and complete:
            self.folder.remove(JOURNAL)
            remove_empty(self.folder)
        elif self.study.model:
            forget(self.folder, state.counts)
        # Statistics that are being computed again replace the old ones only when they cover as many realizations.
        if state.reduced == state.finished > 0:
            self._write_statistics()
        if complete and self.study.report:  # if we are killed before the new report, the next launch then writes it
            self.folder.remove("report.html")
        self._write_progress(is_last and state.reduced == state.finished, complete)

    def _write_statistics(self) -> None:
        results = self._results()
        self.directory.save("results", results, durable=False)
        for name, item in results.items():
            self._write_store(f"statistics/{name}.zarr", item)
        if self.study.model and "failures" not in results:
            self.folder.remove("statistics/failures.zarr")
        if self.study.probability and "probability" not in results:  # it has begun anew, on a finer level
            self.folder.remove("statistics/probability.zarr")
        self.summary = summary_of(results | (self.contents.validations or {}))

    def _write_store(self, path: str, results: Results) -> None:
        self.folder.replace_tree(path, store_files(results))

    def _results(self) -> dict[str, Results]:
        state, results = self.state, self.launch.statistics.results(self.state.states, self.state.reduced)
        if state.outputs and state.outputs.means:
            results["model"] = state.outputs.results()
        if state.estimate and state.estimate.terms and self.study.multilevel:
            results["multilevel"] = state.estimate.results(self.study.multilevel)
        if state.search and state.search.usable_rounds and (options := self.study.probability):
            results["probability"] = table(state.search, options)
            if state.search.meets(options):
                job, grid = self.launch.job(), self.launch.definition.grid(state.search.grid_level)
                results["probability"] = with_failures(results["probability"], state.search, options, job, grid)
        failures = {
            "model": [state.outputs.failures] if state.outputs else [],
            "multilevel": [own.failures for own in state.estimate.outputs] if state.estimate else [],
            "probability": [state.search.failures] if state.search else [],
        }
        if any(any(own) for own in failures.values()):
            results["failures"] = failure_table(failures)
        return results

    def _write_progress(self, is_at_rest: bool = False, complete: bool = False, **more: Any) -> None:
        """Write progress.json. A run is at rest if every file is up to date, which `ensemble verify` then demands."""
        state, elapsed = self.state, time.monotonic() - self.began
        made = state.reduced - self.launch.state.reduced
        self.directory.write_progress(
            finished=state.finished,
            requested=self.launch.requested,
            stored=state.stored,
            outputs={outputs.series.path: outputs.count for outputs in state.all_outputs},
            at_rest=is_at_rest,
            complete=complete,
            stopped_early=self.is_stopped and state.finished < self.launch.requested,
            aim=self.launch.aim,
            updated=now(),
            summary=self.summary or {},
            **{"rate": made / elapsed if made and elapsed else None} | more,
        )
