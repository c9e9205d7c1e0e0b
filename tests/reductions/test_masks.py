"""Masked nodes are NaN, leave the other nodes as they are, and count in no statistic."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.runs.workflow import read_workflow
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

X, Y = np.arange(12.0), np.arange(9.0)
# An ellipse with a hole in it.
INSIDE = (np.hypot((X - 5) / 6, (Y[:, None] - 4) / 4.2) < 1) & (np.hypot(X - 6, Y[:, None] - 4) > 1.2)
WHOLE, MASKED, MODEL = en.Grid(x=X, y=Y), en.Grid(x=X, y=Y, mask=INSIDE), en.Exponential(length=3)
# The first is at a masked node.
WELLS = {"x": [6.0, 2.0, 8.5], "y": [4.0, 3.0, 5.2], "value": [2.0, 0.5, 1.0]}


def members_of(grid=MASKED, count=4, covariance=MODEL, dtype="float64", **options):
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=1, dtype=dtype)


def finite_only(values):
    assert np.isfinite(values).all()
    return values**3


def average(field):
    return float(field.mean())


def doubled(field):
    return 2 * field


def test_a_mask_may_be_given_in_many_ways(tmp_path):
    labelled = xr.DataArray(INSIDE, {"y": Y, "x": X}).isel(y=slice(None, None, -1)).T.expand_dims("band")
    for mask in (labelled, INSIDE.astype(int).tolist(), np.ma.masked_array(np.ones_like(INSIDE), ~INSIDE)):
        assert en.Grid(x=X, y=Y, mask=mask) == MASKED != WHOLE
    assert_array_equal(en.Grid(x=X, y=Y, z=[0, 1], mask=INSIDE).mask, [INSIDE, INSIDE])
    assert WHOLE.mask is None
    np.save(tmp_path / "inside.npy", INSIDE)
    grid = f"[grid]\nx = {X.tolist()}\ny = {Y.tolist()}\nmask = 'inside.npy'"
    (tmp_path / "study.toml").write_text(f"covariance = {{ model = 'nugget' }}\n{grid}")
    assert read_workflow(tmp_path / "study.toml").definition.field.grid == MASKED


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (INSIDE.T, "Transpose it"),
        (INSIDE * -1, "holds -1.*idomain > 0"),
        (np.where(INSIDE, 1, np.nan), "holds nan"),
        (INSIDE & False, "no node is left"),
        ("absent.npy", "absent.npy"),
        ([[True], [True, False]], "Give an array"),
        (xr.DataArray(INSIDE, {"y": Y, "x": X + 50}), "other x coordinates"),
    ],
)
def test_a_bad_mask_is_refused(mask, message):
    with pytest.raises(en.InputError, match=f"mask .*{message}"):
        en.Grid(x=X, y=Y, mask=mask)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "float32"},
        {"observations": WELLS, "transform": "lognormal"},
        {"transform": en.Categories(proportions=[0.3, 0.7])},
        {"transform": finite_only},
        {"mean": lambda x, y: x - y},
    ],
    ids=lambda options: "+".join(options),
)
def test_the_other_nodes_keep_their_values_on_every_level(options):
    masked, whole = members_of(**options), members_of(WHOLE, **options)
    assert_array_equal(masked.to_xarray().field, whole[:].where(INSIDE))
    assert masked[0].dtype == whole[0].dtype
    window = {"x": (2, 9), "y": (1, 6)}
    fine, expected = masked.refine(2, window)[:], whole.refine(2, window)[:]
    # A finer node exists where interpolation would need no masked node.
    exists = xr.DataArray(INSIDE * 1.0, {"y": Y, "x": X}).interp(x=fine.x, y=fine.y) == 1
    assert_array_equal(fine, expected.where(exists))


def test_the_modes_of_an_expansion_are_masked():
    masked, whole = (members_of(grid, method=en.methods.KarhunenLoeve(terms=3)).field for grid in (MASKED, WHOLE))
    assert_allclose(masked.modes().eigenfunction, whole.modes().eigenfunction.where(INSIDE), atol=1e-12)


def test_a_window_of_masked_nodes_is_refused():
    with pytest.raises(en.InputError, match="window holds only masked nodes"):
        members_of().refine(1, {"x": (10, 11), "y": (7, 8)})


@pytest.mark.parametrize("outside", [np.nan, 1e30])
def test_the_mean_outside_does_not_matter(outside):
    trend = 0.1 * X + 0.2 * Y[:, None]
    expected = members_of(mean=trend, transform="lognormal").refine(1)
    for mean in (np.where(INSIDE, trend, outside), np.ma.masked_array(trend, ~INSIDE)):
        found = members_of(mean=mean, transform="lognormal").refine(1)
        assert_allclose(found[:], expected[:])
        xr.testing.assert_allclose(found.statistics(), expected.statistics())
    with pytest.raises(en.InputError, match="NaN only where"):
        members_of(mean=np.where(X > 4, trend, np.nan))


def means_by_lag(matrix, mask, move):
    """The mean of a matrix's entries over the pairs of nodes that exist, one pair at a time."""
    found = [[] for _ in range(min(size for size, step in zip(mask.shape, move, strict=True) if step))]
    for node in np.argwhere(mask):
        for lag, entries in enumerate(found):
            if ((other := node + lag * np.array(move)) < mask.shape).all() and mask[*other]:
                entries.append(matrix[np.ravel_multi_index(node, mask.shape), np.ravel_multi_index(other, mask.shape)])
    return np.array([np.mean(entries) if entries else np.nan for entries in found])


CASES = {
    "even": (X, MODEL, {}),
    "uneven": (X**1.3, MODEL, {}),
    "not stationary": (X + 1, en.BrownianMotion(), {}),
    "conditioned": (X, MODEL, {"observations": WELLS, "mean": 0.0}),
    "lognormal": (X, MODEL, {"observations": WELLS, "mean": 0.0, "transform": "lognormal"}),
    "lognormal with a trend": (X, MODEL, {"mean": lambda x: x / 9, "transform": "lognormal"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(st.integers(0, 99), st.sampled_from([0.15, 0.7]))
def test_estimates_and_targets_average_over_the_pairs_that_exist(case, seed, share):
    (x, model, options), mask = CASES[case], np.random.default_rng(seed).random(INSIDE.shape) < share
    found = members_of(en.Grid(x=x, y=Y, mask=mask), 5, model, **options).statistics(variogram=True)
    whole = members_of(en.Grid(x=x, y=Y), 5, model, **options).statistics(matrix=True)
    for suffix in ("", "_target"):
        matrix = whole[f"covariance_matrix{suffix}"].values
        halves = (matrix.diagonal() + matrix.diagonal()[:, None]) / 2 - matrix
        for direction, move in {"x": (0, 1), "y": (1, 0), "diagonal": (1, 1)}.items():
            for name, entries in (("covariance", matrix), ("variogram", halves)):
                expected = means_by_lag(entries, mask, move)
                assert_allclose(found[name + suffix].sel(direction=direction)[: len(expected)], expected, atol=1e-9)


class Positive(en.Statistic):
    def chunk(self, fields):
        return {"positive": (fields > 0).sum("realization"), "total": fields.sum()}


def test_statistics_at_nodes_are_nan_outside_and_unchanged_inside():
    options = {"quantiles": [0.3], "exceedance": [0.0], "skewness": True, "custom": [Positive()], "matrix": True}
    members = members_of(count=60, observations=WELLS)
    found, whole = members.statistics(**options), members_of(WHOLE, 60, observations=WELLS).statistics(**options)
    for name in (name for name, item in whole.items() if "x" in item.dims):
        assert_allclose(found[name], whole[name].where(INSIDE), atol=1e-12, err_msg=name)
    assert_allclose(found.covariance_matrix, whole.covariance_matrix.where(np.outer(INSIDE, INSIDE)))
    assert found.total == pytest.approx(np.nansum(members[:]) / 60)
    assert np.isfinite(found.matrix_frobenius_error)


@pytest.mark.slow
def test_spectra_and_level_differences_meet_their_targets():
    members = members_of(count=3000, mean=lambda x: x**2 / 5).refine(1)
    found = members.statistics(0, spectrum=True, all_lags=True)
    assert np.abs((found.spectrum - found.spectrum_target) / found.spectrum_stderr).max() < 4.5
    assert found.spectrum_target.mean() == pytest.approx(1.0)  # Parseval's theorem, as without a mask
    assert_allclose(found.covariance_map.sel(lag_y=0, lag_x=range(12)), found.covariance.sel(direction="x"), atol=1e-9)
    assert_array_equal(found.covariance_map.isnull(), found.covariance_map_target.isnull())
    fine, levels = members[:], members.level_convergence().isel(level=0)
    differences = fine - fine[:, ::2, ::2].fillna(1e9).interp(x=fine.x, y=fine.y)
    assert levels.level_difference == pytest.approx(np.sqrt(np.nanmean(differences**2)))
    assert abs(levels.level_difference - levels.level_difference_target) < 4 * levels.level_difference_stderr


def test_the_verdict_is_on_the_nodes_that_exist():
    members = members_of(count=1000)
    own, found = members.statistics(spectrum=True), en.statistics(members[:], covariance=MODEL, mean=0, spectrum=True)
    assert (own.verdict, found.p_value) == ("agrees", pytest.approx(own.p_value))
    assert_allclose(found.spectrum_target, own.spectrum_target)
    assert en.statistics(members[:], covariance=en.Exponential(length=3.6), mean=0).verdict == "disagrees"
    assert members_of(count=1000, method="spectral", covariance=en.Spherical(length=5)).statistics().p_value < 1e-6


def test_a_node_that_is_missing_only_at_first_is_not_masked():
    fields = members_of(WHOLE, 40)[:].pad(x=(0, 20_000), constant_values=0).chunk(realization=1)
    fields = fields.where((fields.realization > 35) | (fields.y > 0)).drop_vars("x")
    assert_allclose(en.statistics(fields, mean=0, max_lag=1)["mean"][0, :5], fields[36:, 0, :5].mean("realization"))


@pytest.mark.slow
def test_a_run_keeps_a_checksum_stops_extends_and_is_repaired(tmp_path):
    path, options = tmp_path / "run", {"report": False, "model": doubled, "block_size": 8}
    run = members_of(count=500).refine(1).run(path, stop={"standard_error": 0.3, "of": "model"}, **options)
    assert run.status()["stopped_early"]
    assert json.loads((path / "run.json").read_text())["workflow"]["grid"]["mask"].keys() == {"nodes", "sha256"}
    members = members_of(count=140).refine(1)
    members.run(path, **options)
    assert_array_equal(run.outputs().output, 2 * members[:])
    directory = RunDirectory(folder_at(path))
    (path / "fields/level1.zarr/field/c.0.0.0").unlink()
    assert repair_files(directory, faults_of(directory)[1], None)[1] == set()
    assert_array_equal(run.fields(1).field, members[:])
    with pytest.raises(en.InputError, match=r"grid\.mask"):
        members_of(en.Grid(x=X, y=Y, mask=INSIDE[::-1, ::-1]), 150).refine(1).run(path, **options)
    stop = {"standard_error": 0.2, "of": "mean"}
    assert members_of(count=500).run(tmp_path / "mean", stop=stop, report=False).realizations < 100


def test_models_see_the_mask_on_every_level():
    estimate = members_of(mean=3.0).multilevel(average, rmse=0.1)
    assert abs(estimate.estimate - 3) < 0.3
    with pytest.raises(en.RunError, match="NaN at its masked nodes"):
        members_of().map(lambda field: field.values.mean()).compute()
