"""Turning unconditional realizations into conditional ones, level by level.

On level 0, the misfit between the observations and the realization's own noisy readings is kriged and added. A finer
level is refined as if there were no observations; what it then misses at places between the coarser nodes is kriged
with the covariance given those nodes, which leaves them unchanged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import linalg

from ensemble.base.arrays import EPSILON, AnyArray, Array
from ensemble.base.errors import InputError
from ensemble.base.machine import require_memory
from ensemble.base.products import multiply
from ensemble.base.saving import Saveable
from ensemble.model.covariance import Covariance
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.samplers.conditioning.readout import Readout, nodes_at, readout_of
from ensemble.samplers.conditioning.spreading import Spreading, cross_covariance, spreading_of
from ensemble.samplers.noise import PhiloxNoise, Use
from ensemble.samplers.refinement.stage import coarse_nodes
from ensemble.samplers.sampler import UnsuitableError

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
        nodes = nodes_at(grid, list(self.places))
        exact = zip(grid.positions(np.maximum(nodes, 0)), self.places, strict=True)
        return replace(self, places=tuple(np.where(nodes >= 0, at, place) for at, place in exact))

    def misfits(self, fields: Array, readout: Readout, noise: PhiloxNoise) -> Array:
        values = np.empty((len(fields), 2 * len(self.values)))
        noise.fill(values)
        return self.values - readout(fields, values) - self.errors * values[:, len(self.values) :]


def _whitening(matrix: Array, variance: float) -> Array:
    """W with Wᵀ W the inverse of a covariance matrix, cut to its numerical rank."""
    values, vectors = linalg.eigh(matrix, driver="evd")
    kept = values > 64 * EPSILON * max(values[-1], variance)
    return np.ascontiguousarray(vectors.T[kept] / np.sqrt(values[kept, None]))


@dataclass(frozen=True, eq=False)
class FinerLevel(Saveable):
    spreading: Spreading
    # Those observations that lie between the nodes of the level before; None if none does.
    data: Data | None = None
    before: Readout | None = None
    readout: Readout | None = None
    whitening: Array | None = None


@dataclass(frozen=True, eq=False)
class Conditioner(Saveable):
    data: Data
    readout: Readout
    whitening: Array
    cross: Array | None  # the covariances between observations and nodes, where that is the cheaper way
    spreading: Spreading | None
    finer: tuple[FinerLevel, ...] = ()

    def error(self, level: int) -> float:
        return max(
            self.readout.error, *(item.readout.error if item.readout else 0.0 for item in self.finer[:level]), 0.0
        )

    @property
    def cost(self) -> float:
        return len(self.readout.entries[0]) + (
            30.0 * self.readout.nodes if self.cross is None else 0.1 * self.cross.size
        )

    def solve(self, misfits: Array) -> tuple[Array, Array]:
        """For each row, the weights of the observations' covariances, and the estimate of an unknown mean."""
        white, means = multiply(self.whitening, misfits.T).T.copy(), np.zeros(len(misfits))
        if not self.data.mean_is_known:
            ones = self.whitening.sum(axis=1)
            means = (white * ones).sum(axis=1) / (ones * ones).sum()
            white -= means[:, None] * ones
        return multiply(white, self.whitening), means

    def condition(self, fields: Array, noise: PhiloxNoise) -> tuple[Array, Array]:
        """Condition level 0 in place, but for the unknown mean. Returns what `solve` does."""
        weights, means = self.solve(self.data.misfits(fields, self.readout, noise.stream(0, Use.OBSERVATIONS)))
        fields += self.spread(weights).reshape(fields.shape)
        return weights, means

    def spread(self, weights: Array) -> Array:
        if self.cross is not None:
            return multiply(weights, self.cross)
        assert self.spreading
        return self.spreading(self.readout.transposed(weights))

    def condition_finer(self, levels: list[Array], sources: Array, means: Array, noise: PhiloxNoise) -> None:
        """`levels[0]` is conditional. The others still lack the covariances of the weights `sources` at its nodes."""
        old = coarse_nodes(sources.ndim - 1)
        for level, (step, fields) in enumerate(zip(self.finer, levels[1:], strict=False), start=1):
            coarse_sources, sources = sources, np.zeros_like(fields)
            sources[old] = coarse_sources
            if sources.any():
                fields += step.spreading(sources.reshape(len(fields), -1).copy()).reshape(fields.shape)
            if step.data and step.before and step.readout and step.whitening is not None:
                misfits = (
                    step.data.misfits(fields, step.readout, noise.stream(level, Use.OBSERVATIONS)) - means[:, None]
                )
                weights = multiply(multiply(step.whitening, misfits.T).T, step.whitening)
                new = step.readout.transposed(weights).reshape(fields.shape)
                new[old] -= step.before.transposed(weights).reshape(coarse_sources.shape)
                sources += new
                fields += step.spreading(new.reshape(len(fields), -1)).reshape(fields.shape)
            fields[old] = levels[level - 1]


def _refusal(error: UnsuitableError) -> InputError:
    return InputError(f"{error.reason}. You can {error.way_out}.", "observations")


def conditioner_of(covariance: Covariance, grid: Domain, data: Data, tolerance: float) -> Conditioner:
    data, variance = data.on_nodes(grid), covariance.largest_variance(grid)
    places = list(data.places)
    matrix = covariance.between([axis[:, None] for axis in places], places) + np.diag(data.errors**2)
    spreading = cache(partial(spreading_of, covariance, grid))
    try:
        readout = readout_of(covariance, grid, places, spreading, tolerance)
    except UnsuitableError as error:
        raise _refusal(error) from None
    pairs, whitening = len(matrix) * grid.size, _whitening(matrix, variance)
    structured = isinstance(grid, Grid) and (covariance.factors(grid.ndim) or (covariance.is_stationary and grid.steps))
    if not structured or (len(matrix) <= _FEW and pairs <= _MOST_DENSE):
        require_memory(32 * pairs, "kriging", "Use fewer nodes or observations")
        conditioner = Conditioner(data, readout, whitening, cross_covariance(covariance, grid, places), None)
    else:
        conditioner = Conditioner(data, readout, whitening, None, spreading())
    _check_honoured(conditioner, matrix, variance)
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
            f"cannot all be met exactly under this covariance, least of all row {data.rows[worst]}: nearby values differ "
            "by more than it allows. Give a measurement error, or add a nugget.",
            "observations",
        )


def with_levels(
    conditioner: Conditioner, covariance: Covariance, grids: Sequence[Grid], tolerance: float
) -> Conditioner:
    """`grids` are level 0 and the finer ones, over the region that is refined. Levels that it has are kept."""
    data, before, finer = conditioner.data, conditioner.readout, list(conditioner.finer)
    if grids[0].size < before.nodes:
        sides = zip(data.places, grids[0].bounds(), grids[0].shape[::-1], strict=True)
        margins = [(axis, low, high, (high - low) / max(1, size - 1)) for axis, (low, high), size in sides]
        data = data.part(
            np.all([(axis >= low - cell) & (axis <= high + cell) for axis, low, high, cell in margins], axis=0)
        )
    try:
        for coarse, fine in list(zip(grids, grids[1:], strict=False))[len(finer) :]:
            spreading = spreading_of(covariance, fine)
            loose = data.part(nodes_at(coarse, list(data.places)) < 0) if len(data.values) else data
            if not len(loose.values):
                finer.append(FinerLevel(spreading))
                continue
            loose = loose.on_nodes(fine)
            before = readout_of(
                covariance, coarse, list(loose.places), cache(partial(spreading_of, covariance, coarse)), tolerance
            )
            readout = readout_of(covariance, fine, list(loose.places), lambda found=spreading: found, tolerance)  # type: ignore[misc]
            # Residual variance below the error of its own computation says nothing.
            variance = covariance.largest_variance(coarse)
            floor = 10 * max(before.error, readout.error, 1e-11) * variance
            matrix = before.residual.T @ before.residual + np.diag(loose.errors**2 + floor)
            finer.append(FinerLevel(spreading, loose, before, readout, _whitening(matrix, variance)))
    except UnsuitableError as error:
        raise _refusal(error) from None
    return replace(conditioner, finer=tuple(finer))
