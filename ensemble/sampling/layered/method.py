"""The `layered` method: circulant embedding along the even axes, and a small factor across the rest.

A layer is the nodes that share their place on the uneven axes. On the globe, each latitude is one. The covariance is
stationary along the even axes, so on a torus (see `embedding`) an FFT along them makes the wavenumbers independent.
That leaves one small matrix across the layers for each wavenumber. Its factor keeps only the rank and the band that the
tolerance needs (see `factors`). If the correlation is longer than the grid, the longest waves are drawn apart (see
`long_waves`). Each of these steps adds a bound to the stated error.

All those matrices are held at once, which limits it to 4,096 layers and 2²⁸ covariances between pairs of them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.costs import FOURIER_COST, LAYER_ENTRY_COST, LAYERED_OVERHEAD, NOISE_COST
from ensemble.core.errors import OverBudgetError, UnsuitableError
from ensemble.domains.sphere import DECIMALS
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.numerics.noise import Noise
from ensemble.operators.layer_stack import Layers, LayerTransform
from ensemble.operators.layered_product import check_size, matrices_of
from ensemble.sampling.layered.embedding import LayerEmbedding, embeddings
from ensemble.sampling.layered.factors import ModeFactors, mode_factors
from ensemble.sampling.layered.long_waves import LongWaves, long_rows, long_waves
from ensemble.sampling.sampler import Method, Problem, Sampler

# Kriging magnifies the error, so what can be had cheaply is cut off at this share of the tolerance.
_HEADROOM = 0.01
# Below this share of the variance, what is cut off would be lost in rounding.
_SMALLEST_LEVEL = 1e-13
# A full attempt that fails is slow, so the next is made only on a torus that is this many times as large.
_STRIDE_AFTER_FAILURE = 1.7
# An embedding is first tried on this many layers, with its torus sampled at each of these numbers of points.
_TRIAL_LAYERS = 8
_TRIAL_POINTS = (2**11, 2**14)
# The torus may have this many points on all layers together, or this many for each node if that is more.
_ALWAYS_ALLOWED = 2**25
_MOST_GROWTH = 32


@dataclass(frozen=True, eq=False, repr=False)
class LayeredSampler(Sampler):
    transform: LayerTransform
    factors: ModeFactors
    long_waves: LongWaves | None
    poles: tuple[int, ...]  # rows of a grid on the sphere whose nodes are all one place

    @cached_property
    def _totals(self) -> tuple[int, int]:
        return self.factors.totals(self.transform.sources)

    @property
    def noise_size(self) -> int:
        return 2 * self._totals[0] + (self.long_waves.noise_size if self.long_waves else 0)

    @property
    def cost(self) -> float:
        dense = self.long_waves.cost(self.size) if self.long_waves else 0.0
        return _least_cost(self.transform) + NOISE_COST * self.noise_size + LAYER_ENTRY_COST * self._totals[1] + dense

    @property
    def batch(self) -> int:
        """Large factors are read from memory once for all realizations that are made together."""
        dense = sum(factor.size for factor in self.long_waves.factors) if self.long_waves else 0
        return 4 if len(self.factors.values) + dense > 4 * self.noise_size else 1

    @property
    def scratch_bytes(self) -> int:
        return 32 * self.batch * math.prod(self.transform.sizes) * self.transform.layers

    @property
    def choices(self) -> dict[str, Any]:
        columns, values = self._totals
        return {
            "torus": list(self.transform.sizes[::-1]),
            "layers": self.transform.layers,
            "mean_rank": round(columns / len(self.transform.sources), 1),
            "mean_band": round(values / max(columns, 1), 1),
            "long_waves": self.long_waves.noise_size if self.long_waves else 0,
        }

    def fill(self, out: Array, noise: Noise) -> None:
        transform = self.transform
        white_size = 2 * self._totals[0]
        shape = (len(transform.sources), transform.layers)
        for rows in slabs((len(out), *shape), max(2**17, self.batch * math.prod(shape))):
            fields = out[rows]
            row_noise = noise.skip(rows.start)
            white = np.empty((len(fields), white_size))
            row_noise.fill(white)
            modes = np.empty((len(fields), *shape), complex)
            self.factors.colour(white.view(complex), transform.sources, modes)
            transform.inverse(modes, fields)
            if self.long_waves:
                white = np.empty((len(fields), self.long_waves.noise_size))
                row_noise.fill(white, white_size)
                by_layer = transform.by_layer(fields)
                by_layer += self.long_waves.values(white).reshape(by_layer.shape)
        for pole in self.poles:  # they differ by rounding at most
            out[:, pole] = out[:, pole, :1]

    def adjoint(self, values: Array) -> Array:
        transform = self.transform
        fields = values.reshape(-1, *self.shape)
        modes = transform.forward(fields) * transform.halves[transform.sources, None]
        white = self.factors.adjoint(modes, transform.sources).view(float)
        return np.hstack([white, self.long_waves.adjoint(transform.by_layer(fields))]) if self.long_waves else white


class Layered(Method):
    """Sample a grid that is even along some axes only, such as uneven layers or the globe: ``method="layered"``.

    It takes an FFT along the even axes, and factors one small matrix across the layers for each wavenumber. It serves
    any stationary covariance, and its covariance error is a bound, typically 1e-8. The factors keep only the rank and
    the band that this error needs. It has no options.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=25.0 * np.arange(20), y=25.0 * np.arange(15), z=[0.0, 0.5, 2.0, 7.0])
    >>> field = en.RandomField(en.Exponential(length=(100, 50, 3), angle=30), grid, method="layered")
    >>> field.sampler.covariance_error < 1e-6
    True
    """

    name = "layered"

    def least_cost(self, problem: Problem) -> float:
        layers = Layers.of(problem.covariance, problem.grid)
        return _least_cost(layers.transform(np.minimum(layers.nodes, layers.period or 2**62).tolist()))

    def prepare(self, problem: Problem) -> Sampler:
        """On the smallest torus that meets the tolerance."""
        tolerance = problem.tolerance
        if tolerance < 10 * _SMALLEST_LEVEL:
            raise UnsuitableError(
                f"cannot meet a tolerance of {tolerance:g}, which is below its rounding",
                f"give a tolerance of {10 * _SMALLEST_LEVEL:g} or more",
            )
        layers = Layers.of(problem.covariance, problem.grid)
        # What is cut off must also be small beside the differences between neighbours, which a smooth field has tiny.
        level = max(min(_HEADROOM * tolerance, 0.1 * math.sqrt(tolerance) * _least_variogram(layers)), _SMALLEST_LEVEL)
        most_points = max(_ALWAYS_ALLOWED, _MOST_GROWTH * problem.grid.size) / layers.count
        failed_at = 0
        for embedding in embeddings(layers, level):
            transform = layers.transform(embedding.sizes)
            points = math.prod(embedding.sizes)
            is_whole_circle = embedding.sizes == (layers.period,)
            if points > most_points and not is_whole_circle:
                break
            if _least_cost(transform) + NOISE_COST * points > problem.budget:
                raise OverBudgetError
            check_size(layers, transform)
            is_due = points >= _STRIDE_AFTER_FAILURE * failed_at
            if embedding.is_last or (is_due and _is_promising(layers, embedding, 0.1 * tolerance)):
                sampler = _sampler_on(layers, embedding, level, tolerance)
                if sampler:
                    return sampler
                failed_at = points
        cause = "the correlation is too long for so many layers"
        if not problem.covariance.is_proven:
            cause += ", or the function is not positive semi-definite"
        raise UnsuitableError(f"finds no embedding that meets the tolerance of {tolerance:g}, as {cause}")


def _least_cost(transform: LayerTransform) -> float:
    return LAYERED_OVERHEAD + (FOURIER_COST - NOISE_COST + 2) * math.prod(transform.sizes) * transform.layers


def _least_variogram(layers: Layers) -> float:
    """Between neighbouring nodes, over the variance. On the globe, only from one latitude to the next."""
    zeros = [np.zeros(1)] * len(layers.even)
    indices = np.arange(layers.count)
    covariances = [layers.at(zeros, indices[:-1], indices[1:]).max(initial=0.0)]
    if not layers.grid.is_spherical:
        covariances += [layers.at(list(step[:, None]), indices[:1], indices[:1]).max() for step in np.eye(len(zeros))]
    return float(1 - max(covariances) / layers.variance)


def _negative_power(layers: Layers, transform: LayerTransform, spectra: AnyArray, rows: AnyArray) -> float:
    """What these rows' negative eigenvalues add to the error of a layer's variance, on average."""
    negative = np.minimum(np.linalg.eigvalsh(matrices_of(layers, spectra[rows])), 0).mean(axis=1)
    return float(-transform.multiplicities[rows] @ negative / layers.variance)


def _is_promising(layers: Layers, embedding: LayerEmbedding, limit: float) -> bool:
    """A quick trial with a few layers, on a coarse sample of the torus. What fails there would fail in full."""
    few = layers.part(np.unique(np.linspace(0, layers.count - 1, _TRIAL_LAYERS).round().astype(int)))
    for most in _TRIAL_POINTS:
        points = [min(size, 2 * round(most ** (1 / len(embedding.sizes)) / 2)) for size in embedding.sizes]
        transform = few.transform(points)
        spectra = embedding.coarse_spectra(few, points)
        rows = np.arange(len(spectra))
        if embedding.is_smooth:
            rows = np.setdiff1d(rows, long_rows(layers, embedding.sizes, transform))
        if _negative_power(few, transform, spectra, rows) > limit:
            return False
        if tuple(points) == embedding.sizes:
            break
    return True


def _sampler_on(layers: Layers, embedding: LayerEmbedding, level: float, tolerance: float) -> LayeredSampler | None:
    """None if this embedding does not meet the tolerance."""
    transform = layers.transform(embedding.sizes)
    spectra, error = embedding.spectra(layers)
    rows = long_rows(layers, embedding.sizes, transform) if embedding.is_smooth else np.zeros(0, int)
    waves = None
    if _negative_power(layers, transform, spectra, np.unique(rows)) > level:
        drawn_apart = long_waves(layers, transform, spectra, (level, 0.1 * tolerance, 0.5 * tolerance))
        if drawn_apart:
            waves, waves_error = drawn_apart
            error += waves_error
            spectra[rows] = 0.0
    error += _rounding(layers, embedding)
    factors, added = mode_factors(layers, transform, spectra, level, tolerance - error)
    if factors is None:
        return None
    poles: tuple[int, ...] = ()
    if layers.grid.is_spherical:
        poles = tuple(np.flatnonzero(np.abs(layers.places["lat"]).round(DECIMALS) >= 90).tolist())
    return LayeredSampler(Layered.name, layers.grid.shape, error + added, transform, factors, waves, poles)


def _rounding(layers: Layers, embedding: LayerEmbedding) -> float:
    """A bound on that of the FFTs and the factors, and on the sphere that of the longitudes."""
    error = 1024 * EPSILON + 16 * EPSILON * (math.log2(math.prod(embedding.sizes)) + math.sqrt(layers.count))
    if layers.grid.is_spherical:
        indices = np.arange(layers.count)
        one_step, moved = layers.at([1 + np.array([0, 4e-12 / abs(layers.steps["lon"])])], indices, indices)
        error += 4 * np.abs(moved - one_step).max() / layers.variance + 1e-11
    return float(error)
