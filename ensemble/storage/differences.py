"""Saying how what a launch asks for differs from what the run has recorded."""

from collections.abc import Iterator, Sequence
from typing import Any

from ensemble.core.errors import InputError, shown
from ensemble.storage.folder import Folder

# Settings within this relative distance count as equal: they differ only in how they were written or rounded.
_SAME_SETTING = 1e-11
# The same for a model's outputs, which may have passed through a solver.
SAME_OUTPUT = 1e-8
# So that a message stays short.
_MOST_SHOWN = 3


def another_problem(folder: Folder, changes: Sequence[str], way_out: str = "") -> InputError:
    """The refusal to add to a run, with a phrase for each of the `changes`, and perhaps a further way out."""
    more = f"; and {len(changes) - _MOST_SHOWN} more" if len(changes) > _MOST_SHOWN else ""
    hint = f" {way_out}" if way_out else ""
    return InputError(
        f"{folder.location} holds a run of a different problem: {'; '.join(changes[:_MOST_SHOWN])}{more}. "
        f"Give another output folder, or change it back.{hint} Nothing was touched."
    )


def differences(recorded: Any, asked: Any, key: str = "", scale: float = 0.0) -> Iterator[str]:
    """Describe each difference between two nested settings in a phrase that names its key.

    A user's function is recorded as a few of its `values`. These are compared relative to the largest, `scale`.
    """
    if isinstance(recorded, dict) and isinstance(asked, dict):
        kinds = [name for name in ("model", "name") if recorded.get(name) != asked.get(name)]
        # Where the kind of model or method differs, its parameters are not worth listing.
        names = kinds if key and kinds else list(recorded | asked)
        for name in names:
            yield from differences(recorded.get(name), asked.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(recorded, list) and isinstance(asked, list) and len(recorded) == len(asked):
        yield from _differences_of_lists(recorded, asked, key)
    elif {type(recorded), type(asked)} in ({float}, {int, float}):
        if abs(recorded - asked) > _SAME_SETTING * max(abs(recorded), abs(asked), scale):
            yield _difference(recorded, asked, key)
    elif recorded != asked:
        yield _difference(recorded, asked, key)


def _differences_of_lists(recorded: list[Any], asked: list[Any], key: str) -> list[str]:
    is_sample = key.endswith("values")
    scale = 0.0
    if is_sample:
        scale = max((abs(value) for value in recorded if isinstance(value, float)), default=0.0)
    changes: list[str] = []
    for before, now in zip(recorded, asked, strict=True):
        changes.extend(differences(before, now, key, scale))
    if not changes:
        return []
    if is_sample:
        return [f"{key.removesuffix('.values')} gives other values than in the run"]
    if isinstance(recorded[0], dict) or len(recorded) > _MOST_SHOWN:
        return changes
    return [_difference(recorded, asked, key)]


def _difference(recorded: Any, asked: Any, key: str) -> str:
    if key.endswith("sha256"):
        return f"{key.removesuffix('.sha256')} has other data than in the run"
    return f"{key} is {_setting(asked)}, but {_setting(recorded)} in the run"


def _setting(value: Any) -> str:
    return "not given" if value is None else shown(value)
