"""The sample covariance of an ensemble's own realizations, and the statistics that rest on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from ensemble.execution.job import EnsembleJob
from ensemble.execution.passes import GeneratedRows, run_pass
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.fields.generator import Generator
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results
from ensemble.reductions.sample_covariance import stored
from ensemble.reductions.sample_covariance.layout import Layout
from ensemble.reductions.sample_covariance.model_of_field import of_field
from ensemble.reductions.sample_covariance.passes import Rows
from ensemble.reductions.sample_covariance.results import Analysis
from ensemble.reductions.sample_covariance.sample import RunPass, Sample


def layout_of(definition: EnsembleDefinition, level: int, variables: Sequence[int]) -> Layout:
    labels = definition.labels
    names = labels.variables if len(variables) > 1 else ()
    return Layout.of(definition.grid(level), names, tuple(map(labels.units, variables)))


def pieces_of_level(
    definition: EnsembleDefinition,
    generator: Generator,
    options: StatisticsOptions,
    level: int,
    rows: Rows,
    run: RunPass,
) -> Iterator[tuple[str, Callable[[], Results]]]:
    """The key of each statistic that takes passes of its own, and what computes it."""
    if rows.count < 2:
        return
    grid = definition.grid(level)
    variables = range(generator.variable_count)
    layout = layout_of(definition, level, variables)
    weights, taper = stored.weights_and_taper(options, layout, lambda: grid.space)
    sample = Sample(rows, run, definition.scramblings, node_weights=weights, taper=taper)
    analysis = Analysis(sample, layout, partial(of_field, definition.field, generator, level, grid, variables))
    yield from stored.pieces(options, analysis, stored.place_names(grid), level)


def add_to_level(
    results: Results,
    definition: EnsembleDefinition,
    job: EnsembleJob,
    options: StatisticsOptions,
    level: int,
    count: int,
) -> None:
    """Add those statistics, from realizations that are made anew."""
    rows = GeneratedRows(replace(job, level=level), count, range(job.generator.variable_count))
    for _, compute in pieces_of_level(definition, job.generator, options, level, rows, run_pass):
        stored.add_to(results, compute())
