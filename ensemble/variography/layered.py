"""Variograms in which the vertical has lags of its own.

Ground varies within metres downwards and within hundreds of metres sideways, so one distance would put all pairs of a
well into the first bin. Here pairs are sorted into cells by their horizontal and their vertical distance.

The model is fitted to all those cells. For their weights, the vertical is stretched until the two cutoffs are equal.
"""

import math
from dataclasses import dataclass

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.jit import kernel
from ensemble.variography.variogram import ROWS_AT_ONCE, Bins, Directions, EmpiricalVariogram, sweep

# A pair counts as vertical if its horizontal distance is below this share of a bin, and as horizontal likewise.
_VERTICAL_SHARE = 0.1
_HORIZONTAL_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class LayeredVariogram:
    """Sums over the pairs of each cell, with the dimensions (direction, horizontal bin, signed vertical bin, quantity).

    The quantities are the count, the lags in x, y and z, the horizontal distance, and the product of the differences.
    Horizontal bin 0 holds the vertical pairs, and the middle vertical bin the horizontal ones.
    """

    sums: Array
    cutoffs: tuple[float, float]  # horizontal and vertical
    ndim: int
    directions: Directions | None

    def _folded(self) -> Array:
        """Over all directions, and with upward and downward pairs together."""
        sums = self.sums.sum(axis=0)
        middle = self.sums.shape[2] // 2
        folded = sums[:, middle:].copy()
        folded[:, 1:] += sums[:, middle - 1 :: -1] * [1, 1, 1, -1, 1, 1]
        return np.asarray(folded)

    def horizontal(self) -> EmpiricalVariogram:
        return EmpiricalVariogram.of_sums(self.sums[:, 1:, self.sums.shape[2] // 2][..., [0, 4, 5]], self.directions)

    def vertical(self) -> EmpiricalVariogram:
        return EmpiricalVariogram.of_sums(self._folded()[None, 0, 1:][..., [0, 3, 5]], None)

    def bins(self) -> Bins:
        """Every cell that has pairs. Without directions, the horizontal distance stands as the lag in x."""
        sums = (self.sums if self.directions else self._folded()).reshape(-1, 6)
        sums = sums[sums[:, 0] > 0]
        _, dx, dy, dz, across, products = (sums / sums[:, :1]).T
        # The mean of lags in a sector is shorter than their mean length.
        stretch = across / np.maximum(np.hypot(dx, dy), 1e-300)
        lags = [dx * stretch, dy * stretch, dz] if self.directions else [across, 0 * across, np.abs(dz)]
        # No cell weighs more than one at half a bin, as a few pairs of nearly equal places otherwise would.
        distance = np.hypot(across, dz * self.cutoffs[0] / self.cutoffs[1])
        distance = np.maximum(distance, self.cutoffs[0] / (self.sums.shape[1] - 1) / 2)
        return Bins(sums[:, 0], np.array(lags if self.ndim == 3 else lags[::2]), distance, products / 2)


def layered_variogram(
    positions: Array,
    values: Array,
    bins: int,
    cutoffs: tuple[float, float],
    directions: Directions | None = None,
    others: Array | None = None,
    of_roots: bool = False,
) -> LayeredVariogram:
    """The last column of `positions` is the vertical. `others` and `of_roots` are as for `empirical_variogram`."""
    order, ends = sweep(positions, 0, cutoffs[0])
    points = np.ascontiguousarray((positions if positions.shape[1] == 3 else np.insert(positions, 1, 0, axis=1))[order])
    first, second = (np.ascontiguousarray(series[order]) for series in (values, values if others is None else others))
    vectors = np.ascontiguousarray(directions.vectors[:, :2]) if directions else np.zeros((0, 2))
    least_cosine = math.cos(math.radians(directions.tolerance)) - 1e-12 if directions else 0.0
    sums = np.zeros((max(1, len(vectors)), bins + 1, 2 * bins + 1, 6))
    widths = cutoffs[0] / bins * (1 + 1e-9), cutoffs[1] / bins * (1 + 1e-9)
    for start, stop in spans(0, len(values), ROWS_AT_ONCE):
        _add_pairs(
            points, first, second, start, stop, ends, widths[0], widths[1], vectors, least_cosine, of_roots, sums
        )
    return LayeredVariogram(sums, cutoffs, positions.shape[1], directions)


@kernel
def _add_pairs(
    points: Array,
    values: Array,
    others: Array,
    start: int,
    stop: int,
    ends: AnyArray,
    width: float,
    height: float,
    vectors: Array,
    least_cosine: float,
    of_roots: bool,
    sums: Array,
) -> None:
    bins = sums.shape[1] - 1
    nearest = 0
    for i in range(start, stop):
        for j in range(i + 1, ends[i]):
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            dz = points[j, 2] - points[i, 2]
            if abs(dz) >= height * bins or dx * dx + dy * dy >= (width * bins) ** 2:
                continue
            across = math.sqrt(dx * dx + dy * dy)
            if across == 0 and dz == 0:
                continue
            longest = 0.0
            column = 0
            if across >= _VERTICAL_SHARE * width:
                column = 1 + min(int(across / width), bins - 1)
                if len(vectors):  # the direction of the pair before usually holds this one too
                    longest = dx * vectors[nearest, 0] + dy * vectors[nearest, 1]
                    if abs(longest) < least_cosine * across:
                        for k in range(len(vectors)):
                            projection = dx * vectors[k, 0] + dy * vectors[k, 1]
                            if abs(projection) > abs(longest):
                                nearest = k
                                longest = projection
                if abs(longest) < least_cosine * across:
                    continue
            if longest < 0 or (column == 0 and dz < 0):  # a pair and its reverse belong to one cell
                dx = -dx
                dy = -dy
                dz = -dz
            layer = 0 if column and abs(dz) < _HORIZONTAL_SHARE * height else 1 + min(int(abs(dz) / height), bins - 1)
            layer = bins + (layer if dz >= 0 else -layer)
            sector = nearest if column else 0
            sums[sector, column, layer, 0] += 1
            sums[sector, column, layer, 1] += dx
            sums[sector, column, layer, 2] += dy
            sums[sector, column, layer, 3] += dz if len(vectors) or layer != bins else abs(dz)
            sums[sector, column, layer, 4] += across
            rise = values[j] - values[i]
            sums[sector, column, layer, 5] += math.sqrt(abs(rise)) if of_roots else rise * (others[j] - others[i])
