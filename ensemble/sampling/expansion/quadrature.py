"""Quadrature rules over a domain's bounding box."""

import math
from functools import reduce

import numpy as np
from scipy import special

from ensemble.core.errors import UnsuitableError
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import Array

RULES = ("trapezoid", "equal", "eole", "gauss-legendre")

# Along each axis, for points in one, two and three dimensions. So few keep the eigenvalue problem to some seconds.
_DEFAULT_NODES = (1000, 50, 14)


def quadrature(domain: Domain, rule: str, counts: tuple[int, ...] | None) -> tuple[Domain, Array]:
    """The nodes and weights of a rule, with `counts` nodes along x, y, z.

    Without `counts`, the domain's own nodes are used, except by Gauss-Legendre, which places its own.
    """
    if counts is None and rule != "gauss-legendre":
        if domain.axes:
            return domain, _outer([_weights(axis.offsets, rule) for axis in domain.axes.values()])
        volume = math.prod(high - low or 1.0 for low, high in domain.bounds())
        return domain, np.full(domain.size, volume / domain.size)
    if domain.is_spherical:
        raise UnsuitableError("has no quadrature rule on the sphere", "leave out its options nodes and quadrature")
    if counts is None:
        counts = domain.shape[::-1] if domain.axes else (_DEFAULT_NODES[domain.ndim - 1],) * domain.ndim
    lines = [_line(low, high, count, rule) for (low, high), count in zip(domain.bounds(), counts, strict=True)]
    nodes, weights = zip(*lines, strict=True)
    return Grid(**dict(zip(domain.names, nodes, strict=True)), units=domain.units), _outer(list(weights))


def _line(low: float, high: float, count: int, rule: str) -> tuple[Array, Array]:
    if low == high or count == 1:
        return np.array([(low + high) / 2]), np.array([high - low or 1.0])
    if rule == "gauss-legendre":
        nodes, weights = special.roots_legendre(count)
        return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2
    nodes = np.linspace(low, high, count)
    return nodes, _weights(nodes, rule)


def _weights(nodes: Array, rule: str) -> Array:
    gaps = np.abs(np.diff(nodes))
    if not gaps.size:
        return np.ones(1)
    if rule == "trapezoid":
        return np.asarray((np.append(gaps, 0) + np.append(0, gaps)) / 2)
    return np.full(len(nodes), gaps.sum() / len(nodes))


def _outer(weights: list[Array]) -> Array:
    return np.ravel(reduce(np.multiply.outer, weights[::-1]))
