"""Gmsh's meshes. meshio reads them, from a copy that holds only what it can cope with."""

import re
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.meshes.cell_types import shape_of
from ensemble.io.reading.tables.text_files import decoded

# The elements that meshio lacks, with their numbers of nodes by Gmsh's numbers for them. All but the first row of
# pyramids are incomplete: they have nodes on their edges only.
_FURTHER_TYPES = {
    "triangle": {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    "hexahedron": {99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "wedge": {111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    "pyramid": {
        **{118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385},
        **{125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
    },
}


def read_gmsh(path: Path, meshio: Any) -> Any:
    """The copy has the nodes and elements alone, as meshio fails if only some are in physical groups."""
    data = path.read_bytes()
    is_binary = bool(re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", data[: 2**16]))
    if not is_binary:  # an editor may have saved it
        data = decoded(data, path.name).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    sections = {"MeshFormat": _section(data, "MeshFormat", path)}
    version, _, size_bytes = sections["MeshFormat"].split()[:3]
    is_version_2 = version.startswith(b"2")
    if version in (b"3", b"4"):
        raise InputError(
            f"{path} has version {version.decode()} of Gmsh's format. Save it as 4.1, with: "
            f"gmsh {path.name} -save -format msh41 -o new.msh"
        )
    if is_version_2 and b"$ParametricNodes" in data:
        sections["Nodes"] = _plain_nodes_2(_section(data, "ParametricNodes", path), is_binary)
    else:
        sections["Nodes"] = _section(data, "Nodes", path)
    if _stated_nodes(sections["Nodes"]) > len(sections["Nodes"]):
        raise EOFError  # meshio would first take the memory for them
    if version == b"4.1" and is_binary:
        sections["Nodes"] = _plain_binary_nodes_4(sections["Nodes"], int(size_bytes))
    elif version == b"4.1":
        sections["Nodes"] = _plain_text_nodes_4(sections["Nodes"])
    sections["Elements"] = _section(data, "Elements", path)
    _add_types(meshio)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        with copy.open("wb") as file:
            for name, content in sections.items():
                file.writelines([f"${name}\n".encode(), content, f"$End{name}\n".encode()])
        mesh = meshio.gmsh.read(copy)
    if is_version_2:  # it repeats an element for each physical group that it is in
        for block in mesh.cells:
            block.data = block.data[np.sort(np.unique(block.data, axis=0, return_index=True)[1])]
    return mesh


def _section(data: bytes, name: str, path: Path) -> bytes:
    """What lies between the lines $Name and $EndName."""
    first = data.find(f"${name}".encode())
    last = data.rfind(f"$End{name}".encode())
    if not 0 <= first < last:
        raise InputError(
            f"{path} has no whole ${name} section, so it is cut short or is not a Gmsh mesh. "
            "Generate the mesh, and save it again."
        )
    return data[data.index(b"\n", first) + 1 : last]


def _stated_nodes(section: bytes) -> int:
    """The count in the first line of the nodes. It is 0 where that line is binary."""
    counts = re.match(rb"\s*(\d+)(?: +(\d+))?", section[:100])
    return int(counts[2] or counts[1]) if counts else 0


def _add_types(meshio: Any) -> None:
    for shape, counts in _FURTHER_TYPES.items():
        for number, count in counts.items():
            name = f"{shape}{count}"
            meshio.gmsh.common._gmsh_to_meshio_type.setdefault(number, name)
            meshio._common.num_nodes_per_cell.setdefault(name, count)
            meshio._mesh.topological_dimension.setdefault(name, shape_of(name).dimension)


def _plain_nodes_2(section: bytes, is_binary: bool) -> bytes:
    """Version 2's parametric nodes, without the dimension, the entity and the parameters that follow x, y and z."""
    count, rest = section.split(b"\n", 1)
    if not is_binary:
        return b"\n".join([count, *(b" ".join(line.split()[:4]) for line in rest.splitlines()), b""])
    node = struct.Struct("=i3d")
    entity = struct.Struct("=2i")
    parts = [count, b"\n"]
    position = 0
    for _ in range(int(count)):
        parts.append(rest[position : position + node.size])
        dimension, _ = entity.unpack_from(rest, position + node.size)
        parameters = dimension if dimension in (1, 2) else 0
        position += node.size + entity.size + 8 * parameters
    return b"".join([*parts, b"\n"])


def _plain_text_nodes_4(section: bytes) -> bytes:
    """Without the parameters that may follow x, y and z, one for each dimension of the node's curve or surface."""
    # A block starts with its dimension, its entity, whether it is parametric, and its number of nodes.
    if not re.search(rb"(?m)^ *[123] +\d+ +1 +\d+ *$", section):
        return section
    words = section.split()
    kept = words[:4]
    position = 4
    for _ in range(int(words[0])):
        dimension, _, is_parametric, count = map(int, words[position : position + 4])
        width = 3 + dimension if is_parametric else 3
        first = position + 4 + count
        kept += [*words[position : position + 2], b"0", *words[position + 3 : first]]
        position = first + width * count
        kept += [word for index, word in enumerate(words[first:position]) if index % width < 3]
    return b"\n".join([*kept, b""])


def _plain_binary_nodes_4(section: bytes, size_bytes: int) -> bytes:
    size = {4: "I", 8: "Q"}[size_bytes]
    header = struct.Struct(f"=3i{size}")
    position = 4 * size_bytes
    parts = [section[:position]]
    for _ in range(struct.unpack_from(f"={size}", section)[0]):
        dimension, entity, is_parametric, count = header.unpack_from(section, position)
        width = 3 + dimension if is_parametric else 3
        first = position + header.size + count * size_bytes
        rows = np.frombuffer(section, np.float64, count * width, first).reshape(count, width)
        tags = section[position + header.size : first]
        parts += [header.pack(dimension, entity, 0, count), tags, rows[:, :3].tobytes()]
        position = first + rows.nbytes
    return b"".join([*parts, b"\n"])
