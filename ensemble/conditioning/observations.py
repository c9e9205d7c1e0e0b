"""Observations as kriging takes them: on the Gaussian scale, and less the prior mean."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ensemble.conditioning.least_squares import add_terms
from ensemble.core.saving import Saveable
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array

MOST_OBSERVATIONS = 100_000


@dataclass(frozen=True, eq=False)
class GaussianObservations(Saveable):
    """Those of one variable."""

    stored_as = "Data"

    places: tuple[Array, ...]
    values: Array  # less the prior mean
    errors: Array  # standard deviations
    rows: AnyArray  # where they are in their file
    mean_is_known: bool
    # The terms of an unknown mean, with a row for each observation. None for a constant one.
    basis: Array | None = None
    # If some are intervals: a row of lower and a row of upper bounds, less the prior mean. `values` lie within them.
    bounds: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> bool:
        return True

    @property
    def positions(self) -> tuple[Array, ...]:
        """An array for each axis of the domain."""
        return self.places

    @property
    def variables(self) -> AnyArray:
        """The number of each one's variable."""
        return np.zeros(len(self), int)

    @property
    def terms(self) -> Array:
        """A row for each coefficient that is estimated. There is none if the mean is known."""
        if self.basis is not None:
            return np.ascontiguousarray(self.basis.T)
        return np.ones((0 if self.mean_is_known else 1, len(self)))

    def trend(self, coefficients: Array) -> Array:
        """The estimated mean at the observations, for each row of coefficients."""
        return add_terms(np.zeros((len(coefficients), len(self))), coefficients, self.terms)

    def part(self, chosen: AnyArray) -> Self:
        return replace(
            self,
            places=tuple(axis[chosen] for axis in self.places),
            values=self.values[chosen],
            errors=self.errors[chosen],
            rows=self.rows[chosen],
            basis=None if self.basis is None else self.basis[chosen],
            bounds=None if self.bounds is None else self.bounds[:, chosen],
        )

    def moved_to(self, positions: tuple[Array, ...]) -> Self:
        return replace(self, places=(*positions, *self.places[len(positions) :]))

    def on_nodes(self, grid: Domain) -> Self:
        """Places that are nodes but for rounding get the nodes' very positions, so that they share their nugget."""
        nodes = grid.nodes_at(self.positions)
        sides = zip(grid.positions(np.maximum(nodes, 0)), self.positions, strict=True)
        return self.moved_to(tuple(np.where(nodes >= 0, of_node, given) for of_node, given in sides))


@dataclass(frozen=True, eq=False)
class JointObservations(GaussianObservations):
    """Those of several variables. The last array of `places` holds each one's variable.

    Each variable is divided by its standard deviation, so that its units do not matter.
    """

    @classmethod
    def of(cls, parts: dict[int, GaussianObservations], deviations: Array) -> Self:
        """`parts` has the observations of some variables, by their numbers."""
        places = [(*data.places, np.full(len(data), float(variable))) for variable, data in parts.items()]
        basis = block_diag(*(data.terms.T / deviations[variable] for variable, data in parts.items()))
        bounds = None
        if any(data.bounds is not None for data in parts.values()):
            bounds = np.hstack([_bounds_of(data) / deviations[variable] for variable, data in parts.items()])
        return cls(
            places=tuple(map(np.concatenate, zip(*places, strict=True))),
            values=np.concatenate([data.values / deviations[variable] for variable, data in parts.items()]),
            errors=np.concatenate([data.errors / deviations[variable] for variable, data in parts.items()]),
            rows=np.concatenate([data.rows for data in parts.values()]),
            mean_is_known=not basis.size,
            basis=basis if basis.size else None,
            bounds=bounds,
        )

    @property
    def positions(self) -> tuple[Array, ...]:
        return self.places[:-1]

    @property
    def variables(self) -> AnyArray:
        return self.places[-1].astype(int)


def _bounds_of(data: GaussianObservations) -> Array:
    return np.tile(data.values, (2, 1)) if data.bounds is None else data.bounds


def distinct_sites(data: GaussianObservations) -> tuple[GaussianObservations, AnyArray]:
    """The distinct places, as exact observations of zero whose rows count them, and the site of each observation."""
    places, sites = np.unique(np.column_stack(data.positions), axis=0, return_inverse=True)
    zeros = np.zeros(len(places))
    axes = tuple(map(np.ascontiguousarray, places.T))
    return GaussianObservations(axes, zeros, zeros, np.arange(len(places)), True), sites.ravel()
