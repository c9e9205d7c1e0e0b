"""A user's model, on plain and on multilevel Monte Carlo."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ensemble as en
from ensemble.estimators.multilevel.options import MultilevelOptions
from ensemble.estimators.multilevel.results import table
from ensemble.estimators.multilevel.terms import Term

darcy = runpy.run_path(str(Path(__file__).parents[2] / "workflows/darcy.py"))["effective_permeability"]
LINE = en.Grid(x=np.linspace(0, 1, 5))


def members_of(count=40, seed=1, grid=LINE, **options):
    return en.Ensemble(en.RandomField(en.Exponential(length=0.5), grid, **options), count, seed=seed)


def summary(field):
    return {"top": field.max(), "profile": 2 * field, "number": int(field.realization), "pair": [1, field.x[-1]]}


def test_map_gives_numbers_arrays_and_dicts_lazily():
    members, calls = members_of().refine(1), []
    mapped = members.map(lambda field: calls.append(1) or float(field.sum()))
    assert len(calls) == 1
    np.testing.assert_allclose(mapped, members[:].sum("x"))
    outputs = members.map(summary).compute()
    xr.testing.assert_equal(outputs.profile, 2 * members[:])
    assert outputs.number.values.tolist() == list(range(40))
    assert outputs.pair.shape == (40, 2)


@pytest.mark.slow
def test_a_run_stores_each_output_with_its_statistics(tmp_path):
    members_of(25).run(tmp_path, model=summary)
    run, top = members_of().run(tmp_path, model=summary), members_of()[:].max("x").values
    assert np.array_equal(run.outputs().top, top)
    assert np.array_equal(xr.open_zarr(tmp_path / "model/level0.zarr").top, top)
    found = run.model_statistics()
    assert [found.top_mean, found.top_variance, found.top_stderr] == pytest.approx(
        [top.mean(), top.var(ddof=1), stats.sem(top)]
    )
    np.testing.assert_allclose(found.top_running_mean, [top[:count].mean() for count in found.samples.values])


@pytest.mark.slow
@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.nan, lambda: "text", lambda: None])
def test_a_failure_names_its_realization_and_keeps_what_came_before(tmp_path, failure):
    members = members_of().refine(1)
    with pytest.raises(en.RunError, match="realization 23 at level 1"):
        members.run(tmp_path, model=lambda field: failure() if field.realization == 23 else field.max())
    assert en.open_run(tmp_path).outputs().sizes["realization"] == en.open_run(tmp_path).realizations == 23
    with pytest.raises(en.InputError, match="other outputs for realization 0"):
        members.run(tmp_path, model=lambda field: field.min())
    assert np.array_equal(members.run(tmp_path, model=lambda field: field.max()).outputs().output, members[:].max("x"))


def test_a_model_that_writes_to_its_input_harms_nothing(tmp_path):
    def spoil(field):
        field.values[:] = 0
        return 1

    found = members_of().run(tmp_path, model=spoil).statistics()
    np.testing.assert_allclose(found.variance, members_of()[:].var("realization", ddof=1))


def test_the_solver_gives_the_means_of_layers():
    values = np.exp(np.sin(np.arange(9.0)))
    across = xr.DataArray(np.tile(values, (9, 1)), {"y": np.arange(9) / 2, "x": np.arange(9)})
    assert darcy(across)["permeability"] == pytest.approx(8 / np.trapezoid(1 / values))
    assert darcy(across.copy(data=across.values.T))["permeability"] == pytest.approx(np.trapezoid(values) / 8)


@pytest.mark.slow
def test_darcy_in_one_dimension_has_the_harmonic_mean():
    resistance = (
        1
        / members_of(3000, grid=en.Grid(x=np.linspace(0, 1, 17)), transform="lognormal").map(darcy).permeability.values
    )
    assert abs(resistance.mean() - np.exp(0.5)) < 4 * stats.sem(resistance) < abs(resistance.mean() - 1)


@pytest.mark.slow
def test_darcy_across_a_square_has_the_geometric_mean():
    field = en.RandomField(en.Matern(nu=1.5, length=0.2), en.Grid(x=LINE.x, y=LINE.x), mean=-2, transform="lognormal")
    found = en.Ensemble(field, 1, seed=3).multilevel(darcy, rmse=0.015, output="log_permeability", max_level=4)
    assert found.attrs["converged"]
    assert abs(found.estimate + 2) < 3 * found.rmse
    assert (found.consistency[1:] < 1).all()
    assert found.beta > 2


def roughness(field):
    """The mean square of the piecewise linear field. It tends to the variance, 1, in proportion to the step."""
    values = field.values
    return (values[:-1] ** 2 + values[:-1] * values[1:] + values[1:] ** 2).mean() / 3


@pytest.mark.slow
def test_the_multilevel_error_stays_within_what_is_asked():
    found = [members_of(seed=seed).multilevel(roughness, rmse=0.05, initial_samples=32) for seed in range(40)]
    squares = np.array([float(item.estimate - 1) ** 2 for item in found])
    assert squares.mean() < 0.05**2 + 2 * stats.sem(squares)
    coarsest = np.array([float(item["mean"][0] - 1) ** 2 for item in found])
    assert coarsest.mean() > 0.05**2 + 2 * stats.sem(coarsest)
    assert np.median([item.gamma.notnull() and item.beta for item in found]) == pytest.approx(2, abs=0.4)


def test_a_last_difference_that_is_zero_by_chance_does_not_hide_the_bias():
    noise = np.tile([-1.0, 1.0], 50)

    def bias(last):
        """The differences halve from level to level, and the last has a standard error of its true size."""
        levels = (1.0, 0.1), (0.02, 0.05), (last, 0.1)
        terms = [Term.of(mean + spread * noise, 0 * noise) for mean, spread in levels]
        options = MultilevelOptions(rmse=0.1)
        return table(terms, options, np.ones(3), [1.0] * 3, True).variables["bias"][1]

    assert bias(0.01) == pytest.approx(0.01)
    assert bias(1e-7) > 0.001


def test_too_much_bias_is_said_plainly():
    found = members_of().multilevel(roughness, rmse=0.03, max_level=1)
    assert not found.attrs["converged"]
    assert "Raise max_level" in found.attrs["statement"]


@pytest.mark.slow
def test_levels_have_their_own_samples_and_an_estimate_resumes(tmp_path):
    options, calls = {"rmse": 0.04}, []

    def tiring(field):
        calls.append(1)
        return 1 / (len(calls) < 600) * roughness(field)

    with pytest.raises(en.RunError, match="ZeroDivisionError"):
        members_of().run(tmp_path, model=tiring, multilevel=options, workers=1)
    resumed = members_of().run(tmp_path, model=roughness, multilevel=options).multilevel()
    straight = members_of().multilevel(roughness, **options)
    xr.testing.assert_allclose(
        resumed[["estimate", "samples", "kurtosis"]], straight[["estimate", "samples", "kurtosis"]], rtol=1e-10
    )
    base, pairs = (xr.open_zarr(tmp_path / f"multilevel/level{level}.zarr").load() for level in (0, 1))
    count = pairs.sizes["realization"]
    assert (
        abs(np.corrcoef(base.fine[:count], pairs.coarse)[0, 1])
        < 4 / np.sqrt(count)
        < np.corrcoef(pairs.fine, pairs.coarse)[0, 1]
    )
    assert float(resumed.kurtosis[1]) == pytest.approx(stats.kurtosis(pairs.fine - pairs.coarse, fisher=False))


@pytest.mark.parametrize("code", ["K * field.sum()", "inner(field)", "float(field.max() > 1 + TABLE['step'])"])
def test_a_change_in_what_the_model_reads_is_refused(tmp_path, code):
    scope = {"K": 1, "TABLE": {"step": 0.0}}
    exec(f"def inner(field): return K * field.sum()\ndef model(field): return {code}", scope)
    members_of(60).run(tmp_path, model=scope["model"], report=False)
    scope.update(K=1000, TABLE={"step": 0.2})
    with pytest.raises(en.InputError, match="other outputs"):
        members_of(60).run(tmp_path, model=scope["model"], report=False)


def test_coordinates_that_differ_between_realizations_are_refused(tmp_path):
    with pytest.raises(en.RunError, match="other coordinates"):
        members_of().map(lambda field: field.sortby(field)).compute()
    with pytest.raises(en.RunError, match="other coordinates"):
        members_of().run(tmp_path, model=lambda field: field.sortby(field))


@pytest.mark.slow
def test_an_event_that_the_first_samples_miss_is_found():
    def rare(field):
        return float(field.values[0] > 2.5)

    assert not members_of().multilevel(rare, 1.0, initial_samples=8).estimate
    found = members_of().multilevel(rare, 0.001, initial_samples=8)
    assert abs(found.estimate - stats.norm.sf(2.5)) < 0.003


def test_a_model_that_never_varies_is_not_called_converged():
    found = members_of().multilevel(lambda field: 0.0, 0.05)
    assert (found.attrs["converged"], found.attrs["statement"][:19]) == (0, "Every sample gave 0")


def test_a_first_level_that_cannot_fit_is_refused_before_anything_is_written(tmp_path):
    members, options = members_of(grid=en.Grid(x=range(9), y=range(9))), {"rmse": 1, "min_level": 18, "max_level": 20}
    with pytest.raises(en.InputError, match="min_level needs"):
        members.run(tmp_path / "run", model=np.mean, multilevel=options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_what_a_model_prints_stays_out_of_the_results(tmp_path):
    (tmp_path / "loud.py").write_text("import os\ndef f(a):\n    print('ONE')\n    return os.system('echo TWO')")
    (tmp_path / "w.toml").write_text(
        'realizations = 2\ngrid.x = [0, 1]\ncovariance.model = "nugget"\nmodel.function = "loud.py:f"'
    )
    command = [sys.executable, "-m", "ensemble", "run", "w.toml", "--json"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(ended.stdout)["finished"] == 2
    assert ended.stderr.count("ONE") == ended.stderr.count("TWO") == 2  # two threads may print on one line
