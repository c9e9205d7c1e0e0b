"""What a launch finds out before it writes anything: where to resume, with which sampler, and whether there is room."""

import logging
import math
from dataclasses import replace
from typing import Any

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.wording import byte_size
from ensemble.execution.calls.caller import CallPolicy
from ensemble.execution.checkpoint import Checkpoint
from ensemble.execution.executor import active_client
from ensemble.execution.job import Destination, EnsembleJob, block_length
from ensemble.execution.simulators.simulator import Simulator
from ensemble.execution.subset.fields import check_chains
from ensemble.generator import Generator
from ensemble.numerics.noise import MAX_REALIZATIONS
from ensemble.reductions.reduction import Results
from ensemble.runs.definition.joint.statistics import statistics_of
from ensemble.runs.definition.study import Request
from ensemble.runs.identity import check_same_event, check_same_model, check_same_problem, check_same_tail
from ensemble.sampling.tiled.method import way_to_less_memory
from ensemble.storage.run_directory import RunDirectory, digest
from ensemble.storage.series import Series

log = logging.getLogger("ensemble")


class Launch:
    """A request, adjusted to the run that the directory holds already. It only reads that directory.

    `record` and `progress` are run.json and progress.json as they were found, and `state` is the checkpoint to resume
    from. `definition` is that of the request, but with the run's seed if none was given, and with all the run's levels.
    """

    is_report_due = False

    def __init__(self, directory: RunDirectory, request: Request) -> None:
        self.directory, self.folder, self.request, self.study = directory, directory.folder, request, request.study
        self.record, definition = directory.record_if_any(), request.definition
        self.progress, saved, known = {}, None, Checkpoint()
        if self.record:
            seed = self.record["workflow"]["seed"] if request.seed_is_fresh else definition.seed
            definition = replace(definition, seed=seed, field=definition.field.as_in(self.record["workflow"]))
            check_same_problem(directory, self.record, definition, self.study)
            definition = replace(definition, levels=max(definition.levels, len(self.record["levels"]) - 1))
            self.progress, saved = directory.progress(), directory.load("checkpoint")
            finished = self.progress["finished"] if self.progress else directory.count_in_statistics()
            known = Checkpoint(finished=finished, stored=tuple(self.progress.get("stored", ())))
        # A checkpoint from a backup may be older than progress.json. It must not lower the count that is finished.
        self.state: Checkpoint = replace(saved, finished=max(saved.finished, known.finished)) if saved else known
        self.definition, self._is_checkpoint_lost = definition, saved is None and known.finished > 0
        if self.state.statistics_key != (key := self.study.reduction_key(definition.levels)):
            self.state = replace(self.state, statistics_key=key, bases=(), reduced=0, states=())
        self.requested = max(self._count_asked_for(), self.state.finished)
        # Identifies what this launch is to reach. A complete run with the same aim needs no work.
        self.aim = digest([key, self.requested, options := self.study.record()])
        self.is_complete = bool(
            self.progress.get("complete") and self.progress["aim"] == self.aim and self.state.reduced == known.finished
        )
        if self.study.retry_failed and any(outputs.failures for outputs in self.state.all_outputs):
            self.is_complete = False
        self.policy = CallPolicy(self.study.allowed_share, digest(options["model"]))

    def _count_asked_for(self) -> int:
        add, cap = self.request.add, self.request.realizations
        if add is None:
            return cap or 0
        # A launch that was interrupted is finished before more realizations are added.
        earlier = self.record["workflow"]["realizations"] if self.record else 0
        is_done = self.progress.get("complete") or (not self.progress and earlier <= self.state.finished)
        wanted = self.state.finished + add if is_done else max(earlier, self.progress.get("requested", 0))
        return int(min(wanted, cap or MAX_REALIZATIONS))

    def set_up(self, is_draft: bool = False) -> None:
        """Set up the generator and the statistics, and refuse a run that does not fit in memory or on the disk.

        A draft of a new run skips the slow arithmetic. It serves `ensemble plan` for sizes and times, but cannot run.
        """
        if is_draft and self.record is None:
            self.definition = replace(self.definition, field=self.definition.field.draft())
        if self.study.multilevel:
            self.study.multilevel.check(self.definition.window_shape)
        self.generator, self.generator_name = self._generator()
        self.series = self._field_series()
        self.fields = self.series if self.study.fields else ()
        self.statistics = statistics_of(
            self.definition, self.generator, self.study.statistics, self.requested, self.state.bases
        )
        stored = (*self.state.stored, *[0] * len(self.series))[: len(self.series)]
        self.state = replace(self.state, bases=self.statistics.bases, stored=stored)
        self._check_model()
        self._check_search()
        is_remote = self.request.is_on_cluster or active_client()
        task_bytes = 0 if is_remote else self.job().task_bytes
        way_out = way_to_less_memory(self.definition.field.problem)
        require_memory(4 * self.statistics.state_bytes + task_bytes, "one task and the statistics", way_out)
        self._check_disk()

    def _check_disk(self) -> None:
        # A run that may stop early need not have room for all the realizations that it is allowed.
        needed = self.disk_bytes(self.state.finished + 1 if self.study.stop else self.requested)
        if (free := self.folder.free_bytes()) is not None and needed > free:
            raise InputError(
                f"need {byte_size(needed)} of disk at {self.folder.location}, but {byte_size(free)} is free. Ask for "
                'fewer, give another output, or under [output] set fields = false or dtype = "float32".',
                "realizations",
            )

    def _generator(self) -> tuple[Generator, str | None]:
        """The run's own generator if it has one, and the name of its record. A new or refined one has no name yet."""
        if self.record is None:
            return self.definition.generator(), None
        known = self.record["source"]
        if (saved := self.directory.load(known["name"])) is None:
            return self.definition.generator(self.definition.rebuilt(known["probe"], known["levels"])), None
        generator = self.definition.generator(saved := self.definition.field.with_code(saved))
        return generator, known["name"] if generator is saved else None

    def _field_series(self) -> tuple[Series, ...]:
        """The layout of the store of fields on each level, whether or not the fields are kept.

        A level's block length divides that of the level before, so that one task writes whole blocks on all levels.
        """
        blocks = [level["block_size"] for level in self.record["levels"]] if self.record else []
        blocks = blocks or [self.study.block_size or block_length(self.generator, 0)]
        for level in range(len(blocks), self.definition.levels + 1):
            blocks.append(math.gcd(blocks[-1], block_length(self.generator, level)))
        dtype, series = self.definition.value_type(self.generator), []
        for level, block in enumerate(blocks):
            grid = self.definition.grid(level)
            titles = {name: name for name in self.generator.variables} or {"field": "random field"}
            arrays = {
                name: (grid.dims, grid.shape, dtype, {"long_name": title} | grid.field_attributes())
                for name, title in titles.items()
            }
            frame = Results({}, dict(grid.coordinates()), self.definition.provenance(self.generator, level))
            series.append(Series.of(f"fields/level{level}.zarr", block, arrays, frame))
        return tuple(series)

    def _check_model(self) -> None:
        """Refuse a model that no longer gives the stored outputs. A new model, or a new level, starts from 0."""
        if isinstance(self.study.model, Simulator):
            grid = self.definition.grid(self.definition.levels)
            self.study.model.check(grid, self.generator.variables, getattr(self.folder, "path", None))
        outputs, before = self.state.outputs, self.record and self.record["workflow"]
        if outputs and before and self.study.model and before["model"] != self.study.record()["model"]:
            check_same_model(self.folder, self.definition, self.generator, self.study.model, outputs)
        if outputs and outputs.series.level != self.definition.levels:
            self.state = replace(self.state, outputs=None)
        if self.study.model and self.state.outputs is None:
            self.state = replace(self.state, reduced=0, states=())
        estimate, options = self.state.estimate, self.study.multilevel
        if estimate and options and (output := estimate.options.get("output")) != options.output:
            raise InputError(
                f"is {options.output!r}, but {output!r} in the run. Give another output folder.", "multilevel.output"
            )

    def _check_search(self) -> None:
        """Refuse a probability that cannot be estimated, or is not the run's. A new level starts from 0."""
        if not (options := self.study.probability):
            return
        check_chains(self.generator, self.definition.levels, options)
        if self.state.search and self.state.search.grid_level != self.definition.levels:
            log.warning("The probability is estimated anew, on level %d.", self.definition.levels)
            self.state = replace(self.state, search=None)
        if (search := self.state.search) and self.record and self.study.model:
            check_same_event(self.folder, search, options)
            if self.record["workflow"]["model"] != self.study.record()["model"]:
                job, grid = self.definition.job(self.generator), self.definition.grid(search.grid_level)
                check_same_tail(self.folder, job, grid, self.study.model, search)

    def disk_bytes(self, count: int) -> int:
        """The bytes still to be written for `count` realizations.

        The statistics count three times: in the checkpoint, in their store and in its copy.
        """
        return 3 * self.statistics.state_bytes + sum(
            max(0, math.ceil(count / series.block) - math.ceil(done / series.block)) * series.block_bytes
            for series, done in zip(self.fields, self.state.stored, strict=False)
        )

    def job(self, run_id: str = "", generator_name: str = "") -> EnsembleJob:
        """The work of every task. Without a run's id, the job can be measured but not run."""
        level, model, state = self.definition.levels, self.study.model, self.state
        modelled = state.outputs.count if state.outputs else 0
        job = replace(
            self.definition.job(self.generator),
            reducers=self.statistics.reducers,
            policy=self.policy if run_id else CallPolicy(),
            destination=Destination(self.folder, run_id, generator_name, self.fields, state.stored[: len(self.fields)]),
        )
        return job.calling(model, {level: self.definition.grid(level)}, first=modelled) if model else job

    def level_records(self) -> list[dict[str, Any]]:
        """The size and the covariance error of each level, for run.json and for `ensemble plan`."""
        generator, refiner, records = self.generator, self.generator.refiner, []
        for level, series in enumerate(self.series):
            record: dict[str, Any] = {
                "nodes": list(generator.shape(level)[bool(generator.variables) :][::-1]),
                "block_size": series.block,
            }
            if level and refiner:
                record |= {"refinement": refiner.names[level - 1], "outside_error": refiner.outside_error}
            records.append(record | self.definition.field.error_record(generator, level))
        return records

    @property
    def is_current(self) -> bool:
        """Whether the run is still as this launch found it."""
        record = self.directory.record_if_any()
        return record == self.record and (record is None or self.directory.progress() == self.progress)

    def warn_of_losses(self) -> None:
        before, now = self.record["workflow"]["statistics"] if self.record else {}, self.study.statistics.record()
        if dropped := [key for key, value in before.items() if value and not now.get(key) and key != "max_lag"]:
            log.warning("The statistics no longer have %s. Ask again to get them back.", ", ".join(dropped))
        if self._is_checkpoint_lost:
            log.warning("The checkpoint is damaged or missing. The statistics are made again from the start.")
