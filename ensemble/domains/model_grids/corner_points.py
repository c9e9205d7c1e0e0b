"""Corner-point grids, whose cells have their corners on straight pillars, and MODFLOW's DIS as a plain case of them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.domains.frame import Frame
from ensemble.domains.model_grids.columns import ON_A_FACE, Columns, Plan
from ensemble.numerics.arrays import AnyArray, Array

_SINGLE = float(np.finfo(np.float32).eps)
# A plan is regular if its pillars miss straight lines by no more than written decimals or single precision explain, and
# never by more than a small share of a cell.
_WRITTEN_MISFIT = 1e-3
_MOST_MISFIT = 0.02
# Newton's method finds a place within a quadrilateral in a few steps, unless that is nearly a triangle.
_NEWTON_STEPS = 12
# Round a cell, as (row, column) from its first corner.
_RING = ((0, 0), (0, 1), (1, 1), (1, 0))


@dataclass(frozen=True, eq=False)
class CornerPoints(Columns):
    """`depths` are (face, row, column, 2, 2), so neighbours need not share theirs: that is a fault."""

    kind = "corner-point"
    precision = _SINGLE

    pillars: Array  # (row, column, one of two points, x or y or depth)

    def _on_pillars(self, rows: AnyArray, columns: AnyArray, depth: AnyArray) -> Array:
        """The x and y at that depth, along a last axis."""
        first = self.pillars[rows, columns, 0]
        run = self.pillars[rows, columns, 1] - first
        slope = run[..., :2] / np.where(run[..., 2:] == 0, np.inf, run[..., 2:])
        return np.asarray(first[..., :2] + slope * np.nan_to_num(depth - first[..., 2])[..., None])

    @cached_property
    def is_upright(self) -> bool:
        return bool((self.pillars[:, :, 0, :2] == self.pillars[:, :, 1, :2]).all())

    def level_pillars(self) -> Array:
        """The pillars, by the points where they pass the least and the greatest depth of the active cells."""
        pillars = np.empty(self.pillars.shape)
        pillars[..., 2] = [self.depths[:-1][self.active].min(), self.depths[1:][self.active].max()]
        rows, columns = np.indices(self.pillars.shape[:2])[..., None]
        pillars[..., :2] = self._on_pillars(rows, columns, pillars[..., 2])
        return pillars

    @cached_property
    def _lattices(self) -> Array:
        """The x and y of those points, with the upper ones first."""
        return np.moveaxis(self.level_pillars()[..., :2], 2, 0)

    def face_depths(self) -> Array:
        return np.asarray(self.depths.mean(axis=(3, 4), dtype=float))

    def plan_centres(self) -> tuple[Array, Array]:
        rows, columns = np.indices(self.shape[1:])
        centres = np.zeros((*self.shape, 2))
        for down, across in _RING:
            faces = self.depths[..., down, across].astype(float)
            depth = np.zeros(()) if self.is_upright else (faces[1:] + faces[:-1]) / 2
            centres += self._on_pillars(rows + down, columns + across, depth) / 4
        return centres[..., 0].copy(), centres[..., 1].copy()

    def outlines(self) -> Array:
        _, rows, columns = self.shape
        lattices = self._lattices[: 1 if self.is_upright else 2]
        points = [lattice[j : j + rows, i : i + columns] for lattice in lattices for j, i in _RING]
        return np.stack(points, axis=2).reshape(rows * columns, -1, 2)

    def faces_at(self, columns: AnyArray, x: Array, y: Array, depth: Array) -> tuple[AnyArray, Array]:
        row, column = np.unravel_index(columns, self.shape[1:])
        ring = [self._on_pillars(row + down, column + across, depth) for down, across in _RING]
        across, down = _shares_within([corner @ np.array([1, 1j]) for corner in ring], x + 1j * y)
        is_inside = np.maximum(np.abs(across - 0.5), np.abs(down - 0.5)) <= 0.5 + ON_A_FACE
        by_row, by_column = (np.stack([1 - share, share], axis=1).clip(0, 1) for share in (down, across))
        return is_inside, np.einsum("fpji,pj,pi->pf", self.depths[:, row, column], by_row, by_column)

    def corners(self, layers: AnyArray, columns: AnyArray) -> Array:
        row, column = np.unravel_index(columns, self.shape[1:])
        corners = np.empty((len(layers), 2, 4, 3))
        for side in (0, 1):
            for number, (down, across) in enumerate(_RING):
                depth = self.depths[layers + side, row, column, down, across]
                corners[:, side, number, :2] = self._on_pillars(row + down, column + across, depth)
                corners[:, side, number, 2] = depth
        return corners

    @cached_property
    def plan(self) -> Plan | None:
        lattice = self._lattices.mean(axis=0)
        along = (lattice[:, -1] - lattice[:, 0]).mean(axis=0)
        sides = [np.linalg.norm(np.diff(lattice, axis=axis), axis=2).min() for axis in (0, 1)]
        allowed = min(_WRITTEN_MISFIT * min(sides) + 2 * _SINGLE * np.abs(lattice).max(), _MOST_MISFIT * min(sides))
        if not allowed > 0:
            return None
        # The shortest number that fits is the angle that was meant, and that a covariance's angle may equal.
        angle = math.degrees(math.atan2(along[1], along[0]))
        plans = [self._plan_at(round(angle, decimals)) for decimals in (0, 1, 2, 3, 12)]
        best = min(plan.misfit for plan in plans)
        if best > allowed:
            return None
        plan = next(plan for plan in plans if plan.misfit <= min(allowed, 2 * best + 1e-9 * min(sides)))
        if (np.diff(plan.x) <= 0).any() or len(np.unique(np.sign(np.diff(plan.y)))) > 1:
            return None
        return plan._replace(x=evened(plan.x, allowed), y=evened(plan.y, allowed))

    def _plan_at(self, rotation: float) -> Plan:
        east, north = self._lattices[0, 0, 0].tolist()
        frame = Frame((east, north), rotation) if rotation else None
        places = list(np.moveaxis(self._lattices, -1, 0))
        x, y = frame.from_map(places) if frame else places
        x_lines = x.mean(axis=(0, 1))
        y_lines = y.mean(axis=(0, 2))
        return Plan(frame, x_lines, y_lines, float(max(np.abs(x - x_lines).max(), np.abs(y - y_lines[:, None]).max())))


@dataclass(frozen=True, eq=False)
class Rectangles(CornerPoints):
    """MODFLOW's DIS. Each cell has a level top and bottom, and the first row is the one with the greatest y."""

    kind = "dis"
    precision = Columns.precision

    delr: Array
    delc: Array
    origin: tuple[float, float]
    rotation: float

    @classmethod
    def of(cls, depths: Array, active: AnyArray, delr: Array, delc: Array, origin: Any, rotation: float) -> Self:
        frame = Frame((origin[0], origin[1]), rotation)
        east, north = frame.to_map([_lines(delr), _lines(delc[::-1])[::-1, None]])
        pillars = np.stack([np.stack([east, north, np.full(east.shape, depth)], axis=-1) for depth in (0, 1)], axis=2)
        corners = np.broadcast_to(depths[..., None, None], (*depths.shape, 2, 2))
        return cls(corners, active, pillars, delr, delc, frame.origin, rotation)

    def arguments(self) -> dict[str, Any]:
        """Those of `of`."""
        arguments = super().arguments() | {"depths": self.face_depths()}
        del arguments["pillars"]
        return arguments

    def __reduce__(self) -> tuple[Any, ...]:
        """Each depth would otherwise be sent once for each corner."""
        return self.of, tuple(self.arguments().values())

    def face_depths(self) -> Array:
        return self.depths[..., 0, 0]

    def plan_centres(self) -> tuple[Array, Array]:
        centres = self.outlines().mean(axis=1).reshape(*self.shape[1:], 2)
        return centres[..., 0].copy(), centres[..., 1].copy()

    @cached_property
    def plan(self) -> Plan:
        x = _lines(self.delr)
        y = _lines(self.delc[::-1])[::-1]
        if self.rotation:
            return Plan(Frame(self.origin, self.rotation), x, y)
        return Plan(None, x + self.origin[0], y + self.origin[1])


def _lines(widths: Array) -> Array:
    return np.arange(len(widths) + 1) * widths[0] if not np.ptp(widths) else np.append(0.0, np.cumsum(widths))


def evened(lines: Array, rounding: float) -> Array:
    """Evenly spaced, if only rounding keeps them from that."""
    even = np.linspace(lines[0], lines[-1], len(lines))
    return even if np.abs(even - lines).max() <= rounding else lines


def _shares_within(ring: list[AnyArray], place: AnyArray) -> tuple[Array, Array]:
    """The inverse of the bilinear map from the unit square. Places are complex numbers. It is 2 where there is none."""
    first, second, third, fourth = ring
    along = second - first
    down = fourth - first
    twist = third - second - down
    u = np.full(len(place), 0.5)
    v = np.full(len(place), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            miss = place - first - u * along - v * down - u * v * twist
            by_u = along + v * twist
            by_v = down + u * twist
            area = (by_u.conj() * by_v).imag
            u = u + (miss.conj() * by_v).imag / area
            v = v + (by_u.conj() * miss).imag / area
        is_solved = (np.abs(miss) <= ON_A_FACE * (np.abs(along) + np.abs(down))) & np.isfinite(u + v)
    return np.where(is_solved, u, 2.0), np.where(is_solved, v, 2.0)
