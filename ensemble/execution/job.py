"""The work of a task: generate a block of realizations, write it, and add it to the statistics while it is in cache."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from dataclasses import fields as dataclass_fields
from functools import partial
from typing import Any

import numpy as np

from ensemble.core.costs import HANDLING_COST, QUANTILE_COST
from ensemble.core.errors import InputError, RunError
from ensemble.domains.domain import Domain
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Code, Generator
from ensemble.fields.labels import Labels
from ensemble.models.caller import REALIZATIONS, Caller, CallPolicy, ModelCall
from ensemble.models.failures import Failures
from ensemble.models.journal import Outcome
from ensemble.models.outputs import Layout
from ensemble.models.simulators.host import packed
from ensemble.models.simulators.turns import working_time
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.noise import PURPOSES_OF_AN_ENSEMBLE, PhiloxNoise
from ensemble.reductions.level_reducer import LevelReducer
from ensemble.reductions.reducer import MergesStates, States
from ensemble.refinement.refiner import slices
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series

# Refining or conditioning a block holds about so many more of its size.
_COPIES_FOR_KRIGING = 3

# A task calls this between realizations, and stops early if it returns True.
Cancelled = Callable[[], bool]


@dataclass
class Part:
    """The result of a task, or of several adjacent ones, for the realizations from `start` up to `stop`."""

    start: int
    stop: int
    states: tuple[States, ...] = ()  # the sums for the statistics, on each level
    outputs: list[Array] = field(default_factory=list)  # rows of model outputs, ending with realization `stop` - 1
    layout: Layout | None = None
    failure: RunError | InputError | None = None  # why realization `stop` is not among them
    is_whole: bool = True  # whether the task did all that it was given
    seconds: float = 0.0
    # Where failures are recorded, a task returns `outcomes`, of which the driver makes `outputs` and `failures`.
    outcomes: list[Outcome] = field(default_factory=list)
    failures: Failures = field(default_factory=Failures)


class Job(ABC):
    """What all tasks of a launch have in common. A task calls `work` for its own range of realizations."""

    reducers: Sequence[MergesStates]
    block: int  # realizations that are handled together; a task is best a whole number of blocks
    unit = "realizations"  # what a task's range counts

    @abstractmethod
    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part: ...

    @property
    @abstractmethod
    def seconds_each(self) -> float | None:
        """Nominal time for one realization. None if only timing can tell."""

    @property
    @abstractmethod
    def task_bytes(self) -> int: ...

    @property
    def runs_elsewhere(self) -> bool:
        """Whether a task mostly waits for another process."""
        return False

    @property
    def keeps_values(self) -> bool:
        """Whether a task returns its values for quantiles, so that its result grows with its length."""
        return any(reducer.keeps_values for reducer in self.reducers)

    def for_shipping(self) -> Callable[[], "Job"]:
        """What is sent to a cluster: a function that gives the job there, and loads what a worker can load itself.

        It raises `RunError` if the worker cannot do the job.
        """
        return self.arrive

    def arrive(self) -> "Job":
        return self

    def merge(self, earlier: Part, later: Part) -> Part:
        """Join two adjacent parts. If the earlier one is incomplete the later is dropped, so that there is no gap."""
        if not earlier.is_whole:
            return earlier
        if earlier.layout and later.layout and not earlier.layout.matches(later.layout):
            return replace(earlier, failure=earlier.layout.changed_to(later.layout, later.start), is_whole=False)
        layout = earlier.layout or later.layout
        if earlier.layout and later.layout:
            layout = earlier.layout.joined(later.layout)
        states = earlier.states or later.states
        if earlier.states and later.states:
            by_level = zip(self.reducers, earlier.states, later.states, strict=True)
            states = tuple(reducer.merge(first, second) for reducer, first, second in by_level)
        return replace(
            later,
            start=earlier.start,
            states=states,
            outputs=earlier.outputs + later.outputs,
            layout=layout,
            seconds=earlier.seconds + later.seconds,
            outcomes=earlier.outcomes + later.outcomes,
            failures=earlier.failures + later.failures,
        )


@dataclass(frozen=True)
class Destination:
    """The run directory that tasks write to, and the name of the saved generator that workers load from it."""

    folder: Folder
    run_id: str
    generator_name: str
    series: tuple[Series, ...] = ()  # for each level; none if the fields are not kept
    stored: tuple[int, ...] = ()  # realizations that each already holds

    def stores_due(self, first: int) -> dict[int, Series]:
        """By level, the stores that lack a block which begins at realization `first`."""
        due = {}
        for level, (series, stored) in enumerate(zip(self.series, self.stored, strict=True)):
            if first % series.block == 0 and first >= stored:
                due[level] = series
        return due

    def confirm(self) -> None:
        """Check that this process sees the run. A worker without the shared mount would otherwise fill its own disk."""
        record = RunDirectory(self.folder).record_if_any(for_writing=False)
        if record is None or record["id"] != self.run_id:
            where = getattr(self.folder, "path", self.folder.location)
            raise RunError(f"The run at {where} cannot be seen. Every worker needs it at that path, or at a URL.")


@dataclass(frozen=True)
class EnsembleJob(Job):
    """Makes realizations up to `level` and, where these are given, stores, models and reduces them."""

    generator: Generator
    noise: PhiloxNoise
    level: int
    single_precision: bool
    labels: Labels
    reducers: Sequence[LevelReducer] = ()
    model: ModelCall | None = None
    destination: Destination | None = None
    policy: CallPolicy = field(default_factory=CallPolicy)

    def calling(
        self, function: Callable[..., Any], grids: dict[int, Domain], series: str = REALIZATIONS, first: int = 0
    ) -> "EnsembleJob":
        """This job with a model. The arguments are those of `ModelCall`."""
        own_process = packed(function, grids, self.labels) if self.policy.records else None
        return replace(self, model=ModelCall(function, grids, first, series, own_process))

    def on_stream(self, stream: int) -> "EnsembleJob":
        """This job with fields of its own, independent of the ensemble's. numerics/noise.py lists the streams."""
        return replace(self, noise=replace(self.noise, purpose=stream * PURPOSES_OF_AN_ENSEMBLE))

    @property
    def runs_elsewhere(self) -> bool:
        return bool(self.model and self.model.runs_elsewhere)

    def caller(self) -> Caller:
        assert self.model
        run = self.destination.folder if self.destination else None
        return Caller(self.model, self.policy, self.labels, run)

    @property
    def block(self) -> int:  # type: ignore[override]
        if self.destination and self.destination.series:
            return self.destination.series[-1].block
        return self.generator.block_length(self.level)

    @property
    def nodes(self) -> int:
        return sum(math.prod(self.generator.shape(level)) for level in range(self.level + 1))

    @property
    def seconds_each(self) -> float | None:
        if self.model:
            return None
        handling = HANDLING_COST + QUANTILE_COST if self.keeps_values else HANDLING_COST
        return 1e-9 * (self.generator.cost(self.level) + handling * self.nodes)

    @property
    def task_bytes(self) -> int:
        generator = self.generator
        sampler = generator.sampler
        copies = 1
        if self.single_precision:
            copies += 1
        if generator.maps:
            copies += 1
        if self.level or generator.conditioner:
            copies += _COPIES_FOR_KRIGING
        fields = sampler.dtype.itemsize * self.block * self.nodes * copies
        scratch = sampler.scratch_bytes << (self.level * len(generator.gaussian_fields.shape(0)))
        return fields + scratch + 2 * sum(reducer.task_state_bytes for reducer in self.reducers)

    def for_shipping(self) -> Callable[[], "EnsembleJob"]:
        settings = _settings(self, without="generator")
        if self.destination is None:
            return partial(EnsembleJob, self.generator, **settings)
        return partial(_with_saved_generator, self.generator.code, self.destination, settings)

    def realize(self, first: int, count: int, level: int | None = None) -> list[AnyArray]:
        """`count` realizations from index `first` on, as one array for each level."""
        level = self.level if level is None else level
        return self.as_stored(self.generator.untransformed(self.noise.skip(first), count, level))

    def as_stored(self, untransformed: list[AnyArray]) -> list[AnyArray]:
        return [self.finished(fields, level) for level, fields in enumerate(untransformed)]

    def finished(self, untransformed: AnyArray, level: int) -> AnyArray:
        """Through the generator's maps and its mask, and in the precision that was asked for."""
        fields = self.generator.finish(untransformed, self.generator.nodes(level))
        if self.single_precision:
            return fields.astype(np.complex64 if fields.dtype.kind == "c" else np.float32)
        return fields

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began = working_time()
        part = Part(start, start)
        caller = self.caller() if self.model else None
        # A task within one block writes no fields, and most tasks of a slow model are such.
        if self.destination and any(-start % series.block < stop - start for series in self.destination.series):
            self.destination.confirm()
        for first, last in spans(start, stop, self.block):
            if cancelled():
                break
            levels, gaussian = self._make_and_write(first, last)
            part.stop = self._call(caller, part, levels, last, cancelled) if caller else last
            if part.stop > first and self.reducers:
                self._reduce(part, levels, gaussian, first)
            if part.stop < last:
                break
        part.is_whole = part.stop == stop
        part.seconds = working_time() - began
        if caller:
            part.seconds += caller.seconds_saved
        return part

    def _reduce(self, part: Part, levels: list[AnyArray], gaussian: list[AnyArray], first: int) -> None:
        """Add the block that begins at `first` to the part's sums: the values as stored, but in double precision."""
        count = part.stop - first
        refinement = self.generator.gaussian_fields.refinement
        levels = [np.asarray(fields[:count], np.result_type(fields, float)) for fields in levels]
        # Each level is compared with the one before. For level 1, that is the window of level 0.
        coarser: list[AnyArray | None] = [None]
        if refinement:
            window: Any = (..., *slices(refinement.window))
            coarser += [levels[0][window], *levels[1:]]
        states = []
        for level, reducer in enumerate(self.reducers):
            state = part.states[level] if part.states else None
            untransformed = gaussian[level][:count] if gaussian else None
            states.append(reducer.add(state, levels[level], first, coarser[level], untransformed))
        part.states = tuple(states)

    def _make_and_write(self, first: int, last: int) -> tuple[list[AnyArray], list[AnyArray]]:
        """Return the realizations on each level and, if there is a transform, the same before it.

        The task that has a block's first realization writes the whole block, so no chunk is ever written in parts.
        """
        due = self.destination.stores_due(first) if self.destination else {}
        writes_whole_block = any(series.block == self.block for series in due.values())
        count = self.block if writes_whole_block else last - first
        gaussian = self.generator.untransformed(self.noise.skip(first), count, self.level)
        levels = self.as_stored(gaussian)
        for level, series in due.items():
            assert self.destination
            fields = levels[level] if series.block == self.block else self.realize(first, series.block, level)[level]
            series.write(self.destination.folder, first, self.labels.named(fields))
        return levels, gaussian if any(self.generator.point_maps or ()) else []

    def _call(self, caller: Caller, part: Part, levels: list[AnyArray], last: int, cancelled: Cancelled) -> int:
        """Call the model on each realization from the part's end to `last`. Return the first one that is not done."""
        outcomes = []
        first = part.stop
        reached = min(last, max(first, caller.call.first))
        try:
            with caller.until(cancelled):
                while reached < last and not cancelled():
                    outcomes.append(caller.on_each_level([fields[reached - first] for fields in levels], reached))
                    reached += 1
        except RunError as error:
            part.failure = error
        if self.policy.records:
            part.outcomes += outcomes
        elif outcomes:
            part.outputs.append(np.array([outcome.row for outcome in outcomes]))
            part.layout = outcomes[-1].layout  # the caller has joined it with those before
        return reached


@dataclass(frozen=True)
class ListedCallsJob(Job):
    """Calls the model of `ensemble` on a list of items, in which a task's range counts. It reduces no fields."""

    ensemble: EnsembleJob

    reducers = ()
    block = 1

    @property
    def seconds_each(self) -> None:
        return None

    @property
    def task_bytes(self) -> int:
        return self.ensemble.task_bytes

    @property
    def runs_elsewhere(self) -> bool:
        return self.ensemble.runs_elsewhere

    def for_shipping(self) -> Callable[[], Job]:
        return partial(_with_ensemble, type(self), self.ensemble.for_shipping(), _settings(self, without="ensemble"))


def job_of(definition: EnsembleDefinition, generator: Generator, level: int | None = None) -> EnsembleJob:
    """A job that only makes realizations, up to the ensemble's finest level or another."""
    level = definition.levels if level is None else level
    return EnsembleJob(generator, PhiloxNoise(definition.seed), level, definition.dtype == "float32", definition.labels)


def _settings(job: EnsembleJob | ListedCallsJob, without: str) -> dict[str, Any]:
    names = [declared.name for declared in dataclass_fields(job)]
    return {name: getattr(job, name) for name in names if name != without}


def _with_saved_generator(code: Code, destination: Destination, settings: dict[str, Any]) -> EnsembleJob:
    destination.confirm()
    saved = RunDirectory(destination.folder).load(destination.generator_name)
    if saved is None:
        raise RunError(
            f"records/{destination.generator_name}.npz of the run cannot be read. Run again, which writes it anew."
        )
    return EnsembleJob(saved.with_code(code), **settings)


def _with_ensemble(kind: type[ListedCallsJob], arrive: Callable[[], EnsembleJob], settings: dict[str, Any]) -> Job:
    return kind(arrive(), **settings)
