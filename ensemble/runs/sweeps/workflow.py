"""The table `[sweep]` of a workflow file: its axes, and the workflow of each case."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ensemble.core.errors import InputError, shown, within
from ensemble.core.parameters import checked, text
from ensemble.runs.request import Request
from ensemble.runs.sweeps.cases import Axis, Case, cases_of
from ensemble.runs.workflow import request_in

_LABEL = "label"
_EXAMPLE = '"covariance.length" = [0.1, 0.3]'


class SweptWorkflow:
    """Each value of its axes is a table of the dotted keys that it sets."""

    def __init__(self, content: dict[str, Any], file: Path) -> None:
        self.file = file
        self.content = {key: value for key, value in content.items() if key != "sweep"}
        table = content["sweep"]
        if not isinstance(table, dict):
            raise InputError(f"is {shown(table)}. Give one table [sweep], with lines such as {_EXAMPLE}.", "sweep")
        with within("sweep"):
            self.axes = [_axis(name, values) for name, values in _dotted(table)]
            _check_keys(self.axes)
        self.cases = cases_of(self.axes)

    @property
    def output(self) -> str:
        table = self.content.get("output")
        path = table.get("path") if isinstance(table, dict) else None
        return f"runs/{self.file.stem}" if path is None else checked("output.path", text, path)

    def sets(self, key: str) -> bool:
        return any(key in settings for axis in self.axes for settings in axis.values)

    def request(self, case: Case) -> Request:
        content = copy.deepcopy(self.content)
        settings = {key: value for of_axis in case.values.values() for key, value in of_axis.items()}
        for key in sorted(settings, key=lambda key: key.count(".")):  # a table first, and then the keys within it
            _put(content, key, copy.deepcopy(settings[key]))
        if settings.get("levels") == 0 and "multilevel" not in content:  # the window is for the other cases
            content.pop("window", None)
        return request_in(content, self.file)


def _dotted(table: dict[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{path}{key}.")
        else:
            yield f"{path}{key}", value


def _axis(name: str, values: object) -> Axis:
    if not isinstance(values, list):
        raise InputError(f"is {shown(values)}. Give a list of the values to sweep, as in {_EXAMPLE}.", name)
    labelled = [value for value in values if isinstance(value, dict) and _LABEL in value]
    if labelled and len(labelled) < len(values):
        raise InputError("has a label in only some of its tables. Give one in each, or in none.", name)
    if labelled:
        labels = [table[_LABEL] for table in labelled]
        settings = [{key: value for key, value in table.items() if key != _LABEL} for table in labelled]
    else:
        labels = values
        settings = [{name: value} for value in values]
    try:
        axis = Axis.of(name, labels)
    except InputError as error:  # Python's way out does not hold here
        raise InputError(re.sub(", or two values .*", ". Leave one out.", error.problem), name) from None
    return Axis(name, axis.labels, axis.tokens, tuple(settings))


def _check_keys(axes: list[Axis]) -> None:
    if not axes:
        raise InputError(f"is empty. Give it a line such as {_EXAMPLE}, or leave it out.")
    setters: dict[str, Axis] = {}
    for axis in axes:
        for settings in axis.values:
            for key, value in settings.items():
                if key == "output.path" or (key == "output" and isinstance(value, dict) and "path" in value):
                    raise InputError(
                        "sets the output's path, but all cases lie in one folder. Leave it out.", axis.name
                    )
                if setters.setdefault(key, axis) is not axis:
                    raise InputError(f"sets {key}, and so does {setters[key].name}. Keep one.", axis.name)
    names = [axis.name for axis in axes]
    for name in names:
        if names.count(name) > 1:
            raise InputError("is given twice. Keep one.", name)


def _put(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. A number in it counts the entries of a list from 1, as messages count terms."""
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if not all(parts):
        raise InputError(f"has the key '{key}', with nothing beside a dot. Write it as in {_EXAMPLE}.", "sweep")
    holder: Any = content
    for depth, part in enumerate(parts):
        path = ".".join(parts[:depth])
        place: str | int = part
        if isinstance(holder, list):
            place = _entry(holder, part, key, path)
            is_named = part.isdecimal() or _model_of(holder[place]) == part
            if not is_named:  # it is a key of that entry
                holder = holder[place]
                place = part
        elif not isinstance(holder, dict):
            raise InputError(f"has the key '{key}', but {path} is {shown(holder)}. Sweep {path} itself.", "sweep")
        if depth == len(parts) - 1:
            holder[place] = value
            return
        inner = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
        if isinstance(inner, str):  # as method = "arma" is short for a table
            inner = {"name": inner}
        elif isinstance(inner, dict) and parts[depth + 1].isdecimal() and part == "covariance":
            inner = [inner]
        holder[place] = inner
        holder = inner


def _model_of(entry: object) -> str:
    return "_".join(str(entry.get("model", "")).lower().replace("-", " ").split()) if isinstance(entry, dict) else ""


def _entry(entries: list[Any], part: str, key: str, path: str) -> int:
    """The position of the entry that has this number, or else of the only one with this model or this key."""
    if part.isdecimal():
        if 1 <= int(part) <= len(entries):
            return int(part) - 1
        raise InputError(f"has the key '{key}', but {path} has the entries 1 to {len(entries)}. Count from 1.", "sweep")
    tables = {position: entry for position, entry in enumerate(entries) if isinstance(entry, dict)}
    if not tables:
        raise InputError(f"has the key '{key}', but {path} is a list of values. Sweep {path} itself.", "sweep")
    matches = [position for position, table in tables.items() if _model_of(table) == part or part in table]
    if len(entries) == 1:
        return 0
    if len(matches) == 1:
        return matches[0]
    rest = key.removeprefix(f"{path}.")
    if matches and _model_of(entries[matches[0]]) == part:
        rest = rest.removeprefix(f"{part}.")
    raise InputError(
        f"has the key '{key}', but {path} has {len(entries)} terms. Say which, counting from 1, as in "
        f"'{path}.{matches[0] + 1 if matches else 1}.{rest}'.",
        "sweep",
    )
