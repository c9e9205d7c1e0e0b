"""A weighted sum of covariances with some places, on a box of an even lattice: the surface that kriging adds.

Summing directly costs places times nodes. But the covariance with a distant place is smooth across a block of nodes, so
there a polynomial through Chebyshev points gives it to rounding. Blocks are halved until each place is distant or the
block is small, as in the interpolating tree codes (Fong and Darve 2009). Places and lags are counted in steps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.numerics.boxes import Box, shape_of, size_of, slices_of
from ensemble.numerics.products import multiply, multiply_axes

_POINTS = 16
# Covariances, and the errors of their polynomials, are left out below this share of the variance.
_NEGLIGIBLE = 1e-13
# A block is summed directly if it has at most this many times as many nodes as Chebyshev points.
_SMALL = 8
# In a wider block, counted in half lengths, a narrow ridge could pass between the points unseen.
_WIDEST = 8
# Covariances are evaluated for so many values at a time, at the points and at the nodes of a block.
_VALUES_AT_POINTS = 2**18
_VALUES_AT_NODES = 2**16


@cache
def _chebyshev() -> tuple[Array, Array]:
    """The points from -1 to 1, and the matrix from values there to coefficients."""
    points = chebyshev.chebpts2(_POINTS)
    return points, np.asarray(np.linalg.inv(chebyshev.chebvander(points, _POINTS - 1)), float)


def _points(side: range) -> Array:
    """A short side keeps its nodes."""
    if len(side) <= _POINTS:
        return np.arange(side.start, side.stop, dtype=float)
    return side.start + (len(side) - 1) * (_chebyshev()[0] + 1) / 2


@lru_cache(maxsize=256)
def _to_part(length: int, part: range, at_nodes: bool) -> Array:
    """From values at the points of `range(length)` to those at the points, or the nodes, of a part of it."""
    if length <= _POINTS:
        return np.eye(length)[part.start : part.stop]
    places = np.array(part, float) if at_nodes else _points(part)
    return np.asarray(chebyshev.chebvander(2 * places / (length - 1) - 1, _POINTS - 1) @ _chebyshev()[1])


def _carried_to(values: Array, block: Box, part: Box, at_nodes: bool) -> Array:
    sides = zip(block, slices_of(part, block), strict=True)
    return multiply_axes([_to_part(len(side), range(cut.start, cut.stop), at_nodes) for side, cut in sides], values)


def _gathered_at_points(fields: Array, block: Box) -> Array:
    """The transpose of carrying values from a block's points to its nodes."""
    return multiply_axes([_to_part(len(side), range(len(side)), True).T for side in block], fields)


def _is_small(block: Box) -> bool:
    return size_of(block) <= _SMALL * math.prod(min(len(side), _POINTS) for side in block)


@dataclass(frozen=True, eq=False)
class Surface:
    """For one term of a covariance, without a nugget. Axes are those of the arrays."""

    covariance: Covariance
    steps: Sequence[float]
    half_lengths: Sequence[float]
    places: Array  # a row for each

    @cached_property
    def _variance(self) -> float:
        return float(self.covariance.at([np.zeros(1)] * len(self.steps))[0])

    @cached_property
    def _reach(self) -> Array:
        reach = self.covariance.reach(_NEGLIGIBLE * self._variance, len(self.steps))
        return np.asarray(np.inf if reach is None else np.abs(reach[::-1] / self.steps))

    def add_to(self, fields: Array, box: Box, weights: Array) -> None:
        """Add the sum to each of the fields, which cover the box. Each has a row of weights."""
        self._add(fields, box, weights, np.arange(len(self.places)), None)

    def transposed(self, fields: Array, box: Box) -> Array:
        """For each of the fields and each place, the sum over the box of the field times the place's covariances."""
        sums = np.zeros((len(fields), len(self.places)))
        self._gather(fields, box, sums, np.arange(len(self.places)))
        return sums

    def _add(self, fields: Array, block: Box, weights: Array, near: AnyArray, carried: Array | None) -> None:
        """`carried` is the sum over the distant places, at the block's points."""
        near, outside = self._within_reach(block, near)
        for distant, values in self._distant(block, outside):
            sums = multiply(weights[:, distant], values.reshape(len(distant), -1))
            carried = sums.reshape(-1, *values.shape[1:]) + (0 if carried is None else carried)
            near = np.setdiff1d(near, distant)
        if near.size and not _is_small(block):
            for half in self._halves(block):
                carried_on = None if carried is None else _carried_to(carried, block, half, False)
                self._add(fields[:, *slices_of(half, block)], half, weights, near, carried_on)
            return
        if carried is not None:
            fields += _carried_to(carried, block, block, True)
        for places, values in self._at_nodes(block, near):
            fields += multiply(weights[:, places], values).reshape(fields.shape)

    def _gather(self, fields: Array, block: Box, sums: Array, near: AnyArray) -> None:
        near, outside = self._within_reach(block, near)
        at_points = None
        for distant, values in self._distant(block, outside):
            if at_points is None:
                at_points = _gathered_at_points(fields, block).reshape(len(fields), -1)
            sums[:, distant] += multiply(at_points, values.reshape(len(distant), -1).T)
            near = np.setdiff1d(near, distant)
        if near.size and not _is_small(block):
            for half in self._halves(block):
                self._gather(fields[:, *slices_of(half, block)], half, sums, near)
            return
        for places, values in self._at_nodes(block, near):
            sums[:, places] += multiply(fields.reshape(len(fields), -1), values.T)

    def _within_reach(self, block: Box, places: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Those of the places that matter to the block, and those among them that lie outside it."""
        ends = np.array([(side[0], side[-1]) for side in block]).T
        gaps = np.abs(self.places[places] - np.clip(self.places[places], *ends))
        matters = (gaps <= self._reach).all(axis=1)
        return places[matters], places[matters & gaps.any(axis=1)]

    def _widths(self, block: Box) -> list[float]:
        """In half lengths. A side that keeps its nodes counts as zero."""
        sides = zip(shape_of(block), self.half_lengths, strict=True)
        return [nodes / length if nodes > _POINTS else 0.0 for nodes, length in sides]

    def _halves(self, block: Box) -> list[Box]:
        axis = int(np.argmax(self._widths(block)))
        middle = len(block[axis]) // 2
        return [(*block[:axis], half, *block[axis + 1 :]) for half in (block[axis][:middle], block[axis][middle:])]

    def _distant(self, block: Box, outside: AnyArray) -> Iterator[tuple[AnyArray, Array]]:
        """Groups of the places whose covariances are smooth across the block, with their values at its points."""
        if _is_small(block) or max(self._widths(block)) > _WIDEST:
            return
        points = [_points(side) for side in block]
        for rows in slabs((len(outside), *map(len, points)), _VALUES_AT_POINTS):
            values = self._covariances(outside[rows], points)
            is_smooth = self._is_smooth(values, block)
            if is_smooth.any():
                yield outside[rows][is_smooth], values[is_smooth]

    def _at_nodes(self, block: Box, near: AnyArray) -> Iterator[tuple[AnyArray, Array]]:
        """Groups of the places, with a row of covariances at the block's nodes for each."""
        nodes = [np.arange(side.start, side.stop, dtype=float) for side in block] if near.size else []
        for rows in slabs((len(near), *shape_of(block)), _VALUES_AT_NODES):
            values = self._covariances(near[rows], nodes)
            yield near[rows], values.reshape(len(values), -1)

    def _covariances(self, chosen: AnyArray, sides: Sequence[Array]) -> Array:
        places = self.places[chosen].T.reshape(len(sides), -1, *[1] * len(sides))
        axes = zip(open_mesh(sides), places, self.steps, strict=True)
        lags = [(side - place) * step for side, place, step in axes]
        return np.asarray(np.broadcast_to(self.covariance.at(lags[::-1]), (len(chosen), *map(len, sides))))

    def _is_smooth(self, values: Array, block: Box) -> AnyArray:
        """Whether the highest coefficients vanish. A block that the edge of a finite range crosses is never smooth."""
        rows = values.reshape(len(values), -1)
        is_smooth = rows.all(axis=1) if self.covariance.has_finite_range else np.ones(len(rows), bool)
        for axis, side in enumerate(block):
            if len(side) > _POINTS:
                highest = np.tensordot(values, _chebyshev()[1][-2:], (axis + 1, 1)).reshape(len(rows), -1)
                is_smooth &= np.abs(highest).max(axis=1) <= _NEGLIGIBLE * self._variance
        return np.asarray(is_smooth)
