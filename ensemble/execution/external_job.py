"""The tasks that read an external ensemble, block by block, and compute its statistics."""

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
from ensemble.io.rechunked import Rechunked, chunk_sizes, has_room_for
from ensemble.numerics.arrays import AnyArray, slabs, spans
from ensemble.reductions.reducer import Reducer

_BLOCK_VALUES, _LARGEST_READ = 2**21, 2**24


class UnexpectedGapsError(RunError):
    """Values are missing, though none were in the first blocks."""


@dataclass(frozen=True)
class ExternalEnsembleJob(Job):
    variable: Any  # of xarray, in memory or lazy
    order: tuple[Hashable, ...]  # the realizations' dimension, then z, y, x
    reducers: Sequence[Reducer] = ()
    has_gaps: bool = False
    opening: AnyArray | None = None  # the first blocks, kept from the pilot so that they are read once
    copy: Rechunked | None = None

    @property
    def nodes(self) -> int:
        return math.prod(self.variable.sizes[dim] for dim in self.order[1:])

    @property
    def _chunk(self) -> int:
        return 1 if self.copy else chunk_sizes(self.variable)[self.order[0]]

    @property
    def block(self) -> int:  # type: ignore[override]
        """Whole chunks of the store where they fit, so that each is read once."""
        if (chunk := self._chunk) * self.nodes > _LARGEST_READ:
            return max(1, _LARGEST_READ // self.nodes)
        return chunk * max(1, _BLOCK_VALUES // (chunk * self.nodes))

    @property
    def seconds_each(self) -> float:
        return 1e-9 * (20 + QUANTILE_COST * self.keeps_values) * self.nodes

    @property
    def task_bytes(self) -> int:
        return 32 * self.block * self.nodes + 3 * sum(reducer.task_state_bytes for reducer in self.reducers)

    def opened(self, pilot: int) -> "ExternalEnsembleJob":
        """Read the first `pilot` realizations, or one block if those do not fit, and note whether they have gaps."""
        # If a chunk is longer than a block, each block would read it again, so a local copy is made in other chunks.
        # A cluster's workers could not reach that copy, and read the chunks again instead.
        if self.block < self._chunk and not active_client() and has_room_for(self.variable):
            with _reading("The data"):
                copy = Rechunked(self.variable, self.order, _BLOCK_VALUES)
            return replace(self, copy=copy).opened(pilot)
        wanted = math.ceil(pilot / self.block) * self.block
        count = min(self.variable.sizes[self.order[0]], wanted if wanted * self.nodes <= _LARGEST_READ else self.block)
        opening = self.read(0, count)
        return replace(self, opening=opening, has_gaps=not np.isfinite(opening).all())

    def for_shipping(self) -> "ExternalEnsembleJob":
        return replace(self, opening=None)

    def read(self, first: int, last: int) -> AnyArray:
        if self.opening is not None and last <= len(self.opening):
            return self.opening[first:last]
        with _reading(f"Realizations {first} to {last - 1}"):
            if self.copy:
                values = self.copy.read(first, last)
            else:
                block = self.variable.isel({self.order[0]: slice(first, last)}).compute(scheduler="synchronous")
                values = block.transpose(*self.order).values
        return np.ascontiguousarray(values, np.result_type(values.dtype, float))

    def work(self, start: int, stop: int, cancelled: Callable[[], bool]) -> Part:
        # Scramblings are used only where the gaps are those of the mask, which every reduction allows for.
        states, has_gaps = None, self.has_gaps and not self.reducers[0].scramblings
        for first, last in spans(start, stop, self.block):
            values = self.read(first, last)
            if not self.has_gaps and not np.isfinite(values).all():
                return Part(start, start, failure=UnexpectedGapsError(), is_whole=False)
            for rows in slabs(values.shape, 2**20):
                states = self.reducers[0].add(states, values[rows], first + rows.start, has_gaps=has_gaps)
        return Part(start, stop, (states,) if states else ())


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise RunError(f"{what} cannot be read: {error}") from error
