"""Sampling a model whose direction varies. The model itself holds the linear map (see `covariances/turning`)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.costs import FOURIER_COST
from ensemble.core.saving import Saveable
from ensemble.covariances.turning.linear_map import TurningMap
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import GivenNoise, Noise
from ensemble.sampling.multiscale.strips import StripSampler, strip_order, suits_strips
from ensemble.sampling.sampler import Problem, Sampler

# The fused FFT pays from a torus of this many points on. It needs a copy of the roots, which may take 1 GB.
_FEWEST_IN_STRIPS = 2**16
_MOST_ROOTS_IN_STRIPS = 2**27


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
        return 48 * self.noise_size + (8 * self.linear.roots.values.size if self._takes_strips else 0)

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
            np.multiply(self._apply(values)[:, : self.size], math.sqrt(self.variance), out=flat[rows])

    @property
    def _takes_strips(self) -> bool:
        roots = self.linear.roots
        is_worthwhile = self.noise_size > _FEWEST_IN_STRIPS and roots.values.size <= _MOST_ROOTS_IN_STRIPS
        return is_worthwhile and suits_strips(roots.sizes) and min(self.linear.window) > 1

    @cached_property
    def _strip_samplers(self) -> list[StripSampler]:
        roots = self.linear.roots
        return [StripSampler(self.name, self.linear.window, 0.0, roots.sizes, root) for root in roots.values]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_strip_samplers"}

    def _apply(self, noise: Array) -> Array:
        if not self._takes_strips:
            return self.linear.apply(noise)
        on_torus, residual = np.hsplit(noise, [self.linear.torus_noise_size])
        return self.linear.combine(self._by_strips(on_torus), residual)

    def _by_strips(self, noise: Array) -> Iterator[Array]:
        """The same stationary fields by the fused FFT, which is twice as fast and takes its noise in another order."""
        deviations = self.linear.deviations
        sizes = self.linear.roots.sizes
        scaled = noise.reshape(len(noise), len(deviations), -1) * deviations[:, None]
        in_strips = GivenNoise(strip_order(scaled, sizes).reshape(len(noise), -1))
        stationary = np.empty((len(noise), *self.linear.window))
        for sampler in self._strip_samplers:
            sampler.fill(stationary, in_strips)
            yield stationary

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
