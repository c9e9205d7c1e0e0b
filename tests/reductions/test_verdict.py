"""The verdict sees an error wherever it lies, says why, and stays quiet for correct samplers."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from archives import unpack

import ensemble as en
from ensemble.reductions.builtin import covariance as by_lag
from ensemble.reductions.verdict import Finding
from ensemble.runs.summary import sentences
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

PLANE = en.Grid(x=range(24), y=range(20))
POINTS = en.Points(*np.random.default_rng(0).uniform(0, 20, (2, 60)))


def members_of(covariance, grid, count, seed=1, **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=seed)


@pytest.mark.slow
def test_a_field_that_wraps_around_disagrees():
    axis = np.linspace(0, 5000, 128)
    grid, covariance = en.Grid(x=axis, y=axis, units="m"), en.Spherical(length=500)
    found = members_of(covariance, grid, 3000, method="spectral").statistics()
    assert found.verdict == "disagrees"
    lag, errors = re.search(
        r"lag (\d+) along .* m\) is .* or (\d+) standard errors, above", found.verdict_reason
    ).groups()
    assert int(lag) >= 120
    assert int(errors) > 100
    assert "approximation" in found.verdict_reason


@pytest.mark.parametrize(
    ("grid", "options", "statistics"),
    [
        (PLANE, {"method": "spectral"}, {"max_lag": 3}),
        (PLANE, {"method": "spectral", "transform": "lognormal"}, {}),
        (PLANE, {"method": "spectral", "transform": "lognormal"}, {"max_lag": 3}),
        (PLANE, {"method": en.methods.Spectral(complex=True)}, {"max_lag": 3}),
        (PLANE, {"method": en.methods.Spectral(padding=2)}, {}),
        (en.Grid(x=range(9000)), {"method": "spectral"}, {}),
    ],
    ids=["short max_lag", "transformed", "both", "complex", "too little padding", "beyond the default max_lag"],
)
def test_an_error_at_the_longest_lags_is_seen(grid, options, statistics):
    found = members_of(en.Spherical(length=6), grid, 600, **options).statistics(**statistics)
    assert (found.verdict, found.p_value < 1e-6) == ("disagrees", True)


def test_scattered_points_with_the_right_variance_and_a_wrong_length_disagree():
    fields = members_of(en.Exponential(length=4), POINTS, 1000)[:]
    assert en.statistics(fields, covariance=en.Exponential(length=4)).verdict == "agrees"
    wrong = en.statistics(fields, covariance=en.Exponential(length=8))
    assert wrong.verdict == "disagrees"
    assert "semivariance from distance 0" in wrong.verdict_reason


def test_an_error_off_the_axes_and_the_diagonal_is_seen():
    rng, (y, x) = np.random.default_rng(0), np.indices(PLANE.shape)
    # Both have half their variance in a term that is white along x, y and the diagonal. In one it is a stripe.
    smooth = members_of(en.Exponential(length=3, variance=0.5), PLANE, 1000)[:]
    stripes, white = rng.normal(size=(1000, 43))[:, x + y], rng.normal(size=smooth.shape)
    model = en.Exponential(length=3, variance=0.5) + en.Nugget(variance=0.5)
    verdicts = [en.statistics(smooth + 0.5**0.5 * term, covariance=model, mean=0).verdict for term in (white, stripes)]
    assert verdicts == ["agrees", "disagrees"]


def test_a_stated_error_agrees_until_it_shows(tmp_path):
    method = en.methods.KarhunenLoeve(terms=29)
    field = en.RandomField(en.Exponential(length=1), en.Grid(x=np.linspace(0, 1, 30)), method=method)
    assert 1e-4 < field.sampler.covariance_error < 1e-2
    assert en.Ensemble(field, 60, seed=1).statistics().verdict == "agrees"
    run = en.Ensemble(field, 50_000, seed=1).run(tmp_path / "run", fields=False, report=False)
    assert run.statistics().verdict == "disagrees"
    text = " ".join(sentences(run.status()))
    assert "does not match the model" in text
    assert f"approximation, with a covariance error of up to {field.sampler.covariance_error:.2g}" in text


def test_realizations_that_are_all_alike_disagree():
    data = xr.DataArray(np.zeros((60, 5)), {"x": range(5)}, ("realization", "x"))
    found = en.statistics(data, covariance=en.Exponential(length=1), mean=0)
    assert "the variance is 1 below the model's" in found.verdict_reason


def with_gaps(fields):
    return fields.where(np.random.default_rng(0).random(fields.shape) > 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [50, 400])
@pytest.mark.parametrize(
    ("covariance", "grid", "mean", "change"),
    [
        (en.Exponential(length=3), PLANE, 0, None),
        (en.Gaussian(length=200), en.Grid(x=range(30)), 0, None),
        (en.Exponential(length=4), POINTS, None, None),
        (en.Exponential(length=3), en.Grid(x=range(30)), None, with_gaps),
    ],
    ids=["rough", "almost constant", "points", "gaps"],
)
def test_single_lags_and_nodes_raise_no_false_alarms(monkeypatch, covariance, grid, mean, change, count):
    """With the main test silenced, the others' p-values are at least 50 times a uniform one."""
    monkeypatch.setattr(by_lag, "compare_probes", lambda *_, **options: Finding(1.0))
    fields = members_of(covariance, grid, 60 * count)[:]
    groups = ((change(fields) if change else fields).values).reshape(60, count, *grid.shape)
    p_values = np.array(
        [en.statistics(fields[:count].copy(data=group), covariance=covariance, mean=mean).p_value for group in groups]
    )
    assert p_values.min() > 0.01
    assert (p_values < 1).sum() <= 5  # at most 1.2 are expected


@pytest.mark.slow
def test_heavy_tails_raise_no_false_alarms_at_single_nodes(monkeypatch):
    monkeypatch.setattr(by_lag, "compare_probes", lambda *_, **options: Finding(1.0))
    model = en.Custom(lambda dx, dy: np.e * np.expm1(np.exp(-np.hypot(dx, dy) / 3)))
    fields = np.exp(members_of(en.Exponential(length=3), PLANE, 20_000)[:])
    groups = (fields[first : first + 1000] for first in range(0, 20_000, 1000))
    assert {en.statistics(group, covariance=model, mean=np.exp(0.5)).verdict for group in groups} == {"agrees"}


@pytest.mark.slow
def test_a_released_checkpoint_without_node_pairs_is_continued(tmp_path):
    from pins.pinned_cases import STORED, STORED_OPTIONS

    unpack((Path(__file__).parents[1] / "pins/recorded/runs.tar.xz").read_bytes(), tmp_path)
    name = next(iter(STORED))
    run = STORED[name].members(100).run(tmp_path / name, **STORED_OPTIONS)
    assert not RunDirectory(folder_at(tmp_path / name)).load("checkpoint").bases[0].has_node_pairs
    assert run.statistics().verdict == "agrees"
