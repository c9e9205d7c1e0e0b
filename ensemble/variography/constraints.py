"""Parameters of a fit that are fixed or bounded."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.core.dates import is_duration, microseconds
from ensemble.core.errors import InputError, shown, suggest, within
from ensemble.core.parameters import not_negative, number, positive
from ensemble.numerics.arrays import Array

Range = tuple[float, float]  # the ends are equal for a fixed value, and infinite where there is no bound

LENGTHS = ("length", "cross_length", "vertical_length")
EXPONENTS = ("nu", "alpha")
TIMESCALES = ("timescale", "nugget_timescale")  # in microseconds, if they were given with a unit
_OF_A_STRUCTURE = ("variance", *LENGTHS, *EXPONENTS, "timescale")
_NAMES = ("nugget", "nugget_timescale", "angle", *_OF_A_STRUCTURE)
_KEY = re.compile(r"(?P<name>\D+?)_?(?P<structure>\d*)")
_SUM_WEIGHT = 1e5  # of the equation for the sill, against bins whose weights are at most 1
_BISECTIONS = 60  # these narrow the interval to rounding


@dataclass(frozen=True)
class Constraints:
    """`ranges` has names such as "length" for every structure, and "length2" for the second alone."""

    ranges: Mapping[str, Range] = field(default_factory=dict)
    # For each variable, whether its variances must sum to 1. A field of normal scores is rescaled to that.
    has_unit_sill: tuple[bool, ...] = ()

    def range_of(self, name: str, structure: int = 0) -> Range | None:
        """`structure` counts from 0."""
        return self.ranges.get(f"{name}{structure + 1}", self.ranges.get(name))

    def sill_limits(self, structures: int, variable: int, has_sill: bool) -> "SillLimits":
        ranges = [self.range_of("nugget"), *(self.range_of("variance", index) for index in range(structures))]
        lower, upper = np.transpose([ends or (0.0, math.inf) for ends in ranges])
        is_unit = has_sill and bool(self.has_unit_sill) and self.has_unit_sill[variable]
        return SillLimits(np.maximum(lower, 0.0), upper, 1.0 if is_unit else None)


@dataclass(frozen=True, eq=False)
class SillLimits:
    """For one variable: bounds on the nugget and on each structure's variance, and any `total` that they must have."""

    lower: Array
    upper: Array
    total: float | None

    @property
    def is_free(self) -> bool:
        return self.total is None and not self.lower.any() and bool(np.isinf(self.upper).all())

    @property
    def can_be_met(self) -> bool:
        return self.total is None or self.lower.sum() - 1e-9 <= self.total <= self.upper.sum() + 1e-9

    def nugget_alone(self) -> "SillLimits | None":
        """The limits of a model without structures, if they allow one."""
        limits = SillLimits(self.lower[:1], self.upper[:1], self.total)
        return limits if limits.can_be_met and limits.upper[0] > 0 and not self.lower[1:].any() else None

    def in_units_of(self, unit: float) -> "SillLimits":
        return SillLimits(self.lower / unit, self.upper / unit, self.total and self.total / unit)

    def solve(self, design: Array, target: Array) -> Array:
        """The variances within the limits that fit best, by least squares."""
        from scipy.optimize import lsq_linear, nnls

        if self.total is not None:
            design = np.vstack([design, np.full(design.shape[1], _SUM_WEIGHT)])
            target = np.append(target, _SUM_WEIGHT * self.total)
        variances = self.lower.copy()
        is_open = self.lower < self.upper
        if is_open.any():
            rest = target - design @ self.lower
            room = (self.upper - self.lower)[is_open]
            above = nnls(design[:, is_open], rest)[0]
            if (above > room).any():
                above = lsq_linear(design[:, is_open], rest, (0, room), "bvls", tol=1e-14).x
            variances[is_open] += above
        return variances

    def summing_to_total(self, variances: Array) -> Array:
        """Those variances, times the factor with which they have the total once they are clipped to the bounds."""
        assert self.total
        shares = np.maximum(variances / self.total, 1e-30)
        low = -100.0
        high = 100.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            met = np.clip(self.total * math.exp(middle) * shares, self.lower, self.upper)
            if met.sum() < self.total:
                low = middle
            else:
                high = middle
        return np.asarray(met)


def parameter_ranges(fix: object, bounds: object) -> dict[str, Range]:
    """From the arguments of `fit`."""
    ranges: dict[str, Range] = {}
    for argument, table in (("fix", fix), ("bounds", bounds)):
        if table is not None and not isinstance(table, Mapping):
            example = '{"nugget": 0}' if argument == "fix" else '{"length": (100, 500)}'
            raise InputError(f"is {shown(table)}. Give a dict, such as {example}.", argument)
        for written, value in (table or {}).items():
            with within(f"{argument}.{written}"):
                name, structure = split_key(str(written))
                if name + structure in ranges:
                    raise InputError("is given twice. Fix it or bound it, once.")
                ranges[name + structure] = _checked_range(name, (value, value) if argument == "fix" else value)
                if argument == "fix" and value is None:
                    raise InputError("is None. Give a number, or leave it out.")
    return ranges


def split_key(key: str) -> tuple[str, str]:
    """The parameter's name, and the number of its structure or ""."""
    parts = _KEY.fullmatch(key.strip().lower().replace("-", "_"))
    if not parts or parts["name"] not in _NAMES:
        raise InputError(f"is no parameter of a fit. {suggest(key, _NAMES)}")
    if parts["structure"] and parts["name"] not in _OF_A_STRUCTURE:
        raise InputError(f"is shared by all structures. Call it {parts['name']}.")
    return parts["name"], parts["structure"] and str(int(parts["structure"]))


def _length_of_time(value: Any) -> Any:
    if isinstance(value, str) and value == "inf":
        return math.inf
    return microseconds(value) if is_duration(value) else value


def _checked_range(name: str, ends: object) -> Range:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"is {shown(ends)}. Give the least and the greatest value, with None for an open side.")
    if name in TIMESCALES:
        ends = [_length_of_time(end) for end in ends]
        if ends[0] == ends[1] and ends[0] in (0, math.inf):
            return ends[0], ends[1]
    checks = {"angle": number, "nugget": not_negative, "variance": not_negative}
    check = checks.get(name, positive)
    is_open_below = ends[0] is None or (check is positive and ends[0] == 0 and ends[1] != 0)
    lower = -math.inf if is_open_below else check(ends[0])
    upper = math.inf if ends[1] is None or (ends[1] == math.inf and lower != math.inf) else check(ends[1])
    if lower > upper:
        raise InputError(f"is {shown(ends)}. Give the least value first.")
    return lower, upper
