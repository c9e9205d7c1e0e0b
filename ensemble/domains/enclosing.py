"""The even lattice that holds all nodes of an uneven grid, such as a telescoped MODFLOW grid."""

import math
from typing import Any

import numpy as np

from ensemble.core.parameters import AXIS_NAMES
from ensemble.domains.axis import Axis
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import EPSILON, AnyArray

# The lattice's step is the smallest gap over a whole number up to this. Cell centres need 2, and most grids 1.
_MOST_PARTS = 20
# The lattice may have this many nodes, or this many times the grid's own if that is more.
_ALWAYS_ALLOWED = 2**23
_MOST_GROWTH = 16


def enclosing_lattice(grid: Domain) -> tuple[Grid, tuple[AnyArray, ...]] | None:
    """The coarsest even grid that has all the grid's nodes, and their indices in it along each array axis.

    None if there is no such grid of modest size.
    """
    axes: dict[str, Any] = {}
    indices = []
    for name, axis in grid.axes.items():
        enclosing = _enclosing_axis(axis)
        if enclosing is None:
            return None
        axes[name] = enclosing[0]
        indices.append(enclosing[1])
    if not axes or not axes.keys() <= {*AXIS_NAMES}:
        return None
    if math.prod(axis.size for axis in axes.values()) > max(_ALWAYS_ALLOWED, _MOST_GROWTH * grid.size):
        return None
    return Grid(**axes), tuple(indices[::-1])


def _enclosing_axis(axis: Axis) -> tuple[Axis, AnyArray] | None:
    if axis.step is not None:
        return Axis(axis.size, axis.start, axis.step), np.arange(axis.size)
    offsets = axis.offsets
    gap = math.copysign(np.abs(np.diff(offsets)).min(), offsets[-1])
    slack = 16 * EPSILON * np.abs(axis.coordinates).max() + 1e-10 * abs(gap)
    for parts in range(1, _MOST_PARTS + 1):
        indices = np.rint(offsets / gap * parts)
        step = float(offsets[-1] / indices[-1])
        if np.abs(offsets - indices * step).max() <= slack:
            return Axis(int(indices[-1]) + 1, axis.start, step), indices.astype(np.int64)
    return None
