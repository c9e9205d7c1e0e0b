"""Rotated grids, against dense kriging in map coordinates."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from map_kriging import exponential, kriged, law_of, turned
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

ORIGIN = (5e5, 4e6)
X = np.arange(7) * 20.0
Y = np.arange(5) * 30.0
GRID = en.Grid(x=X, y=Y, origin=ORIGIN, rotation=25)
NODES = turned(*np.meshgrid(X, Y), ORIGIN, 25)
WELLS = turned(np.array([13.0, 40.0, 101.0, -20.0]), np.array([17.0, 60.0, 88.0, 50.0]), ORIGIN, 25)
VALUES = np.array([1.0, -0.5, 0.3, 2.0])
TABLE = {"x": WELLS[:, 0], "y": WELLS[:, 1], "value": VALUES}
MODEL = en.Exponential(length=(90, 25), angle=70)
DENSE = exponential((90, 25), 70)


def plane(x, y):
    return 0.01 * (x - ORIGIN[0]) - 0.02 * (y - ORIGIN[1])


def first(grid=GRID, **options):
    return en.Ensemble(en.RandomField(MODEL, grid, **options), 2, seed=1)[0]


def test_fields_have_map_coordinates():
    field = first()
    assert field.dims == field.easting.dims == ("y", "x")
    assert_allclose(np.column_stack([field.easting.values.ravel(), field.northing.values.ravel()]), NODES, rtol=1e-15)
    assert en.Grid.like(field) == GRID != en.Grid(x=X, y=Y)


@pytest.mark.parametrize("model", [MODEL, en.Custom(lambda dx, dy: MODEL(dx, dy))])
def test_wells_angles_and_functions_are_on_the_map(model):
    mean, covariance = law_of(en.RandomField(model, GRID, mean=plane, observations=TABLE))
    expected, among = kriged(DENSE, NODES, WELLS, VALUES - plane(*WELLS.T))
    assert_allclose(mean, expected + plane(*NODES.T), atol=1e-6)
    assert_allclose(covariance, among, atol=1e-6)
    assert_allclose(model.matrix(GRID), DENSE(NODES, NODES), atol=1e-9)


def test_a_trend_along_one_axis_follows_the_map():
    mean, covariance = law_of(en.RandomField(MODEL, GRID, mean=en.Trend(degree=(0, 1)), observations=TABLE))
    expected, among = kriged(DENSE, NODES, WELLS, VALUES, lambda at: [at[:, 0] ** 0, at[:, 1] - ORIGIN[1]])
    assert_allclose(mean, expected, atol=1e-6)
    assert_allclose(covariance, among, atol=1e-6)


def test_a_model_that_is_not_stationary_takes_map_coordinates():
    def growing(x1, y1, x2, y2):
        return np.sqrt((x1 - 499e3) * (x2 - 499e3)) * np.exp(-np.hypot(x1 - x2, y1 - y2) / 50) / 1e3

    _, covariance = law_of(en.RandomField(en.Custom(growing, stationary=False), GRID))
    assert_allclose(covariance, growing(*NODES.T[:, :, None], *NODES.T), atol=1e-6)


def test_several_variables_with_a_model_that_has_no_angle():
    model = en.BrownianMotion(start=-200.0, variance=[[2.0, 1.0], [1.0, 3.0]])
    field = en.RandomField(model, en.Grid(x=X, y=Y, rotation=25), variables=["a", "b"])
    target = en.Ensemble(field, 3, seed=1).statistics().b_variance_target
    assert_allclose(target.values.ravel(), 3 * (turned(*np.meshgrid(X, Y), (0, 0), 25) + 200).prod(axis=1))


def test_a_table_of_the_grids_own_nodes_is_read_by_easting_and_northing():
    grid = en.Grid(x=X, y=Y, rotation=25)
    source = first(grid)
    rows = source.to_dataframe("value").reset_index().iloc[[3, 17, 30]]
    field = first(grid, observations=rows.assign(value=[1.0, 2.0, 3.0]))
    assert_array_equal(field.values.ravel()[[3, 17, 30]], [1, 2, 3])


def test_wells_along_the_grids_own_axes_are_refused():
    with pytest.raises(en.InputError, match="anywhere near the grid"):
        first(observations={"x": [20.0], "y": [30.0], "value": [1.0]})


def test_a_labelled_map_is_read_on_the_map_and_own_axes_as_they_are():
    east = ORIGIN[0] + np.arange(-100, 200, 0.5)
    north = ORIGIN[1] + np.arange(200, -50, -0.5)
    on_map = xr.DataArray(plane(east, north[:, None]), {"y": north, "x": east})
    plain = first()
    assert_allclose((first(mean=on_map) - plain).values.ravel(), plane(*NODES.T), atol=0.008)
    assert_allclose(first(mean=plain.T.isel(x=slice(None, None, -1))), 2 * plain)
    assert_allclose(first(mean=xr.DataArray(plain.values, {"y": Y, "x": X})), 2 * plain)
    for other in (en.Grid(x=X, y=Y), en.Grid(x=X, y=Y, origin=ORIGIN, rotation=26)):
        with pytest.raises(en.InputError, match="turned by 25"):
            first(other, mean=plain)


@pytest.mark.slow
def test_targets_refinement_and_fields_from_elsewhere_keep_the_angle():
    members = en.Ensemble(en.RandomField(MODEL, GRID), 20, seed=1)
    along_x = DENSE(NODES[:1], NODES[:3])[0]
    for statistics in (members.statistics(), en.statistics(members.to_xarray().compute(), covariance=MODEL)):
        assert_allclose(statistics.covariance_target.sel(direction="x")[:3], along_x, atol=1e-9)
    fine = turned(*np.meshgrid(GRID.refined().x, GRID.refined().y), ORIGIN, 25)
    mean, covariance = law_of(en.RandomField(MODEL, GRID, observations=TABLE, mean=0.0), levels=1)
    expected, among = kriged(DENSE, fine, WELLS, VALUES)
    assert_allclose(mean, expected, atol=1e-5)
    assert_allclose(covariance, among, atol=1e-5)
    refined = en.refine(members[0], MODEL, seed=2)
    assert_allclose(refined.easting.values.ravel(), fine[:, 0])
    upright = xr.DataArray(members[0].values, {"y": Y, "x": X})
    assert_allclose(refined, en.refine(upright, en.Exponential(length=(90, 25), angle=45), seed=2), atol=1e-9)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-360, 360), st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
def test_each_node_is_found_at_its_map_coordinates(rotation, east, north):
    grid = en.Grid(x=X / 7, y=Y[::-1] / 3, origin=(east, north), rotation=rotation)
    places = turned(*np.meshgrid(grid.x, grid.y), (east, north), rotation)
    assert_array_equal(grid.nodes_at(grid.to_positions(list(places.T))), np.arange(grid.size))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X, "rotation": 3}, "rotation places x and y"),
        ({"lon": [0, 1], "lat": [0, 1], "origin": (1, 2)}, "origin places x and y"),
        ({"x": X, "y": Y, "origin": (1, 2, 3)}, "easting and the northing"),
    ],
)
def test_bad_frames_are_refused(arguments, message):
    with pytest.raises(en.InputError, match=message):
        en.Grid(**arguments)
