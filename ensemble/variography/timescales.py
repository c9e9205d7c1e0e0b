"""Fitting timescales, together with the model in space, by restricted maximum likelihood.

Unlike a variogram, the likelihood needs no two rows to share a time or a place, so gaps and uneven times do no harm.
Each structure has its own timescale. Of the nugget, a share persists at its station with a timescale of its own, as an
instrument's offset or a sheltered site does, and the rest is new in each row.

The search moves a timescale's pace, log(1 + span / timescale). Unlike the logarithm, that reaches a constant term at 0
with a slope, so a step too far can be taken back.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import optimize

from ensemble.core.dates import rounded_duration, written_duration
from ensemble.core.machine import single_blas_thread
from ensemble.covariances.timescales import Timescale
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.variography.blocks import Blocks, Deviance
from ensemble.variography.constraints import Range
from ensemble.variography.fitting import Optimum
from ensemble.variography.likelihood import FLOOR, STEP, sill_layout
from ensemble.variography.survey import Survey

# Models are compared on about this many values. The chosen one is then fitted to the second count, or to the third
# among so many places that hardly a distance repeats.
_MOST_COMPARED = 3000
_MOST_FITTED = 50_000
_MOST_SCATTERED = 12_000
_MOST_STATIONS = 2000
# Timescales are searched down to this share of the shortest usual lag, at which the correlation is 2 %.
_SHORTEST = 0.25
# The pace of a term without memory.
_INSTANT = 100.0
_SCANNED = 5  # timescales from which the search may start
_LEAST_SHARE = 1e-3  # of the nugget, for a part of it to be kept
# What a parameter in time must take off the misfit, as one of two standard errors does. Schwarz's criterion asks too
# much: offsets of stations that it drops make a structure's timescale far too long.
_PRICE = 4.0
# The data cannot tell a fit from another whose misfit is at most this much larger.
_AS_LIKELY = 2.0
_SINGULAR = 1e10  # the misfit for each value, where there is no likelihood


@dataclass(frozen=True, eq=False)
class _Trial:
    """The parameters are the shapes, each structure's pace, the nugget's pace and its share, and the sills."""

    search: "_Search"
    parameters: Array
    bounds: Array
    misfit: float = math.inf

    @property
    def unknowns(self) -> int:
        return int(np.count_nonzero(self.bounds[:, 0] < self.bounds[:, 1]))

    def holding(self, values: dict[int, float]) -> "_Trial":
        bounds = self.bounds.copy()
        for index, value in values.items():
            bounds[index] = value
        return replace(self, parameters=np.clip(self.parameters, *bounds.T), bounds=bounds)

    def optimized(self, blocks: Blocks) -> "_Trial":
        is_free = self.bounds[:, 0] < self.bounds[:, 1]

        def whole(free: Array) -> Array:
            parameters = self.parameters.copy()
            parameters[is_free] = free
            return parameters

        def objective(free: Array) -> tuple[float, Array]:
            try:
                deviance, gradient = self.search.evaluate(blocks, whole(free), is_free)
            except np.linalg.LinAlgError:
                return _SINGULAR, np.zeros(len(free))
            return deviance.value / blocks.count, gradient[is_free] / blocks.count

        # A step along a ridge may gain little, so it stops only at a tiny part of what one standard error gains.
        options = {"maxiter": 150, "ftol": 1e-5 / blocks.count, "gtol": 0.02 / blocks.count, "maxcor": 30}
        optimum = optimize.minimize(
            objective,
            self.parameters[is_free],
            jac=True,
            bounds=self.bounds[is_free],
            method="L-BFGS-B",
            options=options,
        )  # type: ignore[call-overload]
        return replace(self, parameters=whole(optimum.x), misfit=float(optimum.fun) * blocks.count)


class _Search:
    """For one choice of models. The survey's values have been divided by `scales`, one for each variable."""

    def __init__(self, survey: Survey, scales: Array, start: Optimum) -> None:
        assert survey.times is not None
        self.survey = survey
        self.shapes = start.shapes
        self.start = start
        self.units = np.outer(scales, scales)
        self.layout = sill_layout(start, scales)
        self.span = float(np.ptp(survey.times))
        revisits = survey.revisits()
        gaps = revisits if len(revisits) else np.diff(np.unique(survey.times))
        self.shortest = float(np.quantile(gaps, 0.1)) / self.span
        self.first_timescale = len(start.vector)
        self.nugget_timescale = self.first_timescale + len(self.shapes.models)
        self.share = self.nugget_timescale + 1

    def _range(self, name: str, structure: int = 0) -> Range:
        """Of the pace. An open lower bound stays below the upper one."""
        shortest, longest = self.shapes.constraints.range_of(name, structure) or (-math.inf, math.inf)
        if shortest == -math.inf:
            shortest = _SHORTEST * min(self.shortest * self.span, longest)
        slowest, fastest = (math.log1p(self.span / end) if end else _INSTANT for end in (longest, shortest))
        return slowest, fastest

    def _share_range(self) -> Range:
        """A timescale that is asked for holds for the whole nugget, unless rows of one place and time differ."""
        asked = self.shapes.constraints.range_of("nugget_timescale")
        survey = self.survey
        assert survey.times is not None
        if asked == (0, 0) or not len(survey.revisits()):
            return (1.0, 1.0) if asked and asked[1] else (0.0, 0.0)
        readings = np.unique(np.column_stack([survey.stations(), survey.variable, survey.times]), axis=0)
        return (1.0, 1.0) if asked and len(readings) == len(survey.values) else (0.0, 1.0)

    def first_trial(self, blocks: Blocks) -> _Trial:
        """The likeliest of some starts. Few pairs of one time give a poor variogram, so not all start from its fit."""
        lower, upper = self.shapes.bounds()
        structures = range(len(self.shapes.models))
        ranges = [*(self._range("timescale", index) for index in structures), self._range("nugget_timescale")]
        shape_ranges = zip(lower, np.maximum(lower, upper - 2 * STEP), strict=True)
        bounds = np.array([*shape_ranges, *ranges, self._share_range(), *self.layout.bounds()])
        shares = np.array([0.2, *(0.8 / len(structures) for _ in structures)])
        even = replace(self.layout, first=shares[:, None, None] * np.eye(len(self.units)))
        in_space = [(self.start.vector, self.layout), (self.shapes.moderate(self.start.vector), even)]
        scan = np.linspace(math.log1p(1 / self.shortest), math.log(2), _SCANNED)
        starts = [
            np.clip(np.array([*vector, *paces, min(paces), 0.5, *layout.start()]), *bounds.T)
            for vector, layout in in_space
            for paces in product(scan[:: len(structures)], repeat=len(structures))
        ]
        best = min(starts, key=lambda start: self.evaluate(blocks, start)[0].value)
        return _Trial(self, best, bounds)

    def evaluate(self, blocks: Blocks, parameters: Array, is_free: AnyArray | None = None) -> tuple[Deviance, Array]:
        """With the gradient, if it is told which parameters are free."""
        vector = parameters[: self.first_timescale]
        share = parameters[self.share]
        sills = self.layout.sills(parameters[self.share + 1 :])
        by_element: list[AnyArray] = [matrix.ravel()[blocks.variables] for matrix in sills]
        structures = self.shapes.structures(vector)
        # The nugget comes first among the sills, and last among the timescales.
        places = [self.nugget_timescale, *range(self.first_timescale, self.nugget_timescale)]
        lags = blocks.lags / self.span
        in_time: list[Array] = [np.exp(-lags * math.expm1(parameters[place]))[blocks.lag] for place in places]
        is_one_place = np.asarray(~blocks.distances.any(axis=0))
        in_space: list[AnyArray] = [is_one_place, *(model.at(list(blocks.distances)) for model in structures)]
        parts: list[AnyArray] = [space[blocks.distance] * time for space, time in zip(in_space, in_time, strict=True)]
        persisting: Array = parts[0]
        parts[0] = share * persisting + (1 - share) * blocks.is_one_row
        covariances = np.asarray(sum(sill * part for sill, part in zip(by_element, parts, strict=True)))
        is_variance = (blocks.is_one_row == 1) & (blocks.variables % (len(self.units) + 1) == 0)
        covariances[is_variance] += FLOOR * (1 + covariances[is_variance])
        deviance = blocks.deviance(covariances, is_free is not None)
        gradient = np.zeros(len(parameters))
        if is_free is None:
            return deviance, gradient
        slopes = [deviance.slope * sill for sill in by_element]
        for place, slope, part in zip(places, slopes, [share * persisting, *parts[1:]], strict=True):
            gradient[place] = -math.exp(parameters[place]) * ((slope * part) @ lags[blocks.lag])
        gradient[self.share] = slopes[0] @ (persisting - blocks.is_one_row)
        by_distance: list[AnyArray] = [
            np.bincount(blocks.distance, slope * time) for slope, time in zip(slopes, in_time, strict=True)
        ]
        for index in np.flatnonzero(is_free[: len(vector)]):
            moved = self.shapes.structures(vector + STEP * np.eye(len(vector))[index])
            for before, after, space, weights in zip(structures, moved, in_space[1:], by_distance[1:], strict=True):
                if after != before:
                    gradient[index] += weights @ (after.at(list(blocks.distances)) - space) / STEP
        sums = [np.bincount(blocks.variables, deviance.slope * part, sills[0].size) for part in parts]
        by_sill = np.reshape(sums, sills.shape)
        symmetric = (by_sill + by_sill.transpose(0, 2, 1)) / 2
        gradient[self.share + 1 :] = self.layout.gradient(parameters[self.share + 1 :], symmetric)
        return deviance, gradient

    def simpler_nuggets(self, trial: _Trial) -> Iterator[_Trial]:
        """One that is new in each row, one with a constant part, and one that decays as a whole."""
        if self.shapes.constraints.range_of("nugget_timescale") is None:
            yield trial.holding({self.share: 0.0, self.nugget_timescale: 0.0})
            if trial.bounds[self.share, 1]:
                # Where no share persists, the search has left its pace anywhere.
                parameters = trial.parameters.copy()
                parameters[self.share] = max(parameters[self.share], 0.5)
                yield replace(trial, parameters=parameters).holding({self.nugget_timescale: 0.0})
                yield trial.holding({self.share: 1.0})

    def simpler_structure(self, trial: _Trial, structure: int) -> Iterator[_Trial]:
        """A constant one or one without memory, if its timescale lies beyond the lags of the survey."""
        place = self.first_timescale + structure
        rate = math.expm1(trial.parameters[place])
        if self.shapes.constraints.range_of("timescale", structure) is None and not 1 < rate < 1 / self.shortest:
            yield trial.holding({place: 0.0 if rate <= 1 else _INSTANT})

    def _timescale(self, trial: _Trial, place: int, asked: Range | None) -> Timescale:
        """Rounded, unless that would leave the range which was asked for."""
        pace = trial.parameters[place]
        if pace in (0, _INSTANT):
            return 0.0 if pace else None
        length = self.span / math.expm1(pace)
        lower, upper = asked or (0, math.inf)
        if self.survey.time_kind == "numbers":
            return min(max(float(f"{length:.4g}"), lower), upper)
        return written_duration(round(min(max(rounded_duration(length), lower), upper)))

    def optimum(self, trial: _Trial, score: float) -> Optimum:
        asked = self.shapes.constraints.range_of
        timescales = tuple(
            self._timescale(trial, self.first_timescale + index, asked("timescale", index))
            for index in range(len(self.shapes.models))
        )
        share = float(trial.parameters[self.share])
        share = round(share) if min(share, 1 - share) < _LEAST_SHARE else share
        parts = ((share, self._timescale(trial, self.nugget_timescale, asked("nugget_timescale"))), (1 - share, 0.0))
        sills = self.layout.sills(trial.parameters[self.share + 1 :]) * self.units
        vector = trial.parameters[: self.first_timescale]
        nuggets = tuple(part for part in parts if part[0])
        return Optimum(self.shapes, vector, sills, trial.misfit, score, timescales, nuggets)


def most_likely_in_time(
    survey: Survey, places: Array, starts: Sequence[Optimum]
) -> tuple[list[Optimum], list[Optimum], Array]:
    """The fit from each start in space, the best first; its rivals with other nuggets; and its mean's coefficients.

    `places` are as for `Blocks`. The misfits are those of the values on which the models were compared.
    """
    ordinary = np.linalg.lstsq(survey.basis, survey.values)[0]
    residuals = survey.residuals()
    scales = np.sqrt(np.bincount(survey.variable, residuals**2) / np.bincount(survey.variable))
    units = scales[survey.variable]
    basis = survey.basis / units[:, None]
    # Terms of very different sizes would be lost in each other's rounding.
    sizes = np.linalg.norm(basis, axis=0)
    survey = replace(survey, values=residuals / units, basis=basis / sizes)
    with single_blas_thread():
        blocks = Blocks.of(survey, places, _MOST_COMPARED)
        trials = [_Search(survey, scales, start).first_trial(blocks).optimized(blocks) for start in starts]
        trials.sort(key=lambda trial: trial.misfit + 2 * trial.unknowns)
        best, rivals = _simplest(trials[0], blocks)
        # What the scaling took out of the deviance.
        taken = 2 * (blocks.count * np.log(units).mean() + np.log(sizes).sum())
        if blocks.count < len(residuals):
            most = _MOST_FITTED if survey.stations().max() < _MOST_STATIONS else _MOST_SCATTERED
            blocks = Blocks.of(survey, places, most)
            best = replace(best.optimized(blocks), misfit=best.misfit)
        coefficients = best.search.evaluate(blocks, best.parameters)[0].coefficients
    trials = [replace(trial, misfit=float(trial.misfit + taken)) for trial in (best, *trials[1:])]
    optima = [trial.search.optimum(trial, trial.misfit + 2 * trial.unknowns) for trial in trials]
    return optima, [rival.search.optimum(rival, rival.misfit) for rival in rivals], ordinary + coefficients / sizes


def _simplest(trial: _Trial, blocks: Blocks) -> tuple[_Trial, list[_Trial]]:
    """Without the parameters in time that do not earn their place by `_PRICE`, and its rivals with other nuggets."""

    def ranked(full: _Trial, simpler: Iterator[_Trial]) -> list[_Trial]:
        trials = [*(other.optimized(blocks) for other in simpler), full]
        return sorted(trials, key=lambda other: other.misfit + _PRICE * other.unknowns)

    trial, *others = ranked(trial, trial.search.simpler_nuggets(trial))
    rivals = [other for other in others if other.misfit <= trial.misfit + _AS_LIKELY]
    for structure in range(len(trial.search.shapes.models)):
        trial = ranked(trial, trial.search.simpler_structure(trial, structure))[0]
    return trial, rivals
