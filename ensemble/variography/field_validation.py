"""Cross-validation of a conditioned field, under its own covariance, mean and measurement errors."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.core.errors import InputError
from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import single_blas_thread
from ensemble.covariances.covariance import Covariance
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.time.terms import timescale_of
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reduction import Results
from ensemble.variography.cross_validation import MOST_REPORTED, cross_validate
from ensemble.variography.survey import Survey


def field_validation(
    field: FieldDefinition, conditioner: Conditioner | None, leave_out: object, most: float = math.inf
) -> Results:
    if conditioner is None or field.observations is None:
        raise InputError("are missing, so there is nothing to cross-validate. Give the field some.", "observations")
    data = conditioner.data
    whitening = None if conditioner.system.iterative else conditioner.system.whitening
    positions = np.column_stack(data.positions)
    parts = [variable for variable in field.variables if variable.observations]
    names = [name for name in field.names if field.by_name[name].observations]
    numbers, variable = np.unique(data.variables, return_inverse=True)
    if field.structures:  # by cokriging, in which each variable is in units of its standard deviation
        stacked = field.structures.stacked
        units = stacked.deviations[data.variables]
        # The variables of one row are left out together. Rows of different tables may have the same number, but are
        # then at different places.
        rows = np.unique(np.column_stack([data.rows, positions]), axis=0, return_inverse=True)[1].ravel()
        # A method may have changed a structure, and that of a field in time must keep its timescale.
        given = zip(stacked.joint.structures, field.structures.given, strict=True)
        structures = [_with_timescale_of(*pair) for pair in given] if field.timeline else stacked.joint.structures
        pairs = zip(structures, stacked.joint.matrices, strict=True)
        terms = [(structure, np.array(matrix)[np.ix_(numbers, numbers)]) for structure, matrix in pairs]
        whitening = None if whitening is None else whitening / units
    else:
        rows = data.rows
        units = np.ones(len(rows))
        terms = [(field.problem.covariance, np.ones((1, 1)))]
    steps = data.places[-2] if field.timeline else None
    survey = Survey(
        field.grid.names,
        np.vstack([np.column_stack(part.observations.coordinates) for part in parts if part.observations]),
        positions,
        # With intervals drawn as in a realization, the values follow the model if it is right, so the errors do too.
        units * conditioner.wanted(PhiloxNoise(0), 1)[0],
        rows,
        variable,
        (units * data.terms).T,
        units * data.errors,
        np.zeros(len(rows), bool) if data.bounds is None else data.bounds[0] < data.bounds[1],
        has_nugget_by_row=False,
    )
    if field.timeline and steps is not None:
        times = field.timeline.labels_at(steps)
        kind = field.timeline.kind
        survey = replace(survey, times=times if kind == "numbers" else times.astype(np.int64), time_kind=kind)
    with single_blas_thread():
        results = cross_validate(survey, terms, leave_out, names=names, most=most, whitening=whitening)
    chosen = [variable == index for index in range(len(parts))]
    means = np.concatenate(
        [
            part.mean.at(list(positions[is_its].T), None if steps is None else steps[is_its])
            for part, is_its in zip(parts, chosen, strict=True)
        ]
    )
    for name in ("observed", "predicted"):
        dims, values, attributes = results.variables[name]
        results.variables[name] = LabelledArray(dims, values + means, attributes)
    results.coordinates["row"] = LabelledArray(dims, data.rows, results.coordinates["row"].attributes)
    if field.timeline and field.timeline.zone:
        results.coordinates["time"].attributes["time_zone"] = field.timeline.zone
    return results


def _with_timescale_of(posed: Covariance, given: Covariance) -> Covariance:
    timescale = timescale_of(given)
    if all(term.timescale_of_term == timescale for term in posed.terms):
        return posed
    terms = [term.model_copy(update={"timescale": timescale}) for term in posed.terms]
    return sum(terms[1:], terms[0])


def run_validations(field: FieldDefinition, conditioner: Conditioner | None) -> dict[str, Results]:
    """Those that a run keeps for its report, by the names of their stores. Some or all may not be possible."""
    validations = {}
    group = "station" if field.timeline else "well"
    for name, leave_out in (("cross_validation", "observation"), (f"cross_validation_by_{group}", group)):
        with suppress(InputError, np.linalg.LinAlgError):
            validations[name] = field_validation(field, conditioner, leave_out, MOST_REPORTED)
    return validations
