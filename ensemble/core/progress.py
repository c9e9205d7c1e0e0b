"""Progress on standard error: a bar for people, log lines for everything else."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

from ensemble.core.wording import duration

log = logging.getLogger("ensemble")

# Work that ends this soon shows nothing.
_QUIET_SECONDS = 1.0
# A line that is rewritten more often than this cannot be read.
_SECONDS_BETWEEN_LINES = 0.5

# Takes the count so far, a sentence on it, and the seconds since the start.
_Display = Callable[[int, str, float], None]


@contextmanager
def progress(label: str, start: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the count so far. Calls that end within a second show nothing."""
    began = time.monotonic()
    display: _Display | None = None

    def update(done: int) -> None:
        nonlocal display
        elapsed = time.monotonic() - began
        if elapsed < _QUIET_SECONDS:
            return
        if done == total:
            pace = f" in {duration(elapsed)}"
        elif done != start:
            rate = (done - start) / elapsed
            decimals = 0 if rate > 20 else 2
            pace = f", {rate:,.{decimals}f} per second, {duration((total - done) / rate)} left"
        else:
            pace = ", starting"
        display = display or stack.enter_context(_display(total))
        display(done, f"{done:,} of {total:,} {label}{pace}", elapsed)

    with ExitStack() as stack:
        yield update


# What the present activity is doing just now, the innermost step last.
_STEPS: ContextVar[list[str] | None] = ContextVar("steps", default=None)


@contextmanager
def activity(label: str) -> Iterator[None]:
    """Shows that work of unknown length is going on, even while one long call holds up this thread."""
    if _STEPS.get() is not None:
        with counting(label):
            yield
        return
    steps = [label]
    began = time.monotonic()
    is_over = threading.Event()

    def show_until_over() -> None:
        if not is_over.wait(2 * _QUIET_SECONDS):
            with _display(None) as display:
                while not is_over.is_set():
                    elapsed = time.monotonic() - began
                    display(0, f"{': '.join(steps)} ({duration(elapsed)} so far)", elapsed)
                    is_over.wait(_SECONDS_BETWEEN_LINES)

    token = _STEPS.set(steps)
    thread = threading.Thread(target=show_until_over, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
        _STEPS.reset(token)


@contextmanager
def counting(label: str, total: int = 0) -> Iterator[Callable[[int], None]]:
    """Names a step of the present activity. Yields a function to call with how many more of `total` are done."""
    steps = _STEPS.get() or []
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        steps[-1] = f"{done:,} of {total:,} {label}" if total else label

    steps.append(label)
    advance(0)
    try:
        yield advance
    finally:
        steps.pop()


_IS_A_STEP = ContextVar("is_a_step", default=False)


@contextmanager
def as_steps(is_shown: bool = True) -> Iterator[None]:
    """Make all progress a step of the present activity, so that there is one display. Or else show none of it."""
    steps = _STEPS.set(_STEPS.get() if is_shown else [""])
    is_a_step = _IS_A_STEP.set(True)
    try:
        yield
    finally:
        _IS_A_STEP.reset(is_a_step)
        _STEPS.reset(steps)


@contextmanager
def _step() -> Iterator[_Display]:
    steps = _STEPS.get() or []
    place = len(steps)
    steps.append("")

    def show(done: int, sentence: str, elapsed: float) -> None:
        steps[place] = sentence

    try:
        yield show
    finally:
        steps.pop()


def _display(total: int | None) -> AbstractContextManager[_Display]:
    if _IS_A_STEP.get():
        return _step()
    if sys.stderr is not None and sys.stderr.isatty():
        return _bar(total)
    return _rewritten_line(total) if "ipykernel" in sys.modules else _log_lines()


@contextmanager
def _log_lines() -> Iterator[_Display]:
    """For a log file: lines at growing intervals, from 5 seconds to 10 minutes."""
    due = 0.0

    def show(done: int, sentence: str, elapsed: float) -> None:
        nonlocal due
        if elapsed >= due:
            due = elapsed + min(max(5.0, elapsed / 4), 600.0)
            log.info("%s", sentence)

    yield show


@contextmanager
def _rewritten_line(total: int | None) -> Iterator[_Display]:
    """For a notebook, where rich's bar would need ipywidgets."""
    due = 0.0
    width = 0

    def show(done: int, sentence: str, elapsed: float) -> None:
        nonlocal due, width
        if elapsed >= due or done == total:
            due = elapsed + _SECONDS_BETWEEN_LINES
            width = max(width, len(sentence))
            print(f"\r{sentence:<{width}}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print(file=sys.stderr)


@contextmanager
def _bar(total: int | None) -> Iterator[_Display]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True, force_jupyter=False)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    task = bar.add_task("", total=total)
    with bar:
        yield lambda done, sentence, elapsed: bar.update(task, completed=done, description=sentence)
