"""The cells around the nodes of a grid's axis, for figures and for simulators' files."""

import numpy as np

from ensemble.numerics.arrays import Array


def edges_from(first: float, centres: Array) -> Array:
    """The faces of cells with these centres, given the first face."""
    edges = [first]
    for centre in centres.tolist():
        edges.append(2 * centre - edges[-1])
    return np.array(edges)


def midway_edges(centres: Array) -> Array:
    """Faces half way between two or more nodes, and as far outside the first and the last."""
    gaps = np.diff(centres)
    return np.concatenate([centres[:1] - gaps[0] / 2, centres[:-1] + gaps / 2, centres[-1:] + gaps[-1] / 2])


def centred_edges(centres: Array) -> Array | None:
    """The faces of the cells that have two or more rising nodes at their centres.

    Centres fix the widths only once one width is known. An even stretch of nodes shows one, as in a telescoped grid.
    Without one, or if it leads to a contradiction, the result is None.
    """
    gaps = np.diff(centres)
    midway = midway_edges(centres)
    is_even = np.isclose(gaps[:-1], gaps[1:], rtol=5e-3, atol=0)
    if is_even.all() and np.ptp(gaps) <= 1e-2 * gaps[0]:
        return midway
    # The middle of the longest stretch is the surest, since cells of widths 1, 2, 1 have evenly spaced centres too.
    even = np.flatnonzero(is_even)
    stretches = np.split(even, np.flatnonzero(np.diff(even) > 1) + 1)
    longest = max(stretches, key=len)
    if not longest.size:
        return None
    middle = longest[len(longest) // 2] + 1
    below = edges_from(midway[middle], centres[:middle][::-1])
    above = edges_from(midway[middle], centres[middle:])
    edges = np.append(below[:0:-1], above)
    widths = np.diff(edges)
    if (widths > 0).all() and np.allclose(widths[1:-1][is_even], gaps[1:][is_even], rtol=1e-2, atol=0):
        return edges
    return None
