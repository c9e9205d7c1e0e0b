"""A random field, with its sampler set up."""

from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, shown
from ensemble.core.wording import by
from ensemble.domains.domain import Domain
from ensemble.reductions.labelling import dataset
from ensemble.runs.definition.field import FieldDefinition
from ensemble.sampling.sampler import Sampler

if TYPE_CHECKING:
    import xarray as xr


class RandomField:
    """A Gaussian random field on a `Grid` or `Points`, with its sampler set up.

    `mean` is a number, an array or a function of the coordinates, and 0 by default; with `observations` and no mean it
    is estimated (ordinary kriging). `method` is a name or an object from `ensemble.methods`. A `tolerance` binds the
    covariance error, unless the method is an approximation that was asked for. Without one, the error is 1e-6 where
    that is affordable, and never above 1e-2. `transform` is applied after the mean. `observations` is a file, a
    DataFrame or an `Observations`.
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
    ) -> None:
        self._definition = made = FieldDefinition(covariance, grid, mean, method, tolerance, transform, observations)
        self.grid, self.covariance, self.method = made.grid, made.covariance, made.method
        self.tolerance, self.transform = made.tolerance, made.transform
        made.generator  # noqa: B018 (sets up now, so that bad input is refused here)

    @property
    def sampler(self) -> Sampler:
        """The linear map from white noise to the centred, unconditional Gaussian field."""
        return self._definition.choice.sampler

    def modes(self, at: Domain | None = None) -> "xr.Dataset":
        """The Karhunen-Loève `eigenvalue` and `eigenfunction` of each term, on the field's nodes or on any others."""
        at = self.grid if at is None else at
        if not isinstance(at, Domain) or at.names != self.grid.names:
            raise InputError(f"is {shown(at)}. Give a Grid or Points in {', '.join(self.grid.names)}.", "at")
        if (modes := self._definition.modes(self.sampler, at)) is None:
            raise InputError(
                f"is {self.sampler.name}, which has no modes. Use methods.KarhunenLoeve(terms=...).", "method"
            )
        return dataset(modes)

    def __repr__(self) -> str:
        nodes = by(self.grid.shape[::-1])
        return f"Random field on {nodes} nodes: {self._definition.description()}, by the {self.sampler!r}"


def definition_of(field: RandomField) -> FieldDefinition:
    """What lies behind a field. It is a function, so that users see no such attribute."""
    return field._definition
