"""Covariances on a torus, and the power of their Fourier modes.

A table holds a covariance at the lags 0 … size - 1 of each axis, and `power` the variance of each mode. Power is
even, so its first axis stops at size // 2. In a folded table or power, every axis stops there.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ensemble.numerics.arrays import Array, open_mesh


def power_of(table: Array, sizes: Sequence[int], folded: bool) -> Array:
    if folded:
        return np.asarray(fft.dctn(table, 1) / math.prod(sizes))
    return np.asarray(fft.rfftn(table, axes=range(table.ndim)[::-1]).real / math.prod(sizes))


def table_of(power: Array, sizes: Sequence[int], folded: bool) -> Array:
    if folded:
        return np.asarray(fft.dctn(power, 1))
    return np.asarray(fft.irfftn(power, sizes[::-1], axes=range(power.ndim)[::-1], norm="forward"))


def total(power: Array, sizes: Sequence[int]) -> float:
    """The sum over all modes, those left out by symmetry included."""
    for axis, size in reversed(list(enumerate(sizes))):
        index = np.arange(power.shape[axis])
        twice = (index > 0) & (2 * index < size) & (axis == 0 or len(index) < size)
        power = (power * (1.0 + twice)).sum(axis=axis)
    return float(power)


def unfolded(power: Array, sizes: Sequence[int], wavenumbers: Sequence[np.ndarray]) -> Array:
    """The power on the mesh of any wavenumbers."""
    mesh = [k % size for k, size in zip(open_mesh(wavenumbers), sizes, strict=True)]
    mirrored = 2 * mesh[0] > sizes[0]
    index = [
        np.minimum(k, size - k) if axis == 0 or kept < size else np.where(mirrored, -k % size, k)
        for axis, (k, size, kept) in enumerate(zip(mesh, sizes, power.shape, strict=True))
    ]
    return np.asarray(power[tuple(index)])


def look_up(table: Array, sizes: Sequence[int], counts: Sequence[np.ndarray]) -> Array:
    """A table's values at any whole lags."""
    places = [count.astype(int) % size for count, size in zip(counts, sizes, strict=True)]
    index = (
        k if kept == size else np.minimum(k, size - k) for k, size, kept in zip(places, sizes, table.shape, strict=True)
    )
    return np.asarray(table[tuple(index)])


def fast_size(least: float) -> int:
    """The next even size whose FFT is fast."""
    return 2 * int(fft.next_fast_len(max(1, math.ceil(min(least, 2.0**50) / 2)), real=True))
