"""Restricted maximum likelihood (Patterson and Thompson 1971).

It maximises the likelihood of those combinations of the observations that do not depend on the mean. So it needs no
bins, and unlike a variogram of residuals it is not biased by a fitted trend.

With K the covariance matrix, F the terms of the mean and P as in `cross_validation`, minus twice its logarithm is
log|K| + log|Fᵀ K⁻¹ F| + zᵀ P z, plus a constant. The derivative of that along any change dK is the sum of the
elements of (P − P z zᵀ P) ∘ dK.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from ensemble.core.errors import InputError
from ensemble.covariances.covariance import Nugget
from ensemble.numerics.arrays import Array
from ensemble.variography.fitting import Solution, entries_of, factors_of, sills_of
from ensemble.variography.survey import Survey

MOST_VALUES = 3000  # each step of the search inverts their matrix

_STEP = 1e-6  # of the differences that give dK for a length, an angle or an exponent
_FLOOR = 1e-8  # a nugget that keeps the matrices of smooth models regular, as a share of the variance


def check_size(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f'is "reml", which takes at most {MOST_VALUES:,} values, and there are {count:,}. Leave it out, or use a '
            "random sample of the observations.",
            "method",
        )


def deviance(survey: Survey, matrix: Array) -> tuple[float, Array]:
    """Minus twice the restricted log-likelihood, and its derivative by each element of the matrix."""
    lower = linalg.cholesky(matrix, lower=True, check_finite=False)
    inverse = np.tril(linalg.lapack.dpotri(lower, lower=True)[0])
    inverse += np.tril(inverse, -1).T
    solved = inverse @ survey.basis
    information = survey.basis.T @ solved
    inverse -= solved @ np.linalg.solve(information, solved.T)
    weights, freedom = inverse @ survey.values, len(matrix) - len(information)
    logarithms = 2 * np.log(lower.diagonal()).sum() + np.linalg.slogdet(information)[1]
    inverse -= np.outer(weights, weights)
    return float(logarithms + weights @ survey.values + freedom * math.log(2 * math.pi)), inverse


def most_likely(survey: Survey, start: Solution) -> Solution:
    """Search from a least-squares fit. The result's misfit is minus twice the restricted log-likelihood."""
    shapes, count, members = start.shapes, len(start.vector), np.eye(survey.variables)[survey.variable]
    survey = replace(survey, values=survey.residuals())  # which changes nothing, but for rounding
    scales = np.sqrt(survey.values**2 @ members / members.sum(axis=0))
    units, nugget = np.outer(scales, scales), survey.term_matrix(Nugget())
    pairs = np.ix_(survey.variable, survey.variable)

    def objective(parameters: Array) -> tuple[float, Array]:
        vector, structures = parameters[:count], shapes.structures(parameters[:count])
        sills = [
            matrix[pairs] if matrix.size > 1 else matrix
            for matrix in sills_of(parameters[count:], start.sills.shape) * units
        ]
        parts = [nugget, *map(survey.term_matrix, structures)]
        matrix = np.asarray(sum(sill * part for sill, part in zip(sills, parts, strict=True)))
        matrix.flat[:: len(matrix) + 1] += _FLOOR * members @ scales**2 + 1e-12 * matrix.diagonal()
        value, slope = deviance(survey, matrix)
        by_shape = np.zeros(count)
        for index, moved in enumerate(vector + _STEP * np.eye(count)):
            for before, after, sill, part in zip(
                structures, shapes.structures(moved), sills[1:], parts[1:], strict=True
            ):
                if after != before:
                    by_shape[index] += np.vdot(slope, sill * (survey.term_matrix(after) - part)) / _STEP
        by_sill = np.array([members.T @ (slope * part) @ members for part in parts]) * units
        by_factor = 2 * by_sill @ factors_of(parameters[count:], start.sills.shape)
        gradient = np.append(by_shape, by_factor[:, *np.tril_indices(len(scales))])
        return value / len(matrix), gradient / len(matrix)

    entries = entries_of(start.sills / units)
    lower, upper = shapes.bounds()
    bounds = [*zip(lower, upper - 2 * _STEP, strict=True), *[(-1e3, 1e3)] * len(entries)]
    options = {"maxiter": 100, "ftol": 1e-9, "gtol": 1e-5}
    found = optimize.minimize(
        objective, np.append(start.vector, entries), jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )  # type: ignore[call-overload]
    misfit, sills = float(found.fun) * len(members), sills_of(found.x[count:], start.sills.shape) * units
    return Solution(shapes, found.x[:count], sills, misfit, misfit + 2 * len(found.x))
