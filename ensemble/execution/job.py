"""The work of a task: generate a block of realizations, write it, and add it to the statistics while it is in cache."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any, Self

import numpy as np

from ensemble.core.costs import HANDLING_COST, QUANTILE_COST
from ensemble.core.errors import InputError, RunError
from ensemble.domains.domain import Domain
from ensemble.estimators.failures import Failures
from ensemble.estimators.outputs import Layout
from ensemble.execution.calls.caller import REALIZATIONS, Caller, CallPolicy, ModelCall
from ensemble.execution.calls.journal import Outcome
from ensemble.execution.simulators.host import packed
from ensemble.execution.simulators.turns import working_time
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reducer import Reducer, States
from ensemble.refinement.refiner import slices
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series
from ensemble.tiled_generator import TiledGenerator

_BLOCK_BYTES, _LONGEST_BLOCK, _BLOCK_NANOSECONDS = 2**23, 2**14, 1e9

# A task calls this between realizations, and stops early if it returns True.
Cancelled = Callable[[], bool]


def block_length(generator: Generator, level: int) -> int:
    """How many realizations are made and stored together: a power of two, for about 8 MB and at most a second."""
    by_size = _BLOCK_BYTES / (8 * math.prod(generator.shape(level)))
    most = min(by_size, _BLOCK_NANOSECONDS / generator.cost(level), _LONGEST_BLOCK)
    return 1 << max(0, round(math.log2(most) - 0.3), 1 if generator.sampler.batch == 2 and not level else 0)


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

    reducers: Sequence[Reducer]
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

    def for_shipping(self) -> "Job":
        """The job as it is sent to a cluster: without what a worker can load for itself."""
        return self

    def arrive(self) -> "Job":
        """Undo `for_shipping` on a worker. Raises `RunError` if the worker cannot do the job."""
        return self

    def merge(self, earlier: Part, later: Part) -> Part:
        """Join two adjacent parts. If the earlier one is incomplete the later is dropped, so that there is no gap."""
        if not earlier.is_whole:
            return earlier
        if earlier.layout and later.layout and not earlier.layout.matches(later.layout):
            return replace(earlier, failure=earlier.layout.changed_to(later.layout, later.start), is_whole=False)
        states = earlier.states or later.states
        if earlier.states and later.states:
            states = tuple(r.merge(a, b) for r, a, b in zip(self.reducers, earlier.states, later.states, strict=True))
        outputs, seconds = earlier.outputs + later.outputs, earlier.seconds + later.seconds
        layout = earlier.layout or later.layout
        later = replace(later, outcomes=earlier.outcomes + later.outcomes, failures=earlier.failures + later.failures)
        return replace(later, start=earlier.start, states=states, outputs=outputs, layout=layout, seconds=seconds)


@dataclass(frozen=True)
class Destination:
    """The run directory that tasks write to, and the name of the saved generator that workers load from it."""

    folder: Folder
    run_id: str
    generator_name: str
    series: tuple[Series, ...] = ()  # for each level; none if the fields are not kept
    stored: tuple[int, ...] = ()  # realizations that each already holds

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
    reducers: Sequence[Reducer] = ()
    model: ModelCall | None = None
    destination: Destination | None = None
    policy: CallPolicy = field(default_factory=CallPolicy)

    def calling(
        self, function: Callable[..., Any], grids: dict[int, Domain], series: str = REALIZATIONS, first: int = 0
    ) -> "EnsembleJob":
        """This job with a model. The arguments are those of `ModelCall`."""
        own_process = packed(function, grids, self.generator.variables) if self.policy.records else None
        return replace(self, model=ModelCall(function, grids, first, series, own_process))

    @property
    def runs_elsewhere(self) -> bool:
        return bool(self.model and self.model.runs_elsewhere)

    def caller(self) -> Caller:
        assert self.model
        run = self.destination.folder if self.destination else None
        return Caller(self.model, self.policy, self.generator.variables, run)

    @property
    def block(self) -> int:  # type: ignore[override]
        if self.destination and self.destination.series:
            return self.destination.series[-1].block
        return block_length(self.generator, self.level)

    @property
    def nodes(self) -> int:
        return sum(math.prod(self.generator.shape(level)) for level in range(self.level + 1))

    @property
    def seconds_each(self) -> float | None:
        handling = HANDLING_COST + QUANTILE_COST * self.keeps_values
        return None if self.model else 1e-9 * (self.generator.cost(self.level) + handling * self.nodes)

    @property
    def task_bytes(self) -> int:
        generator, sampler = self.generator, self.generator.sampler
        copies = 1 + self.single_precision + bool(generator.transform) + 3 * bool(self.level or generator.conditioner)
        fields = sampler.dtype.itemsize * self.block * self.nodes * copies
        scratch = sampler.scratch_bytes << (self.level * (len(generator.shape(0)) - bool(generator.variables)))
        return fields + scratch + 2 * sum(reducer.task_state_bytes for reducer in self.reducers)

    def for_shipping(self) -> "EnsembleJob":
        if self.destination is None or isinstance(self.generator, TiledGenerator):
            return self
        return replace(self, generator=Generator(None, (), self.generator.transform))  # type: ignore[arg-type]

    def arrive(self) -> "EnsembleJob":
        if self.destination is None:
            return self
        self.destination.confirm()
        if isinstance(self.generator, TiledGenerator):
            return self
        if (generator := RunDirectory(self.destination.folder).load(name := self.destination.generator_name)) is None:
            raise RunError(f"records/{name}.npz of the run cannot be read. Run again, which writes it anew.")
        return replace(self, generator=generator.with_code(self.generator.transform))

    def realize(self, first: int, count: int, level: int | None = None) -> list[AnyArray]:
        """`count` realizations from index `first` on, as one array for each level."""
        level = self.level if level is None else level
        return self.as_stored(self.generator.untransformed(self.noise.skip(first), count, level))

    def as_stored(self, untransformed: list[AnyArray]) -> list[AnyArray]:
        levels = self.generator.transformed(untransformed)
        if self.single_precision:
            return [fields.astype(np.complex64 if fields.dtype.kind == "c" else np.float32) for fields in levels]
        return levels

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        began, part = working_time(), Part(start, start)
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
        part.is_whole, part.seconds = part.stop == stop, working_time() - began
        part.seconds += caller.seconds_saved if caller else 0.0
        return part

    def _reduce(self, part: Part, levels: list[AnyArray], gaussian: list[AnyArray], first: int) -> None:
        """Add the block that begins at `first` to the part's sums: the values as stored, but in double precision."""
        count, refiner = part.stop - first, self.generator.refiner
        levels = [np.asarray(fields[:count], np.result_type(fields, float)) for fields in levels]
        # Each level is compared with the one before. For level 1, that is the window of level 0.
        window: Any = (..., *slices(refiner.window)) if refiner else None
        coarser = [None, levels[0][window] if refiner else None, *levels[1:]]
        part.states = tuple(
            reducer.add(state, levels[at], first, coarser[at], gaussian=gaussian[at][:count] if gaussian else None)
            for at, (reducer, state) in enumerate(zip(self.reducers, part.states or repeat(None), strict=False))
        )

    def _make_and_write(self, first: int, last: int) -> tuple[list[AnyArray], list[AnyArray]]:
        """Return the realizations on each level and, if there is a transform, the same before it.

        The task that has a block's first realization writes the whole block, so no chunk is ever written in parts.
        """
        pairs = zip(self.destination.series, self.destination.stored, strict=True) if self.destination else ()
        due = {at: series for at, (series, stored) in enumerate(pairs) if first % series.block == 0 and first >= stored}
        whole = any(series.block == self.block for series in due.values())
        count = self.block if whole else last - first
        gaussian = self.generator.untransformed(self.noise.skip(first), count, self.level)
        levels = self.as_stored(gaussian)
        for level, series in due.items():
            assert self.destination
            fields = levels[level] if series.block == self.block else self.realize(first, series.block, level)[level]
            series.write(self.destination.folder, first, self.generator.named(fields))
        return levels, gaussian if self.generator.transform else []

    def _call(self, caller: Caller, part: Part, levels: list[AnyArray], last: int, cancelled: Cancelled) -> int:
        """Call the model on each realization from the part's end to `last`. Return the first one that is not done."""
        outcomes, first, reached = [], part.stop, min(last, max(part.stop, caller.call.first))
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
            part.layout = outcomes[0].layout
        return reached


@dataclass(frozen=True)
class ListedCallsJob(Job):
    """Calls the model of `ensemble` on a list of items, in which a task's range counts. It reduces no fields."""

    ensemble: EnsembleJob

    reducers, block = (), 1

    @property
    def seconds_each(self) -> None:
        return None

    @property
    def task_bytes(self) -> int:
        return self.ensemble.task_bytes

    @property
    def runs_elsewhere(self) -> bool:
        return self.ensemble.runs_elsewhere

    def for_shipping(self) -> Self:
        return replace(self, ensemble=self.ensemble.for_shipping())

    def arrive(self) -> Self:
        return replace(self, ensemble=self.ensemble.arrive())
