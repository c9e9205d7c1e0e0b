"""Two random moves, each of which leaves a truncated normal distribution as it is.

A path that bounces is chaotic, so the last bit of one sine would change a realization. These kernels therefore use
only arithmetic and square roots, which give the same bits on every processor.
"""

import math

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.jit import helper, kernel

# The normal values that `sweep` takes for each coordinate.
SWEEP_NOISE = 5


@helper
def _time_to_wall(position: float, velocity: float, wall: float, limit: float) -> float:
    """When a coordinate that starts above the wall first meets it, or `limit` if that is sooner.

    Time is counted as t = tan(θ / 2), in which position · cos θ + velocity · sin θ = wall is a quadratic equation.
    """
    gap = max(position - wall, 0.0)
    curve = position + wall
    if gap + limit * (2 * velocity - max(curve, 0.0) * limit) >= 0:
        return limit
    square = velocity * velocity + gap * curve
    if square <= 0:
        return limit
    if velocity < 0:
        return min(limit, gap / (math.sqrt(square) - velocity))
    return min(limit, (velocity + math.sqrt(square)) / curve)


@kernel
def bounce(start: Array, velocity: Array, lower: Array, upper: Array, covariance: Array, most: int) -> int:
    """Exact Hamiltonian Monte Carlo (Pakman and Paninski 2014), for a mean of zero. Returns the number of bounces.

    The point follows its ellipse for a quarter of a turn, and is reflected at the bounds. Without bounds, it would end
    independent of its start, however strong the correlations. After `most` bounces it stays at its start.
    """
    position = start.copy()
    left = 1.0
    for bounces in range(most):
        time = left
        hit = -1
        wall = 0.0
        for i in range(len(position)):
            to_lower = _time_to_wall(position[i], velocity[i], lower[i], time)
            to_upper = _time_to_wall(-position[i], -velocity[i], -upper[i], time)
            if min(to_lower, to_upper) < time:
                time = min(to_lower, to_upper)
                hit = i
                wall = lower[i] if to_lower < to_upper else upper[i]
        cosine = (1 - time * time) / (1 + time * time)
        sine = 2 * time / (1 + time * time)
        for i in range(len(position)):
            here = position[i]
            speed = velocity[i]
            position[i] = cosine * here + sine * speed
            velocity[i] = cosine * speed - sine * here
        if hit < 0:
            for i in range(len(position)):
                start[i] = position[i]
            return bounces
        position[hit] = wall
        left = (left - time) / (1 + left * time)
        push = 2 * velocity[hit] / covariance[hit, hit]
        for i in range(len(position)):
            velocity[i] -= push * covariance[hit, i]
    return most


@kernel
def sweep(position: Array, slopes: Array, lower: Array, upper: Array, precision: Array, noise: Array) -> None:
    """Redraw each coordinate in turn, given the others, by slice sampling (Neal 2003).

    `slopes` is the gradient of minus the log density, and is kept up to date. Two normal values make an exponential
    one, and the height of a random point on a sphere is uniform.
    """
    for i in range(len(position)):
        twice_exponential = noise[i, 0] * noise[i, 0] + noise[i, 1] * noise[i, 1]
        length = np.sqrt(noise[i, 2] * noise[i, 2] + noise[i, 3] * noise[i, 3] + noise[i, 4] * noise[i, 4])
        height = noise[i, 2] / length
        low = lower[i]
        high = upper[i]
        curvature = precision[i, i]
        if curvature > 0:
            offset = slopes[i] / curvature
            radius = math.sqrt(offset * offset + twice_exponential / curvature)
            low = max(low, position[i] - offset - radius)
            high = min(high, position[i] - offset + radius)
        step = low + (high - low) * (1 + height) / 2 - position[i]
        position[i] += step
        for j in range(len(position)):
            slopes[j] += step * precision[i, j]
