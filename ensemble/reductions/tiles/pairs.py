"""Sums of products by lag over the pairs of nodes whose first node lies in one tile.

The tile comes with a margin on its far sides, which holds the second nodes beyond its seams. So the sums of all tiles
count each pair of the grid once.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.lags import Lines


@dataclass(frozen=True)
class CountedLines(Lines):
    """The lines of a whole grid, whose pairs the tiles have counted."""

    counts: Array | None = field(default=None, compare=False)

    @property
    def pairs(self) -> Array:
        assert self.counts is not None
        return self.counts


class TilePairs:
    """`grid` is the tile with its margin, and `tile` the shape without it."""

    def __init__(self, directions: Sequence[Lines], grid: Domain, tile: Sequence[int]) -> None:
        self.grid, self.size = grid, sum(lines.lags for lines in directions)
        # All pairs of the tile and its margin, less those within the margin, by inclusion and exclusion of its slabs.
        self.terms: list[tuple[int, int, tuple[slice, ...], Lines]] = []
        plain, start = grid.with_mask(None), 0
        for lines in directions:
            sides = [
                [slice(n)] if not move else [slice(None), slice(n, None)][: 1 + (size > n)]
                for move, n, size in zip(lines.moves, tile, grid.shape, strict=True)
            ]
            for where in itertools.product(*sides):
                part = plain.part(where)
                lags = min(lines.lags, *(size for size, move in zip(part.shape, lines.moves, strict=True) if move))
                sign = (-1) ** sum(side.start is not None for side in where)
                self.terms.append((start, sign, where, Lines(lines.name, part, lines.moves, lags)))
            start += lines.lags

    def products(self, values: Array) -> Array:
        """A row for each realization, with the directions one after the other. Masked values must be zero."""
        sums = np.zeros((len(values), self.size))
        for start, sign, where, lines in self.terms:
            sums[:, start : start + lines.lags] += sign * lines.products(values[:, *where])
        return sums

    def counts(self) -> Array:
        """The number of pairs at each lag. Both nodes of a pair must exist."""
        if self.grid.mask is not None:
            return np.asarray(np.rint(self.products(self.grid.mask[None] * 1.0)[0]))
        counts = np.zeros(self.size)
        for start, sign, _, lines in self.terms:
            counts[start : start + lines.lags] += sign * lines.pairs
        return counts

    def squares(self, values: Array) -> Array:
        """At each lag, the sum over the pairs of the mean of their two squares."""
        # (s + m)(s' + m') − (s − m)(s' − m') = 2 (s m' + m s'). An m as large as the squares keeps the rounding small.
        size = float((squares := values * values).mean()) or 1.0
        mask = size if self.grid.mask is None else size * self.grid.mask
        return (self.products(squares + mask) - self.products(squares - mask)) / (4 * size)
