"""The covariance that a linear construction really has, with no Monte Carlo luck involved."""

from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class UnitNoise:
    """Realization k has a 1 at the k-th of all noise values that are asked for, and 0 elsewhere."""

    are_rows_independent = True

    sizes: dict = field(default_factory=dict)
    starts: dict = field(default_factory=dict)
    first: int = 0
    purpose: int = 0

    def fill(self, out, position=0):
        self.sizes[self.purpose] = max(self.sizes.get(self.purpose, 0), position + out.shape[1])
        columns = self.starts.get(self.purpose, -(10**15)) + position + np.arange(out.shape[1])
        out[:] = (self.first + np.arange(len(out)))[:, None] == columns

    def skip(self, rows):
        return replace(self, first=self.first + rows)

    def stream(self, level, use):
        return replace(self, purpose=self.purpose + 16 * level + use)


def covariance_of(make):
    """`make(noise, count)` gives that many fields, linear in the noise."""
    noise = UnitNoise()
    size = make(noise, 1).size
    ends = np.cumsum(list(noise.sizes.values()))
    noise.starts.update(zip(noise.sizes, [0, *ends], strict=False))
    total = np.zeros((size, size))
    for first in range(0, ends[-1], 512):
        rows = make(noise.skip(first), min(512, ends[-1] - first)).reshape(-1, size)
        total += rows.T @ rows
    return total


def sampled_covariance(sampler):
    """B Bᵀ, through the public `apply`."""
    columns, total = np.arange(sampler.noise_size), 0
    for first in range(0, len(columns), 512):
        rows = sampler.apply(columns[first : first + 512, None] == columns).reshape(-1, sampler.size)
        total = total + rows.T @ rows.conj()
    return total


def true_error(field):
    wanted = field.covariance.matrix(field.grid)
    return np.abs(sampled_covariance(field.sampler) - wanted).max() / wanted.diagonal().max()
