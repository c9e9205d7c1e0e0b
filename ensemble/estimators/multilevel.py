"""The adaptive multilevel Monte Carlo estimator of Giles (2015), "Multilevel Monte Carlo methods", Acta Numerica 24.

With P_l the model's output on level l, E[P_L] = E[P_0] + Σ E[P_l - P_(l-1)]. Each term is estimated from its own
realizations, so most samples are taken on the cheap coarse levels. Half of the allowed mean square error goes to the
sampling variance and half to the bias of the finest level, which is extrapolated from the last terms.

Under a quasi-random design the error falls at a rate that is not known beforehand. So the counts are doubled where that
gains the most, as in Giles and Waterhouse (2009), "Multilevel quasi-Monte Carlo path simulation".
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Parameters, Positive, Text, whole
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.levels import rate
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.scramblings import design_attributes, moments_of

# The fixed cost of one call of the model, as a number of nodes.
_OVERHEAD = 200
# After this many samples that are all equal, their variance is taken to be truly zero.
_ENOUGH_EQUAL = 20_000
# Under a design: by how much a doubling is expected to lower a variance, and how far a count grows at once.
_GAIN_OF_DOUBLING, _MOST_GROWTH = 2**1.5, 4


class MultilevelOptions(Parameters):
    """The keys of `[multilevel]`.

    The model's cost is taken to grow as the number of nodes to the power `cost_exponent`. Measured times are not used,
    as the estimate would then differ from run to run.
    """

    synonyms = {"levels": "max_level", "max_levels": "max_level", "eps": "rmse", "tolerance": "rmse"}

    rmse: Positive
    output: Text | None = None
    min_level: Annotated[int, PlainValidator(whole(1, 20))] | None = None
    max_level: Annotated[int, PlainValidator(whole(1, 20))] = 6
    initial_samples: Annotated[int, PlainValidator(whole(8, 10**6))] = 64
    cost_exponent: Positive = 1.0

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        if (self.min_level or 0) > self.max_level:
            raise InputError(f"is {self.min_level}, above max_level = {self.max_level}. Lower it.", "min_level")
        return self

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse first levels that do not fit in memory. `shape` is that of the part of level 0 that is refined."""
        level = self.min_level or min(2, self.max_level)
        nodes = math.prod((size - 1) * 2.0**level + 1 for size in shape)
        require_memory(32 * nodes, f"level {level}", "Use a lower one, a coarser grid", "multilevel.min_level")

    def costs(self, nodes: list[int]) -> Array:
        """The cost of one sample on each level. A sample calls the model on that level and on the one before."""
        alone = (np.array(nodes, float) + _OVERHEAD) ** min(self.cost_exponent, 4)
        return np.asarray(alone + np.append(0, alone[:-1]))


@dataclass(frozen=True, eq=False)
class Term(Saveable):
    """One term of the sum: the moments of a level's samples."""

    moments: Moments  # of the difference, the fine value and the coarse value
    third: float  # sums of powers of the difference's deviations from its mean
    fourth: float

    @classmethod
    def of(cls, fine: Array, coarse: Array, weights: Array | None = None, first: int = 0, scramblings: int = 0) -> Self:
        """`weights` is a column with 0 for each failed sample, and 1 for the others."""
        moments = moments_of(np.column_stack([fine - coarse, fine, coarse]), first, scramblings, weights)
        deviations = fine - coarse - moments.mean[0]
        if weights is not None:
            moments, deviations = replace(moments, weight=int(weights.sum())), deviations[weights[:, 0] > 0]
        return cls(moments, float((deviations**3).sum()), float((deviations**4).sum()))

    def __add__(self, other: Self) -> Self:
        moments, third, fourth = self.moments + other.moments, 0.0, 0.0
        for part in (self, other):
            step, count, second = part.moments.mean[0] - moments.mean[0], part.moments.weight, part.moments.squares[0]
            third += part.third + 3 * step * second + count * step**3
            fourth += part.fourth + 4 * step * part.third + 6 * step**2 * second + count * step**4
        return type(self)(moments, third, fourth)


def _with_decay_floor(values: Array) -> tuple[Array, float]:
    """The values by level, and the rate at which they decay.

    A value may be small by chance. So each is raised to at least half of what the level before and the rate predict.
    """
    fitted = rate(values[1:])
    power = max(0.5, fitted) if math.isfinite(fitted) else 0.5
    values = values.copy()
    for level in range(2, len(values)):
        values[level] = max(values[level], values[level - 1] / 2 ** (power + 1))
    return values, power


def _variances(terms: list[Term]) -> Array:
    """The variance of each term.

    Samples that are all equal may have missed a rare event, so they are treated as if one of them had differed. The
    size of that difference is taken from level 0, or is 1, as for an indicator, if level 0 has no spread either.
    """
    spread = terms[0].moments.squares[0]
    squared_jump = terms[0].fourth / spread if spread > 0 else 1.0
    counts, variances = np.array([(term.moments.weight, term.moments.variance[0]) for term in terms]).T
    return np.asarray(np.where((variances > 0) | (counts >= _ENOUGH_EQUAL), variances, squared_jump / counts))


def _bias(terms: list[Term]) -> float:
    """The sum of the terms beyond the finest level, if they go on decaying at the same rate.

    A mean that is near zero by chance would suggest a steep decay. So none counts for less than half its error.
    """
    sizes = [np.fmax(abs(term.moments.mean[0]), term.moments.standard_error[0] / 2) for term in terms]
    means, alpha = _with_decay_floor(np.array(sizes))
    last = means[1:][-2:][::-1]
    return float((last / 2 ** (alpha * np.arange(len(last)))).max() / (2**alpha - 1))


def _first_levels(options: MultilevelOptions) -> int:
    return 1 + (options.min_level or min(2, options.max_level))


def _needs_level(terms: list[Term], options: MultilevelOptions) -> bool:
    return _bias(terms) > options.rmse / math.sqrt(2) and len(terms) <= options.max_level


def next_counts(terms: list[Term], options: MultilevelOptions, costs: Array) -> list[int]:
    """How many samples each level should have next. When that is what they have, the estimate is complete."""
    counts = [int(term.moments.weight) for term in terms]
    if len(terms) < _first_levels(options):
        return counts + [options.initial_samples] * (_first_levels(options) - len(terms))
    variances, beta = _with_decay_floor(_variances(terms))

    def optimal(variances: Array) -> list[int]:
        """The counts that give a sampling variance of rmse² / 2 at the least cost: in proportion to √(V / C)."""
        spent = costs[: len(variances)]
        best = np.sqrt(variances / spent) * np.sqrt(variances * spent).sum() / (options.rmse**2 / 2)
        return list(map(math.ceil, best))

    wanted = optimal(variances)
    if any(more > 1.01 * count for more, count in zip(wanted, counts, strict=True)):
        # Growing by steps keeps an early overestimate of a variance from costing much.
        return [max(count, min(more, 8 * count)) for more, count in zip(wanted, counts, strict=True)]
    if _needs_level(terms, options):
        expected = optimal(np.append(variances, variances[-1] / 2**beta))[-1]
        return [*counts, max(options.initial_samples // 4, min(expected, options.initial_samples), 8)]
    return [max(pair) for pair in zip(wanted, counts, strict=True)]


def next_nets(
    terms: list[Term], drawn: list[int], options: MultilevelOptions, costs: Array, scramblings: int
) -> list[int]:
    """`next_counts` under a design. These counts, like those `drawn` so far, include the samples that failed."""

    def whole_nets(count: int) -> int:
        """The next count at which each scrambling has a power of two of points, and at least two."""
        return scramblings << max(1, (math.ceil(count / scramblings) - 1).bit_length())

    if len(terms) < _first_levels(options):
        return drawn + [whole_nets(options.initial_samples)] * (_first_levels(options) - len(terms))
    variances, wanted = _variances_of_means(terms, scramblings), list(drawn)
    while variances.sum() > options.rmse**2 / 2:
        level = int(np.argmax(variances / (costs[: len(terms)] * wanted)))
        if wanted[level] >= _MOST_GROWTH * drawn[level]:
            break
        wanted[level] = whole_nets(wanted[level] + 1)
        variances[level] /= _GAIN_OF_DOUBLING
    if wanted == drawn and _needs_level(terms, options):
        return [*drawn, whole_nets(options.initial_samples // 4)]
    return wanted


def _variances_of_means(terms: list[Term], scramblings: int) -> Array:
    """The scramblings may agree by chance. So their gain over independent samples is believed only up to the number of
    points in each, which is what a smooth output allows. Samples that are all equal show no gain.
    """
    counts = np.array([term.moments.weight for term in terms])
    errors = np.array([term.moments.standard_error[0] for term in terms])
    gains = np.where([term.moments.squares[0] > 0 for term in terms], np.maximum(counts / scramblings, 1), 1)
    return np.asarray(np.fmax(errors**2, _with_decay_floor(_variances(terms))[0] / counts / gains))


def table(terms: list[Term], options: MultilevelOptions, costs: Array, seconds: list[float], complete: bool) -> Results:
    """The estimate, with the diagnostics of each level."""
    counts, costs = np.array([term.moments.weight for term in terms]), costs[: len(terms)]
    means, variances, errors = (
        np.array([getattr(term.moments, key) for term in terms]).T for key in ("mean", "variance", "standard_error")
    )
    squares = np.array([term.moments.squares[0] for term in terms])
    kurtosis = ratio(counts * [term.fourth for term in terms], squares**2)
    # The coarse values of a level and the fine ones of the level before estimate the same mean.
    gaps, allowed = np.abs(means[2, 1:] - means[1, :-1]), 3 * np.hypot(errors[2, 1:], errors[1, :-1])
    consistency = np.append(np.nan, ratio(gaps, allowed, 0.0))
    columns = {
        "samples": (counts, "samples"),
        "mean": (means[1], "mean of the output"),
        "variance": (variances[1], "variance of the output"),
        "difference_mean": (means[0], "mean of its difference from the level before"),
        "difference_variance": (variances[0], "variance of that difference"),
        "kurtosis": (kurtosis, "kurtosis of that difference; above 100 its variance is unreliable"),
        "consistency": (consistency, "above 1, the level's coarse values differ in mean from the level before"),
        "cost": (costs, "nominal cost of a sample"),
        "seconds": (np.array(seconds) / counts, "measured time for a sample"),
    }
    standard_error, bias = float(np.linalg.norm(errors[0])), _bias(terms) if len(terms) > 1 else math.nan
    scalars: dict[str, tuple[Any, str]] = {
        "estimate": (means[0].sum(), "multilevel estimate of the mean"),
        "standard_error": (standard_error, "its standard error"),
        "bias": (bias, "its estimated bias"),
        "rmse": (math.hypot(standard_error, bias), "its estimated root mean square error"),
        "alpha": (rate(np.abs(means[0, 1:])), "rate at which the differences' means fall"),
        "beta": (rate(variances[0, 1:]), "rate at which their variances fall"),
        "gamma": (-rate(columns["seconds"][0][1:]), "rate at which the measured time grows"),
    }
    converged = complete and bias <= options.rmse / math.sqrt(2)
    if complete and not variances[1].any():
        converged, statement = False, f"Every sample gave {means[1, 0]:g}, so the error cannot be estimated."
    elif converged:
        statement = f"The estimate meets the root mean square error of {options.rmse:g}."
    elif complete:
        statement = (
            f"Level {len(terms) - 1}, the finest allowed, leaves a bias of about {bias:.2g}, too much for a root mean "
            f"square error of {options.rmse:g}. Raise max_level."
        )
    else:
        statement = "The estimate is unfinished."
    variables = {name: variable(("level",), *column) for name, column in columns.items()}
    variables |= {name: variable((), *scalar) for name, scalar in scalars.items()}
    attributes = {"rmse_asked": options.rmse, "converged": int(converged), "statement": statement}
    attributes |= design_attributes(terms[0].moments)
    levels = variable(("level",), np.arange(len(terms)), "level")
    return Results(variables, {"level": levels}, attributes | {"realizations": int(counts.sum())})
