"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import ensemble

PACKAGE = Path(ensemble.__file__).parent
# From the bottom up. The readers of files return plain arrays, so they lie below the domains that are built from them.
LAYERS = [
    *("_version", "core", "numerics", "io.reading", "domains", "covariances", "transforms", "operators", "sampling"),
    *(
        "refinement",
        "conditioning",
        "designs",
        "generator",
        "joint_generator",
        "tiled_generator",
        "reductions",
        "estimators",
        "variography",
    ),
    *("storage", "io", "execution", "runs", "plotting", "api", "methods", "plot", "cli", "__main__", "__init__"),
]
LOWEST_USER = {"zarr": "storage", "fsspec": "storage", "dask": "execution", "distributed": "execution"}
MOST_FILES = 13


def layer_of(module):
    return next((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), None)


def imports_of(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (item.name for item in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            yield from (f"{node.module}.{item.name}" for item in node.names)


def breaches(layer, source):
    rank = LAYERS.index(layer)
    for name in imports_of(source):
        library, _, inner = name.partition(".")
        needed = layer_of(inner) if library == "ensemble" else LOWEST_USER.get(library, layer)
        is_past_its_users = library in LOWEST_USER and rank > LAYERS.index("execution")
        if needed is None or LAYERS.index(needed) > rank or is_past_its_users:
            yield name


def test_no_layer_imports_from_above():
    modules = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    assert len(modules) > 100
    found = [(key, name) for key, path in modules.items() for name in breaches(layer_of(key), path.read_text("utf-8"))]
    assert found == []


def test_the_check_sees_a_breach():
    source = "def f():\n    from ensemble.api import run\n    import dask.array\nimport ensemble.core.errors"
    assert sorted(breaches("sampling", source)) == ["dask.array", "ensemble.api.run"]


def test_no_folder_is_a_heap():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert [folder.name for folder in folders if len(list(folder.glob("[!_]*.py"))) > MOST_FILES] == []


def test_no_modules_import_each_other_when_they_load():
    modules = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in modules.items():
        top = ast.Module(
            [node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.ImportFrom)], []
        )
        graph[module] = {
            part for name in imports_of(ast.unparse(top)) for part in (name, name.rpartition(".")[0])
        } & modules.keys()
    assert set(TopologicalSorter(graph).static_order()) == modules.keys()


def test_every_public_name_can_be_imported():
    assert [name for name in ensemble.__all__ if not hasattr(ensemble, name)] == []
