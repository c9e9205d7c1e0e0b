"""What conditioning estimated and drew, in plain values for a run's record and its report."""

from typing import Any

import numpy as np

from ensemble.conditioning.conditioner import Conditioner
from ensemble.transforms.trend import Terms


def conditioning_summary(conditioner: Conditioner, terms: Terms | None, first: int = 0) -> dict[str, Any]:
    """The count of intervals with their chain's steps, and the coefficients of a trend. Each only if there is one.

    The trend's coefficients start at `first`, after those of any other variables.
    """
    summary: dict[str, Any] = {}
    values = conditioner.data.values[None]
    if chain := conditioner.intervals:
        summary |= {"intervals": len(chain.chosen), "steps": chain.steps}
        values = np.repeat(values, len(chain.starts), axis=0)
        values[:, chain.chosen] += chain.starts
    if terms:
        unscaled = np.zeros((len(terms.names), len(conditioner.data.terms)))
        unscaled[:, first : first + len(unscaled)] = terms.unscaled()
        estimates = conditioner.solve(values)[1] @ unscaled.T
        variances = estimates.var(axis=0) + ((conditioner.least_squares.factor() @ unscaled.T) ** 2).sum(axis=0)
        rows = zip(terms.names, estimates.mean(axis=0).tolist(), np.sqrt(variances).tolist(), strict=True)
        summary["trend"] = [dict(zip(("term", "estimate", "standard_error"), row, strict=True)) for row in rows]
    return summary
