"""Grids and points in longitude and latitude."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from tests.support.exact import sampled_covariance

MODEL = en.Exponential(length=3000.0) + en.Nugget(variance=0.25)
GLOBE = en.Grid(lon=np.arange(0, 361, 45), lat=np.arange(-90, 91, 30))


def chords(lon, lat):
    """By the haversine formula, which shares nothing with the package's Cartesian positions."""
    lon, lat = np.radians(lon), np.radians(lat)
    haversine = np.sin((lat - lat[:, None]) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371 * np.sqrt(haversine)


def wanted(lon, lat):
    distances = chords(lon, lat)
    return np.exp(-distances / 3000) + 0.25 * (distances < 1e-6)


@pytest.mark.parametrize(
    "lon", [range(0, 361, 60), range(-180, 180, 60), [170, 175, 180, -175, -170], [10, 0, 350], [3.0, 20.0, 90.0]]
)
def test_fields_have_the_covariance_along_the_chord(lon):
    lat = [-90, -50, 0, 10, 90]
    columns = [axis.ravel() for axis in np.meshgrid(lon, lat)]
    for domain in (en.Grid(lon=lon, lat=lat), en.Points(lon=columns[0], lat=columns[1])):
        assert_allclose(sampled_covariance(en.RandomField(MODEL, domain).sampler), wanted(*columns), atol=1e-9)


def test_labels_follow_the_cf_conventions_and_keep_the_longitudes_as_given():
    grid = en.Grid(lon=[170, 180, -170], lat=[5, 0], crs="EPSG:4326")
    fields = en.Ensemble(en.RandomField(MODEL, grid), 2, seed=1).to_xarray().field
    assert fields.dims == ("realization", "lat", "lon")
    assert_array_equal(fields.lon, [170, 180, -170])
    assert (fields.lon.units, fields.lon.axis, fields.lat.standard_name) == ("degrees_east", "X", "latitude")
    assert_array_equal(en.Grid(lon={"start": 170, "stop": -170, "step": 10}, lat=[0]).lon, [170, 180, 190])


def test_degrees_given_as_x_and_y_stay_on_a_plane():
    matrix = en.Exponential(length=100.0).matrix(en.Grid(x=[0, 360], y=[90], units="degrees"))
    assert matrix[0, 1] == pytest.approx(np.exp(-3.6))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(-1800, 1800), st.sampled_from([0.1, 0.25, 1 / 3, -0.7]), st.sampled_from([-360, 0, 360]))
def test_nodes_are_found_under_any_of_their_longitudes(tenths, step, turn):
    grid = en.Grid(lon=tenths / 10 + step * np.arange(7), lat=[-89.9, 0.3, 45])
    lon, lat = grid.node_coordinates()
    assert_array_equal(grid.nodes_at(grid.to_positions([lon + turn, lat])), np.arange(grid.size))
    assert (grid.nodes_at(grid.to_positions([lon + turn + 1e-4, lat])) == -1).all()


@pytest.mark.parametrize("domain", [GLOBE, en.Points(lon=[0, 45, 315, 100], lat=[0, 30, 30, 90])])
def test_observations_and_mean_functions_are_in_degrees(domain):
    table = {"Longitude": [-45.0, 20.0, 10.0], "Latitude": [30.0, 10.0, 90.0], "value": [1.0, -2.0, 0.5]}
    field = en.RandomField(MODEL, domain, mean=lambda lat: lat / 100, observations=table)
    lon, lat = domain.node_coordinates()
    matrix = wanted(np.append(table["Longitude"], lon), np.append(table["Latitude"], lat))
    misfits = np.subtract(table["value"], np.divide(table["Latitude"], 100))
    kriged = lat / 100 + matrix[3:, :3] @ np.linalg.solve(matrix[:3, :3], misfits)
    members = en.Ensemble(field, 4, seed=1)
    assert_allclose(members.statistics().mean_target.values.ravel(), kriged, atol=1e-9)
    assert_allclose(members[0].values.ravel()[lat == 90], 0.5, atol=1e-7)


def test_a_mean_array_is_interpolated_across_the_seam():
    grid = en.Grid(lon=[170, 180, -170], lat=[0, 10])
    table = {"lon": [-175.0], "lat": [5.0], "value": [25.0]}
    field = en.RandomField(MODEL, grid, mean=[[10, 20, 30]] * 2, observations=table)
    assert_allclose(en.Ensemble(field, 2, seed=1).statistics().mean_target, [[10, 20, 30]] * 2)


def test_a_run_on_the_globe_extends_and_keeps_its_statistics(tmp_path):
    table = {"lon": [20.0], "lat": [10.0], "value": [2.0]}
    field = en.RandomField(MODEL, GLOBE, mean=0.0, transform="lognormal", observations=table)
    for count in (3, 6):
        members = en.Ensemble(field, count, seed=1)
        run = members.run(tmp_path / "run", report=False, model=lambda field: float(field.sel(lat=90, lon=0)))
    assert_array_equal(run.fields().field, members.to_xarray().field)
    matrix = members.statistics(matrix=[[-45, 30], [0, 0]])
    assert (list(matrix.node_lon.values), list(matrix.node_lat.values)) == ([315, 0], [30, 0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: en.Grid(lon=[0, 1]), "lat is missing"),
        (lambda: en.Grid(lon=[0, 1], lat=[0, 1], z=[0, 1]), "z cannot be combined"),
        (lambda: en.Points(lon=[50], lat=[120]), "swapped"),
        (lambda: en.Grid(lon=[181000, 182000], lat=[0]), "Projected"),
        (lambda: en.Grid(lon=[0, 1], lat=[0, 1], crs="EPSG:28992"), "not in degrees"),
        (lambda: en.Grid(lon=[0, 1], lat=[0, 1], units="m"), "always in degrees"),
        (lambda: en.RandomField(en.Exponential(length=(1, 2)), GLOBE), "same in all directions"),
        (lambda: en.RandomField(en.Gaussian(length=1, separable=True), GLOBE), "same in all directions"),
        (lambda: en.RandomField(en.BrownianMotion(), GLOBE), "not defined on the sphere"),
        (lambda: en.RandomField(MODEL, GLOBE, observations={"lon": [0], "lat": [99], "value": [1]}), "swapped"),
    ],
)
def test_what_has_no_meaning_on_the_sphere_is_refused(make, words):
    with pytest.raises(en.InputError, match=words):
        make()
