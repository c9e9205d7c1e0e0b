"""The steps from noise to a realization of several variables. Its arrays have the variable as their second axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.conditioning.cokriging import JointOperator
from ensemble.conditioning.least_squares import add_terms
from ensemble.conditioning.levels import FinerLevel, condition_finer, refines_first
from ensemble.core.saving import Saveable
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.refinement.refiner import Refiner, slices
from ensemble.refinement.stage import coarse_nodes
from ensemble.sampling.joint import JointSampler, WhiteNoise, factor_noise
from ensemble.transforms.point_maps import FunctionMap, PointMap


@dataclass(frozen=True, eq=False)
class PointMaps(PointMap):
    """The transform of each variable."""

    parts: tuple[PointMap | None, ...]


@dataclass(frozen=True, eq=False)
class JointRefiner(Refiner):
    parts: tuple[Refiner | None, ...] = ()  # for each structure; a nugget needs none
    structures: tuple[int, ...] = ()  # that of each factor
    levels: int = 0

    @property
    def errors(self) -> tuple[float, ...]:
        return tuple(max(part.errors[at] if part else 0.0 for part in self.parts) for at in range(self.levels))

    @property
    def names(self) -> tuple[str, ...]:
        ways = (dict.fromkeys(part.names[at] for part in self.parts if part) for at in range(self.levels))
        return tuple(" + ".join(names) or "nugget" for names in ways)

    def cost(self, levels: int) -> float:
        return sum(part.cost(levels) for at in self.structures if (part := self.parts[at]))


@dataclass(frozen=True, eq=False)
class JointLevel(Saveable):
    """What a finer level needs, beside the refiner."""

    nugget: WhiteNoise
    nodes: AnyArray  # that of each observation, or -1
    steps: tuple[FinerLevel | None, ...]  # for each structure, if there are observations

    @property
    def error(self) -> float:
        return max((step.error for step in self.steps if step), default=0.0)


@dataclass(frozen=True, eq=False)
class Marginal(Saveable):
    """What one variable adds to its mixture of the factors, on each level."""

    name: str
    deviation: float  # by which its observations were divided
    means: tuple[Array, ...]
    terms: tuple[tuple[Array, ...], ...]  # of an unknown mean


@dataclass(frozen=True, eq=False)
class JointGenerator(Generator):
    """Its own `means` are zero, and only count the levels."""

    sampler: JointSampler
    transform: PointMaps | None = None
    refiner: JointRefiner | None = None
    finer: tuple[Any, ...] = ()  # a `JointLevel` for each level beyond 0
    marginals: tuple[Marginal, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(marginal.name for marginal in self.marginals)

    def variable(self, index: int) -> "OneVariable":
        transform = self.transform.parts[index] if self.transform else None
        own = self.marginals[index].means, transform, self.conditioner, self.refiner, self.finer, self.masks
        return OneVariable(self.sampler, *own, design=self.design, joint=self, index=index)

    @property
    def needs_code(self) -> bool:
        return any(self.variable(at).needs_code for at in range(len(self.marginals)))

    def without_code(self) -> Generator:
        return self.with_code(PointMaps((FunctionMap(None, None),) * len(self.marginals)))

    def with_code(self, transform: PointMap | None) -> Generator:
        if not (self.needs_code and self.transform and isinstance(transform, PointMaps)):
            return self
        pairs = zip(self.transform.parts, transform.parts, strict=True)
        parts = tuple(given if isinstance(own, FunctionMap) else own for own, given in pairs)
        return replace(self, transform=PointMaps(parts))

    def shape(self, level: int) -> tuple[int, ...]:
        return (len(self.marginals), *super().shape(level)) if level and self.refiner else self.sampler.shape

    def untransformed(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        levels = self.gaussian(noise, count, level)
        for at, marginal in enumerate(self.marginals):
            for fields, mean in zip(levels, marginal.means, strict=False):
                if mean.any():
                    fields[:, at] += mean
        return levels

    def transformed(self, levels: list[AnyArray]) -> list[AnyArray]:
        if self.transform is None:
            return super().transformed(levels)
        finished = [np.empty_like(fields) for fields in levels]
        for at in range(len(self.marginals)):
            own = self.variable(at).transformed([fields[:, at] for fields in levels])
            for fields, values in zip(finished, own, strict=True):
                fields[:, at] = values
        return finished

    def from_noise(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        sampler, conditioner = self.sampler, self.conditioner
        factors = [np.empty((len(sampler.structures), count, *self.shape(at)[1:])) for at in range(level + 1)]
        own = [_Factor(self, at, [fields[at] for fields in factors], noise) for at in range(len(sampler.structures))]
        if conditioner is None:
            for factor in own:
                factor.sample()
            return list(map(sampler.mixed, factors))
        operator, data = _operator(self), conditioner.data
        at_sites = [factor.sample_with_sites() for factor in own]
        rest = factor_noise(noise, len(own))
        wanted = conditioner.wanted(rest, count)
        rest.fill(errors := np.empty((count, len(data.values))))
        weights, coefficients = conditioner.solve(wanted - operator.readings(at_sites) - data.errors * errors)
        for factor, values, on_sites in zip(own, at_sites, operator.transposed(weights), strict=True):
            factor.condition(values, on_sites)
        levels = list(map(sampler.mixed, factors))
        for at, fields in enumerate(levels):
            self._pin(fields, at, wanted - data.trend(coefficients))
            first = 0
            for index, marginal in enumerate(self.marginals):
                terms = marginal.terms[at]
                add_terms(fields[:, index], coefficients[:, first : first + len(terms)], terms)
                first += len(terms)
        return levels

    def nodes(self, level: int) -> AnyArray:
        """The node of each observation, or -1."""
        assert self.conditioner
        return np.asarray(self.finer[level - 1].nodes if level else self.conditioner.nodes)

    def _pin(self, fields: Array, level: int, values: Array) -> None:
        """Kriging meets exact observations at nodes only to within the errors of the others."""
        assert self.conditioner
        data, nodes = self.conditioner.data, self.nodes(level)
        for index, marginal in enumerate(self.marginals):
            exact = (nodes >= 0) & (data.errors == 0) & (data.places[-1] == index)
            where = np.unravel_index(nodes[exact], fields.shape[2:])
            fields[:, index][:, *where] = marginal.deviation * values[:, exact]


def _operator(generator: Generator) -> JointOperator:
    operator: Any = generator.conditioner and generator.conditioner.operator
    assert isinstance(operator, JointOperator)
    return operator


class _Factor:
    """One factor of some realizations, while they are made. It writes its values on each level to `levels`."""

    def __init__(self, generator: JointGenerator, number: int, levels: list[Array], noise: PhiloxNoise) -> None:
        self.generator, self.levels, self.noise = generator, levels, factor_noise(noise, number)
        self.structure = generator.sampler.structures[number]
        self.sampler = generator.sampler.samplers[self.structure]
        self.refiner = generator.refiner.parts[self.structure] if generator.refiner and levels[1:] else None

    def sample(self) -> None:
        self.sampler.sample(self.levels[0], self.noise)
        if self.refiner:
            self._keep(self.refiner.refine(self.levels[0], self.noise, len(self.levels) - 1)[1:])
        else:
            self._refine_nugget(None)

    def sample_with_sites(self) -> Array:
        """Level 0 without the observations. Returns its values at their sites."""
        operator, fields = _operator(self.generator), self.levels[0]
        if ties := operator.ties[self.structure]:
            return ties.sample(self.sampler, fields, self.noise, operator.sites.max() + 1)
        self.sampler.sample(fields, self.noise)
        nodes = self._nodes_of_sites(0)
        self.noise.stream(0, Use.OBSERVATIONS).fill(values := np.empty((len(fields), len(nodes))))
        values[:, nodes >= 0] = fields.reshape(len(fields), -1)[:, nodes[nodes >= 0]]
        return values

    def condition(self, at_sites: Array, weights: Array) -> None:
        """Given its conditional values at the sites, a factor is refined as any single field with observations is."""
        ties, fields, refiner = _operator(self.generator).ties[self.structure], self.levels[0], self.refiner
        if ties is None:
            assert isinstance(self.sampler, WhiteNoise)
            self.sampler.put(fields, self._nodes_of_sites(0), at_sites + weights)
            self._refine_nugget(at_sites + weights)
            return
        if refiner is None:
            ties.spread(self.sampler, fields, weights)
            return
        region, count = fields[:, *slices(refiner.region)], len(self.levels) - 1
        if refines_first(self.sampler, refiner):
            finer = refiner.refine(fields, self.noise, count)[1:]
            ties.spread(self.sampler, fields, weights)
            sources = ties.operator.transposed(weights).reshape(fields.shape)
        else:
            ties.spread(self.sampler, fields, weights)
            finer, sources = refiner.refine(fields, self.noise, count)[1:], np.zeros(region.shape)
        steps = [level.steps[self.structure] for level in self.generator.finer[:count]]
        wanted = at_sites + ties.at_sites(weights)
        condition_finer(steps, [region, *finer], sources, self.noise, lambda sites: (wanted[:, sites.rows], 0.0))
        self._keep(finer)

    def _keep(self, finer: list[Array]) -> None:
        assert self.refiner
        for level, fields in enumerate(finer, start=1):
            self.levels[level][:] = self.refiner.crop(fields, level)

    def _refine_nugget(self, at_sites: Array | None) -> None:
        """New nodes get new noise, or the value of their site."""
        for level, fine in enumerate(self.levels[1:], start=1):
            assert self.generator.refiner
            coarse = self.levels[level - 1]
            nugget: WhiteNoise = self.generator.finer[level - 1].nugget
            nugget.fill(fine, self.noise.stream(level, Use.FIELD))
            fine[coarse_nodes(fine.ndim - 1)] = (
                coarse if level > 1 else coarse[:, *slices(self.generator.refiner.window)]
            )
            nodes = np.zeros(0, int) if at_sites is None else self._nodes_of_sites(level)
            nugget.put(fine, nodes, np.zeros((len(fine), 0)) if at_sites is None else at_sites)

    def _nodes_of_sites(self, level: int) -> AnyArray:
        sites = _operator(self.generator).sites
        nodes = np.empty(sites.max() + 1, int)
        nodes[sites] = self.generator.nodes(level)
        return nodes


@dataclass(frozen=True, eq=False, kw_only=True)
class OneVariable(Generator):
    """A view of one variable, for its statistics. It is never saved."""

    joint: JointGenerator
    index: int

    def terms(self, level: int) -> tuple[Array, ...]:
        """The coefficients of the other variables' means add nothing to this one."""
        marginals = enumerate(self.joint.marginals)
        return tuple(term if at == self.index else np.zeros(()) for at, own in marginals for term in own.terms[level])

    def gaussian(self, noise: PhiloxNoise, count: int, level: int) -> list[AnyArray]:
        return [fields[:, self.index] for fields in self.joint.gaussian(noise, count, level)]
