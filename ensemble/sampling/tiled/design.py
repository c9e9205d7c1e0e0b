"""Choosing the kernels of a pyramid for a stationary covariance.

Each lattice takes the short waves out of what is left of the covariance. A high-pass filter leaves a part of short
range, and the root of that part's spectrum gives a short kernel. The rest has no short waves, so every second node
carries it. It equals the covariance itself a few dozen steps from the origin, so it is known at any lag without a table
of the whole covariance.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import fft

from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array, tabulate
from ensemble.numerics.interpolation import Interpolation
from ensemble.sampling.tiled.pyramid import Pyramid, Scale

# The low-pass filter has this many weights on each side.
_FILTER_REACH = 22
# It passes no wave of more than this many radians a step. That is below π/2, so every second node carries the rest.
_BAND_EDGE = 1.4
# Tables of the covariance begin with this radius, in steps.
_FIRST_RADIUS = 37
# A rest that ends within this many steps needs no coarser lattice.
_LAST_REACH = 24
# The most lags in a table of the covariance, in one, two and three dimensions. They limit the halo.
_MOST_LAGS = (2**16, 2**20, 2**21)
# More than any grid needs: each scale halves at least one axis.
_MOST_SCALES = 120
# Rounds of improving the signs of a kernel's spectrum (see `_kernel`). Each takes two FFTs.
_SIGN_STEPS = 3
# Axes whose correlation lengths, in steps, are within this factor of the longest are halved together.
_SIMILAR_LENGTHS = 1.5
# The numbers of weights that an interpolation is tried with, the cheapest first.
_TAPS = (8, 10, 12, 14, 16, 20, 24, 32)
# A kernel is at least this exact relative to the variogram over one step, so that small increments are right too.
_RELATIVE_ERROR = 1e-4
# Below this share of the variance, a difference of covariances is rounding.
_ROUNDING = 1e-14


@dataclass
class _Rest:
    """What the finer lattices have left of the covariance, on the current one. Axes are those of the arrays."""

    covariance: Covariance
    steps: Sequence[float]
    strides: list[int]  # the lattice's step along each axis, in steps of the grid
    taken: list[tuple[Array, list[int]]] = field(default_factory=list)  # each short part, with its strides

    def at(self, lags: Sequence[AnyArray]) -> Array:
        """At every combination of these lags, in steps of the lattice."""
        distances = [lag * (stride * step) for lag, stride, step in zip(lags, self.strides, self.steps, strict=True)]
        table = tabulate(lambda mesh: self.covariance.at(mesh[::-1]), distances)
        for taken, strides in self.taken:
            there = [lag * float(now // then) for lag, now, then in zip(lags, self.strides, strides, strict=True)]
            inside = [np.abs(lag) <= size // 2 for lag, size in zip(there, taken.shape, strict=True)]
            index = (lag[kept].astype(int) + n // 2 for lag, kept, n in zip(there, inside, taken.shape, strict=True))
            table[np.ix_(*inside)] -= taken[np.ix_(*index)]
        return table

    def table(self, radii: Sequence[int]) -> Array:
        return self.at([np.arange(-radius, radius + 1) for radius in radii])

    def along(self, axis: int, lags: AnyArray) -> Array:
        return self.at([lags if other == axis else np.zeros(1, int) for other in range(len(self.steps))]).reshape(-1)


def pyramid_for(covariance: Covariance, steps: Sequence[float], shape: Sequence[int], allowed: float) -> Pyramid:
    """A pyramid in which each kernel and each interpolation errs by about `allowed`, where that can be had."""
    rest = _Rest(covariance, steps, [1] * len(shape))
    scales = []
    rounding = _ROUNDING * float(rest.table([0] * len(shape)).item())
    lengths = half_lengths(covariance, steps)
    is_flat = [False] * len(shape)
    for _ in range(_MOST_SCALES):
        is_flat = [is_flat[axis] or _is_flat(rest, axis, size, allowed) for axis, size in enumerate(shape)]
        # Axes of long correlation are coarsened first, which keeps the kernels short along all of them.
        left = [0.0 if flat else n / stride for n, stride, flat in zip(lengths, rest.strides, is_flat, strict=True)]
        halved = [length > max(left) / _SIMILAR_LENGTHS for length in left]
        radii = _first_radii(rest, is_flat, allowed)
        near_origin = rest.table([min(radius, _FIRST_RADIUS) for radius in radii])
        if not any(_edges(near_origin, _FIRST_RADIUS - _LAST_REACH) > allowed):
            halved = [False] * len(shape)
        aim = max(rounding, min(allowed, _RELATIVE_ERROR * _least_variogram(rest, is_flat)))
        short = _widest_short_part(rest, radii, halved, allowed / 10)
        kernel = None
        if short.max() > aim:
            kernel = _kernel(short, aim, _half_range(rest, short.shape))
        rest.taken.append((short, list(rest.strides)))
        rules = tuple(_interpolation(rest, axis, allowed / 4) if halved[axis] else None for axis in range(len(shape)))
        scales.append(Scale(kernel, rules, tuple(is_flat)))
        rest.strides = halved_strides(rest.strides, halved)
        if not any(halved):
            break
    while len(scales) > 1 and scales[-1].kernel is None:
        scales.pop()
    last = scales[-1]
    kernel = np.zeros((1,) * len(shape)) if last.kernel is None else last.kernel
    return Pyramid((*scales[:-1], Scale(kernel, (None,) * len(shape), last.is_flat)))


def halved_strides(strides: Sequence[int], halved: Sequence[bool]) -> list[int]:
    """The next lattice's step along each axis, in steps of the grid."""
    return [2 * stride if is_halved else stride for stride, is_halved in zip(strides, halved, strict=True)]


def half_lengths(covariance: Covariance, steps: Sequence[float]) -> list[float]:
    """Along each array axis, the lag in steps at which the covariance has fallen to half."""
    rest = _Rest(covariance, steps, [1] * len(steps))
    lags = 2 ** np.arange(-30, 60, 0.125)
    lines = (rest.along(axis, lags) for axis in range(len(steps)))
    return [float(lags[np.argmax(np.append(line[:-1] < line[0] / 2, True))]) for line in lines]


def _least_variogram(rest: _Rest, is_flat: Sequence[bool]) -> float:
    """Over one step, along any axis that is not flat."""
    falls = (-np.diff(rest.along(axis, np.arange(2))).item() for axis, flat in enumerate(is_flat) if not flat)
    return min(falls, default=math.inf)


def _is_flat(rest: _Rest, axis: int, size: int, allowed: float) -> bool:
    """Whether the rest is constant from one end of the grid to the other, along this axis."""
    if size == 1:
        return True
    span = (size - 1) / rest.strides[axis]
    line = rest.along(axis, np.unique(np.append(0, np.geomspace(1, math.ceil(span), 50).round().astype(int))))
    # A rest that is smooth falls with the square of the lag. Rotation can make it change in proportion to the lag.
    return bool(np.ptp(line) * min(1.0, span) ** 2 * abs(line[0]) <= allowed**2)


def _first_radii(rest: _Rest, is_flat: Sequence[bool], allowed: float) -> list[int]:
    """A model of finite range has a kink there, which a kernel samples well only if it reaches that far."""
    radii = [0 if flat else _FIRST_RADIUS for flat in is_flat]
    for term in rest.covariance.terms:
        reach = term.reach(allowed, len(radii)) if term.has_finite_range else None
        if reach is None:
            continue
        steps = reach[::-1] / np.abs(rest.steps) / np.array(rest.strides, float)
        needed = [math.ceil(min(count, 1e9)) + _FIRST_RADIUS for count in steps]
        wider = [max(radius, least) if radius else 0 for radius, least in zip(radii, needed, strict=True)]
        if _fits(wider):
            radii = wider
    return radii


def _fits(radii: Sequence[int]) -> bool:
    sides = [2 * radius + 1 for radius in radii if radius]
    return math.prod(sides) <= _MOST_LAGS[len(sides) - 1]


def _profile(table: Array, axis: int) -> Array:
    """The largest magnitude at each distance from the centre along one axis, or beyond it."""
    largest = np.abs(table).max(axis=tuple(other for other in range(table.ndim) if other != axis))
    return np.maximum.accumulate(largest[: len(largest) // 2 + 1])[::-1]


def _edges(table: Array, inward: int) -> Array:
    """For each axis, the largest magnitude near the table's ends."""
    return np.array([_profile(table, axis)[-inward:][0] if size > 1 else 0.0 for axis, size in enumerate(table.shape)])


@cache
def _low_pass() -> Array:
    """A sinc under Kaiser's window (1974). It passes the longest waves unchanged, and none beyond the band's edge."""
    weights = np.sinc(_BAND_EDGE / 2 / np.pi * np.arange(-_FILTER_REACH, _FILTER_REACH + 1))
    weights *= np.kaiser(len(weights), _BAND_EDGE / 2 * _FILTER_REACH)
    return np.asarray(weights / weights.sum())


def _short_part(rest: _Rest, radii: Sequence[int], halved: Sequence[bool]) -> Array:
    """The rest's covariance after the high-pass filter 1 - P, where P is the low-pass filter along these axes."""
    margins = [2 * _FILTER_REACH if is_halved else 0 for is_halved in halved]
    table = rest.table([radius + margin for radius, margin in zip(radii, margins, strict=True)])
    if not any(halved):
        return table
    inner = tuple(slice(_FILTER_REACH, -_FILTER_REACH) if is_halved else slice(None) for is_halved in halved)
    low_pass = Interpolation(_low_pass()[:, None])
    for _ in range(2):  # a filter acts on a covariance twice, once for each end of the lag
        passed = table
        for axis in np.flatnonzero(halved).tolist():
            passed = low_pass.apply(passed, axis, passed.shape[axis] - 2 * _FILTER_REACH)
        table = table[inner] - passed
    return table


def _widest_short_part(rest: _Rest, radii: Sequence[int], halved: Sequence[bool], negligible: float) -> Array:
    """Anisotropy across the axes makes the short part longer. Its table then grows, as far as that is allowed."""
    while True:
        short = _short_part(rest, radii, halved)
        reaches_edge = _edges(short, 4) > negligible
        wider = [3 * radius // 2 if grows else radius for radius, grows in zip(radii, reaches_edge, strict=True)]
        if wider == radii or not _fits(wider):
            return short
        radii = wider


def _half_range(rest: _Rest, shape: Sequence[int]) -> Array | None:
    """For a model with a finite range: 1 at the lags within half of that, and 0 elsewhere."""
    terms = [term for term in rest.covariance.terms if term.has_finite_range]
    if not terms:
        return None
    doubled = _Rest(terms[0], rest.steps, [2 * stride for stride in rest.strides])
    return np.asarray(doubled.table([size // 2 for size in shape]) != 0, float)


def _kernel(short: Array, aim: float, ball: Array | None) -> Array:
    """The root of a short-range covariance, cut to the smallest box that meets the aim or is nearly the best."""
    # The root reaches further than the covariance, above all where that has a kink. The torus leaves room for it.
    room = min(3.0, (2 * _MOST_LAGS[short.ndim - 1] / short.size) ** (1 / short.ndim)) if ball is not None else 1.0
    sizes = [fft.next_fast_len(math.ceil(size * room), real=True) if size > 1 else 1 for size in short.shape]

    def around_zero(radii: Sequence[int]) -> tuple[AnyArray, ...]:
        return np.ix_(*(np.arange(-radius, radius + 1) for radius in radii))

    def spectrum(table: Array) -> Array:
        torus = np.zeros(sizes)
        torus[around_zero([size // 2 for size in table.shape])] = table
        return np.asarray(fft.rfftn(torus).real)

    def error(kernel: Array) -> float:
        return float(np.abs(fft.irfftn(power - spectrum(kernel) ** 2, sizes)).max())

    power = spectrum(short)
    whole = around_zero([size // 2 for size in short.shape])
    amplitudes = np.sqrt(np.maximum(power, 0))
    root = fft.irfftn(amplitudes, sizes)
    least = error(root[whole])
    if ball is not None and least > aim:
        # The spherical model is the self-convolution of a ball. Its spectrum has zeros, at which a root must change
        # sign to be short. The ball's signs are improved by alternating projections (Gerchberg and Saxton 1972).
        radii = [int(_profile(ball, axis).sum()) + _FILTER_REACH for axis in range(ball.ndim)]
        near = around_zero([min(radius, size // 2) for radius, size in zip(radii, ball.shape, strict=True)])
        signed = fft.irfftn(np.copysign(amplitudes, spectrum(ball)), sizes)
        for _ in range(_SIGN_STEPS):
            signed = fft.irfftn(np.copysign(amplitudes, spectrum(signed[near])), sizes)
        signed_error = error(signed[whole])
        if signed_error < least:
            root = signed
            least = signed_error
    profiles = [_profile(root[whole], axis) for axis in range(root.ndim)]
    # Each halo keeps all weights above some level.
    levels = np.unique(np.concatenate([[0.0], *profiles]))[::-1]
    halos = [[int(np.count_nonzero(profile[1:] > level)) for profile in profiles] for level in levels]
    # A smaller kernel may double the least error, unless that is large already.
    good = max(aim, least + min(least, 1000 * aim))
    first = bisect_left(halos, True, key=lambda halo: error(root[around_zero(halo)]) <= good)
    return np.asarray(root[around_zero(halos[first])])


def _lagrange_weight(place: int, places: AnyArray) -> float:
    """That of one of the places, for the value at zero."""
    return float(np.prod([other / (other - place) for other in places if other != place]))


def _interpolation(rest: _Rest, axis: int, allowed: float) -> Interpolation:
    """The fewest weights that give the rest's covariance half way between the nodes of the next lattice.

    They begin as Lagrange's, which are exact for polynomials, and are corrected by least squares if that is needed.
    """
    reach = 3 * _FILTER_REACH + _TAPS[-1]
    line = rest.along(axis, np.arange(-reach, reach + 1))
    centres = np.arange(_TAPS[-1], 2 * reach + 1 - _TAPS[-1])
    trials = []
    for taps in _TAPS:
        places = np.arange(1 - taps, taps, 2)
        weights = np.array([_lagrange_weight(place, places) for place in places.tolist()])
        known = line[centres[:, None] + places] - line[centres, None]
        if np.abs(known @ weights).max() > allowed:
            keeps_sum = np.eye(taps) - 1 / taps
            weights -= keeps_sum @ np.linalg.lstsq(known @ keeps_sum, known @ weights, rcond=1e-9)[0]
        weights = (weights + weights[::-1]) / 2
        error = float(np.abs(known @ weights).max())
        trials.append((error, weights))
        if error <= allowed:
            break
    good = max(allowed, 2 * min(error for error, _ in trials))
    weights = next(weights for error, weights in trials if error <= good)
    return Interpolation(np.column_stack([np.arange(len(weights)) == len(weights) // 2 - 1, weights]))
