"""A Sobol' design for a field of fields. The parts take turns in the dimensions of one sequence.

Two parts on the same dimensions would each be even, but not together, and their products would not converge. Finer
levels add independent detail.
"""

from collections.abc import Iterator
from dataclasses import replace

from ensemble.fields.definition import FieldDefinition
from ensemble.fields.design.directions import with_design
from ensemble.fields.generator import Generator
from ensemble.fields.parts.stage import PartFields
from ensemble.sampling.designs.design import Design, LevelDirections
from ensemble.sampling.designs.sobol import direction_numbers


def with_design_of_parts(field: FieldDefinition, generator: Generator, scramblings: int) -> Generator:
    if generator.design:
        return generator
    count = _plain_parts(field)
    return _designed(field, generator, scramblings, (slice(turn, None, count) for turn in range(count)))


def _plain_parts(field: FieldDefinition) -> int:
    return sum(map(_plain_parts, field.parts.values())) or 1


def _designed(field: FieldDefinition, generator: Generator, scramblings: int, turns: Iterator[slice]) -> Generator:
    stage = generator.gaussian_fields
    if isinstance(stage, PartFields):
        parts = tuple(_designed(*part, scramblings, turns) for part in field.part_generators(generator))
        return replace(generator, gaussian_fields=replace(stage, parts=parts), design=Design(scramblings))
    numbers = direction_numbers()[:, next(turns)]
    if generator.design or not numbers.size:
        return generator
    coarse = replace(generator, gaussian_fields=replace(stage, refinement=None))
    design = with_design(coarse, scramblings, lambda _: field.grid).design
    assert design
    (directions,) = design.levels
    count = min(directions.count, numbers.shape[1])
    streams = tuple(replace(stream, weights=stream.weights[:count].copy()) for stream in directions.streams)
    return replace(generator, design=Design(scramblings, (LevelDirections(streams, numbers[:, :count].copy()),)))
