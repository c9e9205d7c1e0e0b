"""MODFLOW's DISV: upright prisms over any polygons."""

from dataclasses import dataclass

import numpy as np

from ensemble.domains.frame import Frame
from ensemble.domains.model_grids.columns import ON_A_FACE, Columns
from ensemble.numerics.arrays import AnyArray, Array


@dataclass(frozen=True, eq=False)
class Polygons(Columns):
    """Its places count from `origin`, as in MODFLOW's file."""

    kind = "disv"

    vertices: Array
    rings: AnyArray  # a row of vertices for each column. A short one repeats its last
    centres: Array
    origin: tuple[float, float]
    rotation: float

    def _on_map(self, places: Array) -> Array:
        return np.stack(Frame(self.origin, self.rotation).to_map([places[..., 0], places[..., 1]]), axis=-1)

    def face_depths(self) -> Array:
        return self.depths

    def plan_centres(self) -> tuple[Array, Array]:
        centres = self._on_map(self.centres)
        return centres[:, 0].copy(), centres[:, 1].copy()

    def outlines(self) -> Array:
        return np.asarray(self._on_map(self.vertices)[self.rings])

    def faces_at(self, columns: AnyArray, x: Array, y: Array, depth: Array) -> tuple[AnyArray, Array]:
        starts = (self._on_map(self.vertices) @ np.array([1, 1j]))[self.rings[columns]] - (x + 1j * y)[:, None]
        ends = np.roll(starts, -1, axis=1)
        turns = starts.conj() * ends
        is_enclosed = np.abs(np.angle(turns).sum(axis=1)) > np.pi
        squares = np.abs(ends - starts) ** 2
        is_on_edge = (squares > 0) & (np.abs(turns.imag) <= ON_A_FACE * squares) & (turns.real <= ON_A_FACE * squares)
        return is_enclosed | is_on_edge.any(axis=1), self.depths[:, columns].T

    def corners(self, layers: AnyArray, columns: AnyArray) -> Array:
        corners = np.empty((len(layers), 2, self.rings.shape[1], 3))
        corners[..., :2] = self._on_map(self.vertices)[self.rings[columns]][:, None]
        corners[..., 2] = self.depths[layers[:, None] + np.arange(2), columns[:, None]][..., None]
        return corners
