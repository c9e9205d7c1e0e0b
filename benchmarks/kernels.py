"""Each numerical kernel that is written by hand, beside what NumPy or SciPy offers. Run this file to print a table."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, special
from threadpoolctl import threadpool_limits

import ensemble as en
from ensemble.numerics.bessel import matern
from ensemble.numerics.noise import PhiloxNoise
from ensemble.numerics.products import multiply
from ensemble.numerics.strip_fft import StripConvolution
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.reductions.lags.lines import directions
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.multiscale.strips import StripSampler

# A name, our way, and the library's.
Case = tuple[str, Callable[[], np.ndarray], Callable[[], np.ndarray]]
RANDOM = np.random.default_rng(0)


def grid_of(shape: tuple[int, ...]) -> en.Grid:
    return en.Grid(**{name: np.linspace(0, 1, size) for name, size in zip("xyz", shape, strict=False)})


def noise_cases() -> Iterator[Case]:
    out = np.empty((1, 2**20))
    for bits in np.random.Philox, np.random.PCG64:
        generator = np.random.Generator(bits(1))
        yield (
            f"2²⁰ normal values, {bits.__name__}",
            lambda: PhiloxNoise(1).fill(out),
            lambda g=generator: g.standard_normal(out=out),
        )


def product_case(rows: int, size: int) -> Case:
    left, right = RANDOM.normal(size=(rows, size)), RANDOM.normal(size=(size, size))
    return f"({rows} × {size}) @ ({size} × {size})", lambda: multiply(left, right), lambda: left @ right


def convolution_case(shape: tuple[int, ...], observations: int) -> Case:
    grid = grid_of(shape)
    plain = Convolution.of(Lattice.of(en.Exponential(length=0.1), grid))
    strips = StripConvolution.of(plain.nodes, plain.sizes, plain.gains)
    weights = np.zeros((1, grid.size))
    weights[0, RANDOM.choice(grid.size, observations, replace=False)] = 1.0
    return (
        f"FFT product, {shape}, {observations:,} observations",
        lambda: strips(weights.copy()),
        lambda: plain(weights.copy()),
    )


def torus_case(shape: tuple[int, ...], sizes: tuple[int, ...]) -> Case:
    amplitude = RANDOM.random([size // 2 + 1 for size in sizes])

    def drawn(kind: type[FourierSampler]) -> Callable[[], None]:
        sampler, out = kind("torus", shape, 0.0, sizes, amplitude), np.empty((1, *shape))
        return lambda: sampler.fill(out, PhiloxNoise(1))

    return f"a field of {shape} on a torus of {sizes}, with its noise", drawn(StripSampler), drawn(FourierSampler)


def matern_case(nu: float) -> Case:
    s = RANDOM.uniform(0.01, 10, 2**18)
    return (
        f"Matérn, ν = {nu}, 2¹⁸ lags",
        lambda: matern(nu, s),
        lambda: 2 ** (1 - nu) / math.gamma(nu) * s**nu * special.kv(nu, s),
    )


def lag_case(shape: tuple[int, ...]) -> Case:
    values, axes = RANDOM.normal(size=shape), directions(grid_of(shape), 4096)[: len(shape)]

    def by_scipy(axis: int) -> np.ndarray:
        size = fft.next_fast_len(2 * shape[axis] - 1, real=True)
        modes = fft.rfft(np.moveaxis(values, axis, -1), size).reshape(-1, size // 2 + 1)
        return fft.irfft((modes.real**2 + modes.imag**2).sum(axis=0), size)[: shape[axis]]

    return (
        f"lag products along the axes, {shape}",
        lambda: np.concatenate([lines.products(values[None])[0] for lines in axes]),
        lambda: np.concatenate([by_scipy(axis) for axis in reversed(range(len(shape)))]),
    )


def cases() -> Iterator[Case]:
    yield from noise_cases()
    yield from (product_case(*sizes) for sizes in ((16, 2000), (10_000, 100)))
    yield from (convolution_case(*item) for item in (((512, 512), 500), ((512, 512), 5000), ((100, 100, 100), 1000)))
    yield from (torus_case((nodes,) * ndim, (size,) * ndim) for nodes, size, ndim in ((512, 576, 2), (100, 120, 3)))
    yield from map(matern_case, (0.8, 1.0))
    yield from map(lag_case, ((512, 512), (100, 100, 100)))


def processor_seconds(function: Callable[[], object]) -> float:
    began = time.process_time()
    function()
    return time.process_time() - began


if __name__ == "__main__":
    print("| case | ours | NumPy or SciPy | ratio |\n|---|---|---|---|")
    with threadpool_limits(1):
        for name, ours, theirs in cases():
            if (result := ours()) is not None:  # noise returns nothing, as its values differ
                np.testing.assert_allclose(result, theirs(), atol=1e-6)
            own, other = np.min([(processor_seconds(ours), processor_seconds(theirs)) for _ in range(9)], axis=0)
            print(f"| {name} | {1e3 * own:.3g} ms | {1e3 * other:.3g} ms | {other / own:.1f} |")
    left, right = RANDOM.normal(size=(16, 2000)), RANDOM.normal(size=(2000, 2000))
    for name, product in ("ours", multiply), ("NumPy", np.matmul):
        changed = np.mean(product(left[:1], right) != product(left, right)[:1])
        print(f"\nValues of a row that change when it is multiplied alone, {name}: {changed:.0%}")
