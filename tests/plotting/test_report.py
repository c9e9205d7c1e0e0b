import base64
import io
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.plotting.figures import curves
from ensemble.plotting.figures.axes import graph, line
from ensemble.plotting.figures.fields import field_panels
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.figures.volume import faces
from ensemble.plotting.report.markup import figures
from ensemble.plotting.report.svg import drawn
from ensemble.storage.folder import LocalFolder
from ensemble.storage.zarr_format import read_store

SHORT = en.Exponential(length=3)
LINE, PLANE = en.Grid(x=np.arange(30)), en.Grid(x=np.arange(24), y=np.arange(16), units="m")
SCATTER = dict(zip("xyz", np.random.default_rng(0).uniform(0, 10, (3, 60)), strict=True))
WELLS = {"x": [3.5, 12.0, 24.5], "y": [4.0, 11.0, 2.0], "z": [1.0, 2.0, 3.0], "value": [1.5, -2.0, 0.3]}
EVERYTHING = dict.fromkeys(["biased", "all_lags", "variogram", "spectrum", "skewness", "kurtosis", "matrix"], True)
HOSTILE = "<script>alert(1)</script> \"' & $_$"


class Page(HTMLParser):
    """Also checks that every tag is closed in order."""

    def __init__(self, html):
        super().__init__()
        self.open, self.tags, self.pieces, self.figures = [], [], [], []
        self.feed(html)
        assert not self.open
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.open += [tag] * (tag != "meta")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.pieces += [data] * (self.open[-1:] != ["style"])
        self.figures += [data] * (self.open[-1:] == ["figcaption"])


def html_of(run):
    run.report()
    return run._directory.folder.read("report.html").decode()


def page_of(run):
    page = Page(html_of(run))
    assert "is left out" not in page.text
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "iframe", "img", "a")
        assert attributes.pop("xlink:href", "#").startswith(("#", "data:image/png;base64,"))
        assert tag == "meta" or not re.search(r"nan|inf\b|http", " ".join(attributes.values()))
    assert not re.search(r"\bnan\b|\bNone\b", page.text)
    return page


def run_of(path, grid=PLANE, covariance=SHORT, count=60, refine=(), dtype="float64", field=None, **options):
    members = en.Ensemble(en.RandomField(covariance, grid, **field or {}), count, seed=1, dtype=dtype)
    return (members.refine(*refine) if refine else members).run(path, **{"block_size": 16} | options)


class Extremes(en.Statistic):
    def chunk(self, fields):
        return {"positive_share": (fields > 0).sum("realization"), "highest": fields.max(("x", "y")).sum()}


def outputs(field):
    return {"top": field.values.max(), "above": (field.values > 2).sum(), "profile": field.values[0], "same": 1.0}


def mean_square(field):
    return (field.values**2).mean()


CASES = {
    "plane": ({}, ["Realization 2", "Ensemble variance", "Covariance along the diagonal", "Error along y"]),
    "line": ({"grid": LINE}, ["The first 4 realizations", "Covariance along x"]),
    "volume": (
        {"grid": en.Grid(x=np.arange(9), y=np.arange(7), z=-np.arange(5), units="m")},
        ["Realization 0 at z = −2", "Covariance along z"],
    ),
    "uneven": ({"grid": en.Grid(x=np.geomspace(1, 30, 12), y=np.arange(9.0)[::-1])}, ["Covariance along x"]),
    "one node wide": ({"grid": en.Grid(x=[5.0], y=np.arange(9), z=np.arange(2))}, ["Covariance along y"]),
    "one node": ({"grid": en.Grid(x=[5.0], y=[1.0])}, ["Ensemble mean"]),
    "points on a line": ({"grid": en.Points(x=SCATTER["x"])}, ["The first 4 realizations"]),
    "points": (
        {"grid": en.Points(x=SCATTER["x"], y=SCATTER["y"]), "statistics": {"variogram": True}},
        ["Realization 2", "Error in all directions", "Variogram against distance"],
    ),
    "mesh": (
        {"grid": en.Mesh([[0, 0], [3, 0], [3, 3], [0, 3]], {"triangle": [[0, 1, 2], [0, 2, 3]]}), "count": 3},
        ["Ensemble mean", "Covariance in all directions"],
    ),
    "masked layers": (
        {"grid": en.Grid(x=range(5), y=range(4), z=[0, 1, 3], mask=np.tri(4, 5) > 0), "count": 3},
        ["Realization 0 at z = 1", "Ensemble variance"],
    ),
    "points in space": ({"grid": en.Points(**SCATTER), "statistics": {"matrix": True}}, ["Covariance matrix"]),
    "complex": ({"field": {"method": en.methods.Spectral(complex=True)}}, ["Realization 0, real part"]),
    "categories": ({"field": {"transform": en.Categories(thresholds=[-0.5, 1], values=[1, 2, 10])}}, ["Realization 0"]),
    "lognormal float32": ({"field": {"transform": "lognormal"}, "dtype": "float32"}, ["Realization 0"]),
    "trend": ({"field": {"mean": lambda x, y: x / 4, "transform": np.tanh}}, ["Ensemble mean"]),
    "window": ({"refine": (2, {"x": (4, 10), "y": (2, 6)})}, ["Level 2, 25 × 17 nodes", "What each level adds"]),
    "one realization": ({"count": 1, "refine": (1,), "model": mean_square}, ["Realization 0", "Histogram of output"]),
    "no fields": ({"fields": False}, ["Ensemble mean"]),
    "conditioned": ({"field": {"observations": WELLS}}, ["Observed values", "Model mean", "Model variance"]),
    "conditioned line": ({"grid": LINE, "field": {"observations": WELLS}}, ["Observed values"]),
    "expansion": ({"field": {"method": en.methods.KarhunenLoeve(terms=8)}}, ["Eigenvalues"]),
    "everything": (
        {"statistics": EVERYTHING | {"exceedance": [0, 1], "quantiles": [0.1, 0.9], "custom": [Extremes()]}},
        [
            "Variogram against distance",
            "Power spectrum",
            "Covariance at all lags",
            "Covariance matrix of the model",
            "Skewness",
            "Kurtosis",
            "Probability above 1",
            "Quantile 0.9",
            "Positive share",
        ],
    ),
    "model": ({"model": outputs}, ["Histogram of top", "Running mean of same", "Mean of profile"]),
    "multilevel": (
        {"grid": en.Grid(x=np.arange(5)), "model": mean_square, "multilevel": {"rmse": 0.1, "max_level": 3}},
        ["Variance on each level", "Samples on each level"],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_run_has_its_figures(case, tmp_path):
    options, titles = CASES[case]
    assert set(titles) <= set(page_of(run_of(tmp_path, report=False, **options)).figures)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run_of(tmp_path_factory.mktemp("runs") / "flow", refine=(1,), model=outputs, block_size=4)


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished.path, tmp_path / "flow")


@pytest.mark.slow
def test_the_first_screen_answers_the_four_questions(finished):
    status, opening = finished.status(), page_of(finished).text.partition("Realization 0")[0]
    for answer in (
        "Exponential covariance with length 3",
        "60 realizations",
        "24 × 16 nodes",
        "The sampler matches the model",
    ):
        assert answer in opening
    assert f"Method {status['sampler']['method']}" in opening
    assert float(re.search(r"Covariance error (\S+)", opening)[1].replace("−", "-")) == pytest.approx(
        status["covariance_error"], rel=0.05, abs=0
    )
    assert Path(finished.path, "report.html").read_text("utf-8") == html_of(finished)


@pytest.mark.slow
def test_an_approximation_is_not_passed_off_as_converged(tmp_path):
    text = page_of(run_of(tmp_path, field={"method": en.methods.KarhunenLoeve(terms=3)})).text
    assert "An approximation, beyond the tolerance" in text
    assert "The sampler matches" not in text


@pytest.mark.slow
def test_an_unfinished_run_says_so(tmp_path):
    def failing(field):
        return 1 / (int(field["realization"]) - 20)

    with pytest.raises(en.RunError):
        run_of(tmp_path, model=failing)
    assert "Unfinished 20 of 60 realizations" in page_of(en.open_run(tmp_path)).text


@pytest.mark.slow
def test_a_live_run_shows_its_last_checkpoint(tmp_path):
    run_of(tmp_path, count=20, model=mean_square)
    pages = []

    def watching(field):
        if field["realization"] == 30:
            pages.append(html_of(en.open_run(tmp_path)))
        return mean_square(field)

    run_of(tmp_path, count=40, model=watching, workers=1)
    assert re.search(r"Unfinished (2.|30) of 40 realizations.*Histogram", Page(pages[0]).text)


def test_a_run_before_its_first_checkpoint(tmp_path):
    with pytest.raises(en.RunError):
        run_of(tmp_path, model=lambda field: 1 / 0)
    page = page_of(en.open_run(tmp_path))
    assert "No statistics yet" in page.text
    assert not page.figures


@pytest.mark.slow
def test_the_command_needs_the_statistics_alone(finished, copied, cli):
    for name in ("fields", "records", "model"):
        shutil.rmtree(copied / name)
    (copied / "report.html").unlink()
    assert json.loads(cli("report", "flow", "--json").stdout) == {"report": "flow/report.html"}
    page = Page((copied / "report.html").read_text("utf-8"))
    lost = {title.split()[0] for title in set(page_of(finished).figures) - set(page.figures)}
    assert lost == {"Realization", "Level", "Histogram"}
    assert "Ensemble 60 realizations" in page.text
    assert "This copy of the run has no fields." in page.text
    assert "run.json" in cli("report", "flow/statistics", status=2).stderr


@pytest.mark.slow
def test_damage_costs_only_its_own_figures(copied, caplog):
    chunk = copied / "fields/level0.zarr/field/c.0.0.0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    page = Page(html_of(en.open_run(copied)))
    assert "field/c.0.0.0 is corrupt" in page.text
    assert "verify --repair" in caplog.text
    assert "Realization 0" not in page.figures
    assert {"Ensemble mean", "Covariance against distance", "What each level adds"} <= set(page.figures)


def test_a_fault_in_a_figure_does_not_fail_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(curves, "by_level", lambda *arguments: 1 / 0)
    assert run_of(tmp_path).status()["state"] == "complete"
    assert "left out here: ZeroDivisionError" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_only_the_first_block_of_each_level_is_read(finished, monkeypatch):
    names, read = [], LocalFolder.read
    monkeypatch.setattr(LocalFolder, "read", lambda folder, name: names.append(name) or read(folder, name))
    html_of(finished)
    assert [name for name in names if "/field/" in name] == [f"fields/level{k}.zarr/field/c.0.0.0" for k in (0, 1)]
    assert not [name for name in names if name.endswith(".npz") or "level1.zarr/mean/" in name]


@pytest.mark.slow
def test_it_imports_nothing_slow(finished):
    script = "import sys, ensemble; ensemble.open_run(sys.argv[1]).report(); print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", script, finished.path], capture_output=True, text=True, check=True)
    assert not {"matplotlib.pyplot", "xarray", "zarr", "pandas", "dask.array"} & set(result.stdout.split())
    assert not result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "kept"), [("pdf", True), ("not_installed", False)])
def test_the_backend_in_the_environment_is_neither_needed_nor_lost(backend, kept, copied):
    script = "import os, sys, ensemble; ensemble.open_run(sys.argv[1]).report(); import matplotlib"
    script += "; print(os.environ['MPLBACKEND'], matplotlib.rcParams._get('backend'))"
    environment = os.environ | {"MPLBACKEND": backend}
    result = subprocess.run([sys.executable, "-c", script, copied], capture_output=True, text=True, env=environment)
    assert not result.stderr
    assert result.stdout.split()[0] == backend
    assert (result.stdout.split()[1] == backend) == kept


@pytest.mark.slow
def test_the_users_matplotlib_settings_neither_matter_nor_change(tmp_path):
    run = run_of(tmp_path, count=1)
    plain = (tmp_path / "report.html").read_text("utf-8")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "k", "svg.image_inline": False, "font.size": 3}):
        before = dict(matplotlib.rcParams.copy())
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(html_of, [run, run])) == [plain, plain]
        assert dict(matplotlib.rcParams.copy()) == before


@pytest.mark.slow
def test_a_run_at_a_url(tmp_path):
    assert "Realization 0" in page_of(run_of(f"memory://{tmp_path.name}/flow")).figures


def test_stores_read_as_they_do_in_xarray(finished):
    results = read_store(finished._directory.folder, "statistics/level1.zarr")
    xr.testing.assert_equal(xr.Dataset(results.variables, results.coordinates), finished.statistics(1))


@pytest.mark.slow
def test_users_text_is_escaped(tmp_path):
    def model(field):
        return 1.0

    model.__qualname__ = f"model {HOSTILE}"
    grid = en.Grid(x=np.arange(9), y=np.arange(7), units="<b>$a$")
    page = page_of(run_of(tmp_path / "<i>&lt;", grid, model=model))
    assert not {"b", "i"} & {tag for tag, _ in page.tags}
    assert page_of(run_of(tmp_path / "glyphs", en.Grid(x=np.arange(9), units="米"), count=1)).text.count("x (米)") == 2
    for text in (f"What model {HOSTILE}", "x (<b>$a$)", "distance (<b>$a$)", "<i>&lt;"):
        assert text in page.text


@pytest.mark.slow
def test_brownian_modes_lie_on_the_exact_ones(tmp_path):
    grid, method = en.Grid(x=np.linspace(1, 3, 101)), en.methods.KarhunenLoeve(terms=10)
    for covariance in (en.BrownianMotion(variance=3, start=1), en.BrownianBridge(start=1, stop=3)):
        run = run_of(tmp_path / covariance.model, grid, covariance, field={"method": method})
        modes = read_store(run._directory.folder, "statistics/modes.zarr")
        exact = curves.BrownianModes.of(run.record["workflow"]["covariance"], modes)
        assert_allclose(*(item.get_ydata() for item in drawn(curves.eigenvalues(modes, exact)).lines), rtol=0.02)
        assert_allclose(
            *(item.get_ydata() for item in drawn(curves.mode_panels(modes, [5], exact)[0]).lines), atol=0.02
        )
        assert "exact" in page_of(run).text


def test_a_map_has_its_values_in_their_places():
    """y descends, and the one high value is at the least x and the greatest y."""
    coordinates = en.Grid(x=[0, 1, 2], y=[9, 8]).coordinates()
    panels = field_panels([("", SpatialData.of(("y", "x"), [[5, 0, 0], [0, np.nan, 0]], coordinates))], "")
    picture = next(attributes for tag, attributes in Page(figures(panels)).tags if tag == "image")
    pixels = imread(io.BytesIO(base64.b64decode(picture["xlink:href"].partition(",")[2])))
    across, _, _, down, _, _ = map(float, picture["transform"][7:-1].split())
    assert across > 0 > down  # the last row is at the top
    assert_allclose(255 * pixels[1, :2, :3], [[253, 231, 37], [68, 1, 84]], atol=1.01)
    assert_array_equal(pixels[..., 3], [[1, 0, 1], [1, 1, 1]])


def test_a_volume_has_its_values_in_their_places():
    """Each face shows the cell just behind it, whose index can be read from its value."""
    z, y, x = np.indices(shape := (5, 6, 7))
    found = list(faces(SpatialData.of(("z", "y", "x"), 100 * z + 10 * y + x, {}), 320))
    assert [values.shape for _, values in found] == [(5, 6), (5, 7), (6, 7), (2, 3), (2, 3), (3, 3)]
    for corners, values in found:
        centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2 * shape[::-1]
        assert_array_equal(values, np.floor(centres + np.array([0.01, 0.01, -0.01])) @ [1, 10, 100])


def test_a_long_line_is_small_and_keeps_its_extremes():
    y = np.random.default_rng(0).normal(size=10**6)

    def panel(ax):
        line(ax, np.arange(10**6), y)

    shown = drawn(panel).lines[0].get_ydata()
    assert (shown.min(), shown.max()) == (y.min(), y.max())
    assert len(figures([panel])) < 30_000


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(1e-30, 1e30), st.floats(1.01, 1e4) | st.floats(1.01, 1e20))
def test_a_log_axis_has_distinct_labels_that_say_where_they_are(low, ratio):
    ax = drawn(lambda ax: graph(ax, "", "", "", log="y"))
    ax.set_ylim(low, low * ratio)
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= low * ratio]
    labels = ax.yaxis.get_major_formatter().format_ticks(ticks)
    assert 2 <= len(ticks) == len(set(labels)) <= 8
    assert_allclose([float(label.replace("−", "-").replace(",", "")) for label in labels], ticks, rtol=1e-5)


MEASURE = """<script>addEventListener("load", async () => {
  const urls = [...document.querySelectorAll("image")].map(image => image.href.baseVal);
  const pictures = urls.map(src => Object.assign(new Image(), {src}));
  await Promise.all(pictures.map(picture => new Promise(done => picture.onload = picture.onerror = done)));
  const box = element => element.getBoundingClientRect(), all = query => [...document.querySelectorAll(query)];
  document.title = JSON.stringify({
    broken: pictures.filter(picture => !picture.naturalWidth).length, pictures: pictures.length,
    overflow: document.body.scrollWidth - document.body.clientWidth,
    answers: Math.max(...all(".card").map(card => box(card).bottom)),
    smallest: Math.min(...all(".plot text").map(text => box(text).height)),
    outside: all(".plot text").filter(text => box(text).right > box(text.closest("figure")).right + 8).length});
})</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("width", [500, 1280])
def test_in_a_browser(finished, tmp_path, width):
    # The page's own policy forbids the script that measures it.
    html = html_of(finished).replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';")
    (tmp_path / "page.html").write_text(html.replace("</body>", f"{MEASURE}</body>"), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += f" disable-sync dump-dom virtual-time-budget=5000 window-size={width},800"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    result = subprocess.run([*command, (tmp_path / "page.html").as_uri()], capture_output=True, timeout=120, check=True)
    found = json.loads(re.search(rb"<title>(.*)</title>", result.stdout)[1])
    assert found["pictures"] > 10
    assert (found["broken"], found["overflow"], found["outside"]) == (0, 0, 0)
    assert found["answers"] < 700
    assert found["smallest"] >= 10


@pytest.mark.slow
def test_without_a_target_there_is_no_empty_figure_of_convergence(tmp_path):
    wells = {"x": [1.0, 4.0], "value": ["<900", 3000.0]}
    field = en.RandomField(en.Exponential(length=3, variance=1e6), en.Grid(x=range(8)), 0.0, observations=wells)
    en.Ensemble(field, 6, seed=1).run(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Covariance against distance" in page
    assert "Convergence of the covariance" not in page
    assert not re.search(r"(±|about) [\d.]+e\+0[2-5]", page)  # 320, and not 3.2e+02


@pytest.mark.slow
def test_the_correlation_by_bin_is_a_curve_beside_the_covariance(tmp_path):
    page = page_of(run_of(tmp_path, en.Points(x=SCATTER["x"], y=SCATTER["y"]), count=20, report=False))
    assert [title for title in page.figures if "orrelation" in title] == ["Correlation against distance"]
    assert "Further statistics" not in page.text
