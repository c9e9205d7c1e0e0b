"""Outputs whose names collide, that are NaN under a mask, or whose failure is not UTF-8."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en

# A masked column, and one more masked node in the top layer. The grid is square in plan, so shapes tell nothing.
MASK = np.ones((2, 3, 3), bool)
MASK[:, 0, 2] = MASK[0, 1, 0] = False
BLOCK = en.Grid(x=[0.0, 1.0, 2.0], y=[0.0, 1.0, 2.0], z=[0.0, 1.0], mask=MASK)
MAPS = {
    "mean": lambda field: field.mean("z"),
    "layer": lambda field: field.isel(z=0),
    "plain": lambda field: field.values.sum(axis=0),
    "section": lambda field: field.values[:, 0],
    "transposed": lambda field: field.mean("z").T,
    "reversed part": lambda field: field.isel(x=[2, 0]),
    "steps": lambda field: field.mean("z") * xr.DataArray([1, 2], dims="step"),
}


def members(count=4):
    return en.Ensemble(en.RandomField(en.Exponential(length=2.0), BLOCK), count, seed=1)


@pytest.mark.parametrize("name", MAPS)
def test_an_output_may_be_nan_where_it_stands_for_masked_nodes(name, tmp_path):
    expected = np.array([MAPS[name](field) for field in members()])
    assert np.isnan(expected).any()
    run = members().run(tmp_path / "out", model=MAPS[name], report=False)
    assert_allclose(run.model_statistics().output_mean, expected.mean(axis=0))


@pytest.mark.parametrize("model", [lambda f: f.mean("z").where(f.x != 1), lambda f: f.mean("z").values.T, np.ravel])
def test_it_may_not_be_nan_elsewhere(model):
    with pytest.raises(en.RunError, match="must be finite"):
        members().map(model)


@pytest.mark.slow
@pytest.mark.parametrize("other", ["q_running", "q_mean"])
def test_no_statistic_overwrites_another(other, tmp_path):
    run = members().run(tmp_path / "out", model=lambda field: {"q": 1.0, other: 2.0})
    statistics = run.model_statistics()
    assert len(statistics.data_vars) == 10
    assert (statistics.q_mean, statistics[f"{other}_mean"]) == (1, 2)
    assert (statistics["q_running_mean_" if other == "q_running" else "q_running_mean"] == 1).all()
    assert "Running mean of q" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_dimension_may_not_have_a_statistic_s_name(tmp_path):
    with pytest.raises(en.RunError, match="'q_mean' names both a statistic of 'q' and a dimension"):
        members().run(tmp_path / "out", model=lambda field: {"q": 1.0, "r": xr.DataArray([1, 2], dims="q_mean")})


@pytest.mark.slow
def test_a_failure_s_text_need_not_be_utf8(tmp_path):
    def model(field):
        if field.realization == 1:
            raise OSError(b"cannot open caf\xe9.dat".decode(errors="surrogateescape"))
        return 1.0

    for count in (4, 6):
        run = members(count).run(tmp_path / "out", model=model, on_failure="record", report=count == 6)
    assert run.status()["state"] == "complete"
    assert r"cannot open caf\udce9.dat" in run.failures().reason.item()
