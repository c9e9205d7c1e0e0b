"""Pairs of scattered nodes in bins of distance and direction, which take the place of a grid's lags.

A million nodes have 5 × 10¹¹ pairs, nearly all of them far apart, so the bins hold a sample. It is drawn by pairing
nodes with their nearest neighbours, first among all nodes and then among ever fewer. That covers every scale from the
spacing to the size of the site, however the nodes cluster.

Angles and distances are measured after dividing by the model's lengths. Under strong anisotropy, a bin would otherwise
mix pairs that are almost fully correlated with pairs that are not correlated at all.

A bin's distance is the one along its direction that has the same scaled length. For `all`, it is along the model's
longest length. Empty bins are dropped, so one lag may have another distance in each direction.

The sample depends on neither the ensemble's seed nor the workers, and a run keeps it.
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
_BIN_RATIO = 1.3
_MOST_BINS = 40
# The first bin is centred on this quantile of the distances, so that a few very close pairs do not add empty bins.
_FIRST_BIN_QUANTILE = 0.002
# A bin keeps one pair for every eight nodes, within these limits. That costs far less than making a realization.
_NODES_FOR_A_PAIR = 8
_FEWEST_PAIRS = 256
_MOST_PAIRS = 1024
# At each scale, this many nodes are paired with this many neighbours. The next scale keeps a third of the nodes.
_CENTRES = 1024
_NEIGHBOURS = 24
_THINNING = 3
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
        edges = np.cumsum([0, *(in_bin.shape[1] for in_bin in pairs)])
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

    def pairs_among(self, present: AnyArray) -> Array:
        """`pairs` for each of a batch of masks."""
        return np.rint(self.products(present.astype(float)))

    def some_pairs(self, lag: int, count: int) -> AnyArray:
        """At most `count` of the pairs at a lag above zero, as an array of shape (2, pairs)."""
        pairs = slice(self.edges[lag - 1], self.edges[lag])
        return np.array([self.first[pairs][:count], self.second[pairs][:count]], int)

    def means(self, values: Array) -> Array:
        """From a value for each pair, the mean in each bin."""
        return np.add.reduceat(values, self.edges[:-1]) / np.diff(self.edges) if len(values) else values

    def spreads(self, deviations: Array) -> Array:
        """From a standard deviation for each node, the mean product over the pairs at each lag."""
        return np.asarray(self.products(np.nan_to_num(deviations)[None])[0] / self.pairs)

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
            ones = first[edges[lag - 1] : edges[lag]]
            others = second[edges[lag - 1] : edges[lag]]
            total = 0.0
            for pair in range(len(ones)):
                one = field[ones[pair]]
                other = field[others[pair]]
                term = 0.5 * (one - other) ** 2 if of_differences else one * other
                total += 0.0 if math.isnan(term) else term
            sums[row, lag] = total
    return sums


def binned_pairs(grid: Domain, scaling: Array | None, most_lags: int) -> tuple[PairBins, ...]:
    """The bins of each direction. `scaling` takes a lag to the space in which the model is isotropic."""
    nodes = existing_nodes(grid)
    random = np.random.default_rng(SEED)
    scaling = np.eye(grid.ndim) if scaling is None or grid.is_spherical else _with_finite_lengths(scaling, grid)
    places = np.column_stack(grid.positions(nodes))
    places = (places - (0.0 if grid.is_spherical else places[0])) @ scaling.T
    pairs = _candidates(places, random) if most_lags > 1 else np.empty((2, 0), int)
    lengths = np.linalg.norm(places[pairs[1]] - places[pairs[0]], axis=1)
    # Nodes at one place tell nothing that lag 0 does not.
    order = random.permutation(np.flatnonzero(lengths > 0))
    pairs = pairs[:, order]
    lengths = lengths[order]
    bin_of = _bin_numbers(lengths)
    most_pairs = int(np.clip(len(nodes) // _NODES_FOR_A_PAIR, _FEWEST_PAIRS, _MOST_PAIRS))
    by_direction = []
    for name, is_member, unit in _directions(grid, scaling, places[pairs[0]], places[pairs[1]]):
        bins = [np.flatnonzero(is_member & (bin_of == number))[:most_pairs] for number in np.unique(bin_of[is_member])]
        bins = bins[: most_lags - 1]
        distances = [unit * lengths[members].mean() for members in bins]
        in_bins = [nodes[pairs[:, members]] for members in bins]
        by_direction.append(PairBins.of(name, len(nodes), in_bins, distances))
    return tuple(by_direction)


def _with_finite_lengths(scaling: Array, grid: Domain) -> Array:
    """An infinite length would put all nodes along it at one place, so the size of the site stands in for it."""
    finite = scaling[scaling.any(axis=1)]
    if len(finite) == len(scaling):
        return scaling
    size = math.dist(*zip(*grid.bounds(), strict=True)) or 1.0
    if not len(finite):
        return np.eye(len(scaling)) / size
    _, inverse_lengths, principal = np.linalg.svd(finite)
    return np.vstack([finite, principal[len(finite) :] * min(1 / size, inverse_lengths.min())])


def _candidates(places: Array, random: np.random.Generator) -> AnyArray:
    """Distinct pairs at every scale, as an array of shape (2, pairs)."""
    kept = random.permutation(len(places))
    by_scale = []
    while len(kept) > _FEW_NODES:
        from scipy.spatial import KDTree  # slow to import, and a few nodes do not need it

        # Nodes at one place count once, or the neighbours of a pole would all be that pole.
        projections = places[kept] @ random.random(places.shape[1])
        _, firsts = np.unique(projections, return_index=True)
        distinct = kept[np.sort(firsts)]
        centres = distinct[:_CENTRES]
        tree = KDTree(places[distinct], balanced_tree=False, compact_nodes=False)
        neighbours = tree.query(places[centres], range(1, min(_NEIGHBOURS + 2, len(distinct) + 1)))[1]
        by_scale.append([np.repeat(centres, neighbours.shape[1]), distinct[neighbours.ravel()]])
        kept = kept[: max(len(kept) // _THINNING, _FEW_NODES)]
    by_scale.append([kept[ends] for ends in np.triu_indices(len(kept), 1)])
    low, high = np.sort(np.hstack(by_scale), axis=0)
    return np.array(np.divmod(np.unique(low * len(places) + high), len(places)))


def _bin_numbers(lengths: Array) -> AnyArray:
    """Bins grow geometrically. The first also takes the few pairs that are closer still."""
    if not lengths.size:
        return np.empty(0, int)
    logs = np.log(lengths / np.quantile(lengths, _FIRST_BIN_QUANTILE))
    width = max(math.log(_BIN_RATIO), logs.max() / (_MOST_BINS - 1))
    return np.asarray(np.maximum(np.rint(logs / width), 0), int)


def _directions(grid: Domain, scaling: Array, first: Array, second: Array) -> Iterator[tuple[str, AnyArray, float]]:
    """Each direction's name, which pairs lie along it, and the true distance along it of a scaled distance of 1."""
    lags = second - first
    if grid.is_spherical:
        lags = _east_and_north(lags, first + second)
        scaling = np.eye(2)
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
    lon = np.arctan2(y, x)
    lat = np.arctan2(z, np.hypot(x, y))
    outward = chords[:, 0] * np.cos(lon) + chords[:, 1] * np.sin(lon)
    east = chords[:, 1] * np.cos(lon) - chords[:, 0] * np.sin(lon)
    return np.column_stack([east, chords[:, 2] * np.cos(lat) - outward * np.sin(lat)])
