"""Coordinates count to the precision that they were written with."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en

SINGLE = (10 + 0.025 * np.arange(200)).astype("f4")
ROUNDED = np.round(10 + np.arange(200) / 120, 6)
MODEL = en.Exponential(length=0.5, variance=0.5) + en.Nugget(variance=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "place"),
    [
        (SINGLE[:40], float(SINGLE[13])),
        (SINGLE[:40], 10.325),
        (10 + 0.025 * np.arange(40), float(SINGLE[13])),
        (ROUNDED[:40], ROUNDED[13]),
    ],
)
def test_an_observation_at_a_node_is_met_there(nodes, place):
    field = en.RandomField(MODEL, en.Grid(x=nodes, y=nodes), observations={"x": [place], "y": [place], "value": [2.0]})
    members = en.Ensemble(field, 3, seed=1)
    assert members[:].values[:, 13, 13] == pytest.approx(2.0, abs=1e-12)


def test_an_observation_at_a_new_node_or_a_point_is_met_there():
    grid = en.Grid(x=SINGLE[:40])
    table = {"x": [grid.refined().x[27]], "value": [2.0]}
    members = en.Ensemble(en.RandomField(MODEL, grid, 0.0, observations=table), 3, seed=1).refine()
    assert members[:].values[:, 27] == pytest.approx(2.0, abs=1e-5)
    field = en.RandomField(MODEL, en.Points(x=SINGLE[:40]), observations={"x": [10.325], "value": [2.0]})
    assert en.Ensemble(field, 3, seed=1)[:].values[:, 13] == pytest.approx(2.0, abs=1e-12)


def test_an_observation_beside_a_node_leaves_its_nugget_free():
    field = en.RandomField(MODEL, en.Grid(x=SINGLE[:40]), observations={"x": [10.3251], "value": [2.0]})
    assert en.Ensemble(field, 50, seed=1)[:].values[:, 13].std() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [SINGLE, ROUNDED], ids=["single", "rounded"])
def test_rounded_axes_are_even_wherever_they_come_back(nodes):
    members = en.Ensemble(en.RandomField(MODEL, en.Grid(x=nodes, y=nodes)), 4, seed=1)
    again = en.Grid.like(members[0])
    assert again.steps == pytest.approx(members.grid.steps, rel=1e-6)
    assert_array_equal(again.x, nodes)
    assert en.RandomField(MODEL, again).sampler.name == "multiscale"  # which needs even axes
    assert en.refine(members[0][:70, :70], MODEL).shape == (139, 139)
    assert "spectrum" in en.statistics(members[:], spectrum=True)


@given(st.floats(-500, 500), st.floats(0.05, 50), st.integers(3, 300), st.sampled_from(["%.5f", "%.8g", "%.7e", "f4"]))
def test_any_even_axis_stays_even_when_it_is_written(start, step, size, form):
    nodes = start + step * np.arange(size)
    written = nodes.astype("f4").astype(float) if form == "f4" else np.array([float(form % node) for node in nodes])
    assert en.Grid(x=written).steps == pytest.approx((step,), rel=2e-3)


@pytest.mark.parametrize(
    "nodes",
    [
        [0, 33, 67, 100],
        [0.0, 0.1, 0.2, 0.31, 0.4],
        5_812_000.5 + np.array([0, 25, 50, 76, 101]),
        ROUNDED + 1e-5 * (np.arange(200) == 77),
    ],
)
def test_an_uneven_axis_stays_uneven(nodes):
    assert en.Grid(x=nodes).steps is None


def test_a_dense_method_takes_the_coordinates_as_written_as_it_always_did():
    covariance, nodes = en.Exponential(length=0.5), ROUNDED[:30]
    on_grid, on_points = (en.RandomField(covariance, kind(x=nodes), method="cholesky") for kind in (en.Grid, en.Points))
    assert_array_equal(en.Ensemble(on_grid, 1, seed=1)[0], en.Ensemble(on_points, 1, seed=1)[0])
