"""Lags whose nodes have weights, such as the areas of their cells.

A pair weighs the geometric mean of its nodes' weights. So lag 0 is the weighted mean of the variance, and the sums are
the usual ones of the values times the weights' roots.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lines
from ensemble.reductions.moments import ratio


@dataclass(frozen=True)
class WeightedLines(Lines):
    roots: Array = field(compare=False)  # of the weights, in the grid's shape, and zero at masked nodes

    @cached_property
    def pairs(self) -> Array:
        return np.asarray(self.pairs_among(np.ones((1, *self.shape), bool))[0])

    def pairs_among(self, present: AnyArray) -> Array:
        # Where there is no pair, an FFT leaves its rounding.
        counts = super().products((present & (self.roots > 0)).astype(float))
        return np.where(counts > 0.5, self.products(present.astype(float)), 0.0)

    def products(self, values: Array) -> Array:
        return super().products(values.reshape(-1, *self.shape) * self.roots)


@dataclass(frozen=True, eq=False)
class WeightedBins(PairBins):
    roots: Array  # as for lines

    @cached_property
    def _pair_weights(self) -> Array:
        return np.asarray(self.roots.flat[self.first] * self.roots.flat[self.second])

    def _sums(self, of_pairs: Array) -> Array:
        """The weighted sum in each bin, along the last axis."""
        weighted = of_pairs * self._pair_weights
        return np.add.reduceat(weighted, self.edges[:-1], axis=-1) if self.lags > 1 else weighted

    @property
    def pairs(self) -> Array:
        return np.append((self.roots**2).sum(), self._sums(np.ones(len(self.first))))

    def pairs_among(self, present: AnyArray) -> Array:
        return self.products(present.astype(float))

    def means(self, values: Array) -> Array:
        return ratio(self._sums(values), self.pairs[1:])

    def spreads(self, deviations: Array) -> Array:
        return ratio(self.products(np.nan_to_num(deviations)[None])[0], self.pairs)

    def products(self, values: Array) -> Array:
        return super().products(values.reshape(len(values), -1) * self.roots.ravel())

    def half_squares(self, values: Array) -> Array:
        rows = values.reshape(len(values), -1)
        halves = np.nan_to_num((rows[:, self.first] - rows[:, self.second]) ** 2 / 2)
        return np.column_stack([np.zeros(len(rows)), self._sums(halves)])


def roots_of(weights: Array, mask: AnyArray | None) -> Array:
    """Scaled so that the weights have the mean 1 over the nodes that exist."""
    kept = masked(weights, mask, 0.0)
    nodes = weights.size if mask is None else mask.sum()
    return np.sqrt(ratio(kept * nodes, kept.sum(), 0.0))
