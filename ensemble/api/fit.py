"""`fit`: from a table of observations to a variogram, a covariance and a mean."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.api.fit_input import FitTable, VariableRows, outlier_warning
from ensemble.api.fit_parameters import check_constraints, check_timescales, with_exponents
from ensemble.api.fit_result import Fit, variogram_dataset
from ensemble.conditioning.declustering import field_mean
from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.parameters import checked, flag, number, one_of, positive, several, text, whole
from ensemble.core.written_dates import as_date_format
from ensemble.core.written_dates import time_zone as known_zone
from ensemble.domains.points import Points
from ensemble.io.reading.tables import TimeRequest
from ensemble.numerics.arrays import Array
from ensemble.transforms.definitions import Lognormal, NormalScore
from ensemble.transforms.trend import Trend, as_trend
from ensemble.variography import likelihood
from ensemble.variography.analysis import Plan, analyse, doubts, doubts_in_time
from ensemble.variography.constraints import Constraints, parameter_ranges
from ensemble.variography.cross_validation import mean_coefficients
from ensemble.variography.fitting import Candidate
from ensemble.variography.shapes import FITTED_MODELS, USUAL_MODELS
from ensemble.variography.survey import Survey, joined

if TYPE_CHECKING:
    import pandas as pd

_TRANSFORMS = ("lognormal", "normal-score")
_MOST_DIRECTIONS = 36
_MOST_STRUCTURES = 3
_MOST_VARIABLES = 8
_MOST_LAYERED_BINS = 100

_log = logging.getLogger("ensemble")


class _Default(str):
    """Tells an argument that was left out from the same word given."""


DEFAULT_METHOD = _Default("least-squares")


def fit(
    observations: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, ArrayLike]",
    value: str | Sequence[str],
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    transform: str | Mapping[str, str] | None = None,
    model: str | Sequence[str] | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    directions: int | Sequence[float] | None = None,
    anisotropic: bool = False,
    sheet: str | None = None,
    missing: Sequence[float | str] = (),
    structures: int | None = None,
    trend: Trend | None = None,
    method: str = DEFAULT_METHOD,
    vertical_cutoff: float | None = None,
    isotropic: bool = False,
    lon: str | None = None,
    lat: str | None = None,
    weights: str | None = None,
    robust: bool = False,
    fix: Mapping[str, float | str] | None = None,
    bounds: Mapping[str, tuple[float | str | None, float | str | None]] | None = None,
    time: bool | str | Sequence[str] | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
) -> Fit:
    """Fit a covariance with a nugget to the variogram of some observations, and estimate their mean.

    The variogram is half the mean squared difference of the pairs in each bin of distance (Matheron 1963, Principles
    of geostatistics). Models are fitted to it by least squares with the weights pairs / distance². In three
    dimensions, the vertical has its own bins and its own length.

    Parameters
    ----------
    observations : file name, DataFrame or dict of columns
        The file may be CSV, TSV, xlsx or GSLIB.
    value : str or list of str
        The column of observed values. The start of its name is enough, if no other starts so. Several columns, which
        may have gaps, give a linear model of coregionalization. Limits such as <0.4 count with their expected value.
    x, y, z : str, optional
        The columns of the coordinates; "" leaves an axis out. By default they are the columns called x, y and z or,
        if there is none, those with names such as "Easting", "Xlocation" and "Depth, m".
    transform : "lognormal" or "normal-score", or a dict of them by variable, optional
        Fit the logarithms or the normal scores of the values. Without a trend, the variances of normal scores sum to 1,
        as they do in a field.
    model : str or list of str, optional
        A model's name in a workflow file, or one for each structure. By default, cross-validation chooses among
        "exponential", "gaussian", "spherical" and "matern". Where it sees no clear difference, the best fit wins.
    bins : int, default 15
        The number of equal bins of distance.
    cutoff : float, optional
        The longest distance. By default, a third of the diagonal of the observations' bounding box.
    directions : int or list of float, optional
        Add variograms by direction: a count, or a list of degrees counter-clockwise from +x.
    anisotropic : bool, default False
        Fit a length for each axis, and their angles: one in two dimensions, and three in three.
    sheet : str, optional
        The sheet of a workbook.
    missing : list of float or str, optional
        Numbers and words that stand for no value, such as -99 or "MISS".
    structures : int, default 1
        The number of nested structures beside the nugget, at most 3.
    trend : Trend, optional
        Fit the covariance of what this trend leaves. Its covariates are columns of the table.
    method : "least-squares" or "reml", default "least-squares"
        "reml" goes on to the restricted maximum likelihood. In space it takes at most 3,000 values. A fit in time
        always goes on to it.
    vertical_cutoff : float, optional
        The longest vertical distance. By default a third of the longest well, or less if the variogram levels off.
    isotropic : bool, default False
        In three dimensions, treat the vertical like any other direction.
    lon, lat : str, optional
        In place of x and y: the columns of degrees on the globe. Distances are then chords in km.
    weights : str, optional
        Declustering weights for normal scores and for the mean, as for `Observations`: a column, or "cell".
    robust : bool, default False
        Estimate the variogram as Cressie and Hawkins do, so that a few outliers do not swamp it.
    fix : dict, optional
        Parameters that are not fitted, such as ``{"nugget": 0, "nu": 1.5}``. The names are "nugget", "variance",
        "length", "cross_length", "vertical_length", "angle", "nu" and "alpha". "length2" is the second structure's.
        In time there are also "timescale" and "nugget_timescale", such as "6h", 0, or "inf" for a constant term.
    bounds : dict, optional
        The least and the greatest value of such parameters, as in ``{"length": (100, None)}``.
    time : bool, str or list of str, optional
        Fit timescales too. True finds the times by their usual names, or name their columns as for `Observations`.
        False takes all rows as of one time, without a warning.
    date_format, time_zone : str, optional
        How to read the dates, as for `Observations`.

    Returns
    -------
    Fit
        With `covariance`, `mean`, `practical_range` and `variogram`, and the methods `plot`, `cross_validate` and
        `to_toml`.

    Examples
    --------
    >>> import ensemble as en, numpy as np
    >>> x = np.arange(200.0)
    >>> result = en.fit({"x": x, "head": np.sin(x / 15)}, "head", model="gaussian")
    >>> result.candidates[0].model, result.observations
    ('gaussian', 200)
    """
    names = checked("value", _names, value)
    transforms = checked("transform", lambda option: _transforms(option, names), transform)
    choices = _choices(model, structures)
    bins = checked("bins", whole(3, 1000), bins)
    cutoff = None if cutoff is None else checked("cutoff", positive, cutoff)
    vertical_cutoff = None if vertical_cutoff is None else checked("vertical_cutoff", positive, vertical_cutoff)
    anisotropic = checked("anisotropic", flag, anisotropic)
    isotropic = checked("isotropic", flag, isotropic)
    angles = checked("directions", _angles, directions)
    times = _time_request(time, date_format, time_zone)
    is_by_likelihood = checked("method", one_of(("least-squares", "reml")), method) == "reml" or bool(times)
    if times and method != "reml" and method is not DEFAULT_METHOD:
        _log.warning('A fit in time is always by "reml". Least squares on the variograms only start its search.')
    weights = None if weights is None else checked("weights", text, weights)
    trend = None if trend is None else checked("trend", _trend, trend)

    robust = checked("robust", flag, robust)
    if robust and is_by_likelihood and not times:
        raise InputError(
            'is set, but the method "reml" fits the values themselves, not a variogram. Keep one.', "robust"
        )
    ranges = parameter_ranges(fix, bounds)
    if model is None:
        choices = with_exponents(choices, ranges)

    named = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat}
    source = FitTable(observations, named, sheet, missing, trend, weights, times, is_time_ignored=time is False)
    variables = source.variables(transforms)
    survey = joined([part.survey for part in variables])
    table = variables[0].table
    is_layered = _is_layered(survey, anisotropic) and not isotropic
    horizontal_axes = len(survey.names) - 1 if is_layered else len(survey.names)
    if anisotropic and directions is None and horizontal_axes > 1:
        angles = _angles(4)
    constraints = Constraints(ranges, survey.known_means)
    plan = Plan(
        choices, bins, cutoff, vertical_cutoff, angles, anisotropic, is_layered, is_by_likelihood, robust, constraints
    )
    _check_plan(plan, survey, table.name, isotropic)
    check_constraints(plan, len(survey.names), len(names))
    check_timescales(fix or {}, bounds or {}, table.time_kind)
    analysis = analyse(survey, plan, names)
    for index, variable in enumerate(variables):
        is_outlier = analysis.is_outlier[survey.variable == index]
        if is_outlier.any():
            _log.warning(outlier_warning(variable, is_outlier, robust))
    for doubt in (*doubts(analysis), *(doubts_in_time(analysis, survey) if times else ())):
        _log.warning(doubt)
    best = analysis.candidates[0]
    estimates: Sequence[Array | None] = [None] * len(variables)
    if analysis.coefficients is not None:
        estimates = np.split(analysis.coefficients, np.cumsum([part.survey.basis.shape[1] for part in variables]))
    of_each = (_mean(part, best, index, estimates[index]) for index, part in enumerate(variables))
    means, methods, coefficients = zip(*of_each, strict=True)

    def by_name(items: Sequence[Any]) -> Any:
        return dict(zip(names, items, strict=True)) if len(names) > 1 else items[0]

    columns = by_name([part.table.headers["value"] for part in variables])
    if len(names) == 1:
        used_transforms: Any = transforms[names[0]]
    else:
        used_transforms = {name: kind for name, kind in transforms.items() if kind} or None
    return Fit(
        best.covariance,
        trend or by_name(means),
        variogram_dataset(analysis, names, survey.time_kind),
        tuple(analysis.candidates),
        source=table.name,
        column=columns,
        axes=survey.names,
        transform=used_transforms,
        observations=len(np.unique(survey.rows)),
        mean_method=by_name(methods),
        columns=table.headers | {"value": columns},
        variables=names,
        coefficients=by_name(coefficients) if trend else None,
        method="reml" if is_by_likelihood else "least-squares",
        weights=weights,
        _survey=survey,
        outliers=tuple(np.unique(survey.rows[analysis.is_outlier]).tolist()),
        _time=times,
        _time_zone=table.time_zone,
    )


def _time_request(time: object, date_format: object, zone: object) -> TimeRequest | None:
    if time is None or time is False:
        for key, option in (("date_format", date_format), ("time_zone", zone)):
            if option is not None:
                raise InputError("belongs to a fit in time. Give time=True (--time auto), or leave it out.", key)
        return None
    zone_name = None if zone is None else checked("time_zone", text, zone)
    if zone_name:
        checked("time_zone", known_zone, zone_name)
    return TimeRequest(
        columns=() if time is True else checked("time", several(text), time),
        zone=zone_name,
        format=None if date_format is None else checked("date_format", as_date_format, date_format),
        is_zone_stated=zone is not None,
    )


def _names(value: object) -> tuple[str, ...]:
    names = several(text)(value)
    if len(set(names)) < len(names) or len(names) > _MOST_VARIABLES:
        raise InputError(f"is {shown(value)}. Give at most {_MOST_VARIABLES} columns, each once.")
    return names


def _transforms(value: object, names: Sequence[str]) -> dict[str, str | None]:
    named = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    for name in named.keys() - set(names):
        raise InputError(f"has {shown(name)}, which is not among the values. {suggest(str(name), names)}")
    return {name: None if named.get(name) is None else _transform_name(named[name]) for name in names}


def _transform_name(value: object) -> str:
    if isinstance(value, Lognormal | NormalScore):
        if value.model_fields_set:
            raise InputError(f'has options, but a fit takes the distribution from the data. Give "{value.name}".')
        return value.name
    return one_of(_TRANSFORMS)(value)


def _choices(model: object, structures: object) -> tuple[tuple[str, ...], ...]:
    """For each candidate, the models of its structures."""
    count = 1 if structures is None else checked("structures", whole(1, _MOST_STRUCTURES), structures)
    if model is None:  # a variogram cannot tell apart the smoothness of several Matérn structures
        return tuple((name,) * count for name in USUAL_MODELS if count == 1 or name != "matern")
    models = checked("model", several(one_of(FITTED_MODELS)), model)
    if len(models) > _MOST_STRUCTURES or (structures is not None and len(models) not in (1, count)):
        raise InputError(
            f"has {len(models)} names. Give one, or one for each of at most {_MOST_STRUCTURES} structures.", "model"
        )
    return (models * count if len(models) == 1 else models,)


def _trend(value: object) -> Trend:
    trend = as_trend(value)
    if trend is None:
        raise InputError(f"is {shown(value)}. Give a Trend, such as Trend(degree=1).")
    return trend


def _angles(directions: object) -> tuple[float, ...]:
    if directions is None:
        return ()
    if not isinstance(directions, list | tuple | range | np.ndarray):
        count = whole(1)(directions)
        if count > _MOST_DIRECTIONS:
            raise InputError(f"is {count}. Give a count of at most {_MOST_DIRECTIONS}, or a list of angles.")
        return tuple(180 * step / count for step in range(count))
    angles = several(number)(directions)
    if len(angles) > _MOST_DIRECTIONS:
        raise InputError(f"has {len(angles)} angles. Give at most {_MOST_DIRECTIONS}.")
    return angles


def _is_layered(survey: Survey, is_anisotropic: bool) -> bool:
    """Whether the vertical gets its own lags. A section in x and z is fitted like a map, unless it is anisotropic."""
    spans = np.ptp(survey.coordinates, axis=0)
    has_depth = survey.names[-1] == "z" and spans[-1] > 0 and spans[:-1].any()
    return bool(has_depth and (len(spans) == 3 or is_anisotropic))


def _check_plan(plan: Plan, survey: Survey, table: str, isotropic: bool) -> None:
    has = f"{table} has coordinates in {', '.join(survey.names)}"
    ndim = survey.positions.shape[1]
    for key, is_given in (("anisotropic", plan.is_anisotropic), ("directions", plan.angles)):
        if is_given and "lon" in survey.names:
            raise InputError("is set, but on the globe only isotropic fits are built. Project to x and y.", key)
        if is_given and ndim == 1:
            raise InputError(f"needs two axes or three, but {has} alone. Leave it out.", key)
    if plan.is_anisotropic and isotropic:
        raise InputError("is set together with anisotropic. Keep one.", "isotropic")
    if plan.is_anisotropic and ndim == 3 and not plan.is_layered:
        raise InputError(f'is set, and {has}, but they do not all vary. Name the flat one "".', "anisotropic")
    if plan.vertical_cutoff and not plan.is_layered:
        raise InputError(
            "is given, but the vertical has its own lags only in 3-d, or in an anisotropic section. Leave it out.",
            "vertical_cutoff",
        )
    if plan.is_layered and plan.bins > _MOST_LAYERED_BINS:
        raise InputError(f"is {plan.bins}. Give at most {_MOST_LAYERED_BINS} where the vertical has its own.", "bins")
    for name in {name for models in plan.choices for name in models}:
        other = FITTED_MODELS[name].in_three_dimensions
        if ndim == 3 and other:
            raise InputError(f"is {name}, which is valid only in one and two dimensions. Use {other}.", "model")
        if survey.times is not None and name == "power":
            raise InputError("is power, which has no variance that could decay in time. Use one with a sill.", "model")
    if plan.is_by_likelihood and survey.times is None:
        likelihood.check_size(len(survey.values))


def _mean(
    variable: VariableRows, best: Candidate, index: int, estimate: Array | None
) -> tuple[float | None, str, dict[str, float]]:
    """The constant mean, how it was found, and the coefficients of a trend. A fit in time has an `estimate` of them.

    Samples are often clustered where values are high, so their plain mean is biased. Kriging allows for that, but not
    under a pure nugget, where it gives the plain mean. `field_mean` then takes the declustered one.
    """
    survey = variable.survey
    terms = [(model, sills[index : index + 1, index : index + 1]) for model, sills in best.terms if sills[index, index]]
    if variable.terms:
        coefficients = variable.terms.unscaled() @ (mean_coefficients(survey, terms) if estimate is None else estimate)
        return None, "trend", dict(zip(variable.terms.names, coefficients.tolist(), strict=True))
    if variable.transform == "normal-score":
        return 0.0, "fixed", {}
    if variable.weights is not None:
        return float(np.average(survey.values, weights=variable.weights)), "declustered", {}
    if estimate is not None:
        return float(estimate[0]), "kriged", {}
    parts = [model * float(sill[0, 0]) for model, sill in terms]
    covariance = sum(parts[1:], parts[0]).across(Points(*survey.positions.T))
    return *field_mean(survey.positions, survey.values, covariance), {}
