"""The errors that users see."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the value, the cause and the way out."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key} {self.problem}" if self.key else self.problem


class ToleranceError(InputError):
    """One way of sampling cannot meet the tolerance. Another way, or a looser tolerance, may serve."""


class RunError(RuntimeError):
    """A run failed for a reason outside its input, such as a full disk. Finished work is kept."""


class RunBusyError(RunError):
    """Another process is writing to the run directory."""


@contextmanager
def within(section: str) -> Iterator[None]:
    """Put `section` in front of the key of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(error.problem, f"{section}.{error.key}" if error.key else section) from error.__cause__


def suggest(word: str, known: Iterable[str]) -> str:
    """Sentences that offer the nearest known word, and list them all."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(choices)}."


def shown(value: object) -> str:
    """A value as it appears in a message: on one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


class UnsuitableError(Exception):
    """A method cannot serve a problem. The reason continues a sentence that begins with the method's name."""

    def __init__(self, reason: str, way_out: str = "") -> None:
        super().__init__(reason, way_out)
        self.reason = reason
        self.way_out = way_out


class OverBudgetError(UnsuitableError):
    def __init__(self) -> None:
        super().__init__("costs more")
