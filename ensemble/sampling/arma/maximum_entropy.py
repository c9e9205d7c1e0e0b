"""Designing the ARMA filter that matches a covariance up to a given lag (Zhu et al. 2023, §4.2).

Many filters b/a have the covariances σ at the lags 0 to m. For a given numerator b, this finds the one with the
greatest generalised entropy. With P = |b|², its spectrum is P/Q, where Q minimises ⟨σ, q⟩ - ∫ P log Q.

The paper solves for Q. Here Newton's method solves for a, with Q = |a|², which keeps Q positive. The function to
minimise becomes aᵀ T a - 2 ∫ P log|a|, where T is the Toeplitz matrix of σ, and the integral has a closed form. For
smooth models T has a condition number of 1e14 and more, so the arithmetic uses 60 decimal digits.
"""

from decimal import Decimal, localcontext

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.numerics.arrays import AnyArray, Array

_DIGITS = 60
# If P cannot move by this share of its way without losing stability, there is taken to be no stable filter.
_SMALLEST_STEP = Decimal("1e-6")
# Newton's method converges quadratically, so a start that needs more steps is too far off.
_MOST_NEWTON_STEPS = 25


def denominator(covariances: Array, numerator: Array) -> Array:
    """The stable denominator a for which the filter b/a gives white noise these covariances, at lags 0, 1, …."""
    order = len(covariances) - 1
    with localcontext(prec=_DIGITS):
        sigma = _exact(covariances / covariances[0])
        b = _exact(numerator)
        lags = np.arange(order + 1)
        toeplitz = sigma[np.abs(lags[:, None] - lags)]
        first_column = _solve(toeplitz, _exact(lags == 0))
        if first_column is None:
            raise UnsuitableError(
                f"finds the moment matrix of order {order} singular in double precision",
                "give a lower order, or none",
            )
        target = np.array([b[: len(b) - lag] @ b[lag:] for lag in range(len(b))])
        constant = target * _exact(np.arange(len(b)) == 0)
        # With a constant P the answer is the Yule-Walker one. From there, P moves to the target in steps.
        a = first_column * (target[0] / first_column[0]).sqrt()
        reached = Decimal(0)
        step = Decimal(1)
        while reached < 1:
            ahead = min(Decimal(1), reached + step)
            moved = _newton(toeplitz, constant + (target - constant) * ahead, a)
            if moved is not None:
                a = moved
                reached = ahead
                step *= 2
                continue
            step /= 4
            if step < _SMALLEST_STEP:
                raise UnsuitableError(
                    f"finds no stable filter of order {order} with that numerator",
                    "give a numerator whose zeros are farther from the unit circle",
                )
        return np.asarray(a.astype(float) / np.sqrt(covariances[0]))


def _exact(values: AnyArray) -> AnyArray:
    return np.array([Decimal(float(value)) for value in values], dtype=object)


def _newton(toeplitz: AnyArray, p: AnyArray, a: AnyArray) -> AnyArray | None:
    """Newton's method from `a`, for the P whose coefficients are `p`. None unless it converges to a stable filter."""
    for _ in range(_MOST_NEWTON_STEPS):
        # With h the impulse response of 1/a, the integral's derivative by a[k] is Σ p[k + j] h[j].
        h = _divide(_exact(np.arange(len(p)) == 0), a)
        slope = _shifted_products(p, h, 2 * len(a))
        curvature = _shifted_products(p, _divide(h, a), 2 * len(a))
        lags = np.arange(len(a))
        residual = slope[: len(a)] - toeplitz @ a
        step = _solve(toeplitz + curvature[lags[:, None] + lags], residual)
        if step is None:
            return None
        a = a + step
        if abs(step @ residual) < Decimal("1e-40") * p[0]:
            return a if _is_stable(a) else None
    return None


def _shifted_products(p: AnyArray, series: AnyArray, count: int) -> AnyArray:
    """Σ p[k + j] series[j], for each k below `count`."""
    return np.array([sum(p[k:] * series[: max(0, len(p) - k)], Decimal(0)) for k in range(count)])


def _divide(series: AnyArray, a: AnyArray) -> AnyArray:
    """The leading coefficients of the power series `series` / `a`."""
    quotient = series.copy()
    for j in range(len(series)):
        earlier = sum((a[k] * quotient[j - k] for k in range(1, min(j, len(a) - 1) + 1)), Decimal(0))
        quotient[j] = (series[j] - earlier) / a[0]
    return quotient


def _solve(matrix: AnyArray, right: AnyArray) -> AnyArray | None:
    """Gaussian elimination. None unless the matrix is positive definite."""
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):
        if rows[k, k] <= 0:
            return None
        rows[k, k:] /= rows[k, k]
        rows[k + 1 :, k:] -= np.outer(rows[k + 1 :, k], rows[k, k:])
    for k in range(len(rows) - 1, 0, -1):
        rows[:k, -1] -= rows[:k, k] * rows[k, -1]
    return rows[:, -1]


def _is_stable(a: AnyArray) -> bool:
    """The Schur-Cohn test that all zeros lie inside the unit circle."""
    while len(a) > 1:
        if abs(a[-1]) >= a[0]:
            return False
        a = (a - a[::-1] * (a[-1] / a[0]))[:-1]
    return True
