"""What docs/development/extending.md adds takes one file and a registration each."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[1] / "docs/development/extending.md"
# In each file, a pattern and the line that the page says to add after it.
REGISTRATIONS = [
    ("fields/variable.py", r"^import .*\n", "from ensemble.covariances import cauchy\n"),
    ("runs/workflow.py", r"^import .*\n", "from ensemble.domains import tunnel\n"),
    ("runs/workflow.py", r"^import .*\n", "from ensemble.fields import ceiling\n"),
    ("reductions/options.py", r"^from typing .*\n", "from ensemble.reductions.builtin.maximum import Maximum\n"),
    ("reductions/options.py", r"^ON_REQUEST[^}]*", '    "maximum": Maximum,\n'),
    ("reductions/options.py", r"^    custom: .*\n(    \w+: .*\n)*", "    maximum: Flag = False\n"),
]
WORKFLOW = """
seed = 1
tunnel = { radius = 3.0, nodes = 8 }
covariance = { model = "cauchy", length = 4.0, beta = 2.0 }
statistics = { maximum = true }
output = { report = false, block_size = 500 }
"""
COUNT = 4000
GRID = """
seed = 2
grid = { x = { start = 0, stop = 39, step = 1 }, y = { start = 0, stop = 29, step = 1 } }
statistics = { maximum = true }
"""
ONE = 'covariance = { model = "exponential", length = 6.0 }\n'
TWO = 'variables = ["a", "b"]\ncovariance = { model = "exponential", length = 6.0, variance = [[1, 0.5], [0.5, 1]] }\n'
TILED = 'method = "tiled"\noutput = { tile = 16 }\n'
# Each is run with the stage and without it.
STAGED = {
    "refined": GRID + ONE + 'levels = 1\ntransform = "lognormal"\n',
    "joint": GRID + TWO,
    "tiled": GRID + TWO + TILED,
}
COMMANDS = f"""
from ensemble.cli.main import app
for line in "run lining.toml --realizations 1000", "run lining.toml --realizations {COUNT}", "verify runs/lining":
    assert not app(line.split(), standalone_mode=False)
for name in {list(STAGED)}:
    for line in f"run {{name}}.toml --realizations 4", f"run {{name}}-cut.toml --realizations 2":
        assert not app(line.split(), standalone_mode=False)
    for line in f"run {{name}}-cut.toml --realizations 4", f"verify runs/{{name}}-cut":
        assert not app(line.split(), standalone_mode=False)
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folder of the runs that a copy of the package makes, extends and verifies."""
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(Path(en.__file__).parent, folder / "ensemble")
    for name, code in re.findall(r"(?ms)^```python\n# (ensemble/\S+)\n(.*?)^```", PAGE.read_text("utf-8")):
        (folder / name).write_text(code, "utf-8")
    for name, pattern, line in REGISTRATIONS:
        file = folder / "ensemble" / name
        text, found = re.subn(pattern, rf"\g<0>{line}", file.read_text("utf-8"), count=1, flags=re.MULTILINE)
        assert found, f"{name} has changed. Update the page and this test."
        file.write_text(text, "utf-8")
    (folder / "lining.toml").write_text(WORKFLOW)
    for name, workflow in STAGED.items():
        (folder / f"{name}.toml").write_text(workflow)
        (folder / f"{name}-cut.toml").write_text(f"{workflow}ceiling = 1.5\n")
    environment = os.environ | {"PYTHONPATH": str(folder)}
    result = subprocess.run(
        [sys.executable, "-c", COMMANDS], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return folder / "runs"


def stores_of(run, level=0):
    return [xr.open_zarr(run / name / f"level{level}.zarr").load() for name in ("fields", "statistics")]


@pytest.fixture(scope="module")
def stores(runs):
    return stores_of(runs / "lining")


@pytest.mark.parametrize(("name", "level"), [("refined", 0), ("refined", 1), ("joint", 0), ("tiled", 0)])
def test_a_new_stage(runs, name, level):
    plain, _ = stores_of(runs / name, level)
    cut, statistics = stores_of(runs / f"{name}-cut", level)
    for variable in plain:
        assert (plain[variable] > 1.5).any()
        assert_array_equal(cut[variable], np.minimum(plain[variable], 1.5))
        prefix = "" if variable == "field" else f"{variable}_"
        assert_array_equal(statistics[f"{prefix}maximum"], cut[variable].max("realization"))
        assert_allclose(statistics[f"{prefix}mean"], cut[variable].mean("realization"), atol=1e-12)


def test_a_new_covariance(stores):
    chords = 6 * np.sin(np.pi * np.arange(8) / 8)
    values = stores[0].field.values
    products = values * values[:, :1]
    found, margin = products.mean(axis=0), 4 * products.std(axis=0) / np.sqrt(COUNT)
    assert (np.abs(found - (1 + (chords / 4) ** 2) ** -2) < margin).all()
    assert (np.abs(found - (1 + (chords / 4) ** 2) ** -1) > margin).any()  # the default beta


def test_a_new_domain(stores):
    fields = stores[0]
    assert fields.field.shape == (COUNT, 8)
    assert_allclose(fields.x + 1j * fields.z, 3 * np.exp(2j * np.pi * np.arange(8) / 8))


def test_a_new_statistic(stores):
    fields, statistics = stores
    assert_array_equal(statistics.maximum, fields.field.max("realization"))
