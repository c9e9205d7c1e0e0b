"""The generator's first stage in a field of fields: the Gaussian values of all parts, each from noise of its own.

Parts may have other nodes than the result. So `Generator.untransformed` gives one flat row of hidden values for each
realization, and `Generator.finish` finishes each part before its maps combine them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from ensemble.core.costs import HANDLING_COST
from ensemble.core.saving import to_bytes
from ensemble.fields.components import components_of, part_seed
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.generator import Generator
from ensemble.fields.levels import Refinement
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import Site
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import Noise, PhiloxNoise
from ensemble.sampling.sampler import Sampler

# The hidden values exist as each part made them, side by side, finished, and side by side again.
_HIDDEN_COPIES = 4


@dataclass(frozen=True, eq=False, repr=False)
class PartSamplers(Sampler):
    """What records and plans say of the parts' samplers together. Each part is drawn by its own."""

    part_count: int
    are_gaussian: bool
    largest_scratch: int

    @classmethod
    def of(cls, parts: Sequence[Generator], shape: tuple[int, ...]) -> Self:
        samplers = [part.sampler for part in parts]
        names = dict.fromkeys(name for sampler in samplers for name in sampler.name.split(" + "))
        hidden_bytes = 8 * _HIDDEN_COPIES * max(part.gaussian_fields.hidden_size(0) for part in parts)
        return cls(
            name=" + ".join(names).replace("tiled", "tiled (whole)"),
            shape=shape,
            covariance_error=max(sampler.covariance_error for sampler in samplers),
            part_count=len(parts),
            are_gaussian=all(sampler.is_gaussian for sampler in samplers),
            largest_scratch=hidden_bytes + max(sampler.scratch_bytes for sampler in samplers),
        )

    @property
    def noise_size(self) -> int:
        return 0

    @property
    def cost(self) -> float:
        return 0.0

    def fill(self, out: AnyArray, noise: Noise) -> None:
        raise NotImplementedError("A field of fields is not a linear map of noise. Each of its parts has a sampler.")

    @property
    def is_gaussian(self) -> bool:
        return self.are_gaussian

    @property
    def scratch_bytes(self) -> int:
        return self.largest_scratch

    @property
    def choices(self) -> dict[str, Any]:
        return {"parts": self.part_count}


@dataclass(frozen=True, eq=False)
class PartLevels(Refinement):
    """What records say of the parts' finer levels together."""

    ways: tuple[str, ...] = ()
    largest_outside_error: float | None = None

    @classmethod
    def of(cls, refinements: Sequence[Refinement]) -> Self:
        levels = min(refinement.levels for refinement in refinements)
        ways = [dict.fromkeys(refinement.way(level + 1) for refinement in refinements) for level in range(levels)]
        errors = [refinement.outside_error for refinement in refinements]
        known = [error for error in errors if error is not None]
        largest = max(known) if known == errors else None
        return cls(levels, refinements[0].window, (), ways=tuple(map(" + ".join, ways)), largest_outside_error=largest)

    def way(self, level: int) -> str:
        return self.ways[level - 1]

    @property
    def outside_error(self) -> float | None:
        return self.largest_outside_error


@dataclass(frozen=True, eq=False)
class PartFields(GaussianFields):
    """Every part in every realization. A row has their hidden values side by side, with their means."""

    has_parts = True

    parts: tuple[Generator, ...] = ()
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, parts: dict[str, Generator], shape: tuple[int, ...]) -> Self:
        generators = tuple(parts.values())
        refinements = [part.gaussian_fields.refinement for part in generators]
        known = [refinement for refinement in refinements if refinement]
        levels = PartLevels.of(known) if known else None
        return cls(PartSamplers.of(generators, shape), None, levels, parts=generators, names=tuple(parts))

    def make(self, noise: PhiloxNoise, count: int, level: int, site: Site) -> list[AnyArray]:
        by_part = [
            part.untransformed(_noise_of(noise, name), count, level)
            for name, part in zip(self.names, self.parts, strict=True)
        ]
        return [_side_by_side([fields.reshape(count, -1) for fields in each]) for each in zip(*by_part, strict=True)]

    def as_variables(self, fields: AnyArray, nodes: Nodes) -> AnyArray:
        return _side_by_side([_finished(part, hidden, nodes) for part, hidden in self.by_part(fields, nodes.level)])

    def by_part(self, fields: AnyArray, level: int) -> Iterator[tuple[Generator, AnyArray]]:
        """Each part, with a view of its columns among the hidden values."""
        ends = accumulate((part.gaussian_fields.hidden_size(level) for part in self.parts), initial=0)
        for part, (first, stop) in zip(self.parts, pairwise(ends), strict=True):
            yield part, fields[:, first:stop]

    def hidden_shape(self, level: int) -> tuple[int, ...]:
        return (sum(part.gaussian_fields.hidden_size(level) for part in self.parts),)

    def jointly_gaussian(self) -> Self:
        return replace(self, parts=tuple(part.jointly_gaussian() for part in self.parts))

    def independent(self) -> Self:
        return replace(self, parts=tuple(part.independent() for part in self.parts))

    @property
    def has_intervals(self) -> bool:
        return any(part.gaussian_fields.has_intervals for part in self.parts)

    def error(self, level: int) -> float:
        return max(part.error(level) for part in self.parts)

    def magnified_error(self, level: int) -> float:
        return max(part.gaussian_fields.magnified_error(level) for part in self.parts)

    def error_kind(self, level: int) -> str:
        return "bound" if all(part.gaussian_fields.error_kind(level) == "bound" for part in self.parts) else "measured"

    def cost(self, level: int) -> float:
        return self._cost_of_all(level) + HANDLING_COST * self.hidden_size(level)

    def _cost_of_all(self, level: int) -> float:
        return sum(part.cost(level) + part.solving_cost for part in self.parts)

    @property
    def needs_code(self) -> bool:
        return any(part.needs_code for part in self.parts)

    @property
    def models(self) -> tuple[Any, ...]:
        """The code of each part."""
        return tuple(part.code if part.needs_code else None for part in self.parts)

    def with_models(self, models: Sequence[Any]) -> Self:
        pairs = zip(self.parts, models, strict=True)
        return replace(self, parts=tuple(part.with_code(code) if code else part.without_code() for part, code in pairs))


@dataclass(frozen=True, eq=False)
class MixedFields(PartFields):
    """One part in each realization. A row has that part's hidden values, and in its last column the part's number."""

    def make(self, noise: PhiloxNoise, count: int, level: int, site: Site) -> list[AnyArray]:
        chosen = components_of(noise.first + np.arange(count), len(self.parts), noise.seed)
        levels = [np.empty((count, self.hidden_size(number))) for number in range(level + 1)]
        for number, rows in _rows_by_value(chosen):
            # Each cycle of the mixture takes one realization of the part, so that these follow each other.
            cycle = (noise.first + int(rows[0])) // len(self.parts)
            of_part = _noise_of(replace(noise, first=cycle), self.names[number])
            for hidden, fields in zip(levels, self.parts[number].untransformed(of_part, len(rows), level), strict=True):
                size = fields[0].size
                hidden[rows, :size] = fields.reshape(len(rows), size)
                hidden[rows, size:] = number
        return list(levels)

    def as_variables(self, fields: AnyArray, nodes: Nodes) -> AnyArray:
        shape = (len(fields), *self.parts[0].shape(nodes.level))
        sizes = self._sizes[nodes.level]
        if len(fields) == 1 or self._finish_alike:  # this spares two copies
            number = int(fields[0, -1])
            return _finished(self.parts[number], fields[:, : sizes[number]], nodes)
        values = np.empty(shape)
        for number, rows in _rows_by_value(fields[:, -1]):
            values[rows] = _finished(self.parts[number], fields[rows, : sizes[number]], nodes)
        return values

    def hidden_shape(self, level: int) -> tuple[int, ...]:
        return (1 + max(self._sizes[level]),)

    @cached_property
    def _sizes(self) -> list[list[int]]:
        """Of each part's hidden values on each level. One realization must not take time for every part."""
        return [[part.gaussian_fields.hidden_size(level) for part in self.parts] for level in range(self.levels + 1)]

    @cached_property
    def _finish_alike(self) -> bool:
        if any(part.needs_code or part.gaussian_fields.has_parts for part in self.parts):
            return False
        return len({to_bytes(part.maps) for part in self.parts}) == 1

    @cached_property
    def _costs(self) -> list[float]:
        return [self._cost_of_all(level) / len(self.parts) for level in range(self.levels + 1)]

    def jointly_gaussian(self) -> Any:
        parts = tuple(part.jointly_gaussian() for part in self.parts)
        return GaussianChoice(self.sampler, None, self.refinement, parts=parts, names=self.names)

    def cost(self, level: int) -> float:
        return self._costs[level]


@dataclass(frozen=True, eq=False)
class GaussianChoice(PartFields):
    """A mixture for chains that keep only a Gaussian law. A row has every part, and a normal value that picks one."""

    def make(self, noise: PhiloxNoise, count: int, level: int, site: Site) -> list[AnyArray]:
        scores = np.empty((count, 1))
        _noise_of(noise, "the choice of the component").fill(scores)
        return [np.hstack([fields, scores]) for fields in super().make(noise, count, level, site)]

    def as_variables(self, fields: AnyArray, nodes: Nodes) -> AnyArray:
        from scipy.special import ndtri

        count = len(self.parts)
        chosen = np.searchsorted(ndtri(np.arange(1, count) / count), fields[:, -1])
        parts = list(self.by_part(fields, nodes.level))
        values = np.empty((len(fields), *self.parts[0].shape(nodes.level)))
        for number, rows in _rows_by_value(chosen):
            part, hidden = parts[number]
            values[rows] = _finished(part, hidden[rows], nodes)
        return values

    def hidden_shape(self, level: int) -> tuple[int, ...]:
        return (1 + math.prod(super().hidden_shape(level)),)


def _noise_of(noise: PhiloxNoise, name: str) -> PhiloxNoise:
    return replace(noise, seed=part_seed(noise.seed, name))


def _finished(part: Generator, hidden: AnyArray, nodes: Nodes) -> Array:
    return part.finish(hidden.reshape(len(hidden), *part.gaussian_fields.hidden_shape(nodes.level)), nodes)


def _side_by_side(arrays: Sequence[AnyArray]) -> AnyArray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)


def _rows_by_value(numbers: AnyArray) -> Iterator[tuple[int, AnyArray]]:
    for number in dict.fromkeys(numbers.tolist()):
        yield int(number), (numbers == number).nonzero()[0]
