"""MODFLOW 6 itself, as the simulator of fields on its own grids."""

import os
import shutil
import subprocess
from pathlib import Path

import flopy
import model_grids as known
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ensemble as en

FREYBERG = Path(__file__).parents[3] / "shared" / "data" / "freyberg"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (shutil.which("mf6") or os.environ.get("ENSEMBLE_NEEDS_MODFLOW")), reason="needs MODFLOW 6"),
]


def heads_by_flopy(folder, conductivity, scratch):
    """With flopy writing the conductivities, and not this package."""
    shutil.copytree(folder, scratch, ignore=shutil.ignore_patterns("*.hds"))
    np.savetxt(scratch / "k.txt", np.ones(conductivity.size))
    simulation = flopy.mf6.MFSimulation.load(sim_ws=scratch, verbosity_level=0)
    model = simulation.get_model()
    model.npf.k = conductivity.fillna(1.0).values
    if model.get_package("oc"):
        model.remove_package("oc")
    flopy.mf6.ModflowGwfoc(model, head_filerecord="all.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    subprocess.run(["mf6"], cwd=scratch, check=True, capture_output=True)
    return read_heads(scratch)


def read_heads(folder):
    with flopy.utils.HeadFile(next(folder.glob("*.hds"))) as file:
        return file.get_data()


def test_the_shipped_workflow(cli, tmp_path):
    cli("new", "modflow")
    cli("run", "modflow.toml", "--realizations", 4)
    run = en.open_run(tmp_path / "runs/modflow")
    heads = heads_by_flopy(tmp_path / "modflow", run.fields().k[3].compute(), tmp_path / "check")
    wells = np.loadtxt(tmp_path / "modflow/valley.obs", int, skiprows=2, usecols=(2, 3, 4), max_rows=8) - 1
    assert_allclose(run.outputs()["head"][3], heads[*wells.T], atol=1e-5)
    assert run.outputs()["head"].std("realization").min() > 0.01
    assert en.ModelGrid(tmp_path / "check/valley.dis.grb") == en.ModelGrid(tmp_path / "modflow/valley.dis.grb")
    assert "Realization 0 in layer 2" in Path(run.path, "report.html").read_text("utf-8")


def check_simulator(folder, grid, scratch, mean):
    field = en.RandomField(en.Exponential(length=(900, 300, 5), variance=0.1), grid, mean=mean, transform="lognormal")
    members = en.Ensemble(field, 2, seed=1)
    simulator = en.Simulator(["mf6"], folder, write={"file": "k.txt", "format": "modflow"}, read=read_heads)
    assert_allclose(members.map(simulator)[1], heads_by_flopy(folder, members[1], scratch), rtol=1e-6)


def test_disv(tmp_path):
    source = known.disv()
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path / "model")
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, inner_dvclose=1e-9, outer_dvclose=1e-8)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m")
    arrays = {"top": source.top, "botm": source.botm, "idomain": source.idomain, "cell2d": source.cell2d}
    placement = {"xorigin": known.ORIGIN[0], "yorigin": known.ORIGIN[1], "angrot": known.ROTATION}
    flopy.mf6.ModflowGwfdisv(model, nlay=3, ncpl=20, nvert=30, vertices=source._vertices, **arrays, **placement)
    flopy.mf6.ModflowGwfic(model, strt=150)
    flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.txt", "data": np.ones((3, 20))})
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[[(0, 0), 140.0], [(2, 19), 160.0]])
    flopy.mf6.ModflowGwfoc(model, head_filerecord="m.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    subprocess.run(["mf6"], cwd=tmp_path / "model", check=True, capture_output=True)
    grid = en.ModelGrid(tmp_path / "model/m.disv.grb")
    assert grid == en.ModelGrid(source)
    check_simulator(tmp_path / "model", grid, tmp_path / "check", 0.0)


@pytest.mark.skipif(not FREYBERG.exists(), reason="The data are not part of the project.")
def test_freyberg(tmp_path):
    shutil.copytree(FREYBERG, tmp_path / "model")
    npf = "BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 1\nK\nOPEN/CLOSE k.txt\nEND GRIDDATA\n"
    (tmp_path / "model/freyberg.npf").write_text(npf)
    check_simulator(tmp_path / "model", en.ModelGrid(FREYBERG / "freyberg.dis.grb"), tmp_path / "check", np.log(1e-4))
