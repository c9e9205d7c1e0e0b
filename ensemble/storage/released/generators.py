"""The three kinds of generator that release 0.1 saved, and their parts. Each loads as today's one `Generator`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.coupling import Coupling, NodeCoupling, NuggetCoupling
from ensemble.conditioning.in_windows import WindowCoupling, flat_nodes
from ensemble.conditioning.intervals.chain import IntervalChain
from ensemble.conditioning.iterative import IterativeKriging
from ensemble.conditioning.levels import FinerLevel
from ensemble.conditioning.observations import GaussianObservations
from ensemble.conditioning.readout import DirectReadout, MixedReadout
from ensemble.conditioning.system import KrigingSystem
from ensemble.core.saving import Saveable
from ensemble.fields.gaussian import GaussianFields
from ensemble.fields.generator import Generator
from ensemble.fields.levels import NuggetLevels, RefinedLevels, Refinement, StructureLevels
from ensemble.fields.maps import Transforms, VariableMap
from ensemble.fields.site import LevelArrays, TabulatedSite
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.products import CovarianceProduct
from ensemble.refinement.refiner import Refiner
from ensemble.refinement.subdivision import Extent
from ensemble.sampling.designs.design import Design
from ensemble.sampling.joint import WhiteNoise
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Sampler
from ensemble.transforms.point_maps import PointMap


@dataclass(frozen=True, eq=False)
class _Conditioner(Saveable):
    """The kriging system and the coupling of one variable, in one."""

    stored_as = "Conditioner"
    stored_fields = {"operator": "readout", "product": "spreading"}

    data: GaussianObservations
    operator: Any
    whitening: Array
    cross: Array | None
    product: CovarianceProduct | None
    nodes: AnyArray
    twins: AnyArray
    iterative: IterativeKriging | None = None
    is_on_wider_domain: bool = True
    intervals: IntervalChain | None = None

    @property
    def system(self) -> KrigingSystem:
        return KrigingSystem(self.data, self.whitening, self.iterative, self.intervals)

    def of_one_variable(self, sampler: Sampler) -> Conditioner:
        nugget = sampler.nugget if self.is_on_wider_domain and isinstance(sampler, PaddedSampler) else 0.0
        parts = (self.operator, self.cross, self.product, self.nodes, self.twins, self.is_on_wider_domain, nugget)
        return Conditioner(self.system, DirectReadout(), (NodeCoupling(*parts),), (0,), self.nodes)


@dataclass(frozen=True, eq=False)
class _WindowConditioner(_Conditioner):
    """Of its `nodes`, only the sign has a meaning."""

    stored_as = "WindowConditioner"

    windows: Any = None
    places: Any = None

    def of_one_variable(self, sampler: Sampler) -> Conditioner:
        coupling = WindowCoupling(self.operator, self.windows, self.places)
        return Conditioner(self.system, DirectReadout(), (coupling,), (0,), flat_nodes(self.places, sampler.shape))


@dataclass(frozen=True, eq=False)
class _Cokriging(_Conditioner):
    """Its operator is a `_JointOperator`."""

    stored_as = "Cokriging"

    def at_sites(self, of_observations: AnyArray) -> AnyArray:
        """The node of each site, from that of each observation."""
        nodes = np.empty(self.operator.sites.max() + 1, int)
        nodes[self.operator.sites] = of_observations
        return nodes

    def of_variables(self, deviations: Array) -> Conditioner:
        nodes = self.at_sites(self.nodes)
        couplings: list[Coupling] = [
            ties.coupling(nodes) if ties else NuggetCoupling(nodes) for ties in self.operator.ties
        ]
        readout = MixedReadout(self.operator.mixing, self.operator.sites, deviations)
        return Conditioner(self.system, readout, tuple(couplings), self.operator.structures, self.nodes)


@dataclass(frozen=True, eq=False)
class _Ties(Saveable):
    stored_as = "Ties"

    operator: Any
    cross: Array | None
    product: CovarianceProduct | None
    is_on_wider_domain: bool
    matrix: Array | None
    cost: float

    def coupling(self, nodes: AnyArray) -> NodeCoupling:
        twins = np.arange(len(nodes))
        parts = (self.operator, self.cross, self.product, nodes, twins, self.is_on_wider_domain)
        return NodeCoupling(*parts, matrix=self.matrix)


@dataclass(frozen=True, eq=False)
class _JointOperator(Saveable):
    stored_as = "JointOperator"

    ties: tuple[_Ties | None, ...]
    structures: tuple[int, ...]
    mixing: Array
    sites: AnyArray


@dataclass(frozen=True, eq=False)
class _PointMaps(Saveable):
    stored_as = "PointMaps"

    parts: tuple[PointMap | None, ...]


@dataclass(frozen=True, eq=False)
class _JointRefiner(Saveable):
    stored_as = "JointRefiner"

    window: Extent
    region: Extent
    stages: tuple[()]
    outside_error: float | None = 0.0
    parts: tuple[Refiner | None, ...] = ()
    structures: tuple[int, ...] = ()
    levels: int = 0


@dataclass(frozen=True, eq=False)
class _JointLevel(Saveable):
    stored_as = "JointLevel"

    nugget: WhiteNoise
    nodes: AnyArray
    steps: tuple[FinerLevel, ...]


@dataclass(frozen=True, eq=False)
class _Marginal(Saveable):
    stored_as = "Marginal"

    name: str
    deviation: float
    means: tuple[Array, ...]
    terms: tuple[tuple[Array, ...], ...]


@dataclass(frozen=True, eq=False)
class _Generator(Saveable):
    """Of one variable. Its tuples have an item for each level."""

    stored_as = "Source"

    sampler: Sampler
    means: tuple[Array, ...]
    transform: Any = None
    conditioner: Any = None
    refiner: Any = None
    finer: tuple[Any, ...] = ()
    masks: tuple[AnyArray, ...] = ()
    trends: tuple[tuple[Array, ...], ...] = ()
    design: Design | None = None

    def upgraded(self) -> Generator:
        levels = tuple(
            LevelArrays((mean,), (self._terms(level),), self._mask(level)) for level, mean in enumerate(self.means)
        )
        return Generator(self._gaussian_fields(), TabulatedSite(levels), self._maps(), (), self.design)

    def _gaussian_fields(self) -> GaussianFields:
        conditioner = self.conditioner.of_one_variable(self.sampler) if self.conditioner else None
        if self.refiner is None:
            return GaussianFields(self.sampler, conditioner)
        refinement = Refinement(len(self.means) - 1, self.refiner.window, (RefinedLevels(self.refiner, self.finer),))
        return GaussianFields(self.sampler, conditioner, refinement)

    def _maps(self) -> tuple[VariableMap, ...]:
        return (Transforms((self.transform,)),) if self.transform else ()

    def _mask(self, level: int) -> AnyArray | None:
        return self.masks[level] if self.masks else None

    def _terms(self, level: int) -> tuple[Array, ...]:
        if self.trends:
            return self.trends[level]
        return () if self.conditioner is None or self.conditioner.data.mean_is_known else (np.ones(()),)


@dataclass(frozen=True, eq=False)
class _TiledGenerator(_Generator):
    stored_as = "TiledGenerator"

    site: None = None  # it was never saved

    def upgraded(self) -> Generator:
        return Generator(self._gaussian_fields(), None, self._maps())


@dataclass(frozen=True, eq=False)
class _JointGenerator(_Generator):
    """Its own `means` only count the levels."""

    stored_as = "JointGenerator"

    marginals: tuple[_Marginal, ...] = ()

    def upgraded(self) -> Generator:
        levels = tuple(
            LevelArrays(
                tuple(marginal.means[level] for marginal in self.marginals),
                tuple(marginal.terms[level] for marginal in self.marginals),
                self._mask(level),
            )
            for level in range(len(self.means))
        )
        deviations = np.array([marginal.deviation for marginal in self.marginals])
        conditioner = self.conditioner.of_variables(deviations) if self.conditioner else None
        gaussian_fields = GaussianFields(self.sampler, conditioner, self._refinement() if self.refiner else None)
        maps = (Transforms(self.transform.parts),) if self.transform else ()
        names = tuple(marginal.name for marginal in self.marginals)
        return Generator(gaussian_fields, TabulatedSite(levels), maps, names, self.design)

    def _refinement(self) -> Refinement:
        structures = tuple(map(self._structure_levels, range(len(self.refiner.parts))))
        observed_nodes = tuple(level.nodes for level in self.finer) if self.conditioner else ()
        return Refinement(self.refiner.levels, self.refiner.window, structures, observed_nodes)

    def _structure_levels(self, structure: int) -> StructureLevels:
        refiner = self.refiner.parts[structure]
        if refiner:
            return RefinedLevels(refiner, tuple(level.steps[structure] for level in self.finer if self.conditioner))
        site_nodes = tuple(
            self.conditioner.at_sites(level.nodes) if self.conditioner else level.nodes for level in self.finer
        )
        return NuggetLevels(self.refiner.window, tuple(level.nugget for level in self.finer), site_nodes)
