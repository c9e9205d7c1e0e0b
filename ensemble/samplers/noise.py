"""Counter-based white noise: Philox4x32-10 (Salmon et al. 2011) and the Box-Muller transform.

The key is the seed. The counter's four words are the pair's position (low, high), the realization and the purpose,
so any part of any realization's noise can be made alone. Stored runs depend on every bit of this stream.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Protocol, Self

import numpy as np

from ensemble.base.arrays import AnyArray, Array
from ensemble.base.jit import inlined, kernel

MAX_SEED = 2**64 - 1
MAX_REALIZATIONS = 2**31


# The purpose is 65536 × (0, or 1 + the multilevel estimator's level) + 16 × the level + the use.
PURPOSES_OF_AN_ENSEMBLE = 2**16


class Use(IntEnum):
    FIELD = 0
    COARSER_TORUS = 1
    OBSERVATIONS = 2
    AXES = 4  # and the next two


class Noise(Protocol):
    """Standard normal values, addressed by row (a realization) and position."""

    def fill(self, out: Array, position: int = 0) -> None:
        """Put the values from `position` on into each row of the C-contiguous `out`."""

    def skip(self, rows: int) -> Self:
        """The same noise without its first rows."""


@dataclass(frozen=True)
class PhiloxNoise:
    """The noise of one seed. Row 0 is realization `first`."""

    seed: int
    first: int = 0
    purpose: int = 0

    def fill(self, out: Array, position: int = 0) -> None:
        _fill(out, np.uint64(self.seed), self.first, position, self.purpose)

    def skip(self, rows: int) -> Self:
        return replace(self, first=self.first + rows)

    def stream(self, level: int, use: int) -> Self:
        """Independent noise for the same realizations."""
        return replace(self, purpose=self.purpose + 16 * level + use)


@dataclass(frozen=True)
class GivenNoise:
    """Noise that the caller made."""

    values: Array

    def fill(self, out: Array, position: int = 0) -> None:
        out[:] = self.values[: len(out), position : position + out.shape[1]]

    def skip(self, rows: int) -> Self:
        return replace(self, values=self.values[rows:])


# Pairs for each pass of the loops below, whose scratch arrays then stay in the first-level cache.
_PAIRS = 256

_U = np.uint64
_LOW_WORD = _U(0xFFFFFFFF)
_MANTISSA = _U(2**52 - 1)
_ONE = _U(0x3FF0000000000000)
_TWO_TO_52 = _U(0x4330000000000000)
_ROOT_HALF = _U(0x3FE6A09E667F3BCD)
_LOG_2 = 0.6931471805599453

# Taylor coefficients, highest order first. Each series is cut where its next term falls below rounding.
_ATANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@inlined
def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any) -> tuple[Any, Any]:
    """Four 32-bit counter words and a 64-bit key give two 64-bit words: (r0, r1) and (r2, r3), high half first."""
    k0, k1 = key & _LOW_WORD, key >> _U(32)
    for _ in range(10):
        p0 = (c0 & _LOW_WORD) * _U(0xD2511F53)
        p1 = (c2 & _LOW_WORD) * _U(0xCD9E8D57)
        c0, c1, c2, c3 = (p1 >> _U(32)) ^ c1 ^ k0, p1, (p0 >> _U(32)) ^ c3 ^ k1, p0
        k0, k1 = k0 + _U(0x9E3779B9), k1 + _U(0xBB67AE85)
    return (c0 << _U(32)) | (c1 & _LOW_WORD), (c2 << _U(32)) | (c3 & _LOW_WORD)


@inlined
def _as_float(bits: Any) -> Any:
    return np.uint64(bits).view(np.float64)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule on the odd and the even powers apart: two short chains overlap in the processor."""
    square = x * x
    odd, even = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even


@inlined
def _radius(word: Any) -> Any:
    """sqrt(-2 log u) for u = (k + 1/2) / 2^52, where k is the top 52 bits."""
    uniform = _as_float((word >> _U(12)) | _ONE) - (1 - 2.0**-53)
    # u = m 2^e with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    shifted = np.float64(uniform).view(np.uint64) + (_ONE - _ROOT_HALF)
    exponent = _as_float((shifted >> _U(52)) | _TWO_TO_52) - (2.0**52 + 1023)
    mantissa = _as_float((shifted & _MANTISSA) + _ROOT_HALF)
    ratio = (mantissa - 1) / (mantissa + 1)
    return np.sqrt(exponent * (-2 * _LOG_2) - 4 * ratio * _polynomial(_ATANH, ratio * ratio))


@inlined
def _direction(word: Any) -> tuple[Any, Any]:
    """A uniform point on the circle: the top 52 bits give an angle within ±45°, the lowest two its quadrant."""
    angle = (_as_float((word >> _U(12)) | _ONE) - 1.5 + 2.0**-53) * (math.pi / 2)
    square = angle * angle
    cosine, sine = 1 + square * _polynomial(_COSINE, square), angle * _polynomial(_SINE, square)
    quarter_turn = (word & _U(1)) != 0
    sign = -1.0 if word & _U(2) else 1.0
    return sign * (-sine if quarter_turn else cosine), sign * (cosine if quarter_turn else sine)


@kernel
def box_muller(first: AnyArray, second: AnyArray, radii: Array, out: Array) -> None:
    """Two normal values for each pair of words. Library logarithms and sines neither vectorise nor are portable."""
    pairs = out.size // 2
    for i in range(pairs):
        radii[i] = _radius(first[i])
    for i in range(pairs):
        cosine, sine = _direction(second[i])
        out[2 * i] = radii[i] * cosine
        out[2 * i + 1] = radii[i] * sine


@kernel
def _fill(out: Array, key: Any, first_realization: int, position: int, purpose: int) -> None:
    first, second = np.empty(_PAIRS, np.uint64), np.empty(_PAIRS, np.uint64)
    radii, spare = np.empty(_PAIRS), np.empty(2 * _PAIRS)
    for row in range(out.shape[0]):
        done = 0
        while done < out.shape[1]:
            pair, skipped = (position + done) >> 1, (position + done) & 1
            count = min(2 * _PAIRS - skipped, out.shape[1] - done)
            pairs = (skipped + count + 1) >> 1
            for i in range(pairs):
                counter = _U(pair + i)
                first[i], second[i] = philox(counter, counter >> _U(32), _U(first_realization + row), _U(purpose), key)
            target = out[row, done : done + count]
            if count == 2 * pairs:
                box_muller(first, second, radii, target)
            else:
                box_muller(first, second, radii, spare[: 2 * pairs])
                for i in range(count):
                    target[i] = spare[skipped + i]
            done += count
