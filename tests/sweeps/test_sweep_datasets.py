"""A sweep's Dataset holds each case's own results, under its own labels."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble as en
from ensemble.core.labelled import LabelledArray
from ensemble.reductions import stacking
from ensemble.reductions.reduction import Results
from ensemble.runs.sweeps.cases import Axis, cases_of
from ensemble.runs.sweeps.rates import rates_of

LINE = en.Grid(x=range(6))


def make(length=2.0, variance=1.0, grid=LINE, levels=0, realizations=20, seed=1, **options):
    field = en.RandomField(en.Exponential(length=length, variance=variance), grid, **options)
    return en.Ensemble(field, realizations, seed=seed).refine(levels)


def assert_holds(whole, alone, **values):
    """All of a case's own results are found under their labels, and the case has no others."""
    case = whole.sel(values)
    for name, array in alone.items():
        labels = {dim: array[dim] for dim in array.dims if dim in array.indexes}
        np.testing.assert_allclose(case[name].sel(labels).transpose(*array.dims), array, rtol=1e-12, atol=1e-14)
        assert case[name].count() == array.count(), name


def test_the_dataset_equals_xarrays_concatenation():
    lengths, methods = [3.0, 0.5, 1.0], ["circulant", "arma"]
    whole = en.sweep(make, length=np.array(lengths), method=methods).statistics(quantiles=[0.1, 0.9])
    parts = [[make(length, method=method).statistics(quantiles=[0.1, 0.9]) for method in methods] for length in lengths]
    expected = xr.combine_nested(parts, ["length", "method"], data_vars="all", combine_attrs="drop")
    expected = expected.assign_coords(length=lengths, method=methods).transpose("length", "method", ...)
    xr.testing.assert_allclose(whole[list(expected)], expected, rtol=1e-12, atol=1e-14)
    assert whole.sampler.values.tolist() == [methods] * 3
    assert (whole.state == "complete").all()
    assert whole.attrs["seed"] == 1


def test_levels_and_counts_that_differ_meet_by_their_labels():
    cases = en.sweep(make, levels=[0, 2], realizations=[12, 25])
    finest, every = cases.statistics(), cases.statistics("all")
    assert_holds(finest, make(realizations=12).statistics(), levels=0, realizations=12)
    assert_holds(finest, make(levels=2, realizations=25).statistics(), levels=2, realizations=25)
    assert_holds(every, make(levels=2, realizations=12).statistics(1), levels=2, realizations=12, level=1)
    assert every.covariance.sel(levels=0, level=1).isnull().all()
    assert finest.distance.sel(direction="x", lag=1).values.tolist() == [1, 0.25]
    assert finest.distance.dims == ("levels", "direction", "lag")
    assert "renamed" not in finest.attrs


def test_sites_of_other_kinds_and_units_stay_apart(tmp_path):
    sites = {
        "line": LINE,
        "km": en.Grid(x=range(6), units="km"),
        "plane": en.Grid(x=[0.5, 1, 1.5], y=[2, 1, 0]),
        "points": en.Points(x=[0, 1, 3.0], y=[1, 2, 5.0]),
    }
    whole = en.sweep(make, grid=sites).statistics()
    for label, name in {"line": "x", "km": "x_km", "plane": "y_x", "points": "point"}.items():
        means = whole[f"mean_by_{name}"]
        assert means.count() == means.sel(grid=label).count() == sites[label].size
        values = means.sel(grid=label).values
        np.testing.assert_allclose(values[~np.isnan(values)], make(grid=sites[label]).statistics()["mean"].values.flat)
    assert whole.pairs.sel(grid="line").isnull().all()
    whole.to_netcdf(tmp_path / "sweep.nc")


def test_a_constant_is_spread_where_another_case_has_a_map():
    wells = {"x": [1.0], "value": [2.0]}
    whole = en.sweep(lambda wells: make(observations=wells, mean=0.5), wells={"no": None, "one": wells}).statistics()
    assert whole.mean_target.sel(wells="no").values.tolist() == [0.5] * 6
    assert whole.mean_target.sel(wells="one", x=1) == pytest.approx(2)


def test_a_swept_name_keeps_its_dimension(caplog):
    def of(variance, x):
        return make(variance=variance, grid=en.Grid(x=range(x)))

    with caplog.at_level(logging.WARNING, "ensemble"):
        whole = en.sweep(of, variance=[1, 4], x=[3]).statistics()
    assert whole.sample_variance.dims == ("variance", "x", "sample_x")
    np.testing.assert_allclose(whole.sample_variance.sel(variance=4, x=3), of(4, 3).statistics()["variance"])
    assert "variance as sample_variance" in caplog.text


def test_a_refused_case_has_its_reason_and_stops_no_other(caplog):
    with caplog.at_level(logging.WARNING, "ensemble"):
        whole = en.sweep(lambda inverse: make(length=1 / inverse), inverse=[-1, 0, 0.5]).statistics()
    assert whole.state.values.tolist() == ["refused", "refused", "complete"]
    assert "length is -1" in whole.reason.values[0]
    assert "ZeroDivisionError" in whole.reason.values[1]
    assert whole.covariance[:2].isnull().all()
    assert_holds(whole, make().statistics(), inverse=0.5)
    assert "inverse = -1 is refused" in caplog.text


def test_several_variables_and_complex_fields():
    def pair(correlation):
        model = en.Exponential(length=2, variance=[[1, correlation], [correlation, 1]])
        return en.Ensemble(en.RandomField(model, LINE, variables=["a", "b"]), 20, seed=1)

    assert_holds(en.sweep(pair, correlation=[0, 0.8]).statistics(), pair(0.8).statistics(), correlation=0.8)
    methods = {"real": "spectral", "complex": {"name": "spectral", "complex": True}}
    whole = en.sweep(make, method=methods).statistics()
    assert_holds(whole, make(method=methods["complex"]).statistics(), method="complex")


def test_tuples_tables_and_objects_get_labels_that_differ():
    close = [en.Exponential(length=1.00001), en.Exponential(length=1.00002)]
    values = [(2, 0.5), {"name": "arma", "order": 3}, None, 1.0, np.mean, np.zeros((9, 9)), np.ones((9, 9)), *close]
    axis = Axis.of("value", values)
    assert axis.labels[:5] == ("(2, 0.5)", "{name=arma, order=3}", "None", "1", "mean")
    assert len(set(axis.labels)) == len({case.name for case in cases_of([axis])}) == len(values)
    assert [axis.position(value) for value in values] == [axis.position(label) for label in axis.labels]
    assert axis.position(en.Exponential(length=1.00002)) == 8


@given(st.lists(st.text("aA/.,= ~é*\0", max_size=200), min_size=1, max_size=6, unique=True))
def test_a_folders_name_is_safe_and_depends_on_its_own_values_alone(texts):
    number = Axis.of("n", [0.1 + 0.2])
    names = [case.name for case in cases_of([Axis.of("text", texts), number])]
    assert len({name.lower() for name in names}) == len(texts)
    assert all(len(name) < 128 and name.isascii() and not set(name) & set('/\\:*?[]" ') for name in names)
    assert cases_of([Axis.of("n", [5, 0.3]), Axis.of("text", texts[-1:])])[1].name == names[-1]


@given(st.lists(st.lists(st.integers(-9, 9), min_size=1, max_size=6, unique=True), min_size=1, max_size=4))
def test_values_meet_only_under_equal_coordinates(axes):
    def case(number, steps):
        x = np.array(steps) / 10 if number % 2 else np.array(steps) * 0.1  # equal but for rounding
        return Results({"v": LabelledArray(("x",), x + 7 * number, {})}, {"x": LabelledArray(("x",), x, {})})

    whole = stacking.stacked({"n": np.arange(len(axes))}, {(n,): case(n, steps) for n, steps in enumerate(axes)})
    x, values = whole.coordinates["x"].values, whole.variables["v"].values
    assert len(x) == len({step for steps in axes for step in steps})
    for number, steps in enumerate(axes):
        has_value = ~np.isnan(values[number])
        assert sorted(np.round(10 * x[has_value])) == sorted(steps)
        np.testing.assert_allclose(values[number, has_value], x[has_value] + 7 * number, atol=1e-12)


def test_maps_that_do_not_fit_are_left_out_and_named(monkeypatch, caplog):
    monkeypatch.setattr(stacking, "memory_limit", lambda: 20_000)
    with caplog.at_level(logging.WARNING, "ensemble"):
        whole = en.sweep(lambda n: make(grid=en.Grid(x=range(n), y=range(30))), n=[30, 31]).statistics()
    assert set(whole.attrs["left_out"].split()) == {"mean", "variance"}
    assert "covariance" in whole
    assert "leaves out mean and variance" in caplog.text


def test_the_fitted_rate_is_the_power_of_the_curve():
    counts = np.array([1, 10, 30, 200])
    errors = np.array([np.nan, *(3 * counts[1:] ** -0.4)])
    curve = Results({"a_error": LabelledArray(("samples",), errors, {})}, {"samples": (("samples",), counts, {})})
    assert rates_of(curve) == {"a": pytest.approx((0.4, 0), abs=1e-9)}


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: en.sweep(make), "nothing to sweep"),
        (lambda: en.sweep(3, length=[1]), "make is 3"),
        (lambda: en.sweep(make, length=1), "length is 1. Give a list"),
        (lambda: en.sweep(make, method="arma"), "Give a list"),
        (lambda: en.sweep(make, grid=en.Nugget()), "Give a list"),
        (lambda: en.sweep(make, length=[]), "length is empty"),
        (lambda: en.sweep(make, length=[1, 1.0]), "twice"),
        (lambda: en.sweep(make, length=[np.nan]), "nan"),
        (lambda: en.sweep(make, mean=[lambda x: x, lambda x: -x]), "give each a label"),
        (lambda: en.sweep(make, seed=range(10**12)), "limit"),
        (lambda: en.sweep(make, seed=range(200), length=range(200)), "40,000 cases"),
        (lambda: en.sweep(lambda length: 1, lenght=[1]), "cannot take lenght"),
        (lambda: en.sweep(lambda length: 1, length=[1, 2]).statistics(), "returns 1. Make it return an Ensemble"),
        (lambda: en.sweep(make, length=[-1, -2]).statistics(), "None of the 2 cases.*length is -1"),
        (lambda: en.sweep(make, length=[1]).statistics(quantile=0.5), "Did you mean 'quantiles'"),
        (lambda: en.sweep(make, length=[1]).statistics("any"), '"all"'),
        (lambda: en.sweep(make, length=[1, 2]).case(length=3), "Choose from: 1, 2"),
        (lambda: en.sweep(make, length=[1, 2]).case(), "length is missing"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(en.InputError, match=message):
        attempt()


def test_dates_keep_their_zone_and_meet_in_order():
    dates = pd.date_range("2026-03-29", periods=5, freq="h", tz="Europe/Paris")

    def make(stride):
        field = en.RandomField(en.Exponential(length=2, timescale="3h"), en.Grid(x=range(4)), time=dates[::stride])
        return en.Ensemble(field, 3, seed=1)

    mean = en.sweep(make, stride=[2, 1]).statistics()["mean"]
    assert mean.time.to_index().tolist() == dates.tolist()
    assert str(mean.time.dtype.tz) == "Europe/Paris"
    np.testing.assert_allclose(mean.sel(stride=2, time=dates[2]), make(2)[:].mean("realization")[1])
