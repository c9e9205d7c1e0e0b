"""What must hold before a run directory is touched."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.base.errors import InputError
from ensemble.base.wording import byte_size
from ensemble.execution.job import block_length
from ensemble.execution.tally import Outputs
from ensemble.front.members import Members, provenance
from ensemble.front.study import Study
from ensemble.reductions.outputs import Model
from ensemble.reductions.reduction import Results
from ensemble.samplers.choice import Auto
from ensemble.samplers.source import Source
from ensemble.storage.folder import Folder
from ensemble.storage.identity import differences
from ensemble.storage.series import Series

_MOST_CHECKED, _CHECKING_SECONDS = 100, 3.0


def _another_problem(folder: Folder, found: Sequence[str]) -> InputError:
    more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
    return InputError(
        f"{folder.location} holds a run of a different problem: {'; '.join(found[:3])}{more}. "
        "Give another output, or change it back. Nothing was touched."
    )


def check_same_problem(folder: Folder, record: dict[str, Any], members: Members, study: Study) -> None:
    recorded, asked = dict(record["workflow"]), members.record() | {"fields": study.fields}
    if recorded["model"] and not study.model:
        raise _another_problem(folder, [f"model is not given, but '{recorded['model']['function']}' in the run"])
    if not record["source"]["levels"]:
        recorded["window"] = asked["window"]  # nothing has been refined yet
    method, is_auto = asked.pop("method"), isinstance(members.field.method, Auto)
    found = list(differences({key: recorded.get(key) for key in asked}, asked))
    if not found and not (is_auto and record["sampler"]["automatic"]):
        found = list(
            differences(recorded["method"], members.field._choice.method.record() if is_auto else method, "method")
        )
    if found:
        raise _another_problem(folder, list(dict.fromkeys(found)))


def check_same_model(folder: Folder, members: Members, source: Source, study: Study, outputs: Outputs) -> None:
    """The model's code has changed. A mended model may go on, but only if it gives the outputs that are stored."""
    assert study.model
    level = outputs.series.level
    model = Model(study.model, members.grid(level), level)
    spread = np.linspace(0, outputs.count - 1, _MOST_CHECKED).round().astype(int).tolist()
    deadline = time.monotonic() + _CHECKING_SECONDS
    for checked, number in enumerate(dict.fromkeys([0, outputs.count - 1, *spread])):
        if checked >= 2 and time.monotonic() > deadline:
            return
        row = model(members.job(source, level).realize(number, 1)[level][0], number)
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


def field_series(members: Members, source: Source, study: Study, record: dict[str, Any] | None) -> list[Series]:
    """A store for each level. A level's block divides that of the level before, so that tasks can serve both."""
    blocks = (
        [level["block_size"] for level in record["levels"]] if record else [study.block_size or block_length(source, 0)]
    )
    for level in range(len(blocks), members.levels + 1):
        blocks.append(math.gcd(blocks[-1], block_length(source, level)))
    dtype = np.result_type(members.dtype, np.complex64) if source.sampler.dtype.kind == "c" else members.dtype
    series = []
    for level, block in enumerate(blocks):
        grid = members.grid(level)
        field = grid.dims, grid.shape, dtype, {"long_name": "random field"} | grid.field_attributes()
        frame = Results({}, dict(grid.coordinates()), provenance(members, source, level))
        series.append(Series.of(f"fields/level{level}.zarr", block, {"field": field}, frame))
    return series


def disk_bytes(series: Sequence[Series], count: int, stored: Sequence[int], state_bytes: int) -> int:
    """Still to be written. The states are there three times: in the checkpoint, the statistics and their copy."""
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
