"""What the Python interface and the workflow file share: a field with a seed, levels and a precision."""

import math
import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP
from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.parameters import checked, whole
from ensemble.core.progress import activity
from ensemble.designs.design import Design
from ensemble.domains.domain import Domain
from ensemble.estimators.quasi_random.set_up import with_design
from ensemble.execution.job import EnsembleJob
from ensemble.generator import Generator
from ensemble.numerics.arrays import Array, spans
from ensemble.numerics.noise import MAX_REALIZATIONS, MAX_SEED, PhiloxNoise
from ensemble.reductions.builtin.levels import across_levels
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import PILOT, Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets import Target
from ensemble.refinement.refiner import MOST_LEVELS, Box, axis_ends, whole_box
from ensemble.runs.definition.field import FieldDefinition
from ensemble.tiled_generator import TiledGenerator

realization_count = whole(1, MAX_REALIZATIONS)
level_count = whole(0, MOST_LEVELS)


def seed_or_fresh(seed: object) -> int:
    """The seed, or a random one for None. That has 53 bits, so that programs that read JSON do not round it."""
    return secrets.randbits(53) if seed is None else checked("seed", whole(0, MAX_SEED), seed)


def precision(value: Any) -> str:
    try:
        name = np.dtype(value.strip().lower() if isinstance(value, str) else value).name
    except (TypeError, ValueError, SyntaxError):
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f'is {shown(value)}. Give "float64" or "float32".')
    return name


@dataclass(frozen=True)
class EnsembleDefinition:
    """Decides every realization. `levels` counts the refinements, and `window` is the box of nodes that is refined.

    `scramblings` are those of a Sobol' design, and 0 for independent realizations.
    """

    field: FieldDefinition
    seed: int
    dtype: str
    levels: int
    window: Box
    scramblings: int = 0

    def __post_init__(self) -> None:
        if self.scramblings and self.field.is_tiled:
            raise InputError(
                'is "sobol", which needs the averages of a whole field, but the method tiled makes each window alone. '
                'Use another method, a smaller grid, or design = "random".',
                "design",
            )

    @property
    def design(self) -> dict[str, Any] | None:
        """As run.json holds it."""
        return {"name": "sobol", "scramblings": self.scramblings} if self.scramblings else None

    def grid(self, level: int) -> Domain:
        return self.field.grid_at(level, self.window)

    @property
    def window_shape(self) -> tuple[int, ...]:
        return tuple(last - first + 1 for first, last in self.window)

    def generator(self, stored: Generator | None = None, levels: int = 0) -> Generator:
        """The field's generator, or a run's `stored` one, refined to this ensemble's levels or to more."""
        generator = self.field.refined(stored or self.field.generator, max(levels, self.levels), self.window)
        if not self.scramblings:
            return generator.independent()
        if self.field.problem.is_draft:
            return replace(generator, design=Design(self.scramblings))
        return with_design(generator, self.scramblings, self.grid)

    def job(self, generator: Generator, level: int | None = None) -> EnsembleJob:
        """A job that only makes realizations, up to the finest level or another."""
        level = self.levels if level is None else level
        return EnsembleJob(generator, PhiloxNoise(self.seed), level, self.dtype == "float32")

    def value_type(self, generator: Generator) -> Any:
        """The numpy type of a realization."""
        return np.result_type(self.dtype, np.complex64 if generator.sampler.dtype.kind == "c" else self.dtype)

    def window_ends(self) -> dict[str, list[float]] | None:
        """The window as a workflow file gives it, or None for the whole grid."""
        if self.window == whole_box(self.field.grid):
            return None
        return {name: axis_ends(self.grid(1), name) for name in self.field.grid.names}

    def record(self) -> dict[str, Any]:
        """Everything that decides the realizations, as run.json holds it."""
        design = {"design": self.design} if self.design else {}
        return {"seed": self.seed, **design, **self.field.record(), "window": self.window_ends(), "dtype": self.dtype}

    def provenance(self, generator: Generator, level: int) -> dict[str, Any]:
        """The attributes that tell a reader of a dataset how it was made."""
        seed = self.seed if self.seed < 2**63 else str(self.seed)  # NetCDF has no larger integer
        attributes = {"seed": seed, "level": level, "method": generator.sampler.name}
        attributes |= {"design": "sobol", "scramblings": self.scramblings} if self.scramblings else {}
        return attributes | self.field.error_record(generator, level)

    def probe(self, generator: Generator) -> list[float]:
        """A few values of the first realization, which tell whether a sampler that was set up again is the same."""
        if isinstance(generator, TiledGenerator):
            return generator.at_nodes(self.field.grid.some_nodes(6), PhiloxNoise(0))
        levels = generator.gaussian(PhiloxNoise(0), 1, generator.levels)
        values = (fields.real.flat[self.grid(level).some_nodes(6)] for level, fields in enumerate(levels))
        return [float(value) for some in values for value in some]

    def rebuilt(self, probe: list[float], levels: int = 0) -> Generator:
        """Set the generator up again, on a worker or for a run that has lost it, and check it against its `probe`."""
        generator = self.generator(levels=levels)
        if not np.allclose(self.probe(generator), probe, rtol=0, atol=1e-7 * np.abs(probe).max()):
            raise RunError(
                "This machine's libraries factor the covariance differently, and would give other fields. "
                "Use a run directory, which keeps the factor; if it has lost records/source-*.npz, restore that."
            )
        return generator


class EnsembleStatistics:
    """The statistics of an ensemble: a `Reducer` for each level, and the theoretical values to compare with.

    `count` is the number of realizations to come. `bases` are those of a run's checkpoint, whose sums are to go on.
    """

    def __init__(
        self,
        definition: EnsembleDefinition,
        generator: Generator,
        options: StatisticsOptions,
        count: int,
        bases: tuple[Basis, ...] = (),
    ) -> None:
        self.definition, self.generator, self._is_draft = definition, generator, definition.field.problem.is_draft
        options.check(definition.grid(definition.levels), generator.sampler.dtype.kind == "c")
        self._targets: dict[tuple[int, int | None], Target] = {}
        with activity("Computing the model's mean"):
            targets = list(enumerate(self.targets()))
            self.bases = bases or tuple(self._basis(target, level, options) for level, target in targets)
            self.reducers = [
                Reducer(
                    options,
                    definition.grid(level),
                    self.bases[level],
                    level,
                    self._gaussian_mean(target),
                    count,
                    scramblings=definition.scramblings,
                )
                for level, target in targets
            ]
        self.state_bytes = sum(reducer.state_bytes for reducer in self.reducers)

    def _basis(self, target: Target, level: int, options: StatisticsOptions) -> Basis:
        """What the sums are taken about (the theoretical mean, or else a pilot sample's), and over which pairs."""
        if self._is_draft:
            return Basis(np.zeros(()), True)
        job = self.definition.job(self.generator, level)
        blocks = spans(0, PILOT, job.block)
        pilot = (self.generator.realize(job.noise.skip(first), last - first, level)[level] for first, last in blocks)
        return Basis.of(target.centre, lambda: pilot).with_pairs(self.definition.grid(level), target, options)

    def _gaussian_mean(self, target: Target) -> Array | None:
        """The mean before the transform, if the verdict tests that Gaussian field. Under a user's own it does not."""
        if not target.gaussian or self.generator.needs_code:
            return None
        return np.zeros(()) if self._is_draft else target.gaussian.mean

    def targets(self, count: int = 0) -> list[Target]:
        """The theoretical statistics of each level.

        Computing them may take about as long as `count` realizations do, or a few seconds if that is more.
        """
        found, window = [], self.definition.window
        for level in range(self.definition.levels + 1):
            # The budget grows fourfold at a time, so that few checkpoints have to compute the targets again.
            growth = math.floor(math.log(max(1.0, count * self.generator.cost(level) / AFFORDABLE_SET_UP), 4))
            target = self.definition.field.target(self.generator, level, window, AFFORDABLE_SET_UP * 4**growth)
            found.append(self._targets.setdefault((level, target.sampled_nodes), target))
        return found

    def results(self, states: tuple[States, ...], count: int) -> dict[str, Results]:
        """The statistics from the sums of `count` realizations, under the names of their stores."""
        levels = []
        with activity("Computing the model's statistics to compare with"):
            for level, (reducer, target) in enumerate(zip(self.reducers, self.targets(count), strict=True)):
                levels.append(reducer.finish(states[level], count, target))
                levels[-1].attributes |= self.definition.provenance(self.generator, level)
                if target.sampled_nodes:
                    levels[-1].attributes["target_nodes"] = target.sampled_nodes
        by_name = {f"level{level}": results for level, results in enumerate(levels)}
        return by_name | ({"levels": across_levels(levels)} if levels[1:] else {})
