"""What the driver needs from the threads or the cluster that run its tasks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ensemble.execution.job import Part

# The realizations of one task: the first, and one past the last.
Span = tuple[int, int]


class Executor(ABC):
    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once. It changes as workers come and go."""

    @property
    def group(self) -> int:
        """How many tasks to submit together. Their results are merged before they reach the driver."""
        return 1

    @abstractmethod
    def submit(self, spans: Sequence[Span]) -> Any:
        """Start a task for each of these adjacent spans, and return a handle for their merged result."""

    @abstractmethod
    def result(self, handle: Any, seconds: float) -> Part | None:
        """Wait up to `seconds` for the result. Return None if it is not ready."""

    @abstractmethod
    def hurry(self) -> None:
        """Ask running tasks to stop early and return the realizations that they have finished."""
