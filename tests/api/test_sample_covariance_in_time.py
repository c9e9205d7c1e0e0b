"""The sample covariance of a field in time is that between all its nodes and times."""

import numpy as np
import pandas as pd
import pytest

import ensemble as en

DATES = pd.date_range("2026-01-01", periods=5, freq="3h", tz="Asia/Tokyo")


@pytest.mark.parametrize("time", ["2026-01-01 03:00", "2025-12-31 18:00Z", DATES[1], np.datetime64("2025-12-31T18")])
def test_a_date_is_in_the_zone_of_the_times(time):
    field = en.RandomField(en.Exponential(length=2, timescale="6h"), en.Grid(x=range(4)), time=DATES)
    members = en.Ensemble(field, 20, seed=1)
    covariance = members.sample_covariance().at(x=2, time=time).covariance
    np.testing.assert_allclose(covariance.values.ravel(), np.cov(members[:].values.reshape(20, -1).T)[4 + 2])
