"""Many triangles or points as a picture.

Matplotlib takes seconds over each 100,000 polygons, and cannot tell which of them hides another. So the node that each
pixel shows is found here, once for all the fields on the same nodes.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray, Array

# The least and greatest position across the page, then the same upwards.
Limits = tuple[tuple[float, float], tuple[float, float]]
# A pixel this close to an edge counts as inside, so that rounding leaves no gap between two triangles.
_ON_THE_EDGE = 1e-7
# The longer side of a picture in the report, which is about as wide as its figures.
_LEAST_PIXELS = 520


def picture_shape(height_over_width: float, detail: int = 0) -> tuple[int, int]:
    """The rows and columns of a picture that is as sharp as the report, or has `detail` along its longer side."""
    longest = max(detail, _LEAST_PIXELS)
    return round(longest * min(1, height_over_width)), round(longest / max(1, height_over_width))


@dataclass(frozen=True, eq=False)
class Picture:
    """What each pixel shows: the value at one node, or a weighted mean of those at three."""

    limits: Limits
    shape: tuple[int, int]
    pixels: AnyArray  # the flat indices of those that show anything
    nodes: AnyArray  # a row for each of these pixels
    weights: Array
    shade: Array | None = None  # how much to darken each, from 0 to 1

    @classmethod
    def of_triangles(
        cls, corners: Array, nodes: AnyArray, limits: Limits, shape: tuple[int, int], shade: Array | None = None
    ) -> Self:
        """Scan conversion with a depth buffer.

        `corners[triangle, corner]` is the position across, upwards and, in 3-d, away from the viewer. `nodes` has a
        row for each triangle, with one node, or one for each corner.
        """
        u, v = _in_pixels(corners, limits, shape)
        (u1, v1), (u2, v2) = ((np.roll(u, -shift, axis=1), np.roll(v, -shift, axis=1)) for shift in (1, 2))
        areas = (u1 - u)[:, :1] * (v2 - v)[:, :1] - (u2 - u)[:, :1] * (v1 - v)[:, :1]
        is_seen = np.abs(areas[:, 0]) > 1e-12  # not edge on
        triangle, row = _whole_numbers(v.min(axis=1), np.where(is_seen, v.max(axis=1), -1), shape[0])
        # Along a row of pixels, each corner's weight is slope × column + offset. Inside, none is negative.
        slopes = (v1 - v2)[triangle] / areas[triangle]
        offsets = (u2 - u1)[triangle] / areas[triangle] * (row[:, None] - v1[triangle]) - slopes * u1[triangle]
        zeros = -offsets / np.where(slopes == 0, 1, slopes)
        first = np.where(slopes > 0, zeros, -np.inf).max(axis=1)
        last = np.where(slopes < 0, zeros, np.inf).min(axis=1)
        run, column = _whole_numbers(first, last, shape[1])
        triangle = triangle[run]
        weights = slopes[run] * column[:, None] + offsets[run]
        depths = (weights * corners[triangle, :, 2]).sum(axis=1) if corners.shape[2] == 3 else np.zeros(len(run))
        pixels, shown = _nearest(row[run] * shape[1] + column, depths)
        triangle = triangle[shown]
        weights = weights[shown] if nodes.shape[1] == 3 else np.ones((len(shown), 1))
        return cls(limits, shape, pixels, nodes[triangle], weights, None if shade is None else shade[triangle])

    @classmethod
    def of_points(cls, places: Array, limits: Limits, shape: tuple[int, int]) -> Self:
        """Dots of three by three pixels. `places` has a row for each, like a corner of a triangle."""
        u, v = _in_pixels(places, limits, shape)
        columns = np.clip(np.rint(u), 1, shape[1] - 2).astype(int)
        rows = np.clip(np.rint(v), 1, shape[0] - 2).astype(int)
        depths = places[:, 2] if places.shape[1] == 3 else np.zeros(len(places))
        centres, points = _nearest(rows * shape[1] + columns, depths)
        # On a map no dot is in front, and a pixel goes to the dot whose centre is closest.
        around = np.array([0, 1, -1, 0, 0, 1, 1, -1, -1]) + shape[1] * np.array([0, 0, 0, 1, -1, 1, -1, 1, -1])
        pixels, shown = _nearest((around[:, None] + centres).ravel(), np.tile(depths[points], len(around)))
        return cls(limits, shape, pixels, points[shown % len(points), None], np.ones((len(pixels), 1)))

    def image(self, values: AnyArray, is_categorical: bool = False) -> Array:
        """The value in each pixel, or NaN. Categories are not interpolated: the nearest corner counts."""
        at_nodes = values.ravel()[self.nodes]
        image = np.full(self.shape, np.nan)
        if is_categorical:
            image.flat[self.pixels] = at_nodes[np.arange(len(at_nodes)), self.weights.argmax(axis=1)]
        else:
            image.flat[self.pixels] = (at_nodes * self.weights).sum(axis=1)
        return image

    def draw(self, ax: Axes, values: AnyArray, colours: dict[str, Any]) -> None:
        """`colours` holds the `cmap` and the `norm`."""
        place: dict[str, Any] = {"origin": "lower", "extent": (*self.limits[0], *self.limits[1])}
        ax.imshow(self.image(values, hasattr(colours["norm"], "boundaries")), **place, **colours)
        if self.shade is not None:
            black = np.zeros((*self.shape, 4), np.uint8)
            black.reshape(-1, 4)[self.pixels, 3] = 8 * np.rint(32 * self.shade)  # few shades make a small file
            ax.imshow(black, **place)


def fan(polygons: AnyArray) -> AnyArray:
    """Cut polygons, given as rows of corners, into triangles. All the first triangles come first."""
    return np.concatenate([polygons[:, [0, corner, corner + 1]] for corner in range(1, polygons.shape[1] - 1)])


def _in_pixels(places: Array, limits: Limits, shape: tuple[int, int]) -> list[Array]:
    """The column and the row, which are whole numbers at the centre of a pixel."""
    sides = enumerate(zip(limits, shape[::-1], strict=True))
    return [(places[..., axis] - low) / (high - low) * size - 0.5 for axis, ((low, high), size) in sides]


def _whole_numbers(low: Array, high: Array, size: int) -> tuple[AnyArray, AnyArray]:
    """For each whole number below `size` in each interval: the index of the interval, and the number."""
    first = np.ceil(np.clip(low - _ON_THE_EDGE, 0, size)).astype(int)
    counts = np.maximum(np.floor(np.clip(high + _ON_THE_EDGE, -1, size - 1)).astype(int) - first + 1, 0)
    interval = np.repeat(np.arange(len(first)), counts)
    return interval, np.arange(len(interval)) + (first - (np.cumsum(counts) - counts))[interval]


def _nearest(pixels: AnyArray, depths: Array) -> tuple[AnyArray, AnyArray]:
    """Each pixel once, and the index of its entry of least depth. Of equal depths, the first counts."""
    size = int(pixels.max(initial=0)) + 1
    least = np.full(size, np.inf)
    entries = np.full(size, len(pixels))
    np.minimum.at(least, pixels, depths)
    in_front = np.flatnonzero(depths == least[pixels])
    np.minimum.at(entries, pixels[in_front], in_front)
    covered = np.flatnonzero(entries < len(pixels))
    return covered, entries[covered]
