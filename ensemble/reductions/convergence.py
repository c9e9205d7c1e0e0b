"""Running means: the mean of the first n samples, for n = 1, 2, 3, 5, 7, 10, 15 and so on, in a form that merges."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.reductions.moments import Moments, ratio, weighted_error
from ensemble.reductions.scramblings import ScrambledMoments, moments_of

MILESTONES = sorted({round(step * 10**power) for power in range(10) for step in (1, 1.5, 2, 3, 5, 7)})


@dataclass(frozen=True, eq=False)
class RunningMean(Saveable):
    """The mean of a range of consecutive samples, which may have weights, and how it developed."""

    whole: Moments  # of all samples in the range
    # The same with the weights squared, which the standard error needs. None if there are no weights.
    spread: Moments | None
    milestones: tuple[int, ...]  # the values of n that fall within the range
    prefixes: tuple[Moments, ...]  # from this range's first sample up to each milestone within it
    count: int

    @classmethod
    def of(
        cls, values: Array, first: int, weights: Array | None = None, history: bool = True, scramblings: int = 0
    ) -> Self:
        def up_to(stop: int) -> Moments:
            return moments_of(values[:stop], first, scramblings, None if weights is None else weights[:stop])

        milestones = tuple(mark for mark in MILESTONES if history and first < mark <= first + len(values))
        spread = None if weights is None else Moments.of(values, weights**2)
        prefixes = tuple(up_to(mark - first) for mark in milestones)
        return cls(up_to(len(values)), spread, milestones, prefixes, len(values))

    def __add__(self, later: Self) -> Self:
        return type(self)(
            self.whole + later.whole,
            self.spread + later.spread if self.spread and later.spread else None,
            self.milestones + later.milestones,
            self.prefixes + tuple(self.whole + prefix for prefix in later.prefixes),
            self.count + later.count,
        )

    @property
    def mean(self) -> Array:
        return np.where(self.whole.weight > 0, self.whole.mean, np.nan)

    @property
    def standard_error(self) -> Array:
        if self.spread is None or isinstance(self.whole, ScrambledMoments):
            return self.whole.standard_error
        return weighted_error(self.whole, self.spread)

    @property
    def verdict_error(self) -> Array:
        return self.whole.verdict_error if self.spread is None else self.standard_error

    @property
    def effective_count(self) -> Array:
        """The number of equally weighted samples that would give as exact a mean."""
        return np.asarray(self.count) if self.spread is None else ratio(self.whole.weight**2, self.spread.weight, 0.0)

    def history(self) -> tuple[np.ndarray, list[Moments]]:
        """The milestones and the count itself, with the moments up to each."""
        marks = dict(zip(self.milestones, self.prefixes, strict=True)) | {self.count: self.whole}
        return np.array(list(marks)), list(marks.values())
