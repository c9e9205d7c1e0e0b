"""The interface of a place where tasks run."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ensemble.execution.job import Part

Span = tuple[int, int]


class Executor(ABC):
    @property
    @abstractmethod
    def slots(self) -> int:
        """Tasks that can run at once, just now."""

    @property
    def group(self) -> int:
        """Tasks whose results are merged before they reach the driver."""
        return 1

    @abstractmethod
    def submit(self, spans: Sequence[Span]) -> Any:
        """Start adjacent spans, and return a handle for their merged result."""

    @abstractmethod
    def result(self, handle: Any, seconds: float) -> Part | None:
        """None if it is not there within that time."""

    @abstractmethod
    def hurry(self) -> None:
        """Ask running tasks to return what they have."""
