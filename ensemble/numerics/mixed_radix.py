"""The inverse FFT of eight lines at once, for lengths whose factors are 2, 3 and 5 (Singleton 1969).

The lines lie side by side in a strip. Its row holds their eight real parts and then their eight imaginary parts, so
all arithmetic is on whole vectors, and every processor gives the same bits. The transform works in place, by
decimation in time: whoever fills the strip puts each wavenumber in the row that the plan names.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import LANES, address, fma, load, store

ROW = 2 * LANES

# This many rows fit in the CPU's first-level cache.
_CACHED_ROWS = 200
# Sines and cosines of 60°, 72° and 144°.
_SIN_60, _SIN_72, _SIN_144 = 0.8660254037844386, 0.9510565162951535, 0.5877852522924731
_COS_72, _COS_144 = 0.30901699437494745, -0.8090169943749475


# The radices; the row for each wavenumber; and the twiddle factors exp(2πi k / size), as cosine and sine. It is a plain
# tuple because numba takes ten times as long to pass a named one.
FftPlan = tuple[AnyArray, AnyArray, Array]


@lru_cache(maxsize=32)
def fft_plan(size: int) -> FftPlan:
    radices, left = [], size
    for radix in (5, 4, 3, 2):  # the first stage needs no twiddle factors, so the largest radix goes there
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    assert left == 1
    angles = 2 * np.pi * np.fft.fftfreq(size)
    rows = np.arange(size).reshape(radices[::-1]).T.ravel()
    return np.array(radices), rows, np.column_stack([np.cos(angles), np.sin(angles)])


@kernel
def invert_strip(strip: Array, first: int, plan: FftPlan) -> None:
    """Replace the modes from row `first` on with Σ mode · exp(2πi k j / size), in the order of j."""
    radices, size, early, cached = plan[0], len(plan[1]), 0, 1
    while early < len(radices) and cached * radices[early] <= _CACHED_ROWS:
        early, cached = early + 1, cached * radices[early]
    # The early stages are finished for each piece while it is in the cache. The last round does the others.
    values, turns = address(strip), address(plan[2])
    for start in range(0, size + 1, cached):
        stages, span, begin, count = range(early), 1, first + start, cached
        if start == size:
            stages, span, begin, count = range(early, len(radices)), cached, first, size
        for stage in stages:
            radix = radices[stage]
            turn, step = size // (span * radix), span * ROW
            for block in range(begin * ROW, (begin + count) * ROW, radix * step):
                if radix == 4:
                    for k in range(span):
                        _four(values, block + k * ROW, step, turns, k * turn)
                elif radix == 3:
                    for k in range(span):
                        _three(values, block + k * ROW, step, turns, k * turn)
                elif radix == 5:
                    for k in range(span):
                        _five(values, block + k * ROW, step, turns, k * turn)
                else:
                    for k in range(span):
                        _two(values, block + k * ROW, step, turns, k * turn)
            span *= radix


@helper
def get(values: Any, at: int) -> tuple[Any, Any]:
    return load(values, at), load(values, at + LANES)


@helper
def put(values: Any, at: int, re: Any, im: Any) -> None:
    store(values, at, LANES, re)
    store(values, at + LANES, LANES, im)


@helper
def _turned(values: Any, at: int, turns: Any, k: int) -> tuple[Any, Any]:
    re, im = get(values, at)
    if k == 0:
        return re, im
    cos, sin = turns[2 * k], turns[2 * k + 1]
    return fma(re, cos, im * -sin), fma(im, cos, re * sin)


@helper
def _two(values: Any, at: int, step: int, turns: Any, k: int) -> None:
    (a, ai), (b, bi) = get(values, at), _turned(values, at + step, turns, k)
    put(values, at, a + b, ai + bi)
    put(values, at + step, a - b, ai - bi)


@helper
def _three(values: Any, at: int, step: int, turns: Any, k: int) -> None:
    (b, bi), (c, ci) = _turned(values, at + step, turns, k), _turned(values, at + 2 * step, turns, 2 * k)
    s, si, d, di = b + c, bi + ci, b - c, bi - ci
    a, ai = get(values, at)
    put(values, at, a + s, ai + si)
    m, mi = fma(s, -0.5, a), fma(si, -0.5, ai)
    put(values, at + step, fma(di, -_SIN_60, m), fma(d, _SIN_60, mi))
    put(values, at + 2 * step, fma(di, _SIN_60, m), fma(d, -_SIN_60, mi))


@helper
def _four(values: Any, at: int, step: int, turns: Any, k: int) -> None:
    (b, bi), (d, di) = _turned(values, at + step, turns, k), _turned(values, at + 3 * step, turns, 3 * k)
    s, si, t, ti = b + d, bi + di, b - d, bi - di
    (a, ai), (c, ci) = get(values, at), _turned(values, at + 2 * step, turns, 2 * k)
    p, pi, m, mi = a + c, ai + ci, a - c, ai - ci
    put(values, at, p + s, pi + si)
    put(values, at + 2 * step, p - s, pi - si)
    put(values, at + step, m - ti, mi + t)
    put(values, at + 3 * step, m + ti, mi - t)


@helper
def _five(values: Any, at: int, step: int, turns: Any, k: int) -> None:
    (b, bi), (e, ei) = _turned(values, at + step, turns, k), _turned(values, at + 4 * step, turns, 4 * k)
    (c, ci), (d, di) = _turned(values, at + 2 * step, turns, 2 * k), _turned(values, at + 3 * step, turns, 3 * k)
    s, si, t, ti, u, ui, v, vi = b + e, bi + ei, c + d, ci + di, b - e, bi - ei, c - d, ci - di
    a, ai = get(values, at)
    put(values, at, a + s + t, ai + si + ti)
    m, mi = fma(t, _COS_144, fma(s, _COS_72, a)), fma(ti, _COS_144, fma(si, _COS_72, ai))
    n, ni = fma(v, _SIN_144, u * _SIN_72), fma(vi, _SIN_144, ui * _SIN_72)
    put(values, at + step, m - ni, mi + n)
    put(values, at + 4 * step, m + ni, mi - n)
    m, mi = fma(t, _COS_72, fma(s, _COS_144, a)), fma(ti, _COS_72, fma(si, _COS_144, ai))
    n, ni = fma(v, -_SIN_72, u * _SIN_144), fma(vi, -_SIN_72, ui * _SIN_144)
    put(values, at + 2 * step, m - ni, mi + n)
    put(values, at + 3 * step, m + ni, mi - n)
