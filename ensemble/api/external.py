"""Statistics and refinement of external ensembles: fields that another program made, given as xarray data."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_dims import listed_names
from ensemble.api.external_layout import (
    GivenVariables,
    check_dim,
    check_distances,
    domain_of,
    grid_of,
    mean_on,
    unlike_gaps,
)
from ensemble.api.external_order import restacked, stacked_levels
from ensemble.api.external_statistics import reduced
from ensemble.core.errors import InputError, UnsuitableError
from ensemble.core.machine import require_memory, single_blas_thread
from ensemble.core.parameters import checked, positive
from ensemble.core.progress import activity
from ensemble.domains.domain import Domain
from ensemble.fields.ensemble import level_count, seed_or_fresh
from ensemble.fields.given_fields import GivenFieldRefiner
from ensemble.io.reading.cf import ValidValues, kept_apart
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.labelling import dataset
from ensemble.refinement.refiner import slices, window_box
from ensemble.refinement.subdivision import Extent
from ensemble.sampling.sampler import error_note
from ensemble.transforms.mean import Mean

_ENSEMBLE_DIMS = ("realization", "realisation", "member", "sample", "ensemble", "number")
# Refinement draws from its own stream of noise. The data may come from an ensemble with the same seed, and the noise
# that refines it must be independent of the noise that made it.
_REFINEMENT_STREAM = 2**31
# Fields are refined this many fine values at a time.
_VALUES_AT_A_TIME = 2**20


def statistics(
    data: xr.DataArray | xr.Dataset,
    dim: Hashable | Sequence[Hashable] = "realization",
    covariance: Any = None,
    mean: Any = None,
    *,
    by: Hashable | Sequence[Hashable] = None,
    weights: Any = None,
    spherical: bool | None = None,
    variables: Any = None,
    **options: Any,
) -> xr.Dataset:
    """The statistics of an ensemble that was made elsewhere.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The realizations, in memory or lazy, with up to three dimensions in space. NaN and infinity count as missing,
        and so do NetCDF's default fill value and values out of a file's valid range. A time is never a distance.
        Scattered points have one dimension, with the coordinates x, y and z, or lon and lat, along it.
        Several variables in a Dataset get their cross-covariances too. Each may have its own gaps.
    dim : str or list of str, default "realization"
        The dimension that counts the realizations. By default it may also be one that CF's `standard_name` marks so.
        Several are pooled: each combination of their values counts as an independent realization of one distribution.
    covariance : Covariance, optional
        The model that the fields should have. With it, the result has targets and a verdict on whether the program
        that made them matches this model. For several variables, its variances are matrices.
    mean : float, array or function, or a dict of them by variable, optional
        The true mean. Without it, covariances are taken about the ensemble mean.
    by : str or list of str, optional
        Dimensions to keep apart, such as a level. Each value gets its own statistics, and no lag runs along them.
        Times and levels are kept apart unasked where over three dimensions would be left, or distances are needed.
    weights : "area", DataArray, the name of a variable, or a list of these to multiply, optional
        Aligned by their labels. Weights along `dim` weigh the realizations in every statistic. Weights in space, such
        as the areas of the cells, weigh the nodes in the averages by lag.
    spherical : bool, optional
        Whether a grid's coordinates are longitude and latitude on the sphere, with distances and lengths in km. By
        default that is so only for fields that this package made there. Otherwise degrees count as plain x and y.
    variables : list of str, optional
        A Dataset's variables, in the order of the matrices' rows. By default all, in the Dataset's order.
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
    maps, eofs, norms, taper, area_weights : optional
        Add maps of these places, so many EOFs, or the matrix's error, as `sample_covariance` gives them.
    custom : list of Statistic, optional
        Add your own statistics.

    Returns
    -------
    xarray.Dataset
        The mean and the variance at each node, the covariance by lag, and what the options add. They have the
        data's names, coordinates and units.

    Examples
    --------
    >>> import ensemble as en, xarray as xr
    >>> data = xr.DataArray([[1.0, 10.0], [2.0, 30.0], [6.0, 20.0]], dims=("realization", "x"))
    >>> en.statistics(data, quantiles=[0.5]).quantiles.values
    array([[ 2., 20.]])
    """
    results = dataset(reduced(data, dim, covariance, mean, options, None, spherical, variables, by, weights))
    dims = GivenVariables.of(data, covariance, variables, listed_names(by, data)).widest.dims
    order = [name for name in dims if name in results.dims and name not in listed_names(dim, data)]
    # What is by lag keeps the dimensions that are kept apart in front.
    of_maps = {*order, "probability", "threshold"} - set(kept_apart(results))
    by_lag = {name: each for name, each in results.variables.items() if each.ndim > 1 and not of_maps & set(each.dims)}
    results = results.transpose(..., *order)
    results.update(by_lag)
    return restacked(results, stacked_levels(data))


def refine(
    data: xr.DataArray | xr.Dataset,
    covariance: Any,
    levels: int = 1,
    seed: int | None = None,
    *,
    mean: Any = 0.0,
    window: Any = None,
    dim: Hashable | None = None,
    tolerance: float | None = None,
    spherical: bool | None = None,
    variables: Any = None,
) -> Any:
    """Refine Gaussian fields that were made elsewhere, keeping their values at their own nodes.

    Each level halves the spacing. The new values are drawn from their distribution given the old ones.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One realization or several, with coordinates. Nodes that are NaN in all of them count as masked.
    covariance : Covariance
        The covariance that the fields have. Several variables in a Dataset need matrices as its variances.
    levels : int, default 1
        How many times to halve the spacing.
    seed : int, optional
        The seed of the new values. Without it, a fresh one is taken and kept in the attribute `refinement_seed`.
    mean : float, array or function, or a dict of them by variable, default 0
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
    variables : list of str, optional
        A Dataset's variables, in the order of the matrices' rows. By default all, in the Dataset's order.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The fields on the finer grid. Several variables come as a Dataset.

    Examples
    --------
    >>> import ensemble as en, xarray as xr
    >>> coarse = xr.DataArray([0.3, -0.2, 0.5], {"x": [0.0, 1.0, 2.0]})
    >>> en.refine(coarse, en.Exponential(length=2), seed=1).values[::2]
    array([ 0.3, -0.2,  0.5])
    """
    given = GivenVariables.of(data, covariance, variables)
    levels = checked("levels", level_count, levels)
    seed = seed_or_fresh(seed)
    arrays = [array.copy(data=ValidValues.of(array).blank_others(array.values)) for array in given.arrays]
    array = arrays[0]
    if dim is not None:
        check_dim(dim, array)
    counting = [name for name in array.dims if name == dim or (dim is None and str(name).lower() in _ENSEMBLE_DIMS)][:1]
    dims = [name for name in array.dims if name not in counting]
    grid, axes = domain_of(array, dims, True, spherical) if len(dims) > 1 or spherical else grid_of(array, dims, True)
    in_space = [axes[name] for name in grid.dims]
    order = [*counting, *in_space]
    has_value = array.isel(dict.fromkeys(counting, 0)).transpose(*in_space).notnull().values
    if not has_value.all():
        grid = grid.with_mask(has_value)
    model = given.model(grid)
    means = [mean_on(0.0 if each is None and given.names else each, grid, axes, array) for each in given.means(mean)]
    check_distances(array, grid, axes, model, has_bins=False)
    axis_of = {dim: axis for axis, dim in axes.items()}
    if isinstance(window, dict):
        window = {axis_of.get(key, key): ends for key, ends in window.items()}
    box = window_box(window, grid)
    if not levels:
        return _as_given([each.isel(dict(zip(in_space, slices(box), strict=True))).copy() for each in arrays], given)
    tolerance = None if tolerance is None else checked("tolerance", positive, tolerance)
    with single_blas_thread(), activity("Setting up the finer levels"), _refusing_the_data():
        refiner = GivenFieldRefiner.of(model, grid.own_frame(), levels, box, tolerance)
    fine = grid.part(slices(box)).refined(levels)
    values = len(arrays) * (array.size + fine.size * array.size // grid.size)
    require_memory(16 * values, "the refined fields", "Refine fewer at a time", "levels")
    coarse = [each.transpose(*order).values.reshape(-1, *grid.shape) for each in arrays]
    _check_values(coarse, has_value)
    with _refusing_the_data():
        refined = _refined(refiner, coarse, means, fine, box, levels, seed)

    record: dict[str, Any] = {"refinement_seed": seed, "covariance_error": refiner.error}
    note = error_note(refiner.error)
    if tolerance is None and note:
        record["covariance_error_note"] = note
    coordinates: dict[Hashable, Any] = {
        name: coordinate for name, coordinate in array.coords.items() if not set(coordinate.dims) & axis_of.keys()
    }
    for name, along in zip(grid.dims, in_space, strict=True):
        coordinates[along] = (along, fine.coordinates()[name].values, array[along].attrs)
    for name in fine.coordinates().keys() & {"easting", "northing"} & set(map(str, array.coords)):
        coordinates[name] = ((axes["y"], axes["x"]), fine.coordinates()[name].values, array[name].attrs)
    results = []
    for original, fields in zip(arrays, refined, strict=True):
        attributes = {key: value for key, value in original.attrs.items() if key != "covariance_error_note"} | record
        result = xr.DataArray(fields if counting else fields[0], coordinates, order, original.name, attributes)
        results.append(result.transpose(*original.dims))
    return _as_given(results, given, record)


def _as_given(
    arrays: list[xr.DataArray], given: GivenVariables, record: dict[str, Any] | None = None
) -> xr.DataArray | xr.Dataset:
    return xr.Dataset(dict(zip(given.names, arrays, strict=True)), attrs=record) if given.names else arrays[0]


@contextmanager
def _refusing_the_data() -> Iterator[None]:
    try:
        yield
    except UnsuitableError as error:
        raise InputError(
            f"cannot be refined: refinement {error.reason}. You can {error.way_out}.", "the data"
        ) from None


def _check_values(coarse: Sequence[AnyArray], has_value: AnyArray) -> None:
    if not any(fields.dtype.kind == "c" or (np.isfinite(fields) != has_value).any() for fields in coarse):
        return
    if len(coarse) > 1:
        raise unlike_gaps()
    raise InputError(
        "has values that are infinite, complex, or missing in only some realizations. Refinement needs real ones, "
        "with any gaps at the same nodes. Refine realizations with other gaps apart.",
        "the data",
    )


def _refined(
    refiner: GivenFieldRefiner,
    coarse: Sequence[AnyArray],
    means: Sequence[Mean],
    fine: Domain,
    box: Extent,
    levels: int,
    seed: int,
) -> Array:
    """With the axes (variable, realization, nodes...)."""
    refined = np.empty((len(coarse), len(coarse[0]), *fine.shape))
    noise = PhiloxNoise(seed, purpose=_REFINEMENT_STREAM)
    for rows in slabs((len(coarse[0]), len(coarse) * fine.size), _VALUES_AT_A_TIME):
        centred = [fields[rows] - mean.values.astype(float) for fields, mean in zip(coarse, means, strict=True)]
        refined[:, rows] = refiner.refine(np.stack(centred, axis=1), noise.skip(rows.start), levels).swapaxes(0, 1)
    old_nodes = [slice(None, None, 2**levels)] * len(box)
    for finer, fields, mean in zip(refined, coarse, means, strict=True):
        finer += mean.on(fine)
        finer[:, *old_nodes] = fields[:, *slices(box)]
    if fine.mask is not None:
        refined[:, :, ~fine.mask] = np.nan
    return refined
