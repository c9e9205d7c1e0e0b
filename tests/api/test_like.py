"""Grids like an xarray object, and realizations with its names, order and coordinates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en

ERA5 = Path(__file__).parents[3] / "shared/data/era5-members.nc"
LON = np.arange(0.0, 360, 60)
LAT = np.array([-30.0, 0, 30, 60])
X = np.array([0.0, 4, 5, 9])
Y = np.array([1.0, 0, 7, 3])


def members(grid, count=3, **options):
    covariance = options.pop("covariance", en.Exponential(length=3000.0 if grid.is_spherical else 3.0))
    return en.Ensemble(en.RandomField(covariance, grid, **options), count, seed=1)


def forecast():
    coordinates = {
        "number": [1, 2, 3],
        "time": pd.date_range("2020", periods=2),
        "latitude": ("latitude", LAT, {"units": "degrees_north"}),
        "longitude": LON,
    }
    return xr.DataArray(np.ones((3, 2, 4, 6)), coordinates, name="t").assign_coords(level=850)


def site(**names):
    values = np.ones((2, 2, 3, 4))
    values[:, :, 0, 1] = values[0, :, 2, 2] = values[:, 0, 1, 1] = np.nan
    mapping = {key: value for key, value in pyproj.CRS(32631).to_cf().items() if key != "crs_wkt"}
    variables = {
        "k": (("time", "depth", "northing", "easting"), values, {"grid_mapping": "map"}),
        "map": ((), 0, mapping),
    }
    return xr.Dataset(variables, {"depth": [1.0, 2], "northing": [9.0, 6, 3], "easting": X}).rename(names)


@pytest.fixture(scope="module")
def on_the_globe():
    return members(en.Grid(lon=LON, lat=LAT))


@pytest.mark.parametrize("data", [site(), site(easting="x", northing="y", depth="z"), forecast().to_dataset()])
def test_a_dataset_gives_the_grid_of_its_file(tmp_path, data):
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    grid = en.Grid.like(tmp_path / "a.nc")
    assert grid.is_spherical or (grid.crs and (~grid.mask).sum() == 3)
    options = {"mask": "gaps"} if "x" in data.dims else {}
    assert en.Grid.like(data, **options) == en.Grid.like(data.chunk(time=1), **options) == grid
    with xr.open_dataset(tmp_path / "a.nc", decode_coords="all") as opened:
        (name,) = opened.data_vars
        assert en.Grid.like(opened[name], **options) == en.Grid.like(opened, variable=name) == grid


@pytest.mark.slow
def test_what_the_releases_took_keeps_its_axes_and_its_runs(tmp_path, caplog):
    data = site(easting="x", northing="y")
    assert en.Grid.like(data).names == ("x", "y")
    assert "left out 'depth'" in caplog.text
    assert 'give mask="gaps"' in caplog.text
    assert en.Grid.like(data).mask is None
    assert_array_equal(
        en.Grid.like(data, mask="gaps").mask, data.k.notnull().any(["time", "depth"]).transpose("y", "x")
    )
    released = members(en.Grid(x=data.x.values, y=data.y.values), method="cholesky")
    released.run(tmp_path, report=False)
    extended = members(en.Grid.like(data), 4, method="cholesky").run(tmp_path, report=False)
    assert_array_equal(extended.fields().field[:3], released[:])
    assert extended.fields().field[3].notnull().all()


def test_changes_and_empty_templates():
    section = site().k.isel(northing=1, time=0, drop=True)
    assert_array_equal(en.Grid.like(section, y=[0, 1, 2]).mask[:, 2], section.notnull())
    assert en.Grid.like(section, x=[0, 1]).shape == (2, 2)
    assert en.Grid.like(section * np.nan).mask is None


@settings(max_examples=10)
@given(st.permutations(forecast().dims), st.permutations(range(4)), st.permutations(range(3)), st.booleans())
def test_any_order_of_dimensions_and_of_labels(on_the_globe, order, rows, numbers, is_from_the_date_line):
    template = forecast().isel(latitude=rows, number=numbers).transpose(*order)
    if is_from_the_date_line:
        template = template.assign_coords(longitude=LON - 180)
    noise = on_the_globe.like(template, dim="number")
    assert noise.chunks
    assert (template * noise).dims == noise.dims == template.dims
    xr.testing.assert_identical(noise.coords.to_dataset(), template.coords.to_dataset())
    expected = on_the_globe[:].sel(realization=template.number - 1, lat=template.latitude, lon=template.longitude % 360)
    assert_array_equal(noise, expected.variable.set_dims(template.sizes))


def test_a_control_run_gains_members_and_a_part_gets_its_own(on_the_globe):
    control = forecast().isel(number=0, time=0, latitude=2, longitude=[4, 1])
    noise = on_the_globe.like(control, dim="number")
    assert noise.dims == ("number", "longitude")
    assert_array_equal(noise, on_the_globe[:][:, 2, [4, 1]])


def test_a_dataset_and_several_variables():
    data = xr.Dataset({"t": forecast(), "p": forecast().isel(time=0, drop=True).T})
    covariance = en.Exponential(length=3000.0, variance=[[1, 0.5], [0.5, 1]])
    both = members(en.Grid.like(data), covariance=covariance, variables=["t", "p"])
    noise = both.like(data)
    assert (noise.t.dims, noise.p.dims) == (data.t.dims, data.p.dims)
    assert_array_equal(noise.p.T, both[:].p)
    assert (data * members(en.Grid.like(data)).like(data)).p.dims == data.p.dims


def test_points_by_place_by_row_and_as_a_curvilinear_map():
    table = pd.DataFrame({"x": X, "y": Y}, index=list("abcd"))
    wells = members(en.Points(x=table.x, y=table.y))
    order = [2, 0, 3, 1]
    by_place = xr.DataArray(np.ones(4), {"easting": ("well", X[order]), "northing": ("well", Y[order])}, "well")
    by_row = xr.DataArray(np.ones(4), {"well": table.index[order].values})
    for template in (by_place, by_row):
        assert_array_equal(wells.like(template), wells[:][:, order])
    coordinates = {"x": (("j", "i"), X.reshape(2, 2)), "y": (("j", "i"), Y.reshape(2, 2))}
    curvilinear = xr.DataArray(np.ones((2, 2)), coordinates, ("j", "i")).T
    assert_array_equal(wells.like(curvilinear), wells[:].values.reshape(3, 2, 2).swapaxes(1, 2))
    with pytest.raises(en.InputError, match="not among the field's points"):
        wells.like(by_place.assign_coords(easting=by_place.easting + 0.1))


def test_the_cells_of_a_mesh():
    corners = [[0.0, 0], [1, 0], [0, 1], [1, 1], [2, 0]]
    cells = members(en.Mesh(corners, {"triangle": [[0, 1, 2], [1, 3, 2], [1, 4, 3]]}))
    template = cells[:].rename({cells.grid.dims[0]: "face"}).isel(face=[2, 0]).T
    xr.testing.assert_equal(cells.like(template), template)


@pytest.mark.parametrize(
    ("template", "dim", "message"),
    [
        (forecast().values, None, "Give an xarray"),
        (forecast()[:2], None, r"en.Ensemble\(field, 2\)"),
        (forecast(), "numbr", "members along 'number'"),
        (forecast().assign_coords(longitude=LON + 30), None, r"longitude coordinates.*Grid.like\(template\)"),
        (forecast().mean("latitude"), None, "nothing that stands for the field's axis lat"),
        (xr.DataArray([1.0], {"lon": ("site", [0.0]), "lat": ("site", [0.0])}, "site"), None, "scattered points"),
    ],
)
def test_templates_that_do_not_match(on_the_globe, template, dim, message):
    with pytest.raises(en.InputError, match=message):
        on_the_globe.like(template, dim)


@pytest.mark.slow
@pytest.mark.skipif(not ERA5.exists(), reason="needs the ERA5 file")
def test_era5():
    with xr.open_dataset(ERA5, chunks={}) as data:
        assert en.Grid.like(data) == en.Grid.like(data.t) == en.Grid.like(ERA5)
        ensemble = members(en.Grid.like(data), 10)
        perturbed = data.t * ensemble.like(data.t, dim="number")
        assert perturbed.dims == data.t.dims
        assert_array_equal(perturbed[7, 2, 1], data.t[7, 2, 1].values * ensemble[7].values)
