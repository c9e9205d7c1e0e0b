"""What is asked of an estimate of a probability."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.parameters import Number, Parameters, Positive, Text, whole

SMALLEST_ROUND = 100


class ProbabilityOptions(Parameters):
    """The keys of `[probability]`."""

    synonyms = {
        "threshold": "below",
        "limit": "below",
        "cov": "relative_error",
        "rmse": "relative_error",
        "tolerance": "relative_error",
        "calls": "max_calls",
        "budget": "max_calls",
        "samples": "initial_samples",
    }

    below: Number | None = None
    above: Number | None = None
    relative_error: Positive = 0.2
    output: Text | None = None
    max_calls: Annotated[int, PlainValidator(whole(SMALLEST_ROUND, 10**7))] = 200_000
    initial_samples: Annotated[int, PlainValidator(whole(SMALLEST_ROUND, 10**6))] = 500
    keep: Annotated[int, PlainValidator(whole(0, 1000))] = 6

    @model_validator(mode="after")
    def _is_one_event(self) -> Self:
        if self.below is None and self.above is None:
            raise InputError("is missing. Give the threshold of failure, as in below = 1.0 or above = 0.05.", "below")
        if self.below is not None and self.above is not None:
            raise InputError("is given, and so is below. Keep one, or let the model join both in one output.", "above")
        if self.relative_error > 0.5:
            problem = f"is {self.relative_error:g}. Give a share of at most 0.5, such as 0.2 for 20 %."
            raise InputError(problem, "relative_error")
        return self

    @property
    def sign(self) -> float:
        """An output times this is its score. A field fails if its score is below `limit`."""
        return 1.0 if self.above is None else -1.0

    @property
    def limit(self) -> float:
        return (self.below or 0.0) if self.above is None else -self.above

    @property
    def event(self) -> dict[str, Any]:
        """The keys that say what a failure is. Calls that were made for one event do not serve another."""
        return {"output": self.output, "below": self.below, "above": self.above}

    def __str__(self) -> str:
        side = "below" if self.above is None else "above"
        return f"{self.output or 'the output'} is {side} {self.sign * self.limit:.10g}"
