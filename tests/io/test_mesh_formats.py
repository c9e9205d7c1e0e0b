"""The less usual forms of each mesh format are read rightly, or refused by name."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en

MESHES = Path(__file__).parents[1] / "fixtures/meshes"
CUBE = [[x, y, z] for z in (0.0, 2.0) for y in (0.0, 2.0) for x in (0.0, 2.0)]
STRIP = np.array([[0.0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0], [6, 0, 0], [6, 3, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def places(mesh):
    return np.column_stack(mesh.positions())


def vtk_grid(vertices, cells):
    """With arrays of text beside the mesh."""
    core = pytest.importorskip("vtkmodules.vtkCommonCore")
    grid = pytest.importorskip("vtkmodules.vtkCommonDataModel").vtkUnstructuredGrid()
    grid.SetPoints(core.vtkPoints())
    for vertex in vertices:
        grid.GetPoints().InsertNextPoint(vertex)
    for number, nodes in cells:
        grid.InsertNextCell(number, len(nodes), nodes)
    for data in (grid.GetCellData(), grid.GetFieldData()):
        names = core.vtkStringArray()
        names.SetName("soil")
        for _ in cells:
            names.InsertNextValue("soft clay")
        data.AddArray(names)
    return grid


def write_vtk(grid, path, **settings):
    if path.suffix == ".vtu":
        writer = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridWriter()
    else:
        writer = pytest.importorskip("vtkmodules.vtkIOLegacy").vtkUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
    return path


VTK_FORMS = [
    *(
        ("a.vtu", {**mode, "CompressorType": compressor, "HeaderType": bits, "ByteOrder": order, "BlockSize": 32})
        for mode in ({}, {"EncodeAppendedData": 0}, {"DataMode": 1})
        for compressor in (0, 1, 3)
        for bits, order in ((32, 1), (64, 0))
    ),
    ("a.vtu", {}),
    ("a.vtu", {"DataMode": 0}),
    *(("a.vtk", {"FileType": kind, "FileVersion": version}) for kind in (1, 2) for version in (42, 51)),
]


def test_each_form_that_vtk_writes(tmp_path):
    """A poly line, a pixel, a Bezier triangle, and polygons of two sizes."""
    cells = [(4, [0, 1, 4]), (8, [1, 4, 2, 5]), (76, [0, 1, 2]), (7, [0, 2, 3]), (7, [0, 1, 4, 5, 3])]
    for name, settings in VTK_FORMS:
        mesh = en.Mesh.read(write_vtk(vtk_grid(STRIP, cells), tmp_path / name, **settings))
        assert_allclose(places(mesh), [[4.5, 1.5], [2, 1], [1, 2], [3, 1.5]], err_msg=str(settings))
        assert (mesh.cells[0][0], mesh.cells[0][1].tolist()) == ("quad", [[1, 4, 5, 2]])


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_voxels_are_hexahedra_and_other_cells_are_named(tmp_path, name):
    mesh = en.Mesh.read(write_vtk(vtk_grid(CUBE, [(11, list(range(8)))]), tmp_path / name))
    assert mesh == en.Mesh(CUBE, {"hexahedron": [[0, 1, 3, 2, 4, 5, 7, 6]]})
    strip = vtk_grid(STRIP, [(5, [1, 4, 5]), (6, [0, 1, 3, 2])])
    with pytest.raises(en.InputError, match=r"has triangle strips.*Tetrahedralize"):
        en.Mesh.read(write_vtk(strip, tmp_path / name))
    tetrahedralize = pytest.importorskip("vtkmodules.vtkFiltersGeneral").vtkDataSetTriangleFilter()
    tetrahedralize.SetInputData(strip)
    tetrahedralize.Update()
    assert en.Mesh.read(write_vtk(tetrahedralize.GetOutput(), tmp_path / name)).size == 3


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_vtu_of_a_newer_version_in_two_pieces(tmp_path, compression):
    meshio.write_points_cells(tmp_path / "a.vtu", STRIP, {"triangle": TRIANGLES}, compression=compression)
    text = (tmp_path / "a.vtu").read_text().replace('version="0.1"', 'version="2.3"')
    start, piece, end = text.replace("</Piece>", "<Piece ").split("<Piece ")
    (tmp_path / "a.vtu").write_text(start + 2 * f"<Piece {piece}</Piece>" + end)
    assert en.Mesh.read(tmp_path / "a.vtu") == en.Mesh([*STRIP, *STRIP], {"triangle": [*TRIANGLES, *TRIANGLES + 6]})


@pytest.mark.parametrize(("name", "settings"), [("a.vtu", {}), ("a.vtu", {"EncodeAppendedData": 0}), ("a.vtk", {})])
def test_a_vtk_file_that_is_cut_short(tmp_path, name, settings):
    path = write_vtk(vtk_grid(STRIP, [(5, [0, 1, 2])] * 50), tmp_path / name, **settings)
    data = path.read_bytes()
    path.write_bytes(data[: data.index(b"CELL_TYPES") + 30] if name == "a.vtk" else data[:-60])
    with pytest.raises(en.InputError, match="cut short"):
        en.Mesh.read(path)


@pytest.mark.parametrize("name", ["cubic-2.2.msh", "cubic-2.2-binary.msh", "cubic-4.1.msh", "cubic-4.1-binary.msh"])
def test_gmshs_parametric_nodes_and_incomplete_elements(name):
    """They are tunnel.geo with Mesh.ElementOrder = 3, SecondOrderIncomplete = 1, SaveParametric = 1 and SaveAll = 1."""
    mesh = en.Mesh.read(MESHES / name)
    assert [kind for kind, _ in mesh.cells] == ["triangle9", "quad12"]
    assert_allclose(places(mesh), places(en.Mesh.read(MESHES / "tunnel.msh")), atol=1e-12)


def abaqus(folder, *lines):
    nodes = [f"{label}, {label}.d0, {label**2}.D-1, {label**3}" for label in range(1, 41)]
    (folder / "job.inp").write_text("\n".join(["*Node", *nodes, *lines]))
    return en.Mesh.read(folder / "job.inp")


@pytest.mark.parametrize(
    ("name", "corners", "count"),
    [
        *((name, 4, 6) for name in ("COH2D4P", "COHAX4P", "COD2D4PT", "CODAX4C")),
        *(("COH3D6P", 6, 9), ("COH3D8P", 8, 12), ("COD3D8P", 8, 12)),
        *(("COH2D4", 4, 4), ("COH3D8T", 8, 8), ("CPE4P", 4, 4)),
    ],
)
def test_cohesive_elements_with_a_middle_face(tmp_path, name, corners, count):
    """So many of them would also divide into elements without that face."""
    nodes = 1 + np.arange(corners + 1)[:, None] + np.arange(count)
    rows = [", ".join(map(str, [label, *row])) for label, row in enumerate(nodes, start=1)]
    mesh = abaqus(tmp_path, "*Element, elset=crack,", f"type={name}", *rows)
    expected = [(nodes[:, :corners] ** power).mean(axis=1) for power in (1, 2, 3)]
    assert_allclose(places(mesh) * [1, 10, 1], np.transpose(expected))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["*Element, type=CPE4", *["1, 1, 2, 3, 4, 5, 6"] * 5], "a label and 4 nodes for each CPE4"),
        (["*Element, type=COH2D4, offset=10", *["1, 1, 2"] * 5], "OFFSET"),
        (["*Element, type=C3D15V", "1" + ", 1" * 15], "'C3D15V'"),
    ],
)
def test_elements_with_other_numbers_of_nodes_are_refused(tmp_path, lines, message):
    with pytest.raises(en.InputError, match=message):
        abaqus(tmp_path, *lines)


def test_a_nested_include_starts_from_the_jobs_folder(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/soil.inp").write_text("*Include, input=cells.inp")
    (tmp_path / "parts/cells.inp").write_text("*Element, type=CPE3\n1, 4, 5, 6")
    assert abaqus(tmp_path, "*Include, input=parts/soil.inp").positions()[0] == [5]  # there is no other
    (tmp_path / "cells.inp").write_text("*Element, type=CPE3\n1, 1, 2, 3")
    assert abaqus(tmp_path, "*Include, input=parts/soil.inp").positions()[0] == [2]


def item(values, **attributes):
    values = np.asarray(values)
    text = attributes.pop("file", " ".join(map(str, values.flat)))
    attributes["Dimensions"] = " ".join(map(str, values.shape))
    return f"<DataItem {' '.join(f'{key}={value!r}' for key, value in attributes.items())}>{text}</DataItem>"


def xdmf(folder, topology='TopologyType="Triangle"', cells=None, geometry="XYZ", nodes=None, shared=""):
    grid = f"<Topology {topology}>{cells or item(TRIANGLES)}</Topology>"
    grid += f'<Geometry GeometryType="{geometry}">{nodes or item(STRIP)}</Geometry>'
    (folder / "a.xmf").write_text(f'<Xdmf Version="2.0"><Domain>{shared}<Grid>{grid}</Grid></Domain></Xdmf>')
    return en.Mesh.read(folder / "a.xmf")


def test_the_ways_in_which_xdmf_holds_numbers(tmp_path):
    expected = en.Mesh(STRIP, {"triangle": TRIANGLES})
    assert xdmf(tmp_path, 'TopologyType="Triangle" BaseOffset="1"', item(TRIANGLES + 1)) == expected
    assert xdmf(tmp_path, 'Type="triangle"', item(TRIANGLES.ravel()), "XY", item(STRIP[:, :2].ravel())) == expected
    assert xdmf(tmp_path, geometry="X_Y_Z", nodes="".join(map(item, STRIP.T))) == expected
    reference = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="nodes"]</DataItem>'
    assert xdmf(tmp_path, nodes=reference, shared=item(STRIP, Name="nodes")) == expected
    for endian, order in (("Big", ">"), ("Little", "<")):
        arrays = [STRIP.astype(f"{order}f8"), TRIANGLES.astype(f"{order}i4")]
        (tmp_path / "a.bin").write_bytes(b"head" + b"".join(array.tobytes() for array in arrays))
        binary = {"file": "a.bin", "Format": "Binary", "Endian": endian}
        nodes = item(STRIP, Precision="8", Seek="4", **binary)
        cells = item(TRIANGLES, NumberType="Int", Seek=str(4 + STRIP.nbytes), **binary)
        assert xdmf(tmp_path, cells=cells, nodes=nodes) == expected
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["cells"] = TRIANGLES + 1
    cells = item(TRIANGLES, file="a.h5:/cells", Format="HDF")
    assert xdmf(tmp_path, 'TopologyType="Triangle" BaseOffset="1"', cells) == expected


def test_a_mixed_xdmf_topology_with_polygons(tmp_path):
    cells = [2, 3, 1, 2, 5, 4, 1, 2, 3, 3, 3, 1, 3, 4, 3, 5, 1, 2, 5, 6, 4]
    mesh = xdmf(tmp_path, 'TopologyType="Mixed" BaseOffset="1"', item(cells))
    assert_allclose(places(mesh), [[2, 1], [1, 2], [3, 1.5]])


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"topology": 'TopologyType="2DSMesh"'}, "TopologyType 2DSMesh"),
        ({"topology": 'TopologyType="Triangle" Order="0 2 1"'}, "Order"),
        ({"topology": 'TopologyType="Polyline"'}, "Polyline"),
        ({"geometry": "VXVYVZ"}, "GeometryType VXVYVZ"),
        ({"nodes": item(STRIP, ItemType="HyperSlab")}, "ItemType HyperSlab"),
        ({"nodes": item(STRIP, Format="Binary", Compression="Zlib")}, "Compression Zlib"),
    ],
)
def test_what_xdmf_may_not_have_is_named(tmp_path, changes, name):
    with pytest.raises(en.InputError, match=f"{name}.*not supported"):
        xdmf(tmp_path, **changes)


def test_a_polygon_is_placed_at_its_centroid():
    assert_allclose(places(en.Mesh.read(MESHES / "hanging.vtu")), [[50, 50], [-20, 50]])
    # An L of three unit squares, both ways round, then tilted and far from the origin.
    corners = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [1, 1, 0], [1, 2, 0], [0, 2, 0]])
    cells = {"polygon": [range(6), range(5, -1, -1)]}
    tilt = np.array([[0.6, 0, 0.8], [0, 1, 0], [-0.8, 0, 0.6]])
    assert_allclose(places(en.Mesh(corners * 1e-9, cells)), np.full((2, 2), 5e-9 / 6))
    assert_allclose(places(en.Mesh(corners @ tilt + 5e6, cells)) - 5e6, [[5 / 6, 5 / 6, 0]] * 2 @ tilt, atol=1e-8)


def test_polygons_of_several_sizes_keep_their_order():
    rows = [[0, 1, 2], [1, 4, 5, 2], [0, 2, 3], [0, 1, 4]]  # the last has no area
    mesh = en.Mesh(STRIP, {"polygon": rows})
    assert_array_equal(places(mesh), [[2, 1], [4.5, 1.5], [1, 2], [3, 0]])
    assert mesh.as_released() is mesh
    with pytest.raises(en.InputError, match="Give node indices"):
        en.Mesh(STRIP, {"triangle": rows})
