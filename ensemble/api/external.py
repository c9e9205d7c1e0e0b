"""Statistics and refinement of external ensembles: fields that another program made, given as xarray data."""

import logging
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ensemble.core.errors import InputError, UnsuitableError, shown, suggest, within
from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.core.parameters import AXIS_NAMES, checked, flag, positive
from ensemble.core.progress import activity
from ensemble.domains.axis import Axis
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.domains.points import Points
from ensemble.execution.driver import total_of
from ensemble.execution.external_job import ExternalEnsembleJob, UnexpectedGapsError
from ensemble.numerics.arrays import AnyArray, slabs, spans
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.labelling import dataset
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import PILOT, Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.scramblings import design_attributes
from ensemble.reductions.targets import CovarianceTarget, Target
from ensemble.refinement.refiner import plan_refiner, slices, window_box
from ensemble.runs.definition.design import MOST_SCRAMBLINGS
from ensemble.runs.definition.ensemble import level_count, seed_or_fresh
from ensemble.runs.definition.field import as_covariance
from ensemble.sampling.sampler import DEFAULT_TOLERANCES, error_note
from ensemble.transforms.mean import Mean

_USUAL_NAMES = {
    "x": ("x", "lon", "longitude", "easting", "east"),
    "y": ("y", "lat", "latitude", "northing", "north"),
    "z": ("z", "depth", "height", "elevation", "level", "layer"),
}
_POINT_DIMS = ("point", "points", "station", "site", "well", "node", "cell")
_ENSEMBLE_DIMS = ("realization", "realisation", "member", "sample", "ensemble", "number")
# Refinement draws from its own stream of noise. The data may come from an ensemble with the same seed, and the noise
# that refines it must be independent of the noise that made it.
_REFINEMENT_STREAM = 2**31


def _as_array(data: object) -> xr.DataArray:
    if isinstance(data, xr.Dataset) and len(data.data_vars) == 1:
        data = next(iter(data.data_vars.values()))
    if not isinstance(data, xr.DataArray) or data.dtype.kind not in "biufc":
        raise InputError(f"is {shown(data)}. Give one xarray.DataArray of numbers.", "the data")
    if not data.size:
        raise InputError(f"is empty, with the sizes {dict(data.sizes)}. Check the selection.", "the data")
    return data


def _check_dim(dim: Hashable, data: xr.DataArray) -> None:
    if dim not in data.dims:
        raise InputError(f"is {shown(dim)}, which the data lacks. {suggest(str(dim), map(str, data.dims))}", "dim")


def _grid_of(data: xr.DataArray, dims: list[Hashable], needs_coordinates: bool) -> tuple[Grid, dict[str, Hashable]]:
    """The data's grid, and which of its dimensions is x, y and z.

    A dimension's name or its CF `axis` attribute says which axis it is. Otherwise the last dimension is x.
    """
    if not 1 <= len(dims) <= 3:
        raise InputError(
            f"has {len(dims)} dimensions in space ({', '.join(map(str, dims))}). Select one to three.", "the data"
        )
    axes: dict[str, Hashable] = {}
    for dim in dims:
        hints = {str(dim).lower(), str(data[dim].attrs.get("axis", "")).lower()}
        axes |= dict.fromkeys(
            [axis for axis in AXIS_NAMES if hints & set(_USUAL_NAMES[axis]) and axis not in axes][:1], dim
        )
    others = (dim for dim in reversed(dims) if dim not in axes.values())
    axes |= dict(zip([axis for axis in AXIS_NAMES if axis not in axes], list(others), strict=False))
    nodes: dict[str, Any] = {}
    for axis, dim in axes.items():
        if needs_coordinates and dim not in data.coords:
            raise InputError(f"has no coordinates along '{dim}', which a covariance needs. Assign them.", "the data")
        nodes[axis] = range(data.sizes[dim])
        with within(str(dim)) if needs_coordinates else suppress(InputError):
            nodes[axis] = Axis.parse(data[dim].values)
    units = {data[dim].attrs.get("units") for dim in dims}
    unit = str(units.pop() or "") if len(units) == 1 else ""
    crs = next((item.attrs["crs_wkt"] for item in data.coords.values() if "crs_wkt" in item.attrs), None)
    return Grid(**nodes, units=unit or None, crs=crs), axes


def _on_sphere(data: xr.DataArray, grid: Grid, axes: dict[str, Hashable]) -> tuple[Grid, dict[str, Hashable]]:
    """The same grid, with x and y taken as longitude and latitude."""
    if grid.names != ("x", "y") or not all(dim in data.coords for dim in axes.values()):
        raise InputError("needs data with two dimensions in space, whose coordinates are lon and lat.", "spherical")
    axes = {"lon": axes["x"], "lat": axes["y"]}
    return Grid(lon=data[axes["lon"]].values, lat=data[axes["lat"]].values, crs=grid.crs), axes


def _points_of(data: xr.DataArray, dims: list[Hashable]) -> tuple[Domain, dict[str, Hashable]] | None:
    """The data's scattered points, if it has one dimension in space, with x, y, z or lon and lat along it."""
    if len(dims) != 1:
        return None
    along = {str(name).lower(): item for name, item in data.coords.items() if item.dims == (dims[0],) != (name,)}
    # A dimension with a numeric coordinate of its own is a line, such as a transect, unless its name says otherwise.
    if dims[0] in data.coords and data[dims[0]].dtype.kind in "iuf" and str(dims[0]).lower() not in _POINT_DIMS:
        return None
    if columns := {name: along[name] for name in AXIS_NAMES if name in along}:
        units = {item.attrs.get("units") or None for item in columns.values()}
        places: dict[str, Any] = {name: item.values for name, item in columns.items()}
        return Points(**places, units=units.pop() if len(units) == 1 else None), {"point": dims[0]}
    lon, lat = (along.get(short, along.get(long)) for short, long in (("lon", "longitude"), ("lat", "latitude")))
    return None if lon is None or lat is None else (Points(lon=lon.values, lat=lat.values), {"point": dims[0]})


def _domain_of(
    data: xr.DataArray, dims: list[Hashable], needs_coordinates: bool, spherical: bool | None
) -> tuple[Domain, dict[str, Hashable]]:
    if points := _points_of(data, dims):
        return points
    if spherical is None:
        spherical = data.attrs.get("distances") == "chord in km" and len(dims) == 2
    if checked("spherical", flag, spherical):
        return _on_sphere(data, *_grid_of(data, dims, needs_coordinates=False))
    return _grid_of(data, dims, needs_coordinates)


def _mean_on(mean: Any, grid: Domain, axes: dict[str, Hashable]) -> Mean:
    if isinstance(mean, xr.DataArray):
        mean = mean.reset_coords(drop=True).rename(
            {dim: axis for axis, dim in axes.items() if dim in mean.dims and dim != axis}
        )
    return Mean(mean, grid)


def reduced(
    data: object,
    dim: Hashable,
    covariance: Any,
    mean: Any,
    options: dict[str, Any],
    workers: int | None = None,
    spherical: bool | None = None,
) -> Results:
    """The work of `statistics` and of `ensemble reduce`."""
    array = _as_array(data)
    _check_dim(dim, array)
    if array.ndim > 4:  # drop dimensions of length one, such as a single time
        array = array.squeeze([name for name in array.dims if name != dim and array.sizes[name] == 1])
    dims = [name for name in array.dims if name != dim]
    grid, axes = _domain_of(array, dims, covariance is not None, spherical)
    with within("statistics"):
        wanted = StatisticsOptions(**options)
    wanted.check(grid, array.dtype.kind == "c")
    require_memory(160 * grid.size, "the statistics of one realization", key="the data")
    count, model = array.sizes[dim], None if covariance is None else as_covariance(covariance, grid)
    job = ExternalEnsembleJob(array.variable, (dim, *(axes[name] for name in grid.dims))).opened(PILOT)

    def pilot() -> Iterator[AnyArray]:
        return (job.read(first, last) for first, last in spans(0, min(PILOT, count), job.block))

    def one_pass(
        exists: AnyArray, centre: AnyArray | None = None, scramblings: int = 0
    ) -> tuple[Reducer, States, Target]:
        """Nodes that have no value in any realization are masked."""
        nonlocal job
        domain = grid.with_mask(exists if exists.any() and not exists.all() else None)
        known = None if mean is None else _mean_on(mean, domain, axes).values
        target = Target() if model is None else CovarianceTarget(model, domain, known)
        basis = Basis.of(known if centre is None else centre, pilot).with_pairs(domain, target, wanted)
        basis = replace(basis, is_mean=known is not None)
        reducer = Reducer(wanted, domain, basis, realizations=count, is_order_random=False, scramblings=scramblings)
        try:
            return reducer, total_of(replace(job, reducers=[reducer]), count, workers).states[0], target
        except UnexpectedGapsError:
            job = replace(job, has_gaps=True)
            return reducer, total_of(replace(job, reducers=[reducer]), count, workers).states[0], target

    assert job.opening is not None
    reducer, states, target = one_pass(guess := np.asarray(np.isfinite(job.opening).any(axis=0)))
    counts = np.broadcast_to(states[0].weight, grid.shape)
    if not counts.any():
        raise InputError("has no values: all are NaN. Check the variable.", "the data")
    # Where the gaps differ between realizations, products about the pilot's mean cannot be corrected afterwards, so
    # a second pass takes them about the ensemble mean. It is needed too if the first realizations misled on the mask.
    if (mean is None and not np.isin(counts, (0, count)).all()) or not np.array_equal(guess, counts > 0):
        reducer, states, target = one_pass(counts > 0, states[0].mean if mean is None else None)
    if scramblings := _scramblings_of(array[dim], has_gaps=not np.isin(counts, (0, count)).all()):
        reducer, states, target = one_pass(counts > 0, None, scramblings)
    results = reducer.finish(states, count, target)
    results.attributes |= design_attributes(states[0])
    return _renamed(results, axes, array)


def _scramblings_of(numbers: xr.DataArray, has_gaps: bool) -> int:
    """If the data are our own realizations of a quasi-random design, and their scramblings can still be told apart."""
    scramblings = numbers.attrs.get("scramblings")
    if not isinstance(scramblings, int | np.integer) or not 1 < scramblings <= MOST_SCRAMBLINGS:
        return 0
    if not has_gaps and numbers.dtype.kind in "iuf" and (np.diff(numbers.values) == 1).all():
        return int(scramblings)
    logging.getLogger("ensemble").warning(
        "The realizations follow a Sobol' design, but some are left out, reordered or have gaps. The standard errors "
        "and the verdict treat them as independent, and may be wrong. Give consecutive, whole realizations."
    )
    return 0


def _renamed(results: Results, axes: dict[str, Hashable], array: xr.DataArray) -> Results:
    """Give x, y and z the data's own names and coordinates again, except a name that a statistic has already."""
    taken = (results.variables | results.coordinates).keys() - axes.keys()
    names = {axis: str(dim) for axis, dim in axes.items() if str(dim) not in taken}
    dims, directions, attributes = results.coordinates["direction"]
    directions = np.array([names.get(name, name) for name in directions], object)
    results.coordinates["direction"] = dims, directions, attributes
    own = {dim: axis for axis, dim in axes.items()}
    for name, item in array.coords.items():
        # Other coordinates are kept too, such as the latitudes and longitudes of a curvilinear grid.
        is_free = name in own or name not in {*taken, *axes}
        if item.ndim and set(item.dims) <= own.keys() and item.dtype.kind in "iufOUMm" and is_free:
            text = {key: value for key, value in item.attrs.items() if isinstance(value, str)}
            results.coordinates[own.get(name, str(name))] = tuple(own[dim] for dim in item.dims), item.values, text
    variables, coordinates = (
        {
            names.get(name, name): (tuple(names.get(dim, dim) for dim in dims), *rest)
            for name, (dims, *rest) in group.items()
        }
        for group in (results.variables, results.coordinates)
    )
    return Results(variables, coordinates, results.attributes)  # type: ignore[arg-type]


def statistics(
    data: xr.DataArray,
    dim: Hashable = "realization",
    covariance: Any = None,
    mean: Any = None,
    *,
    spherical: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """The statistics of an ensemble that was made elsewhere.

    Parameters
    ----------
    data : xarray.DataArray
        The realizations, in memory or lazy, with one to three dimensions in space. NaN and infinity count as missing.
        Scattered points have one dimension, with the coordinates x, y and z, or lon and lat, along it.
    dim : str, default "realization"
        The dimension that counts the realizations.
    covariance : Covariance, optional
        The model that the fields should have. With it, the result has targets and a verdict on whether the program
        that made them matches this model.
    mean : float, array or function, optional
        The true mean. Without it, covariances are taken about the ensemble mean.
    spherical : bool, optional
        Whether a grid's coordinates are longitude and latitude on the sphere, with distances and lengths in km. By
        default that is so only for fields that this package made there. Otherwise degrees count as plain x and y.
    **options
        What to compute beyond the defaults: the keys of ``[statistics]``, listed below.

    Other Parameters
    ----------------
    max_lag : int, default 4095
        The largest lag of the covariance, in grid steps or in bins.
    bins : bool, default False
        Give a grid's covariance by bins of distance, as for scattered points, and not by steps.
    variogram, spectrum, skewness, kurtosis : bool, default False
        Add that statistic.
    biased, all_lags : bool, default False
        Add the covariance divided by the number of nodes in place of pairs, or the covariance at every lag vector.
    matrix : bool or list of places, default False
        Add the covariance matrix between all nodes, or between those nearest to the places.
    exceedance, quantiles : list of float, optional
        Add, at each node, the share of values above these thresholds, or the quantiles at these probabilities.
    custom : list of Statistic, optional
        Add your own statistics.

    Returns
    -------
    xarray.Dataset
        The mean and the variance at each node, the covariance by lag, and what the options add.

    Examples
    --------
    >>> import ensemble as en, xarray as xr
    >>> data = xr.DataArray([[1.0, 10.0], [2.0, 30.0], [6.0, 20.0]], dims=("realization", "x"))
    >>> en.statistics(data, quantiles=[0.5]).quantiles.values
    array([[ 2., 20.]])
    """
    results = dataset(reduced(data, dim, covariance, mean, options, spherical=spherical))
    return results.transpose(..., *(name for name in _as_array(data).dims if name != dim and name in results.dims))


def refine(
    data: xr.DataArray,
    covariance: Any,
    levels: int = 1,
    seed: int | None = None,
    *,
    mean: Any = 0.0,
    window: Any = None,
    dim: Hashable | None = None,
    tolerance: float | None = None,
    spherical: bool | None = None,
) -> xr.DataArray:
    """Refine Gaussian fields that were made elsewhere, keeping their values at their own nodes.

    Each level halves the spacing. The new values are drawn from their distribution given the old ones.

    Parameters
    ----------
    data : xarray.DataArray
        One realization or several, with coordinates. Nodes that are NaN in all of them count as masked.
    covariance : Covariance
        The covariance that the fields have.
    levels : int, default 1
        How many times to halve the spacing.
    seed : int, optional
        The seed of the new values. Without it, a fresh one is taken and kept in the attribute `refinement_seed`.
    mean : float, array or function, default 0
        The mean that the fields have.
    window : dict, optional
        The part to refine, such as `{"x": (0.0, 5.0)}`. By default, the whole grid.
    dim : str, optional
        The dimension that counts the realizations, if it is not called realization, member or sample.
    tolerance : float, optional
        The largest covariance error allowed, as a share of the variance. By default it is 1e-6 where that is
        affordable, and never above 1e-2.
    spherical : bool, optional
        Whether the coordinates are longitude and latitude on the sphere, with lengths in km. By default that is so only
        for fields that this package made there. Otherwise degrees count as plain x and y.

    Returns
    -------
    xarray.DataArray
        The fields on the finer grid.

    Examples
    --------
    >>> import ensemble as en, xarray as xr
    >>> coarse = xr.DataArray([0.3, -0.2, 0.5], {"x": [0.0, 1.0, 2.0]})
    >>> en.refine(coarse, en.Exponential(length=2), seed=1).values[::2]
    array([ 0.3, -0.2,  0.5])
    """
    array, levels, seed = _as_array(data), checked("levels", level_count, levels), seed_or_fresh(seed)
    if dim is not None:
        _check_dim(dim, array)
    counting = [name for name in array.dims if name == dim or (dim is None and str(name).lower() in _ENSEMBLE_DIMS)][:1]
    dims = [name for name in array.dims if name not in counting]
    grid, axes = _domain_of(array, dims, True, spherical) if len(dims) > 1 or spherical else _grid_of(array, dims, True)
    order = [*counting, *(axes[name] for name in grid.dims)]
    if not (has_value := array.isel(dict.fromkeys(counting, 0)).transpose(*order[len(counting) :]).notnull()).all():
        grid = grid.with_mask(has_value.values)
    model, trend = as_covariance(covariance, grid), _mean_on(mean, grid, axes)
    names = {dim: axis for axis, dim in axes.items()}
    box = window_box(
        {names.get(key, key): ends for key, ends in window.items()} if isinstance(window, dict) else window, grid
    )
    if not levels:
        return array.isel({axes[name]: part for name, part in zip(grid.dims, slices(box), strict=True)}).copy()
    tolerances = DEFAULT_TOLERANCES if tolerance is None else [checked("tolerance", positive, tolerance)]
    with single_blas_thread(), activity("Setting up the finer levels"):
        refiner = plan_refiner(model, grid, None, levels, box, tolerances)
    fine = grid.part(slices(box)).refined(levels)
    require_memory(
        16 * (array.size + fine.size * array.size // grid.size),
        "the refined fields",
        "Refine fewer at a time",
        "levels",
    )
    given = array.transpose(*order).values.reshape(-1, *grid.shape)
    if given.dtype.kind == "c" or (np.isfinite(given) != has_value.values).any():
        raise InputError(
            "has values that are infinite, complex, or missing in only some realizations. Refinement needs real ones, "
            "with any gaps at the same nodes. Refine realizations with other gaps apart.",
            "the data",
        )
    out, noise = np.empty((len(given), *fine.shape)), PhiloxNoise(seed, purpose=_REFINEMENT_STREAM)
    for rows in slabs((len(given), fine.size), 2**20):
        centred = given[rows] - trend.values.astype(float)
        _check_plausible(
            *refiner.stages[0].misfit(np.ascontiguousarray(centred[(slice(None), *slices(refiner.region))])), rows.start
        )
        try:
            out[rows] = refiner.crop(refiner.refine(centred, noise.skip(rows.start), levels)[-1], levels)
        except UnsuitableError as error:
            raise InputError(
                f"cannot be refined: refinement {error.reason}. You can {error.way_out}.", "the data"
            ) from None
    out += trend.on(fine)
    out[(slice(None), *[slice(None, None, 2**levels)] * len(dims))] = given[(slice(None), *slices(box))]
    if fine.mask is not None:
        out[:, ~fine.mask] = np.nan
    coordinates = {name: item for name, item in array.coords.items() if not set(item.dims) & names.keys()}
    spaces = {axes[name]: (axes[name], fine.coordinates()[name][1], array[axes[name]].attrs) for name in grid.dims}
    attributes = array.attrs | {"refinement_seed": seed, "covariance_error": refiner.errors[-1]}
    attributes.pop("covariance_error_note", None)
    if tolerance is None and (note := error_note(refiner.errors[-1])):
        attributes["covariance_error_note"] = note
    return xr.DataArray(out if counting else out[0], coordinates | spaces, order, array.name, attributes).transpose(
        *array.dims
    )


def _check_plausible(distances: AnyArray, expected: int, first: int) -> None:
    """Refuse fields that are far too rough or too large for the model.

    `distances` are their squared Mahalanobis distances. Chance, or a variance that is a few times off, still passes.
    """
    if (worst := distances.max()) > 10 * expected + 50:
        raise InputError(
            f"cannot have come from this covariance and mean: realization {first + int(distances.argmax())} is about "
            f"{np.sqrt(worst / expected):.2g} times as rough or as large as they allow. Check the length, the variance "
            "and the mean; rounded or noisy data needs a Nugget.",
            "the data",
        )
