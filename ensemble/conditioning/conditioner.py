"""Turning unconditional realizations into conditional ones, by kriging (Journel and Huijbregts 1978).

With observations d, and an operator H that gives a field's values at the observed places, a realization z becomes
z + C Hᵀ (H C Hᵀ)⁻¹ (d − H z). In words: krige the realization's misfit at the observations, and add that to it.

This one update serves any number of variables (cokriging; Wackernagel 2003, Multivariate Geostatistics, ch. 24), whole
fields and windows. The `KrigingSystem` applies (H C Hᵀ)⁻¹. A `Coupling` for each structure applies H and C Hᵀ to its
factors, and the `Readout` mixes the factors' readings into those of the variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ensemble.conditioning.coupling import AtSites, Coupling
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.readout import Readout
from ensemble.conditioning.system import KrigingSystem, kriging_system
from ensemble.core.costs import PRODUCT_COST, SPARSE_COST
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import Box, shape_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.sampling.sampler import Problem, Sampler


class Solution(NamedTuple):
    """Of the kriging system, with a row for each realization."""

    wanted: Array  # the values that it must meet at the observations
    weights: Array
    coefficients: Array  # of an unknown mean


@dataclass(frozen=True, eq=False)
class Conditioner(Saveable):
    """Everything that the update needs. A run saves it."""

    stored_as = "Update"
    # Whether its observations have times. One step alone then cannot be conditioned.
    is_in_time: ClassVar[bool] = False

    system: KrigingSystem
    readout: Readout
    couplings: tuple[Coupling, ...]  # one for each structure
    structures: tuple[int, ...]  # that of each factor
    nodes: AnyArray  # the flat index of each observation's node, or -1
    # The error of the conditional covariance over the variance, where it is measured to exceed those of its parts.
    magnified_error: float = 0.0

    @property
    def data(self) -> GaussianObservations:
        return self.system.data

    @property
    def factor_couplings(self) -> list[Coupling]:
        return [self.couplings[structure] for structure in self.structures]

    @property
    def coupling_error(self) -> float:
        return max(coupling.error for coupling in self.couplings)

    @property
    def error(self) -> float:
        return max(self.coupling_error, self.magnified_error)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one realization. A design is sized by this figure, so its seeds depend on it."""
        system = self.system
        cost = sum(coupling.cost for coupling in self.factor_couplings)
        if system.iterative:
            preconditioning = 2 * SPARSE_COST * system.iterative.preconditioner.nodes.size
            cost = (1 + system.iterative.iterations) * (cost + preconditioning)
        if not self.readout.is_direct:
            cost += 2 * PRODUCT_COST * system.whitening.size
        return cost + (system.intervals.cost if system.intervals else 0.0)

    def cost_in_time(self, samplers: Sequence[Sampler]) -> float:
        """What a realization costs once for all its steps, if its factors have these samplers."""
        return 0.0

    def set_up(self, problem: Problem) -> Self:
        """With its system solved. The problem's covariance is that among the observations' `places`."""
        return replace(self, system=kriging_system(self.data, problem, self.times_matrix, self.coupling_error))

    def times_matrix(self, weights: Array) -> Array:
        """The product with the covariance matrix that the drawn values at the observations really have."""
        parts = zip(self.factor_couplings, self.readout.transposed(weights), strict=True)
        product = self._at_observations([coupling.times_covariance(on_sites) for coupling, on_sites in parts])
        return np.asarray(product.values + (product.nugget + self.data.errors**2 * weights))

    def _at_observations(self, of_factors: Sequence[AtSites]) -> AtSites:
        values = self.readout.combine([factor.values for factor in of_factors])
        nugget = self.readout.combine([factor.nugget for factor in of_factors])
        return AtSites(values, nugget)

    def wanted(self, noise: PhiloxNoise, count: int) -> Array:
        """The values that each of `count` realizations must meet. Those of intervals are drawn."""
        return self.system.wanted(self.readout.interval_noise(noise), count)

    def solve(self, misfits: Array) -> tuple[Array, Array]:
        """For each row of misfits: the observations' weights, and the coefficients of an unknown mean."""
        return self.system.solve(misfits, self.times_matrix)

    def solve_transposed(self, on_weights: Array, on_coefficients: Array) -> Array:
        return self.system.solve_transposed(on_weights, on_coefficients, self.times_matrix)

    def solution(self, of_factors: Sequence[AtSites], noise: PhiloxNoise) -> Solution:
        """For the realizations whose unconditional factors have these values at the sites."""
        readings = self._at_observations(of_factors)
        wanted = self.wanted(noise, len(readings.values))
        error_noise = np.empty_like(wanted)
        self.readout.fill_error_noise(error_noise, noise)
        misfits = wanted - readings.values - self.data.errors * error_noise - readings.nugget
        return Solution(wanted, *self.solve(misfits))

    def pin(
        self, fields: Array, solution: Solution, nodes: AnyArray, shape: tuple[int, ...], box: Box | None = None
    ) -> None:
        """Set exact observations at their nodes, where kriging meets them only to within the errors of the others.

        `nodes` are flat indices into a level of this `shape`. The fields hold all its nodes, or those of the box.
        """
        chosen = np.flatnonzero((nodes >= 0) & (self.data.errors == 0))
        if not len(chosen):
            return
        where = np.column_stack(np.unravel_index(nodes[chosen], shape))
        if box:
            where -= [side.start for side in box]
            is_inside = ((where >= 0) & (where < shape_of(box))).all(axis=1)
            chosen = chosen[is_inside]
            where = where[is_inside]
        variables = self.data.variables[chosen]
        values = solution.wanted - self.data.trend(solution.coefficients)
        index: Any = (slice(None), variables, *where.T)
        fields[index] = self.readout.units(variables) * values[:, chosen]

    def without_values(self) -> Self:
        """With every observed value at zero, and no interval drawn. The update is then linear in the noise."""
        data = replace(self.data, values=np.zeros(len(self.data)), bounds=None)
        return replace(self, system=replace(self.system, data=data, intervals=None))


@dataclass(frozen=True)
class FactorUpdate:
    """One factor's part in the update of some realizations."""

    conditioner: Conditioner
    solution: Solution
    coupling: Coupling
    drawn: AtSites  # its unconditional values
    weights: Array  # on its sites

    def conditional_values(self) -> Array:
        """At its sites."""
        return self.drawn.total + self.coupling.times_covariance(self.weights).total

    def wanted_at(self, some: GaussianObservations) -> tuple[Array, Array | float]:
        """What a finer level must meet at some of the sites, and how much of that an unknown mean makes up."""
        if not self.conditioner.readout.is_direct:
            return self.conditional_values()[:, some.rows], 0.0
        is_among = np.isin(self.conditioner.data.rows, some.rows)
        return self.solution.wanted[:, is_among], some.trend(self.solution.coefficients)

    def apply(self, sampler: Sampler, fields: Array) -> None:
        """Condition level 0 in place."""
        self.coupling.spread(sampler, fields, self.weights)
        if self.conditioner.readout.is_direct:  # the factor is the variable, so finer levels start from exact values
            self.conditioner.pin(fields[:, None], self.solution, self.conditioner.nodes, sampler.shape)
