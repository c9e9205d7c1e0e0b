"""Public files go, unedited, from `ensemble fit` to conditional realizations and a report."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import ensemble as en

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not DATA.exists(), reason="the real data is not part of the project"),
]


def pasted(printed, grid):
    """A workflow from what `fit` prints: the lines for the top, the table of observations, and the model."""
    top = re.findall(r"^#   ((?:mean|transform) = .*)", printed, re.MULTILINE)
    observations = re.search(r"^# \[observations\]\n(# .*\n)+", printed, re.MULTILINE)[0].replace("# ", "")
    return "\n".join(["realizations = 2", "seed = 1", *top, "[grid]", grid, observations, printed])


def test_oise_with_its_repeated_boreholes(tmp_path, cli):
    printed = cli("fit", DATA / "Oise_Thickness.csv", "--value", "Thickness", "--model", "exponential").stdout
    boreholes = pd.read_csv(DATA / "Oise_Thickness.csv", sep=";", decimal=",")[["X", "Y", "Thickness"]]
    grid = "x = { start = 637320, step = 9000, size = 6 }\ny = { start = 6885305, step = 9000, size = 6 }"
    (tmp_path / "oise.toml").write_text(pasted(printed, grid))
    cli("run", "oise.toml")
    run = en.open_run(tmp_path / "runs/oise")
    assert_allclose(run.fields().field.sel(x=637320, y=6885305), 7)
    assert (tmp_path / "runs/oise/report.html").exists()

    differs = boreholes.groupby(["X", "Y"]).Thickness.transform("nunique") > 1
    samples = boreholes[differs | ~boreholes.duplicated()].to_numpy()
    workflow = tomllib.loads((tmp_path / "oise.toml").read_text())
    structure, nugget = workflow["covariance"]
    matrix = structure["variance"] * np.exp(-cdist(samples[:, :2], samples[:, :2]) / structure["length"])
    matrix += nugget["variance"] * np.eye(len(samples))
    cross = structure["variance"] * np.exp(-cdist(samples[:, :2], [[655320, 6903305]])[:, 0] / structure["length"])
    kriged = workflow["mean"] + cross @ np.linalg.solve(matrix, samples[:, 2] - workflow["mean"])
    assert run.statistics().mean_target.sel(x=655320, y=6903305) == pytest.approx(kriged)


def test_scotland_with_its_word_for_no_value(tmp_path, cli):
    command = ["fit", DATA / "Scotland_Temperatures.csv", "--value", "January"]
    advice = re.search(r"--missing=\S+", cli(*command, status=2).stderr)[0]
    (tmp_path / "study").mkdir()
    cli(*command, advice, "--workflow", "study/scotland.toml")
    assert "exists" in cli(*command, advice, "--workflow", "study/scotland.toml", status=2).stderr
    assert "conditioned on 151 observations" in cli("run", "study/scotland.toml", "--realizations", 10).stdout
    run = en.open_run(tmp_path / "runs/scotland")
    assert run.statistics()["mean"].sel(x=218.4, y=597.9, method="nearest") == pytest.approx(4.6, abs=0.7)
    assert (tmp_path / "runs/scotland/report.html").exists()


def test_oil_sands_in_three_dimensions(tmp_path, cli):
    options = ["--value", "Chlorides", "--z", "Elevation", "--model", "exponential"]
    printed = cli("fit", DATA / "oilsands.dat", *options, "--missing=-9").stdout
    assert "at 3,560 observations" in printed
    assays = np.loadtxt(DATA / "oilsands.dat", skiprows=10)
    assay = assays[assays[:, 6] > 0][100]
    grid = "\n".join(
        f"{axis} = {{ start = {start}, step = {step}, size = 4 }}"
        for axis, start, step in zip("xyz", assay[1:4] - [1000, 3000, 40], (1000, 1500, 40), strict=True)
    )
    (tmp_path / "sands.toml").write_text(pasted(printed, grid))
    cli("run", "sands.toml")
    assert_allclose(en.open_run(tmp_path / "runs/sands").fields().field[:, 1, 2, 1], assay[6])
    assert (tmp_path / "runs/sands/report.html").exists()
    # A block is made whole, and each realization solves for 3,560 assays. By the nodes alone it would hold 16,384.
    assert json.loads((tmp_path / "runs/sands/run.json").read_text())["levels"][0]["block_size"] <= 512


def test_the_code_in_the_chlorides_is_pointed_out(caplog):
    fit = en.fit(DATA / "oilsands.dat", "Chlorides", z="Elevation", model="exponential")
    assert fit.axes == ("x", "y", "z")
    assert "--missing=-9" in caplog.text
