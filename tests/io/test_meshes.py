"""Meshes: reading those that Gmsh made, keeping them with a run, and exporting on them."""

import json
import shutil
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_study import launched

import ensemble as en
from ensemble.cli.commands.export import export
from ensemble.io.exports import Options, export_fields, vtk
from ensemble.runs.integrity import faults_of
from ensemble.runs.repair import repair_files
from ensemble.storage.mesh_record import load_mesh
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

MESHES = Path(__file__).parents[1] / "fixtures/meshes"
TUNNELS = ["tunnel.msh", "tunnel-binary.msh", "tunnel-2.2.msh", "tunnel.inp", "tunnel.vtk"]
SQUARE = [[0.0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0]]
TRIANGLES = {"triangle": [[0, 1, 2], [0, 2, 3]]}


def places(mesh):
    return np.column_stack(mesh.positions())


def read_vtu(path):
    """As VTK reads it, with the size of each cell."""
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLUnstructuredGridReader()
    sizes = pytest.importorskip("vtkmodules.vtkFiltersVerdict").vtkCellSizeFilter()
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    return sizes.GetOutput()


def listed(array):
    return [array.GetValue(index) for index in range(array.GetNumberOfTuples())]


@pytest.mark.parametrize("name", TUNNELS)
def test_each_of_gmshs_formats_gives_the_cells_of_the_geometry(name, capfd, caplog):
    mesh = en.Mesh.read(MESHES / name)
    assert mesh.names == ("x", "y")
    assert [(kind, len(nodes)) for kind, nodes in mesh.cells] == [("triangle6", 19), ("quad8", 4)]
    assert_allclose(sorted(places(mesh)[19:].round(9).tolist()), [[2.5, 0.5], [2.5, 1.5], [3.5, 0.5], [3.5, 1.5]])
    assert_allclose(places(mesh), places(en.Mesh.read(MESHES / TUNNELS[0])), atol=1e-12)
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_nodes_keep_the_files_numbering_although_one_is_unused():
    mesh = en.Mesh.read(MESHES / "tunnel.msh", at="nodes")
    assert places(mesh)[:4].tolist() == [[0, 0], [0.5, 0], [1, 0], [1.5, 0]]
    assert not any((nodes == 2).any() for _, nodes in mesh.cells)


@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf", "a.mesh", "a.off", "a.ply", "a.dat", "a.mdpa"])
def test_meshios_other_formats(tmp_path, name):
    meshio.write_points_cells(tmp_path / name, SQUARE, {"triangle": np.array(TRIANGLES["triangle"], np.int32)})
    assert places(en.Mesh.read(tmp_path / name)).tolist() == [[2, 1], [1, 2]]


def test_xdmf_with_time_steps_or_boundary_tags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # meshio writes a series' numbers to the current folder
    with meshio.xdmf.TimeSeriesWriter("steps.xdmf") as writer:
        writer.write_points_cells(np.array(SQUARE), [("triangle", np.array(TRIANGLES["triangle"]))])
        for time in (0.0, 1.0):
            writer.write_data(time, point_data={"head": np.ones(4)})
    assert en.Mesh.read("steps.xdmf") == en.Mesh(SQUARE, TRIANGLES)
    Path("steps.h5").unlink()
    with pytest.raises(en.InputError, match=r"steps\.xdmf keeps its numbers in another file.*steps\.h5 does not exist"):
        en.Mesh.read("steps.xdmf")

    item = '<DataItem Dimensions="{}" NumberType="Int" Format="XML">{}</DataItem>'.format
    mesh = f'<Grid><Topology TopologyType="Triangle">{item("2 3", "0 1 2 0 2 3")}</Topology>'
    mesh += f'<Geometry GeometryType="XY">{item("4 2", "0 0 3 0 3 3 0 3")}</Geometry></Grid>'
    tags = f'<Grid><Topology TopologyType="PolyLine">{item("1 2", "0 1")}</Topology></Grid>'
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{mesh}{mesh}</Grid>'
    for grids in (mesh + tags, series + series):
        Path("a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')
        assert en.Mesh.read("a.xdmf") == en.Mesh(SQUARE, TRIANGLES)
    Path("a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{mesh}{mesh}</Domain></Xdmf>')
    with pytest.raises(en.InputError, match="holds 2 meshes"):
        en.Mesh.read("a.xdmf")


@pytest.mark.parametrize("name", ["tunnel.msh", "tunnel.inp"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_text_mesh_that_windows_has_saved(tmp_path, name, encoding):
    (tmp_path / name.upper()).write_text((MESHES / name).read_text(), encoding, newline="\r\n")
    assert en.Mesh.read(tmp_path / name.upper()) == en.Mesh.read(MESHES / name)


def test_which_axes_a_mesh_has():
    square = np.array(SQUARE)
    assert en.Mesh(square[:, [0, 2, 1]], TRIANGLES).names == ("x", "z")
    assert en.Mesh(np.add(square, [0, 0, 1e-15]), TRIANGLES).names == ("x", "y")
    assert en.Mesh([*SQUARE, [1, 1, 9]], TRIANGLES).names == ("x", "y")  # a reference point above it
    assert en.Mesh(np.add(square, [0, 0, 2]), TRIANGLES).names == ("x", "y", "z")
    assert en.Mesh(square, {"line": [[0, 1]]}).names == ("x",)


def test_an_abaqus_assembly_of_soil_elements(tmp_path):
    (tmp_path / "nodes.inp").write_text("*Node\n10, 0., 0.\n20, 2., 0.\n*Node\n30, 2., 1.\n40, , 1.\n")
    lines = ["*Part, name=Soil", "*Include, input=nodes.inp", "** comment", "*Element, type=CPE4P", "7, 10, 20,"]
    lines += ["30, 40", "*Element, type=CINPE4", "8, 10, 20, 30, 40", "*End Part", "*Assembly"]
    lines += ["*Instance, name=A, part=SOIL", "*End Instance", "*Instance, name=B, part=Soil", "10., 0., 0."]
    lines += ["10., 0., 0., 10., 0., 1., 90.", "*End Instance", "*End Assembly", "*Node Output", "U, RF"]
    (tmp_path / "job.inp").write_text("\n".join(lines))
    assert_allclose(places(en.Mesh.read(tmp_path / "job.inp")), [[1, 0.5], [9.5, 1]])


def cut(name, fraction):
    data = (MESHES / name).read_bytes()
    return data[: int(fraction * len(data))]


BROKEN = {
    "empty.msh": (b"", "is empty"),
    "short.msh": (cut("tunnel.msh", 0.9), "cut short"),
    "binary.msh": (cut("tunnel-binary.msh", 0.5), "cut short"),
    "count.msh": (b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 900000000 1 2\n$EndNodes\n", "cut short"),
    "old.msh": (b"$MeshFormat\n4 0 8\n$EndMeshFormat\n", "version 4 of Gmsh's format"),
    "short.vtk": (cut("tunnel.vtk", 0.8), "cut short"),
    "words.vtu": (b"hello", "damaged"),
    "words.xdmf": (b"hello", "damaged"),
    "faces.vtp": (b'<VTKFile type="PolyData">', "Append Datasets"),
    "packed.vtu": (b'<VTKFile type="UnstructuredGrid" compressor="vtkLZ4DataCompressor">', "LZ4"),
    "words.dat": (b"hello\n", "damaged"),
    "short.ply": (b"ply\nformat ascii 1.0\n", "cut short"),
    "words.inp": (b"hello", "vertices are missing"),
    "loop.inp": (b"*Include, input=loop.inp", "leads back"),
    "node.inp": (b"*Node\n1, 0, 0\n*Element, type=CPE3\n1, 1, 2, 3", "line 3.*uses node 2"),
    "type.inp": (b"*Node\n1, 0, 0\n*Element, type=U7\n1, 1", "'U7'"),
    "made.inp": (b"*Node\n1, 0, 0\n*Ngen\n1, 9", "NGEN computes"),
    "nan.inp": (b"*Node\n1, 0, nan\n2, 1, 1\n*Element, type=T2D2\n1, 1, 2", "finite"),
    "slope.geo": (b"Point(1) = {0, 0, 0};", "gmsh -3"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_is_named_and_nothing_is_printed(tmp_path, capfd, name):
    (tmp_path / name).write_bytes(BROKEN[name][0])
    with pytest.raises(en.InputError, match=f"{name}.*{BROKEN[name][1]}"):
        en.Mesh.read(tmp_path / name)
    assert tuple(capfd.readouterr()) == ("", "")


def test_other_files_that_are_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(2 * 10**9)
    for name, cause in {"huge.msh": "larger than 1 GB", "none.msh": "not exist"}.items():
        with pytest.raises(en.InputError, match=f"{name}.*{cause}"):
            en.Mesh.read(tmp_path / name)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(en.InputError, match=r"tunnel\.msh needs meshio.*pip install meshio"):
        en.Mesh.read(MESHES / "tunnel.msh")


def test_a_mesh_with_only_its_boundary_gets_a_warning(tmp_path, caplog):
    meshio.write_points_cells(tmp_path / "a.vtu", SQUARE, {"line": [[0, 1], [1, 2], [2, 3], [3, 0]]})
    assert en.Mesh.read(tmp_path / "a.vtu").size == 4
    assert "has no surfaces" in caplog.text


@pytest.mark.parametrize("order", [1, 2])
def test_vtk_finds_the_volumes_of_mixed_cells(tmp_path, order):
    mesh = en.Mesh.read(MESHES / "block.msh")
    if order == 1:
        corners = {"wedge15": 6, "hexahedron20": 8, "tetra10": 4}
        mesh = en.Mesh(mesh.vertices, [(kind[:-2], nodes[:, : corners[kind]]) for kind, nodes in mesh.cells])
    fields = en.Ensemble(en.RandomField(en.Exponential(length=1.0), mesh), 1, seed=1)[:1]
    export_fields(fields, tmp_path / "a.vtu", "vtk", Options(mesh=mesh))
    assert en.Mesh.read(tmp_path / "a.vtu") == mesh
    data = read_vtu(tmp_path / "a.vtu").GetCellData()
    assert_allclose(listed(data.GetArray("Volume")), [1 / 4] * 4 + [1 / 2] * 2 + [1 / 6] * 6)
    assert_array_equal(listed(data.GetArray("field")), fields[0])


@pytest.mark.parametrize("at", ["cells", "nodes", "points"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_five_variables_and_a_crs_read_back_through_meshio_and_vtk(tmp_path, monkeypatch, at, dtype):
    """With 200 cells, meshio takes the offset of one raw array for another's."""
    monkeypatch.setattr(vtk, "_VALUES_AT_ONCE", 64)
    corners = [[x, y] for y in range(11) for x in range(21)]
    quads = np.add.outer([21 * y + x for y in range(10) for x in range(20)], [0, 1, 22, 21])
    mesh = en.Mesh(corners, {"quad": quads}, "nodes" if at == "nodes" else "cells", crs="EPSG:28992")
    field = en.RandomField(en.Exponential(length=3.0, variance=np.eye(5)), mesh, variables=list("abcde"))
    fields = en.Ensemble(field, 1, seed=1, dtype=dtype)[:1]
    export_fields(fields, tmp_path / "a.vtu", "vtk", Options(mesh=None if at == "points" else mesh))
    written = meshio.read(tmp_path / "a.vtu")
    assert written.field_data["crs_wkt"].tobytes().decode() == mesh.crs
    assert_array_equal(written.points[:, :2], places(mesh) if at == "points" else corners)
    for name in "abcde":
        assert_array_equal(written.cell_data[name][0] if at == "cells" else written.point_data[name], fields[name][0])
    grid = read_vtu(tmp_path / "a.vtu")
    assert bytes(listed(grid.GetFieldData().GetArray("crs_wkt"))).decode() == mesh.crs
    for name in "abcde":
        data = grid.GetCellData() if at == "cells" else grid.GetPointData()
        assert_array_equal(listed(data.GetArray(name)), fields[name][0])


def study_on(folder, at):
    shutil.copy(MESHES / "tunnel.msh", folder)
    lines = ["seed = 1", "realizations = 4", f'mesh = {{ file = "tunnel.msh", at = "{at}" }}']
    lines += ['covariance = { model = "exponential", length = [3.0, 1.0] }', "output = { report = false }"]
    (folder / "study.toml").write_text("\n".join(lines))
    return folder / "study.toml"


@pytest.mark.parametrize("at", ["cells", "nodes"])
def test_a_run_exports_on_its_mesh_without_the_file(tmp_path, at):
    launched(study_on(tmp_path, at))
    (tmp_path / "tunnel.msh").unlink()
    run, original = en.open_run(tmp_path / "run"), en.Mesh.read(MESHES / "tunnel.msh", at)
    export(run.path, tmp_path / "a.vtu", realizations="2")
    export(run.path, tmp_path / "s.vtu", statistics=True)
    for file, name, values in (("a", "field", run.fields().field[2]), ("s", "mean", run.statistics()["mean"])):
        written = meshio.read(tmp_path / f"{file}.vtu")
        assert_array_equal(
            np.concatenate(written.cell_data[name]) if at == "cells" else written.point_data[name], values
        )
        assert en.Mesh.read(tmp_path / f"{file}.vtu", at) == original
    export(run.path, tmp_path / "a.gslib", realizations="2")
    assert_array_equal(np.loadtxt(tmp_path / "a.gslib", skiprows=6)[:, :2], places(original))
    with pytest.raises(en.InputError, match="GRDECL needs a grid, but this run is on a mesh"):
        export(run.path, tmp_path / "new/a.grdecl")
    assert not (tmp_path / "new").exists()


def test_the_mesh_of_a_run_is_compared_verified_and_repaired(tmp_path):
    first = launched(study := study_on(tmp_path, "cells"))
    directory, record = RunDirectory(folder_at(tmp_path / "run")), tmp_path / "run/records/mesh.npz"
    assert len(json.dumps(directory.record()["workflow"]["grid"])) < 200
    (tmp_path / "run/records/stores.npz").unlink()
    assert repair_files(directory, faults_of(directory)[1], None)[1] == set()  # from the run's own mesh
    record.write_bytes(record.read_bytes()[:-50])
    assert faults_of(directory)[1] == {"records/mesh.npz": "corrupt"}
    with pytest.raises(en.RunError, match=r"mesh\.npz is missing or damaged"):
        load_mesh(directory)
    assert repair_files(directory, faults_of(directory)[1], first.request)[1] == set()
    assert load_mesh(directory) == en.Mesh.read(MESHES / "tunnel.msh")
    (tmp_path / "tunnel.msh").write_text((MESHES / "tunnel.msh").read_text().replace("\n4 2 0\n", "\n4 2.1 0\n"))
    with pytest.raises(en.InputError, match=r"grid\.mesh has other data"):
        launched(study, realizations=6)
