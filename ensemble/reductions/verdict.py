"""Whether the realizations have the mean and the covariance of the model that they were sampled from.

This tests the sampler. It says nothing about whether the model suits any data.

The main test is sensitive to broad errors, such as a wrong length. Each realization gives a few numbers, the probes:
its mean, its variance, and the fall of its covariance between lags that grow geometrically. Their averages are
compared with the model's, each in its own standard errors. The probes are correlated, so the sum of squares is a
weighted sum of χ² variables, with the eigenvalues of their correlation matrix as the weights.

A second kind of test finds an error that is confined to a few lags or nodes, such as a field that wraps around. It
takes the largest of many differences, with Bonferroni's correction for their number.

The main test corrects each difference for skewness. The tests by lag and by node each add at most one false alarm in
10,000. A sampler's stated error does not excuse a difference, unless it is too small to matter.

On 64² nodes at a length of 8, 1,000 realizations show an error of 10 % in the length. At 400 points on a side of 100,
with a length of 15, 300 realizations show the same, or a nugget of 2 %.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import Array
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reduction import Context
from ensemble.reductions.scramblings import moments_of

FALSE_ALARMS = 0.01
FEWEST_REALIZATIONS = 50
AGREEMENT = "The sampler matches the model, within sampling noise."
ATTRIBUTES = ("verdict", "p_value", "verdict_reason")
# A test of the largest difference raises at most this share of the main test's false alarms.
_SHARE_OF_ALARMS = 0.01
# The main test ignores a difference up to the sampler's stated error, but never one above this share of the variance.
_LARGEST_IGNORED = 1e-6
# A single difference is ignored up to this share of the variance. Near an observation the variance is almost zero, and
# rounding would count as many standard errors. Anywhere else, it would take 10⁸ realizations to see.
_SMALLEST_DIFFERENCE = 1e-4
# What rounding adds to the error of a sampler that is exact.
_ROUNDING = 1e-13
# A quadratic form of Gaussian values is never more skewed than the square of one.
_LARGEST_SKEWNESS = np.sqrt(8)


@dataclass(frozen=True, eq=False)
class CoMoments(Saveable):
    """The means, covariances and third moments of the probes, in a form that merges."""

    count: int
    mean: Array
    products: Array  # the sums of products of deviations from the means
    cubes: Array  # the sums of cubed deviations
    scrambled: Moments | None = None  # under a quasi-random design

    @classmethod
    def of(cls, rows: Array, first: int = 0, scramblings: int = 0) -> Self:
        mean = rows.mean(axis=0)
        deviations = rows - mean
        cubes = (deviations * deviations * deviations).sum(axis=0)
        scrambled = moments_of(rows, first, scramblings) if scramblings else None
        return cls(len(rows), mean, deviations.T @ deviations, cubes, scrambled)

    def __add__(self, other: Self) -> Self:
        """The pairwise update of central moments, for sets of a and of b rows."""
        a = self.count
        b = other.count
        step = other.mean - self.mean
        products = self.products + other.products + np.outer(step, step) * (a * b / (a + b))
        cubes = self.cubes + other.cubes + step**3 * (a * b * (a - b) / (a + b) ** 2)
        cubes += 3 * step * (a * other.products.diagonal() - b * self.products.diagonal()) / (a + b)
        scrambled = self.scrambled + other.scrambled if self.scrambled and other.scrambled else None
        return type(self)(a + b, self.mean + step * (b / (a + b)), products, cubes, scrambled)


@dataclass(frozen=True)
class Finding:
    """The outcome of one test, with the quantity that is furthest from the model."""

    p_value: float
    quantity: str = ""  # in words, such as "the variance"
    difference: float = 0.0
    standard_error: float = 0.0


def _normal_scores(t: Array, skew: Array, count: Any) -> Array:
    """The size of Student's t as a standard normal deviate. `skew` is the samples' skewness over √count.

    The cubic removes the skewness (Hall 1992, "On the removal of skewness by transformation"), and the logarithm the
    heavy tails of t.
    """
    t = t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6
    return np.asarray(np.sqrt((count - 1.5) * np.log1p(t**2 / (count - 1))))


def _beyond(differences: Array, ignored: float | Array) -> Array:
    return np.asarray(np.sign(differences) * np.maximum(np.abs(differences) - ignored, 0))


def compare_probes(
    probes: CoMoments, differences: Array, names: list[str], context: Context, means: int = 0
) -> Finding:
    """The main test. `differences` are the probes' averages less the model's, and NaN where that is unknown.

    The first `means` of them are in the field's units, and the others in their square.
    """
    count = probes.count
    squares = probes.products.diagonal()
    scales = np.where(np.arange(len(differences)) < means, np.sqrt(context.scale), context.scale)
    excess = _beyond(differences, 2 * min(context.target.error + _ROUNDING, _LARGEST_IGNORED) * scales)
    used = np.flatnonzero(np.isfinite(differences) & (squares > 0))
    if not used.size:  # all realizations are alike, so any difference is real
        worst = int(np.nan_to_num(np.abs(excess)).argmax())
        return Finding(0.0, names[worst], differences[worst]) if abs(excess[worst]) > 0 else Finding(1.0)
    squares = squares[used]
    errors = probes.scrambled.verdict_error[used] if probes.scrambled else np.sqrt(squares / count / (count - 1))
    scores = _normal_scores(excess[used] / errors, probes.cubes[used] / squares**1.5, count)
    weights = np.linalg.eigvalsh(probes.products[np.ix_(used, used)] / np.sqrt(np.outer(squares, squares)))
    # The weighted sum is approximated by a shifted and scaled χ² with the same first three cumulants.
    first, second, third = (float((weights**power).sum()) for power in (1, 2, 3))
    freedom = second**3 / third**2
    p_value = float(special.chdtrc(freedom, max(0.0, ((scores**2).sum() - first) * second / third + freedom)))
    worst = int(scores.argmax())
    return Finding(p_value, names[used[worst]], differences[used[worst]], errors[worst])


def compare_largest(
    estimates: Array, errors: Array, counts: Any, targets: Array, name: Callable[[int], str], context: Context
) -> Finding:
    """Test the one of many covariances that is furthest from its target. Each is a mean over `counts` realizations."""
    differences = estimates - targets
    counts = np.broadcast_to(counts, estimates.shape)
    t = ratio(_beyond(differences, _SMALLEST_DIFFERENCE * context.scale), errors)
    used = np.flatnonzero(np.isfinite(t) & (counts >= FEWEST_REALIZATIONS))
    if not used.size:
        return Finding(1.0)
    # The skewness is not measured, so the worst is assumed. It inflates t where an estimate falls short of its target,
    # or lies above a negative one.
    t = t[used]
    counts = counts[used]
    skew = np.where((t < 0) | (targets[used] < 0), _LARGEST_SKEWNESS / np.sqrt(counts), 0.0)
    scores = _normal_scores(-np.abs(t), skew, counts)
    worst = int(used[scores.argmax()])
    p_value = min(1.0, 2 * float(special.ndtr(-scores.max())) * used.size / _SHARE_OF_ALARMS)
    return Finding(p_value, name(worst), differences[worst], errors[worst])


def verdict(findings: list[Finding], context: Context) -> dict[str, Any]:
    """The attributes that the strongest of the findings gives."""
    finding = min(findings, key=lambda candidate: candidate.p_value)
    if finding.p_value >= FALSE_ALARMS:
        return {"verdict": "agrees", "p_value": finding.p_value, "verdict_reason": AGREEMENT}
    return {"verdict": "disagrees", "p_value": finding.p_value, "verdict_reason": _reason(finding, context)}


def _reason(finding: Finding, context: Context) -> str:
    size = abs(finding.difference)
    error = finding.standard_error
    decimals = 0 if size >= 10 * error else 1
    amount = f", or {size / error:,.{decimals}f} standard errors," if error else ""
    side = "above" if finding.difference > 0 else "below"
    reason = f"The clearest difference: {finding.quantity} is {size:.3g}{amount} {side} the model's."
    # A fall between two lags can be off by twice the stated error.
    if 2 * context.target.error * context.scale >= max(error, size - 4 * error) and context.target.error > 0:
        return (
            f"{reason} The sampler is an approximation, with a covariance error of up to {context.target.error:.2g} of "
            "the variance, and this many realizations show it. If that matters, use a smaller tolerance or an exact "
            "method."
        )
    if finding.p_value >= FALSE_ALARMS / 100:
        return f"{reason} This may be chance: one correct ensemble in a hundred disagrees. Try more realizations."
    return reason


def overall_verdict(verdicts: list[tuple[str, dict[str, Any]]]) -> dict[str, Any]:
    """From the subject and the attributes of each. Bonferroni's correction keeps false alarms as rare as for one."""
    tested = [(subject, attributes) for subject, attributes in verdicts if "p_value" in attributes]
    if not tested:
        return {"verdict": verdicts[0][1]["verdict"]} if verdicts else {}
    subject, worst = min(tested, key=lambda named: named[1]["p_value"])
    p_value = min(1.0, worst["p_value"] * len(tested))
    if p_value >= FALSE_ALARMS:
        return {"verdict": "agrees", "p_value": p_value, "verdict_reason": AGREEMENT}
    reason = worst["verdict_reason"]
    if subject:
        reason = f"{subject}{reason[0].lower()}{reason[1:]}"
    return {"verdict": "disagrees", "p_value": p_value, "verdict_reason": reason}
