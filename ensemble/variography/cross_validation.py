"""Predicting each observation from the others, in closed form (Dubrule 1983, Mathematical Geology 15).

Let P be the inverse of the observations' covariance matrix, with the unknown mean projected out. If a group g is left
out, the errors of kriging it from the rest are (P_gg)⁻¹ (P z)_g, and their covariance is (P_gg)⁻¹. So one
factorization serves every group.

An unknown mean or trend is thus estimated anew for each prediction. The covariance and the transform are not, so a
model that was fitted to the same data looks slightly better than it is.

The verdict rests on the variance ratio, the mean squared standardized error. A model does not suit if that is far from
1 and a chi-squared test rules out chance, or if a few gross errors make up most of it and the rest are too small.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import linalg, special

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, one_of
from ensemble.core.wording import counted
from ensemble.io.reading.tables.cells import row_list
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.factors import inverse_cholesky
from ensemble.reductions.reduction import Results, variable
from ensemble.variography.survey import Survey, Term

# Up to this many observations, each is kriged from all the others.
MOST_GLOBAL = 5000
# Beyond it, patches of up to this many are kriged from each other,
_PATCH = 256
# and from this many of the nearest others.
_AROUND = 512
# Of more than this, `ensemble fit` and a run predict a sample of the patches. It is the same one, so they agree.
MOST_REPORTED = 6000
_GOLDEN = (math.sqrt(5) - 1) / 2
LEVEL = 0.9  # of the intervals whose coverage is counted
# Fewer predictions than this get no verdict.
_FEWEST_JUDGED = 10
# A model is unsuitable if its variances are wrong by more than this factor,
_TOLERATED = 1.5
# and the chance of that is below this.
_SIGNIFICANCE = 1e-3
# Nor does it suit if errors of over this many standard deviations
_GROSS_ERROR = 4.0
# leave less than this share of the variance to the rest.
_LEAST_ORDINARY = 0.5
# Smooth models without a nugget have singular matrices. This share of the variance is added to the diagonal.
_FLOOR = 1e-11


def cross_validate(
    survey: Survey,
    terms: Sequence[Term],
    leave_out: object = "observation",
    *,
    names: Sequence[str] = (),
    most: float = math.inf,
    whitening: Array | None = None,
    most_global: int | None = None,
) -> Results:
    """`names` are those of several variables. `whitening` is a W with Wᵀ W the inverse matrix, if one is at hand.

    Beyond `most_global` observations, by default `MOST_GLOBAL`, about `most` of them are predicted, in patches that
    are spread over the site.
    """
    kind, groups = checked("leave_out", lambda value: _groups(survey, value), leave_out)
    is_global = len(survey.values) <= (most_global or MOST_GLOBAL)
    if is_global:
        errors, variances = _left_out(survey, terms, groups, whitening)
    else:
        errors, variances = _by_patches(survey, terms, groups, kind != "observation", most)
    if np.isnan(errors).all():
        raise InputError(
            f"are too few to cross-validate: without one {kind}, the rest cannot estimate the mean.", "observations"
        )
    dims = ("observation",)
    variables = {
        "observed": variable(dims, survey.values, "observed value, on the Gaussian scale"),
        "predicted": variable(dims, survey.values - errors, "kriged from the other observations"),
        "variance": variable(dims, variances, "variance of the error, with that of measurement"),
        "error": variable(dims, errors, "observed less predicted"),
        "standardized_error": variable(dims, errors / np.sqrt(variances), "error over its standard deviation"),
    }
    coordinates = {
        name: variable(dims, axis, name) for name, axis in zip(survey.names, survey.coordinates.T, strict=True)
    }
    coordinates["row"] = variable(dims, survey.rows, "row of the table")
    if survey.times is not None:
        types = {"dates": "datetime64[us]", "durations": "timedelta64[us]"}
        coordinates["time"] = variable(dims, survey.times.astype(types.get(survey.time_kind, float)), "time")
    attributes: dict[str, Any] = {"leave_out": kind, "neighbourhood": "all" if is_global else "nearest"}
    attributes |= _summary(errors, variances, groups, survey, kind)
    if len(names) > 1:
        coordinates["variable"] = variable(dims, np.array(names)[survey.variable], "variable")
        masks = [survey.variable == index for index in range(len(names))]
        summaries = {
            name: _summary(errors[mask], variances[mask], groups[mask], survey.part(mask), kind)
            for name, mask in zip(names, masks, strict=True)
        }
        attributes |= {
            key: {name: summaries[name][key] for name in names} for key in ("rmse", "mean_error", "coverage")
        }
        attributes["statement"] = " ".join(f"{name}: {summary['statement']}" for name, summary in summaries.items())
        if any(summary["verdict"] == "does not suit" for summary in summaries.values()):
            attributes["verdict"] = "does not suit"
    return Results(variables, coordinates, attributes)


def _groups(survey: Survey, leave_out: object) -> tuple[str, AnyArray]:
    """What is left out at a time, and a number for each such group. The variables of one row go together."""
    rows, row_of = np.unique(survey.rows, return_inverse=True)
    if not isinstance(leave_out, str):
        labels = np.asarray(leave_out)
        if labels.shape != rows.shape:
            raise InputError(
                f'is {shown(leave_out)}. Give "observation", "well", "station", or one label for each of the '
                f"{len(rows):,} rows that have values."
            )
        return "group", np.unique(labels.astype(str), return_inverse=True)[1][row_of]
    if one_of(("observation", "well", "station"))(leave_out) == "observation":
        return "observation", row_of
    if leave_out == "station":
        return "station", np.unique(survey.coordinates, axis=0, return_inverse=True)[1].ravel()
    wells = survey.wells()
    if wells is None:
        raise InputError(
            'is "well", but there are no two wells, whose observations differ in z alone. For deviated wells or other '
            "groups, give a label for each observation."
        )
    return "well", wells


def _left_out(
    survey: Survey, terms: Sequence[Term], groups: AnyArray, whitening: Array | None = None
) -> tuple[Array, Array]:
    """The errors and their variances. They are NaN for a group without which the mean cannot be estimated."""
    count = len(groups)
    if whitening is None or whitening.shape != (count, count):
        require_memory(32 * count**2, "cross-validation", "Use fewer observations")
        matrix = survey.matrix(terms)
        matrix.flat[:: count + 1] *= 1 + _FLOOR
        whitening = inverse_cholesky(matrix, 1e-3 * _FLOOR * matrix.max())
    # P = Wᵀ (I - Q Qᵀ) W, where the columns of Q span the whitened terms of the mean.
    span = np.linalg.qr(whitening @ survey.basis[:, survey.basis.any(axis=0)]).Q
    of_mean = whitening.T @ span
    white = whitening @ survey.values
    weights = whitening.T @ (white - span @ (span.T @ white))
    known = np.einsum("ij,ij->j", whitening, whitening)
    precisions = known - (of_mean**2).sum(axis=1)
    variances = 1 / np.where(precisions > 1e-9 * known, precisions, np.nan)
    errors = weights * variances
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.flatnonzero(groups == group)
        whole = whitening[:, members].T @ whitening[:, members]
        block = whole - of_mean[members] @ of_mean[members].T
        shares = of_mean[members].T @ np.linalg.solve(
            whole, of_mean[members]
        )  # of each term's information, in this group
        if shares.size and np.linalg.eigvalsh(shares)[-1] > 1 - 1e-9:
            errors[members] = variances[members] = np.nan
        else:
            inverse = np.linalg.inv(block)
            errors[members] = inverse @ weights[members]
            variances[members] = inverse.diagonal()
    return errors, variances


def _by_patches(
    survey: Survey, terms: Sequence[Term], groups: AnyArray, is_by_group: bool, most: float
) -> tuple[Array, Array]:
    """A trend is subtracted first, because a patch is too small to estimate it. Each then has its own constant mean."""
    places = survey.isotropic(terms)
    errors, variances = np.full((2, len(groups)), np.nan)
    if survey.basis.size:
        survey = replace(survey, values=survey.residuals(), basis=np.eye(survey.variables)[survey.variable])
    patches = list(_patches(places, np.arange(len(groups))))
    # Every second patch would be the same half of each last cut, such as the lower one. The golden ratio has no period.
    is_chosen = np.arange(len(patches)) * _GOLDEN % 1 < most / len(groups)
    for patch in compress(patches, is_chosen):
        low = places[patch].min(axis=0)
        high = places[patch].max(axis=0)
        gaps = ((places - np.clip(places, low, high)) ** 2).sum(axis=1)
        gaps[patch] = np.inf
        around = _nearest(gaps)
        if is_by_group:  # the nearest may all belong to the well that is left out
            around = np.union1d(around, _nearest(np.where(np.isin(groups, groups[patch]), np.inf, gaps)))
        chosen = np.append(patch, around)
        nearby_groups = np.unique(groups[chosen], return_inverse=True)[1]
        nearby_errors, nearby_variances = _left_out(survey.part(chosen), terms, nearby_groups)
        errors[patch] = nearby_errors[: len(patch)]
        variances[patch] = nearby_variances[: len(patch)]
    return errors, variances


def _nearest(gaps: Array) -> AnyArray:
    nearest = np.argpartition(gaps, _AROUND)[:_AROUND]
    return nearest[np.isfinite(gaps[nearest])]


def _patches(places: Array, chosen: AnyArray) -> Iterator[AnyArray]:
    """Halve the observations across their longest side, until the parts are small."""
    if len(chosen) <= _PATCH:
        yield chosen
        return
    order = np.argsort(places[chosen, np.ptp(places[chosen], axis=0).argmax()], kind="stable")
    for half in np.array_split(chosen[order], 2):
        yield from _patches(places, half)


def _summary(errors: Array, variances: Array, groups: AnyArray, survey: Survey, kind: str) -> dict[str, Any]:
    is_stand_in = survey.is_stand_in
    known = ~np.isnan(errors)
    errors = errors[known]
    squares = errors**2 / variances[known]
    count = int(known.sum())
    if not count:
        nothing = dict.fromkeys(("rmse", "mean_error", "coverage", "variance_ratio"), math.nan)
        return nothing | {"validated": 0, "verdict": "too few observations", "statement": "There are too few values."}
    ratio = float(squares.mean())
    rmse = math.sqrt(np.mean(errors**2))
    coverage = float(np.mean(squares <= special.ndtri((1 + LEVEL) / 2) ** 2))
    # The errors are correlated. To be safe, three neighbours count as one independent error, and so does a whole well.
    freedom = count / 3 if kind == "observation" else min(count / 3, len(np.unique(groups[known])))
    statement = (
        f"Leaving out one {kind} at a time, the RMS error of {counted(count, 'prediction')} is {rmse:.4g}, and the "
        f"{LEVEL:.0%} intervals cover {coverage:.0%} of the observed values. "
    )
    if is_stand_in.any():
        statement += f"{is_stand_in.mean():.0%} of those stand in for limits or intervals, which weakens this check. "
    verdict, reason = _verdict(squares, freedom, survey.rows[known])
    numbers = {"rmse": rmse, "mean_error": float(errors.mean()), "coverage": coverage, "variance_ratio": ratio}
    return numbers | {"validated": count, "verdict": verdict, "statement": statement + reason}


def _verdict(squares: Array, freedom: float, rows: AnyArray) -> tuple[str, str]:
    """The verdict and its reason, from the squared standardized errors, which count as `freedom` independent ones."""
    if len(squares) < _FEWEST_JUDGED:
        return "too few observations", "They are too few to judge the model."
    ratio = float(squares.mean())
    chance_of_less = special.chdtr(freedom, freedom * ratio)
    if ratio > _TOLERATED and 1 - chance_of_less < _SIGNIFICANCE:
        return "does not suit", (
            f"The model does not suit the data: the errors are {math.sqrt(ratio):.3g} times as large as it predicts, "
            "so realizations will vary too little. Try a larger variance or nugget, a shorter length, or a transform."
        )
    if ratio < 1 / _TOLERATED and chance_of_less < _SIGNIFICANCE:
        return "does not suit", (
            f"The model does not suit the data: the errors are only {math.sqrt(ratio):.2g} of what it predicts, so "
            "realizations will vary too much. Try a smaller variance or nugget, or a longer length."
        )
    is_gross = squares > _GROSS_ERROR**2
    ordinary = ratio if is_gross.all() else float(squares[~is_gross].mean())
    if ordinary < _LEAST_ORDINARY * min(ratio, 1) and special.chdtr(freedom, freedom * ordinary) < _SIGNIFICANCE:
        return "does not suit", (
            f"The model does not suit the data: its variance comes from a few values "
            f"({row_list(rows[is_gross].tolist())}), and the other errors are only "
            f"{math.sqrt(ordinary):.2g} of what it predicts. Check those values, or try a transform or a robust fit."
        )
    return "suits", f"The errors are {math.sqrt(ratio):.2f} times as large as the model predicts."


def mean_coefficients(survey: Survey, terms: Sequence[Term]) -> Array:
    """By generalised least squares, or by ordinary least squares beyond `MOST_GLOBAL` observations."""
    both = np.column_stack([survey.basis, survey.values])
    if len(both) <= MOST_GLOBAL:
        matrix = survey.matrix(terms)
        matrix.flat[:: len(both) + 1] *= 1 + 1e-9
        both = linalg.solve_triangular(linalg.cholesky(matrix, lower=True, overwrite_a=True), both, lower=True)
    return np.asarray(np.linalg.lstsq(both[:, :-1], both[:, -1])[0])
