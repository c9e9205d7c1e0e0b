"""The mesh in an XDMF file, which may also hold results, time steps and the tags of a boundary.

Only meshio's names for the cells are used. Its reader takes a single grid, and passes over BaseOffset, Endian and Seek.
"""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, parse

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import local_file
from ensemble.io.reading.meshes.cell_types import CellBlock, blocks_of, shape_of
from ensemble.numerics.arrays import AnyArray, Array

_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"native": "=", "big": ">", "little": "<"}
# In a mixed topology, cells of these types state their number of nodes.
_COUNTED_TYPES = {1: "vertex", 2: "line", 3: "polygon"}


def read_xdmf(path: Path, meshio: Any) -> tuple[Array, list[CellBlock]]:
    root = parse(path).getroot()
    meshes = _meshes(root)
    if len(meshes) != 1:
        raise InputError(f"{path} holds {len(meshes) or 'no'} meshes. Save the one that you want to a file of its own.")
    file = _XdmfFile(path, root)
    topology, geometry = map(file.resolve, meshes[0])
    cells = file.cells(topology, meshio.xdmf.common)
    if any(name == "line" and nodes.shape[1] > 2 for name, nodes in cells):
        is_boundary = any(shape_of(name).dimension > 1 for name, _ in cells)
        if not is_boundary:
            raise file.refusal("a Polyline of more than two nodes")
    return file.vertices(geometry), cells


class _XdmfFile:
    def __init__(self, path: Path, root: Element) -> None:
        self.path = path
        self.root = root

    def refusal(self, feature: str) -> InputError:
        return InputError(f"{self.path} has {feature}, which is not supported. Open it in ParaView, and save a .vtu.")

    def resolve(self, element: Element) -> Element:
        """The element itself, or the one that it refers to."""
        reference = element.get("Reference")
        if reference is None:
            return element
        route = (element.text or "").strip() if reference == "XML" else reference
        targets = self.root.findall(route.removeprefix("/Xdmf/")) if route.startswith("/Xdmf/") else []
        if not targets:
            raise self.refusal(f"a Reference to {route}")
        return self.resolve(targets[0])

    def vertices(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.numbers(data_item) for data_item in geometry.iterfind("DataItem")]
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        if kind not in ("XY", "XYZ"):
            raise self.refusal(f"the GeometryType {kind}")
        # A table says its own width, which meshio's files have where the type is at odds with it.
        return arrays[0] if arrays[0].shape[1:] in ((2,), (3,)) else arrays[0].reshape(-1, len(kind))

    def cells(self, topology: Element, tables: Any) -> list[CellBlock]:
        kind = topology.get("TopologyType", topology.get("Type", ""))
        names = {key.lower(): name for key, name in tables.xdmf_to_meshio_type.items()} | {"polygon": "polygon"}
        if kind.lower() not in (*names, "mixed"):
            raise self.refusal(f"the TopologyType {kind}")
        if "Order" in topology.attrib:
            raise self.refusal("a Topology with its own Order of nodes")
        numbers = self.numbers(topology.findall("DataItem")[0], is_index=True).astype(np.int64)
        if kind.lower() == "mixed":
            cells = self._mixed_cells(numbers.ravel().tolist(), tables.xdmf_idx_to_meshio_type | _COUNTED_TYPES)
        else:
            name = names[kind.lower()]
            width = numbers.shape[1] if numbers.ndim == 2 and numbers.shape[1] > 1 else None
            width = width or int(topology.get("NodesPerElement", 0)) or _node_count(name)
            cells = [(name, numbers.reshape(-1, width))]
        return [(name, nodes - int(topology.get("BaseOffset", 0))) for name, nodes in cells]

    def _mixed_cells(self, numbers: list[int], names: dict[int, str]) -> list[CellBlock]:
        """Each cell starts with the number of its type."""
        counts = {number: _node_count(name) for number, name in names.items()}
        nodes: list[int] = []
        ends = []
        types = []
        rest = iter(numbers)
        for number in rest:
            if number not in names:
                raise self.refusal(f"the type {number} in a Mixed topology")
            count = next(rest) if number in _COUNTED_TYPES else counts[number]
            nodes += [next(rest) for _ in range(count)]
            ends.append(len(nodes))
            types.append(number)
        return [(names[number], rows) for number, rows in blocks_of(np.array(nodes), np.array(ends), np.array(types))]

    def numbers(self, data_item: Element, is_index: bool = False) -> AnyArray:
        data_item = self.resolve(data_item)
        for key, plain in (("ItemType", "uniform"), ("Compression", "raw")):
            if data_item.get(key, plain).lower() != plain:
                raise self.refusal(f"a DataItem with the {key} {data_item.get(key)}")
        text = (data_item.text or "").strip()
        form = data_item.get("Format", "XML").upper()
        if form == "HDF":
            import h5py

            name, _, dataset = text.rpartition(":")
            with h5py.File(self._heavy_file(name), "r") as file:
                return np.asarray(file[dataset][()])
        shape = [int(size) for size in data_item.attrib["Dimensions"].split()]
        kind = data_item.get("NumberType", data_item.get("DataType", "Float")).lower()
        dtype = _NUMBER_TYPES[kind] + ("1" if kind.endswith("char") else data_item.get("Precision", "4"))
        if form == "XML":
            return np.array(text.split(), np.float64).astype(np.int64 if is_index else dtype).reshape(shape)
        if form != "BINARY":
            raise self.refusal(f"a DataItem with the Format {form}")
        dtype = _BYTE_ORDERS[data_item.get("Endian", "Native").lower()] + dtype
        data = self._heavy_file(text).read_bytes()
        return np.frombuffer(data, dtype, math.prod(shape), int(data_item.get("Seek", 0))).reshape(shape)

    def _heavy_file(self, name: str) -> Path:
        """It is named from the XDMF file's folder. meshio names binary files from the folder in which it ran."""
        path = self.path.absolute().parent / name
        for other in (self.path.resolve().parent / name, path.with_name(Path(name).name), Path(name)):
            if not path.exists() and other.exists():
                path = other
        try:
            return local_file(path, "mesh")[0]
        except InputError as error:
            raise InputError(f"{self.path} keeps its numbers in another file. {error}") from None


def _node_count(name: str) -> int:
    """Zero for a polygon."""
    shape = shape_of(name)
    return int(name.removeprefix(shape.name) or shape.corners or 0)


def _meshes(element: Element) -> list[list[Element]]:
    """The cells and nodes of each grid that has both of its own. Of a time series, only the first step counts."""
    parts = [part for part in map(element.find, ("Topology", "Geometry")) if part is not None]
    if len(parts) == 2:
        return [parts]
    children = [child for child in element if child.tag in ("Domain", "Grid")]
    if element.get("CollectionType") == "Temporal":
        children = children[:1]
    # FEniCS writes a time series for each function, and each may repeat the mesh.
    series = [child for child in children if child.get("CollectionType") == "Temporal"]
    meshes = [mesh for child in children if child not in series for mesh in _meshes(child)]
    return meshes or next(filter(None, map(_meshes, series)), [])
