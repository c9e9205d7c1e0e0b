"""Standard errors, intervals and draws of a fit's parameters."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ensemble as en
from ensemble.numerics.bessel import matern, matern_by_spline
from ensemble.numerics.importance import WeightedPoints, mode_of, spread_at

TRUTH = en.Exponential(length=12.0) + en.Nugget(variance=0.1)


def survey(seed, model=TRUTH, count=60):
    chance = np.random.default_rng(seed)
    x, y = 100 * chance.random((2, count))
    factor = np.linalg.cholesky(model.matrix(en.Points(x, y)))
    values = (factor @ chance.standard_normal(len(factor))).reshape(-1, count)
    return {"x": x, "y": y} | dict(zip(("v", "w"), values, strict=False))


def fitted(table, value="v", **options):
    return en.fit(table, value, **{"model": "exponential"} | options)


@pytest.fixture(scope="module")
def plain():
    return fitted(survey(1))


def test_the_weighted_points_have_a_known_density_with_its_mode_on_a_bound():
    lower = np.array([0.0, -50.0])
    upper = np.array([50.0, 50.0])

    def log_density(point):
        return -300 * point[0] - (point[1] - 100 * point[0]) ** 2 / 2 if point[0] >= 0 else -np.inf

    mode = mode_of(log_density, np.array([1.0, 4.0]), lower, upper)
    start = mode, spread_at(log_density, mode, lower, upper)
    sample = WeightedPoints.none(2).grown(log_density, start, np.random.default_rng(1), 1000, 10_000)
    first, second = sample.resampled(500, np.random.default_rng(2)).T
    assert stats.kstest(300 * first, "expon").pvalue > 0.01
    assert stats.kstest(second - 100 * first, "norm").pvalue > 0.01


@pytest.mark.parametrize("method", ["least-squares", "reml"])
def test_a_variance_alone_has_the_chi_square_interval(method):
    table = survey(2, en.Exponential(length=12.0, variance=5e6))
    result = fitted(table, fix={"length": 12, "nugget": 0}, method=method)
    precision = np.linalg.inv(en.Exponential(length=12.0).matrix(en.Points(table["x"], table["y"])))
    residuals = table["v"] - precision.sum(axis=0) @ table["v"] / precision.sum()
    exact = stats.invgamma(59 / 2, scale=residuals @ precision @ residuals / 2)
    assert list(result.intervals()) == ["variance"]
    assert exact.cdf(result.intervals(0.8)["variance"]) == pytest.approx([0.1, 0.9], abs=0.05)
    estimate = result.covariance.terms[0].variance
    error = result.standard_errors["variance"]
    assert exact.cdf(estimate + error) - exact.cdf(estimate - error) == pytest.approx(0.68, abs=0.08)
    assert stats.kstest([model.terms[0].variance for model in result.draws(100, seed=1)], exact.cdf).pvalue > 0.01


@pytest.mark.slow
def test_the_intervals_of_a_length_cover():
    """Of 40 surveys, half are within 50 % intervals, with a deviation of 3.2. Those of a wrong length are not."""
    fits = [fitted(survey(seed, count=70), bounds={"variance": (0.01, None)}) for seed in range(40)]

    def covered(length, probability):
        return sum(low < length < high for low, high in (fit.intervals(probability)["length"] for fit in fits))

    assert covered(12, 0.95) >= 35
    assert 12 <= covered(12, 0.5) <= 28
    assert covered(3, 0.95) < 25


def test_draws_follow_their_seed_and_make_fields(plain):
    draws = plain.draws(16, seed=1)
    assert draws == fitted(survey(1)).draws(16, seed=1) != plain.draws(16, seed=2)
    assert len({model.terms[0].length for model in draws}) == 16
    assert np.isfinite(en.Ensemble(en.RandomField(draws[0], en.Grid(x=range(4), y=range(4))), 1)[0]).all()


def test_nothing_is_computed_until_it_is_asked_for():
    result = fitted(survey(1))
    result.to_toml()
    assert "_errors" not in vars(result)
    assert "The standard errors are" in repr(result)
    assert "when you ask" in repr(fitted(survey(1, count=401)))


@pytest.mark.slow
def test_draws_keep_to_what_is_fixed_and_bounded():
    table = survey(3, en.Exponential(length=(25, 15), angle=30))
    bounds = {"length": (20, 30), "angle": (10, 50), "nugget": (0.02, 0.05)}
    result = fitted(table, anisotropic=True, fix={"variance": 1}, bounds=bounds)
    assert set(result.standard_errors) == {"length", "cross_length", "angle", "nugget"}
    for structure, nugget in (model.terms for model in result.draws(100, seed=1)):
        assert structure.variance == 1
        for name, value in (("length", structure.length[0]), ("angle", structure.angle), ("nugget", nugget.variance)):
            assert bounds[name][0] <= value <= bounds[name][1]
    for model in fitted(table, transform="normal-score").draws(20, seed=1):
        assert model(0.0, 0.0) == pytest.approx(1, abs=1e-6)
    held = fitted(table, fix={"length": 9, "variance": 1, "nugget": 0})
    assert held.draws(2) == [held.covariance] * 2
    assert held.standard_errors == {}


@pytest.mark.slow
def test_an_angle_near_a_right_one_has_a_narrow_interval():
    result = fitted(survey(4, en.Exponential(length=(40, 6), angle=90), 150), anisotropic=True)
    low, high = np.abs(result.intervals()["angle"])
    assert min(low, high) < 90 < max(low, high) < min(low, high) + 20


@pytest.mark.slow
def test_two_variables_and_a_timescale():
    table = survey(5, en.Exponential(length=12.0, variance=[[1, -0.9], [-0.9, 2]]))
    low, high = fitted(table, ["v", "w"]).intervals(0.99)["variance[v, w]"]
    assert low < -0.9 < high < 0
    stations = survey(6, count=10)
    steps = np.arange(20)
    in_space = en.Exponential(length=30.0).matrix(en.Points(stations["x"], stations["y"]))
    matrix = np.kron(np.exp(-np.abs(steps[:, None] - steps) / 3), in_space)
    table = {name: np.tile(stations[name], 20) for name in "xy"}
    table["time"] = np.repeat(pd.date_range("2026-01-01", periods=20, freq="1h"), 10)
    table["v"] = np.linalg.cholesky(matrix) @ np.random.default_rng(7).standard_normal(200)
    result = fitted(table, time=True, fix={"nugget": 0})
    low, high = map(pd.Timedelta, result.intervals(0.99)["timescale"])
    assert pd.Timedelta("1h") < low < pd.Timedelta("3h") < high < pd.Timedelta("12h")
    assert len({model.terms[0].timescale for model in result.draws(4, seed=1)}) == 4


@pytest.mark.slow
def test_many_observations_narrow_the_intervals_and_a_robust_fit_ignores_outliers(plain):
    low, high = fitted(survey(8, count=900)).intervals()["nugget"]
    assert 0.03 < low < 0.1 < high < 0.17 < plain.intervals()["nugget"][1]
    table = survey(1)
    table["v"][7] = 80
    assert fitted(table, robust=True).intervals()["nugget"][1] < 2


@pytest.mark.parametrize("nu", [0.2, 1.3, 10.0])
def test_the_spline_is_the_matern_correlation(nu):
    s = np.append([0.0, 1e-9], np.geomspace(1e-3, 200, 999))
    assert matern_by_spline(nu, s) == pytest.approx(matern(nu, s), abs=3e-9)


def test_refusals(plain):
    for count, seed, message in ((0, 1, "count is 0"), (10**9, 1, "at most 10,000"), (2, -1, "seed is -1")):
        with pytest.raises(en.InputError, match=message):
            plain.draws(count, seed)
    with pytest.raises(en.InputError, match="probability is 95"):
        plain.intervals(95)
    flat = en.fit({"x": np.arange(40), "v": (-1) ** np.arange(40)}, "v", model="exponential", bins=3, cutoff=3.3)
    assert "standard" not in repr(flat)
    with pytest.raises(en.InputError, match="a nugget alone"):
        flat.draws(2)
    table = survey(1)
    table |= {name: table["v"] + np.random.default_rng(ord(name)).random(60) for name in "abc"}
    with pytest.raises(en.InputError, match="21 free parameters cannot be found"):
        fitted(table, ["v", "a", "b", "c"]).draws(2)


@pytest.mark.slow
def test_the_command_prints_them(cli, tmp_path, plain):
    pd.DataFrame(survey(1)).to_csv(tmp_path / "wells.csv", index=False)
    command = "fit", "wells.csv", "--value", "v", "--model", "exponential"
    assert "standard error   95 % interval" in cli(*command).stdout
    record = json.loads(cli(*command, "--json").stdout)
    assert record["standard_errors"] == pytest.approx(plain.standard_errors, rel=0.05)


@pytest.mark.slow
def test_boreholes_give_a_horizontal_and_a_vertical_length():
    x, y = np.random.default_rng(1).uniform(0, 100, (2, 15)).repeat(10, axis=1)
    places = en.Points(x=x, y=y, z=np.tile(np.arange(10.0), 15))
    values = en.Ensemble(en.RandomField(en.Exponential(length=(30, 30, 2)), places), 1, seed=1)[0]
    fit = en.fit(values.to_dataframe("v"), "v", model="exponential")
    intervals = fit.intervals()
    assert intervals["length"][0] < 30 < intervals["length"][1]
    assert intervals["vertical_length"][0] < 2 < intervals["vertical_length"][1] < 30
    assert all(draw.terms[0].length[0] == draw.terms[0].length[1] for draw in fit.draws(3, seed=1))
