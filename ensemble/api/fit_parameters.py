"""Checking that the parameters which a user fixes or bounds belong to the models that are fitted."""

import math
from collections.abc import Mapping
from typing import Any

from ensemble.core.dates import Kind, is_duration
from ensemble.core.errors import InputError, shown, within
from ensemble.variography.analysis import Plan
from ensemble.variography.constraints import EXPONENTS, TIMESCALES, Range, split_key
from ensemble.variography.shapes import FITTED_MODELS, exponent_of

Choices = tuple[tuple[str, ...], ...]


def with_exponents(choices: Choices, ranges: Mapping[str, Range]) -> Choices:
    """Those that have the exponent which the user speaks of, or all if none has."""
    wanted = {split_key(key)[0] for key in ranges} & set(EXPONENTS)
    return tuple(models for models in choices if wanted <= set(map(exponent_of, models))) or choices


def check_constraints(plan: Plan, axes: int, variables: int) -> None:
    models = plan.choices[0]
    is_turned = plan.is_anisotropic and axes == (3 if plan.is_layered else 2)
    for key, (lower, upper) in plan.constraints.ranges.items():
        name, structure = split_key(key)
        with within(f"{'fix' if lower == upper else 'bounds'}.{key}"):
            if structure and not 1 <= int(structure) <= len(models):
                raise InputError(f"names structure {structure}, but the fit has {len(models)}. Count them from 1.")
            concerned = [models[int(structure) - 1]] if structure else list(models)
            if name in EXPONENTS:
                _check_exponent(name, concerned, (lower, upper))
            if name in ("angle", "cross_length") and not is_turned:
                raise InputError("belongs to an anisotropic fit in x and y. Ask for one, or leave it out.")
            if name == "vertical_length" and not plan.is_layered:
                raise InputError("is fitted only in 3-d, or in an anisotropic section. Give length.")
            if name in ("variance", "length") and "power" in concerned:
                raise InputError("is no parameter of its own in a power variogram. Leave it out.")
            if name == "variance" and upper == 0:
                raise InputError("is 0, which leaves no structure. Give more, or fit fewer structures.")
    for variable in range(variables):
        if not plan.constraints.sill_limits(len(models), variable, "power" not in models).can_be_met:
            raise InputError(
                "The nugget and the variances of normal scores must sum to 1, but those that are fixed or bounded "
                "cannot. Leave one of them free, and keep the others below 1."
            )


def check_timescales(fix: Mapping[str, Any], bounds: Mapping[str, Any], kind: Kind | None) -> None:
    """That those which the user gives have a unit if the times have one, and only then."""
    ends = [(f"fix.{key}", key, value) for key, value in fix.items()]
    ends += [(f"bounds.{key}", key, end) for key, both in bounds.items() for end in both]
    for where, key, end in ends:
        if split_key(key)[0] not in TIMESCALES:
            continue
        if kind is None:
            raise InputError("belongs to a fit in time. Give time=True (--time auto), or leave it out.", where)
        is_plain = not is_duration(end) or end == "inf"
        if not (is_plain and end in (None, 0, math.inf, "inf")) and is_plain != (kind == "numbers"):
            way_out = "Give a number too" if kind == "numbers" else 'Give it a unit, as in "6h" or "3d"'
            raise InputError(f"has {shown(end)}, but the times are {kind}. {way_out}.", where)


def _check_exponent(name: str, models: list[str], ends: Range) -> None:
    having = [model for model in models if exponent_of(model) == name]
    if not having:
        others = [model for model in FITTED_MODELS if exponent_of(model) == name]
        raise InputError(f"belongs to another model. Name one that has it: {', '.join(others)}.")
    for model in having:
        for end in filter(math.isfinite, ends):
            try:
                FITTED_MODELS[model](length=1.0, **{name: end})
            except InputError as error:
                raise InputError(error.problem) from None
