"""Everything that turns (seed, index) into a realization, in stages:

    noise → time → Gaussian fields → mean → maps from variables to variables

Every array of realizations has the axes (realization, variable, nodes...), also where there is one variable. In a field
in time, the first axis of the nodes is the time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.core.costs import PRODUCT_COST
from ensemble.core.saving import Saveable
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.maps import Transforms, VariableMap
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import Site
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import Box, shape_of
from ensemble.numerics.noise import NoNoise, PhiloxNoise
from ensemble.sampling.designs.design import Design
from ensemble.sampling.sampler import Problem, Sampler
from ensemble.transforms.point_maps import PointMap

if TYPE_CHECKING:
    from ensemble.fields.time.stage import TimeStage

# A block of realizations has about this many bytes, takes at most these nominal nanoseconds, and is at most this long.
_BLOCK_BYTES = 2**23
_BLOCK_NANOSECONDS = 1e9
_LONGEST_BLOCK = 2**14
# With a matrix among the observations: one product to draw their values, and two to solve.
_SOLVE_PRODUCTS = 3
# Realizations that walk through time together hold about this many values, which is 256 MB. Beside its noise, each has
# so many for each factor and observation.
_WALKING_VALUES = 2**25
_ARRAYS_OF_AN_UPDATE = 8


@dataclass(frozen=True)
class Code:
    """What a run cannot save of a generator. It comes from the workflow, and travels to the workers with the tasks."""

    maps: tuple[VariableMap | None, ...]  # those that hold the user's functions
    site: Site | None
    models: tuple[Problem | None, ...]  # of the structures


@dataclass(frozen=True, eq=False)
class Generator(Saveable):
    """Plain data but for its `code`, so a run keeps it and all workers make the same fields."""

    gaussian_fields: GaussianFields
    saved_site: Site | None  # None while the site is missing, along with the rest of the code
    maps: tuple[VariableMap, ...] = ()
    gaussian_variables: tuple[str, ...] = ()  # the names before the maps; none for a single field
    design: Design | None = None  # without one, the realizations are independent
    time: "TimeStage | None" = None

    # The stages.

    def gaussian(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        """The realizations from `noise.first` on, at each level up to `level`, before the prior mean is added."""
        if self.design and not self.gaussian_fields.has_parts:  # parts have designs of their own
            noise = self.design.applied(noise, count, level)
        if self.time:
            return next(self.time.pieces(self.gaussian_fields, self.site, noise, count, level, len(self.time.steps)))
        return self.gaussian_fields.make(noise, count, level, self.site)

    def untransformed(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        """The same with the mean."""
        return self._with_means(self.gaussian(noise, count, level))

    def _with_means(self, levels: list[AnyArray]) -> list[AnyArray]:
        for number, fields in enumerate(levels):
            self.site.add_means(fields, self.nodes(number))
        return levels

    def finish(self, fields: AnyArray, nodes: Nodes) -> AnyArray:
        """Through the maps, and with NaN at the masked nodes. Without a map, this works in place."""
        mask = self.site.mask(nodes)
        fields = self.gaussian_fields.as_variables(fields, nodes)
        for variable_map in self.maps:
            fields = np.asarray(variable_map.apply(fields, nodes, mask), fields.dtype)  # categories need NaN too
        if mask is not None:
            np.copyto(fields, complex(np.nan, np.nan) if fields.dtype.kind == "c" else np.nan, where=~mask)
        return fields

    def realize(self, noise: PhiloxNoise, count: int, level: int = 0) -> list[AnyArray]:
        """The finished realizations, at each level up to `level`."""
        levels = self.untransformed(noise, count, level)
        return [self.finish(fields, self.nodes(number)) for number, fields in enumerate(levels)]

    def gaussian_mean(self, level: int) -> Array:
        """That of each variable before the maps, given any observations."""
        return np.asarray(self.untransformed(NoNoise(0), 1, level)[level][0])

    def nodes(self, level: int = 0, box: Box | None = None) -> Nodes:
        """Those that its arrays hold."""
        return Nodes(level, box, self.time.steps if self.time else None)

    # Parts of a series in time.

    def during(self, steps: AnyArray) -> Self:
        """The same field at other steps of its lattice, which may lie outside those that it had."""
        assert self.time
        return replace(self, time=replace(self.time, steps=steps))

    def in_space(self) -> Self:
        """A field in time at one instant, without its observations. It has the means of its first time."""
        unconditional = replace(self.gaussian_fields, conditioner=None)
        return replace(self, gaussian_fields=unconditional, saved_site=self.site.in_space, time=None)

    def walk(self, noise: PhiloxNoise, count: int, level: int, length: int) -> Iterator[tuple[Self, list[AnyArray]]]:
        """`untransformed`, for `length` steps at a time. Each piece comes with the generator of its own steps."""
        assert self.time
        pieces = self.time.pieces(self.gaussian_fields, self.site, noise, count, level, length)
        for first, levels in zip(range(0, len(self.time.steps), length), pieces, strict=True):
            of_piece = self.during(self.time.steps[first : first + length])
            yield of_piece, of_piece._with_means(levels)

    # The same stages on a box of nodes, for a sampler that makes windows.

    def gaussian_in(self, box: Box, noise: PhiloxNoise, count: int) -> Array:
        if self.time:
            return self.time.window(self.gaussian_fields, self.site, box, noise, count)
        factors = self.gaussian_fields.draw_window(box, noise, count)
        return self.gaussian_fields.condition_window(box, factors, noise, self.site)

    def realize_in(self, box: Box, noise: PhiloxNoise, count: int) -> Array:
        nodes = self.nodes(0, box)
        mask = self.site.mask(nodes)
        if mask is not None and not mask.any():
            return np.full((count, self.variable_count, *self._times, *shape_of(box)), np.nan)
        fields = self.gaussian_in(box, noise, count)
        self.site.add_means(fields, nodes)
        return self.finish(fields, nodes)

    def gaussian_means_in(self, box: Box) -> tuple[Array, ...]:
        """Each broadcasts to the box."""
        priors = self.site.means(self.nodes(0, box))
        if self.conditioner is None:
            return priors
        if self.time:
            kriged = self.gaussian_in(box, NoNoise(0), 1)[0]
        else:
            zeros = np.zeros((len(self.gaussian_fields.factors), 1, *shape_of(box)))
            kriged = self.gaussian_fields.condition_window(box, list(zeros), NoNoise(0), self.site)[0]
        return tuple(np.asarray(values + prior) for values, prior in zip(kriged, priors, strict=True))

    # What it makes.

    @property
    def site(self) -> Site:
        assert self.saved_site
        return self.saved_site

    @property
    def sampler(self) -> Sampler:
        return self.gaussian_fields.sampler

    @property
    def conditioner(self) -> Conditioner | None:
        return self.gaussian_fields.conditioner

    @property
    def levels(self) -> int:
        return self.gaussian_fields.levels

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the finished variables. A single field has none."""
        names = self.gaussian_variables
        for variable_map in self.maps:
            names = variable_map.variables(names)
        return names

    @property
    def variable_count(self) -> int:
        return max(1, len(self.variables))

    @property
    def point_maps(self) -> tuple[PointMap | None, ...] | None:
        """The transform of each variable. None if other maps follow, so that the variables' law is not known."""
        if self.gaussian_fields.has_parts:
            return None
        if not self.maps:
            return (None,) * self.variable_count
        last = self.maps[-1]
        return last.parts if isinstance(last, Transforms) else None

    def named(self, fields: AnyArray) -> dict[str, AnyArray]:
        """Some realizations, under the names of their arrays in a store or a Dataset."""
        return {name: fields[:, number] for number, name in enumerate(self.variables or ("field",))}

    def shape(self, level: int) -> tuple[int, ...]:
        """Of one realization: the variables, and then the nodes."""
        return (self.variable_count, *self._times, *self.gaussian_fields.shape(level))

    @property
    def _times(self) -> tuple[int, ...]:
        """The length of the axis of time, if there is one."""
        return (len(self.time.steps),) if self.time else ()

    def error(self, level: int) -> float:
        return max(self.gaussian_fields.error(level), self.time.error if self.time else 0.0)

    def cost(self, level: int) -> float:
        """Nominal nanoseconds for one realization up to that level."""
        of_maps = sum(variable_map.cost for variable_map in self.maps)
        return self.gaussian_fields.cost(level) * math.prod(self._times) + self.reading_cost + of_maps

    @property
    def reading_cost(self) -> float:
        """The part of that which does not depend on the steps: reading and solving for observations in time."""
        return self.conditioner.cost_in_time(self.gaussian_fields.factors.samplers) if self.conditioner else 0.0

    @property
    def solving_cost(self) -> float:
        """What `cost` leaves out. On a few nodes amid many observations, their kriging system is most of the work."""
        return _SOLVE_PRODUCTS * PRODUCT_COST * self.conditioner.system.whitening.size if self.conditioner else 0.0

    def block_length(self, level: int) -> int:
        """How many realizations are made and stored together: a power of two."""
        by_size = _BLOCK_BYTES / (8 * max(math.prod(self.shape(level)), self.gaussian_fields.hidden_size(level)))
        cost = self.cost(level) + self.solving_cost
        most = min(by_size, _BLOCK_NANOSECONDS / cost, _LONGEST_BLOCK, self.most_together(level))
        least = 2 if self.sampler.batch == 2 and not level else 1
        return int(max(least, 2 ** round(math.log2(most) - 0.3)))  # rounds up only from 1.74 times a power of two

    def most_together(self, level: int) -> int:
        """How many realizations can walk through time at once. Their noise may be far larger than their fields."""
        if self.time is None:
            return _LONGEST_BLOCK
        observations = len(self.conditioner.data) if self.conditioner else 0
        for_update = _ARRAYS_OF_AN_UPDATE * len(self.gaussian_fields.factors) * observations
        return max(1, _WALKING_VALUES // max(1, self.time.kept_values(level) + for_update))

    @property
    def scramblings(self) -> int:
        """Those of its design, or 0 for independent realizations."""
        return self.design.scramblings if self.design else 0

    def independent(self) -> Self:
        """The same field without its design."""
        return replace(self, gaussian_fields=self.gaussian_fields.independent(), design=None) if self.design else self

    def jointly_gaussian(self) -> Self:
        """The same law, in which a weighted sum of `untransformed` realizations is one too. A mixture's is not."""
        return replace(self, gaussian_fields=self.gaussian_fields.jointly_gaussian())

    # Saving and loading.

    @property
    def needs_code(self) -> bool:
        """Whether the saved generator is of no use without its `code`."""
        is_site_saved = self.saved_site is not None and not self.saved_site.needs_code
        has_code = self.gaussian_fields.needs_code or any(variable_map.needs_code for variable_map in self.maps)
        return has_code or not is_site_saved

    @property
    def code(self) -> Code:
        maps = tuple(variable_map if variable_map.needs_code else None for variable_map in self.maps)
        return Code(maps, self.site if self.site.needs_code else None, self.gaussian_fields.models)

    def without_code(self) -> Self:
        if not self.needs_code:
            return self
        return replace(
            self,
            gaussian_fields=self.gaussian_fields.with_models([None] * len(self.gaussian_fields.models)),
            saved_site=None if self.site.needs_code else self.site,
            maps=tuple(variable_map.without_code() for variable_map in self.maps),
        )

    def with_code(self, code: Code) -> Self:
        if not self.needs_code:
            return self
        pairs = zip(self.maps, code.maps, strict=True)
        return replace(
            self,
            gaussian_fields=self.gaussian_fields.with_models(code.models),
            saved_site=self.saved_site or code.site,
            maps=tuple(saved.with_code(whole) if whole else saved for saved, whole in pairs),
        )
