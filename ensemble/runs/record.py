"""The content of run.json."""

import importlib.metadata
import platform
import uuid
from typing import Any

from ensemble._version import __version__
from ensemble.generator import Generator
from ensemble.runs.definition.ensemble import EnsembleDefinition
from ensemble.runs.definition.study import Study
from ensemble.storage.lease import now
from ensemble.storage.run_directory import FORMAT_VERSION

_LIBRARIES = ("numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")


def run_record(
    old: dict[str, Any] | None,
    members: EnsembleDefinition,
    study: Study,
    source: Generator,
    source_name: str,
    blocks: list[int],
    requested: int,
) -> dict[str, Any]:
    """The problem stays as the first launch wrote it."""
    field, versions = members.field, {"ensemble": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    record = old or {
        "format_version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "created": now(),
        "description": field._description(),
        "workflow": members.record() | {"method": field._choice.method.record()},
        "sampler": {"method": source.sampler.name, "automatic": field.method.is_automatic} | source.sampler.choices,
        "versions": versions,
        "warnings": field._warnings,
    }
    workflow = {"window": members.record()["window"], "realizations": requested, "levels": members.levels}
    is_saved = old is not None and old["source"]["name"] == source_name
    return record | {
        "workflow": record["workflow"] | workflow | {"fields": study.fields} | study.record(),
        "levels": level_records(members, source, blocks),
        "source": record["source"]
        if is_saved
        else {"name": source_name, "levels": source.levels, "probe": members.probe(source)},
        "latest_versions": versions,
    }


def level_records(members: EnsembleDefinition, source: Generator, blocks: list[int]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for level, block in enumerate(blocks):
        records.append(
            {"nodes": list(source.shape(level)[::-1]), "covariance_error": source.error(level), "block_size": block}
        )
        if note := members.field._error_note(source.error(level)):
            records[-1]["covariance_error_note"] = note
        if level and source.refiner:
            records[-1] |= {
                "refinement": source.refiner.names[level - 1],
                "outside_error": source.refiner.outside_error,
            }
    return records
