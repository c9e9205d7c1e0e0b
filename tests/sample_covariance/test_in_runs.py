"""Maps, EOFs and norms in a run's statistics, and the sample covariance of a run."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.execution import passes
from ensemble.execution.job import EnsembleJob
from ensemble.runs.request import Study

GRID = en.Grid(x=np.arange(7.0), y=np.arange(5.0), mask=np.arange(35).reshape(5, 7) > 1)
MODEL = en.Exponential(length=3.0)
WELLS = {"x": [2.0, 4.5], "y": [3.0, 1.2], "value": [1.2, 0.7]}
ASKED = {"maps": [[3.2, 2.0]], "eofs": 3, "norms": True}
NAMES = ["place_correlation", "place_covariance_target", "eigenvalue", "eof", "frobenius_error", "spectral_error"]
WORKFLOW = """
realizations = 40
seed = 1
grid = { x = [0, 1, 2, 3, 4, 5], y = [0, 1, 3, 4] }
covariance = { model = "exponential", length = 3 }
statistics = { maps = [[3, 1]], eofs = 3, norms = true, area_weights = true, taper = 9 }
"""


def members(count=40, model=MODEL, **options):
    return en.Ensemble(en.RandomField(model, GRID, **options), count, seed=1)


def assert_same(first, second, names=None):
    for name in names or first.data_vars:
        assert_allclose(first[name], second[name], atol=1e-9, err_msg=name)


def test_a_run_stores_what_the_methods_give_and_extends_it(tmp_path):
    members(20).run(tmp_path, statistics=ASKED, report=False)
    stored = members().run(tmp_path, statistics=ASKED, report=False).statistics()
    covariance = members().sample_covariance()
    assert_allclose(stored.place_correlation[0], covariance.at(x=3, y=2).correlation)
    assert_same(covariance.eofs(3), stored, ["eigenvalue", "eof", "eof_target"])
    assert_same(covariance.convergence(), stored)
    assert stored.last_frobenius_error == stored.frobenius_error[-1]
    assert_allclose(
        stored.frobenius_rate, -np.polyfit(np.log(stored.norm_samples), np.log(stored.frobenius_error), 1)[0]
    )
    assert_same(members().statistics(**ASKED), stored, NAMES)


def test_asking_later_keeps_the_sums(tmp_path, monkeypatch):
    assert Study(statistics=ASKED).reduction_key(0) == Study().reduction_key(0)
    members().run(tmp_path, report=False)
    monkeypatch.setattr(EnsembleJob, "work", None)
    assert "eof" in members().run(tmp_path, statistics=ASKED, report=False).statistics()
    assert "eof" not in members().run(tmp_path, statistics={"norms": [10, 99]}, report=False).statistics()
    assert en.open_run(tmp_path).statistics().norm_samples.values.tolist() == [10, 40]


def test_short_launches_finish_one_statistic_each(tmp_path):
    members().run(tmp_path, report=False)
    states = []
    for _ in range(3):
        run = members().run(tmp_path, statistics=ASKED, report=False, time_limit=1e-6)
        states.append((run.status()["state"], "eof" in run.statistics()))
    assert states == [("unfinished", False), ("unfinished", True), ("complete", True)]


@pytest.mark.slow
def test_a_workflow_is_reported_verified_and_repaired(tmp_path, cli):
    (tmp_path / "flow.toml").write_text(WORKFLOW)
    cli("run", "flow.toml", "--output", "out")
    page = (tmp_path / "out/report.html").read_text()
    assert all(words in page for words in ("Correlation with x = 3, y = 1", "EOF 3", "Spectral error", "Wendland"))
    assert "left out here" not in page
    before = en.open_run(tmp_path / "out").statistics()
    for name in ("records/checkpoint.npz", "records/results.npz", "fields/level0.zarr/field/c.0.0.0"):
        (tmp_path / "out" / name).unlink()
    cli("verify", "out", "--repair")
    assert_same(before, en.open_run(tmp_path / "out").statistics(), NAMES)


@pytest.mark.slow
def test_the_report_of_reduce_draws_them(tmp_path, cli):
    members()[:].to_netcdf(tmp_path / "fields.nc")
    (tmp_path / "asked.toml").write_text("statistics = { maps = [[3, 2]], eofs = 2, norms = true }")
    cli("reduce", "fields.nc", "--workflow", "asked.toml", "--output", "out.zarr", "--report", "out.html")
    page = (tmp_path / "out.html").read_text()
    assert all(words in page for words in ("Correlation with x = 3, y = 2", "EOF 2", "between halves"))


CASES = {
    "conditional": lambda: members(transform="lognormal", observations=WELLS).refine(),
    "variables": lambda: members(
        model=en.Exponential(length=3.0, variance=[[1.0, 0.5], [0.5, 1.0]]),
        variables=["a", "b"],
        observations={"a": WELLS},
    ),
    "time": lambda: members(model=en.Exponential(length=3.0, timescale=2), time=[0, 1]),
    "design": lambda: en.Ensemble(en.RandomField(MODEL, GRID, mean=lambda x, y: x), 32, 1, "float32", "sobol"),
}


@pytest.mark.slow
@pytest.mark.parametrize(("case", "keeps_fields"), [*((case, case != "design") for case in CASES), ("time", False)])
def test_a_run_gives_what_its_ensemble_does(case, keeps_fields, tmp_path, caplog):
    ensemble = CASES[case]()
    place = {"x": 3, "y": 2} | ({"time": 1} if case == "time" else {})
    asked = ASKED | {"maps": [list(place.values())]}
    run = ensemble.run(tmp_path, fields=keeps_fields, report=case == "variables", statistics=asked)
    assert "leaves out" not in caplog.text
    assert_same(
        ensemble.sample_covariance().eofs(3), run.statistics(ensemble.level), ["eigenvalue_target", "eigenvalue"]
    )
    assert_same(ensemble.sample_covariance().at(place), run.sample_covariance(ensemble.level).at(place))
    assert_same(ensemble.sample_covariance(taper=4).eofs(2), run.sample_covariance(ensemble.level, taper=4).eofs(2))


@pytest.mark.slow
def test_a_run_by_tiles(tmp_path):
    ensemble = en.Ensemble(en.RandomField(MODEL, GRID.with_mask(None), method="tiled"), 12, seed=1)
    run = ensemble.run(tmp_path, tile=4, report=False)
    assert_same(ensemble.sample_covariance().at(x=1, y=1), run.sample_covariance().at(x=1, y=1))


def test_a_run_takes_no_model_that_its_generator_does_not_sample(tmp_path):
    run = members(observations=WELLS).run(tmp_path, report=False)
    record = json.loads((tmp_path / "run.json").read_text())
    record["workflow"]["covariance"]["variance"] = 1.1
    run._directory.write_record(record)
    assert "covariance_target" not in run.sample_covariance().at(x=3, y=2)


def test_a_damaged_chunk_is_an_error(tmp_path):
    run = members().run(tmp_path, report=False)
    next((tmp_path / "fields/level0.zarr/field").glob("c.*")).unlink()
    with pytest.raises(en.RunError, match="verify --repair"):
        run.sample_covariance().eofs(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maps": [[30, 2]]}, "outside the nodes"),
        ({"maps": [[0, 0]]}, "masked node"),
        ({"maps": [[1]]}, "list of its x, y"),
        ({"maps": [1, 2]}, "list of places"),
        ({"taper": 3}, "acts only on maps"),
        ({"eofs": 2, "taper": en.Custom(lambda x, y: 1 / (1 + x**2 + y**2))}, "not one model"),
    ],
)
def test_bad_keys_are_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(en.InputError, match=message):
        members().run(tmp_path / "out", statistics=options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_figures_take_a_run(tmp_path):
    plt.switch_backend("agg")
    run = members().refine().run(tmp_path, statistics=ASKED, report=False)
    assert en.plot.correlation_map(run, level=1).get_title() == "Correlation with x = 3, y = 2"
    assert_allclose(en.plot.eigenvalues(run).lines[0].get_ydata(), run.statistics().eigenvalue)
    assert_allclose(en.plot.norms(run).lines[3].get_ydata(), run.statistics(1).frobenius_error)
    assert en.plot.eof(run, mode=3).get_title().startswith("EOF 3")
    with pytest.raises(en.InputError, match="has no maps"):
        en.plot.correlation_map(members().statistics())
    plt.close("all")


@pytest.mark.slow
def test_a_cluster_gives_the_same(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    ensemble = members(observations=WELLS)
    data = ensemble[:].chunk(realization=7)
    gappy = data.where((data.realization < 35) | (data.x > 3))

    def results():
        generated = ensemble.sample_covariance(taper=4)
        return [generated.eofs(2), generated.cross(data), en.sample_covariance(gappy).at(x=3, y=2)]

    on_threads = results()
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        monkeypatch.setattr(passes.PassJob, "work", None)  # the workers are other processes
        for first, second in zip(on_threads, results(), strict=True):
            xr.testing.assert_allclose(first, second, atol=1e-7)
        persisted = gappy.persist()
        xr.testing.assert_allclose(on_threads[2], en.sample_covariance(persisted).at(x=3, y=2))
        assert_allclose(en.statistics(persisted)["mean"], gappy.mean("realization"))
        stored = ensemble.run(tmp_path, statistics={"eofs": 2}, report=False).statistics()
    monkeypatch.undo()
    assert_same(ensemble.statistics(eofs=2), stored, ["eigenvalue", "eof"])
