"""Separate samples at one place.

A nugget is variation over distances too short to resolve. So under a nugget, rows that have one place but different
values are samples a tiny distance apart: they share the rest of the field, and each has a nugget of its own. They are
given just such positions, and kriging, refinement, tiles and cross-validation then need no rule for them.

The distance is usually under 1e-8 of the site's size. From a node of `Points` or of a mesh it may be up to 2e-5 of it.
The shift is not part of `covariance_error`. The variables of one row are one sample, and share its nugget.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.sphere import ROUND_TRIP
from ensemble.numerics.arrays import EPSILON, AnyArray, Array

# The distance between such samples is these shares of the largest coordinate, and of the grid's extent and step. That
# survives rounding, and is more than finer levels and tiles allow between a place and its node.
_OF_COORDINATE = 256 * EPSILON
_OF_EXTENT = 1e-11
_OF_STEP = 4e-9
_NODES_MEASURED = 1000
_MOST_DOUBLINGS = 64


class Sampled(Protocol):
    """The observations of one variable."""

    coordinates: list[Array]
    places: list[Array]
    rows: AnyArray
    steps: Array | None  # their times, in a field in time
    is_separate: AnyArray  # whether a row is one of several samples at its place, whose values differ


def place_numbers(places: Sequence[Array]) -> AnyArray:
    """The same number for rows at one place."""
    return np.unique(np.column_stack(places), axis=0, return_inverse=True)[1].ravel()


def have_no_common_value(places: Sequence[Array], bounds: Array, is_exact: AnyArray) -> AnyArray:
    """For each row, whether the readings without error at its place contradict each other."""
    place = place_numbers(places)
    lower = np.full(place.max() + 1, -np.inf)
    upper = np.full(place.max() + 1, np.inf)
    np.maximum.at(lower, place[is_exact], bounds[0, is_exact])
    np.minimum.at(upper, place[is_exact], bounds[1, is_exact])
    return np.asarray((lower > upper)[place])


def set_apart(variables: Sequence[Sampled], grid: Domain) -> None:
    """Give each separate sample its own position. The variables of one row are one sample, and move together."""
    is_separate = np.concatenate([variable.is_separate for variable in variables])
    if not is_separate.any():
        return
    coordinates = np.vstack([np.column_stack(variable.coordinates) for variable in variables])
    rows = np.concatenate([variable.rows for variable in variables])
    steps = [variable.steps for variable in variables if variable.steps is not None]
    times = [np.concatenate(steps)] if steps else []
    place = place_numbers([*grid.to_positions(list(coordinates.T)), *times])
    samples, sample = np.unique(np.column_stack([place, rows]), axis=0, return_inverse=True)
    sample = sample.ravel()
    rank = sample - np.searchsorted(samples[:, 0], place)
    is_moved = np.isin(place, place[is_separate])
    # A variable with a single value at the place is still honoured there, so the first such sample stays.
    singles = np.flatnonzero(is_moved & ~is_separate)
    staying = singles[np.unique(place[singles], return_index=True)[1]]
    is_moved &= ~np.isin(sample, sample[staying])
    coordinates[is_moved] = _beside(coordinates[is_moved], rank[is_moved], grid)
    ends = np.cumsum([len(variable.rows) for variable in variables])
    for variable, moved in zip(variables, np.split(coordinates, ends[:-1]), strict=True):
        variable.places = grid.to_positions([np.ascontiguousarray(axis) for axis in moved.T])


def _beside(coordinates: Array, ranks: AnyArray, grid: Domain) -> Array:
    """Each is moved towards the middle of the grid, along the axis on which it leaves a node soonest."""
    nodes = grid.node_coordinates(np.linspace(0, grid.size - 1, _NODES_MEASURED).astype(int))
    shifts = np.zeros((len(nodes), *coordinates.shape))
    distances = np.full((len(nodes), len(coordinates)), np.inf)
    for axis, along in enumerate(nodes):
        if grid.names[axis] == "lon":  # at a pole it leads nowhere
            continue
        if not (np.ptp(along) or grid.is_spherical) and np.ptp(nodes, axis=1).any():
            continue  # a flat axis has no scale
        largest = max(np.abs(along).max(), np.abs(coordinates[:, axis]).max())
        spacing = _OF_COORDINATE * largest + _OF_EXTENT * np.ptp(along) or _OF_COORDINATE**2
        if grid.is_spherical:
            spacing += 4 * ROUND_TRIP
        elif grid.steps and np.ptp(along):
            spacing += _OF_STEP * abs(grid.steps[axis])
        inward = np.where(coordinates[:, axis] > (along.min() + along.max()) / 2, -1.0, 1.0)
        direction = inward[:, None] * np.eye(len(nodes))[axis]
        distances[axis] = _clearance(coordinates, direction, spacing, grid) + spacing * ranks
        shifts[axis] = direction * distances[axis, :, None]
    return np.asarray(coordinates + shifts[distances.argmin(axis=0), np.arange(len(coordinates))])


def _clearance(coordinates: Array, direction: Array, least: float, grid: Domain) -> Array:
    """How far each must go to count as no node. Places that differ from a node only by rounding count as that node."""
    distances = np.full(len(coordinates), least)
    waiting = np.arange(len(coordinates))
    for _ in range(_MOST_DOUBLINGS):
        moved = coordinates[waiting] + distances[waiting, None] * direction[waiting]
        waiting = waiting[grid.nodes_at(grid.to_positions(list(moved.T))) >= 0]
        if not waiting.size:
            break
        distances[waiting] *= 2
    return distances
