"""Powers that are fitted to a sweep's errors and times."""

import math
from typing import NamedTuple

import numpy as np

from ensemble.numerics.arrays import AnyArray
from ensemble.reductions.reduction import Results
from ensemble.reductions.sample_covariance.norms import fitted_rate


class Rate(NamedTuple):
    value: float
    stderr: float


def slope(x: AnyArray, y: AnyArray) -> float:
    """Of log(y) against x, by least squares. NaN unless it has two points."""
    with np.errstate(all="ignore"):
        logarithm = np.log(np.asarray(y, float))
    is_usable = np.isfinite(x) & np.isfinite(logarithm)
    if len(set(x[is_usable])) < 2:
        return math.nan
    return float(np.polyfit(x[is_usable], logarithm[is_usable], 1)[0])


def power(x: AnyArray, y: AnyArray) -> float:
    """The p of y ∝ xᵖ."""
    with np.errstate(all="ignore"):
        return slope(np.log(np.asarray(x, float)), y)


def error_curves(results: Results) -> dict[str, tuple[AnyArray, AnyArray]]:
    """The numbers of realizations and the errors, for each variable NAME_error that runs along them, by NAME."""
    curves = {}
    for name, array in results.variables.items():
        if name.endswith("_error") and len(array.dims) == 1 and array.dims[0].endswith("samples"):
            counts = results.coordinates[array.dims[0]].values
            curves[name.removesuffix("_error")] = np.asarray(counts), np.asarray(array.values)
    return curves


def rates_of(results: Results) -> dict[str, Rate]:
    """For each error curve, the r of error ∝ realizations⁻ʳ. It is ½ for an exact sampler, and less under a bias."""
    rates = {}
    for name, (counts, errors) in error_curves(results).items():
        rates[name] = Rate(*fitted_rate(counts.astype(float), errors))
    return rates
