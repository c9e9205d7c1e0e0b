"""Codes that stand for no value: those that the user declares, and those that a column seems to hold."""

from collections.abc import Iterator

import numpy as np

from ensemble.core.errors import shown
from ensemble.core.parameters import number, several
from ensemble.io.reading.tables.cells import COMMA, POINT, readings, row_list
from ensemble.io.reading.tables.columns import USUAL_CODES, Table
from ensemble.numerics.arrays import AnyArray, Array

_MOST_CODES = 3  # in one column
_FEWEST_OTHERS = 5  # distinct values, against which a code can stand out
_TAIL = 10  # the distinct values above a code that show how densely measurements lie there
_STANDS_OUT = 3.0  # a gap or a count must be this many times the usual one
_NINES = (999, 9999, 99999, 999999, 999.9, 9999.9, 999.99, 9999.99, 999.25)


def missing_codes(value: object) -> tuple[float | str, ...]:
    """A check for numbers and words. A number may be written as text, as it is on the command line."""
    return several(_code)(value)


def _code(value: object) -> float | str:
    if not isinstance(value, str):
        return number(value)
    options = readings(value.strip())
    if not options:
        return value
    return number(options[POINT if POINT in options else COMMA])


def undeclared_codes(table: Table) -> Iterator[str]:
    """Warnings of values and covariates that stand apart from the rest, as a code for "no value" does."""
    for role, values in table.values.items():
        if role != "value" and not role.startswith("covariate"):
            continue
        header = shown(table.headers[role])
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        low = _count_low_codes(distinct, counts)
        suspects = dict.fromkeys(distinct[:low], f"far below the other values, which start at {distinct[low]:g}")
        if _ends_in_code(distinct[low:], counts[low:]):
            suspects[distinct[-1]] = f"far above the other values, which end at {distinct[-2]:g}"
        for code, where in suspects.items():
            if not any(f"read {code:g} in {header}" in note for note in table.notes):
                yield (
                    f"{table.name}: {header} is {code:g} in {row_list(table.rows[values == code].tolist())}, {where}. "
                    "It is used as a measurement. If it stands for no value, give it as a missing code: "
                    f"missing = [{code:g}], or --missing={code:g} for a fit."
                )


def _count_low_codes(distinct: Array, counts: AnyArray) -> int:
    lowest = range(min(_MOST_CODES, len(distinct) - 1))
    return max((index + 1 for index in lowest if _starts_with_code(distinct[index:], counts[index:])), default=0)


def _starts_with_code(distinct: Array, counts: AnyArray) -> bool:
    code = distinct[0]
    rest = distinct[1:]
    if code in USUAL_CODES and code < 2 * min(rest[0], 0):
        return True
    if counts[0] == 1 or len(rest) < _FEWEST_OTHERS:
        return False
    gap = rest[0] - code
    if gap > _STANDS_OUT * np.ptp(rest):
        return True
    is_heaped = counts[0] > _STANDS_OUT * np.median(counts[1 : 1 + _TAIL])
    if code >= 0:  # zeros and detection limits are heaped too, but lie next to the other values
        return bool(is_heaped and gap > np.ptp(rest) / 2)
    is_apart = gap > _STANDS_OUT * np.median(np.diff(rest[:_TAIL]))
    if rest[0] < 0:  # the tail of any distribution has gaps, and rounding repeats values there
        is_spike = code == round(code) and counts[0] > _STANDS_OUT * counts[1 : 1 + _FEWEST_OTHERS].max()
        return bool((is_apart and is_heaped) or is_spike)
    return bool(is_apart or is_heaped or -code > rest[0] > 0)


def _ends_in_code(distinct: Array, counts: AnyArray) -> bool:
    if len(distinct) <= _FEWEST_OTHERS or counts[-1] == 1:
        return False
    return bool(distinct[-1] in _NINES and distinct[-1] > 2 * distinct[-2])
