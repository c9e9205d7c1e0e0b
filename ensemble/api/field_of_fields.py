"""Fields that are made of other fields."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from ensemble.api.field import RandomField, definition_of
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import by
from ensemble.domains.domain import Domain
from ensemble.fields.parts.cell_average import CellAverageDefinition
from ensemble.fields.parts.definition import Composite
from ensemble.fields.parts.derived import DerivedDefinition
from ensemble.fields.parts.facies import FaciesDefinition
from ensemble.fields.parts.mixture import MixtureDefinition
from ensemble.fields.parts.zoned import ZonedDefinition


class _FieldOfFields(RandomField):
    """It goes wherever a `RandomField` goes, but has no one covariance."""

    def __init__(self, definition: Composite) -> None:
        self._definition = definition
        self.grid = definition.grid
        self.tolerance = definition.tolerance
        self.transform = None
        self.variables = definition.generator.variables  # this sets up now, so that bad input is refused here

    def __repr__(self) -> str:
        return f"Random field on {by(self.grid.shape[::-1])} nodes: {self._definition.description()}"


def _defined(value: Any) -> Any:
    """With definitions in place of the fields in it."""
    if isinstance(value, RandomField):
        return definition_of(value)
    if isinstance(value, dict):
        return {key: _defined(item) for key, item in value.items()}
    return value


class Derived(_FieldOfFields):
    """Any function of independent fields.

    Parameters
    ----------
    function : function
        It gets one realization of each field by name, as a DataArray, or as a Dataset if the field has several
        variables. It returns an array, or a dict of arrays for several variables. One that works only on NumPy's
        arrays gets those.
    name, units, attrs : optional
        As for `RandomField`.
    **fields
        Fields on one grid. Each has noise of its own, even if one object is given twice. An argument may also be
        a number or a map: an array, a raster, a curve, or a function of the coordinates.

    Examples
    --------
    >>> import ensemble as en
    >>> grid = en.Grid(x=range(20), y=range(10))
    >>> porosity = en.RandomField(en.Spherical(length=8, variance=0.03**2), grid, mean=0.2)
    >>> residual = en.RandomField(en.Exponential(length=3, variance=0.1), grid)
    >>> rock = en.Derived(lambda phi, rest: {"phi": phi, "k": 10 ** (12 * phi + rest)}, phi=porosity, rest=residual)
    >>> list(en.Ensemble(rock, 10, seed=1)[0])
    ['phi', 'k']
    >>> spreading = en.Derived(lambda z, std: std * z, z=residual, std=lambda x, y: x / 10)
    >>> en.Ensemble(spreading, 10, seed=1).statistics().variance.sel(x=0).max().item()
    0.0
    """

    def __init__(
        self,
        function: Callable[..., Any],
        /,
        *,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        attrs: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> None:
        super().__init__(DerivedDefinition(function, _defined(fields), name, units, attrs))


class Facies(_FieldOfFields):
    """Facies from truncated Gaussian or plurigaussian simulation, as the codes 0, 1, 2 and so on.

    Parameters
    ----------
    covariances : Covariance, or list of them
        One for each hidden Gaussian field. Their variances do not matter.
    grid : Grid, Points or Mesh
        The nodes.
    proportions : dict
        For each facies, in the order of the codes, its probability at each node before any logs: a number, a curve
        such as ``{"z": [0, 10], "values": [0.2, 0.6]}``, an array, a raster or a function of the coordinates. They sum
        to 1, or one is None and takes the rest.
    rule : list, optional
        The facies in groups. The first field chooses the group, and the second the facies within it. Only neighbours
        in a list touch. With one covariance, the default is the order of `proportions`.
    observations : Observations, file name, DataFrame or dict of columns, optional
        Logs that every realization honours, with names or codes in the column `facies` or `value`.
    method, tolerance : optional
        As for `RandomField`, for every Gaussian field.
    name, attrs : optional
        As for `RandomField`.

    Examples
    --------
    >>> import ensemble as en
    >>> models = [en.Gaussian(length=6), en.Gaussian(length=2)]
    >>> logs = {"x": [3, 12], "facies": ["shale", "sand"]}
    >>> shares, rule = {"shale": 0.3, "silt": 0.2, "sand": None}, [["shale"], ["silt", "sand"]]
    >>> facies = en.Facies(models, en.Grid(x=range(20)), shares, rule, observations=logs)
    >>> print(en.Ensemble(facies, 10, seed=1).statistics().facies_probability.sel(facies="sand", x=[3, 12]).values)
    [0. 1.]
    """

    def __init__(
        self,
        covariances: Any,
        grid: Domain,
        proportions: Mapping[Any, Any],
        rule: Sequence[Any] | None = None,
        observations: Any = None,
        *,
        method: Any = "auto",
        tolerance: float | None = None,
        name: str | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"method": method, "tolerance": tolerance, "name": name, "attrs": attrs}
        super().__init__(FaciesDefinition(covariances, grid, proportions, rule, observations, **options))


class Zoned(_FieldOfFields):
    """A field or a number for each facies, or for each fixed zone.

    With facies, a realization is a Dataset of `facies` and `field`. With fixed zones it is the field alone.

    Parameters
    ----------
    zones : Facies, or array, raster or function of the coordinates
        Random zones, or the number of each node's fixed zone.
    fields : dict
        For each facies or number: a field with its own observations, a number or a map. For several properties, each
        zone has a field of several variables, or a dict by property.
    name, units, attrs : optional
        As for `RandomField`. They are those of the properties.

    Examples
    --------
    >>> import ensemble as en
    >>> grid = en.Grid(x=range(20))
    >>> facies = en.Facies(en.Gaussian(length=4), grid, {"shale": 0.4, "sand": None})
    >>> sand = en.RandomField(en.Exponential(length=5), grid, transform=en.Lognormal(mean=300, std=100))
    >>> rock = en.Ensemble(en.Zoned(facies, {"shale": 0.001, "sand": sand}), 10, seed=1)[:]
    >>> rock.field.where(rock.facies == 0).max().item()
    0.001
    """

    def __init__(
        self,
        zones: Any,
        fields: Mapping[Any, Any],
        *,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        entries = _defined(dict(fields)) if isinstance(fields, Mapping) else fields
        super().__init__(ZonedDefinition(_defined(zones), entries, name, units, attrs))


class CellAverage(_FieldOfFields):
    """The average of a field over each cell of its grid or mesh. Its observations stay values at points.

    Parameters
    ----------
    field : RandomField, or a field of fields
        It is sampled at points within the cells, and averaged after its transform.
    points : int, or one for each axis, default 4
        The points along each side of a cell. A nugget's variance falls with their number in a cell.
    mean : "arithmetic", "geometric" or "harmonic", default "arithmetic"
        Or a dict by variable. A cell's facies is always the one that fills most of it.
    name, units, attrs : optional
        As for `RandomField`. By default they are those of the field.

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=1), en.Grid(x=range(50)))
    >>> cells = en.Ensemble(en.CellAverage(field, points=8), 2000, seed=1)
    >>> round(cells.statistics().variance.mean().item(), 1)
    0.7
    """

    def __init__(
        self,
        field: RandomField,
        points: int | Sequence[int] = 4,
        mean: str | Mapping[str, str] = "arithmetic",
        *,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(CellAverageDefinition(_defined(field), points, mean, name, units, attrs))


class Mixture(_FieldOfFields):
    """Each realization from one of several fields, such as those of a variogram's uncertain parameters.

    With n fields, every n realizations in a row take each field once, in a random order. The coordinate `component`
    says which.

    Parameters
    ----------
    fields : list of fields
        On one grid, and with the same variables. One that is listed twice is taken twice as often.
    name, units, attrs : optional
        As for `RandomField`. By default they are those that the fields share.

    Examples
    --------
    >>> import ensemble as en
    >>> fields = [en.RandomField(en.Exponential(length=length), en.Grid(x=range(20))) for length in (2, 4, 8)]
    >>> sorted(en.Ensemble(en.Mixture(fields), 6, seed=1)[:].component.values.tolist())
    [0, 0, 1, 1, 2, 2]
    """

    def __init__(
        self,
        fields: Iterable[RandomField],
        *,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(fields, str | Mapping) or not isinstance(fields, Iterable):
            raise InputError(f"is {shown(fields)}. Give a list of fields.", "fields")
        super().__init__(MixtureDefinition([_defined(field) for field in fields], name, units, attrs))
