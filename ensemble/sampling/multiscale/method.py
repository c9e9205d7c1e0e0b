"""The `multiscale` method: choosing where to cut the covariance, and setting up both parts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.core.costs import FOURIER_COST, MOST_WAVES, MULTISCALE_ADVANTAGE, MULTISCALE_OVERHEAD, STRIP_COST
from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import Array
from ensemble.numerics.torus import fast_size
from ensemble.operators.dense import CHOLESKY_NODES
from ensemble.operators.lattice import Lattice
from ensemble.sampling.fourier.embedding import Embedding, lag_errors
from ensemble.sampling.fourier.embedding_search import SMALLEST_TOLERANCE, embed, search, size_limit
from ensemble.sampling.fourier.modes import FourierSampler, amplitudes
from ensemble.sampling.multiscale.quadrature import Quadrature, estimated_count
from ensemble.sampling.multiscale.sampler import MultiscaleSampler
from ensemble.sampling.multiscale.split import Split, form_of, highest_wavenumber
from ensemble.sampling.multiscale.strips import StripSampler, strip_noise_size, suits_strips
from ensemble.sampling.multiscale.waves import Waves, covariance_table, waves_cost
from ensemble.sampling.sampler import Method, Problem, Sampler

# The torus and the quadrature may each err by this share of the tolerance. Refining a window magnifies their errors.
_SHARE = 1 / 8
# Rules to try in turn: the share of a rotated model's skew that they allow for, and how much denser they are besides.
_DENSITIES = ((0.5, 1.0), (0.75, 1.05), (1.0, 1.1), (1.0, 1.25), (1.1, 1.5), (1.2, 2.0))
# A rule with more wavenumbers takes long to fit, and its matrix is large.
_MOST_WAVENUMBERS = 1000
# The ratio of one trial scale to the next.
_SCALE_STEP = 2 ** (1 / 12)


class Multiscale(Method):
    """Sample a stationary covariance on an evenly spaced grid as the sum of two fields: ``method="multiscale"``.

    The exponential, Matérn and Gaussian models are mixtures of Gaussian covariances of many widths. The narrow ones
    need a torus only a little larger than the grid. The wide ones are a sum of few waves, however long the correlation
    is. Other terms, such as a nugget or a spherical model, stay whole on the torus. The error is computed at every lag
    of the grid. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(100), y=np.arange(100))
    >>> field = en.RandomField(en.Exponential(length=100), grid, method=en.methods.Multiscale())
    >>> field.sampler.noise_size < 2.5 * grid.size, field.sampler.covariance_error <= 1e-6
    (True, True)
    """

    name = "multiscale"
    can_pad = True
    advantage, overhead = MULTISCALE_ADVANTAGE, MULTISCALE_OVERHEAD

    def least_cost(self, problem: Problem) -> float:
        return 0.5 * Lattice.of(problem.covariance, problem.grid).size

    def check_automatic(self, problem: Problem) -> None:
        lattice = Lattice.of(problem.covariance, problem.grid)
        if all(form_of(term, lattice) is None for term in problem.covariance.terms):
            raise UnsuitableError("gains by an exponential, Matérn or Gaussian term, and there is none")
        # A separable covariance has quick factors that are exact to rounding, and kriging a smooth field needs those.
        # They are given up only in 3-d, where the gain is largest.
        may_be_kriged = problem.is_observed or problem.grid.mask is not None
        needs_factors = may_be_kriged or not problem.prefers_speed or len(lattice.nodes) < 3
        if needs_factors and problem.covariance.factors(problem.grid.ndim) and max(lattice.nodes) <= CHOLESKY_NODES:
            raise UnsuitableError("leaves a separable covariance to the methods that are exact to rounding")

    def prepare(self, problem: Problem) -> Sampler:
        lattice, tolerance = Lattice.of(problem.covariance, problem.grid), problem.tolerance
        if tolerance < 10 * SMALLEST_TOLERANCE:
            raise UnsuitableError(
                f"cannot meet a tolerance of {tolerance:g}, which is below its rounding",
                f"give a tolerance of {10 * SMALLEST_TOLERANCE:g} or more",
            )
        for aim in (tolerance, tolerance / 30):
            design = _cheapest_design(lattice, aim)
            if design.cost > 1.3 * problem.budget:  # the cost is an estimate
                raise OverBudgetError
            sampler = MultiscaleSampler(self.name, problem.grid.shape, 0.0, design.scale, *design.parts(problem))
            error, variogram_error = lag_errors(sampler.by_lag(), sampler.modes, lattice.is_folded, lattice)
            error += sampler.further_error / lattice.variance
            # As for an embedding, a smooth field's variogram at one step must be right too.
            if max(error, variogram_error**2) <= tolerance:
                break
        return replace(sampler, covariance_error=max(error, variogram_error**2))


def _cheapest_design(lattice: Lattice, tolerance: float) -> "_Design":
    """A smaller scale makes the torus smaller and the waves more. It falls until the waves alone cost too much."""
    best = _Design(lattice, tolerance, None)
    if all(form_of(term, lattice) is None for term in lattice.covariance.terms):
        return best
    for scale in _scales(lattice):
        design = _Design(lattice, tolerance, scale)
        best = min(best, design, key=lambda item: item.cost)
        if design.waves_cost >= best.cost or design.short is None:
            break
    return best


def _scales(lattice: Lattice) -> Iterator[float]:
    """Scales beyond the grid serve only a covariance that is very short along some axis, so few are tried."""
    scale = 16.0 * max(lattice.nodes)
    while scale > 0.3:
        yield scale
        scale /= 2 if scale > max(lattice.nodes) * 0.4 else _SCALE_STEP


@dataclass(frozen=True)
class _Design:
    """The sizes that follow from one scale, and what they would cost."""

    lattice: Lattice
    tolerance: float
    scale: float | None

    @cached_property
    def split(self) -> Split:
        return Split.of(self.lattice, self.scale)

    @cached_property
    def short(self) -> Lattice | None:
        """None if it has no share in the variance, nor in the variogram at one step."""
        if (short := self.split.short) is None or short.variance > 1e-3 * self.tolerance * self.lattice.variance:
            return short
        one_step = self.lattice.variance - self.lattice.at(list(np.eye(len(short.nodes))))
        return short if short.variance > 1e-4 * one_step.min() else None

    @cached_property
    def allowed(self) -> float:
        """The error of each part. It stays well below a small short-range part, which sets the field's roughness."""
        aim = _SHARE * self.tolerance * self.lattice.variance
        allowed = float(np.clip(1e-4 * self.short.variance, 1e-2 * aim, aim)) if self.short else aim
        return max(allowed, 1e-14 * self.lattice.variance)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Of a torus on which the short-range part dies out within the padding."""
        assert self.short
        reach = self.short.reach(self.allowed / self.short.variance)
        return tuple(fast_size(n - 1 + max(steps, 1)) for n, steps in zip(self.short.nodes, reach, strict=True))

    @cached_property
    def highest(self) -> list[float]:
        axes = range(len(self.lattice.nodes))
        return [highest_wavenumber(*self.split.gaussians(axis), self.allowed / 4) for axis in axes]

    def _skew(self, axis: int) -> float:
        """How much rotation narrows the spectrum along an axis, and so how much denser the wavenumbers must be."""
        return max(float(term.extents[axis] / term.lengths[axis]) for term in self.split.smooth)

    @cached_property
    def waves_cost(self) -> float:
        if not self.split.smooth:
            return 0.0
        counts = [
            estimated_count(nodes - 1, *self.split.gaussians(axis), self.highest[axis], self.allowed, self._skew(axis))
            for axis, nodes in enumerate(self.lattice.nodes)
        ]
        return waves_cost(self.lattice.nodes, counts, self.highest) if max(counts) <= _MOST_WAVENUMBERS else math.inf

    @cached_property
    def cost(self) -> float:
        if self.short is None:
            return self.waves_cost
        # Where another term reaches far, its embedding is searched for, and is seldom larger than this.
        sizes = tuple(map(min, self.sizes, self._mirrored)) if self._is_searched else self.sizes
        torus = STRIP_COST * strip_noise_size(sizes) if suits_strips(sizes) else FOURIER_COST * math.prod(sizes)
        return self.waves_cost + torus

    @property
    def _mirrored(self) -> tuple[int, ...]:
        return tuple(fast_size(3 * nodes) for nodes in self.lattice.nodes)

    @cached_property
    def _is_searched(self) -> bool:
        others = [term for term in self.lattice.covariance.terms if form_of(term, self.lattice) is None]
        if not others:
            return False
        rest = replace(self.lattice, covariance=sum(others[1:], others[0]))
        level = self.allowed / max(rest.variance, self.allowed)
        return not rest.covariance.is_proven or bool((rest.reach(level) > self.lattice.nodes).any())

    def parts(self, problem: Problem) -> tuple[FourierSampler | None, Waves | None]:
        return self._torus(problem) if self.short else None, self._waves() if self.split.smooth else None

    def _torus(self, problem: Problem) -> FourierSampler:
        assert self.short
        if self._is_searched:
            share = self.tolerance / 2 * self.lattice.variance / self.short.variance
            found = search(self.short, min(share, 1e-2), problem.budget / STRIP_COST)
        elif math.prod(self.sizes) > size_limit(self.lattice):
            raise UnsuitableError(f"needs a torus of more than {size_limit(self.lattice):,} points")
        else:
            found = embed(self.short, Embedding(self.sizes, (math.inf,) * len(self.sizes)))
        sizes, shape = found.embedding.sizes, problem.grid.shape
        kind = StripSampler if suits_strips(sizes) and not found.low_modes else FourierSampler
        return kind(
            "short range", shape, found.error, sizes, amplitudes(found.power, sizes), found.embedding, found.low_modes
        )

    def _waves(self) -> Waves:
        """Each axis gets a rule of its own. Together they may need to be denser, which is found by trial."""
        nodes, tail = self.lattice.nodes, self.allowed / 4
        rules = [
            Quadrature.fitted(count - 1, *self.split.gaussians(axis, of_extents=True), tail, self.allowed)
            for axis, count in enumerate(nodes)
        ]
        for share, factor in _DENSITIES:
            own = [rule.denser(1 + share * (self._skew(axis) - 1), factor) for axis, rule in enumerate(rules)]
            wavenumbers, weights = zip(*map(Quadrature.nodes, own, self.highest), strict=True)
            if (count := math.prod(2 * len(k) for k in wavenumbers)) > max(MOST_WAVES, 4 * self.lattice.size):
                raise UnsuitableError(f"needs {count:,} waves for so narrow and oblique a covariance")
            require_memory(48 * count, "the waves of a smooth field")
            power = self.split.power(wavenumbers, weights, self.lattice.is_folded)
            if self._sampled_error(wavenumbers, power) <= 3 * self.allowed:
                break
        return Waves.of(nodes, wavenumbers, power, self.allowed / 10)

    def _sampled_error(self, wavenumbers: tuple[Array, ...], power: Array) -> float:
        """At about as many lags as there are waves."""
        lags = [
            np.linspace(1 - nodes if axis else 0, nodes - 1, min(nodes, len(k) + 1) * (2 if axis else 1) - bool(axis))
            for axis, (nodes, k) in enumerate(zip(self.lattice.nodes, wavenumbers, strict=True))
        ]
        return float(np.abs(covariance_table(wavenumbers, power, lags) - self.split.smooth_at(lags)).max())
