"""A model's labelled outputs are never added up by position."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensemble as en
from ensemble.runs.integrity import faults_of
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

MEMBERS = en.Ensemble(en.RandomField(en.Exponential(length=2.0), en.Grid(x=range(3), y=range(3))), 6, seed=1)


def heads(field):
    return pd.Series(field.values[0], ["north", "east", "south"])


@pytest.mark.slow
def test_names_along_an_output_are_kept(tmp_path):
    outputs = MEMBERS.run(tmp_path / "run", model=lambda field: {"head": heads(field)}, report=True).outputs()
    assert outputs["head"].sel(head_dim0="east").values.tolist() == MEMBERS[:].values[:, 0, 1].tolist()


def test_outputs_that_share_a_dimension_are_aligned():
    outputs = MEMBERS.map(lambda field: {"a": field[0], "b": field[0, ::-1]}).compute()
    xr.testing.assert_equal(outputs.a, outputs.b)
    assert np.array_equal(outputs.a.sortby("x"), MEMBERS[:].values[:, 0])


@pytest.mark.parametrize(
    "model",
    [
        lambda field: heads(field).sort_values().rename_axis("well").to_xarray(),
        lambda field: field.T if field.realization % 2 else field,
    ],
)
def test_an_order_that_changes_is_refused(tmp_path, model):
    with pytest.raises(en.RunError, match="in another order"):
        MEMBERS.run(tmp_path / "run", model=model, report=False)


def highest(field):
    return {"head": heads(field).nlargest(2)}


HIGHEST = -np.sort(-MEMBERS[:].values[:, 0])[:, :2]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"on_failure": "record"}])
def test_a_series_whose_labels_change_counts_by_position(tmp_path, options, caplog):
    run = MEMBERS.run(tmp_path / "run", model=highest, report=False, **options)
    assert np.array_equal(run.outputs()["head"], HIGHEST)
    assert "head_dim0" not in run.outputs().coords
    assert caplog.text.count("change from call to call") == 1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"on_failure": "record"}])
def test_map_gives_such_a_series_by_position(options, caplog):
    outputs = MEMBERS.map(highest, **options)
    assert np.array_equal(outputs["head"], HIGHEST)
    assert "head_dim0" not in outputs.coords
    assert "by position" in caplog.text


def test_stored_labels_go_when_an_extension_contradicts_them(tmp_path, caplog):
    first = en.Ensemble(MEMBERS.field, 1, seed=1).run(tmp_path / "run", model=highest, report=False)
    assert "head_dim0" in first.outputs().coords
    run = MEMBERS.run(tmp_path / "run", model=highest, report=False)
    assert "change from call to call" in caplog.text
    assert np.array_equal(run.outputs()["head"], HIGHEST)
    assert "head_dim0" not in run.outputs().coords
    assert not list((tmp_path / "run").rglob("head_dim0"))
    assert faults_of(RunDirectory(folder_at(tmp_path / "run")))[1] == {}
