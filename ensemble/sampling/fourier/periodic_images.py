"""The periodic form of a covariance: the sum of C(h + m L) over all whole m, where L is the period of each axis.

By Poisson's summation formula, the Fourier coefficients of this sum are values of the model's spectral density. So it
is a valid covariance for any length, which the nearest image C(h) alone is not.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ensemble.core.errors import InputError
from ensemble.numerics.arrays import AnyArray, Array, open_mesh, slabs, tabulate
from ensemble.operators.lattice import Lattice

log = logging.getLogger("ensemble")

# Images with a correlation below this are left out, and interpolation may be off by as much.
_NEGLIGIBLE = 1e-13
# Summing this many images takes a few seconds.
_MOST_IMAGES = 2**20
# A sum that needs more Chebyshev points is not smooth, as at the range of a spherical model, and is taken at every lag.
_MOST_POINTS = 256
# The interpolation is checked at this many lags, which steps of the golden ratio spread over the grid.
_CHECKED_LAGS = 32


def nearest_image(lattice: Lattice, sizes: Sequence[int]) -> Array:
    """The covariance at each lag of a torus with these sizes, taken the shorter way round."""
    return tabulate(lattice.at, _shortest_lags(sizes))


def sum_of_images(lattice: Lattice) -> Array:
    """The periodic covariance at each lag of the grid, whose size is the period. It is scaled to keep the variance."""
    if not _periods_reached(lattice).any():
        return nearest_image(lattice, lattice.nodes)
    table = sum(_sum_for_term(replace(lattice, covariance=term)) for term in lattice.covariance.terms)
    return np.asarray(table * (lattice.variance / np.ravel(table)[0]))


def _shortest_lags(sizes: Sequence[int]) -> list[Array]:
    return [np.rint(np.fft.fftfreq(size) * size) for size in sizes]


def _periods_reached(lattice: Lattice) -> Array:
    """Along each axis, the number of periods over which the covariance is not negligible."""
    sizes = np.array(lattice.nodes)
    return np.asarray(np.where(sizes > 1, np.ceil(lattice.reach(_NEGLIGIBLE) / sizes - 0.5), 0))


def _sum_for_term(lattice: Lattice) -> Array:
    """The sum over all images of one term of the covariance, before it is scaled."""
    factors = lattice.covariance.factors(len(lattice.steps)) if len(lattice.nodes) > 1 else None
    if factors:
        # A separable covariance is summed along each axis alone.
        sizes = dict(zip(lattice.axes, lattice.nodes, strict=True))
        sums = [
            _sum_for_term(Lattice(factor, (step,), (0,), (sizes.get(axis, 1),)))
            for axis, (factor, step) in enumerate(zip(factors, lattice.steps, strict=True))
        ]
        return np.asarray(reduce(np.multiply.outer, sums[::-1])).reshape(lattice.nodes)
    table = nearest_image(lattice, lattice.nodes)
    reached = _periods_reached(lattice)
    inner = 0
    while inner < reached.max():  # shells of images, each twice as far out as the one before
        outer = np.minimum(reached, 2 * inner + 1)
        if np.prod(2 * outer + 1) > _MOST_IMAGES:
            _warn_of_cut(inner, "reaches over too many periods of the grid")
            break
        images = np.indices((2 * outer + 1).astype(int)).reshape(len(outer), -1).T - outer
        try:
            table += _shell(lattice, images[np.abs(images).max(axis=1) > inner] * lattice.nodes)
        except InputError:
            _warn_of_cut(inner, "is not defined far outside the grid")
            break
        inner = 2 * inner + 1
    return table


def _warn_of_cut(periods: int, cause: str) -> None:
    log.warning(
        "The covariance %s, so its sum over periodic images stops after %d on each side and is approximate. "
        "A shorter length, a larger grid or a PowerSpectrum gives an exact periodic field.",
        cause,
        periods,
    )


def _shell(lattice: Lattice, shifts: Array) -> Array:
    """The sum of the images that are shifted by these numbers of steps.

    Distant images vary smoothly over one period, so their sum is interpolated from Chebyshev points. The points are
    doubled until the result matches the direct sum at some lags, or until they are the lags themselves.
    """
    lags = _shortest_lags(lattice.nodes)
    shares = np.arange(_CHECKED_LAGS) * (math.sqrt(5) - 1) / 2 % 1
    checked = np.unravel_index((shares * lattice.size).astype(int), lattice.nodes)
    expected = _direct_sum(lattice, shifts, [along[index] for along, index in zip(lags, checked, strict=True)])
    order = 4
    while True:
        points = lags
        if order <= _MOST_POINTS:
            points = [along if len(along) <= order else _chebyshev(len(along), order) for along in lags]
        table = _direct_sum(lattice, shifts, open_mesh(points))
        if table.shape == lattice.nodes:
            return table
        for axis, (known, wanted) in enumerate(zip(points, lags, strict=True)):
            if known is not wanted:
                table = _interpolated(table, axis, known, wanted)
        if np.abs(table[checked] - expected).max() <= _NEGLIGIBLE * (lattice.variance + np.abs(expected).max()):
            return table
        order *= 2


def _chebyshev(period: int, count: int) -> Array:
    return np.asarray(period / 2 * np.cos(np.pi * (np.arange(count) + 0.5) / count))


def _interpolated(table: Array, axis: int, points: Array, lags: Array) -> Array:
    """Interpolate along one axis, from Chebyshev points to the lags."""
    from numpy.polynomial import chebyshev

    values = np.moveaxis(table, axis, 0)
    half = len(lags) / 2
    series = chebyshev.chebfit(points / half, values.reshape(len(points), -1), len(points) - 1)
    pieces = [chebyshev.chebvander(lags[rows] / half, len(points) - 1) @ series for rows in slabs((len(lags), 256))]
    return np.moveaxis(np.concatenate(pieces).reshape(-1, *values.shape[1:]), 0, axis)


def _direct_sum(lattice: Lattice, shifts: Array, lags: list[AnyArray]) -> Array:
    total = np.zeros(np.broadcast_shapes(*(along.shape for along in lags)))
    for rows in slabs((len(shifts), total.size)):
        moved = [along[..., None] + shift for along, shift in zip(lags, shifts[rows].T, strict=True)]
        total += lattice.at(moved).sum(axis=-1)
    return total
