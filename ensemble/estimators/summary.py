"""What `ensemble run` and `ensemble status` say of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any


class Summary(ABC):
    """An estimator's results in words. `ensemble status` must start quickly, so its module imports nothing slow."""

    has_table = False  # whether progress.json also gets the results' arrays, which must have one dimension
    can_retry = True  # whether --retry-failed repeats its failed calls, as it does for those in `State.stores`

    @abstractmethod
    def sentences(self, numbers: dict[str, Any]) -> Iterator[str]:
        """`numbers` has the scalars and the attributes of the results. One that is not finite is None."""

    @abstractmethod
    def call_name(self, number: int, level: int) -> str:
        """How a message names one of its calls of the model."""
