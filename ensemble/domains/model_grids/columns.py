"""What all model grids have in common: columns of cells, with one cell in each layer.

Depths count downwards here, whatever the user's z does. A cell has a layer and a column, in the simulator's order.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ensemble.core.errors import InputError
from ensemble.domains.frame import Frame
from ensemble.numerics.arrays import EPSILON, AnyArray, Array

# A place may lie outside a cell by this share of the cell's size, so that one on a face is in the grid.
ON_A_FACE = 1e-6


class Plan(NamedTuple):
    """Upright columns between straight lines, which lie at `x` and `y` in the frame."""

    frame: Frame | None
    x: Array
    y: Array
    misfit: float = 0.0  # how far the true corners are from those lines, by rounding


@dataclass(frozen=True, eq=False)
class Columns(ABC):
    kind: ClassVar[str]
    # The relative error of the depths, as their files hold them.
    precision: ClassVar[float] = 16 * EPSILON

    depths: AnyArray  # of the faces between the layers, from the top down
    active: AnyArray  # in the shape of a realization

    @property
    def shape(self) -> tuple[int, ...]:
        return self.active.shape

    @property
    def dims(self) -> tuple[str, ...]:
        return ("layer", "row", "column") if len(self.shape) == 3 else ("layer", "cell")

    @cached_property
    def plan(self) -> Plan | None:
        """If it is regular."""
        return None

    @abstractmethod
    def face_depths(self) -> Array:
        """At the middle of each column, with one more layer than the cells have."""

    @abstractmethod
    def plan_centres(self) -> tuple[Array, Array]:
        """The x and y of the cells. They broadcast to its shape."""

    @abstractmethod
    def outlines(self) -> Array:
        """Points whose box holds each column, as (column, point, x or y)."""

    @abstractmethod
    def faces_at(self, columns: AnyArray, x: Array, y: Array, depth: Array) -> tuple[AnyArray, Array]:
        """Whether each place is within its column, and a row with the depths of that column's faces there."""

    @abstractmethod
    def corners(self, layers: AnyArray, columns: AnyArray) -> Array:
        """Of these cells, as (cell, top or bottom, corner, x or y or depth). A short ring repeats its last corner."""

    @property
    def is_upright(self) -> bool:
        return True

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def cell_name(self, cell: int) -> str:
        """As the simulator counts, from 1."""
        index = np.unravel_index(cell, self.shape)
        return ", ".join(f"{dim} {number + 1}" for dim, number in zip(self.dims, index, strict=True))

    def check(self) -> None:
        if not self.active.any():
            raise InputError("has no active cell. Check its IDOMAIN or ACTNUM.")
        faces = self.face_depths()
        with np.errstate(invalid="ignore"):
            thickness = np.diff(faces, axis=0)
            is_inverted = thickness < -4 * self.precision * np.abs(faces[1:])
        x, y = self.plan_centres()
        faults = {
            "has a corner that is no number": (~np.isfinite(thickness) & self.active) | ~np.isfinite(x + y),
            "has its bottom above its top": is_inverted & self.active,
        }
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                raise InputError(f"{fault} in {self.cell_name(int(np.argmax(is_faulty)))}. Correct that cell.")

    def near(self, x: Array, y: Array) -> tuple[AnyArray, AnyArray]:
        """Pairs of a place and a column in which it may lie, as two arrays of indices."""
        from scipy.spatial import KDTree

        outlines = self.outlines()
        low = outlines.min(axis=1)
        high = outlines.max(axis=1)
        middles = (low + high) / 2
        radii = (0.5 + 2 * ON_A_FACE) * (high - low).max(axis=1)
        tree = KDTree(np.column_stack([x, y]))
        counts: Any = tree.query_ball_point(middles, radii, p=np.inf, return_length=True)
        columns = np.flatnonzero(counts)
        if not columns.size:
            return columns, columns
        places = np.concatenate(list(tree.query_ball_point(middles[columns], radii[columns], p=np.inf)))
        return places, np.repeat(columns, counts[columns])

    def nearest_columns(self, x: Array, y: Array) -> AnyArray:
        """Among those that have an active cell."""
        from scipy.spatial import KDTree

        columns = np.flatnonzero(self.active.any(axis=0))
        return np.asarray(columns[KDTree(self.outlines()[columns].mean(axis=1)).query(np.column_stack([x, y]))[1]])
