"""Connecting to a scheduler."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path


def connection(cluster: Path | None, scheduler: str | None, workers: int | None) -> AbstractContextManager[object]:
    if scheduler:
        import distributed

        return distributed.Client(scheduler)
    return nullcontext()
