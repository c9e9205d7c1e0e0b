"""Setting up the chain: a central point to start from, a pool of states, and how many steps a realization takes."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ensemble.conditioning.intervals.chain import IntervalChain
from ensemble.core.costs import BOUNCE_COST, MOST_TUNING
from ensemble.core.errors import InputError
from ensemble.core.progress import counting
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.factors import inverse_cholesky
from ensemble.numerics.noise import PhiloxNoise, Use

# An interval is narrow up to this many standard deviations of its value, given all the other values.
_NARROW = 4.0
# So many trial chains run side by side. Their length doubles from the first to the longest.
_CHAINS = 4
_FIRST_LENGTH = 32
_LONGEST = 8192
# The states of the trial chains that are kept, for realizations to start from.
_POOL = 128
# A realization takes this many times the steps in which the slowest value's autocorrelation falls to a half.
_HALVINGS = 4
# A path that meets each interval's bounds more often than this is squeezed between them.
_MOST_BOUNCES = 5000


def interval_chain(
    precision: Array, slopes: Array, terms: Array, values: Array, bounds: Array
) -> tuple[IntervalChain, Array]:
    """The chain, and the observations' values with its central point in place of the first guess.

    `bounds` has a row of lower and one of upper bounds, which are equal for an exact value. `precision` and `slopes`
    are Q and g for the intervals, around the first guess. `terms` has a row for each term of an unknown mean, whose
    coefficients must be integrated out of Q and g, so that the draws include the mean's uncertainty.
    """
    chosen = np.flatnonzero(bounds[0] < bounds[1])
    lower, upper = bounds[:, chosen] - values[chosen]
    is_narrow = _narrow(upper - lower, precision, terms, chosen)
    wide = np.flatnonzero(~is_narrow)
    narrow = np.flatnonzero(is_narrow)
    try:
        centre = _central_point(precision, slopes, lower, upper)
        factor = inverse_cholesky(precision[np.ix_(wide, wide)], 0.0) if wide.size else np.zeros((0, 0))
    except linalg.LinAlgError:
        raise _too_tight() from None
    order = np.append(wide, narrow)
    slopes = slopes + precision @ centre
    values = values.copy()
    values[chosen] += centre
    affordable = MOST_TUNING / (_CHAINS * _FIRST_LENGTH * BOUNCE_COST * (1 + len(wide)))
    chain = IntervalChain(
        chosen[order],
        (lower - centre)[order],
        (upper - centre)[order],
        slopes[order],
        precision[np.ix_(narrow, wide)],
        precision[np.ix_(narrow, narrow)],
        factor.T @ factor,
        np.ascontiguousarray(factor),
        np.zeros((_CHAINS, len(order))),
        int(min(affordable, _MOST_BOUNCES * (40 + len(wide)))),
    )
    return _tuned(chain), values


def _narrow(widths: Array, precision: Array, terms: Array, chosen: AnyArray) -> AnyArray:
    """Which intervals are redrawn one at a time.

    While the wide ones move, the rest must fix an unknown mean. If they do not, the next narrowest join them.
    """
    sizes = widths * np.sqrt(np.maximum(precision.diagonal(), 1e-300))
    is_narrow = sizes <= _NARROW
    is_fixed = np.ones(terms.shape[1], bool)
    is_fixed[chosen] = is_narrow
    # Those of several variables are divided by their standard deviations, which may be in any units.
    terms = terms / np.abs(terms).max(axis=1, keepdims=True)

    def rank() -> int:
        return int(np.linalg.matrix_rank(terms[:, is_fixed], 1e-6)) if terms[:, is_fixed].size else 0

    candidates = iter(np.argsort(sizes)[is_narrow.sum() : np.isfinite(sizes).sum()])
    while rank() < len(terms):
        before = rank()
        candidate = next(candidates, None)
        if candidate is None:
            raise InputError(
                "cannot be estimated: too few observations have a value, or both a lower and an upper bound. "
                "Give a known mean, or a trend with fewer terms.",
                "mean",
            )
        is_fixed[chosen[candidate]] = True
        is_fixed[chosen[candidate]] = is_narrow[candidate] = rank() > before
    return is_narrow


def _central_point(precision: Array, slopes: Array, lower: Array, upper: Array) -> Array:
    """A point within the bounds that is as smooth as the covariance demands. A rough one would bounce without end.

    It nearly minimises gᵀy + yᵀQy / 2 − Σ log(distance to a bound), by a primal-dual interior-point method (Nocedal
    and Wright 2006, section 16.6). Zero, the first guess, is within the bounds.
    """
    point = np.zeros(len(slopes))
    sides = np.array([[1.0], [-1.0]])
    walls = np.array([lower, upper])
    exists = np.isfinite(walls)
    if not exists.any() or (slopes**2 <= 100 * precision.diagonal()).all():
        return point
    forces = exists * (1 / np.abs(walls) + np.abs(slopes))
    for _ in range(100):
        gaps = np.where(exists, sides * (point - walls), 1.0)
        aim = exists * max(1.0, 0.1 * (gaps * forces)[exists].mean())
        factor = linalg.cho_factor(precision + np.diag((forces / gaps).sum(axis=0)), overwrite_a=True)
        move = linalg.cho_solve(factor, (sides * aim / gaps).sum(axis=0) - slopes - precision @ point)
        changes = aim / gaps - forces - forces / gaps * sides * move
        shrinkage = max((-sides * move / gaps)[exists].max(), (-changes[exists] / forces[exists]).max())
        share = 0.99 / max(0.99, shrinkage)
        point = point + share * move
        forces = forces + share * changes
        if share == 1 and aim.max() == 1:
            break
    return point


def _tuned(chain: IntervalChain) -> IntervalChain:
    """Run a few long chains, on noise that depends on no seed, until they are long against their own memory."""
    states = chain.starts.copy()
    noise = PhiloxNoise(0).stream(1, Use.INTERVALS)
    length = _FIRST_LENGTH
    steps_taken = 0
    spent = 0.0
    while length <= _LONGEST and spent <= MOST_TUNING / 2:
        history = np.empty((length, *states.shape), np.float32)
        bounces = []
        with counting("trial draws within the intervals", length + length // 4) as advance:
            for number in range(-length // 4, length):
                steps_taken += 1
                bounces.append(chain.step(states, noise, steps_taken))
                if bounces[-1] == chain.most_bounces:
                    raise _too_tight()
                history[number] = states  # the first quarter is overwritten
                advance(1)
        chain = replace(chain, bounces=float(np.mean(bounces)))
        spent += _CHAINS * length * chain.step_cost
        lag = _half_life(history)
        if lag is not None:
            starts = history[:: length * _CHAINS // _POOL].reshape(_POOL, -1).astype(float)
            most = 1000 + 100 * max(bounces)
            return replace(
                chain, starts=np.clip(starts, chain.lower, chain.upper), steps=_HALVINGS * lag, most_bounces=most
            )
        length *= 2
    raise _too_tight()


def _half_life(history: AnyArray) -> int | None:
    """The lag at which no value, nor their sum, has an autocorrelation above a half. None if the chains are too short.

    It is measured around the mean of all the chains, so chains that stay apart count as correlated.
    """
    scores = (history - history.mean(axis=(0, 1))) / np.maximum(history.std(axis=(0, 1)), 1e-30)
    scores = np.concatenate([scores, scores.sum(axis=2, keepdims=True)], axis=2)
    variances = (scores**2).mean(axis=(0, 1))
    lag = 1
    while 8 * lag <= len(history):
        if ((scores[lag:] * scores[:-lag]).mean(axis=(0, 1)) <= 0.5 * variances).all():
            return lag
        lag += 1 + lag // 4
    return None


def _too_tight() -> InputError:
    return InputError(
        "has intervals that leave almost no room under this covariance, so values cannot be drawn within them: it is "
        "too smooth for such close observations. Add a nugget, give a measurement error, or use a rougher model.",
        "observations",
    )
