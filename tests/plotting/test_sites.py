"""Meshes, uneven cells, masks and maps of the globe are drawn as they are."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

import ensemble as en
from ensemble.plotting.figures.meshes import MeshShape
from ensemble.plotting.figures.raster import Picture
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.plotting.figures.volume import exposed_faces, faces

MODEL = en.Exponential(length=3)
# A square with a triangle for a roof.
HOUSE = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [1, 3]]), {"quad": [[0, 1, 2, 3]], "triangle": [[3, 2, 4]]}


def drawn(data, function=en.plot.field, **options):
    return function(data, Figure().subplots(), **options)


def on(domain, values):
    return xr.DataArray(values, domain.coordinates(), domain.dims)


def pixel_centres(image):
    (left, right, bottom, top), (rows, columns) = image.get_extent(), image.get_array().shape
    return np.meshgrid(np.linspace(left, right, 2 * columns + 1)[1::2], np.linspace(bottom, top, 2 * rows + 1)[1::2])


def test_cells_are_polygons_from_whatever_is_at_hand(tmp_path):
    mesh = en.Mesh(*HOUSE)
    members = en.Ensemble(en.RandomField(MODEL, mesh), 3, seed=1)
    run = members.run(tmp_path, report=False)
    for ax in (drawn(members), drawn(run), drawn(members[0], mesh=mesh)):
        cells, _, outline = ax.collections
        assert_allclose(cells.get_array(), members[0])
        assert_array_equal(cells.get_paths()[1].vertices[:3], [[0, 2], [2, 2], [1, 3]])
        assert len(outline.get_segments()) == 5
    for ax in (drawn(run, en.plot.mean), drawn(run.statistics(), en.plot.mean, mesh=mesh)):
        assert len(ax.collections[0].get_paths()) == 2
    with pytest.raises(en.InputError, match="mesh has other nodes"):
        drawn(members[0], mesh=en.Mesh(*HOUSE, at="nodes"))
    (tmp_path / "records/mesh.npz").unlink()
    assert_allclose(drawn(run).lines[0].get_xdata(), [1, 7 / 3])  # the two centres lie on a line


def test_values_at_nodes_are_interpolated_inside_the_mesh():
    mesh = en.Mesh(*HOUSE, at="nodes")
    (image,) = drawn(on(mesh, HOUSE[0] @ [1, 10]), mesh=mesh).images
    x, y = pixel_centres(image)
    is_inside = (np.abs(x - 1) <= 1) & (y >= 0) & (y <= 3 - np.abs(x - 1))
    assert_allclose(image.get_array().filled(np.nan), np.where(is_inside, x + 10 * y, np.nan))


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([3, 20, 3000]))
def test_each_pixel_shows_the_triangle_that_holds_it(seed, count):
    triangulation = Delaunay(np.random.default_rng(seed).uniform(-0.2, 1.2, (count, 2)))
    cells = np.arange(len(triangulation.simplices))
    raster = Picture.of_triangles(
        triangulation.points[triangulation.simplices], cells[:, None], ((0, 1),) * 2, (20, 30)
    )
    centres = np.stack(np.meshgrid((np.arange(30) + 0.5) / 30, (np.arange(20) + 0.5) / 20), axis=-1)
    assert_array_equal(np.nan_to_num(raster.image(cells), nan=-1), triangulation.find_simplex(centres))


def cube_mesh(shape):
    """A cube of 2 × 2 × 2 unit cubes, each of them cut into cells of this shape."""
    vertices = np.array(list(itertools.product(range(3), repeat=3)), float)
    lowest = np.array(list(itertools.product(range(2), repeat=3)))
    cubes = (lowest @ [9, 3, 1])[:, None] + [0, 9, 12, 3, 1, 10, 13, 4]
    parts = {
        "hexahedron": [range(8)],
        "wedge": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
        "pyramid": [
            (*base, 8) for base in [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
        ],
        "tetra": [(0, a, b, 6) for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
    }[shape]
    cells = np.column_stack([cubes, 27 + np.arange(8)])[:, parts]
    return en.Mesh(np.vstack([vertices, lowest + 0.5]), {shape: cells.reshape(-1, cells.shape[2])})


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["hexahedron", "wedge", "pyramid", "tetra"])
def test_a_volume_shows_its_outer_faces_and_hides_the_far_ones(shape):
    mesh = cube_mesh(shape)
    assert sum(len(cells) * (corners.shape[1] - 2) for corners, cells in MeshShape(mesh).polygons) == 48
    cube = [1, 2, 4] @ np.floor(mesh.positions())
    shown = drawn(on(mesh, cube), mesh=mesh).images[0].get_array().compressed()
    # Cube 4 is cut away, and cube 3 lies at the far bottom corner.
    assert set(shown) == {0, 1, 2, 5, 6, 7}


def test_a_masked_volume_shows_the_cells_behind_the_masked_ones():
    z, y, x = np.indices((4, 5, 6))
    values = np.where((x > 0) & (y > 0) & (z < 3), 100 * z + 10 * y + x, np.nan)
    corners, nodes = exposed_faces(SpatialData.of(("z", "y", "x"), values, {}), 320)
    behind = np.rint(corners.mean(axis=1) + np.array([0.01, 0.01, -0.01]))
    assert_array_equal(values.flat[nodes[:, 0]], behind @ [1, 10, 100])
    assert len(corners) == 2 * (5 * 4 + 5 * 3 + 4 * 3)
    assert not drawn(xr.DataArray(values * np.nan)).images[0].get_array().count()


def test_uneven_cells_have_their_true_sizes():
    edges = np.cumsum([0, 8, 4, 2, 1, 1, 1, 1, 2, 5])
    grid = en.Grid(x=(edges[1:] + edges[:-1]) / 2, y=[0, 1, 4])
    (cells,) = drawn(on(grid, values := np.arange(27.0).reshape(3, 9))).collections
    assert_allclose(cells.get_coordinates()[0, :, 0], edges)
    assert_allclose(cells.get_coordinates()[:, 0, 1], [-0.5, 0.5, 2.5, 5.5])  # no even stretch, so half way
    assert_array_equal(cells.get_array(), values)
    layers = en.Grid(x=[0, 1], y=[0, 1], z=grid.x)
    wall, _ = next(faces(SpatialData.of(layers.dims, np.ones(layers.shape), layers.coordinates()), 320))
    assert_allclose(wall[:, 0, 2], edges / edges[-1])


def test_masked_nodes_are_grey_and_leave_no_gap_in_the_covariance():
    mask = np.tile([True, True, False, False, False, False, True], (3, 1))
    members = en.Ensemble(en.RandomField(MODEL, en.Grid(x=range(7), y=range(3), mask=mask)), 5, seed=1)
    ax = drawn(members, en.plot.mean)
    assert_array_equal(ax.images[0].get_array().mask, ~mask)
    assert ax.get_facecolor()[0] < 0.9
    assert list(drawn(members, en.plot.covariance, direction="x").lines[0].get_xdata()) == [0, 1, 5, 6]


@pytest.mark.parametrize("kind", [en.Grid, en.Points])
def test_a_region_across_the_seam_stays_whole(kind, tmp_path):
    well = {"lon": [-175.0], "lat": [60.0], "value": [1.0]}
    region = kind(lon=[170, 180, -170], lat=[55, 60, 65])
    members = en.Ensemble(en.RandomField(en.Exponential(length=500), region, observations=well), 2, seed=1)
    for data in (members, members.run(tmp_path, report=False)):
        ax = drawn(data)
        assert 165 <= ax.get_xlim()[0] < ax.get_xlim()[1] <= 195
        assert_allclose(ax.collections[-1].get_offsets(), [[185, 60]])
        assert ax.xaxis.get_major_formatter()(190, 0) == "−170"
        assert ax.get_aspect() == pytest.approx(2)  # 1 / cos 60°


def test_the_globe_ends_at_the_poles():
    globe = en.Grid(lon=np.arange(0, 360, 30), lat=np.linspace(-90, 90, 7))
    ax = drawn(on(globe, np.ones(globe.shape)))
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((-15, 345), (-90, 90), pytest.approx(1))


def test_of_many_points_none_is_left_out():
    places = np.random.default_rng(0).random((2, 30_000))
    places[:, 12_345] = 3, 2
    (image,) = drawn(on(en.Points(*places), places[0])).images
    assert image.get_array().max() == 3
    assert np.abs(image.get_array() - pixel_centres(image)[0]).max() < 0.012
