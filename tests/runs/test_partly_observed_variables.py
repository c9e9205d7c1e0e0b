"""Several variables, of which one has only bounds or only distant observations."""

import numpy as np
import pytest

import ensemble as en

GRID = en.Grid(x=np.arange(10.0))
COVARIANCE = en.Exponential(length=2.0, variance=[[1.0, 0.5], [0.5, 1.0]])
NEAR = {"x": [1.0, 4.0], "value": [1.0, 2.0]}
FAR = {"x": [200.0], "value": [1.0]}


def members(a, b):
    field = en.RandomField(COVARIANCE, GRID, variables=["a", "b"], observations={"a": a, "b": b})
    return en.Ensemble(field, 10, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "upper"), [("lo", "hi"), ("b_lo", "b_hi")])
def test_a_variable_may_have_only_bounds_and_gaps(lower, upper, tmp_path, caplog):
    table = {"x": [2.0, 5.0, 7.0], lower: [0.0, 1.0, np.nan], upper: [0.5, 1.5, np.nan]}
    run = members(NEAR, en.Observations(table, lower=lower, upper=upper)).run(tmp_path / "out", report=False)
    drawn = run.fields().b.sel(x=[2.0, 5.0]).values
    assert ((drawn > [0.0, 1.0]) & (drawn < [0.5, 1.5])).all()
    assert "skipped" not in caplog.text


def test_a_distant_sample_of_one_variable_gets_a_warning(caplog):
    np.testing.assert_allclose(members(NEAR, FAR)[0].a.sel(x=NEAR["x"]), NEAR["value"])
    assert "In b: the table has no observation anywhere near the grid" in caplog.text


def test_distant_samples_of_all_variables_are_refused():
    with pytest.raises(en.InputError, match="no observation anywhere near the grid"):
        members(FAR, FAR | {"value": [2.0]})
