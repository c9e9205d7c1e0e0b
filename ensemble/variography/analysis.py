"""From a survey to its variograms and the models that fit them.

`analyse` estimates the variograms, fits each candidate to them (`fitting`), goes on to the likelihood if that is asked
for (`likelihood`), and chooses among the candidates (`choice`). With a trend, the variograms are those of the residuals
from ordinary least squares.

Rows at one place are separate samples, each with its own nugget. Their pairs are in no bin, but they count in
cross-validation and in the likelihood.

In time, the variograms in space take pairs of one time (`time_lags`), and their fits only start the search of the
likelihood, which also chooses the model (`timescales`).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ensemble.core.dates import microseconds, rounded_duration, written_duration
from ensemble.core.errors import InputError
from ensemble.covariances.timescales import Timescale
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.variography.choice import best_first
from ensemble.variography.constraints import Constraints, split_key
from ensemble.variography.fitting import Candidate, Optimum, fit_models
from ensemble.variography.layered import layered_variogram
from ensemble.variography.likelihood import most_likely
from ensemble.variography.outliers import cross_estimate, find_outliers, robust_estimate, spread
from ensemble.variography.shapes import Geometry
from ensemble.variography.survey import Survey
from ensemble.variography.time_lags import TimeLags, moved_apart, time_cutoff, variogram_in_time
from ensemble.variography.timescales import most_likely_in_time
from ensemble.variography.variogram import Bins, Directions, EmpiricalVariogram, default_cutoff, empirical_variogram

# Narrow sectors, because a wide one averages long and short ranges and so understates the anisotropy.
_NARROW_ANGLES = range(0, 180, 10)
# For more rows than this, and for layers: sectors of which three make up each of the four that are shown by default.
_FEW_ROWS = 20_000
_QUICK_ANGLES = range(0, 180, 15)
# A cross variogram needs this many rows that have both variables.
_FEWEST_SHARED_ROWS = 10
# The default vertical cutoff shrinks to this many practical ranges, if that at least halves it.
_VERTICAL_RANGES = 4
# The bins along the wells in which that range is looked for, and the share of its rise that the variogram then has.
_PROBING_BINS = 400
_LEVELLED_OFF = 0.9
# Fewer stations than this have too few pairs to spare those beyond the usual cutoff.
_FEW_STATIONS = 30
# A timescale is poorly known unless the times span this many of it.
_SPANNED_TIMESCALES = 3
# So is one that another nugget, which is as likely, changes by more than this factor.
_RIVAL_FACTOR = 1.5

Pair = tuple[int, int]


@dataclass(frozen=True)
class Plan:
    """What to compute. A cutoff of None takes its default."""

    choices: tuple[tuple[str, ...], ...]  # for each candidate, the models of its structures
    bins: int
    cutoff: float | None
    vertical_cutoff: float | None
    angles: tuple[float, ...]  # of the variograms by direction that are shown
    is_anisotropic: bool
    is_layered: bool
    is_by_likelihood: bool
    is_robust: bool
    constraints: Constraints


@dataclass(frozen=True, eq=False)
class Variograms:
    """Those of one variable, or the cross variograms of two. Where there is a `vertical`, the others are horizontal."""

    overall: EmpiricalVariogram
    by_direction: EmpiricalVariogram | None
    vertical: EmpiricalVariogram | None
    fitted: Bins

    def mapped(self, function: Callable[..., Any], *others: "Variograms") -> "Variograms":
        """With the function applied to each part, and to the same part of the others."""
        parts = zip(*(vars(item).values() for item in (self, *others)), strict=True)
        return Variograms(*(part[0] and function(*part) for part in parts))


@dataclass(frozen=True, eq=False)
class Analysis:
    plan: Plan  # with its cutoffs filled in
    variograms: dict[Pair, Variograms]
    candidates: list[Candidate]  # the best first
    is_outlier: AnyArray  # for each value of the survey
    time_lags: TimeLags | None = None
    coefficients: Array | None = None  # of the survey's basis, where the fit has estimated them
    rival_timescales: tuple[tuple[Timescale, Timescale], ...] = ()  # a fitted one, and one that is about as likely


def analyse(survey: Survey, plan: Plan, names: Sequence[str]) -> Analysis:
    """`names` are those of the variables, for messages."""
    horizontal = survey.positions[:, :-1] if plan.is_layered else survey.positions
    if survey.times is not None:
        longer = 3 if survey.stations().max() < _FEW_STATIONS else 1
        return _analyse_in_time(survey, replace(plan, cutoff=plan.cutoff or longer * default_cutoff(horizontal)), names)
    plan = replace(plan, cutoff=plan.cutoff or default_cutoff(horizontal))
    plan, variograms, solutions = _least_squares(survey, plan, names)
    if plan.is_by_likelihood:
        solutions = sorted((most_likely(survey, start) for start in solutions), key=lambda solution: solution.score)
    candidates = list(map(Candidate.of, solutions))
    is_outlier = find_outliers(survey)
    if len(candidates) > 1:  # a robust fit sets the outliers aside, so they must not choose its model
        candidates = best_first(survey.part(~is_outlier) if plan.is_robust else survey, candidates)
    return Analysis(plan, variograms, candidates, is_outlier)


def _least_squares(
    survey: Survey, plan: Plan, names: Sequence[str]
) -> tuple[Plan, dict[Pair, Variograms], list[Optimum]]:
    if plan.is_layered and not plan.vertical_cutoff:
        plan = replace(plan, vertical_cutoff=_vertical_cutoff(survey, plan))
    variograms = {}
    for (first, second), data in _pairs(survey, plan, names):
        variograms[first, second] = _estimated(plan, *data, is_cross=first != second)
    fitted = {pair: estimate.fitted for pair, estimate in variograms.items()}
    solutions = fit_models(fitted, _geometry(plan, list(fitted.values())), plan.choices, plan.constraints)
    return plan, variograms, solutions


def _analyse_in_time(survey: Survey, plan: Plan, names: Sequence[str]) -> Analysis:
    assert plan.cutoff
    apart, window = moved_apart(survey, plan.cutoff)
    plan, variograms, starts = _least_squares(apart, plan, names)
    assert plan.cutoff
    positions = survey.positions.copy()
    if plan.vertical_cutoff:
        positions[:, -1] *= plan.cutoff / plan.vertical_cutoff
    places = survey.in_space_and_time(positions)
    is_outlier = find_outliers(replace(survey, positions=places))
    kept = ~(is_outlier & plan.is_robust)
    solutions, rivals, coefficients = most_likely_in_time(survey.part(kept), places[kept], starts)
    candidates = list(map(Candidate.of, solutions))
    timescales = [_length(model.timescale_of_term) for model, _ in candidates[0].terms]
    cutoff = time_cutoff(survey, max(filter(math.isfinite, timescales), default=0.0), plan.bins)
    assert survey.times is not None
    in_time = {}
    # Each row's index stands in for its position, so that its time can be found too.
    for pair, (indices, values, others) in _pairs(
        replace(survey, positions=np.arange(len(places), dtype=float)), plan, names
    ):
        rows = indices.astype(int)
        is_robust = plan.is_robust and pair[0] == pair[1]
        lags = variogram_in_time(
            survey.positions[rows], survey.times[rows], values, others, plan.bins, cutoff, is_robust
        )
        in_time[pair] = robust_estimate(lags) if is_robust else lags
    pairs = tuple(pair for rival in rivals for pair in zip(solutions[0].timescales, rival.timescales, strict=True))
    return Analysis(plan, variograms, candidates, is_outlier, TimeLags(window, cutoff, in_time), coefficients, pairs)


def _length(timescale: Timescale) -> float:
    if timescale is None:
        return math.inf
    return microseconds(timescale) if isinstance(timescale, str) else timescale


def doubts_in_time(analysis: Analysis, survey: Survey) -> Iterator[str]:
    """Sentences about what the data leave uncertain in the timescales."""
    assert survey.times is not None
    span = float(np.ptp(survey.times))
    spanned = f"{span:.4g}" if survey.time_kind == "numbers" else written_duration(rounded_duration(span))
    given = analysis.plan.constraints.ranges
    fixed = {low for key, (low, high) in given.items() if key.startswith("timescale") and low == high}
    for structure in analysis.candidates[0].correlations:
        timescale = structure.timescale_of_term
        subject = f"The {structure.model} structure"
        if _length(timescale) in fixed:
            continue
        if timescale is None:
            yield f"{subject} does not change within the {spanned} that the times span, so it has no timescale."
        elif timescale == 0:
            yield f"{subject} is not correlated from one time to the next. A shorter timescale needs closer readings."
        elif _length(timescale) > span / _SPANNED_TIMESCALES:
            yield (
                f"The fitted timescale, {timescale}, is poorly known, since the times span only {spanned}. If a part "
                "of the pattern stays while another changes, fit two structures."
            )
        rival = _farthest_rival(analysis, timescale)
        if rival:
            yield (
                f"The timescale is {timescale}, but {rival} fits about as well with another nugget. The data do not "
                "tell whether stations keep offsets of their own. If you know, fix or bound nugget_timescale."
            )


def _farthest_rival(analysis: Analysis, timescale: Timescale) -> Timescale:
    rivals = [rival for fitted, rival in analysis.rival_timescales if fitted == timescale and fitted and rival]
    changes = {rival: abs(math.log(_length(rival) / _length(timescale))) for rival in rivals}
    farthest = max(changes, key=changes.__getitem__, default=None)
    return farthest if farthest and changes[farthest] > math.log(_RIVAL_FACTOR) else None


def _pairs(survey: Survey, plan: Plan, names: Sequence[str]) -> Iterator[tuple[Pair, tuple[Array, Array, Array]]]:
    """For each pair of variables: the positions of the rows that have both, and the two values less their trends."""
    has_trend = survey.basis.shape[1] > survey.variables
    survey = replace(survey, values=survey.residuals()) if has_trend else survey
    parts = [survey.part(survey.variable == index) for index in range(survey.variables)]
    for i, j in combinations_with_replacement(range(len(parts)), 2):
        _, first, second = np.intersect1d(parts[i].rows, parts[j].rows, return_indices=True)
        if i == j or len(first) >= _FEWEST_SHARED_ROWS:
            yield (i, j), (parts[i].positions[first], parts[i].values[first], parts[j].values[second])
        elif not plan.is_by_likelihood:
            raise InputError(
                f"has '{names[i]}' and '{names[j]}' together in {len(first)} rows, but their cross variogram needs "
                f'{_FEWEST_SHARED_ROWS} or more. Use the method "reml", which needs none.',
                "value",
            )


def _estimated(plan: Plan, positions: Array, values: Array, others: Array, is_cross: bool) -> Variograms:
    """By the classical estimator, or by the robust one."""
    if not plan.is_robust:
        return _variograms(plan, positions, values, others)
    if not is_cross:
        return _variograms(plan, positions, values, values).mapped(robust_estimate)
    units = [spread(series) or float(series.std()) or 1.0 for series in (values, others)]
    mixtures = (values / units[0] + sign * others / units[1] for sign in (1, -1))
    of_sums, of_differences = (_estimated(plan, positions, mixture, mixture, False) for mixture in mixtures)
    return of_sums.mapped(partial(cross_estimate, unit=units[0] * units[1]), of_differences)


def _variograms(plan: Plan, positions: Array, values: Array, others: Array) -> Variograms:
    """Each pass over all pairs is slow, so wide directions are made from narrow ones where they can be."""
    assert plan.cutoff
    cutoff = plan.cutoff
    height = plan.vertical_cutoff
    ndim = positions.shape[1] - 1 if plan.is_layered else positions.shape[1]

    def measured(angles: Sequence[float]) -> tuple[EmpiricalVariogram, EmpiricalVariogram | None, Bins]:
        sectors = Directions.at_angles(angles, max(ndim, 2)) if angles else None
        if height is None:
            variogram = empirical_variogram(positions, values, plan.bins, cutoff, sectors, others, plan.is_robust)
            return variogram, None, variogram.bins()
        cells = layered_variogram(positions, values, plan.bins, (cutoff, height), sectors, others, plan.is_robust)
        return cells.horizontal(), cells.vertical(), cells.bins()

    angles: Sequence[float] = ()
    if plan.is_anisotropic and ndim == 1:
        angles = (0.0,)
    elif plan.is_anisotropic:
        is_small = not plan.is_layered and len(values) <= _FEW_ROWS
        angles = _NARROW_ANGLES if is_small else _QUICK_ANGLES
    narrow, vertical, fitted = measured(angles)
    overall = narrow.merged(np.arange(len(angles))[None], None) if angles else narrow
    by_direction = None
    if angles == _QUICK_ANGLES and plan.angles == (0, 45, 90, 135):
        by_direction = narrow.merged(np.arange(-1, 11).reshape(4, 3), Directions.at_angles(plan.angles, 2))
    elif plan.angles and ndim > 1:
        by_direction = measured(plan.angles)[0]
    return Variograms(overall, by_direction, vertical, fitted)


def _geometry(plan: Plan, variograms: Sequence[Bins]) -> Geometry:
    lags = np.abs(np.hstack([bins.lags for bins in variograms]))
    if plan.cutoff and plan.vertical_cutoff:
        is_turned = plan.is_anisotropic and len(lags) == 3
        units = (*[plan.cutoff] * (len(lags) - 1), plan.vertical_cutoff)
        sizes = np.linalg.norm(lags[:-1], axis=0) / units[0], lags[-1] / units[-1]
        across, up = (float(size[size > 0.4 / plan.bins].min(initial=0.5)) for size in sizes)
        shortest = (across, across, up) if is_turned else (across, up)
        return Geometry(units, shortest, is_turned, is_layered=True, is_tilted=plan.is_anisotropic)
    distances = np.linalg.norm(lags, axis=0) if lags.size else np.ones(1)
    nearest = float(distances.min() / distances.max())
    units = (float(distances.max()),) * len(lags)
    return Geometry(units, (nearest, nearest) if plan.is_anisotropic else (nearest,), plan.is_anisotropic)


def _vertical_cutoff(survey: Survey, plan: Plan) -> float:
    """A third of the wells' height. If the variogram levels off much sooner, as in soundings, a few times that."""
    wells = survey.wells()
    if wells is None:
        return float(np.ptp(survey.positions[:, -1])) / 3
    order = np.lexsort((survey.positions[:, -1], wells, survey.variable))
    depths = survey.positions[order, -1]
    values = survey.residuals()[order]
    # Each variable in each well becomes a stretch of one long line, too far from the next for any pair.
    line = np.cumsum(np.append(0, np.diff((wells + len(wells) * survey.variable)[order]) != 0))
    descents = np.diff(depths)
    is_same_well = np.diff(line) == 0
    heights = np.bincount(line[1:], np.where(is_same_well, descents, 0.0))
    steps = descents[is_same_well & (descents > 0)]
    if not steps.size:
        return float(np.ptp(depths)) / 3
    step = float(np.median(steps))
    cutoff = max(float(heights.max()) / 3, min(3 * step, float(heights.max())))
    variable = survey.variable[order]
    deviations = np.sqrt(np.bincount(variable, values**2) / np.bincount(variable))
    values /= deviations[variable]
    along_line = depths - depths.min() + 3 * np.ptp(depths) * line
    down = empirical_variogram(along_line[:, None], values, _PROBING_BINS, cutoff).bins()
    if not down.pairs.size:
        return cutoff
    level = down.semivariance[0] + _LEVELLED_OFF * (np.median(down.semivariance) - down.semivariance[0])
    shorter = max(_VERTICAL_RANGES * float(down.distance[np.argmax(down.semivariance >= level)]), plan.bins * step)
    return shorter if shorter < cutoff / 2 else cutoff


def doubts(analysis: Analysis) -> Iterator[str]:
    """Sentences about what the data leave uncertain in the best fit."""
    best = analysis.candidates[0]
    plan = analysis.plan
    of_first_variable = analysis.variograms[0, 0]
    if best.structure is None:
        yield (
            "The variogram does not rise with distance, so the fit is a nugget alone. Try a shorter cutoff or, if the "
            "values are skewed, a transform."
        )
        return
    if len(best.structures) < len(plan.choices[0]):
        yield f"Only {len(best.structures)} of the {len(plan.choices[0])} structures improve the fit."
    if not all(model.has_sill for model in best.correlations) and any(plan.constraints.has_unit_sill):
        yield "A field of normal scores needs a sill, so it will refuse this model. Fit another, or give a trend."
    if not best.correlations[-1].has_sill:
        return
    lengths = np.array([np.atleast_1d(model.length or 0) for model in best.correlations])
    directions = [("", lengths, plan.cutoff, of_first_variable.overall)]
    if of_first_variable.vertical:
        directions = [("horizontal ", lengths[:, :-1], plan.cutoff, of_first_variable.overall)]
        directions.append(("vertical ", lengths[:, -1], plan.vertical_cutoff, of_first_variable.vertical))
    fixed = {split_key(key)[0] for key, (lower, upper) in plan.constraints.ranges.items() if lower == upper}
    for which, along, cutoff, variogram in directions:
        if ("vertical_length" if which == "vertical " else "length") in fixed:
            continue
        nearest = np.nanmin(variogram.distance, initial=math.inf)
        longest = along.max()
        if cutoff and longest > cutoff:
            yield (
                f"The fitted {which}length, {longest:.4g}, is beyond the cutoff, {cutoff:.4g}, so it and the variance "
                "are poorly known. Give a longer cutoff, or a trend."
            )
        elif math.isinf(nearest):
            yield f"There are no {which}pairs, so the {which}length is poorly known. Try an isotropic fit."
        elif longest * best.correlations[-1].range_in_lengths() < nearest * 1.5:
            way_out = "It would take closer wells" if which == "horizontal " else "Give more bins"
            if analysis.time_lags:
                way_out = "It would take closer stations"
            yield f"The {which}variogram levels off within its first bins, so the length is poorly known. {way_out}."
