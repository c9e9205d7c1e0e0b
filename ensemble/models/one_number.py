"""Taking from a model's outputs the one number that is to be estimated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, suggest
from ensemble.models.call import OutputChoiceError
from ensemble.models.outputs import Layout


@dataclass(frozen=True)
class OneNumber:
    """Wraps the user's model, and returns only the number that is to be estimated."""

    function: Callable[..., Any]
    output: str | None
    section: str  # of the workflow file, for messages

    def __post_init__(self) -> None:
        vars(self)["__qualname__"] = getattr(self.function, "__qualname__", "model")

    def __call__(self, realization: Any) -> Any:
        returned = self.function(realization)
        if hasattr(returned, "keys"):
            numbers = [str(name) for name in returned if np.size(returned[name]) == 1]
            returned = returned[_chosen_output(numbers, self.output, self.section)]
        if np.size(returned) != 1:
            problem = f"needs one number from the model, which returns {np.size(returned)}. Return a dict with one."
            raise OutputChoiceError(problem, self.section)
        return np.reshape(np.asarray(returned), ())


def _chosen_output(numbers: list[str], output: str | None, section: str) -> str:
    """Which of the model's outputs that are single `numbers` an estimator takes."""
    if not numbers:
        raise OutputChoiceError("needs one number from the model, which returns none. Return a dict with one.", section)
    if output not in numbers and (output or len(numbers) != 1):
        opening = f"is {output!r}, but" if output else "is missing, and"
        problem = f"{opening} must name one of the model's numbers. {suggest(output or '', numbers)}"
        raise OutputChoiceError(problem, f"{section}.output")
    return output or numbers[0]


def check_choice(layout: Layout, output: str | None, section: str) -> None:
    """Refuse a wrong name at the run's first outputs, and not when all of its own realizations have been paid for."""
    if layout.size == 1:  # a lone number may have come without a dict, and then needs no name
        return
    numbers = [name for name, shape in layout.shapes.items() if math.prod(shape) == 1]
    try:
        _chosen_output(numbers, output, section)
    except OutputChoiceError as error:
        raise InputError(error.problem, error.key) from None
