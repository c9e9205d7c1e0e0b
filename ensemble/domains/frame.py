"""Where a domain's own axes lie on the map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, number, several
from ensemble.numerics.arrays import EPSILON, Array

MAP_NAMES = {"x": "easting", "y": "northing"}
_KEYS = ("origin_easting", "origin_northing", "rotation")


@dataclass(frozen=True)
class Frame:
    """Its x and y count from `origin`, and are turned counter-clockwise about it by `rotation` degrees."""

    origin: tuple[float, float]
    rotation: float

    @classmethod
    def parse(cls, origin: object, rotation: object) -> Self | None:
        """None if the axes are those of the map."""
        place = (0.0, 0.0) if origin is None else checked("origin", several(number), origin)
        if len(place) != 2:
            raise InputError(f"is {shown(origin)}. Give the easting and the northing of x = y = 0.", "origin")
        degrees = 0.0 if rotation is None else checked("rotation", number, rotation)
        return cls((float(place[0]), float(place[1])), float(degrees)) if any(place) or degrees else None

    @classmethod
    def of(cls, data: Any) -> Self | None:
        """That which labels an xarray object's coordinates."""
        for coordinate in data.coords.values():
            frame = cls.from_attributes(coordinate.attrs)
            if frame:
                return frame
        return None

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any]) -> Self | None:
        if not all(key in attributes for key in _KEYS):
            return None
        east, north, rotation = (float(attributes[key]) for key in _KEYS)
        return cls((east, north), rotation)

    def attributes(self) -> dict[str, Any]:
        return dict(zip(_KEYS, (*self.origin, self.rotation), strict=True))

    def settings(self) -> dict[str, Any]:
        return {"origin": list(self.origin), "rotation": self.rotation}

    @property
    def direction(self) -> tuple[float, float]:
        """The cosine and the sine of the rotation. They are exact at right angles."""
        cosine = math.cos(math.radians(self.rotation))
        sine = math.sin(math.radians(self.rotation))
        return (cosine, sine) if self.rotation % 90 else (float(round(cosine)), float(round(sine)))

    def lags_on_map(self, lags: Sequence[Array]) -> list[Array]:
        cosine, sine = self.direction
        x, y, *vertical = lags
        return [cosine * x - sine * y, sine * x + cosine * y, *vertical]

    def to_map(self, positions: Sequence[Array]) -> list[Array]:
        east, north, *vertical = self.lags_on_map(positions)
        return [east + self.origin[0], north + self.origin[1], *vertical]

    def from_map(self, coordinates: Sequence[Array]) -> list[Array]:
        cosine, sine = self.direction
        east = coordinates[0] - self.origin[0]
        north = coordinates[1] - self.origin[1]
        return [cosine * east + sine * north, cosine * north - sine * east, *coordinates[2:]]

    def rounding(self, largest: float) -> float:
        """How far a position of up to that size may move on its way to the map and back."""
        return 4 * EPSILON * (float(np.abs(self.origin).max()) + 2 * largest)

    def __str__(self) -> str:
        return f"turned by {self.rotation:g}° about ({self.origin[0]:.10g}, {self.origin[1]:.10g})"
