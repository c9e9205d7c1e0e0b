"""A multilevel estimate as a table, with the diagnostics of each level."""

import math
from typing import Any

import numpy as np

from ensemble.estimators.multilevel.options import MultilevelOptions
from ensemble.estimators.multilevel.terms import Term, bias_of
from ensemble.numerics.arrays import Array
from ensemble.reductions.builtin.levels import rate
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.scramblings import design_attributes

# The columns of a term's moments.
_DIFFERENCE, _FINE, _COARSE = range(3)
# Two estimates of one mean hardly ever differ by more standard errors than this.
_CONSISTENT_ERRORS = 3


def table(terms: list[Term], options: MultilevelOptions, costs: Array, seconds: list[float], complete: bool) -> Results:
    counts = np.array([term.moments.weight for term in terms])
    means = np.array([term.moments.mean for term in terms]).T
    variances = np.array([term.moments.variance for term in terms]).T
    errors = np.array([term.moments.standard_error for term in terms]).T
    squares = np.array([term.moments.squares[_DIFFERENCE] for term in terms])
    kurtosis = ratio(counts * [term.fourth for term in terms], squares**2)
    consistency = _consistency(means, errors)
    seconds_each = np.array(seconds) / counts
    columns = {
        "samples": (counts, "samples"),
        "mean": (means[_FINE], "mean of the output"),
        "variance": (variances[_FINE], "variance of the output"),
        "difference_mean": (means[_DIFFERENCE], "mean of its difference from the level before"),
        "difference_variance": (variances[_DIFFERENCE], "variance of that difference"),
        "kurtosis": (kurtosis, "kurtosis of that difference; above 100 its variance is unreliable"),
        "consistency": (consistency, "above 1, the level's coarse values differ in mean from the level before"),
        "cost": (costs[: len(terms)], "nominal cost of a sample"),
        "seconds": (seconds_each, "measured time for a sample"),
    }
    standard_error = float(np.linalg.norm(errors[_DIFFERENCE]))
    bias = bias_of(terms) if len(terms) > 1 else math.nan
    scalars: dict[str, tuple[Any, str]] = {
        "estimate": (means[_DIFFERENCE].sum(), "multilevel estimate of the mean"),
        "standard_error": (standard_error, "its standard error"),
        "bias": (bias, "its estimated bias"),
        "rmse": (math.hypot(standard_error, bias), "its estimated root mean square error"),
        "alpha": (rate(np.abs(means[_DIFFERENCE, 1:])), "rate at which the differences' means fall"),
        "beta": (rate(variances[_DIFFERENCE, 1:]), "rate at which their variances fall"),
        "gamma": (-rate(seconds_each[1:]), "rate at which the measured time grows"),
    }
    converged = False
    if not complete:
        statement = "The estimate is unfinished."
    elif not variances[_FINE].any():
        statement = f"Every sample gave {means[_FINE, 0]:g}, so the error cannot be estimated."
    elif bias <= options.rmse / math.sqrt(2):
        converged = True
        statement = f"The estimate meets the root mean square error of {options.rmse:g}."
    else:
        statement = (
            f"Level {len(terms) - 1}, the finest allowed, leaves a bias of about {bias:.2g}, too much for a root mean "
            f"square error of {options.rmse:g}. Raise max_level."
        )
    variables = {name: variable(("level",), *column) for name, column in columns.items()}
    variables |= {name: variable((), *scalar) for name, scalar in scalars.items()}
    attributes = {"rmse_asked": options.rmse, "converged": int(converged), "statement": statement}
    attributes |= design_attributes(terms[0].moments)
    levels = variable(("level",), np.arange(len(terms)), "level")
    return Results(variables, {"level": levels}, attributes | {"realizations": int(counts.sum())})


def _consistency(means: Array, errors: Array) -> Array:
    """The coarse values of a level and the fine ones of the level before estimate the same mean."""
    gaps = np.abs(means[_COARSE, 1:] - means[_FINE, :-1])
    allowed = _CONSISTENT_ERRORS * np.hypot(errors[_COARSE, 1:], errors[_FINE, :-1])
    return np.append(np.nan, ratio(gaps, allowed, 0.0))
