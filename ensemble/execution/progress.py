"""Progress on standard error: a bar for people, log lines for everything else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ensemble.base.wording import duration

log = logging.getLogger("ensemble")

_QUIET_SECONDS = 1.0


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(label: str, start: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the count so far. Calls that end within a second show nothing."""
    began, due = time.monotonic(), _QUIET_SECONDS
    bar: Any = None

    def update(done: int) -> None:
        nonlocal bar, due
        if (elapsed := time.monotonic() - began) < due:
            return
        rate = (done - start) / elapsed
        pace = (
            f"{rate:,.{0 if rate > 20 else 2}f} per second, {duration((total - done) / rate)} left"
            if rate
            else "starting"
        )
        if not _is_watched():
            due = elapsed + min(max(5.0, elapsed / 4), 600.0)
            log.info("%s of %s %s, %s", f"{done:,}", f"{total:,}", label, pace)
        elif "ipykernel" in sys.modules:  # rich's live display would need ipywidgets
            due = elapsed + 0.5
            bar = bar or stack.callback(print, file=sys.stderr)
            print(f"\r{done:,} of {total:,} {label}, {pace}   ", end="", file=sys.stderr, flush=True)
        else:
            bar = bar or stack.enter_context(_bar(total))
            bar.update(bar.task_ids[0], completed=done, description=f"{done:,} of {total:,} {label}, {pace}")

    with ExitStack() as stack:
        yield update


def _bar(total: int) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=total)
    return bar
