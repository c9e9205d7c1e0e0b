"""The averages of a field that a design spreads evenly: those weighted by the lowest cosines over its bounding box."""

import math
from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array


class Averages:
    """Each is a row of weights on the nodes, and on the variables if there are several.

    `units` has a weight for each variable, which takes its scale away. A complex field has two, 1 and i.
    """

    def __init__(self, grid: Domain, units: AnyArray, most: int) -> None:
        self.units = units
        self.mask = None if grid.mask is None else grid.mask.ravel()
        self.angles = []
        sizes = []
        for axis in grid.positions():
            existing = axis if self.mask is None else axis[self.mask]
            width = np.ptp(existing) or 1.0
            self.angles.append(np.pi * (axis - existing.min()) / width)
            sizes.append(len(np.unique(existing)))
        self.orders = list(islice(product(_orders(sizes, most), range(len(units))), most))

    def __len__(self) -> int:
        return len(self.orders)

    def weights(self, chosen: slice) -> AnyArray:
        """Of the shape (readings, variables, nodes)."""
        orders = self.orders[chosen]
        weights = np.zeros((len(orders), len(self.units), len(self.angles[0])), self.units.dtype)
        for row, (order, variable) in zip(weights, orders, strict=True):
            row[variable] = self.units[variable] * self._cosine(order)
        return weights

    def _cosine(self, order: tuple[int, ...]) -> Array:
        values = np.ones(len(self.angles[0])) if self.mask is None else self.mask * 1.0
        for half_waves, angles in zip(order, self.angles, strict=True):
            if half_waves:
                values *= math.sqrt(2) * np.cos(half_waves * angles)
        return values


def _orders(sizes: list[int], most: int) -> list[tuple[int, ...]]:
    """The numbers of half waves along each axis, lowest first.

    They are ranked by their product (the hyperbolic cross), which also has enough short waves for a layered field.
    """

    def up_to(limit: int, sizes: list[int]) -> Iterator[tuple[int, ...]]:
        if not sizes:
            yield ()
            return
        for first in range(min(limit, sizes[0])):
            yield from ((first, *rest) for rest in up_to(limit // (first + 1), sizes[1:]))

    return sorted(up_to(most, sizes), key=lambda order: (math.prod(k + 1 for k in order), max(order), order))
