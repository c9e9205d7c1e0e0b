"""The base class of covariance models, the nugget effect, and sums of models (nested structures)."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.core.parameters import NotNegative, Parameters, checked, one_of
from ensemble.covariances.timescales import Timescale, as_timescale
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.numerics.arrays import AnyArray, Array, slabs, spans

MODELS: dict[str, type["Covariance"]] = {}


class Combinations:
    """The operations whose results are of subclasses that other modules define. The package's `__init__` sets them."""

    multiplied: ClassVar[Callable[["Covariance", object], "Covariance"]]  # by a number or by a model
    times_matrix: ClassVar[Callable[["Covariance", object], "Covariance"]]  # which gives several variables
    nested: ClassVar[Callable[["Covariance", "Covariance"], "Covariance"]]  # the sum of models of several variables
    turned: ClassVar[Callable[["Covariance", Frame], "Covariance"]]  # any model, as a rotated grid sees it
    turning: ClassVar[Callable[..., "Covariance"]]  # a radial model whose angle is a map


class Covariance(Parameters):
    """The base class of all covariance models. Subclass it to add a model with parameters of its own.

    A covariance C(s, t) says how strongly the field's values at the places s and t vary together. It is stationary if
    it depends only on the lag h = s − t. Its variogram is then γ(h) = C(0) − C(h).

    In a subclass:

    - Annotated attributes are the parameters, in Python and in the workflow file.
    - ``model`` is its name in the workflow file.
    - A stationary model defines ``at(lags)``. Any other defines ``between(first, second)``, and a property
      ``is_stationary`` that is false.

    Lags and positions come as one array for each axis, in the order x, y, z. The arrays broadcast against each other.
    For a plain function, `Custom` is shorter.

    Parameters
    ----------
    timescale : float, str or timedelta, optional
        In a field with `time`, the term is multiplied by exp(−|Δt| / timescale). Give a length of time such as "6h",
        or a number if the times are numbers. Without one the term is constant in time, and with 0 it is drawn anew at
        each step. Every model takes it.

    Examples
    --------
    >>> import ensemble as en
    >>> class Cauchy(en.Covariance):
    ...     length: float
    ...     def at(self, lags):
    ...         return 1 / (1 + sum(lag**2 for lag in lags) / self.length**2)
    >>> print(Cauchy(length=2.0)([0, 2, 4]))
    [1.  0.5 0.2]
    """

    model: ClassVar[str]
    # Proven properties of the formula, which allow faster algorithms: any of "positive-definite", "monotone" (it never
    # rises with distance), "finite-range", "markov", "waves-in-a-plane" (it is J₀) and "waves-in-space" (sin r / r).
    # A subclass that changes the formula inherits none of them.
    declared_traits: ClassVar[frozenset[str]] = frozenset()
    synonyms = {"sill": "variance", "var": "variance", "range": "practical_range", "len_scale": "length"}
    shown_in_help = ("__add__", "__mul__", "__call__", "matrix", "semivariance")
    named_last = ("timescale",)

    timescale: Annotated[Timescale, PlainValidator(as_timescale)] = None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        # Our models load on first use, and must not then take a name from a class of the user's.
        if "model" in vars(cls) and not (cls.model in MODELS and cls.__module__.startswith("ensemble.")):
            MODELS[cls.model] = cls
        if "declared_traits" not in vars(cls) and vars(cls).keys() & {"at", "between", "correlation"}:
            cls.declared_traits = frozenset()

    def __new__(cls, /, *unnamed: object, **values: Any) -> Self:
        """A model whose variance is a matrix describes several variables, and is of another class."""
        variance = values.get("variance", 1.0)
        field = cls.model_fields.get("variance")
        if field and field.annotation is float and (isinstance(variance, list | tuple) or np.ndim(variance)):
            return cast(Self, Combinations.times_matrix(cls(*unnamed, **values | {"variance": 1.0}), variance))
        return super().__new__(cls)

    def __call__(self, *lags: "ArrayLike") -> "Array":
        """Evaluate a stationary covariance.

        Parameters
        ----------
        *lags : float or array_like
            The separation along each axis.

        Examples
        --------
        >>> import ensemble as en
        >>> print(en.Exponential(length=5.0)(3.0, 4.0).round(3))
        0.368
        """
        if not self.is_stationary:
            raise InputError("is not stationary, so it is not a function of the lag. Use matrix(grid).", "covariance")
        return self.at([np.asarray(lag, dtype=np.float64) for lag in lags])

    def semivariance(self, *lags: "ArrayLike") -> "Array":
        """Evaluate the variogram γ(h) = C(0) − C(h) of a stationary model.

        Parameters
        ----------
        *lags : float or array
            One for each axis.

        Examples
        --------
        >>> import ensemble as en
        >>> print(en.Spherical(length=10).semivariance([0, 5, 20]))
        [0.     0.6875 1.    ]
        """
        if not self.is_stationary:
            raise InputError("is not stationary, so it has no variogram. Use matrix(grid).", "covariance")
        return self.semivariance_at([np.asarray(lag, dtype=np.float64) for lag in lags])

    def semivariance_at(self, lags: Sequence[Array]) -> Array:
        return self.at([np.zeros(())] * len(lags)) - self.at(lags)

    def at(self, lags: Sequence[Array]) -> Array:
        """The covariance at these lags. A stationary model defines this; any other defines `between`."""
        raise NotImplementedError

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """The covariance between two sets of positions, element by element."""
        return self.at([a - b for a, b in zip(first, second, strict=True)])

    def matrix(self, grid: "Domain") -> "Array":
        """Return the covariance matrix between all nodes, with x varying fastest.

        Parameters
        ----------
        grid : Grid, Points or Mesh
            The nodes.

        Examples
        --------
        >>> import ensemble as en
        >>> en.Spherical(length=2.0).matrix(en.Grid(x=[0.0, 1.0])).tolist()
        [[1.0, 0.3125], [0.3125, 1.0]]
        """
        require_memory(8 * grid.size**2, "a dense covariance matrix")
        return self.for_layers_of(grid).across(grid).in_frame(grid).matrix_at(self.places(grid))

    def for_layers_of(self, grid: Domain) -> "Covariance":
        """A model grid of one layer is a map, so two lengths are enough there."""
        return self.with_each_model(_with_third_length) if grid.has_layers and grid.shape[0] == 1 else self

    def in_frame(self, grid: Domain) -> "Covariance":
        """This model of the map, for the domain's positions. Pair it with `grid.own_frame()`, which turns no more."""
        frame = grid.frame
        return self.with_each_model(lambda model: model.turned(frame)) if frame else self

    def turned(self, frame: Frame) -> "Covariance":
        """`in_frame` for a model that has no parts."""
        return Combinations.turned(self, frame)

    def with_each_model(self, change: Callable[["Covariance"], "Covariance"]) -> "Covariance":
        """The same sum or product, of changed models."""
        return change(self)

    def matrix_at(self, places: Sequence[Array]) -> Array:
        """The covariance matrix among any positions. It is made in slabs, which keeps temporary arrays small."""
        matrix = np.empty((len(places[0]), len(places[0])))
        for rows in slabs(matrix.shape, 2**16):
            matrix[rows] = self.between([axis[rows, None] for axis in places], places)
        return matrix

    def places(self, grid: Domain, nodes: AnyArray | None = None) -> list[Array]:
        """The nodes' positions, to pass to `between`.

        For a stationary model the grid is first moved to the origin, because differences of large map coordinates lose
        digits.
        """
        return (grid.at_origin() if self.is_stationary else grid).positions(nodes)

    def largest_variance(self, grid: Domain) -> float:
        """The largest variance at any node. Covariance errors are stated relative to it."""
        if self.is_stationary:
            return float(self.at([np.zeros(1)] * grid.ndim)[0])
        pieces = (grid.positions(np.arange(start, stop)) for start, stop in spans(0, grid.size, 2**18))
        return max(float(self.between(nodes, nodes).max()) for nodes in pieces)

    def check(self, grid: Domain) -> None:
        """Raise `InputError` if the model cannot be used on this grid."""

    def across(self, grid: Domain, places: Sequence[Array] = ()) -> "Covariance":
        """The model for these nodes and further positions. They matter without a sill, or if the direction varies."""
        return self

    def to_tolerance(self, tolerance: float | None) -> "Covariance":
        """The model as it is sampled. Only one whose direction varies depends on the tolerance."""
        return self

    def moved_to(self, grid: Domain) -> "Covariance":
        """One model for nodes between those that it has. Only a map of angles must be interpolated."""
        return self

    def outline(self) -> "Covariance":
        """A model that reaches as far and is cheap at any places, for checks of the input."""
        return self

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def has_turning_term(self) -> bool:
        """Whether the direction of any term varies."""
        return any(term.as_turning for term in self.terms)

    @property
    def has_sill(self) -> bool:
        """Whether its variance means something. If not, only differences of the field do, and its mean is unknown."""
        return True

    @property
    def variable_count(self) -> int:
        return 1

    @property
    def is_proven(self) -> bool:
        """Whether the model is known to be valid (positive semi-definite) on any set of nodes.

        The error of a truncated factor is then largest on the diagonal, so the rest need not be computed.
        """
        return all("positive-definite" in term.declared_traits for term in self.terms)

    @property
    def has_finite_range(self) -> bool:
        """Whether it is exactly zero outside an ellipsoid."""
        return all("finite-range" in term.declared_traits for term in self.terms) and self.is_elliptical

    @property
    def has_sharp_spectrum(self) -> bool:
        """Whether it has waves or oblique layers that never die out. No large torus can hold those."""
        return len(self.terms) > 1 and any(term.has_sharp_spectrum for term in self.terms)

    @property
    def is_elliptical(self) -> bool:
        """Whether each term depends on one scaled distance (geometric anisotropy), unlike a separable product."""
        return False

    @property
    def is_known_between_nodes(self) -> bool:
        """Whether it can be evaluated at any lag, which refinement and observations between the nodes need."""
        return True

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether C(dx, dy) = C(-dx, dy) is known to hold, and likewise for each axis. Rotation breaks this."""
        return False

    @property
    def terms(self) -> tuple["Covariance", ...]:
        """The models that are summed in this one, or just itself."""
        return (self,)

    @property
    def timescale_of_term(self) -> Timescale:
        """That of a single term. A user's class may declare a `timescale` of its own, which means something else."""
        declaring = [kind for kind in type(self).__mro__ if "timescale" in inspect.get_annotations(kind)]
        return self.timescale if declaring == [Covariance] else None

    def multiplied_out(self) -> "Covariance":
        """The same model, with any product of sums turned into a sum of products."""
        return self

    def factors(self, ndim: int) -> tuple["Covariance", ...] | None:
        """If it is separable, the 1-d covariances along x, y, z whose product it is. Otherwise None."""
        return (self,) if ndim == 1 else None

    @property
    def is_markov(self) -> bool:
        """Whether it is exp(-r). Along a line, a node's value then depends on earlier ones only through the last."""
        return "markov" in self.declared_traits

    def markov_factors(self, ndim: int) -> tuple[Any, ...] | None:
        """The factors along x, y, z, if this is a product of exponentials. Each has `lengths` and a `variance`."""
        factors = self.factors(ndim)
        return factors if factors and all(factor.is_markov for factor in factors) else None

    @property
    def multiplicands(self) -> tuple["Covariance", ...]:
        """The models that are multiplied in this one, or just itself."""
        return (self,)

    def times_number(self, factor: float) -> "Covariance":
        """Of a single term."""
        if "variance" not in type(self).model_fields:
            raise InputError(f"has no variance to multiply by {factor:g}. Scale its function instead.", str(self))
        return self.model_copy(update={"variance": factor * dict(self)["variance"]})

    @property
    def is_nugget(self) -> bool:
        """Whether it is white noise. It then has a `variance`."""
        return False

    @property
    def mixture_smoothness(self) -> float | None:
        """Its ν, if it is a Matérn model of one distance. That is infinite for the Gaussian model."""
        return None

    # The members below that are typed `Any` give objects of subclasses, which this module does not import.

    @property
    def as_joint(self) -> Any:
        """Itself as a `Coregionalization`, if it has several variables, and so `structures` with their `matrices`."""
        return None

    @property
    def as_radial(self) -> Any:
        """Itself as a `Radial`, if it has lengths, an angle and a `correlation` at each scaled distance."""
        return None

    @property
    def as_turning(self) -> Any:
        """Itself as a `Turning`, if it is one radial model whose angle is a map."""
        return None

    @property
    def zonal_factors(self) -> tuple[Any, ...]:
        """Itself if it has an infinite length, or the two such models whose product it is. Otherwise none."""
        return ()

    @property
    def can_split(self) -> bool:
        """Whether it is sampled as a rough part plus wide Gaussians. It then defines `split`."""
        return False

    def split(self, ndim: int) -> tuple["Covariance", list[Any]]:
        raise NotImplementedError

    @property
    def is_given_by_spectrum(self) -> bool:
        """Whether only its power spectrum is known. It then has values only on a torus, and defines `on_torus`."""
        return False

    def on_torus(self, sizes: Sequence[int], steps: Sequence[float]) -> Any:
        raise NotImplementedError

    @property
    def as_periodic(self) -> Any:
        """Itself as a `Periodic`, if it is a table of values over one period."""
        return None

    def split_nugget(self) -> tuple["Covariance | None", float]:
        """The sum of the terms that are not a nugget, if there are any, and the nugget's variance."""
        others = [term for term in self.terms if not term.is_nugget]
        nugget = sum(dict(term)["variance"] for term in self.terms if term.is_nugget)
        return sum(others[1:], others[0]) if others else None, nugget

    def reach(self, level: float, ndim: int) -> Array | None:
        """For each axis, a lag beyond which the covariance stays below `level`. None if that is not known."""
        return None

    def record(self, grid: Domain) -> Any:
        """A description for the run directory, by which a resumed run checks that the covariance is unchanged."""
        return {"model": getattr(self, "model", type(self).__name__)} | self.settings()

    def __add__(self, other: object) -> "Covariance":
        """Return the covariance of a sum of two independent fields.

        Parameters
        ----------
        other : Covariance
            That of the second field.

        Examples
        --------
        >>> import ensemble as en
        >>> print((en.Spherical(length=9.0) + en.Nugget(variance=0.5))(0.0))
        1.5
        """
        if not isinstance(other, Covariance):
            raise InputError(f"cannot be added to {shown(other)}. Add a covariance, such as a Nugget.", "covariance")
        if self.variable_count > 1 or other.variable_count > 1:
            return Combinations.nested(self, other)
        return Sum(parts=self.terms + other.terms)

    def __radd__(self, other: object) -> "Covariance":
        return self if other == 0 else self + other  # the built-in sum starts at 0

    def __mul__(self, other: object) -> "Covariance":
        """Multiply by a number or by another covariance.

        Parameters
        ----------
        other : float or Covariance
            A number scales the variance.

        Examples
        --------
        >>> import ensemble as en
        >>> print((en.Exponential(length=50) * en.Bessel(length=5))(20).round(3))
        -0.266
        """
        return Combinations.multiplied(self, other)

    __rmul__ = __mul__

    def __str__(self) -> str:
        return self._sentence(f"{self._subject.replace('Matern', 'Matérn')} covariance", always=("variance",))


class Nugget(Covariance):
    """The nugget effect: variation that is uncorrelated from one place to the next (white noise).

    C(h) = variance at h = 0, and 0 at any other lag. Add it to another model for variation on scales below the spacing
    of the data.

    Parameters
    ----------
    variance : float, default 1
        The height of the variogram's jump at the origin. It may be zero.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> covariance = en.Exponential(length=10, variance=0.8) + en.Nugget(variance=0.2)
    >>> print(covariance([0, 0.001]).round(3))
    [1.  0.8]
    """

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

    @property
    def is_nugget(self) -> bool:
        return True

    def turned(self, frame: Frame) -> Covariance:
        return self

    def factors(self, ndim: int) -> tuple[Covariance, ...]:
        return (self, *[Nugget()] * (ndim - 1))

    def reach(self, level: float, ndim: int) -> Array:
        return np.zeros(ndim)


class Composite(Covariance):
    """A sum or a product of `parts`."""

    parts: tuple[Covariance, ...]

    def check(self, grid: Domain) -> None:
        for part in self.parts:
            part.check(grid)

    def with_each_model(self, change: Callable[[Covariance], Covariance]) -> Covariance:
        return self.model_copy(update={"parts": tuple(part.with_each_model(change) for part in self.parts)})

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    @property
    def is_mirror_symmetric(self) -> bool:
        return all(part.is_mirror_symmetric for part in self.parts)


class Sum(Composite):
    """The covariance of a sum of independent fields."""

    def at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(sum(part.at(lags) for part in self.parts))

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return np.asarray(sum(part.between(first, second) for part in self.parts))

    def semivariance_at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(sum(part.semivariance_at(lags) for part in self.parts))

    def across(self, grid: Domain, places: Sequence[Array] = ()) -> Covariance:
        if self.has_sill and not self.has_turning_term:
            return self
        return Sum(parts=tuple(part.across(grid, places) for part in self.parts))

    def to_tolerance(self, tolerance: float | None) -> Covariance:
        return self.with_each_model(lambda model: model.to_tolerance(tolerance)) if self.has_turning_term else self

    def outline(self) -> Covariance:
        return self.with_each_model(lambda model: model.outline()) if self.has_turning_term else self

    def matrix_at(self, places: Sequence[Array]) -> Array:
        if self.has_turning_term:  # which is far quicker whole than in slabs
            return np.asarray(sum(part.matrix_at(places) for part in self.parts))
        return super().matrix_at(places)

    @property
    def has_sill(self) -> bool:
        return all(part.has_sill for part in self.parts)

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
    """Build a covariance from a workflow file's table, or from a list of such tables, which are summed."""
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
    if "nugget" in value and "nugget" not in model.model_fields:
        raise InputError(
            "is a term of its own. Write each term as [[covariance]], and add one with "
            'model = "nugget" and a variance.',
            "nugget",
        )
    return model(**{key: setting for key, setting in value.items() if key != "model"}).multiplied_out()


def _with_third_length(model: Covariance) -> Covariance:
    if model.as_turning:
        return model.model_copy(update={"stationary": _with_third_length(model.as_turning.stationary)})
    for key in ("length", "practical_range"):
        lengths = getattr(model.as_radial, key, None)
        if isinstance(lengths, tuple) and len(lengths) == 2:
            return model.model_copy(update={key: (*lengths, min(lengths))})
    return model
