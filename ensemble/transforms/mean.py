"""The mean of the Gaussian field: a number, an array, or a function of the coordinates."""

import hashlib
import inspect
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import AXIS_NAMES, checked, number
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.core.wording import counted
from ensemble.domains.alignment import aligned, is_labelled, is_on_axes
from ensemble.domains.domain import Domain
from ensemble.domains.mask import existing_nodes, filled_outside, is_array_file, masked, node_values, unbroadcast
from ensemble.domains.points import Points
from ensemble.numerics.arrays import AnyArray, Array, along, slabs


class Mean:
    """A field's mean, which can be evaluated at any place.

    An array is interpolated linearly between the grid's nodes, and keeps its edge values beyond them.
    """

    released: Any = None  # the array or function that earlier releases took from the same input, if it was another
    varies_in_time = False

    def __init__(self, value: object, grid: Domain, thinned: Domain | None = None) -> None:
        """A function is evaluated on the `thinned` grid alone, if the whole one is too large for that."""
        self.grid = grid
        self.function = None
        if is_array_file(value) or is_labelled(value):
            array, self.released = checked("mean", lambda given: node_values(given, grid), value)
            self.values = _compact(self._on_grid(array, shown(str(value) if is_array_file(value) else value)))
        elif callable(value) or (isinstance(value, str) and ":" in value):
            self.function = checked("mean", user_function, value)
            self.grid = thinned or grid
            self.values = self.on(self.grid)
        elif isinstance(value, list | tuple) or np.ndim(value):  # type: ignore[arg-type]
            self.values = _compact(self._on_grid(value, shown(value)))
        elif isinstance(value, str | os.PathLike):
            raise InputError(
                f"is {shown(str(value))}. Give a number without quotes, a .npy or .nc file, a GeoTIFF or Esri ASCII "
                'raster, or a function as "file.py:name".',
                "mean",
            )
        else:
            self.values = np.asarray(checked("mean", number, value))

    def _on_grid(self, value: Any, name: str) -> Array:
        """Check an array against the grid, and bring it to the grid's shape."""
        grid = self.grid
        missing = 0
        with suppress(ValueError, TypeError):
            given = np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
            values = unbroadcast(np.broadcast_to(np.asarray(given), grid.shape))
            values = values.astype(float, casting="same_kind", copy=np.asarray(given).flags.writeable)
            if all(np.isfinite(values[rows]).all() for rows in slabs(values.shape)):
                return values
            values = np.broadcast_to(values, grid.shape)
            values = filled_outside(values, grid.mask)
            if np.isfinite(values).all():
                return values
            missing = int(np.count_nonzero(masked(~np.isfinite(values), grid.mask, False)))
        if missing:
            raise InputError(
                f"is {name}, which has no finite value at {counted(missing, 'node')}. Fill those in. It may be NaN "
                "only where the grid has a mask that is False.",
                "mean",
            )
        raise InputError(
            f"is {name}. Give finite numbers in the shape {grid.shape}, for ({', '.join(grid.dims)}).", "mean"
        )

    def on(self, grid: Domain) -> Array:
        """The mean at the nodes of any grid, as an array that broadcasts to its shape."""
        if self.function is None and (grid is self.grid or self.values.size == 1):
            return self.values
        if grid.has_layers and self.function is None:  # the same cells, or parts of them, which keep their cell's value
            factors = [size // whole for size, whole in zip(grid.shape, self.grid.shape, strict=True)]
            values = self.values
            for axis in (axis for axis, size in enumerate(values.shape) if size > 1):
                values = np.repeat(values, factors[axis], axis)
            return values
        if grid.coordinate_axes or grid.has_layers:
            mesh = grid.broadcast_coordinates()
            return _compact(np.broadcast_to(self._at_coordinates(mesh, grid.mask), grid.shape))
        return _compact(self._at_coordinates(grid.node_coordinates()))

    def at(self, places: Sequence[Array], steps: Array | None = None) -> Array:
        """The mean at any places, given as one array of coordinates for each axis. `steps` are their times."""
        if self.grid.has_own_frame and self.function is None:
            return self._interpolated(np.broadcast_arrays(*places))
        return self._at_coordinates(self.grid.to_coordinates(places))

    def reaches(self, steps: Array) -> AnyArray:
        """Whether it has values at each of these times."""
        return np.ones(len(steps), bool)

    @property
    def is_known_outside(self) -> bool:
        """Whether it has values of its own beyond the grid."""
        return self.function is not None

    def _at_coordinates(self, places: Sequence[Array], mask: AnyArray | None = None) -> Array:
        places = np.broadcast_arrays(*places)
        if self.function is not None:
            if hasattr(self, "values"):  # set-up is over, so these are other places than the grid's nodes
                self._check_pointwise()
            return self._evaluate(places, mask)
        return self._interpolated(places if self.values.size == 1 else self.grid.to_positions(places))

    def _interpolated(self, places: Sequence[Array]) -> Array:
        """Its array, at these positions."""
        if self.values.size == 1:
            return np.broadcast_to(self.values, places[0].shape)
        if not self.grid.coordinate_axes:
            from scipy.spatial import KDTree

            nearest = KDTree(np.column_stack(self.grid.positions())).query(np.stack(places, axis=-1))[1]
            return np.asarray(np.broadcast_to(self.values, self.grid.shape).ravel()[nearest])
        places = self.grid.along_axes(places)
        from scipy import ndimage

        indices = []
        for name, place, size in zip(self.grid.dim_axes, places[::-1], self.values.shape, strict=True):
            nodes = self.grid.coordinate_axes[name].coordinates
            rising = np.argsort(nodes)
            indices.append(np.interp(place, nodes[rising], rising) if size > 1 else np.zeros(place.shape))
        return np.asarray(ndimage.map_coordinates(self.values, indices, order=1, mode="nearest"))

    def _check_pointwise(self) -> None:
        """Refuse a function whose value at one place depends on which other places it is given."""
        values = np.broadcast_to(self.values, self.grid.shape)
        for node in existing_nodes(self.grid, 8):
            alone = self._evaluate(
                [np.full(values.ndim * (2,), axis[0]) for axis in self.grid.node_coordinates(np.array([node]))]
            )
            if self.function and abs(alone.flat[0] - values.flat[node]) > 1e-9 * np.abs(self.values).max():
                raise InputError(
                    f"'{function_name(self.function)}' gives a value at one place that depends on the other places, "
                    "as x - x.mean() does. Observations and finer levels evaluate it at new places, so it must work "
                    "element by element. Put a fixed number in place of x.mean() or the like.",
                    "mean",
                )

    def _evaluate(self, places: Sequence[Array], mask: AnyArray | None = None) -> Array:
        assert self.function
        named = dict(zip(self.grid.names, (np.array(place) for place in places), strict=True))
        takes: list[str] = []
        with suppress(ValueError, TypeError):
            parameters = inspect.signature(self.function).parameters.values()
            takes = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
        absent = sorted(set(takes) - named.keys())
        if absent and set(takes) <= {*AXIS_NAMES, *named}:
            raise InputError(
                f"takes {absent[0]}, but the grid has only {', '.join(named)}. Use those as its arguments.", "mean"
            )
        try:
            with np.errstate(all="ignore"):
                if takes and not absent:
                    result = self.function(**{key: named[key] for key in takes})
                else:
                    result = self.function(*named.values())
            if is_on_axes(result):
                self.released = _without_labels(self.function)
                columns: dict[str, Any] = {name: place.ravel() for name, place in zip(named, places, strict=True)}
                result = aligned(result, Points(**columns)).reshape(places[0].shape)
            values = np.broadcast_to(np.asarray(result).astype(float, casting="same_kind"), places[0].shape)
            values = filled_outside(values, mask)
            if not np.isfinite(values).all():
                raise ValueError("it returns values that are not finite")
        except Exception as error:
            raise InputError(
                f"'{function_name(self.function)}' fails with {failure(error)}. It must take arrays of "
                f"{', '.join(self.grid.names)}, and return a number for each element.",
                "mean",
            ) from error
        return values

    def record_with(self, at_observations: Array) -> Any:
        """Its record, for a field with observations at which it has these values."""
        return self.record()

    def record(self) -> Any:
        """A description for the run directory, by which a resumed run checks that the mean is unchanged."""
        if self.values.size == 1:
            return float(self.values)
        flat = np.broadcast_to(self.values, self.grid.shape).flat
        record: dict[str, Any] = {"values": flat[self.grid.some_nodes(32)].tolist()}
        # A function's last digits may differ between machines, so it gets an average instead of an exact checksum.
        if self.function:
            return record | {"size": float(np.abs(self.values).mean())}
        return record | {"sha256": hashlib.sha256(self.values.data).hexdigest()}


def _without_labels(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def plain(*places: Array, **named: Array) -> AnyArray:
        return np.asarray(function(*places, **named))

    return plain


def _compact(values: Array) -> Array:
    """Save memory by cutting each axis along which the values are constant to length one."""
    for axis in range(values.ndim):
        first = values[along(axis, slice(1))]
        if all((values[rows] == (first[rows] if axis else first)).all() for rows in slabs(values.shape)):
            values = first
    return values.reshape(()).copy() if values.size == 1 else np.ascontiguousarray(values)
