"""An estimate of a probability in words."""

import math
from collections.abc import Iterator
from typing import Any

from ensemble.core.rounding import figure
from ensemble.estimators.summary import Summary

# Below this, a probability is easier to read with an exponent.
_SMALL_PROBABILITY = 0.01


def chance(numbers: dict[str, Any], key: str) -> str:
    """A number from the summary of a probability. Estimates have the digits that their error leaves."""
    value = numbers[key]
    digits = 2
    if key != "standard_error":
        digits += max(0, round(-math.log10(numbers["relative_error"] or 1) - 0.5))
    if value and numbers["upper"] < _SMALL_PROBABILITY:
        return f"{value:.{digits - 1}e}"
    return figure(value, digits)


class SubsetSummary(Summary):
    can_retry = False  # a chain has gone on from each failed call

    def sentences(self, numbers: dict[str, Any]) -> Iterator[str]:
        upper = chance(numbers, "upper")
        if numbers["estimate"]:
            estimate = f"{chance(numbers, 'estimate')} +/- {chance(numbers, 'standard_error')}"
            index = figure(numbers["reliability_index"])
            yield f"Probability that {numbers['event']}: {estimate}, from {numbers['calls']:,.0f} calls."
            yield f"  95 % interval {chance(numbers, 'lower')} to {upper}, reliability index {index}."
        else:
            yield f"Probability that {numbers['event']}: below {upper}."
        yield f"  {numbers['statement']}"

    def call_name(self, number: int, level: int) -> str:
        return f"call {number} for the probability"


SUMMARY = SubsetSummary()
