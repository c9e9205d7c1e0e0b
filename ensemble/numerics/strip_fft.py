"""A faster form of `operators.fft.Convolution` for large grids, which conditioning applies to every realization.

The product with a stationary covariance matrix is an FFT, a multiplication by the spectrum and an inverse FFT. Along
the first array axis, where values lie far apart in memory, that is slow. So a strip of eight neighbouring lines is
copied out and taken through all three steps while it stays in the CPU's cache, by a radix-2 FFT (Cooley and Tukey 1965)
that skips the usual reordering. SciPy transforms the other axes.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import fft

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, aligned, along, slabs
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import LANES, address, load, store

# Kriging weights are zero except at observations. With up to this many in a grid row on average, summing the row's
# Fourier transform directly is cheaper than an FFT.
_FEW_IN_A_ROW = 3
# A row of a strip holds the real parts of its eight lines, then their imaginary parts. 128 rows fit in the CPU's
# first-level cache.
_ROW = 2 * LANES
_CACHED_ROWS = 128


@dataclass(frozen=True, eq=False)
class StripConvolution(Saveable):
    """Multiplies by a stationary covariance matrix on a large even grid in two or three dimensions."""

    stored_as = "ByTransform"

    nodes: tuple[int, ...]
    sizes: tuple[int, ...]  # the first is a power of two
    gains: Array  # the covariance's spectrum, indexed by (strip, wavenumber in bit-reversed order, line)
    turns: tuple[Array, Array]  # the twiddle factors exp(-2πi k / size), for the first axis and the last

    @classmethod
    def of(cls, nodes: tuple[int, ...], sizes: tuple[int, ...], spectrum: Array) -> Self:
        """Set up from the covariance's spectrum on a torus of `sizes`, in the layout of `rfftn`."""
        bits = (sizes[0] - 1).bit_length()
        size = 2**bits
        half = (sizes[0] - 1) // 2
        lines = spectrum.reshape(sizes[0], -1)
        reversed_bits = np.arange(size).reshape([2] * bits).T.ravel()
        gains = np.zeros((-(-lines.shape[1] // LANES), size, LANES))
        for strip, first in zip(gains, range(0, lines.shape[1], LANES), strict=True):
            by_lag = fft.ihfft(lines[:, first : first + LANES], axis=0)[: half + 1]
            strip[:, : by_lag.shape[1]] = fft.hfft(by_lag, size, axis=0)[reversed_bits] / size
        return cls(nodes, (size, *sizes[1:]), gains, (_twiddle_factors(size), _twiddle_factors(sizes[-1])))

    def __call__(self, weights: Array) -> Array:
        """Multiply each row of weights by the covariance matrix. It overwrites its argument."""
        modes = np.empty((self.nodes[0], *self.sizes[1:-1], self.sizes[-1] // 2 + 1), complex)
        lines = modes.reshape(len(modes), -1).view(float)
        fields = weights.reshape(-1, *self.nodes)
        strip = aligned(self.sizes[0] * _ROW).reshape(-1, _ROW)
        for field in fields:
            is_source = field != 0 if field.ndim == 2 else None
            if is_source is not None and np.count_nonzero(is_source) <= _FEW_IN_A_ROW * len(field):
                rows, columns = np.divmod(np.flatnonzero(is_source), field.shape[1])
                _convolve_sources(lines, strip, self.gains, self.turns, rows, columns, field[rows, columns])
            else:
                for planes in slabs(modes.shape, CACHED_VALUES):
                    modes[planes] = fft.rfftn(field[planes], self.sizes[1:])
                _convolve_lines(lines, strip, self.gains, self.turns[0])
            for planes in slabs(modes.shape, CACHED_VALUES):
                part = modes[planes]
                if field.ndim == 3:
                    part = fft.ifft(part, axis=1)[along(1, slice(self.nodes[1]))]
                field[planes] = fft.irfft(part, self.sizes[-1])[..., : self.nodes[-1]]
        return fields.reshape(weights.shape)


def _twiddle_factors(size: int) -> Array:
    angles = 2 * np.pi * fft.fftfreq(size)
    return np.column_stack([np.cos(angles), -np.sin(angles)])


@kernel
def _convolve_lines(lines: Array, strip: Array, gains: Array, turns: Array) -> None:
    """Convolve along the first axis, in place, one strip of eight lines at a time."""
    for index in range(len(gains)):
        strip[:] = 0.0
        for row in range(len(lines)):
            segment = lines[row, index * _ROW : (index + 1) * _ROW]
            for lane in range(len(segment) // 2):
                strip[row, lane] = segment[2 * lane]
                strip[row, LANES + lane] = segment[2 * lane + 1]
        _convolve_strip(strip, gains[index], turns, lines, index)


@kernel
def _convolve_sources(
    lines: Array,
    strip: Array,
    gains: Array,
    turns: tuple[Array, Array],
    rows: AnyArray,
    columns: AnyArray,
    values: Array,
) -> None:
    """Like `_convolve_lines`, for a few non-zero `values`, whose transforms along the rows are summed directly."""
    waves = turns[1]
    phases = np.zeros(len(values), np.int64)
    for index in range(len(gains)):
        strip[:] = 0.0
        for source in range(len(values)):
            row = rows[source]
            phase = phases[source]
            step = columns[source]
            value = values[source]
            for lane in range(LANES):
                strip[row, lane] += value * waves[phase, 0]
                strip[row, LANES + lane] += value * waves[phase, 1]
                phase += step
                phase -= len(waves) if phase >= len(waves) else 0
            phases[source] = phase
        _convolve_strip(strip, gains[index], turns[0], lines, index)


@kernel
def _convolve_strip(strip: Array, gains: Array, turns: Array, lines: Array, index: int) -> None:
    """Transform a strip, multiply it by the spectrum, transform it back, and copy it to its place in `lines`.

    The FFT's recursion runs depth first, so each piece that fits in the cache is finished before the next is begun.
    """
    size = len(strip)
    values = address(strip)
    factors = address(gains)
    roots = address(turns)
    cached = min(size, _CACHED_ROWS)
    for start in range(0, size, cached):
        stop = start + cached
        block = size
        while block > 1:
            if start % block == 0:
                for first in range(start, stop, block):
                    _split(values, first, block // 2, roots, size // block)
            block //= 2
        for row in range(start, stop):
            for offset in (row * _ROW, row * _ROW + LANES):
                store(values, offset, LANES, load(values, offset) * load(factors, row * LANES))
        while block < size:
            block *= 2
            if stop % block == 0:
                for first in range(min(start, stop - block), stop, block):
                    _merge(values, first, block // 2, roots, size // block)
    for row in range(len(lines)):
        segment = lines[row, index * _ROW : (index + 1) * _ROW]
        for lane in range(len(segment) // 2):
            segment[2 * lane] = strip[row, lane]
            segment[2 * lane + 1] = strip[row, LANES + lane]


@helper
def _split(values: Any, first: int, half: int, roots: Any, stride: int) -> None:
    """One stage of butterflies of the forward FFT (decimation in frequency)."""
    for k in range(half):
        a = (first + k) * _ROW
        b = (first + k + half) * _ROW
        cos = roots[2 * k * stride]
        sin = roots[2 * k * stride + 1]
        a_re = load(values, a)
        a_im = load(values, a + LANES)
        b_re = load(values, b)
        b_im = load(values, b + LANES)
        re = a_re - b_re
        im = a_im - b_im
        _put(values, a, a_re + b_re, a_im + b_im)
        _put(values, b, re * cos - im * sin, im * cos + re * sin)


@helper
def _merge(values: Any, first: int, half: int, roots: Any, stride: int) -> None:
    """One stage of butterflies of the inverse FFT. It undoes `_split`, apart from a factor of two."""
    for k in range(half):
        a = (first + k) * _ROW
        b = (first + k + half) * _ROW
        cos = roots[2 * k * stride]
        sin = roots[2 * k * stride + 1]
        a_re = load(values, a)
        a_im = load(values, a + LANES)
        b_re = load(values, b)
        b_im = load(values, b + LANES)
        re = b_re * cos + b_im * sin
        im = b_im * cos - b_re * sin
        _put(values, a, a_re + re, a_im + im)
        _put(values, b, a_re - re, a_im - im)


@helper
def _put(values: Any, offset: int, re: Any, im: Any) -> None:
    store(values, offset, LANES, re)
    store(values, offset + LANES, LANES, im)
