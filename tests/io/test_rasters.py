"""Grids from rasters, and rasters from grids."""

import sys

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import ensemble as en
from ensemble.io.exports import Options, export_fields, export_statistics
from ensemble.runs.workflow import read_workflow

GROUND = np.array([[-9999, 1, 2, 3], [4, 5, 6, 7], [8, 9, np.nan, 11]], np.float32)
INSIDE = GROUND > 0
NORTH_UP = Affine(40, 0, 181_000, 0, -25, 333_000)


def raster(path, transform=NORTH_UP, crs="EPSG:28992", values=GROUND, driver="GTiff"):
    with rasterio.open(path, "w", driver, 4, 3, 1, crs, transform, "float32", -9999) as file:
        file.write(values, 1)
    return path


def members(grid, **options):
    return en.Ensemble(en.RandomField(en.Exponential(length=90.0), grid), 3, seed=1, **options)


def test_a_geotiff_gives_cell_centres_its_crs_and_its_mask_and_comes_back_the_same(tmp_path):
    grid = en.Grid.like(raster(tmp_path / "dem.tif"))
    assert grid.x.tolist() == [181_020, 181_060, 181_100, 181_140]
    assert grid.y.tolist() == [332_987.5, 332_962.5, 332_937.5]
    assert_array_equal(grid.mask, INSIDE)
    fields = members(grid, dtype="float32")[[2, 0]]
    export_fields(fields, tmp_path / "out.tif", "geotiff")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs.to_epsg(), file.dtypes[0]) == (NORTH_UP, 28992, "float32")
        assert file.descriptions == ("realization 0002", "realization 0000")
        assert_array_equal(file.read(), fields)
        assert_array_equal(file.read_masks(1) > 0, INSIDE)


def test_a_nodata_value_that_is_not_declared_gets_a_warning(tmp_path, caplog):
    en.Grid.like(raster(tmp_path / "dem.tif"))
    assert not caplog.text
    assert en.Grid.like(raster(tmp_path / "dem.tif", values=np.where(INSIDE, GROUND, -32768))).mask is None
    assert "has cells of -32768, but that is not its nodata value" in caplog.text


def test_degrees_in_memory_stay_on_a_plane_with_a_warning(caplog):
    assert en.Grid.like(members(en.Grid(lon=[0.0, 1], lat=[5.0, 6]))[0]).names == ("x", "y")
    assert "lengths are in degrees" in caplog.text
    grid = en.Grid(lon=[0.0, 1], lat=[5.0, 6])
    assert en.Grid.like(members(grid)[0], spherical=True) == grid


def test_an_ascii_grid(tmp_path):
    (tmp_path / "a.asc").write_text(
        "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 5\ncellsize 10\nNODATA_value -1\n-1 2\n3 4"
    )
    assert en.Grid.like(tmp_path / "a.asc") == en.Grid(x=[5, 15], y=[20, 10], mask=[[False, True], [True, True]])


def test_a_workflow_puts_layers_under_a_raster(tmp_path):
    raster(tmp_path / "dem.tif")
    (tmp_path / "a.toml").write_text('covariance = { model = "nugget" }\n[grid]\nlike = "dem.tif"\nz = [-1, -3]')
    assert_array_equal(read_workflow(tmp_path / "a.toml").definition.grid(0).mask, [INSIDE, INSIDE])


def test_a_geographic_raster_gives_a_grid_on_the_globe(tmp_path):
    grid = en.Grid.like(raster(tmp_path / "dem.tif", Affine(0.5, 0, 10, 0, -0.5, 60), "EPSG:4326"))
    assert (grid.lon.tolist(), grid.lat.tolist()) == ([10.25, 10.75, 11.25, 11.75], [59.75, 59.25, 58.75])
    export_fields(members(grid)[:2], tmp_path / "out.nc", "netcdf")
    assert en.Grid.like(tmp_path / "out.nc") == grid


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_with_times_and_a_cf_projection(tmp_path, caplog, engine):
    head = np.stack([np.full((4, 3), np.nan), np.where(INSIDE, GROUND, np.nan).T])
    variables = {"head": (("time", "easting", "northing"), head, {"grid_mapping": "projection"})}
    mapping = {key: value for key, value in pyproj.CRS(32631).to_cf().items() if key != "crs_wkt"}
    variables |= {"projection": ((), 0, mapping), "rain": (("northing", "easting"), np.ones((3, 4)))}
    data = xr.Dataset(variables, {"time": [0, 1], "easting": [0.0, 1, 3, 7], "northing": [9.0, 6, 3]})
    data.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"head": {"_FillValue": -1.0}})
    grid = en.Grid.like(tmp_path / "a.nc", variable="head")
    assert (grid.x.tolist(), grid.y.tolist(), pyproj.CRS(grid.crs).to_epsg()) == ([0, 1, 3, 7], [9, 6, 3], 32631)
    assert_array_equal(grid.mask, INSIDE)
    assert en.Grid.like(tmp_path / "a.nc").mask is None
    assert "gaps in different places" in caplog.text


def test_rasters_that_are_refused(tmp_path, capfd, monkeypatch):
    raster(tmp_path / "turned.tif", Affine(40, 9, 0, 8, -25, 0))
    raster(tmp_path / "blank.tif", values=np.full((3, 4), -9999))
    (tmp_path / "short.tif").write_bytes(raster(tmp_path / "dem.tif").read_bytes()[:-20])
    (tmp_path / "empty.tif").touch()
    (tmp_path / "links.tif").write_text("<VRTDataset/>")
    (tmp_path / "short.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    xr.Dataset({"a": (("i", "j"), GROUND)}).to_netcdf(tmp_path / "bare.nc", engine="h5netcdf")
    tiles = {"tiled": True, "blockxsize": 2**14, "blockysize": 2**14, "sparse_ok": True, "bigtiff": "yes"}
    rasterio.open(tmp_path / "huge.tif", "w", "GTiff", 10**6, 10**6, 1, None, NORTH_UP, "uint8", **tiles).close()
    causes = {"turned.tif": "sheared.*gdalwarp", "blank.tif": "no data", "short.tif": "cut short", "empty.tif": "empty"}
    causes |= {"links.tif": "not a GeoTIFF", "short.nc": "cut short", "bare.nc": "no axes", "huge.tif": "memory"}
    for name, cause in causes.items():
        with pytest.raises(en.InputError, match=f"{name}.*{cause}"):
            en.Grid.like(tmp_path / name)
    assert tuple(capfd.readouterr()) == ("", "")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(en.InputError, match="pip install rasterio"):
        en.Grid.like(tmp_path / "dem.tif")
    with pytest.raises(en.InputError, match="not a local file"):
        en.Grid.like(f"file://{tmp_path}/dem.tif")


def assert_at_its_places(file, band, field):
    x, y = (field[dim].broadcast_like(field).values.ravel() for dim in field.dims[::-1])
    x = x % 360 if "lon" in field.dims else x
    assert_array_equal(np.ravel(list(file.sample(zip(x, y, strict=True), band))), field.values.ravel())
    assert file.transform.a > 0 > file.transform.e


@pytest.mark.parametrize(("z", "layers"), [("elevation", [9, 4, 1]), ("depth", [1, 4, 9])])
def test_a_volume_has_a_band_for_each_layer_from_the_top(tmp_path, z, layers):
    fields = members(en.Grid(x=[30.0, 20, 10], y=[5.0, 10], z=[1.0, 4, 9]))[:2]
    with rasterio.open(export_fields(fields, tmp_path / "k.tif", "geotiff", Options(z=z))[1]) as file:
        for band, at in enumerate(layers, start=1):
            assert_at_its_places(file, band, fields[1].sel(z=at))


def test_the_globe_across_the_seam_and_its_statistics(tmp_path):
    ensemble = members(en.Grid(lon=[179.0, 180, -179], lat=[0.0, 1]))
    export_statistics(statistics := ensemble.statistics(), tmp_path / "s.tif", "geotiff")
    with rasterio.open(tmp_path / "s.tif") as file:
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (4326, (178.5, -0.5, 181.5, 1.5))
        assert_at_its_places(file, file.descriptions.index("variance") + 1, statistics["variance"])


def test_coordinates_in_single_precision_are_even_enough(tmp_path):
    x = (500_000 + 33.3 * np.arange(30)).astype(np.float32)
    export_fields(members(en.Grid(x=x, y=[0.0, 1]))[:1], tmp_path / "a.tif", "geotiff")
    assert_allclose(en.Grid.like(tmp_path / "a.tif").x, x, rtol=0, atol=0.05)


@pytest.mark.parametrize("axes", [{"x": [0.0, 1, 3], "y": [0.0, 1]}, {"x": [0.0, 1], "z": [0.0, 1]}])
def test_a_grid_that_is_no_even_map_is_refused(tmp_path, axes):
    with pytest.raises(en.InputError, match=r"GeoTIFF.*NetCDF"):
        export_fields(members(en.Grid(**axes))[:1], tmp_path / "a.tif", "geotiff")
    assert not list(tmp_path.iterdir())


def mean_of(grid, mean):
    field = en.RandomField(en.Exponential(length=90.0, variance=1e-20), grid, mean=mean)
    return en.Ensemble(field, 1, seed=1)[0].values


def test_a_raster_gives_a_mean_or_a_mask_to_any_nodes(tmp_path):
    path = raster(tmp_path / "dem.tif")
    assert_allclose(mean_of(en.Grid.like(path), path), np.where(INSIDE, GROUND, np.nan), atol=1e-6)
    # Another spacing, y the other way, layers, and a column of nodes beyond the raster.
    layers = en.Grid(x=[181_000, 181_050, 181_110, 181_200], y=[332_930, 332_999], z=[0, 1], mask=str(path))
    assert_allclose(mean_of(layers, str(path)), 2 * [[[8, 9, np.nan, np.nan], [np.nan, 1, 2, np.nan]]], atol=1e-6)
    assert_allclose(mean_of(en.Points(x=[181_159, 181_001], y=[332_960, 332_926]), path), [7, 8], atol=1e-6)
    ones = raster(tmp_path / "active.tif", values=1.0 * (GROUND > 6))
    assert_array_equal(en.Grid.like(path, mask=ones).mask, GROUND > 6)
    world = raster(tmp_path / "world.tif", Affine(90, 0, -180, 0, -60, 90), "EPSG:4326")
    assert_allclose(mean_of(en.Points(lon=[200, 10, 180], lat=[0, 0, -90]), world), [4, 6, 8], atol=1e-6)


def test_a_raster_that_does_not_fit_the_nodes(tmp_path, caplog):
    path = raster(tmp_path / "dem.tif")
    with pytest.raises(en.InputError, match="no finite value at 2 nodes"):
        mean_of(en.Grid.like(path, mask=None), path)
    with pytest.raises(en.InputError, match="covers none of the nodes"):
        mean_of(en.Grid(x=[0, 1], y=[0, 1]), path)
    with pytest.raises(en.InputError, match="is a map, but the axes are x, z"):
        mean_of(en.Grid(x=[0, 1], z=[0, 1]), path)
    mean_of(en.Grid.like(path, crs="EPSG:7415"), path)  # the same, with heights
    assert not caplog.text
    mean_of(en.Grid.like(path, crs="EPSG:32631"), path)
    assert "Nothing is converted" in caplog.text


def test_a_file_that_is_no_array_is_not_called_a_pickle(tmp_path):
    (tmp_path / "mask.csv").write_text("1,0")
    with pytest.raises(en.InputError, match="not a readable NumPy array") as refusal:
        en.Grid(x=[0, 1], mask=tmp_path / "mask.csv")
    assert "pickle" not in refusal.value.problem.replace(str(tmp_path), "")
