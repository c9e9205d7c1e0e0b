"""Fields on rotated grids and on model grids, read back with flopy, xtgeo, VTK and rasterio."""

import flopy
import model_grids as known
import numpy as np
import pytest
import rasterio
import xarray as xr
from map_kriging import turned
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble.io.exports import Options, export_fields, export_statistics

MODEL = en.Exponential(length=(90, 30, 5), angle=65)
PLACEMENT = {"origin": known.ORIGIN, "rotation": known.ROTATION}
ROTATED = en.Grid(x=5 + 10.0 * np.arange(4), y=7 + 14.0 * np.arange(3), z=[-1.0, -3.0], **PLACEMENT)


def field_on(grid, model=MODEL):
    return en.Ensemble(en.RandomField(model, grid), 2, seed=1)[0]


def centres_of(field):
    names = ("easting", "northing", "z") if "easting" in field.coords else "xyz"
    return np.column_stack([field[name].broadcast_like(field).values.ravel() for name in names])


def check_same_cells(field, centres, values, tolerance=1e-6):
    """Each value must lie where the field has it, in whatever order."""
    distances = np.linalg.norm(centres_of(field)[:, None] - centres, axis=2)
    assert distances.min(axis=1).max() < tolerance
    exists = np.isfinite(field.values.ravel())
    assert_allclose(np.ravel(values)[distances.argmin(axis=1)][exists], field.values.ravel()[exists], rtol=1e-6)


def loaded_by_flopy(folder, package):
    (folder / "mfsim.nam").write_text(
        "BEGIN TIMING\nTDIS6 m.tdis\nEND TIMING\nBEGIN MODELS\nGWF6 m.nam m\nEND MODELS\n"
        "BEGIN SOLUTIONGROUP 1\nIMS6 m.ims m\nEND SOLUTIONGROUP\n"
    )
    (folder / "m.tdis").write_text(
        "BEGIN DIMENSIONS\nNPER 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n1 1 1\nEND PERIODDATA\n"
    )
    (folder / "m.ims").write_text("BEGIN OPTIONS\nEND OPTIONS\n")
    (folder / "m.nam").write_text(f"BEGIN PACKAGES\n{package.upper()}6 k-grid.{package}\nNPF6 m.npf\nEND PACKAGES\n")
    (folder / "m.npf").write_text("BEGIN GRIDDATA\nICELLTYPE\nCONSTANT 0\nK\nOPEN/CLOSE k.txt\nEND GRIDDATA\n")
    return flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()


@pytest.mark.parametrize("package", ["dis", "disv"])
def test_modflow_arrays_keep_their_order(package, tmp_path):
    grid = en.ModelGrid(getattr(known, package)())
    field = field_on(grid)
    export_fields(field, tmp_path / "k.txt", "modflow", Options(mesh=grid))
    model = loaded_by_flopy(tmp_path, package)
    assert_array_equal(model.npf.k.array, field.fillna(1e30))
    assert en.ModelGrid(model.modelgrid) == grid


def test_a_rotated_grid_for_modflow_and_gslib(tmp_path):
    field = field_on(ROTATED)
    export_fields(field, tmp_path / "k.txt", "modflow", Options(z="elevation"))
    model = loaded_by_flopy(tmp_path, "dis")
    centres = np.reshape(np.broadcast_arrays(*model.modelgrid.xyzcellcenters), (3, -1)).T
    check_same_cells(field, centres, model.npf.k.array)
    for each in (field, field_on(en.ModelGrid(known.disv()))):
        (path,) = export_fields(each, tmp_path / "k.gslib", "gslib")
        rows = np.loadtxt(path, skiprows=7)
        check_same_cells(each, rows[:, :3], rows[:, -1])


@pytest.mark.parametrize("rotation", [20.0, 90.0, -135.0, 180.0])
def test_rotated_geotiffs_in_and_out(rotation, tmp_path):
    grid = en.Grid(x=ROTATED.x, y=ROTATED.y, origin=known.ORIGIN, rotation=rotation, crs="EPSG:32631")
    field = field_on(grid, en.Exponential(length=30))
    (path,) = export_fields(field, tmp_path / "k.tif", "geotiff")
    places = turned(*np.meshgrid(grid.x, grid.y), known.ORIGIN, rotation)
    with rasterio.open(path) as file:
        assert_array_equal(np.ravel(list(file.sample(places))), field.values.ravel())
    points = en.Points(*places.T)
    for domain in (grid, points, en.Grid.like(path)):
        means = en.Ensemble(en.RandomField(en.Nugget(variance=1e-30), domain, mean=path), 1, seed=1)[0]
        found = np.column_stack(domain.node_coordinates())
        distances = np.linalg.norm(places[:, None] - found, axis=2)
        assert distances.min(axis=1).max() < 1e-6
        assert_allclose(means.values.ravel()[distances.argmin(axis=1)], field.values.ravel(), atol=1e-9)


def test_a_model_grid_as_geotiff_and_as_statistics(tmp_path):
    grid = en.ModelGrid(known.dis())
    members = en.Ensemble(en.RandomField(MODEL, grid), 3, seed=1)
    statistics = members.statistics()
    mean, *_ = export_statistics(statistics, tmp_path / "k.tif", "geotiff", Options(mesh=grid))
    with rasterio.open(mean) as file:
        assert file.descriptions == ("layer 1", "layer 2", "layer 3")
        sampled = np.array(list(file.sample(centres_of(members[0])[:20, :2])))
    assert_array_equal(sampled.T.ravel(), statistics["mean"].values.ravel())
    (path,) = export_fields(members[:], tmp_path / "k.nc", "netcdf")
    assert_array_equal(xr.load_dataset(path).z, members[0].z)


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [("grdecl", {}, "DISV lacks"), ("geotiff", {}, "no regular plan"), ("modflow", {"z": "depth"}, "its own layers")],
)
def test_what_disv_cannot_be_written_as(format, options, message, tmp_path):
    grid = en.ModelGrid(known.disv())
    with pytest.raises(en.InputError, match=message):
        export_fields(field_on(grid), tmp_path / "k", format, Options(mesh=grid, **options))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rotated", "dis", "corner-point"])
def test_xtgeo_finds_each_value_in_its_cell(kind, tmp_path):
    xtgeo = pytest.importorskip("xtgeo")
    source = known.dis() if kind == "dis" else known.grdecl(tmp_path / "in.grdecl", slant=0.5)
    grid = ROTATED if kind == "rotated" else en.ModelGrid(source)
    field = field_on(grid)
    options = Options(z="elevation") if kind == "rotated" else Options(mesh=grid)
    values, geometry = export_fields(field, tmp_path / "PORO.grdecl", "grdecl", options)
    theirs = xtgeo.grid_from_file(geometry)
    porosity = xtgeo.gridproperty_from_file(values, name="PORO", grid=theirs).values.T
    centres = np.column_stack([axis.values.data.T.ravel() for axis in theirs.get_xyz(asmasked=False)])
    check_same_cells(field, centres * [1, 1, 1 if kind == "corner-point" else -1], porosity.data, tolerance=0.5)
    if kind != "rotated":
        assert_allclose(porosity.filled(np.nan), field, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["even", "uneven", "dis", "disv", "corner-point"])
def test_vtk_finds_each_value_in_its_place(kind, tmp_path):
    pytest.importorskip("vtkmodules")
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if kind == "corner-point":
        pytest.importorskip("xtgeo")
        grid = en.ModelGrid(known.grdecl(tmp_path / "in.grdecl", slant=0.5))
    elif kind in ("dis", "disv"):
        grid = en.ModelGrid(getattr(known, kind)())
    else:
        grid = ROTATED if kind == "even" else en.Grid(x=[0.0, 9.0, 30.0], y=[8.0, 0.0], z=[1.0, 2.0], **PLACEMENT)
    field = field_on(grid)
    (path,) = export_fields(field, tmp_path / "k", "vtk", Options(mesh=grid if grid.has_layers else None))
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    data = reader.GetOutput()
    if not grid.has_layers:
        points = [data.GetPoint(node) for node in range(grid.size)]
        check_same_cells(field, np.array(points), vtk_to_numpy(data.GetPointData().GetArray("field")))
        return
    assert_array_equal(vtk_to_numpy(data.GetCellData().GetArray("field")), field.values.ravel())
    middles = np.array([vtk_to_numpy(data.GetCell(cell).GetPoints().GetData()).mean(axis=0) for cell in range(60)])
    is_box = np.arange(60) % 20 > 1
    assert_allclose(middles[is_box], centres_of(field)[is_box], rtol=0, atol=1e-6)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(data)
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    assert volumes.min() > 0
    if kind != "corner-point":
        areas = np.array([300, 900] + [600] * 18) if kind == "disv" else 600
        assert_allclose(volumes.reshape(3, 20), np.outer(known.THICKNESS, known.SWELL) * areas, rtol=1e-6)
