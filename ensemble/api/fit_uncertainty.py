"""The standard errors and intervals of a fit's parameters, under the names that `fix` takes."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ensemble.core.dates import rounded_duration, written_duration
from ensemble.numerics.arrays import Array
from ensemble.variography.fitting import Candidate
from ensemble.variography.open_parameters import length_of
from ensemble.variography.shapes import exponent_of
from ensemble.variography.survey import Survey
from ensemble.variography.uncertainty import Uncertainty

# The share of a normal distribution within one standard deviation.
_ONE_DEVIATION = 0.6827
# A parameter that varies by less than this share is fixed, but for rounding.
_ROUNDING = 1e-6
# Points with less than this weight decide no quantile.
_LEAST_WEIGHT = 1e-6
# A nugget's interval reaches zero if its lower end is below this share of its upper one.
_NEARLY_ZERO = 0.02
_ANGLES = ("angle", "angle_about_y", "angle_about_x")


class FitErrors:
    def __init__(self, best: Candidate, survey: Survey, variables: Sequence[str]) -> None:
        self.uncertainty = Uncertainty(best.optimum, survey)
        self._variables = variables
        self._has_dates = survey.times is not None and survey.time_kind != "numbers"
        self._best = best
        self.fitted = dict(self._named(best))

    def _named(self, model: Candidate) -> Iterator[tuple[str, float]]:
        geometry = model.optimum.shapes.geometry
        terms = [(term, sills) for term, sills in model.terms if not term.is_nugget]
        for number, (term, sills) in enumerate(terms, start=1):
            suffix = str(number) if len(terms) > 1 else ""
            settings = term.settings()
            lengths = np.atleast_1d(settings["length"]).tolist()
            if len(lengths) > geometry.lengths:  # one fitted length serves both horizontal axes
                del lengths[1]
            for name, length in zip(geometry.length_names, lengths, strict=True):
                yield name + suffix, length
            if geometry.shared:  # a dip shears the structures, so each then has its own angles
                names = [name + suffix * geometry.is_tilted for name in _ANGLES]
                fitted = self._best.correlations[number - 1].angle
                yield from zip(names, _nearest_to(settings["angle"], fitted), strict=False)
            exponent = exponent_of(term.model)
            if exponent:
                yield exponent + suffix, settings[exponent]
            if term.timescale:
                yield f"timescale{suffix}", length_of(term.timescale)
            yield from self._of_matrix(f"variance{suffix}", sills)
        nuggets = [(term, sills) for term, sills in model.terms if term.is_nugget]
        yield from self._of_matrix("nugget", np.sum([sills for _, sills in nuggets], axis=0))
        if nuggets[0][0].timescale:
            yield "nugget_timescale", length_of(nuggets[0][0].timescale)

    def _of_matrix(self, name: str, sills: Array) -> Iterator[tuple[str, float]]:
        for pair in combinations_with_replacement(range(len(sills)), 2):
            of = ", ".join(dict.fromkeys(self._variables[index] for index in pair))
            yield f"{name}[{of}]" if len(sills) > 1 else name, float(sills[pair])

    @cached_property
    def _drawn(self) -> tuple[dict[str, Array], Array]:
        """The values of each parameter that is not fixed, and the weights of those."""
        self.uncertainty.check()
        sample = self.uncertainty.sample
        counts = sample.weights > _LEAST_WEIGHT
        rows = [dict(self._named(self.uncertainty.candidate(point))) for point in sample.points[counts]]
        is_whole = np.array([row.keys() == self.fitted.keys() for row in rows])  # a faint structure may be dropped
        columns = {name: np.array([row.get(name, np.nan) for row in rows])[is_whole] for name in self.fitted}
        sizes = {name: 180 if name.startswith("angle") else abs(values).max() for name, values in columns.items()}
        varying = {name: values for name, values in columns.items() if np.ptp(values) > _ROUNDING * sizes[name]}
        return varying, sample.weights[counts][is_whole]

    def standard_errors(self) -> dict[str, Any]:
        columns, weights = self._drawn
        distances = {name: np.abs(values - self.fitted[name]) for name, values in columns.items()}
        return {name: self.shown(name, _quantile(gaps, weights, _ONE_DEVIATION)) for name, gaps in distances.items()}

    def intervals(self, probability: float) -> dict[str, tuple[Any, Any]]:
        columns, weights = self._drawn
        tail = (1 - probability) / 2
        intervals = {}
        for name, values in columns.items():
            lower = _quantile(values, weights, tail)
            upper = _quantile(values, weights, 1 - tail)
            # Equal tails would never hold a nugget of zero. One that nearly reaches it takes it in.
            if name.startswith("nugget") and "," not in name and "time" not in name and self._may_be_zero(lower, upper):
                lower = 0.0
            intervals[name] = self.shown(name, lower), self.shown(name, upper)
        return intervals

    def _may_be_zero(self, lower: float, upper: float) -> bool:
        return lower < _NEARLY_ZERO * upper and not self.uncertainty.parameters.limits[0].lower[0]

    def shown(self, name: str, value: float) -> float | str:
        """A timescale among dates is a text, as in a model."""
        return written_duration(rounded_duration(max(value, 1))) if self._has_dates and "timescale" in name else value

    def phrases(self) -> list[str]:
        return [f"{_brief(error, 2)} for {name}" for name, error in self.standard_errors().items()]

    def lines(self) -> Iterator[str]:
        """A table."""
        errors = self.standard_errors()
        width = max(map(len, [*errors, "parameter"]))
        yield f"  {'parameter':{width}}{'fitted':>12}{'standard error':>16}   95 % interval"
        for name, ends in self.intervals(0.95).items():
            fitted = _brief(self.shown(name, self.fitted[name]), 4)
            interval = " to ".join(_brief(end, 3) for end in ends)
            yield f"  {name:{width}}{fitted:>12}{_brief(errors[name], 2):>16}   {interval}"


def _brief(value: float | str, digits: int) -> str:
    return value if isinstance(value, str) else f"{float(f'{value:.{digits}g}'):g}"


def _nearest_to(angles: Any, fitted: Any) -> list[float]:
    """The same axes, within a quarter turn of the fitted ones. A half turn about z reverses the other two angles."""
    first, *tilts = np.atleast_1d(angles).tolist()
    half_turns = round((first - np.atleast_1d(fitted)[0]) / 180)
    return [first - 180 * half_turns, *(tilt * (-1) ** (half_turns % 2) for tilt in tilts)]


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    return float(np.interp(share * weights.sum(), np.cumsum(weights[order]) - weights[order] / 2, values[order]))
