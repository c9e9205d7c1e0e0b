"""What is asked of a run: how many realizations, what is stored and computed from them, and when it stops."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import PlainValidator, create_model, model_validator

from ensemble.core.dates import as_datetime, is_now
from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import Flag, Parameters, Positive, checked, one_of, several, whole
from ensemble.core.user_code import fingerprint, function_name, input_checksum, user_function
from ensemble.estimators.registry import ESTIMATORS, estimator_class
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.tiles import TileSizes, tile_sizes
from ensemble.models.failures import FailureOptions
from ensemble.models.simulators.simulator import Simulator
from ensemble.reductions.options import StatisticsOptions
from ensemble.storage.released.checkpoints import ALWAYS_RECORDED

if TYPE_CHECKING:
    from ensemble.estimators.contract import Estimator

# A standard error from fewer realizations is too rough to stop on.
_FIRST_CHECK = 32
_SIMULATOR_KEYS = ("command", "template", "write", "read", "timeout")
# Keys of `[model]` that are arguments of `Ensemble.run` in Python.
_MODEL_OPTIONS = {"files": "model_files", "on_failure": "on_failure", "max_failures": "max_failures"}


class Stop(Parameters):
    """End early, once the largest standard error `of` the covariance, the mean or the model's outputs is this small."""

    standard_error: Positive
    of: Annotated[str, PlainValidator(one_of(("covariance", "mean", "model")))] | None = None

    @staticmethod
    def next_check(count: int) -> int:
        """The next number of realizations at which the standard error is tested.

        The numbers are fixed, so that where a run stops does not depend on how its work is divided. They are 32 apart
        at first, and later at most an eighth of the count.
        """
        step = max(_FIRST_CHECK, 1 << max(0, count.bit_length() - 4))
        return (count // step + 1) * step


def _model(value: object) -> Callable[..., Any]:
    """A function or a simulator, which may be given as the table `[model]`."""
    model = _model_in(value) if isinstance(value, Mapping) else user_function(value)
    return model.for_a_run() if isinstance(model, Simulator) else model


def _model_in(table: Mapping[str, Any]) -> Callable[..., Any]:
    known = ["function", *_SIMULATOR_KEYS, *_MODEL_OPTIONS]
    for key in table.keys() - set(known):
        raise InputError(f"is not a known key. {suggest(str(key), known)}", key)
    simulator = {key: table[key] for key in _SIMULATOR_KEYS if key in table}
    if simulator:
        if "function" in table:
            raise InputError("is for a simulator, but a function is given too. Keep one.", next(iter(simulator)))
        if "command" not in simulator:
            raise InputError('is missing. Give the program and its arguments, as in ["flow", "CASE.DATA"].', "command")
        return Simulator(**simulator)
    try:
        return user_function(table.get("function"))
    except InputError as error:
        raise InputError(error.problem, "function") from error.__cause__


def _file_name(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f'has {shown(value)}. Give a list of file names, as in ["wells.csv", "deck"].')
    return Path(value)


def _checksums(value: object) -> dict[str, str]:
    """The checksum of each listed file, under the name that the run records for it.

    A run holds no absolute path, so that it can be moved together with its inputs. Of such a path the last part is
    kept, and numbered if it would be ambiguous.
    """
    if value is None or (isinstance(value, list | tuple) and not value):
        return {}
    checksums: dict[str, str] = {}
    for path in dict.fromkeys(several(_file_name)(value)):
        name = path.name if path.is_absolute() else path.as_posix()
        while name in checksums:
            name += f" ({len(checksums) + 1})"
        checksums[name] = input_checksum(path)
    return checksums


def _estimator(name: str, table: object) -> "Estimator[Any, Any] | None":
    if table is None:
        return None
    kind = estimator_class(name)
    if isinstance(table, kind.options_class):
        return kind(table)
    if not isinstance(table, Mapping):
        raise InputError(f"is {shown(table)}, but must be a table of keys and values.")
    return kind(kind.options_class(**{str(key): value for key, value in table.items()}))


if TYPE_CHECKING:
    _WithEstimators = FailureOptions
else:  # a field for each estimator, which holds it if it is asked for
    _WithEstimators = create_model(
        "_WithEstimators",
        __base__=FailureOptions,
        **{name: (Annotated[Any, PlainValidator(partial(_estimator, name))], None) for name in ESTIMATORS},
    )


class Study(_WithEstimators):
    """The options of a run, apart from the field, the seed and the number of realizations."""

    fields: Flag = True
    block_size: Annotated[int, PlainValidator(whole(1, 2**20))] | None = None
    report: Flag = True
    statistics: StatisticsOptions = StatisticsOptions()
    stop: Stop | None = None
    model: Annotated[Callable[..., Any], PlainValidator(_model)] | None = None
    model_files: Annotated[dict[str, str], PlainValidator(_checksums)] = {}  # given as a list, and kept as checksums
    tile: Annotated[TileSizes, PlainValidator(tile_sizes)] | None = None
    retry_failed: Flag = False

    def __init__(self, /, **options: Any) -> None:
        """Some options may also stand in the table `model`, as a workflow file gives them."""
        model = options.get("model")
        table = model if isinstance(model, Mapping) else {}
        keys = {option: key for key, option in _MODEL_OPTIONS.items() if key in table}
        for option in keys.keys() & options.keys():
            raise InputError(f"is given, and so is model.{keys[option]}. Keep one.", option)
        try:
            super().__init__(**options, **{option: table[key] for option, key in keys.items()})
        except InputError as error:
            if error.key in keys:
                raise InputError(error.problem, f"model.{keys[error.key]}") from error.__cause__
            raise

    @model_validator(mode="after")
    def _has_the_model_it_needs(self) -> Self:
        if self.model is None and (self.estimators or (self.stop and self.stop.of == "model")):
            raise InputError('is missing. Give one to estimate, as in [model] function = "darcy.py:solve".', "model")
        if self.model is None and self.model_files:
            raise InputError("is given, but there is no model to read them. Give a model too.", "model_files")
        if self.model is None and self.on_failure == "record":
            raise InputError("is given, but there is no model that could fail. Give a model too.", "on_failure")
        return self

    @property
    def estimators(self) -> "dict[str, Estimator[Any, Any]]":
        """Those that are asked for, by name."""
        return {name: getattr(self, name) for name in ESTIMATORS if getattr(self, name)}

    @property
    def stops_on(self) -> str:
        if self.stop and self.stop.of:
            return self.stop.of
        return "model" if self.model else "covariance"

    def reduction_key(self, levels: int) -> str:
        """Identifies the statistics. A launch adds to the saved sums only if they have the same key."""
        return hashlib.sha256(json.dumps([levels, self.statistics.record_of_sums()]).encode()).hexdigest()[:16]

    def record(self) -> dict[str, Any]:
        """These options as run.json holds them."""
        model: dict[str, Any] | None = None
        if self.model:
            model = {"function": function_name(self.model), "fingerprint": fingerprint(self.model)}
            if self.model_files:  # without files there is no such key, which keeps the digests of older runs valid
                model["files"] = self.model_files
            if isinstance(self.model, Simulator):
                model["simulator"] = self.model.record()
        return {
            "statistics": self.statistics.record(),
            "stop": self.stop and self.stop.settings() | {"of": self.stops_on},
            "model": model,
            **ALWAYS_RECORDED,
            **{name: estimator.record() for name, estimator in self.estimators.items()},
        }


def fixed_until(until: object) -> object:
    """The clock is read once, so that all cases of a sweep end at the same time."""
    return checked("until", as_datetime, until) if is_now(until) else until


@dataclass(frozen=True)
class Request:
    """Everything that a workflow file with its command line, or a call of `Ensemble.run`, asks for."""

    definition: EnsembleDefinition
    study: Study
    realizations: int | None  # with `add`, an upper limit
    seed_is_fresh: bool = False  # no seed was given, so a run that exists keeps its own
    output: str = ""  # the run directory that the workflow file names
    add: int | None = None
    workers: int | None = None
    is_on_cluster: bool = False
    until: Any = None  # the time up to which a field in time is to run
    keeps_times: bool = False  # for a repair: the run's own times, whichever the field has
