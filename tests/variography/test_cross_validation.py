"""Cross-validation in closed form, against gstat and against kriging anew without each observation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ensemble as en
from ensemble.api.fit_result import cross_validation_of
from ensemble.variography import cross_validation

MEUSE = Path(__file__).parents[3] / "shared" / "data" / "meuse.csv"
MODEL = en.Exponential(length=(40, 2)) + en.Nugget(variance=0.1)
SECTION = en.Grid(x=np.linspace(0, 100, 5), z=np.arange(4))


def wells_of(model, wells=8, samples=6, seed=0):
    rng = np.random.default_rng(seed)
    places = {"x": np.repeat(rng.uniform(0, 100, wells), samples), "z": np.tile(np.arange(samples) / 2, wells)}
    return places | {"value": np.linalg.cholesky(model.matrix(en.Points(**places))) @ rng.normal(size=wells * samples)}


@pytest.mark.skipif(not MEUSE.exists(), reason="the real data is not part of the project")
def test_meuse_as_in_gstat():
    table = pd.read_csv(MEUSE).assign(root=lambda table: table.dist**0.5)
    options = {"transform": "lognormal", "observations": en.Observations(table, value="zinc")}
    places = en.Points(x=[181180, 179660], y=[333740, 331860])
    plain = en.RandomField(en.Spherical(length=897, variance=0.59) + en.Nugget(variance=0.05), places, **options)
    assert plain.cross_validate().rmse == pytest.approx(0.391749, abs=1e-6)
    residual = en.Exponential(length=340, variance=0.176) + en.Nugget(variance=0.057)
    drift = en.RandomField(residual, places, mean=en.Trend(covariates={"root": [0, 0.124805**0.5]}), **options)
    assert drift.cross_validate().rmse == pytest.approx(0.377647, abs=1e-6)
    fit = en.fit(table, "zinc", transform="lognormal", model="spherical")
    assert fit.cross_validate().rmse == pytest.approx(0.391749, abs=2e-4)


@pytest.mark.parametrize("leave_out", ["observation", "well", "labels"])
@pytest.mark.parametrize("mean", [0.7, None, en.Trend(degree=1)], ids=str)
def test_it_equals_kriging_anew(mean, leave_out):
    wells = wells_of(MODEL) | {"error": np.linspace(0, 0.3, 48)}
    groups = {"observation": np.arange(48), "well": wells["x"], "labels": np.array(list("abc") * 16)}[leave_out]
    field = en.RandomField(MODEL, SECTION, mean=mean, observations=wells)
    found = field.cross_validate(groups if leave_out == "labels" else leave_out)
    matrix = MODEL.matrix(en.Points(x=wells["x"], z=wells["z"])) + np.diag(wells["error"] ** 2)
    known, terms = (0.7, 0) if mean == 0.7 else (0.0, 3 if mean else 1)
    basis = np.column_stack([np.ones(48), wells["x"], wells["z"]])[:, :terms]
    for place in range(48):
        rest = groups != groups[place]
        system = np.block([[matrix[rest][:, rest], basis[rest]], [basis[rest].T, np.zeros((terms, terms))]])
        weights = np.linalg.solve(system, right := np.append(matrix[place, rest], basis[place]))
        assert found.predicted[place] == pytest.approx(known + weights[: rest.sum()] @ (wells["value"][rest] - known))
        assert found.variance[place] == pytest.approx(matrix[place, place] - weights @ right)
    assert_allclose(found.observed, wells["value"])


@pytest.mark.slow
@pytest.mark.parametrize("leave_out", ["observation", "well"])
def test_patches_come_close_to_the_whole_system(monkeypatch, leave_out):
    field = en.RandomField(MODEL, en.Points(x=[0], z=[0]), observations=wells_of(MODEL, 30, 30))
    whole = field.cross_validate(leave_out)
    monkeypatch.setattr(cross_validation, "MOST_GLOBAL", 100)
    local = field.cross_validate(leave_out)
    assert (whole.neighbourhood, local.neighbourhood, local.validated) == ("all", "nearest", 900)
    assert np.abs(local.predicted - whole.predicted).max() < 0.1 * whole.rmse
    assert_allclose(local.variance, whole.variance, rtol=0.02)


def test_the_verdict_tells_the_right_model_from_wrong_ones():
    wells = wells_of(MODEL, 20, 15)
    right, narrow, wide = (
        en.RandomField(MODEL * factor, SECTION, observations=wells).cross_validate() for factor in (1, 0.3, 3)
    )
    assert (right.verdict, narrow.verdict, wide.verdict) == ("suits", "does not suit", "does not suit")
    assert right.coverage == pytest.approx(0.9, abs=3 * (0.09 / 300) ** 0.5)
    assert ("too little" in narrow.statement, "too much" in wide.statement) == (True, True)
    dots = en.plot.cross_validation(right, Figure().subplots()).lines[1]
    assert len(dots.get_xdata()) == round(300 * (1 - right.coverage))


@pytest.mark.slow
def test_a_runs_report_says_when_the_model_does_not_suit(tmp_path, cli):
    field = en.RandomField(MODEL * 0.1, SECTION, observations=wells_of(MODEL))
    en.Ensemble(field, 2, seed=1).run(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<strong>The model does not suit the data</strong>" in page
    assert f"one well at a time, the RMS error of 48 predictions is {field.cross_validate('well').rmse:.4g}" in page
    cli("verify", "out")


@pytest.mark.parametrize(
    ("observations", "leave_out", "message"),
    [
        (None, "observation", "nothing to cross-validate"),
        ({"x": [1], "z": [1], "value": [1]}, "observation", "too few"),
        ({"x": [1, 2], "z": [1, 1], "value": [1, 2]}, "well", "no two wells"),
        ({"x": [1, 2], "z": [1, 1], "value": [1, 2]}, [1, 2, 3], "each of the 2 rows"),
    ],
)
def test_bad_input(observations, leave_out, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(MODEL, SECTION, observations=observations).cross_validate(leave_out)


def test_a_sample_of_patches_is_not_all_from_one_layer():
    """The last cut of each patch is between the two layers, so every second patch would lie in the same one."""
    x = np.tile(np.repeat(np.arange(16.0) * 100, 200), 2) + np.random.default_rng(0).uniform(0, 1, 6400)
    table = {"x": x, "y": np.repeat([0.0, 50.0], 3200), "k": np.sin(x)}
    fit = en.fit(table, "k", model="exponential", fix={"length": 1.0, "variance": 1.0})
    check = cross_validation_of(fit, "observation", 3200)
    assert 0.3 < np.mean(check.y.values[check.error.notnull()] == 0) < 0.7
