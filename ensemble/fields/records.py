"""What a run's record and its report say of a field that is set up."""

from typing import Any

from ensemble.conditioning.summary import interval_summary, trend_summary
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.sampling.sampler import error_note


def error_record(field: FieldDefinition, generator: Generator, level: int) -> dict[str, Any]:
    """A level's covariance error, with a note if it is above what the user may expect."""
    error = generator.error(level)
    record = {"covariance_error": error, "covariance_error_kind": generator.gaussian_fields.error_kind(level)}
    if field.method.is_approximate:
        if level:  # a finer level of an approximation is not that approximation on the finer grid
            record["method"] = f"{generator.sampler.name} on level 0, refined with the whole model"
        return record
    note = None if field.problem.is_binding else error_note(error)
    if error == generator.gaussian_fields.magnified_error(level) > field.tolerance:
        note = _magnification_note(field, error)
    if note:
        record["covariance_error_note"] = note
    return record


def _magnification_note(field: FieldDefinition, error: float) -> str:
    limit = "tolerance" if field.problem.is_binding else "aim"
    advice = "" if field.method.is_automatic else ' Try method = "auto".'
    return (
        f"The covariance error is {error:.1e} of the variance, above the {limit} of {field.tolerance:g}, because "
        f"kriging to the observations magnifies a smaller one.{advice}"
    )


def conditioning_record(field: FieldDefinition, generator: Generator) -> dict[str, Any]:
    """Of the intervals, the trend and the weights of each variable. It is empty if there are none."""
    conditioner = generator.conditioner
    if conditioner is None:
        return {}
    summaries = {}
    first_term = 0
    for name, variable in field.by_name.items():
        if variable.observations:
            summary = interval_summary(conditioner, variable.intervals)
            if variable.trend:
                summary["trend"] = trend_summary(conditioner, variable.trend.terms, first_term)
            summaries[name] = summary | variable.declustering_record()
        first_term += len(variable.checked_terms)
    if not any(summaries.values()):
        return {}
    return {"conditioning": summaries if field.names else summaries["field"]}
