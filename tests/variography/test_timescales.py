"""Fits in time, against a dense likelihood and dense kriging that are written out here."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import ensemble as en
from ensemble.core.machine import single_blas_thread
from ensemble.variography import blocks, cross_validation

TRUTH = {"length": 30.0, "timescale": 3.0, "variance": 1.0, "new": 0.1}
NEW_NUGGET = {"time": True, "model": "exponential", "fix": {"nugget_timescale": 0}}


def dense(table, length, timescale, variance, new, kept=0.0, kept_for=np.inf):
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    lags = np.abs(np.subtract.outer(table.time.values, table.time.values))
    persisting = kept * (distances == 0) * np.exp(-lags / kept_for)
    return variance * np.exp(-distances / length - lags / timescale) + persisting + new * np.eye(len(table))


def stations(seed, count=12, days=20, is_uneven=False, **changes):
    """A fifth of the readings are missing."""
    rng = np.random.default_rng(seed)
    x, y = np.tile(rng.uniform(0, 100, (2, count)), days)
    time = np.repeat(np.arange(days), count) + is_uneven * rng.uniform(size=len(x))
    table = pd.DataFrame({"x": x, "y": y, "time": time}).sample(frac=0.8, random_state=seed)
    factor = np.linalg.cholesky(dense(table, **TRUTH | changes))
    return table.assign(v=10 + factor @ rng.normal(size=len(table))).reset_index(drop=True)


def dated(table):
    return table.drop(columns="time").assign(date=pd.Timestamp("2026-01-01") + pd.to_timedelta(table.time, "D"))


def deviance(table, matrix, basis=None):
    """Minus twice the log density of the contrasts, but for a constant."""
    contrasts = linalg.null_space(np.ones((1, len(table))) if basis is None else basis.T)
    factor = np.linalg.cholesky(contrasts.T @ matrix @ contrasts)
    white = linalg.solve_triangular(factor, contrasts.T @ table.v.values, lower=True)
    return 2 * np.log(factor.diagonal()).sum() + white @ white


def parameters(fit):
    structure, nugget = fit.covariance.terms
    return np.array([structure.length, structure.timescale, structure.variance, nugget.variance])


def standard_errors(table):
    """Of the logarithms of the true parameters, from Fisher's information."""
    truth = np.array(list(TRUTH.values()))
    matrix = dense(table, *truth)
    changes = [np.linalg.solve(matrix, dense(table, *truth * (1 + 1e-6 * step)) - matrix) / 1e-6 for step in np.eye(4)]
    information = [[np.vdot(first, second.T) / 2 for first in changes] for second in changes]
    return np.sqrt(np.linalg.inv(information).diagonal())


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Threads only slow down matrices as small as these."""
    with single_blas_thread():
        yield


@pytest.fixture(scope="module")
def table():
    return stations(1)


@pytest.fixture(scope="module")
def fit(table):
    return en.fit(table, "v", **NEW_NUGGET)


@pytest.mark.slow
@pytest.mark.parametrize("is_uneven", [False, True])
def test_is_the_maximum_of_the_dense_likelihood(is_uneven):
    table = stations(2, is_uneven=is_uneven)
    table["v"] += 0.03 * table.x
    basis = np.column_stack([np.ones(len(table)), table.x, table.y])
    fit = en.fit(table, "v", trend=en.Trend(degree=1), **NEW_NUGGET)
    best = optimize.minimize(
        lambda logarithms: deviance(table, dense(table, *np.exp(logarithms)), basis), np.log(list(TRUTH.values()))
    )
    assert_allclose(parameters(fit), np.exp(best.x), rtol=0.02)
    solved = np.linalg.solve(dense(table, *parameters(fit)), basis)
    coefficients = np.linalg.solve(solved.T @ basis, solved.T @ table.v)
    assert_allclose(list(fit.coefficients.values()), coefficients, rtol=1e-3, atol=1e-5)


def test_blocks_come_close_to_the_exact_likelihood(table, fit, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_EXACT", 0)
    monkeypatch.setattr(blocks, "_MOST_IN_WIDE", 0)
    by_blocks = parameters(en.fit(table, "v", **NEW_NUGGET))
    assert not np.array_equal(by_blocks, parameters(fit))
    assert (np.abs(np.log(by_blocks / parameters(fit))) < standard_errors(table) / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_uneven", [False, True])
def test_recovers_the_timescale_over_many_surveys(is_uneven):
    tables = [stations(seed, 15, 50, is_uneven) for seed in range(8)]
    errors = np.log([parameters(en.fit(table, "v", **NEW_NUGGET))[1] / TRUTH["timescale"] for table in tables])
    standard_error = standard_errors(tables[0])[1]
    bound = 3 * standard_error / np.sqrt(len(tables))
    assert abs(errors.mean()) < bound < abs(errors.mean() - np.log(1.3))
    assert errors.std() < 1.7 * standard_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "timescales"),
    [({}, [0]), ({"kept": 0.5}, [None, 0]), ({"kept": 0.6, "kept_for": 10, "new": 0}, [pytest.approx(10, rel=0.6)])],
)
def test_tells_whether_the_nugget_persists(truth, timescales):
    fit = en.fit(stations(3, 25, 50, timescale=1.5, **truth), "v", time=True, model="exponential")
    assert [term.timescale for term in fit.covariance.terms[1:]] == timescales


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "timescale", "doubt"), [(1e-9, 0, "not correlated"), (1e9, None, "does not change")])
def test_a_timescale_beyond_the_lags(truth, timescale, doubt, caplog):
    fit = en.fit(stations(4, 20, 12, timescale=truth), "v", **NEW_NUGGET)
    assert fit.covariance.terms[0].timescale == timescale
    assert doubt in caplog.text


def test_variograms_take_pairs_of_one_time_or_of_one_station(table, fit):
    first, second = np.triu_indices(len(table), 1)
    distances = cdist(table[["x", "y"]], table[["x", "y"]])[first, second]
    lags = np.abs(table.time.values[first] - table.time.values[second])
    halves = (table.v.values[first] - table.v.values[second]) ** 2 / 2
    for prefix, lag, other in (("", distances, lags), ("time_", lags, distances)):
        bins = np.ceil(lag / fit.variogram.attrs[f"{prefix}cutoff"] * 15 - 1e-6)
        expected = pd.Series(halves[other == 0]).groupby(bins[other == 0]).mean().reindex(np.arange(1.0, 16))
        assert_allclose(fit.variogram[f"{prefix}semivariance"], expected)


def test_cross_validates_by_station(monkeypatch):
    table = stations(5, kept=0.4, kept_for=8, new=0)
    fit = en.fit(table, "v", time=True, model="exponential", fix={"nugget_timescale": 8})
    length, timescale, variance, kept = parameters(fit)
    matrix = dense(table, length, timescale, variance, 0, kept, 8)
    out = (table.x == table.x[0]).values
    system = np.pad(matrix[~out][:, ~out], (0, 1), constant_values=1)
    system[-1, -1] = 0
    sides = np.pad(matrix[~out][:, out], ((0, 1), (0, 0)), constant_values=1)
    weights = np.linalg.solve(system, sides)
    check = fit.cross_validate("station")
    assert check.leave_out == "station"
    assert_allclose(check.predicted[out], table.v[~out] @ weights[:-1], rtol=1e-6)
    assert_allclose(check.variance[out], matrix.diagonal()[out] - (weights * sides).sum(axis=0), rtol=1e-6)
    for name, size in (("MOST_GLOBAL", 10), ("_PATCH", 48), ("_AROUND", 64)):
        monkeypatch.setattr(cross_validation, name, size)
    assert fit.cross_validate("station").rmse == pytest.approx(check.rmse, rel=0.05)


def test_dates_give_the_timescale_a_unit(table, fit):
    by_date = en.fit(dated(table), "v", **NEW_NUGGET)
    assert by_date.covariance.terms[0].timescale == f"{parameters(fit)[1]:.3g}d"
    assert by_date.cross_validate().time.values[0] == dated(table).date[0]
    assert by_date.plot(time=True).get_xlabel() == "time lag (d), at one station"


@pytest.mark.parametrize(
    ("options", "timescale"), [({"fix": {"timescale": "61h"}}, "61h"), ({"bounds": {"timescale": (None, "1d")}}, "1d")]
)
def test_a_timescale_is_fixed_or_bounded(table, options, timescale):
    fit = en.fit(dated(table), "v", **NEW_NUGGET | options)
    assert fit.covariance.terms[0].timescale == timescale


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": True, "fix": {"timescale": 3}}, "fix.timescale has 3, but the times are dates"),
        ({"fix": {"timescale": "3d"}}, "belongs to a fit in time"),
        ({"date_format": "dmy"}, "belongs to a fit in time"),
        ({"time": True, "model": "power"}, "no variance that could decay"),
        ({"time": True, "time_zone": "Mars"}, "no known time zone"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(dated(table), "v", **options)


def test_without_time_a_fit_is_as_if_there_were_none_and_says_so(table, caplog):
    plain = en.fit(table.drop(columns="time"), "v", model="exponential")
    assert en.fit(table, "v", model="exponential", time=False).covariance == plain.covariance
    assert "are ignored" not in caplog.text
    assert en.fit(table, "v", model="exponential").covariance == plain.covariance
    assert "the times in 'time' are ignored" in caplog.text


@pytest.mark.slow
def test_two_variables_under_transforms():
    table = stations(6, 15, 30)
    noise = np.linalg.cholesky(dense(table, **TRUTH)) @ np.random.default_rng(0).normal(size=len(table))
    table["w"] = np.exp(0.6 * (table.v - 10) + 0.8 * noise).where(table.index % 7 > 0)
    fit = en.fit(table, ["v", "w"], transform={"v": "normal-score", "w": "lognormal"}, **NEW_NUGGET)
    structure, nugget = tomllib.loads(fit.to_toml())["covariance"]
    sills = np.array(structure["variance"])
    assert sills[0, 0] + nugget["variance"][0][0] == pytest.approx(1)
    assert abs(np.log(structure["timescale"] / 3)) < 3 * standard_errors(table)[1]
    assert sills[0, 1] / np.sqrt(sills.diagonal().prod()) == pytest.approx(0.6, abs=0.15)


@pytest.mark.slow
def test_the_written_workflow_runs_and_honours_the_stations(cli, tmp_path):
    table = dated(stations(7, 10, 12))
    table.to_csv(tmp_path / "stations.csv", index=False, date_format="%d/%m/%Y")
    command = ["fit", "stations.csv", "--value", "v", "--time", "date", "--model", "exponential"]
    options = ["--date-format", "dmy", "--time-zone", "Europe/Paris", "--bounds", "timescale=12h:", "--json"]
    record = json.loads(cli(*command, *options, "--workflow", "site.toml").stdout)
    assert record["cross_validation"]["station"]["verdict"] == "suits"
    workflow = tomllib.loads((tmp_path / "site.toml").read_text())
    assert workflow["covariance"] == record["covariance"]
    assert workflow["time"]["stop"] == "2026-01-12 00:00:00+01:00[Europe/Paris]"
    cli("run", "site.toml", "--realizations", "20", "--output", "out")
    last = table[table.date == table.date.max()]
    mean = en.open_run(tmp_path / "out").fields()["field"].isel(time=-1).mean("realization")
    nearest = [float(mean.sel(x=x, y=y, method="nearest")) for x, y in zip(last.x, last.y, strict=True)]
    assert np.corrcoef(nearest, last.v)[0, 1] > 0.8


@pytest.mark.slow
def test_a_small_network_that_hides_its_offsets_warns_of_the_timescale(caplog):
    """A dense search with offsets gives 8.5, at a deviance that is 0.5 lower."""
    fit = en.fit(stations(5, kept=0.3), "v", time=True, model="exponential")
    assert fit.covariance.terms[0].timescale > 15
    rival = re.search(r"but (\S+) fits about as well", caplog.text)[1]
    assert float(rival) < 9
    caplog.clear()
    en.fit(stations(0), "v", time=True, model="exponential")
    assert not caplog.text


def test_least_squares_that_are_asked_for_are_not_passed_over_in_silence(caplog):
    table = stations(0, 8, 8)
    en.fit(table, "v", **NEW_NUGGET)
    assert "reml" not in caplog.text
    assert en.fit(table, "v", method="least-squares", **NEW_NUGGET).method == "reml"
    assert 'always by "reml"' in caplog.text
