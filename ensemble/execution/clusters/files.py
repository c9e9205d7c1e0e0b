"""Reading the YAML file that describes a cluster."""

from pathlib import Path
from typing import Any

import yaml

from ensemble.core.errors import InputError
from ensemble.core.parameters import checked, one_of
from ensemble.core.shipped import shipped_folder
from ensemble.core.user_code import settings_bytes
from ensemble.execution.clusters.cluster import Cluster
from ensemble.execution.clusters.job_queue import Pbs, Slurm
from ensemble.execution.clusters.kubernetes import Kubernetes
from ensemble.execution.clusters.local import Local

_KINDS: dict[str, type[Cluster]] = {"local": Local, "slurm": Slurm, "pbs": Pbs, "kubernetes": Kubernetes}


class _Loader(yaml.SafeLoader):
    """Keeps 1:30:00 and 0123 as text, which YAML would read in base 60 and base 8, and refuses a repeated key."""

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        text = str(node.value)
        return int(text) if text == "0" or (text.lstrip("-").isdecimal() and text[0] != "0") else text

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise InputError("is given twice. Keep one.", key)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)


def read_cluster(file: Path, workers: int | None = None) -> Cluster:
    """Read a cluster file, or the shipped file of a kind such as "local". `workers` overrides its size."""
    if str(file).lower() in _KINDS and not file.is_file():
        file = shipped_folder("cluster-configs") / f"{str(file).lower()}.yaml"
    content = _parsed(file)
    if "kind" not in content:
        raise InputError(f"is missing. Give one of: {', '.join(_KINDS)}.", "kind")
    kind = _KINDS[checked("kind", one_of(_KINDS), content.pop("kind"))]
    if workers:
        content |= {key: workers for key in ("workers", "min_workers") if key in kind.model_fields}
    return kind(**content)


def _parsed(file: Path) -> dict[str, Any]:
    data = settings_bytes(file, "cluster", 1, f"Give a file, or one of: {', '.join(_KINDS)}.")
    try:
        content = yaml.load(data, _Loader)
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        # The library's own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it is not text"
        where = f" on line {mark.line + 1}" if mark else ""
        raise InputError(f"is not valid YAML: {problem}{where}.") from None
    if not isinstance(content, dict):
        raise InputError("has no keys. Give lines such as kind: local.")
    table: dict[str, Any] = {}
    for key, value in content.items():
        name = str(key).lower().replace("-", "_")
        if name in table:
            raise InputError("is given twice, in different spellings. Keep one.", name)
        table[name] = value
    return {key: value for key, value in table.items() if value is not None}
