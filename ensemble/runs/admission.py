"""The checks that a launch makes before it writes: is it the same problem and model, and is there room for it?"""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.wording import byte_size
from ensemble.estimators.outputs import Model
from ensemble.execution.job import block_length
from ensemble.execution.tally import Outputs
from ensemble.generator import Generator
from ensemble.reductions.reduction import Results
from ensemble.runs.definition.ensemble import EnsembleDefinition, provenance
from ensemble.runs.definition.study import Study
from ensemble.sampling.sampler import DEFAULT_TOLERANCE
from ensemble.storage.folder import Folder
from ensemble.storage.identity import differences
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Series

log = logging.getLogger("ensemble")

# A changed model is tried on at most this many stored realizations, for at most this long.
_MOST_CHECKED, _CHECKING_SECONDS = 100, 3.0


def _another_problem(folder: Folder, found: Sequence[str]) -> InputError:
    more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
    return InputError(
        f"{folder.location} holds a run of a different problem: {'; '.join(found[:3])}{more}. "
        "Give another output, or change it back. Nothing was touched."
    )


def check_same_problem(folder: Folder, record: dict[str, Any], definition: EnsembleDefinition, study: Study) -> None:
    """Refuse a workflow whose results could not be added to those of the run that `record` describes."""
    recorded, asked = dict(record["workflow"]), definition.record() | {"fields": study.fields}
    asked["grid"] = definition.grid(0).settings_like(recorded["grid"])
    if recorded["model"] and not study.model:
        raise _another_problem(folder, [f"model is not given, but '{recorded['model']['function']}' in the run"])
    if not record["source"]["levels"]:
        recorded["window"] = asked["window"]  # nothing has been refined yet
    is_exact = all("covariance_error_note" not in level for level in record["levels"])
    if recorded["tolerance"] is None and asked["tolerance"] == DEFAULT_TOLERANCE and is_exact:
        recorded["tolerance"] = DEFAULT_TOLERANCE  # the aim was met, so naming it changes nothing
    method, is_auto = asked.pop("method"), definition.field.method.is_automatic
    found = list(differences({key: recorded.get(key) for key in asked}, asked))
    if not found and not (is_auto and record["sampler"]["automatic"]):
        found = list(
            differences(recorded["method"], definition.field.choice.method.record() if is_auto else method, "method")
        )
    if found:
        raise _another_problem(folder, list(dict.fromkeys(found)))
    _check_model_files(folder, (recorded["model"] or {}).get("files", {}), study.model_files)


def _check_model_files(folder: Folder, recorded: dict[str, str], listed: dict[str, str]) -> None:
    """Refuse to add to outputs that the model computed from other data.

    A file that is new to the list, or has left it, cannot be compared. `check_same_model` then tries the model.
    """
    changed = [name for name, checksum in recorded.items() if listed.get(name, checksum) != checksum]
    if changed and _has_model_outputs(RunDirectory(folder)):
        raise _another_problem(folder, [f"the model's file {name} has changed" for name in changed])
    if dropped := [name for name in recorded if name not in listed]:
        log.warning("The model no longer lists %s, so changes there will go unnoticed.", ", ".join(dropped))


def _has_model_outputs(directory: RunDirectory) -> bool:
    checkpoint = directory.load("checkpoint")
    return bool(directory.progress().get("outputs") or (checkpoint and checkpoint.all_outputs))


def check_same_model(
    folder: Folder, definition: EnsembleDefinition, generator: Generator, study: Study, outputs: Outputs
) -> None:
    """Refuse a model whose code has changed, unless it still gives the stored outputs.

    This lets a run go on after a fault in the model has been corrected. Only a sample of the outputs is compared.
    """
    assert study.model
    level = outputs.series.level
    model = Model(study.model, definition.grid(level), level)
    spread = np.linspace(0, outputs.count - 1, _MOST_CHECKED).round().astype(int).tolist()
    deadline = time.monotonic() + _CHECKING_SECONDS
    for checked, number in enumerate(dict.fromkeys([0, outputs.count - 1, *spread])):
        if checked >= 2 and time.monotonic() > deadline:
            return
        row = model(definition.job(generator, level).realize(number, 1)[level][0], number)
        first = number - number % outputs.series.block
        stored = [outputs.series.read(folder, name, first)[number - first].ravel() for name in outputs.layout.shapes]
        same = model.layout and model.layout.shapes == outputs.layout.shapes
        if not (
            same
            and all(
                np.allclose(new.ravel(), old, rtol=0, atol=1e-8 * np.abs(old).max())
                for new, old in zip(outputs.layout.split(row).values(), stored, strict=True)
            )
        ):
            raise _another_problem(folder, [f"the model gives other outputs for realization {number} than in the run"])


def field_series(
    definition: EnsembleDefinition, generator: Generator, study: Study, record: dict[str, Any] | None
) -> list[Series]:
    """The layout of the store of fields on each level.

    A level's block length divides that of the level before, so that one task writes whole blocks on all levels.
    """
    blocks = (
        [level["block_size"] for level in record["levels"]]
        if record
        else [study.block_size or block_length(generator, 0)]
    )
    for level in range(len(blocks), definition.levels + 1):
        blocks.append(math.gcd(blocks[-1], block_length(generator, level)))
    dtype = np.result_type(definition.dtype, np.complex64) if generator.sampler.dtype.kind == "c" else definition.dtype
    series = []
    for level, block in enumerate(blocks):
        grid = definition.grid(level)
        field = grid.dims, grid.shape, dtype, {"long_name": "random field"} | grid.field_attributes()
        frame = Results({}, dict(grid.coordinates()), provenance(definition, generator, level))
        series.append(Series.of(f"fields/level{level}.zarr", block, {"field": field}, frame))
    return series


def disk_bytes(series: Sequence[Series], count: int, stored: Sequence[int], state_bytes: int) -> int:
    """The bytes still to be written. The statistics count three times: in the checkpoint, their store and its copy."""
    blocks = (
        max(0, math.ceil(count / item.block) - math.ceil(done / item.block))
        for item, done in zip(series, stored, strict=False)
    )
    return sum(more * item.block_bytes for more, item in zip(blocks, series, strict=True)) + 3 * state_bytes


def check_disk(folder: Folder, needed: int) -> None:
    if (free := folder.free_bytes()) is not None and needed > free:
        raise InputError(
            f"need {byte_size(needed)} of disk at {folder.location}, but {byte_size(free)} is free. Ask for fewer, "
            'give another output, or under [output] set fields = false or dtype = "float32".',
            "realizations",
        )
