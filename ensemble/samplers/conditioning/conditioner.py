"""Turning unconditional realizations into conditional ones.

The misfit between the observations and the realization's own noisy readings is kriged and added.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray, Array, slabs
from ensemble.base.errors import InputError
from ensemble.base.machine import require_memory
from ensemble.base.products import PRODUCT_COST, multiply
from ensemble.base.progress import counting
from ensemble.base.saving import Saveable
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.samplers.conditioning.padding import PaddedSampler, Padding
from ensemble.samplers.conditioning.readout import Readout, SequentialReadout, check_tolerance, readout_of
from ensemble.samplers.conditioning.roots import whitening_of
from ensemble.samplers.conditioning.spreading import Spreading, cross_covariance, spreading_of
from ensemble.samplers.conditioning.stencils import Stencils
from ensemble.samplers.costs import BLAS_COST, COVARIANCE_COST
from ensemble.samplers.noise import PhiloxNoise, Use
from ensemble.samplers.sampler import Problem, Sampler

MOST_OBSERVATIONS = 5000

# Up to this many observations, a dense product is cheaper than an FFT.
_FEW, _MOST_DENSE = 300, 2**24


@dataclass(frozen=True, eq=False)
class Data(Saveable):
    """Observations of the Gaussian field."""

    places: tuple[Array, ...]
    values: Array  # less the prior mean
    errors: Array  # standard deviations
    rows: AnyArray  # where they are in their file
    mean_is_known: bool

    def part(self, chosen: AnyArray) -> "Data":
        places = tuple(axis[chosen] for axis in self.places)
        return replace(
            self, places=places, values=self.values[chosen], errors=self.errors[chosen], rows=self.rows[chosen]
        )

    def on_nodes(self, grid: Domain) -> "Data":
        """Places that are nodes but for rounding get the nodes' very positions, so that they share their nugget."""
        nodes = grid.nodes_at(self.places)
        exact = zip(grid.positions(np.maximum(nodes, 0)), self.places, strict=True)
        return replace(self, places=tuple(np.where(nodes >= 0, at, place) for at, place in exact))

    def misfits(self, fields: Array, readout: Readout | SequentialReadout, noise: PhiloxNoise) -> Array:
        values = np.empty((len(fields), 2 * len(self.values)))
        noise.fill(values)
        return self.values - readout(fields, values) - self.errors * values[:, len(self.values) :]


@dataclass(frozen=True, eq=False)
class Conditioner(Saveable):
    data: Data
    readout: Readout | SequentialReadout
    whitening: Array
    cross: Array | None  # the covariances between observations and nodes, where that is the cheaper way
    spreading: Spreading | None  # neither is needed where the readout holds those covariances
    nodes: AnyArray  # the flat index of each observation's node, or -1
    twins: AnyArray  # for each observation the first at its place, whose nugget it shares

    @property
    def cost(self) -> float:
        return self.readout.cost + (25.0 * self.readout.nodes if self.cross is None else PRODUCT_COST * self.cross.size)

    def solve(self, misfits: Array) -> tuple[Array, Array]:
        """For each row, the weights of the observations' covariances, and the estimate of an unknown mean."""
        white, means = multiply(self.whitening, misfits.T).T.copy(), np.zeros(len(misfits))
        if not self.data.mean_is_known:
            ones = self.whitening.sum(axis=1)
            means = (white * ones).sum(axis=1) / (ones * ones).sum()
            white -= means[:, None] * ones
        return multiply(white, self.whitening), means

    def sample(self, sampler: Sampler, fields: Array, noise: PhiloxNoise) -> Array:
        """Write conditional fields, but for the unknown mean, which it returns for each."""
        if isinstance(sampler, PaddedSampler):
            rows = range(len(fields))
            return np.concatenate([self._padded(sampler, fields[row : row + 1], noise.skip(row)) for row in rows])
        sampler.sample(fields, noise)
        return self.condition(fields, noise)[1]

    def condition(self, fields: Array, noise: PhiloxNoise) -> tuple[Array, Array]:
        """In place, but for the unknown mean. Returns what `solve` does."""
        weights, means = self.solve(self.data.misfits(fields, self.readout, noise.stream(0, Use.OBSERVATIONS)))
        for rows in slabs(fields.shape, 2**20):
            fields[rows] += self._spread(weights[rows]).reshape(-1, *fields.shape[1:])
        self._pin(fields, means)
        return weights, means

    def _padded(self, sampler: PaddedSampler, fields: Array, noise: PhiloxNoise) -> Array:
        wide, own = sampler.draw(fields, noise), noise.stream(0, Use.OBSERVATIONS)
        on_nodes, nuggets = self.nodes >= 0, np.empty((1, len(self.nodes)))
        at: tuple[Any, ...] = (0, *np.unravel_index(self.nodes[on_nodes], sampler.shape))
        own.fill(nuggets, 2 * len(self.nodes))
        nuggets = math.sqrt(sampler.nugget) * nuggets[:, self.twins]
        nuggets[0, on_nodes] = fields[at] - sampler.crop(wide)[at]
        weights, means = self.solve(self.data.misfits(wide, self.readout, own) - nuggets)
        fields += sampler.crop(self._spread(weights))
        np.add.at(fields, at, sampler.nugget * weights[0, on_nodes])
        self._pin(fields, means)
        return means

    def _pin(self, fields: Array, means: Array) -> None:
        """Kriging meets exact observations at nodes only to within the errors of the others."""
        exact = (self.nodes >= 0) & (self.data.errors == 0)
        fields.reshape(len(fields), -1)[:, self.nodes[exact]] = self.data.values[exact] - means[:, None]

    def _spread(self, weights: Array) -> Array:
        if self.cross is not None:
            return multiply(weights, self.cross)
        sources = self.readout.transposed(weights)
        return self.spreading(sources) if self.spreading else sources


def solving_cost(observations: int) -> float:
    """Nominal nanoseconds to set up the kriging system and invert its factor."""
    return observations**2 * (2 * COVARIANCE_COST + BLAS_COST * observations / 3)


def conditioner_of(problem: Problem, data: Data, padding: Padding | None) -> Conditioner:
    """Observations at nodes must have the nodes' very positions, as `Data.on_nodes` gives them."""
    covariance, grid = problem.covariance, problem.grid
    places, count, cross = list(data.places), len(data.values), None
    spreading: Spreading | None
    require_memory(40 * count**2, "kriging", "Use fewer observations", "observations")
    if padding:
        readout, spreading = padding.readout, padding.spreading
    else:
        spread = cache(partial(spreading_of, covariance, grid))
        readout, pairs = readout_of(Stencils.of(problem, grid), places, spread), count * grid.size
        fast = isinstance(grid, Grid) and (covariance.factors(grid.ndim) or (covariance.is_stationary and grid.steps))
        if not fast or (count <= _FEW and pairs <= _MOST_DENSE):
            require_memory(16 * pairs, "kriging", "Use fewer nodes or observations")
            cross = cross_covariance(covariance, grid, places)
        spreading = spread() if cross is None else None
    check_tolerance(readout, problem.limit)
    _, firsts, groups = np.unique(np.column_stack(places), axis=0, return_index=True, return_inverse=True)
    nodes, twins = grid.nodes_at(places), firsts[groups.ravel()]
    if problem.is_draft:
        return Conditioner(data, readout, np.eye(count), cross, spreading, nodes, twins)
    with counting("solving the kriging system"):
        matrix = np.empty((count, count))
        for rows in slabs(matrix.shape, 2**16):
            matrix[rows] = covariance.between([axis[rows, None] for axis in places], places)
        matrix.flat[:: count + 1] += data.errors**2
        conditioner = Conditioner(data, readout, whitening_of(matrix, problem.variance), cross, spreading, nodes, twins)
    _check_honoured(conditioner, matrix, problem.variance)
    return conditioner


def _check_honoured(conditioner: Conditioner, matrix: Array, variance: float) -> None:
    data = conditioner.data
    weights, means = conditioner.solve(data.values[None])
    missed = np.abs(weights[0] @ matrix + means - data.values)
    # Huge weights of opposite sign mean that the field would swing wildly between the observations.
    if (
        missed.max() > 1e-5 * max(np.sqrt(variance), np.abs(data.values).max())
        or np.abs(weights).max() * np.sqrt(variance) > 1e9
    ):
        worst = int(np.argmax(missed if missed.max() > 1e-5 * np.sqrt(variance) else np.abs(weights[0])))
        raise InputError(
            f"cannot all be met exactly under this covariance, least of all row {data.rows[worst]}: nearby values "
            "differ by more than it allows. Give a measurement error, or add a nugget.",
            "observations",
        )
