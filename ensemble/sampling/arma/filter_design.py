"""Finding the cheapest filter along one axis that meets a tolerance.

Poles are a filter's autoregressive coefficients a[1:], and taps are its moving-average coefficients b.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import fft

from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.numerics.arrays import Array
from ensemble.operators.lattice import Lattice
from ensemble.sampling.arma.filters import Filter, autocovariance, filter_cost

# Longer filters are no quicker than the other methods, and those with more poles are seldom stable in double precision.
MOST_POLES = 64
_MOST_TAPS = 8192
# In steps. The FFT that finds a moving average is 32 times as long as the covariance's reach.
_FARTHEST_REACH = 2**18
# A correlation below this is lost in rounding.
_NEGLIGIBLE = 1e-17


def wanted_and_sampled(line: Lattice, b: Array, a: Array) -> tuple[Array, Array, float]:
    """The model's and the filter's covariance at each lag until both have died out, and a bound on the rounding."""
    known = line.covariance.reach(_NEGLIGIBLE * line.variance, 1)
    count = line.size if known is None else int(min(line.size, line.in_steps(known)[0] + 2))
    sampled, rounding = autocovariance(b, a, min(line.size, 2**20 + count))
    count = max(count, len(np.trim_zeros(sampled, "b")))
    return line.at([np.arange(count, dtype=float)]), sampled[:count], rounding


def shortest_filter(line: Lattice, tolerance: float, most_cost: float = math.inf) -> Filter:
    """The cheapest of the autoregressions and moving averages that meet the tolerance."""
    best = None
    for family in (_autoregressions, _moving_averages):
        for b, a in family(line, tolerance):
            if filter_cost(len(b), len(a) - 1) > most_cost:
                break
            with suppress(UnsuitableError):
                if _meets(line, b, a, tolerance):
                    best = (b, a)
                    most_cost = filter_cost(len(b), len(a) - 1)
                    break
    if best is not None:
        return Filter.of(*best, line.size)
    if most_cost < filter_cost(_MOST_TAPS, 0):
        raise OverBudgetError
    raise UnsuitableError(
        f"finds no filter of up to {MOST_POLES} poles or {_MOST_TAPS:,} taps that meets the tolerance",
        "give an order, to take the error that comes with it",
    )


def _meets(line: Lattice, b: Array, a: Array, tolerance: float) -> bool:
    """Whether the filter meets the tolerance, and its variogram at one step the tolerance's square root."""
    wanted, sampled, rounding = wanted_and_sampled(line, b, a)
    if np.abs(wanted - sampled).max() > (tolerance - rounding) * line.variance:
        return False
    step, sampled_step = (values[0] - values[min(1, len(values) - 1)] for values in (wanted, sampled))
    return bool(abs(step - sampled_step) <= math.sqrt(tolerance) * step + 8 * rounding * line.variance)


def _autoregressions(line: Lattice, tolerance: float) -> Iterator[tuple[Array, Array]]:
    """Autoregressive filters (b, a) of rising order, by the Levinson-Durbin recursion (Durbin 1960)."""
    covariances = line.at([np.arange(MOST_POLES + 1.0)])
    a = np.ones(1)
    innovation = covariances[0]
    for order in range(1, MOST_POLES + 1):
        yield np.array([math.sqrt(innovation)]), a
        reflection = -(a @ covariances[order:0:-1]) / innovation
        if not abs(reflection) < 1:
            return
        a = np.append(a, 0) + reflection * np.append(a, 0)[::-1]
        innovation *= 1 - reflection**2


def _moving_averages(line: Lattice, tolerance: float) -> Iterator[tuple[Array, Array]]:
    """Moving-average filters (b, a) of rising length, cut from two square roots of the spectrum.

    The symmetric root (Oliver 1995) is shorter for smooth models. The causal, minimum-phase one, which is found from
    the cepstrum (Kolmogorov's method), is shorter for rough ones.
    """
    reach = line.reach(_NEGLIGIBLE)[0]
    if reach > _FARTHEST_REACH:
        return
    size = 2 ** math.ceil(math.log2(32 * reach + 64))
    spectrum = fft.dct(line.at([np.arange(size // 2 + 1.0)]), 1)
    spectrum[spectrum < 1e-15 * spectrum.max()] = 0
    symmetric = fft.irfft(np.sqrt(spectrum))
    cepstrum = fft.irfft(np.log(np.maximum(spectrum, 1e-15 * spectrum.max())))
    cepstrum[0] /= 2
    cepstrum[size // 2] /= 2
    causal = fft.irfft(np.exp(fft.rfft(cepstrum[: size // 2 + 1], size)))
    # No filter shorter than this reaches as far as the covariance does.
    taps = max(1, int(0.8 * line.reach(tolerance)[0]))
    while taps <= min(_MOST_TAPS, size // 2):
        yield np.roll(symmetric, taps // 2)[:taps], np.ones(1)
        yield causal[:taps], np.ones(1)
        taps += 1 + taps // 24
