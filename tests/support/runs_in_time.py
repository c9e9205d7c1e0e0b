"""A small run in time, and what must hold of any."""

import numpy as np
import xarray as xr

import ensemble as en
from ensemble.api.run import directory_of
from ensemble.runs.integrity import faults_of

GRID = en.Grid(x=np.arange(6.0), y=np.arange(4.0))
MODEL = en.Exponential(length=2, timescale="12h")
TIME = {"start": "2026-01-01", "step": "6h"}
WORKFLOW = """
seed = 1
{top}
grid = {{ x = {{ step = 1.0, size = 6 }}, y = {{ step = 1.0, size = 4 }} }}
covariance = {{ model = "exponential", length = 2, timescale = "12h" }}
time = {{ start = {start}, step = "6h" }}
output = {{ path = "run", report = false, block_size = 4 }}
"""


def members(count, stop=None, covariance=MODEL, grid=GRID, time=TIME, dtype="float64", **options):
    time = time if stop is None else time | {"stop": stop}
    return en.Ensemble(en.RandomField(covariance, grid, time=time, **options), count, seed=1, dtype=dtype)


def write_workflow(folder, top="realizations = 5", start="2026-01-01"):
    (folder / "flow.toml").write_text(WORKFLOW.format(top=top, start=start))
    return "flow.toml"


def in_small_parts(setattr=setattr):
    """Pieces of two steps, stretches of two pieces and passes of eight realizations."""
    from ensemble.execution.time import passes
    from ensemble.runs.time import writer

    setattr(passes, "_LONGEST_PIECE", 2)
    setattr(passes, "_STRETCH_BYTES", (1, 2**40))
    setattr(passes, "_MARGINS_IN_A_STRETCH", 1)
    setattr(writer, "_SHORTEST_PASS", 8)
    setattr(writer, "_PASS_VALUES", 1)


def faults(run):
    return faults_of(directory_of(run))[1]


def assert_is_of(run, ensemble, **statistics):
    """It has the realizations and the statistics that the ensemble gives in memory, and is sound."""
    assert run.status()["state"] == "complete"
    if run.record["workflow"]["fields"]:
        expected = ensemble.to_xarray().compute(scheduler="sync")
        xr.testing.assert_equal(run.fields(ensemble.level).compute(scheduler="sync"), expected)
    xr.testing.assert_allclose(run.statistics(ensemble.level), ensemble.statistics(**statistics), rtol=1e-9, atol=1e-12)
    assert faults(run) == {}


def snapshot(folder, pattern="**/*"):
    """The content and the identity of each file, so that one which is written again shows."""
    files = [path for path in folder.glob(pattern) if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_ino, path.stat().st_mtime_ns) for path in files}
