"""The `timescale` of a term: a number, or a length of time that is kept as text, such as "6h"."""

import math
from collections.abc import Iterable

from ensemble.core.dates import is_duration, microseconds, written_duration
from ensemble.core.errors import InputError
from ensemble.core.parameters import not_negative

# None is constant in time, and zero is new at each step.
Timescale = float | str | None


def as_timescale(value: object) -> Timescale:
    if value is None or (isinstance(value, float | str) and value in (math.inf, "inf")):
        return None
    if not is_duration(value):
        return not_negative(value)
    length = microseconds(value)
    return written_duration(length) if length else 0.0


def of_product(timescales: Iterable[Timescale]) -> Timescale:
    """When correlations in time are multiplied, their rates add."""
    given = [timescale for timescale in timescales if timescale is not None]
    if len(given) < 2 or 0 in given:
        return 0.0 if 0 in given else next(iter(given), None)
    numbers = [timescale for timescale in given if not isinstance(timescale, str)]
    if len(numbers) == len(given):
        return 1 / sum(1 / timescale for timescale in numbers)
    if numbers:
        raise InputError("has a unit in one factor, and none in another. Give both in one way.", "timescale")
    return written_duration(round(1 / sum(1 / microseconds(timescale) for timescale in given)))
