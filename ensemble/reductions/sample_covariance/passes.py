"""What a pass over the realizations reads, and what it sums. A realization is one flat row, variable by variable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ensemble.core.errors import RunError
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.reductions.reducer import States

# A task sums about this many values at a time. With fewer rows, BLAS would wait for memory.
_VALUES_IN_A_BLOCK = 2**22
_MOST_ROWS = 2**14


class GapsFoundError(RunError):
    """Some realizations lack other values than the first ones did."""


class Rows(ABC):
    """Realizations that can be read, or made, any number of times."""

    count: int
    size: int  # the values in one

    @property
    @abstractmethod
    def block(self) -> int:
        """So many are best read together, from a multiple of that number on."""

    @property
    @abstractmethod
    def seconds_each(self) -> float:
        """The nominal time to read one."""

    @abstractmethod
    def read(self, first: int, last: int) -> AnyArray:
        """With NaN or infinity where a value is missing. It must not be changed."""

    @property
    def task_bytes(self) -> int:
        return 24 * self.block * self.size

    def for_shipping(self) -> Callable[[], "Rows"]:
        """As for a `Job`."""
        return self.arrive

    def arrive(self) -> "Rows":
        return self

    def pieces(self, first: int, last: int) -> Iterator[tuple[slice, AnyArray]]:
        """The blocks in this range, each with its place in the range."""
        for start, stop in spans(first, last, self.block):
            yield slice(start - first, stop - first), self.read(start, stop).reshape(stop - start, self.size)


@dataclass(frozen=True, eq=False)
class Centre:
    """Sums are taken about values near the mean, so that a mean of 1e6 costs no digits."""

    values: Array
    missing: AnyArray | None  # true at the nodes that have no value in any realization
    has_gaps: bool = False  # whether other nodes lack some. `values` is then the exact mean

    def subtract(self, values: AnyArray, out: AnyArray) -> None:
        """Missing nodes become zero. Gaps stay as they are."""
        np.subtract(values, self.values, out=out, casting="unsafe")
        if self.missing is not None:
            if np.isfinite(values[:, self.missing]).any():
                raise GapsFoundError
            np.copyto(out, 0.0, where=self.missing)


class Pass(ABC):
    """Its states are tuples that merge with +. It may also return a row of numbers for each realization."""

    keeps_values: ClassVar[bool] = False
    label: ClassVar[str]  # for the progress

    @property
    @abstractmethod
    def task_state_bytes(self) -> int: ...

    @property
    @abstractmethod
    def nanoseconds_each(self) -> float:
        """The nominal time for one value of a realization."""

    @abstractmethod
    def over(self, rows: Rows, blocks: Iterator[tuple[int, int]]) -> tuple[States, list[Array]]:
        """The sums of these adjacent ranges, and any rows of numbers."""

    def merge(self, earlier: States, later: States) -> States:
        return tuple(first + second for first, second in zip(earlier, later, strict=True))


def block_length(rows: Rows) -> int:
    """A whole number of those in which the rows are read."""
    wanted = min(_VALUES_IN_A_BLOCK // rows.size, _MOST_ROWS, math.ceil(rows.count / rows.block) * rows.block)
    return rows.block * max(1, wanted // rows.block)


def deviations_of(
    rows: Rows, centre: Centre, blocks: Iterator[tuple[int, int]], dtype: Any = float
) -> Iterator[tuple[slice, AnyArray]]:
    """The realizations of each block less the centre, with zero at gaps. The next block overwrites them."""
    memory = np.empty((block_length(rows), rows.size), dtype)
    for first, last in blocks:
        deviations = memory[: last - first]
        for piece, values in rows.pieces(first, last):
            centre.subtract(values, deviations[piece])
        if centre.has_gaps:
            np.copyto(deviations, 0.0, where=~np.isfinite(deviations))
        yield slice(first, last), deviations


def check_no_gaps(centre: Centre, sums: AnyArray) -> None:
    """A gap that was not expected shows in the sums, which costs less than a look at each value."""
    if not centre.has_gaps and not np.isfinite(sums).all():
        raise GapsFoundError


def weights_in(weights: Array | None, members: slice) -> Array:
    return np.ones(members.stop - members.start) if weights is None else weights[members]
