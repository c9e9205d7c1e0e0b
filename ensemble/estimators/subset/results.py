"""An estimate of a probability as a table: its error, its rounds and levels, and what to make of it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from ensemble.core.wording import counted
from ensemble.estimators.subset.levels import Path, path_to
from ensemble.estimators.subset.options import ProbabilityOptions
from ensemble.estimators.subset.pooling import FEW_FAMILIES, Round, Tail, upper_bound
from ensemble.estimators.subset.search import Search
from ensemble.numerics.arrays import Array
from ensemble.reductions.reduction import Results, variable

# Each level gives the curve of probabilities a point at these of its quantiles.
_CURVE_QUANTILES = (0.25, 0.5)
# A smaller rise of max_calls might leave no room for another round.
_LEAST_RAISE = 1.2


def table(search: Search, options: ProbabilityOptions) -> Results:
    """The search must have `usable_rounds`."""
    rounds = search.usable_rounds
    tail = Tail.of(rounds, options.limit)
    largest = max(rounds, key=lambda levels: (len(levels) > 1, len(levels[0].done)))
    limits = _curve_limits(largest, options.limit)
    curve = [Tail.of(rounds, limit) for limit in limits]
    if tail.total:
        lower, upper = tail.interval()
        error = tail.standard_error
    else:
        lower = 0.0
        upper = upper_bound(curve, tail.count)
        error = upper / 3  # about what one failure would have given
    scalars: dict[str, tuple[Any, str]] = {
        "estimate": (tail.estimate, "probability of failure"),
        "standard_error": (error, "its standard error"),
        "relative_error": (tail.relative_error, "the standard error over the estimate"),
        "lower": (lower, "lower end of its 95 % interval"),
        "upper": (upper, "upper end of its 95 % interval; if nothing failed, a 95 % bound"),
        "reliability_index": (-special.ndtri(tail.estimate), "the normal deviate that is exceeded as often"),
        "families": (tail.families, "effective number of independent fields that the failures descend from"),
        "calls": (search.calls, "calls of the model"),
        "failed_calls": (search.failed_calls, "calls that gave no output"),
    }
    bounds = [options.sign * level.bound if level.seeds else math.nan for level in largest]
    round_estimates = [Tail.of([levels], options.limit).estimate for levels in rounds]
    columns: dict[str, tuple[str, Any, str]] = {
        "probability": ("threshold", [point.estimate for point in curve], "probability of passing this threshold"),
        "probability_stderr": ("threshold", [point.standard_error for point in curve], "its standard error"),
        "round_samples": ("round", [len(levels[0].done) for levels in rounds], "samples on each level"),
        "round_calls": ("round", [levels[-1].stop - levels[0].first for levels in rounds], "calls of the model"),
        "round_estimate": ("round", round_estimates, "its own estimate"),
        "level_threshold": ("level", bounds, "the output that this level of the largest round has passed"),
        "level_probability": ("level", [level.probability for level in largest], "probability of that"),
        "step": ("level", [level.step for level in largest], "weight of the fresh field in a proposal"),
        "acceptance": ("level", [level.acceptance for level in largest], "share of the proposals that were accepted"),
    }
    variables = {name: variable((), *scalar) for name, scalar in scalars.items()}
    variables |= {name: variable((dim,), np.array(values), text) for name, (dim, values, text) in columns.items()}
    coordinates = {
        "threshold": variable(("threshold",), options.sign * limits, options.output or "output"),
        "round": variable(("round",), np.arange(len(rounds)), "round of subset simulation"),
        "level": variable(("level",), np.arange(len(largest)), "level of subset simulation"),
    }
    attributes = {
        "event": str(options),
        "threshold": options.sign * options.limit,
        "relative_error_asked": options.relative_error,
        "converged": int(search.meets(options) and tail.relative_error <= options.relative_error),
        "statement": " ".join(_sentences(search, options, tail, upper)),
    }
    return Results(variables, coordinates, attributes)


def _curve_limits(levels: Round, limit: float) -> Array:
    """Scores from the bulk of the samples to the limit of failure, in falling order."""
    samples = [level.samples[1] for level in levels if level.samples[1].size]
    quantiles = [value for scores in samples for value in np.quantile(scores, _CURVE_QUANTILES, method="higher")]
    limits = np.unique([limit, *quantiles, *(level.bound for level in levels[1:])])
    return np.asarray(limits[limits >= limit][::-1])


def _sentences(search: Search, options: ProbabilityOptions, tail: Tail, upper: float) -> Iterator[str]:
    calls = counted(search.calls, "call")
    asked = options.relative_error
    if not search.meets(options):
        yield f"The estimate is unfinished, after {calls}."
    elif not tail.total:
        yield f"No field failed in {calls}, so the probability is only known to be below {upper:.2g} (95 % confidence)."
        yield from _why_none_failed(search, options)
    elif tail.total == tail.count:
        yield f"Every one of {counted(tail.count, 'field')} failed."
    elif tail.relative_error <= asked:
        yield f"The estimate meets the relative error of {asked:g}."
    else:
        needed = float(f"{search.calls * (tail.relative_error / asked) ** 2:.2g}")
        yield f"The relative error is {tail.relative_error:.2g} after {calls}, and does not meet {asked:g}."
        yield f"Raise max_calls, to about {max(needed, _LEAST_RAISE * options.max_calls):,.0f} or more."
    if 0 < tail.families < FEW_FAMILIES:
        yield "The failures descend from few independent fields, so the error is itself uncertain."
    if search.failed_calls:
        yield (
            f"{counted(search.failed_calls, 'call')} of {search.calls:,} gave no output, and those fields "
            "are left out. If the model breaks down because a field fails, the estimate is too low."
        )


def _why_none_failed(search: Search, options: ProbabilityOptions) -> Iterator[str]:
    scores = np.concatenate([level.samples[1] for level in search.levels])
    if not scores.size:
        return
    nearest = f"{options.sign * scores.min() + 0.0:.6g}"
    if scores.min() == options.limit:
        yield f"Some outputs equal the threshold of {nearest}, but a failure must pass it."
    elif np.ptp(scores) == 0:
        yield f"Every output was {nearest}. Return one that varies as failure comes nearer, such as a margin."
    else:
        yield f"The output nearest to failure was {nearest}."


def some_failures(rounds: Sequence[Round], options: ProbabilityOptions) -> list[tuple[Path, float]]:
    """Up to `keep` typical failing fields with their outputs. Each is of another family.

    They are drawn in proportion to their probability, by sorting on random keys (Efraimidis and Spirakis 2006).
    """
    random = np.random.default_rng(0)
    drawn = []
    for levels in rounds:
        calls, scores, roots = levels[-1].samples
        failing = np.flatnonzero(scores < options.limit)
        keys = random.exponential(size=len(failing)) * len(scores) / (levels[-1].probability * len(levels[0].done))
        order = np.argsort(keys)
        firsts = np.sort(np.unique(roots[failing[order]], return_index=True)[1])
        for chosen in order[firsts[: options.keep]]:
            sample = failing[chosen]
            drawn.append((keys[chosen], path_to(levels, int(calls[sample])), options.sign * scores[sample]))
    return [(path, float(output)) for _, path, output in sorted(drawn)[: options.keep]]
