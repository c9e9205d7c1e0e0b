"""Checking that a launch asks for the same problem and model as the run that it is to extend."""

import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.execution.job import job_of
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.models.outputs import Model
from ensemble.models.simulators.simulator import Simulator
from ensemble.models.stored_outputs import Outputs
from ensemble.numerics.arrays import Array
from ensemble.runs.request import Study
from ensemble.sampling.sampler import DEFAULT_TOLERANCE
from ensemble.storage.differences import SAME_OUTPUT, another_problem, differences
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import RunDirectory

log = logging.getLogger("ensemble")

# A changed model is tried on some stored realizations: always the first and the last, and more while that is quick.
_FEWEST_CHECKED = 2
_MOST_CHECKED = 100
_CHECKING_SECONDS = 3.0
# The file may be unchanged: release 0.1 misread some Abaqus and XDMF meshes.
_KEPT_MESH = "To go on with the run's own mesh, export the run to .vtu, and give one of those files as the mesh."


def check_same_problem(run: RunDirectory, record: dict[str, Any], definition: EnsembleDefinition, study: Study) -> None:
    """Refuse a workflow whose results could not be added to those of the run that `record` describes."""
    recorded, asked = _comparable_workflows(record, definition, study)
    if recorded["model"] and not study.model:
        raise another_problem(run.folder, [f"model is not given, but '{recorded['model']['function']}' in the run"])
    method = asked.pop("method")
    is_automatic = definition.field.method.is_automatic
    changes = list(differences({key: recorded.get(key) for key in asked}, asked))
    if not changes and not (is_automatic and record["sampler"]["automatic"]):
        if is_automatic:
            method = definition.field.choice.method.record()
        changes = list(differences(recorded["method"], method, "method"))
    if changes:
        way_out = _KEPT_MESH if _has_other_mesh(recorded["grid"], asked["grid"]) else ""
        raise another_problem(run.folder, list(dict.fromkeys(changes)), way_out)
    recorded_model = recorded["model"] or {}
    _check_model_files(run, recorded_model.get("files", {}), study.model_files)
    _check_simulator(run, recorded_model.get("simulator"), study)


def _has_other_mesh(recorded: dict[str, Any], asked: dict[str, Any]) -> bool:
    return "mesh" in recorded and "mesh" in asked and recorded["mesh"]["sha256"] != asked["mesh"]["sha256"]


def _comparable_workflows(
    record: dict[str, Any], definition: EnsembleDefinition, study: Study
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The recorded workflow and the one that is asked for, without the differences that change no result."""
    recorded = dict(record["workflow"])
    asked = definition.record() | {"fields": study.fields}
    asked.setdefault("maps", None)
    asked.setdefault("parts", None)
    asked.setdefault("time", None)
    asked["grid"] = definition.grid(0).settings_like(recorded["grid"])
    asked["design"] = definition.design
    if not (asked["design"] and recorded.get("design")):
        for workflow in (asked, recorded):
            workflow["design"] = "sobol" if workflow.get("design") else "random"
    if not record["source"]["levels"]:
        recorded["window"] = asked["window"]  # nothing has been refined yet, so any window will do
    is_exact = all("covariance_error_note" not in level for level in record["levels"])
    if recorded["tolerance"] is None and asked["tolerance"] == DEFAULT_TOLERANCE and is_exact:
        recorded["tolerance"] = DEFAULT_TOLERANCE  # the run meets the default, so asking for it changes nothing
    return recorded, asked


def _has_outputs(run: RunDirectory) -> bool:
    if run.progress().get("outputs"):
        return True
    checkpoint = run.load("checkpoint")
    return bool(checkpoint and checkpoint.all_outputs)


def _check_simulator(run: RunDirectory, recorded: dict[str, Any] | None, study: Study) -> None:
    """Refuse to add to the outputs of another command or template."""
    if not (recorded and isinstance(study.model, Simulator)):
        return
    changes = list(differences(recorded, study.model.record(), "model"))
    # With `retry_failed`, the simulator has been corrected on purpose, and `check_same_model` tries it.
    if changes and _has_outputs(run) and not study.retry_failed:
        raise another_problem(run.folder, changes)


def _check_model_files(run: RunDirectory, recorded: dict[str, str], listed: dict[str, str]) -> None:
    """Refuse to add to outputs that the model computed from other data.

    A file that is new to the list, or has left it, cannot be compared. `check_same_model` then tries the model.
    """
    changed = [name for name, checksum in recorded.items() if listed.get(name, checksum) != checksum]
    if changed and _has_outputs(run):
        raise another_problem(run.folder, [f"the model's file {name} has changed" for name in changed])
    dropped = [name for name in recorded if name not in listed]
    if dropped:
        log.warning("The model no longer lists %s, so changes there will go unnoticed.", ", ".join(dropped))


def check_same_model(
    folder: Folder, definition: EnsembleDefinition, generator: Generator, function: Callable[..., Any], outputs: Outputs
) -> None:
    """Refuse a model whose code has changed, unless it still gives the stored outputs.

    This lets a run go on after a fault in the model has been corrected. Only a sample of the outputs is compared.
    """
    level = outputs.series.level
    job = job_of(definition, generator, level)
    model = Model(function, definition.grid(level), level, definition.labels)
    deadline = time.monotonic() + _CHECKING_SECONDS
    for checked, number in enumerate(_realizations_to_check(outputs)):
        if checked >= _FEWEST_CHECKED and time.monotonic() > deadline:
            return
        row = model(job.realize(number, 1)[level][0], number)
        assert model.layout
        if model.layout.shapes != outputs.layout.shapes or not _is_stored(row, number, outputs, folder):
            raise another_problem(folder, [f"the model gives other outputs for realization {number} than in the run"])


def _realizations_to_check(outputs: Outputs) -> list[int]:
    """Some that have not failed: the first, the last, and others evenly between."""
    succeeded: Any = range(outputs.count)
    if outputs.failures:
        succeeded = np.setdiff1d(np.arange(outputs.count), outputs.failures.numbers)
    positions = np.linspace(0, len(succeeded) - 1, _MOST_CHECKED).round().astype(int)
    numbers = [int(succeeded[position]) for position in positions]
    return list(dict.fromkeys([numbers[0], numbers[-1], *numbers]))


def _is_stored(row: Array, number: int, outputs: Outputs, folder: Folder) -> bool:
    first = number - number % outputs.series.block
    for name, values in outputs.layout.split(row).items():
        stored = outputs.series.read(folder, name, first)[number - first]
        if not np.allclose(values, stored, rtol=0, atol=SAME_OUTPUT * np.nanmax(np.abs(stored)), equal_nan=True):
            return False
    return True
