"""Measuring the covariance error of a conditional field.

At a node, a conditional realization differs from its mean by z − k·v, where z is the unconditional value, v are the
values drawn at the observed places and k are the kriging weights. Under a smooth model both k and the weights that tie
v to the nodes can be huge, so an error that is tiny in z and v need not be tiny in that difference. This compares its
covariance as drawn with the model's, at the nodes where the weights are largest.

The error can grow a millionfold. What a finer level adds to it is found in `level_error.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import Coupling, NuggetCoupling
from ensemble.conditioning.readings import ObservationOperator
from ensemble.core.costs import AFFORDABLE_SET_UP, PRODUCT_COST, SECOND
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.operators.dense import cross_covariance
from ensemble.sampling.joint import factors_of
from ensemble.sampling.sampler import Sampler
from ensemble.sampling.tiled.method import TiledSampler

# The measurement may take this long, unless the fewest nodes take longer.
_BUDGET = 0.2 * SECOND
# Up to the first count of nodes, all are measured if the budget allows. Otherwise a sample within the other two is.
_ALL_NODES = 256
_FEWEST_NODES = 2
_MOST_NODES = 16
# The factor that allows for the nodes that are not measured.
_SAFETY = 2.0
# The model's side costs the square of the places, so only this many, of the largest weights, take part.
_MOST_PLACES = 3000
# Weights on the noise are held for this many values at a time.
_NOISE_AT_A_TIME = 2**22
# Where only windows are made, the sensitive nodes are sought among at most so many, and so many pairs with a site.
_MOST_CANDIDATES = 2048
_MOST_CANDIDATE_PAIRS = 2**21
# Sorting the noise of windows by position makes their transpose cost this many times as much as they do.
_SORTING = 4


class _ReadsWindows(Protocol):
    """What is needed of the coupling of a sampler that makes windows."""

    places: Array

    def positions(self, places: Array) -> list[Array]: ...

    def window_shapes(self) -> list[tuple[int, ...]]: ...

    def drawn_covariance(self, sampler: Sampler, nodes: AnyArray, shares: Array, on_sites: Array) -> Array: ...


@dataclass(frozen=True)
class _Factor:
    number: int
    conditioner: Conditioner
    covariance: Covariance
    grid: Domain
    sampler: Sampler
    sites: Sequence[Array]
    loadings: Array  # its share in each variable, in the units of the observations

    @property
    def coupling(self) -> Coupling:
        return self.conditioner.factor_couplings[self.number]

    @property
    def cost(self) -> float:
        """Of the transpose, for one node."""
        return self.sampler.cost

    @property
    def noise_size(self) -> int:
        """How many weights that takes."""
        return max(self.sampler.noise_size, self.grid.size)

    @property
    def candidates(self) -> AnyArray:
        """The nodes that may be measured."""
        return np.arange(self.grid.size)

    def on_sites(self, weights: Array) -> Array:
        """From weights on the observations."""
        return self.conditioner.readout.transposed(weights)[self.number]

    def in_observations(self, at_sites: Array) -> Array:
        """What these values of its own add to the observations."""
        parts = [np.zeros_like(at_sites)] * len(self.conditioner.structures)
        parts[self.number] = at_sites
        return self.conditioner.readout.combine(parts)

    def kriged(self, weights: Array) -> Array:
        """At the candidates, for one row of weights on the observations."""
        field = np.zeros((1, *self.sampler.shape))
        self.coupling.spread(self.sampler, field, self.on_sites(weights))
        return field.ravel()

    def covariances(self, nodes: AnyArray, variables: AnyArray) -> Array:
        """Its part in the covariance of each variable at its node with the sites."""
        cross = cross_covariance(self.covariance, self.grid, list(self.sites), nodes)
        return np.asarray(self.loadings[variables, None] * cross.T)

    def excess(self, nodes: AnyArray, variables: AnyArray, weights: Array) -> Array:
        """The covariance matrix of its part in each z − k·v as it is drawn, less the model's."""
        on_sites = -self.on_sites(weights)
        order = np.argsort(-np.abs(on_sites).max(axis=0))
        on_sites[:, order[_MOST_PLACES:]] = 0.0
        drawn = self._drawn_covariance(nodes, self.loadings[variables], on_sites)
        kept = order[:_MOST_PLACES]
        shares = np.hstack([np.diag(self.loadings[variables]), on_sites[:, kept]])
        return np.asarray(drawn - shares @ self.covariance.matrix_at(self._positions(nodes, kept)) @ shares.T)

    def _drawn_covariance(self, nodes: AnyArray, shares: Array, on_sites: Array) -> Array:
        on_nodes = np.zeros((len(nodes), self.grid.size))
        on_nodes[np.arange(len(nodes)), nodes] = shares
        on_streams = self.coupling.draw_transposed(self.sampler, on_nodes, on_sites)
        return np.asarray(sum(rows @ rows.T for rows in on_streams))

    def _positions(self, nodes: AnyArray, sites: AnyArray) -> list[Array]:
        """Of these nodes, and then of these sites."""
        sides = zip(self.grid.positions(nodes), self.sites, strict=True)
        return [np.concatenate([of_nodes, of_sites[sites]]) for of_nodes, of_sites in sides]


class _WindowFactor(_Factor):
    """One that is never made whole. Nothing here grows with the grid."""

    @property
    def _windows(self) -> _ReadsWindows:
        return cast(_ReadsWindows, self.coupling)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [(1,) * self.grid.ndim, *self._windows.window_shapes()]

    @property
    def cost(self) -> float:
        return _SORTING * sum(map(self.sampler.window_cost, self._shapes))

    @property
    def noise_size(self) -> int:
        return sum(map(cast(TiledSampler, self.sampler).window_noise, self._shapes))

    @cached_property
    def candidates(self) -> AnyArray:
        """The corners, and nodes at all distances from the sites: from one step to the size of the grid."""
        shape = np.array(self.grid.shape)
        places = self._windows.places
        count = min(_MOST_CANDIDATES, _MOST_CANDIDATE_PAIRS // len(places))
        if self.grid.size <= count:
            return np.arange(self.grid.size)
        chance = np.random.default_rng(0)
        starts = places[chance.integers(len(places), size=count)].clip(0, shape - 1)
        offsets = shape ** chance.random((count, 1)) * chance.normal(size=starts.shape)
        corners = np.indices((2,) * len(shape)).reshape(len(shape), -1).T * (shape - 1)
        nodes = np.vstack([corners, np.rint(starts + offsets).astype(int)])
        return np.unique(np.ravel_multi_index(tuple(nodes.T), self.grid.shape, mode="clip"))

    @cached_property
    def _with_candidates(self) -> Array:
        return self._with_sites(self.candidates)

    def _places_of(self, nodes: AnyArray) -> Array:
        return np.column_stack(np.unravel_index(nodes, self.grid.shape)).astype(float)

    def _with_sites(self, nodes: AnyArray) -> Array:
        """A row of covariances for each node."""
        of_nodes = [axis[:, None] for axis in self._windows.positions(self._places_of(nodes))]
        return self.covariance.between(of_nodes, self._windows.positions(self._windows.places))

    def kriged(self, weights: Array) -> Array:
        return np.asarray(self._with_candidates @ self.on_sites(weights)[0])

    def covariances(self, nodes: AnyArray, variables: AnyArray) -> Array:
        return np.asarray(self.loadings[variables, None] * self._with_sites(nodes))

    def _drawn_covariance(self, nodes: AnyArray, shares: Array, on_sites: Array) -> Array:
        return self._windows.drawn_covariance(self.sampler, nodes, shares, on_sites)

    def _positions(self, nodes: AnyArray, sites: AnyArray) -> list[Array]:
        return self._windows.positions(np.vstack([self._places_of(nodes), self._windows.places[sites]]))


def with_magnified_error(
    conditioner: Conditioner,
    sampler: Sampler,
    models: Sequence[Covariance],
    grid: Domain,
    sites: Sequence[Array],
    variance: float,
) -> Conditioner:
    """With the largest error of the conditional covariance. `models` has that of each structure."""
    factors = _factors(conditioner, sampler, models, grid, sites)
    inexact = [factor for factor in factors if not isinstance(factor.coupling, NuggetCoupling)]
    if not inexact:
        return conditioner
    data = conditioner.data
    variable_count = len(factors[0].loadings)
    solving_cost = PRODUCT_COST * conditioner.system.whitening.size
    each = conditioner.cost + sum(factor.cost for factor in inexact) + solving_cost
    if sampler.makes_windows and _FEWEST_NODES * each * variable_count > AFFORDABLE_SET_UP:
        return conditioner
    affordable = _BUDGET / (2 * each * variable_count)
    is_whole = grid.size <= min(affordable, _ALL_NODES) and not sampler.makes_windows
    count = int(np.clip(affordable, _FEWEST_NODES, _MOST_NODES))
    nodes = np.arange(grid.size) if is_whole else _sensitive_nodes(conditioner, inexact, count)
    variables = np.tile(np.arange(variable_count), len(nodes))
    nodes = np.repeat(nodes, variable_count)

    # The terms of a trend are taken at their mean over the observations, which is exact for an unknown constant.
    is_alike = data.variables == variables[:, None]
    terms = is_alike @ data.terms.T / np.maximum(is_alike.sum(axis=1, keepdims=True), 1)
    covariances = conditioner.readout.combine([factor.covariances(nodes, variables) for factor in factors])
    weights = conditioner.solve_transposed(covariances, terms)

    unseen = _of_turning_models(factors, variables, weights)
    worst = 0.0
    noise_size = max(factor.noise_size for factor in inexact)
    for rows in slabs((len(nodes), noise_size), _NOISE_AT_A_TIME):
        excess = sum(factor.excess(nodes[rows], variables[rows], weights[rows]) for factor in inexact)
        worst = max(worst, unseen + float(np.abs(excess).max()))
    error = (1.0 if is_whole else _SAFETY) * worst / variance
    is_magnified = error > max(conditioner.coupling_error, sampler.covariance_error)
    return replace(conditioner, magnified_error=error) if is_magnified else conditioner


def _of_turning_models(factors: Sequence[_Factor], variables: AnyArray, weights: Array) -> float:
    """Such a model gives the covariance that is drawn, so its error does not show above. This allows for it."""
    total = np.zeros(len(weights))
    for factor in factors:
        model = factor.covariance.as_turning
        if model:
            squares = factor.loadings[variables] ** 2 + (factor.on_sites(weights) ** 2).sum(axis=1)
            total += model.variance * max(factor.sampler.covariance_error, factor.coupling.error) * squares
    return float(total.max())


def _factors(
    conditioner: Conditioner, sampler: Sampler, models: Sequence[Covariance], grid: Domain, sites: Sequence[Array]
) -> list[_Factor]:
    factors = factors_of(sampler)
    loadings = np.ones((1, 1)) if factors.loadings is None else factors.loadings
    in_units = loadings.T / conditioner.readout.units(np.arange(len(loadings)))
    kind = _WindowFactor if sampler.makes_windows else _Factor
    return [
        kind(number, conditioner, models[structure], grid, factors.samplers[number], sites, in_units[number])
        for number, structure in enumerate(factors.structures)
    ]


def _sensitive_nodes(conditioner: Conditioner, factors: Sequence[_Factor], count: int) -> AnyArray:
    """Those where kriged noise is largest: white noise at the observations and at the nodes, by turns."""
    chance = np.random.default_rng(0)
    observations = len(conditioner.nodes)
    candidates = factors[0].candidates
    if conditioner.system.iterative:  # it is slow to converge on noise, so the nodes are those beside some observations
        chosen = chance.choice(observations, min(count, observations), replace=False)
        largest = [np.abs(factors[0].kriged(np.eye(1, observations, index))).argmax() for index in chosen]
        return np.unique(candidates[largest])
    is_free = ~np.isin(candidates, conditioner.nodes[conditioner.data.errors == 0])
    largest = []
    for turn in range(count):
        factor = factors[turn // 2 % len(factors)]
        noise = _read_white_noise(factor, chance) if turn % 2 else chance.normal(size=(1, observations))
        kriged = np.abs(factor.kriged(conditioner.solve(noise)[0]))
        largest.append(np.argmax(np.where(is_free, kriged, 0.0)))
        is_free[largest[-1]] = False
    return np.unique(candidates[largest])


def _read_white_noise(factor: _Factor, chance: np.random.Generator) -> Array:
    """Large for the observations that have large weights on the nodes."""
    operator: ObservationOperator = cast(Any, factor.coupling).operator  # all but that of white noise have one
    at_sites = operator(chance.normal(size=(1, operator.nodes)), np.zeros((1, len(factor.sites[0]))))
    return factor.in_observations(at_sites)
