"""Restricted maximum likelihood (Patterson and Thompson 1971).

It maximises the likelihood of those combinations of the observations that do not depend on the mean. So it needs no
bins, and unlike a variogram of residuals it is not biased by a fitted trend.

It assumes Gaussian values, and gives most weight to short distances. The search starts from the least-squares fit, and
each of its few dozen steps inverts the observations' covariance matrix.

With K the covariance matrix, F the terms of the mean and P as in `cross_validation`, minus twice its logarithm is
log|K| + log|Fᵀ K⁻¹ F| + zᵀ P z, plus a constant. The derivative of that along any change dK is the sum of the
elements of (P − P z zᵀ P) ∘ dK.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from ensemble.core.errors import InputError
from ensemble.covariances.covariance import Nugget
from ensemble.numerics.arrays import Array
from ensemble.variography.constraints import Range, SillLimits
from ensemble.variography.fitting import Optimum, entries_of, factors_of, sills_of, with_variances
from ensemble.variography.survey import Survey

MOST_VALUES = 3000  # each step of the search inverts their matrix

STEP = 1e-6  # of the differences that give dK for a length, an angle or an exponent
_LARGEST_ENTRY = 1e3  # of a Cholesky factor, in standard deviations of the data
FLOOR = 1e-8  # a nugget that keeps the matrices of smooth models regular, as a share of the variance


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
    weights = inverse @ survey.values
    freedom = len(matrix) - len(information)
    logarithms = 2 * np.log(lower.diagonal()).sum() + np.linalg.slogdet(information)[1]
    inverse -= np.outer(weights, weights)
    return float(logarithms + weights @ survey.values + freedom * math.log(2 * math.pi)), inverse


@dataclass(frozen=True, eq=False)
class _FreeSills:
    """The matrices of the nugget and the structures, as the entries of their Cholesky factors."""

    first: Array  # the matrices from which the search starts

    def start(self) -> Array:
        return entries_of(self.first)

    def bounds(self) -> list[Range]:
        return [(-_LARGEST_ENTRY, _LARGEST_ENTRY)] * len(entries_of(self.first))

    def sills(self, parameters: Array) -> Array:
        return sills_of(parameters, self.first.shape)

    def gradient(self, parameters: Array, by_sill: Array) -> Array:
        by_factor = 2 * by_sill @ factors_of(parameters, self.first.shape)
        return np.asarray(by_factor[:, *np.tril_indices(self.first.shape[1])].ravel())


@dataclass(frozen=True, eq=False)
class _LimitedSills(_FreeSills):
    """The entries give only the correlations. Standard deviations follow them, which can be bounded."""

    limits: list[SillLimits]  # for each variable

    def _ends(self) -> Array:
        """The least and the greatest deviations, in the order of the matrices' diagonals."""
        ends = np.array([(limit.lower, limit.upper) for limit in self.limits])
        return np.asarray(np.sqrt(ends.transpose(2, 0, 1).reshape(-1, 2)))

    def start(self) -> Array:
        # At a deviation of zero the gradient vanishes, and the search could not move.
        deviations = np.sqrt(np.maximum(self.first.diagonal(axis1=1, axis2=2), 1e-2)).ravel()
        return np.append(super().start(), np.clip(deviations, *self._ends().T))

    def bounds(self) -> list[Range]:
        return [*super().bounds(), *((lower, upper) for lower, upper in self._ends())]

    def sills(self, parameters: Array) -> Array:
        entries, deviations = np.split(parameters, [-self.first[:, 0].size])
        columns = deviations.reshape(len(self.first), -1).T ** 2
        # The search keeps to the bounds by itself. Clipping again would halve the differences that are taken at them.
        pairs = zip(self.limits, columns, strict=True)
        variances = [column if limit.total is None else limit.summing_to_total(column) for limit, column in pairs]
        return with_variances(super().sills(entries), np.transpose(variances))

    def gradient(self, parameters: Array, by_sill: Array) -> Array:
        steps = STEP * np.eye(len(parameters))
        changes = [self.sills(parameters + step) - self.sills(parameters - step) for step in steps]
        return np.array([np.vdot(by_sill, change) for change in changes]) / (2 * STEP)


def sill_layout(start: Optimum, scales: Array) -> _FreeSills:
    """For sills in units of these standard deviations, one for each variable."""
    limits = [start.shapes.sill_limits(variable).in_units_of(scale**2) for variable, scale in enumerate(scales)]
    sills = start.sills / np.outer(scales, scales)
    return _FreeSills(sills) if all(limit.is_free for limit in limits) else _LimitedSills(sills, limits)


def most_likely(survey: Survey, start: Optimum) -> Optimum:
    """Search from a least-squares fit. The result's misfit is minus twice the restricted log-likelihood."""
    shapes = start.shapes
    count = len(start.vector)
    members = np.eye(survey.variables)[survey.variable]
    survey = replace(survey, values=survey.residuals())  # which changes nothing, but for rounding
    scales = np.sqrt(survey.values**2 @ members / members.sum(axis=0))
    units = np.outer(scales, scales)
    nugget = survey.term_matrix(Nugget())
    pairs = np.ix_(survey.variable, survey.variable)
    layout = sill_layout(start, scales)
    lower, upper = shapes.bounds()

    def objective(parameters: Array) -> tuple[float, Array]:
        vector = parameters[:count]
        structures = shapes.structures(parameters[:count])
        sills = [matrix[pairs] if matrix.size > 1 else matrix for matrix in layout.sills(parameters[count:]) * units]
        parts = [nugget, *map(survey.term_matrix, structures)]
        matrix = np.asarray(sum(sill * part for sill, part in zip(sills, parts, strict=True)))
        matrix.flat[:: len(matrix) + 1] += FLOOR * members @ scales**2 + 1e-12 * matrix.diagonal()
        value, slope = deviance(survey, matrix)
        by_shape = np.zeros(count)
        for index in np.flatnonzero(lower < upper):
            moved = vector + STEP * np.eye(count)[index]
            for before, after, sill, part in zip(
                structures, shapes.structures(moved), sills[1:], parts[1:], strict=True
            ):
                if after != before:
                    by_shape[index] += np.vdot(slope, sill * (survey.term_matrix(after) - part)) / STEP
        by_sill = np.array([members.T @ (slope * part) @ members for part in parts]) * units
        gradient = np.append(by_shape, layout.gradient(parameters[count:], by_sill))
        return value / len(matrix), gradient / len(matrix)

    bounds = [*zip(lower, np.maximum(lower, upper - 2 * STEP), strict=True), *layout.bounds()]
    options = {"maxiter": 100, "ftol": 1e-9, "gtol": 1e-5}
    optimum = optimize.minimize(
        objective, np.append(start.vector, layout.start()), jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )  # type: ignore[call-overload]
    misfit = float(optimum.fun) * len(members)
    sills = layout.sills(optimum.x[count:]) * units
    return Optimum(shapes, optimum.x[:count], sills, misfit, misfit + 2 * len(optimum.x))
