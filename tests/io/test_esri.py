"""Esri ASCII grids as people save them, and nodes on the edges of a raster's cells."""

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.io.reading.rasters import read_raster
from ensemble.transforms.mean import Mean

HEADER = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value -9999\n"
VALUES = [[1, np.nan, 3], [4, 5, 6]]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("gap", ["-9999", "nan", "NaN", "-nan", "NA", "-1.#IND"])
def test_a_cell_without_data(tmp_path, encoding, gap):
    (tmp_path / "a.asc").write_text(f"{HEADER}1 {gap} 3\n4 5 6\n", encoding)
    (tmp_path / "a.prj").write_text(pyproj.CRS(28992).to_wkt("WKT1_ESRI"))
    raster = read_raster(tmp_path / "a.asc")
    assert_array_equal(raster.values, VALUES)
    assert pyproj.CRS(raster.arguments["crs"]).to_epsg() == 28992


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("nan 2 3\r4 5 6\x1a", [np.nan, 2, 3, 4, 5, 6]),
        ("1,5 2 3\n4 5 1.d1", [1.5, 2, 3, 4, 5, 10]),
        ("1 2 3 4 5 3000000001", [1, 2, 3, 4, 5, 3000000001]),
    ],
)
def test_other_spellings(tmp_path, body, expected):
    (tmp_path / "a.asc").write_text(HEADER + body)
    assert_array_equal(read_raster(tmp_path / "a.asc").values.ravel(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}1 2 3\n4 ***** 6", r"line 8 has '\*+', which is not a number"),
        (f"{HEADER}1,2,3\n4,5,6", "line 7 has '1,2,3'"),
        (f"{HEADER}1 2 3 0\n4 5 6 0", "8 values, but its header says 2 rows of 3"),
        (f"{HEADER}1 2 3\n4 5", "5 values"),
        (HEADER.replace("cellsize 10\n", "") + "1 2 3 4 5 6", "no cellsize"),
    ],
)
def test_what_cannot_be_read(tmp_path, text, message):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(en.InputError, match=message):
        en.Grid.like(tmp_path / "a.asc")


def test_nodes_on_edges_all_take_the_later_cell(tmp_path):
    cells = np.arange(900).reshape(30, 30)
    np.savetxt(
        tmp_path / "a.asc", cells, "%d", comments="", header="ncols 30 nrows 30 xllcorner 0 yllcorner 0 cellsize 0.1"
    )
    edges = np.arange(30) / 10
    assert_array_equal(Mean(tmp_path / "a.asc", en.Grid(x=edges, y=3 - edges)).values, cells)
