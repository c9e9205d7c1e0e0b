"""The factor of safety of the slope in slope.msh, by Bishop's simplified method of slices (Geotechnique 5, 1955).

It is the least over a fixed set of slip circles. The soil is drained, and each slice has the strength of the cell
nearest to its base.
"""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

GROUND = np.array([[0.0, 20.0], [20.0, 20.0], [40.0, 10.0], [60.0, 10.0]])  # x and y in m; the rock is at y = 0
UNIT_WEIGHT = 19.0  # kN/m³
PORE_PRESSURE_RATIO = 0.15  # the pore pressure over the weight of the soil above
SLICES = 24

# Each circle enters the ground at one of these x, leaves it at another, and spans one of these angles.
ENTRIES, EXITS, ANGLES = np.arange(11.0, 27, 1.5), np.arange(31.0, 47, 1.5), np.radians([40, 55, 70, 85, 100])


def ground(x):
    return np.interp(x, *GROUND.T)


@cache
def slices():
    """With a row for each circle: the x and y of each slice's base, the sine of its dip, its width and its weight."""
    left, right, angle = (values.reshape(-1, 1) for values in np.meshgrid(ENTRIES, EXITS, ANGLES))
    run, drop = right - left, ground(left) - ground(right)
    radius = np.hypot(run, drop) / (2 * np.sin(angle / 2))
    centre_x = (left + right + drop / np.tan(angle / 2)) / 2
    centre_y = (ground(left) + ground(right) + run / np.tan(angle / 2)) / 2
    x = left + run * (np.arange(SLICES) + 0.5) / SLICES
    sine = (centre_x - x) / radius
    y = centre_y - radius * np.sqrt(1 - sine**2)
    height, width = ground(x) - y, np.broadcast_to(run / SLICES, x.shape)
    is_in_soil = ((height > 0) & (y > 0)).all(axis=1)
    return tuple(values[is_in_soil] for values in (x, y, sine, width, UNIT_WEIGHT * height * width))


@cache
def cells_at_bases(x, y):
    """The cell for each slice. The cells' coordinates come as bytes, so that the answer can be kept."""
    return KDTree(np.column_stack([np.frombuffer(x), np.frombuffer(y)])).query(np.stack(slices()[:2], axis=-1))[1]


def safety(soil):
    """`soil` has the effective cohesion c in kPa, and the friction angle phi in degrees."""
    x, y, c, phi = (soil.variables[name].values for name in ("x", "y", "c", "phi"))
    cells, (_, _, sine, width, weight) = cells_at_bases(x.tobytes(), y.tobytes()), slices()
    friction = np.tan(np.radians(phi))[cells]
    strength = c[cells] * width + (1 - PORE_PRESSURE_RATIO) * weight * friction
    driving, cosine, lift = (weight * sine).sum(axis=1), np.sqrt(1 - sine**2), sine * friction

    # F = Σ strength / m / Σ W sin α, with m = cos α + sin α tan φ / F. Each pass gains about a digit.
    factor = (strength / cosine).sum(axis=1) / driving
    for _ in range(5):
        factor = (strength / np.maximum(cosine + lift / factor[:, None], 0.2)).sum(axis=1) / driving
    return {"safety": factor.min()}
