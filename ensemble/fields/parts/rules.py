"""Truncation rules: which Gaussian field tells which facies apart, and where it is cut.

The first field is cut into groups, the second cuts each group further, and so on. Each facies is thus a box in the
space of the Gaussian values. The fields are independent, so a box's probability is the product of its sides', and each
cut follows in closed form from the proportions at its own place.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.core.errors import InputError, shown, suggest
from ensemble.core.wording import counted, listed
from ensemble.numerics.arrays import Array

# The code of a facies, or a tuple of rules in the order of the Gaussian values.
Rule = Any


class Side(NamedTuple):
    """Where a facies lies along one Gaussian field, in standard deviations. None is an open end."""

    field: int
    lower: Array | None
    upper: Array | None


def folded(name: object) -> str:
    return str(name).strip().casefold()


def checked_rule(given: Any, names: Sequence[str], fields: int) -> Rule:
    if given is None and fields > 1:
        raise InputError(
            f"is missing, but there are {fields} covariances. Say which facies the first field groups together, as in "
            f"{[[names[0]], list(names[1:])]}."
        )
    if given is None:
        return tuple(range(len(names)))
    if not isinstance(given, list | tuple):
        raise InputError(f"is {shown(given)}. Give a list of groups, as in {[[names[0]], list(names[1:])]}.")
    rule = _with_codes(given, names, 0)
    codes = list(codes_in(rule))
    for code, name in enumerate(names):
        if code not in codes:
            raise InputError(
                f"does not name the facies {shown(name)}. Add it to a group, or take it out of proportions."
            )
        if codes.count(code) > 1:
            raise InputError(f"names {shown(name)} twice. Give each facies one place.")
    used = set(_fields_that_cut(rule, 0))
    if max(used) >= fields:
        raise InputError(
            f"needs {max(used) + 1} Gaussian fields, one for each depth of its lists, but there "
            f"{'is' if fields == 1 else 'are'} {counted(fields, 'covariance')}. Give another, or a flatter list."
        )
    if _depth(rule) < fields:
        idle = listed([str(number + 1) for number in range(_depth(rule), fields)])
        raise InputError(f"has no use for covariance {idle}. Put facies into groups, or give fewer covariances.")
    return rule


def _with_codes(given: Any, names: Sequence[str], depth: int) -> Rule:
    if isinstance(given, list | tuple):
        if not given or depth > len(names):
            raise InputError("has a group without a facies. Remove it.")
        return tuple(_with_codes(entry, names, depth + 1) for entry in given)
    known = [folded(name) for name in names]
    if folded(given) not in known:
        raise InputError(f"names {shown(given)}, which has no proportion. {suggest(str(given), names)}")
    return known.index(folded(given))


def codes_in(rule: Rule) -> Iterator[int]:
    if isinstance(rule, int):
        yield rule
    else:
        for group in rule:
            yield from codes_in(group)


def _depth(rule: Rule) -> int:
    return 0 if isinstance(rule, int) else 1 + max(map(_depth, rule))


def _fields_that_cut(rule: Rule, field: int) -> Iterator[int]:
    if not isinstance(rule, int):
        if len(rule) > 1:
            yield field
        for group in rule:
            yield from _fields_that_cut(group, field + 1)


def boxes(rule: Rule, shares: Sequence[Array], field: int = 0) -> dict[int, list[Side]]:
    """The sides of each facies, in the order of the rule, at the places where the facies have these shares."""
    from scipy.special import ndtri

    if isinstance(rule, int):
        return {rule: []}
    running = []
    total = np.zeros(())
    for group in rule:
        total = total + sum(shares[code] for code in codes_in(group))
        running.append(total)
    cuts = [ndtri(below / np.where(total > 0, total, 1.0)) for below in running[:-1]]
    sides: dict[int, list[Side]] = {}
    for group, lower, upper in zip(rule, [None, *cuts], [*cuts, None], strict=True):
        of_group = [Side(field, lower, upper)] if cuts else []
        sides |= {code: [*of_group, *inner] for code, inner in boxes(group, shares, field + 1).items()}
    return sides


def as_names(rule: Rule, names: Sequence[str]) -> Any:
    return names[rule] if isinstance(rule, int) else [as_names(group, names) for group in rule]
