"""Weighted draws from a density of a few parameters, by importance sampling that adapts.

The first proposal is Student's t around the mode. Each later one has the weighted mean and covariance of the points so
far, and every point is weighed against the mixture of all proposals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import linalg, optimize, special

from ensemble.numerics.arrays import Array

# Of the proposals. Their heavy tails keep the weights bounded.
_FREEDOM = 4
# A round has this many points, and so many more for each parameter.
_ROUND = 60
_ROUND_FOR_EACH = 20
# What stands for a logarithm of zero in the search for the mode.
_IMPOSSIBLE = 1e12
# The differences for the curvature start with this step, and no parameter is taken to be wider than the second figure.
_FIRST_STEP = 0.05
_WIDEST = 1.5
_STEP_TRIALS = 6

LogDensity = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class _Proposal:
    centre: Array
    factor: Array  # lower triangular
    count: int

    def draw(self, chance: np.random.Generator) -> Array:
        normal = chance.standard_normal((self.count, len(self.centre))) @ self.factor.T
        return np.asarray(self.centre + normal / np.sqrt(chance.chisquare(_FREEDOM, (self.count, 1)) / _FREEDOM))

    def log_intensity(self, points: Array) -> Array:
        white = linalg.solve_triangular(self.factor, (points - self.centre).T, lower=True)
        shape = -(_FREEDOM + len(self.centre)) / 2 * np.log1p((white**2).sum(axis=0) / _FREEDOM)
        return np.asarray(shape + math.log(self.count) - np.log(self.factor.diagonal()).sum())


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    points: Array
    log_densities: Array
    proposals: tuple[_Proposal, ...]
    weights: Array  # they sum to 1

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros((0, size)), np.zeros(0), (), np.zeros(0))

    @property
    def effective_count(self) -> float:
        """The number of independent draws that they are worth."""
        return float(1 / np.sum(self.weights**2)) if len(self.weights) else 0.0

    def grown(
        self, log_density: LogDensity, start: tuple[Array, Array], chance: np.random.Generator, aim: float, most: int
    ) -> Self:
        """Until they are worth `aim` draws, or `most` have been proposed. `start` is a mode and a covariance."""
        sample = self
        while sample.effective_count < aim and sum(proposal.count for proposal in sample.proposals) < most:
            sample = sample._with_round(log_density, sample._next_proposal(*start), chance)
        return sample

    def _next_proposal(self, centre: Array, covariance: Array) -> _Proposal:
        size = len(centre)
        if len(self.points) > size:
            # Too few points carry the weight at first, so it is spread over more, and the last shape still counts.
            weights = self.weights
            enough = min(4.0 * size, np.count_nonzero(weights) / 2)
            while 1 / np.sum(weights**2) < enough:
                weights = weights**0.7 / np.sum(weights**0.7)
            trust = 1 / (1 + size * np.sum(weights**2))
            centre = weights @ self.points
            last = self.proposals[-1].factor
            spread = (weights * (self.points - centre).T) @ (self.points - centre)
            covariance = trust * spread + (1 - trust) * last @ last.T
        count = max(_ROUND + _ROUND_FOR_EACH * size, len(self.points) // 4)
        return _Proposal(centre, linalg.cholesky(covariance, lower=True), count)

    def _with_round(self, log_density: LogDensity, proposal: _Proposal, chance: np.random.Generator) -> Self:
        drawn = proposal.draw(chance)
        values = np.array([log_density(point) for point in drawn])
        points = np.vstack([self.points, drawn[np.isfinite(values)]])
        values = np.append(self.log_densities, values[np.isfinite(values)])
        proposals = (*self.proposals, proposal)
        if not len(points):
            return replace(self, proposals=proposals)
        proposed = special.logsumexp([item.log_intensity(points) for item in proposals], axis=0)
        weights = special.softmax(values - proposed)
        return replace(self, points=points, log_densities=values, proposals=proposals, weights=weights)

    def resampled(self, count: int, chance: np.random.Generator) -> Array:
        """Systematically, so that a point is taken twice only if it has more than one draw's weight."""
        order = chance.permutation(len(self.points))
        marks = (np.arange(count) + chance.random()) / count
        chosen = np.searchsorted(np.cumsum(self.weights[order]), marks).clip(max=len(order) - 1)
        return np.asarray(self.points[order[chance.permutation(chosen)]])


def mode_of(log_density: LogDensity, start: Array, lower: Array, upper: Array) -> Array:
    def objective(point: Array) -> float:
        return min(-log_density(point), _IMPOSSIBLE)

    options = {"maxiter": 40, "ftol": 1e-7, "gtol": 0.05, "eps": 1e-5}
    bounds = optimize.Bounds(lower, upper)
    inside = np.clip(start, lower, upper)
    return np.asarray(optimize.minimize(objective, inside, method="L-BFGS-B", bounds=bounds, options=options).x)  # type: ignore[call-overload]


def spread_at(log_density: LogDensity, mode: Array, lower: Array, upper: Array) -> Array:
    """A covariance from the curvature, over steps of about one standard deviation. The mode may lie on a bound."""

    def value(point: Array) -> float:
        return min(-log_density(point), _IMPOSSIBLE)

    size = len(mode)
    widest = np.minimum(_WIDEST, (upper - lower) / 2.5)
    steps = np.minimum(_FIRST_STEP, widest)
    signs = np.where(upper - mode > mode - lower, 1.0, -1.0)
    least = value(mode)
    for axis, unit in enumerate(np.eye(size)):
        for _ in range(_STEP_TRIALS):
            rise = value(mode + signs[axis] * steps[axis] * unit) - least
            factor = float(np.clip(math.sqrt(0.5 / max(rise, 1e-9)), 0.05, 5))
            steps[axis] = min(factor * steps[axis], widest[axis])
            if 0.5 < factor < 2 or steps[axis] == widest[axis]:
                break
    moves = np.diag(signs * steps)
    rises = np.array([value(mode + move) for move in moves]) - least
    curvature = np.diag(2 * np.maximum(rises, 0.5))
    for i, j in combinations(range(size), 2):
        mixed = value(mode + moves[i] + moves[j]) - least - rises[i] - rises[j]
        limit = math.sqrt(curvature[i, i] * curvature[j, j])
        curvature[i, j] = curvature[j, i] = np.clip(mixed, -limit, limit)
    strengths, directions = np.linalg.eigh(curvature)
    in_units = directions.T * signs * steps
    # No direction may be wider than the parameters' own ranges.
    least_strengths = ((in_units / widest) ** 2).sum(axis=1)
    return np.asarray(in_units.T / np.maximum(np.abs(strengths), least_strengths) @ in_units)
