"""A measurement error passes through a transform with the slope at its own value, in any units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ensemble as en

X = np.arange(5) * 100.0  # so far apart that the places are independent
GRID = en.Grid(x=X)
CONDUCTIVITIES = np.array([1e-4, 2e-4, 5e-5, 1e-9, 1e-4])
UNITS = [1e-13, 1.6e-5, 1.0, 1e9]
COUNT = 4000


def field(values, errors, transform, variance=1.0, **options):
    wells = {"x": X[: len(values)], "value": values, "error": errors}
    covariance = en.Exponential(length=1.0, variance=variance)
    return en.RandomField(covariance, GRID, transform=transform, observations=wells, **options)


def errors_of(made):
    return made._definition.variables[0].gaussian_observations().errors


def assert_log_spread(values, log_variance):
    """That of a normal value of this variance, once it has been measured with an error of 0.5."""
    spread = np.log(values).std("realization")
    assert_allclose(spread, (1 / log_variance + 4) ** -0.5, rtol=4.5 / np.sqrt(2 * COUNT))


@pytest.mark.parametrize("transform", ["lognormal", en.FunctionTransform(function=np.exp, inverse=np.log)])
def test_a_value_far_below_the_others_keeps_its_error(transform):
    made = field(CONDUCTIVITIES, CONDUCTIVITIES / 2, transform, variance=9.0, mean=-11.0)
    assert_log_spread(en.Ensemble(made, COUNT, seed=1)[:], 9.0)
    assert_allclose(made.cross_validate().variance, 9.25)


@pytest.mark.parametrize("unit", UNITS)
def test_a_physical_lognormal_ignores_the_units_of_the_covariance(unit):
    values = unit * np.array([1.0, 2.0, 0.5, 1e-5, 1.0])
    made = field(values, values / 2, en.Lognormal(mean=1.25 * unit, std=unit), variance=unit**2)
    assert_log_spread(en.Ensemble(made, COUNT, seed=1)[:], np.log(1.64))


def test_each_of_several_variables_has_its_own_units():
    wells = {"x": X, "value": CONDUCTIVITIES, "error": CONDUCTIVITIES / 2}
    made = en.RandomField(
        en.Exponential(length=1.0, variance=[[9.0, 0.0], [0.0, 2.56e-10]]),
        GRID,
        variables=["a", "b"],
        mean={"a": -11.0},
        transform={"a": "lognormal", "b": en.Lognormal(mean=2e-5, std=1.6e-5)},
        observations={"a": wells, "b": wells | {"value": 2 * CONDUCTIVITIES, "error": CONDUCTIVITIES}},
    )
    values = en.Ensemble(made, COUNT, seed=1)[:]
    assert_log_spread(values.a, 9.0)
    assert_log_spread(values.b, np.log(1.64))


@pytest.mark.parametrize("unit", UNITS)
def test_a_falling_function_in_any_units(unit):
    falling = en.FunctionTransform(function=lambda f: np.exp(-f / unit), inverse=lambda v: -unit * np.log(v))
    assert_allclose(errors_of(field(CONDUCTIVITIES, CONDUCTIVITIES / 2, falling, unit**2)), unit / 2, rtol=1e-7)
    limited = field([1.0, "<0.5"], [0.0, 0.0], falling, unit**2, mean=0.0)
    assert (en.Ensemble(limited, 20, seed=1)[:].isel(x=1) < 0.5).all()


def test_an_error_stays_finite_where_a_function_is_flat():
    cube = en.FunctionTransform(function=lambda f: f**3, inverse=np.cbrt)
    assert_allclose(errors_of(field([0.0, 8.0], [1e-3, 0.012], cube)), [0.1, 1e-3], rtol=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_normal_scores_of_lognormal_data_give_the_logarithm_s_errors(unit):
    data = unit * np.exp(3 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    values = data[[10, 900, 1000, 1100, 1990]]
    made = field(values, values / 2, en.NormalScore(values=data), variance=unit**2)
    # The slope of the table is an average, which is 10 % steeper.
    assert_allclose(errors_of(made), 0.5 * unit / 3, rtol=0.12)


def test_a_value_within_a_wide_tie_is_not_ignored():
    data = [*np.linspace(0, 0.9, 10), *[1.0] * 20, *np.linspace(1.1, 2, 10)]
    made = field([1.0, 0.3, 1.7], [1e-3] * 3, en.NormalScore(values=data))
    assert np.abs(en.Ensemble(made, 200, seed=1)[:].isel(x=0) - 1).max() < 0.01


def test_a_useless_measurement_does_not_drown_the_others():
    made = field([1e-20, 2.0], [1.0, 0.0], "lognormal", mean=0.0)
    assert_allclose(en.Ensemble(made, 5, seed=1)[:].isel(x=1), 2.0, rtol=1e-6)
