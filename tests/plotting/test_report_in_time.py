"""The report and the exports of a run in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.plotting.report import in_time, report_html
from ensemble.plotting.report.stored import StoredRun
from ensemble.storage.zarr_format import ArrayLayout

pytestmark = pytest.mark.slow

DATES = pd.date_range("2026-01-01", periods=20, freq="3h")
MODEL = en.Exponential(length=3, timescale="12h")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    wells = {"x": [1, 4, 4], "y": [1, 2, 2], "time": DATES[[3, 5, -1]], "value": [1.0, 2.0, 3.0]}
    field = en.RandomField(MODEL, en.Grid(x=range(6), y=range(4)), mean=0, observations=wells, time=DATES)
    return en.Ensemble(field, 4, seed=1).run(tmp_path_factory.mktemp("run"), report=False)


def test_it_shows_steps_and_the_correlation_in_time(run):
    html = report_html(directory_of(run))
    for text in (
        "20 times",
        "2026-01-03 09:00",
        "Correlation in time",
        "At y = 2, x = 4, by a station",
        "3 observations at 2 places",
    ):
        assert text in html
    assert "left out" not in html


def test_the_courses_pass_through_the_readings_of_a_station(run):
    stored = StoredRun(directory_of(run))
    ax = Figure().subplots()
    in_time._courses(stored, stored.fields_in_time(0))(ax)
    readings = ax.collections[0].get_offsets()
    assert readings.tolist() == [[15, 2.0], [57, 3.0]]
    np.testing.assert_allclose(ax.lines[0].get_xydata()[[5, -1]], readings)


def test_its_maps_are_those_of_the_last_time(run):
    stored = StoredRun(directory_of(run))
    np.testing.assert_array_equal(stored.realizations(0)[2].values, run.fields().field[2, -1])
    np.testing.assert_array_equal(stored.levels[0].variables["mean"].values, run.statistics()["mean"][-1])
    assert stored.observations.values.tolist() == [3.0]


def test_it_reads_no_more_fields_of_a_longer_run(tmp_path, monkeypatch):
    field = en.RandomField(MODEL, en.Grid(x=range(512)), time={"start": "2026-01-01", "step": "1h"})
    read = []
    read_chunk = ArrayLayout.read_chunk
    monkeypatch.setattr(ArrayLayout, "read_chunk", lambda *given: read.append(given[2]) or read_chunk(*given))
    for until in ("2026-02-01", "2026-05-01"):
        run = en.Ensemble(field, 1, seed=1).run(tmp_path, until=until, report=False)
    read.clear()
    report_html(directory_of(run))
    stored = list(tmp_path.glob("fields/level0.zarr/field/c.*"))
    assert 0 < len({name for name in read if "/field/" in name}) < len(stored) / 3


def test_the_command_exports_some_of_its_times(run, cli, tmp_path):
    cli("export", run.path, "--to", "k.nc", "--times", "last,2026-01-02..2026-01-02 03:00")
    exported = xr.load_dataset(tmp_path / "k.nc").field
    np.testing.assert_array_equal(exported.time, DATES[[8, 9, 19]])
    np.testing.assert_array_equal(exported, run.fields().field[:, [8, 9, 19]])
