"""What becomes of the distribution that a transform sets, when the Gaussian field's mean is not zero everywhere."""

import math

import numpy as np

from ensemble.core.wording import listed
from ensemble.numerics.arrays import Array
from ensemble.transforms.point_maps import PointMap, Steps

# The means of a large grid are pooled into this many classes, which is ample for three digits.
_CLASSES = 1000
# A share, a mean or a standard deviation that is off by less than this part of itself is not worth a warning.
_NOTICEABLE = 0.02


def distribution_warnings(transform: PointMap, means: Array, variance: float) -> list[str]:
    """For a transform that sets the distribution at a mean of zero. `means` are those at the nodes."""
    if not means.any():
        return []
    centres, weights = _classes(means.ravel())
    if isinstance(transform, Steps):
        change = _change_of_shares(transform.thresholds, centres, weights, math.sqrt(variance))
    else:
        change = _change_of_moments(transform, centres, weights, variance)
    if not change:
        return []
    return [f"The transform sets the distribution where the mean is 0, but the mean is not 0 everywhere. {change}"]


def _classes(means: Array) -> tuple[Array, Array]:
    """The average of each class of means, and its share of the nodes."""
    classes = np.digitize(means, np.linspace(means.min(), means.max(), _CLASSES))
    counts = np.bincount(classes)
    is_used = counts > 0
    return np.bincount(classes, means)[is_used] / counts[is_used], counts[is_used] / means.size


def _change_of_shares(thresholds: Array, means: Array, weights: Array, deviation: float) -> str:
    from scipy import optimize, special

    def share_below(threshold: float, less: float = 0.0) -> float:
        return float(weights @ special.ndtr((threshold - means) / deviation)) - less

    wanted_below = special.ndtr(thresholds / deviation)
    wanted = np.diff([0, *wanted_below, 1])
    shares = np.diff([0, *map(share_below, thresholds), 1])
    if np.allclose(shares, wanted, rtol=_NOTICEABLE, atol=0):
        return ""
    lowest = thresholds + means.min() - deviation
    highest = thresholds + means.max() + deviation
    better = [
        optimize.brentq(share_below, low, high, (below,), xtol=1e-6 * deviation)
        for low, high, below in zip(lowest, highest, wanted_below, strict=True)
    ]
    return (
        f"Before any observations, the categories take {listed(f'{share:.2g}' for share in shares)} of the nodes, not "
        f"{listed(f'{share:.2g}' for share in wanted)}. For those shares, give "
        f"thresholds = [{', '.join(f'{item:.5g}' for item in better)}] in place of proportions."
    )


def _change_of_moments(transform: PointMap, means: Array, weights: Array, variance: float) -> str:
    at_nodes = transform.moments(means, np.asarray(variance))
    at_zero = transform.moments(np.zeros(1), np.asarray(variance))
    if at_nodes is None or at_zero is None:
        return ""
    mean = float(weights @ at_nodes[0])
    deviation = math.sqrt(weights @ (at_nodes[1] + (at_nodes[0] - mean) ** 2))
    wanted_mean = float(at_zero[0].item())
    wanted_deviation = math.sqrt(at_zero[1].item())
    if max(abs(mean - wanted_mean), abs(deviation - wanted_deviation)) <= _NOTICEABLE * wanted_deviation:
        return ""
    return (
        f"Before any observations, the values of all nodes have the mean {mean:.3g} and the standard deviation "
        f"{deviation:.3g}, not {wanted_mean:.3g} and {wanted_deviation:.3g}. To keep those, leave out mean."
    )
