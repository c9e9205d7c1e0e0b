"""What a launch finds out before it writes anything: where to resume, with which sampler, and whether there is room."""

import logging
import math
from dataclasses import replace
from typing import Any

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.wording import byte_size
from ensemble.estimators.context import Context, jobs_in_memory
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.executor import active_client
from ensemble.execution.job import Destination, EnsembleJob, job_of
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.records import error_record
from ensemble.models.caller import CallPolicy
from ensemble.models.simulators.simulator import Simulator
from ensemble.numerics.noise import MAX_REALIZATIONS
from ensemble.reductions.ensemble_statistics import EnsembleStatistics
from ensemble.reductions.reduction import Results
from ensemble.runs.identity import check_same_model, check_same_problem
from ensemble.runs.request import Request
from ensemble.sampling.tiled.method import way_to_less_memory
from ensemble.storage.released.fields import as_recorded
from ensemble.storage.run_directory import FORMAT_VERSION, RunDirectory, digest
from ensemble.storage.series import Series

log = logging.getLogger("ensemble")

# The driver holds the sums, a task's, their merger, and the bytes of a checkpoint.
_STATE_COPIES_IN_MEMORY = 4
# The statistics lie in the checkpoint, in their store and in its copy.
_STATE_COPIES_ON_DISK = 3


class Launch:
    """A request, adjusted to the run that the directory holds already. It only reads that directory.

    `record` and `progress` are run.json and progress.json as they were found, and `state` is the checkpoint to resume
    from. `definition` is that of the request, but with the run's seed if none was given, and with all the run's levels.
    """

    is_report_due = False
    format_version = FORMAT_VERSION
    # What a run of whole realizations holds of each variable at each node: a few fields, and copies of its statistics.
    WHOLE_RUN_BYTES = 80

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        self.directory = directory
        self.folder = directory.folder
        self.request = request
        self.study = request.study
        self.record = directory.record_if_any()
        self.definition = request.definition
        self.progress: dict[str, Any] = {}
        self.state = Checkpoint()
        self._is_checkpoint_lost = False
        finished_before = 0
        if self.record:
            self.definition = self._definition_of_the_run(self.record)
            self.progress = directory.progress()
            finished_before = self.progress["finished"] if self.progress else directory.count_in_statistics()
            self._load_checkpoint(finished_before)
        statistics_key = self.study.reduction_key(self.definition.levels)
        if self.state.statistics_key != statistics_key:
            self.state = replace(self.state, statistics_key=statistics_key, bases=(), reduced=0, states=())
        self.requested = max(self._count_asked_for(), self.state.finished)
        options = self.study.record()
        # Identifies what this launch is to reach. A complete run with the same aim needs no work.
        self.aim = digest([statistics_key, self.requested, options, *self._settle_extent()])
        self.is_complete = bool(
            self.progress.get("complete") and self.progress["aim"] == self.aim and self.state.reduced == finished_before
        )
        if self.record and not request.definition.labels.are_those_of(self.record):
            self.is_complete = False
        if self.study.retry_failed and any(outputs.failures for outputs in self.state.all_outputs):
            self.is_complete = False
        self.policy = CallPolicy(self.study.allowed_share, digest(options["model"]))
        self._model_has_changed = bool(self.record and self.record["workflow"]["model"] != options["model"])

    def _definition_of_the_run(self, record: dict[str, Any]) -> EnsembleDefinition:
        workflow = record["workflow"]
        definition = self.request.definition
        seed = workflow["seed"] if self.request.seed_is_fresh else definition.seed
        labels = definition.labels
        definition = replace(definition, seed=seed, field=as_recorded(definition.field, workflow))
        check_same_problem(self.directory, record, definition, self.study)
        levels = max(definition.levels, len(record["levels"]) - 1)
        return replace(definition, levels=levels, run_labels=labels.in_run(record))

    def _load_checkpoint(self, finished: int) -> None:
        saved = self.directory.load("checkpoint")
        if saved is None:
            self.state = Checkpoint(finished=finished, stored=tuple(self.progress.get("stored", ())))
            self._is_checkpoint_lost = finished > 0
        else:
            # A checkpoint from a backup may be older than progress.json. It must not lower the count that is finished.
            self.state = replace(saved, finished=max(saved.finished, finished))

    def _settle_extent(self) -> list[Any]:
        """Find how far the run is to go along any other axis than its realizations, and return that."""
        return []

    def extent_record(self) -> dict[str, Any]:
        """The same for run.json."""
        return {}

    def _count_asked_for(self) -> int:
        if self.request.add is None:
            return self.request.realizations or 0
        # A launch that was interrupted is finished before more realizations are added.
        earlier = self.record["workflow"]["realizations"] if self.record else 0
        is_done = self.progress.get("complete") or (not self.progress and earlier <= self.state.finished)
        wanted = self.state.finished + self.request.add if is_done else max(earlier, self.progress.get("requested", 0))
        return int(min(wanted, self.request.realizations or MAX_REALIZATIONS))

    def set_up(self, is_draft: bool = False) -> None:
        """Set up the generator and the statistics, and refuse a run that does not fit in memory or on the disk.

        A draft of a new run skips the slow arithmetic. It serves `ensemble plan` for sizes and times, but cannot run.
        """
        if is_draft and self.record is None:
            self.definition = replace(self.definition, field=self.definition.field.draft())
        self.generator, self.generator_name = self._generator()
        self.series = self._field_series()
        self.fields = self.series if self.study.fields else ()
        self.statistics = EnsembleStatistics(
            self.definition, self.generator, self.study.statistics, self.requested, self.state.bases
        )
        new_levels = len(self.series) - len(self.state.stored)
        stored = self.state.stored[: len(self.series)] + (0,) * new_levels
        self.state = replace(self.state, bases=self.statistics.bases, stored=stored)
        self._check_model()
        self._check_estimators()
        is_remote = self.request.is_on_cluster or active_client()
        task_bytes = 0 if is_remote else self.job().task_bytes
        way_out = way_to_less_memory(self.definition.field.problem)
        state_bytes = _STATE_COPIES_IN_MEMORY * self.statistics.state_bytes
        require_memory(state_bytes + task_bytes, "one task and the statistics", way_out)
        self._check_disk()

    def _check_disk(self) -> None:
        # A run that may stop early need not have room for all the realizations that it is allowed.
        needed = self.disk_bytes(self.state.finished + 1 if self.study.stop else self.requested)
        free = self.folder.free_bytes()
        if free is not None and needed > free:
            times = " or for an earlier until" if self.definition.field.timeline else ""
            raise InputError(
                f"need {byte_size(needed)} of disk at {self.folder.location}, but {byte_size(free)} is free. Ask for "
                f'fewer{times}, give another output, or under [output] set fields = false or dtype = "float32".',
                "realizations",
            )

    def _generator(self) -> tuple[Generator, str | None]:
        """The run's own generator if it has one, and the name of its record. A new or refined one has no name yet."""
        if self.record is None:
            return self.definition.generator(), None
        source = self.record["source"]
        saved = self.directory.load(source["name"])
        if saved is None:
            return self.definition.generator(self.definition.rebuilt(source["probe"], source["levels"])), None
        saved = self.definition.field.with_code(saved)
        generator = self.definition.generator(saved)
        return generator, source["name"] if generator is saved else None

    def _field_series(self) -> tuple[Series, ...]:
        """The layout of the store of fields on each level, whether or not the fields are kept.

        A level's block length divides that of the level before, so that one task writes whole blocks on all levels.
        """
        blocks = [level["block_size"] for level in self.record["levels"]] if self.record else []
        blocks = blocks or [self.study.block_size or self.generator.block_length(0)]
        for level in range(len(blocks), self.definition.levels + 1):
            blocks.append(math.gcd(blocks[-1], self.generator.block_length(level)))
        dtype = self.definition.value_type(self.generator)
        series = []
        for level, block in enumerate(blocks):
            grid = self.definition.grid(level)
            frame = Results(
                coordinates=dict(grid.coordinates()), attributes=self.definition.provenance(self.generator, level)
            )
            series.append(Series.of_fields(level, block, grid, dtype, self.definition.labels, frame))
        return tuple(series)

    def _check_model(self) -> None:
        """Refuse a model that no longer gives the stored outputs. A new model, or a new level, starts from 0."""
        if isinstance(self.study.model, Simulator):
            grid = self.definition.grid(self.definition.levels)
            labels = self.definition.labels
            self.study.model.check(grid, labels.variables, getattr(self.folder, "path", None), labels)
        outputs = self.state.outputs
        if outputs and self.study.model and self._model_has_changed:
            check_same_model(self.folder, self.definition, self.generator, self.study.model, outputs)
        if outputs and outputs.series.level != self.definition.levels:
            self.state = replace(self.state, outputs=None)
        if self.study.model and self.state.outputs is None:
            self.state = replace(self.state, reduced=0, states=())

    def _check_estimators(self) -> None:
        """Let each estimator refuse the field, and say whether the run's state of it still serves."""
        for name, estimator in self.study.estimators.items():
            context = self.context_in_memory()
            estimator.check(context)
            state = self.state.estimators.get(name)
            if state is not None:
                self.state = self.state.with_estimator(name, estimator.resume(state, context, self._model_has_changed))

    def context_in_memory(self) -> Context:
        """For an estimator to look at the run's fields. Its jobs write nothing."""
        assert self.study.model
        return Context(self.definition, self.study.model, jobs_in_memory(self.definition, self.generator), self.folder)

    def disk_bytes(self, count: int) -> int:
        """The bytes still to be written for `count` realizations."""
        needed = _STATE_COPIES_ON_DISK * self.statistics.state_bytes
        for series, stored in zip(self.fields, self.state.stored, strict=False):
            blocks = math.ceil(count / series.block) - math.ceil(stored / series.block)
            needed += max(0, blocks) * series.block_bytes
        return needed

    def job(self, run_id: str = "", generator_name: str = "") -> EnsembleJob:
        """The work of every task. Without a run's id, the job can be measured but not run."""
        level = self.definition.levels
        model = self.study.model
        state = self.state
        modelled = state.outputs.count if state.outputs else 0
        job = replace(
            job_of(self.definition, self.generator),
            reducers=self.statistics.reducers,
            policy=self.policy if run_id else CallPolicy(),
            destination=Destination(self.folder, run_id, generator_name, self.fields, state.stored[: len(self.fields)]),
        )
        return job.calling(model, {level: self.definition.grid(level)}, first=modelled) if model else job

    def level_records(self) -> list[dict[str, Any]]:
        """The size and the covariance error of each level, for run.json and for `ensemble plan`."""
        generator = self.generator
        refinement = generator.gaussian_fields.refinement
        records = []
        for level, series in enumerate(self.series):
            record: dict[str, Any] = {
                "nodes": list(generator.gaussian_fields.shape(level)[::-1]),
                "block_size": series.block,
            }
            if level and refinement:
                record |= {"refinement": refinement.way(level), "outside_error": refinement.outside_error}
            records.append(record | error_record(self.definition.field, generator, level))
        return records

    @property
    def description(self) -> str:
        """The field in words that stay true as the run grows."""
        return self.definition.field.description()

    @property
    def is_current(self) -> bool:
        """Whether the run is still as this launch found it."""
        record = self.directory.record_if_any()
        return record == self.record and (record is None or self.directory.progress() == self.progress)

    def warn_of_losses(self) -> None:
        before = self.record["workflow"]["statistics"] if self.record else {}
        now = self.study.statistics.record()
        dropped = [key for key, value in before.items() if value and not now.get(key) and key != "max_lag"]
        if dropped:
            log.warning("The statistics no longer have %s. Ask again to get them back.", ", ".join(dropped))
        labels = self.definition.labels
        if self.record and self.study.fields and labels.names != labels.stored_names:
            log.warning(
                "The field is called %s in run.fields() and in exports. The files under fields/ stay where they are, "
                "so xarray's own readers find it as %s.",
                *labels.names,
                *labels.stored_names,
            )
        if self._is_checkpoint_lost:
            log.warning("The checkpoint is damaged or missing. The statistics are made again from the start.")
