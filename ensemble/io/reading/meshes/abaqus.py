"""The nodes and elements of an Abaqus or CalculiX input file.

meshio is not used here. It knows few of the plane-strain and pore-pressure elements of soil mechanics, such as CPE4
and C3D8P, keeps only the last block of nodes, and leaves the parts of an assembly where they were drawn.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.io.reading.inputs import local_file
from ensemble.io.reading.meshes.cell_types import CellBlock
from ensemble.io.reading.tables.text_files import decoded
from ensemble.numerics.arrays import Array

LARGEST_MESH = 1_000_000_000
_DEEPEST_INCLUDE = 8

_MIDDLE_NODES = {"quad6": 2, "wedge9": 3, "hexahedron12": 4}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15", 20: "hexahedron20"}
_PLANES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
# The number in an element's name counts its nodes. Cohesive elements with flow in them have a middle face besides.
_FAMILIES = (
    (re.compile(r"CO[HD](?:2D|AX)(4)[PCQ]"), {4: "quad6"}),
    (re.compile(r"CO[HD]3D([68])[PCQ]"), {6: "wedge9", 8: "hexahedron12"}),
    (re.compile(r"(?:(?:DC|AC|C|COH|Q|EC)3D|SC)(\d+)(?![\dV])"), _SOLIDS),
    (re.compile(r"(?:CPEG?|CPS|D?CG?AX|(?:DC|AC|COH)2D|COHAX|D?S|STRI|(?:SF)?M3D|R3D)(\d)"), _PLANES),
    (re.compile(r"(?:T[23]D|DC1D|R2D|RAX)(\d)"), {2: "line", 3: "line3"}),
)
# Beams, springs, point masses, connectors and infinite elements hold no soil.
_LEFT_OUT = re.compile(r"B[23]\d|PIPE|SAX|SPRING|DASHPOT|MASS|ROTARYI|CONN|CIN|GAP|DCOUP")


@dataclass
class _Keyword:
    name: str
    options: dict[str, str]
    place: str  # the file and line, for messages
    lines: list[str] = field(default_factory=list)

    def numbers(self) -> list[list[float]]:
        """Each data line as numbers. An empty entry is zero."""
        rows = []
        for line in self.lines:
            entries = line.upper().replace("D", "E").rstrip(",").split(",")  # Fortran writes 1.d0
            try:
                rows.append([float(entry.strip() or 0) for entry in entries])
            except ValueError:
                raise self.error(f"has the line {shown(line)}. Give numbers, with commas between them") from None
        return rows

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: *{self.name} {problem}.")


@dataclass
class _Part:
    nodes: dict[float, list[float]] = field(default_factory=dict)  # by label
    elements: list[tuple[str, Array, _Keyword]] = field(default_factory=list)


def read_abaqus(path: Path) -> tuple[Array, list[CellBlock]]:
    """The nodes and elements in the file's order. In an assembly, each instance follows the one before."""
    current = model = _Part()
    parts: dict[str, _Part] = {}
    instances: list[tuple[_Part, _Keyword | None]] = []
    for keyword in _keywords(path):
        if keyword.name == "PART":
            current = parts[keyword.options.get("NAME", "").upper()] = _Part()
        elif keyword.name == "INSTANCE":
            part = parts.get(keyword.options.get("PART", "").upper())
            if part is None:
                raise keyword.error("names a part that is not defined above it. Add that part")
            current = _Part(dict(part.nodes), list(part.elements))
            instances.append((current, keyword))
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = model
        elif keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() == "R":
            current.nodes |= {row[0]: [*row[1:], 0.0, 0.0, 0.0][:3] for row in keyword.numbers()}
        elif keyword.name == "ELEMENT" and not _LEFT_OUT.match(keyword.options.get("TYPE", "").upper()):
            current.elements.append((*_elements(keyword), keyword))
        elif keyword.name in ("NODE", "SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY") and keyword.lines:
            raise keyword.error("computes a part of the mesh. Write the file with all nodes and elements listed")
    instances = instances or [(part, None) for part in parts.values()]
    return _assembled([*instances, (model, None)])


def _assembled(instances: list[tuple[_Part, _Keyword | None]]) -> tuple[Array, list[CellBlock]]:
    """The parts in their places, with indices in place of the nodes' labels."""
    vertices = [np.empty((0, 3))]
    cells = []
    for part, instance in instances:
        first = sum(map(len, vertices))
        index = {label: first + place for place, label in enumerate(part.nodes)}
        vertices.append(_placed(np.array(list(part.nodes.values())).reshape(-1, 3), instance))
        for cell_type, labels, keyword in part.elements:
            try:
                indices = np.array([index[label] for label in labels.ravel().tolist()], np.int64)
            except KeyError as error:
                raise keyword.error(f"uses node {error.args[0]:.0f}, which is not defined. Add it") from None
            cells.append((cell_type, indices.reshape(labels.shape)))
    return np.concatenate(vertices), cells


def _lines(path: Path, job_folder: Path, depth: int = 0) -> Iterator[str | _Keyword]:
    """Data lines and keywords without the comments, and with the content of included files in their places."""
    for number, line in _whole_lines(path):
        if not line.startswith("*"):
            yield line
            continue
        name, *settings = line[1:].split(",")
        pairs = (setting.partition("=") for setting in settings)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        keyword = _Keyword("".join(name.upper().split()), options, f"{path}, line {number}")
        if keyword.name != "INCLUDE":
            yield keyword
        if keyword.name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            if depth == _DEEPEST_INCLUDE:
                raise keyword.error("leads back to a file that includes it. Remove that line")
            yield from _lines(_included(options["INPUT"], path, job_folder), job_folder, depth + 1)


def _whole_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that are no comments, with their numbers. A keyword's options may go on after a comma."""
    lines: list[tuple[int, str]] = []
    is_open = False
    for number, line in enumerate(map(str.strip, decoded(path.read_bytes(), path.name).splitlines()), start=1):
        if not line or line.startswith("**"):
            continue
        if is_open and line[0].isalpha():
            lines[-1] = (lines[-1][0], lines[-1][1] + line)
        else:
            lines.append((number, line))
        is_open = line.endswith(",") and lines[-1][1].startswith("*")
    return lines


def _included(name: str, including: Path, job_folder: Path) -> Path:
    """Abaqus looks in the job's folder, however deep the line is. Failing that, a file beside the line's is taken."""
    path = job_folder / name
    beside = including.absolute().parent / name
    if not os.path.exists(path) and os.path.exists(beside):
        path = beside
    return local_file(path, "mesh", LARGEST_MESH)[0]


def _keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("", {}, "")]
    for line in _lines(path, path.absolute().parent):
        if isinstance(line, str):
            keywords[-1].lines.append(line)
        else:
            keywords.append(line)
    return keywords


def _elements(keyword: _Keyword) -> tuple[str, Array]:
    """The type of cell, and the labels of each element's nodes. An element may run over several lines."""
    name = keyword.options.get("TYPE", "").upper()
    if "OFFSET" in keyword.options:
        raise keyword.error("computes nodes with OFFSET. Write the file with all nodes of each element listed")
    cell_type, count = _cell_type(name, keyword)
    rows = keyword.numbers()
    # Each element must end with a line. Otherwise five elements of six nodes would pass for seven of four.
    line_ends = np.cumsum([0, *map(len, rows)])
    if not np.isin(np.arange(0, line_ends[-1] + count + 1, count + 1), line_ends).all():
        raise keyword.error(f"must give a label and {count} nodes for each {name}. Write the file again")
    labels = np.array([number for row in rows for number in row]).reshape(-1, count + 1)[:, 1:]
    return cell_type, labels[:, [0, 2, 1]] if cell_type == "line3" else labels


def _cell_type(name: str, keyword: _Keyword) -> tuple[str, int]:
    """The type of cell that an element is, and its number of nodes."""
    for pattern, types in _FAMILIES:
        match = pattern.match(name)
        if match and int(match[1]) in types:
            cell_type = types[int(match[1])]
            return cell_type, int(match[1]) + _MIDDLE_NODES.get(cell_type, 0)
    raise keyword.error(f"has the type {shown(name)}, which is not known. Remove it, or convert the mesh to .vtu")


def _placed(nodes: Array, instance: _Keyword | None) -> Array:
    """The nodes of an instance: shifted by its first data line, then turned about the axis in its second."""
    from scipy.spatial.transform import Rotation

    rows = instance.numbers() if instance else []
    if instance is None or not rows:
        return nodes
    nodes = nodes + np.array([*rows[0], 0.0, 0.0][:3])
    if len(rows) == 1:
        return np.asarray(nodes)
    if len(rows[1]) != 7 or rows[1][:3] == rows[1][3:6]:
        raise instance.error("has a rotation that is not whole. Give two points on its axis, and an angle")
    origin = np.array(rows[1][:3])
    axis = np.subtract(rows[1][3:6], rows[1][:3])
    turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * rows[1][6], degrees=True)
    return np.asarray(origin + turn.apply(nodes - origin))
