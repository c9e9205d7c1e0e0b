"""A seed's field as a part of each kind of field of fields.

The part alone is held to the dense answer by `checks`. Here the whole is held to NumPy's arithmetic on its parts.
"""

import tempfile
from dataclasses import replace

import numpy as np
import xarray as xr

import ensemble as en
from crossing import dense
from crossing.chance import Chance
from crossing.checks import ROUNDING, WrongError, allowed_errors, build, require_close, values_of
from crossing.refusals import is_announced
from ensemble.api.field import definition_of
from ensemble.fields.components import part_seed
from ensemble.numerics.noise import PhiloxNoise

COUNT = 6
FACIES_COUNT = 400


def check_of_fields(problem, kind=None):
    chance = Chance(problem.seed, "of fields", problem.ingredients)
    kind = kind or chance.pick(list(CHECKS))
    problem.ingredients.add(kind)
    problem = replace(problem, design="random")
    try:
        field, _ = build(problem.code())
    except en.InputError as error:
        if not is_announced(problem, error):
            raise
        return "refused"
    whole = CHECKS[kind](problem, field, chance)
    if whole is not None and problem.is_run:
        with tempfile.TemporaryDirectory() as folder:
            members(problem, whole, 2).run(folder, block_size=4, report=False)
            run = members(problem, whole).run(folder, report=False)
            stored = run.fields(members(problem, whole).level).compute()
        xr.testing.assert_equal(stored, members(problem, whole).to_xarray().compute())
    return "refused" if whole is None else "exact"


def members(problem, field, count=COUNT, part=None):
    ensemble = en.Ensemble(field, count, seed=part_seed(problem.seed, part) if part else problem.seed)
    is_refined = problem.levels and not isinstance(field, en.CellAverage)
    return ensemble.refine(problem.levels, window=problem.window) if is_refined else ensemble


def alone(problem, field, part, count=COUNT):
    return values_of(problem, members(problem, field, count, part)[:])


def require_equal(what, actual, wanted):
    if not np.array_equal(actual, wanted, equal_nan=True):
        raise WrongError(f"{what} is not that of its parts")


def check_derived(problem, field, chance):
    whole = en.Derived(lambda one, other: 2 * one - other, one=field, other=field)
    wanted = 2 * alone(problem, field, "one") - alone(problem, field, "other")
    require_equal("the function", values_of(problem, members(problem, whole)[:]), wanted)
    return whole


def check_mixture(problem, field, chance):
    whole = en.Mixture([field, field])
    fields = members(problem, whole)[:]
    for number in range(2):
        chosen = values_of(problem, fields)[fields.component == number]
        require_equal("the mixture", chosen, alone(problem, field, f"component {number}", COUNT // 2))
    return whole


def facies_on(problem, field, logs=None):
    """Returns the facies, and the share of the first as a function of the first coordinate."""
    site = problem.site
    lengths = np.ptp(site.in_space(site.nodes), axis=0).max() or site.unit

    def first(*coordinates):
        return 0.2 + 0.5 * np.clip((coordinates[0] - site.low[0]) / site.extent[0], 0, 1)

    models = [en.Exponential(length=lengths / 3), en.Exponential(length=lengths / 6, variance=1e-9)]
    shares = {"a": first, "b": 0.1, "c": None}
    return en.Facies(models, field.grid, shares, [["a"], ["b", "c"]], logs), first


def check_zoned(problem, field, chance):
    facies, _ = facies_on(problem, field)
    whole = en.Zoned(facies, {"a": field, "b": 7.0, "c": field})
    codes = members(problem, facies, part="facies")[:].values.reshape(COUNT, 1, -1)
    choices = [alone(problem, field, "a"), 7.0, alone(problem, field, "c")]
    wanted = np.select([codes == code for code in range(3)], choices, np.nan)
    require_equal("the zoned field", values_of(problem, members(problem, whole)[:]), wanted)
    return whole


def check_facies(problem, field, chance):
    site = problem.site
    facies, first = facies_on(problem, field)
    finest = problem.finest
    shares = (
        members(problem, facies, FACIES_COUNT).statistics().facies_probability.values.reshape(3, -1)[:, finest.exists]
    )
    wanted = first(*finest.nodes[finest.exists].T)
    require_close("the probability", shares[:2], [wanted, np.full_like(wanted, 0.1)], 5.5 * 0.5 / FACIES_COUNT**0.5)
    _, distinct = np.unique(site.in_space(site.nodes).round(6 if site.is_globe else 30), axis=0, return_index=True)
    nodes = chance.generator.permutation(distinct[site.exists[distinct]])[:4]
    codes = chance.generator.integers(3, size=len(nodes))
    logs = dict(zip(site.names, site.nodes[nodes].T, strict=True)) | {"facies": ["abc"[code] for code in codes]}
    logged, _ = facies_on(problem, field, logs)
    at_logs = en.Ensemble(logged, COUNT, seed=problem.seed)[:].values.reshape(COUNT, -1)[:, nodes]
    require_equal("the facies at the logs", at_logs, np.tile(codes, (COUNT, 1)))
    return logged


def check_cell_average(problem, field, chance):
    """With three points to a side, the middle one is the cell's own node, where the dense answer is known."""
    site = problem.site
    if len(site.nodes) == 1 or not (site.axes or getattr(field.grid, "at", None) == "cells"):
        return None
    try:
        whole = en.CellAverage(field, 3)
    except en.InputError as error:
        if problem.method == "auto" and not is_announced(problem, error):
            raise
        return None  # a named method need not serve the points
    part = definition_of(whole).parts["points"]
    count = len(problem.variables)
    if not site.axes:
        return whole
    points = part.generator.realize(PhiloxNoise(part_seed(problem.seed, "points")), 2)[0]
    split = [size for cells, fine in zip(site.shape, part.grid.shape, strict=True) for size in (cells, fine // cells)]
    if not site.is_globe:
        wanted = points.reshape(2, count, *split).mean(axis=tuple(range(3, 2 + len(split), 2))).reshape(2, count, -1)
        actual = values_of(problem, members(problem, whole, 2)[:])
        allowed = 1e-12 * np.nanmax(np.abs(points), axis=tuple(set(range(points.ndim)) - {1}))[:, None]
        require_close("the average", actual[..., site.exists], wanted[..., site.exists], allowed)
    if site.is_even and not (problem.has_interval or problem.options or problem.method == "random-phase"):
        coarse = replace(problem, levels=0, box=None)
        answer = dense.solve(coarse)
        middles = [index for size in split[1::2] for index in (slice(None), size // 2)]
        means = part.generator.gaussian_mean(0).reshape(count, *split)[(slice(None), *middles)].reshape(count, -1)
        of_mean, _ = allowed_errors(en.Ensemble(whole, 1), answer)
        require_close(
            "the mean of the points",
            means[:, answer.nodes].ravel(),
            answer.mean,
            of_mean + ROUNDING * np.abs(answer.mean),
        )
    return whole


CHECKS = {
    "derived": check_derived,
    "mixture": check_mixture,
    "zoned": check_zoned,
    "facies": check_facies,
    "cell_average": check_cell_average,
}
