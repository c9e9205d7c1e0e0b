"""What C programs and the CF conventions ask of a NetCDF export."""

import fcntl
import os

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import ensemble as en
from ensemble.io.exports import export_fields, export_statistics

X = 500_000 + 40.0 * np.arange(3)
DOMAINS = {
    "bare": en.Grid(x=X, y=X, z=[0.0, 1.0]),
    "metres": en.Grid(x=X, y=X, z=[0.0, 1.0], units="m"),
    "heights": en.Grid(x=X, y=X, z=[0.0, 1.0], crs="EPSG:32631+5773"),
    "globe": en.Grid(lon=[0.0, 1.0, 2.0], lat=[0.0, 1.0], crs="EPSG:4326"),
    "points": en.Points(x=X, y=X, units="µm"),
}


@pytest.mark.slow
@pytest.mark.parametrize("content", ["fields", "statistics"])
@pytest.mark.parametrize("domain", DOMAINS)
def test_text_is_characters_and_coordinates_follow_cf(tmp_path, domain, content):
    model = en.Exponential(length=30.0, variance=[[1, 0.5], [0.5, 1]])
    members = en.Ensemble(en.RandomField(model, DOMAINS[domain], variables=["c", "phi"]), 3, seed=1)
    data = members[:] if content == "fields" else members.statistics()
    path = tmp_path / "a.nc"
    (export_fields if content == "fields" else export_statistics)(data, path, "netcdf")

    with h5py.File(path) as file:  # NetCDF's strings are HDF5's of variable length
        for item in (file, *file.values()):
            types = [item.attrs.get_id(key).dtype for key in item.attrs]
            types += [] if item is file else [item.dtype]
            assert all(info.length for info in map(h5py.check_string_dtype, types) if info), item.name
    with netCDF4.Dataset(path) as file:
        assert {"Conventions", "title", "history"} <= set(file.ncattrs())
        for name, variable in file.variables.items():
            attributes = set(variable.ncattrs())
            assert attributes & {"long_name", "standard_name"}, name
            assert "units" in attributes or "standard_name" not in attributes, name
            if "axis" in attributes and (domain != "bare" or variable.axis == "Z"):
                assert ("positive" if variable.axis == "Z" else "standard_name") in attributes, name
        assert domain != "heights" or (file["z"].axis, file["z"].positive) == ("Z", "up")
    for engine in ("netcdf4", "h5netcdf"):
        with xr.open_dataset(path, engine=engine) as written:
            xr.testing.assert_equal(written, data)
            assert written.attrs["Conventions"] == "CF-1.11"
            assert written.coords[DOMAINS[domain].names[0]].attrs.get("units") == (
                data.coords[DOMAINS[domain].names[0]].attrs.get("units")
            )


@pytest.mark.parametrize("domain", ["bare", "metres", "heights"])
def test_gdal_finds_the_place_of_a_grid(tmp_path, domain):
    rasterio = pytest.importorskip("rasterio")
    members = en.Ensemble(en.RandomField(en.Exponential(length=30.0), DOMAINS[domain]), 1, seed=1)
    export_fields(members[:], tmp_path / "a.nc", "netcdf")
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:field") as file:
        assert tuple(file.bounds) == (499_980, 499_980, 500_100, 500_100)


def test_a_lock_that_a_starting_process_has_inherited_does_not_stop_the_export(tmp_path, monkeypatch):
    write = xr.Dataset.to_netcdf
    holders = []

    def write_and_keep_the_lock(data, path, **options):
        write(data, path, **options)
        holders.append(os.open(path, os.O_RDONLY))
        fcntl.flock(holders[-1], fcntl.LOCK_EX)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", write_and_keep_the_lock)
    fields = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=range(3))), 2, seed=1)[:]
    export_fields(fields, tmp_path / "k.nc", "netcdf")
    (holder,) = holders
    os.close(holder)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "k.nc").field, fields)
