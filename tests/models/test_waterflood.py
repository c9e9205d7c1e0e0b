"""The shipped waterflood with the real OPM Flow, against closed forms. Each case changes a few lines of the deck."""

import os
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ensemble as en
from ensemble.core.user_code import files_relative_to

WORKFLOWS = Path(__file__).parents[2] / "workflows"
DARCY = 0.00852702  # m³/day through 1 m² at 1 mD, 1 bar/m and 1 cP
WATER, OIL, POROSITY, DROP, RADIUS = 0.5, 2.0, 0.2, 100.0, 0.1  # as in the deck: cP, cP, a share, bar, m

pytestmark = pytest.mark.skipif(
    not (shutil.which("flow") or os.environ.get("ENSEMBLE_NEEDS_FLOW")), reason="needs OPM Flow"
)


def flow_with(folder, changes, **keys):
    """The workflow's simulator, with these patterns replaced in its deck."""
    deck = (WORKFLOWS / "waterflood/CASE.DATA").read_text("utf-8")
    for pattern, text in changes.items():
        deck, count = re.subn(pattern, text, deck)
        assert count, pattern
    (folder / "CASE.DATA").write_text(deck, "utf-8")
    table = tomllib.loads((WORKFLOWS / "waterflood.toml").read_text("utf-8"))["model"]
    with files_relative_to(WORKFLOWS):
        return en.Simulator(**table | {"template": folder} | keys)


@pytest.mark.slow
def test_a_homogeneous_core_follows_buckley_and_leverett(tmp_path):
    cells, length, rate, days = 200, 2.0, 0.1, 800
    flow = flow_with(
        tmp_path,
        {
            "12 8 3 /": f"{cells} 1 1 /",
            "G 12 8": f"G {cells} 1",
            "1 3 OPEN": "1 1 OPEN",
            r"BHP 2\* 250": f"RATE {rate}",
            r"5\* 150": "5* 200",
            r"10\*146": f"{days // 4}*4",
        },
    )
    coordinates = {"z": [-2000.0], "y": [0.0], "x": length * np.arange(cells)}
    found = flow(xr.DataArray(np.full((1, 1, cells), 5000.0), coordinates, name="field"))
    pores = POROSITY * cells * length  # an axis with one node has cells 1 long
    # Welge's construction. After V pore volumes, the outlet has the saturation at which f - S / V is greatest.
    table = np.array(re.search(r"SWOF\n(.*?)/", (tmp_path / "CASE.DATA").read_text(), re.S)[1].split(), float)
    saturation = np.linspace(0.2, 0.8, 6001)
    water, oil = (np.interp(saturation, table[::4], table[column::4]) for column in (1, 2))
    fraction = water / WATER / (water / WATER + oil / OIL)
    volumes = rate * found["water_cut"].day.values / pores
    outlet = np.argmax(fraction - saturation / volumes[:, None], axis=1)
    recovered = saturation[outlet] - 0.2 + volumes * (1 - fraction[outlet])
    assert found["oil"] / pores == pytest.approx(recovered[-1], rel=0.015)
    breakthrough = volumes[np.argmax(found["water_cut"].values > 0.4)]
    assert breakthrough == pytest.approx(1 / np.max(fraction[1:] / (saturation[1:] - 0.2)), rel=0.05)


# Water alone, and no flow across layers or rows. The wells are open in the top two layers of three, in the first row of
# four, and lie in columns 1 and 4 of 6. So turning any axis around puts other cells between them.
LAYERED = {
    "12 8 3 /": "6 4 3 /",
    "G 12 8": "G 4 1",
    "1 3 OPEN": "1 2 OPEN",
    "PORO 0.2 /": "PORO 0.2 /\nMULTY 0 /\nMULTZ 0 /",
    "2000 200 3000": "2000 200 1000",
    r"10\*146": "2*500",
}
DX, DY, DZ = 25.0, 15.0, 4.0
X, Y, DEPTH = DX * np.arange(6), DY * np.arange(4), 2002 + DZ * np.arange(3)


def steady_rate(k):
    """Layers in parallel, each with its cells and its two wells in series. `k` has the axes (depth, y, x)."""
    k = k[:2, 0, :4]
    cells = DX / (DY * DZ) * np.trapezoid(1 / k, axis=1)
    peaceman = np.log(0.14 * np.hypot(DX, DY) / RADIUS) / (2 * np.pi * DZ)
    return DARCY * DROP / WATER * (1 / (cells + peaceman * (1 / k[:, 0] + 1 / k[:, -1]))).sum()


@pytest.mark.slow
def test_layers_give_darcys_rate_only_in_the_right_order(tmp_path):
    flow = flow_with(tmp_path, LAYERED, write={"file": "PERMX.grdecl", "z": "depth"})
    k = np.array([400.0, 100, 20])[:, None, None] * np.array([1, 0.8, 0.6, 0.3])[:, None] * 1.4 ** np.arange(6)
    field = xr.DataArray(k, {"z": DEPTH, "y": Y, "x": X}, name="field")
    assert flow(field)["injection"] == pytest.approx(steady_rate(k), rel=0.005)
    for wrong in (k[::-1], k[:, ::-1], k[:, :, ::-1], k.transpose(0, 2, 1).reshape(k.shape)):
        assert abs(flow(field.copy(data=wrong))["injection"] / steady_rate(k) - 1) > 0.1


def test_a_run_with_elevations_and_a_falling_y_gives_the_same_law(tmp_path):
    (deck := tmp_path / "deck").mkdir()
    flow = flow_with(deck, LAYERED)
    grid, layers = en.Grid(x=X, y=Y[::-1], z=-DEPTH[::-1]), en.Exponential(length=(100, 30, 2))
    members = en.Ensemble(en.RandomField(layers, grid, mean=5, transform="lognormal"), 2, seed=1)
    found = members.run(tmp_path / "run", model=flow, report=False).outputs().injection
    fields = members[:].sortby("y").sortby("z", ascending=False).values
    np.testing.assert_allclose(found, [steady_rate(k) for k in fields], rtol=0.005)
