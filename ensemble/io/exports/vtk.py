"""VTK's XML formats, for even grids (.vti), uneven grids (.vtr), points (.vtp) and cells (.vtu).

A rotated grid is a .vti with its direction, or a .vts if it is uneven.

The CRS is the field data `crs_wkt`, and an array's attributes are field data such as `k:units`. In a .vtu these are
arrays of UTF-8 bytes, because meshio reads no text. meshio 5.3 cannot read any file with quadratic wedges of 15 nodes,
pyramids of 13 or triangles of 7, though VTK can.

A step in time has the field data `TimeValue`, which VTK takes as its time, with `time_units`, and `time` as text.
"""

import logging
from base64 import b64encode
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ensemble.core.parameters import AXIS_NAMES
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.io.exports.content import Frame, NodeLayout, Options, joined, padded
from ensemble.io.exports.model_grids import vtk_cells
from ensemble.io.reading.meshes.cell_types import VTK_TYPES, CellBlock, shape_of
from ensemble.numerics.arrays import AnyArray, spans

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".vti", ".vtr", ".vts", ".vtp", ".vtu", ".pvd", ".vtk")
OPTIONS = ()

_KINDS = {
    ".vti": "ImageData",
    ".vtr": "RectilinearGrid",
    ".vts": "StructuredGrid",
    ".vtp": "PolyData",
    ".vtu": "UnstructuredGrid",
}
_TYPES = {"f4": "Float32", "f8": "Float64", "i8": "Int64", "u1": "UInt8"}
# Other types of cells, such as Gmsh's cubic ones, are drawn through their corners.
_CELL_TYPES = {name: number for number, name in VTK_TYPES.items() if number < 30 or name == "triangle7"}
_VALUES_AT_ONCE = 2**20  # so that an array is never copied whole


def write_fields(fields: "xr.DataArray | xr.Dataset", path: Path, options: Options) -> list[Path]:
    """Write a file for each realization and step. Several get a .pvd index, which ParaView opens as a series.

    Its steps are the times, with a block for each realization, or without times they are the realizations.
    """
    nodes = NodeLayout.of(fields)
    numbers = fields["realization"].values
    is_numbered = len(numbers) > 1 or (not nodes.times and path.suffix.lower() == ".pvd")
    labels = {int(number): padded(number, numbers.max()) for number in numbers} if is_numbered else {}
    return _write_frames(nodes, nodes.realizations(fields), labels, path, options)


def write_statistics(statistics: "xr.Dataset", path: Path, options: Options) -> list[Path]:
    nodes = NodeLayout.of(statistics)
    return _write_frames(nodes, nodes.statistics(statistics), {}, path, options)


def _write_frames(
    nodes: NodeLayout, frames: Iterable[Frame], labels: dict[int, str], path: Path, options: Options
) -> list[Path]:
    """`labels` has the realizations' part of the files' names."""
    stem, suffix = _stem_and_suffix(path, nodes, options.mesh)
    files: dict[int, list[Path]] = {}
    for frame in frames:
        number = frame.realization or 0
        name = joined(stem, labels.get(number, ""), nodes.stamp(frame.step, options)) + suffix
        files.setdefault(number, []).append(_write(nodes, options.mesh, frame, path.with_name(name)))
    written = [file for series in files.values() for file in series]
    if len(written) == 1 and path.suffix.lower() != ".pvd":
        return written
    indexes = [_write_index(nodes, files, path.with_name(f"{stem}.pvd"))]
    if nodes.step_count > 1 and len(files) > 1:
        for number, series in files.items():
            indexes.append(_write_index(nodes, {number: series}, path.with_name(f"{stem}-{labels[number]}.pvd")))
    return [*indexes, *written]


def _stem_and_suffix(path: Path, nodes: NodeLayout, mesh: Mesh | ModelGrid | None) -> tuple[str, str]:
    """ParaView picks its reader by the suffix, so the suffix must match the kind of grid or points."""
    asked = path.suffix.lower()
    if nodes.is_scattered and asked in (".vtp", ".vtu"):
        suffix = asked
    elif nodes.is_scattered:
        suffix = ".vtu" if mesh else ".vtp"
    elif nodes.frame:
        suffix = ".vti" if nodes.steps and asked != ".vts" else ".vts"
    else:
        suffix = ".vti" if nodes.steps and asked != ".vtr" else ".vtr"
    if asked in SUFFIXES and asked not in (suffix, ".pvd"):
        logging.getLogger("ensemble").warning(f"Writing {suffix} in place of {asked}, as it suits these nodes.")
    return path.stem if asked in SUFFIXES else path.name, suffix


def _write_index(nodes: NodeLayout, files: dict[int, list[Path]], path: Path) -> Path:
    """`files` has the steps of each realization."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for step in range(nodes.step_count):
        for part, (number, series) in enumerate(files.items()):
            entry = {"timestep": str(number)}
            if nodes.times:
                entry = {"timestep": repr(nodes.times.numbers[step].item()), "part": str(part)}
                entry["name"] = f"realization {number}" if len(files) > 1 else nodes.times.text(step)
            SubElement(collection, "DataSet", entry, file=series[step].name)
    indent(root)
    path.write_bytes(tostring(root, encoding="utf-8", xml_declaration=True) + b"\n")
    return path


def _write(nodes: NodeLayout, mesh: Mesh | ModelGrid | None, frame: Frame, path: Path) -> Path:
    columns = frame.columns
    kind = _KINDS[path.suffix]
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    dataset = SubElement(root, kind)
    # meshio, which reads only this kind, mixes up raw arrays and fails on text.
    arrays: _InlineArrays | _AppendedArrays = _InlineArrays() if kind == "UnstructuredGrid" else _AppendedArrays()
    texts = {"crs_wkt": nodes.crs} if nodes.crs else {}
    for name in columns:
        texts |= {f"{name}:{key}": text for key, text in nodes.attributes_of(name).items() if text}
    if nodes.times:
        texts["time"] = nodes.times.text(frame.step)
        texts |= {"time_units": nodes.times.units} if nodes.times.units else {}
    if texts:
        field_data = SubElement(dataset, "FieldData")
        for key, text in texts.items():
            arrays.add_text(field_data, key, text)
        if nodes.times:
            time = np.array([nodes.times.numbers[frame.step]], float)
            arrays.add(field_data, "TimeValue", time).set("NumberOfTuples", "1")
    piece = SubElement(dataset, "Piece")
    is_on_cells = kind == "UnstructuredGrid" and mesh is not None and getattr(mesh, "at", "cells") == "cells"
    data = SubElement(piece, "CellData" if is_on_cells else "PointData", Scalars=next(iter(columns)))
    for name, values in columns.items():
        arrays.add(data, name, values)
    if kind == "UnstructuredGrid" and isinstance(mesh, ModelGrid):
        _describe_model_grid(mesh, piece, arrays)
    elif kind == "UnstructuredGrid":
        _describe_mesh(nodes, mesh if isinstance(mesh, Mesh) else None, piece, arrays)
    elif nodes.is_scattered:
        _describe_points(nodes, piece, arrays)
    else:
        _describe_grid(nodes, dataset, piece, arrays)
    indent(root)
    with path.open("wb") as file:
        arrays.write(tostring(root, encoding="utf-8", xml_declaration=True), file)
    return path


class _Arrays:
    """The arrays of a file, in the order of its XML. Each is written after its length in bytes."""

    def __init__(self) -> None:
        self.arrays: list[AnyArray] = []

    def add(self, parent: Element, name: str, values: AnyArray) -> Element:
        element = SubElement(parent, "DataArray", type=_TYPES[values.dtype.str[1:]], Name=name)
        if values.ndim > 1:
            element.set("NumberOfComponents", str(values.shape[1]))
        is_lazy = not isinstance(values, np.ndarray)
        self.arrays.append(values if is_lazy else np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
        return element


def _parts(array: AnyArray) -> Iterator[bytes]:
    yield array.nbytes.to_bytes(8, "little")
    for start, stop in spans(0, len(array), _VALUES_AT_ONCE):
        yield array[start:stop].tobytes()


class _AppendedArrays(_Arrays):
    """Raw, after the XML."""

    def add(self, parent: Element, name: str, values: AnyArray) -> Element:
        offset = sum(8 + array.nbytes for array in self.arrays)
        element = super().add(parent, name, values)
        element.attrib |= {"format": "appended", "offset": str(offset)}
        return element

    def add_text(self, parent: Element, name: str, text: str) -> None:
        element = SubElement(parent, "Array", type="String", Name=name, format="ascii", NumberOfTuples="1")
        element.text = " ".join(map(str, np.frombuffer(text.encode() + b"\0", np.int8)))

    def write(self, xml: bytes, file: BinaryIO) -> None:
        file.write(xml.removesuffix(b"</VTKFile>"))
        file.write(b'  <AppendedData encoding="raw">\n_')
        for array in self.arrays:
            file.writelines(_parts(array))
        file.write(b"\n  </AppendedData>\n</VTKFile>\n")


class _InlineArrays(_Arrays):
    """As base64, each inside its element."""

    _PLACE = "\0"  # it stands for an array until that is written, and no name can hold it

    def add(self, parent: Element, name: str, values: AnyArray) -> Element:
        element = super().add(parent, name, values)
        element.set("format", "binary")
        element.text = self._PLACE
        return element

    def add_text(self, parent: Element, name: str, text: str) -> None:
        codes = np.frombuffer(text.encode(), np.uint8)
        self.add(parent, name, codes).set("NumberOfTuples", str(len(codes)))

    def write(self, xml: bytes, file: BinaryIO) -> None:
        *openings, end = xml.split(self._PLACE.encode())
        for opening, array in zip(openings, self.arrays, strict=True):
            file.write(opening)
            left = b""
            for part in _parts(array):
                data = left + part
                whole = len(data) - len(data) % 3  # base64 would pad any other length
                file.write(b64encode(data[:whole]))
                left = data[whole:]
            file.write(b64encode(left))
        file.write(end + b"\n")


def _describe_grid(nodes: NodeLayout, dataset: Element, piece: Element, arrays: _Arrays) -> None:
    extent = " ".join(f"0 {len(axis) - 1}" for axis in nodes.axes)
    dataset.set("WholeExtent", extent)
    piece.set("Extent", extent)
    if dataset.tag == "ImageData":
        origin = [axis[0] for axis in nodes.axes]
        dataset.set("Origin", " ".join(map(str, nodes.frame.to_map(origin) if nodes.frame else origin)))
        dataset.set("Spacing", " ".join(map(str, nodes.steps or ())))
        if nodes.frame:
            cosine, sine = nodes.frame.direction
            dataset.set("Direction", f"{cosine} {-sine} 0 {sine} {cosine} 0 0 0 1")
    elif nodes.frame:
        places = nodes.frame.to_map(np.meshgrid(*nodes.axes[::-1], indexing="ij")[::-1])
        arrays.add(SubElement(piece, "Points"), "points", np.stack(places, axis=-1).reshape(-1, 3))
    else:
        coordinates = SubElement(piece, "Coordinates")
        for name, axis in zip(AXIS_NAMES, nodes.axes, strict=True):
            arrays.add(coordinates, name, axis)


def _describe_points(nodes: NodeLayout, piece: Element, arrays: _Arrays) -> None:
    points = np.column_stack(np.broadcast_arrays(*nodes.axes))
    piece.attrib |= {"NumberOfPoints": str(len(points)), "NumberOfVerts": str(len(points))}
    arrays.add(SubElement(piece, "Points"), "points", points)
    vertices = SubElement(piece, "Verts")  # a point is drawn only if a cell uses it
    arrays.add(vertices, "connectivity", np.arange(len(points)))
    arrays.add(vertices, "offsets", np.arange(1, len(points) + 1))


def _describe_mesh(nodes: NodeLayout, mesh: Mesh | None, piece: Element, arrays: _Arrays) -> None:
    """Points without a mesh get a cell each, so that they are drawn."""
    points = mesh.arguments()["vertices"] if mesh else np.column_stack(np.broadcast_arrays(*nodes.axes))
    blocks = list(map(_as_vtk, mesh.cells if mesh else [("vertex", np.arange(len(points))[:, None])]))
    counts = [len(rows) for _, rows in blocks]
    piece.attrib |= {"NumberOfPoints": str(len(points)), "NumberOfCells": str(sum(counts))}
    arrays.add(SubElement(piece, "Points"), "points", points)
    cells = SubElement(piece, "Cells")
    arrays.add(cells, "connectivity", np.concatenate([rows.ravel() for _, rows in blocks]))
    arrays.add(cells, "offsets", np.cumsum(np.repeat([rows.shape[1] for _, rows in blocks], counts)))
    arrays.add(cells, "types", np.repeat([number for number, _ in blocks], counts).astype(np.uint8))


def _describe_model_grid(grid: ModelGrid, piece: Element, arrays: _Arrays) -> None:
    points, of_cells = vtk_cells(grid)
    piece.attrib |= {"NumberOfPoints": str(len(points)), "NumberOfCells": str(grid.size)}
    arrays.add(SubElement(piece, "Points"), "points", points)
    cells = SubElement(piece, "Cells")
    for name, values in of_cells.items():
        arrays.add(cells, name, values)


def _as_vtk(block: CellBlock) -> tuple[int, AnyArray]:
    name, rows = block
    if name not in _CELL_TYPES:
        name, _, corners = shape_of(name)
        rows = rows[:, :corners]
    return _CELL_TYPES[name], rows
