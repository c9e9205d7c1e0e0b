"""The mesh in an XDMF file, which may also hold results, time steps and the tags of a boundary.

meshio reads only files with a single grid, so it is given that grid's cells and nodes alone.
"""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, parse

from ensemble.core.errors import InputError
from ensemble.io.reading.inputs import local_file


def read_xdmf(path: Path, meshio: Any) -> Any:
    root = parse(path).getroot()
    meshes = _meshes(root)
    if len(meshes) != 1:
        raise InputError(f"{path} holds {len(meshes) or 'no'} meshes. Save the one that you want to a file of its own.")
    for item in (item for part in meshes[0] for item in part.iter("DataItem") if item.get("Format") == "HDF"):
        try:
            local_file(path.absolute().parent / (item.text or "").strip().rpartition(":")[0], "mesh")
        except InputError as error:
            raise InputError(f"{path} keeps its numbers in another file. {error}") from None
    bare = Element("Xdmf")
    SubElement(SubElement(bare, "Domain"), "Grid").extend(meshes[0])
    reader = meshio.xdmf.main.XdmfReader(str(path))
    return reader.read_xdmf2(bare) if root.get("Version", "").startswith("2") else reader.read_xdmf3(bare)


def _meshes(element: Element) -> list[list[Element]]:
    """The cells and nodes of each grid that has both of its own. Of a time series, only the first step counts."""
    parts = [part for tag in ("Topology", "Geometry") if (part := element.find(tag)) is not None]
    if len(parts) == 2:
        return [parts]
    children = [child for child in element if child.tag in ("Domain", "Grid")]
    if element.get("CollectionType") == "Temporal":
        children = children[:1]
    # FEniCS writes a time series for each function, and each may repeat the mesh.
    series = [child for child in children if child.get("CollectionType") == "Temporal"]
    found = [mesh for child in children if child not in series for mesh in _meshes(child)]
    return found or next(filter(None, map(_meshes, series)), [])
