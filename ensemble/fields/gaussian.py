"""The first stage of the generator: from white noise to Gaussian fields, which are conditioned and refined.

The variables are mixtures of independent fields, the factors. A single variable is its own factor. Each factor is
drawn, conditioned and refined alone, and only the kriging system joins them.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ensemble.conditioning.conditioner import Conditioner, FactorUpdate, Solution
from ensemble.conditioning.coupling import AtSites
from ensemble.core.saving import Saveable
from ensemble.fields.levels import Refinement
from ensemble.fields.nodes import Nodes
from ensemble.fields.site import Site
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.boxes import Box, box_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.sampling.joint import Factors, factor_noise, factors_of
from ensemble.sampling.sampler import Problem, Sampler

# Conditioning a finer level takes two products with its covariance, each of which costs about as much as refining.
_CONDITIONED_REFINEMENT = 3
# The solutions of recent realizations are kept up to this many values, as every window needs the same ones.
_KEPT_VALUES = 2**23
_VALUES_OF_AN_ENTRY = 64


@dataclass(frozen=True, eq=False)
class GaussianFields(Saveable):
    """Its results have the axes (realization, variable, nodes...), and lack the prior mean."""

    # Whether its results are the hidden values of a field of fields, as in `parts/stage.py`.
    has_parts: ClassVar[bool] = False

    sampler: Sampler
    conditioner: Conditioner | None = None
    refinement: Refinement | None = None
    # By how much the model that is sampled misses the user's. The sampler's stated error includes it.
    model_error: float = 0.0

    @cached_property
    def factors(self) -> Factors:
        return factors_of(self.sampler)

    @property
    def levels(self) -> int:
        return self.refinement.levels if self.refinement else 0

    def shape(self, level: int) -> tuple[int, ...]:
        """Of the nodes."""
        return self.refinement.shape(level) if level and self.refinement else self.factors.node_shape

    def hidden_shape(self, level: int) -> tuple[int, ...]:
        """Of what it makes for one realization, at one time."""
        loadings = self.factors.loadings
        return (1 if loadings is None else len(loadings), *self.shape(level))

    def hidden_size(self, level: int) -> int:
        return math.prod(self.hidden_shape(level))

    def as_variables(self, fields: AnyArray, nodes: Nodes) -> AnyArray:
        """What the generator's maps get, from what this has made."""
        return fields

    def jointly_gaussian(self) -> "GaussianFields":
        """The same law, from hidden values that are Gaussian unless it `has_intervals`."""
        return self

    def independent(self) -> Self:
        """Without the designs of any parts."""
        return self

    @property
    def has_intervals(self) -> bool:
        return self.conditioner is not None and self.conditioner.data.bounds is not None

    def error(self, level: int) -> float:
        """The covariance error of the unconditional fields, or that of the observations' coupling if that is more."""
        errors = [self.conditioner.error if self.conditioner else 0.0]
        if level and self.refinement:
            errors += [self.refinement.error(level), self.refinement.conditioning_error(level)]
            return max(errors) + self.model_error
        return max(errors[0] + self.model_error, self.sampler.covariance_error)

    def magnified_error(self, level: int) -> float:
        """The part of that error which kriging has made of smaller ones."""
        if self.conditioner is None:
            return 0.0
        of_levels = self.refinement.magnified_error(level) if self.refinement else 0.0
        largest = max(self.conditioner.magnified_error, of_levels)
        return largest + self.model_error if largest else 0.0

    def error_kind(self, level: int) -> str:
        """Whether that error is a "bound" on all pairs of nodes, or "measured" on a sample of them."""
        if self.conditioner and max(self.conditioner.error, self.magnified_error(level)) > 0:
            return "measured"
        if self.model_error or (self.refinement and self.refinement.is_measured(level)):
            return "measured"
        return self.sampler.error_kind

    def cost(self, level: int) -> float:
        """Nominal nanoseconds for one realization up to that level."""
        refining = 0.0
        if self.refinement:
            refining = sum(self.refinement.cost(structure, level) for structure in self.factors.structures)
        if self.conditioner is None:
            return self.sampler.cost + refining
        return self.sampler.cost + _CONDITIONED_REFINEMENT * refining + self.conditioner.cost

    def make(self, noise: PhiloxNoise, count: int, level: int, site: Site) -> list[AnyArray]:
        """The realizations from `noise.first` on, at each level up to `level`. Observations in time are left out."""
        if self.sampler.makes_windows:
            box = box_of(self.shape(0))
            return [self.condition_window(box, self.draw_window(box, noise, count), noise, site)]
        coarse = np.empty((len(self.factors), count, *self.shape(0)), self.sampler.dtype)
        if self.conditioner is None or self.conditioner.is_in_time:
            for number, sampler in enumerate(self.factors.samplers):
                sampler.sample(coarse[number], factor_noise(noise, number))
            return self._mixed_levels(coarse, noise, level, [None] * len(coarse))
        solution, updates = self._draw_and_solve(self.conditioner, coarse, noise)
        levels = self._mixed_levels(coarse, noise, level, updates)
        for number, fields in enumerate(levels):
            self.conditioner.pin(fields, solution, self.observed_nodes(number), self.shape(number))
            site.add_trend(fields, solution.coefficients, Nodes(number))
        return levels

    def observed_nodes(self, level: int) -> AnyArray:
        """The node of each observation, or -1. A factor that is the variable itself needs none on finer levels."""
        assert self.conditioner
        by_level = (self.conditioner.nodes, *(self.refinement.observed_nodes if self.refinement else ()))
        return by_level[level] if level < len(by_level) else np.full(len(by_level[0]), -1)

    def make_with(
        self, noise: PhiloxNoise, level: int, solution: Solution, on_sites: Sequence[Array]
    ) -> list[AnyArray]:
        """With a solution that is known, and each factor's weights on the sites. It neither pins nor adds a trend."""
        assert self.conditioner
        count = len(on_sites[0])
        if self.sampler.makes_windows:
            box = box_of(self.shape(0))
            return [self.spread_window(box, self.draw_window(box, noise, count), on_sites)]
        coarse = np.empty((len(self.factors), count, *self.shape(0)))
        parts = zip(
            self.conditioner.factor_couplings, self._draw(self.conditioner, coarse, noise), on_sites, strict=True
        )
        return self._mixed_levels(
            coarse, noise, level, [FactorUpdate(self.conditioner, solution, *part) for part in parts]
        )

    def _draw(self, conditioner: Conditioner, coarse: Array, noise: PhiloxNoise) -> list[AtSites]:
        couplings = conditioner.factor_couplings
        return [
            couplings[number].draw(sampler, coarse[number], factor_noise(noise, number))
            for number, sampler in enumerate(self.factors.samplers)
        ]

    def _draw_and_solve(
        self, conditioner: Conditioner, coarse: Array, noise: PhiloxNoise
    ) -> tuple[Solution, list[FactorUpdate]]:
        """Write the unconditional factors to `coarse`, and find what each of them lacks."""
        drawn = self._draw(conditioner, coarse, noise)
        solution = conditioner.solution(drawn, noise)
        parts = zip(conditioner.factor_couplings, drawn, conditioner.readout.transposed(solution.weights), strict=True)
        return solution, [FactorUpdate(conditioner, solution, *part) for part in parts]

    def _mixed_levels(
        self, coarse: AnyArray, noise: PhiloxNoise, level: int, updates: Sequence[FactorUpdate | None]
    ) -> list[AnyArray]:
        """Condition and refine each factor, and mix them into the variables on each level."""
        finer_by_factor = []
        for number, (sampler, update) in enumerate(zip(self.factors.samplers, updates, strict=True)):
            if level and self.refinement:
                levels = self.refinement.structures[self.factors.structures[number]]
                finer_by_factor.append(levels.make(sampler, coarse[number], factor_noise(noise, number), level, update))
            elif update:
                update.apply(sampler, coarse[number])
        return [self.factors.mixed(coarse), *map(self.factors.mixed, zip(*finer_by_factor, strict=True))]

    def draw_window(self, box: Box, noise: PhiloxNoise, count: int) -> list[Array]:
        """Each unconditional factor at the nodes of the box, from a sampler that makes windows."""
        samplers = enumerate(self.factors.samplers)
        return [sampler.window(box, factor_noise(noise, number), count) for number, sampler in samplers]

    def condition_window(self, box: Box, factors: Sequence[Array], noise: PhiloxNoise, site: Site) -> Array:
        """The variables, from the factors that `draw_window` gave for this noise. It may overwrite those."""
        conditioner = self.conditioner
        if conditioner is None or conditioner.is_in_time:
            return self.factors.mixed(factors)
        rows = [self._kept_solutions.get(noise.skip(row), self._solve_alone) for row in range(len(factors[0]))]
        solution = Solution(*map(np.vstack, zip(*rows, strict=True)))
        fields = self.spread_window(box, factors, conditioner.readout.transposed(solution.weights))
        conditioner.pin(fields, solution, conditioner.nodes, self.shape(0), box)
        site.add_trend(fields, solution.coefficients, Nodes(0, box))
        return fields

    def spread_window(self, box: Box, factors: Sequence[Array], on_sites: Sequence[Array]) -> Array:
        """The variables, once the covariances of each factor's weights on the sites are added to it."""
        assert self.conditioner
        for number, coupling in enumerate(self.conditioner.factor_couplings):
            coupling.spread_in(box, self.factors.samplers[number], factors[number], on_sites[number])
        return self.factors.mixed(factors)

    def _solve_alone(self, noise: PhiloxNoise) -> Solution:
        """For one realization, without making its fields."""
        assert self.conditioner
        drawn: list[AtSites] = [
            coupling.read(self.factors.samplers[number], factor_noise(noise, number), 1)
            for number, coupling in enumerate(self.conditioner.factor_couplings)
        ]
        return self.conditioner.solution(drawn, noise)

    @cached_property
    def _kept_solutions(self) -> "_KeptSolutions":
        return _KeptSolutions()

    @property
    def needs_code(self) -> bool:
        """Whether a run cannot save it, even where it can save the site and the maps."""
        return False

    @property
    def models(self) -> tuple[Problem | None, ...]:
        """Those that the couplings evaluate, and a run cannot save."""
        return tuple(coupling.model for coupling in self.conditioner.couplings) if self.conditioner else ()

    def with_models(self, models: Sequence[Problem | None]) -> Self:
        """With one for each structure."""
        if self.conditioner is None:
            return self
        pairs = zip(self.conditioner.couplings, models, strict=True)
        couplings = tuple(coupling.with_model(model) for coupling, model in pairs)
        return replace(self, conditioner=replace(self.conditioner, couplings=couplings))


class _KeptSolutions:
    """Shared by the threads of a process, and left behind when the generator is sent to another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_noise: OrderedDict[PhiloxNoise, Solution] = OrderedDict()

    def get(self, noise: PhiloxNoise, solve: Callable[[PhiloxNoise], Solution]) -> Solution:
        with self._lock:
            solution = self._by_noise.get(noise)
            if solution is None:
                solution = self._by_noise[noise] = solve(noise)
                values = sum(part.size for part in solution) + _VALUES_OF_AN_ENTRY
                if len(self._by_noise) * values > _KEPT_VALUES:
                    self._by_noise.popitem(last=False)
            return solution

    def __reduce__(self) -> tuple[Any, ...]:
        return _KeptSolutions, ()
