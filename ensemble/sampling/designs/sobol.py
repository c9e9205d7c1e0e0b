"""Sobol' points with the nested scrambling of Owen (1995), "Randomly permuted (t,m,s)-nets and (t,s)-sequences".

Each scrambled point is uniform in the unit cube, while the first 2^m together fill it evenly. The scrambling is a hash
of the seed, so any point can be made alone. Stored runs depend on every bit of this.
"""

from functools import cache

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array, slabs

# A sequence has 2^BITS points. After those it starts again, with a new scrambling.
BITS = 18
MOST_DIMENSIONS = 256
_FRACTION_BITS = 52


@cache
def direction_numbers() -> AnyArray:
    """Those of Joe and Kuo (2008), as SciPy ships them: a row for each bit of a point's number. A run keeps its own."""
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(MOST_DIMENSIONS, scramble=False)
    rows = []
    for bit in range(BITS):  # SciPy counts in Gray code, in which 2^(b + 1) − 1 has only the bit b
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2**BITS)
    return np.array(rows).astype(np.uint64)


def hashed(*words: AnyArray | int) -> AnyArray:
    """Random bits that depend on all the words, by the mixing function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = np.zeros(1, np.uint64)
    for word in words:
        bits = _mixed(bits ^ np.asarray(word, np.uint64))
    return bits


def _mixed(bits: AnyArray) -> AnyArray:
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits


def scrambled_points(numbers: AnyArray, keys: AnyArray, directions: AnyArray) -> Array:
    """The points with these `numbers`, each scrambled by its key. They lie strictly between 0 and 1."""
    points = np.empty((len(numbers), directions.shape[1]))
    one = np.uint64(1)
    numbers = numbers.astype(np.uint64)
    for rows in slabs(points.shape, 2**14):
        seeds = hashed(keys[rows, None], numbers[rows, None] >> np.uint64(BITS), np.arange(points.shape[1]))
        plain = np.full(seeds.shape, 2**BITS, np.uint64)  # the leading 1 tells prefixes of different lengths apart
        for bit, row in enumerate(directions):
            plain ^= (numbers[rows, None] >> np.uint64(bit) & one) * row
        # Each digit is flipped by a coin that depends on the digits before it. Those beyond the last are random.
        digits = plain ^ np.uint64(2**BITS)
        for place in np.arange(BITS, dtype=np.uint64):
            earlier_digits = plain >> (place + one)
            coin = _mixed(seeds ^ earlier_digits) & one
            digits ^= coin << place
        spare_bits = _FRACTION_BITS - BITS
        random_digits = _mixed(seeds ^ plain) >> np.uint64(64 - spare_bits)
        fraction = (digits << np.uint64(spare_bits)) | random_digits
        points[rows] = (fraction + 0.5) / 2**_FRACTION_BITS
    return points
