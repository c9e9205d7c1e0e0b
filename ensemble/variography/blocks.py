"""The restricted likelihood of many observations in space and time, block by block.

The density of all is the product of each block's, given the blocks before it. Here a block is given only some of those
rows: the nearest, and a few ever farther ones. Whichever they are, the derivative has the mean zero at the true
parameters, so leaving rows out costs only precision. A small survey is one block, and its likelihood is exact.

Stations repeat their distances and their lags, so each distinct element of the blocks' matrices is computed once.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.variography.survey import Survey

# Up to this many values, one matrix is about as quick as blocks.
MOST_EXACT = 400
# The rows of a block, and the near and far ones before it that it is given. What persists at a station shows only over
# many of its readings, which takes wide blocks. They cost four times as much, and more if few distances repeat.
_NARROW = (40, 32, 24)
_WIDE = (100, 60, 140)
_MOST_IN_WIDE = 12_000
_MOST_STATIONS_IN_WIDE = 500
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Block(NamedTuple):
    rows: AnyArray  # those that are given come first
    given: int
    elements: AnyArray  # for each pair of its rows, which of the distinct elements it is


class Deviance(NamedTuple):
    value: float  # minus twice the restricted log-likelihood
    slope: Array  # its derivative by each distinct element
    coefficients: Array  # of the mean, by generalised least squares


@dataclass(frozen=True, eq=False)
class Blocks:
    """The last four arrays describe the distinct elements."""

    blocks: list[_Block]
    data: Array  # the terms of the mean, and then the values
    count: int  # of the values whose density is taken
    distances: Array  # the distinct lags in space, with a row for each axis
    lags: Array  # the distinct lags in time
    distance: AnyArray  # which of those each element has
    lag: AnyArray
    variables: AnyArray  # the place of its two variables in a flattened matrix of sills
    is_one_row: AnyArray

    @classmethod
    def of(cls, survey: Survey, places: Array, most: int) -> Self:
        """Of about `most` values. `places` have time as their last axis, and decide which rows are near."""
        stations = survey.stations()
        is_wide = min(most, len(places)) <= _MOST_IN_WIDE and stations.max() < _MOST_STATIONS_IN_WIDE
        row_sets = list(_row_sets(places, most, *(_WIDE if is_wide else _NARROW)))
        triangles = {size: np.tril_indices(size) for size in {len(rows) for rows, _ in row_sets}}
        first, second = (np.concatenate([rows[triangles[len(rows)][side]] for rows, _ in row_sets]) for side in (0, 1))
        assert survey.times is not None
        lower = np.minimum(stations[first], stations[second])
        pairs, distance = _distinct(lower * len(stations) + stations[first] + stations[second] - lower)
        lags, lag = _distinct(np.abs(survey.times[first] - survey.times[second]))
        sills = survey.variables**2
        variables = survey.variable[first] * survey.variables + survey.variable[second]
        is_one_row = survey.rows[first] == survey.rows[second]
        keys, elements = _distinct(((distance * len(lags) + lag) * sills + variables) * 2 + is_one_row)
        blocks = []
        start = 0
        for rows, given in row_sets:
            below, across = triangles[len(rows)]
            square = np.empty((len(rows), len(rows)), np.int32)
            square[below, across] = square[across, below] = elements[start : start + len(below)]
            blocks.append(_Block(rows, given, square))
            start += len(below)
        positions = survey.positions[np.unique(stations, return_index=True)[1]]
        distances = (positions[pairs // len(stations)] - positions[pairs % len(stations)]).T
        described = map(np.ascontiguousarray, np.unravel_index(keys, (len(pairs), len(lags), sills, 2)))
        count = sum(len(rows) - given for rows, given in row_sets)
        data = np.column_stack([survey.basis, survey.values])
        return cls(blocks, data, count, distances, lags.astype(float), *described)

    def deviance(self, covariances: Array, has_slope: bool = True) -> Deviance:
        """From the covariance of each distinct element. It raises LinAlgError if a block's matrix is singular."""
        logarithm = 0.0
        whitenings = []
        whites = []
        for block in self.blocks:
            lower, failure = linalg.lapack.dpotrf(covariances.take(block.elements).T, lower=True, overwrite_a=True)
            if failure:
                raise np.linalg.LinAlgError
            logarithm += 2 * np.log(lower.diagonal()[block.given :]).sum()
            whitenings.append(linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])
            whites.append(whitenings[-1] @ self.data[block.rows])
        white = np.vstack([part[block.given :] for part, block in zip(whites, self.blocks, strict=True)])
        # A sample of the blocks may miss a term of the mean altogether.
        strengths, directions = np.linalg.eigh(white[:, :-1].T @ white[:, :-1])
        is_seen = strengths > 1e-13 * strengths.max()
        unmixing = directions[:, is_seen] / np.sqrt(strengths[is_seen])
        coefficients = unmixing @ unmixing.T @ (white[:, :-1].T @ white[:, -1])
        squares = np.sum((white[:, -1] - white[:, :-1] @ coefficients) ** 2)
        freedom = self.count - is_seen.sum()
        value = float(logarithm + np.log(strengths[is_seen]).sum() + squares + freedom * math.log(2 * math.pi))
        if not has_slope:
            return Deviance(value, np.zeros(0), coefficients)
        # The residuals and the orthonormal terms of the mean enter the derivative alike.
        mixing = np.column_stack([np.pad(unmixing, ((0, 1), (0, 0))), np.append(-coefficients, 1)])
        slope = np.zeros(len(covariances))
        for block, whitening, part in zip(self.blocks, whitenings, whites, strict=True):
            mixed = part @ mixing
            new = whitening[block.given :]
            of_new = new.T @ mixed[block.given :]
            of_given = whitening[: block.given].T @ mixed[: block.given]
            # This is not symmetric, but an element and its mirror image add to one sum.
            np.add.at(slope, block.elements.ravel(), (new.T @ new - of_new @ (of_new + 2 * of_given).T).ravel())
        return Deviance(value, slope, coefficients)


def _distinct(keys: AnyArray) -> tuple[AnyArray, AnyArray]:
    """As `np.unique` with the inverse, but by hashing, which is quicker where keys repeat."""
    import pandas as pd

    inverse, distinct = pd.factorize(keys)
    return distinct, inverse


def _row_sets(places: Array, most: int, size: int, near: int, far: int) -> Iterator[tuple[AnyArray, int]]:
    """For each block of the sample: the rows that it is given and its own, and the count of the former."""
    if len(places) <= MOST_EXACT:
        yield np.arange(len(places)), 0
        return
    parts = sorted(_parts(places, np.arange(len(places)), size), key=lambda rows: places[rows, -1].mean())
    order = np.concatenate(parts)
    axes = np.ascontiguousarray(places[order].T)
    ends = np.cumsum([len(rows) for rows in parts])
    for index, rows in enumerate(parts):
        if index * _GOLDEN % 1 >= most / len(places):
            continue
        before = ends[index] - len(rows)
        given = np.arange(before)
        if before > near + far:
            box = zip(axes[:, :before], places[rows].min(axis=0), places[rows].max(axis=0), strict=True)
            gaps = np.sum([(axis - np.clip(axis, low, high)) ** 2 for axis, low, high in box], axis=0)
            ranks = np.unique(np.geomspace(near, before - 1, far + 1)[1:].astype(int).clip(near))
            given = np.argsort(gaps)[np.append(np.arange(near), ranks)]
        yield np.append(order[given], rows), len(given)


def _parts(places: Array, rows: AnyArray, size: int) -> Iterator[AnyArray]:
    """Cut the rows across their longest side, until the parts are full blocks."""
    count = math.ceil(len(rows) / size)
    if count == 1:
        yield rows
        return
    order = np.argsort(places[rows, np.ptp(places[rows], axis=0).argmax()], kind="stable")
    for half in np.split(rows[order], [len(rows) * (count // 2) // count]):
        yield from _parts(places, half, size)
