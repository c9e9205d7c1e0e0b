"""The calls of a model that have failed, and what that means for the results."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, RunError
from ensemble.core.parameters import Parameters, not_negative, one_of
from ensemble.core.saving import Saveable
from ensemble.core.wording import counted, encodable
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results, variable

# Beyond this share of failures, what is left hardly stands for the ensemble.
_DEFAULT_SHARE = 0.25
# If this many calls fail before any succeeds, the fault is hardly in the fields.
_HOPELESS = 20
# A share times a count may fall just short of the whole number that was meant.
_ROUNDING = 1e-9
_RETRY = (
    "Finished work is kept. "
    "Remove the cause and run again with --retry-failed (retry_failed=True), or raise max_failures."
)


def _share(value: object) -> float:
    share = not_negative(value)
    if share > 1:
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
        if not self:
            return None
        has_failed = np.isin(first + np.arange(count), self.numbers)
        return np.where(has_failed, 0.0, 1.0)[:, None]

    def first(self, unit: str = "realization") -> str:
        return f"The first is {unit} {self.numbers[0]}, at level {self.levels[0]}: {encodable(self.reasons[0])}."


def check_share(
    failures: Failures, total: int, share: float | None, unit: str = "realization", way_out: str = _RETRY
) -> None:
    """Raise `RunError` if more than this `share` of the `total` has failed."""
    if share is None:
        return
    allowed = math.floor(share * total + _ROUNDING)
    if len(failures) > allowed:
        raise RunError(
            f"The model has failed on more than {allowed:,} of {counted(total, unit)}, the share that max_failures = "
            f"{share:g} allows. {failures.first(unit)} {way_out}"
        )


def check_hope(failures: Failures, share: float | None, unit: str = "realization", is_last: bool = False) -> None:
    """Raise `RunError` if these, which are all calls so far, are too many or the last."""
    if is_last or (len(failures) >= _HOPELESS and share != 1):
        first = failures.first(unit)
        raise RunError(f"The model has failed on every call so far. {first} Remove the cause, and run again.")


def bias_warning(failed: int, total: int, unit: str = "realization") -> str:
    share = f"{failed:,} of {counted(total, unit)} ({100 * failed / total:.3g} %)"
    return f"The model failed on {share}. Those are left out, which biases the results if failures depend on the field."


def failure_table(parts: Mapping[str, list[Failures]]) -> Results:
    """The failures of each part of a run: "model" for its own realizations, or else an estimator's name."""
    rows: list[tuple[int, int, str, str]] = []
    for part, of_each_series in parts.items():
        for failures in of_each_series:
            rows.extend((*failure, part) for failure in failures)
    numbers, levels, reasons, names = zip(*rows, strict=True) if rows else [()] * 4
    columns = {
        "realization": (np.array(numbers, int), "number of the realization, or of the estimator's own sample or call"),
        "level": (np.array(levels, int), "level of refinement of the call"),
        "part": (np.array(names, str), "model for the run's own realizations, or else the estimator"),
        "reason": (np.array(list(map(encodable, reasons)), str), "why the call failed"),
    }
    variables = {name: variable(("failure",), *column) for name, column in columns.items()}
    return Results(variables, {}, {"failed": len(rows)})
