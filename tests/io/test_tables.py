"""Tables as people save them give the numbers of a clean file, or an error that names the cause."""

import codecs
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.io.reading.tables import files, read_columns

COLUMNS = {"x": "x", "y": "y", "value": "zinc"}
ROWS = [[1000.5, -20.0, 0.25], [2000.0, 30.75, 1250.0], [3000.25, 40.0, 3e-05]]
CLEAN = "x,y,zinc\n1000.5,-20,0.25\n2000,30.75,1250\n3000.25,40,3e-05\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
GSLIB = "Wells\n3\nx\ny\nzinc ppm\n1000.5 -20 0.25\n2000 30.75 1250\n3000.25 40 3D-05\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **options):
        path = tmp_path / "wells.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, columns, **options)

    return read


def assert_clean(table):
    assert_array_equal(np.column_stack([table.values[role] for role in COLUMNS]), ROWS)


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": "".join(f'"{line}"\n'.replace(";", '","') for line in SEMICOLONS.splitlines()),
    "thousands": CLEAN.replace("1000.5", '"1,000.5"').replace("1250", '"1,250"'),
    "thousands by points": SEMICOLONS.replace("1000,5", "1.000,5").replace("1250", "1.250"),
    "minus sign": CLEAN.replace("-20", "−20"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "title": "Survey of 2019, north field\n\n" + CLEAN,
    "padded title": "Survey;;\n;;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "a stray zero byte": "Sur\0vey\n" + CLEAN,
    "header case": CLEAN.replace("x,y,zinc", " X , Y, ZINC\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "numpy": "# " + CLEAN.replace(",", " "),
    "row names of R": "x y zinc\n" + "".join(f'"{i + 1}" {x} {y} {v}\n' for i, (x, y, v) in enumerate(ROWS)),
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Größe in µg\n" + SEMICOLONS).encode("cp1252"),
    "aligned, with a blank cell": (
        "well no        x      y   zinc\nA 1       1000.5    -20   0.25\n            2000  30.75   1250\n"
        "B 3      3000.25     40  3e-05\n"
    ),
    "gslib over two lines": GSLIB.replace(" 0.25", "\n0.25").replace(" 1250", "\n1250").replace(" 3D", "\n3D"),
    "gslib": GSLIB,
    "gslib with a grid size": GSLIB.replace("\n3\n", "\n3 10 10 1\n"),
    "gslib without a title": GSLIB.replace("Wells", ""),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_clean_numbers(read, name):
    assert_clean(read(SPELLINGS[name]))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "names",
    [
        ("Xlocation", "Ylocation", "Zinc_ppm"),
        ("Easting", "Northing", "zinc (ppm)"),
        ("X, m", "Y, m", "Zinc, mg/kg"),
        ("POINT_X", "POINT_Y", "zincconc"),
        ("x_coord [km]", "y_coord [km]", "zinc total"),
        ("UTM_E", "UTM_N", "ZINC1"),
    ],
)
def test_columns_are_found_by_their_usual_names_and_said(read, names, separator):
    frame = pd.DataFrame(ROWS, columns=names).assign(Youngs=1, xenon=2)
    header, body = frame.to_csv(sep=separator, index=False).split("\n", 1)
    table = read("\n".join(["Zinc survey", header, separator.join("mmmmm"), body]))
    assert_clean(table)
    assert table.notes[0] == "wells.csv: took {!r} as x, {!r} as y and {!r} as value.".format(*names)
    assert_clean(read_columns(frame, COLUMNS))


def test_an_exact_name_is_never_passed_over_for_a_guess(read):
    table = read("Easting,x,y,zinc_2,zinc,Error (ppm)\n1,2,3,4,5,6\n", COLUMNS | {"error": "error"}, optional=["error"])
    assert (table.headers, table.notes) == (COLUMNS, ())


def grouped_table(separator, others):
    """Map coordinates and a concentration with thousands points, beside columns that are written as given."""
    rows = [[f"181.{70 * i:03}", f"333.{50 * i:03}", "1.022" if i == 1 else f"{100 + i}", *others] for i in range(12)]
    rows[5][3] = rows[5][3][:2]
    header = ["x", "y", "zinc", *(f"c{i}" for i in range(len(others)))]
    return "\n".join(separator.join(row) for row in [header, *rows])


@pytest.mark.parametrize(
    ("separator", "others", "value"),
    [
        (";", ["13.6", "11,7", "0,25"], "c0"),
        (";", ["13.6", "11,7"], "c0"),
        (";", ["13.6", "11,7", "0,25"], "zinc"),
        ("\t", ["13,6"], "zinc"),
    ],
)
def test_thousands_points_are_known_by_the_decimal_commas_of_any_column(read, separator, others, value):
    table = read(grouped_table(separator, others), COLUMNS | {"value": value})
    assert [table.values[role][1] for role in COLUMNS] == [181070, 333050, 1022 if value == "zinc" else 13.6]
    assert "read '181.000' as 181000" in table.notes[0]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_what_may_be_thousands_points_among_decimal_points_gets_a_note(read, separator):
    notes = read(grouped_table(separator, ["13.6"])).notes
    assert [note.split("column ")[1].split(", and")[0] for note in notes] == [
        "'x': read '181.000' as 181",
        "'y': read '333.000' as 333",
        "'zinc': read '1.022' as 1.022",
    ]


@pytest.mark.parametrize(("low", "style"), [(1, "%.3f"), (500, "%.3f"), (500, None)])
def test_ordinary_numbers_with_three_decimals_get_no_note(read, low, style):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(low, low + 99, (60, 3)).round(3), columns=["x", "y", "zinc"])
    table = read(frame.to_csv(float_format=style))
    assert_array_equal(table.values["x"], frame.x)
    assert not table.notes


@pytest.mark.parametrize(("name", "encoding"), [("цинк", "cp1251"), ("Zinkgröße", "cp1252"), ("亜鉛", "cp932")])
def test_a_column_name_in_a_legacy_encoding(read, name, encoding):
    assert_clean(read(CLEAN.replace("zinc", name).encode(encoding), COLUMNS | {"value": name}))


@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_what_pandas_writes_reads_back_exactly(tmp_path_factory, rows, marks):
    path = tmp_path_factory.mktemp("table") / "wells.csv"
    pd.DataFrame(rows, columns=["x", "y", "zinc"]).to_csv(path, sep=marks[0], decimal=marks[1])
    assert_array_equal(np.column_stack(list(read_columns(path, COLUMNS).values.values())), rows)


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        (CLEAN + "5,5,\n6,6,NA\n", {}, "skipped 2 rows with no value in 'zinc' (rows 5, 6)"),
        (CLEAN + "5,5,-1\n", {"missing": [-1]}, "skipped 1 row with no value in 'zinc' (row 5)"),
        (CLEAN + "# 5,5,5\n", {}, "skipped 1 row starting with # (row 5)"),
        (CLEAN + "Total,,1250.25\n", {}, "skipped 1 row of totals"),
        (CLEAN.replace("zinc\n", "zinc\nm,m,ppm\n"), {}, "skipped 1 row of units"),
        (CLEAN + "x,y,zinc\n", {}, "skipped 1 row repeating the header"),
        (GSLIB + "1 1 -999\n2 2 -1e21\n3 3 1e31\n4 4 -999.25\n", {}, "skipped 4 rows with no value in 'zinc'"),
    ],
)
def test_skipped_rows_are_counted(read, content, options, note):
    assert_clean(table := read(content, **options))
    assert note in " ".join(table.notes)


def test_a_code_outside_gslib_stays_a_number_with_a_note(read):
    table = read(CLEAN + "5,5,-999\n")
    assert table.values["value"][-1] == -999
    assert "read -999 in 'zinc' as a number (row 5)" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace("30.75", "n.d"), "row 5, column 'y': 'n.d' is not a number"),
        (CLEAN.replace("0.25\n", "<0.5\n"), "row 2, column 'zinc': '<0.5' is a limit"),
        (CLEAN.replace("1250", "1e999"), "row 3, column 'zinc'.*finite"),
        ('x,y,zinc\n1,2,"1,250"\n3,4,7\n', "row 2, column 'zinc': '1,250' may mean 1.25 or 1250"),
        ("x;y;zinc\n1;2;1.250\n3;4;7\n", "may mean 1.25 or 1250"),
        (CLEAN.replace("30.75", "30,75"), "row 3 has 4 cells, but the header has 3"),
        (CLEAN.replace("-20", '"-20'), "row 2: a quote is left open"),
        (CLEAN.replace("zinc", "zink"), "Did you mean 'zink'. Its columns are: 'x', 'y', 'zink'"),
        ("x,y,zinc_1,zinc_2\n1,2,3,4\n", "'zinc' could be 'zinc_1' and 'zinc_2'"),
        ("x (m),x (ft),y,zinc\n1,2,3,4\n", r"'x' could be 'x \(m\)' and"),
        ("x,year,zinc\n1,2,3\n", "no column 'y'.*'x', 'year', 'zinc'"),
        (CLEAN.replace("y,", "x,"), "columns 1 and 2 are both called 'x'"),
        (CLEAN.partition("\n")[2], "starts with numbers"),
        (GSLIB + "1 2\n", "row 9 has 2 values, but the header names 3"),
        ("x,y,zinc\n", "no rows below it"),
        ("x,y,zinc\n1,2,\n", "'zinc' has no values"),
        ("", "is empty"),
        (bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0", "old .xls workbook"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
    ],
)
def test_errors_name_the_cause(read, content, message):
    with pytest.raises(en.InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (path := tmp_path / "large.csv").open("wb") as file:
        file.truncate(files.LARGEST_FILE + 1)
    with pytest.raises(en.InputError, match="larger than 256 MB"):
        read_columns(path, COLUMNS)


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "wells.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2019")
    for row in [["Survey"], [], ["X", "Y", "Zinc "], ROWS[0], [], ["2000", "30,75", 1250], ROWS[2], [1, 2, None]]:
        sheet.append(row)
    book.save(path)
    assert_clean(table := read_columns(path, COLUMNS))
    assert table.rows.tolist() == [4, 6, 7]
    book.copy_worksheet(sheet)["C4"] = pd.Timestamp("2019-03-01")
    book.save(path)
    assert_clean(read_columns(path, COLUMNS, sheet="2019"))
    with pytest.raises(en.InputError, match="several sheets"):
        read_columns(path, COLUMNS)
    with pytest.raises(en.InputError, match=r"row 4, column 'Zinc'.*not a number"):
        read_columns(path, COLUMNS, sheet="2019 Copy")


def test_a_frame_with_an_index_and_gaps():
    frame = pd.DataFrame([*ROWS, [1, 2, None]], columns=["X", "y", "zinc"]).astype("Float64").set_index("X")
    assert_clean(read_columns(frame, COLUMNS))


def test_a_field_from_a_file_is_that_from_the_frame_and_says_what_it_skips(tmp_path, caplog):
    (path := tmp_path / "wells.txt").write_text(SEMICOLONS + "5;5;\n" + SEMICOLONS.splitlines()[1], "utf-16")
    grid, covariance = en.Grid(x=range(0, 4000, 500), y=[0.0, 50.0]), en.Exponential(length=500.0)
    first, second = (
        en.Ensemble(en.RandomField(covariance, grid, observations=given), 1, seed=0)[0]
        for given in (en.Observations(path, value="zinc"), pd.DataFrame(ROWS, columns=["x", "y", "zinc"]))
    )
    assert_array_equal(first, second)
    assert "skipped 1 row with no value" in caplog.text
    assert "skipped 1 row that repeated an earlier one" in caplog.text


def test_a_bare_file_name_finds_the_only_column_of_values(tmp_path):
    (path := tmp_path / "wells.csv").write_text(CLEAN)
    grid = en.Points(x=[2000.0], y=[30.75])
    assert en.Ensemble(en.RandomField(en.Exponential(length=500.0), grid, observations=path), 1)[0] == 1250


def test_words_can_stand_for_no_value(read):
    text = SEMICOLONS + "1;2;MISS\n3;no data;4\n5;6;-9,5\n"
    with pytest.raises(en.InputError, match=r'missing = \["no data"\], or --missing=\'no data\''):
        read(text, limits="value")
    assert_clean(read(text, missing=["miss", "no data", "-9.5"]))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("Xlocation in meter", "Ylocation in meter"),
        ("station_longitude_deg", "station_latitude_deg"),
        ("Well X (ft)", "Well Y (ft)"),
        ("decimalLongitude", "decimalLatitude"),
        ("BNG_Easting_metres", "BNG_Northing_metres"),
        ("lng", "lat"),
    ],
)
def test_long_names_of_coordinates(read, x, y):
    assert_clean(read(CLEAN.replace("x,y,", f"{x},{y},")))


def test_long_names_of_degrees_serve_the_globe(read):
    table = read("station_longitude_deg,station_latitude_deg\n10,50\n", {"lon": "lon", "lat": "lat"})
    assert (table.values["lon"], table.values["lat"]) == (10, 50)


def test_components_of_a_vector_are_no_coordinates(read):
    with pytest.raises(en.InputError, match="no column 'x'"):
        read(CLEAN.replace("x,y,", "velocity_x,velocity_y,"))


ROUNDED = np.random.default_rng(0).normal(5, 3, 500).round().tolist()


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([-9] * 50 + [0, 0, 0.1, 0.2, 5, 170, 3000], -9),
        ([-1] * 2 + [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 90], -1),
        ([-0.5] * 9 + [1, 2, 4, 8, 16, 32], -0.5),
        ([-9] * 200 + ROUNDED, -9),
        ([0] * 9 + [51, 60, 70, 82, 90, 99], 0),
        ([9999] * 2 + [1, 2, 4, 8, 16, 32], 9999),
        (ROUNDED, None),
        ([-1, -1, 0, 0, 0, 1, 1, 1, 2, 2, 3, 4], None),
        ([0] * 70 + list(range(1, 31)), None),
        ([0.2] * 20 + [0.4, 0.5, 0.7, 1, 2, 5], None),
    ],
)
def test_a_repeated_code_apart_from_the_rest_is_pointed_out(caplog, values, code):
    table = {"x": np.arange(len(values)), "value": values}
    en.RandomField(en.Exponential(length=1), en.Grid(x=[0, len(values)]), observations=table)
    assert re.findall(r"missing = \[(.*?)\]", caplog.text) == ([] if code is None else [str(code)])
