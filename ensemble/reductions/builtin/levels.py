"""Convergence under refinement: how far each level is from the linear interpolation of the level before."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_count, existing_values
from ensemble.numerics.arrays import AnyArray, Array, along
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reduction import Additive, Batch, Context, Results, variable


def interpolated(coarse: Array) -> Array:
    """A batch of fields, interpolated linearly to the nodes of the next level."""
    for axis in range(coarse.ndim - 1, 0, -1):
        fine = np.empty((*coarse.shape[:axis], 2 * coarse.shape[axis] - 1, *coarse.shape[axis + 1 :]))
        fine[along(axis, slice(0, None, 2))] = coarse
        midpoints = (coarse[along(axis, slice(1, None))] + coarse[along(axis, slice(-1))]) / 2
        fine[along(axis, slice(1, None, 2))] = midpoints
        coarse = fine
    return coarse


def expected_square(covariance: Covariance, grid: Domain) -> float:
    """The model's mean squared difference from the interpolated coarser level, over an even grid's nodes that exist.

    The value interpolated at a node is the mean of the 1, 2, 4 or 8 coarse nodes around it.
    """
    assert grid.steps
    total = 0.0
    for is_new in itertools.product((False, True), repeat=grid.ndim):
        where = [slice(1 if new else 0, None, 2) for new in is_new[::-1]]
        if grid.mask is None:
            count = math.prod(len(range(size)[side]) for size, side in zip(grid.shape, where, strict=True))
        else:
            count = int(np.count_nonzero(grid.mask[*where]))
        sides = ((-step, step) if new else (0.0,) for step, new in zip(grid.steps, is_new, strict=True))
        places = np.array([(0.0,) * grid.ndim, *itertools.product(*sides)]).T
        weights = np.append(1, np.full(places.shape[1] - 1, -1 / (places.shape[1] - 1)))
        total += count * weights @ covariance.between(list(places[:, :, None]), list(places)) @ weights
    return max(0.0, float(total / existing_count(grid)))


@dataclass(frozen=True)
class LevelDifference(Additive):
    """The RMS difference between a level and the interpolated level before it."""

    def of(self, batch: Batch) -> Moments:
        return batch.moments(self.rows(batch))

    def rows(self, batch: Batch) -> Array:
        """Each realization's mean square."""
        assert batch.coarser is not None
        differences = interpolated(batch.coarser)
        differences -= batch.values
        mask = batch.grid.mask
        flat = differences.reshape(len(differences), -1) if mask is None else differences[:, mask]
        return np.asarray(np.einsum("ij,ij->i", flat, flat)[:, None] / flat.shape[1])

    def finish(self, state: Moments, context: Context, results: Results) -> None:
        rms = math.sqrt(state.mean[0])
        grid = context.grid
        target = context.target
        results.variables["level_difference"] = variable((), rms, "RMS difference from the interpolated level before")
        results.variables["level_difference_stderr"] = variable(
            (), ratio(state.standard_error[0], 2 * rms), "its standard error"
        )
        if target.stationary and target.mean is not None and grid.steps:
            mean = np.broadcast_to(target.mean, grid.shape)[None]
            mean_difference = mean - interpolated(mean[(slice(None), *[slice(None, None, 2)] * grid.ndim)])
            of_mean = np.mean(existing_values(mean_difference[0], grid.mask) ** 2)
            expected = math.sqrt(expected_square(target.stationary, grid) + of_mean)
            results.variables["level_difference_target"] = variable((), expected, "RMS difference that the model gives")


def rate(values: AnyArray) -> float:
    """The p of values ∝ 2^(-p level), by least squares."""
    levels = np.flatnonzero(np.isfinite(values) & (values > 0))
    return float(-np.polyfit(levels, np.log2(values[levels]), 1)[0]) if len(levels) > 1 else math.nan


def across_levels(levels: list[Results]) -> Results:
    """The differences of levels 1 and up side by side, with their rates."""
    coordinates = {"level": variable(("level",), np.arange(1, len(levels)), "level")}
    results = Results({}, coordinates, {"realizations": levels[0].attributes["realizations"]})
    for name in ("level_difference", "level_difference_stderr", "level_difference_target"):
        if name in levels[1].variables:
            values = np.array([float(level.variables[name].values) for level in levels[1:]])
            results.variables[name] = LabelledArray(("level",), values, levels[1].variables[name].attributes)
            if not name.endswith("stderr"):
                results.variables[name.replace("level_difference", "rate")] = variable(
                    (), rate(values), "fitted power of the spacing"
                )
    return results
