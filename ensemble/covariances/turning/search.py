"""Finding the torus and the knots that meet a tolerance.

The error has two parts, which are measured at some angles over all the lags of the grid. Wrapping around the torus is
measured against the model for one angle, and against a larger torus for two. Interpolation is measured halfway between
knots, against the exact roots there.
"""

import math
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from ensemble.core.errors import UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.wording import by
from ensemble.covariances.turning.roots import Arc, Family, Roots
from ensemble.numerics.arrays import AnyArray, Array, spread_indices, tabulate
from ensemble.numerics.torus import fast_size, table_of

# The share of the tolerance that wrapping may take, and the smaller one that the first torus is sized for.
_WRAPPING_SHARE = 0.4
_FIRST_SHARE = 0.2
# A torus that wraps too much gets this many times the padding. It is compared with such a torus too.
_GROWTH = 1.4
# The factor that allows for the angles that are not measured.
_SAFETY = 1.25
# A finite range has a kink at each angle at which it reaches another node, so its errors come in narrow peaks.
_SAFETY_OF_A_RANGE = 2.0
# The error of K knots is about the first figure times exp(−K × the second × the arc's convergence).
_ERROR_OF_NO_KNOTS = 0.4
_OBSERVED_RATE = 1.25
_MOST_KNOTS = 301
# Interpolation is measured among so many angles: the fewest on a torus of more than this many points. A smaller
# one is also measured at single angles, with that many points in all.
_FEWEST_PROBES = 3
_MOST_PROBES = 8
_PROBED_POINTS = 2**19


def search(
    family: Family, phases: Array, nodes: Sequence[int], tolerance: float, most_values: float
) -> tuple[Roots, float]:
    """The roots for these phases, distinct and rising, and their error. K times the torus is within `most_values`."""
    arc = Arc.around(phases)
    rate = arc.convergence(family.ratio)
    count = _odd(math.log(max(_ERROR_OF_NO_KNOTS / tolerance, 1.0)) / (_OBSERVED_RATE * rate))
    if family.ratio == 1:
        count = 1
    safety = _SAFETY_OF_A_RANGE if family.model_at(0.0).has_finite_range else _SAFETY
    zones = phases if len(phases) <= count + 2 else None
    most_points = most_values / (count if zones is None else len(zones))
    sizes, wrapping = _torus(family, arc.midpoints(36) if zones is None else zones, nodes, tolerance, most_points)
    while True:
        is_zoned = len(phases) <= count + 2
        knots = phases if is_zoned else arc.knots(count)
        if len(knots) * math.prod(sizes) > most_values or len(knots) > _MOST_KNOTS:
            raise _too_large(f"{len(knots)} angles on a torus of {by(sizes[::-1])} points")
        require_memory((4 * len(knots) + 100) * math.prod(sizes), "a direction that varies", "Use fewer nodes")
        roots = Roots.of(family, sizes, knots, interpolates=not is_zoned)
        probes = phases if is_zoned else arc.midpoints(count)
        error = wrapping + safety * _interpolation_error(family, roots, probes, nodes)
        if error <= tolerance:
            return roots, error
        if is_zoned:
            raise UnsuitableError(f"has an error of {error:.1e}", "give a larger tolerance")
        del roots
        missing = math.log((error - wrapping) / (tolerance - wrapping)) / rate
        count = _odd(count + max(missing + 1, count / 6))


def _odd(count: float) -> int:
    return 2 * math.ceil((max(count, 1) - 1) / 2) + 1


def _too_large(needs: str) -> UnsuitableError:
    return UnsuitableError(f"would need {needs}", "give a larger tolerance, shorter lengths or a coarser grid")


def _torus(
    family: Family, phases: Array, nodes: Sequence[int], tolerance: float, most_points: float
) -> tuple[tuple[int, ...], float]:
    reaches = np.array([family.reach(phase, _FIRST_SHARE * tolerance) for phase in phases])
    padding = reaches.max(axis=0)
    probes = phases[np.union1d(reaches.argmax(axis=0), [len(phases) // 4])]
    while True:
        sizes = _sizes(nodes, padding)
        if math.prod(sizes) > most_points:
            raise _too_large(f"many angles on a torus of {by(sizes[::-1])} points")
        require_memory(200 * math.prod(sizes), "a direction that varies", "Use fewer nodes")
        padding = _GROWTH * np.maximum(padding, np.subtract(sizes, nodes) + 1)
        error = _SAFETY * _wrapping_error(family, probes, nodes, sizes, _sizes(nodes, padding))
        if error <= _WRAPPING_SHARE * tolerance:
            return sizes, error


def _sizes(nodes: Sequence[int], padding: Array) -> tuple[int, ...]:
    return tuple(fast_size(count + extra) if count > 1 else 1 for count, extra in zip(nodes, padding, strict=True))


def _lags(nodes: Sequence[int]) -> list[AnyArray]:
    """All of the grid's, but for the sign of the first."""
    return [np.arange(1 - count if axis else 0, count) for axis, count in enumerate(nodes)]


def _at_lags(power: Array, sizes: Sequence[int], nodes: Sequence[int]) -> Array:
    return np.asarray(table_of(power, sizes, folded=False)[np.ix_(*_lags(nodes))])


def _wrapping_error(
    family: Family, probes: Array, nodes: Sequence[int], sizes: tuple[int, ...], larger: tuple[int, ...]
) -> float:
    roots = [family.root(phase, sizes) for phase in probes]
    error = 0.0
    for phase, root in zip(probes, roots, strict=True):
        model = family.model_at(phase)
        wanted = tabulate(lambda counts: model.at(family.lags(counts)), _lags(nodes))  # noqa: B023
        error = max(error, np.abs(_at_lags(root**2, sizes, nodes) - wanted).max())
    better = [family.root(phase, larger) for phase in probes] if len(probes) > 1 else []
    for first, second in combinations(range(len(better)), 2):
        wanted = _at_lags(better[first] * better[second], larger, nodes)
        error = max(error, np.abs(_at_lags(roots[first] * roots[second], sizes, nodes) - wanted).max())
    return float(error)


def _interpolation_error(family: Family, roots: Roots, phases: Array, nodes: Sequence[int]) -> float:
    sizes = roots.sizes
    count = int(np.clip(_FEWEST_PROBES * _PROBED_POINTS / math.prod(sizes), _FEWEST_PROBES, _MOST_PROBES))
    # An axis of the lattice is where the aliases make a root change fastest with the angle.
    by_axes = [np.abs(np.sin(phases - axis)).argmin() for axis in (0, math.pi / 2)]
    probes = phases[np.union1d(by_axes, (spread_indices(len(phases), count - 2) + len(phases) // 3) % len(phases))]
    exact = [family.root(phase, sizes) for phase in probes]
    drawn = roots.combined(roots.weights(probes))
    error = 0.0
    for first, second in combinations_with_replacement(range(len(probes)), 2):
        excess = drawn[first] * drawn[second] - exact[first] * exact[second]
        error = max(error, np.abs(_at_lags(excess, sizes, nodes)).max())
    for phase in phases[spread_indices(len(phases), _PROBED_POINTS // math.prod(sizes) + 1)][1:]:
        excess = roots.combined(roots.weights(np.array([phase])))[0] ** 2 - family.root(phase, sizes) ** 2
        error = max(error, np.abs(_at_lags(excess, sizes, nodes)).max())
    return float(error)
