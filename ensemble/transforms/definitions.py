"""The transforms that users choose, to give a Gaussian field another distribution. `point_maps` applies them."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Number, Parameters, Positive, checked, number, one_of, positive, several
from ensemble.core.user_code import user_function
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.matched import matched
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.transforms.histogram import Sample
from ensemble.transforms.point_maps import Exponentiation, FunctionMap, Interpolation, PointMap, Steps

TRANSFORMS: dict[str, type["Transform"]] = {}

Numbers = Annotated[tuple[float, ...], PlainValidator(several(number))]
Function = Annotated[Callable[..., Any], PlainValidator(user_function)]
CorrelationOf = Annotated[str, PlainValidator(one_of(("gaussian", "values")))]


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
        """Whether it prescribes the distribution of the result. The Gaussian field must then have a mean of zero."""
        return False

    @property
    def is_correlation_of_values(self) -> bool:
        """Whether the user's covariance describes its results, and not the Gaussian field."""
        return getattr(self, "correlation_of", None) == "values"

    def point_map(self, deviation: float, observed: Array | Sample | None) -> PointMap:
        """The function to apply, for a Gaussian field with this standard deviation and for these observed values."""
        raise NotImplementedError

    def gaussian_covariance(self, covariance: Covariance, grid: Domain, observed: Array | Sample | None) -> Covariance:
        """The covariance to sample, for the one that the user gave."""
        if not self.is_correlation_of_values:
            return covariance
        return matched(covariance, grid, *self.point_map(1.0, observed).inverse_correlation())

    def record(self) -> dict[str, Any]:
        return {"name": self.name} | self.settings()


class Lognormal(Transform):
    """Make the field lognormal, as is usual for conductivity, permeability and strength.

    Each Gaussian value f becomes exp(f), so the field's mean and covariance describe the natural logarithm. If you give
    the `mean` and `std` of the physical values, the logarithm is instead shifted and scaled to have the variance σ² =
    ln(1 + std² / mean²) and the mean ln(mean) − σ² / 2. The covariance then sets only the correlation of the logarithm.

    Parameters
    ----------
    mean, std : float, optional
        The arithmetic mean and the standard deviation of the physical values. Give both or neither.
    correlation_of : "gaussian" or "values", default "gaussian"
        Whether the covariance gives the correlation of the logarithm, or that of the physical values. "values" needs
        `mean` and `std`. For a correlation ρ of the values, the logarithm then gets ln(1 + ρ std² / mean²) / σ². Among
        several variables it holds for this one's side of each cross-correlation too.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> strength = en.Lognormal(mean=50, std=15)
    >>> round(strength.log_mean, 3), round(strength.log_variance, 3)
    (3.869, 0.086)
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=np.arange(20)), transform=strength)
    >>> round(float(en.Ensemble(field, 500, seed=1).statistics()["mean"].mean()), -1)
    50.0
    """

    name = "lognormal"
    synonyms = {"standard_deviation": "std", "sd": "std", "stddev": "std"}
    shown_in_help = ("log_mean", "log_variance")

    mean: Positive | None = None
    std: Positive | None = None
    correlation_of: CorrelationOf | None = None

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.mean is None) != (self.std is None):
            raise InputError("is missing. Give both mean and std, or neither.", "std" if self.mean else "mean")
        if self.correlation_of == "values" and self.mean is None:
            raise InputError('is "values", which needs their mean and std. Give both.', "correlation_of")
        return self

    @property
    def sets_distribution(self) -> bool:
        return self.mean is not None

    @property
    def log_variance(self) -> float | None:
        """The variance of the natural logarithm, or None if `mean` and `std` were not given."""
        return math.log1p((self.std / self.mean) ** 2) if self.mean and self.std else None

    @property
    def log_mean(self) -> float | None:
        """The mean of the natural logarithm, or None if `mean` and `std` were not given."""
        return math.log(self.mean) - (self.log_variance or 0.0) / 2 if self.mean else None

    def point_map(self, deviation: float, observed: Array | Sample | None) -> PointMap:
        return Exponentiation(
            self.log_mean or 0.0, math.sqrt(self.log_variance) / deviation if self.log_variance else 1.0
        )


class NormalScore(Transform):
    """Give the field the histogram of your data, by the normal-score transform (Deutsch and Journel 1998).

    Each Gaussian value f becomes F⁻¹(Φ(f / σ)), where F is the distribution of the data, Φ the standard normal one and
    σ the Gaussian field's standard deviation. The i-th smallest of n data has the probability (i − ½) / n. Results are
    interpolated linearly between the data, and leave their range only towards a `minimum` or `maximum`. The covariance
    describes the normal scores. Observations count with their `weights`, and detection limits as by Kaplan and Meier.

    Parameters
    ----------
    values : sequence of float, optional
        The data, with at least two different values. By default, the field's observations.
    correlation_of : "gaussian" or "values", default "gaussian"
        Whether the covariance gives the correlation of the normal scores, or that of the values themselves.
    minimum, maximum : float, optional
        Bounds beyond the data. The probability that is left past the last datum is spread evenly up to the bound.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> porosity = en.NormalScore(values=[0.11, 0.14, 0.15, 0.19, 0.31])
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=np.arange(200)), transform=porosity)
    >>> realization = en.Ensemble(field, 1, seed=1)[0]
    >>> float(realization.min()), float(realization.max())
    (0.11, 0.31)
    """

    name = "normal-score"

    synonyms = {
        "lower": "minimum",
        "upper": "maximum",
        "zmin": "minimum",
        "zmax": "maximum",
        "min": "minimum",
        "max": "maximum",
    }

    values: Numbers | None = None
    correlation_of: CorrelationOf | None = None
    minimum: Number | None = None
    maximum: Number | None = None

    @property
    def sets_distribution(self) -> bool:
        return True

    def point_map(self, deviation: float, observed: Array | Sample | None) -> PointMap:
        given = np.array(self.values or ()) if self.values or observed is None else observed
        sample = given if isinstance(given, Sample) else Sample(given, given)
        scores, values = sample.table() if sample.lower.size else (sample.lower, sample.lower)
        if len(np.unique(values)) < 2:
            raise InputError(
                "needs at least two different values. Give observations, or a list as values.", "transform"
            )
        for key, bound, end, sign in (
            ("minimum", self.minimum, values[0], 1),
            ("maximum", self.maximum, values[-1], -1),
        ):
            if bound is not None and sign * bound > sign * end:
                raise InputError(
                    f"is {bound:g}, but the data reach {end:g}. Give a bound beyond them.", f"transform.{key}"
                )
        if (self.minimum, self.maximum) != (None, None):
            scores, values = sample.table(self.minimum, self.maximum)
        return Interpolation(deviation * scores, values)


class Categories(Transform):
    """Cut the field into facies or other categories (truncated Gaussian simulation; Matheron et al. 1987).

    A Gaussian value f is in category 0 up to the first threshold, in category 1 up to the second, and so on.
    Proportions p give the thresholds σ Φ⁻¹(p₁ + … + pₖ), where Φ is the standard normal distribution and σ the Gaussian
    field's standard deviation. The covariance describes the Gaussian field. An observation gives the value of
    its category, and says that the Gaussian value there lies between that category's thresholds.

    Parameters
    ----------
    thresholds : sequence of float
        The Gaussian values that separate the categories, in rising order.
    proportions : sequence of float
        In place of `thresholds`: the expected share of each category. They must sum to 1.
    values : sequence of float, optional
        The value of each category, such as its conductivity. By default 0, 1, 2, ….

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> facies = en.Categories(proportions=[0.3, 0.7], values=[1, 50])
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=np.arange(200)), transform=facies)
    >>> print(np.unique(en.Ensemble(field, 1, seed=1)[0]))
    [ 1. 50.]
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

    def point_map(self, deviation: float, observed: Array | Sample | None) -> PointMap:
        from scipy import special

        cuts = (
            deviation * special.ndtri(np.cumsum(self.proportions)[:-1])
            if self.proportions
            else np.array(self.thresholds)
        )
        return Steps(cuts, np.array(self.values or range(len(cuts) + 1), float))


class FunctionTransform(Transform):
    """Transform the field by your own function: each Gaussian value f becomes function(f).

    The field's mean and covariance describe f. If you need no inverse, you can give the function itself as a field's
    `transform`.

    Parameters
    ----------
    function : callable or str
        The function, or its place as ``"file.py:name"``. It takes a NumPy array, works element by element, and returns
        finite values.
    inverse : callable or str, optional
        Its inverse. Conditioning needs it, to turn observations into Gaussian values.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> from_log10 = en.FunctionTransform(function=lambda f: 10**f, inverse=np.log10)
    >>> wells = {"x": [2.0], "value": [300.0]}
    >>> grid = en.Grid(x=np.arange(10))
    >>> field = en.RandomField(en.Exponential(length=3), grid, mean=2, transform=from_log10, observations=wells)
    >>> round(float(en.Ensemble(field, 1, seed=1)[0].sel(x=2)))
    300
    """

    name = "function"

    function: Function
    inverse: Function | None = None

    def point_map(self, deviation: float, observed: Array | Sample | None) -> PointMap:
        return FunctionMap(self.function, self.inverse)

    def record(self) -> dict[str, Any]:
        """A run never stores code, so it recognises the function by its values at a few fixed arguments."""
        values = FunctionMap(self.function, None).unchecked(
            np.array([-12.0, -2.5, -1.0, -0.3, 0.0, 0.4, 1.1, 2.7, 6.0])
        )
        return {"name": self.name, "values": [value if math.isfinite(value) else None for value in values.tolist()]}


def as_transform(value: object) -> Transform:
    """Build a transform from a name, a table with a name and parameters, a function or "file.py:name"."""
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
