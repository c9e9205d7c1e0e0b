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
    definition: EnsembleDefinition,
    study: Study,
    generator: Generator,
    generator_name: str,
    blocks: list[int],
    requested: int,
) -> dict[str, Any]:
    """The problem stays as the first launch wrote it."""
    field, versions = definition.field, {"ensemble": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in _LIBRARIES}
    record = old or {
        "format_version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "created": now(),
        "description": field.description(),
        "workflow": definition.record() | {"method": field.choice.method.record()},
        "sampler": {"method": generator.sampler.name, "automatic": field.method.is_automatic}
        | generator.sampler.choices,
        "versions": versions,
        "warnings": field.warnings,
    }
    workflow = {"window": definition.record()["window"], "realizations": requested, "levels": definition.levels}
    is_saved = old is not None and old["source"]["name"] == generator_name
    return record | {
        "workflow": record["workflow"] | workflow | {"fields": study.fields} | study.record(),
        "levels": level_records(definition, generator, blocks),
        "source": record["source"]
        if is_saved
        else {"name": generator_name, "levels": generator.levels, "probe": definition.probe(generator)},
        "latest_versions": versions,
    }


def level_records(definition: EnsembleDefinition, generator: Generator, blocks: list[int]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = []
    for level, block in enumerate(blocks):
        records.append(
            {
                "nodes": list(generator.shape(level)[::-1]),
                "covariance_error": generator.error(level),
                "block_size": block,
            }
        )
        if note := definition.field.error_note(generator.error(level)):
            records[-1]["covariance_error_note"] = note
        if level and generator.refiner:
            records[-1] |= {
                "refinement": generator.refiner.names[level - 1],
                "outside_error": generator.refiner.outside_error,
            }
    return records
