"""A sparse approximate inverse of a grid's covariance matrix (Vecchia 1988), which speeds up conjugate gradients.

As in sequential Gaussian simulation, nodes are visited from coarse to fine, and each is kriged from its nearest earlier
nodes. The scaled kriging errors are nearly independent, so the sparse matrix W that gives them has Wᵀ W ≈ C⁻¹. This
holds for rough and smooth models alike, and also at the grid's edges, where an FFT preconditioner fails.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ensemble.core.machine import require_memory
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.operators.lattice import Lattice, fading_terms


@dataclass(frozen=True, eq=False)
class VecchiaPreconditioner(Saveable):
    """The sparse matrix W. Row i has the weights `patterns[pattern_of[i]]` in the columns `nodes[i]`."""

    stored_as = "Whitening"

    nodes: AnyArray
    patterns: Array
    pattern_of: AnyArray

    @cached_property
    def matrix(self) -> Any:
        rows, width = self.nodes.shape
        entries = self.patterns[self.pattern_of].ravel(), self.nodes.ravel(), np.arange(rows + 1) * width
        return sparse.csr_array(entries, shape=(rows, rows))

    def inverse_times(self, values: Array) -> Array:
        return np.ascontiguousarray((self.matrix.T @ (self.matrix @ values.T)).T)


def lattice_preconditioner(lattice: Lattice, floor: float, neighbours: int) -> VecchiaPreconditioner:
    """Krige each node from that many earlier neighbours, with the nugget `floor`."""
    width = 1 + neighbours
    require_memory(32 * width * lattice.size, "a preconditioner")
    index = np.indices(lattice.nodes).reshape(len(lattice.nodes), -1).T
    nodes = _earlier_neighbours(index, _places(lattice, index), width)
    # Nodes whose neighbours lie at the same offsets share their weights. A hash of the offsets finds these patterns.
    keys = np.empty(len(index), np.int64)
    hash_weights = np.random.default_rng(0).integers(2**62, size=(width, index.shape[1]))
    for rows in slabs(nodes.shape):
        keys[rows] = ((index[nodes[rows]] - index[rows, None]) * hash_weights).sum(axis=(1, 2))
    _, examples, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
    patterns = np.empty((len(examples), width))
    for rows in slabs((len(examples), width, width)):
        group = nodes[examples[rows]]
        lags = index[group][:, :, None] - index[group][:, None]
        present = (group != group[:, :1]) | (np.arange(width) == 0)
        matrices = lattice.at(list(np.moveaxis(lags, -1, 0) * 1.0)) * (present[:, :, None] & present[:, None])
        columns = np.linalg.solve(matrices + floor * np.eye(width), np.eye(width)[:, :1])[..., 0]
        patterns[rows] = columns / np.sqrt(columns[:, :1])
    return VecchiaPreconditioner(nodes, patterns, pattern_of.astype(np.int32))


def _places(lattice: Lattice, index: AnyArray) -> Array:
    """Positions in which the covariance is about isotropic, skewed and warped a little so that no distances tie."""
    ndim = index.shape[1]
    counts = index @ (np.eye(ndim) + 1e-3 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])[:ndim, :ndim])
    counts += 1e-5 * counts**2 / counts.max()
    lags = lattice.lags(list(counts.T))
    radial = fading_terms(lattice.covariance)
    return np.column_stack(np.broadcast_arrays(*(radial[0].scaled(lags) if radial else lags)))


def _earlier_neighbours(index: AnyArray, places: Array, width: int) -> AnyArray:
    """For each node: itself, then its nearest earlier nodes. If there are too few, it is repeated to fill the row."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    joined = np.bitwise_or.reduce(index, axis=1)
    spacing = np.where(joined, joined & -joined, 2 * index.max() + 2)
    odd = (index & spacing[:, None]) > 0
    # Within a level: the centres of cells, then of faces, then of edges.
    order = np.lexsort((odd @ 2 ** np.arange(index.shape[1]), -odd.sum(axis=1), -spacing))
    nodes = np.empty((len(index), width), np.int32)
    changes = np.diff(np.column_stack([spacing, odd])[order], axis=0).any(axis=1)
    ends = [*np.flatnonzero(changes) + 1, len(order)]
    for start, stop in zip([0, *ends], ends, strict=False):
        tree = KDTree(places[order[:stop]])
        for part in slabs((stop - start, width)):
            ranks = np.arange(start, stop)[part]
            _, candidates = tree.query(places[order[ranks]], k=3 * width // 2 + 1)
            nearest = np.argsort(candidates > ranks[:, None], axis=1, kind="stable")[:, :width]
            nodes[order[ranks]] = order[np.minimum(np.take_along_axis(candidates, nearest, axis=1), ranks[:, None])]
    return nodes
