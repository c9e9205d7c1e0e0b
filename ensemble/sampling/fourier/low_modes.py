"""Drawing the longest waves of a circulant embedding separately, as a random polynomial.

A smooth covariance that is much longer than the grid has negative power in the lowest Fourier modes of any torus of
modest size, and a mode with negative power cannot be drawn. But seen only across the grid, these long waves are so
alike that their sum, negative ones included, is a valid covariance. So they are taken out of the torus and written as
Chebyshev polynomials across the grid. The polynomials' coefficients are drawn from their small covariance matrix, and
the result is added to the field that the remaining modes give.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import EPSILON, Array
from ensemble.numerics.products import multiply, multiply_axes
from ensemble.numerics.torus import unfolded

# The coefficients' covariance matrix is decomposed, in a time that grows with the cube of their count. So many are too
# few for a smooth covariance much longer than a large 3-d grid, which `multiscale` serves instead.
_MOST_COEFFICIENTS = 2500
# The highest wavenumber along an axis. It binds where the torus is far larger than the grid.
_MOST_MODES = 48
# A longer line is summed by recurrence, because a table of its polynomials would take too much memory.
_LONGEST_BASIS = 2**19
# A wave's Chebyshev series ends where its coefficients fall below this.
_NEGLIGIBLE_COEFFICIENT = 1e-12


@dataclass(frozen=True, eq=False)
class LowModes(Saveable):
    """The modes that were taken out of a torus, ready to be drawn as a polynomial."""

    stored_as = "Trend"

    power: Array  # the power taken out of the torus, at the wavenumbers -m … m along each axis
    degrees: tuple[int, ...]  # the number of Chebyshev polynomials along each axis
    factor: Array  # the matrix that turns white noise into their coefficients
    error: float  # a bound on the covariance error that this adds, not divided by the variance

    def values(self, noise: Array, nodes: Sequence[int]) -> Array:
        """Draw one polynomial for each row of noise, on an even grid with `nodes` along each axis."""
        coefficients = multiply(noise, self.factor).reshape(-1, *self.degrees)
        if nodes[0] > _LONGEST_BASIS and len(nodes) == 1:
            return np.asarray(chebyshev.chebval(np.linspace(-1, 1, nodes[0]), coefficients.T))
        return multiply_axes(list(map(_basis, nodes, self.degrees)), coefficients)

    def adjoint(self, values: Array) -> Array:
        """The transpose of `values`: from arrays of values at the nodes to rows of noise."""
        bases = [basis.T for basis in map(_basis, values.shape[1:], self.degrees)]
        return multiply(multiply_axes(bases, values).reshape(len(values), -1), self.factor.T)

    def add_to(self, power: Array, sizes: Sequence[int], sign: float) -> None:
        """Put these modes' power back into a torus's `power` (sign 1), or take it out (sign -1), in place."""
        inner, outer = low_mode_indices(power, sizes, [count // 2 for count in self.power.shape])
        power[outer] += sign * self.power[inner]


@lru_cache(maxsize=32)
def _basis(nodes: int, degrees: int) -> Array:
    return np.ascontiguousarray(chebyshev.chebvander(np.linspace(-1, 1, nodes), degrees - 1))


def low_mode_indices(power: Array, sizes: Sequence[int], modes: Sequence[int]) -> tuple[tuple[np.ndarray, ...], ...]:
    """Where the wavenumbers up to `modes` are in `LowModes.power`, and where the same ones are in a torus's `power`.

    The torus has no negative wavenumbers along its first axis, nor along any axis on which the covariance is symmetric.
    """
    in_low_modes = []
    in_torus = []
    for axis, (highest, size, stored) in enumerate(zip(modes, sizes, power.shape, strict=True)):
        has_negatives = axis > 0 and stored == size
        wavenumbers = np.arange(-highest if has_negatives else 0, highest + 1)
        in_low_modes.append(wavenumbers + highest)
        in_torus.append(wavenumbers)
    return np.ix_(*in_low_modes), np.ix_(*in_torus)


def highest_low_modes(sizes: Sequence[int], nodes: Sequence[int]) -> list[int] | None:
    """The highest wavenumber along each axis to draw separately. None if the polynomial would be too large."""
    # Modes with up to four periods across the grid were enough in trials of Matérn, Gaussian and spherical models.
    most = min(_MOST_MODES, *(round(4 * size / max(count - 1, 1)) for size, count in zip(sizes, nodes, strict=True)))
    modes = [min(most, size // 2 - 1) for size in sizes]
    coefficients = math.prod(len(_chebyshev_coefficients(*axis)) for axis in zip(modes, sizes, nodes, strict=True))
    return modes if coefficients <= _MOST_COEFFICIENTS else None


def low_modes_of(power: Array, sizes: Sequence[int], nodes: Sequence[int], modes: Sequence[int]) -> LowModes:
    """Write the modes with wavenumbers up to `modes` as one random polynomial. The torus's `power` is not changed."""
    # Not all of a low mode's power is taken out. Waves shorter than the spacing add about the same power to every mode
    # (aliasing), which the highest (Nyquist) modes show. That much stays on the torus, since refinement needs it there
    # to draw those short waves.
    nyquist = max(0.0, *(power[tuple(index)] for index in np.diag([size // 2 for size in sizes])))
    block = unfolded(power, sizes, [np.arange(-count, count + 1) for count in modes]) - nyquist
    expansions = [_chebyshev_coefficients(*axis) for axis in zip(modes, sizes, nodes, strict=True)]
    core: np.ndarray = block
    for expansion in expansions:
        core = np.tensordot(core, expansion[:, None] * expansion.conj(), (0, 2))
    degrees = tuple(map(len, expansions))
    core = core.real.transpose(*range(0, core.ndim, 2), *range(1, core.ndim, 2)).reshape(math.prod(degrees), -1)
    values, vectors = np.linalg.eigh(core)
    kept = values > EPSILON * values[-1]
    # This bounds the error of dropping eigenvalues, because Chebyshev polynomials stay within ±1.
    lost = np.abs(values[~kept]) @ np.abs(vectors[:, ~kept]).sum(axis=0) ** 2
    error = float(lost + 8 * len(sizes) * _NEGLIGIBLE_COEFFICIENT * np.abs(block).sum())
    factor = np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept])).T)
    return LowModes(block, degrees, factor, error)


def _chebyshev_coefficients(modes: int, size: int, nodes: int) -> np.ndarray:
    """The Chebyshev coefficients (rows) of each wave (columns) across the grid, by the Jacobi-Anger expansion."""
    phases = np.pi * np.arange(-modes, modes + 1) * (nodes - 1) / size
    degree = np.arange(int(phases[-1]) + 60)[:, None]
    coefficients = np.where(degree, 2, 1) * 1j ** (degree % 4) * special.jv(degree, phases)
    last_degree = np.flatnonzero(np.abs(coefficients).max(axis=1) > _NEGLIGIBLE_COEFFICIENT)[-1]
    return np.asarray(coefficients[: last_degree + 1])
