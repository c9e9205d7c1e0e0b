"""Runs that grow in time and in realizations."""

import json
import shutil
import warnings
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from runs_in_time import GRID, MODEL, TIME, assert_is_of, faults, in_small_parts, members, snapshot, write_workflow

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.fields.gaussian import GaussianFields
from ensemble.runs.repair import repair_files

QUIET = {"report": False, "block_size": 4}
IN_STEPS = en.Exponential(length=2, timescale=2)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    in_small_parts(monkeypatch.setattr)


def date(step):
    return pd.Timestamp("2026-01-01") + step * pd.Timedelta("6h")


@pytest.fixture
def fields_made(monkeypatch):
    counts = []
    make = GaussianFields.make

    def counted(self, noise, count, *arguments):
        counts.append(count)
        return make(self, noise, count, *arguments)

    monkeypatch.setattr(GaussianFields, "make", counted)
    return counts


def test_growing_both_ways_gives_the_run_made_at_once_and_changes_no_chunk(tmp_path):
    options = {"quantiles": [0.5], "variogram": True}
    chunks = {}
    for count, until in ((3, date(2)), (3, date(3)), (6, None), (2, date(1)), (11, date(8))):
        run = members(count).run(tmp_path, until=until, statistics=options, **QUIET)
        now = snapshot(tmp_path, "fields/level0.zarr/field/c.*")
        assert chunks.items() <= now.items()
        chunks = now
    assert_is_of(run, members(11, date(8)), **options)
    times = {"requested": 9, "finished": 9, "first": "2026-01-01", "last": "2026-01-03", "until": "2026-01-03"}
    assert run.status()["times"] == times
    assert run.record["format_version"] == 2

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tree = xr.open_datatree(tmp_path, engine="zarr")
        xr.testing.assert_equal(xr.open_zarr(tmp_path / "fields/level0.zarr").field, run.fields().field)
    stored = tree["statistics/level0"]
    assert stored.indexes["time"].equals(pd.date_range("2026-01-01", periods=9, freq="6h"))
    assert stored.time_lag[1] == np.timedelta64(6, "h")
    assert_allclose(stored["mean"], tree["fields/level0"].field.mean("realization"))


@pytest.mark.slow
@settings(max_examples=6, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.integers(2, 19), st.integers(0, 12), st.booleans()), min_size=2, max_size=4))
def test_any_order_of_launches(tmp_path_factory, launches):
    folder = tmp_path_factory.mktemp("run")
    for count, last, has_shape in launches:
        options = {"exceedance": [0.5]} if has_shape else {}
        run = members(count, transform=np.abs).run(folder, until=date(last), statistics=options, **QUIET)
    count, last, _ = np.max(launches, axis=0).tolist()
    assert_is_of(run, members(count, date(last), transform=np.abs), **options)


def test_a_night_costs_its_own_steps_however_long_the_run_is(tmp_path, fields_made):
    costs = []
    for last in (7, 59):
        members(4).run(tmp_path, until=date(last), **QUIET)
        before = snapshot(tmp_path, "**/*")
        fields_made.clear()
        members(4).run(tmp_path, until=date(last + 4), **QUIET)
        written = snapshot(tmp_path, "**/*").items() - before.items()
        costs.append((sum(fields_made), len(written)))
    assert costs[0] == costs[1]
    assert 16 <= costs[0][0] <= 16 + 4  # the others check the sampler


def test_a_launch_with_no_new_step_writes_nothing(tmp_path):
    start = datetime.now(UTC) - timedelta(hours=15)
    ensemble = members(2, time={"start": start, "step": "6h"})
    assert ensemble.run(tmp_path, until="now", **QUIET).fields().time.size == 3
    before = snapshot(tmp_path)
    for until in ("now", None, start, "1999-01-01"):
        assert ensemble.run(tmp_path, until=until, **QUIET).status()["state"] == "complete"
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (TIME | {"start": "2026-01-02"}, "time starts at 2026-01-02, but at 2026-01-01 in the run"),
        (TIME | {"start": "2026-01-01 01:00"}, "time.phase is '1h'"),
        (TIME | {"step": "3h"}, "time.step is '3h', but '6h' in the run"),
        ({"values": [date(0), date(2)], "step": "6h"}, "has 2026-01-01 12:00 where the run has 2026-01-01 06:00"),
        ({"values": [date(0), date(1), date(3)]}, "time has gaps, but the run stores every step"),
        (None, "time is not given"),
    ],
)
def test_other_times_are_refused(tmp_path, time, message):
    members(2).run(tmp_path, until=date(1), **QUIET)
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match=message):
        members(2, time=time).run(tmp_path, **QUIET)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("until", "message"),
    [("2025-12-31", "before the start"), ("tomorrow", "a date"), (5, "Give a date"), ("9999-01-01", "the limit")],
)
def test_a_bad_until_is_refused(tmp_path, until, message):
    with pytest.raises(en.InputError, match=f"^until .*{message}"):
        members(2).run(tmp_path / "run", until=until)
    assert not (tmp_path / "run").exists()


def test_until_needs_time(tmp_path):
    with pytest.raises(en.InputError, match="until is given, but the field has no time"):
        members(2, covariance=en.Nugget(), time=None).run(tmp_path, until="now")


NUMBERS = {"covariance": IN_STEPS}
JOINT = en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]], timescale="12h") + en.Nugget(variance=[[1, 0], [0, 1]])
STATIONS = pd.DataFrame({"x": [1.0, 4.0, 1.0], "y": [1.0, 2.0, 1.0], "time": [date(1), date(2), date(6)], "value": 1.0})
# The options of the first launch's field, `until`, and those of the field that has all the times.
KINDS = {
    "whole numbers": (NUMBERS | {"time": range(3)}, 7, NUMBERS | {"time": range(8)}),
    "fractions": (NUMBERS | {"time": [0.5, 0.6]}, "1.0", NUMBERS | {"time": [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]}),
    "uneven": (NUMBERS | {"time": [0, 1, 4]}, 7, NUMBERS | {"time": [0, 1, 4, 5, 6, 7]}),
    "durations": ({"time": ["0h", "6h"]}, "1d", {"time": pd.timedelta_range(0, "1D", freq="6h")}),
    "zone": (
        {"time": pd.date_range("2026-03-28", periods=2, freq="12h", tz="Europe/Paris")},
        "2026-03-30 01:00",
        {"time": pd.date_range("2026-03-28", periods=5, freq="12h", tz="Europe/Paris")},
    ),
} | {
    name: (options | {"stop": date(2)}, date(7), options | {"stop": date(7)})
    for name, options in {
        "variables": {"covariance": JOINT, "variables": ["a", "b"], "transform": {"a": "lognormal"}},
        "float32 and a mask": {"dtype": "float32", "grid": en.Grid(x=GRID.x, y=GRID.y, mask=np.eye(4, 6) == 0)},
        "globe": {"grid": en.Grid(lon=np.arange(0, 360, 60.0), lat=[-60, 0, 60]), "covariance": MODEL * 2.0},
        "tiled": {"method": "tiled", "covariance": en.Exponential(length=0.5, timescale="12h")},
        "mean in time": {"mean": lambda x, time: x * pd.DatetimeIndex(time).hour.values},
        "stations": {"observations": STATIONS, "mean": 0.0, "transform": "lognormal"},
    }.items()
}


QUICK = ("whole numbers", "uneven")


@pytest.mark.parametrize("kind", [pytest.param(key, marks=() if key in QUICK else pytest.mark.slow) for key in KINDS])
def test_each_kind_of_field_goes_on(tmp_path, kind):
    first, until, whole = KINDS[kind]
    members(3, **first).run(tmp_path, **QUIET)
    members(3, **first).run(tmp_path, until=until, **QUIET)
    run = members(6, **first).run(tmp_path, **QUIET)
    assert_is_of(run, members(6, **whole))
    assert run.fields().time.dtype == members(1, **whole)[0].time.dtype


@pytest.mark.slow
def test_levels_and_further_passes_follow(tmp_path):
    options = {"eofs": 2}
    members(5).run(tmp_path, until=date(2), statistics=options, **QUIET)
    run = members(5).run(tmp_path, until=date(3), statistics=options, **QUIET)
    assert_allclose(run.statistics().eigenvalue, members(5, date(3)).statistics(**options).eigenvalue)
    run = members(6).refine().run(tmp_path, until=date(4), **QUIET)
    assert_is_of(run, members(6, date(4)).refine())
    xr.testing.assert_allclose(run.level_convergence(), members(6, date(4)).refine().level_convergence())


def test_a_mean_may_grow_but_not_change(tmp_path):
    def with_mean(values):
        mean = xr.DataArray(values, {"time": [date(step) for step in range(len(values))]})
        return members(2, mean=mean)

    with_mean([1.0, 2.0]).run(tmp_path, until=date(1), **QUIET)
    before = snapshot(tmp_path)
    with pytest.raises(en.InputError, match=r"mean .*2026-01-01 12:00"):
        with_mean([1.0, 2.0]).run(tmp_path, until=date(2), **QUIET)
    with pytest.raises(en.InputError, match="mean has other data than in the run"):
        with_mean([1.0, 2.5, 3.0]).run(tmp_path, until=date(2), **QUIET)
    assert snapshot(tmp_path) == before
    run = with_mean([1.0, 2.0, 3.0]).run(tmp_path, until=date(2), **QUIET)
    assert_allclose((run.fields().field - members(2, date(2))[:]).mean(["realization", "x", "y"]), [1, 2, 3])


def test_stop_counts_realizations(tmp_path):
    stop = {"standard_error": 0.14, "of": "mean"}
    run = members(500).run(tmp_path, until=date(2), stop=stop, fields=False, report=False)
    errors = [float(members(count, date(2)).statistics()["variance"].max() / count) ** 0.5 for count in (64, 96)]
    assert errors[0] > 0.14 > errors[1]
    assert (run.realizations, run.status()["stopped_early"]) == (96, True)
    run = members(500).run(tmp_path, until=date(4), stop=stop, fields=False, report=False)
    assert_is_of(run, members(run.realizations, date(4)))
    assert run.statistics()["variance"].max() / run.realizations < 0.14**2


def series_sum(field):
    return {"total": field.sum(), "by_time": field.mean(["x", "y"])}


def test_a_model_is_called_again_on_the_longer_series(tmp_path, caplog):
    members(3).run(tmp_path, until=date(2), model=series_sum, **QUIET)
    run = members(10).run(tmp_path, until=date(4), model=series_sum, **QUIET)
    assert "called again on each realization's 5 times" in caplog.text
    fields = members(10, date(4))[:]
    assert_allclose(run.outputs().total, fields.sum(["time", "x", "y"]))
    assert_allclose(run.model_statistics().by_time_mean, fields.mean(["realization", "x", "y"]))
    assert_is_of(run, members(10, date(4)))


def test_outputs_of_a_shorter_series_do_not_outlast_a_failure(tmp_path):
    def short_only(field):
        return 1 / (5 - field.time.size)

    members(3).run(tmp_path, until=date(2), model=short_only, **QUIET)
    with pytest.raises(en.RunError, match="ZeroDivisionError"):
        members(3).run(tmp_path, until=date(4), model=short_only, **QUIET)
    run = en.open_run(tmp_path)
    assert run.fields().time.size == 5
    assert "model" not in run.status()
    for read in (run.outputs, run.model_statistics):
        with pytest.raises(en.RunError, match="has not been written yet"):
            read()
    assert faults(run) == {}


def test_a_series_too_long_for_a_model_is_refused_at_once(tmp_path, fields_made):
    ensemble = members(1, grid=en.Grid(x=np.arange(300.0), y=np.arange(300.0)))
    with pytest.raises(en.InputError, match="the whole series that the model takes"):
        ensemble.run(tmp_path / "run", until="2999-01-01", model=series_sum, fields=False)
    assert sum(fields_made) < 5
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_estimators_take_the_whole_series(tmp_path):
    def last(field):
        return field.values[-1, 0, 0] + field.time.size

    options = {"model": last, "multilevel": {"rmse": 0.2}, "probability": {"above": 6.0, "relative_error": 0.5}}
    line = {"grid": en.Grid(x=[0.0, 1.0], y=[0.0, 1.0])}
    members(2, **line).run(tmp_path, until=date(2), **options, **QUIET)
    run = members(2, **line).run(tmp_path, until=date(3), **options, **QUIET)
    assert run.multilevel().estimate == pytest.approx(4, abs=0.6)
    assert run.probability().lower < 0.02275 < run.probability().upper
    assert run.probability().failing_field.time.size == 4
    assert faults(run) == {}


def test_a_sweep_goes_on(tmp_path):
    def make(length):
        return members(2, covariance=en.Exponential(length=length, timescale="12h"))

    for until in (date(1), date(3)):
        results = en.sweep(make, length=[1, 2]).run(tmp_path, until=until, **QUIET)
    assert results.statistics()["mean"].sizes == {"length": 2, "time": 4, "y": 4, "x": 6}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        in_small_parts(patch.setattr)
        members(6).run(folder, until=date(4), **QUIET)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "fields/level0.zarr/field/c.1.2.0.0",
        "fields/level0.zarr/time/c.0",
        "statistics/level0.zarr/variance/c.1.0.0",
        "statistics/level0.zarr/covariance_in_time/c.0",
        "records/pieces/2.npz",
        "records/checkpoint.npz",
        "records/stores.npz",
        "records/progress.json",
    ],
)
def test_damage_is_found_and_repaired_without_the_workflow(finished, tmp_path, name):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True, symlinks=True)
    original = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(original[:-20] + bytes(byte ^ 1 for byte in original[-20:]))
    run = en.open_run(tmp_path)
    assert name in faults(run)
    assert repair_files(directory_of(run), faults(run), None)[1] == set()
    if name.startswith(("fields", "statistics")):
        assert (tmp_path / name).read_bytes() == original
    assert_is_of(run, members(6, date(4)))


@pytest.mark.parametrize("lost", ["pieces", "recent", "checkpoint.npz"])
def test_a_launch_goes_on_without_lost_records(finished, tmp_path, lost):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True, symlinks=True)
    (tmp_path / "records" / lost).rename(tmp_path / ".lost")
    chunks = snapshot(tmp_path, "fields/level0.zarr/field/c.*")
    assert_is_of(members(9).run(tmp_path, until=date(6), **QUIET), members(9, date(6)))
    assert chunks.items() <= snapshot(tmp_path, "fields/level0.zarr/field/c.*").items()


@pytest.mark.slow
def test_the_commands(processes, tmp_path):
    flow = write_workflow(tmp_path, top="")
    plan = json.loads(processes.run("plan", flow, "-n", 3, "--until", "2026-01-02", "--json").output)
    assert (plan["times"]["requested"], (tmp_path / "run").exists()) == (5, False)
    processes.run("run", flow, "--add", 3)
    assert "Times: 5, from 2026-01-01 to 2026-01-02." in processes.run("run", flow, "--until", "2026-01-02").output
    processes.run("run", flow, "--add", 2, "--until", "2026-01-02T13:00")
    processes.run("verify", "run")
    assert_is_of(en.open_run(tmp_path / "run"), members(5, date(6)))

    flow = write_workflow(tmp_path, start="2999-01-01")
    assert "Nothing is due" in processes.run("run", flow, "--until", "now", "-o", "later").output
    assert not (tmp_path / "later").exists()
