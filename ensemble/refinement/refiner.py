"""All the levels of a field, over its whole grid or within a window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.errors import InputError, RunError, UnsuitableError, shown, suggest
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, number, several
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array
from ensemble.numerics.noise import PhiloxNoise
from ensemble.refinement.known_level import KnownLevel
from ensemble.refinement.margins import region_around
from ensemble.refinement.planning import plan_subdivisions
from ensemble.refinement.subdivision import Extent, Subdivision, slices, whole_box
from ensemble.sampling.sampler import Sampler

__all__ = ["MOST_LEVELS", "Extent", "Refiner", "axis_ends", "plan_refiner", "slices", "whole_box", "window_box"]

MOST_LEVELS = 24


def window_box(window: object, grid: Domain) -> Extent:
    """The smallest box of whole cells that covers a window such as {"x": (2.0, 3.5)}."""
    if window is None:
        return whole_box(grid)
    if not isinstance(window, Mapping) or not grid.coordinate_axes:
        raise InputError(
            f"is {shown(window)}. Give a range for axes of a grid, such as {{ x = [2.0, 3.5] }}.", "window"
        )
    box = dict(zip(grid.dims, whole_box(grid), strict=True))
    for name, interval in window.items():
        key = f"window.{name}"
        if name not in box:
            raise InputError(f"is not an axis of the grid. {suggest(str(name), grid.names)}", key)
        ends = checked(
            key, several(number), (interval.start, interval.stop) if isinstance(interval, slice) else interval
        )
        nodes = grid.coordinate_axes[name].coordinates
        low, high = axis_ends(grid, name)
        if name == "lon" and len(ends) == 2:
            ends = _longitudes_within(ends, low, high)
        if len(ends) != 2 or min(ends) == max(ends) or (len(nodes) > 1 and (min(ends) >= high or max(ends) <= low)):
            raise InputError(
                f"is {shown(interval)}. Give two different ends that overlap the grid's {low:g} to {high:g}.", key
            )
        rising = np.argsort(nodes)
        places = np.interp(ends, nodes[rising], rising)
        first = min(int(np.floor(places.min() + 1e-9)), max(0, len(nodes) - 2))
        box[name] = first, min(len(nodes) - 1, max(first + 1, int(np.ceil(places.max() - 1e-9))))
    return tuple(box.values())


def axis_ends(grid: Domain, name: str) -> list[float]:
    """The least and the greatest coordinate along an axis. Longitudes count on past the seam."""
    return sorted(map(float, grid.coordinate_axes[name].positions[[0, -1]]))


def _longitudes_within(ends: Sequence[float], low: float, high: float) -> tuple[float, float]:
    """A window's ends, moved by whole turns to the grid's longitudes. Ends such as (170, -170) cross the seam."""
    west, east = (ends[0], ends[1] + 360) if 180 < ends[0] - ends[1] < 360 else sorted(ends)
    turn = 360 * round((low + high - west - east) / 720)
    west = west + turn
    east = east + turn
    if (west < low and east < high and west + 360 < high) or (east > high and west > low and east - 360 > low):
        raise InputError(
            f"runs over the grid's edge at {low:g}, and a window must be one box of nodes. Use a window on each side, "
            "or start the grid's longitudes elsewhere.",
            "window.lon",
        )
    return west, east


@dataclass(frozen=True, eq=False)
class Refiner(Saveable):
    """Makes the finer levels of realizations. A run saves it."""

    stored_fields = {"subdivisions": "stages"}

    window: Extent
    region: Extent  # the window, and a margin of coarse nodes that its new nodes are kriged from too
    subdivisions: tuple[Subdivision, ...]
    # The covariance error between the window's new nodes and coarse nodes beyond the region. None if it is not known.
    outside_error: float | None = 0.0

    @property
    def errors(self) -> tuple[float, ...]:
        return tuple(error for subdivision in self.subdivisions for error in subdivision.errors)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(subdivision.name for subdivision in self.subdivisions for _ in subdivision.errors)

    def cost(self, levels: int) -> float:
        """Nominal nanoseconds for that many levels of one realization."""
        total = 0.0
        for subdivision in self.subdivisions:
            if levels > 0:
                unused_levels = max(0, len(subdivision.errors) - levels)
                total += subdivision.cost / 2 ** (len(self.window) * unused_levels)
            levels -= len(subdivision.errors)
        return total

    def refine(self, coarse: Array, noise: PhiloxNoise, levels: int) -> list[Array]:
        """Level 0 and that many more, over the region."""
        by_level = [coarse[(slice(None), *slices(self.region))]]
        for subdivision in self.subdivisions:
            level = len(by_level) - 1
            count = min(len(subdivision.errors), levels - level)
            if count > 0:
                by_level += subdivision.refine(by_level[-1], noise, level, count)
        return by_level

    def crop(self, fields: Array, level: int) -> Array:
        """Cut the window out of fields that cover the region."""
        pairs = zip(self.window, self.region, strict=True)
        inner = tuple((first - start, last - start) for (first, last), (start, _) in pairs)
        return np.ascontiguousarray(fields[(slice(None), *slices(inner, level))])

    def after(self, stored: "Refiner") -> "Refiner":
        """For adding levels to a run: its `stored` levels, unchanged to the last bit, and then the further ones."""
        if stored.names != self.names[: len(stored.names)] or stored.region != self.region:
            raise RunError("This release would make the run's levels in another way, so it cannot add to them.")
        *earlier, last = stored.subdivisions
        longer = self.subdivisions[len(earlier)]
        return replace(self, subdivisions=(*earlier, last.extended(longer), *self.subdivisions[len(earlier) + 1 :]))


def plan_refiner(
    covariance: Covariance,
    grid: Domain,
    sampler: Sampler | None,
    levels: int,
    window: Extent,
    tolerances: Sequence[float],
) -> Refiner:
    """Each level meets the first of `tolerances` that it can.

    Without a sampler, the coarse fields are taken to have the covariance exactly, and to be NaN at masked nodes.
    """
    try:
        if not grid.coordinate_axes:
            raise UnsuitableError("needs a grid, not scattered points", "leave levels out")
        if grid.size == 1:
            raise UnsuitableError("needs a grid of more than one node", "leave levels out")
        if not covariance.is_known_between_nodes or (sampler and sampler.dtype.kind == "c"):
            raise UnsuitableError("needs a real field with a covariance between the nodes too", "use another method")
        if sampler:  # it draws the masked nodes too
            grid = grid.with_mask(None)
        finest = grid.part(slices(window)).shape
        require_memory(
            32 * np.prod([(n - 1) * 2.0**levels + 1 for n in finest]),
            f"level {levels}",
            "Use fewer levels, a window",
            "levels",
        )
        region, outside_error = region_around(covariance, grid, window, tolerances[0])
        part = grid.part(slices(region))
        if part.mask is not None and not part.mask.any():
            raise UnsuitableError("finds only missing values", "check the data and any window")
        coarse = KnownLevel.of(sampler, covariance, grid, slices(region)) if sampler else KnownLevel(part)
        torus = sampler.refinable_torus if sampler and part.shape == grid.shape else None
        return Refiner(window, region, plan_subdivisions(covariance, coarse, levels, tolerances, torus), outside_error)
    except UnsuitableError as error:
        raise InputError(f"cannot be made: refinement {error.reason}. You can {error.way_out}.", "levels") from None
