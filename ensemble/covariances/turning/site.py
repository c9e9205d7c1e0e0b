"""The grid and the observed places to which a direction that varies is tied."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError
from ensemble.covariances.turning.angle_map import steps_from_first_node
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array

# Separate samples at one place are moved apart later, by less than this many steps. Here they stay one place.
_SAME_PLACE = 1e-4


class Site:
    """Copies of a model share it, and so its expansions. Its indices count the nodes, and then `places`."""

    def __init__(self, grid: Domain, at_nodes: Array, observed: Sequence[Array]) -> None:
        rows = np.column_stack(observed) if len(observed) else np.zeros((0, grid.ndim))
        distinct = np.unique(rows, axis=0)
        if len(distinct) > MOST_DENSE_OBSERVATIONS:
            raise InputError(
                f"are at {len(distinct):,} places, but more than {MOST_DENSE_OBSERVATIONS:,} are not built for an "
                "angle that is a map. Thin or average them.",
                "observations",
            )
        self.grid = grid
        self.at_nodes = at_nodes  # degrees
        nodes = grid.nodes_at(list(distinct.T))
        self.places = distinct[nodes < 0]
        self.observed = np.union1d(nodes[nodes >= 0], grid.size + np.arange(len(self.places)))
        self.expansions: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"expansions": {}}

    def is_on(self, grid: Domain, is_in_frame: bool) -> bool:
        ours = self.grid.own_frame() if is_in_frame and not grid.has_own_frame else self.grid
        return grid is ours or grid.with_mask(None) == ours.with_mask(None)

    def observes(self, places: Sequence[Array]) -> bool:
        return not len(places) or bool(np.isin(self.indices(places), self.observed).all())

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        places = steps_from_first_node(self.grid, list(self.places.T))
        nodes = np.unravel_index(self.observed[self.observed < self.grid.size], self.grid.shape)
        return KDTree(np.vstack([np.column_stack(nodes), places]))

    def indices(self, positions: Sequence[Array]) -> AnyArray:
        """It is −1 for a position that is neither a node nor observed."""
        arrays = np.broadcast_arrays(*positions)
        flat = [array.ravel() for array in arrays]
        indices = np.array(self.grid.nodes_at(flat))
        between = np.flatnonzero(indices < 0)
        if len(between) and len(self.observed):
            steps = steps_from_first_node(self.grid, [axis[between] for axis in flat])
            nearest = self._tree.query(steps, distance_upper_bound=_SAME_PLACE)[1]
            indices[between] = np.append(self.observed, -1)[nearest]
        return indices.reshape(arrays[0].shape)
