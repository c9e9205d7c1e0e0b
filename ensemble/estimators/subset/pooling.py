"""A probability and its error, from independent rounds of subset simulation.

Every sample descends from one independent field on level 0, and those that share it are a family. All correlation,
along a chain, between chains and between levels, lies within families. So the estimate is a mean over families, and its
variance follows from their scatter (Chan and Lai 2013, Annals of Statistics 41).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ensemble.estimators.subset.levels import Level

Round = tuple[Level, ...]

# With fewer families than this, the error is itself a rough guess.
FEW_FAMILIES = 10


@dataclass(frozen=True)
class Tail:
    """The probability of a score below some limit."""

    count: int  # of all families, also those that have no such score
    total: float  # the sum of their estimates
    squares: float
    is_plain: bool  # whether only independent fields were counted

    @classmethod
    def of(cls, rounds: Sequence[Round], limit: float) -> Self:
        count = 0
        total = 0.0
        squares = 0.0
        is_plain = True
        for levels in rounds:
            level = next((level for level in reversed(levels) if level.bound >= limit), levels[0])
            _, scores, roots = level.samples
            size = len(levels[0].samples[0])
            members = np.unique(roots[scores < limit], return_counts=True)[1]
            shares = members * (level.probability * size / max(1, len(scores)))
            count += size
            total += float(shares.sum())
            squares += float((shares**2).sum())
            is_plain = is_plain and level.seeds is None
        return cls(count, total, squares, is_plain)

    @property
    def estimate(self) -> float:
        return self.total / max(1, self.count)

    @property
    def standard_error(self) -> float:
        """If every field is below the limit, this is the error that one exception would give."""
        if self.count < 2:
            return math.nan
        scatter = 1.0 if self.total == self.count else max(0.0, self.squares - self.total * self.estimate)
        return math.sqrt(scatter / (self.count * (self.count - 1)))

    @property
    def relative_error(self) -> float:
        return self.standard_error / self.estimate if self.total else math.inf

    @property
    def families(self) -> float:
        """How many families of equal weight would give the same error: Kish's effective sample size."""
        return self.total**2 / self.squares if self.total else 0.0

    def interval(self) -> tuple[float, float]:
        """95 %. Clopper and Pearson's for independent fields; otherwise Student's, about the estimate's logarithm."""
        if self.is_plain:
            hits = round(self.total)
            misses = self.count - hits
            lower = special.betaincinv(hits, misses + 1, 0.025) if hits else 0.0
            upper = special.betaincinv(hits + 1, misses, 0.975) if misses else 1.0
            return float(lower), float(upper)
        factor = math.exp(special.stdtrit(max(1.0, self.families - 1), 0.975) * self.relative_error)
        return self.estimate / factor, min(1.0, self.estimate * factor)


def upper_bound(tails: Sequence[Tail], independent: int) -> float:
    """A 95 % bound on the probability of an event that no sample has shown, and that lies within each of these tails.

    If n independent samples of a tail all miss it, it has less than about 3 / n of that tail. A family counts as one.
    """

    def unseen(count: float) -> float:
        return -math.expm1(math.log(0.05) / count) if count else 1.0

    known = [tail for tail in tails if tail.families >= FEW_FAMILIES]
    return min([unseen(independent), *(tail.interval()[1] * unseen(tail.families) for tail in known)])
