"""The README, the manual and the shipped workflows do what they say."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pages import IMAGES, MANUAL, PAGES, ROOT, pictures_on, run_examples, script_of

import ensemble as en

# tests/models/test_modflow.py runs that of MODFLOW.
WORKFLOWS = sorted({path.stem for path in (ROOT / "workflows").glob("*.toml")} - {"modflow"})


def links_on(page):
    """Each link within the project, as its file and its anchor, which may be empty."""
    links = re.findall(r"\]\(([^:)#]*)#?([^:)]*)\)", page.read_text("utf-8"))
    return [((page.parent / (name or page.name)).resolve(), anchor) for name, anchor in links]


def anchors_on(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in MANUAL if script_of(page)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_draw_its_pictures(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stderr
    assert set(pictures_on(page)) <= {path.name for path in tmp_path.glob("*.png")}


def test_each_picture_is_on_one_page_that_has_examples():
    shown = [name for page in MANUAL if script_of(page) for name in pictures_on(page)]
    assert sorted(shown) == sorted(path.name for path in IMAGES.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target, anchor in links_on(page):
        assert target.exists()
        assert not anchor or anchor in anchors_on(target), f"{target.name} has no heading {anchor}"


def test_the_readme_lists_every_page():
    readme, *pages = MANUAL
    assert set(pages) <= {target for target, _ in links_on(readme)}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_shipped_workflow_runs_at_a_reduced_size(name, cli, tmp_path):
    if name in ("waterflood", "reservoir") and not shutil.which("flow"):
        pytest.skip("needs OPM Flow")
    cli("new", name)
    file = tmp_path / f"{name}.toml"
    text = re.sub(r"(?m)^rmse = .*", "rmse = 0.05", file.read_text("utf-8"))
    text = text.replace("size = 360", "size = 36").replace("step = 1 }", "step = 10 }") if name == "forecast" else text
    file.write_text(re.sub(r"(?m)^max_calls = .*", "max_calls = 900", text), "utf-8")
    count = 2 if name in ("waterflood", "reservoir") else 8 if "3d" in name else 60
    cli("run", file, "--realizations", count)
    if "[sweep]" in text:
        errors = en.open_sweep(tmp_path / "runs" / name).statistics().covariance_error
        is_published = errors.generator.str.startswith("arma (")
        assert ((errors > 0.05) == is_published).all()
        assert ((errors <= 1e-6) != is_published).all()
        return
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
