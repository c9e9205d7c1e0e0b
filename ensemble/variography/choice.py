"""Choosing among fitted models by cross-validation.

A variogram says little about the shortest distances, on which kriging depends most. A Gaussian model may fit its bins
best, and still be far too sure of itself between close observations.

So the candidate is chosen that cross-validation rejects least often, by observation and by well. Among equals the best
by Akaike's criterion stays, unless another's mean log predictive density is clearly higher, or higher at all if both
are rejected.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ensemble.core.errors import InputError
from ensemble.numerics.arrays import Array
from ensemble.variography.cross_validation import cross_validate
from ensemble.variography.fitting import Candidate
from ensemble.variography.survey import Survey

# Each candidate predicts about this many observations. Of more, it kriges each from its nearest only.
_MOST_PREDICTED = 2000
# A model that fits the variogram worse must predict better by this many standard errors.
_CLEARLY = 2.0


@dataclass(frozen=True, eq=False)
class _Trial:
    candidate: Candidate
    rejections: int  # by leaving out observations, and wells
    losses: Array  # for each observation, minus twice the log density that the others give it; NaN if not predicted

    def is_clearly_better_than(self, other: "_Trial") -> bool:
        if self.rejections != other.rejections:
            return self.rejections < other.rejections
        gains = other.losses - self.losses
        gains = gains[np.isfinite(gains)]
        if len(gains) < 2:
            return False
        # Among rejected models, a few huge errors widen the standard error, but still count.
        margin = 0.0 if self.rejections else _CLEARLY * gains.std(ddof=1) / math.sqrt(len(gains))
        return bool(gains.mean() > margin)


def best_first(survey: Survey, candidates: Sequence[Candidate]) -> list[Candidate]:
    """`candidates` come in the order of their fit. They keep it, but for the one that cross-validation prefers."""
    trials = [_try(survey, candidate) for candidate in candidates]
    best = trials[0]
    for trial in trials[1:]:
        if trial.is_clearly_better_than(best):
            best = trial
    return [best.candidate, *(trial.candidate for trial in trials if trial is not best)]


def _try(survey: Survey, candidate: Candidate) -> _Trial:
    names = [str(variable) for variable in range(survey.variables)]
    survey = survey.with_means_for(candidate.terms)
    rejections = 0
    losses = np.full(len(survey.values), np.nan)
    for leave_out in ("observation", "well"):
        with suppress(InputError):  # there are no wells, or too few observations to estimate the trend without one
            results = cross_validate(
                survey, candidate.terms, leave_out, names=names, most=_MOST_PREDICTED, most_global=_MOST_PREDICTED
            )
            if results.attributes["verdict"] == "does not suit":
                rejections += 1
            if leave_out == "observation":
                variances = results.variables["variance"].values
                losses = np.log(variances) + results.variables["standardized_error"].values ** 2
    return _Trial(candidate, rejections, losses)
