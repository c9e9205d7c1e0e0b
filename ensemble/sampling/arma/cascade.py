"""The AR(1) cascade for the separable exponential covariance (Zhu et al. 2023, §4.1).

Along each axis, f[i] = a f[i-1] + sqrt(1 - a²) w[i] with a = exp(-gap / length). It starts with f[0] = w[0], which
is the stationary state, so the field is exact from its first node and needs no burn-in.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import RECURSION_COST
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import CACHED_VALUES, Array, spans
from ensemble.numerics.noise import Noise
from ensemble.numerics.recursions import recurse, recurse_transposed
from ensemble.operators.separable import markov_recursions
from ensemble.sampling.sampler import Sampler


@dataclass(frozen=True, eq=False, repr=False)
class CascadeSampler(Sampler):
    """Runs a first-order autoregressive filter over white noise along each axis in turn."""

    shown_attributes = ("coefficients",)

    # For each array axis, the rows (a, b) of f[i] = a f[i-1] + b w[i]. The last row serves all later nodes.
    recursions: tuple[Array, ...]

    @property
    def noise_size(self) -> int:
        return self.size

    @property
    def cost(self) -> float:
        return RECURSION_COST * self.size

    @property
    def coefficients(self) -> list[tuple[Array, Array]]:
        """(b, a) along x, y, z, as `scipy.signal.lfilter` takes them. An uneven axis has one row for each gap."""
        coefficients = []
        for recursion in self.recursions[::-1]:
            rows = recursion[1:] if len(recursion) > 2 else recursion[1]
            denominator = np.stack([np.ones_like(rows[..., 0]), -rows[..., 0]], axis=-1)
            coefficients.append((rows[..., 1:], denominator))
        return coefficients

    @property
    def choices(self) -> dict[str, Any]:
        return {"order": [1] * len(self.shape)}

    def fill(self, out: Array, noise: Noise) -> None:
        layers = self.shape[0]
        layer_size = self.size // layers
        for first, last in spans(0, len(out), max(1, CACHED_VALUES // self.size)):
            fields = out[first:last].reshape(last - first, layers, layer_size)
            # With smaller slabs, threads would spend their time waiting for Python's global lock.
            for start, stop in spans(0, layers, max(1, 4 * CACHED_VALUES // layer_size)):
                slab = fields[:, start:stop].reshape(last - first, -1)
                noise.skip(first).fill(slab, start * layer_size)
                for axis in range(len(self.shape) - 1, 0, -1):
                    lines = slab.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :]))
                    recurse(lines, self.recursions[axis], 0, self.shape[axis])
                recurse(fields, self.recursions[0], start, stop)

    def adjoint(self, values: Array) -> Array:
        noise = np.array(values.reshape(len(values), -1), float, order="C")
        for axis, recursion in enumerate(self.recursions):
            recurse_transposed(noise.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :])), recursion)
        return noise


def cascade(factors: Sequence[Any], grid: Domain) -> CascadeSampler:
    recursions, error = markov_recursions(factors, grid)
    return CascadeSampler("arma", grid.shape, error, recursions)
