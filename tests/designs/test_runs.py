"""A design in runs: the workflow file, kills, clusters, failed calls and the estimators."""

import json

import numpy as np
import pytest
import xarray as xr
from processes import wait_until
from samplers import GRID, MODEL
from scipy import stats
from small_study import assert_same, is_held, launched, stores, write_study

import ensemble as en

FIELD = en.RandomField(MODEL, GRID)


def members(count=64, field=FIELD, **options):
    return en.Ensemble(field, count, **{"seed": 1, "design": "sobol"} | options)


def study(folder, design='"sobol"', **options):
    file = write_study(folder, **options)
    file.write_text(f"design = {design}\n{file.read_text()}")
    return file


@pytest.mark.slow
def test_a_run_is_killed_on_a_cluster_and_extended_on_threads(processes, tmp_path):
    _, address = processes.scheduler()
    processes.worker(address, nthreads=2)
    killed = processes.start("run", study(tmp_path, held=True), "--scheduler", address)
    wait_until(lambda: is_held(tmp_path), killed)
    killed.kill()
    (tmp_path / "hold").unlink()
    launched(study(tmp_path, realizations=43), workers=2)
    launched(study(tmp_path, realizations=43), tmp_path / "calm")
    assert_same(stores(tmp_path / "run"), stores(tmp_path / "calm"))

    grid = en.Grid(x=0.5 * np.arange(9), y=0.25 * np.arange(6))
    in_python = members(43, en.RandomField(en.Exponential(length=1.5, separable=True), grid), seed=5)
    assert np.array_equal(en.open_run(tmp_path / "run").fields().field, in_python[:])


@pytest.mark.slow
def test_a_run_keeps_its_design_and_is_repaired_with_it(processes, tmp_path):
    launched(study(tmp_path, '{ name = "sobol", scramblings = 4 }', model=False, levels=1))
    before = stores(tmp_path / "run")
    for other, words in (('"random"', "design is 'random', but 'sobol'"), ('"sobol"', "scramblings is 8, but 4")):
        with pytest.raises(en.InputError, match=words):
            launched(study(tmp_path, other, model=False, levels=1))
    sorted((tmp_path / "run/fields/level1.zarr/field").glob("c*"))[2].unlink()
    next((tmp_path / "run/records").glob("source-*")).unlink()
    processes.run("verify", "run", "--repair")
    assert_same(stores(tmp_path / "run"), before)
    assert json.loads((tmp_path / "run/run.json").read_text())["workflow"]["design"]["scramblings"] == 4
    assert "from 4 independent scramblings" in processes.run("status", "run").output


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("sobel", "design.*sobol"),
        (True, "design is [Tt]rue"),
        ({"name": "sobol", "scramblings": 1}, "design.scramblings"),
        ({"name": "sobol", "replicates": 9}, "scramblings"),
        ({"name": "random", "scramblings": 9}, "has none"),
    ],
)
def test_a_bad_design_is_refused(design, words):
    with pytest.raises(en.InputError, match=words):
        members(design=design)


def average(field):
    return np.exp(field.values.mean())


def fails_now_and_then(field):
    if int(field.realization) % 11 == 3:
        raise ValueError("no convergence")
    return average(field)


@pytest.mark.slow
def test_failed_calls_leave_the_others_in_their_scramblings(tmp_path):
    run = members(256).run(tmp_path / "run", model=fails_now_and_then, on_failure="record")
    found, outputs = run.model_statistics(), run.outputs().output.values
    means = np.nanmean(outputs.reshape(-1, 8), axis=0)
    assert found.failed == 23
    assert found.output_mean.item() == pytest.approx(np.nanmean(outputs))
    assert found.output_stderr.item() == pytest.approx(1.2065 * means.std(ddof=1) / np.sqrt(8), rel=0.02)
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert "8 independent scramblings" in report
    assert "independent calls for that error" in report
    assert "A part is left out" not in report


@pytest.mark.slow
def test_multilevel_meets_its_error_with_fewer_samples(tmp_path):
    field = en.RandomField(en.Matern(nu=1.5, length=0.5), en.Grid(x=np.linspace(0, 1, 5)))
    options = {"rmse": 0.01, "max_level": 2}
    run = members(8, field).run(tmp_path / "run", model=average, multilevel=options, report=False)
    found = run.multilevel()
    truth = np.exp(field.covariance.matrix(field.grid.refined(2)).mean() / 2)
    assert found.estimate.item() == pytest.approx(truth, abs=3 * found.standard_error.item())
    assert found.standard_error <= 0.01 / np.sqrt(2)
    assert found.samples[0] < 2 * found.variance[0] / 0.01**2 / 5
    samples = [xr.open_zarr(tmp_path / f"run/multilevel/level{level}.zarr") for level in range(3)]
    means = [(own.fine - own.coarse).values.reshape(-1, 8).mean(axis=0) for own in samples]
    wanted = stats.t.ppf(0.975, 7) / stats.norm.ppf(0.975) * np.sqrt(np.var(means, axis=1, ddof=1).sum() / 8)
    assert found.standard_error.item() == pytest.approx(wanted)
    assert members(1, field).multilevel(average, **options).estimate.item() == pytest.approx(found.estimate.item())

    failing = members(1, field).multilevel(fails_now_and_then, rmse=0.03, max_level=2, on_failure="record")
    assert failing.estimate.item() == pytest.approx(truth, abs=0.09)
    assert failing.scramblings == 8


def test_a_probability_comes_from_independent_fields():
    found = [
        members(design=design).probability(average, above=5.0, relative_error=0.5) for design in ("sobol", "random")
    ]
    assert found[0].estimate == found[1].estimate > 0
