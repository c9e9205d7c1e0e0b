"""The interface of a one-pass, mergeable reduction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray, Array
from ensemble.base.saving import Saveable
from ensemble.model.domain import Domain
from ensemble.reductions.target import Target


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive realizations of one level."""

    values: AnyArray  # C-contiguous, in double precision
    first: int
    centre: AnyArray  # the mean if it is known, else a guess at it; it broadcasts against one realization
    grid: Domain
    coarser: AnyArray | None = None  # the same realizations on the level before
    present: AnyArray | None = None  # which values are not missing, if some may be
    gaussian: Array | None = None  # the same realizations before their transform, if they have one

    @cached_property
    def deviations(self) -> AnyArray:
        """From the centre, and zero where values are missing."""
        deviations = self.values - self.centre if self.centre.any() else self.values
        return deviations if self.present is None else np.where(self.present, deviations, 0)

    @property
    def parts(self) -> list[Array]:
        """The deviations as real arrays. The products of a complex field are the sums of those of its two parts."""
        deviations = self.deviations
        if deviations.dtype.kind == "c":
            return [np.ascontiguousarray(deviations.real), np.ascontiguousarray(deviations.imag)]
        return [deviations]


# A variable of the results as xarray takes it: dimensions, values and attributes.
Variable = tuple[tuple[str, ...], Any, dict[str, Any]]


def variable(dims: tuple[str, ...], values: Any, long_name: str, **attributes: Any) -> Variable:
    return dims, values, {"long_name": long_name, **attributes}


@dataclass(frozen=True, eq=False)
class Context:
    """What is known when the results are drawn up."""

    grid: Domain
    count: int
    target: Target
    mean: AnyArray  # of the ensemble, at each node
    # The ensemble mean less the centre, zero where missing, if products are to be about the ensemble mean.
    offset: AnyArray | None
    counts: Any  # of the values at each node
    scale: float  # the variance that errors are divided by


@dataclass
class Results(Saveable):
    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attributes: dict[str, Any]


class Reduction(Saveable, ABC):
    """Three steps. A state is made of arrays, numbers, tuples, dicts and `Moments`, so that it can be saved."""

    @abstractmethod
    def add(self, state: Any, batch: Batch) -> Any:
        """The state after this batch too. It starts as None, and may be changed in place."""

    @abstractmethod
    def merge(self, earlier: Any, later: Any) -> Any:
        """The state of two adjacent ranges of realizations. Neither is changed."""

    @abstractmethod
    def finish(self, state: Any, context: Context, results: Results) -> None:
        """Add its variables to the results."""

    def state_bytes(self, nodes: int) -> int:
        return 0


class Additive(Reduction):
    """A reduction whose states merge with +."""

    @abstractmethod
    def of(self, batch: Batch) -> Any: ...

    def add(self, state: Any, batch: Batch) -> Any:
        return self.of(batch) if state is None else self.merge(state, self.of(batch))

    def merge(self, earlier: Any, later: Any) -> Any:
        if isinstance(earlier, tuple):
            return tuple(a + b for a, b in zip(earlier, later, strict=True))
        return earlier + later
