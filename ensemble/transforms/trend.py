"""A mean with unknown coefficients: a polynomial in the coordinates, plus multiples of other variables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Parameters, for_each_axis, per_axis, several, text, whole
from ensemble.core.wording import counted, listed
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.transforms.mean import Mean

_MOST_COVARIATES = 50
# A term is told apart from the others if, at the observations, it differs from their best combination by this share.
_DISTINCT = 1e-6


def _covariates(value: object) -> dict[str, Any]:
    named = dict(value) if isinstance(value, Mapping) else dict.fromkeys(several(_column_name)(value))
    if len(named) > _MOST_COVARIATES:
        raise InputError(f"has {len(named):,} entries, past the limit of {_MOST_COVARIATES}. Use fewer.")
    return {text(name): item for name, item in named.items()}


def _column_name(value: object) -> str:
    if not isinstance(value, str):
        raise InputError('has values without a name. Give them as {"distance": values}.')
    return value


class Trend(Parameters):
    """A mean whose coefficients are estimated from the observations (universal kriging and external drift).

    The mean of the Gaussian field is β₀ + β₁ f₁ + β₂ f₂ + …, where the terms f are powers of the coordinates and
    covariates (Matheron 1969; Chilès and Delfiner 2012, section 3.4). Each realization draws its own coefficients β,
    so their uncertainty is part of the ensemble. The covariance describes what is left around the trend.

    Parameters
    ----------
    degree : int or sequence of int, default 0
        That of the polynomial, up to 3. With one for each axis, ``(0, 0, 1)`` is linear in z alone.
    covariates : dict, optional
        Other variables, by name, each in any form that a field's `mean` takes: an array on the grid, a function of the
        coordinates, or a file. At an observation, a covariate is the table's column of that name if there is one, and
        is otherwise interpolated. For `fit`, a list of column names is enough.

    Examples
    --------
    >>> import ensemble as en
    >>> wells = {"x": [0, 10, 20, 30], "value": [1.0, 2.1, 2.9, 4.0]}
    >>> covariance, grid = en.Exponential(length=3, variance=0.01), en.Grid(x=range(101))
    >>> field = en.RandomField(covariance, grid, mean=en.Trend(degree=1), observations=wells)
    >>> round(float(en.Ensemble(field, 100, seed=1).statistics()["mean"].sel(x=100)))
    11
    """

    synonyms = {"order": "degree", "drift": "covariates", "covariate": "covariates"}

    degree: Annotated[int | tuple[int, ...], PlainValidator(per_axis(whole(0, 3)))] = 0
    covariates: Annotated[dict[str, Any], PlainValidator(_covariates)] = {}

    def __str__(self) -> str:
        degree = list(self.degree) if isinstance(self.degree, tuple) else self.degree
        return f"Trend of degree {degree}" + (f" with {listed(map(shown, self.covariates))}" if self.covariates else "")

    @property
    def is_constant(self) -> bool:
        return not (np.any(self.degree) or self.covariates)

    def basis(self, coordinates: Mapping[str, Array], columns: Mapping[str, Array]) -> Array:
        """The matrix F, with a row for each observation and a column for each term. The first column is ones.

        `coordinates` has an array for each axis, and `columns` one for each covariate.
        """
        return self.terms(coordinates, columns).at(coordinates, columns)

    def terms(
        self, coordinates: Mapping[str, Array], columns: Mapping[str, Array], varying: Sequence[str] = ()
    ) -> "Terms":
        """The terms, scaled to these observations. Raises `InputError` unless they determine every coefficient.

        An axis along which the observations do not differ gets no terms, unless it is among those that are `varying`.
        """
        absent = [name for name in self.covariates if name not in columns]
        if absent:
            raise InputError(f"has {shown(absent[0])}, but the table has no such column. Add it.", "covariates")
        degrees = for_each_axis(self.degree, tuple(coordinates), "degree")
        ranges = [
            range(1 + degree if np.ptp(axis) or name in varying else 1)
            for (name, axis), degree in zip(coordinates.items(), degrees, strict=True)
        ]
        powers = [monomial for monomial in itertools.product(*ranges) if sum(monomial) <= max(degrees)]
        terms = Terms(
            tuple(_Scale.of(name, axis) for name, axis in coordinates.items()),
            tuple(sorted(powers, key=lambda monomial: (sum(monomial), [-power for power in monomial]))),
            tuple(_Scale.of(name, columns[name]) for name in self.covariates),
        )
        _check_determined(terms.at(coordinates, columns), terms.names)
        return terms


def as_trend(value: object) -> Trend | None:
    """A trend, or the table of one in a workflow file. None for any other kind of mean."""
    if isinstance(value, Mapping):
        return Trend(**value)
    return value if isinstance(value, Trend) else None


@dataclass(frozen=True)
class _Scale:
    """Takes a variable to [-1, 1] at the observations. Powers of raw map coordinates would cancel in rounding."""

    name: str
    centre: float
    size: float

    @classmethod
    def of(cls, name: str, values: Array) -> "_Scale":
        low = float(values.min())
        high = float(values.max())
        is_constant = high - low <= 1e-12 * abs(high)
        return cls(name, (low + high) / 2, math.inf if is_constant else (high - low) / 2)

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) / self.size


@dataclass(frozen=True)
class _Monomial:
    scales: tuple[_Scale, ...]
    powers: tuple[int, ...]

    def __call__(self, *coordinates: Array) -> Array:
        product = np.ones(np.shape(coordinates[0]))
        for scale, axis, power in zip(self.scales, coordinates, self.powers, strict=True):
            for _ in range(power):
                product = product * scale(axis)
        return product


@dataclass(frozen=True)
class Terms:
    """The functions whose coefficients are estimated: 1, the other monomials, and then the covariates."""

    axes: tuple[_Scale, ...]
    powers: tuple[tuple[int, ...], ...]
    covariates: tuple[_Scale, ...]

    @property
    def names(self) -> list[str]:
        def monomial(powers: tuple[int, ...]) -> str:
            factors = zip(self.axes, powers, strict=True)
            return " ".join(axis.name + ("", "", "²", "³")[power] for axis, power in factors if power) or "1"

        return [*map(monomial, self.powers), *(scale.name for scale in self.covariates)]

    def at(self, coordinates: Mapping[str, Array], columns: Mapping[str, Array]) -> Array:
        """A row for each place, and a column for each term."""
        monomials = [_Monomial(self.axes, powers)(*coordinates.values()) for powers in self.powers]
        return np.column_stack([*monomials, *(scale(columns[scale.name]) for scale in self.covariates)])

    def on(self, grid: Domain, covariates: Mapping[str, Mean]) -> tuple[Array, ...]:
        """Each term at the nodes, as an array that broadcasts to the grid's shape."""
        monomials = [Mean(_Monomial(self.axes, powers), grid).values for powers in self.powers]
        return (*monomials, *(np.asarray(scale(covariates[scale.name].on(grid))) for scale in self.covariates))

    def unscaled(self) -> Array:
        """The matrix that takes the coefficients to those of the plain terms, such as x² for ((x − centre) / size)²."""
        count = len(self.powers)
        matrix = np.zeros((count + len(self.covariates),) * 2)
        for (row, plain), (column, scaled) in itertools.product(enumerate(self.powers), repeat=2):
            matrix[row, column] = math.prod(
                math.comb(n, k) * (-axis.centre) ** max(n - k, 0) / axis.size**n
                for axis, k, n in zip(self.axes, plain, scaled, strict=True)
            )
        for column, scale in enumerate(self.covariates, start=count):
            matrix[0, column] = -scale.centre / scale.size
            matrix[column, column] = 1 / scale.size
        return matrix


def _check_determined(basis: Array, names: Sequence[str]) -> None:
    count = len(basis)
    if count < len(names):
        raise InputError(
            f"has {len(names)} coefficients, but only {counted(count, 'observation')} to estimate them from. "
            "Use a lower degree or fewer covariates."
        )
    left = np.abs(np.linalg.qr(basis)[1].diagonal()) / math.sqrt(count)
    if (left < _DISTINCT).any():
        term = int(np.argmax(left < _DISTINCT))
        cause = "constant" if np.ptp(basis[:, term]) < _DISTINCT else f"a combination of {listed(names[:term])}"
        raise InputError(
            f"has the term {shown(names[term])}, whose coefficient cannot be estimated: at the observations it is "
            f"{cause}. Leave it out; a degree for each axis, such as [0, 1], leaves out an axis."
        )
