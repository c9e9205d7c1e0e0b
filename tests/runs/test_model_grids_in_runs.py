"""Runs on rotated grids and on model grids, with the features that they meet."""

import sys
from pathlib import Path

import model_grids as known
import numpy as np
import pytest
import xarray as xr
from map_kriging import exponential, kriged, law_of, turned
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.conditioning import moved_layers

MODEL = en.Exponential(length=(90, 30, 5), angle=65)
PLACEMENT = {"origin": known.ORIGIN, "rotation": known.ROTATION}
WORKFLOW = """
seed = 1
realizations = 6
model_grid = { file = "grid.grdecl" }
covariance = { model = "exponential", length = [90.0, 30.0, 5.0], angle = 65.0 }
"""


@pytest.mark.slow
def test_a_run_keeps_its_cells_and_refuses_others(cli, tmp_path):
    pytest.importorskip("xtgeo")
    (tmp_path / "flow.toml").write_text(WORKFLOW)
    file = known.grdecl(tmp_path / "grid.grdecl")
    cli("run", "flow.toml")
    before = en.open_run(tmp_path / "runs/flow").fields().load()
    other = en.ModelGrid(known.grdecl(file, pinched=True))
    with pytest.raises(en.InputError, match="model_grid has other data"):
        en.Ensemble(en.RandomField(MODEL, other), 8, seed=1).run(tmp_path / "runs/flow")
    file.unlink()
    chunks = (tmp_path / "runs/flow/fields/level0.zarr/field").rglob("*")
    next(path for path in chunks if path.is_file() and path.suffix != ".json").unlink()
    cli("verify", "runs/flow", "--repair")
    xr.testing.assert_identical(en.open_run(tmp_path / "runs/flow").fields().load(), before)
    cli("export", "runs/flow", "--to", "PORO.grdecl")
    again = en.Ensemble(en.RandomField(MODEL, en.ModelGrid(tmp_path / "PORO-grid.grdecl")), 1, seed=1)[0]
    assert_allclose(again.z, before.z)
    values = (tmp_path / "PORO-0005.grdecl").read_text().partition("PORO\n")[2].split()[:-1]
    assert_array_equal(np.array(values, float), before.field[5].fillna(0).values.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("make", [known.dis, known.disv])
def test_several_variables_in_time(make, tmp_path, monkeypatch):
    grid = en.ModelGrid(make())
    x, y, z = (axis[27] for axis in grid.node_coordinates())
    model = en.Exponential(length=(90, 30, 5), angle=65, variance=[[1, 0.5], [0.5, 1]], timescale=2.0)
    wells = {"a": {"x": [x], "y": [y], "z": [z], "time": [1.0], "value": [2.0]}}
    means = {"a": lambda z, time: 0.01 * z * time, "b": 0.0}
    field = en.RandomField(model, grid, variables=["a", "b"], time=[0.0, 1.0, 2.0], observations=wells, mean=means)
    members = en.Ensemble(field, 6, seed=1)
    members.run(tmp_path / "run", workers=1)
    monkeypatch.setitem(sys.modules, "flopy", None)
    run = en.open_run(tmp_path / "run")
    assert run.fields().a.dims == ("realization", "time", *grid.dims)
    assert_allclose(run.fields().a.values.reshape(6, 3, -1)[:, 1, 27], 2.0)
    assert_allclose(run.statistics().b_mean, members[:].b.mean("realization"), atol=1e-12)
    report = Path(run.path, "report.html").read_text("utf-8")
    assert "cells of a model grid (2 of them inactive)" in report
    assert "in layer 2" in report


@pytest.mark.slow
def test_maps_are_at_places_on_the_map(tmp_path):
    grid = en.Grid(x=10.0 * np.arange(6), y=10.0 * np.arange(5), rotation=20)
    nodes = turned(*np.meshgrid(grid.x, grid.y), (0, 0), 20)
    members = en.Ensemble(en.RandomField(en.Exponential(length=(90, 30), angle=65), grid), 20, seed=1)
    run = members.run(tmp_path / "run", statistics={"maps": [nodes[22].tolist()]}, workers=1)
    wanted = exponential((90, 30), 65)(nodes[22:23], nodes)[0]
    assert_allclose(run.statistics().place_covariance_target.values.ravel(), wanted, atol=1e-9)
    maps = run.sample_covariance().at(easting=nodes[22, 0], northing=nodes[22, 1])
    assert_allclose(maps.covariance_target.values.ravel(), wanted, atol=1e-9)


@pytest.mark.slow
def test_a_rotated_grid_by_tiles(tmp_path):
    grid = en.Grid(x=10.0 * np.arange(24), y=10.0 * np.arange(20), **PLACEMENT)
    (place,) = turned(70.0, 50.0, known.ORIGIN, known.ROTATION)
    wells = {"x": place[:1], "y": place[1:], "value": [3.0]}
    field = en.RandomField(en.Gaussian(length=30), grid, method="tiled", observations=wells, mean=lambda y: y - 4e6)
    members = en.Ensemble(field, 3, seed=1)
    run = members.run(tmp_path / "run", tile=12, workers=1)
    xr.testing.assert_allclose(run.fields().field, members[:])
    assert_allclose(run.statistics()["mean"].sel(x=70, y=50), 3.0)
    assert_allclose(run.statistics().northing, members[0].northing)
    assert "northing" in Path(run.path, "report.html").read_text("utf-8")


@pytest.mark.slow
def test_facies_logs_and_a_map_of_angles_on_a_model_grid():
    grid = en.ModelGrid(known.dis(botm=known.TOP - 4.0 * np.arange(1, 4)[:, None, None]))
    x, y, z = (axis[[7, 27, 53]] for axis in grid.node_coordinates())
    logs = {"x": x, "y": y, "z": z, "value": ["sand", "shale", "sand"]}
    facies = en.Facies([MODEL], grid, proportions={"shale": 0.5, "sand": None}, observations=logs)
    assert (en.Ensemble(facies, 4, seed=1)[:].values.reshape(4, -1)[:, [7, 27, 53]] == [1, 0, 1]).all()
    by_map = en.Exponential(length=(40, 20, 3), angle=lambda x, y: 65 + 0 * x)
    assert_allclose(by_map.matrix(grid), en.Exponential(length=(40, 20, 3), angle=65).matrix(grid), atol=1e-3)


@pytest.mark.parametrize(("tolerance", "is_moved"), [(None, True), (0.1, True), (1e-4, False)])
def test_moving_the_layers_of_a_large_grid_is_a_stated_error(monkeypatch, caplog, tolerance, is_moved):
    monkeypatch.setattr(moved_layers, "_LARGEST_EXACT", 10)
    thickness = np.array([2.0, 6.1, np.pi])
    grid = en.ModelGrid(known.dis(botm=known.TOP - thickness.cumsum()[:, None, None], idomain=None))
    x, y, z = (axis[[27]] for axis in grid.node_coordinates())
    well = {"x": x + 3, "y": y, "z": z, "value": [1.0]}
    field = en.RandomField(MODEL, grid, mean=0.0, observations=well, tolerance=tolerance)
    nodes = np.column_stack([*grid.node_coordinates()[:2], np.repeat(thickness / 2 - thickness.cumsum(), 20)])
    mean, _ = law_of(field)
    error = np.abs(mean - kriged(exponential((90, 30, 5), 65), nodes, nodes[[27]] + [3, 0, 0], np.ones(1))[0]).max()
    assert (error > 1e-3) == is_moved
    assert error - 1e-9 <= en.Ensemble(field, 1).covariance_error <= (tolerance or 0.1)
    assert ("The layers were moved" in caplog.text) == (tolerance is None)


def test_even_layers_count_as_equally_thick():
    by_map = en.Exponential(length=(40, 20, 3), angle=lambda x, y: 65 + 0 * x)
    with pytest.raises(en.InputError, match='vertical = "even"'):
        en.RandomField(by_map, en.ModelGrid(known.dis()))
    grid = en.ModelGrid(known.dis(), "even")
    assert_allclose(np.diff(grid.positions()[2][::20]), [-4.0, -4.0])
    by_map.check(grid.own_frame())


def test_a_grid_of_one_layer_is_a_map_for_averages_and_angles():
    grid = en.ModelGrid(known.dis(botm=known.TOP[None] - 50, idomain=None))
    model = en.Exponential(length=(40, 20), angle=65)
    plan = en.Grid(x=15 + 30 * np.arange(5), y=70 - 20 * np.arange(4), **PLACEMENT)
    assert_allclose(model.matrix(grid), model.matrix(plan), atol=1e-9)
    turning = en.RandomField(en.Exponential(length=(20, 15), angle=np.full((4, 5), 65.0)), grid)
    assert turning.sampler.name == "turning"
    averages = [en.CellAverage(en.RandomField(model, site, method="cholesky"), points=2) for site in (grid, plan)]
    on_grid, on_plan = (en.Ensemble(field, 1, seed=1)[0].values.ravel() for field in averages)
    assert_allclose(on_grid, on_plan, atol=1e-6)
