"""Measuring the error of a small conditional level as a whole.

Each level states what its own update magnifies. But huge kriging weights also magnify what the levels before it left,
and only the finished fields show that. Their variance comes from one trial for each noise value.
"""

from dataclasses import replace

import numpy as np

from ensemble.core.costs import SECOND
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.fields.set_up import model_in_time
from ensemble.fields.site import LevelArrays, TabulatedSite
from ensemble.fields.transpose import streams_of
from ensemble.fields.unit_noise import unit_batches
from ensemble.numerics.arrays import Array
from ensemble.sampling.joint import JointSampler

_BUDGET = 0.5 * SECOND
# Of the trials' values, and of the covariances between nodes and observations.
_MOST_VALUES = 2**24
# Variances are measured, and a covariance may be off by somewhat more.
_SAFETY = 2


def measured_error(field: FieldDefinition, generator: Generator, level: int, grid: Domain) -> float:
    """Over the variance. It is 0 where the weights are modest, or where the trials would take long."""
    conditioner = generator.conditioner
    refinement = generator.gaussian_fields.refinement
    if conditioner is None or refinement is None or not generator.sampler.is_gaussian:
        return 0.0
    if not any(step.has_heavy_weights for step in refinement.steps(level)):
        return 0.0
    if conditioner.is_in_time:
        return measured_error(field, _at_busiest_time(field, generator), level, grid)
    if conditioner.system.iterative:
        return 0.0
    gaussian_fields = replace(generator.gaussian_fields, conditioner=conditioner.without_values())
    linear = replace(generator, gaussian_fields=gaussian_fields, design=None)
    streams = streams_of(linear, level)
    trials = sum(streams.values())
    if trials * generator.cost(level) > _BUDGET or trials * len(field.variables) * grid.size > _MOST_VALUES:
        return 0.0
    batches = unit_batches(lambda noise, count: linear.gaussian(noise, count, level)[level], streams)
    drawn = sum((fields**2).sum(axis=0) for fields in batches)
    errors = []
    for number, variable in enumerate(field.variables):
        shares = np.asarray(drawn)[number].ravel() / variable.problem.variance
        excess = np.abs(shares - _kriging_variance(field, generator, number, level, grid))
        errors.append(np.nanmax(excess if grid.mask is None else excess[grid.mask.ravel()]))
    return _SAFETY * float(max(errors))


def _at_busiest_time(field: FieldDefinition, generator: Generator) -> Generator:
    """A field in space that stands in for one with observations in time."""
    from ensemble.conditioning.in_time.conditioner import at_busiest_time

    fields = generator.gaussian_fields
    assert field.structures
    assert field.timeline
    assert fields.conditioner
    assert fields.refinement
    assert isinstance(fields.sampler, JointSampler)
    model = model_in_time(field.structures, field.timeline)
    conditioner = at_busiest_time(field.problem, model, fields.sampler, fields.conditioner)
    fields = replace(fields, conditioner=conditioner, refinement=replace(fields.refinement, observed_nodes=()))
    without_terms = LevelArrays((), ((),) * len(field.variables), None)
    return Generator(fields, TabulatedSite((without_terms,) * (1 + fields.levels)))


def _kriging_variance(field: FieldDefinition, generator: Generator, variable: int, level: int, grid: Domain) -> Array:
    """The model's, over the variable's largest variance."""
    assert generator.conditioner
    data = generator.conditioner.data.on_nodes(grid)
    nodes = grid.positions()
    model = field.problem.covariance
    unit = 1.0
    variance = field.problem.variance
    if field.structures:  # its observations are in units of each variable's standard deviation
        model = field.structures.stacked
        nodes = [*nodes, np.full(grid.size, float(variable))]
        unit = field.structures.stacked.deviations[variable]
        variance = 1.0
    columns = [
        np.broadcast_to(term, grid.shape).ravel() / unit if number == variable else np.zeros(grid.size)
        for number, terms in enumerate(generator.site.terms(Nodes(level)))
        for term in terms
    ]
    terms = np.nan_to_num(np.column_stack(columns)) if columns else np.empty((grid.size, 0))
    cross = model.between([axis[:, None] for axis in nodes], data.places)
    weights = generator.conditioner.solve_transposed(cross, terms)
    matrix = model.matrix_at(list(data.places)) + np.diag(data.errors**2)
    explained = (weights * (2 * cross - weights @ matrix)).sum(axis=1)
    return np.asarray((model.between(nodes, nodes) - explained) / variance)
