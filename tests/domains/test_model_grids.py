"""Model grids, against dense kriging in map coordinates."""

import pickle
import sys
from pathlib import Path

import model_grids as known
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from map_kriging import exponential, kriged, law_of, turned
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

DATA = Path(__file__).parents[3] / "shared" / "data"
MODEL = en.Exponential(length=(90, 30, 5), angle=65)
DENSE = exponential((90, 30, 5), 65)
ACTIVE = known.IDOMAIN.ravel() > 0
LEVELS = np.append(0, np.cumsum(known.THICKNESS))
MIDDLES = np.repeat((LEVELS[1:] + LEVELS[:-1]) / 2, 20)
# Along the grid's axes, and down through the strata.
U = np.array([40.0, 40.0, 100.0, 131.0, 85.0])
V = np.array([33.0, 33.0, 71.0, 8.0, 50.0])
LEVEL = np.array([0.5, 7.0, 3.0, 11.5, 9.0])
VALUES = np.array([1.0, -0.5, 0.3, 2.0, -1.0])


def centres(grid):
    field = en.Ensemble(en.RandomField(en.Nugget(), grid), 1, seed=1)[0]
    return np.column_stack([field[name].broadcast_like(field).values.ravel() for name in "xyz"])


def mean_of(x, y, z):
    return 0.01 * (x - known.ORIGIN[0]) - 0.02 * (y - known.ORIGIN[1]) + 0.1 * z


def modflow_wells():
    cell = (3 - (V // 20).astype(int), (U // 30).astype(int))
    return np.column_stack([turned(U, V, known.ORIGIN, known.ROTATION), known.TOP[cell] - LEVEL * known.SWELL[cell]])


def table_of(wells, values=VALUES):
    return dict(zip("xyz", wells.T, strict=True)) | {"value": values}


def check_kriging(grid, wells, tolerance=1e-6):
    nodes = centres(grid)
    mean, covariance = law_of(en.RandomField(MODEL, grid, mean=mean_of, observations=table_of(wells)))
    frames = [nodes, wells]
    if grid.vertical == "layers":
        frames = [np.column_stack([nodes[:, :2], MIDDLES]), np.column_stack([wells[:, :2], LEVEL])]
    expected, among = kriged(DENSE, *frames, VALUES - mean_of(*wells.T))
    assert_allclose(mean[ACTIVE], (expected + mean_of(*nodes.T))[ACTIVE], atol=tolerance)
    assert_allclose(covariance[np.ix_(ACTIVE, ACTIVE)], among[np.ix_(ACTIVE, ACTIVE)], atol=tolerance)


@pytest.mark.parametrize("vertical", ["layers", "true"])
@pytest.mark.parametrize("make", [known.dis, known.disv])
def test_modflow_grids_krige_as_on_the_map(make, vertical):
    source = make()
    grid = en.ModelGrid(source, vertical)
    theirs = np.broadcast_arrays(*(np.asarray(axis) for axis in source.xyzcellcenters))
    assert_allclose(centres(grid), np.reshape(theirs, (3, -1)).T, rtol=1e-14)
    check_kriging(grid, modflow_wells())


def test_fields_are_labelled_in_the_simulators_order():
    grid = en.ModelGrid(known.dis(crs="EPSG:32631", lenuni="meters"))
    field = en.Ensemble(en.RandomField(MODEL, grid), 1, seed=1)[0]
    assert field.dims == field.z.dims == ("layer", "row", "column")
    assert_array_equal(field.notnull(), known.IDOMAIN > 0)
    assert field.z.attrs == {"long_name": "elevation", "positive": "up", "units": "m"}
    assert grid.axes
    assert pickle.loads(pickle.dumps(grid)) == grid != en.ModelGrid(known.dis(crs="EPSG:32631", angrot=21))


def test_depths_are_negative_elevations():
    wells = modflow_wells()
    by_depth = en.ModelGrid(known.dis(), z="depth")
    means = [
        law_of(en.RandomField(MODEL, grid, observations=table_of(wells * [1, 1, sign])))[0]
        for grid, sign in ((en.ModelGrid(known.dis()), 1), (by_depth, -1))
    ]
    assert_allclose(*means, atol=1e-9)
    with pytest.raises(en.InputError, match=r'row 1, at x = .* fit as elevations, so give the grid z = "elevation"'):
        en.RandomField(MODEL, by_depth, observations=table_of(wells))
    named = table_of(wells)
    named["Depth, m"] = named.pop("z")
    with pytest.raises(en.InputError, match="'Depth, m', but the grid's z is elevation"):
        en.RandomField(MODEL, en.ModelGrid(known.dis()), observations=named)


@pytest.mark.parametrize("make", [known.dis, known.disv])
@pytest.mark.parametrize(
    ("shift", "cause"), [((0, 0, 4), "run from elevation 121 down to 106.6"), ((0, 60, 0), "No cell")]
)
def test_a_well_outside_the_layers_is_named(make, shift, cause):
    wells = modflow_wells()
    wells[2] += shift
    with pytest.raises(en.InputError, match=f"outside the layers in row 3, at x = 500069.6.*{cause}"):
        en.RandomField(MODEL, en.ModelGrid(make()), observations=table_of(wells))


def test_one_layer_is_a_map():
    grid = en.ModelGrid(known.dis(botm=known.BOTTOMS[:1], idomain=None))
    wells = turned(U[1:] * 1.3, V[1:], known.ORIGIN, known.ROTATION)  # one lies beyond the edge
    table = {"x": wells[:, 0], "y": wells[:, 1], "value": VALUES[1:]}
    mean, _ = law_of(en.RandomField(en.Exponential(length=(90, 30), angle=65), grid, mean=0.0, observations=table))
    assert_allclose(mean, kriged(exponential((90, 30), 65), centres(grid)[:20, :2], wells, VALUES[1:])[0], atol=1e-6)


@pytest.mark.parametrize("make", [known.dis, known.disv])
def test_labelled_arrays_are_aligned_or_refused(make):
    grid = en.ModelGrid(make())

    def first(on=grid, **options):
        return en.Ensemble(en.RandomField(MODEL, on, **options), 1, seed=1)[0]

    plain = first()
    assert_allclose(first(mean=plain.T.isel(layer=[2, 0, 1])), 2 * plain)
    by_layer = xr.DataArray([1.0, 2.0, 3.0], {"layer": [3, 2, 1]})
    assert_allclose((first(mean=by_layer) - plain).mean(grid.dims[1:]), [3, 2, 1])
    east = known.ORIGIN[0] + np.arange(-100, 200, 0.5)
    north = known.ORIGIN[1] + np.arange(200, -50, -0.5)
    on_map = xr.DataArray(mean_of(east, north[:, None], 0), {"y": north, "x": east})
    assert abs(first(mean=on_map) - plain - mean_of(plain.x, plain.y, 0)).max() < 0.008
    with pytest.raises(en.InputError, match="of another grid"):
        first(mean=plain.assign_coords(x=plain.x + 5))
    with pytest.raises(en.InputError, match="not built for a model grid"):
        en.Ensemble(en.RandomField(MODEL, grid), 1).refine(1)
    with pytest.raises(en.InputError, match="no distances"):
        en.statistics(xr.concat([plain, 2 * plain], "member"), dim="member", covariance=MODEL)


POLYGONS = en.ModelGrid(known.disv())


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.1, 149.9), st.floats(0.1, 79.9), st.floats(0, 12))
def test_positions_lead_back_to_their_coordinates(u, v, level):
    x, y = turned(u, v, known.ORIGIN, known.ROTATION).T
    top = POLYGONS.positions()[2].max() + 1
    positions = [x, y, np.array([top - level])]
    assert_allclose(POLYGONS.to_positions(POLYGONS.to_coordinates(positions)), positions, rtol=0, atol=1e-7)


def test_faulty_modflow_grids_name_the_cell():
    bottoms = known.BOTTOMS.copy()
    bottoms[1, 2, 3] += 50
    with pytest.raises(en.InputError, match="bottom above its top in layer 2, row 3, column 4"):
        en.ModelGrid(known.dis(botm=bottoms))
    bottoms = np.where(known.IDOMAIN[2:] > 0, known.BOTTOMS, np.nan)
    bottoms[2, 1, 1] = np.nan
    with pytest.raises(en.InputError, match="no number in layer 3, row 2, column 2"):
        en.ModelGrid(known.dis(botm=bottoms))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 4 3 1 F", "5 4 4 1 F", "line 39: ZCORN has 480 values, but 5 x 4 x 4 cells need 640"),
        ("5 4 3 1 F", "5 4", "line 2: SPECGRID does not start with three counts"),
        ("/\nACTNUM", "\nACTNUM", "line 39: ZCORN has no closing slash"),
        ("ZCORN\n", "ZCORN\nabc ", "line 40: ZCORN has 'abc', which is no number"),
        ("COORD", "PORO", "has no COORD"),
        ("-- A test", "INCLUDE\n'gone.inc' /", "line 1: INCLUDE fails: .*gone.inc does not exist"),
        ("-- A test", "EQUALS\n PORO 0.2 /\n ACTNUM 0 1 1 1 1 1 1 /\n/", "line 3: ACTNUM is edited"),
    ],
)
def test_a_broken_grdecl_file_names_the_line(tmp_path, old, new, message):
    path = known.grdecl(tmp_path / "grid.grdecl")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(en.InputError, match=f"grid.grdecl.*{message}"):
        en.ModelGrid(path)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xtgeo", None)
    with pytest.raises(en.InputError, match="pip install xtgeo"):
        en.ModelGrid(known.grdecl(tmp_path / "grid.grdecl"))


@pytest.mark.slow
@pytest.mark.parametrize("vertical", ["layers", "true"])
@pytest.mark.parametrize("slant", [0.0, 0.5])
def test_corner_point_grids_krige_across_their_fault(tmp_path, slant, vertical):
    pytest.importorskip("xtgeo")
    grid = en.ModelGrid(known.grdecl(tmp_path / "grid.grdecl", slant), vertical)
    assert bool(grid.axes) == (vertical == "layers" and not slant)
    _, v, u = np.reshape(
        np.meshgrid(range(3), 70 - 20.0 * np.arange(4), 15 + 30.0 * np.arange(5), indexing="ij"), (3, -1)
    )
    depths = known.depth_of(u, v, MIDDLES, u > 90)
    assert_allclose(centres(grid), np.column_stack([known.place_of(u, v, depths, slant), depths]), rtol=0, atol=1e-6)
    depths = known.depth_of(U, V, LEVEL, U > 90)
    check_kriging(grid, np.column_stack([known.place_of(U, V, depths, slant), depths]))


@pytest.mark.slow
def test_pinch_outs_includes_feet_and_egrid_files(tmp_path):
    xtgeo = pytest.importorskip("xtgeo")
    path = known.grdecl(tmp_path / "grid.grdecl", pinched=True)
    grid = en.ModelGrid(path)
    nodes = centres(grid)
    chosen = [5, 21, 45, 59]  # above, beside and below a cell without thickness
    field = en.RandomField(MODEL, grid, observations=table_of(nodes[chosen], VALUES[:4]))
    realization = en.Ensemble(field, 1, seed=1)[0].values.ravel()
    assert_allclose(realization[chosen], VALUES[:4], rtol=1e-14)
    assert_array_equal(np.isfinite(realization), ACTIVE)

    geometry, _, actnum = path.read_text().partition("ACTNUM")
    (tmp_path / "active.inc").write_text(f"ACTNUM{actnum}")
    deck = geometry.replace("SPECGRID\n5 4 3 1 F", "DIMENS\n5 4 3") + "GRIDUNIT\n'FEET' /\nINCLUDE\n'active.inc' /\n"
    (tmp_path / "deck.DATA").write_text(deck)
    assert en.ModelGrid(tmp_path / "deck.DATA") == en.ModelGrid(path, units="ft")

    binary = tmp_path / "grid.EGRID"
    xtgeo.grid_from_file(path).to_file(binary, fformat="egrid")
    rounded = en.ModelGrid(binary)
    steps = [rounded.axes[name].step for name in "xy"]
    assert steps == pytest.approx([30, -20], abs=0.1)  # although single precision has moved its pillars
    assert_allclose(centres(rounded), nodes, rtol=0, atol=0.25)
    binary.write_bytes(binary.read_bytes()[:-900])
    with pytest.raises(en.InputError, match="cut short in ZCORN"):
        en.ModelGrid(binary)


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "SPE9.GRDECL").exists(), reason="The data are not part of the project.")
def test_spe9_and_freyberg(tmp_path):
    xtgeo = pytest.importorskip("xtgeo")
    grid = en.ModelGrid(DATA / "SPE9.GRDECL")
    theirs = [axis.values.T.ravel() for axis in xtgeo.grid_from_file(DATA / "SPE9.GRDECL", fformat="grdecl").get_xyz()]
    assert_allclose(centres(grid), np.transpose(theirs), atol=1e-3)
    wells = np.transpose(theirs)[[7, 3000, 8999, 4321, 5000]]
    field = en.RandomField(en.Exponential(length=(2000, 900, 30), angle=30), grid, observations=table_of(wells))
    assert_allclose(en.Ensemble(field, 1, seed=1)[0].values.ravel()[[7, 3000, 8999, 4321, 5000]], VALUES)

    grb = DATA / "freyberg" / "freyberg.dis.grb"
    assert repr(en.ModelGrid(grb)).startswith("MODFLOW DIS grid of 20 x 40 x 1 cells (95 inactive)")
    (tmp_path / "short.grb").write_bytes(grb.read_bytes()[:9000])
    with pytest.raises(en.InputError, match="cut short in its array BOTM"):
        en.ModelGrid(tmp_path / "short.grb")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dis", "disv", "upright", "slanted"])
def test_cell_averages_keep_the_wells_and_the_centroids(kind, tmp_path):
    if kind in ("dis", "disv"):
        grid = en.ModelGrid(getattr(known, kind)())
        wells = modflow_wells()
    else:
        pytest.importorskip("xtgeo")
        slant = 0.5 * (kind == "slanted")
        grid = en.ModelGrid(known.grdecl(tmp_path / "grid.grdecl", slant))
        depths = known.depth_of(U, V, LEVEL, U > 90)
        wells = np.column_stack([known.place_of(U, V, depths, slant), depths])
    parts = grid.divided((2, 3, 2))
    assert_allclose(parts.to_positions(list(wells.T)), grid.to_positions(list(wells.T)), rtol=0, atol=1e-6)
    plane = en.RandomField(en.Exponential(length=50, variance=1e-20), grid, mean=mean_of)
    averages = en.Ensemble(en.CellAverage(plane, points=(2, 3, 2)), 1, seed=1)[0].values.ravel()
    is_box = ACTIVE & (np.arange(60) % 20 > 1)
    assert_allclose(averages[is_box], mean_of(*centres(grid).T)[is_box], atol=1e-6)
    if kind == "disv":
        centroid = turned(10.0, 220 / 3, known.ORIGIN, known.ROTATION)[0]
        assert averages[0] == pytest.approx(mean_of(*centroid, 100 - known.SWELL[0, 0]))
    by_cell = np.arange(60.0).reshape(grid.shape)
    steps = en.RandomField(en.Exponential(length=50, variance=1e-20), grid, mean=by_cell)
    assert_allclose(
        en.Ensemble(en.CellAverage(steps, 2), 1, seed=1)[0].values.ravel()[ACTIVE], np.flatnonzero(ACTIVE), atol=1e-6
    )
