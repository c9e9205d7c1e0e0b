"""Sums of products of values some steps apart, along the axes and the diagonal of a grid."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.numerics.arrays import AnyArray, Array, slabs, spread_indices
from ensemble.numerics.jit import kernel, summing_kernel
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.panels import LINES, length_for_smaller_transform, panel_sums
from ensemble.reductions.moments import ratio

# Direct sums are faster than the FFT of a panel of lines up to the first number of lags, and faster than the FFT of
# single lines up to the second.
_FEW_LAGS = 48
_DIRECT_LAGS = 400
# A panel of longer lines no longer fits the second-level cache.
_LONGEST_IN_A_PANEL = 12_288
# Single lines are transformed in batches of about this many values, which do fit it.
_VALUES_IN_A_TRANSFORM = 2**16
# Lines are worked on side by side, in panels of about this many values, which fit the first-level cache.
_PANEL = 3600


@dataclass(frozen=True)
class Lines:
    """All the straight lines of nodes through a grid in one direction. A pair of nodes at a lag lies on one of them."""

    name: str
    grid: Domain = field(compare=False)
    moves: tuple[int, ...]  # 1 for each array axis that a step follows
    lags: int  # how many, counting lag zero

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @cached_property
    def pairs(self) -> Array:
        """The number of pairs of nodes at each lag. Both nodes of a pair must exist."""
        if self.grid.mask is not None:
            return np.asarray(np.rint(self.products(self.grid.mask[None].astype(float))[0]) + 0.0)
        lags = np.arange(self.lags, dtype=float)
        return np.asarray(math.prod(size - lags * move for size, move in zip(self.shape, self.moves, strict=True)))

    @cached_property
    def probe_lags(self) -> AnyArray:
        """The lags that the verdict's main test compares. Those past half the grid would only add noise."""
        lags = np.flatnonzero(self.pairs)
        chosen = np.unique(np.append(0, np.geomspace(1, max(1, len(lags) // 2), 10).astype(int)))
        return np.asarray(lags[chosen[: len(lags)]])

    def pairs_among(self, present: AnyArray) -> Array:
        """`pairs` for each of a batch of masks."""
        return np.rint(self.products(present.astype(float)))

    def ends(self, lag: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Where in a realization the first and the second nodes of the pairs at this lag are."""
        first = tuple(slice(size - lag * move) for size, move in zip(self.shape, self.moves, strict=True))
        return first, tuple(slice(lag * move, None) for move in self.moves)

    def pair_exists(self, lag: int) -> AnyArray:
        """For each pair of `ends`, whether neither of its nodes is masked."""
        first, second = self.ends(lag)
        mask = self.grid.mask
        return np.broadcast_to(True, self.shape)[first] if mask is None else mask[first] & mask[second]

    def some_pairs(self, lag: int, count: int) -> AnyArray:
        """The flat indices of at most `count` of the pairs at a lag, as an array of shape (2, pairs)."""
        exists = self.pair_exists(lag)
        # Chosen among the pairs that exist, without listing them all where all do.
        chosen = spread_indices(int(self.pairs[lag]), count + 1)[-count:]
        first = np.unravel_index(chosen if self.grid.mask is None else np.flatnonzero(exists)[chosen], exists.shape)
        second = tuple(index + lag * move for index, move in zip(first, self.moves, strict=True))
        return np.array([np.ravel_multi_index(index, self.shape) for index in (first, second)])

    @cached_property
    def distances(self) -> Array:
        """The distance at each lag. Along an uneven axis, that is the mean over the axis."""
        squares = np.zeros(self.lags)
        lags = np.arange(self.lags)
        for axis, move in zip(self.grid.axes.values(), self.moves[::-1], strict=True):
            if move and axis.step:
                squares += (lags * axis.step) ** 2
            elif move:
                sums = np.append(0, np.cumsum(axis.offsets))
                squares += ((sums[-1] - sums[lags] - sums[axis.size - lags]) / (axis.size - lags)) ** 2
        return np.sqrt(squares)

    def products(self, values: Array) -> Array:
        """For each of a batch of real arrays, the sum of products at each lag."""
        values = np.ascontiguousarray(values).reshape(len(values), -1)
        if self.lags == 1:
            return np.asarray(np.einsum("ij,ij->i", values, values)[:, None])
        starts, lengths, stride = _layout(self.shape, self.moves)
        sums = np.zeros((len(values), self.lags))
        groups, first = _panel_groups(self.shape, self.moves) if self.lags > _FEW_LAGS else ([], 0)
        for group in groups:
            of_group = panel_sums(values, *group, stride)[:, : self.lags]
            sums[:, : of_group.shape[1]] += of_group
        if first < len(starts) and min(self.lags, lengths[first]) <= _DIRECT_LAGS:
            width = min(len(starts) - first, max(8, _PANEL // lengths[first] // 8 * 8))
            _direct_sums(values, starts[first:], lengths[first:], stride, width, sums)
            return sums
        while first < len(starts):
            # Short lines, near the corners of a diagonal, get a shorter transform.
            lags = min(self.lags, lengths[first])
            size = fft.next_fast_len(lengths[first] + lags - 1, real=True)
            lines = slice(first, first + max(1, _VALUES_IN_A_TRANSFORM // size))
            for rows in slabs((len(values), len(starts[lines]), size), _VALUES_IN_A_TRANSFORM):
                padded = np.zeros((rows.stop - rows.start, len(starts[lines]), size))
                _gather(values[rows], starts[lines], lengths[lines], stride, padded)
                power = _power(fft.rfft(padded).view(float))
                sums[rows, :lags] += fft.irfft(power, size)[:, :lags]
            first = lines.stop
        return sums


# The pairs of nodes in one direction, by lag.
Lags = Lines | PairBins


def directions(grid: Domain, most_lags: int) -> tuple[Lines, ...]:
    """Along x, y, z and the diagonal of a domain that has `axes`."""
    moves = {name: tuple(int(name == dim) for dim in grid.dim_axes) for name in grid.names}
    diagonal = tuple(int(dim not in grid.axes_apart) for dim in grid.dims)
    if sum(diagonal) > 1:
        moves["diagonal"] = diagonal
    all_lines = []
    for name, move in moves.items():
        followed_sizes = [size for size, is_followed in zip(grid.shape, move, strict=True) if is_followed]
        all_lines.append(Lines(name, grid, move, min(most_lags, *followed_sizes)))
    return tuple(all_lines)


def mean_products(lags: Lags, rows: Array, grid: Domain) -> Array:
    """At each lag, the mean product over the pairs that exist, summed over the rows. NaN where there is no pair."""
    rows = masked(rows.reshape(len(rows), *grid.shape), grid.mask, 0.0)
    return ratio(lags.products(rows).sum(axis=0), lags.pairs)


@lru_cache(maxsize=64)
def _layout(shape: tuple[int, ...], moves: tuple[int, ...]) -> tuple[AnyArray, AnyArray, int]:
    """Where each line starts and how long it is, longest first, and the step between its nodes."""
    followed = np.flatnonzero(moves)
    starts = []
    lengths = []
    for axis in followed:  # a line starts on the first face that it touches
        face = [np.arange(int(i < axis and moves[i]), size if i != axis else 1) for i, size in enumerate(shape)]
        index = np.meshgrid(*face, indexing="ij")
        starts.append(np.ravel_multi_index(index, shape).ravel())
        lengths.append(np.min([shape[i] - index[i] for i in followed], axis=0).ravel())
    # Lines of about equal length stay in storage order, so that neighbours share their cache lines.
    start = np.concatenate(starts)
    length = np.concatenate(lengths)
    order = np.argsort(-length, kind="stable")
    return start[order], length[order], sum(math.prod(shape[i + 1 :]) for i in followed)


@lru_cache(maxsize=64)
def _panel_groups(shape: tuple[int, ...], moves: tuple[int, ...]) -> tuple[list[tuple[AnyArray, AnyArray]], int]:
    """Groups of lines that take the same size of FFT, as their starts and lengths, and the number of lines in all."""
    starts, lengths, _ = _layout(shape, moves)
    groups = []
    first = 0
    while len(starts) - first >= LINES // 2 and _FEW_LAGS < lengths[first] <= _LONGEST_IN_A_PANEL:
        last = int(np.count_nonzero(lengths > max(_FEW_LAGS, length_for_smaller_transform(lengths[first]))))
        order = first + np.argsort(starts[first:last])
        groups.append((starts[order], lengths[order]))
        first = last
    return groups, first


@kernel
def _gather(values: Array, starts: AnyArray, lengths: AnyArray, stride: int, out: Array) -> None:
    """Copy each line to a row of `out`."""
    for row in range(len(values)):
        for first in range(0, len(starts), 8):
            for i in range(lengths[first]):
                for line in range(first, min(first + 8, len(starts))):
                    if i < lengths[line]:
                        out[row, line, i] = values[row, starts[line] + i * stride]


@summing_kernel
def _power(modes: Array) -> Array:
    """The squared magnitudes, summed over the lines. Real and imaginary parts alternate in `modes`."""
    power = np.zeros((len(modes), modes.shape[2] // 2))
    for row in range(len(modes)):
        for line in modes[row]:
            for k in range(power.shape[1]):
                power[row, k] += line[2 * k] ** 2 + line[2 * k + 1] ** 2
    return power


@summing_kernel
def _direct_sums(values: Array, starts: AnyArray, lengths: AnyArray, stride: int, width: int, sums: Array) -> None:
    """Add the products at each lag to `sums`, without an FFT.

    `width` lines are interleaved in one array, so the sum at a lag is one long dot product of that array with itself,
    shifted. Eight lags are summed in one loop, which reads each value once for all eight.
    """
    memory = np.zeros((lengths[0] + 8) * width + 8)
    panel = memory[(-memory.ctypes.data % 64) // 8 :]  # aligned to a cache line
    for row in range(len(values)):
        field = values[row]
        out = sums[row]
        for first in range(0, len(starts), width):
            count = min(width, len(starts) - first)
            length = lengths[first]
            origins = starts[first : first + count]
            if count == width and lengths[first + count - 1] == length:
                if (origins[1:] - origins[:-1] == 1).all():
                    for i in range(length):
                        source = field[origins[0] + i * stride :]
                        target = panel[i * width :]
                        for line in range(width):
                            target[line] = source[line]
                else:
                    for i in range(length):
                        source = field[i * stride :]
                        target = panel[i * width :]
                        for line in range(width):
                            target[line] = source[np.uint64(origins[line])]
            else:
                panel[: length * width] = 0.0
                for line in range(count):
                    for i in range(lengths[first + line]):
                        panel[np.uint64(i * width + line)] = field[np.uint64(origins[line] + i * stride)]
            panel[length * width : (length + 8) * width] = 0.0
            for lag in range(0, min(len(out), length), 8):
                p0 = panel[lag * width :]
                p1 = panel[(lag + 1) * width :]
                p2 = panel[(lag + 2) * width :]
                p3 = panel[(lag + 3) * width :]
                p4 = panel[(lag + 4) * width :]
                p5 = panel[(lag + 5) * width :]
                p6 = panel[(lag + 6) * width :]
                p7 = panel[(lag + 7) * width :]
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
                for k in range((length - lag) * width):
                    value = panel[k]
                    s0 += value * p0[k]
                    s1 += value * p1[k]
                    s2 += value * p2[k]
                    s3 += value * p3[k]
                    s4 += value * p4[k]
                    s5 += value * p5[k]
                    s6 += value * p6[k]
                    s7 += value * p7[k]
                totals = (s0, s1, s2, s3, s4, s5, s6, s7)
                for k in range(min(8, len(out) - lag)):
                    out[lag + k] += totals[k]
