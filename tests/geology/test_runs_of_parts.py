"""Fields of fields in runs, workflow files, reports and exports, and on a cluster."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.execution.job import job_of
from ensemble.runs.workflow import read_workflow

GRID = en.Grid(x=range(6), y=range(4))
LOGS = {"x": [1, 4], "y": [1, 2], "facies": ["Fine sand", "<shale>"]}
WORKFLOW = """
seed = 2
realizations = 6
output = { block_size = 2, report = false }
[grid]
x = { step = 1, size = 6 }
y = { step = 1, size = 4 }
[derived]
function = "rock.py:scaled"
fields.Gain = { x = [0, 5], values = [1, 2] }
[derived.fields.rock]
cell_average = { points = 2, mean = "harmonic" }
[derived.fields.rock.zoned.zones.facies]
covariances = { model = "exponential", length = 2 }
proportions = { "<shale>" = 0.4, "Fine sand" = "rest" }
observations = "logs.csv"
[derived.fields.rock.zoned.fields]
"<shale>" = 0.01
[derived.fields.rock.zoned.fields."Fine sand"]
transform = "lognormal"
mixture = [
    { covariance = { model = "exponential", length = 1 } },
    { covariance = { model = "exponential", length = 3 } },
]
"""
FUNCTION = 'def scaled(rock, Gain):\n    return {"facies": rock.facies, "k": Gain * rock.field}\n'


def everything(share=0.4, length=3, power=1, points=2, logs=LOGS):
    """What the workflow file describes."""
    facies = en.Facies(en.Exponential(length=2), GRID, {"<shale>": share, "Fine sand": None}, observations=logs)
    sand = en.Mixture(
        [en.RandomField(en.Exponential(length=each), GRID, transform="lognormal") for each in (1, length)]
    )
    rock = en.CellAverage(en.Zoned(facies, {"<shale>": 0.01, "Fine sand": sand}), points, "harmonic")
    gain = {"x": [0, 5], "values": [1, 2]}
    return en.Derived(lambda rock, Gain: {"facies": rock.facies, "k": Gain * rock.field**power}, rock=rock, Gain=gain)  # noqa: N803


@pytest.fixture(scope="module")
def field():
    return everything()


@pytest.fixture
def workflow(tmp_path):
    (tmp_path / "rock.py").write_text(FUNCTION)
    (tmp_path / "logs.csv").write_text("x,y,facies\n1,1,Fine sand\n4,2,<shale>\n")
    (tmp_path / "rock.toml").write_text(WORKFLOW)
    return tmp_path / "rock.toml"


def test_a_run_is_extended_and_keeps_what_was_asked_for(field, tmp_path):
    options = {"block_size": 2, "report": False, "model": lambda rock: rock.component.item()}
    en.Ensemble(field, 3, seed=2).run(tmp_path, **options)
    members = en.Ensemble(field, 7, seed=2)
    run = members.run(tmp_path, **options)
    xr.testing.assert_equal(run.fields().compute(), members[:])
    assert_array_equal(run.outputs().output, run.outputs().component)
    stored = xr.open_zarr(tmp_path / "fields/level0.zarr")
    assert_array_equal(stored.k.component, members[:].component)
    assert (stored.facies.flag_meanings, list(stored)) == ("<shale> Fine_sand", ["facies", "k"])
    assert_allclose(run.statistics().facies_probability.sel(facies="Fine sand"), members[:].facies.mean("realization"))
    assert_allclose(
        run.sample_covariance(variable="k").at(x=2, y=1).covariance.sel(x=2, y=1),
        run.fields().k.sel(x=2, y=1).var(ddof=1),
    )


@pytest.mark.slow
def test_another_problem_is_refused(field, tmp_path):
    en.Ensemble(field, 2, seed=2).run(tmp_path, report=False)
    for change, message in [
        ({"share": 0.5}, "proportions.<shale> is 0.5"),
        ({"length": 4}, r"length is \[4"),
        ({"power": 2}, "function.k gives other values"),
        ({"points": 3}, "points is"),
        ({"logs": LOGS | {"x": [1, 3]}}, "observations has other data"),
    ]:
        with pytest.raises(en.InputError, match=f"different problem.*{message}"):
            en.Ensemble(everything(**change), 4, seed=2).run(tmp_path)
    with pytest.raises(en.InputError, match="different problem"):
        en.Ensemble(en.RandomField(en.Exponential(length=2), GRID), 4, seed=2).run(tmp_path)


def test_the_workflow_file_gives_the_same_field(field, workflow):
    definition = read_workflow(workflow).definition
    (values,) = job_of(definition, definition.generator()).realize(0, 3)
    assert_array_equal(values, en.Ensemble(field, 3, seed=2)[:].to_array().transpose("realization", ...))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('= "rest"', "= 0.5", r"derived.fields.rock.zoned.zones.facies.proportions sum to 0.9"),
        ("length = 3", "lenght = 3", r"Fine sand.mixture\[1\].covariance.lenght is not a known key"),
        ("seed = 2", "mean = 2", "mean is given beside derived"),
        ("function =", "fnction =", "derived.fnction is not a known key"),
    ],
)
def test_a_fault_in_the_file_names_its_key(workflow, old, new, message):
    workflow.write_text(WORKFLOW.replace(old, new))
    with pytest.raises(en.InputError, match=message):
        read_workflow(workflow)


@pytest.mark.slow
def test_a_run_is_repaired_reported_and_exported(workflow, cli, tmp_path):
    cli("run", workflow)
    run = en.open_run(tmp_path / "runs/rock")
    fields = run.fields().compute()
    folder = Path(run.path)
    for name in ("k/c.1.0.0", "component/c.0"):
        (folder / "fields/level0.zarr" / name).unlink()
    for file in folder.glob("records/source-*"):
        file.unlink()
    cli("verify", folder, "--repair", "--workflow", workflow)
    xr.testing.assert_identical(en.open_run(folder).fields().compute(), fields)
    run.report()
    page = (folder / "report.html").read_text("utf-8")
    assert "Probability of each facies" in page
    assert "&lt;shale&gt;" in page
    assert "<shale>" not in page
    assert "A part is left out" not in page
    cli("export", folder, "--to", "rock.nc")
    with xr.open_dataset(tmp_path / "rock.nc") as exported:
        assert_array_equal(exported.component, fields.component)
        assert_array_equal(exported.facies.flag_values, [0, 1])


def test_a_figure_names_the_facies_but_not_their_mean(field):
    facies = en.Ensemble(field, 4, seed=1)[:].facies
    for array, is_named in ((facies, True), (facies.mean("realization", keep_attrs=True), False)):
        ax = en.plot.field(array, Figure().add_subplot())
        labels = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
        assert (labels == ["<shale>", "Fine_sand"]) == is_named


@pytest.mark.slow
def test_levels_are_added_to_a_run_and_serve_the_multilevel_estimator(tmp_path):
    line = en.Grid(x=np.linspace(0, 1, 5))
    facies = en.Facies(en.Gaussian(length=0.5), line, {"clay": lambda x: x**2, "sand": None})
    field = en.Derived(lambda rock: rock.field, rock=en.Zoned(facies, {"clay": 1.0, "sand": 0.0}))
    members = en.Ensemble(field, 4, seed=1)
    members.run(tmp_path, report=False)
    run = members.refine(1).run(tmp_path, report=False)
    assert_array_equal(run.fields(1).field, members.refine(1)[:])
    assert_array_equal(run.fields(1).field[:, ::2], members[:])
    estimate = members.multilevel(lambda clay: np.trapezoid(clay.values, clay.x.values), rmse=0.03)
    assert abs(estimate.estimate - 1 / 3) < 3 * 0.03


@pytest.mark.slow
def test_a_cluster_makes_the_same_fields(field, tmp_path):
    from distributed import Client

    members = en.Ensemble(field, 6, seed=2)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        run = members.run(tmp_path, block_size=2, report=False)
        lazy = members.to_xarray(block_size=3).compute()
    xr.testing.assert_equal(run.fields().compute(), members[:])
    xr.testing.assert_equal(lazy, members[:])
