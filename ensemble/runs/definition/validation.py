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
    data, names, whitening = conditioner.data, [], None if conditioner.iterative else conditioner.whitening
    positions = np.column_stack(data.places[: field.grid.ndim])
    if isinstance(field, JointField):  # by cokriging, in which each variable is in units of its standard deviation
        names = [name for name, own in field.variables.items() if own.observations]
        parts: list[FieldDefinition] = [field.variables[name] for name in names]
        numbers, variable = np.unique(data.places[-1].astype(int), return_inverse=True)
        units = field.stacked.deviations[numbers][variable]
        # The variables of one row are left out together. Rows of different tables may have the same number, but are
        # then at different places.
        rows = np.unique(np.column_stack([data.rows, positions]), axis=0, return_inverse=True)[1].ravel()
        pairs = zip(field.stacked.joint.structures, field.stacked.joint.matrices, strict=True)
        terms = [(structure, np.array(matrix)[np.ix_(numbers, numbers)]) for structure, matrix in pairs]
        whitening = None if whitening is None else whitening / units
    else:
        parts, rows = [field], data.rows
        variable, units = np.zeros(len(rows), int), np.ones(len(rows))
        terms = [(field.problem.covariance, np.ones((1, 1)))]
    survey = Survey(
        field.grid.names,
        np.vstack([np.column_stack(own.observations.coordinates) for own in parts if own.observations]),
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
    with single_blas_thread():
        results = cross_validate(survey, terms, leave_out, names=names, most=most, whitening=whitening)
    means = np.concatenate([own.mean.at(list(positions[variable == at].T)) for at, own in enumerate(parts)])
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
