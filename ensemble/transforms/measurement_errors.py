"""Measurement errors of transformed values, as errors of the Gaussian field."""

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.transforms.point_maps import Interpolation, PointMap

# An error of this many standard deviations leaves a weight of 1e-6. A larger one would only drown the other
# observations in the rounding of the kriging system.
_LARGEST_ERROR = 1e3


def gaussian_errors(transform: PointMap, gaussian: Array, errors: Array, deviation: float) -> Array:
    """To first order, at these Gaussian values of a field with this standard deviation."""
    converted = transform.gaussian_errors(gaussian, errors, deviation)
    smallest = converted.min()
    scale = max(deviation, smallest) if np.isfinite(smallest) else deviation
    return np.asarray(np.minimum(converted, _LARGEST_ERROR * scale))


def released_errors(transform: PointMap, gaussian: Array, errors: Array, deviation: float) -> Array:
    """Those that the runs of commit 7af607f and before were conditioned with, and must keep.

    The step ignores the field's units, and the floor under the slopes shrinks the errors of small values.
    """
    step = 0.25 * min(transform.scores.std(), deviation) if isinstance(transform, Interpolation) else 1e-4
    slopes = np.abs(transform(gaussian + step) - transform(gaussian - step)) / (2 * step)
    return np.asarray(errors / np.maximum(slopes, 1e-3 * np.median(slopes) + 1e-300))
