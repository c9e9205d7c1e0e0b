"""The calls of a model that have failed, and what that means for the results."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import Parameters, not_negative, one_of
from ensemble.core.saving import Saveable
from ensemble.core.wording import counted
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results, variable

_DEFAULT_SHARE = 0.25


def _share(value: object) -> float:
    if (share := not_negative(value)) > 1:
        raise InputError(f"is {share:g}. Give a share from 0 to 1, such as 0.05 for 5 % of the calls.")
    return share


class FailureOptions(Parameters):
    """Whether a failed call stops the work, or is recorded up to the share `max_failures`."""

    on_failure: Annotated[str, PlainValidator(one_of(("stop", "record")))] = "stop"
    max_failures: Annotated[float, PlainValidator(_share)] | None = None

    @model_validator(mode="after")
    def _has_a_use_for_the_share(self) -> Self:
        if self.max_failures is not None and self.on_failure == "stop":
            raise InputError('is given, but the first failure stops. Add on_failure = "record".', "max_failures")
        return self

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "FailureOptions":
        return cls(**{key: options.pop(key) for key in cls.model_fields if key in options})

    @property
    def allowed_share(self) -> float | None:
        """None if the first failure stops the work."""
        if self.on_failure == "stop":
            return None
        return _DEFAULT_SHARE if self.max_failures is None else self.max_failures


@dataclass(frozen=True)
class Failures(Saveable):
    """For each failure in order: the number of its realization, the level of its call, and the reason."""

    numbers: tuple[int, ...] = ()
    levels: tuple[int, ...] = ()
    reasons: tuple[str, ...] = ()

    @classmethod
    def of(cls, failed: Iterable[tuple[int, int, str]]) -> Self:
        return cls(*zip(*sorted(failed), strict=True))

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[tuple[int, int, str]]:
        return zip(self.numbers, self.levels, self.reasons, strict=True)

    def __add__(self, later: Self) -> Self:
        if self and later and later.numbers[0] < self.numbers[-1]:  # chains make their calls in turns
            return self.of([*self, *later])
        return type(self)(self.numbers + later.numbers, self.levels + later.levels, self.reasons + later.reasons)

    def between(self, start: int, stop: int) -> Self:
        part = slice(bisect_left(self.numbers, start), bisect_left(self.numbers, stop))
        return type(self)(self.numbers[part], self.levels[part], self.reasons[part])

    def weights(self, first: int, count: int) -> Array | None:
        """A column for the realizations from `first` on: 0 for a failure, and else 1. None if there is no failure."""
        return np.where(np.isin(first + np.arange(count), self.numbers), 0.0, 1.0)[:, None] if self else None

    def first(self, unit: str = "realization") -> str:
        return f"The first is {unit} {self.numbers[0]}, at level {self.levels[0]}: {self.reasons[0]}."


def warning(failed: int, total: int, unit: str = "realization") -> str:
    share = f"{failed:,} of {counted(total, unit)} ({100 * failed / total:.3g} %)"
    return f"The model failed on {share}. Those are left out, which biases the results if failures depend on the field."


def failure_table(parts: Mapping[str, list[Failures]]) -> Results:
    """The failures of each part of a run: "model", "multilevel" or "probability"."""
    rows = [(*row, part) for part, series in parts.items() for own in series for row in own]
    numbers, levels, reasons, names = zip(*rows, strict=True) if rows else [()] * 4
    columns = {
        "realization": (np.array(numbers, int), "number of the realization, or of the estimator's own sample or call"),
        "level": (np.array(levels, int), "level of refinement of the call"),
        "part": (np.array(names, str), "model for the run's own realizations, or else the estimator"),
        "reason": (np.array(reasons, str), "why the call failed"),
    }
    variables = {name: variable(("failure",), *column) for name, column in columns.items()}
    return Results(variables, {}, {"failed": len(rows)})
