"""What every statistic implements.

A reduction turns many realizations into a statistic in one pass. Each task adds its realizations to a partial result,
the state. States are merged in the order of their realizations, and the last one is turned into variables.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.core.labelled import LabelledArray, as_labelled
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.moments import Moments, WeightedMoments, ratio
from ensemble.reductions.scramblings import moments_of
from ensemble.reductions.targets.target import Target


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive realizations of one level."""

    values: AnyArray  # C-contiguous, in double precision. Those at masked nodes must not be used.
    first: int
    centre: AnyArray  # the mean if it is known, else a guess at it; it broadcasts against one realization
    grid: Domain
    coarser: AnyArray | None = None  # the same realizations on the level before
    present: AnyArray | None = None  # which values are not missing, if some may be
    gaussian: Array | None = None  # the same realizations before their transform, if they have one
    scramblings: int = 0  # of a quasi-random design; 0 if the realizations are independent
    weights: Array | None = None  # one for each realization, if they differ: see weighted.py

    def moments(self, values: AnyArray) -> Moments:
        """Of a row of values for each realization."""
        if self.weights is not None:
            return WeightedMoments.of_rows(values, self.weights)
        return moments_of(values, self.first, self.scramblings)

    @cached_property
    def deviations(self) -> AnyArray:
        """The values less the centre, with zero where a value is missing or masked."""
        deviations = self.values - self.centre if self.centre.any() else self.values
        return np.asarray(masked(deviations, self.grid.mask if self.present is None else self.present, 0.0))

    @property
    def parts(self) -> list[Array]:
        """The deviations as real arrays. The products of a complex field are the sums of those of its two parts."""
        deviations = self.deviations
        if deviations.dtype.kind == "c":
            return [np.ascontiguousarray(deviations.real), np.ascontiguousarray(deviations.imag)]
        return [deviations]

    def products(self, lags: Lags) -> Array:
        """For each realization, the sums of the deviations' products by lag. Cross-covariances use them again."""
        if id(lags) not in self._kept:
            self._kept[id(lags)] = lags, sum(lags.products(part) for part in self.parts)
        return np.asarray(self._kept[id(lags)][1])

    def untransformed(self, mean: AnyArray) -> "Batch":
        """The same realizations before their transform, about their `mean`, which must be the same in every call."""
        assert self.gaussian is not None
        before = Batch(self.gaussian, self.first, mean, self.grid, scramblings=self.scramblings)
        batch: Batch = self._kept.setdefault("gaussian", before)
        return batch

    @cached_property
    def _kept(self) -> dict[object, Any]:
        return {}


def variable(dims: tuple[str, ...], values: Any, long_name: str, **attributes: Any) -> LabelledArray:
    return LabelledArray(dims, values, {"long_name": long_name, **attributes})


@dataclass(frozen=True, eq=False)
class Setting:
    """What is known when a reduction is set up, before any realization."""

    grid: Domain
    level: int
    directions: tuple[Lags, ...]  # the pairs of nodes of the covariance by lag
    realizations: int | None  # how many there will be, if that is known
    is_order_random: bool  # false for an ensemble made elsewhere, which may be sorted or drift


@dataclass(frozen=True, eq=False)
class Context:
    """What is known when the states are turned into results."""

    grid: Domain
    count: int
    target: Target
    mean: AnyArray  # of the ensemble, at each node
    # Where the true mean is unknown: the ensemble mean less the centre, which corrects the products. Otherwise None.
    offset: AnyArray | None
    counts: Any  # how many values each node has: one number, or an array if some are missing
    scale: float  # the variance that errors are divided by
    # Under a quasi-random design: a field for each scrambling, whose products sum to the ensemble mean's covariance.
    mean_errors: AnyArray | None = None

    @property
    def centring(self) -> "Centring | None":
        return None if self.offset is None else Centring.of(self.offset, self.mean_errors, self.count)


@dataclass(frozen=True, eq=False)
class Centring:
    """Turns mean products about the centre into unbiased ones about the ensemble mean.

    The products of the offset are taken off. What is left lacks the covariance of the ensemble mean. Bessel's factor
    restores that for independent realizations, and the products of the scramblings' errors do for a design.
    """

    fields: AnyArray  # the offset, and then those errors
    factor: Any

    @classmethod
    def of(cls, offset: AnyArray, mean_errors: AnyArray | None, count: Any) -> Self:
        if mean_errors is None:
            return cls(offset[None], ratio(count, count - 1))
        return cls(np.concatenate([offset[None], np.nan_to_num(mean_errors)]), 1.0 if count > 1 else np.nan)

    def __call__(self, estimates: Array, products: Array) -> Array:
        """`products` has a row like the `estimates` for each of `fields`."""
        return np.asarray((estimates - products[0] + products[1:].sum(axis=0)) * self.factor)


@dataclass
class Results(Saveable):
    """The parts of an xarray Dataset, which can be built without importing xarray."""

    variables: dict[str, LabelledArray] = field(default_factory=dict)
    coordinates: dict[str, LabelledArray] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Saving keeps no names of a tuple's fields.
        self.variables = as_labelled(self.variables)
        self.coordinates = as_labelled(self.coordinates)


class Needs(Enum):
    """How much of a realization a reduction must see at once. A run by tiles takes all but the last."""

    NODE = "each node alone"  # its results have the grid's dimensions last
    MARGIN = "pairs of nodes up to `max_lag` apart"  # it follows from the sums in tiles/sums.py
    WHOLE = "the whole field"


class Reduction(Saveable, ABC):
    """A statistic as three steps: `add`, `merge` and `finish`.

    A state is made of arrays, numbers, tuples, dicts and `Saveable` dataclasses, so that a checkpoint can hold it.
    """

    needs: ClassVar[Needs] = Needs.WHOLE
    needs_even_grid: ClassVar[bool] = False
    needs_real_field: ClassVar[bool] = False
    # Whether a task's state holds the task's values themselves, and so grows with its length.
    keeps_values: ClassVar[bool] = False

    @classmethod
    def from_option(cls, value: Any, setting: Setting) -> Self | None:
        """The reduction for this value of its key under `[statistics]`. None if it has nothing to do on this level."""
        return cls()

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
        """The memory of one state, which is checked before a run starts."""
        return 0

    def scrambling_bytes(self, nodes: int) -> int:
        """What each scrambling of a quasi-random design adds to that."""
        return 0


class Additive(Reduction):
    """A reduction whose states merge with +."""

    @abstractmethod
    def of(self, batch: Batch) -> Any:
        """The state of this batch alone."""

    def add(self, state: Any, batch: Batch) -> Any:
        return self.of(batch) if state is None else self.merge(state, self.of(batch))

    def merge(self, earlier: Any, later: Any) -> Any:
        if isinstance(earlier, tuple):
            return tuple(first + second for first, second in zip(earlier, later, strict=True))
        return earlier + later
