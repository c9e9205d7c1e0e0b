"""The labels that a coordinate reference system and the user's units give the axes."""

import pytest

import ensemble as en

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
