"""The order in which scattered places are drawn, and the earlier places that each is kriged from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import BLAS_COST, COVARIANCE_COST
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.sampling.scattered.stencil import MOST_NODES

# No budget cuts a stencil or a list of neighbours below these sizes, since the error would grow for little gain.
_FEWEST_NODES = 48
_FEWEST_NEIGHBOURS = 32
# Fewer places than this stay in the CPU's cache in any order.
_CACHED_PLACES = 4096
# Cells are halved at most this often, which tells apart places that differ by 1e-12 of the site.
_MOST_HALVINGS = 40
# Unless places crowd, the order of the last few hardly matters.
_ORDERED_SHARE = 0.98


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
        covariances = places * (nodes + places)
        products = (places / 2 + 1) * nodes**2 + places**2 * (nodes + places)
        return float((COVARIANCE_COST * covariances + BLAS_COST * products).sum())

    def most_nodes(self, budget: float) -> int:
        """The largest stencil that `budget` pays for."""
        sizes = np.geomspace(_FEWEST_NODES, MOST_NODES, 40).astype(int).tolist()
        return max((nodes for nodes in sizes if self.set_up_cost(nodes) <= budget), default=_FEWEST_NODES)


def earlier_neighbours(views: Sequence[Array], most: int, radius: float, keeps_scales: bool = False) -> Neighbours:
    """Up to `most` within `radius`, the nearest first.

    A view has one row of coordinates for each place. In the first, the covariance is about isotropic. Any others
    measure nearness in other ways, and each has an equal share of the neighbours.

    Places are sorted in batches for speed. Where they crowd, one batch spans many scales, and the first of a crowd may
    then find no earlier place among its nearest. `keeps_scales` prevents that, by ending a batch with each scale.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    places = views[0]
    order, scale_ends = _coarse_to_fine(places, 1.0 if keeps_scales else _ORDERED_SHARE)
    nearest = np.zeros((len(places), most), np.int32)
    counts = np.zeros(len(places), np.int32)
    # Each batch adds a quarter to those before it, so most of a place's nearest neighbours in the tree are earlier.
    asked = 5 * most // 4 // len(views) + 2
    start = 0
    while start < len(places):
        stop = min(len(places), max(asked - 1, start + 1, start + start // 4))
        if keeps_scales and start >= asked - 1:
            stop = min([stop, *(end for end in scale_ends if end > start)])
        if start > _CACHED_PLACES:  # neighbours in space become neighbours in memory
            batch = order[start:stop]
            order[start:stop] = batch[KDTree(places[batch], 64, balanced_tree=False).indices]
        trees = [KDTree(view[order[:stop]], balanced_tree=False) for view in views]
        for part in slabs((stop - start, most)):
            ranks = np.arange(start, stop)[part]
            lists = [tree.query(tree.data[ranks], k=asked, distance_upper_bound=radius)[1] for tree in trees]
            candidates = np.stack(lists, axis=-1).reshape(len(ranks), -1)
            is_earlier = candidates < ranks[:, None]
            if len(views) > 1:  # several views may name the same place
                is_earlier &= _is_first_in_row(candidates)
            first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :most]
            nearest[ranks] = np.take_along_axis(candidates, first, 1)
            counts[ranks] = np.minimum(is_earlier.sum(1), most)
        start = stop
    gaps = np.where(counts > 0, np.linalg.norm(places[order] - places[order[nearest[:, 0]]], axis=1), np.inf)
    return Neighbours(order, nearest, counts, gaps)


def _is_first_in_row(values: AnyArray) -> AnyArray:
    """Which entries have not stood earlier in their row."""
    rising = np.argsort(values, axis=1, kind="stable")
    is_new = np.diff(np.take_along_axis(values, rising, 1), axis=1, prepend=-1) != 0
    is_first = np.empty(values.shape, bool)
    np.put_along_axis(is_first, rising, is_new, 1)
    return is_first


def _coarse_to_fine(places: Array, share: float) -> tuple[AnyArray, list[int]]:
    """An order in which each place is far from those before it (Guinness 2018), found by halving cells.

    In a random order, a crowd of places would fill all the neighbours of those around it, from one side. Halving stops
    once that `share` is in order. Also returns where each size of cell ends in the order.
    """
    order = np.random.default_rng(0).permutation(len(places))
    done = 0
    if not len(places):
        return order, []
    ends = []
    shares = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)
    # Large odd factors turn a cell's indices into one number, which two cells all but never share.
    scramble = np.array([0x2545F4914F6CDD1D, 0x1B873593CC9E2D51, 0x27D4EB2F165667C5])[: places.shape[1]]
    for level in range(_MOST_HALVINGS):
        cells = (shares[order] * 2.0**level).astype(np.int64) @ scramble
        firsts = np.unique(cells, return_index=True)[1]
        is_next = np.zeros(len(places), bool)
        is_next[firsts[firsts >= done]] = True
        order[done:] = order[done:][np.argsort(~is_next[done:], kind="stable")]
        done += int(is_next.sum())
        ends.append(done)
        if done >= share * len(places):
            break
    return order, ends
