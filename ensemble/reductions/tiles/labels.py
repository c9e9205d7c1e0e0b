"""The coordinates of a grid of any size. Those of a very long axis are given by their start and step alone."""

from typing import TYPE_CHECKING, Any

from ensemble.domains.axis import LONGEST_LISTED
from ensemble.domains.domain import Domain
from ensemble.reductions.reduction import Results

if TYPE_CHECKING:
    import xarray as xr


def frame_of(grid: Domain, attributes: dict[str, Any]) -> Results:
    """The coordinates, with the attributes `x_start` and `x_step` in place of a very long x."""
    long = {name: axis for name, axis in grid.axes.items() if axis.size > LONGEST_LISTED and axis.given is None}
    short = grid.with_mask(None).part([slice(2 if dim in long else None) for dim in grid.dims]) if long else grid
    for name, axis in long.items():
        attributes = attributes | {f"{name}_start": axis.start, f"{name}_step": axis.step}
    coordinates = {name: along for name, along in short.coordinates().items() if name not in long}
    return Results(coordinates=coordinates, attributes=attributes)


def with_long_axes(dataset: "xr.Dataset") -> "xr.Dataset":
    """Give each very long axis an index that computes its coordinates when they are asked for."""
    import xarray as xr

    for dim, size in dataset.sizes.items():
        step = dataset.attrs.get(f"{dim}_step")
        if step is not None:
            start = dataset.attrs[f"{dim}_start"]
            index = xr.indexes.RangeIndex.linspace(start, start + step * size, size, endpoint=False, dim=str(dim))
            dataset = dataset.assign_coords(xr.Coordinates.from_xindex(index))
    return dataset
