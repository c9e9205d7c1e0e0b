"""Runs of several variables."""

import json

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.io.exports import Options, export_fields

WORKFLOW = """
seed = 1
realizations = 60
variables = ["K", "phi"]
mean = { phi = 0.2 }
transform = { K = "lognormal" }
levels = 1
grid = { x = { size = 9, step = 1.0 }, y = { size = 7, step = 1.0 } }
covariance = [
    { model = "exponential", length = 3.0, variance = [[1.0, 0.03], [0.03, 0.002]] },
    { model = "nugget", variance = [[0.1, 0.0], [0.0, 0.0]] },
]
observations = { file = "wells.csv" }
statistics = { quantiles = [0.5], variogram = true }
"""
WELLS = 'x,y,"K, mD",phi\n1,1,30,0.21\n4.5,2,,0.25\n6.2,5.1,8,\n'


def members(count, transform="lognormal", observations="wells.csv"):
    model = en.Exponential(length=3, variance=[[1, 0.03], [0.03, 0.002]]) + en.Nugget(variance=[[0.1, 0], [0, 0]])
    options = {"mean": {"phi": 0.2}, "transform": {"K": transform}, "observations": observations}
    field = en.RandomField(model, en.Grid(x=range(9), y=range(7)), variables=["K", "phi"], **options)
    return en.Ensemble(field, count, seed=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wells.csv").write_text(WELLS)
    return tmp_path


@pytest.mark.slow
def test_a_workflow_gives_the_fields_of_python_with_a_report_and_exports(folder, cli):
    (folder / "both.toml").write_text(WORKFLOW)
    done = cli("run", "both.toml")
    printed = done.stdout + done.stderr
    assert "Variance of phi" in printed
    assert "skipped" not in printed
    run = en.open_run("runs/both")
    xr.testing.assert_equal(run.fields(1).compute(), members(60).refine()[:])
    assert run.statistics().attrs["verdict"] == "agrees"
    assert run.statistics(variable="K").quantiles.shape == (1, 7, 9)
    assert {"K_rate", "phi_rate"} <= set(run.level_convergence())
    page = (folder / "runs/both/report.html").read_text()
    assert "left out" not in page
    assert all(
        title in page for title in ("The variables together", "suit the data?", "Observations: K", "Refinement: phi")
    )
    cli("export", "runs/both", "--variable", "phi", "--realizations", "3", "--to", "one.nc")
    xr.testing.assert_equal(xr.load_dataset("one.nc"), run.fields()[["phi"]].isel(realization=[3]).compute())


@pytest.mark.slow
def test_an_extended_run_equals_one_made_at_once_and_refuses_other_variables():
    options = {"block_size": 4, "report": False, "model": lambda both: (both.K * both.phi).mean()}
    members(10).run("grown", **options)
    grown, whole = members(17).run("grown", **options), members(17).run("whole", **options)
    xr.testing.assert_equal(grown.fields().compute(), whole.fields().compute())
    xr.testing.assert_allclose(grown.statistics(), whole.statistics())
    assert_allclose(grown.outputs().output, (whole.fields().K * whole.fields().phi).mean(["x", "y"]))
    with pytest.raises(en.InputError, match="transform is not given"):
        members(17, None).run("grown", **options)


@pytest.mark.slow
def test_a_damaged_run_is_repaired_without_its_workflow(folder, cli):
    before = members(8, observations=None).run("out", block_size=4, report=False).fields().compute()
    (folder / "out/fields/level0.zarr/phi/c.1.0.0").unlink()
    next((folder / "out/records").glob("source-*")).write_bytes(b"damaged")
    cli("verify", "out", "--repair")
    xr.testing.assert_equal(en.open_run("out").fields().compute(), before)


def test_workers_load_the_variables_and_get_the_users_transform():
    own = members(8, en.FunctionTransform(function=np.exp, inverse=np.log))
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(processes=False, **options) as cluster, Client(cluster):
        run = own.run("out", report=False)
    xr.testing.assert_equal(run.fields().compute(), own[:])
    assert json.dumps(run.status())


def test_every_format_holds_all_variables(folder):
    fields = members(2).to_xarray()
    export_fields(fields, folder / "all.nc", "netcdf")
    xr.testing.assert_equal(xr.load_dataset("all.nc"), fields.compute())
    export_fields(fields, folder / "all.gslib", "gslib")
    assert (folder / "all.gslib").read_text().splitlines()[1:4] == ["2", "K", "phi"]
    assert_allclose(np.loadtxt("all.gslib", skiprows=4), fields.to_dataarray().values.reshape(2, -1).T, rtol=1e-6)
    (file,) = export_fields(fields.isel(realization=[0]), folder / "all.vti", "vtk")
    assert all(name in file.read_bytes() for name in (b'Name="K"', b'Name="phi"'))
    files = export_fields(fields.isel(realization=[0]), folder / "deck.grdecl", "grdecl", Options())
    assert "\nPHI\n" in (folder / "deck-phi.grdecl").read_text()
    assert folder / "deck-K.grdecl" in files
