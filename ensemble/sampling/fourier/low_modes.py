"""The lowest modes of a torus, drawn together as a random polynomial.

A smooth covariance much longer than the grid leaves negative power in its lowest modes on any torus of modest size.
On the grid alone those modes are nearly dependent, and their sum is a valid covariance all the same. So they leave
the torus, and are drawn through a dense factor of their Chebyshev coefficients.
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

_MOST_COEFFICIENTS = 2500
_MOST_MODES = 48
_LONGEST_BASIS = 2**19
_TAIL = 1e-12


@dataclass(frozen=True, eq=False)
class LowModes(Saveable):
    stored_as = "Trend"

    power: Array  # what it takes from the torus, at the wavenumbers -m … m of each axis
    degrees: tuple[int, ...]  # Chebyshev polynomials along each axis
    factor: Array  # from noise to their coefficients
    error: float  # a bound, in units of the covariance

    def values(self, noise: Array, nodes: Sequence[int]) -> Array:
        """The polynomials of each row of noise, at that many even nodes across the grid."""
        coefficients = multiply(noise, self.factor).reshape(-1, *self.degrees)
        if nodes[0] > _LONGEST_BASIS and len(nodes) == 1:
            return np.asarray(chebyshev.chebval(np.linspace(-1, 1, nodes[0]), coefficients.T))
        return multiply_axes(list(map(_basis, nodes, self.degrees)), coefficients)

    def adjoint(self, values: Array) -> Array:
        bases = [basis.T for basis in map(_basis, values.shape[1:], self.degrees)]
        return multiply(multiply_axes(bases, values).reshape(len(values), -1), self.factor.T)

    def add_to(self, power: Array, sizes: Sequence[int], sign: float) -> None:
        inner, outer = low_mode_indices(power, sizes, [count // 2 for count in self.power.shape])
        power[outer] += sign * self.power[inner]


@lru_cache(maxsize=32)
def _basis(nodes: int, degrees: int) -> Array:
    return np.ascontiguousarray(chebyshev.chebvander(np.linspace(-1, 1, nodes), degrees - 1))


def low_mode_indices(power: Array, sizes: Sequence[int], modes: Sequence[int]) -> tuple[tuple[np.ndarray, ...], ...]:
    """Where the modes up to `modes` that `power` holds are: in a block centred on zero, and in `power`."""
    held = [
        np.arange(-count if axis and kept == size else 0, count + 1)
        for axis, (count, size, kept) in enumerate(zip(modes, sizes, power.shape, strict=True))
    ]
    return np.ix_(*(k + count for k, count in zip(held, modes, strict=True))), np.ix_(*held)


def highest_low_modes(sizes: Sequence[int], nodes: Sequence[int]) -> list[int] | None:
    """The highest wavenumber along each axis that a trend would take. None if it would be too large to factor."""
    # Four waves across the grid were enough in trials of Matérn, Gaussian and spherical models of any length.
    most = min(_MOST_MODES, *(round(4 * size / max(count - 1, 1)) for size, count in zip(sizes, nodes, strict=True)))
    modes = [min(most, size // 2 - 1) for size in sizes]
    coefficients = math.prod(len(_expansion(*axis)) for axis in zip(modes, sizes, nodes, strict=True))
    return modes if coefficients <= _MOST_COEFFICIENTS else None


def low_modes_of(power: Array, sizes: Sequence[int], nodes: Sequence[int], modes: Sequence[int]) -> LowModes:
    # The torus keeps as much as its Nyquist modes have: the share that finer grids would hand to higher modes.
    nyquist = max(0.0, *(power[tuple(index)] for index in np.diag([size // 2 for size in sizes])))
    block = unfolded(power, sizes, [np.arange(-count, count + 1) for count in modes]) - nyquist
    expansions = [_expansion(*axis) for axis in zip(modes, sizes, nodes, strict=True)]
    core: np.ndarray = block
    for expansion in expansions:
        core = np.tensordot(core, expansion[:, None] * expansion.conj(), (0, 2))
    degrees = tuple(map(len, expansions))
    core = core.real.transpose(*range(0, core.ndim, 2), *range(1, core.ndim, 2)).reshape(math.prod(degrees), -1)
    values, vectors = np.linalg.eigh(core)
    kept = values > EPSILON * values[-1]
    # No Chebyshev polynomial exceeds 1.
    lost = np.abs(values[~kept]) @ np.abs(vectors[:, ~kept]).sum(axis=0) ** 2
    error = float(lost + 8 * len(sizes) * _TAIL * np.abs(block).sum())
    return LowModes(block, degrees, np.ascontiguousarray((vectors[:, kept] * np.sqrt(values[kept])).T), error)


def _expansion(modes: int, size: int, nodes: int) -> np.ndarray:
    """Chebyshev coefficients (rows) of each mode (columns) across the grid, down to `_TAIL`."""
    phases = np.pi * np.arange(-modes, modes + 1) * (nodes - 1) / size
    degree = np.arange(int(phases[-1]) + 60)[:, None]
    coefficients = np.where(degree, 2, 1) * 1j ** (degree % 4) * special.jv(degree, phases)
    return np.asarray(coefficients[: np.flatnonzero(np.abs(coefficients).max(axis=1) > _TAIL)[-1] + 1])
