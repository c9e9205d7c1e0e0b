import codecs
import json
import subprocess
import sys

import numpy as np
import pytest

import ensemble as en
from ensemble.runs.workflow import read_workflow

WORKFLOW = """\
# Matérn, with a nugget
seed = 42
realizations = 60
method = "circulant"
mean = 2.0

[grid]
x = { start = 1.0, step = 0.5, size = 12 }
y = { stop = 5.0, size = 11 }

[[covariance]]
model = "matern"
nu = 1.5
length = [2.0, 0.5]
angle = 30

[[covariance]]
model = "nugget"
variance = 0.1

[output]
path = "out"
dtype = "float32"
"""


def read(folder, content):
    (folder / "study.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_workflow(folder / "study.toml")


@pytest.mark.slow
def test_the_file_and_python_give_the_same_fields(cli, tmp_path):
    (tmp_path / "study.toml").write_text(WORKFLOW, "utf-8")
    result = cli("run", "study.toml")
    covariance = en.Matern(nu=1.5, length=(2, 0.5), angle=30) + en.Nugget(variance=0.1)
    grid = en.Grid(x=1 + np.arange(12) / 2, y=np.linspace(0, 5, 11))
    members = en.Ensemble(en.RandomField(covariance, grid, mean=2, method="circulant"), 60, seed=42, dtype="float32")
    assert np.array_equal(en.open_run(tmp_path / "out").fields().field, members[:])
    assert members.run(tmp_path / "out").realizations == 60
    assert "agrees with its model" in result.stdout
    assert "\x1b" not in result.stderr
    assert json.loads(cli("status", "out", "--json").stdout)["state"] == "complete"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + WORKFLOW.encode(),
        WORKFLOW.encode("utf-16"),
        WORKFLOW.encode("utf-16-be"),
        WORKFLOW.encode("cp1252"),
        WORKFLOW.replace("\n", "\r\n").encode("utf-16"),
        WORKFLOW.replace("\n", "\r"),
        WORKFLOW.upper(),
        WORKFLOW.title().replace("Matern", "Matérn").replace("Realizations", "Realisations"),
        WORKFLOW.replace(" = ", "\u00a0=\u00a0"),
    ],
    ids=range(9),
)
def test_encodings_line_ends_and_letter_case_make_no_difference(tmp_path, content):
    clean, other = read(tmp_path, WORKFLOW), read(tmp_path, content)
    assert (other.definition.record(), other.realizations) == (clean.definition.record(), 60)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "sead is not a known key. Did you mean 'seed'"),
        ("angle", "angel", "covariance.angel .*Did you mean 'angle'"),
        ("60", '"many"', "realizations is 'many'"),
        ("seed", "trend", "trend is not a known key. Did you mean 'mean'"),
        ("angle", "nugget", "covariance.nugget .*is a term of its own"),
        ("y = {", "file = {", "grid.file .*Did you mean 'like'"),
        ("60", "-3", "realizations is -3"),
        ("nu = 1.5", "nu = nan", "covariance.nu .*is nan"),
        ("variance = 0.1", "variance = -1", r"covariance.variance \(term 2\) is -1"),
        ("size = 12", "size = 1.5", "grid.x.size is 1.5"),
        ("step = 0.5", "step = 0,5", "not valid TOML.*line 8.*decimal point"),
        ('"matern"', '"maternn"', "Did you mean 'matern'"),
        ('"circulant"', '{ name = "arma", orders = 3 }', "method.orders .*Did you mean 'order'"),
        ('"float32"', '"half"', "output.dtype is 'half'"),
        ('path = "out"', "levels = 2", r"levels is under \[output\]"),
        ("mean = 2.0", "mean = true", "mean is True"),
        ("mean = 2.0", "[multilevel]\nrmse = 0.1", "model is missing"),
        ("mean = 2.0", '[model]\nfunction = "absent.py:f"', "model.function names .*absent.py"),
        ("mean = 2.0", "[statistics]\nquantiles = [50]", "statistics.quantiles has 50"),
        ("mean = 2.0", "window = { x = [1, 2] }", "Add levels"),
    ],
)
def test_a_bad_key_is_named_with_the_way_out(tmp_path, old, new, message):
    with pytest.raises(en.InputError, match=message):
        read(tmp_path, WORKFLOW.replace(old, new))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "Did you mean 'seed'"),
        ("mean = 2.0", "tolerance = 1e-18", "give a tolerance of"),
        ("size = 1", "size = 100000", "of memory"),
        ("60", "2000000000", "of disk"),
        ('model = "nugget"\nvariance = 0.1', 'model = "custom"\nfunction = "box.py:box"', "is not a covariance"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(cli, tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(WORKFLOW.replace("size = 12", "size = 120").replace(old, new), "utf-8")
    (tmp_path / "box.py").write_text("def box(dx, dy):\n    return 1.0 * (abs(dx) + abs(dy) < 2)\n")
    (line,) = cli("run", "study.toml", status=2).stderr.splitlines()
    assert line.startswith("study.toml: ")
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_plan_shows_the_candidates_and_writes_nothing(cli, tmp_path):
    cli("new", "exponential-3d")
    plan = json.loads(cli("plan", "exponential-3d.toml", "--realizations", 10, "--json").stdout)
    assert (plan["method"], plan["candidates"]["random-phase"]) == ("arma", "is not Gaussian")
    assert plan["covariance_error"] < 1e-12
    assert 8e7 <= plan["disk_bytes"] < 1.4e8
    assert "is the cheapest" in cli("plan", "exponential-3d.toml", "--realizations", 10).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["exponential-3d.toml"]


def test_new_lists_copies_and_never_overwrites(cli, tmp_path):
    assert "quickstart" in cli("new").stdout
    assert "Did you mean 'darcy'" in cli("new", "darcey", status=2).stderr
    (tmp_path / "darcy.py").write_text("mine")
    assert "darcy.py exists" in cli("new", "darcy", status=2).stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("darcy.py", "mine")]


def test_help_imports_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ensemble", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "dask", "xarray"}
