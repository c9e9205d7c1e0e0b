"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import ensemble

PACKAGE = Path(ensemble.__file__).parent
LAYERS = ["_version", "base", "model", "samplers", "reductions", "storage", "execution", "front"]
LOWEST_USER = {"zarr": "storage", "fsspec": "storage", "dask": "execution", "distributed": "execution"}


def imports_of(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (item.name for item in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            yield from (f"{node.module}.{item.name}" for item in node.names)


def breaches(layer, source):
    for name in imports_of(source):
        library, inner, *_ = [*name.split("."), ""]
        needed = inner if library == "ensemble" else LOWEST_USER.get(library, layer)
        if (
            needed not in LAYERS
            or LAYERS.index(needed) > LAYERS.index(layer)
            or (layer == "front" and library in LOWEST_USER)
        ):
            yield name


def test_no_layer_imports_from_above():
    files = [(layer, path) for layer in LAYERS[1:] for path in (PACKAGE / layer).rglob("*.py")]
    assert len(files) > 100
    assert [(path.name, name) for layer, path in files for name in breaches(layer, path.read_text("utf-8"))] == []


def test_the_check_sees_a_breach():
    source = "def f():\n    from ensemble.front import run\n    import dask.array\nimport ensemble.base.errors"
    assert sorted(breaches("samplers", source)) == ["dask.array", "ensemble.front.run"]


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
