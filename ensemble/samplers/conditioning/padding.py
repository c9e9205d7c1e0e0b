"""Sampling on a wider grid, so that every observation has nodes all around it.

By an edge, or under a nugget, no box of nodes screens the rest, and a place between nodes needs weights on them all.
On a large grid it is cheaper to sample past the edges, read the places from that field, and add the nugget last.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.base.arrays import Array
from ensemble.model.axis import Axis
from ensemble.model.covariance import Covariance, Nugget
from ensemble.model.grid import Grid
from ensemble.model.spectrum import Periodic
from ensemble.samplers.cascade import exponential_factors
from ensemble.samplers.conditioning.readout import Readout, nodes_at, readout_of
from ensemble.samplers.conditioning.spreading import Spreading, spreading_of
from ensemble.samplers.conditioning.stencils import BOXES, Stencils
from ensemble.samplers.noise import Noise
from ensemble.samplers.sampler import NOISE_COST, Problem, Sampler

# Up to this many pairs of a place and a node, and this many nodes, weights on all nodes are cheap enough.
_FEW_PAIRS, _FEW_NODES = 2**22, 2**16
# Padding may multiply the nodes by this, or bring them to the second number.
_MOST_GROWTH, _ALWAYS_ALLOWED = 4, 2**22


@dataclass(frozen=True, eq=False, repr=False)
class PaddedSampler(Sampler):
    inner: Sampler  # on the wider grid, without the nugget
    corner: tuple[int, ...]  # where the grid starts in the wider one
    nugget: float

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + self.size * bool(self.nugget)

    @property
    def cost(self) -> float:
        return self.inner.cost + NOISE_COST * self.size

    @property
    def scratch_bytes(self) -> int:
        return self.inner.scratch_bytes + 24 * self.inner.size

    @property
    def choices(self) -> dict[str, Any]:
        return {"sampled_nodes": list(self.inner.shape[::-1])} | self.inner.choices

    def crop(self, wide: Array) -> Array:
        box = (slice(first, first + count) for first, count in zip(self.corner, self.shape, strict=True))
        return wide.reshape(-1, *self.inner.shape)[(slice(None), *box)]

    def fill(self, out: Array, noise: Noise) -> None:
        for row in range(len(out)):
            self.draw(out[row : row + 1], noise.skip(row))

    def draw(self, out: Array, noise: Noise) -> Array:
        """As `fill`, and return the wider fields."""
        wide = np.empty((len(out), *self.inner.shape))
        self.inner.fill(wide, noise)
        if self.nugget:
            noise.fill(out.reshape(len(out), -1), self.inner.noise_size)
            out *= math.sqrt(self.nugget)
            out += self.crop(wide)
        else:
            out[:] = self.crop(wide)
        return wide


@dataclass(frozen=True, eq=False)
class Padding:
    problem: Problem  # of the wider grid, without the nugget
    shape: tuple[int, ...]
    corner: tuple[int, ...]
    nugget: float
    readout: Readout
    spreading: Spreading

    def sampler(self, inner: Sampler) -> PaddedSampler:
        return PaddedSampler(inner.name, self.shape, inner.covariance_error, inner, self.corner, self.nugget)


def padding_for(problem: Problem, places: list[Array]) -> Padding | None:
    """None where the grid's own nodes serve better. The readout's error may be above the tolerance."""
    covariance, grid = problem.covariance, problem.grid
    terms = [term for term in covariance.terms if not isinstance(term, Nugget)]
    is_lattice = isinstance(grid, Grid) and grid.steps and covariance.is_stationary and min(grid.shape) > 1
    if not (is_lattice and terms) or isinstance(covariance, Periodic) or exponential_factors(covariance, grid.ndim):
        return None
    assert isinstance(grid, Grid)
    between = int((nodes_at(grid, places) < 0).sum())
    if not between or (between * grid.size <= _FEW_PAIRS and grid.size <= _FEW_NODES):
        return None
    margin = BOXES[grid.ndim - 1][-1] // 2 + 1
    axes: dict[str, Any] = {}
    corner: list[int] = []
    for (name, axis), place in zip(grid.axes.items(), places, strict=True):
        assert axis.step
        steps = (place - axis.start) / axis.step
        first = min(0, math.floor(steps.min()) - margin)
        last = max(axis.size - 1, math.ceil(steps.max()) + margin)
        axes[name] = Axis(last - first + 1, axis.start + first * axis.step, axis.step)
        corner.insert(0, -first)
    if math.prod(axis.size for axis in axes.values()) > max(_MOST_GROWTH * grid.size, _ALWAYS_ALLOWED):
        return None
    smooth: Covariance = sum(terms[1:], terms[0])
    wide = Grid(**axes)
    spreading = spreading_of(smooth, wide)
    stencils = Stencils(smooth, wide, problem.variance, problem.tolerance)
    readout = readout_of(stencils, places, lambda: spreading, stencils.boxes())
    if readout.error > problem.tolerance and Stencils(covariance, grid, 0.0, 0.0).can_use_all_nodes(between):
        return None
    nugget = sum(term.variance for term in covariance.terms if isinstance(term, Nugget))
    return Padding(Problem(smooth, wide, problem.tolerance), grid.shape, tuple(corner), nugget, readout, spreading)
