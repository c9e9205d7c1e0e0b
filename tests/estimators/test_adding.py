"""The estimator of docs/development/estimators.md takes one folder and a registration."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ensemble as en

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs/development/estimators.md"
# Of the fields 0, 1, 2, ... it returns 0, 1, 2, ..., so the limit tells which were taken. It notes each call.
MODEL = """
import os

def solve(field):
    number = int(field.realization)
    with open("calls", "a") as file:
        print(number, float(field[0]), file=file)
    if number == 30 and os.path.exists("fatal"):
        raise ArithmeticError("no licence")
    if number == 40 and not os.path.exists("mended"):
        raise ArithmeticError("no convergence")
    return number
"""
LAUNCHES = """
import json, sys
from pathlib import Path

import distributed
import ensemble as en
from ensemble.cli.main import app
from ensemble.execution import job
from ensemble.runs.summary import sentences

job.packed = lambda *_: None  # spares the second that the model's own process takes to start
workflow = Path("limit.toml").read_text()
seen = {}

def launch(name, command, text=workflow):
    Path("limit.toml").write_text(text)
    Path("calls").write_text("")
    try:
        error = app(command.split(), standalone_mode=False)
    except en.RunError as raised:
        error = str(raised)
    status = en.open_run("runs/limit").status()
    calls = [line.split() for line in Path("calls").read_text().splitlines()]
    seen[name] = {"error": error, "status": status, "lines": list(sentences(status)), "calls": calls}

Path("fatal").touch()
launch("stopped", "run limit.toml --workers 1", workflow.replace('"record"', '"stop"'))
Path("fatal").unlink()
launch("resumed", "run limit.toml")
seen["report"] = Path("runs/limit/report.html").read_text()
workflow = workflow.replace("confidence = 0.95", "confidence = 0.99") + "output = { report = false }"
options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "processes": False}
with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, distributed.Client(cluster):
    members = en.Ensemble(en.RandomField(en.Exponential(length=2.0), en.Grid(x=range(5))), 4, seed=1)
    keywords = {"model": "model.py:solve", "on_failure": "record", "report": False}
    members.run("fresh", wilks={"confidence": 0.99}, **keywords)
    seen["cluster"] = {"tasks": cluster.scheduler.n_tasks, "limit": en.open_run("fresh").estimate("wilks").limit.item()}
launch("extended", "run limit.toml", workflow)
Path("mended").touch()
launch("retried", "run limit.toml --retry-failed", workflow)
chunk = next(Path("runs/limit/wilks/level0.zarr/output").glob("c*"))
content = chunk.read_bytes()
chunk.unlink()
launch("repaired", "verify runs/limit --workflow limit.toml --repair", workflow)
seen["is_restored"] = chunk.exists() and chunk.read_bytes() == content
seen["others"] = [name for name in sys.modules if "estimators.subset" in name or "estimators.multilevel" in name]

def looping_steps(self, state, context):
    for _ in range(3):  # stands for `while not self.is_complete(state)`, which would never end
        context.interrupt.deadline = 0
        seen["turns"] = seen.get("turns", 0) + 1
        yield from state.extend(1000, context)

sys.modules["ensemble.estimators.wilks.estimator"].Wilks.steps = looping_steps
launch("late", "run limit.toml", workflow.replace("confidence = 0.99", "confidence = 0.999"))
Path("seen.json").write_text(json.dumps(seen))
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """What a copy of the package with the page's estimator shows after each launch."""
    folder = tmp_path_factory.mktemp("wilks")
    shutil.copytree(Path(en.__file__).parent, folder / "ensemble")
    page = PAGE.read_text("utf-8")
    for name, code in re.findall(r"(?ms)^```python\n# (ensemble/\S+)\n(.*?)^```", page):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(code, "utf-8")
    line = re.search(r"add `(.*?)` to `ESTIMATORS`", page)[1]
    registry = folder / "ensemble/estimators/registry.py"
    registry.write_text(registry.read_text("utf-8").replace("ESTIMATORS = {", f"ESTIMATORS = {{{line}"), "utf-8")
    (folder / "limit.toml").write_text(re.search(r"(?ms)^```toml\n(.*?)^```", page)[1])
    (folder / "model.py").write_text(MODEL)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", LAUNCHES]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads((folder / "seen.json").read_text())


def called(launch):
    return sorted(int(number) for number, _ in launch["calls"])


def test_it_resumes_where_it_stopped_and_replaces_a_failed_call(seen):
    assert "no licence" in seen["stopped"]["error"]
    assert seen["stopped"]["status"]["state"] == "unfinished"
    assert called(seen["resumed"]) == list(range(30, 60))
    assert seen["resumed"]["status"]["state"] == "complete"
    assert seen["resumed"]["status"]["wilks"] == {"limit": 59, "samples": 59, "coverage": 0.95, "confidence": 0.95}


def test_its_fields_are_not_the_runs_own(seen):
    first_values = {value for number, value in seen["stopped"]["calls"] if number == "0"}
    assert len(first_values) == 2


def test_it_has_its_lines_and_its_part_of_the_report(seen):
    lines = seen["resumed"]["lines"]
    assert "Tolerance limit: 59, from 59 samples." in lines
    assert any(line.startswith("The first failed call is sample 40 for the tolerance limit") for line in lines)
    for text in ("<h2>Tolerance limit</h2>", "A share of 0.95 lies below it", "sample 40 for the tolerance limit"):
        assert text in seen["report"]


def test_it_extends_to_what_a_fresh_run_on_a_cluster_gives(seen):
    assert called(seen["extended"]) == list(range(60, 91))
    assert seen["extended"]["status"]["wilks"]["limit"] == seen["cluster"]["limit"] == 90
    assert seen["cluster"]["tasks"]


def test_its_failed_calls_are_retried(seen):
    assert called(seen["retried"]) == [40]
    assert "failures" not in seen["retried"]["status"]
    assert seen["retried"]["status"]["wilks"]["limit"] == 89


def test_its_store_is_repaired(seen):
    assert seen["is_restored"]


def test_no_other_estimator_is_imported(seen):
    assert seen["others"] == []


def test_a_time_limit_ends_steps_that_loop(seen):
    assert seen["turns"] == 1
    assert seen["late"]["status"]["state"] == "unfinished"
