"""The reductions against plain NumPy on the whole ensemble, and their error bars against simulation."""

from functools import reduce

import numpy as np
import pytest
import xarray as xr
from exact import sampled_covariance
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ensemble as en
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, Reducer
from ensemble.reductions.targets.target import CovarianceTarget, Target


def grid_of(*sizes):
    return en.Grid(**{name: step * np.arange(n) for name, n, step in zip("xyz", sizes, (1, 2, 0.5), strict=False)})


def members_of(covariance, grid, count, seed=1, **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=seed)


def pairs(values, dims, direction, lag):
    moves = [lag * (direction in (dim, "diagonal")) for dim in dims]
    first = values[:, *(slice(0, size - move) for size, move in zip(values.shape[1:], moves, strict=True))]
    return first.reshape(len(values), -1), values[:, *(slice(move, None) for move in moves)].reshape(len(values), -1)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(37,), (900,), (11, 6), (5, 1), (450, 3), (6, 5, 7)], ids=str)
def test_default_statistics_equal_their_definitions(sizes):
    covariance, grid = en.Exponential(length=3, variance=2), grid_of(*sizes)
    members = members_of(covariance, grid, 23, mean=7)
    found, values = members.statistics(variogram=True, biased=True), members[:].values
    np.testing.assert_allclose(found["mean"], values.mean(axis=0))
    np.testing.assert_allclose(found.variance, values.var(axis=0, ddof=1))
    assert found.attrs["realizations"] == 23
    errors = []
    for direction in found.direction.values:
        line = found.sel(direction=direction).dropna("lag", subset=["covariance"])
        sides = [pairs(values - 7, grid.dims, direction, lag) for lag in line.lag.values]
        each = np.array([(a * b).mean(axis=1) for a, b in sides])
        np.testing.assert_allclose(line.covariance, each.mean(axis=1), atol=1e-12)
        np.testing.assert_allclose(line.covariance_stderr, stats.sem(each, axis=1), atol=1e-12)
        np.testing.assert_allclose(line.covariance_target, covariance(line.distance))
        np.testing.assert_allclose(line.covariance_biased, [(a * b).sum() / values.size for a, b in sides], atol=1e-12)
        np.testing.assert_allclose(line.variogram, [((a - b) ** 2).mean() / 2 for a, b in sides], atol=1e-11)
        np.testing.assert_allclose(line.variogram_target, 2 - covariance(line.distance), atol=1e-11)
        errors.append(each - covariance(line.distance)[:, None])
    history = [np.sqrt(np.mean(np.vstack(errors)[:, :count].mean(axis=1) ** 2)) / 2 for count in found.samples.values]
    np.testing.assert_allclose(found.convergence_error, history)


def test_statistics_on_request_equal_their_definitions():
    covariance, grid = en.Exponential(length=(3, 2), angle=30), grid_of(6, 5)
    members = members_of(covariance, grid, 2000)
    found = members.statistics(
        all_lags=True,
        spectrum=True,
        skewness=True,
        kurtosis=True,
        matrix=True,
        exceedance=[0, 1.5],
        quantiles=[0, 0.1, 0.5, 1],
    )
    values = members[:].values
    flat, wanted = values.reshape(2000, -1), covariance.matrix(grid)
    matrix = flat.T @ flat / 2000
    np.testing.assert_allclose(found.covariance_matrix, matrix, atol=1e-13)
    assert float(found.matrix_max_error) == pytest.approx(np.abs(matrix - wanted).max())
    assert float(found.matrix_frobenius_error) == pytest.approx(
        np.linalg.norm(matrix - wanted) / np.linalg.norm(wanted)
    )
    at_lag = found.sel(lag_x=2, lag_y=-1)
    assert float(at_lag.covariance_map) == pytest.approx((values[:, 1:, :-2] * values[:, :-1, 2:]).mean())
    assert float(at_lag.covariance_map_target) == pytest.approx(covariance(2, -2))
    np.testing.assert_allclose(found.skewness, stats.skew(values))
    np.testing.assert_allclose(found.kurtosis, stats.kurtosis(values))
    np.testing.assert_allclose(found.exceedance.sel(threshold=1.5), (values > 1.5).mean(axis=0))
    assert (abs(found.quantiles - np.quantile(values, [0, 0.1, 0.5, 1], axis=0)) <= found.quantiles_resolution).all()
    assert found.quantiles_resolution[1:3].max() < 0.02
    np.testing.assert_allclose(
        found.spectrum, np.fft.fftshift((np.abs(np.fft.fft2(values)) ** 2).mean(axis=0)) * 2 / 30
    )
    assert (abs(found.spectrum - found.spectrum_target) < 4 * found.spectrum_stderr).all()
    assert not (abs(1.2 * found.spectrum - found.spectrum_target) < 4 * found.spectrum_stderr).all()


def test_a_matrix_between_chosen_nodes():
    members = members_of(en.Exponential(length=3), grid_of(100, 100), 20)
    chosen = members[:].values[:, [0, 1], [0, 3]]
    np.testing.assert_allclose(members.statistics(matrix=[[0, 0], [3, 2]]).covariance_matrix, chosen.T @ chosen / 20)
    with pytest.raises(en.InputError, match=r"not a node. The nearest is \[3.0, 2.0\]"):
        members.statistics(matrix=[[3.2, 2]])
    with pytest.raises(en.InputError, match="limit of 4,096"):
        members.statistics(matrix=True)


class Peak(en.Statistic):
    def chunk(self, fields):
        return {"peak": fields.max("realization")}

    def combine(self, first, second):
        return {"peak": np.maximum(first["peak"], second["peak"])}

    def finalize(self, state, realizations):
        return state


def test_a_users_statistic_merges_across_blocks():
    members = members_of(en.Exponential(length=3, separable=True), grid_of(300, 300), 50)
    xr.testing.assert_equal(members.statistics(custom=Peak()).peak, members[:].max("realization"))


@pytest.mark.slow
@given(st.lists(st.integers(1, 39), max_size=6, unique=True), st.booleans())
def test_any_cut_gives_the_same_statistics_without_cancellation(cuts, mean_is_known):
    values, grid = 1e6 + np.random.default_rng(0).uniform(0, 0.01, (40, 5, 6)), grid_of(6, 5)
    options = StatisticsOptions(
        variogram=True, skewness=True, all_lags=True, matrix=True, quantiles=[0.5], spectrum=True
    )
    basis = Basis.of(np.array(1e6 + 0.005) if mean_is_known else None, lambda: [values[:8]])
    reducer, ends = Reducer(options, grid, basis), [0, *sorted(cuts), 40]
    parts = [reducer.add(None, values[a:b], a) for a, b in zip(ends, ends[1:], strict=False)]  # noqa: RUF007
    merged, whole = (
        reducer.finish(state, 40, Target()).variables
        for state in (reduce(reducer.merge, parts), reducer.add(None, values, 0))
    )
    for name, (_, expected, _) in whole.items():
        np.testing.assert_allclose(merged[name][1], expected, rtol=1e-6, atol=1e-6 * np.nanmax(np.abs(expected)))
    np.testing.assert_allclose(np.sqrt(merged["variance"][1]), values.std(axis=0, ddof=1), rtol=1e-7)
    assert np.sqrt(merged["variance"][1].mean()) == pytest.approx(0.00289, rel=0.04)


def statistics_of(values, covariance, grid):
    reducer = Reducer(StatisticsOptions(), grid, Basis(np.zeros(()), True))
    return reducer.finish(reducer.add(None, values, 0), len(values), CovarianceTarget(covariance, grid, np.zeros(())))


@pytest.mark.slow
def test_error_bars_and_the_expected_curve_match_the_spread_between_ensembles():
    covariance, grid = en.Exponential(length=8), grid_of(24, 12)
    groups = members_of(covariance, grid, 400 * 100)[:].values.reshape(400, 100, *grid.shape)
    found = [statistics_of(values, covariance, grid).variables for values in groups]
    estimate, error, seen, expected = (
        np.array([item[name][1] for item in found])
        for name in ("covariance", "covariance_stderr", "convergence_error", "convergence_expected")
    )
    # The standard deviation of 400 estimates is itself known to 1/sqrt(800).
    assert np.nanmax(np.abs(estimate.std(axis=0) / error.mean(axis=0) - 1)) < 4 / np.sqrt(800)
    assert (np.abs((seen**2 - expected**2).mean(axis=0)) < 4 * stats.sem(seen**2 - expected**2)).all()
    as_if_independent = np.sqrt(2 / (100 * grid.size))
    assert estimate[:, 0, 0].std() > 3 * as_if_independent


@pytest.mark.parametrize(
    "method",
    [en.methods.Arma(order=1), en.methods.KarhunenLoeve(terms=5), "spectral", en.methods.Circulant(padding=0)],
    ids=repr,
)
def test_the_expected_curve_levels_off_at_an_approximations_own_error(method):
    covariance, grid = en.Gaussian(length=14), grid_of(20)
    members = members_of(covariance, grid, 50_000, method=method)
    found, excess = members.statistics(), sampled_covariance(members.field.sampler) - covariance.matrix(grid)
    bias = np.mean([excess.diagonal(lag).mean() ** 2 for lag in range(20)])
    assert float(found.convergence_expected[-1] ** 2 - (found.covariance_stderr**2).mean()) == pytest.approx(bias)


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "count", "trials"), [((16, 8), 60, 2000), ((32,), 500, 2000)], ids=str)
def test_the_verdict_raises_about_one_false_alarm_in_a_hundred(sizes, count, trials):
    covariance, grid = en.Exponential(length=4, separable=True), grid_of(*sizes)
    members = members_of(covariance, grid, count * trials)
    groups = (members[first : first + count].values for first in range(0, count * trials, count))
    alarms = sum(statistics_of(values, covariance, grid).attributes["verdict"] == "disagrees" for values in groups)
    assert abs(alarms - 0.01 * trials) < 3.5 * np.sqrt(0.01 * trials)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{}, {"length": 8.8}, {"length": 7.2}, {"variance": 1.1}, {"variance": 0.9}], ids=str
)
def test_the_verdict_catches_a_parameter_that_is_a_tenth_off(change):
    grid = en.Grid(x=range(64), y=range(64))
    values = members_of(en.Exponential(**{"length": 8} | change), grid, 1000)[:].values
    assert statistics_of(values, en.Exponential(length=8), grid).attributes["verdict"] == (
        "disagrees" if change else "agrees"
    )


def test_points_one_realization_and_complex_fields_have_statistics():
    scattered = members_of(en.Exponential(length=1), en.Points(x=[0, 1, 5], y=[0, 0, 2]), 200).statistics()
    assert (scattered.variance.dims, scattered.attrs["verdict"]) == (("point",), "agrees")
    single = members_of(en.Exponential(length=1), grid_of(5), 1).statistics()
    assert single.variance.isnull().all()
    assert single.covariance.notnull().all()
    method = en.methods.Spectral(complex=True, periodic=True)
    assert (
        members_of(en.Gaussian(length=2), grid_of(16, 9), 200, method=method).statistics().attrs["verdict"] == "agrees"
    )


@pytest.mark.slow
def test_stopping_does_not_depend_on_the_workers(tmp_path):
    members, stop = members_of(en.Exponential(length=8), grid_of(40, 20), 100_000), {"standard_error": 0.01}
    runs = [members.run(tmp_path / str(n), workers=n, block_size=7 * n, stop=stop, report=False) for n in (1, 3)]
    assert runs[0].realizations == runs[1].realizations < 5000
    assert 0.009 < runs[0].statistics().covariance_stderr.max() <= 0.01
    assert runs[0].status()["stopped_early"]
    assert members_of(en.Exponential(length=8), grid_of(40, 20), 50).run(tmp_path / "cap", stop=stop).realizations == 50


@pytest.mark.parametrize("transform", ["lognormal", en.Categories(proportions=[0.99, 0.01])], ids=str)
def test_a_skewed_transform_raises_no_more_false_alarms(transform):
    covariance, grid = en.Exponential(length=8, variance=6), grid_of(12, 9)
    plain, skewed = (en.RandomField(covariance, grid, transform=choice) for choice in (None, transform))
    for seed in range(5):
        expected, found = (en.Ensemble(field, 100, seed).statistics().attrs for field in (plain, skewed))
        assert found["p_value"] == pytest.approx(expected["p_value"])


def test_points_from_elsewhere_are_not_taken_for_a_line():
    covariance = en.Exponential(length=1)
    members = members_of(covariance, en.Points(x=[0, 1, 5], y=[0, 0, 2]), 100)
    own, found = members.statistics(matrix=True), en.statistics(members[:], covariance=covariance, mean=0, matrix=True)
    for name in ("covariance", "covariance_matrix", "covariance_matrix_target", "x"):
        np.testing.assert_allclose(found[name], own[name])


def test_dimensions_of_one_do_not_count_against_the_three():
    fields = members_of(en.Exponential(length=1), grid_of(4, 3), 9)[:]
    found = en.statistics(fields.expand_dims(["time", "z"]))
    np.testing.assert_allclose(found.variance, fields.var("realization", ddof=1))


def test_quantiles_that_cannot_fit_are_refused_before_the_start():
    members = members_of(en.Exponential(length=1, separable=True), en.Grid(x=range(20_000), y=range(10_000)), 50)
    with pytest.raises(en.InputError, match=r"statistics\.quantiles needs"):
        members.statistics(quantiles=[0.5])
