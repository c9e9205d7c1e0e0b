"""What conditioning estimated and drew, in plain values for a run's record and its report."""

from typing import Any

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.transforms.trend import Terms


def interval_summary(conditioner: Conditioner, intervals: int) -> dict[str, Any]:
    """For a variable with that many intervals: their count, and the steps of the chain that draws them."""
    chain = conditioner.system.intervals
    return {"intervals": intervals, "steps": chain.steps} if chain and intervals else {}


def trend_summary(conditioner: Conditioner, terms: Terms, first: int) -> list[dict[str, Any]]:
    """The coefficients of a trend. They start at `first`, after those of any other variables."""
    system = conditioner.system
    values = system.data.values[None]
    if system.intervals:
        values = np.repeat(values, len(system.intervals.starts), axis=0)
        values[:, system.intervals.chosen] += system.intervals.starts
    unscaled = np.zeros((len(terms.names), len(system.data.terms)))
    unscaled[:, first : first + len(unscaled)] = terms.unscaled()
    estimates = conditioner.solve(values)[1] @ unscaled.T
    variances = estimates.var(axis=0) + ((system.least_squares.factor() @ unscaled.T) ** 2).sum(axis=0)
    rows = zip(terms.names, estimates.mean(axis=0).tolist(), np.sqrt(variances).tolist(), strict=True)
    return [{"term": name, "estimate": estimate, "standard_error": error} for name, estimate, error in rows]
