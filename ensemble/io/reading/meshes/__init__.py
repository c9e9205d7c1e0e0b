"""The nodes and cells of a mesh file, as plain arrays."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import brief_cause, local_file, optional_library
from ensemble.io.reading.meshes.abaqus import LARGEST_MESH, read_abaqus
from ensemble.io.reading.meshes.cell_types import CellBlock
from ensemble.io.reading.meshes.gmsh import read_gmsh
from ensemble.io.reading.meshes.vtk import read_legacy_vtk, read_vtu
from ensemble.io.reading.meshes.xdmf import read_xdmf
from ensemble.numerics.arrays import Array

# meshio's readers that wait for ever at the end of a file that is cut short, and whether they read it as text.
_WAITING = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# Sound VTK files that are not read, by a word near their start.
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
            return path, *_read(path, start, format, meshio)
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
        if not count:
            self.reads_at_end += 1
        if self.reads_at_end > 100:
            raise EOFError
        return count


def _read(path: Path, start: bytes, format: str, meshio: Any) -> tuple[Array, list[CellBlock]]:
    if format == "vtu":
        return read_vtu(path)
    if format == "vtk" and re.search(rb"(?i)DATASET\s+UNSTRUCTURED_GRID", start):
        return read_legacy_vtk(path)
    if format == "xdmf":
        return read_xdmf(path, meshio)
    mesh = read_gmsh(path, meshio) if format == "gmsh" else _read_with_meshio(path, format, meshio)
    return mesh.points, [(block.type, block.data) for block in mesh.cells]


def _read_with_meshio(path: Path, format: str, meshio: Any) -> Any:
    read = meshio._helpers.reader_map[format]
    if format in _WAITING:
        with io.BufferedReader(_FileThatEnds(path)) as file:
            return read(io.TextIOWrapper(file, "utf-8", "replace") if _WAITING[format] else file)
    if format == "tetgen":  # its reader opens both files itself, and waits likewise for their first lines
        for suffix in (".node", ".ele"):
            if not re.search(rb"(?m)^\s*\d", local_file(path.absolute().with_suffix(suffix), "mesh")[1]):
                raise EOFError
    return read(str(path))
