"""The errors that users see."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# A word is suggested if it is this alike. At 0.5, any two words of four letters with two in common would be.
_LEAST_LIKENESS = 0.6
# A value in a message is cut to this many characters, so that the message's advice stays in sight.
_LONGEST_SHOWN = 60


class InputError(ValueError):
    """A value that you gave cannot be used. The message names the value, the cause and the way out.

    It is a `ValueError`. The command line prints its message without a traceback.

    Parameters
    ----------
    problem : str
        What is wrong and what to do about it, worded to follow the key.
    key : str, optional
        The argument or workflow key at fault, such as ``"covariance.length"``.

    Examples
    --------
    >>> import ensemble as en
    >>> try:
    ...     en.Exponential(length=-1)
    ... except en.InputError as error:
    ...     print(error.key, "/", error.problem)
    length / is -1. Give a number above zero.
    """

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key} {self.problem}" if self.key else self.problem


class ToleranceError(InputError):
    """One way of sampling cannot meet the tolerance. Another way, or a looser tolerance, may serve."""


class RunError(RuntimeError):
    """A run failed while it was working, for example on a full disk or because your model raised an exception.

    It is a `RuntimeError`, whose one argument is the message. Finished realizations are kept: remove the cause and
    start the same run again, and it continues from there.

    Examples
    --------
    >>> import ensemble as en
    >>> def solver(field):
    ...     raise ArithmeticError("no convergence")
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=[0, 1, 2]))
    >>> try:
    ...     en.Ensemble(field, 2, seed=1).run("out", model=solver, report=False)
    ... except en.RunError as error:
    ...     print("no convergence" in str(error))
    True
    """


class TryLaterError(RunError):
    """Nothing is wrong, but the run cannot go on now: another process is writing to it, or time ran out in a queue."""


@contextmanager
def within(section: str) -> Iterator[None]:
    """Put `section` in front of the key of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(error.problem, f"{section}.{error.key}" if error.key else section) from error.__cause__


@contextmanager
def about(file: object) -> Iterator[None]:
    """Put a file's name in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known word, then a list of them all."""
    choices = list(known)
    nearest = get_close_matches(word.lower(), choices, n=1, cutoff=_LEAST_LIKENESS)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choose from: {', '.join(choices)}."


def shown(value: object) -> str:
    """A value as it appears in a message: on one short line."""
    text = " ".join(repr(value).split())
    if len(text) <= _LONGEST_SHOWN:
        return text
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and hasattr(value, "dtype"):
        return f"an array of shape {shape}"
    return text[: _LONGEST_SHOWN - len("...")] + "..."


class UnsuitableError(Exception):
    """A sampling method cannot be used for this covariance and grid. Users see it reworded as an `InputError`.

    `reason` continues a sentence that begins with the method's name, and `way_out` one that begins with "You can".
    """

    def __init__(self, reason: str, way_out: str = "") -> None:
        super().__init__(reason, way_out)
        self.reason = reason
        self.way_out = way_out


class OverBudgetError(UnsuitableError):
    """A method stopped its set-up, because its sampler would cost more than `auto` allows it."""

    def __init__(self) -> None:
        super().__init__("costs more")
