"""The order in which scattered places are drawn, and the earlier places that each is kriged from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import BLAS_COST, COVARIANCE_COST
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.sampling.scattered.stencil import MOST_NODES

_FEWEST_NODES, _FEWEST_NEIGHBOURS = 48, 32


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The order in which places are drawn, and the earlier places that each one is kriged from."""

    order: AnyArray
    nearest: AnyArray  # positions in the order, the nearest first; only the first `counts` of a row hold one
    counts: AnyArray
    gaps: Array  # the distance to the nearest earlier place

    def tapered(self, cell: float) -> "Neighbours":
        """With fewer neighbours for places that are close to an earlier one, and so have little variance left."""
        most = self.nearest.shape[1] * np.sqrt(np.minimum(2 * self.gaps / cell, 1.0))
        fewest = max(_FEWEST_NEIGHBOURS, self.nearest.shape[1] // 4)
        return replace(self, counts=np.minimum(self.counts, np.maximum(most, fewest).astype(np.int32)))

    def set_up_cost(self, nodes: int) -> float:
        """Nominal nanoseconds for all the kriging weights, with a stencil of that many nodes."""
        places = self.counts + 1.0
        covariances, products = places * (nodes + places), (places / 2 + 1) * nodes**2 + places**2 * (nodes + places)
        return float((COVARIANCE_COST * covariances + BLAS_COST * products).sum())

    def most_nodes(self, budget: float) -> int:
        """The largest stencil that `budget` pays for."""
        sizes = np.geomspace(_FEWEST_NODES, MOST_NODES, 40).astype(int).tolist()
        return max((nodes for nodes in sizes if self.set_up_cost(nodes) <= budget), default=_FEWEST_NODES)


def earlier_neighbours(views: Sequence[Array], most: int, radius: float) -> Neighbours:
    """Up to `most` within `radius`, the nearest first.

    A view has one row of coordinates for each place. In the first, the covariance is about isotropic. Any others
    measure nearness in other ways, and each has an equal share of the neighbours.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    places, order = views[0], _coarse_to_fine(views[0])
    nearest, counts = np.zeros((len(places), most), np.int32), np.zeros(len(places), np.int32)
    # Each batch adds a quarter to those before it, so most of a place's nearest neighbours in the tree are earlier.
    start, asked = 0, 5 * most // 4 // len(views) + 2
    while start < len(places):
        stop = min(len(places), max(asked - 1, start + 1, start + start // 4))
        if start > 4096:  # neighbours in space become neighbours in memory
            order[start:stop] = order[start:stop][KDTree(places[order[start:stop]], 64, balanced_tree=False).indices]
        trees = [KDTree(view[order[:stop]], balanced_tree=False) for view in views]
        for part in slabs((stop - start, most)):
            ranks = np.arange(start, stop)[part]
            lists = [tree.query(tree.data[ranks], k=asked, distance_upper_bound=radius)[1] for tree in trees]
            found = np.stack(lists, axis=-1).reshape(len(ranks), -1)
            is_earlier = (found < ranks[:, None]) & (len(views) == 1 or _is_first_in_row(found))
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :most]
            nearest[ranks], counts[ranks] = np.take_along_axis(found, first, 1), np.minimum(is_earlier.sum(1), most)
        start = stop
    gaps = np.where(counts > 0, np.linalg.norm(places[order] - places[order[nearest[:, 0]]], axis=1), np.inf)
    return Neighbours(order, nearest, counts, gaps)


def _is_first_in_row(values: AnyArray) -> AnyArray:
    """Which entries have not stood earlier in their row."""
    rising, is_first = np.argsort(values, axis=1, kind="stable"), np.empty(values.shape, bool)
    np.put_along_axis(is_first, rising, np.diff(np.take_along_axis(values, rising, 1), axis=1, prepend=-1) != 0, 1)
    return is_first


def _coarse_to_fine(places: Array) -> AnyArray:
    """An order in which each place is far from those before it (Guinness 2018), found by halving cells.

    In a random order, a crowd of places would fill all the neighbours of those around it, from one side.
    """
    order, done = np.random.default_rng(0).permutation(len(places)), 0
    if not len(places):
        return order
    shares = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)
    scramble = np.array([0x2545F4914F6CDD1D, 0x1B873593CC9E2D51, 0x27D4EB2F165667C5])[: places.shape[1]]
    for level in range(40):
        cells = (shares[order] * 2.0**level).astype(np.int64) @ scramble
        firsts = np.unique(cells, return_index=True)[1]
        is_next = np.zeros(len(places), bool)
        is_next[firsts[firsts >= done]] = True
        order[done:] = order[done:][np.argsort(~is_next[done:], kind="stable")]
        if (done := done + int(is_next.sum())) >= 0.98 * len(places):
            break
    return order
