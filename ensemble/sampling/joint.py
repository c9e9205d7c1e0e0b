"""Several variables as mixtures of independent fields, the factors (Journel and Huijbregts 1978, section VII.A).

A structure whose matrix is A Aᵀ has one factor for each column of A. All its factors share one ordinary sampler.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.costs import NOISE_COST
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import GivenNoise, Noise, PhiloxNoise
from ensemble.numerics.products import multiply, multiply_axis
from ensemble.sampling.sampler import Sampler

# The purposes of a factor's noise start at a multiple of this, which is above all those of a single field.
_PURPOSES_OF_A_FACTOR = 2**22
MOST_FACTORS = 500


def factor_noise(noise: PhiloxNoise, factor: int) -> PhiloxNoise:
    return noise.stream(0, factor * _PURPOSES_OF_A_FACTOR)


def factor_of(purpose: int) -> int:
    """The factor that reads a stream, whose purpose is counted from that of the ensemble."""
    return purpose // _PURPOSES_OF_A_FACTOR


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
        flat = out.reshape(len(out), -1)
        noise.fill(flat)
        if self.twins is not None:
            flat[:] = flat[:, self.twins]

    def adjoint(self, values: Array) -> Array:
        flat = values.reshape(len(values), -1)
        return flat if self.twins is None else np.array([np.bincount(self.twins, row, self.size) for row in flat])

    def put(self, fields: Array, nodes: AnyArray, values: Array) -> None:
        """Set the values at some places. `nodes` has the node of each, or -1."""
        flat = fields.reshape(len(fields), -1)
        is_on_node = nodes >= 0
        targets = nodes[is_on_node]
        if self.twins is not None:
            targets = self.twins[targets]
        flat[:, targets] = values[:, is_on_node]
        if self.twins is not None:
            flat[:] = flat[:, self.twins]


@dataclass(frozen=True, eq=False)
class Factors:
    """The independent fields that a sampler mixes into its variables. An ordinary sampler is its own single factor."""

    of_structures: tuple[Sampler, ...]
    structures: tuple[int, ...]  # that of each factor
    loadings: Array | None  # a row for each variable, and a column for each factor; None for a single factor as it is

    def __len__(self) -> int:
        return len(self.structures)

    @cached_property
    def samplers(self) -> list[Sampler]:
        """That of each factor."""
        return [self.of_structures[structure] for structure in self.structures]

    @property
    def node_shape(self) -> tuple[int, ...]:
        return self.of_structures[0].shape

    def mixed(self, factors: AnyArray | Sequence[AnyArray]) -> AnyArray:
        """From (factor, realization, nodes...) to (realization, variable, nodes...). Each variable is contiguous."""
        if self.loadings is None:
            return np.asarray(factors[0][:, None])
        stacked = np.asarray(factors)
        variables = multiply(self.loadings, stacked.reshape(len(stacked), -1))
        return variables.reshape(-1, *stacked.shape[1:]).swapaxes(0, 1)

    def mixed_transposed(self, weights: AnyArray) -> AnyArray:
        """From (row, variable, node) to (factor, row, node)."""
        on_factors = weights if self.loadings is None else multiply_axis(self.loadings.T, weights, 1)
        return on_factors.swapaxes(0, 1)


def factors_of(sampler: Sampler) -> Factors:
    if isinstance(sampler, JointSampler):
        return Factors(sampler.samplers, sampler.structures, sampler.loadings)
    return Factors((sampler,), (0,), None)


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
        shape = (len(loadings[0]), *samplers[0].shape)
        error = max(sampler.covariance_error for sampler in samplers)
        structures = tuple(structure for structure, matrix in enumerate(loadings) for _ in matrix.T)
        return cls(" + ".join(names) or "nugget", shape, error, tuple(samplers), structures, np.hstack(loadings))

    @property
    def of_factors(self) -> list[Sampler]:
        return [self.samplers[structure] for structure in self.structures]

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

    @property
    def makes_windows(self) -> bool:
        return all(sampler.makes_windows for sampler in self.samplers)

    def window_cost(self, shape: Sequence[int]) -> float:
        return sum(sampler.window_cost(shape) + math.prod(shape) for sampler in self.of_factors)

    def window_bytes(self, shape: Sequence[int]) -> int:
        factors = 16 * len(self.structures) * math.prod(shape)  # apart, and stacked for mixing
        return factors + max(sampler.window_bytes(shape) for sampler in self.samplers)

    def fill(self, out: Array, noise: Noise) -> None:
        factors = np.empty((len(self.structures), len(out), *self.shape[1:]))
        position = 0
        for sampler, fields in zip(self.of_factors, factors, strict=True):
            values = np.empty((len(out), sampler.noise_size))
            noise.fill(values, position)
            sampler.fill(fields, GivenNoise(values))
            position += sampler.noise_size
        out[:] = factors_of(self).mixed(factors)
