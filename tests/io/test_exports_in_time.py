"""Exports of fields in time, read back by other libraries."""

import tracemalloc
from xml.etree import ElementTree

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from simulators import scratch, shell  # noqa: F401

import ensemble as en
from ensemble.io.exports import content, export_fields, export_statistics, strips
from ensemble.io.times import Times

GRID = en.Grid(x=range(4), y=range(3))
DATES = pd.DatetimeIndex(["2026-01-01 18:00", "2026-01-02 00:00", "2026-01-02 12:00"])
STAMPS = ["20260101T1800", "20260102T0000", "20260102T1200"]
TWO = en.Exponential(length=2, variance=[[1, 0.5], [0.5, 1]], timescale="6h")


def members(time=DATES, grid=GRID, timescale="6h"):
    return en.Ensemble(en.RandomField(en.Exponential(length=2, timescale=timescale), grid, time=time), 2, seed=1)


@pytest.fixture(scope="module")
def fields():
    return members().to_xarray(chunks={"time": 2}).field


@pytest.fixture(params=["in memory", "lazy"])
def sizes(request, monkeypatch):
    """With limits so low that a series is read a batch at a time, or not."""
    if request.param == "lazy":
        monkeypatch.setattr(strips, "STRIP_VALUES", 20)
        monkeypatch.setattr(content, "_BATCH_BYTES", 100)


def read_vtk(path):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    reader = xml.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def values_in(array):
    return [array.GetValue(index) for index in range(array.GetNumberOfValues())]


def entries_of(index):
    return [entry.attrib for entry in ElementTree.parse(index).iter("DataSet")]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_netcdf_has_the_dates_in_utc(tmp_path, zone, sizes):
    ensemble = members(DATES.tz_localize("UTC").tz_convert(zone) if zone else DATES)
    (path,) = export_fields(ensemble.to_xarray(chunks={"time": 2}), tmp_path / "k.nc", "netcdf")
    with netCDF4.Dataset(path) as file:
        time = file["time"]
        dates = netCDF4.num2date(time[:], time.units, time.calendar, only_use_cftime_datetimes=False)
        assert list(dates) == list(DATES)
        assert (time.standard_name, getattr(time, "time_zone", None)) == ("time", zone)
    data = xr.load_dataset(path)
    assert data.field.dims == ("realization", "time", "y", "x")
    assert_array_equal(data.time, DATES)
    assert_array_equal(data.field, ensemble[:])
    (path,) = export_fields(ensemble[1].isel(time=2), tmp_path / "one.nc", "netcdf")
    assert xr.load_dataset(path).time == DATES[2].to_datetime64()


def test_a_pvd_is_a_series_with_the_dates(tmp_path, fields, sizes):
    index, *files = export_fields(fields[1], tmp_path / "k.pvd", "vtk")
    assert [file.name for file in files] == [f"k-{stamp}.vti" for stamp in STAMPS]
    for step, entry in enumerate(entries_of(index)):
        data = read_vtk(tmp_path / entry["file"])
        about = {name: data.GetFieldData().GetAbstractArray(name).GetValue(0) for name in ("time", "time_units")}
        assert pd.Timestamp(about["time"]) == DATES[step]
        assert netCDF4.date2num(DATES[step], about["time_units"]) == float(entry["timestep"])
        assert data.GetFieldData().GetArray("TimeValue").GetValue(0) == float(entry["timestep"])
        assert_array_equal(values_in(data.GetPointData().GetArray("field")), fields[1, step].values.ravel())


def test_several_realizations_are_the_parts_of_a_series_and_each_has_its_own(tmp_path):
    ensemble = members([0.5, 1.0, 2.0], en.Points(x=[0, 1, 3], y=[0, 2, 1]), 2.0)
    written = export_fields(ensemble.to_xarray(), tmp_path / "k.vtu", "vtk")
    assert [file.name for file in written[:4]] == ["k.pvd", "k-0000.pvd", "k-0001.pvd", "k-0000-t0.5.vtu"]
    assert [entry["timestep"] for entry in entries_of(written[2])] == ["0.5", "1.0", "2.0"]
    entries = entries_of(written[0])
    assert len(entries) == 6
    for entry in entries:
        wanted = ensemble[int(entry["part"])].sel(time=float(entry["timestep"]))
        assert_array_equal(values_in(read_vtk(tmp_path / entry["file"]).GetPointData().GetArray("field")), wanted)


def test_a_geotiff_has_a_band_for_each_step(tmp_path, fields, sizes):
    rasterio = pytest.importorskip("rasterio")
    written = export_fields(fields, tmp_path / "k.tif", "geotiff")
    assert [file.name for file in written] == ["k-0000.tif", "k-0001.tif"]
    with rasterio.open(written[1]) as file:
        assert_array_equal(pd.DatetimeIndex(file.descriptions), DATES)
        assert_array_equal(file.read(), fields[1, :, ::-1])


def test_gslib_has_a_column_of_times(tmp_path, fields, sizes):
    (path,) = export_fields(fields, tmp_path / "k.gslib", "gslib")
    title, _, *lines = path.read_text().splitlines()
    assert "3 times from 2026-01-01 18:00 to 2026-01-02 12:00; time in hours since 2026-01-01 00:00:00" in title
    assert lines[:2] == ["field", "time"]
    values, hours = np.loadtxt(lines[2:]).T
    assert_array_equal(values, fields.values.ravel())
    assert_array_equal(hours, np.tile(np.repeat([18, 24, 36], GRID.size), 2))


def test_a_simulators_arrays_are_a_file_for_each_step(tmp_path, fields):
    written = export_fields(fields, tmp_path / "k.txt", "modflow")
    assert written[5].name == f"k-0001-{STAMPS[2]}.txt"
    assert_array_equal(np.loadtxt(written[5]), fields[1, 2, ::-1])
    written = export_fields(fields[0], tmp_path / "PORO.grdecl", "grdecl")
    assert [file.stem for file in written] == [*(f"PORO-{stamp}" for stamp in STAMPS), "PORO-grid"]
    assert "-- time: 2026-01-02 00:00\nPORO\n" in written[1].read_text()
    assert export_fields(fields[:1, :1], tmp_path / "one.txt", "modflow")[0].name == "one.txt"


def test_statistics_are_a_series_too(tmp_path, fields, sizes):
    rasterio = pytest.importorskip("rasterio")
    statistics = xr.Dataset({"mean": fields.mean("realization"), "peak": fields.max(["realization", "time"])})
    index, *files = export_statistics(statistics, tmp_path / "s.pvd", "vtk")
    assert [entry["file"] for entry in entries_of(index)] == [file.name for file in files]
    assert_array_equal(values_in(read_vtk(files[2]).GetPointData().GetArray("mean")), np.ravel(statistics["mean"][2]))
    with rasterio.open(export_statistics(statistics, tmp_path / "s.tif", "geotiff")[1]) as file:
        assert file.descriptions == ("mean", "peak")
        assert_array_equal(file.read(1), statistics["mean"][1, ::-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["k.nc", "k.pvd"])
def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch, name):
    monkeypatch.setattr(strips, "STRIP_VALUES", 2**16)
    monkeypatch.setattr(content, "_BATCH_BYTES", 2**18)
    series = members(range(150), en.Grid(x=range(128), y=range(128)), 5.0).to_xarray(chunks={"time": 5}).field[0]
    with dask.config.set(scheduler="synchronous"):
        export_fields(series[:6], tmp_path / name, "netcdf" if name == "k.nc" else "vtk")  # for the imports
        tracemalloc.start()
        export_fields(series, tmp_path / name, "netcdf" if name == "k.nc" else "vtk")
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < series.nbytes / 2


@pytest.mark.parametrize(
    ("write", "files"),
    [
        ("k.npy", "k.npy"),
        ("k.nc", "k.nc"),
        ("k.gslib", "k.gslib"),
        ("k.pvd", "k.pvd k-0002.vti"),
        ({"file": "k.txt", "format": "modflow"}, "k-0000.txt k-0002.txt"),
    ],
)
def test_a_simulator_gets_a_whole_series(write, files):
    assert shell(f"ls {files} >/dev/null && echo 1", write=write)(members()[1]) == 1


def test_a_simulator_gets_each_step_of_several_variables_in_one_file():
    member = en.Ensemble(en.RandomField(TWO, GRID, variables=["poro", "ntg"], time=DATES), 1, seed=1)[0]
    values = shell("grep '^-*[0-9]' k-0002.grdecl | xargs", write="k.grdecl")(member)
    assert_array_equal(values, np.ravel([member.poro[2], member.ntg[2]]))


def test_a_simulator_is_told_the_name_of_a_series():
    with pytest.raises(en.RunError, match=r"written as k\.pvd\. Give that name"):
        shell("echo 1", write="k.vti")(members()[0])


def times_of(values):
    return Times.of(xr.Dataset(coords={"time": values}))


SIX_HOURLY = pd.date_range("2026-03-28", periods=12, freq="6h")


@pytest.mark.parametrize(
    ("values", "wanted", "positions"),
    [
        (SIX_HOURLY, "2026-03-29", [4, 5, 6, 7]),
        (SIX_HOURLY, "2026-03-29 06:00", [5]),
        (SIX_HOURLY, "2026-03-29T07:00+01:00", [5]),
        (SIX_HOURLY, SIX_HOURLY[4], [4]),
        (SIX_HOURLY, SIX_HOURLY.values[4], [4]),
        (SIX_HOURLY, "2026-03-30 07:00..", [10, 11]),
        (SIX_HOURLY, "..2026-03-28", [0, 1, 2, 3]),
        (SIX_HOURLY, "last", [11]),
        (SIX_HOURLY.tz_localize("UTC").tz_convert("Europe/Paris"), "2026-03-29 08:00", [5]),
        (SIX_HOURLY - SIX_HOURLY[0], "0..12h", [0, 1, 2]),
        (np.arange(10, dtype="f4") / 10, "0.3..0.5", [3, 4, 5]),
        (np.arange(-3, 3), -1, [2]),
    ],
)
def test_times_are_picked_as_xarray_picks_them(values, wanted, positions):
    assert_array_equal(times_of(values).positions(wanted), positions)


@pytest.mark.parametrize("wanted", ["03/04/2026", "2026-03-29 05:00", "2027", "2026-13-01", 3, "", "last..first"])
def test_other_times_are_refused(wanted):
    with pytest.raises(en.InputError, match=r"from 2026-03-28 00:00 to 2026-03-30 18:00\. Give one such as"):
        times_of(SIX_HOURLY).positions(wanted)
