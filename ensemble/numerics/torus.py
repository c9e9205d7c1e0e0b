"""Converting between a covariance on a periodic grid (a torus) and the variances of its Fourier modes.

A `table` holds the covariance at the lags 0 … size - 1 along each axis. `power` holds the variance of each mode, which
is an eigenvalue of the covariance matrix divided by the number of points. Each is the other's Fourier transform. Power
is equal at k and -k, so its first axis is stored only up to size // 2.

If the covariance is also unchanged by reversing any one axis, as it is unless it is rotated, both arrays are "folded":
every axis is stored only up to size // 2, and a cosine transform replaces the FFT.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ensemble.numerics.arrays import Array, open_mesh


def power_of(table: Array, sizes: Sequence[int], folded: bool) -> Array:
    """The variance of each Fourier mode, from a table of the covariance."""
    if folded:
        return np.asarray(fft.dctn(table, 1) / math.prod(sizes))
    return np.asarray(fft.rfftn(table, axes=range(table.ndim)[::-1]).real / math.prod(sizes))


def table_of(power: Array, sizes: Sequence[int], folded: bool) -> Array:
    """The table of the covariance, from the variance of each Fourier mode."""
    if folded:
        return np.asarray(fft.dctn(power, 1))
    return np.asarray(fft.irfftn(power, sizes[::-1], axes=range(power.ndim)[::-1], norm="forward"))


def total(power: Array, sizes: Sequence[int]) -> float:
    """The sum of the power over all modes, including those that are not stored because of symmetry."""
    for axis, size in reversed(list(enumerate(sizes))):
        index = np.arange(power.shape[axis])
        stands_for_two = (index > 0) & (2 * index < size) & (axis == 0 or len(index) < size)
        power = (power * np.where(stands_for_two, 2.0, 1.0)).sum(axis=axis)
    return float(power)


def unfolded(power: Array, sizes: Sequence[int], wavenumbers: Sequence[np.ndarray]) -> Array:
    """The power at every combination of these wavenumbers, which may be negative or beyond those that are stored."""
    mesh = [k % size for k, size in zip(open_mesh(wavenumbers), sizes, strict=True)]
    mirrored = 2 * mesh[0] > sizes[0]
    index = []
    for axis, (k, size, stored) in enumerate(zip(mesh, sizes, power.shape, strict=True)):
        if axis == 0 or stored < size:
            index.append(np.minimum(k, size - k))
        else:
            index.append(np.where(mirrored, -k % size, k))
    return np.asarray(power[tuple(index)])


def look_up(table: Array, sizes: Sequence[int], counts: Sequence[np.ndarray]) -> Array:
    """The covariance at lags of `counts` steps along each axis, which may be negative."""
    index = []
    for count, size, stored in zip(counts, sizes, table.shape, strict=True):
        lag = count.astype(int) % size
        index.append(lag if stored == size else np.minimum(lag, size - lag))
    return np.asarray(table[tuple(index)])


def fast_size(least: float) -> int:
    """The next even size whose FFT is fast."""
    return 2 * int(fft.next_fast_len(max(1, math.ceil(min(least, 2.0**50) / 2)), real=True))
