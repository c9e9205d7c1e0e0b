"""Sampling on a wider grid, so that every observation has nodes all around it.

By an edge, or under a nugget, no box of nodes screens the rest, and a place between nodes needs weights on them all.
On a large grid it is cheaper to sample past the edges, read the places from that field, and add the nugget last.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.conditioning.node_kriging import BOXES, NodeKriging
from ensemble.conditioning.on_torus import torus_operator, torus_sampler
from ensemble.conditioning.readings import ObservationOperator, SequentialOperator, observation_operator
from ensemble.core.costs import FEW_PAIRS, MOST_PADDED_NODES, PADDED_NODES, PADDING_GROWTH, UNPADDED_NODES
from ensemble.covariances.covariance import Covariance
from ensemble.domains.axis import Axis
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import EPSILON, AnyArray, Array
from ensemble.numerics.torus import fast_size
from ensemble.operators.lattice import Lattice
from ensemble.operators.products import CovarianceProduct, covariance_product
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Problem, Sampler


@dataclass(frozen=True, eq=False)
class Padding:
    problem: Problem  # of the wider grid, without the nugget
    shape: tuple[int, ...]
    corner: tuple[int, ...]
    nugget: float
    operator: ObservationOperator | SequentialOperator
    product: CovarianceProduct | None
    torus: Sampler | None = None  # the only sampler that the readout suits
    picks: tuple[AnyArray, ...] = ()
    cross: Array | None = None  # the covariances between the observations and the wider domain's nodes
    skipped_cost: float = 0.0  # nominal nanoseconds of set-up that a draft has left out

    def sampler(self, inner: Sampler) -> PaddedSampler:
        inner = self.torus or inner
        return PaddedSampler(
            inner.name, self.shape, inner.covariance_error, inner, self.corner, self.nugget, self.picks
        )


def goes_past_the_nodes(covariance: Covariance) -> bool:
    """Whether a field with this covariance can be sampled on a wider domain, and without its nugget."""
    return bool(covariance.is_stationary and covariance.split_nugget()[0] and covariance.is_known_between_nodes)


def padding_for(problem: Problem, places: list[Array]) -> Padding | None:
    """None where the grid's own nodes serve better. The readout's error may be above the tolerance."""
    covariance = problem.covariance
    grid = problem.grid
    if not grid.steps or min(grid.shape) == 1 or covariance.markov_factors(grid.ndim):
        return None
    between = int((grid.nodes_at(places) < 0).sum())
    if not between or (between * grid.size <= FEW_PAIRS and grid.size <= UNPADDED_NODES):
        return None
    has_other_way = NodeKriging(covariance, grid, 0.0, 0.0).can_use_all_nodes(between)
    most_nodes = max(PADDING_GROWTH * grid.size, PADDED_NODES if has_other_way else MOST_PADDED_NODES)
    smooth, nugget = covariance.split_nugget()
    assert smooth
    widening = _Widening(problem, grid, smooth, nugget, places, most_nodes)
    padding = (widening.on_torus() if covariance.has_finite_range else None) or widening.in_boxes()
    return None if padding and padding.operator.error > problem.tolerance and has_other_way else padding


class _Widening:
    """The grid and the places, with the axes in the arrays' order and distances in steps."""

    def __init__(
        self, problem: Problem, grid: Domain, smooth: Covariance, nugget: float, places: list[Array], most_nodes: int
    ) -> None:
        self.problem = problem
        self.grid = grid
        self.smooth = smooth
        self.nugget = nugget
        self.places = places
        self.most_nodes = most_nodes
        self.lattice = Lattice.of(smooth, grid)
        sides = zip(places, grid.axes.values(), self.lattice.steps, strict=True)
        self.steps = np.column_stack([(place - axis.start) / step for place, axis, step in sides][::-1])
        self.tied = self._tied()

    def _tied(self) -> AnyArray:
        """Which places are correlated with the grid, directly or through others. The rest need no nodes around them."""
        reach = self.lattice.reach(1e-3 * self.problem.tolerance)
        tied = np.zeros(len(self.steps), bool)
        while True:
            first, last = self._bounds(tied, reach)
            near = np.asarray(((first <= self.steps) & (self.steps <= last)).all(axis=1))
            if near.sum() == tied.sum():
                return tied
            tied = near

    def _bounds(self, chosen: AnyArray, margin: Any = 0) -> tuple[AnyArray, AnyArray]:
        """The first and the last node of a box around the grid and those places."""
        inside = np.vstack([self.steps[chosen], np.zeros(self.grid.ndim), np.subtract(self.grid.shape, 1)])
        return np.floor(inside.min(axis=0) - margin), np.ceil(inside.max(axis=0) + margin)

    def _wide(self, first: AnyArray, sizes: Sequence[int]) -> Problem:
        sides = zip(self.grid.axes.items(), self.lattice.steps, first[::-1], sizes[::-1], strict=True)
        axes: dict[str, Any] = {
            name: Axis(size, axis.start + float(start) * step, step) for (name, axis), step, start, size in sides
        }
        return replace(self.problem, covariance=self.smooth, grid=Grid(**axes), given=None)

    def on_torus(self) -> Padding | None:
        first, last = self._bounds(self.tied)
        sizes = tuple(map(fast_size, last - first + 1 + self.lattice.reach(EPSILON**2)))
        if math.prod(sizes) > self.most_nodes:
            return None
        operator = torus_operator(self.lattice, sizes, self.steps - first, self.tied)
        if operator is None or operator.error > 0.01 * self.problem.tolerance:
            return None
        problem = replace(self.problem, covariance=self.smooth, given=None)
        corner = tuple(map(int, -first))
        sampler = torus_sampler(self.lattice, sizes)
        return Padding(problem, self.grid.shape, corner, self.nugget, operator, None, sampler)

    def in_boxes(self) -> Padding | None:
        margin = BOXES[self.grid.ndim - 1][-1] // 2 + 1
        around = self.steps[self.tied]
        first = np.floor((around - margin).min(axis=0, initial=0))
        last = np.ceil(np.maximum((around + margin).max(axis=0, initial=0), np.subtract(self.grid.shape, 1)))
        sizes = list(map(int, last - first + 1))
        if math.prod(sizes) > self.most_nodes:
            return None
        wide = self._wide(first, sizes)
        product = covariance_product(self.smooth, wide.grid)
        stencils = NodeKriging(self.smooth, wide.grid, self.problem.variance, self.problem.tolerance)
        operator = observation_operator(stencils, self.places, lambda: product, stencils.boxes())
        return Padding(wide, self.grid.shape, tuple(map(int, -first)), self.nugget, operator, product)
