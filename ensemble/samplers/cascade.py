"""The AR(1) cascade for the separable exponential covariance (Zhu et al. 2023, §4.1).

Along each axis, f[i] = a f[i-1] + sqrt(1 - a²) w[i] with a = exp(-gap / length). It starts with f[0] = w[0], which
is the stationary state, so the field is exact from its first node and needs no burn-in.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.base.arrays import EPSILON, Array, spans
from ensemble.base.jit import kernel
from ensemble.model.covariance import Covariance
from ensemble.model.grid import Grid
from ensemble.model.radial import Exponential, Matern
from ensemble.samplers.noise import Noise
from ensemble.samplers.sampler import CACHED_VALUES, NOISE_COST, Sampler

COST_PER_NODE = NOISE_COST + 1.0


@dataclass(frozen=True, eq=False, repr=False)
class CascadeSampler(Sampler):
    # For each array axis, the rows (a, b) of f[i] = a f[i-1] + b w[i]. The last row serves all later nodes.
    recursions: tuple[Array, ...]

    @property
    def noise_size(self) -> int:
        return self.size

    @property
    def cost(self) -> float:
        return COST_PER_NODE * self.size

    @property
    def coefficients(self) -> list[tuple[Array, Array]]:
        """(b, a) along x, y, z, as `scipy.signal.lfilter` takes them. An uneven axis has one row for each gap."""
        rows = (recursion[1:] if len(recursion) > 2 else recursion[1] for recursion in self.recursions[::-1])
        return [(row[..., 1:], np.stack([np.ones_like(row[..., 0]), -row[..., 0]], axis=-1)) for row in rows]

    @property
    def choices(self) -> dict[str, Any]:
        return {"order": [1] * len(self.shape)}

    def fill(self, out: Array, noise: Noise) -> None:
        layers, layer_size = self.shape[0], self.size // self.shape[0]
        for first, last in spans(0, len(out), max(1, CACHED_VALUES // self.size)):
            fields = out[first:last].reshape(last - first, layers, layer_size)
            # Smaller slabs would make threads queue for the interpreter between kernels.
            for start, stop in spans(0, layers, max(1, 4 * CACHED_VALUES // layer_size)):
                slab = fields[:, start:stop].reshape(last - first, -1)
                noise.skip(first).fill(slab, start * layer_size)
                for axis in range(len(self.shape) - 1, 0, -1):
                    lines = slab.reshape(-1, self.shape[axis], math.prod(self.shape[axis + 1 :]))
                    recurse(lines, self.recursions[axis], 0, self.shape[axis])
                recurse(fields, self.recursions[0], start, stop)


def exponential_factors(covariance: Covariance, ndim: int) -> list[Exponential | Matern] | None:
    """The factors along x, y, z, if the covariance is a product of exponentials."""
    found: list[Exponential | Matern] = []
    for factor in covariance.factors(ndim) or ():
        if type(factor) is Exponential or (type(factor) is Matern and factor.nu == 0.5):
            found.append(factor)
    return found if len(found) == ndim else None


def cascade(factors: list[Exponential | Matern], grid: Grid) -> CascadeSampler:
    recursions, error = [], 0.0
    for factor, axis in zip(factors, grid.axes.values(), strict=True):
        gaps = np.abs(np.diff(axis.coordinates) if axis.step is None else np.array([axis.step]))
        decay = gaps / factor.lengths(("x",))[0]
        rows = np.column_stack([np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))])
        recursions.append(np.vstack([[0.0, 1.0], rows]) * [1.0, math.sqrt(factor.variance)])
        # Only rounding is left. Each step adds a little, and the recursion forgets it after one length.
        error += 4 * EPSILON * (1 + min(axis.size, 1 / decay.min()))
    return CascadeSampler("arma", grid.shape, error, tuple(recursions[::-1]))


def recurse(values: Array, recursion: Array, start: int, stop: int) -> None:
    """Filter `values[:, start:stop]` in place along the middle of its three axes."""
    if values.shape[2] == 1:
        _along_rows(values.reshape(values.shape[:2]), recursion, start, stop)
    else:
        _across_rows(values, recursion, start, stop)


@kernel
def _across_rows(values: Array, recursion: Array, start: int, stop: int) -> None:
    for outer in range(values.shape[0]):
        for i in range(start, stop):
            a, b = recursion[min(i, len(recursion) - 1)]
            row, before = values[outer, i], values[outer, max(i - 1, 0)]
            if i == 0:
                for k in range(row.size):
                    row[k] *= b
            else:
                for k in range(row.size):
                    row[k] = a * before[k] + b * row[k]


@kernel
def _along_rows(values: Array, recursion: Array, start: int, stop: int) -> None:
    """Four rows at a time, because each step of one row must wait for the step before."""
    rows, last = values.shape[0], len(recursion) - 1
    for row in range(0, rows - 3, 4):
        p, q, r, s = values[row], values[row + 1], values[row + 2], values[row + 3]
        f, g, h, k = (p[start - 1], q[start - 1], r[start - 1], s[start - 1]) if start else (0.0, 0.0, 0.0, 0.0)
        for node in range(start, stop):
            i, step = np.uint64(node), np.uint64(min(node, last))  # unsigned, so that no index is checked for wrapping
            a, b = recursion[step, 0], recursion[step, 1]
            f, g, h, k = a * f + b * p[i], a * g + b * q[i], a * h + b * r[i], a * k + b * s[i]
            p[i], q[i], r[i], s[i] = f, g, h, k
    for row in range(rows - rows % 4, rows):
        p = values[row]
        f = p[start - 1] if start else 0.0
        for node in range(start, stop):
            f = recursion[min(node, last), 0] * f + recursion[min(node, last), 1] * p[node]
            p[node] = f
