"""VTK's XML formats, for even grids (.vti), uneven grids (.vtr), points (.vtp) and meshes (.vtu)."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ensemble.core.parameters import AXIS_NAMES
from ensemble.domains.mesh import Mesh
from ensemble.io.exports.content import Columns, Nodes, Options
from ensemble.io.reading.meshes.cell_types import CellBlock, shape_of
from ensemble.numerics.arrays import AnyArray, spans

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".vti", ".vtr", ".vtp", ".vtu", ".pvd", ".vtk")
OPTIONS = ()

_KINDS = {".vti": "ImageData", ".vtr": "RectilinearGrid", ".vtp": "PolyData", ".vtu": "UnstructuredGrid"}
_TYPES = {"f4": "Float32", "f8": "Float64", "i8": "Int64", "u1": "UInt8"}
# VTK's numbers for the types of cells. Other types, such as Gmsh's cubic ones, are drawn through their corners.
_CELL_TYPES = {
    **{"vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "quad": 9},
    **{"tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14},
    **{"line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27},
    **{"quad9": 28, "hexahedron27": 29, "triangle7": 34},
}


def write_fields(fields: "xr.DataArray | xr.Dataset", path: Path, options: Options) -> list[Path]:
    """Write a file for each realization. Several also get a .pvd index, in which ParaView sees them as time steps."""
    nodes = Nodes.of(fields)
    stem, suffix = _stem_and_suffix(path, nodes, options.mesh)
    if fields.sizes["realization"] == 1 and path.suffix.lower() != ".pvd":
        ((_, columns),) = nodes.realizations(fields)
        return [_write(nodes, options.mesh, columns, path.with_name(stem + suffix))]
    digits = max(4, len(str(fields["realization"].values.max())))
    files = {
        number: _write(nodes, options.mesh, columns, path.with_name(f"{stem}-{number:0{digits}}{suffix}"))
        for number, columns in nodes.realizations(fields)
    }
    return [_write_index(files, path.with_name(f"{stem}.pvd")), *files.values()]


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    nodes = Nodes.of(statistics)
    stem, suffix = _stem_and_suffix(path, nodes, options.mesh)
    file = _write(nodes, options.mesh, nodes.gridded(statistics), path.with_name(stem + suffix))
    return [_write_index({0: file}, path), file] if path.suffix.lower() == ".pvd" else [file]


def _stem_and_suffix(path: Path, nodes: Nodes, mesh: Mesh | None) -> tuple[str, str]:
    """ParaView picks its reader by the suffix, so the suffix must match the kind of grid or points."""
    given = path.suffix.lower()
    if nodes.is_scattered:
        suffix = given if given in (".vtp", ".vtu") else ".vtu" if mesh else ".vtp"
    else:
        suffix = ".vti" if nodes.steps and given != ".vtr" else ".vtr"
    if given in SUFFIXES and given not in (suffix, ".pvd"):
        logging.getLogger("ensemble").warning(f"Writing {suffix} in place of {given}, as it suits these nodes.")
    return path.stem if given in SUFFIXES else path.name, suffix


def _write_index(files: dict[int, Path], path: Path) -> Path:
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for number, file in files.items():
        SubElement(collection, "DataSet", timestep=str(number), file=file.name)
    indent(root)
    path.write_bytes(tostring(root, encoding="utf-8", xml_declaration=True) + b"\n")
    return path


def _write(nodes: Nodes, mesh: Mesh | None, columns: Columns, path: Path) -> Path:
    kind = _KINDS[path.suffix]
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    dataset = SubElement(root, kind)
    if nodes.crs:
        text = SubElement(SubElement(dataset, "FieldData"), "Array", type="String", Name="crs_wkt", format="ascii")
        text.set("NumberOfTuples", "1")
        text.text = " ".join(map(str, np.frombuffer(nodes.crs.encode() + b"\0", np.int8)))
    piece = SubElement(dataset, "Piece")
    appended = _AppendedArrays()
    is_on_cells = kind == "UnstructuredGrid" and mesh is not None and mesh.at == "cells"
    data = SubElement(piece, "CellData" if is_on_cells else "PointData", Scalars=next(iter(columns)))
    for name, values in columns.items():
        appended.add(data, name, values)
    if kind == "UnstructuredGrid":
        _describe_mesh(nodes, mesh, piece, appended)
    elif nodes.is_scattered:
        _describe_points(nodes, piece, appended)
    else:
        _describe_grid(nodes, dataset, piece, appended)
    indent(root)
    with path.open("wb") as file:
        file.write(tostring(root, encoding="utf-8", xml_declaration=True).removesuffix(b"</VTKFile>"))
        file.write(b'  <AppendedData encoding="raw">\n_')
        for array in appended.arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            for start, stop in spans(0, len(array), 2**20):
                file.write(array[start:stop].data)
        file.write(b"\n  </AppendedData>\n</VTKFile>\n")
    return path


class _AppendedArrays:
    """The raw arrays that follow the XML, each preceded by its length in bytes."""

    def __init__(self) -> None:
        self.arrays: list[AnyArray] = []

    def add(self, parent: Element, name: str, values: AnyArray) -> None:
        offset = sum(8 + array.nbytes for array in self.arrays)
        attributes = {"type": _TYPES[values.dtype.str[1:]], "Name": name, "format": "appended", "offset": str(offset)}
        components = {"NumberOfComponents": str(values.shape[1])} if values.ndim > 1 else {}
        SubElement(parent, "DataArray", attributes | components)
        is_lazy = not isinstance(values, np.ndarray)
        self.arrays.append(values if is_lazy else np.ascontiguousarray(values, values.dtype.newbyteorder("<")))


def _describe_grid(nodes: Nodes, dataset: Element, piece: Element, appended: _AppendedArrays) -> None:
    extent = " ".join(f"0 {len(axis) - 1}" for axis in nodes.axes)
    dataset.set("WholeExtent", extent)
    piece.set("Extent", extent)
    if dataset.tag == "ImageData":
        dataset.set("Origin", " ".join(str(axis[0]) for axis in nodes.axes))
        dataset.set("Spacing", " ".join(map(str, nodes.steps or ())))
    else:
        coordinates = SubElement(piece, "Coordinates")
        for name, axis in zip(AXIS_NAMES, nodes.axes, strict=True):
            appended.add(coordinates, name, axis)


def _describe_points(nodes: Nodes, piece: Element, appended: _AppendedArrays) -> None:
    points = np.column_stack(np.broadcast_arrays(*nodes.axes))
    piece.attrib |= {"NumberOfPoints": str(len(points)), "NumberOfVerts": str(len(points))}
    appended.add(SubElement(piece, "Points"), "points", points)
    vertices = SubElement(piece, "Verts")  # a point is drawn only if a cell uses it
    appended.add(vertices, "connectivity", np.arange(len(points)))
    appended.add(vertices, "offsets", np.arange(1, len(points) + 1))


def _describe_mesh(nodes: Nodes, mesh: Mesh | None, piece: Element, appended: _AppendedArrays) -> None:
    """Points without a mesh get a cell each, so that they are drawn."""
    points = mesh.arguments()["vertices"] if mesh else np.column_stack(np.broadcast_arrays(*nodes.axes))
    blocks = list(map(_as_vtk, mesh.cells if mesh else [("vertex", np.arange(len(points))[:, None])]))
    counts = [len(rows) for _, rows in blocks]
    piece.attrib |= {"NumberOfPoints": str(len(points)), "NumberOfCells": str(sum(counts))}
    appended.add(SubElement(piece, "Points"), "points", points)
    cells = SubElement(piece, "Cells")
    appended.add(cells, "connectivity", np.concatenate([rows.ravel() for _, rows in blocks]))
    appended.add(cells, "offsets", np.cumsum(np.repeat([rows.shape[1] for _, rows in blocks], counts)))
    appended.add(cells, "types", np.repeat([number for number, _ in blocks], counts).astype(np.uint8))


def _as_vtk(block: CellBlock) -> tuple[int, AnyArray]:
    name, rows = block
    if name not in _CELL_TYPES:
        name, _, corners = shape_of(name)
        rows = rows[:, :corners]
    return _CELL_TYPES[name], rows
