"""The tiled sampler against dense matrices, and its windows against each other."""

import functools
import tracemalloc

import numpy as np
import pytest
from exact import true_error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import ensemble as en
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.numerics.noise import GivenNoise, PhiloxNoise
from ensemble.sampling.tiled.error import SampledCovariance


def grid_of(*sizes, steps=(1.0, -1.0, 1.0)):
    return en.Grid(**{name: {"step": step, "size": n} for name, n, step in zip("xyz", sizes, steps, strict=False)})


def tiled(covariance, *sizes, **options):
    return en.RandomField(covariance, grid_of(*sizes), method="tiled", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "covariance",
    [
        en.Exponential(length=0.5),
        en.Exponential(length=30, variance=1e-6),
        en.Exponential(length=1e5),
        en.Matern(nu=0.3, length=8) + en.Nugget(variance=0.2),
        en.Matern(nu=2.5, length=60),
        en.Gaussian(length=25),
        en.Nugget(),
    ],
    ids=str,
)
def test_b_times_its_transpose_on_a_line(covariance):
    field = tiled(covariance, 150)
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


def test_a_spherical_model_states_its_error():
    field = tiled(en.Spherical(length=70), 150)
    assert 1e-8 < true_error(field) <= field.sampler.covariance_error <= 1e-4
    with pytest.raises(en.InputError, match="above the tolerance of 1e-09"):
        tiled(en.Spherical(length=70), 150, tolerance=1e-9)


def rows_of_b(sampler, nodes):
    """By the transposed steps, with dense matrices for the interpolation and SciPy's convolution."""
    ((pyramid,),) = sampler.parts
    boxes, parts = pyramid.boxes(tuple(map(range, sampler.shape))), []
    weights = (np.arange(sampler.size) == np.array(nodes)[:, None]).reshape(-1, *sampler.shape) * 1.0
    for scale, box in zip(pyramid.scales, boxes, strict=True):
        weights = weights.sum(axis=tuple(1 + np.flatnonzero(scale.is_flat)), keepdims=True)
        if scale.kernel is not None:
            parts.append(signal.fftconvolve(weights, scale.kernel[None]).reshape(len(nodes), -1))
        for axis, rule in enumerate(scale.interpolations):
            if rule:
                matrix = np.zeros((len(box[axis]), (len(box[axis]) - 1) // 2 + rule.taps))
                for node, row in enumerate(matrix):
                    row[node // 2 : node // 2 + rule.taps] = rule.weights[:, node % 2]
                weights = np.moveaxis(np.tensordot(weights, matrix, (axis + 1, 0)), -1, axis + 1)
    return np.hstack(parts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "sizes", "count"),
    [
        (en.Exponential(length=(30, 10), angle=30), (90, 70), 60),
        (en.Gaussian(length=(200, 6)), (300, 21), 60),
        (en.Exponential(length=(3, 2.5, 0.5)), (9, 8, 7), 8),
    ],
    ids=str,
)
def test_b_times_its_transpose_in_the_plane_and_in_space(covariance, sizes, count):
    field = tiled(covariance, *sizes)
    nodes = np.append(field.grid.some_nodes(count), [1, field.grid.size - 1])
    b, noise = rows_of_b(field.sampler, nodes), np.random.default_rng(0).normal(size=(1, field.sampler.noise_size))
    assert_allclose(field.sampler.apply(noise).flat[nodes], b @ noise[0], atol=1e-11)
    assert np.abs(b @ b.T - covariance.matrix_at(field.grid.positions(nodes))).max() <= field.sampler.covariance_error
    assert field.sampler.covariance_error <= 1e-6


def test_a_separable_model_is_the_product_of_its_lines():
    field = tiled(en.Exponential(length=(1.7, 0.2), separable=True, variance=3), 3, 2)
    assert true_error(field) <= field.sampler.covariance_error <= 1e-6


@functools.cache
def huge():
    return tiled(en.Exponential(length=(3000, 2000)), 10**6, 10**6)


@pytest.mark.slow
def test_the_covariance_holds_at_lags_far_longer_than_a_tile():
    ((pyramid,),) = huge().sampler.parts
    first, lags = np.array([511, 123_457, 999_999, 7, 40_000]), np.array([1, 2049, -10_001, 600_000, -3333])
    sampled = SampledCovariance(pyramid).between([(first, first + lags)] * 2)
    assert np.abs(sampled - huge().covariance(lags, lags[:, None])).max() <= huge().sampler.covariance_error <= 1e-6


@settings(max_examples=6, deadline=None, derandomize=True)
@given(*[st.integers(0, 10**6 - 90), st.integers(0, 40), st.integers(1, 50)] * 2)
def test_a_window_is_part_of_any_larger_one(y, dy, height, x, dx, width):
    sampler = huge().sampler
    large = sampler.window((range(y, y + 90), range(x, x + 90)), PhiloxNoise(5, 2), 2)
    small = sampler.window((range(y + dy, y + dy + height), range(x + dx, x + dx + width)), PhiloxNoise(5, 3), 1)
    assert_allclose(small[0], large[1, dy : dy + height, dx : dx + width], atol=1e-13)


def test_the_noise_of_a_window_is_that_of_the_seed():
    sampler = tiled(en.Exponential(length=2) + en.Nugget(), 30, 20).sampler
    PhiloxNoise(9, 4).fill(noise := np.empty((2, sampler.noise_size)))
    box = (range(3, 11), range(17, 30))
    saved = from_bytes(to_bytes(sampler))
    assert np.array_equal(saved.window(box, PhiloxNoise(9, 4), 2), sampler.window(box, GivenNoise(noise), 2))


def test_auto_takes_it_for_a_huge_grid_and_memory_does_not_follow_the_grid():
    tracemalloc.start()
    field = en.RandomField(en.Exponential(length=5), grid_of(10**12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (field.sampler.name, peak < 2**25) == ("tiled", True)
    with pytest.raises(en.InputError, match=r'of memory for one realization.*Use method = "tiled"'):
        en.RandomField(en.Exponential(length=5), grid_of(10**12), method="circulant")


def test_what_it_cannot_sample_is_refused():
    with pytest.raises(en.InputError, match="'tiled' needs a grid with even spacing"):
        en.RandomField(en.Exponential(length=1), en.Grid(x=[0, 1, 3]), method="tiled")
    with pytest.raises(en.InputError, match="'tiled' needs a stationary covariance"):
        tiled(en.BrownianMotion(), 5)
