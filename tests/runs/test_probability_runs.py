"""A probability in a run: stored, resumed, extended and reported."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import ensemble as en
from ensemble.plotting.report import report_html

WORKFLOWS = Path(__file__).parents[2] / "workflows"
FIELD = en.RandomField(en.Exponential(length=2.0), en.Grid(x=range(5)))
ASKED = {"above": 2.5, "relative_error": 0.3, "initial_samples": 100}
WORKFLOW = """
seed = 1
realizations = 4
grid = { x = { step = 1, size = 5 } }
covariance = { model = "exponential", length = 2.0 }
model = { function = "model.py:first" }
probability = { above = 2.5, relative_error = 0.3, initial_samples = 100 }
output = { path = "run", report = false }
"""
# While there is a file "kill", it becomes slow, and kills its own process at the call that the file names.
MODEL = """
import os, pathlib, signal, time

def first(field):
    number, end = int(field.realization), pathlib.Path("kill")
    with open("calls", "a") as calls:
        print(number, file=calls)
    if end.exists() and 130 <= number:
        time.sleep(0.03)
        if number == int(end.read_text()):
            end.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
    return field.values[0]
"""


def first(field):
    return field.values[0]


def run(path, model=first, members=None, probability=ASKED, **options):
    members = members or en.Ensemble(FIELD, 4, seed=1)
    return members.run(path, model=model, probability=probability, **{"report": False, "workers": 1} | options)


@pytest.fixture(scope="module")
def expected():
    return en.Ensemble(FIELD, 1, seed=1).probability(first, **ASKED)


@pytest.mark.slow
def test_threads_and_a_cluster_give_the_same(expected, tmp_path):
    assert expected.sizes["level"] > 1
    assert expected.sizes["round"] > 1
    xr.testing.assert_equal(run(tmp_path / "threads", workers=3).probability(), expected)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with LocalCluster(processes=False, **options) as cluster, Client(cluster):
        sobol = en.Ensemble(FIELD, 4, seed=1, design="sobol")  # which the chains must do without
        xr.testing.assert_equal(run(tmp_path / "cluster", members=sobol).probability(), expected)


def two_numbers(field):
    return {"first": field.values[0], "last": field.values[-1]}


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["stop", "record"])
@pytest.mark.parametrize(("name", "asked"), [("probability", ASKED), ("multilevel", {"rmse": 0.5})])
def test_a_wrong_output_is_bad_input_and_no_failure(name, asked, on_failure):
    estimate = getattr(en.Ensemble(FIELD, 1, seed=1), name)
    with pytest.raises(en.InputError, match=f"^{name}.output is 'frist'.* Did you mean 'first'"):
        estimate(two_numbers, output="frist", on_failure=on_failure, **asked)


def test_a_wrong_output_is_bad_input_on_a_cluster():
    options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp"}
    refusal = pytest.raises(en.InputError, match=r"^probability\.output is missing")
    with LocalCluster(processes=False, **options) as cluster, Client(cluster), refusal:
        en.Ensemble(FIELD, 1, seed=1).probability(two_numbers, **ASKED)


@pytest.mark.slow
def test_the_report_accounts_for_every_failed_call(tmp_path):
    def fragile(field):
        return np.nan if field.realization % 20 == 1 else field.values[0]

    found = run(tmp_path / "run", fragile, on_failure="record")
    page = Path(found.report()).read_text()
    assert "1 of 4 realizations" in page
    assert f"{found.probability().failed_calls.item()} more failed in the probability estimate" in page


def test_a_run_refuses_a_wrong_output_early_and_goes_on_with_the_right_one(expected, tmp_path):
    members = en.Ensemble(FIELD, 2000, seed=1)
    with pytest.raises(en.InputError, match="Choose from: first, last"):
        run(tmp_path / "run", two_numbers, members, ASKED | {"output": "frist"})
    assert en.open_run(tmp_path / "run").outputs().sizes["realization"] < 2000
    found = run(tmp_path / "run", two_numbers, members, ASKED | {"output": "first"}).probability()
    assert found.estimate == expected.estimate


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same(expected, processes, tmp_path):
    for name, text in {"flow.toml": WORKFLOW, "model.py": MODEL, "kill": "150"}.items():
        (tmp_path / name).write_text(text)
    assert "Probability: up to 200,000" in processes.run("plan", "flow.toml").output
    processes.run("run", "flow.toml", "--workers", "1", status=-9)
    before = set((tmp_path / "calls").read_text().split())
    (tmp_path / "calls").unlink()
    output = processes.run("run", "flow.toml", "--workers", "2").output
    slow = {str(number) for number in range(130, 150)}
    assert slow <= before - set((tmp_path / "calls").read_text().split())
    printed = output.partition("Probability that the output is above 2.5: ")[2].split()[0]
    assert float(printed) == pytest.approx(expected.estimate.item(), rel=0.05)
    xr.testing.assert_equal(en.open_run(tmp_path / "run").probability(), expected)

    (tmp_path / "run/statistics/probability.zarr/failing_field/c.0.0").unlink()
    processes.run("verify", "run", "--repair")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "run/statistics/probability.zarr").load(), expected)
    processes.run("export", "run", "--failing", "--to", "failing.nc")
    with xr.open_dataset(tmp_path / "failing.nc") as exported:
        np.testing.assert_array_equal(exported.field, expected.failing_field)


@pytest.mark.slow
def test_a_crash_keeps_the_calls_and_a_smaller_error_adds_rounds(expected, tmp_path):
    path, calls = tmp_path / "run", []

    class Flaky:
        is_broken = True

        def __call__(self, field):
            calls.append(int(field.realization))
            return np.nan if self.is_broken and calls[-1] == 333 else first(field)

    with pytest.raises(en.RunError, match=r"search for failures.*333.*'output' is nan"):
        run(path, model := Flaky())
    assert "unfinished, after 333 calls" in en.open_run(path).probability().attrs["statement"]
    model.is_broken = False
    xr.testing.assert_equal(run(path, model).probability(), expected)
    assert [calls.count(number) for number in (200, 333)] == [1, 2]

    longer = run(path, model, probability=ASKED | {"relative_error": 0.22}).probability()
    assert longer.relative_error <= 0.22
    assert calls.count(200) == 1
    xr.testing.assert_equal(longer.round_estimate[: expected.sizes["round"]], expected.round_estimate)


@pytest.mark.slow
def test_another_event_or_model_is_refused_and_none_is_dropped(expected, tmp_path):
    run(path := tmp_path / "run")
    with pytest.raises(en.InputError, match=r"probability.above is 3.0, but 2.5 in the run"):
        run(path, probability=ASKED | {"above": 3.0})
    with pytest.raises(en.InputError, match="another output for a field of the search"):
        run(path, lambda field: min(field.values[0], 2.4))
    with pytest.raises(en.InputError, match="last run without probability"):
        run(path, probability=None).probability()
    xr.testing.assert_equal(run(path).probability(), expected)
    refined = run(path, members=en.Ensemble(FIELD, 4, seed=1).refine())
    assert refined.probability().failing_field.shape == (6, 9)


@pytest.mark.slow
def test_the_report_and_the_plot(expected, tmp_path):
    page = report_html(run(tmp_path / "run")._directory)
    assert "A part is left out" not in page
    assert all(text in page for text in ("Probability of failure", "Failure 5", "meets the relative error of 0.3"))
    page = report_html(run(tmp_path / "flat", lambda field: 0.0, probability=ASKED | {"max_calls": 300})._directory)
    assert "A part is left out" not in page
    assert "<strong>Below 0.015</strong>" in page
    np.testing.assert_array_equal(en.plot.probability(expected).lines[0].get_ydata(), expected.probability)


def test_the_shipped_slope_has_the_published_factor_of_safety():
    """Bishop and Morgenstern's charts give 1.38 for a dry slope of 1 in 2 with c / γH = 0.05 and φ = 20°."""
    safety = runpy.run_path(str(WORKFLOWS / "bishop.py"))["safety"]
    safety.__globals__["PORE_PRESSURE_RATIO"] = 0.0
    zero = 0 * en.Ensemble(en.RandomField(en.Nugget(), en.Mesh.read(WORKFLOWS / "slope.msh")), 1, seed=1)[0]
    assert safety(xr.Dataset({"c": zero + 9.5, "phi": zero + 20}))["safety"] == pytest.approx(1.38, abs=0.01)


def test_a_changed_threshold_asks_for_another_folder(tmp_path):
    run(tmp_path / "run", probability=ASKED | {"above": 0.0})
    with pytest.raises(en.InputError, match="Give another output folder"):  # and not for another `output` key
        run(tmp_path / "run")
