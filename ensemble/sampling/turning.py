"""Sampling a model whose direction varies. The model itself holds the linear map (see `covariances/turning`)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import FOURIER_COST
from ensemble.core.saving import Saveable
from ensemble.covariances.turning.linear_map import TurningMap
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import Noise
from ensemble.sampling.sampler import Problem, Sampler


@dataclass(frozen=True, eq=False, repr=False)
class TurningSampler(Sampler):
    """Its shape is the grid's, or else flat, for the nodes and then the observed places between them."""

    linear: TurningMap
    variance: float

    @property
    def noise_size(self) -> int:
        return self.linear.noise_size

    @property
    def cost(self) -> float:
        return FOURIER_COST * len(self.linear.roots) * self.noise_size

    @property
    def scratch_bytes(self) -> int:
        return 48 * self.noise_size

    @property
    def error_kind(self) -> str:
        return "measured"

    @property
    def choices(self) -> dict[str, Any]:
        return {"angles": len(self.linear.roots), "torus": list(self.linear.roots.sizes[::-1])}

    def fill(self, out: Array, noise: Noise) -> None:
        flat = out.reshape(len(out), -1)
        for rows in self.linear.batches(len(out)):
            values = np.empty((rows.stop - rows.start, self.noise_size))
            noise.skip(rows.start).fill(values)
            np.multiply(self.linear.apply(values)[:, : self.size], math.sqrt(self.variance), out=flat[rows])

    def adjoint(self, values: AnyArray) -> Array:
        noise = np.empty((len(values), self.noise_size))
        for rows in self.linear.batches(len(values)):
            weights = np.zeros((rows.stop - rows.start, self.linear.size))
            weights[:, : self.size] = math.sqrt(self.variance) * values[rows].reshape(len(weights), -1)
            noise[rows] = self.linear.adjoint(weights)
        return noise


@dataclass(frozen=True, eq=False)
class TurningProduct(Saveable):
    """Multiplies by the covariance matrix of the first `size` values of a linear map."""

    linear: TurningMap
    variance: float
    size: int

    def __call__(self, weights: Array) -> Array:
        padded = np.zeros((len(weights), self.linear.size))
        padded[:, : self.size] = weights.reshape(len(weights), -1)
        return self.variance * self.linear(padded)[:, : self.size].reshape(weights.shape)


def turning_sampler(problem: Problem, with_places: bool = False) -> TurningSampler:
    model = problem.covariance.as_turning
    expansion = model.expansion
    shape = (expansion.linear.size,) if with_places else problem.grid.shape
    return TurningSampler("turning", shape, expansion.error, expansion.linear, model.variance)
