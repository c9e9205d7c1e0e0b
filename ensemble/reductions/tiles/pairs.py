"""Sums of products by lag over the pairs of nodes whose first node lies in one tile.

The tile comes with a margin on its far sides, which holds the second nodes beyond its seams. So the sums of all tiles
count each pair of the grid once.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.reductions.lags.lines import Lines


@dataclass(frozen=True)
class CountedLines(Lines):
    """The lines of a whole grid, whose pairs the tiles have counted."""

    counts: Array | None = field(default=None, compare=False)

    @property
    def pairs(self) -> Array:
        assert self.counts is not None
        return self.counts


class _Term(NamedTuple):
    columns: slice  # its lags among those of all directions
    sign: int
    where: tuple[slice, ...]  # its part of the tile and the margin
    lines: Lines


class TilePairs:
    """`grid` is the tile with its margin, and `tile` the shape without it."""

    def __init__(self, directions: Sequence[Lines], grid: Domain, tile: Sequence[int]) -> None:
        self.grid = grid
        self.size = sum(lines.lags for lines in directions)
        # All pairs of the tile and its margin, less those within the margin, by inclusion and exclusion of its slabs.
        self._terms: list[_Term] = []
        unmasked = grid.with_mask(None)
        start = 0
        for lines in directions:
            for where in itertools.product(*map(_sides, lines.moves, tile, grid.shape)):
                part = unmasked.part(where)
                lags = min(lines.lags, *(size for size, move in zip(part.shape, lines.moves, strict=True) if move))
                margins = [side for side in where if side.start is not None]
                in_part = Lines(lines.name, part, lines.moves, lags)
                self._terms.append(_Term(slice(start, start + lags), (-1) ** len(margins), where, in_part))
            start += lines.lags

    def products(self, values: Array) -> Array:
        """A row for each realization, with the directions one after the other. Masked values must be zero."""
        sums = np.zeros((len(values), self.size))
        for term in self._terms:
            sums[:, term.columns] += term.sign * term.lines.products(values[:, *term.where])
        return sums

    def cross_products(self, first: Array, second: Array, first_products: Array, second_products: Array) -> Array:
        """The same for (a b' + a' b) / 2, from two variables and their `products`."""
        # (a + b)(a' + b') − a a' − b b' = a b' + a' b. Making b as large as a keeps the rounding small.
        first_size = np.abs(first).max()
        second_size = np.abs(second).max()
        if not (first_size and second_size):
            return np.zeros_like(first_products)
        size = first_size / second_size if math.isfinite(first_size + second_size) else 1.0
        both = size * second
        both += first
        return np.asarray((self.products(both) - first_products - size**2 * second_products) / (2 * size))

    def counts(self) -> Array:
        """The number of pairs at each lag. Both nodes of a pair must exist."""
        if self.grid.mask is not None:
            return np.asarray(np.rint(self.products(self.grid.mask[None].astype(float))[0]))
        counts = np.zeros(self.size)
        for term in self._terms:
            counts[term.columns] += term.sign * term.lines.pairs
        return counts

    def squares(self, values: Array) -> Array:
        """At each lag, the sum over the pairs of the mean of their two squares."""
        # (s + m)(s' + m') − (s − m)(s' − m') = 2 (s m' + m s'). An m as large as the squares keeps the rounding small.
        squares = values * values
        size = float(squares.mean()) or 1.0
        mask = size if self.grid.mask is None else size * self.grid.mask
        return (self.products(squares + mask) - self.products(squares - mask)) / (4 * size)


def _sides(move: int, tile: int, with_margin: int) -> list[slice]:
    """Along one axis: the tile alone if the lines do not follow it, or else all nodes and then the margin."""
    if not move:
        return [slice(tile)]
    return [slice(None), slice(tile, None)] if with_margin > tile else [slice(None)]
