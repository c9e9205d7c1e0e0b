"""Exports, read back by other libraries."""

import json
import re
from xml.etree import ElementTree

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.io.exports import content, export_fields, export_statistics

DOMAINS = {
    "line": en.Grid(y=np.arange(5) / 2),
    "raster": en.Grid(x=181_000 + 40.0 * np.arange(4), y=333_000 - 25.0 * np.arange(3), crs="EPSG:28992"),
    "box": en.Grid(x=[3.0, 2.0], y=np.arange(3.0), z=-0.5 * np.arange(4)),
    "uneven": en.Grid(x=[0.0, 1.0, 3.0], z=[0.0, -2.0]),
    "points": en.Points(x=[0.0, 3.0, 1.0], y=[2.0, 0.5, 1.0]),
}
each_domain = pytest.mark.parametrize("domain", DOMAINS)


def members(domain, dtype="float64"):
    return en.Ensemble(en.RandomField(en.Exponential(length=30.0), DOMAINS[domain]), 5, seed=1, dtype=dtype)


def by_place(data):
    """{(x, y, z): value} of one labelled field, with zero for the axes that it lacks."""
    axes = [data[name].broadcast_like(data).values.flat if name in data.coords else [0] * data.size for name in "xyz"]
    return dict(zip(zip(*axes, strict=True), data.values.flat, strict=True))


def read_vtk(path, name):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    kinds = {".vti": "ImageData", ".vtr": "RectilinearGrid", ".vtp": "PolyData"}
    reader = getattr(xml, f"vtkXML{kinds[path.suffix]}Reader")()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput()
    values = data.GetPointData().GetArray(name)
    return {data.GetPoint(i): values.GetValue(i) for i in range(data.GetNumberOfPoints())}, data


def read_gslib(path, name):
    """One {(x, y, z): value} for each realization, from the format's own rules."""
    title, count, *lines = path.read_text().splitlines()
    columns = dict(zip(lines[: int(count)], np.loadtxt(lines[int(count) :], ndmin=2).T, strict=True))
    values = columns[name]
    if "xmn" in title:
        keys = {key: float(value) for key, value in re.findall(r"(\w+)=([-+.\de]+)", title)}
        x, y, z = (keys[f"{a}mn"] + keys[f"{a}siz"] * np.arange(keys[f"n{a}"]) for a in "xyz")
        places = [(a, b, c) for c in z for b in y for a in x]
    else:
        places = list(dict.fromkeys(zip(*(columns.get(a, 0 * values) for a in "xyz"), strict=True)))
    return [dict(zip(places, part, strict=True)) for part in values.reshape(-1, len(places))]


@each_domain
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_netcdf(tmp_path, monkeypatch, domain, dtype):
    monkeypatch.setattr(content, "_BATCH_BYTES", 100)
    fields = members(domain, dtype).to_xarray(block_size=2).field[[4, 0, 2]]
    export_fields(fields, tmp_path / "out.nc", "netcdf")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert (file["field"].dimensions, file["field"].dtype) == (fields.dims, dtype)
        for name in ("field", "realization", *DOMAINS[domain].names):
            assert_array_equal(file[name][:], fields if name == "field" else fields[name])


@each_domain
def test_vtk(tmp_path, domain):
    fields = members(domain)[[3, 1]]
    index = export_fields(fields, tmp_path / "out.pvd", "vtk")[0]
    steps = list(ElementTree.parse(index).iter("DataSet"))
    assert [step.get("timestep") for step in steps] == ["3", "1"]
    for step, field in zip(steps, fields, strict=True):
        assert read_vtk(tmp_path / step.get("file"), "field")[0] == by_place(field)


@each_domain
def test_gslib(tmp_path, domain):
    fields = members(domain)[[3, 1]]
    export_fields(fields, tmp_path / "out.gslib", "gslib")
    assert read_gslib(tmp_path / "out.gslib", "field") == list(map(by_place, fields))


def test_statistics_in_each_format(tmp_path):
    statistics = members("raster").statistics(quantiles=[0.1, 0.9])
    for name, kind in (("out.nc", "netcdf"), ("out.gslib", "gslib"), ("out.vti", "vtk")):
        export_statistics(statistics, tmp_path / name, kind)
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert list(file["direction"][:]) == ["x", "y", "diagonal"]
        assert file.realizations == 5
        for name in statistics:
            assert_array_equal(np.ma.filled(file[name][:], np.nan), statistics[name])
    upper = by_place(statistics["quantiles"].sel(probability=0.9))
    assert read_gslib(tmp_path / "out.gslib", "quantiles_probability_0.9") == [upper]
    assert read_vtk(tmp_path / "out.vti", "variance")[0] == by_place(statistics["variance"])


def test_the_crs_is_carried_as_cf_metadata(tmp_path):
    fields, wanted = members("raster")[:1], pyproj.CRS("EPSG:28992")
    export_fields(fields, tmp_path / "out.nc", "netcdf")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert pyproj.CRS.from_cf(vars(file[file["field"].grid_mapping])) == wanted
        assert (file["x"].standard_name, file["y"].axis) == ("projection_x_coordinate", "Y")
    with xr.open_dataset(tmp_path / "out.nc") as data:
        assert en.Grid.like(data).crs == DOMAINS["raster"].crs
    data = read_vtk(export_fields(fields, tmp_path / "out.vti", "vtk")[0], "field")[1]
    assert pyproj.CRS(data.GetFieldData().GetAbstractArray("crs_wkt").GetValue(0)) == wanted


def test_an_unknown_crs_is_refused():
    with pytest.raises(en.InputError, match="crs is 'EPSG:1', which is not known"):
        en.Grid(x=[0.0, 1.0], crs="EPSG:1")


def test_a_failure_leaves_the_earlier_file(tmp_path):
    def fail(block):
        raise en.RunError("The disk is gone.")

    fields = members("line").to_xarray().field
    (tmp_path / "out.gslib").write_text("earlier")
    with pytest.raises(en.RunError, match="disk is gone"):
        export_fields(
            fields.copy(data=fields.data.map_blocks(fail, meta=np.empty((0, 0)))), tmp_path / "out.gslib", "gslib"
        )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
def test_the_command(tmp_path, cli):
    ensemble = members("raster").refine(1)
    ensemble.run(tmp_path / "run", report=False)
    written = cli("export", "run", "--to", "out/some.dat", "--realizations", "3-4,0", "--level", 1, "--json")
    assert json.loads(written.stdout)["files"] == ["out/some.dat"]
    assert read_gslib(tmp_path / "out/some.dat", "field") == list(map(by_place, ensemble[[3, 4, 0]]))
    cli("export", "run", "--statistics")
    with netCDF4.Dataset(tmp_path / "run-statistics.nc") as file:
        assert_allclose(file["mean"][:], ensemble.statistics(level=0)["mean"])
        assert pyproj.CRS.from_cf(vars(file[file["mean"].grid_mapping])).to_epsg() == 28992
    assert "from 0 to 4" in cli("export", "run", "--realizations", "5", status=2).stderr
