"""How a factor is coupled to the sites, which are the places where it is observed.

With C the factor's covariance and H the map from its nodes to the sites, a coupling reads (H z), spreads (C Hᵀ w), and
gives the transposes of both. It knows nothing of the observed values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ensemble.conditioning.readings import ObservationOperator, SequentialOperator
from ensemble.core.costs import PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.operators.products import CovarianceProduct
from ensemble.sampling.joint import WhiteNoise
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Problem, Sampler

# Nominal nanoseconds for each node, in a product with the covariance matrix.
_SPREADING_COST = 25.0
# Weights are spread for as many realizations at a time as have this many values.
_VALUES_AT_A_TIME = 2**20


class AtSites(NamedTuple):
    """Rows of values at the sites, as two parts. They stay apart because seeds depend on the order of their sum."""

    values: Array
    nugget: Array  # of a sampler that adds its nugget last; zero for any other

    @classmethod
    def without_nugget(cls, values: Array) -> Self:
        return cls(values, np.zeros_like(values))

    @property
    def total(self) -> Array:
        return self.values + self.nugget


class Coupling(Saveable, ABC):
    """The noise of a factor's n sites is its stream `Use.OBSERVATIONS`.

    The first n values are for what the nodes leave open at each site. The next n are kept for measurement errors, and
    the last n are for a nugget that is added last.
    """

    @property
    @abstractmethod
    def error(self) -> float:
        """Of the covariance between the sites and the nodes, over the variance."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal nanoseconds to read and spread one realization."""

    @abstractmethod
    def draw(self, sampler: Sampler, fields: Array, noise: PhiloxNoise) -> AtSites:
        """Write unconditional fields, and return their values at the sites."""

    @abstractmethod
    def spread(self, sampler: Sampler, fields: Array, weights: Array) -> None:
        """Add C Hᵀ times each row of weights to the fields."""

    @abstractmethod
    def times_covariance(self, weights: Array) -> AtSites:
        """H C Hᵀ times each row of weights: what `spread` adds at the sites themselves."""

    @abstractmethod
    def spread_transposed(self, sampler: Sampler, on_nodes: Array) -> Array:
        """H C times each row of weights on the nodes."""

    @abstractmethod
    def draw_transposed(self, sampler: Sampler, on_nodes: Array, on_sites: Array) -> tuple[Array, Array]:
        """From weights on the nodes and on the sites, to weights on the sampler's noise and on that of the sites."""

    def sources(self, weights: Array) -> Array:
        """Hᵀ times each row of weights. Only a factor that is refined needs it."""
        raise NotImplementedError

    def read(self, sampler: Sampler, noise: PhiloxNoise, count: int) -> AtSites:
        """The values that `draw` returns, without the fields. It needs a sampler that makes windows."""
        raise NotImplementedError

    def spread_in(self, box: Box, sampler: Sampler, fields: Array, weights: Array) -> None:
        """As `spread`, for fields that hold the nodes of a box. It needs a sampler that makes windows."""
        raise NotImplementedError

    def with_model(self, problem: Problem | None) -> Self:
        """With the model and the grid, if it evaluates them. A run cannot save these, so None takes them away."""
        return self

    @property
    def model(self) -> Problem | None:
        return None


@dataclass(frozen=True, eq=False)
class NodeCoupling(Coupling):
    """The sites are kriged from the nodes of the field, or from those of a wider domain that the sampler draws."""

    operator: ObservationOperator | SequentialOperator  # H
    cross: Array | None  # the covariances between sites and nodes, where keeping them is the cheaper way
    product: CovarianceProduct | None  # C; not needed with `cross`, or where the operator holds those covariances
    nodes: AnyArray  # the flat index of each site's node, or -1
    twins: AnyArray  # for each site the first at its place, whose nugget it shares
    # Whether H and C act on the wider domain of a `PaddedSampler`. If not, they act on the field's own nodes.
    is_on_wider_domain: bool
    nugget: float = 0.0  # the variance that H and C leave out, and the sampler adds last
    matrix: Array | None = None  # H C Hᵀ, where that is needed and there is no product to give it

    @property
    def error(self) -> float:
        return self.operator.error

    @property
    def cost(self) -> float:
        spreading = _SPREADING_COST * self.operator.nodes if self.cross is None else PRODUCT_COST * self.cross.size
        return self.operator.cost + spreading

    def _padded(self, sampler: Sampler) -> PaddedSampler | None:
        return sampler if self.is_on_wider_domain and isinstance(sampler, PaddedSampler) else None

    def draw(self, sampler: Sampler, fields: Array, noise: PhiloxNoise) -> AtSites:
        site_noise = noise.stream(0, Use.OBSERVATIONS)
        residuals = np.empty((len(fields), len(self.nodes)))
        site_noise.fill(residuals)
        padded = self._padded(sampler)
        if padded is None:
            sampler.sample(fields, noise)
            return AtSites.without_nugget(self.operator(fields, residuals))
        at_sites = AtSites.without_nugget(np.empty_like(residuals))
        for rows in padded.batches(len(fields)):
            wide = padded.draw(fields[rows], noise.skip(rows.start))
            at_sites.values[rows] = self.operator(wide, residuals[rows])
            if self.nugget:
                at_sites.nugget[rows] = self._nuggets(fields[rows], padded.crop(wide), site_noise.skip(rows.start))
        return at_sites

    def _nuggets(self, fields: Array, smooth: Array, site_noise: PhiloxNoise) -> Array:
        """A site has the nugget of its node if it lies on one, and otherwise its own."""
        nuggets = np.empty((len(fields), len(self.nodes)))
        site_noise.fill(nuggets, 2 * len(self.nodes))
        nuggets = math.sqrt(self.nugget) * nuggets[:, self.twins]
        is_node = self.nodes >= 0
        where: Any = (slice(None), *np.unravel_index(self.nodes[is_node], fields.shape[1:]))
        nuggets[:, is_node] = fields[where] - smooth[where]
        return nuggets

    def spread(self, sampler: Sampler, fields: Array, weights: Array) -> None:
        padded = self._padded(sampler)
        for rows in slabs(fields.shape, _VALUES_AT_A_TIME):
            kriged = self._kriged(weights[rows])
            fields[rows] += padded.crop(kriged) if padded else kriged.reshape(-1, *fields.shape[1:])
        if self.nugget:
            is_node = self.nodes >= 0
            np.add.at(fields.reshape(len(fields), -1).T, self.nodes[is_node], self.nugget * weights.T[is_node])

    def _kriged(self, weights: Array) -> Array:
        if self.cross is not None:
            return multiply(weights, self.cross)
        sources = self.sources(weights)
        return self.product(sources) if self.product else sources

    def sources(self, weights: Array) -> Array:
        return self.operator.transposed(weights)

    def times_covariance(self, weights: Array) -> AtSites:
        if self.matrix is not None:
            return AtSites.without_nugget(multiply(weights, self.matrix))
        assert self.product
        values = self.operator.times_covariance(weights, self.product)
        if not self.nugget:
            return AtSites.without_nugget(values)
        return AtSites(values, self.nugget * self._summed_over_twins(weights)[:, self.twins])

    def _summed_over_twins(self, weights: Array) -> Array:
        return np.array([np.bincount(self.twins, row, len(self.twins)) for row in weights])

    def spread_transposed(self, sampler: Sampler, on_nodes: Array) -> Array:
        padded = self._padded(sampler)
        wide = padded.widened(on_nodes) if padded else on_nodes.copy()
        no_noise = np.zeros((len(wide), len(self.nodes)))
        if self.cross is not None:
            on_sites = multiply(self.cross, wide.T).T.copy()
        elif self.product:
            on_sites = self.operator(self.product(wide), no_noise)
        else:
            assert isinstance(self.operator, ObservationOperator)  # its weights are those covariances
            on_sites = self.operator.times_weights(wide)
        if self.nugget:
            is_node = self.nodes >= 0
            on_sites[:, is_node] += self.nugget * on_nodes[:, self.nodes[is_node]]
        return on_sites

    def draw_transposed(self, sampler: Sampler, on_nodes: Array, on_sites: Array) -> tuple[Array, Array]:
        sources, on_residuals = self.operator.adjoint(on_sites)
        on_residuals = np.pad(on_residuals, ((0, 0), (0, len(self.nodes) - on_residuals.shape[1])))
        padded = self._padded(sampler)
        if padded is None:
            return sampler.adjoint(on_nodes + sources), on_residuals
        on_smooth = padded.inner.adjoint(padded.widened(on_nodes) + sources)
        if not self.nugget:
            return on_smooth, on_residuals
        deviation = math.sqrt(self.nugget)
        is_node = self.nodes >= 0
        on_node_nuggets = deviation * on_nodes
        np.add.at(on_node_nuggets.T, self.nodes[is_node], deviation * on_sites.T[is_node])
        on_site_nuggets = self._summed_over_twins(np.where(is_node, 0.0, deviation * on_sites))
        on_site_noise = np.hstack([on_residuals, np.zeros_like(on_residuals), on_site_nuggets])
        return np.hstack([on_smooth, on_node_nuggets]), on_site_noise


@dataclass(frozen=True, eq=False)
class NuggetCoupling(Coupling):
    """For a factor of white noise. A site has the value of its node, or else one of its own."""

    nodes: AnyArray  # the flat index of each site's node, or -1

    @property
    def error(self) -> float:
        return 0.0

    @property
    def cost(self) -> float:
        return 0.0

    def draw(self, sampler: Sampler, fields: Array, noise: PhiloxNoise) -> AtSites:
        sampler.sample(fields, noise)
        values = np.empty((len(fields), len(self.nodes)))
        noise.stream(0, Use.OBSERVATIONS).fill(values)
        is_node = self.nodes >= 0
        values[:, is_node] = fields.reshape(len(fields), -1)[:, self.nodes[is_node]]
        return AtSites.without_nugget(values)

    def spread(self, sampler: Sampler, fields: Array, weights: Array) -> None:
        assert isinstance(sampler, WhiteNoise)
        sampler.put(fields, self.nodes, fields.reshape(len(fields), -1)[:, self.nodes] + weights)

    def times_covariance(self, weights: Array) -> AtSites:
        return AtSites.without_nugget(weights)

    def spread_transposed(self, sampler: Sampler, on_nodes: Array) -> Array:
        assert isinstance(sampler, WhiteNoise)
        nodes = self.nodes if sampler.twins is None else sampler.twins[self.nodes]
        return np.where(self.nodes >= 0, sampler.adjoint(on_nodes)[:, nodes], 0.0)

    def draw_transposed(self, sampler: Sampler, on_nodes: Array, on_sites: Array) -> tuple[Array, Array]:
        is_node = self.nodes >= 0
        on_field = on_nodes.copy()
        on_field[:, self.nodes[is_node]] += on_sites[:, is_node]
        return sampler.adjoint(on_field), np.where(is_node, 0.0, on_sites)
