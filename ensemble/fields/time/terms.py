"""Sorting a covariance's terms by timescale, and refusing what cannot change in time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, within
from ensemble.covariances.coregionalization import Coregionalization
from ensemble.covariances.covariance import Covariance, Nugget
from ensemble.covariances.timescales import Timescale
from ensemble.domains.timeline import Timeline
from ensemble.fields.generator import Generator
from ensemble.fields.variable import Variable

# The share of the tolerance that the anchors' independence may take. With a fifth of the default, a step alone takes
# at most 15 draws for timescales of up to 500 steps.
_SHARE_OF_TOLERANCE = 0.2
# Past this many steps a timescale would need more halvings than a step's index has bits.
_LONGEST_TIMESCALE = 1e15
# After this many timescales, the correlation is below a thousandth.
_REACH = 7


def timescale_of(structure: Covariance) -> Timescale:
    """That which all its terms share."""
    return structure.terms[0].timescale_of_term


def as_structures(covariance: Covariance, is_in_time: bool) -> Coregionalization:
    """One variable as a sum of independent structures, each with all the terms of one timescale.

    A term whose direction varies has a sampler of its own, and so is a structure of its own.
    """
    groups: dict[tuple[str, str], list[Covariance]] = {}
    for term in covariance.terms:
        timescale = str(term.timescale_of_term) if is_in_time else ""
        turning = f"{term.as_turning.sorting_key} {len(groups)}" if term.as_turning else ""
        groups.setdefault((timescale, turning), []).append(term)
    structures = []
    variances = []
    # The order decides the noise that each gets, and a run's record does not tell in which order terms were added.
    for _, terms in sorted(groups.items()):
        structure = sum(terms[1:], terms[0])
        smooth, nugget = structure.split_nugget()
        structures.append(Nugget(timescale=timescale_of(structure)) if smooth is None else structure)
        variances.append(nugget if smooth is None else 1.0)
    return Coregionalization(structures=tuple(structures), matrices=tuple(((variance,),) for variance in variances))


def check_in_time(structures: Sequence[Covariance], variables: Sequence[Variable], timeline: Timeline) -> None:
    if any(variable.is_correlation_of_values for variable in variables):
        raise InputError(
            'is "values", but matching their correlation in time too is not built. Leave it out, and give the '
            "covariance of the Gaussian field.",
            "transform.correlation_of",
        )
    for structure in structures:
        timescale = timescale_of(structure)
        if timescale is None:
            continue
        with within("covariance"):
            steps = timeline.steps_in(timescale)
        if steps > _LONGEST_TIMESCALE:
            raise InputError(f"is {steps:.1e} steps. Leave it out for a constant term.", "covariance.timescale")
        if not structure.has_sill:
            raise InputError(
                "is given for a power variogram, which has no variance that could decay. Leave it out of that term, "
                "or use a model with a sill.",
                "covariance.timescale",
            )


def in_time(generator: Generator, structures: Sequence[Covariance], timeline: Timeline, tolerance: float) -> Generator:
    """The generator of a field in space, with the stage that takes it through time."""
    from ensemble.fields.time.stage import TimeStage
    from ensemble.numerics.bisection import Bisection

    if not generator.sampler.is_gaussian:
        raise InputError(
            f'is {generator.sampler.name}, which is not linear in its noise, so it has no law in time. Use "auto".',
            "method",
        )
    error = _SHARE_OF_TOLERANCE * min(tolerance, 1.0)
    fields = generator.gaussian_fields
    timescales = [timescale_of(structures[structure]) for structure in fields.factors.structures]
    bisections = [None if scale is None else Bisection.of(timeline.steps_in(scale), error) for scale in timescales]
    stage = TimeStage(timeline.indices, tuple(bisections))
    return replace(generator, time=stage.for_levels_of(fields, generator.site))


def timescales_in_steps(structures: Sequence[Covariance], timeline: Timeline) -> tuple[float, ...]:
    """It is infinite for a structure that is constant in time."""
    timescales = map(timescale_of, structures)
    return tuple(math.inf if timescale is None else timeline.steps_in(timescale) for timescale in timescales)


def reach_warnings(structures: Sequence[Covariance], variables: Sequence[Variable], timeline: Timeline) -> list[str]:
    """About observations that are all too long before or after the field's times to affect it."""
    tables = [variable.observations for variable in variables if variable.observations]
    if not tables:
        return []
    steps = np.concatenate([table.steps for table in tables if table.steps is not None])
    following = np.searchsorted(timeline.indices, steps).clip(max=len(timeline) - 1)
    nearest = min(np.abs(timeline.indices[index] - steps).min() for index in (following, (following - 1).clip(min=0)))
    if nearest <= _REACH * max(timescales_in_steps(structures, timeline)):
        return []
    return [
        f"{tables[0].name}: no observation is near enough in time to affect the field, other than through an unknown "
        f"mean. They run from {timeline.written_step(steps.min())} to {timeline.written_step(steps.max())}, and the "
        f"field has {timeline}. Check the dates."
    ]


def time_record(structures: Sequence[Covariance], timeline: Timeline) -> dict[str, Any]:
    """What time adds to the things that decide the realizations. The first and the last date are not among them."""
    return timeline.lattice() | {"timescales": [timescale_of(structure) for structure in structures]}


def timescale_warnings(structures: Sequence[Covariance], timeline: Timeline | None) -> list[str]:
    changes = any(term.timescale_of_term is not None for structure in structures for term in structure.terms)
    if changes and timeline is None:
        return ["The covariance has a timescale, but the field has no time, so it is made for one instant. Give time."]
    if timeline is not None and len(timeline) > 1 and not changes:
        return ["No term of the covariance has a timescale, so the random part is the same at all times."]
    return []
