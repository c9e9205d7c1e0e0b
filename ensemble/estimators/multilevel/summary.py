"""A multilevel estimate in words."""

from collections.abc import Iterator
from typing import Any

from ensemble.core.rounding import figure
from ensemble.estimators.summary import Summary

_TITLES = {
    "samples": "samples",
    "mean": "mean",
    "variance": "variance",
    "difference_mean": "diff. mean",
    "difference_variance": "diff. var.",
    "kurtosis": "kurtosis",
    "consistency": "check",
    "seconds": "seconds",
}


class MultilevelSummary(Summary):
    has_table = True

    def sentences(self, numbers: dict[str, Any]) -> Iterator[str]:
        value = f"{figure(numbers['estimate'], 6)} +/- {figure(numbers['standard_error'], 2)}"
        yield f"Multilevel estimate: {value}, bias about {figure(numbers['bias'], 2)}."
        yield "  level" + "".join(f"{title:>11}" for title in _TITLES.values())
        columns = [numbers["table"][key] for key in _TITLES]
        for level, (samples, *others) in enumerate(zip(*columns, strict=True)):
            yield f"  {level:>5}{samples:>11,.0f}" + "".join(f"{figure(value):>11}" for value in others)
        rates = ", ".join(f"{rate} {figure(numbers[rate], 2)}" for rate in ("alpha", "beta", "gamma"))
        yield f"  {rates}. {numbers['statement']}"

    def call_name(self, number: int, level: int) -> str:
        return f"multilevel sample {number} at level {level}"


SUMMARY = MultilevelSummary()
