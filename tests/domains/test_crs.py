"""The labels that a coordinate reference system and the user's units give the axes."""

import pytest
import xarray as xr

import ensemble as en
from ensemble.domains import crs as crs_module
from ensemble.domains import domain as domain_module

AXES = {"x": [0.0, 1.0], "y": [0.0, 1.0], "z": [0.0, 1.0]}
EASTING, NORTHING, LEVEL = "projection_x_coordinate", "projection_y_coordinate", "height_above_geopotential_datum"
US_FOOT = "0.304800609601219 metre"


def labels(key, kind=en.Grid, **options):
    coordinates = kind(**AXES, **options).coordinates()
    return tuple(coordinates[name][2].get(key) for name in "xyz")


@pytest.mark.parametrize("kind", [en.Grid, en.Points])
@pytest.mark.parametrize(
    ("crs", "names", "units"),
    [
        ("EPSG:28992", (EASTING, NORTHING, None), ("metre", "metre", None)),
        ("EPSG:7415", (EASTING, NORTHING, LEVEL), ("metre",) * 3),
        ("EPSG:5709", (None, None, LEVEL), (None, None, "metre")),
        ("EPSG:28992+5715", (EASTING, NORTHING, "depth_below_geoid"), ("metre",) * 3),
        ("EPSG:28992+5861", (EASTING, NORTHING, None), ("metre",) * 3),  # below the lowest tide
        ("EPSG:2263+6360", (EASTING, NORTHING, LEVEL), (US_FOOT,) * 3),
        ("EPSG:26910+8228", (EASTING, NORTHING, LEVEL), ("metre", "metre", "0.3048 metre")),
        (
            "EPSG:4979",
            ("longitude", "latitude", "height_above_reference_ellipsoid"),
            ("degrees_east", "degrees_north", "metre"),
        ),
        ("EPSG:4326+3855", ("longitude", "latitude", LEVEL), ("degrees_east", "degrees_north", "metre")),
        ("EPSG:4807", ("longitude", "latitude", None), ("0.9 degrees_east", "0.9 degrees_north", None)),
        ("EPSG:4978", (None,) * 3, ("metre",) * 3),
        ("+proj=utm +zone=31 +towgs84=1,2,3 +units=km", (EASTING, NORTHING, None), ("1000 metre", "1000 metre", None)),
    ],
)
def test_standard_names_and_units(kind, crs, names, units):
    assert labels("standard_name", kind, crs=crs) == names
    assert labels("units", kind, crs=crs) == units


@pytest.mark.parametrize(
    ("crs", "names"),
    [
        ("EPSG:31467", ("Easting", "Northing")),
        ("EPSG:32661", ("Easting", "Northing")),
        ("EPSG:3031", ("Easting", "Northing")),
        ("EPSG:2053", ("Westing", "Southing")),
        ("EPSG:4978", ("Geocentric X", "Geocentric Y")),
    ],
)
def test_x_and_y_are_in_the_order_of_a_gis(crs, names):
    assert labels("long_name", crs=crs)[:2] == names
    assert labels("axis", en.Points, crs=crs)[:2] == ("X", "Y")


def test_a_depth_is_positive_downwards():
    assert [labels("positive", crs=crs)[2] for crs in ("EPSG:7415", "EPSG:28992+5715")] == ["up", "down"]


@pytest.mark.parametrize("kind", [en.Grid, en.Points])
@pytest.mark.parametrize(
    ("crs", "units", "x_name"),
    [
        ("EPSG:28992", "km", EASTING),
        ("EPSG:7415", "ft", EASTING),
        ("EPSG:2263", "m", EASTING),
        ("EPSG:28992", "cells", EASTING),
        ("EPSG:4326", "km", None),
        ("EPSG:28992", "degrees", None),
    ],
)
def test_other_units_are_kept_with_a_warning(caplog, kind, crs, units, x_name):
    assert labels("units", kind, crs=crs, units=units) == (units,) * 3
    assert [f"units is '{units}', but the CRS" in message for message in caplog.messages] == [True]
    assert labels("standard_name", kind, crs=crs, units=units)[0] == x_name


@pytest.mark.parametrize(
    ("crs", "units", "expected"),
    [
        ("EPSG:7415", "m", ("metre",) * 3),
        ("EPSG:7415", "Meters", ("metre",) * 3),
        ("EPSG:2263+6360", "feet", ("feet",) * 3),
        ("EPSG:2263+6360", US_FOOT, (US_FOOT,) * 3),
        ("EPSG:4979", "degrees", ("degrees_east", "degrees_north", "metre")),
    ],
)
def test_the_same_units_in_other_words_give_no_warning(caplog, crs, units, expected):
    assert labels("units", crs=crs, units=units) == expected
    assert not caplog.messages


def test_a_run_with_the_released_labels_verifies_extends_and_exports_the_right_ones(tmp_path, monkeypatch):
    import pyproj
    from typer.testing import CliRunner

    from ensemble.cli.main import app

    def released(wkt, name, units):
        return next(axis for axis in pyproj.CRS.from_wkt(wkt).cs_to_cf() if axis["axis"] == name.upper())

    def command(*arguments):
        result = CliRunner().invoke(app, [str(item) for item in arguments])
        assert result.exit_code == 0, result.output

    field, path = en.RandomField(en.Nugget(), en.Grid(**AXES, units="km", crs="EPSG:7415")), tmp_path / "run"
    monkeypatch.setattr(domain_module, "axis_attributes", released)
    assert en.Ensemble(field, 3, seed=1).run(path, report=False).fields().x.units == "metre"
    monkeypatch.setattr(domain_module, "axis_attributes", crs_module.axis_attributes)
    command("verify", path)
    en.Ensemble(field, 5, seed=1).run(path, report=False)
    command("verify", path)
    command("export", path, "--output", tmp_path / "fields.nc")
    with xr.open_dataset(tmp_path / "fields.nc", engine="h5netcdf") as exported:
        for data in (exported, xr.open_zarr(path / "fields/level0.zarr"), en.open_run(path).statistics()):
            assert (data.x.units, data.z.standard_name) == ("km", LEVEL)
