"""From a survey to its variograms and the models that fit them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ensemble.core.errors import InputError
from ensemble.numerics.arrays import Array
from ensemble.variography.fitting import Candidate, fit_models
from ensemble.variography.layered import layered_variogram
from ensemble.variography.likelihood import most_likely
from ensemble.variography.shapes import Geometry
from ensemble.variography.survey import Survey
from ensemble.variography.variogram import Bins, Directions, Variogram, default_cutoff, empirical_variogram

# Narrow sectors, because a wide one averages long and short ranges and so understates the anisotropy.
_NARROW_ANGLES = range(0, 180, 10)
# For more rows than this, and for layers: sectors of which three make up each of the four that are shown by default.
_FEW_ROWS, _QUICK_ANGLES = 20_000, range(0, 180, 15)
_FEWEST_SHARED_ROWS = 10
# The default vertical cutoff shrinks to this many practical ranges, if that at least halves it.
_VERTICAL_RANGES = 4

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


@dataclass(frozen=True, eq=False)
class Variograms:
    """Those of one variable, or the cross variograms of two. Where there is a `vertical`, the others are horizontal."""

    overall: Variogram
    by_direction: Variogram | None
    vertical: Variogram | None
    fitted: Bins


@dataclass(frozen=True, eq=False)
class Analysis:
    plan: Plan  # with its cutoffs filled in
    variograms: dict[Pair, Variograms]
    candidates: list[Candidate]  # the best first


def analyse(survey: Survey, plan: Plan, names: Sequence[str]) -> Analysis:
    """`names` are those of the variables, for messages."""
    horizontal = survey.positions[:, :-1] if plan.is_layered else survey.positions
    plan = replace(plan, cutoff=plan.cutoff or default_cutoff(horizontal))
    if plan.is_layered and not plan.vertical_cutoff:
        plan = replace(plan, vertical_cutoff=_vertical_cutoff(survey, plan))
    variograms = {pair: _variograms(plan, *data) for pair, data in _pairs(survey, plan, names)}
    fitted = {pair: found.fitted for pair, found in variograms.items()}
    solutions = fit_models(fitted, _geometry(plan, list(fitted.values())), plan.choices)
    if plan.is_by_likelihood:
        solutions = sorted((most_likely(survey, start) for start in solutions), key=lambda found: found.score)
    return Analysis(plan, variograms, list(map(Candidate.of, solutions)))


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


def _variograms(plan: Plan, positions: Array, values: Array, others: Array) -> Variograms:
    """Each pass over all pairs is slow, so wide directions are made from narrow ones where they can be."""
    assert plan.cutoff
    cutoff, height, ndim = plan.cutoff, plan.vertical_cutoff, positions.shape[1] - plan.is_layered

    def measured(angles: Sequence[float]) -> tuple[Variogram, Variogram | None, Bins]:
        sectors = Directions.at_angles(angles, max(ndim, 2)) if angles else None
        if height is None:
            found = empirical_variogram(positions, values, plan.bins, cutoff, sectors, others)
            return found, None, found.bins()
        cells = layered_variogram(positions, values, plan.bins, (cutoff, height), sectors, others)
        return cells.horizontal(), cells.vertical(), cells.bins()

    angles: Sequence[float] = ()
    if plan.is_anisotropic:
        is_small = not plan.is_layered and len(values) <= _FEW_ROWS
        angles = (0.0,) if ndim == 1 else _NARROW_ANGLES if is_small else _QUICK_ANGLES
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
        across, up = (float(item[item > 0.4 / plan.bins].min(initial=0.5)) for item in sizes)
        return Geometry(units, (*[across] * (1 + is_turned), up), is_turned, True, plan.is_anisotropic)
    distances = np.linalg.norm(lags, axis=0) if lags.size else np.ones(1)
    shortest = (float(distances.min() / distances.max()),) * (1 + plan.is_anisotropic)
    return Geometry((float(distances.max()),) * len(lags), shortest, plan.is_anisotropic)


def _vertical_cutoff(survey: Survey, plan: Plan) -> float:
    """A third of the wells' height. If the variogram levels off much sooner, as in soundings, a few times that."""
    if (wells := survey.wells()) is None:
        return float(np.ptp(survey.positions[:, -1])) / 3
    order = np.lexsort((survey.positions[:, -1], wells, survey.variable))
    depths, values = survey.positions[order, -1], survey.residuals()[order]
    # Each variable in each well becomes a stretch of one long line, too far from the next for any pair.
    line = np.cumsum(np.append(0, np.diff((wells + len(wells) * survey.variable)[order]) != 0))
    heights = np.bincount(line[1:], np.diff(depths) * (np.diff(line) == 0))
    steps = np.diff(depths)[(np.diff(line) == 0) & (np.diff(depths) > 0)]
    if not steps.size:
        return float(np.ptp(depths)) / 3
    step = float(np.median(steps))
    cutoff = max(float(heights.max()) / 3, min(3 * step, float(heights.max())))
    values /= np.sqrt(np.bincount(survey.variable[order], values**2) / np.bincount(survey.variable))[
        survey.variable[order]
    ]
    down = empirical_variogram((depths - depths.min() + 3 * np.ptp(depths) * line)[:, None], values, 400, cutoff).bins()
    if not down.pairs.size:
        return cutoff
    level = down.semivariance[0] + 0.9 * (np.median(down.semivariance) - down.semivariance[0])
    shorter = max(_VERTICAL_RANGES * float(down.distance[np.argmax(down.semivariance >= level)]), plan.bins * step)
    return shorter if shorter < cutoff / 2 else cutoff


def doubts(analysis: Analysis) -> Iterator[str]:
    """Sentences about what the data leave uncertain in the best fit."""
    best, plan, own = analysis.candidates[0], analysis.plan, analysis.variograms[0, 0]
    if best.structure is None:
        yield (
            "The variogram does not rise with distance, so the fit is a nugget alone. Try a shorter cutoff or, if the "
            "values are skewed, a transform."
        )
        return
    if len(best.structures) < len(plan.choices[0]):
        yield f"Only {len(best.structures)} of the {len(plan.choices[0])} structures improve the fit."
    if not best.correlations[-1].has_sill:
        return
    lengths = np.array([np.atleast_1d(item.length or 0) for item in best.correlations])
    directions = [("", lengths, plan.cutoff, own.overall)]
    if own.vertical:
        directions = [("horizontal ", lengths[:, :-1], plan.cutoff, own.overall)]
        directions.append(("vertical ", lengths[:, -1], plan.vertical_cutoff, own.vertical))
    for which, along, cutoff, variogram in directions:
        nearest = np.nanmin(variogram.distance, initial=math.inf)
        if cutoff and (longest := along.max()) > cutoff:
            yield (
                f"The fitted {which}length, {longest:.4g}, is beyond the cutoff, {cutoff:.4g}, so it and the variance "
                "are poorly known. Give a longer cutoff, or a trend."
            )
        elif math.isinf(nearest):
            yield f"There are no {which}pairs, so the {which}length is poorly known. Try an isotropic fit."
        elif along.max() * best.correlations[-1].range_in_lengths() < nearest * 1.5:
            way_out = "It would take closer wells" if which == "horizontal " else "Give more bins"
            yield f"The {which}variogram levels off within its first bins, so the length is poorly known. {way_out}."
