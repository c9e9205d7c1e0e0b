"""The user's map of angles, and its values at the nodes of a grid and between them."""

import hashlib
import inspect
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.user_code import failure, function_name, input_file, user_function
from ensemble.core.wording import counted
from ensemble.domains.alignment import as_data_array, is_labelled
from ensemble.domains.domain import Domain
from ensemble.domains.mask import filled_outside, is_array_file, masked, node_values
from ensemble.numerics.arrays import Array

# A map with at most this many angles is one of zones, so nothing lies between them.
MOST_ZONES = 12
_RECORDED_NODES = 32


class AngleMap:
    """Degrees, as an array, a labelled array, a file or a function of the coordinates."""

    def __init__(self, value: Any) -> None:
        self.function = None
        self.source: Any = None
        if is_array_file(value):
            self.source = input_file(value).absolute()
        elif is_labelled(value):
            self.source = as_data_array(value).compute().copy()
            _check_degrees(self.source)
        elif callable(value) or (isinstance(value, str) and ":" in value):
            self.function = user_function(value)
        elif isinstance(value, str | os.PathLike):
            raise InputError(
                f"is {shown(str(value))}. Give a number without quotes, a .npy file, a GeoTIFF or Esri ASCII raster, "
                'or a function as "file.py:name".'
            )
        else:
            self.source = _numbers(value)

    def __str__(self) -> str:
        if self.function:
            return f"from the function {function_name(self.function)}"
        return f"from {self.source.name}" if isinstance(self.source, Path) else "from a map"

    def on(self, grid: Domain) -> Array:
        """At every node. A masked node without a value takes that of the nearest node."""
        if self.function:
            values = self._evaluate(grid, grid.node_coordinates()).reshape(grid.shape)
        else:
            try:
                values = _numbers(node_values(self.source, grid)[0])
            except InputError as error:  # halfway between 179° and −1°, plain interpolation gives 89°
                raise InputError(error.problem.replace(".interp", '.interp(..., method="nearest")')) from None
        try:
            values = filled_outside(np.broadcast_to(values, grid.shape), grid.mask)
        except ValueError:
            raise InputError(
                f"has the shape {values.shape}. Give the shape {grid.shape}, for ({', '.join(grid.dims)})."
            ) from None
        missing = int(np.count_nonzero(masked(~np.isfinite(values), grid.mask, False)))
        if missing:
            raise InputError(
                f"has no finite value at {counted(missing, 'node')}. Fill those in. It may be NaN only where the grid "
                "has a mask that is False."
            )
        return np.ascontiguousarray(values)

    def between_nodes(self, grid: Domain, at_nodes: Array, places: Sequence[Array], period: float) -> Array:
        """A function is called. Other maps are interpolated around the circle, and keep their edge values outside."""
        from scipy import ndimage

        if self.function:
            values = self._evaluate(grid, grid.to_coordinates(places))
            if np.isfinite(values).all():
                return values
            from_nodes = AngleMap(at_nodes).between_nodes(grid, at_nodes, places, period)
            return np.where(np.isfinite(values), values, from_nodes)
        indices = steps_from_first_node(grid, places).T
        if len(np.unique(at_nodes % period)) <= MOST_ZONES:
            return np.asarray(ndimage.map_coordinates(at_nodes, indices, order=0, mode="nearest"))
        around = ndimage.map_coordinates(np.exp(2j * np.pi / period * at_nodes), indices, order=1, mode="nearest")
        return np.asarray(np.angle(around) * period / (2 * np.pi))

    def _evaluate(self, grid: Domain, coordinates: Sequence[Array]) -> Array:
        assert self.function
        named = dict(zip(grid.names, map(np.array, coordinates), strict=True))
        takes: list[str] = []
        with suppress(ValueError, TypeError):
            parameters = inspect.signature(self.function).parameters.values()
            takes = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
        try:
            with np.errstate(all="ignore"):
                if takes and set(takes) <= named.keys():
                    result = self.function(**{name: named[name] for name in takes})
                else:
                    result = self.function(*named.values())
            return np.broadcast_to(np.asarray(result).astype(float, casting="same_kind"), coordinates[0].shape)
        except Exception as error:
            raise InputError(
                f"'{function_name(self.function)}' fails with {failure(error)}. It must take arrays of "
                f"{', '.join(grid.names)}, and return degrees for each element."
            ) from error

    def check_pointwise(self, grid: Domain, at_nodes: Array) -> None:
        """Refuse a function whose value at one place depends on which other places it is given."""
        if self.function is None:
            return
        for node in grid.some_nodes(8):
            alone = self._evaluate(grid, grid.node_coordinates(np.array([node, node])))[0]
            if abs(np.sin(np.radians(alone - at_nodes.flat[node]))) > 1e-9:
                raise InputError(
                    f"'{function_name(self.function)}' gives a value at one place that depends on the other places, "
                    "as x - x.mean() does. Observations evaluate it at new places, so it must work element by element."
                )

    def record(self, grid: Domain, at_nodes: Array) -> dict[str, Any]:
        """A function's last digits may differ between machines, so it gets averages in place of a checksum."""
        record: dict[str, Any] = {"values": at_nodes.flat[grid.some_nodes(_RECORDED_NODES)].tolist()}
        if self.function:
            return record | {"size": float(np.abs(at_nodes).mean())}
        return record | {"sha256": hashlib.sha256(at_nodes.data).hexdigest()}


def steps_from_first_node(grid: Domain, places: Sequence[Array]) -> Array:
    """A row for each place, with the axes in the arrays' order."""
    assert grid.steps
    first = grid.positions(np.zeros(1, int))
    sides = zip(places, first, grid.steps, strict=True)
    return np.column_stack([(place - start) / step for place, start, step in sides][::-1])


def _numbers(value: Any) -> Array:
    try:
        array = np.asanyarray(value)
        return np.array(np.ma.filled(array.astype(float, casting="same_kind"), np.nan))
    except (ValueError, TypeError):
        raise InputError(f"is {shown(value)}. Give real numbers, in degrees.") from None


def _check_degrees(array: Any) -> None:
    units = str(array.attrs.get("units", ""))
    if units.lower().startswith("rad") and not (np.abs(_numbers(array.values)) > 2 * np.pi).any():
        raise InputError(f"has the units {shown(units)}. Give degrees, with no units or with units = 'degree'.")
