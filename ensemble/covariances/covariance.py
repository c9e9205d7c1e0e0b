"""What every covariance can do, and sums of them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.core.parameters import NotNegative, Parameters, checked, one_of
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs, spans

MODELS: dict[str, type["Covariance"]] = {}


class Covariance(Parameters):
    """A covariance function. A subclass that sets `model` can be named in a workflow file.

    Lags and positions come as one array for each axis, in the order x, y, z, and broadcast against each other.
    """

    model: ClassVar[str]
    # What is known of the formula: any of "positive-definite", "monotone", "finite-range" and "markov". A subclass that
    # changes the formula starts with none of them.
    declared_traits: ClassVar[frozenset[str]] = frozenset()
    synonyms = {"sill": "variance", "var": "variance", "range": "practical_range", "len_scale": "length"}

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "model" in vars(cls):
            MODELS[cls.model] = cls
        if "declared_traits" not in vars(cls) and vars(cls).keys() & {"at", "between", "correlation"}:
            cls.declared_traits = frozenset()

    def __call__(self, *lags: ArrayLike) -> Array:
        """The covariance at the lags dx, dy, dz."""
        if not self.is_stationary:
            raise InputError("is not stationary, so a lag does not fix its value. Use matrix(grid).", "covariance")
        return self.at([np.asarray(lag, dtype=np.float64) for lag in lags])

    def at(self, lags: Sequence[Array]) -> Array:
        """A stationary covariance defines this; any other defines `between`."""
        raise NotImplementedError

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return self.at([a - b for a, b in zip(first, second, strict=True)])

    def matrix(self, grid: Domain) -> Array:
        """The dense covariance between all nodes, in storage order."""
        require_memory(8 * grid.size**2, "a dense covariance matrix")
        nodes = self.places(grid)
        matrix = np.empty((grid.size, grid.size))
        for rows in slabs(matrix.shape):
            matrix[rows] = self.between([axis[rows, None] for axis in nodes], nodes)
        return matrix

    def places(self, grid: Domain, nodes: AnyArray | None = None) -> list[Array]:
        """Positions to pass to `between`. Where only lags matter, they are free of the rounding in map coordinates."""
        return (grid.at_origin() if self.is_stationary else grid).positions(nodes)

    def largest_variance(self, grid: Domain) -> float:
        """What errors are divided by."""
        if self.is_stationary:
            return float(self.at([np.zeros(1)] * grid.ndim)[0])
        pieces = (grid.positions(np.arange(start, stop)) for start, stop in spans(0, grid.size, 2**18))
        return max(float(self.between(nodes, nodes).max()) for nodes in pieces)

    def check(self, grid: Domain) -> None:
        """Raise `InputError` unless this is a covariance on that grid."""

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def is_proven(self) -> bool:
        """Whether it is positive semi-definite on every set of nodes, so that a residual's diagonal bounds the rest."""
        return all("positive-definite" in term.declared_traits for term in self.terms)

    @property
    def has_finite_range(self) -> bool:
        """Whether it is exactly zero outside an ellipsoid."""
        return all("finite-range" in term.declared_traits for term in self.terms) and self.is_elliptical

    @property
    def is_elliptical(self) -> bool:
        """Whether each term depends on one scaled distance alone, unlike a product along the axes."""
        return False

    @property
    def is_known_between_nodes(self) -> bool:
        """Whether it has a value at every lag, as observations between nodes and finer levels need."""
        return True

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether it is known that the sign of each lag alone makes no difference."""
        return False

    @property
    def terms(self) -> tuple["Covariance", ...]:
        return (self,)

    def factors(self, ndim: int) -> tuple["Covariance", ...] | None:
        """One-dimensional covariances along x, y, z whose product this is, if there are such."""
        return (self,) if ndim == 1 else None

    @property
    def is_markov(self) -> bool:
        """Whether it is exp(-r), under which a node screens all that lies beyond it along a line."""
        return "markov" in self.declared_traits

    def markov_factors(self, ndim: int) -> tuple[Any, ...] | None:
        """The factors along x, y, z, if this is a product of exponentials. Each has `lengths` and a `variance`."""
        factors = self.factors(ndim)
        return factors if factors and all(factor.is_markov for factor in factors) else None

    def split_nugget(self) -> tuple["Covariance | None", float]:
        """The sum of the terms that are not a nugget, if there are any, and the nugget's variance."""
        others = [term for term in self.terms if not isinstance(term, Nugget)]
        nugget = sum(term.variance for term in self.terms if isinstance(term, Nugget))
        return sum(others[1:], others[0]) if others else None, nugget

    def reach(self, level: float, ndim: int) -> Array | None:
        """For each axis, a lag beyond which the covariance stays below `level`. None if that is not known."""
        return None

    def record(self, grid: Domain) -> Any:
        """What a run keeps of it, to tell later whether it is the same. Equal covariances give equal records."""
        return {"model": getattr(self, "model", type(self).__name__)} | self.settings()

    def __add__(self, other: object) -> "Covariance":
        if not isinstance(other, Covariance):
            raise InputError(f"cannot be added to {shown(other)}. Add a covariance, such as a Nugget.", "covariance")
        return Sum(parts=self.terms + other.terms)

    def __radd__(self, other: object) -> "Covariance":
        return self if other == 0 else self + other  # the built-in sum starts at 0

    def __str__(self) -> str:
        return self._sentence(f"{self._subject.replace('Matern', 'Matérn')} covariance", always=("variance",))


class Nugget(Covariance):
    """White noise: `variance` at lag zero, and nothing elsewhere."""

    model = "nugget"
    declared_traits = frozenset({"positive-definite", "monotone", "finite-range"})
    variance: NotNegative = 1.0

    def at(self, lags: Sequence[Array]) -> Array:
        covariance = np.asarray(self.variance)
        for lag in lags:
            covariance = covariance * (lag == 0)
        return covariance

    @property
    def is_mirror_symmetric(self) -> bool:
        return True

    @property
    def is_elliptical(self) -> bool:
        return True

    def factors(self, ndim: int) -> tuple[Covariance, ...]:
        return (self, *[Nugget()] * (ndim - 1))

    def reach(self, level: float, ndim: int) -> Array:
        return np.zeros(ndim)


class Sum(Covariance):
    """The covariance of a sum of independent fields."""

    parts: tuple[Covariance, ...]

    def at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(sum(part.at(lags) for part in self.parts))

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return np.asarray(sum(part.between(first, second) for part in self.parts))

    def check(self, grid: Domain) -> None:
        for part in self.parts:
            part.check(grid)

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    @property
    def is_mirror_symmetric(self) -> bool:
        return all(part.is_mirror_symmetric for part in self.parts)

    @property
    def is_elliptical(self) -> bool:
        return all(part.is_elliptical for part in self.parts)

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self.parts

    def reach(self, level: float, ndim: int) -> Array | None:
        reaches = [part.reach(level / len(self.parts), ndim) for part in self.parts]
        known = [reach for reach in reaches if reach is not None]
        return np.max(known, axis=0) if len(known) == len(reaches) else None

    def record(self, grid: Domain) -> Any:
        return sorted((part.record(grid) for part in self.parts), key=lambda record: str(record["model"]))

    def __str__(self) -> str:
        return " + ".join(map(str, self.parts))


def covariance_from_tables(value: object) -> Covariance:
    """From a table with `model` and that model's parameters, or from a list of such tables, which are summed."""
    if isinstance(value, list) and value:
        parts = []
        for place, table in enumerate(value, start=1):
            try:
                parts.append(covariance_from_tables(table))
            except InputError as error:
                raise InputError(f"(term {place}) {error.problem}", error.key) from None
        return sum(parts[1:], parts[0])
    if not isinstance(value, Mapping):
        raise InputError(f'is {shown(value)}. Give a table, such as {{ model = "exponential", length = 1.0 }}.')
    if "model" not in value:
        raise InputError(f"is missing. Choose from: {', '.join(MODELS)}.", "model")
    model = MODELS[checked("model", one_of(MODELS), value["model"])]
    return model(**{key: item for key, item in value.items() if key != "model"})
