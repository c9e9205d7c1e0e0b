"""The statistics of an ensemble of several variables."""

from dataclasses import replace

import numpy as np

from ensemble.generator import Generator
from ensemble.joint_generator import JointGenerator
from ensemble.numerics.arrays import Array
from ensemble.reductions.joint.naming import joined
from ensemble.reductions.joint.reducer import JointReducer
from ensemble.reductions.joint.targets import JointTarget
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import Basis, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets import Target
from ensemble.runs.definition.ensemble import EnsembleDefinition, EnsembleStatistics
from ensemble.runs.definition.joint.field import JointField


def statistics_of(
    definition: EnsembleDefinition,
    generator: Generator,
    options: StatisticsOptions,
    count: int,
    bases: tuple[Basis, ...] = (),
) -> EnsembleStatistics:
    kind = JointStatistics if generator.variables else EnsembleStatistics
    return kind(definition, generator, options, count, bases)


class JointStatistics(EnsembleStatistics):
    """`bases` has those of the first variable on each level, then those of the next."""

    def __init__(
        self,
        definition: EnsembleDefinition,
        generator: Generator,
        options: StatisticsOptions,
        count: int,
        bases: tuple[Basis, ...] = (),
    ) -> None:
        assert isinstance(definition.field, JointField)
        assert isinstance(generator, JointGenerator)
        self.definition, self.generator, self._is_draft = definition, generator, definition.field.problem.is_draft
        self.stacked, levels = definition.field.stacked, definition.levels + 1
        self.parts = {
            name: EnsembleStatistics(
                replace(definition, field=own), generator.variable(at), options, count, bases[at * levels :][:levels]
            )
            for at, (name, own) in enumerate(definition.field.variables.items())
        }
        self._joint: dict[tuple[Target, ...], JointTarget] = {}
        self.bases = tuple(basis for part in self.parts.values() for basis in part.bases)
        self.reducers = [
            JointReducer(
                {name: part.reducers[level] for name, part in self.parts.items()}, self._gaussian_means(target)
            )
            for level, target in enumerate(self._joint_targets(0))
        ]
        self.state_bytes = sum(reducer.state_bytes for reducer in self.reducers)

    def _gaussian_means(self, target: JointTarget) -> list[Array]:
        """The means before the transforms, if there are transforms and all those means are known."""
        if not self.generator.transform:
            return []
        means = [np.zeros(()) if self._is_draft else own.mean for own in target.gaussians]
        known = [mean for mean in means if mean is not None]
        return known if len(known) == len(means) else []

    def _joint_targets(self, count: int) -> list[JointTarget]:
        by_level = zip(*(part.targets(count) for part in self.parts.values()), strict=True)
        return [
            self._joint.setdefault(own, JointTarget(own, self.stacked, self.definition.grid(level)))
            for level, own in enumerate(by_level)
        ]

    def targets(self, count: int = 0) -> list[Target]:
        return list(self._joint_targets(count))

    def results(self, states: tuple[States, ...], count: int) -> dict[str, Results]:
        alone = {
            name: part.results(tuple(level[at] for level in states), count)
            for at, (name, part) in enumerate(self.parts.items())
        }

        def stores(key: str) -> dict[str, Results]:
            return {name: own[key] for name, own in alone.items()}

        results = {}
        for level, (reducer, target) in enumerate(zip(self.reducers, self._joint_targets(count), strict=True)):
            assert isinstance(reducer, JointReducer)
            results[f"level{level}"] = reducer.together(states[level], target, stores(f"level{level}"))
        return results | ({"levels": joined(stores("levels"))} if self.definition.levels else {})
