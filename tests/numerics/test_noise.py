import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ensemble.numerics.noise import PhiloxNoise, box_muller, philox
from ensemble.numerics.vectors import LANES, address, as_doubles, filled, store


def normals(seed, rows, columns, first=0, position=0, purpose=0):
    out = np.empty((rows, columns))
    PhiloxNoise(seed, first, purpose).fill(out, position)
    return out


@numba.njit
def compiled_philox(words):
    out = np.empty(2 * LANES)
    first, second = philox((filled(words[0]), filled(words[1]), filled(words[2]), filled(words[3])), np.int64(words[4]))
    store(address(out), 0, LANES, as_doubles(first))
    store(address(out), LANES, LANES, as_doubles(second))
    return out.view(np.uint64)[0], out.view(np.uint64)[-1]


@numba.njit
def compiled_pair(first, second):
    words = np.repeat(np.array([first, second]), LANES).view(np.float64)
    box_muller(address(words), 2)
    return words[:2]


def plain_philox(counter, key):
    """Salmon et al.'s rounds in Python's own integers."""
    (a, b, c, d), (k, m) = counter, (key % 2**32, key // 2**32)
    for _ in range(10):
        (high, low), (top, bottom) = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = top ^ b ^ k, bottom, high ^ d ^ m, low
        k, m = (k + 0x9E3779B9) % 2**32, (m + 0xBB67AE85) % 2**32
    return a << 32 | b, c << 32 | d


def plain_pair(first, second):
    radius = np.sqrt(-2 * np.log(((first >> 12) + 0.5) / 2**52))
    angle = (((second >> 12) + 0.5) / 2**52 - 0.5 + second % 4) * np.pi / 2
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, 0, (0x6627E8D5E169C58D, 0xBC57AC4C9B00DBD8)),
        ([2**32 - 1] * 4, 2**64 - 1, (0x408F276D41C83B0E, 0xA20BC7C66D5451FD)),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0A4093822,
            (0xD16CFE0994FDCCEB, 0x5001E42024126EA1),
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(counter, key, answer):
    assert compiled_philox(np.array([*counter, key], np.uint64)) == answer == plain_philox(counter, key)


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**31 - 1), st.integers(0, 2**40), st.integers(0, 2**31))
def test_the_counter_addresses_position_realization_and_purpose(seed, realization, pair, purpose):
    expected = plain_pair(*plain_philox((pair % 2**32, pair >> 32, realization, purpose), seed))
    assert normals(seed, 1, 2, realization, 2 * pair, purpose)[0] == pytest.approx(expected, rel=0, abs=1e-14)


@given(st.integers(0, 1500), st.integers(1, 1500), st.integers(0, 3))
def test_any_part_can_be_made_alone(position, count, row):
    whole = normals(5, 4, 3000)
    assert np.array_equal(normals(5, 1, count, row, position)[0], whole[row, position : position + count])


@pytest.mark.slow
def test_the_extreme_words_give_finite_and_accurate_values():
    words = np.array([0, 2**12, 2**63, 2**64 - 2**13, 2**64 - 1], np.uint64)
    out = np.ravel(list(map(compiled_pair, words, words[::-1])))
    expected = [plain_pair(int(first), int(second)) for first, second in zip(words, words[::-1], strict=True)]
    np.testing.assert_allclose(out, np.ravel(expected), rtol=1e-14, atol=4e-15)


def tail_scores(values):
    """How many standard errors the count in each band, out to five sigma and beyond, is off."""
    edges = np.array([-np.inf, *np.arange(-5, 5.1, 0.5), np.inf])
    expected = values.size * np.diff(stats.norm.cdf(edges))
    return (np.histogram(values, edges)[0] - expected) / np.sqrt(expected)


@pytest.mark.slow
def test_values_are_normal_into_the_tails():
    values = normals(1, 30, 10**6)
    assert np.abs(tail_scores(values)).max() < 4
    assert stats.kstest(values[0], "norm").pvalue > 0.001
    assert np.abs(tail_scores(np.clip(values, -4.4, 4.4))).max() > 4


def largest_correlation_score(rows):
    """Of the values and of their squares, between rows and one position apart."""
    series = np.vstack([rows[:, 1:], rows[:, :-1]])
    matrices = (np.corrcoef(values) - np.eye(len(series)) for values in (series, series**2))
    return max(np.abs(matrix).max() for matrix in matrices) * np.sqrt(series.shape[1])


def test_realizations_seeds_and_purposes_are_independent():
    count = 100_000
    seeds = [normals(seed, 2, count) for seed in (1, 2, 2**32, 2**32 + 1, 2**63)]
    rows = np.vstack([normals(0, 8, count), *seeds, normals(0, 2, count, purpose=1), normals(0, 1, count, 2**30)])
    assert largest_correlation_score(rows) < 4.5
    rows[3] += 0.03 * rows[9]
    assert largest_correlation_score(rows) > 4.5
