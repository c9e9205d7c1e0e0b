"""Imports run one way."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import ensemble
from ensemble.estimators.registry import ESTIMATORS

PACKAGE = Path(ensemble.__file__).parent
# From the bottom up. The readers of files return plain arrays, so they lie below the domains that are built from them.
# Models store their outputs and export fields for simulators, and estimators drive tasks: hence their places.
LAYERS = [
    *("_version", "core", "numerics", "io.reading", "domains", "covariances", "transforms", "operators", "sampling"),
    *("refinement", "conditioning", "fields", "reductions", "variography", "storage", "io"),
    *("models", "execution", "estimators", "runs", "plotting", "api", "methods", "plot", "cli", "__main__", "__init__"),
]
LOWEST_USER = {"zarr": "storage", "fsspec": "storage", "dask": "models", "distributed": "execution"}


def layer_of(module):
    if re.match(r"estimators\.\w+\.report\b", module):  # it lies with its estimator, but only the report imports it
        return "plotting"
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


def circle_among(sources):
    """Modules that import each other, also inside a function or under TYPE_CHECKING. Empty if there are none."""
    graph = {}
    for module, source in sources.items():
        # `from package import name` may mean a module of that name, or something that the package defines.
        targets = {name if name in sources else name.rpartition(".")[0] for name in imports_of(source)}
        graph[module] = targets & sources.keys()
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_no_modules_import_each_other():
    sources = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        sources[module.removesuffix(".__init__")] = path.read_text("utf-8")
    assert circle_among(sources) == set()


@pytest.mark.parametrize(
    "way_back",
    ["def f():\n    from p.a import x", "if TYPE_CHECKING:\n    import p.a", "from p import a", "from p import x"],
)
def test_the_check_sees_a_circle(way_back):
    sources = {"p": "from p.a import x", "p.a": "from p.b import y", "p.b": ""}
    assert circle_among(sources) == set()
    assert circle_among(sources | {"p.b": way_back}) >= {"p.a", "p.b"}


def test_only_the_registry_leads_to_an_estimator():
    folders = tuple(f"ensemble.estimators.{folder}." for folder in ESTIMATORS.values())
    for path in PACKAGE.rglob("*.py"):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        imported = [name for name in imports_of(path.read_text("utf-8")) if name.startswith(folders)]
        assert [name for name in imported if not name.startswith(f"{package}.") or f"{package}." not in folders] == []


def test_every_public_name_can_be_imported():
    assert [name for name in ensemble.__all__ if not hasattr(ensemble, name)] == []
