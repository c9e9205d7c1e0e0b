"""The tasks that read an external ensemble, a box of whole chunks at a time, and compute its statistics.

The realizations lie along the pooled dimensions, and each place along those that are kept apart is a group with its own
reducer. Groups that share chunks are reduced together, as a slab, so a pass reads each chunk once. Where the chunks of
a box would hold over 2²⁴ values, the slab is first copied to TMPDIR in other chunks. Without room there, or where the
workers of a cluster share one slab, each box reads its chunks again.
"""

import math
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from ensemble.core.costs import QUANTILE_COST
from ensemble.core.errors import RunError
from ensemble.core.machine import single_blas_thread
from ensemble.execution.driver import parts_of
from ensemble.execution.executor import active_client, holds_a_worker
from ensemble.execution.job import Cancelled, Job, Part
from ensemble.io.reading.cf import ValidValues
from ensemble.io.rechunked import Rechunked, boxes_of_chunks, has_room_for, longest_chunks
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box
from ensemble.reductions.external_reducer import ExternalReducer
from ensemble.reductions.reducer import PILOT, States

# A block has about the first number of values, and never more than the second unless one realization has.
_BLOCK_VALUES = 2**21
_LARGEST_READ = 2**24
# The reducers take this many values at a time.
_VALUES_AT_A_TIME = 2**20
# Nominal nanoseconds to read one value and add it to the statistics.
_VALUE_COST = 20
# Where the realizations may drift or differ in weight, the pilot sample comes from at least so many boxes.
_PILOT_BOXES = 8


class UnexpectedGapsError(RunError):
    """Values are missing, though none were in the first blocks, or elsewhere than at the masked nodes."""


@dataclass(frozen=True)
class ExternalVariable:
    variable: Any  # of xarray, in memory or lazy
    valid: ValidValues
    copy: Rechunked | None = None

    @property
    def has_chunks(self) -> bool:
        return bool(self.variable.chunks or self.variable.encoding.get("preferred_chunks"))

    @cached_property
    def is_persisted(self) -> bool:
        """Whether some of its chunks lie in the memory of a cluster's workers, which only a client can reach."""
        if "distributed" not in sys.modules or not self.variable.chunks:
            return False
        from distributed import futures_of

        return bool(futures_of(self.variable.data))

    def _computed(self, block: Any) -> Any:
        if not self.is_persisted:
            return block.compute(scheduler="synchronous")
        from distributed import get_client, worker_client

        # A task gives up its thread while it waits, as the block may need that very thread.
        with worker_client() if holds_a_worker() else nullcontext(get_client()) as client:
            return block.compute(scheduler=client)

    def copied(self, order: tuple[Hashable, ...]) -> Self:
        """Read from a local copy that is arranged in this order, if there is room for one."""
        if self.is_persisted or not has_room_for(self.variable):
            return self
        with reading("The data"):
            return replace(self, copy=Rechunked(self.variable, self._among(order), _BLOCK_VALUES))

    def _among(self, dims: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        return tuple(dim for dim in dims if dim in self.variable.dims)

    def read_box(self, order: tuple[Hashable, ...], box: Box) -> AnyArray:
        """A box of the first dimensions in that order, in double precision, with NaN for what is not valid."""
        with reading(f"Realizations {box[0].start} to {box[0].stop - 1}"):
            if self.copy:
                values = self.copy.read(box)
            else:
                where = {dim: slice(side.start, side.stop) for dim, side in zip(order, box, strict=False)}
                block = self._computed(self.variable.isel(where))
                values = block.transpose(*self._among(order)).values
        values = self.valid.blank_others(values)
        return np.ascontiguousarray(values, np.result_type(values.dtype, float))


@dataclass(frozen=True)
class Slab:
    """Some groups of an ensemble. Some variables may lack dimensions that are kept apart."""

    sources: tuple[ExternalVariable, ...]
    pooled: tuple[Hashable, ...]
    apart: tuple[Hashable, ...]
    space: tuple[Hashable, ...]  # in the order z, y, x
    weights: Array | None = None  # along `pooled` and `apart`, with a length of one where they do not vary

    def sizes(self, dims: Sequence[Hashable]) -> tuple[int, ...]:
        return tuple(self._variables[0].sizes[dim] for dim in dims)

    @cached_property
    def count(self) -> int:
        return math.prod(self.sizes(self.pooled))

    @cached_property
    def groups(self) -> int:
        return math.prod(self.sizes(self.apart))

    @cached_property
    def values_each(self) -> int:
        """Of one realization, in all groups."""
        return len(self.sources) * self.groups * math.prod(self.sizes(self.space))

    @property
    def _variables(self) -> list[Any]:
        """The one with all dimensions comes first."""
        return sorted((source.variable for source in self.sources), key=lambda variable: -variable.ndim)

    def cut(self) -> list[Box]:
        """Boxes along `apart`, for thinner slabs."""
        values = self.values_each // self.groups
        usual = _BLOCK_VALUES // (values * self.count)
        chunk = math.prod(longest_chunks(self._variables, self.pooled))
        most = max(1, _LARGEST_READ // values)
        # The chunks of a file that has none are whole only in name, and any slab of it is read quickly.
        if not any(source.has_chunks for source in self.sources):
            most = max(1, most // chunk)
        return boxes_of_chunks(self._variables, self.apart, usual, most)

    def part(self, box: Box) -> Self:
        where = {dim: slice(side.start, side.stop) for dim, side in zip(self.apart, box, strict=True)}
        sources = [replace(each, variable=each.variable.isel(where, missing_dims="ignore")) for each in self.sources]
        weights = None if self.weights is None else _within(self.weights, box, len(self.pooled))
        return replace(self, sources=tuple(sources), weights=weights)

    def boxes(self, is_copied: bool = False) -> list[Box]:
        """Along `pooled`. Each is read at once."""
        usual = _BLOCK_VALUES // self.values_each
        most = max(1, usual if is_copied else _LARGEST_READ // self.values_each)
        return boxes_of_chunks(self._variables, self.pooled, usual, most)

    def with_copies(self) -> Self:
        """If a box would split the chunks, each box would read them again, so a local copy is made in other chunks."""
        order = (*self.pooled, *self.apart, *self.space)
        sources = []
        for source in self.sources:
            chunk = math.prod(longest_chunks([source.variable], self.pooled))
            is_split = chunk > max(1, _LARGEST_READ // self.values_each)
            sources.append(source.copied(order) if is_split else source)
        return replace(self, sources=tuple(sources))

    def read(self, box: Box) -> AnyArray:
        """With the axes (realization, group, variable, nodes...)."""
        lengths = tuple(map(len, box))
        nodes = self.sizes(self.space) or (1,)
        variables = []
        for source in self.sources:
            values = source.read_box((*self.pooled, *self.apart, *self.space), box)
            apart = [source.variable.sizes.get(dim, 1) for dim in self.apart]
            values = np.broadcast_to(
                values.reshape(*lengths, *apart, *nodes), (*lengths, *self.sizes(self.apart), *nodes)
            )
            variables.append(values.reshape(-1, self.groups, 1, *nodes))
        return variables[0] if len(variables) == 1 else np.concatenate(variables, axis=2)

    @cached_property
    def _weight_sums(self) -> tuple[Array, Array]:
        """Σw and Σw² of each group."""
        assert self.weights is not None
        axes = tuple(range(len(self.pooled)))
        repeats = self.count // math.prod(self.weights.shape[: len(axes)])
        sums = [repeats * (self.weights**power).sum(axis=axes) for power in (1, 2)]
        first, second = (np.broadcast_to(total, self.sizes(self.apart)).ravel() for total in sums)
        return first, second

    def effective_count(self, group: int) -> float:
        if self.weights is None:
            return self.count
        first, second = self._weight_sums
        return float(first[group] ** 2 / second[group])

    def weights_in(self, box: Box) -> Array:
        """By realization and group. Each group's add up to its effective count."""
        lengths = tuple(map(len, box))
        if self.weights is None:
            return np.ones((math.prod(lengths), self.groups))
        first, second = self._weight_sums
        weights = np.broadcast_to(_within(self.weights, box), (*lengths, *self.sizes(self.apart)))
        return np.asarray(weights.reshape(-1, self.groups) * (first / second))


def _within(weights: Array, box: Box, first_axis: int = 0) -> Array:
    sizes = weights.shape[first_axis:]
    sides = [slice(side.start, side.stop) if size > 1 else slice(None) for side, size in zip(box, sizes, strict=False)]
    return weights[(*[slice(None)] * first_axis, *sides)]


@dataclass(frozen=True)
class SlabJob(Job):
    """A task's range counts boxes. There is a reducer for each group."""

    slab: Slab
    boxes: Sequence[Box]
    firsts: Sequence[int]  # how many realizations come before each box, and after the last
    pilot_shares: Sequence[float]  # what the weights of the first boxes are multiplied by, to stand for all
    opening: Sequence[AnyArray] = ()  # the first boxes, kept from the pilot so that they are read once
    reducers: Sequence[ExternalReducer] = ()
    has_gaps: bool = False

    block = 1

    @classmethod
    def opened(cls, slab: Slab, may_copy: bool) -> Self:
        """Read the boxes of the pilot sample, as far as they fit, and note whether they have gaps."""
        slab = slab.with_copies() if may_copy else slab
        boxes = slab.boxes(is_copied=all(source.copy for source in slab.sources))
        boxes, shares = _pilot_first(slab, boxes)
        firsts = [0, *accumulate(math.prod(map(len, box)) for box in boxes)]
        fitting = sum(first * slab.values_each <= _LARGEST_READ for first in firsts[1 : len(shares) + 1])
        opening = [slab.read(box) for box in boxes[: max(1, fitting)]]
        has_gaps = not all(np.isfinite(values).all() for values in opening)
        return cls(slab, boxes, firsts, shares, opening, has_gaps=has_gaps)

    @property
    def _values_in_a_box(self) -> int:
        return self.firsts[1] * self.slab.values_each

    @property
    def seconds_each(self) -> float:
        return nominal_seconds(self._values_in_a_box, self.keeps_values)

    @property
    def task_bytes(self) -> int:
        # A task's length follows from the values of all groups, so each keeps only its share of them for quantiles.
        states = sum(min(reducer.task_state_bytes, reducer.state_bytes) for reducer in self.reducers)
        return 32 * self._values_in_a_box + 3 * states

    def for_shipping(self) -> Callable[[], Job]:
        return replace(self, opening=()).arrive

    def read(self, index: int) -> AnyArray:
        return self.opening[index] if index < len(self.opening) else self.slab.read(self.boxes[index])

    def pilot_mean(self) -> tuple[AnyArray, AnyArray]:
        """By group, variable and node: the mean of the pilot sample, and whether it has a value there."""
        sums: Any = 0.0
        weights: Any = 0.0
        for index, share in enumerate(self.pilot_shares):
            stop = PILOT - self.firsts[index] if _is_plain(self.slab) else None
            values = self.read(index)[:stop]
            of_rows = share * self.slab.weights_in(self.boxes[index])[:stop]
            present = np.isfinite(values)
            sums = sums + np.einsum("rg,rg...->g...", of_rows, np.where(present, values, 0))
            weights = weights + np.einsum("rg,rg...->g...", of_rows, present)
        return sums / np.where(weights > 0, weights, 1.0), weights > 0

    def work(self, start: int, stop: int, cancelled: Cancelled) -> Part:
        states: list[Any] = [None] * len(self.reducers)
        for index in range(start, stop):
            values = self.read(index)
            weights = None if self.slab.weights is None else self.slab.weights_in(self.boxes[index])
            for group, reducer in enumerate(self.reducers):
                of_group = values[:, group]
                if reducer.finds_unexpected_gaps(of_group, self.has_gaps):
                    return Part(start, start, failure=UnexpectedGapsError(), is_whole=False)
                for rows in slabs(of_group.shape, _VALUES_AT_A_TIME):
                    first = self.firsts[index] + rows.start
                    of_rows = None if weights is None else weights[rows, group]
                    states[group] = reducer.add_rows(states[group], of_group[rows], first, self.has_gaps, of_rows)
        return Part(start, stop, tuple(states) if start < stop else ())

    def total(self, workers: int | None, is_alone: bool) -> tuple[States, ...]:
        """The states of each group. A job that `is_alone` works in this thread, which is a task already."""
        # A cluster would read the opening again.
        here = len(self.boxes) if is_alone else len(self.opening) * bool(active_client())
        head = Part(0, 0)
        if here:
            with single_blas_thread():
                head = self.work(0, here, bool)
        return merged_up_to(self, head, len(self.boxes), workers, "blocks").states


def _is_plain(slab: Slab) -> bool:
    return len(slab.pooled) == 1 and slab.weights is None


def _pilot_first(slab: Slab, boxes: list[Box]) -> tuple[list[Box], list[float]]:
    """The boxes with those of the pilot sample first, and the share for which each of those stands.

    Standard errors are taken about the pilot's mean. That of the first realizations would be far off if times are
    pooled, or if they weigh little. So the pilot's boxes are then drawn by systematic resampling.
    """
    wanted = math.ceil(PILOT / math.prod(map(len, boxes[0])))
    if _is_plain(slab):
        counts = accumulate(len(box[0]) for box in boxes[:-1])
        return boxes, [1.0] * (1 + sum(count < PILOT for count in counts))
    draws = max(wanted, _PILOT_BOXES)
    if len(boxes) <= draws:
        return boxes, [1.0] * len(boxes)
    totals = np.array([slab.weights_in(box).sum() for box in boxes])
    drawn = np.searchsorted(np.cumsum(totals), (np.arange(draws) + 0.5) / draws * totals.sum())
    chosen, hits = np.unique(drawn, return_counts=True)
    order = [*chosen, *np.setdiff1d(np.arange(len(boxes)), chosen)]
    return [boxes[index] for index in order], (hits / totals[chosen]).tolist()


def nominal_seconds(values: int, keeps_values: bool) -> float:
    return 1e-9 * values * (_VALUE_COST + QUANTILE_COST * keeps_values)


def merged_up_to(job: Job, total: Part, stop: int, workers: int | None, label: str) -> Part:
    if total.failure:
        raise total.failure
    for part in parts_of(job, total.stop, stop, workers, label=label):
        total = job.merge(total, part)
        if total.failure:
            raise total.failure
    return total


@contextmanager
def reading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise RunError(f"{what} cannot be read: {error}") from error
