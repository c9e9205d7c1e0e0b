"""Any model of the map, as it is seen from the axes of a rotated grid."""

from collections.abc import Sequence

import numpy as np

from ensemble.covariances.covariance import Covariance
from ensemble.covariances.timescales import Timescale
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.domains.points import Points
from ensemble.numerics.arrays import Array

# The model is checked at so many nodes, and at the corners of the grid.
_NODES_CHECKED = 400


class Turned(Covariance):
    on_map: Covariance
    frame: Frame

    @classmethod
    def of(cls, model: Covariance, frame: Frame) -> Covariance:
        if model.is_stationary and not frame.rotation % 360:
            return model
        return cls.model_construct(on_map=model, frame=frame)

    def at(self, lags: Sequence[Array]) -> Array:
        return self.on_map.at(self.frame.lags_on_map(lags))

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        if self.is_stationary:
            return super().between(first, second)
        return self.on_map.between(self.frame.to_map(first), self.frame.to_map(second))

    def check(self, grid: Domain) -> None:
        corners = np.ravel_multi_index(np.meshgrid(*([0, size - 1] for size in grid.shape)), grid.shape)
        places = self.frame.to_map(grid.positions(np.union1d(grid.some_nodes(_NODES_CHECKED), corners)))
        self.on_map.check(Points(*places))

    def reach(self, level: float, ndim: int) -> Array | None:
        reach = self.on_map.reach(level, ndim)
        if reach is None:
            return None
        cosine, sine = np.abs(self.frame.direction)
        return np.array([cosine * reach[0] + sine * reach[1], sine * reach[0] + cosine * reach[1], *reach[2:]])

    def times_number(self, factor: float) -> Covariance:
        return self.of(self.on_map.times_number(factor), self.frame)

    @property
    def is_stationary(self) -> bool:
        return self.on_map.is_stationary

    @property
    def is_proven(self) -> bool:
        return self.on_map.is_proven

    @property
    def timescale_of_term(self) -> Timescale:
        return self.on_map.timescale_of_term

    def __str__(self) -> str:
        return str(self.on_map)
