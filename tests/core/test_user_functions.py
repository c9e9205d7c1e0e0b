"""Means and transforms whose values depend on what else they are asked for, and other near misses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensemble as en

GRID, COVARIANCE = en.Grid(x=np.linspace(0, 1, 11), y=np.linspace(1, 0, 11)), en.Exponential(length=0.3)
WELLS = pd.DataFrame({"x": [0.3, 0.55], "y": [0.7, 0.52], "value": [1.0, 2.0]})


@pytest.mark.parametrize("mean", [lambda x: x - x.mean(), lambda y: y / (1 + y.max())])
def test_a_mean_that_is_not_pointwise_serves_its_own_grid_alone(mean):
    members = en.Ensemble(en.RandomField(COVARIANCE, GRID, mean=mean), 1)
    with pytest.raises(en.InputError, match="depends on the other places"):
        members.refine(1)
    with pytest.raises(en.InputError, match="depends on the other places"):
        en.RandomField(COVARIANCE, GRID, mean=mean, observations=WELLS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": lambda f: f - f.mean()}, "element by element"),
        ({"transform": lambda f: (f - f.mean()) / f.std()}, "element by element"),
        ({"transform": np.log}, "-inf for the mean"),
        ({"mean": lambda z: z}, "takes z, but the grid has only x, y"),
    ],
)
def test_a_function_that_cannot_serve_is_refused_at_once(options, message):
    with pytest.raises(en.InputError, match=message):
        en.RandomField(COVARIANCE, GRID, **options)


def test_a_mean_with_an_axis_reversed_is_turned_round():
    mean = xr.DataArray(GRID.y[::-1], {"y": GRID.y[::-1]})
    found, wanted = (en.Ensemble(en.RandomField(COVARIANCE, GRID, mean=m), 1, 1)[0] for m in (mean, lambda y: y))
    xr.testing.assert_equal(found, wanted)


def test_an_observation_in_single_precision_finds_its_node():
    field = en.RandomField(COVARIANCE + en.Nugget(variance=0.5), GRID, observations=WELLS.astype("float32"))
    np.testing.assert_allclose(en.Ensemble(field, 3, seed=1)[:][:, 3, 3], 1)


@pytest.mark.slow
def test_an_export_does_not_overwrite_the_run(cli, tmp_path):
    en.Ensemble(en.RandomField(COVARIANCE, GRID), 2).run(tmp_path / "a", report=False)
    cli("export", tmp_path / "a", "--to", tmp_path / "a/run.json", "--format", "netcdf", status=2)
    assert en.open_run(tmp_path / "a").realizations == 2
