"""A domain at several times. It labels whole series, and has no geometry: that belongs to its `space`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.core.labelled import LabelledArray
from ensemble.domains.domain import Domain
from ensemble.domains.timeline import Timeline
from ensemble.numerics.arrays import AnyArray, Array


class SpaceTime(Domain):
    timeline: Timeline

    def __init__(self, space: Domain, timeline: Timeline) -> None:
        self._space = space
        self.timeline = timeline
        self.names = space.names
        self.dims = ("time", *space.dims)
        self.shape = (len(timeline), *space.shape)
        self.units = space.units
        self.crs = space.crs
        self.mask = None if space.mask is None else np.broadcast_to(space.mask, self.shape)

    @property
    def space(self) -> Domain:
        return self._space

    def positions(self, nodes: AnyArray | None = None) -> list[Array]:
        raise NotImplementedError("A time is no distance. Ask the domain's space for positions.")

    def nodes_at(self, places: Sequence[Array]) -> AnyArray:
        raise NotImplementedError("A place has a node at each time. Ask the domain's space for it.")

    def coordinates(self) -> dict[str, LabelledArray]:
        return {"time": self.timeline.coordinate(), **self._space.coordinates()}

    def field_attributes(self) -> dict[str, str]:
        return self._space.field_attributes()

    def settings(self) -> dict[str, Any]:
        """Those of its space. The times are a key of the field."""
        return self._space.settings()

    def settings_like(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        return self._space.settings_like(recorded)

    def __reduce__(self) -> tuple[Any, ...]:
        """The mask would otherwise be sent once for each time."""
        return SpaceTime, (self._space, self.timeline)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SpaceTime) or self._space != other.space:
            return False
        return self.timeline.kind == other.timeline.kind and np.array_equal(self.timeline.times, other.timeline.times)

    __hash__ = Domain.__hash__

    def __repr__(self) -> str:
        return f"{self._space!r}, at {self.timeline}"


def domain_of(space: Domain, timeline: Timeline | None) -> Domain:
    return space if timeline is None else SpaceTime(space, timeline)
