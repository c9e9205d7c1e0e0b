"""Quick conditioning of a large model grid whose layers differ in thickness, at the price of a stated error.

Wells between the nodes keep the FFT samplers only on an even lattice. Without one, every node is drawn as a scattered
place, and the set-up takes ten times as long. So each layer may move to the nearest level of a lattice, with its wells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.conditioning.observations import GaussianObservations
from ensemble.domains.enclosing import enclosing_lattice
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import Array
from ensemble.sampling.sampler import Problem

# Up to so many nodes, the set-up as scattered places takes some seconds.
_LARGEST_EXACT = 200_000
# Without a tolerance, no saving is worth a larger error than this. Of a given one, the move may take this share.
_LARGEST_ERROR = 0.1
_SHARE_OF_TOLERANCE = 0.9
# The lattice's step is the mean distance between layers over a whole number: the greatest that is affordable.
_AFFORDABLE_NODES = 3_000_000
_FEWEST_PARTS = 2
_MOST_PARTS = 8
# The error is sought at so many lags in each direction of the plan, which lie closer together near zero.
_LAGS_IN_PLAN = 24


class MovedLayers(NamedTuple):
    problem: Problem
    data: GaussianObservations
    error: float  # the largest change in a covariance, over the variance

    @property
    def warning(self) -> str:
        return (
            f"The layers were moved to even levels for a quick set-up, which changes the covariance by up to "
            f"{self.error:.1e} of the variance. To keep them in place, give a smaller tolerance, which takes longer."
        )


def moved_layers(problem: Problem, data: GaussianObservations) -> MovedLayers | None:
    """None where the layers as they are cost little, or where the error would be too large."""
    grid = problem.grid
    if grid.size <= _LARGEST_EXACT or grid.steps or not grid.axes or not problem.is_automatic:
        return None
    x, y, z = grid.axes.values()
    smooth = problem.covariance.split_nugget()[0]
    if x.step is None or y.step is None or not (smooth and smooth.is_stationary) or enclosing_lattice(grid):
        return None
    if (grid.nodes_at(data.places) >= 0).all():
        return None
    levels = z.coordinates
    parts = int(np.clip(_AFFORDABLE_NODES // grid.size, _FEWEST_PARTS, _MOST_PARTS))
    step = float(np.diff(levels).mean()) / parts
    layers = np.arange(len(levels))
    counts = np.maximum.accumulate(np.rint((levels - levels[0]) / step) - layers) + layers  # thin layers stay apart
    moved = levels[0] + step * counts
    shifts = moved - levels

    across = step / 2 * np.arange(-2 * counts[-1], 2 * counts[-1] + 1)
    lags = np.meshgrid(_lags(x.size, x.step), _lags(y.size, y.step), across, sparse=True)
    change = smooth.at([*lags[:2], lags[2] + np.ptp(shifts)]) - smooth.at(list(lags))
    error = float(np.abs(change).max() / problem.variance)
    if error > (_SHARE_OF_TOLERANCE * problem.tolerance if problem.is_binding else _LARGEST_ERROR):
        return None

    tolerance = problem.tolerance - error if problem.is_binding else problem.tolerance
    problem = replace(problem, grid=Grid(x, y, moved, units=grid.units), tolerance=tolerance)
    east, north, height = data.on_nodes(grid).places
    order = np.argsort(levels)
    height = height + np.interp(height, levels[order], shifts[order])
    return MovedLayers(problem, replace(data, places=(east, north, height)), error)


def _lags(size: int, step: float) -> Array:
    steps = np.unique(np.rint(np.geomspace(1, size, _LAGS_IN_PLAN)) - 1)
    return np.asarray(step * np.append(-steps[:0:-1], steps))
