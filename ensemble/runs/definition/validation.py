"""Cross-validation of a conditioned field, under its own covariance, mean and measurement errors."""

import math
from contextlib import suppress

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.core.errors import InputError
from ensemble.core.machine import single_blas_thread
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.reduction import Results
from ensemble.runs.definition.field import FieldDefinition
from ensemble.runs.definition.joint.field import JointField
from ensemble.variography.cross_validation import cross_validate
from ensemble.variography.survey import Survey

# Of too many observations for one kriging system, a run predicts about this many.
_MOST_IN_A_RUN = 2000


def field_validation(
    field: FieldDefinition, conditioner: Conditioner | None, leave_out: object, most: float = math.inf
) -> Results:
    if conditioner is None or field.observations is None:
        raise InputError("are missing, so there is nothing to cross-validate. Give the field some.", "observations")
    if isinstance(field, JointField):
        return _joint_validation(field, conditioner, leave_out, most)
    data, coordinates = conditioner.data, np.column_stack(field.observations.coordinates)
    positions, variable = np.column_stack(data.places), np.zeros(len(data.values), int)
    # With intervals drawn as in a realization, the values follow the model if it is right, so the errors do too.
    values = conditioner.wanted(PhiloxNoise(0), 1)[0]
    survey = Survey(
        field.grid.names,
        coordinates,
        positions,
        values,
        data.rows,
        variable,
        data.terms.T,
        data.errors,
        np.zeros(len(values), bool) if data.bounds is None else data.bounds[0] < data.bounds[1],
        has_nugget_by_row=False,
    )
    terms = [(field.problem.covariance, np.ones((1, 1)))]
    with single_blas_thread():
        results = cross_validate(survey, terms, leave_out, most=most, whitening=conditioner.whitening)
    for name in ("observed", "predicted"):
        dims, values, attributes = results.variables[name]
        results.variables[name] = dims, values + field.mean.at(data.places), attributes
    return results


def _joint_validation(field: JointField, conditioner: Conditioner, leave_out: object, most: float) -> Results:
    """By cokriging. The variables of one row of a table are left out together."""
    data, observed = conditioner.data, {name: own for name, own in field.variables.items() if own.observations}
    numbers, variable = np.unique(data.places[-1].astype(int), return_inverse=True)
    coordinates = np.vstack([np.column_stack(own.coordinates) for own in field.observations.parts.values()])
    positions, units = np.column_stack(data.places[:-1]), field.stacked.deviations[numbers][variable]
    # Rows of different tables may have the same number, but are then at different places.
    rows = np.unique(np.column_stack([data.rows, positions]), axis=0, return_inverse=True)[1].ravel()
    values, basis, errors = (
        units * conditioner.wanted(PhiloxNoise(0), 1)[0],
        (units * data.terms).T,
        units * data.errors,
    )
    is_interval = np.zeros(len(values), bool) if data.bounds is None else data.bounds[0] < data.bounds[1]
    survey = Survey(
        field.grid.names,
        coordinates,
        positions,
        values,
        rows,
        variable,
        basis,
        errors,
        is_interval,
        has_nugget_by_row=False,
    )
    pairs = zip(field.stacked.joint.structures, field.stacked.joint.matrices, strict=True)
    terms = [(structure, np.array(matrix)[np.ix_(numbers, numbers)]) for structure, matrix in pairs]
    whitening = None if conditioner.iterative else conditioner.whitening / units
    with single_blas_thread():
        results = cross_validate(survey, terms, leave_out, names=list(observed), most=most, whitening=whitening)
    means = np.concatenate([own.mean.at(list(positions[variable == at].T)) for at, own in enumerate(observed.values())])
    for name in ("observed", "predicted"):
        dims, values, attributes = results.variables[name]
        results.variables[name] = dims, values + means, attributes
    results.coordinates["row"] = dims, data.rows, results.coordinates["row"][2]
    return results


def run_validations(field: FieldDefinition, conditioner: Conditioner | None) -> dict[str, Results]:
    """Those that a run keeps for its report, by the names of their stores. Some or all may not be possible."""
    found = {}
    for name, leave_out in (("cross_validation", "observation"), ("cross_validation_by_well", "well")):
        with suppress(InputError, np.linalg.LinAlgError):
            found[name] = field_validation(field, conditioner, leave_out, _MOST_IN_A_RUN)
    return found
