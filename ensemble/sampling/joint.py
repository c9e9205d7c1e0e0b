"""Several variables as mixtures of independent fields, the factors (Journel and Huijbregts 1978, section VII.A).

A structure whose matrix is A Aᵀ has one factor for each column of A. All its factors share one ordinary sampler.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.costs import NOISE_COST
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import GivenNoise, Noise, PhiloxNoise
from ensemble.numerics.products import multiply
from ensemble.sampling.sampler import Sampler

# The purposes of a factor's noise start at a multiple of this, which is above all those of a single field.
_PURPOSES_OF_A_FACTOR = 2**22
MOST_FACTORS = 500


def factor_noise(noise: PhiloxNoise, factor: int) -> PhiloxNoise:
    return noise.stream(0, factor * _PURPOSES_OF_A_FACTOR)


@dataclass(frozen=True, eq=False, repr=False)
class WhiteNoise(Sampler):
    """The sampler of a nugget of variance 1."""

    twins: AnyArray | None  # where nodes coincide, as at a pole: for each node the first at its place

    @classmethod
    def on(cls, grid: Domain) -> Self:
        twins = None
        if not grid.axes:
            rows = np.column_stack(grid.positions())
            _, firsts, places = np.unique(rows, axis=0, return_index=True, return_inverse=True)
            twins = firsts[places.ravel()] if len(firsts) < grid.size else None
        return cls("nugget", grid.shape, 0.0, twins)

    @property
    def noise_size(self) -> int:
        return self.size

    @property
    def cost(self) -> float:
        return NOISE_COST * self.size

    def fill(self, out: Array, noise: Noise) -> None:
        noise.fill(flat := out.reshape(len(out), -1))
        if self.twins is not None:
            flat[:] = flat[:, self.twins]

    def adjoint(self, values: Array) -> Array:
        flat = values.reshape(len(values), -1)
        return flat if self.twins is None else np.array([np.bincount(self.twins, row, self.size) for row in flat])

    def put(self, fields: Array, nodes: AnyArray, values: Array) -> None:
        """Set the values at some places. `nodes` has the node of each, or -1."""
        flat, own = fields.reshape(len(fields), -1), nodes[nodes >= 0]
        flat[:, own if self.twins is None else self.twins[own]] = values[:, nodes >= 0]
        if self.twins is not None:
            flat[:] = flat[:, self.twins]


@dataclass(frozen=True, eq=False, repr=False)
class JointSampler(Sampler):
    """Its fields have the variable as their first axis."""

    samplers: tuple[Sampler, ...]  # one for each structure
    structures: tuple[int, ...]  # that of each factor
    loadings: Array  # a row for each variable, and a column for each factor

    @property
    def is_gaussian(self) -> bool:
        return all(sampler.is_gaussian for sampler in self.samplers)

    @classmethod
    def of(cls, samplers: list[Sampler], loadings: list[Array]) -> Self:
        """No covariance, over the two standard deviations, is further off than the worst structure is."""
        names = dict.fromkeys(sampler.name for sampler in samplers if not isinstance(sampler, WhiteNoise))
        shape, error = (len(loadings[0]), *samplers[0].shape), max(sampler.covariance_error for sampler in samplers)
        structures = tuple(at for at, matrix in enumerate(loadings) for _ in matrix.T)
        return cls(" + ".join(names) or "nugget", shape, error, tuple(samplers), structures, np.hstack(loadings))

    @property
    def of_factors(self) -> list[Sampler]:
        return [self.samplers[at] for at in self.structures]

    @property
    def noise_size(self) -> int:
        return sum(sampler.noise_size for sampler in self.of_factors)

    @property
    def cost(self) -> float:
        return sum(sampler.cost + sampler.size for sampler in self.of_factors)

    @property
    def batch(self) -> int:
        return max(sampler.batch for sampler in self.samplers)

    @property
    def scratch_bytes(self) -> int:
        factors = sum(8 * sampler.size for sampler in self.of_factors)
        return factors + max(sampler.scratch_bytes for sampler in self.samplers)

    @property
    def skipped_cost(self) -> float:
        return sum(sampler.skipped_cost for sampler in self.samplers)

    @property
    def error_kind(self) -> str:
        return "bound" if all(sampler.error_kind == "bound" for sampler in self.samplers) else "measured"

    @property
    def choices(self) -> dict[str, Any]:
        return {"factors": len(self.structures)}

    def mixed(self, factors: Array) -> Array:
        """From (factor, realization, nodes...) to (realization, variable, nodes...). Each variable is contiguous."""
        variables = multiply(self.loadings, factors.reshape(len(factors), -1))
        return variables.reshape(-1, *factors.shape[1:]).swapaxes(0, 1)

    def fill(self, out: Array, noise: Noise) -> None:
        factors, position = np.empty((len(self.structures), len(out), *self.shape[1:])), 0
        for sampler, fields in zip(self.of_factors, factors, strict=True):
            noise.fill(values := np.empty((len(out), sampler.noise_size)), position)
            sampler.fill(fields, GivenNoise(values))
            position += sampler.noise_size
        out[:] = self.mixed(factors)
