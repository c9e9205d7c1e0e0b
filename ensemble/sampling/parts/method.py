"""Sampling each part of a model by the method that suits it.

Independent fields add their covariances. So each term that no torus holds is drawn alone, and the others together.

- A model with an infinite length is a field of fewer dimensions, repeated along that direction.
- The product of two such models, along different axes, is the Kronecker product of their samplers.
- A hole effect is a sum of plane waves (see `waves`).
- A power variogram is a rough part of short range plus some very wide Gaussians.

The error is the mean of the parts' errors, weighted by their variances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.errors import OverBudgetError, ToleranceError, UnsuitableError
from ensemble.core.parameters import AXIS_NAMES
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.power import SPLIT_ERROR
from ensemble.covariances.radial import Gaussian, Radial
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.domains.points import Points
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.numerics.noise import Noise
from ensemble.operators.dense import CHOLESKY_NODES, product_error
from ensemble.sampling.dense.stepwise import Stepwise
from ensemble.sampling.parts.interpolation import ERROR_GAIN, InterpolatedSampler, lagrange_error, lattice_axis
from ensemble.sampling.parts.waves import is_made_of_waves
from ensemble.sampling.sampler import METHODS, SCRATCH_VALUES, Method, Problem, Sampler
from ensemble.sampling.scattered.method import distinct_places

# To interpolate exp(-r²): the wavenumber that the lattice is made for, and the nodes of a box along each axis.
_WAVENUMBER = 6.0
_WIDTH = 8
# Places that agree in this many decimals of a length are taken as one.
_DECIMALS = 13


@dataclass(frozen=True)
class _LaterNoise:
    """The same noise without its first values."""

    noise: Noise
    start: int

    def fill(self, out: Array, position: int = 0) -> None:
        self.noise.fill(out, self.start + position)

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        self.noise.fill_lines(out, self.start + positions)

    def skip(self, rows: int) -> Self:
        return replace(self, noise=self.noise.skip(rows))


@dataclass(frozen=True, eq=False, repr=False)
class SumSampler(Sampler):
    """Adds independent fields, which take their noise one after the other."""

    parts: tuple[Sampler, ...]

    @property
    def noise_size(self) -> int:
        return sum(part.noise_size for part in self.parts)

    @property
    def cost(self) -> float:
        return sum(part.cost + self.size for part in self.parts)

    @property
    def batch(self) -> int:
        return max(part.batch for part in self.parts)

    @property
    def scratch_bytes(self) -> int:
        return 8 * max(self.size, SCRATCH_VALUES) + max(part.scratch_bytes for part in self.parts)

    @property
    def choices(self) -> dict[str, Any]:
        return {"parts": [part.name for part in self.parts]}

    def fill(self, out: Array, noise: Noise) -> None:
        for rows in slabs(out.shape, SCRATCH_VALUES):
            out[rows] = 0.0
            fields = np.empty_like(out[rows])
            start = 0
            for part in self.parts:
                part.fill(fields, _LaterNoise(noise.skip(rows.start), start))
                out[rows] += fields
                start += part.noise_size

    def adjoint(self, values: Array) -> Array:
        return np.hstack([part.adjoint(values) for part in self.parts])


@dataclass(frozen=True, eq=False, repr=False)
class ZonalSampler(Sampler):
    """The field of one sampler of fewer dimensions, or the Kronecker product of two, spread over the nodes."""

    factors: tuple[Sampler, ...]
    picks: tuple[AnyArray, ...]  # for each factor, which of its values each node takes. They broadcast to the shape

    @property
    def noise_size(self) -> int:
        return math.prod(factor.noise_size for factor in self.factors)

    @property
    def cost(self) -> float:
        if len(self.factors) == 1:
            return self.factors[0].cost + self.size
        first, last = self.factors
        return first.cost * last.noise_size + last.cost * first.size + self.size

    @property
    def scratch_bytes(self) -> int:
        return 24 * (self.noise_size + self.size) + max(factor.scratch_bytes for factor in self.factors)

    def fill(self, out: Array, noise: Noise) -> None:
        sizes = [factor.size for factor in self.factors]
        for row in range(len(out)):
            out[row] = self._reduced_field(noise.skip(row)).reshape(sizes)[self.picks]

    def _reduced_field(self, noise: Noise) -> AnyArray:
        """One realization, before it is repeated along the infinite lengths."""
        if len(self.factors) == 1:
            field = np.empty((1, *self.factors[0].shape))
            self.factors[0].fill(field, noise)
            return field
        first, last = self.factors
        values = np.empty((1, self.noise_size))
        noise.fill(values)
        along_first = first.apply(values.reshape(last.noise_size, -1))
        return last.apply(along_first.reshape(-1, first.size).T)

    def adjoint(self, values: Array) -> Array:
        sizes = [factor.size for factor in self.factors]
        picked = np.broadcast_to(np.ravel_multi_index(self.picks, sizes), self.shape).ravel()
        sums = np.array([np.bincount(picked, row.ravel(), math.prod(sizes)) for row in values], float)
        if len(self.factors) == 1:
            return self.factors[0].adjoint(sums)
        first, last = self.factors
        return np.array([first.adjoint(last.adjoint(row.reshape(sizes)).T).ravel() for row in sums])


class Parts(Method):
    """Sample the terms of a model one by one, and add them: ``method="parts"``.

    It serves models in which a term is a hole effect or a power variogram, has an infinite length, or is the product of
    two models with infinite lengths. Each such term gets the method that suits it, and so does the sum of the others.
    The covariance error is the sum of theirs. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(100), z=np.arange(80))
    >>> layered = en.Spherical(length=(30, 5)) + en.HoleEffect(length=(np.inf, 2))
    >>> en.RandomField(layered, grid, method=en.methods.Parts()).sampler.covariance_error < 1e-6
    True
    """

    name = "parts"
    can_pad = True

    def least_cost(self, problem: Problem) -> float:
        terms = problem.covariance.terms
        if not any(map(_is_taken_apart, terms)) or is_made_of_waves(problem.covariance):
            raise UnsuitableError("is for infinite lengths, for the power variogram, and for sums with a hole effect")
        return 2.0 * problem.grid.size

    def prepare(self, problem: Problem) -> Sampler:
        terms = problem.covariance.terms
        groups = [term for term in terms if _is_taken_apart(term)]
        others = [term for term in terms if term not in groups and term.largest_variance(problem.grid) > 0]
        if others:
            groups.append(sum(others[1:], others[0]))
        parts = [_sampler_of(replace(problem, covariance=group)) for group in groups]
        return _summed(self.name, parts, groups, problem.grid)


def _is_taken_apart(term: Covariance) -> bool:
    return bool(term.zonal_factors) or is_made_of_waves(term) or term.can_split


def _summed(name: str, parts: Sequence[Sampler], models: Sequence[Covariance], grid: Domain) -> SumSampler:
    errors = [part.covariance_error for part in parts]
    variances = [model.largest_variance(grid) for model in models]
    return SumSampler(name, grid.shape, float(np.average(errors, weights=variances)) + 16 * EPSILON, tuple(parts))


def _sampler_of(problem: Problem) -> Sampler:
    if problem.covariance.zonal_factors:
        return _zonal_sampler(problem)
    if problem.covariance.can_split:
        return _split_power(problem)
    return _best(problem)


def _zonal_sampler(problem: Problem) -> ZonalSampler:
    factors = problem.covariance.zonal_factors
    models, domains, picks = zip(*(_reduced(factor, problem.grid) for factor in factors), strict=True)
    if math.prod(domain.size for domain in domains) > max(4 * problem.grid.size, 2**16):
        raise UnsuitableError("needs the factors of a product to vary along different axes of a grid")
    tolerance = problem.tolerance / (1.1 * len(factors))
    samplers = tuple(
        _best(replace(problem, covariance=model, grid=domain, tolerance=tolerance))
        for model, domain in zip(models, domains, strict=True)
    )
    name = " × ".join(sampler.name for sampler in samplers)
    error = product_error([sampler.covariance_error for sampler in samplers])
    if any(indices.size == problem.grid.size for indices in picks):  # the places were rounded
        gap = np.array(2 * 10.0**-_DECIMALS)
        error += sum(1 - float(factor.correlation(gap) / factor.correlation(0 * gap)) for factor in factors)
    return ZonalSampler(name, problem.grid.shape, error, samplers, picks)


def _split_power(problem: Problem) -> Sampler:
    grid = problem.grid
    rough, wide = problem.covariance.split(grid.ndim)
    parts = [_best(replace(problem, covariance=rough)), _wide_gaussians(problem, wide)]
    whole = _summed(f"{parts[0].name} + {parts[1].name}", parts, [rough, sum(wide[1:], wide[0])], grid)
    return replace(whole, covariance_error=whole.covariance_error + SPLIT_ERROR)


def _wide_gaussians(problem: Problem, models: list[Gaussian]) -> Sampler:
    """One axis at a time: on the grid itself or, if they are rotated against it, on a lattice along their own axes."""

    def stepwise(models: list[Gaussian], grid: Domain) -> Sampler:
        parts = [Stepwise().prepare(replace(problem, covariance=model, grid=grid, budget=math.inf)) for model in models]
        return _summed(Stepwise.name, parts, models, grid)

    grid = problem.grid
    narrowest = models[-1]
    if grid.axes and narrowest.is_mirror_symmetric and max(grid.shape) <= CHOLESKY_NODES:
        return stepwise(models, grid)
    places = [*narrowest.scaled(narrowest.places(grid)), *[np.zeros(grid.size)] * (3 - grid.ndim)]
    axes, corners, weights = zip(*(lattice_axis(axis, _WAVENUMBER, _WIDTH) for axis in places), strict=True)
    lengths = np.array([_shortest(model, grid) / _shortest(narrowest, grid) for model in models])
    upright = [Gaussian(length=length, variance=model.variance) for length, model in zip(lengths, models, strict=True)]
    lattice = stepwise(upright, Grid(*axes[::-1]))
    # The eighth derivative of exp(-r²) is at most 1680.
    derivative = np.average(1680 / lengths**_WIDTH, weights=[model.variance for model in models])
    interpolation_error = 24 * lagrange_error(_WIDTH) * float(derivative) / _WAVENUMBER**_WIDTH
    error = ERROR_GAIN * lattice.covariance_error + interpolation_error
    return InterpolatedSampler(lattice.name, grid.shape, error, lattice, np.column_stack(corners), weights)


def _shortest(model: Radial, grid: Domain) -> float:
    return float(model.lengths(AXIS_NAMES[: grid.ndim]).min())


def _best(problem: Problem) -> Sampler:
    if problem.budget < problem.grid.size:
        raise OverBudgetError
    try:
        return METHODS["auto"]().prepare(replace(problem, given=None, chosen_before=None, budget=math.inf))
    except ToleranceError:
        raise UnsuitableError(f"finds no method for the term {problem.covariance}") from None


def _reduced(model: Radial, grid: Domain) -> tuple[Radial, Domain, AnyArray]:
    """The model without its infinite lengths, the places that it tells apart, and which of those each node is."""
    scaling = model.scaling(grid.ndim)
    scaling = scaling[scaling.any(axis=1)]
    varies = np.asarray(scaling.any(axis=0))
    plain = model.model_copy(update={"practical_range": None, "length": 1.0, "angle": 0.0})
    if not varies.any():
        return plain, Grid(x=[0.0]), np.zeros(1, np.int64)
    if grid.axes and varies.sum() == len(scaling):
        kept: Sequence[Any] = [axis for axis, is_kept in zip(grid.axes.values(), varies, strict=True) if is_kept]
        smaller = Grid(*kept)
        scaling = scaling[:, varies]
        # The rows are at right angles to each other, so each gives a length, and the first the angle.
        angle = math.degrees(math.atan2(scaling[0, 1], scaling[0, 0])) if len(scaling) == 2 else 0.0
        lengths = tuple((1 / np.linalg.norm(scaling, axis=1)).tolist())
        picks = np.arange(smaller.size).reshape(np.where(varies[::-1], grid.shape, 1))
        return plain.model_copy(update={"length": lengths, "angle": angle}), smaller, picks
    places, picks = distinct_places(list(np.round(scaling @ np.array(model.places(grid)), _DECIMALS)))
    domain = Grid(*places.T) if len(scaling) == 1 else Points(*places.T)
    return plain, domain, picks.reshape(grid.shape)
