"""The zarr.json at the top of a run, which lets `xr.open_datatree` open all its stores at once.

It holds a copy of each store's metadata, so a reader lists no folder and meets none of the run's other files. zarr
finds a node's chunks under the node's own path. So the node fields/level0 needs a link of that name to
fields/level0.zarr. Where there are no links, as on S3, the nodes have the stores' own names.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ensemble.storage.folder import Folder

TREE = "zarr.json"
# How the nodes are named, as progress.json says under "tree".
LINKED = "linked"
PLAIN = "plain"

_GROUP = {"zarr_format": 3, "node_type": "group"}


def link_of(store: str) -> str:
    return store.removesuffix(".zarr")


def finished_rows(stored: Iterable[int], outputs: Mapping[str, int]) -> dict[str, int]:
    """By the path of each store that grows, from the counts in progress.json."""
    return {f"fields/level{level}.zarr": count for level, count in enumerate(stored)} | dict(outputs)


def _consolidated(nodes: dict[str, Any]) -> dict[str, Any]:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}}


def tree_file(roots: Mapping[str, bytes], rows: Mapping[str, int], naming: str, description: str) -> bytes:
    """From the zarr.json of each store, by its path. It shows only finished `rows`, as others read as NaN."""
    nodes: dict[str, Any] = {}
    for path in sorted(roots):
        root = json.loads(roots[path])
        name = link_of(path) if naming == LINKED else path
        nodes[name.partition("/")[0]] = _GROUP | {"attributes": {}} | _consolidated({})
        nodes[name] = root | _consolidated({})
        for key, array in root["consolidated_metadata"]["metadata"].items():
            if path in rows and array["dimension_names"][:1] == ["realization"]:
                array["shape"][0] = min(array["shape"][0], rows[path])
            nodes[f"{name}/{key}"] = array
    # zarr takes the children of a group from one stretch of the nodes.
    ordered = {name: nodes[name] for name in sorted(nodes, key=lambda name: (name.count("/"), name.split("/")))}
    return json.dumps(_GROUP | {"attributes": {"description": description}} | _consolidated(ordered)).encode()


class Tree:
    """Keeps that file and its links up to date. A store must be hidden while it is being replaced."""

    def __init__(self, folder: Folder, description: str) -> None:
        self.folder = folder
        self.description = description
        self.naming = PLAIN
        self._roots: dict[str, bytes] = {}
        self._rows: Mapping[str, int] = {}
        self._written = b""

    def show(self, stores: Iterable[str], rows: Mapping[str, int]) -> None:
        """Those of these stores that can be opened, and no others."""
        roots = {path: self._root_of(path) for path in stores}
        self._roots = {path: root for path, root in roots.items() if root}
        self._rows = rows
        are_linked = all(self.folder.link(link_of(path), path) for path in self._roots)
        self.naming = LINKED if are_linked else PLAIN
        self._write()

    def hide(self, group: str) -> None:
        self._roots = {path: root for path, root in self._roots.items() if not path.startswith(f"{group}/")}
        self._write()

    def _root_of(self, path: str) -> bytes | None:
        data = self.folder.read(f"{path}/zarr.json")
        with suppress(ValueError, KeyError, TypeError):
            tree_file({path: data or b""}, {path: 0}, PLAIN, "")  # it fails if the file is damaged
            return data
        return None

    def _write(self) -> None:
        data = tree_file(self._roots, self._rows, self.naming, self.description)
        if data != self._written:
            self.folder.write(TREE, data)
            self._written = data


def remove_store(folder: Folder, path: str) -> None:
    """With its link, since some ways of copying a folder fail at one that leads nowhere."""
    if folder.is_link(link_of(path)):
        folder.remove(link_of(path))
    folder.remove(path)
