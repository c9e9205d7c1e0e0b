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
_SIN_60 = 0.8660254037844386
_SIN_72 = 0.9510565162951535
_SIN_144 = 0.5877852522924731
_COS_72 = 0.30901699437494745
_COS_144 = -0.8090169943749475


# The radices; the row for each wavenumber; and the twiddle factors exp(2πi k / size), as cosine and sine. It is a plain
# tuple because numba takes ten times as long to pass a named one.
FftPlan = tuple[AnyArray, AnyArray, Array]


@lru_cache(maxsize=32)
def fft_plan(size: int) -> FftPlan:
    radices = []
    left = size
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
    radices = plan[0]
    size = len(plan[1])
    early = 0  # the number of stages whose butterflies lie within `cached` rows
    cached = 1
    while early < len(radices) and cached * radices[early] <= _CACHED_ROWS:
        cached *= radices[early]
        early += 1
    # The early stages are finished for each piece while it is in the cache. The last round does the others.
    values = address(strip)
    turns = address(plan[2])
    for start in range(0, size + 1, cached):
        stages = range(early)
        span = 1
        begin = first + start
        count = cached
        if start == size:
            stages = range(early, len(radices))
            span = cached
            begin = first
            count = size
        for stage in stages:
            radix = radices[stage]
            turn = size // (span * radix)
            step = span * ROW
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
def get(values: Any, offset: int) -> tuple[Any, Any]:
    """The real and the imaginary parts in one row of a strip."""
    return load(values, offset), load(values, offset + LANES)


@helper
def put(values: Any, offset: int, re: Any, im: Any) -> None:
    store(values, offset, LANES, re)
    store(values, offset + LANES, LANES, im)


@helper
def _turned(values: Any, offset: int, turns: Any, k: int) -> tuple[Any, Any]:
    """A row times the twiddle factor k."""
    re, im = get(values, offset)
    if k == 0:
        return re, im
    cos = turns[2 * k]
    sin = turns[2 * k + 1]
    return fma(re, cos, im * -sin), fma(im, cos, re * sin)


# The butterflies: each is a DFT, in place, of 2, 3, 4 or 5 rows that lie `step` apart. The rows are a, b, c and so on,
# with the imaginary parts ai, bi, ci. The other letters are sums and differences that several outputs share.


@helper
def _two(values: Any, offset: int, step: int, turns: Any, k: int) -> None:
    a, ai = get(values, offset)
    b, bi = _turned(values, offset + step, turns, k)
    put(values, offset, a + b, ai + bi)
    put(values, offset + step, a - b, ai - bi)


@helper
def _three(values: Any, offset: int, step: int, turns: Any, k: int) -> None:
    b, bi = _turned(values, offset + step, turns, k)
    c, ci = _turned(values, offset + 2 * step, turns, 2 * k)
    s = b + c
    si = bi + ci
    d = b - c
    di = bi - ci
    a, ai = get(values, offset)
    put(values, offset, a + s, ai + si)
    m = fma(s, -0.5, a)
    mi = fma(si, -0.5, ai)
    put(values, offset + step, fma(di, -_SIN_60, m), fma(d, _SIN_60, mi))
    put(values, offset + 2 * step, fma(di, _SIN_60, m), fma(d, -_SIN_60, mi))


@helper
def _four(values: Any, offset: int, step: int, turns: Any, k: int) -> None:
    b, bi = _turned(values, offset + step, turns, k)
    d, di = _turned(values, offset + 3 * step, turns, 3 * k)
    s = b + d
    si = bi + di
    t = b - d
    ti = bi - di
    a, ai = get(values, offset)
    c, ci = _turned(values, offset + 2 * step, turns, 2 * k)
    p = a + c
    pi = ai + ci
    m = a - c
    mi = ai - ci
    put(values, offset, p + s, pi + si)
    put(values, offset + 2 * step, p - s, pi - si)
    put(values, offset + step, m - ti, mi + t)
    put(values, offset + 3 * step, m + ti, mi - t)


@helper
def _five(values: Any, offset: int, step: int, turns: Any, k: int) -> None:
    b, bi = _turned(values, offset + step, turns, k)
    e, ei = _turned(values, offset + 4 * step, turns, 4 * k)
    c, ci = _turned(values, offset + 2 * step, turns, 2 * k)
    d, di = _turned(values, offset + 3 * step, turns, 3 * k)
    s = b + e
    si = bi + ei
    t = c + d
    ti = ci + di
    u = b - e
    ui = bi - ei
    v = c - d
    vi = ci - di
    a, ai = get(values, offset)
    put(values, offset, a + s + t, ai + si + ti)
    m = fma(t, _COS_144, fma(s, _COS_72, a))
    mi = fma(ti, _COS_144, fma(si, _COS_72, ai))
    n = fma(v, _SIN_144, u * _SIN_72)
    ni = fma(vi, _SIN_144, ui * _SIN_72)
    put(values, offset + step, m - ni, mi + n)
    put(values, offset + 4 * step, m + ni, mi - n)
    m = fma(t, _COS_72, fma(s, _COS_144, a))
    mi = fma(ti, _COS_72, fma(si, _COS_144, ai))
    n = fma(v, -_SIN_72, u * _SIN_144)
    ni = fma(vi, -_SIN_72, ui * _SIN_144)
    put(values, offset + 2 * step, m - ni, mi + n)
    put(values, offset + 3 * step, m + ni, mi - n)
