"""The tasks that read an external ensemble, block by block, and compute its statistics.

A pass reads each chunk of the store once. If the realizations that share a chunk hold over 2²⁴ values in all, the data
are first copied to TMPDIR in other chunks. On a cluster, or without room there, each block reads its chunks again.

One pass is usually enough. A gap that first shows in a later block restarts it. Another pass is needed if the gaps
differ between realizations and no mean is given, or if the first realizations misled on the mask. Realizations of a
Sobol' design take one more.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.costs import QUANTILE_COST
from ensemble.core.errors import RunError
from ensemble.execution.executor import active_client
from ensemble.execution.job import Job, Part
from ensemble.io.reading.cf import ValidValues
from ensemble.io.rechunked import Rechunked, chunk_sizes, has_room_for
from ensemble.numerics.arrays import AnyArray, slabs, spans
from ensemble.reductions.external_reducer import ExternalReducer

# A block has about the first number of values, and never more than the second unless one realization has.
_BLOCK_VALUES = 2**21
_LARGEST_READ = 2**24
# The reducers take this many values at a time.
_VALUES_AT_A_TIME = 2**20
# Nominal nanoseconds to read one value and add it to the statistics.
_VALUE_COST = 20


class UnexpectedGapsError(RunError):
    """Values are missing, though none were in the first blocks. Or several variables lack others than the masked."""


@dataclass(frozen=True)
class ExternalVariable:
    variable: Any  # of xarray, in memory or lazy
    valid: ValidValues
    copy: Rechunked | None = None

    def read(self, order: tuple[Hashable, ...], first: int, last: int) -> AnyArray:
        with _reading(f"Realizations {first} to {last - 1}"):
            if self.copy:
                values = self.copy.read((range(first, last),))
            else:
                block = self.variable.isel({order[0]: slice(first, last)}).compute(scheduler="synchronous")
                values = block.transpose(*order).values
        values = self.valid.blank_others(values)
        return np.ascontiguousarray(values, np.result_type(values.dtype, float))


@dataclass(frozen=True)
class ExternalEnsembleJob(Job):
    """Its arrays have the axes (realization, variable, nodes...)."""

    sources: tuple[ExternalVariable, ...]
    order: tuple[Hashable, ...]  # the realizations' dimension, then z, y, x
    reducers: Sequence[ExternalReducer] = ()
    has_gaps: bool = False
    opening: AnyArray | None = None  # the first blocks, kept from the pilot so that they are read once

    @property
    def _values_each(self) -> int:
        return len(self.sources) * math.prod(self.sources[0].variable.sizes[dim] for dim in self.order[1:])

    def _chunk_of(self, source: ExternalVariable) -> int:
        return 1 if source.copy else chunk_sizes(source.variable)[self.order[0]]

    @property
    def block(self) -> int:  # type: ignore[override]
        """Whole chunks of the store where they fit, so that each is read once."""
        chunk = max(map(self._chunk_of, self.sources))
        if chunk * self._values_each > _LARGEST_READ:
            return max(1, _LARGEST_READ // self._values_each)
        return chunk * max(1, _BLOCK_VALUES // (chunk * self._values_each))

    @property
    def seconds_each(self) -> float:
        cost = _VALUE_COST + QUANTILE_COST if self.keeps_values else _VALUE_COST
        return 1e-9 * cost * self._values_each

    @property
    def task_bytes(self) -> int:
        return 32 * self.block * self._values_each + 3 * sum(reducer.task_state_bytes for reducer in self.reducers)

    def opened(self, pilot: int) -> "ExternalEnsembleJob":
        """Read the first `pilot` realizations, or one block if those do not fit, and note whether they have gaps."""
        job = replace(self, sources=tuple(map(self._with_copy, self.sources)))
        wanted = math.ceil(pilot / job.block) * job.block
        if wanted * job._values_each > _LARGEST_READ:
            wanted = job.block
        opening = job.read(0, min(wanted, self.sources[0].variable.sizes[self.order[0]]))
        return replace(job, opening=opening, has_gaps=not np.isfinite(opening).all())

    def _with_copy(self, source: ExternalVariable) -> ExternalVariable:
        """If a chunk is longer than a block, each block would read it again, so a local copy is made in other chunks.

        A cluster's workers could not reach that copy, and read the chunks again instead.
        """
        if self.block >= self._chunk_of(source) or active_client() or not has_room_for(source.variable):
            return source
        with _reading("The data"):
            return replace(source, copy=Rechunked(source.variable, self.order, _BLOCK_VALUES))

    def for_shipping(self) -> Callable[[], Job]:
        return replace(self, opening=None).arrive

    def read(self, first: int, last: int) -> AnyArray:
        if self.opening is not None and last <= len(self.opening):
            return self.opening[first:last]
        variables = [source.read(self.order, first, last) for source in self.sources]
        return variables[0][:, None] if len(variables) == 1 else np.stack(variables, axis=1)

    def work(self, start: int, stop: int, cancelled: Callable[[], bool]) -> Part:
        (reducer,) = self.reducers
        # Scramblings and several variables need the gaps to be those of the mask, which every reduction allows for.
        has_gaps = self.has_gaps and len(self.sources) == 1 and not reducer.parts[0].scramblings
        states = None
        for first, last in spans(start, stop, self.block):
            values = self.read(first, last)
            if self._has_unexpected_gaps(values):
                return Part(start, start, failure=UnexpectedGapsError(), is_whole=False)
            for rows in slabs(values.shape, _VALUES_AT_A_TIME):
                if has_gaps:
                    states = reducer.add_with_gaps(states, values[rows], first + rows.start)
                else:
                    states = reducer.add(states, values[rows], first + rows.start, None, None)
        return Part(start, stop, (states,) if states else ())

    def _has_unexpected_gaps(self, values: AnyArray) -> bool:
        if len(self.sources) == 1:
            return not self.has_gaps and not np.isfinite(values).all()
        mask = self.reducers[0].parts[0].grid.mask
        return bool((np.isfinite(values) != (True if mask is None else mask)).any())


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise RunError(f"{what} cannot be read: {error}") from error
