"""The table of normal scores for a sample that may be weighted, censored, and extended by tails."""

from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array

# A tail is a straight line in probability, drawn through this many scores. It reaches its bound at the last.
_TAIL_POINTS = 64
_LAST_SCORE = 6.0
_MOST_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Sample:
    """Values between `lower` and `upper`, which are equal for an exact value and infinite on an open side."""

    lower: Array
    upper: Array
    weights: Array | None = None

    def table(self, minimum: float | None = None, maximum: float | None = None) -> tuple[Array, Array]:
        """Rising standard normal scores, and the values that they stand for. A tied value has a range of scores."""
        from scipy import special

        if self.weights is None and np.array_equal(self.lower, self.upper):
            values = np.sort(self.lower)
            probabilities = (np.arange(len(values)) + 0.5) / len(values)
        else:
            probabilities, values = self._probabilities()
        # Values beyond a detection limit are tied at that limit for want of anything better, which a tail is.
        exact = self.lower[self.lower == self.upper]
        kept = np.ones(len(values), bool)
        if minimum is not None and minimum < values[0] and values[0] not in exact:
            kept[:-1] &= values[1:] != values[0]
        if maximum is not None and maximum > values[-1] and values[-1] not in exact:
            kept[1:] &= values[:-1] != values[-1]
        scores = special.ndtri(probabilities[kept])
        values = values[kept]
        if minimum is not None and minimum < values[0]:
            scores, values = _with_lower_tail(scores, values, minimum)
        if maximum is not None and maximum > values[-1]:
            scores, values = (-column[::-1] for column in _with_lower_tail(-scores[::-1], -values[::-1], -maximum))
        return scores, values

    def _probabilities(self) -> tuple[Array, Array]:
        """Each distinct value spans its share, less half an observation's at either end, as without weights."""
        weights = np.ones(len(self.lower)) if self.weights is None else self.weights
        lower = self.lower[weights > 0]
        upper = self.upper[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        values = np.unique(lower[lower == upper])
        is_empty = np.searchsorted(values, lower) == np.searchsorted(values, upper, "right")
        values = np.union1d(values, stand_ins(lower[is_empty], upper[is_empty]))
        first = np.searchsorted(values, lower)
        end = np.searchsorted(values, upper, "right")
        shares = _shares(first, end, weights, len(values))
        has_one_value = end - first == 1
        totals = np.bincount(first[has_one_value], weights[has_one_value], len(values))
        counts = np.bincount(first[has_one_value], None, len(values))
        margins = np.minimum(shares, np.where(counts > 0, totals / np.maximum(counts, 1), weights.mean())) / 2
        ends = np.column_stack([np.cumsum(shares) - shares + margins, np.cumsum(shares) - margins])
        kept = np.column_stack([shares > 1e-9, ends[:, 1] - ends[:, 0] > 1e-9])
        return ends[kept], np.column_stack([values, values])[kept]


def stand_ins(lower: Array, upper: Array) -> Array:
    """One number for each interval: its middle, its one finite bound, or 0 if it has none."""
    low, high = np.nan_to_num([lower, upper], posinf=0.0, neginf=0.0)
    return np.asarray((low + high) / np.where(np.isinf(lower) | np.isinf(upper), 1, 2))


def _shares(first: AnyArray, end: AnyArray, weights: Array, count: int) -> Array:
    """The likeliest distribution on `count` values, if each observation is one of those from `first` to before `end`.

    Each observation spreads its weight over its values, in proportion to their shares so far (Turnbull 1976). For
    detection limits, this converges to the estimate of Kaplan and Meier.
    """
    shares = np.full(count, 1 / count)
    for _ in range(_MOST_ITERATIONS):
        sums = np.append(0.0, np.cumsum(shares))
        rates = weights / np.maximum(sums[end] - sums[first], 1e-12)
        changes = np.bincount(first, rates, count + 1) - np.bincount(end, rates, count + 1)
        before = shares
        shares = shares * np.cumsum(changes)[:-1]
        if np.abs(shares - before).max() < 1e-10:
            break
    return np.asarray(shares / shares.sum())


def _with_lower_tail(scores: Array, values: Array, bound: float) -> tuple[Array, Array]:
    """Values are spread evenly from the bound to the lowest one (the linear tail of Deutsch and Journel 1998)."""
    from scipy import special

    tail = np.linspace(min(-_LAST_SCORE, scores[0] - 1), scores[0], _TAIL_POINTS, endpoint=False)
    shares = np.append(0.0, special.ndtr(tail[1:]) / special.ndtr(scores[0]))
    return np.append(tail, scores), np.append(bound + shares * (values[0] - bound), values)
