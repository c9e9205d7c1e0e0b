"""The 3-d study as a plain dask script would do it: plain_study.py STORE REALIZATIONS [ours]

With `ours`, it takes its realizations from this package's sampler, and does everything else as before.
"""

import sys
from collections.abc import Callable

import numpy as np
from scipy import fft, signal

SIZE, STEPS, BLOCK = 100, (1 / 12, 1 / 10, 1 / 8), 4


def recipe(seed: int) -> np.ndarray:
    """Zhu et al., section 4.3: filter from a zero state, and drop a tenth as burn-in."""
    field = np.random.default_rng(seed).standard_normal((SIZE + SIZE // 10,) * 3)
    for axis, step in enumerate(STEPS[::-1]):
        field = signal.lfilter([np.sqrt(1 - np.exp(-2 * step))], [1, -np.exp(-step)], field, axis)
    return field[-SIZE:, -SIZE:, -SIZE:]


def block(first: int) -> np.ndarray:
    return np.stack([recipe(first + row) for row in range(BLOCK)])


def our_blocks(count: int) -> Callable[[int], np.ndarray]:
    import ensemble as en

    grid = en.Grid(**{name: {"step": step, "size": SIZE} for name, step in zip("xyz", STEPS, strict=True)})
    members = en.Ensemble(en.RandomField(en.Exponential(length=1.0, separable=True), grid), count, seed=1)
    return lambda first: members[first : first + BLOCK].values


def lag_sums(fields: np.ndarray) -> np.ndarray:
    power = sum(np.abs(fft.rfftn(field, (2 * SIZE,) * 3)) ** 2 for field in fields)
    sums, lags = fft.irfftn(power), np.arange(SIZE)
    return np.array([sums[0, 0, lags], sums[0, lags, 0], sums[lags, 0, 0], sums[lags, lags, lags]])


def main(store: str, count: int, make: Callable[[int], np.ndarray]) -> None:
    import dask
    import dask.array
    import xarray as xr

    shape = (BLOCK, SIZE, SIZE, SIZE)
    blocks = [dask.array.from_delayed(dask.delayed(make)(first), shape, float) for first in range(0, count, BLOCK)]
    xr.Dataset({"field": (("realization", "z", "y", "x"), dask.array.concatenate(blocks))}).to_zarr(store)
    field = xr.open_zarr(store).field
    sums = sum(dask.delayed(lag_sums)(part) for part in field.data.to_delayed().ravel())
    mean, variance, sums = dask.compute(field.mean("realization"), field.var("realization", ddof=1), sums)
    print(float(mean.mean()), float(variance.mean()), sums[:, 0] / field.size)


if __name__ == "__main__":
    store, count = sys.argv[1], int(sys.argv[2])
    main(store, count, our_blocks(count) if sys.argv[3:] == ["ours"] else block)
