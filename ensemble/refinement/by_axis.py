"""Refining a separable covariance one axis after the other.

A covariance is separable if it is a product of one factor for each axis. A new node then depends only on the old nodes
of its own grid line. It is their kriging estimate plus a kriging error, which is correlated from line to line as the
field is. Under the exponential only the two neighbours have weight (the Markov property), and the errors come from a
first-order autoregressive filter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import EPSILON, Array
from ensemble.numerics.jit import kernel
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply_axis
from ensemble.operators.dense import cholesky_factor, product_error
from ensemble.operators.eigen_kriging import EigenKriging, krige
from ensemble.refinement.subdivision import Subdivision
from ensemble.sampling.arma.cascade import CascadeSampler, cascade
from ensemble.sampling.dense.stepwise import StepwiseSampler
from ensemble.sampling.sampler import Sampler


@dataclass(frozen=True, eq=False)
class AxisStep(Saveable):
    """Halves the spacing along one array axis."""

    axis: int
    residual: Sampler  # draws the kriging errors at the new nodes
    # Under the exponential, the weight of a new node's two neighbours, for each gap; the last serves all later gaps.
    # Under any other model it is zero, and `kriging` has the weights.
    neighbours: Array
    kriging: EigenKriging | None = None

    def __call__(self, coarse: Array, noise: PhiloxNoise) -> Array:
        middles = np.empty((len(coarse), *self.residual.shape))
        self.residual.fill(middles, noise)
        if self.kriging:
            middles += self.kriging.means(coarse, self.axis + 1)
        before = coarse.shape[: self.axis + 1]
        nodes = coarse.shape[self.axis + 1]
        after = coarse.shape[self.axis + 2 :]
        fine = np.empty((*before, 2 * nodes - 1, *after))
        lines = (values.reshape(math.prod(before), -1, math.prod(after)) for values in (coarse, middles, fine))
        _interleave(*lines, self.neighbours)  # type: ignore[call-arg]
        return fine


@dataclass(frozen=True, eq=False)
class AxisSubdivision(Subdivision):
    """Makes one level, by a step along each axis."""

    stored_as = "AxisStage"

    steps: tuple[AxisStep, ...]

    def refine(self, coarse: Array, noise: PhiloxNoise, level: int, count: int) -> list[Array]:
        for step in self.steps:
            coarse = step(np.ascontiguousarray(coarse), noise.stream(level + 1, Use.AXES + step.axis))
        return [coarse]

    @property
    def cost(self) -> float:
        costs = []
        for step in self.steps:
            rank = len(step.kriging.whitening) if step.kriging else 0
            costs.append(step.residual.cost + step.residual.size * (2 + 2 * PRODUCT_COST * rank))
        return sum(costs)

    def misfit(self, coarse: Array) -> tuple[Array, int]:
        """The mean distance of single grid lines, along the axis that fits worst, scaled to the longest line."""
        worst = np.zeros(len(coarse))
        longest = max(coarse.shape[1:])
        for step in self.steps:
            axis = step.axis + 1
            if step.kriging:
                white = multiply_axis(step.kriging.whitening, coarse, axis)
                rest = coarse - multiply_axis(step.kriging.colouring, white, axis)
                squares = (white**2).sum(axis=axis) + (rest**2).sum(axis=axis) / step.kriging.floor
            else:
                assert isinstance(step.residual, CascadeSampler)
                spread = step.residual.recursions[step.axis][:, 1]
                deviation = math.prod(rows[0, 1] for i, rows in enumerate(step.residual.recursions) if i != step.axis)
                gaps = np.moveaxis(coarse, axis, -1)
                # With a the fine coefficient, the neighbours' weight is a / (1 + a²) and the coarse coefficient a².
                a = 2 * step.neighbours / (1 + np.sqrt(np.maximum(1 - 4 * step.neighbours**2, 0)))
                innovations = (gaps[..., 1:] - a**2 * gaps[..., :-1]) / (deviation * spread * (1 + a**2))
                squares = (innovations**2).sum(axis=-1)
            worst = np.maximum(worst, squares.reshape(len(coarse), -1).mean(axis=1) * longest / coarse.shape[axis])
        return worst, longest


def markov_subdivision(factors: Sequence[Any], coarse: Domain, error: float) -> AxisSubdivision:
    """For the separable exponential. `error` is the covariance error of the coarse level."""
    fine = coarse.refined()
    before = cascade(factors, coarse)
    after = cascade(factors, fine)
    steps = []
    for axis in reversed(range(coarse.ndim)):
        if coarse.shape[axis] > 1:
            rows = after.recursions[axis]
            a, b = rows[1::2].T
            independent = np.column_stack([np.zeros_like(a), b / np.sqrt(1 + a * a)])
            shape = (*coarse.shape[:axis], coarse.shape[axis] - 1, *fine.shape[axis + 1 :])
            recursions = (*before.recursions[:axis], independent, *after.recursions[axis + 1 :])
            steps.append(AxisStep(axis, CascadeSampler("arma", shape, 0.0, recursions), a / (1 + a * a)))
    # The neighbours' weights sum to less than one, so the coarse level's error does not grow.
    return AxisSubdivision("markov", (error + after.covariance_error,), tuple(steps))


def separable_subdivision(
    lines: list[tuple[Covariance, Domain]], sampled: list[Array], tolerance: float
) -> tuple[AxisSubdivision, list[Array]]:
    """`sampled` has the coarse level's real covariance matrix along each axis. Also returns the fine level's."""
    coarse_factors = [cholesky_factor(covariance, line).T for covariance, line in lines[:-1]]
    fine_factors = [np.empty(0), *(cholesky_factor(covariance, line.refined()).T for covariance, line in lines[1:])]
    steps = []
    errors = []
    results = list(sampled)
    for axis, (covariance, line) in reversed(list(enumerate(lines))):
        wanted = covariance.matrix(line.refined())
        if line.size > 1:
            is_coarse = np.arange(len(wanted)) % 2 == 0
            kriging, residual, results[axis] = krige(wanted, is_coarse, sampled[axis], tolerance / len(lines))
            factors = tuple(map(np.ascontiguousarray, (*coarse_factors[:axis], residual, *fine_factors[axis + 1 :])))
            sampler = StepwiseSampler("stepwise", tuple(map(len, factors)), 0.0, factors)
            steps.append(AxisStep(axis, sampler, np.zeros(1), kriging))
        errors.append(np.abs(results[axis] - wanted).max() / wanted.diagonal().max() + 512 * EPSILON)
    return AxisSubdivision("by axis", (product_error(errors),), tuple(steps)), results


@kernel
def _interleave(coarse: Array, middles: Array, fine: Array, neighbours: Array) -> None:
    last = len(neighbours) - 1
    for outer in range(len(coarse)):
        old = coarse[outer]
        new = middles[outer]
        out = fine[outer]
        out[-1] = old[-1]
        if old.shape[1] == 1:
            for i in range(len(new)):
                out[2 * i, 0] = old[i, 0]
                out[2 * i + 1, 0] = new[i, 0] + neighbours[min(i, last)] * (old[i, 0] + old[i + 1, 0])
        else:
            for i in range(len(new)):
                weight = neighbours[min(i, last)]
                for k in range(old.shape[1]):
                    out[2 * i, k] = old[i, k]
                for k in range(old.shape[1]):
                    out[2 * i + 1, k] = new[i, k] + weight * (old[i, k] + old[i + 1, k])
