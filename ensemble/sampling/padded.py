"""A field that is sampled on a wider domain, of which it keeps only its own nodes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.costs import NOISE_COST
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import Noise
from ensemble.sampling.sampler import SCRATCH_VALUES, Sampler


@dataclass(frozen=True, eq=False, repr=False)
class PaddedSampler(Sampler):
    inner: Sampler  # on the wider domain, without `nugget`
    corner: tuple[int, ...]  # where the field's own grid starts in the wider one
    nugget: float  # a variance that is added at the field's own nodes
    # Where the field's nodes do not simply follow `corner`: their indices along each axis of the wider domain.
    picks: tuple[AnyArray, ...] = ()

    @classmethod
    def picking(cls, inner: Sampler, shape: tuple[int, ...], picks: tuple[AnyArray, ...], name: str = "") -> Self:
        return cls(name or inner.name, shape, inner.covariance_error, inner, (), 0.0, picks)

    @property
    def noise_size(self) -> int:
        return self.inner.noise_size + (self.size if self.nugget else 0)

    @property
    def cost(self) -> float:
        return self.inner.cost + NOISE_COST * self.size

    @property
    def scratch_bytes(self) -> int:
        return self.inner.scratch_bytes + 24 * self.inner.size

    @property
    def choices(self) -> dict[str, Any]:
        return {"sampled_nodes": list(self.inner.shape[::-1])} | self.inner.choices

    @property
    def skipped_cost(self) -> float:
        return self.inner.skipped_cost

    @property
    def error_kind(self) -> str:
        return self.inner.error_kind

    def crop(self, wide: Array) -> Array:
        """The field's own nodes, from fields on the wider domain."""
        fields = wide.reshape(-1, *self.inner.shape)
        for axis, picks in enumerate(self.picks, start=1):
            fields = np.take(fields, picks, axis)
        if self.picks:
            return fields.reshape(-1, *self.shape)
        window = [slice(first, first + count) for first, count in zip(self.corner, self.shape, strict=True)]
        return fields[:, *window]

    def widened(self, values: Array) -> Array:
        """The transpose of `crop`: weights on the field's nodes as weights on the wider domain."""
        nodes = self.crop(np.arange(self.inner.size)).ravel()  # type: ignore[arg-type]
        return np.array([np.bincount(nodes, row.ravel(), self.inner.size) for row in values], float)

    def adjoint(self, values: Array) -> Array:
        smooth = self.inner.adjoint(self.widened(values))
        if not self.nugget:
            return smooth
        return np.hstack([smooth, math.sqrt(self.nugget) * values.reshape(len(values), -1)])

    def batches(self, count: int) -> Iterator[slice]:
        """Realizations to draw together, so that the wider fields take little memory."""
        return slabs((count, self.inner.size), SCRATCH_VALUES)

    def fill(self, out: Array, noise: Noise) -> None:
        for rows in self.batches(len(out)):
            self.draw(out[rows], noise.skip(rows.start))

    def draw(self, out: Array, noise: Noise) -> Array:
        """As `fill`, and return the fields on the wider domain."""
        wide = np.empty((len(out), *self.inner.shape))
        self.inner.fill(wide, noise)
        if self.nugget:
            noise.fill(out.reshape(len(out), -1), self.inner.noise_size)
            out *= math.sqrt(self.nugget)
            out += self.crop(wide)
        else:
            out[:] = self.crop(wide)
        return wide
