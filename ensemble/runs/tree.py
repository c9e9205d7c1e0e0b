"""The tree of a run at rest: checking it against the records, and writing it for a run that lacks it."""

import json
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from ensemble.core.errors import InputError, RunError
from ensemble.storage.folder import Folder
from ensemble.storage.lease import leased
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Contents
from ensemble.storage.tree import LINKED, TREE, Tree, finished_rows, link_of, tree_file

log = logging.getLogger("ensemble")

_ROOT = ".zarr/zarr.json"


def stores_among(files: Iterable[str]) -> list[str]:
    return [name.removesuffix("/zarr.json") for name in files if name.endswith(_ROOT)]


def _rows(done: Mapping[str, Any]) -> dict[str, int]:
    return finished_rows(done.get("stored", ()), done.get("outputs", {}))


def expected_tree(files: Mapping[str, bytes], record: dict[str, Any], done: dict[str, Any]) -> bytes:
    """`files` include the right zarr.json of each store, and `done` is progress.json."""
    roots = {path: files[f"{path}/zarr.json"] for path in stores_among(files)}
    return tree_file(roots, _rows(done), done["tree"], record["description"])


def check_links(folder: Folder, findings: Mapping[str, str | None], done: dict[str, Any]) -> dict[str, str | None]:
    """A copy of a run may have lost a link, or have a second copy of the store in its place."""
    if done.get("tree") != LINKED or not done.get("at_rest"):
        return {}
    return {link_of(path): _link_fault(folder, path, findings) for path in stores_among(findings)}


def _link_fault(folder: Folder, path: str, findings: Mapping[str, str | None]) -> str | None:
    link = link_of(path)
    if folder.is_link(link):
        return None
    if not folder.names(link):
        return "missing"
    sound = (name for name, problem in findings.items() if name.startswith(f"{path}/") and not problem)
    are_same = all(folder.read(name) == folder.read(link + name.removeprefix(path)) for name in sound)
    return None if are_same else "corrupt"


def write_tree(directory: RunDirectory) -> None:
    """For a run that no launch is changing. The caller holds the lease."""
    done = directory.progress()
    contents = directory.load("stores") or Contents()
    statistics = [f"statistics/{name}.zarr" for name in directory.load("results") or {}]
    fixed = stores_among(name for name, _ in contents.fixed_files())
    tree = Tree(directory.folder, directory.record()["description"])
    tree.show([*(series.path for series in contents.series), *fixed, *statistics], _rows(done))
    if done and done.get("tree") != tree.naming:
        directory.write_progress(**done | {"tree": tree.naming})


def _has_tree(folder: Folder, done: dict[str, Any]) -> bool:
    with suppress(ValueError, KeyError, TypeError):
        nodes = json.loads(folder.read(TREE) or b"")["consolidated_metadata"]["metadata"]
        return done["tree"] != LINKED or all(folder.names(name) for name in nodes if name.count("/") == 1)
    return False


def add_missing_tree(directory: RunDirectory, done: dict[str, Any]) -> None:
    """For a complete run of an earlier release, or a copy without its links. It may well be read-only."""
    if _has_tree(directory.folder, done):
        return
    try:
        with leased(directory.folder):
            write_tree(directory)
    except (RunError, InputError) as error:
        log.debug("The run has no %s for xr.open_datatree: %s", TREE, error)
