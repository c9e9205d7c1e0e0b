"""Pairs of scattered nodes in bins of distance and direction, which take the place of a grid's lags.

A million nodes have 5 × 10¹¹ pairs, nearly all of them far apart, so the bins hold a sample. It is drawn by pairing
nodes with their nearest neighbours, first among all nodes and then among ever fewer. That covers every scale from the
spacing to the size of the site, however the nodes cluster.

Angles and distances are measured after dividing by the model's lengths. Under strong anisotropy, a bin would otherwise
mix pairs that are almost fully correlated with pairs that are not correlated at all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import summing_kernel

SEED = 0
# A pair belongs to a direction if it is within this many degrees of it.
ANGLE_TOLERANCE = 22.5
# Each bin reaches this many times as far as the one before, or more if there would be too many bins.
_BIN_RATIO, _MOST_BINS = 1.3, 40
# A bin keeps one pair for every eight nodes, within these limits. That costs far less than making a realization.
_FEWEST_PAIRS, _MOST_PAIRS = 256, 1024
# At each scale, this many nodes are paired with this many neighbours. The next scale keeps a third of the nodes.
_CENTRES, _NEIGHBOURS, _THINNING = 1024, 24, 3
# Among so few nodes, every pair is a candidate.
_FEW_NODES = 300


@dataclass(frozen=True, eq=False)
class PairBins(Saveable):
    """The bins of one direction. Lag 0 pairs every node with itself, and lag k is the k-th bin that has pairs."""

    name: str
    nodes: int  # how many exist
    first: AnyArray  # the flat indices of each pair's two nodes, bin after bin
    second: AnyArray
    edges: AnyArray  # where each bin starts among the pairs, and where the last one ends
    distances: Array  # at each lag, the mean over its pairs

    @classmethod
    def of(cls, name: str, nodes: int, pairs: list[AnyArray], distances: list[float]) -> Self:
        """From an array of shape (2, pairs) and a distance for each bin."""
        first, second = np.hstack([np.empty((2, 0), int), *pairs]).astype(np.uint32 if nodes < 2**31 else np.uint64)
        edges = np.cumsum([0, *(item.shape[1] for item in pairs)])
        return cls(name, nodes, first, second, edges, np.array([0.0, *distances]))

    @property
    def lags(self) -> int:
        return len(self.edges)

    @property
    def pairs(self) -> Array:
        """The number of pairs of nodes at each lag."""
        return np.append(self.nodes, np.diff(self.edges)).astype(float)

    @property
    def probe_lags(self) -> AnyArray:
        """The lags that the verdict's main test compares."""
        return np.unique(np.append(0, np.linspace(1, self.lags - 1, 10).round().astype(int)))[: self.lags]

    def some_pairs(self, lag: int, count: int) -> AnyArray:
        """At most `count` of the pairs at a lag above zero, as an array of shape (2, pairs)."""
        pairs = slice(self.edges[lag - 1], self.edges[lag])
        return np.array([self.first[pairs][:count], self.second[pairs][:count]], int)

    def means(self, values: Array) -> Array:
        """From a value for each pair, the mean in each bin."""
        return np.add.reduceat(values, self.edges[:-1]) / np.diff(self.edges) if len(values) else values

    def products(self, values: Array) -> Array:
        """For each of a batch of real arrays, the sum of products at each lag."""
        values = np.ascontiguousarray(values).reshape(len(values), -1)
        sums = _sums(values, self.first, self.second, self.edges, False)
        sums[:, 0] = np.einsum("ij,ij->i", values, values)
        return sums

    def half_squares(self, values: Array) -> Array:
        """The same for half the squared differences. Pairs with a NaN are left out."""
        return _sums(np.ascontiguousarray(values).reshape(len(values), -1), self.first, self.second, self.edges, True)


@summing_kernel
def _sums(values: Array, first: AnyArray, second: AnyArray, edges: AnyArray, of_differences: bool) -> Array:
    sums = np.zeros((len(values), len(edges)))
    for row in range(len(values)):
        field = values[row]
        for lag in range(1, len(edges)):
            ones, others = first[edges[lag - 1] : edges[lag]], second[edges[lag - 1] : edges[lag]]
            total = 0.0
            for pair in range(len(ones)):
                one, other = field[ones[pair]], field[others[pair]]
                term = 0.5 * (one - other) ** 2 if of_differences else one * other
                total += 0.0 if math.isnan(term) else term
            sums[row, lag] = total
    return sums


def binned_pairs(grid: Domain, scaling: Array | None, most_lags: int) -> tuple[PairBins, ...]:
    """The bins of each direction. `scaling` takes a lag to the space in which the model is isotropic."""
    nodes, random = existing_nodes(grid), np.random.default_rng(SEED)
    scaling = np.eye(grid.ndim) if scaling is None or grid.is_spherical else scaling
    places = np.column_stack(grid.positions(nodes))
    places = (places - (0.0 if grid.is_spherical else places[0])) @ scaling.T
    pairs = _candidates(places, random) if most_lags > 1 else np.empty((2, 0), int)
    lengths = np.linalg.norm(places[pairs[1]] - places[pairs[0]], axis=1)
    # Nodes at one place tell nothing that lag 0 does not.
    order = random.permutation(np.flatnonzero(lengths > 0))
    pairs, lengths = pairs[:, order], lengths[order]
    bin_of, most_pairs = _bin_numbers(lengths), int(np.clip(len(nodes) // 8, _FEWEST_PAIRS, _MOST_PAIRS))
    found = []
    for name, is_member, unit in _directions(grid, scaling, places[pairs[0]], places[pairs[1]]):
        bins = [np.flatnonzero(is_member & (bin_of == number))[:most_pairs] for number in np.unique(bin_of[is_member])]
        bins = bins[: most_lags - 1]
        distances = [unit * lengths[members].mean() for members in bins]
        found.append(PairBins.of(name, len(nodes), [nodes[pairs[:, members]] for members in bins], distances))
    return tuple(found)


def _candidates(places: Array, random: np.random.Generator) -> AnyArray:
    """Distinct pairs at every scale, as an array of shape (2, pairs)."""
    kept, found = random.permutation(len(places)), []
    while len(kept) > _FEW_NODES:
        from scipy.spatial import KDTree  # slow to import, and a few nodes do not need it

        # Nodes at one place count once, or the neighbours of a pole would all be that pole.
        distinct = kept[np.sort(np.unique(places[kept] @ random.random(places.shape[1]), return_index=True)[1])]
        centres, tree = distinct[:_CENTRES], KDTree(places[distinct], balanced_tree=False, compact_nodes=False)
        neighbours = tree.query(places[centres], range(1, min(_NEIGHBOURS + 2, len(distinct) + 1)))[1]
        found.append([np.repeat(centres, neighbours.shape[1]), distinct[neighbours.ravel()]])
        kept = kept[: max(len(kept) // _THINNING, _FEW_NODES)]
    found.append([kept[ends] for ends in np.triu_indices(len(kept), 1)])
    low, high = np.sort(np.hstack(found), axis=0)
    return np.array(np.divmod(np.unique(low * len(places) + high), len(places)))


def _bin_numbers(lengths: Array) -> AnyArray:
    """Bins grow geometrically. The first also takes the few pairs that are closer still."""
    if not lengths.size:
        return np.empty(0, int)
    logs = np.log(lengths / np.quantile(lengths, 0.002))
    width = max(math.log(_BIN_RATIO), logs.max() / (_MOST_BINS - 1))
    return np.asarray(np.maximum(np.rint(logs / width), 0), int)


def _directions(grid: Domain, scaling: Array, first: Array, second: Array) -> Iterator[tuple[str, AnyArray, float]]:
    """Each direction's name, which pairs lie along it, and the true distance along it of a scaled distance of 1."""
    lags = second - first
    if grid.is_spherical:
        lags, scaling = _east_and_north(lags, first + second), np.eye(2)
    vectors = dict(zip(grid.names, np.eye(len(scaling)), strict=True))
    _, inverse_lengths, principal = np.linalg.svd(scaling)
    if len(scaling) > 1:
        vectors["diagonal"] = np.ones(len(scaling)) / math.sqrt(len(scaling))
    metric = scaling.T @ scaling
    if np.abs(np.triu(metric, 1)).max() > 1e-9 * metric.max():  # the anisotropy does not follow the axes
        vectors |= {"major": principal[-1], "minor": principal[0]}
    least = math.cos(math.radians(ANGLE_TOLERANCE)) * np.linalg.norm(lags, axis=1)
    for name, vector in vectors.items():
        unit = 1 / float(np.linalg.norm(scaling @ vector))
        yield name, np.abs(lags @ (unit * scaling @ vector)) >= least, unit
    if len(scaling) > 1:
        yield "all", np.ones(len(lags), bool), 1 / inverse_lengths[-1]


def _east_and_north(chords: Array, middles: Array) -> Array:
    """The components of chords through the sphere, as seen on the map half way between their ends."""
    x, y, z = middles.T
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    outward = chords[:, 0] * np.cos(lon) + chords[:, 1] * np.sin(lon)
    east = chords[:, 1] * np.cos(lon) - chords[:, 0] * np.sin(lon)
    return np.column_stack([east, chords[:, 2] * np.cos(lat) - outward * np.sin(lat)])
