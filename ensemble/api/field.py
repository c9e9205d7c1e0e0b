"""A random field, with its sampler set up."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, whole
from ensemble.core.tokens import token_of
from ensemble.core.wording import by
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.reductions.labelling import dataset
from ensemble.reductions.modes import modes_of
from ensemble.reductions.reduction import Results
from ensemble.sampling.sampler import Sampler
from ensemble.variography.field_validation import field_validation

if TYPE_CHECKING:
    import xarray as xr


class RandomField:
    """A Gaussian random field on a grid or on scattered points, ready to be sampled by an `Ensemble`.

    A realization is ``transform(mean + z)``, where z is Gaussian with mean 0 and the given covariance. With
    observations, z is conditioned on them by kriging (Journel and Huijbregts 1978, Mining Geostatistics).

    Parameters
    ----------
    covariance : Covariance or function
        A model such as ``Exponential(length=10)``, a sum of models, or a function that `Custom` takes.
    grid : Grid, Points or Mesh
        The nodes.
    mean : float, array, function of the coordinates or Trend, optional
        The mean before the transform. By default it is 0 or, with `observations`, estimated (ordinary kriging).
        In a field in time it may be a function that takes `time` too, or values with a dimension of time.
    method : str or an object from `ensemble.methods`, default "auto"
        How to sample. "auto" takes the fastest method that meets the tolerance.
    tolerance : float, optional
        The largest error of the sampled covariance, as a share of the variance. By default it is 1e-6 where that is
        affordable, and never above 1e-2. It does not bind an approximation that you name, such as a truncated
        Karhunen-Loève expansion.
    transform : str, transform or function, optional
        Such as "lognormal" or "normal-score". It is applied last.
    observations : Observations, file name, DataFrame or dict of columns, optional
        Measured values that every realization honours. In a field in time, each has a time.
    variables : list of str, optional
        The names of several variables, if each `variance` of the covariance is a matrix. `mean` and `transform` may
        then be dicts by name, and `observations` has a column for each variable, or is a dict by name too.
    time : sequence of dates or numbers, or dict, optional
        Gives each realization the dimension `time`, along which every term of the covariance changes with its
        `timescale`. The times must lie on one even lattice. A value depends on the date and on that lattice's step,
        but not on the other times. A dict has the `step`, with `start` and `stop` or with `values`.
    name : str, default "field"
        What a single field's array is called, in Datasets, stores and exports.
    units : str, optional
        Those of a realization, after any transform, such as "m/s". A variance gets their square. Nothing is converted.
        By default they are those of the observations or, without a transform, of a `mean` that is a DataArray.
    attrs : dict, optional
        Further attributes, such as ``{"long_name": "permeability"}``: text, numbers, or lists of either. For several
        variables, `units` and `attrs` may be dicts by name. Labels never change the values.

    Attributes
    ----------
    grid, covariance, method, tolerance, transform, variables
        The arguments, checked and with their defaults filled in.

    Examples
    --------
    >>> import ensemble as en
    >>> grid, wells = en.Grid(x=range(20), y=range(10)), {"x": [3], "y": [4], "value": [2.5]}
    >>> field = en.RandomField(en.Exponential(length=5), grid, mean=0, transform="lognormal", observations=wells)
    >>> round(en.Ensemble(field, 10, seed=1)[7].sel(x=3, y=4).item(), 4)
    2.5
    >>> head = en.RandomField(en.Exponential(length=5), grid, name="head", units="m")
    >>> en.Ensemble(head, 10, seed=1).to_xarray()["head"].units, en.Ensemble(head, 10).statistics().variance.units
    ('m', 'm^2')
    """

    def __init__(
        self,
        covariance: Any,
        grid: Domain,
        mean: Any = None,
        method: Any = "auto",
        tolerance: float | None = None,
        transform: Any = None,
        observations: Any = None,
        variables: Sequence[str] | None = None,
        *,
        time: Any = None,
        name: str | None = None,
        units: str | Mapping[str, str] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"mean": mean, "transform": transform, "observations": observations, "variables": variables}
        options |= {"time": time, "name": name, "units": units, "attrs": attrs}
        definition = FieldDefinition(covariance, grid, method=method, tolerance=tolerance, **options)
        self._definition = definition
        self.grid = definition.grid
        self.covariance = definition.covariance
        self.method = definition.method
        self.tolerance = definition.tolerance
        self.transform = _transforms(definition)
        self.variables = definition.generator.variables  # this sets up now, so that bad input is refused here

    @property
    def time(self) -> Any:
        """The times of a field in time, as a pandas index, and otherwise None."""
        timeline = self._definition.timeline
        return timeline and dataset(Results({}, {"time": timeline.coordinate()}, {})).indexes["time"]

    @property
    def name(self) -> str | None:
        """That of a single field's array. Several `variables` have their own."""
        return None if self.variables else self._definition.labels.names[0]

    @property
    def units(self) -> Any:
        """Those of a realization, or None. For several variables, a dict by name."""
        return self._by_variable(self._definition.labels.units)

    @property
    def attrs(self) -> dict[str, Any]:
        """A copy of the attributes that were given, or came with the input. For several variables, a dict by name."""
        return dict(self._by_variable(self._definition.labels.of))

    def _by_variable(self, value_of: Callable[[int], Any]) -> Any:
        return {name: value_of(number) for number, name in enumerate(self.variables)} or value_of(0)

    @property
    def sampler(self) -> Sampler:
        """The linear map from white noise to z before conditioning. It has a `name` and a `covariance_error`."""
        return self._definition.choice.sampler

    def modes(self, at: Domain | None = None, *, terms: int | None = None) -> "xr.Dataset":
        """The modes of the covariance model, which solve ∫ C(x, y) φ(y) dy = λ φ(x), whatever the method.

        They are those of the Gaussian field on the whole grid, without any observations. With the method
        `KarhunenLoeve` they are its own terms.

        Parameters
        ----------
        at : Grid or Points, optional
            Where to evaluate the eigenfunctions. By default, on the field's own nodes.
        terms : int, optional
            How many. By default 20, or all those of a Karhunen-Loève expansion.

        Returns
        -------
        xarray.Dataset
            The `eigenvalue` and `eigenfunction` of each `term`, the largest first. Several variables have modes in
            common, whose parts are ``NAME_eigenfunction``.

        Examples
        --------
        >>> import ensemble as en
        >>> en.RandomField(en.Exponential(length=2), en.Grid(x=range(9))).modes(terms=3).eigenfunction.shape
        (3, 9)
        """
        self._check_has_one_model("modes")
        at = self.grid if at is None else at
        if not isinstance(at, Domain) or at.names != self.grid.names:
            raise InputError(f"is {shown(at)}. Give a Grid or Points in {', '.join(self.grid.names)}.", "at")
        terms = None if terms is None else checked("terms", whole(1), terms)
        modes = modes_of(self._definition, self.sampler, at.space)
        if modes and len(modes.variables["eigenvalue"].values) >= (terms or 0):
            return dataset(modes).isel(term=slice(terms))
        from ensemble.reductions.sample_covariance.model_modes import model_modes

        return dataset(model_modes(self._definition, at.space, terms))

    def cross_validate(self, leave_out: Any = "observation") -> "xr.Dataset":
        """Predict each observation from the others by kriging, to see whether the model suits the data.

        It is computed in closed form (Dubrule 1983), with the field's own mean or trend and its measurement errors.
        Beyond 5,000 observations, each is predicted from the nearest 500 or more.

        Parameters
        ----------
        leave_out : "observation", "well", "station" or sequence, default "observation"
            What to leave out at a time. A well is the observations that differ in z alone, and a station those at one
            place, at all times. A sequence has a label for each observation, and those with one label are left out
            together.

        Returns
        -------
        xarray.Dataset
            For each observation, on the Gaussian scale: `observed`, `predicted`, their difference `error`, its
            `variance`, and `standardized_error`. The attributes are `rmse`, `mean_error`, the `coverage` of the 90 %
            intervals, `variance_ratio` (the mean squared standardized error), a `verdict` and a `statement`.

        Examples
        --------
        >>> import ensemble as en
        >>> wells = {"x": [0, 10, 20, 30], "value": [1.0, 2.0, 3.0, 4.0]}
        >>> field = en.RandomField(en.Power(alpha=1), en.Grid(x=range(31)), observations=wells)
        >>> print(field.cross_validate().predicted.values.round(3))
        [2. 2. 3. 3.]
        """
        self._check_has_one_model("cross_validate")
        return dataset(field_validation(self._definition, self._definition.generator.conditioner, leave_out))

    def _check_has_one_model(self, key: str) -> None:
        if self._definition.parts:
            raise InputError("needs one covariance model, which a field of fields lacks. Ask one of its parts.", key)

    def __dask_tokenize__(self) -> str:
        definition = self._definition
        return token_of(definition.generator, definition.record(), definition.labels, definition.timeline)

    def _repr_html_(self) -> str:
        from ensemble.api.notebook import field_html

        return field_html(self._definition)

    def __repr__(self) -> str:
        nodes = by(self.grid.shape[::-1])
        return f"Random field on {nodes} nodes: {self._definition.description()}, by the {self.sampler!r}"


def _transforms(field: FieldDefinition) -> Any:
    """That of a single field, or those that several variables have, by name."""
    if not field.names:
        return field.variables[0].transform
    return {name: variable.transform for name, variable in field.by_name.items() if variable.transform} or None


def definition_of(field: RandomField) -> FieldDefinition:
    """What lies behind a field. It is a function, so that users see no such attribute."""
    return field._definition
