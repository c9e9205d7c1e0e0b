"""The fields of subset simulation, which are mixtures of fresh realizations before their transform."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import single_blas_thread
from ensemble.domains.domain import Domain
from ensemble.estimators.subset.levels import Path
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.results import some_failures
from ensemble.estimators.subset.search import Search
from ensemble.execution.job import EnsembleJob
from ensemble.numerics.arrays import AnyArray, spans
from ensemble.numerics.noise import PURPOSES_OF_AN_ENSEMBLE, PhiloxNoise
from ensemble.reductions.reduction import Results, variable

# Beyond those of the multilevel estimator, and before those of the second factor of several variables.
_PURPOSE = 63 * PURPOSES_OF_AN_ENSEMBLE


@dataclass(frozen=True)
class ChainFields:
    """Works on deviations from the mean, which is that given any observations."""

    given: EnsembleJob

    @cached_property
    def job(self) -> EnsembleJob:
        """A chain may move between the components of a mixture, so that a call's number does not tell which it has."""
        labels = replace(self.given.labels, components=())
        return replace(self.given, generator=self.given.generator.jointly_gaussian(), labels=labels)

    @cached_property
    def _mean(self) -> AnyArray:
        return self.job.generator.gaussian_mean(self.job.level)[None]

    def fresh(self, first: int, stop: int) -> Iterator[AnyArray]:
        """The independent fields of these calls."""
        # A chain needs independent draws, so it does without a design.
        noise = PhiloxNoise(self.job.noise.seed, 0, _PURPOSE)
        generator = self.job.generator.independent()
        for start, end in spans(first, stop, self.job.block):
            yield from generator.untransformed(noise.skip(start), end - start, self.job.level)[-1] - self._mean

    def at_end_of(self, path: Path) -> AnyArray:
        field = np.zeros(())
        for call, step in path:
            field = moved(field, next(self.fresh(call, call + 1)), step)
        return field

    def finished(self, deviation: AnyArray) -> AnyArray:
        """As the model gets it: with the mean, the transform, the mask and the precision."""
        return np.asarray(self.job.finished(deviation + self._mean, self.job.level)[0])


def moved(field: AnyArray, fresh: AnyArray, step: float) -> AnyArray:
    return np.asarray(math.sqrt(1 - step * step) * field + step * fresh)


def with_failing_fields(
    results: Results, search: Search, options: ProbabilityOptions, job: EnsembleJob, grid: Domain
) -> Results:
    """The results with some failing fields, which are made again without calling the model."""
    failures = some_failures(search.rounds, options)
    if not failures:
        return results
    fields = ChainFields(job)
    with single_blas_thread():
        values = np.array([fields.finished(fields.at_end_of(path)) for path, _ in failures])
    variables = {}
    for number, (name, of_variable) in enumerate(job.generator.named(values).items()):
        attributes = {"long_name": job.labels.names[number]} | job.labels.of(number) | grid.field_attributes()
        variables[f"failing_{name}"] = LabelledArray(("failure", *grid.dims), of_variable, attributes)
    outputs = np.array([output for _, output in failures])
    variables["failure_output"] = variable(("failure",), outputs, "the model's output for this field")
    return Results(results.variables | variables, results.coordinates | grid.coordinates(), results.attributes)
