"""What the Python interface and the workflow file share: a field with a seed, levels and a precision."""

import math
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP
from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.parameters import checked, whole
from ensemble.core.progress import activity
from ensemble.domains.domain import Domain
from ensemble.execution.job import EnsembleJob
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.numerics.noise import MAX_REALIZATIONS, MAX_SEED, PhiloxNoise
from ensemble.reductions.builtin.levels import across_levels
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import PILOT, Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.targets import Target
from ensemble.refinement.refiner import MOST_LEVELS, Box, whole_box
from ensemble.runs.definition.field import FieldDefinition

realization_count = whole(1, MAX_REALIZATIONS)
level_count = whole(0, MOST_LEVELS)


def seed_or_fresh(seed: object) -> int:
    """A fresh seed fits a double, so that every reader of JSON keeps it whole."""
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
    field: FieldDefinition
    seed: int
    dtype: str
    levels: int
    window: Box

    def grid(self, level: int) -> Domain:
        return self.field.grid_at(level, self.window)

    @property
    def window_shape(self) -> tuple[int, ...]:
        return tuple(last - first + 1 for first, last in self.window)

    def generator(self, stored: Generator | None = None, levels: int = 0) -> Generator:
        return self.field.refined(stored or self.field.generator, max(levels, self.levels), self.window)

    def job(self, generator: Generator, level: int | None = None) -> EnsembleJob:
        return EnsembleJob(
            generator, PhiloxNoise(self.seed), self.levels if level is None else level, self.dtype == "float32"
        )

    def record(self) -> dict[str, Any]:
        window = None
        if self.window != whole_box(self.field.grid):
            window = {name: list(ends) for name, ends in zip(self.field.grid.names, self.grid(1).bounds(), strict=True)}
        return {"seed": self.seed, **self.field.record(), "window": window, "dtype": self.dtype}

    def probe(self, generator: Generator) -> list[float]:
        """A few values of the first realization, which tell whether a sampler that was set up again is the same."""
        levels = generator.gaussian(PhiloxNoise(0), 1, generator.levels)
        return [
            float(value)
            for level, fields in enumerate(levels)
            for value in fields.real.flat[self.grid(level).some_nodes(6)]
        ]

    def rebuilt(self, probe: list[float], levels: int = 0) -> Generator:
        generator = self.generator(levels=levels)
        if not np.allclose(self.probe(generator), probe, rtol=0, atol=1e-7 * np.abs(probe).max()):
            raise RunError(
                "This machine's libraries factor the covariance differently, and would give other fields. "
                "Use a run directory, which keeps the factor; if it has lost records/source-*.npz, restore that."
            )
        return generator


class EnsembleStatistics:
    """The statistics of every level of some members."""

    def __init__(
        self,
        definition: EnsembleDefinition,
        generator: Generator,
        options: StatisticsOptions,
        count: int,
        bases: tuple[Basis, ...] = (),
    ) -> None:
        self.definition, self.generator, self.options = definition, generator, options
        options.check(definition.grid(definition.levels), generator.sampler.dtype.kind == "c")
        self._targets: dict[tuple[int, int | None], Target] = {}
        with activity("Computing the model's mean"):
            self.bases = bases or tuple(
                Basis.of(target.centre, self._pilot(level)) for level, target in enumerate(self.targets())
            )
            self.reducers = [
                Reducer(options, definition.grid(level), self.bases[level], level, self._gaussian_mean(target), count)
                for level, target in enumerate(self.targets())
            ]

    def _gaussian_mean(self, target: Target) -> Array | None:
        """Where the verdict is on the field before its transform. Of a user's transform nothing is known."""
        return target.gaussian.mean if target.gaussian and not self.generator.needs_code else None

    def targets(self, count: int = 0) -> list[Target]:
        """For each level. They may take about as long as `count` realizations do, or a few seconds if that is more."""
        found = []
        for level in range(self.definition.levels + 1):
            # It grows fourfold at a time, so that few checkpoints compute the targets anew.
            growth = math.floor(math.log(max(1.0, count * self.generator.cost(level) / AFFORDABLE_SET_UP), 4))
            target = self.definition.field.target(
                self.generator, level, self.definition.window, AFFORDABLE_SET_UP * 4**growth
            )
            found.append(self._targets.setdefault((level, target.sampled_nodes), target))
        return found

    def _pilot(self, level: int) -> Callable[[], Iterator[AnyArray]]:
        job = self.definition.job(self.generator, level)
        return lambda: (
            job.generator.realize(job.noise.skip(a), b - a, level)[level] for a, b in spans(0, PILOT, job.block)
        )

    def results(self, states: tuple[States, ...], count: int) -> dict[str, Results]:
        levels = []
        with activity("Computing the model's statistics to compare with"):
            for level, (reducer, target) in enumerate(zip(self.reducers, self.targets(count), strict=True)):
                levels.append(reducer.finish(states[level], count, target))
                levels[-1].attributes |= provenance(self.definition, self.generator, level)
                if target.sampled_nodes:
                    levels[-1].attributes["target_nodes"] = target.sampled_nodes
        return {f"level{level}": results for level, results in enumerate(levels)} | (
            {"levels": across_levels(levels)} if levels[1:] else {}
        )


def provenance(definition: EnsembleDefinition, generator: Generator, level: int) -> dict[str, Any]:
    # NetCDF has no integer above 2⁶³.
    seed = definition.seed if definition.seed < 2**63 else str(definition.seed)
    attributes = {
        "seed": seed,
        "level": level,
        "method": generator.sampler.name,
        "covariance_error": generator.error(level),
    }
    note = definition.field.error_note(generator.error(level))
    return attributes | ({"covariance_error_note": note} if note else {})
