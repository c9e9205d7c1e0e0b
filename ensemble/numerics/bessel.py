"""The Matérn correlation, from a table of polynomials fitted to SciPy's Bessel function, which is slow to call."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ensemble.numerics.arrays import Array
from ensemble.numerics.jit import kernel

# The table covers arguments from 2⁻⁴⁰ to 2¹⁰. Each octave (a doubling) is cut into equal pieces, one polynomial each.
_FIRST_OCTAVE = -40
_OCTAVES = 50
_PIECES = 8
_DEGREE = 11
# The largest ν for which a table is made.
_LARGEST_TABULATED = 10
# A spline has this many knots, even in the logarithm of the argument, and none below the second figure.
_KNOTS = 700
_LEAST_KNOT = 1e-7


def matern(nu: float, s: Array) -> Array:
    """2^(1-ν) s^ν K_ν(s) / Γ(ν), for s from 0 to 1,000."""
    if nu > _LARGEST_TABULATED:
        return _direct(nu, s)
    flat = np.ascontiguousarray(s).reshape(-1)
    values = _interpolated(_table(nu), flat) * np.exp(-flat)
    outside = ~(flat >= 2.0**_FIRST_OCTAVE)
    if outside.any():
        values[outside] = _direct(nu, flat[outside])
    return np.asarray(np.minimum(values, 1.0)).reshape(np.shape(s))


def matern_by_spline(nu: float, s: Array) -> Array:
    """The same to about 1e-9, for a ν that is used once. Making its table would take ten times as long."""
    from scipy.interpolate import CubicSpline

    is_tiny = s < _LEAST_KNOT
    logarithms = np.log(np.clip(s, _LEAST_KNOT, 1000.0))
    first = logarithms.min(initial=0.0, where=~is_tiny)
    knots = np.linspace(first, logarithms.max(initial=1.0), _KNOTS)
    values = np.asarray(CubicSpline(knots, _direct(nu, np.exp(knots)))(logarithms))
    values[is_tiny] = _direct(nu, s[is_tiny])
    return values


def _times_exp(nu: float, s: Array) -> Array:
    """The correlation times exp(s)."""
    from scipy import special

    return np.asarray(s**nu * special.kve(nu, s) * (2 ** (1 - nu) / math.gamma(nu)))


def _direct(nu: float, s: Array) -> Array:
    """The correlation from SciPy's Bessel function, for what the table does not cover."""
    with np.errstate(all="ignore"):
        value = _times_exp(nu, s) * np.exp(-s)
    # The Bessel function overflows near zero. There, three terms of the correlation's Taylor series are enough.
    q = s * s / 4
    series = 1 - q / (nu - 1) * (1 - q / (2 * (nu - 2)) * (1 - q / (3 * (nu - 3)))) if nu > 4 else 1.0
    return np.where(np.isfinite(value) & (s > 0), np.minimum(value, 1.0), series)


@lru_cache(maxsize=16)
def _table(nu: float) -> Array:
    """For each piece, the coefficients of the powers of a variable that runs from -1 to 1 across it."""
    nodes = chebyshev.chebpts1(4 * _DEGREE)  # more than needed, which averages the Bessel function's rounding
    octaves, pieces = np.divmod(np.arange(_OCTAVES * _PIECES), _PIECES)
    values = _times_exp(nu, 2.0 ** (octaves + _FIRST_OCTAVE) * (1 + (pieces + (nodes[:, None] + 1) / 2) / _PIECES))
    centre = values.mean(axis=0)
    table = np.linalg.lstsq(np.vander(nodes, _DEGREE + 1, increasing=True), values - centre)[0]
    table[0] += centre
    return np.ascontiguousarray(table.T, np.float64)


@kernel
def _interpolated(table: Array, s: Array) -> Array:
    """Look up the polynomial for each argument, and evaluate it."""
    out = np.zeros(s.size)
    for i in range(s.size):
        mantissa, exponent = math.frexp(s[i])
        octave = exponent - 1 - _FIRST_OCTAVE
        place = (2 * mantissa - 1) * _PIECES
        if 0 <= octave < _OCTAVES and 0 <= place < _PIECES:
            piece = octave * _PIECES + int(place)
            x = 2 * (place - int(place)) - 1
            total = 0.0
            for power in range(_DEGREE, -1, -1):
                total = total * x + table[piece, power]
            out[i] = total
    return out
