"""Transforms of the Gaussian field, as users describe them."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Parameters, Positive, checked, number, one_of, positive, several
from ensemble.core.user_code import user_function
from ensemble.numerics.arrays import Array
from ensemble.transforms.point_maps import Exponentiation, FunctionMap, Interpolation, PointMap, Steps

TRANSFORMS: dict[str, type["Transform"]] = {}

Numbers = Annotated[tuple[float, ...], PlainValidator(several(number))]
Function = Annotated[Callable[..., Any], PlainValidator(user_function)]


class Transform(Parameters):
    """Applied to each value of the Gaussian field. A subclass that sets `name` can be named in a workflow file."""

    name: ClassVar[str]

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "name" in vars(cls):
            TRANSFORMS[cls.name] = cls

    def __str__(self) -> str:
        return self._sentence(f"{self._subject.removesuffix(' transform')} transform")

    @property
    def sets_distribution(self) -> bool:
        """Whether it fixes the values' distribution itself, so that the Gaussian field has mean zero."""
        return False

    def point_map(self, deviation: float, observed: Array | None) -> PointMap:
        """For a Gaussian field with this standard deviation, and these observed values."""
        raise NotImplementedError

    def record(self) -> dict[str, Any]:
        return {"name": self.name} | self.settings()


class Lognormal(Transform):
    """exp(f), where the field's mean and covariance are those of the logarithm.

    With the physical `mean` and `std`, the logarithm is shifted and scaled to give those instead; the covariance then
    gives only its correlation.
    """

    name = "lognormal"
    synonyms = {"standard_deviation": "std", "sd": "std", "stddev": "std"}

    mean: Positive | None = None
    std: Positive | None = None

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.mean is None) != (self.std is None):
            raise InputError("is missing. Give both mean and std, or neither.", "std" if self.mean else "mean")
        return self

    @property
    def sets_distribution(self) -> bool:
        return self.mean is not None

    @property
    def log_variance(self) -> float | None:
        return math.log1p((self.std / self.mean) ** 2) if self.mean and self.std else None

    @property
    def log_mean(self) -> float | None:
        return math.log(self.mean) - (self.log_variance or 0.0) / 2 if self.mean else None

    def point_map(self, deviation: float, observed: Array | None) -> PointMap:
        return Exponentiation(
            self.log_mean or 0.0, math.sqrt(self.log_variance) / deviation if self.log_variance else 1.0
        )


class NormalScore(Transform):
    """To the distribution of `values`, by default the observations. Nothing falls outside their range."""

    name = "normal-score"

    values: Numbers | None = None

    @property
    def sets_distribution(self) -> bool:
        return True

    def point_map(self, deviation: float, observed: Array | None) -> PointMap:
        from scipy import special

        values = np.sort(self.values if self.values else observed if observed is not None else [])
        if len(np.unique(values)) < 2:
            raise InputError(
                "needs at least two different values. Give observations, or a list as values.", "transform"
            )
        return Interpolation(deviation * special.ndtri((np.arange(len(values)) + 0.5) / len(values)), values)


class Categories(Transform):
    """0 below the first of `thresholds`, 1 up to the next, and so on; or `values` in place of 0, 1, ….

    `proportions`, one for each category, may stand in place of the thresholds.
    """

    name = "categories"

    thresholds: Numbers | None = None
    proportions: Annotated[tuple[float, ...], PlainValidator(several(positive))] | None = None
    values: Numbers | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.thresholds is None) == (self.proportions is None):
            raise InputError("or proportions must be given, but not both.", "thresholds")
        if self.thresholds and (np.diff(self.thresholds) <= 0).any():
            raise InputError(f"is {list(self.thresholds)}. Give them in rising order.", "thresholds")
        if self.proportions and (len(self.proportions) < 2 or abs(sum(self.proportions) - 1) > 1e-6):
            raise InputError(f"is {list(self.proportions)}. Give two or more that sum to 1.", "proportions")
        count = len(self.proportions or (0, *(self.thresholds or ())))
        if self.values and len(self.values) != count:
            raise InputError(f"has {len(self.values)} entries for {count} categories. Give one for each.", "values")
        return self

    @property
    def sets_distribution(self) -> bool:
        return self.proportions is not None

    def point_map(self, deviation: float, observed: Array | None) -> PointMap:
        from scipy import special

        cuts = (
            deviation * special.ndtri(np.cumsum(self.proportions)[:-1])
            if self.proportions
            else np.array(self.thresholds)
        )
        return Steps(cuts, np.array(self.values or range(len(cuts) + 1), float))


class FunctionTransform(Transform):
    """A user's function of an array, element by element. Observations need its `inverse` too."""

    name = "function"

    function: Function
    inverse: Function | None = None

    def point_map(self, deviation: float, observed: Array | None) -> PointMap:
        return FunctionMap(self.function, self.inverse)

    def record(self) -> dict[str, Any]:
        """Code is never stored, so some of its values stand for it."""
        values = FunctionMap(self.function, None).unchecked(
            np.array([-12.0, -2.5, -1.0, -0.3, 0.0, 0.4, 1.1, 2.7, 6.0])
        )
        return {"name": self.name, "values": [value if math.isfinite(value) else None for value in values.tolist()]}


def as_transform(value: object) -> Transform:
    """From a name, a table with a name and parameters, a function or "file.py:name"."""
    if isinstance(value, Transform):
        return value
    if isinstance(value, type) and issubclass(value, Transform):
        return value()
    if callable(value) or (isinstance(value, str) and ":" in value):
        return FunctionTransform(function=user_function(value))
    if isinstance(value, str):
        return TRANSFORMS[one_of(TRANSFORMS)(value)]()
    if not isinstance(value, Mapping) or not value.keys() & {"name", "function"}:
        raise InputError(
            f'is {shown(value)}. Give a name, or a table such as {{ name = "lognormal", mean = 2.0, std = 1.0 }}.'
        )
    kind = TRANSFORMS[checked("name", one_of(TRANSFORMS), value.get("name", "function"))]
    return kind(**{key: item for key, item in value.items() if key != "name"})
