"""Observations as intervals: from a table's limits and bounds, and back through a transform."""

import logging

import numpy as np

from ensemble.core.costs import MOST_DENSE_OBSERVATIONS
from ensemble.core.errors import InputError, shown
from ensemble.core.wording import counted
from ensemble.io.reading.tables import Table
from ensemble.io.reading.tables.cells import row_list
from ensemble.numerics.arrays import Array

log = logging.getLogger("ensemble")

# Under normal scores, a tie is drawn as an interval if it spans over 1 % of the probability. Rounding makes less.
LEAST_TIE = 0.01 + 1e-9
# Among too many observations for a dense solve, each interval takes an iterative one during set-up.
MOST_INTERVALS_AMONG_MANY = 1000


def bounds_in(table: Table) -> Array:
    """A row of lower and a row of upper bounds. They are equal for an exact value, and infinite on an open side.

    Where a row has both a value and bounds, the value counts. But if every row has a value, those in rows with bounds
    must be stand-ins, such as half a detection limit, and the bounds count.
    """
    blank = np.full(len(table.rows), np.nan)
    values, lower, upper = (table.values.get(role, blank) for role in ("value", "lower", "upper"))
    has_value = ~np.isnan(values)
    has_bounds = ~(np.isnan(lower) & np.isnan(upper))
    is_wrong = (lower > upper) | (values < lower) | (values > upper)
    if is_wrong.any():
        row = int(np.argmax(is_wrong))
        given = [role for role in ("lower", "value", "upper") if not np.isnan(table.values.get(role, blank)[row])]
        cells = ", ".join(f"{table.values[role][row]:g} in {shown(table.headers[role])}" for role in given)
        raise InputError(f"has {cells} in row {table.rows[row]}. Give them in rising order.", table.name)
    columns = np.array([np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)])
    is_exact = has_value & (table.sides == 0)
    has_both = is_exact & has_bounds & (columns[0] < columns[1])
    if has_both.any():
        is_exact &= ~(has_both & has_value.all())
        log.warning(
            "%s: took the %s in %s with both a value and bounds (%s). Leave the other empty to choose.",
            table.name,
            "bounds" if has_value.all() else "value",
            counted(int(has_both.sum()), "row"),
            row_list(table.rows[has_both].tolist()),
        )
    return np.where([is_exact | (table.sides > 0), is_exact | (table.sides < 0)], values, columns)


def first_guess(bounds: Array, deviation: float, mean_is_known: bool) -> Array:
    """A value inside each interval of the Gaussian field less its mean: as near to the middle of the field as fits."""
    lower, upper = bounds
    finite = bounds[np.isfinite(bounds)]
    margin = np.minimum(upper - lower, deviation) / 2
    centre = 0.0 if mean_is_known or not finite.size else np.median(finite)
    return np.asarray(np.clip(centre, lower + margin, upper - margin))


def are_affordable(bounds: Array) -> bool:
    intervals = int((bounds[0] < bounds[1]).sum())
    return len(bounds[0]) <= MOST_DENSE_OBSERVATIONS or intervals <= MOST_INTERVALS_AMONG_MANY


def in_words(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:g}"
    if lower == -np.inf:
        return f"<{upper:g}"
    if upper == np.inf:
        return f">{lower:g}"
    return f"{lower:g} to {upper:g}"
