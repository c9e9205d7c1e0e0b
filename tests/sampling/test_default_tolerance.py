"""Without a tolerance a valid model runs, and says in one line what error it has."""

import json
import logging
import re
import time
from pathlib import Path

import numpy as np
import pytest
from exact import true_error
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.core import progress
from ensemble.reductions import ensemble_statistics
from ensemble.sampling.fourier import embedding_search
from ensemble.sampling.sampler import error_note

DATA = Path(__file__).parents[3] / "shared" / "data"
SITE = """
seed = 1
realizations = 4
[grid]
x = { step = 10.0, size = 140 }
y = { step = 10.0, size = 130 }
[[covariance]]
model = "spherical"
length = 150.0
[[covariance]]
model = "exponential"
length = 90.0
[observations]
file = "wells.csv"
"""


def wells(count=150):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1290, (2, count))
    return {"x": x, "y": y, "value": np.sin(x / 200) + np.cos(y / 150)}


def test_the_note_counts_the_realizations_at_which_the_error_shows():
    assert error_note(1e-6) is None
    assert "1.4e-05" in error_note(1.4e-5)
    assert "5.1 billion realizations" in error_note(1.4e-5)
    assert "10,000 realizations" in error_note(1e-2)


@pytest.mark.slow
def test_plan_the_run_the_attributes_and_the_report_say_so_once(tmp_path, cli):
    (tmp_path / "site.toml").write_text(SITE)
    np.savetxt(
        tmp_path / "wells.csv", np.column_stack([*wells().values()]), delimiter=",", header="x,y,value", comments=""
    )
    for command in ("plan", "run"):
        result = cli(command, "site.toml")
        assert (result.stdout + result.stderr).count("would start to show at about") == 1
        logged = [line[20:] for line in result.stderr.splitlines()]
        assert len(set(logged)) == len(logged)
    run = en.open_run(tmp_path / "runs/site")
    note = run.fields().attrs["covariance_error_note"]
    assert 1e-6 < run.fields().attrs["covariance_error"] < 1e-3
    assert note == run.statistics().attrs["covariance_error_note"] == error_note(run.status()["covariance_error"])
    assert note in (tmp_path / "runs/site/report.html").read_text("utf-8")

    plan = json.loads(cli("plan", "site.toml", "--output", "other", "--json").stdout)
    assert plan["seconds"] > plan["set_up_seconds"] + plan["target_seconds"] > plan["set_up_seconds"] > 0
    (tmp_path / "site.toml").write_text(f"tolerance = 1e-6\n{SITE}")
    assert "tolerance is 1e-06, but not given in the run" in cli("run", "site.toml", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", ["circulant", "circulant-pair"])
def test_a_sampler_that_cannot_reach_the_aim_is_as_exact_as_it_can_be(monkeypatch, method):
    monkeypatch.setattr(embedding_search, "size_limit", lambda _: 1200)
    covariance, grid = en.Matern(nu=1.0, length=(14.0, 7.0), angle=30), en.Grid(x=range(12), y=range(10))
    with pytest.raises(en.InputError, match="tolerance of 1e-06"):
        en.RandomField(covariance, grid, method=method, tolerance=1e-6)
    field = en.RandomField(covariance, grid, method=method)
    assert 1e-6 < true_error(field) <= field.sampler.covariance_error <= 1e-2
    with pytest.raises(en.InputError):
        en.RandomField(covariance, grid, method=method, tolerance=field.sampler.covariance_error / 11)


def test_an_exact_run_has_no_note_and_may_name_its_tolerance_later(tmp_path):
    covariance, grid = en.Exponential(length=2.0), en.Grid(x=range(9))
    run = en.Ensemble(en.RandomField(covariance, grid), 2, seed=1).run(tmp_path, report=False)
    assert "covariance_error_note" not in run.fields().attrs
    members = en.Ensemble(en.RandomField(covariance, grid, tolerance=1e-6), 3, seed=1)
    assert_array_equal(members.run(tmp_path, report=False).fields().field, members[:])


def test_long_set_up_shows_what_it_is_doing(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "ensemble")
    with progress.activity("Setting up"), progress.counting("places kriged", 2000) as advance:
        advance(1200)
        deadline = time.monotonic() + 60
        while not caplog.messages and time.monotonic() < deadline:
            time.sleep(0.01)
    assert re.fullmatch(r"Setting up: 1,200 of 2,000 places kriged \(.* s so far\)", caplog.messages[0])


def test_a_costly_kriging_variance_is_computed_at_a_stated_sample_of_nodes(monkeypatch):
    grid, table = en.Grid(x=np.arange(40) * 33.0, y=np.arange(30) * 44.0), wells(20)
    table["value"] = np.exp(table["value"])
    field = en.RandomField(en.Exponential(length=300.0), grid, transform="lognormal", observations=table)
    whole = en.Ensemble(field, 2, seed=1).statistics()
    monkeypatch.setattr(ensemble_statistics, "AFFORDABLE_SET_UP", 1e5)
    monkeypatch.setattr("ensemble.reductions.targets.kriging._MOST_PAIRS", 0)
    monkeypatch.setattr("ensemble.fields.generator.Generator.cost", lambda *_: 1.0)
    sampled = en.Ensemble(field, 2, seed=1).statistics()
    is_known = np.isfinite(sampled.variance_target.values)
    assert "target_nodes" not in whole.attrs
    assert 50 < is_known.sum() == sampled.attrs["target_nodes"] < 400
    for name in ("mean_target", "variance_target"):
        assert_allclose(sampled[name].values[is_known], whole[name].values[is_known], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not DATA.exists(), reason="the res21 wells are not part of the project")
def test_the_res21_wells_run_unedited():
    axes = {"x": (1100, 100, 71), "y": (700, 100, 92), "z": (3045, 0.5, 45)}
    grid = en.Grid(**{name: dict(zip(("start", "step", "size"), axis, strict=True)) for name, axis in axes.items()})
    observations = en.Observations(DATA / "res21_wells.csv", value="Porosity")
    field = en.RandomField(
        en.Exponential(length=(300, 300, 0.8)), grid, transform="normal-score", observations=observations
    )
    members = en.Ensemble(field, 1, seed=1)
    assert members.covariance_error < 1e-3
    assert 0.01 < members[0].min() < members[0].max() < 0.3
