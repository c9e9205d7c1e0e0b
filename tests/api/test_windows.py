"""Windows of tiled fields: lazy arrays, with transforms, masks, means and observations."""

import functools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kriged import sampled_moments
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.execution.lazy import lazy_windows
from ensemble.operators.surface import Surface
from ensemble.sampling.tiled.design import half_lengths

X, Y = 10 + 2.0 * np.arange(70), 50 - 1.5 * np.arange(45)
INSIDE = np.hypot(X - 70, Y[:, None] - 20) < 55
WELLS = {"x": [30.0, 71.3, 72.0, 5.0], "y": [20.0, 33.1, 32.0, 55.2], "value": [2.0, 0.7, 0.9, 1.5]}
MODEL = en.Exponential(length=(12, 9), variance=0.5) + en.Nugget(variance=0.1)

slices = st.builds(slice, *[st.none() | st.integers(-12, 12)] * 2, st.sampled_from([None, 1, 2, -1, -3, 7]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.tuples(slices | st.integers(-5, 4), slices, slices | st.integers(-9, 8) | st.just([7, 0])), slices)
def test_a_selection_is_numpys(key, again):
    values = np.arange(5.0 * 11 * 9).reshape(5, 11, 9)
    lazy = lazy_windows(lambda box: values[np.ix_(*box)], values.shape, float, (2, 4, 5), "test")
    wanted = values[:, :, key[2]][key[:2]]
    assert_array_equal(lazy[key].compute(scheduler="sync"), wanted)
    if not isinstance(key[2], list):  # dask takes over after a list
        assert_array_equal(lazy[key][again].compute(scheduler="sync"), wanted[again])


@functools.cache
def site():
    options = {"mean": lambda x, y: x / 100 - y / 80, "transform": "lognormal", "observations": WELLS}
    return en.Ensemble(en.RandomField(MODEL, en.Grid(x=X, y=Y, mask=INSIDE), method="tiled", **options), 3, seed=4)


@pytest.mark.slow
def test_any_chunks_give_the_same_conditional_masked_field():
    whole, lazy = site()[:], site().to_xarray(chunks={"x": 33, "y": 24, "realization": 2}).field
    assert lazy.chunks == ((2, 1), (24, 21), (33, 33, 4))
    assert_allclose(lazy, whole, rtol=1e-11)
    assert_array_equal(np.isfinite(whole[0]), INSIDE)
    assert_allclose(lazy.sel(x=[30.0, 72.0], y=[20.0, 32.0]).values[:, [0, 1], [0, 1]], [[2.0, 0.9]] * 3, rtol=1e-12)


def test_the_mean_is_added_in_each_window():
    def first(mean):
        field = en.RandomField(en.Exponential(length=2), en.Grid(x=X, y=Y), mean=mean, method="tiled")
        return en.Ensemble(field, 1, seed=1).to_xarray(chunks=40).field[0].values

    plain = first(None)
    assert_allclose(first(lambda x, y: x * y) - plain, X * Y[:, None], atol=1e-11)
    assert_allclose(first(Y[:, None]) - plain, np.broadcast_to(Y[:, None], plain.shape), atol=1e-11)


@pytest.mark.slow
def test_a_trend_is_estimated_as_by_other_methods():
    wells = {"x": [30.0, 71.3, 72.0, 5.0, 120, 140], "y": [20.0, 33.1, 32.0, 55.2, 0, 41], "value": [2, 0, 1, 3, 7, 5]}
    trend = en.Trend(degree=1, covariates={"bend": lambda x, y: x * y, "rows": np.cos(Y)[:, None]})
    tiled, other = (
        en.Ensemble(en.RandomField(MODEL, en.Grid(x=X, y=Y), trend, method, observations=wells), 2, seed=1)
        for method in ("tiled", "circulant")
    )
    box = (range(7, 30), range(9, 60))
    assert_allclose(tiled._generator.gaussian_means_in(box)[0], other.statistics().mean_target[7:30, 9:60], atol=1e-9)
    assert_allclose(tiled.to_xarray(chunks=40).field.sel(x=30, y=20), 2, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.0, None])
def test_conditional_fields_have_the_kriging_mean_and_covariance(mean):
    """Each realization is affine in its noise, so unit noise gives the covariance with no luck involved."""
    grid, covariance = en.Grid(x=np.arange(40.0)), en.Matern(nu=1.0, length=6) + en.Nugget(variance=0.05)
    wells = {"x": [3.0, 17.4, 17.9, 30.0, 47.5], "value": [1.0, -1, 0, 2, 1], "error": [0, 0, 0.1, 0.2, 0]}
    members = en.Ensemble(en.RandomField(covariance, grid, mean, "tiled", observations=wells), 1, seed=1)
    generator = members._generator
    cross = covariance(np.array(wells["x"])[:, None] - grid.x)
    system = covariance(np.subtract.outer(wells["x"], wells["x"])) + np.diag(np.square(wells["error"]))
    right = cross
    if mean is None:
        system, right = np.pad(system, (0, 1), constant_values=1), np.pad(cross, ((0, 1), (0, 0)), constant_values=1)
        system[-1, -1] = 0
    kriging = np.linalg.solve(system, right)
    assert_allclose(generator.gaussian_means_in((range(40),))[0], wells["value"] @ kriging[:5], atol=1e-12)
    assert_allclose(sampled_moments(members)[1], covariance.matrix(grid) - right.T @ kriging, atol=3e-6)
    assert members.covariance_error <= 1e-6


@pytest.mark.parametrize(
    "covariance",
    [en.Exponential(length=(400, 60), angle=20), en.Spherical(length=150), en.Gaussian(length=9)],
    ids=str,
)
def test_the_kriged_surface_is_the_direct_sum(covariance):
    random, box = np.random.default_rng(1), (range(100, 400), range(-50, 210))
    places, weights = random.uniform(-300, 600, (25, 2)), random.normal(size=(2, 25))
    surface = Surface(covariance, (1.0, -1.0), half_lengths(covariance, (1.0, -1.0)), places)
    surface.add_to(fields := np.zeros((2, 300, 260)), box, weights)
    direct = [covariance(x - np.array(box[1]), np.array(box[0])[:, None] - y) for y, x in places]
    assert_allclose(fields, np.tensordot(weights, direct, 1), rtol=0, atol=1e-11)


def test_a_window_of_a_huge_conditional_field_takes_little_memory():
    axis = {"step": 1.0, "size": 10**5}
    rows = np.arange(10**5)[:, None] > 5
    wells = {"x": [70_000.0, 12.5], "y": [30_000.0, 99_000.2], "value": [3.0, 1.0]}
    tracemalloc.start()
    grid = en.Grid(x=axis, y=axis, mask=rows)
    field = en.RandomField(en.Exponential(length=4), grid, lambda x: x / 1e5, transform="lognormal", observations=wells)
    lazy = en.Ensemble(field, 1000, seed=1).to_xarray().field
    window = lazy.sel(realization=777, x=slice(69_990, 70_010), y=slice(29_990, 30_010)).compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (lazy.data.npartitions, window.shape, peak < 2**28) == (1000 * 49**2, (21, 21), True)
    assert window.sel(x=70_000, y=30_000) == pytest.approx(3.0)
    assert np.isnan(lazy[0, 5, 9]) and np.isfinite(lazy[0, 6, 9])  # noqa: PT018


def test_a_line_of_any_length_has_coordinates():
    field = en.RandomField(en.Exponential(length=2), en.Grid(x={"start": 5, "step": 0.5, "size": 10**11}))
    window = en.Ensemble(field, 2, seed=1).to_xarray().field[1, 10**10 : 10**10 + 3]
    assert_allclose(window.x, 5e9 + np.array([5, 5.5, 6]), rtol=1e-15)
    assert np.isfinite(window).all()


def test_other_methods_are_chunked_too_and_bad_chunks_are_refused():
    members = en.Ensemble(en.RandomField(MODEL, en.Grid(x=X[:9], y=Y[:5])), 3, seed=1)
    assert members.to_xarray(chunks={"x": 4}).field.chunks[1:] == ((5,), (4, 4, 1))
    for chunks, message in (({"t": 3}, "chunks.t is not an axis"), ({"x": 0}, "chunks.x is 0"), ([2, 2], "by name")):
        with pytest.raises(en.InputError, match=message):
            members.to_xarray(chunks=chunks)
