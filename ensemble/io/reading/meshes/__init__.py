"""The nodes and cells of a mesh file, as plain arrays."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import brief_cause, local_file, optional_library
from ensemble.io.reading.meshes.abaqus import LARGEST_MESH, read_abaqus
from ensemble.io.reading.meshes.cell_types import CellBlock
from ensemble.io.reading.meshes.xdmf import read_xdmf
from ensemble.io.reading.tables.text_files import decoded
from ensemble.numerics.arrays import Array

# How a VTK file states its number of cells. meshio drops the types that it does not know, and all pieces but the last.
_CELL_COUNTS = {"vtu": rb"NumberOfCells\s*=\s*[\"']\s*(\d+)", "vtk": rb"\nCELL_TYPES +(\d+)"}
# meshio's readers that wait for ever at the end of a file that is cut short, and whether they read it as text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# Sound VTK files that meshio cannot read, by a word near their start.
_UNREADABLE_VTK = {
    rb"DATASET POLYDATA|<VTKFile type=.PolyData": "is VTK poly data. Use Append Datasets in ParaView, and save a .vtu",
    rb"<VTKFile [^>]*vtkLZ4": "is compressed with LZ4. Save it again with zlib, or with no compression",
}


def read_mesh(name: object) -> tuple[Path, Array, list[CellBlock]]:
    """The file's path, the coordinates of its nodes, and its cells of every dimension, all in the file's order."""
    path, start = local_file(name, "mesh", LARGEST_MESH)
    if path.suffix.lower() == ".inp":
        return path, *read_abaqus(path)
    for pattern, problem in _UNREADABLE_VTK.items():
        if re.search(pattern, start[:1000]):
            raise InputError(f"{path} {problem}.")
    meshio = optional_library("meshio", f"Reading the mesh {path}")
    # meshio 5.3 reads these cells, but then fails to look up their dimension.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3, triangle7=2)
    format = _format(path, start, meshio)
    try:
        # Its readers print, and warn of data that is not needed here. `meshio.read` would even end the program.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
            mesh = _read(path, format, meshio)
    except InputError:
        raise
    except ModuleNotFoundError as error:
        optional_library(str(error.name), f"Reading the mesh {path}")
        raise
    except (Exception, SystemExit) as error:  # a damaged file can raise almost any error
        cause = brief_cause(error) if isinstance(error, meshio.ReadError | OSError) else ""
        raise InputError(
            f"{path} cannot be read as a mesh in the format '{format}'{cause}. It may be damaged or cut short. "
            "Save it again, as .msh or .vtu if you can."
        ) from None
    cells = [(block.type, block.data) for block in mesh.cells]
    if format in _CELL_COUNTS:
        # meshio mirrors a VTK file's wedges. Undo that, so that an export has the cells as the file has them.
        cells = [(kind, nodes[:, [0, 2, 1, 3, 5, 4]] if kind == "wedge" else nodes) for kind, nodes in cells]
        stated = sum(map(int, re.findall(_CELL_COUNTS[format], path.read_bytes())))
        if (found := sum(len(nodes) for _, nodes in cells)) < stated:
            raise InputError(
                f"{path} has {stated:,} cells, but only {found:,} can be read. Save it as one piece, and without "
                "voxels, strips or poly lines, which ParaView's filter Tetrahedralize converts."
            )
    return path, mesh.points, cells


def _format(path: Path, start: bytes, meshio: Any) -> str:
    """meshio's name for the format. Gmsh is told by its content, since Fluent's files end in .msh too."""
    if b"$MeshFormat" in start.replace(b"\0", b""):
        return "gmsh"
    for suffix, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and formats[0] in meshio._helpers.reader_map.keys() - {"wkt"}:
            return "gmsh" if suffix == ".msh" and not start.lstrip().startswith(b"(") else str(formats[0])
    hint = f"Mesh it first, with: gmsh -3 {path.name}" if path.suffix == ".geo" else ""
    raise InputError(
        f"{path} is not named like a mesh. {hint or 'Give a file that ends in .msh, .vtu, .vtk, .inp or .xdmf.'}"
    )


class _FileThatEnds(io.FileIO):
    """It stops a reader that keeps asking for more after the end."""

    reads_at_end = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.reads_at_end += not count
        if self.reads_at_end > 100:
            raise EOFError
        return count


def _read(path: Path, format: str, meshio: Any) -> Any:
    if format == "xdmf":
        return read_xdmf(path, meshio)
    read = meshio._helpers.reader_map[format]
    if format in _WAITING:
        with io.BufferedReader(_FileThatEnds(path)) as file:
            return read(io.TextIOWrapper(file, "utf-8", "replace") if _WAITING[format] else file)
    if format == "tetgen":  # its reader opens both files itself, and waits likewise for their first lines
        for suffix in (".node", ".ele"):
            if not re.search(rb"(?m)^\s*\d", local_file(path.absolute().with_suffix(suffix), "mesh")[1]):
                raise EOFError
    return _read_gmsh(path, read) if format == "gmsh" else read(str(path))


def _read_gmsh(path: Path, read: Any) -> Any:
    """Give meshio the nodes and elements alone, as it fails on files in which only some are in physical groups."""
    data = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", data[: 2**16]):  # text, which an editor may have saved
        data = decoded(data, path.name).encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, "mesh.msh")).open("wb") as file:
            for section in ("MeshFormat", "Nodes", "Elements"):
                first, last = data.find(f"${section}".encode()), data.rfind(f"$End{section}".encode())
                if not 0 <= first < last:
                    raise InputError(
                        f"{path} has no whole ${section} section, so it is cut short or is not a Gmsh mesh. "
                        "Generate the mesh, and save it again."
                    )
                if section == "Nodes" and _stated_nodes(data, first) > last - first:
                    raise EOFError  # meshio would first take the memory for them
                file.writelines([memoryview(data)[first:last], f"$End{section}\n".encode()])
        mesh = read(copy)
    # Version 2 of the format repeats an element for each physical group that it is in.
    if re.search(rb"\$MeshFormat\s+2", data[: 2**16]):
        for block in mesh.cells:
            block.data = block.data[np.sort(np.unique(block.data, axis=0, return_index=True)[1])]
    return mesh


def _stated_nodes(data: bytes, start: int) -> int:
    """The count in the first line of a $Nodes section. It is 0 where that line is binary."""
    found = re.match(rb"\$Nodes\s+(\d+)(?: +(\d+))?", data[start : start + 100])
    return int(found[2] or found[1]) if found else 0
