"""Tables of places, and the quick way through long tables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ensemble as en
from ensemble.domains import points
from ensemble.io.reading.tables import plain_rows, read_columns, text_files
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.runs.workflow import read_workflow
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

COLUMNS = {"x": "x", "value": "k"}


@pytest.mark.parametrize(
    ("header", "named", "columns", "note"),
    [
        ("x,y,z", {}, {"x": 0, "y": 1, "z": 2}, ""),
        ("x,y,z", {"x": "y", "y": "x"}, {"x": 1, "y": 0}, ""),
        ("x,y,depth", {}, {"x": 0, "y": 1}, "left out the column 'depth'"),
        ("x,y,depth", {"z": "depth"}, {"x": 0, "y": 1, "z": 2}, ""),
        ("Northing,Easting,Z", {}, {"x": 1, "y": 0, "z": 2}, "took 'Easting' as x"),
        ("Latitude,Longitude,k", {}, {"lon": 1, "lat": 0}, "globe"),
        ("lon,lat,z", {}, {"lon": 0, "lat": 1}, "left out the column 'z'"),
        ("lon,lat,Depth", {}, {"lon": 0, "lat": 1}, "left out the column 'Depth'"),
        ("lat,lon,k", {"x": "lon", "y": "lat"}, {"x": 1, "y": 0}, ""),
        ("a,b,x", {"lon": "a", "lat": "b"}, {"lon": 0, "lat": 1}, ""),
    ],
)
def test_which_columns_are_the_coordinates(tmp_path, caplog, header, named, columns, note):
    (tmp_path / "a.csv").write_text(f"{header}\n1,2,3\n4,5,6\n")
    assert en.Points.read(tmp_path / "a.csv", **named) == en.Points(**{k: [1 + i, 4 + i] for k, i in columns.items()})
    assert note in caplog.text if note else not caplog.text


def test_a_depth_that_is_asked_for_is_not_dropped_on_the_globe():
    with pytest.raises(en.InputError, match="z cannot be combined with lon and lat"):
        en.Points.read({"lon": [1, 2], "lat": [3, 4], "depth": [5, 6]}, z="depth")


def test_a_workflow_reads_its_points_from_beside_it(tmp_path):
    (tmp_path / "a.csv").write_text("at,level\n1,2\n4,5\n")
    text = 'covariance = { model = "nugget" }\n[points]\nfile = "a.csv"\nx = "at"\nz = "level"\nunits = "m"\n'
    (tmp_path / "study.toml").write_text(text)
    assert read_workflow(tmp_path / "study.toml").definition.grid(0) == en.Points(x=[1, 4], z=[2, 5], units="m")


def test_a_run_on_many_points_goes_on_without_listing_them(tmp_path, monkeypatch):
    def run(count, x):
        field = en.RandomField(en.Exponential(length=3.0), en.Points(x=x))
        return en.Ensemble(field, count, seed=1).run(tmp_path, report=False)

    x = np.arange(20.0) ** 1.5
    monkeypatch.setattr(points, "_MOST_LISTED", 10)
    assert "x" not in run(2, x).record["workflow"]["grid"]["points"]
    assert run(4, x).realizations == 4
    with pytest.raises(en.InputError, match="different problem"):
        run(6, x[::-1])
    directory = RunDirectory(folder_at(tmp_path))
    (tmp_path / "fields/level0.zarr/field/c.0.0").unlink()
    faults, left = repair_files(directory, faults_of(directory)[1], None)
    assert (len(faults), left) == (1, set())


@pytest.mark.slow
def test_a_long_table_is_read_exactly_and_mostly_in_bulk(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MOST_IRREGULAR", 200_000)
    values = np.random.default_rng(0).normal(size=(40_000, 3)) * [1, 1e-7, 1e7]
    np.savetxt(tmp_path / "a.csv", values, delimiter=",", header="x,y,z", comments="")
    assert_array_equal(np.column_stack(en.Points.read(tmp_path / "a.csv").positions()), values)
    lines = (tmp_path / "a.csv").read_text().splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:30_000], "1,2,3m", *lines[30_000:]]))
    with pytest.raises(en.InputError, match=r"a\.csv, row 30001, column 'z': '3m' is not a number"):
        en.Points.read(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("\n".join([*lines[:2000], *["1,2,NA"] * 40_000]))
    with pytest.raises(en.InputError, match=r"a\.csv has more than 200 kB"):
        en.Points.read(tmp_path / "a.csv")


ODD_CELLS = [
    "",
    "NA",
    "1,5",
    "1.234",
    "1,234",
    '"2.5"',
    '2.5"',
    '"2,5"',
    "1e999",
    "1D3",
    "#7",
    "a b",
    "-999",
    " 3 ",
    "x",
]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    separator=st.sampled_from([",", ";", "\t", " ", "|", "gslib"]),
    form=st.sampled_from(["{:.0f}", "{:.2f}", "{:.3f}", "{:e}"]),
    mark=st.sampled_from(".,"),
    changes=st.lists(st.tuples(st.integers(0, 59), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3),
)
def test_the_bulk_reader_agrees_with_the_general_one(tmp_path_factory, separator, form, mark, changes):
    rows = [[str(at), *(form.format(at * step).replace(".", mark) for step in (1.37, 7.1))] for at in range(60)]
    for row, column, cell in changes:
        rows[row][column : column + 1] = [cell]
    header, gap = ("title\n3\nid\nx\nk", " ") if separator == "gslib" else (separator.join(["id", "x", "k"]), separator)
    (path := tmp_path_factory.getbasetemp() / "bulk.txt").write_text("\n".join([header, *map(gap.join, rows)]))

    def outcome(ends):
        with pytest.MonkeyPatch.context() as patch:
            for module in (text_files, plain_rows):
                patch.setattr(module, "ENDS", ends)
            try:
                table = read_columns(path, COLUMNS)
            except en.InputError:
                return None
        return table.rows.tolist(), {role: column.tolist() for role, column in table.values.items()}

    assert outcome(80) == outcome(10**6)
