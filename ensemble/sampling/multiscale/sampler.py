"""The sum of a short-range field on a tight torus and a smooth one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import Noise
from ensemble.numerics.torus import look_up, table_of
from ensemble.sampling.fourier.modes import FourierSampler
from ensemble.sampling.multiscale.strips import StripSampler
from ensemble.sampling.multiscale.waves import SmoothWaves
from ensemble.sampling.sampler import Sampler

ByLag = Callable[[Sequence[AnyArray]], Array]


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleSampler(Sampler):
    """Its noise is that of the torus, and then that of the waves. Either part may be absent."""

    scale: float | None  # at which the covariance was cut (see `Split`); None if it was not
    torus: FourierSampler | None
    waves: SmoothWaves | None

    @property
    def torus_noise_size(self) -> int:
        return self.torus.noise_size if self.torus else 0

    @property
    def noise_size(self) -> int:
        return self.torus_noise_size + (self.waves.noise_size if self.waves else 0)

    @property
    def cost(self) -> float:
        return sum(part.cost for part in (self.torus, self.waves) if part)

    @property
    def scratch_bytes(self) -> int:
        apart = 8 * self.size if self.torus and not isinstance(self.torus, StripSampler) else 0
        return apart + max(part.scratch_bytes for part in (self.torus, self.waves) if part)

    @property
    def choices(self) -> dict[str, Any]:
        choices = {"torus": self.torus.choices["torus"]} if self.torus else {}
        if self.waves:
            counts = iter(self.waves.counts)
            choices["waves"] = [next(counts) if nodes > 1 else 1 for nodes in self.shape][::-1]
        return choices

    @property
    def refinable_torus(self) -> "MultiscaleSampler":
        return self

    def fill(self, out: Array, noise: Noise) -> None:
        if self.waves is None:
            assert self.torus
            self.torus.fill(out, noise)
            return
        # One realization at a time, if it is large, so that the torus finds the smooth part in the CPU's cache.
        batch = max(1, 2**16 // self.size)
        for first in range(0, len(out), batch):
            fields = out[first : first + batch]
            rows = noise.skip(first)
            self.waves.fill(fields, rows, self.torus_noise_size)
            if isinstance(self.torus, StripSampler):
                self.torus.fill(fields, rows, adds=True)
            elif self.torus:
                short = np.empty_like(fields)
                self.torus.fill(short, rows)
                fields += short

    def adjoint(self, values: Array) -> Array:
        return np.hstack([part.adjoint(values) for part in (self.torus, self.waves) if part])

    def covariance_at(self, steps: Sequence[AnyArray]) -> Array:
        return self.by_lag()([k for k, count in zip(steps, self.shape, strict=True) if count > 1] or steps[:1])

    def by_lag(self) -> ByLag:
        """What it samples, at lags in steps along the lattice's axes, to within `further_error`."""
        parts = [self.waves.covariance()] if self.waves else []
        torus = self.torus
        if torus:
            is_folded = len(torus.sizes) == 1 or torus.amplitude.shape[1:] != torus.sizes[1:]
            parts.append(partial(look_up, table_of(torus.power(), torus.sizes, is_folded), torus.sizes))
        return sum_of(parts)

    @property
    def further_error(self) -> float:
        """A bound on what interpolating the waves, and drawing a torus's low modes apart, add to `by_lag`."""
        return sum(part.error for part in (self.waves, self.torus and self.torus.low_modes) if part)

    @property
    def modes(self) -> int:
        return max(2, math.prod(self.torus.sizes) if self.torus else 0, self.waves.noise_size if self.waves else 0)


def sum_of(parts: Sequence[ByLag]) -> ByLag:
    return lambda steps: np.asarray(sum(part(steps) for part in parts))
