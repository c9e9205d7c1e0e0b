"""The longest waves of a torus, drawn together through one dense factor.

A correlation that is longer than the grid leaves negative eigenvalues at the lowest wavenumbers of any torus of modest
size. But on the grid alone those waves are nearly dependent, and their sum is a valid covariance all the same. So they
leave the torus, and are drawn as coefficients of a few smooth functions along each even axis, for every layer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from ensemble.core.costs import MOST_LONG_WAVE_ENTRIES, PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.products import multiply, multiply_axis
from ensemble.operators.layer_stack import Layers, LayerTransform
from ensemble.operators.layered_product import matrices_of

# Waves count as long if no more than this many fit across the grid. The second is for many layers, and needs a
# larger torus.
_WAVES = (4, 2)


@dataclass(frozen=True, eq=False)
class LongWaves(Saveable):
    bases: tuple[Array, ...]  # for each even axis, one column for each of its functions
    # Products of those functions whose coefficients are correlated, and for each such group a factor.
    groups: tuple[AnyArray, ...]
    factors: tuple[Array, ...]

    @property
    def noise_size(self) -> int:
        return sum(map(len, self.factors))

    def cost(self, nodes: int) -> float:
        return 4 * PRODUCT_COST * int(sum(factor.size for factor in self.factors) + nodes * self.bases[-1].shape[1])

    def values(self, noise: Array) -> Array:
        """For each row of noise, the field with the even axes first and the layers last."""
        degrees = [basis.shape[1] for basis in self.bases]
        layers = len(self.factors[0]) // len(self.groups[0])
        values = np.empty((len(noise), math.prod(degrees), layers))
        used = 0
        for group, factor in zip(self.groups, self.factors, strict=True):
            values[:, group] = multiply(noise[:, used : used + len(factor)], factor).reshape(len(noise), -1, layers)
            used += len(factor)
        values = values.reshape(len(noise), *degrees, layers)
        for axis, basis in enumerate(self.bases, start=1):
            values = multiply_axis(basis, values, axis)
        return values

    def adjoint(self, values: Array) -> Array:
        """The transpose of `values`."""
        count = len(values)
        for axis, basis in enumerate(self.bases, start=1):
            values = multiply_axis(basis.T, values, axis)
        values = values.reshape(count, math.prod(basis.shape[1] for basis in self.bases), -1)
        pairs = zip(self.groups, self.factors, strict=True)
        return np.hstack([multiply(factor, values[:, group].reshape(count, -1).T).T for group, factor in pairs])


def _wavenumbers(layers: Layers, sizes: Sequence[int]) -> list[AnyArray]:
    """The long ones along each even axis, as many as are affordable. The last axis has only those from zero up."""
    for waves, entries in zip(_WAVES, (MOST_LONG_WAVE_ENTRIES / 4, MOST_LONG_WAVE_ENTRIES), strict=True):
        functions = math.prod(min(nodes, 2 * waves + 11) for nodes in layers.nodes)  # as found in trials
        if (functions * layers.count) ** 2 <= entries * 2 ** (len(sizes) if layers.is_folded else 1):
            axes = zip(sizes, layers.nodes, strict=True)
            most = [min(round(waves * size / (nodes - 1)), (size - 1) // 2) for size, nodes in axes]
            return [*(np.arange(-k, k + 1) for k in most[:-1]), np.arange(most[-1] + 1)]
    return [np.arange(0)] * len(sizes)


def long_rows(layers: Layers, sizes: Sequence[int], transform: LayerTransform) -> AnyArray:
    """Which stored matrix each long wave of a torus has. `transform` may sample that torus at fewer points."""
    held = [k[np.abs(k) <= points // 2] for k, points in zip(_wavenumbers(layers, sizes), transform.sizes, strict=True)]
    return np.asarray(transform.sources.reshape(*transform.sizes[:-1], -1)[np.ix_(*held)].ravel())


def long_waves(
    layers: Layers, transform: LayerTransform, spectra: AnyArray, errors: Sequence[float]
) -> tuple[LongWaves, float] | None:
    """With the first of `errors` that can be had, and the covariance error that results. None if none can."""
    wavenumbers = _wavenumbers(layers, transform.sizes)
    rows = long_rows(layers, transform.sizes, transform)
    matrices = matrices_of(layers, spectra[rows]) * transform.halves[rows, None, None]
    shares = (np.abs(matrices).max(axis=(1, 2)) / layers.variance).reshape([len(k) for k in wavenumbers])
    bases = []
    parities = []
    coefficients = []
    missed = 0.0
    for axis, (k, nodes, size) in enumerate(zip(wavenumbers, layers.nodes, transform.sizes, strict=True)):
        waves = np.exp(2j * np.pi / size * np.outer(np.arange(nodes) - (nodes - 1) / 2, k))
        share = np.moveaxis(shares, axis, 0).reshape(len(k), -1).sum(axis=1)
        even, odd = (_span(part * share, 0.02 * errors[0]) for part in (waves.real, waves.imag))
        basis = np.hstack([even, odd])
        bases.append(basis)
        parities.append(np.arange(basis.shape[1]) >= even.shape[1])
        coefficients.append(np.vstack([even.T @ waves.real, 1j * odd.T @ waves.imag]))
        missed += 2.1 * float(np.abs(basis @ coefficients[-1] - waves).max(axis=0) @ share)
    groups = _correlated_groups(parities, layers.is_folded, np.isrealobj(spectra))
    if sum((len(group) * layers.count) ** 2 for group in groups) > MOST_LONG_WAVE_ENTRIES:
        return None
    # A floor on the coefficients' variances adds at most this multiple of itself to any covariance.
    gain = math.prod(float((basis**2).sum(axis=1).max()) for basis in bases)
    products = reduce(np.kron, coefficients)
    factors = []
    largest = errors[0]
    for group in groups:
        factored = _factor_with_floor(_covariance_of(products[group], matrices), errors, layers.variance, gain)
        if factored is None:
            return None
        factor, error = factored
        factors.append(factor)
        largest = max(largest, error)
    return LongWaves(tuple(bases), groups, tuple(factors)), largest + missed


def _factor_with_floor(
    matrix: Array, errors: Sequence[float], variance: float, gain: float
) -> tuple[Array, float] | None:
    """A Cholesky factor, and the first of `errors` whose floor on the diagonal makes the matrix positive definite."""
    for error in errors:
        floored = matrix.copy()
        floored.flat[:: len(matrix) + 1] += error * variance / gain
        lower, failed = lapack.dpotrf(floored.T, lower=True, overwrite_a=True)
        if not failed:
            return np.ascontiguousarray(lower.T), error
    return None


def _correlated_groups(parities: list[AnyArray], is_folded: bool, is_real: bool) -> tuple[AnyArray, ...]:
    """The products of functions whose coefficients are correlated. `parities` marks each axis's odd functions.

    The model's symmetries leave symmetric and antisymmetric functions uncorrelated.
    """
    is_odd = np.array(np.meshgrid(*parities, indexing="ij")).reshape(len(parities), -1)
    if is_folded:  # symmetric along each axis alone
        kinds = 2 ** np.arange(len(is_odd)) @ is_odd
    elif is_real:  # symmetric only if all even axes are reversed together
        kinds = np.count_nonzero(is_odd, axis=0) % 2
    else:
        kinds = np.zeros(is_odd.shape[1], int)
    return tuple(np.flatnonzero(kinds == kind) for kind in np.unique(kinds))


def _span(columns: Array, level: float) -> Array:
    """Orthonormal functions from which the columns can be made to within about `level`."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    vectors = vectors[:, values > max(level, 1e-14) * math.sqrt(len(columns))]
    return np.asarray(vectors * np.sign(vectors[0]))  # the same signs with every LAPACK


def _covariance_of(coefficients: AnyArray, matrices: AnyArray) -> Array:
    """Among the coefficients of some functions on all layers, from each wave's coefficients and its matrix."""
    functions = len(coefficients)
    layers = matrices.shape[1]
    matrix = np.empty((functions, layers, functions, layers))
    flat = matrices.reshape(len(matrices), -1)
    for row, of_function in zip(matrix, coefficients, strict=True):
        pairs = of_function * coefficients.conj()
        sums = pairs.real @ flat if np.isrealobj(flat) else (pairs @ flat).real
        row[:] = sums.reshape(functions, layers, layers).swapaxes(0, 1)
    return matrix.reshape(functions * layers, -1)
