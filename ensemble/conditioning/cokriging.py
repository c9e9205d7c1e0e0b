"""Conditioning several variables together, by cokriging (Wackernagel 2003, Multivariate Geostatistics, ch. 24).

It is the update of `conditioner.py`, applied to the independent factors. A reading of a variable is a mixture of the
factors' readings, so H is made of one ordinary operator for each structure. The kriging system is the ordinary one, for
places that have the variable's number as one more coordinate. Each variable is divided by its standard deviation
there, so that its units do not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ensemble.conditioning.conditioner import Conditioner, GaussianObservations, check_memory, solving_cost, with_system
from ensemble.conditioning.readings import ObservationOperator, SequentialOperator
from ensemble.conditioning.set_up import conditional_set_up
from ensemble.core.costs import MOST_DENSE_OBSERVATIONS, PRODUCT_COST, SECOND, SPARSE_COST
from ensemble.core.saving import Saveable
from ensemble.covariances.coregionalization import Stacked
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.products import CovarianceProduct
from ensemble.sampling.choice import Choice
from ensemble.sampling.joint import JointSampler
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Method, Problem, Sampler


@dataclass(frozen=True, eq=False)
class JointObservations(GaussianObservations):
    """Those of all variables. The last array of `places` holds each one's variable."""

    @classmethod
    def of(cls, parts: dict[int, GaussianObservations], deviations: Array) -> "JointObservations":
        def joined(name: str) -> Array:
            return np.concatenate([getattr(data, name) / deviations[at] for at, data in parts.items()])

        places = [(*data.places, np.full(len(data.values), float(at))) for at, data in parts.items()]
        basis = block_diag(*(data.terms.T / deviations[at] for at, data in parts.items()))
        rows, is_known = np.concatenate([data.rows for data in parts.values()]), not basis.size
        axes = tuple(map(np.concatenate, zip(*places, strict=True)))
        bounds = None
        if any(data.bounds is not None for data in parts.values()):
            own = {
                at: np.tile(data.values, (2, 1)) if data.bounds is None else data.bounds for at, data in parts.items()
            }
            bounds = np.hstack([rows / deviations[at] for at, rows in own.items()])
        return cls(axes, joined("values"), joined("errors"), rows, is_known, None if is_known else basis, bounds)

    @property
    def variables(self) -> AnyArray:
        return self.places[-1].astype(int)

    def on_nodes(self, grid: Domain) -> "JointObservations":
        spatial = GaussianObservations.on_nodes(replace(self, places=self.places[:-1]), grid)
        return replace(self, places=(*spatial.places, self.places[-1]))

    def sites(self) -> tuple[GaussianObservations, AnyArray]:
        """The distinct places, as exact observations of zero whose rows count them, and each observation's site."""
        places, sites = np.unique(np.column_stack(self.places[:-1]), axis=0, return_inverse=True)
        zeros, axes = np.zeros(len(places)), tuple(map(np.ascontiguousarray, places.T))
        return GaussianObservations(axes, zeros, zeros, np.arange(len(places)), True), sites.ravel()


@dataclass(frozen=True, eq=False)
class Ties(Saveable):
    """How one structure is read at the sites, and how weights on them spread to its nodes. See `Conditioner`."""

    operator: ObservationOperator | SequentialOperator
    cross: Array | None
    product: CovarianceProduct | None
    is_on_wider_domain: bool
    matrix: Array | None  # among the sites, where there is no product to give it
    cost: float

    @classmethod
    def set_up(cls, method: Method, problem: Problem, sites: GaussianObservations) -> tuple[Choice, "Ties"]:
        ones = np.ones(len(sites.values))  # a structure alone need not honour anything, so these have wide errors
        choice, own = conditional_set_up(method, problem, replace(sites, values=ones, errors=ones))
        matrix = None if own.product else problem.covariance.matrix_at(sites.places)
        cost = replace(own, iterative=None).cost
        return choice, cls(own.operator, own.cross, own.product, own.is_on_wider_domain, matrix, cost)

    def _padded(self, sampler: Sampler) -> PaddedSampler | None:
        return sampler if isinstance(sampler, PaddedSampler) and self.is_on_wider_domain else None

    def sample(self, sampler: Sampler, fields: Array, noise: PhiloxNoise, sites: int) -> Array:
        """Write unconditional fields, and return their values at the sites."""
        noise.stream(0, Use.OBSERVATIONS).fill(own := np.empty((len(fields), 2 * sites)))
        if not (padded := self._padded(sampler)):
            sampler.sample(fields, noise)
            return self.operator(fields, own)
        batches = padded.batches(len(fields))
        return np.vstack([self.operator(padded.draw(fields[at], noise.skip(at.start)), own[at]) for at in batches])

    def spread(self, sampler: Sampler, fields: Array, weights: Array) -> None:
        """Add the sites' covariances, times their weights, to the fields."""
        padded = self._padded(sampler)
        for rows in slabs(fields.shape, 2**20):
            if self.cross is not None:
                kriged = multiply(weights[rows], self.cross)
            else:
                sources = self.operator.transposed(weights[rows])
                kriged = self.product(sources) if self.product else sources
            fields[rows] += padded.crop(kriged) if padded else kriged.reshape(-1, *fields.shape[1:])

    def at_sites(self, weights: Array) -> Array:
        """What `spread` adds at the sites themselves."""
        if self.matrix is not None:
            return multiply(weights, self.matrix)
        assert self.product
        return self.operator.times_covariance(weights, self.product)


@dataclass(frozen=True, eq=False)
class JointOperator(Saveable):
    """H for the factors."""

    ties: tuple[Ties | None, ...]  # for each structure; a nugget needs none
    structures: tuple[int, ...]  # that of each factor
    mixing: Array  # the share of each factor in each observation, with a row for each factor
    sites: AnyArray  # that of each observation

    @property
    def of_factors(self) -> list[Ties | None]:
        return [self.ties[at] for at in self.structures]

    @property
    def error(self) -> float:
        return max(ties.operator.error if ties else 0.0 for ties in self.ties)

    @property
    def cost(self) -> float:
        return sum(ties.cost for ties in self.of_factors if ties)

    def readings(self, at_sites: Sequence[Array]) -> Array:
        """From the values of each factor at the sites."""
        return np.asarray(sum(share * own[:, self.sites] for share, own in zip(self.mixing, at_sites, strict=True)))

    def transposed(self, weights: Array) -> list[Array]:
        """From weights on the observations, each factor's weights on the sites."""
        return [np.array([np.bincount(self.sites, share * row) for row in weights]) for share in self.mixing]

    def times_covariance(self, weights: Array) -> Array:
        pairs = zip(self.of_factors, self.transposed(weights), strict=True)
        return self.readings([ties.at_sites(own) if ties else own for ties, own in pairs])


@dataclass(frozen=True, eq=False)
class Cokriging(Conditioner):
    """The kriging system of all variables. `JointGenerator` applies its weights to the factors."""

    operator: Any  # a `JointOperator`

    @property
    def cost(self) -> float:
        each = float(self.operator.cost)
        if self.iterative:
            each = (1 + self.iterative.iterations) * (each + 2 * SPARSE_COST * self.iterative.preconditioner.nodes.size)
        return each + 2 * PRODUCT_COST * self.whitening.size + (self.intervals.cost if self.intervals else 0.0)

    def times_matrix(self, weights: Array) -> Array:
        return np.asarray(self.operator.times_covariance(weights) + self.data.errors**2 * weights)


def cokriging_of(
    problem: Problem, stacked: Stacked, sampler: JointSampler, data: JointObservations, ties: list[Ties | None]
) -> tuple[Conditioner, float]:
    """Also returns the cost of the set-up that a draft has left out. `problem` is that of any structure."""
    check_memory(count := len(data.values))
    mixing = (sampler.loadings / stacked.deviations[:, None])[data.variables].T.copy()
    operator = JointOperator(tuple(ties), sampler.structures, mixing, data.sites()[1])
    nodes, whitening = problem.grid.nodes_at(data.places[:-1]), np.zeros((0, 0))
    is_draft = problem.is_draft and (sampler.skipped_cost > 0 or solving_cost(count) > SECOND / 2)
    if is_draft and count <= MOST_DENSE_OBSERVATIONS:
        whitening = np.eye(count)
    unsolved = Cokriging(data, operator, whitening, None, None, nodes, np.arange(count))
    return with_system(unsolved, replace(problem, covariance=stacked, is_draft=is_draft)), is_draft * solving_cost(
        count
    )
