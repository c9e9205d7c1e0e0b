"""What becomes of a case that is refused or fails."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from ensemble.core.errors import InputError, RunError
from ensemble.core.wording import counted, encodable
from ensemble.runs.sweeps.cases import Case

log = logging.getLogger("ensemble")

# These end one case, and the others go on.
CASE_ERRORS = (InputError, RunError, MemoryError)
_MOST_WARNINGS = 10


class Setback(NamedTuple):
    state: str  # "refused" or "failed"
    reason: str

    def sentence(self, case: object) -> str:
        return f"The case {case} {'is refused' if self.state == 'refused' else 'has failed'}: {self.reason}"

    def error(self) -> Exception:
        return InputError(self.reason) if self.state == "refused" else RunError(self.reason)


def setback_of(error: Exception) -> Setback:
    if isinstance(error, MemoryError):
        return Setback("failed", "Memory ran out. Use fewer workers or nodes.")
    return Setback("refused" if isinstance(error, InputError) else "failed", encodable(str(error)))


def none_succeeded(errors: Sequence[tuple[Case, Exception]]) -> Exception:
    """The error of a sweep in which every case has one. A fault that all share is told as it is."""
    case, first = errors[0]
    if all(str(error) == str(first) for _, error in errors):
        return first
    kind = InputError if isinstance(first, InputError) else RunError
    summary = kind(f"None of the {len(errors):,} cases succeeds. {setback_of(first).sentence(case)}")
    summary.__cause__ = first.__cause__
    return summary


def warn_of(setbacks: Sequence[tuple[Case, Setback]]) -> None:
    for case, setback in setbacks[:_MOST_WARNINGS]:
        log.warning("%s", setback.sentence(case))
    if setbacks[_MOST_WARNINGS:]:
        log.warning("So it is with %s.", counted(len(setbacks) - _MOST_WARNINGS, "more case"))
