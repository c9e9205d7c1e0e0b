import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.transform import Rotation

import ensemble as en

R = np.array([0.0, 1e-9, 0.1, 0.5, 0.99, 1.0, 2.5, 40.0])


def test_models_follow_their_conventions():
    np.testing.assert_allclose(en.Exponential(length=2, variance=3)(2 * R), 3 * np.exp(-R))
    np.testing.assert_allclose(en.Gaussian(length=2)(-2 * R), np.exp(-(R**2)))
    np.testing.assert_allclose(en.Spherical(length=2)(2 * R), np.where(R < 1, 1 - 1.5 * R + R**3 / 2, 0), atol=1e-15)
    np.testing.assert_allclose(en.Matern(nu=0.5, length=2)(R), en.Exponential(length=2)(R))
    assert en.Nugget(variance=0.3)([0, 0, 1e-9], [0, 1, 0]).tolist() == [0.3, 0, 0]


@pytest.mark.parametrize("nu", [0.2, 1, 1.5, 2.5, 3.3, 20])
def test_matern_is_the_bessel_formula(nu):
    s = np.sqrt(2 * nu) * R[2:]
    np.testing.assert_allclose(
        en.Matern(nu=nu, length=1)(R[2:]), 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    )
    assert en.Matern(nu=nu, length=1)([0.0, 1e-200]) == pytest.approx(1)


@pytest.mark.parametrize("nu", [0.05, 0.3, 1, 4, 10])
def test_the_tabulated_matern_is_right_to_rounding_in_every_piece(nu):
    s = np.geomspace(1e-13, 600, 5000)
    wanted = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    np.testing.assert_allclose(en.Matern(nu=nu, length=np.sqrt(2 * nu))(s), wanted, rtol=5e-13)


def test_the_angle_is_counter_clockwise_from_x():
    covariance = en.Exponential(length=(20, 5), angle=30)
    assert covariance([5, 5], [5, -5]) == pytest.approx([0.606166, 0.254339], abs=1e-6)


@given(st.tuples(*[st.floats(-180, 180)] * 3))
def test_three_angles_turn_about_z_then_y_then_x(angles):
    lengths = np.array([3.0, 2.0, 0.5])
    axes = Rotation.from_euler("ZYX", angles, degrees=True).apply(np.diag(lengths))
    assert en.Exponential(length=lengths, angle=angles)(*axes.T) == pytest.approx(np.exp(-1))


def test_separable_forms_sums_and_practical_ranges():
    assert en.Exponential(length=(2, 4), separable=True, variance=2)(1, -1) == pytest.approx(2 * np.exp(-0.75))
    total = sum([en.Gaussian(length=1), en.Exponential(length=2), en.Nugget(variance=0.5)])
    assert total([0, 1]) == pytest.approx([2.5, np.exp(-1) + np.exp(-0.5)])
    for covariance in (
        en.Exponential(practical_range=7),
        en.Gaussian(practical_range=7),
        en.Matern(nu=2, practical_range=7),
    ):
        assert covariance(7) == pytest.approx(np.exp(-3))
    assert en.Spherical(practical_range=7)(3) == en.Spherical(length=7)(3)


def test_brownian_covariances():
    t = np.linspace(0, 1, 5)
    np.testing.assert_allclose(en.BrownianMotion().matrix(en.Grid(x=t)), np.minimum.outer(t, t))
    np.testing.assert_allclose(en.BrownianBridge().matrix(en.Grid(x=t)), np.minimum.outer(t, t) - np.outer(t, t))


def test_arrays_are_z_y_x_and_parameters_x_y_z():
    grid = en.Grid(x=[0, 1, 2, 3], y=[0, 1, 2], z=[0, 1])
    assert (grid.dims, grid.shape) == (("z", "y", "x"), (2, 3, 4))
    first = en.Exponential(length=(1, 2, 4)).matrix(grid)[0].reshape(grid.shape)
    assert [first[0, 0, 1], first[0, 1, 0], first[1, 0, 0]] == pytest.approx(np.exp([-1, -0.5, -0.25]))


def test_every_way_to_write_an_axis_gives_the_same_grid():
    tables = [{"step": 0.1, "size": 31}, {"stop": 3, "size": 31}, {"step": 0.1, "stop": 3.0}]
    arrays = [np.linspace(0, 3, 31), np.arange(31) * 0.1, np.linspace(0, 3, 31, dtype="float32")]
    assert all(en.Grid(x=axis) == en.Grid(x=tables[0]) for axis in tables + arrays)
    assert en.Grid(x=[0, 0.1, 0.21]).steps is None


def test_a_grid_like_a_raster_keeps_its_falling_axis():
    north = xr.Variable("north", 5.5e6 - 25 * np.arange(4), {"axis": "Y", "units": "m"})
    raster = xr.Dataset(coords={"north": north, "x": ("x", 3e5 + 25 * np.arange(6), {"units": "m"})})
    grid = en.Grid.like(raster)
    assert (grid.steps, grid.units) == ((25, -25), "m")
    assert np.array_equal(grid.y, north)


LINE, PLANE = en.Grid(x=np.arange(30)), en.Grid(x=np.arange(12), y=np.arange(12))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: en.Exponential(length=-1), "length is -1. Give a number above zero"),
        (lambda: en.Exponential(length=np.nan), "length is nan"),
        (lambda: en.Exponential(length="1"), "without quotes"),
        (lambda: en.Exponential(lenght=1), "Did you mean 'length'"),
        (lambda: en.Exponential(1.0), "by name"),
        (lambda: en.Exponential(length=1, practical_range=3), "Keep one"),
        (lambda: en.Matern(length=1), "nu is missing"),
        (lambda: en.Grid(x=[0, 1, 1]), "x has 1 after 1"),
        (lambda: en.Grid(x=[0, np.inf]), "finite"),
        (lambda: en.Grid(x={"step": 0.3, "stop": 1}), "does not get from 0 to 1"),
        (lambda: en.Points(x=[0, 1], y=[0]), "2 in x, 1 in y"),
        (lambda: en.RandomField(en.Exponential(length=(1, 2)), LINE), "has 2 values, but the grid has 1 axis"),
        (lambda: en.RandomField(en.Exponential(length=1, angle=5), LINE), "does not suit a 1-d grid"),
        (lambda: en.RandomField(LINE, en.Exponential(length=1)), "after the covariance"),
        (lambda: en.RandomField(lambda dx: 1.0 * (abs(dx) < 3), LINE), "positive semi-definite"),
        (lambda: en.RandomField(lambda dx: np.exp(-dx), LINE), "Lags are signed"),
        (lambda: en.RandomField(lambda dx: np.sin(dx) / dx, LINE), "returns nan at \\(0\\)"),
        (lambda: en.RandomField(lambda dx: np.exp(-abs(dx)), PLANE), "one lag for each axis"),
        (lambda: en.RandomField(en.BrownianMotion(start=3), LINE), "x begins at 0"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(en.InputError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError)
