"""The README, the manual and the shipped workflows do what they say."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ensemble as en

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORKFLOWS = sorted(path.stem for path in (ROOT / "workflows").glob("*.toml"))
BLOCK = re.compile(r"(?:<!-- (not run|file: \S+) -->\n+)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script_of(page):
    """A program of the page's Python blocks, its `ensemble` commands and the files that it marks, in order."""
    steps = []
    for mark, language, text in BLOCK.findall(page.read_text("utf-8")):
        if mark.startswith("file: "):
            steps.append(f"__import__('pathlib').Path({mark[6:]!r}).write_text({text!r}, 'utf-8')")
        elif language == "python" and not mark:
            steps.append(text)
        elif language == "sh" and not mark:
            commands = (shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("ensemble "))
            steps += [
                f"__import__('subprocess').run({[sys.executable, '-m', *words]}, check=True)" for words in commands
            ]
    return "\n".join(steps)


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    result = subprocess.run([sys.executable, "-c", script_of(page)], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    targets = {
        page: {(page.parent / link).resolve() for link in re.findall(r"\]\(([^:)#]+)[)#]", page.read_text("utf-8"))}
        for page in PAGES
    }
    assert [path for paths in targets.values() for path in paths if not path.exists()] == []
    assert set(PAGES[1:]) <= targets[PAGES[0]]


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_shipped_workflow_runs_at_a_reduced_size(name, cli, tmp_path):
    if name == "waterflood" and not shutil.which("flow"):
        pytest.skip("needs OPM Flow")
    cli("new", name)
    file = tmp_path / f"{name}.toml"
    text = re.sub(r"(?m)^rmse = .*", "rmse = 0.05", file.read_text("utf-8"))
    file.write_text(re.sub(r"(?m)^max_calls = .*", "max_calls = 900", text), "utf-8")
    count = 2 if name == "waterflood" else 8 if "3d" in name else 60
    cli("run", file, "--realizations", count)
    run = en.open_run(tmp_path / "runs" / name)
    assert np.isfinite(run.fields().isel(realization=count - 1).to_array()).all()
    assert run.statistics().attrs["realizations"] == count
    assert "<svg" in Path(run.path, "report.html").read_text("utf-8")
    if "method" not in tomllib.loads(file.read_text("utf-8")):
        assert run.status()["covariance_error"] <= 1e-6
    if name == "multiscale-2d":
        assert [run.fields(level).sizes["x"] for level in range(4)] == [20, 39, 77, 153]


def test_the_rotated_gaussian_has_the_papers_matrix():
    table = tomllib.loads((ROOT / "workflows/rotated-gaussian.toml").read_text("utf-8"))["covariance"]
    dx, dy = np.random.default_rng(0).normal(size=(2, 20))
    covariance = en.Gaussian(length=table["length"], angle=table["angle"])
    np.testing.assert_allclose(covariance(dx, dy), np.exp(-(3 * dx**2 + 2 * dx * dy + 2 * dy**2)))
