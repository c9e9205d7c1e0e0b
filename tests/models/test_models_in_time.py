"""What a model returns for a field in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensemble as en

DATES = pd.date_range("2026-03-29", periods=3, freq="3h", tz="Europe/Paris")
GRID = en.Grid(x=range(3), mask=[True, False, True])


def model(field):
    return {"flow": field.mean("x"), "head": field.cumsum("time", skipna=False), "last": field.isel(time=-1)}


def members(time):
    return en.Ensemble(en.RandomField(en.Exponential(length=3, timescale="12h"), GRID, time=time), 3, seed=1)


@pytest.mark.parametrize("time", [DATES, DATES.tz_convert(None), DATES - DATES[0]], ids=["zone", "dates", "leads"])
def test_outputs_keep_their_times(time):
    outputs = members(time).map(model)
    assert outputs.indexes["time"].equals(time)
    np.testing.assert_allclose(outputs["head"], members(time)[:].cumsum("time", skipna=False))


@pytest.mark.slow
def test_a_run_stores_them_with_their_times(tmp_path):
    field = members(DATES).field
    for count in (2, 3):
        run = en.Ensemble(field, count, seed=1).run(tmp_path, model=model, report=False)
    xr.testing.assert_allclose(run.outputs().compute(), members(DATES).map(model).compute())


def test_daily_outputs_keep_the_local_days():
    outputs = members(DATES).map(lambda field: {"rain": field.mean("x").resample(time="1D").sum().rename(time="day")})
    assert outputs.indexes["day"].equals(DATES[:1])
