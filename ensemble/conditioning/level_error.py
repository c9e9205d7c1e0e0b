"""The covariance error that conditioning adds to a finer level.

Under a smooth model, a place outside the grid is read from the nodes with huge weights. They magnify the level's own
small error, and the update passes that on to the new nodes. On a small level this is measured exactly, from the fields
that each noise value gives alone. On a large one it is estimated as if the level's error were white noise, which errs
on the high side.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ensemble.conditioning.levels import FinerLevel
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.refinement.subdivision import coarse_nodes
from ensemble.sampling.sampler import Problem

# Variances are measured, and a covariance may be off by somewhat more.
_SAFETY = 2
# The estimate takes so many places, those with the largest weights.
_PLACES_ESTIMATED = 8


@dataclass(frozen=True)
class DrawnLevel:
    """A level as it is drawn without observations."""

    error: float
    # Gives its field for each noise value alone, or None where that costs too much.
    unit_fields: Callable[[], Array | None]


def with_level_error(level: FinerLevel, problem: Problem, fine: Domain, drawn: DrawnLevel) -> FinerLevel:
    if not level.has_heavy_weights:
        return level
    unit_fields = drawn.unit_fields()
    if unit_fields is None:
        error = drawn.error * _magnification(level, fine)
    else:
        error = _largest_excess(level, problem, fine, unit_fields) / problem.variance
    return replace(level, magnified_error=min(1.0, _SAFETY * error) if error > drawn.error else 0.0)


def _gains(level: FinerLevel, fine: Domain, misfits: Array) -> Array:
    """What the update adds at the nodes for each row of misfits."""
    gains = level.product(level.sources_for(misfits, fine.shape).reshape(len(misfits), -1)).reshape(-1, *fine.shape)
    gains[coarse_nodes(len(fine.shape))] = 0.0
    return np.asarray(gains.reshape(len(misfits), -1))


def _magnification(level: FinerLevel, fine: Domain) -> float:
    assert level.operator
    squares = level.operator.squared_weights()
    heaviest = np.argsort(-squares)[:_PLACES_ESTIMATED].tolist()
    gains = [np.abs(_gains(level, fine, np.eye(1, len(squares), place))).max() for place in heaviest]
    return float(np.square(gains) @ squares[heaviest])


def _largest_excess(level: FinerLevel, problem: Problem, fine: Domain, unit_fields: Array) -> float:
    """Of the variance that the update leaves at a node, over the one that kriging should leave."""
    assert level.before
    assert level.operator
    assert level.data
    rows = unit_fields.reshape(len(unit_fields), -1)
    coarse = unit_fields[coarse_nodes(len(fine.shape))].reshape(len(rows), -1)
    gains = _gains(level, fine, np.eye(len(level.data)))
    readings = level.operator.times_weights(rows) - level.before.times_weights(coarse)
    drawn = _column_squares(rows - readings @ gains)
    drawn += _column_squares(level.operator.residual @ gains[level.operator.between])
    explained = _column_squares(level.before.residual @ gains[level.before.between])
    # The measurement errors add as much to the drawn variance as to the explained one.
    of_errors = _column_squares(level.data.errors[:, None] * gains)
    nodes = fine.positions()
    wanted = problem.covariance.between(nodes, nodes) - explained - of_errors
    return float(np.abs(drawn + of_errors - wanted).max())


def _column_squares(matrix: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", matrix, matrix))
