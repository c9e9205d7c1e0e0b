"""The statistics of an ensemble: a reducer for each level, and the theoretical values to compare with."""

import math
from collections.abc import Iterator

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP
from ensemble.core.progress import activity
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.builtin.levels import across_levels
from ensemble.reductions.builtin.probabilities import Probabilities
from ensemble.reductions.level_reducer import LevelReducer
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import PILOT, Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets.of_field import target_of
from ensemble.reductions.targets.of_variables import LevelTarget
from ensemble.reductions.targets.target import Target
from ensemble.reductions.units import with_labels
from ensemble.reductions.variable_names import joined
from ensemble.transforms.point_maps import FunctionMap

# The budget for the targets grows by this factor at a time, so that few checkpoints have to compute them again.
_BUDGET_GROWTH = 4


class EnsembleStatistics:
    """`count` is the number of realizations to come.

    `bases` are those of a run's checkpoint, whose sums are to go on. They are in the order of variable, then level.
    """

    def __init__(
        self,
        definition: EnsembleDefinition,
        generator: Generator,
        options: StatisticsOptions,
        count: int,
        bases: tuple[Basis, ...] = (),
    ) -> None:
        self.definition = definition
        self.generator = generator
        self._is_draft = definition.field.problem.is_draft
        self._levels = range(definition.levels + 1)
        self._kept_targets: dict[tuple[int, int | None], LevelTarget] = {}
        options.check(definition.grid(definition.levels), generator.sampler.dtype.kind == "c")
        if options.key_needing_further_passes():
            from ensemble.reductions.sample_covariance.stored import check_options

            for level in self._levels:
                check_options(options, definition.grid(level), level)
        with activity("Computing the model's mean"):
            targets = self.targets()
            self.bases = bases or tuple(
                self._basis(variable, level, targets[level].parts[variable], options)
                for variable in range(generator.variable_count)
                for level in self._levels
            )
            self.reducers = [self._reducer(level, targets[level], options, count) for level in self._levels]
        self.state_bytes = sum(reducer.state_bytes for reducer in self.reducers)

    def _basis(self, variable: int, level: int, target: Target, options: StatisticsOptions) -> Basis:
        """What the sums are taken about (the theoretical mean, or else a pilot sample's), and over which pairs."""
        if self._is_draft:
            return Basis(np.zeros(()), True)

        def pilot() -> Iterator[AnyArray]:
            noise = PhiloxNoise(self.definition.seed)
            for first, last in spans(0, PILOT, self.generator.block_length(level)):
                yield self.generator.realize(noise.skip(first), last - first, level)[level][:, variable]

        return Basis.of(target.centre, pilot).with_pairs(self.definition.grid(level), target, options)

    def _reducer(self, level: int, target: LevelTarget, options: StatisticsOptions, count: int) -> LevelReducer:
        bases = self.bases[level :: len(self._levels)]
        parts = [
            Reducer(
                options,
                self.definition.grid(level),
                bases[variable],
                level,
                self._tested_mean(variable, of_variable),
                count,
                scramblings=self.definition.scramblings,
                further=self._probabilities(variable),
            )
            for variable, of_variable in enumerate(target.parts)
        ]
        return LevelReducer(self.generator.variables, parts, self._gaussian_means(target))

    def _probabilities(self, variable: int) -> list[Probabilities]:
        legend = self.definition.field.legends.get(variable)
        names = self.generator.variables
        return [Probabilities(legend, names[variable] if names else "facies")] if legend else []

    def _tested_mean(self, variable: int, target: Target) -> Array | None:
        """The mean before the transform, if the verdict tests that Gaussian field. Under a user's own it does not."""
        point_maps = self.generator.point_maps
        if not (target.gaussian and point_maps) or isinstance(point_maps[variable], FunctionMap):
            return None
        return np.zeros(()) if self._is_draft else target.gaussian.mean

    def _gaussian_means(self, target: LevelTarget) -> list[Array]:
        """For cross-covariances before the transforms: the means there, if there are transforms and all are known."""
        if len(target.parts) == 1 or not any(self.generator.point_maps or ()):
            return []
        means = [np.zeros(()) if self._is_draft else gaussian.mean for gaussian in target.gaussians]
        known = [mean for mean in means if mean is not None]
        return known if len(known) == len(means) else []

    def targets(self, count: int = 0) -> list[LevelTarget]:
        """The theoretical statistics of each level.

        Computing them may take about as long as `count` realizations do, or a few seconds if that is more.
        """
        return [self._target(level, count) for level in self._levels]

    def _target(self, level: int, count: int) -> LevelTarget:
        field = self.definition.field
        grid = self.definition.grid(level)
        share = max(1.0, count * self.generator.cost(level) / AFFORDABLE_SET_UP)
        budget = AFFORDABLE_SET_UP * _BUDGET_GROWTH ** math.floor(math.log(share, _BUDGET_GROWTH))
        variables = range(self.generator.variable_count)
        parts = [target_of(field, self.generator, variable, level, grid, budget) for variable in variables]
        is_known = field.structures is not None and self.generator.point_maps is not None
        target = LevelTarget(parts, field.structures.stacked.joint if field.structures and is_known else None, grid)
        return self._kept_targets.setdefault((level, target.sampled_nodes), target)

    def results(self, states: tuple[States, ...], count: int) -> dict[str, Results]:
        """The statistics from the sums of `count` realizations, under the names of their stores."""
        by_store = {}
        by_level = []
        with activity("Computing the model's statistics to compare with"):
            for level, target in enumerate(self.targets(count)):
                reducer = self.reducers[level]
                alone = reducer.finish_each(states[level], count, target)
                for results, of_variable in zip(alone, target.parts, strict=True):
                    results.attributes |= self.definition.provenance(self.generator, level)
                    if of_variable.sampled_nodes:
                        results.attributes["target_nodes"] = of_variable.sampled_nodes
                by_level.append(alone)
                by_store[f"level{level}"] = reducer.together(states[level], target, alone)
        if self.definition.levels:
            by_variable = [across_levels(list(levels)) for levels in zip(*by_level, strict=True)]
            by_store["levels"] = joined(self.generator.variables, by_variable)
        labels = self.definition.labels
        return {name: with_labels(results, labels, self.definition.grid(0)) for name, results in by_store.items()}
