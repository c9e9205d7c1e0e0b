"""Under a nugget, different values at one place are separate samples. Against dense kriging with a nugget by row."""

import numpy as np
import pytest
from kriged import Probe, sampled_moments
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import ensemble as en

LENGTH, NUGGET = 1.5, 0.3
MODEL = en.Exponential(length=LENGTH) + en.Nugget(variance=NUGGET)
PLANE = en.Grid(x=np.linspace(0, 4, 9), y=np.linspace(0, 2, 5))
# Three samples at a node, two between nodes, two at a node of level 1 and two at a corner. The last is alone at a node.
TABLE = {
    "x": np.array([1, 1, 2.1, 1, 2.1, 3.25, 3.25, 4, 4, 3]),
    "y": np.array([1, 1, 0.7, 1, 0.7, 1.5, 1.5, 2, 2, 0.5]),
    "value": np.array([1, 3, -1, 1, 0.5, 0.2, 0.9, -0.3, 0.6, 2]),
}


def dense_moments(nodes, places, values):
    """Simple kriging with the mean 0. Only the last sample shares its nugget with a node."""
    matrix = np.exp(-cdist(places, places) / LENGTH) + NUGGET * np.eye(len(places))
    cross = np.exp(-cdist(places, nodes) / LENGTH)
    cross[-1] += NUGGET * (cdist(places[-1:], nodes)[0] == 0)
    weights = np.linalg.solve(matrix, cross)
    prior = np.exp(-cdist(nodes, nodes) / LENGTH) + NUGGET * np.eye(len(nodes))
    return values @ weights, prior - cross.T @ weights


@pytest.mark.parametrize(
    ("domain", "method", "levels", "origin"),
    [
        ("grid", "auto", 0, 0.0),
        ("grid", "circulant", 0, 0.0),
        ("grid", "auto", 1, 0.0),
        ("grid", "auto", 0, 6e6),
        ("points", "cholesky", 0, 0.0),
        ("points", "scattered", 0, 0.0),
    ],
)
def test_as_dense_kriging(domain, method, levels, origin):
    grid = en.Grid(x=PLANE.x + origin, y=PLANE.y + origin)
    grid = grid if domain == "grid" else en.Points(*grid.positions())
    table = TABLE | {axis: TABLE[axis] + origin for axis in "xy"}
    members = en.Ensemble(en.RandomField(MODEL, grid, 0.0, method, observations=table), 1, seed=0).refine(levels)
    nodes = np.column_stack(members.grid.positions())
    expected = dense_moments(nodes, np.column_stack([table["x"], table["y"]]), table["value"])
    for sampled, wanted in zip(sampled_moments(members), expected, strict=True):
        assert_allclose(sampled, wanted, rtol=0, atol=1e-5)
    assert members[0].values.flat[np.argmin(np.hypot(*(nodes - origin - [3, 0.5]).T))] == 2


def test_by_tiles():
    values = en.Ensemble(en.RandomField(MODEL, PLANE, 0.0, "tiled", observations=TABLE), 100, seed=1)[:].sel(x=1, y=1)
    mean, variance = dense_moments([[1, 1]], np.column_stack([TABLE["x"], TABLE["y"]]), TABLE["value"])
    assert values.mean() == pytest.approx(mean[0], abs=4 * np.sqrt(variance[0, 0] / 100))
    assert values.var() == pytest.approx(variance[0, 0], rel=4 * np.sqrt(2 / 100))


def test_on_the_globe_with_its_pole():
    grid = en.Grid(lon=[0.0, 90, 180, 270], lat=[0.0, 45, 90])
    table = {"lon": [0, 90, 90, 90], "lat": [90, 90, 45, 45], "value": np.array([1.0, 3, 0, -1])}
    model = en.Exponential(length=5000) + en.Nugget(variance=NUGGET)
    places = np.column_stack(en.Points(lon=table["lon"], lat=table["lat"]).positions())
    matrix = np.exp(-cdist(places, places) / 5000) + NUGGET * np.eye(4)
    cross = np.exp(-cdist(places, np.column_stack(grid.positions())) / 5000)
    mean, _ = sampled_moments(en.Ensemble(en.RandomField(model, grid, 0.0, observations=table), 1))
    assert_allclose(mean, table["value"] @ np.linalg.solve(matrix, cross), atol=1e-6)


def test_cross_validation_predicts_a_sample_from_the_others_at_its_place():
    check = en.RandomField(MODEL, PLANE, 0.0, observations=TABLE).cross_validate()
    places = np.column_stack([TABLE["x"], TABLE["y"]])
    inverse = np.linalg.inv(np.exp(-cdist(places, places) / LENGTH) + NUGGET * np.eye(10))
    assert_allclose(check.variance, 1 / inverse.diagonal())
    assert_allclose(check.error, inverse @ TABLE["value"] / inverse.diagonal())
    assert_array_equal(check.x, TABLE["x"])


def test_the_variables_of_a_row_share_its_nugget():
    sills = np.array([[1.0, 0.6], [0.6, 2.0]])
    nuggets = np.array([[0.3, -0.2], [-0.2, 0.4]])
    model = en.Exponential(length=LENGTH, variance=sills) + en.Nugget(variance=nuggets)
    # At x = 1, b has one value, so that row is the node's. At x = 2.2 and x = 3 both variables are repeated.
    x = np.array([1, 1, 2.2, 2.2, 3, 3, 3])
    columns = np.array([[1, 2, 0, 1, -1, 0.5, np.nan], [np.nan, 0.5, 1, -1, 2, np.nan, 1]])
    grid = en.Grid(x=np.arange(5.0))
    field = en.RandomField(
        model, grid, 0.0, variables=["a", "b"], observations={"x": x, "a": columns[0], "b": columns[1]}
    )
    places = np.append(x, grid.x)
    samples = np.array([0, 1, 2, 3, 4, 5, 6, 7, 1, 8, 9, 10])
    joint = np.kron(sills, np.exp(-np.abs(places[:, None] - places) / LENGTH))
    joint += np.kron(nuggets, samples[:, None] == samples)
    values = np.pad(columns, ((0, 0), (0, 5)), constant_values=np.nan).ravel()
    observed, nodes = np.flatnonzero(~np.isnan(values)), np.r_[7:12, 19:24]
    weights = np.linalg.solve(joint[np.ix_(observed, observed)], joint[np.ix_(observed, nodes)])
    generator, probe = en.Ensemble(field, 1)._generator, Probe({})
    generator.realize(probe, 1, 0)
    rows = generator.realize(probe, 1 + sum(probe.sizes.values()), 0)[0].reshape(-1, 10)
    assert_allclose(rows[0], values[observed] @ weights, atol=1e-7)
    expected = joint[np.ix_(nodes, nodes)] - joint[np.ix_(nodes, observed)] @ weights
    assert_allclose((rows[1:] - rows[0]).T @ (rows[1:] - rows[0]), expected, atol=1e-7)


def test_without_a_nugget_both_rows_are_named():
    with pytest.raises(en.InputError, match=r"1 in row 1 and 3 in row 2 .* add a nugget"):
        en.RandomField(en.Exponential(length=1) + en.Nugget(variance=0), PLANE, observations=TABLE)


def test_a_row_that_is_written_twice_counts_once_and_is_honoured():
    field = en.RandomField(MODEL, PLANE, observations={"x": [1, 1], "y": [1, 1], "value": [2, 2]})
    assert en.Ensemble(field, 1)[0].sel(x=1, y=1) == pytest.approx(2)
