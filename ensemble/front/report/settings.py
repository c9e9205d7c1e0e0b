"""The last section: what the run was asked for, and what made it."""

from collections.abc import Iterator
from typing import Any

from ensemble.front.figures.stored import StoredRun
from ensemble.front.report.markup import paragraph, table

_KEYS = ("grid", "covariance", "mean", "transform", "observations", "method", "tolerance", "seed", "dtype", "levels")
_KEYS_IF_SET = ("window", "statistics", "stop", "model", "multilevel")
_LONGEST_LIST, _LONGEST_TEXT = 8, 80


def settings(run: StoredRun) -> Iterator[str]:
    values = {key: run.workflow.get(key) for key in (*_KEYS, *_KEYS_IF_SET)}
    rows = [[key, _written(value)] for key, value in values.items() if value is not None]
    versions = ", ".join(f"{name} {version}" for name, version in run.record["latest_versions"].items())
    yield paragraph("Every value is in run.json, with all its digits.")
    yield table([*rows, ["created", run.record["created"]], ["versions", versions]])


def _written(value: Any, is_nested: bool = False) -> str:
    if isinstance(value, dict):
        given = {key: item for key, item in value.items() if item is not False and item not in (None, [])}
        text = ", ".join(f"{key} = {_written(item, True)}" for key, item in given.items())
        return f"{{ {text} }}" if is_nested else text
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST:
            return f"{len(value):,} values"
        return f"[{', '.join(_written(item, True) for item in value)}]"
    text = f"{value:.8g}" if isinstance(value, float) else "true" if value is True else str(value)
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"
