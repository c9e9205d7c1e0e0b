"""The fast path for the covariance by lag: sums of products along many grid lines, by FFTs of sixteen lines at once.

The sums at all lags are a line's autocorrelation, the inverse FFT of its power spectrum. A panel holds sixteen lines
side by side, so that each vector instruction works on eight of them. Eight lines are the real parts and eight the
imaginary parts. The real part of a complex line's autocorrelation is the sum of those of its two parts, which is all
that is wanted, so they are never separated.

A line is padded with zeros to `parts` × `size` values. Its FFT is split into `parts` radix-4 FFTs of `size` values
each, which are small enough to stay in the first-level cache.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array, aligned
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import LANES, address, filled, fma, load, prefetch, store, zipped

LINES = 2 * LANES


def _transform_sizes(length: int) -> tuple[int, int]:
    """The `size` and the number of `parts` of the FFT for lines of this length."""
    size = 16
    while 3 * size < length:
        size *= 4
    return size, math.ceil(2 * length / size)


def length_for_smaller_transform(length: int) -> int:
    """The longest line that takes a smaller FFT than a line of this length."""
    size, parts = _transform_sizes(length)
    return max((parts - 1) * size // 2, 3 * size // 4)


def panel_sums(values: Array, starts: AnyArray, lengths: AnyArray, stride: int) -> Array:
    """The sums of products over the given lines, for each row of `values` and each lag of the longest line."""
    longest = int(lengths.max())
    size, parts = _transform_sizes(longest)
    twiddles, roots, order = _tables(size, parts)
    power = np.empty((len(values), parts * size))
    memory = aligned(LINES * (longest + size) + LANES * power.shape[1])
    _powers(values, starts, lengths, stride, twiddles, roots, memory, power)
    return np.asarray(np.fft.rfft(power[:, order], norm="forward").real[:, :longest])


@lru_cache(maxsize=32)
def _tables(size: int, parts: int) -> tuple[Array, Array, AnyArray]:
    """The twiddle factors of each part, the roots of unity within a part, and where each wavenumber ends up."""
    steps = np.outer(np.arange(parts), np.arange(parts * size // 2)) % (parts * size)
    twiddles = np.exp(-2j * np.pi * steps / (parts * size))
    roots = np.exp(-2j * np.pi * np.arange(size) / size)
    reversed_digits = np.arange(size).reshape([4] * (size.bit_length() // 2)).T.reshape(-1, 1)
    return twiddles.view(float), roots.view(float), (reversed_digits + size * np.arange(parts)).ravel()


@kernel
def _powers(
    values: Array,
    starts: AnyArray,
    lengths: AnyArray,
    stride: int,
    twiddles: Array,
    roots: Array,
    memory: Array,
    power: Array,
) -> None:
    """Write the power spectrum of each row, summed over its lines, to `power`. `memory` is scratch space."""
    size = len(roots) // 2
    parts = len(twiddles)
    lanes = memory[: LANES * parts * size]
    rest = memory[LANES * parts * size :]
    work = address(rest)
    panel = address(rest[LINES * size :])
    for row in range(len(values)):
        lanes[:] = 0.0
        for first in range(0, len(starts), LINES):
            count = min(LINES, len(starts) - first)
            length = _gather(
                address(values[row]), address(starts[first:]), address(lengths[first:]), count, stride, panel
            )
            # The next panel's values are asked for bit by bit meanwhile, sixteen for every two steps of `_fold`.
            ahead = starts[min(first + LINES, len(starts) - 1)] + LANES - 1
            jump = LINES if stride == 1 else stride
            for part in range(parts):
                coming = address(values[row]), ahead + part * (size // 2) * jump, jump
                _fold(panel, length, address(twiddles[part]), work, size, coming)
                _transform(work, size, address(roots))
                _add_power(work, size, address(lanes[LANES * part * size :]))
        for k in range(parts * size):
            total = 0.0
            for lane in range(LANES):
                total += lanes[LANES * k + lane]
            power[row, k] = total


@helper
def _gather(field: Any, starts: Any, lengths: Any, count: int, stride: int, panel: Any) -> int:
    """Put the lines side by side, and return the length of the longest."""
    least = lengths[0] if count == LINES else 0
    most = 0
    for line in range(count):
        least = min(least, lengths[line])
        most = max(most, lengths[line])
    if starts[count - 1] - starts[0] == count - 1:
        for i in range(least):
            store(panel, LINES * i, LANES, load(field, starts[0] + i * stride))
            store(panel, LINES * i + LANES, LANES, load(field, starts[0] + i * stride + LANES))
    elif stride == 1:
        least -= least % LANES
        for i in range(0, least, LANES):
            _transpose(field, starts, 0, i, panel)
            _transpose(field, starts, LANES, i, panel)
    else:
        for i in range(least):
            for line in range(LINES):
                panel[LINES * i + line] = field[starts[line] + i * stride]
    for i in range(LINES * least, LINES * most, LANES):
        store(panel, i, LANES, filled(0.0))
    for line in range(count):
        for i in range(least, lengths[line]):
            panel[LINES * i + line] = field[starts[line] + i * stride]
    return most


@helper
def _transpose(field: Any, starts: Any, line: int, i: int, panel: Any) -> None:
    """Copy eight values from each of eight lines, which run along the last axis, into the panel."""
    a = zipped(load(field, starts[line] + i), load(field, starts[line + 4] + i))
    b = zipped(load(field, starts[line + 1] + i), load(field, starts[line + 5] + i))
    c = zipped(load(field, starts[line + 2] + i), load(field, starts[line + 6] + i))
    d = zipped(load(field, starts[line + 3] + i), load(field, starts[line + 7] + i))
    _put_four(panel, LINES * i + line, zipped(a[0], c[0]), zipped(b[0], d[0]))
    _put_four(panel, LINES * (i + 4) + line, zipped(a[1], c[1]), zipped(b[1], d[1]))


@helper
def _put_four(panel: Any, start: int, even: Any, odd: Any) -> None:
    first, second = zipped(even[0], odd[0])
    third, fourth = zipped(even[1], odd[1])
    store(panel, start, LANES, first)
    store(panel, start + LINES, LANES, second)
    store(panel, start + 2 * LINES, LANES, third)
    store(panel, start + 3 * LINES, LANES, fourth)


@helper
def _get(values: Any, i: int) -> Any:
    return load(values, LINES * i), load(values, LINES * i + LANES)


@helper
def _put(values: Any, i: int, z: Any) -> None:
    store(values, LINES * i, LANES, z[0])
    store(values, LINES * i + LANES, LANES, z[1])


@helper
def _twiddled(z: Any, table: Any, k: int) -> Any:
    """z times the complex number k of the table."""
    cosine = table[2 * k]
    sine = table[2 * k + 1]
    return fma(z[0], cosine, z[1] * -sine), fma(z[0], sine, z[1] * cosine)


@helper
def _fold(panel: Any, length: int, twiddles: Any, work: Any, size: int, coming: Any) -> None:
    """The input of one part's FFT: the lines times its twiddle factors, wrapped onto `size` values."""
    field, ahead, jump = coming
    for i in range(min(size, length)):
        prefetch(field, ahead + (i >> 1) * jump + (i & 1) * LANES)
        total = _twiddled(_get(panel, i), twiddles, i)
        later = i + size
        while later < length:
            more = _twiddled(_get(panel, later), twiddles, later)
            total = (total[0] + more[0], total[1] + more[1])
            later += size
        _put(work, i, total)
    for i in range(length, size):
        _put(work, i, (filled(0.0), filled(0.0)))


@helper
def _butterfly(work: Any, i: int, gap: int) -> Any:
    """The FFT of (a, b, c, d) is (p + r, q − i s, p − r, q + i s), with p, q = a ± c and r, s = b ± d."""
    a = _get(work, i)
    c = _get(work, i + 2 * gap)
    p = (a[0] + c[0], a[1] + c[1])
    q = (a[0] - c[0], a[1] - c[1])
    b = _get(work, i + gap)
    d = _get(work, i + 3 * gap)
    r = (b[0] + d[0], b[1] + d[1])
    s = (b[0] - d[0], b[1] - d[1])
    return (
        (p[0] + r[0], p[1] + r[1]),
        (q[0] + s[1], q[1] - s[0]),
        (p[0] - r[0], p[1] - r[1]),
        (q[0] - s[1], q[1] + s[0]),
    )


@helper
def _transform(work: Any, size: int, roots: Any) -> None:
    """All passes but the last of a radix-4 FFT, by decimation in frequency."""
    gap = size // 4
    step = 1
    while gap > 1:
        for start in range(0, size, 4 * gap):
            for k in range(gap):
                first, second, third, fourth = _butterfly(work, start + k, gap)
                _put(work, start + k, first)
                _put(work, start + k + gap, _twiddled(second, roots, k * step))
                _put(work, start + k + 2 * gap, _twiddled(third, roots, 2 * k * step))
                _put(work, start + k + 3 * gap, _twiddled(fourth, roots, 3 * k * step))
        gap //= 4
        step *= 4


@helper
def _add_power(work: Any, size: int, lanes: Any) -> None:
    """The last pass of the FFT. Its results are not stored: their squares are added to the power."""
    for i in range(0, size, 4):
        modes = _butterfly(work, i, 1)
        _add_square(lanes, i, modes[0])
        _add_square(lanes, i + 1, modes[1])
        _add_square(lanes, i + 2, modes[2])
        _add_square(lanes, i + 3, modes[3])


@helper
def _add_square(lanes: Any, i: int, z: Any) -> None:
    store(lanes, LANES * i, LANES, fma(z[0], z[0], fma(z[1], z[1], load(lanes, LANES * i))))
