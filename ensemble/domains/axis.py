"""One axis of a grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Count, Number, Parameters, number
from ensemble.numerics.arrays import EPSILON, AnyArray, Array

# The coordinates of a longer even axis are never all computed, where tiles let a grid be that large.
LONGEST_LISTED = 2**24
# Rounding that is at most this share of the step does not make an axis uneven.
_TINY_ROUNDING = 2e-3
# Single precision may round by this share, where the coordinates are not short numbers that were meant as they stand.
_SINGLE_ROUNDING = 0.04
# Formatting each coordinate as text is too slow for more nodes than this.
_MOST_FORMATTED = 100_000


class _Spacing(Parameters):
    start: Number = 0.0
    step: Number | None = None
    stop: Number | None = None
    size: Count | None = None

    synonyms = {"n": "size", "num": "size", "count": "size", "end": "stop", "spacing": "step", "origin": "start"}


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes in rising or falling order. An even axis has a `step` and needs no memory; an uneven one has None."""

    size: int
    start: float
    step: float | None
    given: Array | None = None
    stop: float | None = None
    # Whether `given` is even only to the digits that it was written with.
    is_rounded: bool = False
    # What labels the data, if that is not `coordinates`: longitudes that jump at the seam, as the user gave them.
    labels: Array | None = None

    @classmethod
    def parse(cls, value: object) -> "Axis":
        """From coordinates, or from a table with start, step, stop and size."""
        if isinstance(value, Axis):
            return value
        if isinstance(value, Mapping):
            return cls._from_spacing(_Spacing(**value))
        if isinstance(value, range) and len(value):
            return cls._from_spacing(_Spacing(start=value.start, step=value.step, size=len(value)))
        return cls._from_coordinates(value)

    @classmethod
    def _from_spacing(cls, spacing: _Spacing) -> Self:
        start = spacing.start
        step = spacing.step
        stop = spacing.stop
        size = spacing.size
        if [step, stop, size].count(None) > 1:
            raise InputError("needs two of step, stop and size, as in { step = 0.1, size = 100 }.")
        if step == 0:
            raise InputError("is 0, so all nodes would coincide. Give another step.", "step")
        if step is not None and stop is not None:
            steps = (stop - start) / step
            if not 0 <= steps < 2**62 or abs(steps - round(steps)) > 1e-6 or size not in (None, round(steps) + 1):
                nodes = f" with {size:,} nodes" if size else ""
                raise InputError(
                    f"does not get from {start:g} to {stop:g} in steps of {step:g}{nodes}. "
                    "Give size with either step or stop."
                )
            size = round(steps) + 1
        assert size is not None
        if size == 1:
            return cls(1, start, 1.0)
        step = (stop - start) / (size - 1) if stop is not None else step
        assert step is not None
        rounding = EPSILON * max(abs(start), abs(start + step * (size - 1)))
        if abs(step) <= 2 * rounding:
            raise InputError(
                f"has {size:,} nodes {abs(step):g} apart from {start:g} on, which cannot be told apart. "
                "Use a larger step or fewer nodes."
            )
        return cls(size, start, step if stop is None else _shortest(step, rounding / (size - 1)), stop=stop)

    @classmethod
    def _from_coordinates(cls, value: object) -> Self:
        written = np.asarray([number(node) for node in value] if isinstance(value, list | tuple) else value)
        if written.ndim != 1 or written.size == 0 or written.dtype.kind not in "iuf":
            raise InputError(
                f"is {shown(value)}. Give the nodes' coordinates as a flat list of numbers, "
                "or a table such as { step = 0.1, size = 100 }."
            )
        nodes = written.astype(np.float64)
        nodes.flags.writeable = False
        largest = number(np.abs(nodes).max())
        if nodes.size == 1:
            return cls(1, float(nodes[0]), 1.0)
        gaps = np.diff(nodes) * np.sign(nodes[1] - nodes[0])
        if (gaps <= 0).any():
            before = int(np.argmax(gaps <= 0))
            raise InputError(
                f"has {nodes[before + 1]:g} after {nodes[before]:g}. Give each node once, in rising or falling order."
            )
        # Coordinates that are even but for their own rounding stand for the even lattice.
        rounding = largest * (float(np.finfo(written.dtype).eps) if written.dtype.kind == "f" else EPSILON)
        step = _shortest(float(nodes[-1] - nodes[0]) / (nodes.size - 1), rounding / (nodes.size - 1))
        allowed = min(max(4 * rounding, 1e-9 * abs(step)), 0.05 * abs(step))
        if _unevenness(nodes, step) <= allowed:
            return cls(nodes.size, float(nodes[0]), step, nodes)
        rounding = _written_precision(nodes, abs(step))
        step = _shortest(float(nodes[-1] - nodes[0]) / (nodes.size - 1), rounding / (nodes.size - 1) / 4)
        is_even = _unevenness(nodes, step) <= 1.25 * rounding
        return cls(nodes.size, float(nodes[0]), step if is_even else None, nodes, is_rounded=is_even)

    def as_written(self) -> "Axis":
        """With its nodes exactly at its coordinates, also if their rounding makes it uneven."""
        return replace(self, step=None, is_rounded=False) if self.is_rounded else self

    def nodes_at(self, places: Array, moved: float = 0.0) -> AnyArray:
        """The index of the node at each place, or -1 where there is none.

        Rounding is allowed for, and so is a conversion that has `moved` the places by that much.
        """
        positions = self.positions
        coordinates = self.coordinates
        rising = np.argsort(positions)
        nodes = np.rint(np.interp(places, positions[rising], rising)).astype(int)
        apart = np.abs(places - positions[nodes])
        slack = 8 * EPSILON * np.abs(positions).max() + 1e-12 * np.ptp(positions)
        # A place may give a node's coordinate as it was written, as it was meant, or in single precision.
        written = 2 * float(np.abs(coordinates - positions).max())
        gap = np.abs(np.diff(positions)).min(initial=np.inf)
        with np.errstate(over="ignore"):
            is_single = (np.abs(places - coordinates[nodes].astype(np.float32)) <= moved) & (apart <= 1e-3 * gap)
        return np.where((apart <= slack + written + moved) | is_single, nodes, -1)

    @property
    def coordinates(self) -> Array:
        """The nodes as the user gave them, which label the data."""
        if self.given is not None:
            return self.given
        return self.positions if self.stop is None else np.linspace(self.start, self.stop, self.size)

    @property
    def offsets(self) -> Array:
        """Distances from the first node, free of the rounding in large coordinates."""
        return self.coordinates - self.start if self.step is None else self.step * np.arange(self.size, dtype=float)

    @property
    def positions(self) -> Array:
        return self.coordinates if self.step is None else self.start + self.offsets

    def refined(self) -> "Axis":
        """With a node half way between each two. The old nodes keep their coordinates."""
        if self.size == 1:
            return self
        nodes = labels = None
        if self.given is not None:
            nodes = np.repeat(self.given, 2)
            nodes = (nodes[:-1] + nodes[1:]) / 2
        if self.labels is not None and nodes is not None:
            # A new longitude counts on from the one before it, unless that leaves the range that the labels use.
            labels = np.repeat(self.labels, 2)[:-1]
            halves = np.diff(nodes)[::2]
            is_past_seam = np.abs(self.labels[:-1] + halves - (0 if self.labels.min() < 0 else 180)) > 180
            labels[1::2] = np.where(is_past_seam, self.labels[1:] - halves, self.labels[:-1] + halves)
        return replace(self, size=2 * self.size - 1, step=self.step and self.step / 2, given=nodes, labels=labels)

    def part(self, nodes: slice) -> "Axis":
        """Its time and memory follow the part, however long an even axis is."""
        picked = range(self.size)[nodes]
        labels = None if self.labels is None else self.labels[nodes]
        start = self.coordinates[picked.start] if self.step is None else self.start + self.step * picked.start
        if self.step and self.given is None and (self.stop is None or self.size > LONGEST_LISTED):
            given = self.start + self.step * np.arange(picked.start, picked.stop, picked.step)
        else:
            given = self.coordinates[nodes]
        if len(given) == 1:
            step: float | None = 1.0
        else:
            step = None if self.step is None else self.step * picked.step
        return Axis(len(given), float(start), step, given, labels=labels)

    def settings(self) -> dict[str, Any] | list[float]:
        if self.labels is not None:
            return [float(node) for node in self.labels]
        if self.step is None:
            return [float(node) for node in self.coordinates]
        return {"start": self.start, "step": self.step, "size": self.size}


def _unevenness(nodes: Array, step: float) -> float:
    return float(np.abs(nodes - nodes[0] - step * np.arange(nodes.size)).max())


def _written_precision(nodes: Array, step: float) -> float:
    """How far rounding to single precision or to some decimals may have moved the nodes, if they show any.

    Short numbers are taken as meant unless the rounding is tiny beside the step: 0, 33, 67, 100 is an uneven axis.
    """
    largest = float(np.abs(nodes).max())
    precisions = [0.0]
    tiny = 16 * EPSILON * largest
    units = (10.0**-decimals for decimals in range(13))
    unit = next((unit for unit in units if np.abs(nodes - np.rint(nodes / unit) * unit).max() <= tiny), 0.0)
    if unit <= _TINY_ROUNDING * step:
        precisions.append(unit)
    # Text formats such as %g keep a number of significant digits.
    for digits in (6, 7, 8) if nodes.size <= _MOST_FORMATTED else ():
        last_digit = 10.0 ** (math.floor(math.log10(largest)) + 1 - digits)
        if last_digit <= _TINY_ROUNDING * step and all(float(f"{node:.{digits}g}") == node for node in nodes):
            precisions.append(last_digit)
    single = 2 * float(np.finfo(np.float32).eps) * largest
    is_single = largest < 1e38 and (nodes.astype(np.float32) == nodes).all()
    if is_single and single <= (_TINY_ROUNDING if unit >= 0.01 else _SINGLE_ROUNDING) * step:
        precisions.append(single)
    return max(precisions)


def _shortest(value: float, slack: float) -> float:
    """The number with the fewest digits within `slack`, so that each way to write an axis gives the same step."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(short for short in rounded if abs(short - value) <= slack)
