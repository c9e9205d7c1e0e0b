"""White noise, from the Philox4x32-10 generator (Salmon et al. 2011) and the transform of Box and Muller (1958).

Philox has no state: it scrambles a counter with a key. Our key is the seed, and the counter holds the position in the
noise (two words, counting pairs of values), the realization's number and the purpose. So any worker can make any part
of any realization's noise, without making what comes before it. Stored runs depend on every bit of this.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import (
    LANES,
    SCRATCH,
    address,
    as_doubles,
    as_words,
    filled,
    fma,
    lane_numbers,
    load,
    root,
    scratch,
    store,
    zipped,
)

MAX_SEED = 2**64 - 1
MAX_REALIZATIONS = 2**31


# Each realization has many independent streams of noise, told apart by a number, the purpose:
#     65536 × ensemble + 16 × level of refinement + use,
# where `ensemble` is 0 for the run's own realizations, 1 + l for those of the multilevel estimator's level l, and 63
# for the fresh fields of subset simulation.
PURPOSES_OF_AN_ENSEMBLE = 2**16
# The 16 of that formula.
_PURPOSES_OF_A_LEVEL = 16


class Use(IntEnum):
    """What a stream of noise is drawn for."""

    FIELD = 0
    COARSER_TORUS = 1
    OBSERVATIONS = 2
    INTERVALS = 3
    AXES = 4  # 4, 5 and 6: one for each axis, when a grid is refined axis by axis


class Noise(Protocol):
    """Standard normal values, addressed by row (a realization) and position."""

    def fill(self, out: Array, position: int = 0) -> None:
        """Put the values from `position` on into each row of the C-contiguous `out`."""

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        """Put the values from `positions[j]` on into `out[i, j]`, for each row i. `out` is C-contiguous."""

    def skip(self, rows: int) -> Self:
        """The same noise without its first rows."""


@dataclass(frozen=True)
class PhiloxNoise:
    """The noise of one seed. Row 0 is realization `first`."""

    # Under a quasi-random design they are not, and then a row must serve one realization only.
    are_rows_independent: ClassVar[bool] = True

    seed: int
    first: int = 0
    purpose: int = 0

    def fill(self, out: Array, position: int = 0) -> None:
        _fill(out, np.uint64(self.seed), self.first, position, self.purpose)

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        _fill_lines(out, np.uint64(self.seed), self.first, positions, self.purpose)

    def skip(self, rows: int) -> Self:
        return replace(self, first=self.first + rows)

    def stream(self, level: int, use: int) -> Self:
        """Independent noise for the same realizations, at another level of refinement or for another `Use`."""
        return replace(self, purpose=self.purpose + _PURPOSES_OF_A_LEVEL * level + use)


class NoNoise(PhiloxNoise):
    """All zeros. The realization that it gives is the mean of the Gaussian field."""

    def fill(self, out: Array, position: int = 0) -> None:
        out[:] = 0.0

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        out[:] = 0.0


@dataclass(frozen=True)
class GivenNoise:
    """Noise that the caller made."""

    values: Array

    def fill(self, out: Array, position: int = 0) -> None:
        out[:] = self.values[: len(out), position : position + out.shape[1]]

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        out[:] = self.values[: len(out), positions[:, None] + np.arange(out.shape[2])]

    def skip(self, rows: int) -> Self:
        return replace(self, values=self.values[rows:])


_LOW_WORD = 2**32 - 1
_MANTISSA = 2**52 - 1
_SIGN = -(2**63)
# The bits of 1, of 2⁵² and of sqrt(1/2).
_ONE = 0x3FF0000000000000
_TWO_TO_52 = 0x4330000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_LOG_2 = 0.6931471805599453

# Taylor series in x² after Chebyshev economisation, highest order first. Each is within 2e-17 on its range.
_ATANH = (
    0.07308610050851845,
    0.07665827264432241,
    0.090914456571345,
    0.11111105550939514,
    0.14285714313099557,
    0.19999999999949475,
    0.3333333333333335,
    1.0,
)
_SINE = (
    1.5918101877910613e-10,
    -2.5051131474663988e-08,
    2.7557316100836803e-06,
    -0.00019841269836755419,
    0.008333333333330946,
    -0.16666666666666666,
    1.0,
)
_COSINE = (
    -1.1367977510742616e-11,
    2.08758863850232e-09,
    -2.7557315564157524e-07,
    2.480158729368732e-05,
    -0.0013888888888880767,
    0.04166666666666664,
    -0.5,
    1.0,
)


@helper
def _round(words: Any, key: int, number: int) -> Any:
    """One round of Philox. Each 32-bit word is held in the low half of a 64-bit one, whose high half is ignored."""
    p0 = (words[0] & _LOW_WORD) * 0xD2511F53
    p1 = (words[2] & _LOW_WORD) * 0xCD9E8D57
    k0 = key + number * 0x9E3779B9
    k1 = (key >> 32) + number * 0xBB67AE85
    return (p1 >> 32) ^ (words[1] ^ k0), p1, (p0 >> 32) ^ (words[3] ^ k1), p0


@helper
def philox(counter: Any, key: Any) -> tuple[Any, Any]:
    """Four 32-bit counter words and a 64-bit key give two 64-bit words: (r0, r1) and (r2, r3), high half first."""
    # Ten rounds, unrolled.
    half_way = _round(_round(_round(_round(_round(counter, key, 0), key, 1), key, 2), key, 3), key, 4)
    r0, r1, r2, r3 = _round(_round(_round(_round(_round(half_way, key, 5), key, 6), key, 7), key, 8), key, 9)
    return (r0 << 32) | (r1 & _LOW_WORD), (r2 << 32) | (r3 & _LOW_WORD)


@helper
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    total = filled(coefficients[0])
    for k in range(1, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@helper
def _reduced(word: Any) -> tuple[Any, Any]:
    """Turn random bits into a uniform number u, and prepare its logarithm.

    u = (k + 1/2) / 2⁵², where k is the top 52 bits. Returns a small r and a whole e with log u = 2 atanh r + e log 2.
    """
    uniform = as_doubles((word >> 12) | _ONE) - (1 - 2.0**-53)
    # u = m 2^e with m in [sqrt(1/2), sqrt(2)).
    shifted = as_words(uniform) + (_ONE - _ROOT_HALF)
    mantissa = as_doubles((shifted & _MANTISSA) + _ROOT_HALF)
    return (mantissa - 1.0) / (mantissa + 1.0), as_doubles((shifted >> 52) | _TWO_TO_52) - (2.0**52 + 1023)


@helper
def _angle(word: Any) -> Any:
    """A random angle within ±45°, from the top 52 bits."""
    return fma(as_doubles((word >> 12) | _ONE) - 1.5, math.pi / 2, 2.0**-54 * math.pi)


@helper
def _on_circle(word: Any, length: Any, angle: Any, cosine: Any, sine_over_angle: Any) -> tuple[Any, Any]:
    """A random point on a circle of radius `length`. The lowest two bits choose the quadrant."""
    length = as_doubles(as_words(length) ^ ((word << 62) & _SIGN))
    x = as_words(length * cosine)
    y = as_words(length * angle * sine_over_angle)
    swap = (x ^ y) & (0 - (word & 1))
    return as_doubles(x ^ swap ^ (word << 63)), as_doubles(y ^ swap)


@helper
def box_muller(words: Any, count: int) -> None:
    """Turn random words into normal values, in place. Each 16 words are 8 for the radii, then 8 for the angles.

    Logarithms and sines are our own polynomials, because the system's are slower and differ between machines. Four
    short loops run faster than one long one, as the processor can overlap more of their rounds.
    """
    spare = scratch()
    waves = scratch()
    for i in range(0, count, 2 * LANES):
        ratio, exponent = _reduced(as_words(load(words, i)))
        store(words, i, LANES, ratio)
        store(spare, i, LANES, exponent)
        store(spare, i + LANES, LANES, _angle(as_words(load(words, i + LANES))))
    for i in range(0, count, 2 * LANES):
        ratio = load(words, i)
        exponent = load(spare, i)
        store(words, i, LANES, root(fma(-4.0 * ratio, _polynomial(_ATANH, ratio * ratio), exponent * (-2 * _LOG_2))))
    for i in range(0, count, 2 * LANES):
        square = load(spare, i + LANES) * load(spare, i + LANES)
        store(waves, i, LANES, _polynomial(_COSINE, square))
        store(waves, i + LANES, LANES, _polynomial(_SINE, square))
    for i in range(0, count, 2 * LANES):
        word = as_words(load(words, i + LANES))
        length = load(words, i)
        angle = load(spare, i + LANES)
        low, high = zipped(*_on_circle(word, length, angle, load(waves, i), load(waves, i + LANES)))
        store(words, i, LANES, low)
        store(words, i + LANES, LANES, high)


@kernel
def _fill(out: Array, key: Any, first_realization: int, position: int, purpose: int) -> None:
    values = scratch()
    rows = out.shape[0]
    columns = out.shape[1]
    for row in range(rows):
        done = 0
        while done < columns:
            # A piece begins with a whole pair, and ends where the next one is aligned.
            pair = (position + done) >> 1
            skipped = (position + done) & 1
            count = min(SCRATCH - (position + done) % SCRATCH, columns - done)
            high = filled(pair >> 32)
            realization = filled(first_realization + row)
            for i in range(0, skipped + count, 2 * LANES):
                first, second = philox((lane_numbers(pair + i // 2), high, realization, filled(purpose)), np.int64(key))
                store(values, i, LANES, as_doubles(first))
                store(values, i + LANES, LANES, as_doubles(second))
            box_muller(values, skipped + count)
            for i in range(0, count, LANES):
                store(address(out), row * columns + done + i, count - i, load(values, skipped + i))
            done += count


@kernel
def _fill_lines(out: Array, key: Any, first_realization: int, positions: AnyArray, purpose: int) -> None:
    for row in range(len(out)):
        for line in range(len(positions)):
            _fill(out[row, line : line + 1], key, first_realization + row, positions[line], purpose)
