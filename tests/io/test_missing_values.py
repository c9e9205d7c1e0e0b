"""What NetCDF calls missing and xarray does not, and which of several CRSs a file's axes have."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.io.external_stores import open_store
from ensemble.transforms.mean import Mean

STORED = np.arange(1, 25).reshape(4, 2, 3) * 10
STORED[:, 0, 0] = 5
CASES = {
    "default fill": ("f4", {}),
    "double": ("f8", {}),
    "integers": ("i2", {}),
    "valid_min": ("f4", {"valid_min": np.float32(30)}),
    "valid_max": ("i4", {"valid_max": np.int32(200)}),
    "valid_range": ("f8", {"valid_range": [20.0, 230.0]}),
    "packed": ("i2", {"scale_factor": 0.01, "add_offset": 273.0, "valid_range": np.int16([20, 230])}),
    "packed downward": ("i2", {"scale_factor": np.float32(-0.1), "valid_min": np.int16(20)}),
}


def written(path, dtype, attributes):
    """The last node is never written. Returns the values as netCDF4 reads them."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(("realization", "y", "x"), STORED.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size)
        head = file.createVariable("head", dtype, ("realization", "y", "x"))
        head[:, 0] = STORED[:, 0]
        head[:, 1, :2] = STORED[:, 1, :2]
        head.setncatts(attributes)
    with netCDF4.Dataset(path) as file:
        return file["head"][:].astype(float)


@pytest.mark.parametrize("case", CASES)
def test_the_same_values_are_missing_as_for_netcdf4(tmp_path, case):
    expected = written(tmp_path / "a.nc", *CASES[case])
    assert_array_equal(en.Grid.like(tmp_path / "a.nc").mask, expected.count(axis=0) > 0)
    with xr.open_dataset(tmp_path / "a.nc") as file:
        statistics = en.statistics(file["head"])
    assert_array_equal(statistics["count"], expected.count(axis=0))
    assert_allclose(statistics["mean"], expected.mean(axis=0).filled(np.nan), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_command_on_a_zarr_store(tmp_path, cli):
    expected = written(tmp_path / "a.nc", *CASES["valid_range"])
    with xr.open_dataset(tmp_path / "a.nc") as file:
        file.to_zarr(tmp_path / "a.zarr")
    cli("reduce", tmp_path / "a.zarr", "--output", tmp_path / "out.zarr")
    assert_allclose(xr.open_zarr(tmp_path / "out.zarr")["mean"], expected.mean(axis=0).filled(np.nan))


def test_a_mean_and_a_field_to_refine(tmp_path):
    written(tmp_path / "a.nc", *CASES["default fill"])
    head = xr.load_dataset(tmp_path / "a.nc")["head"][0]
    with pytest.raises(en.InputError, match="no finite value at 1 node"):
        Mean(head, en.Grid.like(head, mask=None))
    refined = en.refine(head, en.Exponential(length=2.0, variance=1e3), seed=1)
    assert np.isnan(refined[-1, -1])
    assert refined.max() < 1e3


def test_a_range_does_not_outlast_arithmetic(tmp_path):
    written(tmp_path / "a.nc", *CASES["valid_min"])
    head = xr.load_dataset(tmp_path / "a.nc")["head"][:, 0]
    with xr.set_options(keep_attrs=True):
        assert_allclose(en.statistics(head - 273.15)["mean"], STORED[:, 0].mean(axis=0) - 273.15, rtol=1e-5)


@pytest.mark.parametrize("mapping", ["globe: lat lon national: x y", "national: x y globe: lat lon", "national"])
def test_the_crs_is_that_of_the_axes(tmp_path, caplog, mapping):
    mappings = {name: ((), 0, pyproj.CRS(code).to_cf()) for name, code in (("globe", 4326), ("national", 27700))}
    head = ("realization", "y", "x"), STORED * 1.0, {"grid_mapping": mapping}
    data = xr.Dataset({**mappings, "head": head}, {"y": [0.0, 50], "x": [0.0, 20, 40]})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    array = data.set_coords(list(mappings))["head"]
    with open_store(str(tmp_path / "a.nc")) as opened:
        results = (en.statistics(array), en.statistics(opened["head"]))
    texts = [en.Grid.like(tmp_path / "a.nc").crs, en.Grid.like(array).crs, *(item.crs.crs_wkt for item in results)]
    assert [pyproj.CRS(text).to_epsg() for text in texts] == [27700] * 4
    assert "grid mappings" not in caplog.text
    en.Grid.like(array.drop_attrs(deep=False))
    assert "does not say which" in caplog.text
