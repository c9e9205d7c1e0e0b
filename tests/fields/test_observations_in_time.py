"""Observations that have a time, against dense kriging in space and time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support.laws_in_time import exact_law

import ensemble as en
from ensemble.api.field import definition_of
from ensemble.conditioning.in_time.visits import Visits
from ensemble.core.saving import from_bytes, to_bytes
from ensemble.numerics.noise import PhiloxNoise

X = np.arange(5.0)
GRID = en.Grid(x=X)
TIMES = [3, 4, 5, 7]
MODEL = en.Exponential(length=3.0, timescale=1.5)
# Each has a length, or None for a nugget, a variance and a timescale.
ONE = [(3.0, 1.0, 1.5)]
MANY = [(3.0, 1.0, 1.5), (1.0, 0.4, None), (2.0, 0.3, 0), (None, 0.2, 1.0)]
# On and between the nodes and the steps, outside the grid, and before and after the axis.
TABLE = pd.DataFrame(
    [
        (1.0, 3.0, 0.5, 0.0),
        (1.0, 4.0, 0.9, 0.2),
        (2.5, 4.0, -0.4, 0.0),
        (2.5, 1.0, 0.3, 0.1),
        (2.5, 4.25, -0.2, 0.0),
        (1.0, 4.25, 0.7, 0.0),
        (2.5, 4.7, 0.1, 0.0),
        (5.3, 6.0, 1.0, 0.0),
        (3.0, 8.5, -1.0, 0.3),
        (3.3, 7.0, -0.6, 0.0),
    ],
    columns=["x", "time", "value", "error"],
)


def model_of(terms, matrix=1.0):
    parts = [
        en.Exponential(length=length, variance=variance * matrix, timescale=timescale)
        if length
        else en.Nugget(variance=variance * matrix, timescale=timescale)
        for length, variance, timescale in terms
    ]
    return sum(parts[1:], parts[0])


def between(terms, first, second):
    distances, lags = (
        np.abs(np.subtract.outer(np.asarray(first[key]), np.asarray(second[key]))) for key in ("x", "time")
    )
    total = 0
    for length, variance, timescale in terms:
        in_time = np.exp(-lags / timescale) if timescale else 1 if timescale is None else lags == 0
        total = total + variance * in_time * (np.exp(-distances / length) if length else distances == 0)
    return total


def nodes_of(x=X, times=TIMES):
    return pd.DataFrame([(place, time) for time in times for place in x], columns=["x", "time"])


def kriged(covariance, table, nodes, mean=lambda rows: 0, terms=()):
    """The textbook's mean and covariance."""
    at_table, at_nodes = (np.reshape([term(rows) for term in terms], (-1, len(rows))) for rows in (table, nodes))
    matrix = covariance(table, table) + np.diag(table.error**2)
    system = np.block([[matrix, at_table.T], [at_table, np.zeros((len(terms),) * 2)]])
    right = np.vstack([covariance(table, nodes), at_nodes])
    weights = np.linalg.solve(system, right)
    residuals = np.asarray(table.value - mean(table))
    return np.asarray(mean(nodes) + residuals @ weights[: len(table)]), covariance(nodes, nodes) - right.T @ weights


def check(terms, table=TABLE, x=X, levels=0, known=lambda rows: 0, unknown=(), **options):
    field = en.RandomField(model_of(terms), GRID, time=TIMES, observations=table, **{"mean": 0} | options)
    members = en.Ensemble(field, 1).refine(levels) if levels else en.Ensemble(field, 1)
    wanted = kriged(lambda *pair: between(terms, *pair), table, nodes_of(x), known, unknown)
    assert members.covariance_error < 1e-5
    for actual, answer in zip(exact_law(members), wanted, strict=True):
        assert_allclose(actual, answer, atol=3 * members.covariance_error + 1e-12)


def one(rows):
    return np.ones(len(rows))


@pytest.mark.parametrize("terms", [ONE, MANY, [(3.0, 1.0, 0)], [(3.0, 1.0, 1.5), (None, 0.2, 1.5)]])
def test_the_law_is_that_of_dense_kriging(terms):
    check(terms)


@pytest.mark.parametrize("method", ["cholesky", "circulant", "scattered"])
def test_with_named_methods(method):
    check(ONE, method=method)


@pytest.mark.parametrize("terms", [ONE, MANY])
def test_finer_levels(terms):
    check(terms, x=np.arange(9) / 2, levels=1)


def test_an_unknown_mean():
    check(MANY, mean=None, unknown=[one])


def test_a_mean_that_varies_in_time():
    values = xr.DataArray(np.outer(np.arange(10), 1 + X), {"time": range(10), "x": X})
    check(ONE, mean=values, known=lambda rows: rows.time * (1 + rows.x.clip(upper=4)))
    check(ONE, mean=lambda x, time: np.sin(x * time), known=lambda rows: np.sin(rows.x * rows.time))
    with pytest.raises(en.InputError, match="mean has no values for the observation at 1: its times run from 3 to 7"):
        check(ONE, mean=values.sel(time=TIMES).values)


def test_a_trend_in_space_and_time_on_a_finer_level():
    trend = en.Trend(degree=1, covariates={"tide": lambda x, time: np.sin(time + x)})
    unknown = [one, lambda rows: rows.x, lambda rows: np.sin(rows.time + rows.x)]
    check(ONE, x=np.arange(9) / 2, levels=1, mean=trend, unknown=unknown)


def test_rows_bring_a_covariate_for_times_that_its_values_lack():
    trend = en.Trend(covariates={"rain": xr.DataArray(2.0 * np.array(TIMES), {"time": TIMES})})
    check(ONE, TABLE.assign(rain=2 * TABLE.time), mean=trend, unknown=[one, lambda rows: rows.time])


def test_several_variables():
    matrix = np.array([[1.0, 12.0], [12.0, 400.0]])
    tables = {"a": TABLE[:7], "b": TABLE[4:].assign(value=10 * TABLE.value)}
    model = model_of(MANY[:2], matrix)
    field = en.RandomField(model, GRID, time=TIMES, variables=["a", "b"], mean={"a": 0}, observations=tables)
    table, nodes = (
        pd.concat([part.assign(variable=number) for number, part in enumerate(parts)])
        for parts in (tables.values(), [nodes_of()] * 2)
    )

    def covariance(first, second):
        return matrix[np.ix_(first.variable, second.variable)] * between(MANY[:2], first, second)

    wanted = kriged(covariance, table, nodes, terms=[lambda rows: rows.variable])
    for actual, answer in zip(exact_law(en.Ensemble(field, 1)), wanted, strict=True):
        assert_allclose(actual, answer, atol=1e-6 * np.abs(answer).max())


@pytest.mark.parametrize("way", ["matrix", "products"])
def test_the_iterative_solve(monkeypatch, way):
    monkeypatch.setattr("ensemble.conditioning.system.MOST_DENSE_OBSERVATIONS", 8)
    monkeypatch.setattr("ensemble.conditioning.in_time.conditioner._is_matrix_quicker", lambda *_: way == "matrix")
    field = en.RandomField(model_of(MANY), GRID, time=TIMES, observations=TABLE)
    assert definition_of(field).generator.conditioner.system.iterative
    dense = kriged(lambda *pair: between(MANY, *pair), TABLE, nodes_of(), terms=[one])[0]
    values = en.Ensemble(field, 2, seed=1)[:]
    assert_allclose(definition_of(field).generator.gaussian_mean(0).ravel(), dense, atol=1e-5)
    monkeypatch.undo()
    field = en.RandomField(model_of(MANY), GRID, time=TIMES, observations=TABLE)
    assert_allclose(values, en.Ensemble(field, 2, seed=1)[:], atol=1e-5)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([0, 0.3, 40.0, np.inf]))
def test_sums_over_visits_are_the_dense_ones(seed, timescale):
    chance = np.random.default_rng(seed)
    visits = Visits.of(chance.integers(-8, 8, 12) / 2, chance.permutation(12) % 4)[0]
    weights = chance.normal(size=(2, len(visits)))
    steps = np.arange(-5, 6)
    lags = np.abs(steps[:, None] - visits.steps)
    wanted = np.einsum("tv,rv,vs->trs", np.exp(-lags / (timescale + 1e-9)), weights, np.eye(4)[visits.sites])
    assert_allclose(visits.on_sites(visits.running_sums(weights, timescale), steps), wanted, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "tiled"])
def test_a_value_depends_neither_on_the_axis_nor_on_the_batch(method):
    def members(times):
        field = en.RandomField(model_of(MANY), GRID, time=times, observations=TABLE, method=method)
        return en.Ensemble(field, 3, seed=1)

    whole = members(range(-2, 12))
    part = members({"start": 4, "step": 1, "stop": 5})
    assert_allclose(whole[:].sel(time=[4, 5])[1], part[1], atol=1e-12 if method == "tiled" else 0, rtol=0)
    assert_allclose(whole.to_xarray(chunks={"time": 3, "x": 2}).field, whole[:], atol=1e-12)
    assert_allclose(whole[:].sel(time=3, x=1), 0.5, atol=1e-14)
    generator = whole._generator
    again = from_bytes(to_bytes(generator.without_code())).with_code(generator.code)
    assert_array_equal(again.realize(PhiloxNoise(1), 3)[0], generator.realize(PhiloxNoise(1), 3)[0])


@pytest.mark.slow
def test_tiled_fields_have_the_kriging_law():
    field = en.RandomField(model_of(MANY), GRID, time=TIMES, observations=TABLE, method="tiled")
    sample = en.Ensemble(field, 2000, seed=1)[:].values.reshape(2000, -1)
    mean, covariance = kriged(lambda *pair: between(MANY, *pair), TABLE, nodes_of(), terms=[one])
    variance = covariance.diagonal().clip(1e-12)
    assert (np.abs(sample.mean(axis=0) - mean) < 4 * np.sqrt(variance / 2000)).all()
    assert (np.abs(np.cov(sample.T) - covariance) < 5 * np.sqrt(2 * np.outer(variance, variance) / 2000)).all()


def test_dates_transforms_and_limits():
    dates = pd.date_range("2026-01-01", periods=4, freq="3h", tz="Europe/Paris")
    table = {"x": [1, 1, 3], "date": ["2026-01-01 03:00", "2026-01-01 06:17", "2026-01-01 09:00"], "v": [2, 5, "<0.1"]}
    model = en.Exponential(length=3.0, timescale="6h")
    field = en.RandomField(model, GRID, time=dates, observations=table, transform="lognormal", mean=0)
    values = en.Ensemble(field, 50, seed=1)[:].values
    assert_allclose(values[:, 1, 1], 2)
    assert 3.5 < np.median(values[:, 2, 1]) < 5.5
    assert values[:, 3, 3].max() <= 0.1
    assert values[:, 3, 3].std() > 0.005


def test_repeats_count_only_at_one_time():
    table = {"x": [1, 1, 1], "time": [3, 4, 4], "value": [1.0, 2.0, 3.0]}
    with pytest.raises(en.InputError, match=r"row 2 and 3 in row 3 .* both at \[1.0\] and 4\."):
        en.RandomField(MODEL, GRID, time=TIMES, observations=table)
    field = en.RandomField(MODEL + en.Nugget(variance=0.1, timescale=0), GRID, time=TIMES, observations=table)
    values = en.Ensemble(field, 20, seed=1)[:].sel(x=1)
    assert_allclose(values.sel(time=3), 1)
    assert values.sel(time=4).std() > 0.1


def test_times_are_never_ignored_in_silence(caplog):
    with pytest.raises(en.InputError, match="has no column of times"):
        en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE.drop(columns="time"))
    with pytest.raises(en.InputError, match="time is given, but the field has no time"):
        en.RandomField(MODEL, GRID, observations=en.Observations(TABLE, time="time"))
    en.RandomField(MODEL, GRID, observations=TABLE.assign(error=0.1))
    assert "the column 'time' is ignored, since the field has no time" in caplog.text
    en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE.assign(time=[np.nan, *TABLE.time[1:]]))
    assert "with no time in 'time'" in caplog.text
    assert "near enough in time" not in caplog.text
    en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE.assign(time=TABLE.time + 2000))
    assert "no observation is near enough in time" in caplog.text


def test_too_many_readings_between_two_steps_have_a_way_out(monkeypatch):
    monkeypatch.setattr("ensemble.conditioning.in_time.bridges._MOST_VALUES", 5)
    with pytest.raises(en.InputError, match=r"4 times between the steps, and up to 3 .* a shorter step"):
        en.Ensemble(en.RandomField(MODEL, GRID, time=TIMES, observations=TABLE), 1)[0]
    field = en.RandomField(MODEL, GRID, time={"values": TIMES, "step": 0.25}, observations=TABLE)
    assert en.Ensemble(field, 1)[0].shape == (4, 5)


def test_cross_validation_keeps_each_date_with_its_reading():
    dates = pd.date_range("2026-01-01", periods=3, freq="3h", tz="Europe/Paris")
    readings = {"x": [0, 1, 1], "time": dates[[2, 0, 2]], "value": [1.0, 2.0, 3.0]}
    field = en.RandomField(
        en.Exponential(length=2, timescale="6h"), en.Grid(x=range(3)), time=dates, observations=readings
    )
    table = field.cross_validate().to_dataframe().sort_values("observed")
    assert table.time.tolist() == readings["time"].tolist()
