"""A weighted sum of covariances with some places, on a box of an even lattice: the surface that kriging adds.

Summing directly costs places times nodes. But the covariance with a distant place is smooth across a block of nodes, so
there a polynomial through Chebyshev points gives it to rounding. Blocks are halved until each place is distant or the
block is small, as in the interpolating tree codes (Fong and Darve 2009). Places and lags are counted in steps.
"""

import math
from collections.abc import Sequence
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

    def _add(self, fields: Array, block: Box, weights: Array, near: AnyArray, carried: Array | None) -> None:
        """`carried` is the sum over the distant places, at the block's points."""
        ends = np.array([(side[0], side[-1]) for side in block]).T
        gaps = np.abs(self.places[near] - np.clip(self.places[near], *ends))
        near, gaps = near[kept := (gaps <= self._reach).all(axis=1)], gaps[kept]
        points = [_points(side) for side in block]
        widths = [(len(side) > _POINTS) * len(side) / n for side, n in zip(block, self.half_lengths, strict=True)]
        is_small = size_of(block) <= _SMALL * math.prod(map(len, points))
        if not is_small and max(widths) <= _WIDEST:
            outside, distant = near[gaps.any(axis=1)], []
            for rows in slabs((len(outside), *map(len, points)), 2**18):
                values = self._covariances(outside[rows], points)
                if (smooth := self._is_smooth(values, block)).any():
                    distant.append(chosen := outside[rows][smooth])
                    sums = multiply(weights[:, chosen], values[smooth].reshape(len(chosen), -1))
                    carried = sums.reshape(-1, *values.shape[1:]) + (0 if carried is None else carried)
            near = np.setdiff1d(near, np.concatenate(distant)) if distant else near
        if near.size and not is_small:
            axis = int(np.argmax(widths))
            for half in (block[axis][: len(block[axis]) // 2], block[axis][len(block[axis]) // 2 :]):
                part = (*block[:axis], half, *block[axis + 1 :])
                own = None if carried is None else _carried_to(carried, block, part, False)
                self._add(fields[:, *slices_of(part, block)], part, weights, near, own)
            return
        if carried is not None:
            fields += _carried_to(carried, block, block, True)
        nodes = [np.arange(side.start, side.stop, dtype=float) for side in block] if near.size else []
        for rows in slabs((len(near), *shape_of(block)), 2**16):
            values = self._covariances(near[rows], nodes)
            fields += multiply(weights[:, near[rows]], values.reshape(len(values), -1)).reshape(fields.shape)

    def _covariances(self, chosen: AnyArray, sides: Sequence[Array]) -> Array:
        places = self.places[chosen].T.reshape(len(sides), -1, *[1] * len(sides))
        lags = [(side - at) * step for side, at, step in zip(open_mesh(sides), places, self.steps, strict=True)]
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
