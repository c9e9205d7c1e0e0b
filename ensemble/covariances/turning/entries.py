"""Entries of the matrix B Bᵀ of a `TurningMap`, by the cheapest of four exact ways. Indices count its values."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, sparse

from ensemble.core.costs import BLAS_COST, FOURIER_COST
from ensemble.covariances.turning.linear_map import TurningMap
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs
from ensemble.numerics.torus import table_of

# Nominal nanoseconds for one element of a NumPy operation that waits for memory.
_PASS_COST = 3.0


def block_cost(linear: TurningMap, rows: int, columns: int) -> float:
    return min(_gram_cost(linear, rows, columns), min(rows, columns) * row_cost(linear))


def row_cost(linear: TurningMap) -> float:
    return 2 * FOURIER_COST * len(linear.roots) * linear.noise_size


def _gram_cost(linear: TurningMap, rows: int, columns: int) -> float:
    each = 2 * _PASS_COST + BLAS_COST * len(linear.roots)
    return linear.noise_size * (BLAS_COST * rows * columns + each * (rows + columns))


def block(linear: TurningMap, rows: AnyArray, columns: AnyArray) -> Array:
    if _gram_cost(linear, len(rows), len(columns)) <= block_cost(linear, len(rows), len(columns)):
        return _gram(linear, rows, columns)
    if len(rows) > len(columns):
        return block(linear, columns, rows).T
    out = np.empty((len(rows), len(columns)))
    for part in linear.batches(len(rows)):
        units = np.zeros((part.stop - part.start, linear.size))
        units[np.arange(len(units)), rows[part]] = 1.0
        out[part] = linear(units)[:, columns]
    return out


class _RowsOfModes:
    """Some rows of B, as weights on the Fourier modes of one plane at a time."""

    def __init__(self, linear: TurningMap, values: AnyArray) -> None:
        self.roots = linear.roots
        sizes = self.roots.sizes
        self.weights = linear.weights(values)
        self.turns = np.exp(-2j * np.pi * np.arange(sizes[0]) / sizes[0])
        is_place = values >= linear.nodes
        self.places = np.flatnonzero(is_place)
        # A place has the waves of node 0 at first, which are replaced.
        nodes = np.unravel_index(np.where(is_place, 0, values), linear.shape)
        self.first, *others = (index + corner for index, corner in zip(nodes, linear.corner, strict=True))
        self.waves = np.ones((len(values), 1), complex)
        for index, size in zip(others, sizes[1:], strict=True):
            waves = np.exp(-2j * np.pi * (np.outer(index, np.arange(size)) % size) / size)
            self.waves = (self.waves[:, :, None] * waves[:, None]).reshape(len(values), -1)
        chosen = values[is_place] - linear.nodes
        self.shares = linear.stencil_weights[chosen]
        self.across, *within = np.unravel_index(linear.stencils[chosen], linear.window)
        self.within = np.ravel_multi_index(within, sizes[1:]).ravel()

    def in_plane(self, plane: int) -> Array:
        """Real and imaginary parts by turns."""
        size = len(self.turns)
        waves = self.waves * self.turns[plane * self.first % size, None]
        if len(self.places):
            shares = (self.shares * self.turns[plane * self.across % size]).ravel()
            starts = self.shares.shape[1] * np.arange(len(self.places) + 1)
            sums = sparse.csr_array((shares, self.within, starts), shape=(len(self.places), waves.shape[1])).toarray()
            modes = fft.fftn(sums.reshape(-1, *self.roots.sizes[1:]), axes=range(1, len(self.roots.sizes)))
            waves[self.places] = modes.reshape(len(sums), -1)
        waves *= self.weights @ (math.sqrt(self.roots.copies[plane]) * self.roots.by_plane[:, plane].astype(float))
        return np.asarray(waves.view(float))


def _gram(linear: TurningMap, rows: AnyArray, columns: AnyArray) -> Array:
    out = np.zeros((len(rows), len(columns)))
    width = linear.roots.by_plane.shape[2]
    for down in slabs((len(rows), width), 2**22):
        first = _RowsOfModes(linear, rows[down])
        for across in slabs((len(columns), width), 2**22):
            is_same = np.array_equal(rows[down], columns[across])
            second = first if is_same else _RowsOfModes(linear, columns[across])
            for plane in range(len(linear.roots.copies)):
                ours = first.in_plane(plane)
                out[down, across] += ours @ (ours if is_same else second.in_plane(plane)).T
    is_place = [values >= linear.nodes for values in (rows, columns)]
    ours = linear.residual[:, rows[is_place[0]] - linear.nodes]
    out[np.ix_(*is_place)] += ours.T @ linear.residual[:, columns[is_place[1]] - linear.nodes]
    return out


def of_pairs(linear: TurningMap, first: AnyArray, second: AnyArray) -> Array:
    """Element by element, for flat arrays."""
    rows, row_of_each = np.unique(first, return_inverse=True)
    columns, column_of_each = np.unique(second, return_inverse=True)
    as_block = block_cost(linear, len(rows), len(columns)) + _PASS_COST * len(rows) * len(columns)
    if max(rows[-1], columns[-1]) < linear.nodes:
        ends = zip(*(np.unravel_index(nodes, linear.shape) for nodes in (first, second)), strict=True)
        lags = np.ravel_multi_index([ours - theirs for ours, theirs in ends], linear.roots.sizes, mode="wrap")
        knots = len(linear.roots)
        by_lag = lag_cost(linear) * len(np.unique(lags)) + _PASS_COST * knots * len(first)
        by_knots = knots**2 / 2 * (FOURIER_COST * linear.noise_size + 3 * _PASS_COST * len(first))
        if min(by_lag, by_knots) < as_block:
            return (_by_lag if by_lag < by_knots else _by_knots)(linear, first, second, lags)
    return np.asarray(block(linear, rows, columns)[row_of_each, column_of_each])


def lag_cost(linear: TurningMap) -> float:
    knots = len(linear.roots)
    return linear.noise_size * (2 * _PASS_COST + knots / 2 + BLAS_COST * knots**2 / 2)


def at_lag(linear: TurningMap, lag: Sequence[int]) -> Array:
    """The covariances among the K stationary fields, at a lag in steps."""
    roots = linear.roots
    sides = zip(roots.values.shape[1:], lag, roots.sizes, strict=True)
    waves = open_mesh([np.exp(2j * np.pi * (np.arange(modes) * steps % size) / size) for modes, steps, size in sides])
    return roots.products(np.asarray(math.prod(waves)).real.reshape(len(roots.copies), -1))


def _by_lag(linear: TurningMap, first: AnyArray, second: AnyArray, lags: AnyArray) -> Array:
    out = np.empty(len(lags))
    order = np.argsort(lags, kind="stable")
    distinct, starts = np.unique(lags[order], return_index=True)
    for lag, pairs in zip(distinct, np.split(order, starts[1:]), strict=True):
        among_knots = at_lag(linear, [int(steps) for steps in np.unravel_index(lag, linear.roots.sizes)])
        for part in slabs((len(pairs), len(among_knots))):
            ours = linear.weights(first[pairs[part]]) @ among_knots
            out[pairs[part]] = np.einsum("ij,ij->i", ours, linear.weights(second[pairs[part]]))
    return out


def _by_knots(linear: TurningMap, first: AnyArray, second: AnyArray, lags: AnyArray) -> Array:
    out = np.zeros(len(lags))
    roots = linear.roots
    for part in slabs((len(lags), len(roots)), 2**24):
        ours, theirs = (np.ascontiguousarray(linear.weights(nodes[part]).T) for nodes in (first, second))
        for j, root in enumerate(roots.values):
            for k in range(j + 1):
                table = table_of(root.astype(float) * roots.values[k], roots.sizes, folded=False)
                shares = ours[j] * theirs[k] + (ours[k] * theirs[j] if k < j else 0.0)
                out[part] += shares * table.ravel()[lags[part]]
    return out


def sums_along(linear: TurningMap, moves: Sequence[int], count: int, mask: AnyArray | None) -> Array:
    """For each of `count` lags in one direction, the sum of the covariances of the pairs of nodes that exist.

    It is the sum, over pairs of knots, of their fields' covariance times the sum of the products of their weights.
    """
    among_knots = _along_line(linear.roots.values, linear.roots.copies, linear.roots.sizes, moves, count)
    lines = _lines(linear.shape, moves)
    if mask is not None:
        lines = np.where((lines >= 0) & np.broadcast_to(mask, linear.shape).ravel()[lines], lines, -1)
    knots = len(linear.roots)
    size = fft.next_fast_len(2 * max(lines.shape[1], count), real=True)
    spectra = np.zeros((size // 2 + 1, knots, knots), complex)
    for part in slabs((len(lines), size, knots), 2**22):
        nodes = lines[part].T.ravel()
        weights = linear.weights(np.maximum(nodes, 0)) * (nodes >= 0)[:, None]
        modes = fft.rfft(weights.reshape(lines.shape[1], -1, knots), size, axis=0)
        spectra += modes.conj().transpose(0, 2, 1) @ modes
    return np.asarray(np.einsum("hjk,hjk->h", fft.irfft(spectra, size, axis=0)[:count], among_knots))


def _along_line(roots: AnyArray, copies: Array, sizes: Sequence[int], moves: Sequence[int], count: int) -> Array:
    """`at_lag` for all lags in one direction. Modes that have one frequency along it are summed first."""
    period = math.lcm(*(size for size, move in zip(sizes, moves, strict=True) if move))
    sides = zip(roots.shape[1:], sizes, moves, strict=True)
    frequencies = sum(open_mesh([np.arange(modes) * (period // size * move) for modes, size, move in sides])) % period
    frequencies = np.minimum(frequencies, period - frequencies).ravel()
    order = np.argsort(frequencies, kind="stable")
    distinct, starts = np.unique(frequencies[order], return_index=True)
    groups = np.split(order, starts[1:])
    flat = roots.reshape(len(roots), -1)
    out = np.zeros((count, len(roots) ** 2))
    for part in slabs((len(distinct), max(count, len(roots) ** 2)), 2**20):
        sums = []
        for modes in groups[part]:
            chosen = flat[:, modes].astype(float)
            sums.append(((chosen * copies[modes // roots[0, 0].size]) @ chosen.T).ravel())
        out += np.cos(2 * np.pi / period * (np.outer(np.arange(count), distinct[part]) % period)) @ np.array(sums)
    return out.reshape(count, len(roots), len(roots))


def _lines(shape: tuple[int, ...], moves: Sequence[int]) -> AnyArray:
    """A row of flat indices for each line of nodes in that direction, filled up with −1."""
    nodes = np.indices(shape).reshape(len(shape), -1)
    moving = np.flatnonzero(moves)
    starts = nodes[:, (nodes[moving] == 0).any(axis=0)]
    steps = np.arange(min(shape[axis] for axis in moving))
    indices = starts[:, :, None] + np.multiply.outer(moves, steps)[:, None]
    is_inside = (indices < np.reshape(shape, (-1, 1, 1))).all(axis=0)
    return np.where(is_inside, np.ravel_multi_index(tuple(indices), shape, mode="clip"), -1)
