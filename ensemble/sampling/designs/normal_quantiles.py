"""The inverse of the normal distribution function, by algorithm AS 241 (Wichura 1988, Applied Statistics 37).

It uses only arithmetic that IEEE 754 fixes to the last bit. SciPy's calls the system's logarithm, which differs between
machines.
"""

import math
from collections.abc import Sequence

import numpy as np

from ensemble.numerics.arrays import Array

# The numerator and the denominator of each rational function, highest order first.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)
# fmt: on
_LOG_2 = 0.6931471805599453


def normal_quantiles(shares: Array) -> Array:
    """For shares strictly between 0 and 1."""
    offsets = shares - 0.5
    # The algorithm's three ranges: within 0.425 of a half (0.180625 is its square), and roots up to 5 and beyond.
    values = offsets * _rational(_CENTRE, 0.180625 - offsets * offsets)
    is_tail = np.abs(offsets) > 0.425
    roots = np.sqrt(-_logarithm(np.minimum(shares[is_tail], 1 - shares[is_tail])))
    sizes = np.where(roots <= 5, _rational(_TAIL, roots - 1.6), _rational(_FAR_TAIL, np.maximum(roots - 5, 0)))
    values[is_tail] = np.copysign(sizes, offsets[is_tail])
    return values


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = np.zeros_like(x)
    for coefficient in coefficients:
        total *= x
        total += coefficient
    return total


def _rational(polynomials: Sequence[Sequence[float]], x: Array) -> Array:
    return _polynomial(polynomials[0], x) / _polynomial(polynomials[1], x)


def _logarithm(values: Array) -> Array:
    """With values = m 2^e and m near 1, it is e log 2 + 2 atanh((m − 1) / (m + 1))."""
    exponents = np.frexp(values * math.sqrt(0.5))[1]
    mantissas = np.ldexp(values, -exponents)
    r = (mantissas - 1) / (mantissas + 1)
    return np.asarray(exponents * _LOG_2 + 2 * r * _polynomial([1 / k for k in range(23, 0, -2)], r * r))
