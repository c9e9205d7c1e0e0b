"""The nodes and cells of VTK's unstructured grids, in XML (.vtu) and in the legacy format (.vtk).

meshio is not used here. It decodes every array, and fails on text, on pixels, on the newer versions of the format and,
from Python 3.13, on VTK's default encoding. It also mixes up raw arrays.
"""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.meshes.cell_types import VTK_TYPES, CellBlock, blocks_of, shape_of
from ensemble.numerics.arrays import AnyArray, Array

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_LEGACY_TYPES = {
    **{"float": "f4", "double": "f8", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"vtktypeint32": "i4", "vtktypeint64": "i8", "vtktypeuint32": "u4", "vtktypeuint64": "u8"},
}
# Pixels and voxels number their corners row by row, where quads and hexahedra go round.
_BOXES = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
# The name and the dimension of types that cannot be cells. They do no harm on the boundary of others.
_UNSUPPORTED = {
    0: ("empty cells", 3),
    2: ("poly vertices", 0),
    4: ("poly lines", 1),
    6: ("triangle strips", 2),
    15: ("pentagonal prisms", 3),
    16: ("hexagonal prisms", 3),
    42: ("polyhedra", 3),
}


def read_vtu(path: Path) -> tuple[Array, list[CellBlock]]:
    """Several pieces follow one another."""
    file = _XmlFile(path)
    vertices = [np.empty((0, 3))]
    pieces = []
    for piece in file.root.iterfind("UnstructuredGrid/Piece"):
        node_count = int(piece.attrib["NumberOfPoints"])
        cell_count = int(piece.attrib["NumberOfCells"])
        if cell_count:
            arrays = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
            nodes = file.numbers(arrays["connectivity"]).astype(np.int64) + sum(map(len, vertices))
            ends = file.numbers(arrays["offsets"]).astype(np.int64).reshape(cell_count)
            pieces.append((nodes, ends, file.numbers(arrays["types"]).reshape(cell_count)))
        if node_count:
            points = file.numbers(piece.findall("Points/DataArray")[0]).reshape(node_count, -1)
            vertices.append(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    blocks = [block for piece_arrays in pieces for block in blocks_of(*piece_arrays)]
    return np.concatenate(vertices), _named(blocks, path)


class _XmlFile:
    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self.appended = memoryview(b"")
        self.is_raw = False
        # Raw bytes are not XML, so the parser gets only what comes before them.
        opening = re.search(rb"(<AppendedData[^>]*>)\s*_", data)
        if opening:
            self.appended = memoryview(data)[opening.end() :]
            self.is_raw = b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = fromstring(data)
        self.header_type = self._dtype(self.root.get("header_type", "UInt32"))
        self.compressor = self.root.get("compressor")

    def _dtype(self, name: str) -> np.dtype[np.generic]:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def numbers(self, array: Element) -> AnyArray:
        dtype = self._dtype(array.attrib["type"])
        # VTK puts an array's further information before or after its numbers.
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        form = array.get("format", "ascii")
        if form == "ascii":
            return np.array(text.split(), np.float64 if dtype.kind == "f" else np.int64).astype(dtype)
        if form == "binary":
            stream = _Stream(memoryview("".join(text.split()).encode()), is_raw=False)
        else:
            stream = _Stream(self.appended[int(array.attrib["offset"]) :], self.is_raw)
        return np.frombuffer(self._content(stream), dtype)

    def _content(self, stream: "_Stream") -> bytes:
        """The header is a count of bytes, or else a count of blocks, two sizes, and each block's compressed size."""

        def header(count: int) -> list[int]:
            return list(np.frombuffer(stream.read(count * self.header_type.itemsize), self.header_type).tolist())

        if not self.compressor:
            return stream.read(header(1)[0])
        block_count = header(3)[0]
        return b"".join(_DECOMPRESSORS[self.compressor](stream.read(size)) for size in header(block_count))


class _Stream:
    """Raw or base64 data. Some writers encode a header apart from its data, which leaves padding between them."""

    def __init__(self, data: memoryview, is_raw: bool) -> None:
        self.data = data
        self.is_raw = is_raw
        self.decoded = b""

    def read(self, count: int) -> bytes:
        while len(self.decoded) < count:
            missing = count - len(self.decoded)
            length = missing if self.is_raw else 4 * math.ceil(missing / 3)  # base64 has 4 characters for 3 bytes
            if length > len(self.data):
                raise EOFError
            taken = bytes(self.data[:length])
            self.data = self.data[length:]
            self.decoded += taken if self.is_raw else base64.b64decode(taken, validate=True)
        wanted = self.decoded[:count]
        self.decoded = self.decoded[count:]
        return wanted


def read_legacy_vtk(path: Path) -> tuple[Array, list[CellBlock]]:
    file = _LegacyFile(path)
    node_count, kind = file.find("POINTS")
    vertices = file.numbers(3 * int(node_count), kind).reshape(-1, 3)
    count, size = map(int, file.find("CELLS"))
    if file.version >= 5:
        ends = file.numbers(count, *file.find("OFFSETS"))[1:]
        nodes = file.numbers(size, *file.find("CONNECTIVITY"))
    else:
        nodes, ends = _without_counts(file.numbers(size, "int"), count)
    types = file.numbers(int(file.find("CELL_TYPES")[0]), "int").reshape(len(ends))
    return vertices, _named(blocks_of(nodes.astype(np.int64), ends.astype(np.int64), types), path)


class _LegacyFile:
    def __init__(self, path: Path) -> None:
        self.data = path.read_bytes()
        first, title, rest = self.data[: 2**16].split(b"\n", 2)
        self.version = float(first.split()[-1])
        self.is_binary = rest.lstrip().upper().startswith(b"BINARY")
        self.position = len(first) + len(title)

    def find(self, keyword: str) -> list[str]:
        """Go past the next line with that keyword, and return its other words."""
        line = re.compile(rb"(?i)%s((?:[ \t]+\w+){1,2})[ \t\r]*\n" % keyword.encode()).search(self.data, self.position)
        if line is None:
            raise EOFError
        self.position = line.end()
        return line[1].decode().split()

    def numbers(self, count: int, kind: str) -> AnyArray:
        dtype = np.dtype(_LEGACY_TYPES[kind.lower()])
        if self.is_binary:
            values = np.frombuffer(self.data, dtype.newbyteorder(">"), count, self.position)
            self.position += values.nbytes
            return values
        words = self.data[self.position :].split(maxsplit=count)[:count]
        return np.array(words, np.float64 if dtype.kind == "f" else np.int64).astype(dtype).reshape(count)


def _without_counts(listed: AnyArray, cell_count: int) -> tuple[AnyArray, AnyArray]:
    """The nodes and each cell's end among them, from a list in which a cell starts with its number of nodes."""
    numbers = listed.tolist()
    starts = [0]
    for _ in range(cell_count):
        starts.append(starts[-1] + 1 + max(0, numbers[starts[-1]]))
    return np.delete(listed, starts[:-1]), np.cumsum(np.diff(starts) - 1)


def _named(blocks: list[tuple[int, AnyArray]], path: Path) -> list[CellBlock]:
    cells = []
    for number, nodes in blocks:
        if number in _BOXES:
            name, order = _BOXES[number]
            cells.append((name, nodes[:, order]))
        elif number in VTK_TYPES:
            cells.append((VTK_TYPES[number], nodes))
    highest = max((shape_of(name).dimension for name, _ in cells), default=0)
    for number in sorted({number for number, _ in blocks} - _BOXES.keys() - VTK_TYPES.keys()):
        name, dimension = _UNSUPPORTED.get(number, (f"cells of VTK's type {number}", 3))
        if dimension >= highest:
            raise InputError(
                f"{path} has {name}, which are not supported. Convert them with ParaView's filter Tetrahedralize."
            )
    return cells
