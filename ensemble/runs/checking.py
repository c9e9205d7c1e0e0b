"""Checking the blocks, tiles or pieces of a run in a few threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ensemble.core.progress import progress
from ensemble.numerics.arrays import spans

_Part = TypeVar("_Part")

# Each reader checks so many parts between two updates of the progress bar.
_PARTS_AT_A_TIME = 16


def check_in_threads(
    check: Callable[[_Part], dict[str, str | None]], parts: Sequence[_Part], noun: str, readers: int
) -> dict[str, str | None]:
    """For each file that `check` names: its fault, or None if it is sound."""
    faults: dict[str, str | None] = {}
    with ThreadPoolExecutor(readers) as pool, progress(noun, 0, len(parts)) as show:
        for first, last in spans(0, len(parts), _PARTS_AT_A_TIME * readers):
            for of_part in pool.map(check, parts[first:last]):
                faults |= of_part
            show(last)
    return faults
