"""Everything that turns (seed, index) into a realization on each level."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.least_squares import add_terms
from ensemble.conditioning.levels import FinerLevel, sample_levels
from ensemble.core.saving import Saveable
from ensemble.designs.design import Design
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.refiner import Refiner
from ensemble.sampling.sampler import Sampler
from ensemble.transforms.point_maps import FunctionMap, PointMap


@dataclass(frozen=True, eq=False)
class Generator(Saveable):
    """Plain data but for a user's transform, so a run keeps it and all workers sample the same fields."""

    stored_as = "Source"

    sampler: Sampler
    means: tuple[Array, ...]  # of the Gaussian field on each level
    transform: PointMap | None = None
    conditioner: Conditioner | None = None
    refiner: Refiner | None = None
    finer: tuple[FinerLevel, ...] = ()  # how the levels beyond 0 are conditioned
    masks: tuple[AnyArray, ...] = ()  # of each level, if the domain has one
    trends: tuple[tuple[Array, ...], ...] = ()  # the terms of a trend at the nodes of each level
    design: Design | None = None  # without one, the realizations are independent

    @property
    def levels(self) -> int:
        return len(self.means) - 1

    @property
    def variables(self) -> tuple[str, ...]:
        """Their names, if there are several. They are then the second axis of the realizations."""
        return ()

    def named(self, fields: AnyArray) -> dict[str, AnyArray]:
        """Some realizations, under the names of their arrays in a store or a Dataset."""
        return {name: fields[:, at] for at, name in enumerate(self.variables)} or {"field": fields}

    @property
    def needs_code(self) -> bool:
        return isinstance(self.transform, FunctionMap)

    def without_code(self) -> "Generator":
        return replace(self, transform=FunctionMap(None, None)) if self.needs_code else self

    def with_code(self, transform: PointMap | None) -> "Generator":
        return replace(self, transform=transform) if self.needs_code else self

    @property
    def scramblings(self) -> int:
        """Those of its design, or 0 for independent realizations."""
        return self.design.scramblings if self.design else 0

    def independent(self) -> Self:
        """The same field without its design."""
        return replace(self, design=None) if self.design else self

    def terms(self, level: int) -> tuple[Array, ...]:
        """Those of an unknown mean at the nodes, each as an array that broadcasts to the level's shape."""
        is_known = self.conditioner is None or self.conditioner.data.mean_is_known
        return self.trends[level] if self.trends else () if is_known else (np.ones(()),)

    def shape(self, level: int) -> tuple[int, ...]:
        if level and self.refiner:
            return tuple((last - first << level) + 1 for first, last in self.refiner.window)
        return self.sampler.shape

    def error(self, level: int) -> float:
        """The covariance error of the unconditional field, or that of the observations' ties to it if that is more."""
        own = self.refiner.errors[level - 1] if level and self.refiner else self.sampler.covariance_error
        if self.conditioner is None:
            return own
        return max(own, self.conditioner.operator.error, *(step.error for step in self.finer[:level]))

    def error_kind(self, level: int) -> str:
        """Whether that error is a "bound" on all pairs of nodes, or "measured" on a sample of them."""
        ways = self.refiner.names[:level] if self.refiner else ()
        has_places = self.conditioner is not None and self.conditioner.operator.error > 0
        return "measured" if has_places or {"traced aliases", "kriging"} & set(ways) else self.sampler.error_kind

    def cost(self, level: int) -> float:
        """Nominal nanoseconds for one realization up to that level."""
        refining = self.refiner.cost(level) * (3 if self.conditioner else 1) if self.refiner else 0.0
        return self.sampler.cost + refining + (self.conditioner.cost if self.conditioner else 0.0)

    def untransformed(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        """The realizations from `noise.first` on, at each level up to `level`."""
        levels = self.gaussian(noise, count, level)
        for fields, mean in zip(levels, self.means, strict=False):
            if mean.any():
                fields += mean
        return levels

    def transformed(self, levels: list[AnyArray]) -> list[AnyArray]:
        """With NaN at the masked nodes, which the transform never sees. Without a transform, this works in place."""
        if not self.masks:
            return levels if self.transform is None else [self.transform(fields) for fields in levels]
        return [self._transformed_inside(fields, mask) for fields, mask in zip(levels, self.masks, strict=False)]

    def _transformed_inside(self, fields: AnyArray, mask: AnyArray) -> AnyArray:
        if self.transform is None:
            np.copyto(fields, complex(np.nan, np.nan) if fields.dtype.kind == "c" else np.nan, where=~mask)
            return fields
        transformed, inside = np.full(fields.shape, np.nan), np.broadcast_to(mask, fields.shape)
        transformed[inside] = self.transform(fields[inside])
        return transformed

    def realize(self, noise: PhiloxNoise, count: int, level: int = 0) -> list[AnyArray]:
        return self.transformed(self.untransformed(noise, count, level))

    def gaussian(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        """Before the prior mean is added."""
        return self.from_noise(self.design.applied(noise, count, level) if self.design else noise, count, level)

    def from_noise(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        fields = np.empty((count, *self.sampler.shape), self.sampler.dtype)
        refiner, conditioner = self.refiner if level else None, self.conditioner
        if conditioner is None:
            self.sampler.sample(fields, noise)
            finer = refiner.refine(fields, noise, level)[1:] if refiner else []
        elif refiner is None:
            finer, coefficients = [], conditioner.sample(self.sampler, fields, noise, conditioner.wanted(noise, count))
        else:
            finer, coefficients = sample_levels(self.sampler, conditioner, refiner, self.finer[:level], fields, noise)
        levels = [fields, *(refiner.crop(item, step) for step, item in enumerate(finer, start=1) if refiner)]
        if conditioner:
            for step, item in enumerate(levels):
                add_terms(item, coefficients, self.terms(step))
        return levels
