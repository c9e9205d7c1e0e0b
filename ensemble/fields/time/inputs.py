"""Telling whether the means and covariates that vary in time are still those that a run has used.

They may grow by new times, so a run records them only for the times that it has.
"""

from typing import Any

from ensemble.fields.definition import FieldDefinition
from ensemble.numerics.arrays import AnyArray
from ensemble.transforms.mean_in_time import MeanInTime


def inputs_record(field: FieldDefinition, steps: AnyArray) -> dict[str, Any]:
    """For each such input, by its key: a record of its values at these steps. It refuses one that lacks a step."""
    records = {}
    for name, variable in field.by_name.items():
        for key, source in variable.inputs_in_time.items():
            assert isinstance(source, MeanInTime)
            records[key.replace("mean", f"mean.{name}", 1) if field.names else key] = source.record_during(steps)
    return records
