"""The new covariance, domain and statistic of docs/architecture.md each take one file and a registration."""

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

PAGE = Path(__file__).parents[1] / "docs/architecture.md"
# In each file, a pattern and the line that the page says to add after it.
REGISTRATIONS = [
    ("runs/definition/field.py", r"^import .*\n", "from ensemble.covariances import cauchy\n"),
    ("runs/workflow.py", r"^import .*\n", "from ensemble.domains import tunnel\n"),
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
COMMANDS = f"""
from ensemble.cli.main import app
for line in "run lining.toml --realizations 1000", "run lining.toml --realizations {COUNT}", "verify runs/lining":
    assert not app(line.split(), standalone_mode=False)
"""


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """The fields and the statistics of a run that a copy of the package makes, extends and verifies."""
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
    environment = os.environ | {"PYTHONPATH": str(folder)}
    result = subprocess.run(
        [sys.executable, "-c", COMMANDS], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return [xr.open_zarr(folder / "runs/lining" / name / "level0.zarr").load() for name in ("fields", "statistics")]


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
