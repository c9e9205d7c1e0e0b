"""Covariances on a torus, and the power of their Fourier modes.

A table holds a covariance at the lags 0 … size - 1 of each axis, and `power` the variance of each mode. Power is
even, so its first axis stops at size // 2. In a folded table or power, every axis stops there.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import fft

from ensemble.base.arrays import EPSILON, Array, open_mesh, slabs
from ensemble.samplers.lattice import Lattice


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


def errors_of(table: Array, sizes: Sequence[int], folded: bool, lattice: Lattice) -> tuple[float, float]:
    """A table's covariance error on the lattice, and the relative error of its variogram at one step."""
    counts = [np.arange(0 if folded or not axis else 1 - nodes, nodes) for axis, nodes in enumerate(lattice.nodes)]
    sampled = partial(look_up, table, sizes)
    meshes = (open_mesh([counts[0][slab], *counts[1:]]) for slab in slabs([len(count) for count in counts]))
    error = max(np.abs(sampled(mesh) - lattice.at([count * 1.0 for count in mesh])).max() for mesh in meshes)
    rounding = 4 * EPSILON * (2 + math.log2(math.prod(sizes)))
    one_step = list(np.diag(np.greater(lattice.nodes, 1)).astype(int))
    wanted = lattice.variance - lattice.at([count * 1.0 for count in one_step])
    excess = np.abs(table.flat[0] - sampled(one_step) - wanted) - 8 * rounding * lattice.variance
    roughness = (excess / np.maximum(wanted, rounding * lattice.variance)).max()
    return float(error / lattice.variance + rounding), max(0.0, float(roughness))
