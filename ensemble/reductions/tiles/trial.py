"""Reducing a few nodes before a run by tiles, to find the arrays that it will write and to try a user's statistics."""

import math
from typing import Any

import numpy as np

from ensemble.fields.site import WindowedSite
from ensemble.numerics.arrays import Array
from ensemble.numerics.boxes import Box, box_of, equal_pieces, shape_of, size_of, slices_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.grid_statistics import GridStatistics, NodeTrial
from ensemble.reductions.tiles.nodewise import check_same_layout, check_same_values
from ensemble.reductions.tiles.sums import TileState
from ensemble.reductions.tiles.tile_reducer import TileReducer

# Two batches, so that `combine` is tried too, and enough realizations that most values have some on either side.
_BATCHES = 2
_REALIZATIONS_IN_A_BATCH = 4
# The nodes along each axis. They are cut into two unequal pieces.
_SIDE = 7


def try_at_nodes(statistics: GridStatistics, noise: PhiloxNoise) -> NodeTrial:
    """Refuses a user's statistic that claims to be node-wise, and gives other values on the pieces of a box."""
    generator = statistics.generator
    if not statistics.options.custom:
        node = box_of([1] * statistics.grid.ndim)
        zeros = np.zeros((1, generator.variable_count, *shape_of(node)))
        return NodeTrial(_reduce(statistics, node, [zeros])[1], 0.0)

    box = _box_with_nodes(statistics.site)
    batches = np.split(generator.realize_in(box, noise, _BATCHES * _REALIZATIONS_IN_A_BATCH), _BATCHES)
    state, whole = _reduce(statistics, box, batches)
    for piece in equal_pieces(box, [math.ceil(len(side) / 2) for side in box]):
        inside: Any = (..., *slices_of(piece, box))
        _, on_piece = _reduce(statistics, piece, [values[inside] for values in batches])
        check_same_layout(on_piece, whole, len(box))
        for name, array in whole.variables.items():
            check_same_values(name, on_piece.variables[name].values, array.values[inside])

    custom_states = [sums for sums in state.nodes if isinstance(sums, dict)]
    state_bytes = sum(getattr(array, "nbytes", 0) for sums in custom_states for array in sums.values())
    return NodeTrial(whole, state_bytes / size_of(box))


def _reduce(statistics: GridStatistics, box: Box, batches: list[Array]) -> tuple[TileState, Results]:
    tile = TileReducer(statistics, box, has_margin=False)
    state = TileState("")
    for values in batches:
        tile.add_at_nodes(state, values)
    return state, tile.at_nodes(state)


def _box_with_nodes(site: WindowedSite) -> Box:
    """Around a node that exists, near the middle of the grid if there is one."""
    shape = site.grid.shape
    centre = [size // 2 for size in shape]
    if site.whole_mask is not None:
        mask = np.reshape(site.whole_mask, (1,) * (len(shape) - site.whole_mask.ndim) + site.whole_mask.shape)
        for axis in range(len(shape)):
            with_nodes = np.flatnonzero(mask.any(axis=tuple(range(1, mask.ndim))))
            index = int(with_nodes[len(with_nodes) // 2])
            if len(mask) > 1:
                centre[axis] = index
            mask = mask[index]
    starts = (max(0, min(middle - _SIDE // 2, size - _SIDE)) for middle, size in zip(centre, shape, strict=True))
    return tuple(range(start, min(start + _SIDE, size)) for start, size in zip(starts, shape, strict=True))
