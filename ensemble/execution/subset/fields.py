"""The fields of subset simulation, which are mixtures of fresh realizations before their transform."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.domains.domain import Domain
from ensemble.estimators.subset.levels import Path
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.results import some_failures
from ensemble.estimators.subset.search import Search
from ensemble.execution.job import EnsembleJob
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, spans
from ensemble.numerics.noise import PURPOSES_OF_AN_ENSEMBLE, NoNoise, PhiloxNoise
from ensemble.reductions.reduction import Results, variable

# Beyond those of the multilevel estimator, and before those of the second factor of several variables.
_PURPOSE = 63 * PURPOSES_OF_AN_ENSEMBLE


def check_chains(generator: Generator, level: int, options: ProbabilityOptions) -> None:
    """Refuse a field whose law the chains would change: a mixture of two fields keeps only a Gaussian law."""
    if not generator.sampler.is_gaussian:
        raise InputError(
            'needs a Gaussian field, and the method random-phase gives none. Use method = "auto".', "probability"
        )
    if generator.conditioner and generator.conditioner.data.bounds is not None:
        raise InputError(
            "needs a Gaussian field, but some observations are intervals: limits, categories, or ties under a normal "
            "score. Give each a value with an error, or count the failures among ordinary realizations.",
            "probability",
        )
    size = 8 * math.prod(generator.shape(level))
    require_memory(8 * size, "the whole fields that the model takes", "Use a smaller grid", "probability")
    require_memory(4 * size * options.keep, "the failing fields", "Keep fewer", "probability.keep")


@dataclass(frozen=True)
class ChainFields:
    """Works on deviations from the mean, which is that given any observations."""

    job: EnsembleJob

    @cached_property
    def _mean(self) -> AnyArray:
        return self.job.generator.untransformed(NoNoise(0), 1, self.job.level)[-1]

    def fresh(self, first: int, stop: int) -> Iterator[AnyArray]:
        """The independent fields of these calls."""
        # A chain needs independent draws, so it does without a design.
        noise, generator = PhiloxNoise(self.job.noise.seed, 0, _PURPOSE), self.job.generator.independent()
        for start, end in spans(first, stop, self.job.block):
            yield from generator.untransformed(noise.skip(start), end - start, self.job.level)[-1] - self._mean

    def at_end_of(self, path: Path) -> AnyArray:
        field = np.zeros(())
        for call, step in path:
            field = moved(field, next(self.fresh(call, call + 1)), step)
        return field

    def finished(self, deviation: AnyArray) -> AnyArray:
        """As the model gets it: with the mean, the transform, the mask and the precision."""
        return np.asarray(self._finishing.as_stored([deviation + self._mean])[0][0])

    @cached_property
    def _finishing(self) -> EnsembleJob:
        """A job whose only level is the finest."""
        generator = self.job.generator
        return replace(self.job, generator=replace(generator, masks=generator.masks[self.job.level :]))


def moved(field: AnyArray, fresh: AnyArray, step: float) -> AnyArray:
    return np.asarray(math.sqrt(1 - step * step) * field + step * fresh)


def with_failures(
    results: Results, search: Search, options: ProbabilityOptions, job: EnsembleJob, grid: Domain
) -> Results:
    """The results with some failing fields, which are made again without calling the model."""
    if not (failures := some_failures(search.rounds, options)):
        return results
    fields = ChainFields(job)
    with single_blas_thread():
        values = np.array([fields.finished(fields.at_end_of(path)) for path, _ in failures])
    variables = {
        f"failing_{name}": (("failure", *grid.dims), own, {"long_name": name} | grid.field_attributes())
        for name, own in job.generator.named(values).items()
    }
    outputs = np.array([output for _, output in failures])
    variables["failure_output"] = variable(("failure",), outputs, "the model's output for this field")
    return Results(results.variables | variables, results.coordinates | grid.coordinates(), results.attributes)
