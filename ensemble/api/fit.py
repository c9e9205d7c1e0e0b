"""`fit`: from a table of observations to a variogram, a covariance and a mean."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.api.fit_result import Fit
from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import AXIS_NAMES, checked, flag, number, one_of, positive, several, text, whole
from ensemble.core.wording import counted
from ensemble.io.reading.tables import Table, read_columns
from ensemble.io.reading.tables.cells import folded
from ensemble.numerics.arrays import Array
from ensemble.runs.definition.plausibility import input_warnings
from ensemble.transforms.definitions import NormalScore
from ensemble.variography.declustering import cell_weights, field_mean
from ensemble.variography.fitting import FITTED_MODELS, Candidate, fit_models
from ensemble.variography.variogram import Directions, Variogram, check_count, default_cutoff, empirical_variogram

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_TRANSFORMS = ("lognormal", "normal-score")
_MOST_DIRECTIONS = 36
_LARGEST_VALUE = 1e29  # its square must still be a valid variance
# Narrow sectors, because a wide one averages long and short ranges and so understates the anisotropy.
_FITTED_ANGLES = range(0, 180, 10)

_log = logging.getLogger("ensemble")


def fit(
    observations: "str | os.PathLike[str] | pd.DataFrame | Mapping[str, ArrayLike]",
    value: str,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    transform: str | None = None,
    model: str | None = None,
    bins: int = 15,
    cutoff: float | None = None,
    directions: int | Sequence[float] | None = None,
    anisotropic: bool = False,
    sheet: str | None = None,
    missing: Sequence[float] = (),
) -> Fit:
    """Fit a covariance with a nugget to the variogram of some observations, and estimate their mean.

    The variogram is half the mean squared difference of the pairs in each bin of distance (Matheron 1963, Principles
    of geostatistics). Models are fitted to it by least squares with the weights pairs / distance².

    Parameters
    ----------
    observations : file name, DataFrame or dict of columns
        The file may be CSV, TSV, xlsx or GSLIB.
    value : str
        The column of observed values. The start of its name is enough, if no other starts so.
    x, y, z : str, optional
        The columns of the coordinates; "" leaves an axis out. By default they are the columns called x, y and z or,
        if there is none, those with names such as "Easting", "Xlocation" and "Depth, m".
    transform : "lognormal" or "normal-score", optional
        Fit the logarithms or the normal scores of the values.
    model : "exponential", "gaussian", "spherical" or "matern", optional
        By default, the one that fits best by Akaike's information criterion.
    bins : int, default 15
        The number of equal bins of distance.
    cutoff : float, optional
        The longest distance. By default, a third of the diagonal of the observations' bounding box.
    directions : int or list of float, optional
        Add variograms by direction: a count, or a list of degrees counter-clockwise from +x.
    anisotropic : bool, default False
        Fit two lengths and an angle, in two dimensions.
    sheet : str, optional
        The sheet of a workbook.
    missing : list of float, optional
        Numbers that stand for no value, such as -99.

    Returns
    -------
    Fit
        With `covariance`, `mean`, `practical_range` and `variogram`, and the methods `plot` and `to_toml`.

    Examples
    --------
    >>> import ensemble as en, numpy as np
    >>> x = np.arange(200.0)
    >>> result = en.fit({"x": x, "head": np.sin(x / 15)}, "head", model="gaussian")
    >>> result.candidates[0].model, result.observations
    ('gaussian', 200)
    """
    transform = None if transform is None else checked("transform", one_of(_TRANSFORMS), transform)
    models = list(FITTED_MODELS) if model is None else [checked("model", one_of(FITTED_MODELS), model)]
    bins = checked("bins", whole(3, 1000), bins)
    cutoff = None if cutoff is None else checked("cutoff", positive, cutoff)
    anisotropic = checked("anisotropic", flag, anisotropic)
    angles = checked("directions", _angles, 4 if anisotropic and directions is None else directions)

    table = _read(observations, checked("value", text, value), {"x": x, "y": y, "z": z}, sheet, missing)
    axes = tuple(name for name in AXIS_NAMES if name in table.values)
    _check_space(table, axes, angles, anisotropic)
    positions = np.column_stack([table.values[name] for name in axes])
    _check_places(table, positions)
    values = _transformed(table, transform)
    reach = cutoff or default_cutoff(positions)

    def variogram_at(angles: Sequence[float]) -> Variogram:
        sectors = Directions.at_angles(angles, len(axes)) if angles else None
        return empirical_variogram(positions, values, bins, reach, sectors)

    overall, by_direction = variogram_at(()), variogram_at(angles) if angles else None
    candidates = fit_models(variogram_at(_FITTED_ANGLES) if anisotropic else overall, models)
    _warn_of_weak_fit(candidates[0], overall, reach)
    variogram = _dataset(overall, by_direction, angles).assign_attrs(cutoff=reach)
    if transform == "normal-score":
        mean, mean_method = 0.0, "fixed"
        _warn_of_clustered_scores(table, positions, values)
    else:
        mean, mean_method = field_mean(positions, values, candidates[0].covariance)
    return Fit(
        candidates[0].covariance,
        mean,
        variogram,
        tuple(candidates),
        source=table.name,
        column=table.headers["value"],
        axes=axes,
        transform=transform,
        observations=len(values),
        mean_method=mean_method,
        columns=table.headers,
    )


def _angles(directions: object) -> tuple[float, ...]:
    if directions is None:
        return ()
    if not isinstance(directions, list | tuple | range | np.ndarray):
        if (count := whole(1)(directions)) > _MOST_DIRECTIONS:
            raise InputError(f"is {count}. Give a count of at most {_MOST_DIRECTIONS}, or a list of angles.")
        return tuple(180 * step / count for step in range(count))
    if len(angles := several(number)(directions)) > _MOST_DIRECTIONS:
        raise InputError(f"has {len(angles)} angles. Give at most {_MOST_DIRECTIONS}.")
    return angles


def _read(
    source: Any, value: str, named: Mapping[str, str | None], sheet: str | None, missing: Sequence[float]
) -> Table:
    columns = {"value": value} | {
        axis: checked(axis, text, name) for axis, name in named.items() if name not in (None, "")
    }
    taken: dict[str, str] = {}
    for role, name in columns.items():
        if (other := taken.setdefault(name.strip(), role)) != role:
            raise InputError(f"is {shown(name)}, which is also the column of {other}. Name another.", role)
    # In a table of x, y and z, the values are often what is called z.
    defaults = [axis for axis, name in named.items() if name is None and axis not in map(folded, taken)]
    table = read_columns(source, columns | {axis: axis for axis in defaults}, defaults, sheet, missing)
    if not table.values.keys() & AXIS_NAMES:
        raise InputError(f"{table.name} has no coordinates to fit with. Name the columns that hold x, y or z.")
    unused = {axis: name for axis, name in table.unused.items() if named[axis] != ""}
    for note in (*table.notes, *input_warnings(replace(table, unused=unused))):
        _log.warning(note)
    check_count(len(table.rows), table.name)
    for role, column in table.values.items():
        _refuse_first(table, role, np.abs(column) > _LARGEST_VALUE, "is too large. Use other units, or empty the cell")
    return table


def _refuse_first(table: Table, role: str, bad: Any, problem: str) -> None:
    if len(places := np.flatnonzero(bad)):
        more = f" The same holds for {counted(len(places) - 1, 'more row')}." if len(places) > 1 else ""
        raise InputError(
            f"{table.name}, row {table.rows[places[0]]}, column {shown(table.headers[role])}: "
            f"{table.values[role][places[0]]:g} {problem}.{more}"
        )


def _check_space(table: Table, axes: tuple[str, ...], angles: Sequence[float], anisotropic: bool) -> None:
    has = f"{table.name} has coordinates in {', '.join(axes)}"
    if anisotropic and len(axes) != 2:
        way_out = 'Leave it out, or leave out an axis by naming its column "".' if len(axes) == 3 else "Leave it out."
        raise InputError(f"needs two axes, but {has}. {way_out}", "anisotropic")
    if angles and len(axes) == 1:
        raise InputError(f"needs two or three axes, but {has} alone. Leave it out.", "directions")


def _check_places(table: Table, positions: Array) -> None:
    _, first, place = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    if len(first) < 3:
        raise InputError(
            f"{table.name} has observations at {counted(len(first), 'place')}, too few for a variogram. "
            "A useful one needs 30 or more."
        )
    earlier = first[place.ravel()]
    if len(repeats := np.flatnonzero(earlier != np.arange(len(positions)))):
        _log.warning(
            f"{table.name}: the coordinates of an earlier row are repeated in {counted(len(repeats), 'row')}, as in "
            f"rows {table.rows[earlier[repeats[0]]]} and {table.rows[repeats[0]]}. The variogram leaves out such pairs."
        )


def _transformed(table: Table, transform: str | None) -> Array:
    values = table.values["value"]
    if np.ptp(values) == 0:
        raise InputError(
            f"{table.name}: column {shown(table.headers['value'])} is {values[0]:g} in every row, "
            "so it has no variogram. Name another."
        )
    if transform == "lognormal":
        problem = "has no logarithm. Give a value above zero, empty the cell, or use the normal-score transform"
        _refuse_first(table, "value", values <= 0, problem)
        return np.log(values)
    if transform == "normal-score":
        return NormalScore().point_map(1.0, values).inverse(values)
    return values


def _warn_of_clustered_scores(table: Table, positions: Array, scores: Array) -> None:
    """Normal scores weigh all samples alike, so clusters bias their distribution, and no mean corrects that."""
    weights, values = cell_weights(positions), table.values["value"]
    if abs(weights @ scores) > max(0.2, 3 * np.linalg.norm(weights - 1 / len(weights))):
        _log.warning(
            f"{table.name}: the samples are clustered, and normal scores are not declustered. Far from the samples the "
            f"field will average {values.mean():.3g}, where their declustered mean is {weights @ values:.3g}. Keep the "
            "grid near the samples, give the transform a representative list of values, or use the lognormal transform."
        )


def _warn_of_weak_fit(best: Candidate, overall: Variogram, cutoff: float) -> None:
    if best.structure is None:
        _log.warning(
            "The variogram does not rise with distance, so the fit is a nugget alone. Try a shorter cutoff or, if the "
            "values are skewed, a transform."
        )
        return
    longest = float(np.max(best.structure.length or 0))
    if longest > cutoff:
        _log.warning(
            f"The fitted length, {longest:.4g}, is beyond the cutoff, {cutoff:.4g}, so it and the variance are "
            "poorly known. Give a longer cutoff, or subtract a trend from the values."
        )
    elif longest * best.structure.range_in_lengths() < np.nanmin(overall.distance) * 1.5:
        _log.warning("The variogram levels off within its first bins, so the length is poorly known. Give more bins.")


def _dataset(overall: Variogram, by_direction: Variogram | None, angles: Sequence[float]) -> "xr.Dataset":
    import xarray as xr

    meanings = {
        "pairs": "pairs of observations",
        "distance": "mean distance of the pairs",
        "semivariance": "half the mean squared difference",
    }
    data = xr.Dataset(coords={"bin": np.arange(1, overall.pairs.size + 1)})
    for name, meaning in meanings.items():
        data[name] = ("bin", getattr(overall, name)[0], {"long_name": meaning})
        if by_direction:
            data[f"directional_{name}"] = (("direction", "bin"), getattr(by_direction, name), {"long_name": meaning})
    if by_direction and by_direction.directions:
        verticals = len(by_direction.pairs) - len(angles)
        data.coords["direction"] = [f"{angle:g}" for angle in angles] + ["vertical"] * verticals
        data.coords["angle"] = ("direction", [*angles, *[np.nan] * verticals], {"units": "degree"})
        data.attrs["angle_tolerance"] = by_direction.directions.tolerance
    return data
