"""The empirical variogram of scattered observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ensemble.core.errors import InputError
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.jit import kernel

# Every pair is visited, so the time grows with the square of this.
MOST_OBSERVATIONS = 50_000

ROWS_AT_ONCE = 1024  # Ctrl-C is noticed between calls of the kernel
_STRIPS = 128  # see `sweep`


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions of a variogram, as one unit vector in each row.

    A pair of observations counts for the nearest direction, if that is within `tolerance` degrees.
    """

    vectors: Array
    tolerance: float

    @classmethod
    def at_angles(cls, angles: Sequence[float], ndim: int) -> "Directions":
        """From degrees counter-clockwise from the first axis. In 3-d the vertical is added as the last direction."""
        turned = np.sort(np.mod(angles, 180))
        gap = float(np.diff(turned, append=turned[0] + 180).min())
        if gap < 1e-6:
            raise InputError("has one direction twice. Angles 180 degrees apart are the same; keep one.", "directions")
        count = len(angles) + 1 if ndim == 3 else len(angles)
        vectors = np.zeros((count, ndim))
        vectors[: len(angles), :2] = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
        vectors[len(angles) :, -1] = 1
        return cls(vectors, min(gap / 2, 45.0 if ndim == 2 and len(angles) > 1 else 22.5))


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of any variogram that have pairs, as a fit takes them."""

    pairs: AnyArray
    lags: Array  # a row for each axis, or one row of distances
    distance: Array  # by which a bin is weighted
    semivariance: Array


@dataclass(frozen=True, eq=False)
class EmpiricalVariogram:
    """Half the mean squared difference of the pairs in each bin, with the dimensions (direction, bin).

    Bins are equally wide and include their upper edge. An empty one has NaN for its distance and semivariance.
    """

    pairs: NDArray[np.int64]
    distance: Array  # the mean distance of the bin's pairs
    semivariance: Array
    directions: Directions | None

    @classmethod
    def of_sums(cls, sums: Array, directions: Directions | None) -> "EmpiricalVariogram":
        """From each bin's count of pairs, sum of distances and sum of squared differences, along the last dimension."""
        pairs, distances, squares = np.moveaxis(sums, -1, 0)
        divisor = np.where(pairs > 0, pairs, np.nan)
        return cls(pairs.astype(np.int64), distances / divisor, squares / divisor / 2, directions)

    def merged(self, groups: AnyArray, directions: Directions | None) -> "EmpiricalVariogram":
        """With wider directions. Each row of `groups` has the numbers of those that make up one of them."""
        sums = np.nan_to_num(np.stack([self.pairs, self.pairs * self.distance, 2 * self.pairs * self.semivariance], -1))
        return EmpiricalVariogram.of_sums(sums[groups].sum(axis=1), directions)

    def bins(self) -> Bins:
        filled = self.pairs > 0
        lags = np.array([lag[filled] for lag in self.lags()])
        return Bins(self.pairs[filled], lags, self.distance[filled], self.semivariance[filled])

    def lags(self) -> list[Array]:
        """Each bin's distance as a vector along its direction: one array for each axis."""
        if self.directions is None:
            return [self.distance]
        return [component[:, None] * self.distance for component in self.directions.vectors.T]


def check_count(observations: int, name: str) -> None:
    if observations > MOST_OBSERVATIONS:
        raise InputError(
            f"{name} has {observations:,} observations, but a variogram takes at most {MOST_OBSERVATIONS:,}, "
            "as it visits every pair. Use a random sample of them."
        )


def default_cutoff(positions: Array) -> float:
    """A third of the diagonal of the bounding box. Longer lags have few pairs, all from the edges."""
    return math.hypot(*np.ptp(positions, axis=0)) / 3


def sweep(positions: Array, axis: int, cutoff: float) -> tuple[AnyArray, AnyArray]:
    """An order of the observations, and for each the end of those after it that may lie within the cutoff.

    They are sorted into strips across one axis, and then along each strip. One pair is then much like the next, so the
    processor foresees its bin.
    """
    along = positions[:, axis] - positions[:, axis].min()
    width = float(along.max()) / _STRIPS or 1.0
    strips = np.floor(along / width)
    order = np.lexsort((*np.delete(positions, axis, axis=1).T[::-1], strips))
    return order, np.searchsorted(strips[order], strips[order] + 1 + cutoff * (1 + 1e-6) / width, "right")


def empirical_variogram(
    positions: Array,
    values: Array,
    bins: int,
    cutoff: float,
    directions: Directions | None = None,
    others: Array | None = None,
    of_roots: bool = False,
) -> EmpiricalVariogram:
    """The classical estimator (Matheron 1963, Principles of geostatistics, Economic Geology 58).

    `positions` has a row for each observation. Pairs at one place belong to no bin. With `others`, it is the cross
    variogram of two variables. `of_roots` takes the roots of the differences in place of their squares, to be robust.
    """
    check_count(len(values), "the table")
    longest = int(np.ptp(positions, axis=0).argmax())
    order, ends = sweep(positions, longest, cutoff)
    padding = ((0, 0), (0, 3 - positions.shape[1]))
    points = np.ascontiguousarray(np.pad(positions[order], padding), dtype=np.float64)
    first, second = (np.array(series[order], float) for series in (values, values if others is None else others))
    vectors = np.pad(directions.vectors, padding) if directions else np.zeros((0, 3))
    least_cosine = math.cos(math.radians(directions.tolerance)) - 1e-12 if directions else 0.0
    sums = np.zeros((max(1, len(vectors)), bins, 3))
    for start, stop in spans(0, len(values), ROWS_AT_ONCE):
        _add_pairs(points, first, second, start, stop, ends, cutoff / bins, vectors, least_cosine, of_roots, sums)
    return EmpiricalVariogram.of_sums(sums, directions)


@kernel
def _add_pairs(
    points: Array,
    values: Array,
    others: Array,
    start: int,
    stop: int,
    ends: AnyArray,
    width: float,
    vectors: Array,
    least_cosine: float,
    of_roots: bool,
    sums: Array,
) -> None:
    # Evenly spaced samples give distances exactly on the edges of bins. This keeps them all in the lower bin.
    width *= 1 + 1e-9
    bins = sums.shape[1]
    cutoff = width * bins
    per_width = 1 / width
    nearest = 0
    for i in range(start, stop):
        for j in range(i + 1, ends[i]):
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            dz = points[j, 2] - points[i, 2]
            square = dx * dx + dy * dy + dz * dz
            if square == 0 or square >= cutoff * cutoff:
                continue
            distance = math.sqrt(square)
            longest_projection = 0.0
            if len(vectors):  # the direction of the pair before usually holds this one too
                longest_projection = abs(dx * vectors[nearest, 0] + dy * vectors[nearest, 1] + dz * vectors[nearest, 2])
                if longest_projection < (least_cosine + 1e-9) * distance:
                    longest_projection = 0.0
                    for k in range(len(vectors)):
                        projection = abs(dx * vectors[k, 0] + dy * vectors[k, 1] + dz * vectors[k, 2])
                        if projection > longest_projection:
                            nearest = k
                            longest_projection = projection
            if longest_projection >= least_cosine * distance:
                place = min(int(distance * per_width), bins - 1)
                sums[nearest, place, 0] += 1
                sums[nearest, place, 1] += distance
                rise = values[j] - values[i]
                sums[nearest, place, 2] += math.sqrt(abs(rise)) if of_roots else rise * (others[j] - others[i])
