"""What the data leave uncertain in a fitted model's parameters: their density, given the data.

It is the restricted likelihood times the weak prior of `open_parameters`, whichever way the model was fitted. The bins
of a variogram are so strongly correlated that its misfit says little about the error.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ensemble.core.dates import written_duration
from ensemble.core.errors import InputError
from ensemble.core.machine import single_blas_thread
from ensemble.core.progress import activity
from ensemble.covariances.radial import Radial
from ensemble.covariances.timescales import Timescale
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.bessel import matern_by_spline
from ensemble.numerics.importance import WeightedPoints, mode_of, spread_at
from ensemble.variography.blocks import MOST_EXACT, Blocks
from ensemble.variography.fitting import Candidate, Optimum
from ensemble.variography.likelihood import FLOOR
from ensemble.variography.open_parameters import OpenParameters
from ensemble.variography.survey import Survey, in_time

# Of more values, the likelihood takes about this many, which widens the intervals.
MOST_VALUES = 5000
MOST_PARAMETERS = 16
# The points are to be worth this many draws, or the second count if the likelihood is taken in blocks.
_AIM = 300
_AIM_IN_BLOCKS = 120
# Each draw that is asked for takes so many of those, and each of those may take so many proposals for each parameter.
_FOR_EACH_DRAW = 3
_PROPOSALS = 4
_MOST_AIM = 3000
# With points worth fewer draws than this, the ends of an interval would be chance.
_LEAST_WORTH = 30
# Up to this many parameters, an exact likelihood gives the answer in a second or two.
_MOST_QUICK = 6


class Uncertainty:
    """Nothing is computed before it is asked for."""

    def __init__(self, fitted: Optimum, survey: Survey) -> None:
        self.parameters = OpenParameters(fitted, survey)
        self.survey = survey

    @property
    def is_quick(self) -> bool:
        is_small = len(self.survey.values) <= MOST_EXACT and len(self.parameters.entries) <= _MOST_QUICK
        return is_small or "sample" in vars(self)

    @cached_property
    def _scales(self) -> Array:
        survey = self.survey
        return np.sqrt(np.bincount(survey.variable, survey.residuals() ** 2) / np.bincount(survey.variable))

    @cached_property
    def _blocks(self) -> Blocks:
        survey = self.survey
        places = survey.isotropic(self.parameters.fitted.terms)
        units = self._scales[survey.variable]
        basis = survey.basis / units[:, None]
        times = np.zeros(len(units)) if survey.times is None else survey.times
        values = survey.residuals() / units
        scaled = replace(survey, values=values, basis=basis / np.linalg.norm(basis, axis=0), times=times)
        return Blocks.of(scaled, places, MOST_VALUES)

    @cached_property
    def _site(self) -> Points:
        return Points(*np.unique(self.survey.positions, axis=0).T)

    def _log_likelihood(self, model: Optimum) -> float:
        blocks = self._blocks
        sills = (model.sills / np.outer(self._scales, self._scales)).reshape(len(model.sills), -1)

        def times_sill(term: int, values: Array, timescale: Timescale = None) -> Array:
            decayed = values if timescale is None else values * in_time(blocks.lags, timescale)[blocks.lag]
            return np.asarray(decayed * (sills[term, blocks.variables] if sills.shape[1] > 1 else sills[term, 0]))

        covariances = np.zeros(len(blocks.distance))
        for share, timescale in model.nuggets:
            if self.survey.times is None or timescale == 0:
                covariances += times_sill(0, share * blocks.is_one_row)
            else:
                at_one_place = np.where(blocks.distances.any(axis=0), 0.0, share)
                covariances += times_sill(0, at_one_place[blocks.distance], timescale)
        structures = model.shapes.structures(model.vector)
        for term, structure in enumerate(structures, start=1):
            if sills[term].any():
                timescale = model.timescales[term - 1] if model.timescales else None
                covariances += times_sill(term, self._in_space(structure)[blocks.distance], timescale)
        covariances[self._variances] += FLOOR + 1e-12 * covariances[self._variances]
        try:
            return -blocks.deviance(covariances, has_slope=False).value / 2
        except np.linalg.LinAlgError:
            return -math.inf

    def _in_space(self, structure: Radial) -> Array:
        """At the distinct lags."""
        lags = self._blocks.distances
        if structure.model == "matern":
            nu = dict(structure)["nu"]
            return matern_by_spline(nu, math.sqrt(2 * nu) * np.linalg.norm(structure.scaling(len(lags)) @ lags, axis=0))
        return (structure if structure.has_sill else structure.across(self._site)).at(list(lags))

    @cached_property
    def _variances(self) -> AnyArray:
        """Which elements are on the diagonal."""
        blocks = self._blocks
        return np.flatnonzero((blocks.is_one_row == 1) & (blocks.variables % (len(self._scales) + 1) == 0))

    def _log_density(self, point: Array) -> float:
        model = self.parameters.model(point)
        return self._log_likelihood(model) + self.parameters.log_prior(point, model)

    def _allowed_log_density(self, point: Array) -> float:
        lower, upper = self._bounds
        is_inside = (lower <= point).all() and (point <= upper).all()
        is_allowed = is_inside and self.parameters.is_allowed(self.parameters.model(point))
        return self._log_density(point) if is_allowed else -math.inf

    @cached_property
    def _mode(self) -> Array:
        parameters = self.parameters
        mode = mode_of(self._log_density, parameters.start, parameters.lower, parameters.upper)
        is_allowed = parameters.is_allowed(parameters.model(mode))
        return mode if is_allowed else np.clip(parameters.start, parameters.lower, parameters.upper)

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self.parameters.around(self._mode)

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        return self._mode, spread_at(self._log_density, self._mode, *self._bounds)

    def _grown(self, sample: WeightedPoints, chance: np.random.Generator, aim: float) -> WeightedPoints:
        most = round(_PROPOSALS * aim * len(self.parameters.entries))
        with single_blas_thread(), activity("Finding the uncertainty of the fit"):
            return sample.grown(self._allowed_log_density, self._start, chance, aim, most)

    @cached_property
    def sample(self) -> WeightedPoints:
        """It is the same for every seed, so a fit has one set of standard errors."""
        size = len(self.parameters.entries)
        if not size:
            return WeightedPoints(np.zeros((1, 0)), np.zeros(1), (), np.ones(1))
        aim = _AIM if len(self.survey.values) <= MOST_EXACT else _AIM_IN_BLOCKS
        return self._grown(WeightedPoints.none(size), np.random.default_rng(0), aim)

    def check(self) -> None:
        size = len(self.parameters.entries)
        if not self.parameters.is_kept[1:].any():
            raise InputError(
                "The fit is a nugget alone, so it has no structure whose uncertainty could be found. Try a shorter "
                'cutoff, or keep the structure with a lower bound, as in bounds={"variance": (0.01, None)}.'
            )
        if size > MOST_PARAMETERS or (size and self.sample.effective_count < _LEAST_WORTH):
            is_too_many = size > MOST_PARAMETERS
            cause = f"more than {MOST_PARAMETERS} are not built" if is_too_many else "the data hold them too loosely"
            raise InputError(
                f"The uncertainty of the fit's {size} free parameters cannot be found, as {cause}. Fix some, or fit "
                "fewer structures or variables."
            )

    def candidate(self, point: Array) -> Candidate:
        model = self.parameters.model(point)
        if self.survey.time_kind == "numbers" or self.survey.times is None:
            return Candidate.of(model)
        nuggets = tuple((share, _written(timescale)) for share, timescale in model.nuggets)
        return Candidate.of(replace(model, timescales=tuple(map(_written, model.timescales)), nuggets=nuggets))

    def draws(self, count: int, seed: int | None) -> list[Candidate]:
        self.check()
        chance = np.random.default_rng(None if seed is None else [1, seed])
        sample = self.sample
        if self.parameters.entries:
            sample = self._grown(sample, chance, min(_FOR_EACH_DRAW * count, _MOST_AIM))
        return [self.candidate(point) for point in sample.resampled(count, chance)]


def _written(timescale: Timescale) -> Timescale:
    """To the second, where it is of minutes or more."""
    if not timescale or isinstance(timescale, str):
        return timescale
    return written_duration(max(1, int(round(timescale, -6 if timescale > 1e8 else 0))))
