"""The table [sweep], and the commands on a sweep."""

import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr
from small_study import printed, snapshot

import ensemble as en
from ensemble.runs.sweeps.workflow import SweptWorkflow
from ensemble.runs.workflow import parsed

WORKFLOW = """
seed = 3
realizations = 20
method = "auto"

[grid]
x = { step = 1.0, size = 8 }

[[covariance]]
model = "exponential"
length = 2.0
variance = 0.9

[[covariance]]
model = "nugget"
variance = 0.1

[output]
path = "out"

[sweep]
"""


def write(folder, lines, workflow=WORKFLOW):
    (folder / "study.toml").write_text(workflow + lines, "utf-8")
    return folder / "study.toml"


def requests(folder, lines, workflow=WORKFLOW):
    file = write(folder, lines, workflow)
    swept = SweptWorkflow(parsed(file), file)
    return [swept.request(case) for case in swept.cases]


@pytest.mark.parametrize(
    ("line", "old", "new"),
    [
        ('"covariance.length" = [1, 5]', "length = 2.0", "length = 5"),
        ("Covariance.Length = [1, 5]", "length = 2.0", "length = 5"),
        ('"covariance.2.variance" = [1, 5]', "variance = 0.1", "variance = 5"),
        ('"covariance[1].variance" = [1, 5]', "variance = 0.9", "variance = 5"),
        ('"covariance.nugget.variance" = [1, 5]', "variance = 0.1", "variance = 5"),
        ('"covariance.1" = [{ model = "gaussian", length = 2.0, variance = 0.9 }]', '"exponential"', '"gaussian"'),
        ('"grid.x.size" = [4, 5]', "size = 8", "size = 5"),
        ('"method.order" = [2]\nmethod = ["arma"]', '"auto"', '{ name = "arma", order = 2 }'),
        ("seed = [1, 5]", "seed = 3", "seed = 5"),
        ("levels = [0, 2]", "seed = 3", "seed = 3\nlevels = 2"),
        ("realizations = [5, 9]", "= 20", "= 9"),
        ('"output.dtype" = ["float32"]', "[output]", '[output]\ndtype = "float32"'),
        ('fine = [{ label = 2, grid.x.step = 0.5, "grid.x.size" = 16 }]', "1.0, size = 8", "0.5, size = 16"),
    ],
)
def test_a_case_is_the_workflow_with_that_key_changed(tmp_path, line, old, new):
    case = requests(tmp_path, line)[-1]
    (edited,) = requests(tmp_path, '"output.report" = [true]', WORKFLOW.replace(old, new))
    assert case.definition.record() == edited.definition.record()
    assert (case.realizations, case.definition.levels) == (edited.realizations, edited.definition.levels)


def test_a_window_serves_the_cases_that_are_refined(tmp_path):
    coarse, fine = requests(tmp_path, "levels = [0, 1]", "window = { x = [2, 4] }" + WORKFLOW)
    assert (coarse.definition.grid(0).size, fine.definition.grid(1).size) == (8, 5)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "sweep is empty"),
        ("seed = 1", "sweep.seed is 1. Give a list"),
        ("seed = []", "sweep.seed is empty"),
        ("seed = [1, 1]", "twice. Leave one out.$"),
        ('"output.path" = ["a", "b"]', "all cases lie in one folder"),
        ('"covariance.variance" = [1]', "has 2 terms.*'covariance.1.variance'"),
        ('"covariance.0.length" = [1]', "Count from 1"),
        ('"covariance.1.lenght" = [1]', "Did you mean 'length'"),
        ('"seed.x" = [1]', "Sweep seed itself"),
        ('"grid..x" = [1]', "nothing beside a dot"),
        ('seed = [1]\nkind = [{ label = "a", seed = 2 }]', "sets seed, and so does seed"),
        ('kind = [{ label = "a" }, { seed = 2 }]', "only some"),
        ('"grid.x.size" = [3]\ngrid.x.size = [4]', "Keep one"),
    ],
)
def test_a_bad_table_is_named_with_the_way_out(tmp_path, lines, message):
    with pytest.raises(en.InputError, match=message):
        requests(tmp_path, lines)


@pytest.mark.slow
def test_the_commands_on_a_sweep_with_a_refused_case(processes, tmp_path):
    write(tmp_path, '"covariance.length" = [1, -1, 3]\nmethod = ["circulant", "cholesky"]')
    plan = printed(processes.run("plan", "study.toml", "--json", status=2))
    assert [case["plan"] and case["plan"]["method"] for case in plan["cases"][1:4]] == ["cholesky", None, None]
    assert not (tmp_path / "out").exists()

    assert "6 cases, 4 complete and 2 refused" in processes.run("run", "study.toml", status=2).output
    assert "length = -1, method = cholesky is refused" in processes.run("status", "out").output
    assert "length (term 1) is -1" in (tmp_path / "out/report.html").read_text("utf-8")

    def make(length, method):
        model = en.Exponential(length=length, variance=0.9) + en.Nugget(variance=0.1)
        return en.Ensemble(en.RandomField(model, en.Grid(x=np.arange(8.0)), method=method), 20, seed=3)

    sweep = en.open_sweep(tmp_path / "out")
    in_python = en.sweep(make, length=[1, -1, 3], method=["circulant", "cholesky"]).statistics()
    stored = sweep.statistics().rename({"covariance.length": "length"})
    xr.testing.assert_allclose(stored.drop_vars("reason"), in_python.drop_vars("reason"), rtol=1e-12)
    case = sweep.case({"covariance.length": 3}, method="circulant")
    assert np.array_equal(case.fields().field, make(3, "circulant")[:])

    chunk = tmp_path / case.path / "fields/level0.zarr/field/c.0.0"
    sound = chunk.read_bytes()
    chunk.write_bytes(sound[:-9])
    assert "cases/covariance.length=3,method=circulant/fields" in processes.run("verify", "out", status=1).output
    processes.run("verify", "out", "--repair", "--workflow", "study.toml")
    assert chunk.read_bytes() == sound
    assert re.search("is a sweep.*out/cases/covariance", processes.run("export", "out", status=2).errors)
    assert "out/report.html" in processes.run("report", "out").output
    shutil.rmtree(case.path)
    assert "Run the sweep again" in processes.run("verify", "out", status=1).errors


@pytest.mark.slow
def test_a_fault_of_all_cases_is_told_once_and_writes_nothing(processes, tmp_path):
    write(tmp_path, '"covariance.1.lenght" = [1, 2]')
    (line,) = processes.run("run", "study.toml", status=2).errors.splitlines()
    assert line.startswith("study.toml: covariance.lenght")
    write(tmp_path, "realizations = [5, 9]")
    assert "sets the realizations" in processes.run("run", "study.toml", "--add", 3, status=2).errors
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_add_grows_every_case_and_a_new_one_catches_up(processes, tmp_path):
    def counts(*options):
        status = printed(processes.run("run", "study.toml", "--json", *options))
        return [case["run"]["finished"] for case in status["cases"]]

    quiet = WORKFLOW.replace("[output]", "[output]\nreport = false")
    write(tmp_path, '"covariance.length" = [1, inf]', quiet)
    assert counts("-n", 8) == [8, 8]
    write(tmp_path, '"covariance.length" = [2, 1, inf]', quiet)
    assert counts("--add", 4) == [12, 12, 12]
    assert counts("--add", 4, "-n", 14) == [14, 14, 14]
    before = snapshot(tmp_path / "out/cases")
    assert counts("--add", 4, "-n", 14) == [14, 14, 14]
    assert snapshot(tmp_path / "out/cases") == before
    json.loads(processes.run("status", "out", "--json").output, parse_constant=pytest.fail)
