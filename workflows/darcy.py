"""Steady Darcy flow along x through a line or a rectangle, by finite volumes around the nodes."""

import numpy as np
from scipy import linalg


def effective_permeability(field):
    """The uniform permeability that lets the same flow pass, with fixed heads at both ends and closed sides."""
    permeability = np.atleast_2d(field.values).astype(float)
    rows, columns = permeability.shape
    # Plain arrays, as arithmetic on DataArrays would take longer than a small solve.
    nodes = {name: axis.values for name, axis in field.coords.variables.items()}
    aspect = abs((nodes["y"][1] - nodes["y"][0]) / (nodes["x"][1] - nodes["x"][0])) if rows > 1 else 1.0

    # Conductances between neighbours, from harmonic means. The volumes on the sides are half as high.
    heights = np.ones((rows, 1))
    heights[[0, -1]] = 0.5
    along = aspect * heights * 2 / (1 / permeability[:, :-1] + 1 / permeability[:, 1:])
    across = 2 / (1 / permeability[:-1, 1:-1] + 1 / permeability[1:, 1:-1]) / aspect

    # The inner heads, column by column, form a symmetric banded system. The head is 1 at the inlet and 0 at the outlet.
    bands = np.zeros((rows + 1, columns - 2, rows))
    bands[0] = (along[:, :-1] + along[:, 1:]).T
    bands[0, :, :-1] += across.T
    bands[0, :, 1:] += across.T
    bands[1, :, :-1] -= across.T
    bands[rows, :-1] -= along[:, 1:-1].T
    inflow = np.zeros((columns - 2) * rows)
    inflow[:rows] = along[:, 0]
    heads = linalg.solveh_banded(bands.reshape(rows + 1, -1), inflow, lower=True, check_finite=False)

    effective = along[:, -1] @ heads[-rows:] * (columns - 1) / (aspect * heights.sum())
    return {"permeability": effective, "log_permeability": np.log(effective)}
