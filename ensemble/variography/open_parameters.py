"""The parameters that a fit leaves open, as one vector, with their bounds and their density before the data.

That density is flat in the logarithms of lengths, exponents, timescales and the sill, and in angles and partial
correlations. The shares of the sill have Jeffreys' density. The likelihood levels off for lengths and timescales beyond
the survey's extent, so there the density falls in proportion to them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ensemble.core.dates import microseconds
from ensemble.covariances.timescales import Timescale
from ensemble.numerics.arrays import Array
from ensemble.variography.constraints import LENGTHS, Range
from ensemble.variography.fitting import LEAST_SHARE, Optimum
from ensemble.variography.shapes import exponent_of
from ensemble.variography.survey import Survey

# A structure's variance lies within these multiples of the fitted sill. The least keeps it among the terms.
_VARIANCES = (100 * LEAST_SHARE, 1e5)
# The survey's extent, in the longest lags of its variogram.
_EXTENT = 3.0
_STEEPEST = 10.0  # slope of the layers, in the units of the lags
# Timescales lie between this share of the shortest usual lag, and so many spans of the survey.
_TIMESCALES = (0.1, 30.0)
_STRONGEST = 1 - 1e-6  # correlation


@dataclass(frozen=True)
class _Entry:
    kind: str
    place: tuple[int, ...]
    start: float
    lower: float
    upper: float


class OpenParameters:
    """Structures that the fit has dropped stay out, and terms that it has made constant or instant in time stay so."""

    def __init__(self, fitted: Optimum, survey: Survey) -> None:
        self.fitted = fitted
        self.totals = fitted.sills.sum(axis=0).diagonal()
        self.variances = fitted.sills.diagonal(axis1=1, axis2=2)
        self.limits = [fitted.shapes.sill_limits(variable) for variable in range(len(self.totals))]
        self.is_kept = np.append(True, (self.variances[1:] > LEAST_SHARE * self.totals).any(axis=1))
        self.is_open = np.transpose([limit.lower < limit.upper for limit in self.limits]) & self.is_kept[:, None]
        # Where the variances must have a sum, the largest open one makes it up.
        self.remainders = {
            variable: int(np.argmax(np.where(self.is_open[:, variable], self.variances[:, variable], -1)))
            for variable, limit in enumerate(self.limits)
            if limit.total and self.is_open[:, variable].any()
        }
        self.span = 0.0 if survey.times is None else float(np.ptp(survey.times))
        self.entries = [*self._shapes(), *self._variances(), *self._correlations(), *self._in_time(survey)]
        self.start, self.lower, self.upper = (
            np.array([getattr(entry, end) for entry in self.entries]) for end in ("start", "lower", "upper")
        )

    def _first_lengths(self) -> list[int]:
        """Where each structure starts in the vector of shapes."""
        shapes = self.fitted.shapes
        sizes = [shapes.geometry.lengths + bool(exponent_of(model)) for model in shapes.models]
        return [shapes.geometry.shared + sum(sizes[:index]) for index in range(len(sizes))]

    def _shapes(self) -> Iterator[_Entry]:
        shapes = self.fitted.shapes
        geometry = shapes.geometry
        kinds = dict.fromkeys(range(geometry.shared), "slope") | dict.fromkeys(range(geometry.angles), "angle")
        for model, first, is_kept in zip(shapes.models, self._first_lengths(), self.is_kept[1:], strict=True):
            if is_kept:  # a power variogram's first length says the same as its variance
                kinds |= dict.fromkeys(range(first + (model == "power"), first + geometry.lengths), "length")
                kinds |= {first + geometry.lengths: "exponent"} if exponent_of(model) else {}
        lower, upper = shapes.bounds()
        for index, kind in kinds.items():
            ends = np.clip([lower[index], upper[index]], -_STEEPEST, _STEEPEST) if kind == "slope" else None
            least, greatest = (lower[index], upper[index]) if ends is None else ends
            if least < greatest:
                yield _Entry(kind, (index,), self.fitted.vector[index], least, greatest)

    def _variances(self) -> Iterator[_Entry]:
        """A nugget may well be zero, so it is moved by its root. The others are moved by their logarithms."""
        for term, variable in np.argwhere(self.is_open).tolist():
            if self.remainders.get(variable) == term:
                continue
            limit = self.limits[variable]
            shares = np.array([self.variances[term, variable], limit.lower[term], limit.upper[term]])
            shares = np.minimum(shares / self.totals[variable], 1.0 if limit.total else _VARIANCES[1])
            if term:
                least = min(_VARIANCES[0], shares[2] / 10)
                yield _Entry("variance", (term, variable), *np.log(np.maximum(shares, least)))
            else:  # at zero the slope vanishes, and the search for the mode could not move
                yield _Entry("nugget", (term, variable), *np.sqrt(np.maximum(shares, [1e-3, 0, 0])))

    def _correlations(self) -> Iterator[_Entry]:
        for term in np.flatnonzero(self.is_kept & (self.is_open | (self.variances > 0)).all(axis=1)):
            deviations = np.sqrt(np.maximum(self.variances[term], 1e-12 * self.totals))
            correlations = 0.9 * self.fitted.sills[term] / np.outer(deviations, deviations)
            np.fill_diagonal(correlations, 1.0)
            factor = np.linalg.cholesky(correlations)
            for column, row in combinations(range(len(factor)), 2):
                partial = factor[row, column] / np.linalg.norm(factor[row, column:])
                yield _Entry("correlation", (int(term), row, column), partial, -_STRONGEST, _STRONGEST)

    def _in_time(self, survey: Survey) -> Iterator[_Entry]:
        if survey.times is None:
            return
        revisits = survey.revisits()
        shortest = float(np.quantile(revisits if len(revisits) else np.diff(np.unique(survey.times)), 0.1))
        usual = _TIMESCALES[0] * shortest, _TIMESCALES[1] * self.span
        asked = self.fitted.shapes.constraints.range_of
        ranges = [asked("nugget_timescale"), *(asked("timescale", index) for index in range(len(self.is_kept) - 1))]
        has_nugget = bool(self.is_open[0].any() or self.variances[0].any())
        for term, timescale in enumerate([self.fitted.nuggets[0][1], *self.fitted.timescales]):
            if timescale and self.is_kept[term] and (term or has_nugget):
                length = length_of(timescale)
                least, greatest = _within(ranges[term], (min(usual[0], length / 2), max(usual[1], 2 * length)))
                if least < greatest:
                    yield _Entry("timescale", (term,), math.log(length), math.log(least), math.log(greatest))
        if len(self.fitted.nuggets) > 1 and has_nugget:
            yield _Entry("share", (), self.fitted.nuggets[0][0], 0.0, 1.0)

    @property
    def _holds_axes(self) -> bool:
        """Whether the user's limits tell the two horizontal lengths apart."""
        shapes = self.fitted.shapes
        is_limited = any(key.startswith((*LENGTHS[:2], "angle")) for key in shapes.constraints.ranges)
        return shapes.geometry.is_turned and is_limited

    def around(self, mode: Array) -> tuple[Array, Array]:
        """Bounds that hold each ellipse once. A quarter turn is the same as swapping two lengths, if those are free."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        half = math.pi / (2 if self._holds_axes else 4)
        for index, entry in enumerate(self.entries):
            if entry.kind == "angle" and entry.upper - entry.lower > 2 * half:
                lower[index] = np.clip(mode[index] - half, entry.lower, entry.upper - 2 * half)
                upper[index] = lower[index] + 2 * half
        return lower, upper

    def model(self, point: Array) -> Optimum:
        """Its timescales are numbers, in the units of the survey's times."""
        fitted = self.fitted
        vector = fitted.vector.copy()
        variances = self.variances * self.is_kept[:, None]
        factors = np.tile(np.eye(len(self.totals)), (len(variances), 1, 1))
        timescales: list[Timescale] = [fitted.nuggets[0][1], *fitted.timescales]
        shares = [share for share, _ in fitted.nuggets]
        for entry, value in zip(self.entries, point.tolist(), strict=True):
            if entry.kind in ("nugget", "variance"):
                share = value**2 if entry.kind == "nugget" else math.exp(value)
                variances[entry.place] = share * self.totals[entry.place[1]]
            elif entry.kind == "correlation":
                term, row, _ = entry.place
                factors[entry.place] = value * factors[term, row, row]
                factors[term, row, row] *= math.sqrt(1 - value**2)
            elif entry.kind == "timescale":
                timescales[entry.place[0]] = math.exp(value)
            elif entry.kind == "share":
                shares = [value, 1 - value]
            else:
                vector[entry.place] = value
        for variable, term in self.remainders.items():
            variances[term, variable] = 0.0
            variances[term, variable] = max((self.limits[variable].total or 0.0) - variances[:, variable].sum(), 0.0)
        factors *= np.sqrt(variances)[:, :, None]
        nuggets = tuple(zip(shares, [timescales[0], 0.0], strict=False))
        sills = factors @ factors.transpose(0, 2, 1)
        return replace(fitted, vector=vector, sills=sills, timescales=tuple(timescales[1:]), nuggets=nuggets)

    def is_allowed(self, model: Optimum) -> bool:
        """Whether it keeps to what the bounds of single parameters cannot say: sums, and the structures' order."""
        for variable, term in self.remainders.items():
            limit = self.limits[variable]
            least = max(limit.lower[term], _VARIANCES[0] if term else 0.0)
            if not least < model.sills[term, variable, variable] <= limit.upper[term]:
                return False
        for first in np.compress(self.is_kept[1:], self._first_lengths()) if self._holds_axes else ():
            # A model names its longer length first, which would give the limits to the wrong ones.
            if len({item.vector[first] >= item.vector[first + 1] for item in (model, self.fitted)}) > 1:
                return False
        return self._order(model) == self._order(self.fitted)

    def _order(self, model: Optimum) -> list[int]:
        shapes = model.shapes
        sizes = {
            index: math.inf if name == "power" else model.vector[first : first + shapes.geometry.lengths].sum()
            for index, (name, first) in enumerate(zip(shapes.models, self._first_lengths(), strict=True))
            if self.is_kept[index + 1]
        }
        return sorted(sizes, key=sizes.__getitem__)

    def log_prior(self, point: Array, model: Optimum) -> float:
        variances = model.sills.diagonal(axis1=1, axis2=2)
        shares = variances / np.maximum(variances.sum(axis=0), 1e-300)
        total = 0.0
        for entry, value in zip(self.entries, point.tolist(), strict=True):
            if entry.kind == "length":
                total -= math.log1p(math.exp(value) / _EXTENT)
            elif entry.kind == "timescale":
                total -= math.log1p(math.exp(value) / self.span)
            elif entry.kind == "slope":
                total -= math.log1p(value**2)
            elif entry.kind == "variance":
                total += math.log(shares[entry.place]) / 2
            elif entry.kind == "nugget":
                total -= math.log(max(variances[:, entry.place[1]].sum() / self.totals[entry.place[1]], 1e-300)) / 2
        return total - sum(math.log(max(shares[term, at], _VARIANCES[0])) / 2 for at, term in self.remainders.items())


def length_of(timescale: float | str) -> float:
    return microseconds(timescale) if isinstance(timescale, str) else timescale


def _within(asked: Range | None, usual: Range) -> Range:
    least, greatest = asked or (-math.inf, math.inf)
    return least if least > 0 else usual[0], greatest if greatest < math.inf else usual[1]
