"""GRDECL and MODFLOW 6: each value must land in the cell around its node, as the simulators' libraries see it."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.io.exports import Options, export_fields, export_statistics

# A telescoped x, with cells of 100, 100, 100, 25, 25, 25 and 100. The layers have their faces at 10, 11, 14 and 19.
X_FACES = np.array([0.0, 100, 200, 300, 325, 350, 375, 475])
X, Y, Z = (X_FACES[1:] + X_FACES[:-1]) / 2, np.array([1010.0, 1030]), np.array([10.5, 12.5, 16.5])
each_layout = pytest.mark.parametrize(
    ("order", "options"),
    [(order, Options(z=z, top=top)) for order in (1, -1) for z, top in (("elevation", 19), ("depth", 10))],
)


def labelled(x, y, z):
    """A value that tells its place, and none in one corner."""
    return np.where((x < 100) & (y < 1020) & (z < 11), np.nan, x + y * 1e3 + z * 1e7)


def fields(order):
    axes = {"z": Z[::order], "y": Y[::order], "x": X[::order]}
    values = labelled(*np.meshgrid(*axes.values(), indexing="ij")[::-1])
    return xr.DataArray(values[None], {"realization": [7]} | axes, ("realization", *axes), "field")


def keywords(path):
    """By the format's rules: comments start with --, a slash ends a keyword, and 3*1 is three ones."""
    assert max(map(len, path.read_text().splitlines())) <= 132
    records = [record.split() for record in re.sub("--.*", "", path.read_text()).split("/")[:-1]]
    pairs = {name: [item.rpartition("*") for item in items if item != "F"] for name, *items in records}
    return {
        name: np.array([float(v) for n, _, v in items for _ in range(int(n or 1))]) for name, items in pairs.items()
    }


@each_layout
def test_flopy_finds_each_value_in_its_cell(tmp_path, caplog, order, options):
    import flopy

    export_fields(fields(order), tmp_path / "k.txt", "modflow", options)
    files = {
        "mfsim.nam": "BEGIN TIMING\nTDIS6 t.tdis\nEND TIMING\nBEGIN MODELS\nGWF6 m.nam m\nEND MODELS\n"
        "BEGIN SOLUTIONGROUP 1\nIMS6 s.ims m\nEND SOLUTIONGROUP\n",
        "s.ims": "BEGIN OPTIONS\nEND OPTIONS\n",
        "t.tdis": "BEGIN DIMENSIONS\nNPER 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n1.0 1 1.0\nEND PERIODDATA\n",
        "m.nam": "BEGIN PACKAGES\nDIS6 k-grid.dis dis\nNPF6 m.npf npf\nEND PACKAGES\n",
        "m.npf": "BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK\nOPEN/CLOSE k.txt\nEND GRIDDATA\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    model = flopy.mf6.MFSimulation.load(sim_ws=tmp_path, verbosity_level=0).get_model()
    x, y, elevation = model.modelgrid.xyzcellcenters
    wanted = labelled(x, y, elevation if options.z == "elevation" else -elevation)
    assert (np.diff(model.modelgrid.top_botm, axis=0) < 0).all()
    assert_array_equal(model.dis.idomain.array, ~np.isnan(wanted))
    assert_array_equal(model.npf.k.array, np.nan_to_num(wanted, nan=1e30))
    assert not caplog.text


@each_layout
def test_grdecl_has_each_value_in_its_cell(tmp_path, order, options):
    values, grid = map(keywords, export_fields(fields(order), tmp_path / "permx.grdecl", "grdecl", options))
    assert grid["SPECGRID"].tolist() == [7, 2, 3, 1]
    pillars, depths = grid["COORD"].reshape(3, 8, 6), grid["ZCORN"].reshape(3, 2, 4, 14)
    x, y = ((pillars[:-1, :-1, axis] + pillars[1:, 1:, axis]) / 2 for axis in (0, 1))
    depth = depths.mean(axis=(1, 2, 3))[:, None, None]
    wanted = labelled(x, y, depth if options.z == "depth" else -depth).ravel()
    assert (np.diff(depths.ravel()) >= 0).all()
    assert_array_equal(grid["ACTNUM"], ~np.isnan(wanted))
    assert_array_equal(values["PERMX"], np.nan_to_num(wanted))


@pytest.mark.slow
@each_layout
def test_xtgeo_finds_each_value_in_its_cell(tmp_path, order, options):
    xtgeo = pytest.importorskip("xtgeo", reason="xtgeo is large, so only the extra test-all installs it")
    file, grid_file = export_fields(fields(order) / 1e7, tmp_path / "PORO.grdecl", "grdecl", options)
    grid = xtgeo.grid_from_file(grid_file, fformat="grdecl")
    found = xtgeo.gridproperty_from_file(file, fformat="grdecl", name="PORO", grid=grid).values
    x, y, depth = (axis.values for axis in grid.get_xyz(asmasked=False))
    assert_allclose(found.filled(np.nan), labelled(x, y, depth if options.z == "depth" else -depth) / 1e7, rtol=1e-12)


def test_what_is_assumed_is_said(tmp_path, caplog):
    values, grid = map(keywords, export_fields(fields(1), tmp_path / "field.grdecl", "grdecl"))
    assert "Took z as elevation" in caplog.text
    assert "uneven along z" in caplog.text
    assert np.unique(grid["ZCORN"]).tolist() == [-18.5, -14.5, -11.5, -9.5]
    assert list(values) == ["PROPERTY"]  # FIELD would change a deck's units


def test_a_crs_tells_depth_from_elevation(tmp_path, caplog):
    grid = en.Grid(x=[0.0, 9], y=[0.0, 9], z=[1.0, 2], crs="EPSG:32631+5715")
    field = en.Ensemble(en.RandomField(en.Exponential(length=5.0), grid), 1, seed=1)[:1]
    export_fields(field, tmp_path / "k.txt", "modflow")
    assert_array_equal(np.loadtxt(tmp_path / "k.txt").reshape(2, 2, 2), field[0, :, ::-1])
    assert not caplog.text


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("modflow", Options(z="depth", top=5), "--top is 5, but no layers"),
        ("grdecl", Options(keyword="permeability"), "--keyword is 'permeability'"),
        ("netcdf", Options(z="depth"), "--z has no effect"),
    ],
)
def test_options_that_are_refused(tmp_path, format, options, message):
    with pytest.raises(en.InputError, match=message):
        export_fields(fields(1), tmp_path / "out", format, options)
    assert not list(tmp_path.iterdir())


def test_statistics_and_categories_on_a_masked_map(tmp_path):
    grid = en.Grid(x=[0.0, 1, 2], y=[0.0, 1], mask=[[0, 1, 1], [1, 1, 1]])
    field = en.RandomField(en.Exponential(length=1.0), grid, transform=en.Categories(proportions=[0.5, 0.5]))
    ensemble = en.Ensemble(field, 6, seed=1)
    first, *_ = export_fields(ensemble[:2], tmp_path / "satnum.grdecl", "grdecl")
    assert "." not in first.read_text().partition("SATNUM")[2]
    export_statistics(statistics := ensemble.statistics(), tmp_path / "k.grdecl", "grdecl", Options(keyword="permx"))
    assert keywords(tmp_path / "k-grid.grdecl")["ACTNUM"].tolist() == [0, 1, 1, 1, 1, 1]
    assert_array_equal(keywords(tmp_path / "k-variance.grdecl")["PERMX"], statistics["variance"].fillna(0).values.flat)


def test_on_the_globe_there_are_arrays_but_no_grid(tmp_path, caplog):
    grid = en.Grid(lon=[-170.0, 180, 170], lat=[0.0, 1, 3], mask=np.arange(9).reshape(3, 3) > 0)
    field = en.Ensemble(en.RandomField(en.Exponential(length=900.0), grid), 1, seed=1)[:1]
    assert export_fields(field, tmp_path / "k.txt", "modflow") == [tmp_path / "k.txt"]
    assert_array_equal(np.loadtxt(tmp_path / "k.txt"), field[0, ::-1, ::-1].fillna(1e30))
    assert "no grid file" in caplog.text
    export_fields(field, tmp_path / "k.gslib", "gslib")
    assert (tmp_path / "k.gslib").read_text().splitlines()[2:4] == ["lon", "lat"]
    lon, lat, _, values = np.loadtxt(tmp_path / "k.gslib", skiprows=6).T
    assert (lon[:3] % 360).tolist() == [170, 180, 190]
    assert_array_equal(values, field[0, :, ::-1].fillna(-999).values.flat)
    assert lat[::3].tolist() == [0, 1, 3]


def test_variables_never_share_a_keyword_in_a_simulators_file():
    names = ["permeability", "net_to_gross"]
    model = en.Exponential(length=1.0, variance=[[1, 0.5], [0.5, 1]])
    members = en.Ensemble(en.RandomField(model, en.Grid(x=[0.0, 1.0]), variables=names), 1, seed=1)
    with pytest.raises(en.RunError, match=f"{names[0]} and {names[1]} would share the keyword"):
        members.map(en.Simulator(["true"], write="rock.grdecl", read=lambda folder: 0.0))

    def read(folder):
        return [keywords(folder / f"{keyword}.grdecl")[keyword] for keyword in ("PERMX", "NTG")]

    files = dict(zip(names, ["PERMX.grdecl", "NTG.grdecl"], strict=True))
    assert_array_equal(members.map(en.Simulator(["true"], write=files, read=read))[0], members[0].to_dataarray())
