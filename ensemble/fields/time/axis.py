"""The same field on another axis of time."""

from copy import copy

from ensemble.domains.timeline import Timeline
from ensemble.fields.definition import FieldDefinition


def at_times(field: FieldDefinition, timeline: Timeline | None) -> FieldDefinition:
    """`timeline` is on the field's own lattice, and None stands for a single instant. What is set up is kept."""
    other = copy(field)
    vars(other).update(vars(field))
    other.timeline = timeline
    if "generator" in vars(field) and timeline:
        other.generator = field.generator.during(timeline.indices)
    return other
