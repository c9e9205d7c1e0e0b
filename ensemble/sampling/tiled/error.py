"""The covariance that a pyramid really samples, computed from its kernels, and its largest error."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array, tabulate
from ensemble.sampling.tiled.design import halved_strides
from ensemble.sampling.tiled.pyramid import Pyramid

# For one axis, the first and the second node of some pairs.
Pairs = tuple[AnyArray, AnyArray]

# How many pairs are taken along each axis for each lattice, in one, two and three dimensions.
_PAIRS = (1024, 256, 80)
# Not all pairs are looked at, so the error that is found is stated this much larger.
_MARGIN = 1.5


def _autocorrelation(kernel: Array) -> Array:
    """The covariance of a moving average, by lag, with lag zero at the centre."""
    shape = [2 * size - 1 for size in kernel.shape]
    sizes = [fft.next_fast_len(size, real=True) for size in shape]
    return np.asarray(fft.irfftn(fft.rfftn(kernel, sizes) ** 2, sizes)[tuple(map(slice, shape))])


class _Dependence:
    """How some nodes along one axis depend on the nodes of a coarser lattice: by `weights`, from `first` on."""

    def __init__(self, nodes: AnyArray) -> None:
        self.first = nodes
        self.weights = np.ones((len(nodes), 1))

    def flatten(self) -> None:
        self.first = np.zeros_like(self.first)
        self.weights = self.weights.sum(axis=1, keepdims=True)

    def coarsen(self, rule: Array) -> None:
        width = self.weights.shape[1]
        parity = self.first % 2
        step = np.zeros((width + 1, width // 2 + len(rule)))
        for node in range(width + 1):
            step[node, node // 2 : node // 2 + len(rule)] = rule[:, node % 2]
        self.first = self.first // 2
        self.weights = np.where(parity[:, None], self.weights @ step[1:], self.weights @ step[:-1])

    def by_lag(self, other: "_Dependence", radius: int) -> Array:
        """For each pair of nodes, the weight of each lag of the lattice from -radius to radius."""
        width = self.weights.shape[1]
        matrix = np.zeros((len(self.first), 2 * radius + 1))
        near = np.flatnonzero(np.abs(other.first - self.first) < radius + width)
        sums = np.zeros((len(near), 2 * width - 1))
        for node in range(width):
            sums[:, width - 1 - node : 2 * width - 1 - node] += self.weights[near, node, None] * other.weights[near]
        lags = (other.first - self.first)[near, None] + np.arange(1 - width, width)
        rows, columns = np.nonzero(np.abs(lags) <= radius)
        matrix[near[rows], lags[rows, columns] + radius] = sums[rows, columns]
        return matrix


class SampledCovariance:
    def __init__(self, pyramid: Pyramid) -> None:
        self.scales = pyramid.scales
        self.tables = [None if scale.kernel is None else _autocorrelation(scale.kernel) for scale in self.scales]

    def between(self, pairs: Sequence[Pairs]) -> Array:
        """For every combination of one pair of nodes along each axis."""
        ends = [(_Dependence(first), _Dependence(second)) for first, second in pairs]
        total = np.zeros([len(first) for first, _ in pairs])
        for scale, table in zip(self.scales, self.tables, strict=True):
            for axis in np.flatnonzero(scale.is_flat).tolist():
                for end in ends[axis]:
                    end.flatten()
            if table is not None:
                matrices = [a.by_lag(b, size // 2) for (a, b), size in zip(ends, table.shape, strict=True)]
                rows = [np.flatnonzero(matrix.any(axis=1)) for matrix in matrices]
                for matrix, used in zip(matrices, rows, strict=True):
                    table = np.tensordot(table, matrix[used], (0, 1))
                total[np.ix_(*rows)] += table
            for axis, rule in enumerate(scale.interpolations):
                if rule:
                    for end in ends[axis]:
                        end.coarsen(rule.weights)
        return total


def largest_error(pyramid: Pyramid, covariance: Covariance, steps: Sequence[float], shape: Sequence[int]) -> float:
    """The largest difference from the covariance, over some million pairs of nodes.

    For each lattice the lags cover all that its kernel reaches, and the nodes lie anywhere within its cells. A last
    set of lags covers the whole grid.
    """
    sampled = SampledCovariance(pyramid)
    strides = [1] * len(shape)
    reaches = []
    for scale in pyramid.scales:
        reaches.append([(2 * halo + 16) * stride for halo, stride in zip(scale.halo, strides, strict=True)])
        strides = halved_strides(strides, [rule is not None for rule in scale.interpolations])
    ndim = len([size for size in shape if size > 1])
    longest_lags = [size - 1 for size in shape]
    within_grid = [tuple(map(min, reach, longest_lags)) for reach in (*reaches, shape)]
    largest = 0.0
    for reach in dict.fromkeys(within_grid):
        pairs = [_pairs(size, lag, _PAIRS[ndim - 1]) for size, lag in zip(shape, reach, strict=True)]
        lags = [(second - first) * step for (first, second), step in zip(pairs, steps, strict=True)]
        wrong = sampled.between(pairs) - tabulate(lambda mesh: covariance.at(mesh[::-1]), lags)
        largest = max(largest, float(np.nan_to_num(np.abs(wrong).max(), nan=np.inf)))
    return _MARGIN * largest


def _pairs(size: int, reach: int, count: int) -> Pairs:
    """Lags of both signs up to `reach`, closer together near zero, from places that follow no period."""
    if size**2 <= count:
        first, second = np.divmod(np.arange(size**2), size)
        return first, second
    even = np.linspace(-1, 1, count - 8)
    lags = np.append(np.zeros(8, int), np.rint(reach * even * (1 + np.abs(even)) / 2).astype(int))
    places = np.arange(len(lags)) * (np.sqrt(5) - 1) / 2 % 1
    first = np.maximum(-lags, 0) + (places * np.minimum(size - np.abs(lags), 2**40)).astype(int)
    return first, first + lags
