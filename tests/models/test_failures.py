"""on_failure = "record"."""

import json
import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from simulators import members_of, scratch, shell  # noqa: F401

import ensemble as en
from ensemble.execution import job
from ensemble.models.failures import Failures
from ensemble.models.outputs import Layout
from ensemble.models.stored_outputs import Outputs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs sh")

RECORD = {"on_failure": "record", "report": False}


@pytest.fixture
def in_this_process(monkeypatch):
    """Spares a test the second that each model's own process takes to start."""
    monkeypatch.setattr(job, "packed", lambda *_: None)


def failing(numbers):
    """A model that fails on these realizations until the file `mended` exists."""

    def model(field):
        if int(field.realization) in numbers and not os.path.exists("mended"):
            raise ArithmeticError("no convergence")
        return {"top": field.values.max(), "profile": field}

    return model


@pytest.mark.slow
def test_each_kind_of_failure_costs_one_realization(cli):
    Path("model.py").write_text(
        """
import ctypes, os
LIBRARY = ctypes.CDLL(None)  # which cannot be pickled
def solve(field):
    print("solving")
    match -1 if os.path.exists("mended") else int(field.realization):
        case 0: raise ArithmeticError("no <convergence>")
        case 3: LIBRARY.strlen(None)
        case 5: return float("nan")
        case 6: return [1, 2]
    return field.values.max()
"""
    )
    Path("w.toml").write_text(
        'seed = 1\nrealizations = 20\ngrid.x = [0, 1]\ncovariance.model = "nugget"\n'
        'model = { function = "model.py:solve", on_failure = "record" }'
    )
    assert json.loads(cli("run", "w.toml", "--workers", 1, "--json").stdout)["failures"]["failed"] == 4
    run, failed = en.open_run("runs/w"), [0, 3, 5, 6]
    assert run.failures().realization.values.tolist() == failed
    for reason, words in zip(
        run.failures().reason.values, ["<convergence>", "SIGSEGV", "finite", "shapes"], strict=True
    ):
        assert words in str(reason)
    tops = run.fields().field.max("x").values
    np.testing.assert_array_equal(run.outputs().output, np.where(np.isin(range(20), failed), np.nan, tops))
    found, good = run.model_statistics(), np.delete(tops, failed)
    assert [found.output_mean, found.output_stderr] == pytest.approx([good.mean(), stats.sem(good)])
    page = Path("runs/w/report.html").read_text("utf-8")
    for text in (found.attrs["statement"], page):
        assert "failed on 4 of 20 realizations (20 %)" in text
        assert "biases" in text
    assert "no &lt;convergence&gt;" in page

    Path("mended").touch()
    retried = cli("run", "w.toml", "--retry-failed", "--workers", 1)
    assert (retried.stderr.count("solving"), "failed" in retried.stdout) == (4, False)
    np.testing.assert_array_equal(run.outputs().output, tops)
    assert run.model_statistics().output_mean == pytest.approx(tops.mean())
    assert run.failures().sizes["failure"] == 0


@pytest.mark.slow
def test_a_models_own_process_has_the_present_values_of_its_module(monkeypatch, tmp_path):
    Path("well.py").write_text(
        """
import multiprocessing
RATE = 1
def times(value):
    return RATE * value
def solve(field):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(times, [2])
"""
    )
    monkeypatch.syspath_prepend(tmp_path)
    well = __import__("well")
    well.RATE = 5
    assert members_of(2).run("run", model=well.solve, workers=1, **RECORD).outputs().output.values.tolist() == [10, 10]


@pytest.mark.slow
def test_a_crash_in_reading_a_simulators_outputs_keeps_its_folder():
    def read(folder):
        return 1 if int((folder / "stdout.log").read_text()) != 3 else os.kill(os.getpid(), 9)

    run = members_of(4).run("run", model=shell("echo $ENSEMBLE_REALIZATION", read=read), workers=1, **RECORD)
    assert run.failures().reason.values.tolist() == ["the model's process is ended by SIGKILL"]
    assert Path("run/failures/realization-3/stdout.log").read_text() == "3\n"
    assert list(Path("scratch").iterdir()) == []


def test_a_model_that_cannot_be_pickled_is_called_here_with_a_warning(caplog):
    lock = threading.Lock()
    run = members_of(8).run("run", model=lambda field: lock.locked() / int(field.realization), **RECORD)
    assert run.failures().realization.values.tolist() == [0]
    assert "no process of its own" in caplog.text


@pytest.mark.usefixtures("in_this_process")
def test_the_first_folders_are_kept_until_their_calls_succeed(tmp_path):
    simulator = shell(f"[ -e {tmp_path}/mended -o $(($ENSEMBLE_REALIZATION % 3)) != 1 ] && echo 1 || exit 4")
    run = members_of(24).run("run", model=simulator, max_failures=0.5, workers=3, **RECORD)
    assert set(run.failures().reason.values.tolist()) == {"the command exits with status 4"}
    assert set(os.listdir("run/failures")) == {f"realization-{number}" for number in (1, 4, 7, 10, 13)}
    assert list(Path("scratch").iterdir()) == []
    Path("mended").touch()
    assert members_of(24).run("run", model=simulator, retry_failed=True, **RECORD).outputs().output.sum() == 24
    assert not Path("run/failures").exists()


@pytest.mark.usefixtures("in_this_process")
def test_a_mended_deck_is_accepted_for_a_retry_only_if_it_repeats_the_outputs():
    def run(script, **options):
        Path("deck").mkdir(exist_ok=True)
        Path("deck/solve").write_text(script)
        return members_of(4).run("run", model=shell(". ./solve", template="deck"), **RECORD, **options)

    run("[ $ENSEMBLE_REALIZATION != 0 ] && echo 1")
    with pytest.raises(en.InputError, match="template has other data"):
        run("echo 1")
    with pytest.raises(en.InputError, match="other outputs for realization 1"):
        run("echo 2", retry_failed=True)
    assert run("echo 1", retry_failed=True).outputs().output.values.tolist() == [1] * 4


@pytest.mark.usefixtures("in_this_process")
def test_results_do_not_depend_on_workers_or_launches():
    model = failing({0, 1, 17, 39})
    whole = members_of(40).run("whole", model=model, workers=1, **RECORD)
    members_of(18).run("parts", model=model, workers=3, **RECORD)
    parts = members_of(40).run("parts", model=model, workers=2, **RECORD)
    xr.testing.assert_identical(whole.outputs(), parts.outputs())
    xr.testing.assert_identical(whole.failures(), parts.failures())
    xr.testing.assert_allclose(whole.model_statistics(), parts.model_statistics(), rtol=1e-12)
    assert np.isnan(whole.model_statistics().top_running_mean.values[:3]).tolist() == [True, True, False]


@pytest.mark.usefixtures("in_this_process")
def test_a_repair_leaves_the_failures_as_they_are(tmp_path):
    from ensemble.runs.integrity import faults_of
    from ensemble.runs.repair import repair_files
    from ensemble.runs.workflow import read_workflow

    Path("model.py").write_text("def solve(field):\n    return 1 / (int(field.realization) % 5)")
    Path("w.toml").write_text(
        'seed = 1\nrealizations = 10\ngrid.x = [0, 1]\ncovariance.model = "nugget"\n'
        'model = { function = "model.py:solve", on_failure = "record" }'
    )
    members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1])), 10, seed=1)
    run = members.run("run", model="model.py:solve", **RECORD)
    before, directory = run.outputs().load(), run._directory
    assert faults_of(directory)[1] == {}
    next(Path("run/model/level0.zarr/output").glob("c*")).unlink()
    assert repair_files(directory, faults_of(directory)[1], read_workflow(tmp_path / "w.toml"))[1] == set()
    xr.testing.assert_identical(run.outputs(), before)


@pytest.mark.usefixtures("in_this_process")
def test_too_many_failures_stop_the_run_until_something_is_done():
    model = failing({2, 4, 6})
    for _ in range(2):
        with pytest.raises(en.RunError, match=r"more than 2 of 20 realizations.*realization 2.*no convergence"):
            members_of(20).run("run", model=model, max_failures=0.1, **RECORD)
    run = members_of(20).run("run", model=model, max_failures=0.15, **RECORD)
    assert (run.status()["state"], run.status()["failures"]["failed"]) == ("complete", 3)
    for count in (3, 10**4):
        with pytest.raises(en.RunError, match="every call so far"):
            members_of(count).run(f"all{count}", model=failing(range(count)), **RECORD)


@pytest.mark.usefixtures("in_this_process")
def test_a_missing_program_is_no_failure_of_a_realization():
    with pytest.raises(en.RunError, match="'no-such-solver' cannot be started"):
        members_of().run("run", model=en.Simulator(["no-such-solver"], None, "k.npy", "out"), max_failures=1, **RECORD)


@pytest.mark.slow
@pytest.mark.usefixtures("in_this_process")
def test_multilevel_leaves_out_a_pair_if_either_call_fails():
    def model(field):
        if (int(field.realization) % 16, field.size) in ((0, 5), (3, 9)) and not os.path.exists("mended"):
            raise ArithmeticError
        return (field.values**2).mean()

    options = {"rmse": 0.15, "initial_samples": 16}
    run = members_of(8).run("run", model=model, multilevel=options, **RECORD)
    found, alone = run.multilevel(), members_of().multilevel(model, on_failure="record", **options)
    assert found.estimate == pytest.approx(float(alone.estimate), rel=1e-12)
    assert "The model failed on" in found.attrs["statement"]
    levels = [xr.open_zarr(f"run/multilevel/level{level}.zarr").load() for level in found.level.values]
    assert np.flatnonzero(levels[1].fine.isnull()[:16]).tolist() == [0, 3]
    assert found.estimate == pytest.approx(sum(float((own.fine - own.coarse).mean()) for own in levels))
    assert found.samples.values.tolist() == [own.fine.count() for own in levels]
    Path("mended").touch()
    found = members_of(8).run("run", model=model, multilevel=options, retry_failed=True, **RECORD).multilevel()
    levels = [xr.open_zarr(f"run/multilevel/level{level}.zarr").load() for level in found.level.values]
    assert found.estimate == pytest.approx(sum((own.fine - own.coarse).values.mean() for own in levels))
    assert "failed" not in found.attrs["statement"]


@pytest.mark.slow
@pytest.mark.usefixtures("in_this_process")
def test_a_probability_is_that_among_the_fields_on_which_the_model_works():
    def model(field):  # on white noise, so that the failures say nothing of the output
        return field.values[0] if field.values[1] < 1.5 else np.nan

    members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1])), 20, seed=1)
    run = members.run("run", model=model, probability={"above": 2.5}, **RECORD)
    found, alone = run.probability(), members.probability(model, above=2.5, on_failure="record")
    assert abs(found.estimate - stats.norm.sf(2.5)) < 3 * found.standard_error
    assert found.estimate == alone.estimate
    assert (run.failures().part == "probability").sum() == found.failed_calls > 0
    with pytest.raises(en.RunError, match=r"max_failures = 0\.01"):
        members.probability(model, above=2.5, on_failure="record", max_failures=0.01)


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=5), min_size=1, max_size=5))
def test_the_statistics_are_those_of_the_successes_however_they_are_grouped(groups):
    layout, random, good = Layout({"q": ()}, {"q": ()}), np.random.default_rng(0), []
    outputs = Outputs.begin(layout, "model/level0.zarr")
    for has_failed in map(np.array, [*groups, [False, False]]):
        rows = np.where(has_failed, np.nan, 100 + random.normal(size=len(has_failed)))
        failures = Failures.of((outputs.count + at, 0, "") for at in np.flatnonzero(has_failed).tolist())
        outputs = outputs.added(rows[:, None], layout, None, failures)
        good += rows[~has_failed].tolist()
    found = outputs.means.results(layout).variables
    assert [found["q_mean"][1], found["q_stderr"][1]] == pytest.approx([np.mean(good), stats.sem(good)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_failure": "skip"}, "Choose from: stop, record"),
        ({"on_failure": "record", "max_failures": 5}, "share from 0 to 1"),
        ({"max_failures": 0.1}, "the first failure stops"),
        ({"on_failure": "record", "model": None}, "there is no model"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(en.InputError, match=message):
        members_of().run("run", **{"model": np.mean} | options)


@pytest.mark.parametrize("failed", [[], [0], [0, 1, 7]])
def test_map_records_nan_and_the_reason(failed, in_this_process, caplog):
    members = members_of(12)
    outputs = members.map(failing(failed), on_failure="record")
    expected = members[:].values.copy()
    expected[failed] = np.nan
    np.testing.assert_array_equal(outputs.profile, expected)
    np.testing.assert_array_equal(outputs.top, expected.max(axis=1))
    assert [number for number, reason in enumerate(outputs.failure_reason.values) if reason] == failed
    assert all("no convergence" in reason for reason in outputs.failure_reason.values[failed])
    assert outputs.attrs["failed"] == len(failed)
    assert ("The model failed on" in caplog.text) == bool(failed)


@pytest.mark.parametrize("model", [np.mean, lambda field: {"output": field.values.mean()}])
def test_map_gives_the_same_kind_of_result_when_it_records(model, in_this_process):
    recorded = members_of(3).map(model, on_failure="record")
    xr.testing.assert_equal(recorded.drop_vars("failure_reason"), members_of(3).map(model).compute())


def test_map_stops_beyond_the_allowed_share(in_this_process):
    model = failing(range(4))
    with pytest.raises(en.RunError, match=r"more than 3 of 12 realizations.*no convergence.*raise max_failures"):
        members_of(12).map(model, on_failure="record")
    assert members_of(12).map(model, on_failure="record", max_failures=0.5).attrs["failed"] == 4
    with pytest.raises(en.RunError, match="every call"):
        members_of(4).map(model, on_failure="record", max_failures=1)
    with pytest.raises(en.InputError, match='Add on_failure = "record"'):
        members_of(4).map(model, max_failures=0.5)


@pytest.mark.slow
def test_map_survives_a_crash_on_a_cluster():
    import distributed

    def model(field):
        return int(field.realization) or os._exit(3)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, distributed.Client(cluster):
        outputs = members_of(4).map(model, on_failure="record")
        assert cluster.scheduler.n_tasks
    np.testing.assert_array_equal(outputs, [np.nan, 1, 2, 3])
    assert "exits with status 3" in outputs.failure_reason[0].item()
