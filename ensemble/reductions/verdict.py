"""Whether an ensemble agrees with its model.

Each realization gives a few probes: its mean, its variance and the drop of its covariance between lags that grow
geometrically. Their means are compared with the model's, each in its own standard errors. The probes are correlated,
so the sum of squares is a weighted sum of χ² variables, with the eigenvalues of their correlation as the weights.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy import special

from ensemble.base.arrays import AnyArray, Array
from ensemble.base.saving import Saveable

FALSE_ALARMS = 0.01
FEWEST_REALIZATIONS = 50


@lru_cache(maxsize=64)
def probe_lags(lags: int) -> AnyArray:
    """Those beyond half the grid have too few pairs to tell anything."""
    return np.unique(np.append(0, np.geomspace(1, max(1, lags // 2), 10).astype(int)))[:lags]


@dataclass(frozen=True, eq=False)
class CoMoments(Saveable):
    count: int
    mean: Array
    products: Array
    cubes: Array  # the sums of cubed deviations

    @classmethod
    def of(cls, rows: Array) -> Self:
        deviations = rows - (mean := rows.mean(axis=0))
        return cls(len(rows), mean, deviations.T @ deviations, (deviations * deviations * deviations).sum(axis=0))

    def __add__(self, other: Self) -> Self:
        a, b = self.count, other.count
        step = other.mean - self.mean
        products = self.products + other.products + np.outer(step, step) * (a * b / (a + b))
        cubes = self.cubes + other.cubes + step**3 * (a * b * (a - b) / (a + b) ** 2)
        cubes += 3 * step * (a * other.products.diagonal() - b * self.products.diagonal()) / (a + b)
        return type(self)(a + b, self.mean + step * (b / (a + b)), products, cubes)


def verdict(probes: CoMoments, residuals: Array, allowance: float) -> dict[str, Any]:
    """`residuals` are the probes' means less the model's. A difference up to `allowance` is never held against it."""
    count, squares = probes.count, probes.products.diagonal()
    usable = np.isfinite(residuals) & (squares > 0)
    if count < FEWEST_REALIZATIONS:
        return {"verdict": "too few realizations"}
    if not usable.any():
        return {"verdict": "disagrees" if (np.abs(residuals) > allowance).any() else "agrees"}
    squares, residuals = squares[usable], residuals[usable]
    t = np.sign(residuals) * np.maximum(np.abs(residuals) - allowance, 0) / np.sqrt(squares / count / (count - 1))
    # Hall's transformation takes out the skewness, and the logarithm the heavy tails of Student's t.
    skew = probes.cubes[usable] / squares**1.5
    t = t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6
    total = ((count - 1.5) * np.log1p(t**2 / (count - 1))).sum()
    weights = np.linalg.eigvalsh(probes.products[np.ix_(usable, usable)] / np.sqrt(np.outer(squares, squares)))
    # A shifted and scaled χ² with the same first three cumulants.
    first, second, third = (float((weights**power).sum()) for power in (1, 2, 3))
    freedom = second**3 / third**2
    p_value = float(special.chdtrc(freedom, max(0.0, (total - first) * second / third + freedom)))
    return {"verdict": "agrees" if p_value >= FALSE_ALARMS else "disagrees", "p_value": p_value}
