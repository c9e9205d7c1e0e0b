"""Comparing a workflow's settings with those that a run has recorded."""

from collections.abc import Iterator
from typing import Any

from ensemble.core.errors import shown

# Numbers within this relative distance count as equal: they differ only in how they were written or rounded.
_SAME = 1e-11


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
            yield from (
                found if isinstance(recorded[0], dict) or len(recorded) > 3 else [_difference(recorded, asked, key)]
            )
    elif all(type(item) in (int, float) for item in (recorded, asked)) and float in (type(recorded), type(asked)):
        if abs(recorded - asked) > _SAME * max(abs(recorded), abs(asked), scale):
            yield _difference(recorded, asked, key)
    elif recorded != asked:
        yield (
            f"{key.removesuffix('.sha256')} has other data than in the run"
            if key.endswith("sha256")
            else _difference(recorded, asked, key)
        )


def _difference(recorded: Any, asked: Any, key: str) -> str:
    was, now = ("not given" if item is None else shown(item) for item in (recorded, asked))
    return f"{key} is {now}, but {was} in the run"
