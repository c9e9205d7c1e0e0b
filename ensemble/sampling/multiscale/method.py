"""The `multiscale` method: a field on two scales, each sampled in the way that suits it.

The exponential and Matérn models are mixtures of Gaussian covariances of all widths. The mixture is cut at one width
(see `split`), and an independent field is drawn for each part:

- The narrow Gaussians, and all other terms such as a nugget, die out quickly. Circulant embedding samples them on a
  torus only a little larger than the grid (see `strips`).
- The wide Gaussians are smooth, so a sum of few waves gives them (see `waves` and `quadrature`). The waves' count grows
  with the logarithm of the length, so a long covariance costs about as much as a short one.

The cut is put where the two cost least together, and either part may be absent: a Gaussian model needs only waves. For
an exponential model as long as the side of a grid of 100³ nodes, the torus has 120³ points and there are 52³ waves.

The sum is stationary. Its covariance is compared with the model at every lag of the grid, and a bound on the share of
interpolation is added, so the stated error holds for all pairs of nodes. It serves tolerances down to 1e-12. A narrow,
oblique covariance that is much longer than the grid needs very many waves, and is left to other methods.
"""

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
from ensemble.sampling.multiscale.waves import SmoothWaves, covariance_table, waves_cost
from ensemble.sampling.sampler import Method, Problem, Sampler

# The torus and the quadrature may each err by this share of the tolerance. Refining a window magnifies their errors.
_SHARE = 1 / 8
# Rules to try in turn: the share of a rotated model's skew that they allow for, and how much denser they are besides.
_DENSITIES = ((0.5, 1.0), (0.75, 1.05), (1.0, 1.1), (1.0, 1.25), (1.1, 1.5), (1.2, 2.0))
# A rule with more wavenumbers takes long to fit, and its matrix is large.
_MOST_WAVENUMBERS = 1000
# The ratio of one trial scale to the next.
_SCALE_STEP = 2 ** (1 / 12)
# The parts' errors are estimates. If their sum misses the tolerance, a second attempt aims this many times lower.
_SECOND_AIM = 30
# A design's cost is an estimate too, so it may pass the budget by this factor before it is given up.
_BUDGET_SLACK = 1.3
# The short-range part sets the field's roughness. Its error, or the whole of it if it is dropped, should be below this
# share of the smaller quantity that it affects: its own variance, or the variogram at one step.
_ROUGHNESS_ERROR = 1e-4
# A cut below this width, in steps, leaves nothing that the grid can tell from a nugget.
_SMALLEST_SCALE = 0.3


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
    advantage = MULTISCALE_ADVANTAGE
    overhead = MULTISCALE_OVERHEAD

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
        lattice = Lattice.of(problem.covariance, problem.grid)
        tolerance = problem.tolerance
        if tolerance < 10 * SMALLEST_TOLERANCE:
            raise UnsuitableError(
                f"cannot meet a tolerance of {tolerance:g}, which is below its rounding",
                f"give a tolerance of {10 * SMALLEST_TOLERANCE:g} or more",
            )
        for aim in (tolerance, tolerance / _SECOND_AIM):
            design = _cheapest_design(lattice, aim)
            if design.cost > _BUDGET_SLACK * problem.budget:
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
        best = min(best, design, key=lambda candidate: candidate.cost)
        if design.waves_cost >= best.cost or design.short is None:
            break
    return best


def _scales(lattice: Lattice) -> Iterator[float]:
    """Scales beyond the grid serve only a covariance that is very short along some axis, so few are tried."""
    scale = 16.0 * max(lattice.nodes)
    while scale > _SMALLEST_SCALE:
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
        short = self.split.short
        if short is None or short.variance > 1e-3 * self.tolerance * self.lattice.variance:
            return short
        one_step = self.lattice.variance - self.lattice.at(list(np.eye(len(short.nodes))))
        return short if short.variance > _ROUGHNESS_ERROR * one_step.min() else None

    @cached_property
    def allowed(self) -> float:
        """The error of each part. It stays well below a small short-range part, which sets the field's roughness."""
        aim = _SHARE * self.tolerance * self.lattice.variance
        allowed = float(np.clip(_ROUGHNESS_ERROR * self.short.variance, 1e-2 * aim, aim)) if self.short else aim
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

    def parts(self, problem: Problem) -> tuple[FourierSampler | None, SmoothWaves | None]:
        torus = self._torus(problem) if self.short else None
        waves = self._waves() if self.split.smooth else None
        return torus, waves

    def _torus(self, problem: Problem) -> FourierSampler:
        assert self.short
        if self._is_searched:
            share = self.tolerance / 2 * self.lattice.variance / self.short.variance
            measured = search(self.short, min(share, 1e-2), problem.budget / STRIP_COST)
        elif math.prod(self.sizes) > size_limit(self.lattice):
            raise UnsuitableError(f"needs a torus of more than {size_limit(self.lattice):,} points")
        else:
            measured = embed(self.short, Embedding(self.sizes, (math.inf,) * len(self.sizes)))
        sizes = measured.embedding.sizes
        shape = problem.grid.shape
        amplitude = amplitudes(measured.power, sizes)
        kind = StripSampler if suits_strips(sizes) and not measured.low_modes else FourierSampler
        return kind("short range", shape, measured.error, sizes, amplitude, measured.embedding, measured.low_modes)

    def _waves(self) -> SmoothWaves:
        """Each axis gets a rule of its own. Together they may need to be denser, which is found by trial."""
        nodes = self.lattice.nodes
        tail = self.allowed / 4
        rules = [
            Quadrature.fitted(count - 1, *self.split.gaussians(axis, of_extents=True), tail, self.allowed)
            for axis, count in enumerate(nodes)
        ]
        for share, factor in _DENSITIES:
            denser = [rule.denser(1 + share * (self._skew(axis) - 1), factor) for axis, rule in enumerate(rules)]
            wavenumbers, weights = zip(*map(Quadrature.nodes, denser, self.highest), strict=True)
            count = math.prod(2 * len(k) for k in wavenumbers)
            if count > max(MOST_WAVES, 4 * self.lattice.size):
                raise UnsuitableError(f"needs {count:,} waves for so narrow and oblique a covariance")
            require_memory(48 * count, "the waves of a smooth field")
            power = self.split.power(wavenumbers, weights, self.lattice.is_folded)
            if self._sampled_error(wavenumbers, power) <= 3 * self.allowed:
                break
        return SmoothWaves.of(nodes, wavenumbers, power, self.allowed / 10)

    def _sampled_error(self, wavenumbers: tuple[Array, ...], power: Array) -> float:
        """At about as many lags as there are waves."""
        lags = []
        for axis, (nodes, k) in enumerate(zip(self.lattice.nodes, wavenumbers, strict=True)):
            count = min(nodes, len(k) + 1)
            if axis == 0:  # C(h) = C(-h), so one axis needs no negative lags
                lags.append(np.linspace(0, nodes - 1, count))
            else:
                lags.append(np.linspace(1 - nodes, nodes - 1, 2 * count - 1))
        return float(np.abs(covariance_table(wavenumbers, power, lags) - self.split.smooth_at(lags)).max())
