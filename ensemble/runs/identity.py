"""Checking that a launch asks for the same problem and model as the run that it is to extend."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.domains.domain import Domain
from ensemble.estimators.outputs import Model
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.search import Search
from ensemble.execution.estimator import OneNumber
from ensemble.execution.job import EnsembleJob
from ensemble.execution.model_outputs import Outputs
from ensemble.execution.simulators.simulator import Simulator
from ensemble.execution.subset.fields import ChainFields
from ensemble.generator import Generator
from ensemble.runs.definition.ensemble import EnsembleDefinition
from ensemble.runs.definition.study import Study
from ensemble.sampling.sampler import DEFAULT_TOLERANCE
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory

log = logging.getLogger("ensemble")

# A changed model is tried on at most this many stored realizations, for at most this long.
_MOST_CHECKED, _CHECKING_SECONDS = 100, 3.0
# Numbers within this relative distance count as equal: they differ only in how they were written or rounded.
_SAME = 1e-11


def _another_problem(folder: Folder, found: Sequence[str]) -> InputError:
    more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
    return InputError(
        f"{folder.location} holds a run of a different problem: {'; '.join(found[:3])}{more}. "
        "Give another output folder, or change it back. Nothing was touched."
    )


def check_same_problem(run: RunDirectory, record: dict[str, Any], definition: EnsembleDefinition, study: Study) -> None:
    """Refuse a workflow whose results could not be added to those of the run that `record` describes."""
    recorded, asked = dict(record["workflow"]), definition.record() | {"fields": study.fields}
    asked["grid"] = definition.grid(0).settings_like(recorded["grid"])
    asked["design"], recorded["design"] = definition.design, recorded.get("design")
    if not (asked["design"] and recorded["design"]):
        asked["design"], recorded["design"] = ("sobol" if item["design"] else "random" for item in (asked, recorded))
    if recorded["model"] and not study.model:
        raise _another_problem(run.folder, [f"model is not given, but '{recorded['model']['function']}' in the run"])
    if not record["source"]["levels"]:
        recorded["window"] = asked["window"]  # nothing has been refined yet, so any window will do
    is_exact = all("covariance_error_note" not in level for level in record["levels"])
    if recorded["tolerance"] is None and asked["tolerance"] == DEFAULT_TOLERANCE and is_exact:
        recorded["tolerance"] = DEFAULT_TOLERANCE  # the run meets the default, so asking for it changes nothing
    method, is_auto = asked.pop("method"), definition.field.method.is_automatic
    found = list(differences({key: recorded.get(key) for key in asked}, asked))
    if not found and not (is_auto and record["sampler"]["automatic"]):
        method = definition.field.choice.method.record() if is_auto else method
        found = list(differences(recorded["method"], method, "method"))
    if found:
        raise _another_problem(run.folder, list(dict.fromkeys(found)))
    _check_model_files(run, (recorded["model"] or {}).get("files", {}), study.model_files)
    _check_simulator(run, (recorded["model"] or {}).get("simulator"), study)


def _has_outputs(run: RunDirectory) -> bool:
    return bool(run.progress().get("outputs") or ((saved := run.load("checkpoint")) and saved.all_outputs))


def _check_simulator(run: RunDirectory, recorded: dict[str, Any] | None, study: Study) -> None:
    """Refuse to add to the outputs of another command or template."""
    if not isinstance(study.model, Simulator):
        return
    found = list(differences(recorded, study.model.record(), "model")) if recorded else []
    if found and _has_outputs(run) and not study.retry_failed:  # for which `check_same_model` tries the corrected one
        raise _another_problem(run.folder, found)


def _check_model_files(run: RunDirectory, recorded: dict[str, str], listed: dict[str, str]) -> None:
    """Refuse to add to outputs that the model computed from other data.

    A file that is new to the list, or has left it, cannot be compared. `check_same_model` then tries the model.
    """
    changed = [name for name, checksum in recorded.items() if listed.get(name, checksum) != checksum]
    if changed and _has_outputs(run):
        raise _another_problem(run.folder, [f"the model's file {name} has changed" for name in changed])
    if dropped := [name for name in recorded if name not in listed]:
        log.warning("The model no longer lists %s, so changes there will go unnoticed.", ", ".join(dropped))


def check_same_event(folder: Folder, search: Search, options: ProbabilityOptions) -> None:
    recorded = ProbabilityOptions(**search.options).event
    if found := list(differences(recorded, options.event, "probability")):
        raise _another_problem(folder, found)


def check_same_tail(
    folder: Folder, job: EnsembleJob, grid: Domain, function: Callable[..., Any], search: Search
) -> None:
    """Try a changed model on the field that came nearest to failure, where ordinary realizations hardly ever get."""
    options = ProbabilityOptions(**search.options)
    if not (found := search.worst()):
        return
    (path, score), fields = found, ChainFields(job)
    model = Model(OneNumber(function, options.output, "probability"), grid, job.level, None, job.generator.variables)
    output = model(fields.finished(fields.at_end_of(path)), path[-1][0])[0]
    if abs(options.sign * output - score) > 1e-8 * max(abs(score), abs(options.limit)):
        raise _another_problem(folder, ["the model gives another output for a field of the search for failures"])


def check_same_model(
    folder: Folder, definition: EnsembleDefinition, generator: Generator, function: Callable[..., Any], outputs: Outputs
) -> None:
    """Refuse a model whose code has changed, unless it still gives the stored outputs.

    This lets a run go on after a fault in the model has been corrected. Only a sample of the outputs is compared.
    """
    level, layout = outputs.series.level, outputs.layout
    model = Model(function, definition.grid(level), level, variables=generator.variables)
    good = (
        np.setdiff1d(np.arange(outputs.count), outputs.failures.numbers) if outputs.failures else range(outputs.count)
    )
    spread = [int(good[at]) for at in np.linspace(0, len(good) - 1, _MOST_CHECKED).round().astype(int)]
    deadline = time.monotonic() + _CHECKING_SECONDS
    for checked, number in enumerate(dict.fromkeys([spread[0], spread[-1], *spread])):
        if checked >= 2 and time.monotonic() > deadline:
            return
        row = model(definition.job(generator, level).realize(number, 1)[level][0], number)
        first = number - number % outputs.series.block
        stored = [outputs.series.read(folder, name, first)[number - first] for name in layout.shapes]
        if not (model.layout and model.layout.shapes == layout.shapes) or not all(
            np.allclose(new, old, rtol=0, atol=1e-8 * np.nanmax(np.abs(old)), equal_nan=True)
            for new, old in zip(layout.split(row).values(), stored, strict=True)
        ):
            raise _another_problem(folder, [f"the model gives other outputs for realization {number} than in the run"])


def differences(recorded: Any, asked: Any, key: str = "", scale: float = 0.0) -> Iterator[str]:
    """Describe each difference between two nested settings in a phrase that names its key.

    A user's function is recorded as a few of its `values`. These are compared relative to the largest, `scale`.
    """
    if isinstance(recorded, dict) and isinstance(asked, dict):
        kinds = [name for name in ("model", "name") if recorded.get(name) != asked.get(name)]
        # Where the kind of model or method differs, its parameters are not worth listing.
        for name in kinds if key and kinds else recorded | asked:
            yield from differences(recorded.get(name), asked.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(recorded, list) and isinstance(asked, list) and len(recorded) == len(asked):
        is_sample = key.endswith("values")
        scale = max((abs(item) for item in recorded if isinstance(item, float)), default=0.0) * is_sample
        found = [text for pair in zip(recorded, asked, strict=True) for text in differences(*pair, key, scale)]
        if found and is_sample:
            yield f"{key.removesuffix('.values')} gives other values than in the run"
        elif found:
            is_long = isinstance(recorded[0], dict) or len(recorded) > 3
            yield from found if is_long else [_difference(recorded, asked, key)]
    elif all(type(item) in (int, float) for item in (recorded, asked)) and float in (type(recorded), type(asked)):
        if abs(recorded - asked) > _SAME * max(abs(recorded), abs(asked), scale):
            yield _difference(recorded, asked, key)
    elif recorded != asked:
        yield _difference(recorded, asked, key)


def _difference(recorded: Any, asked: Any, key: str) -> str:
    if key.endswith("sha256"):
        return f"{key.removesuffix('.sha256')} has other data than in the run"
    was, now = ("not given" if item is None else shown(item) for item in (recorded, asked))
    return f"{key} is {now}, but {was} in the run"
