"""The statistics of an ensemble that another program made: what is asked for, checked, and spread over tasks."""

import logging
import math
from collections.abc import Hashable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_dims import Roles, listed_names
from ensemble.api.external_layout import GivenVariables, check_distances, domain_of, points_of, warn_of_degrees
from ensemble.api.external_order import check_mean_is_labelled, sorting_of, unsorted
from ensemble.api.external_passes import Problem, scramblings_along
from ensemble.api.external_results import (
    blank_distances,
    joined_groups,
    pooling_attributes,
    renamed,
    without_repeats,
    without_space,
)
from ensemble.api.external_weights import Weights, along, in_order_of
from ensemble.core.errors import InputError, within
from ensemble.core.machine import require_memory
from ensemble.core.wording import counted, listed
from ensemble.covariances.covariance import Covariance
from ensemble.domains.alignment import as_data_array
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.execution.executor import active_client
from ensemble.execution.external_job import ExternalVariable, Slab
from ensemble.execution.external_slabs import WholeSlabsJob
from ensemble.fields.labels import Labels
from ensemble.io.reading.cf import ValidValues, is_time
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results
from ensemble.reductions.units import with_labels
from ensemble.reductions.weighted import require_room_for_quantiles

log = logging.getLogger("ensemble")

# The memory for the statistics of one realization, for each value.
_BYTES_OF_A_VALUE = 160
# A group's results take about so much besides their values.
_BYTES_OF_A_GROUP = 8000


def reduced(
    data: object,
    dim: Any,
    covariance: Any,
    mean: Any,
    options: dict[str, Any],
    workers: int | None = None,
    spherical: bool | None = None,
    variables: Any = None,
    by: Any = None,
    weights: Any = None,
) -> Results:
    """The work of `statistics` and of `ensemble reduce`."""
    with within("statistics"):
        wanted = StatisticsOptions(**options)
    given = GivenVariables.of(data, covariance, variables, listed_names(by, data))
    roles = Roles.of(given.widest, dim, by, given.covariance, spherical, wanted.bins)
    further = wanted.key_needing_further_passes()
    if further and not roles.space:
        raise InputError(
            "needs nodes, but every dimension is pooled or kept apart. Leave one of them out of dim and by.",
            f"statistics.{further}",
        )
    if variables is None:
        _warn_of_variables_left_out(data, given, roles)
    arrays = [each.isel(dict.fromkeys(roles.dropped, 0)) if roles.dropped else each for each in given.arrays]
    array = max(arrays, key=lambda each: each.ndim)
    sorting = {} if points_of(array, list(roles.space)) else sorting_of(array, roles.space)
    in_order = array.isel(sorting) if sorting else array
    grid, axes = _domain(in_order, roles, covariance is not None, spherical)
    wanted.check(grid, array.dtype.kind == "c")
    _require_room(array, roles, len(arrays), wanted)
    model = None if covariance is None else given.model(grid)
    check_distances(array, grid, axes, model, wanted.bins)
    if model or wanted.taper:
        warn_of_degrees(array, grid, axes, spherical)
    weighed = Weights.of(weights, data, array, roles, grid)
    _check_weights(weighed, wanted, model, grid)

    space = tuple(axes[name] for name in grid.dims if name in axes)
    sources = tuple(ExternalVariable(_sorted(each.variable, sorting), ValidValues.of(each)) for each in arrays)
    of_realizations = weighed.of_realizations
    rows = None if of_realizations is None else along(of_realizations, (*roles.pooled, *roles.apart))
    ensemble = Slab(sources, roles.pooled, roles.apart, space, rows)
    means = [_along_groups(each, array, roles) for each in given.means(mean)]
    for each in means:
        check_mean_is_labelled(each, sorting)
    scramblings = scramblings_along(array, roles.pooled, has_weights=rows is not None)
    labels = _coordinates_alone(in_order, space)
    of_nodes = None if weighed.of_nodes is None else _sorted(weighed.of_nodes, sorting)
    problem = Problem(ensemble, given.names, labels, grid, axes, wanted, model, means, of_nodes, scramblings, workers)
    patterns = None
    if further:
        from ensemble.api.external_patterns import Patterns

        chosen = xr.Dataset(dict(zip(given.names, arrays, strict=True))) if given.names else array
        places = [axes.get(name, name) for name in grid.names]
        patterns = Patterns(chosen, roles, covariance, grid.is_spherical, weighed, wanted, places)
        patterns.check()
    groups = _of_groups(problem)

    for group in filter(None, groups):
        blank_distances(group, [axis for axis in grid.axes_apart if is_time(array[axes[axis]])])
    if not space:
        groups = [group and without_space(group) for group in groups]
    results = joined_groups(groups, array, roles)
    for name, each in zip(given.names, arrays, strict=False):
        without_repeats(results, name, each, roles)
    described = ({key: str(each.attrs[key]) for key in ("units", "long_name") if key in each.attrs} for each in arrays)
    results = with_labels(results, Labels(given.names, given=tuple(described)), grid)
    results.attributes |= pooling_attributes(array, roles)
    if weighed.description:
        results.attributes["weights"] = weighed.description
    results = renamed(unsorted(results, sorting, axes), axes, grid.names, array, roles)
    if patterns:
        patterns.add_to(results, array, [group is not None for group in groups])
    return results


def _sorted(values: xr.Variable, sorting: dict[Hashable, Any]) -> xr.Variable:
    return values.isel(sorting, missing_dims="ignore") if sorting else values


def _of_groups(problem: Problem) -> list[Results | None]:
    """Tasks share each slab, unless there are more slabs than a slab has parts."""
    ensemble = problem.ensemble
    boxes = ensemble.cut()
    largest = ensemble.part(max(boxes, key=lambda box: math.prod(map(len, box))))
    if largest.weights is not None and problem.options.quantiles:
        require_room_for_quantiles(largest.count * largest.values_each)
    parts = largest.boxes()
    if len(boxes) > 1 and len(boxes) >= len(parts):
        values = largest.count * largest.values_each
        kept = largest.count if problem.options.quantiles else math.prod(map(len, parts[0]))
        needed = (_BYTES_OF_A_VALUE + 48 * kept) * largest.values_each
        by_slab = WholeSlabsJob(partial(problem.reduce, is_alone=True), boxes, values, needed).results(problem.workers)
    else:  # a cluster's workers could not reach a local copy
        by_slab = tuple(problem.reduce(box, may_copy=not active_client()) for box in boxes)
    groups: dict[tuple[int, ...], Results | None] = {}
    for box, of_slab in zip(boxes, by_slab, strict=True):
        groups.update(zip(product(*box), of_slab, strict=True))
    return [groups[index] for index in sorted(groups)]


def _domain(
    array: xr.DataArray, roles: Roles, has_model: bool, spherical: bool | None
) -> tuple[Domain, dict[str, Hashable]]:
    """Where no dimension is left for space, one node stands in."""
    if roles.space or has_model or spherical:
        return domain_of(array, list(roles.space), has_model, spherical)
    return Grid(x=[0.0]), {}


def _coordinates_alone(array: xr.DataArray, space: tuple[Hashable, ...]) -> xr.DataArray:
    coordinates = {dim: array[dim].variable for dim in space if dim in array.coords}
    return xr.DataArray(np.broadcast_to(0.0, [array.sizes[dim] for dim in space]), coordinates, space)


def _require_room(array: xr.DataArray, roles: Roles, variables: int, options: StatisticsOptions) -> None:
    values = variables * math.prod(array.sizes[dim] for dim in roles.space)
    require_memory(_BYTES_OF_A_VALUE * values, "the statistics of one realization", key="the data")
    groups = math.prod(array.sizes[dim] for dim in roles.apart)
    maps = 4 + 2 * (len(options.quantiles or ()) + len(options.exceedance or ()) + options.spectrum + options.skewness)
    maps += 2 * (options.eofs or 0) + 6 * variables * len(options.maps or ())
    matrix = values**2 if options.matrix is True and values <= 4096 * variables else 0
    # The results are held twice while they are joined.
    needed = groups * (16 * (values * (maps + 8 * options.all_lags) + 2 * matrix) + _BYTES_OF_A_GROUP)
    if roles.apart:
        purpose = f"the statistics of {counted(groups, 'group')} along {listed(list(map(str, roles.apart)))}"
        require_memory(needed, purpose, "Pool some of these with dim, select a part", "the data")


def _check_weights(weights: Weights, options: StatisticsOptions, model: Covariance | None, grid: Domain) -> None:
    has_weights = weights.of_nodes is not None or weights.of_realizations is not None
    if options.all_lags and has_weights:
        raise InputError("is not built for weights. Leave out one of the two.", "statistics.all_lags")
    if options.custom and weights.of_realizations is not None:
        raise InputError(
            "would take no notice of the weights of the realizations. Compute it in a call without weights.",
            "statistics.custom",
        )
    if weights.of_nodes is None:
        return
    if options.spectrum:
        raise InputError("is not built for weights on the nodes. Leave out one of the two.", "statistics.spectrum")
    if model and not model.is_stationary:
        raise InputError(
            "is not stationary, and its target under weights on the nodes is not built. Leave out one of the two.",
            "covariance",
        )
    if model and grid.axes and not grid.steps and not options.bins:
        raise InputError(
            "has no target by steps of an uneven grid whose nodes have weights. Give bins=True.", "covariance"
        )


def _along_groups(mean: Any, array: xr.DataArray, roles: Roles) -> Any:
    """A mean may differ between the groups."""
    if not isinstance(mean, xr.DataArray | xr.Dataset):
        return mean
    with within("mean"):
        mean = as_data_array(mean)
        shared = [dim for dim in roles.apart if dim in mean.dims]
        mean = mean.squeeze([dim for dim in shared if mean.sizes[dim] == 1 < array.sizes[dim]])
        return in_order_of(array, mean, [dim for dim in shared if dim in mean.dims])


def _warn_of_variables_left_out(data: object, given: GivenVariables, roles: Roles) -> None:
    if not isinstance(data, xr.Dataset):
        return
    taken = {array.name for array in given.arrays}
    needed = {*roles.pooled, *roles.space[-1:]}
    others = [str(name) for name, each in data.data_vars.items() if name not in taken and needed <= set(each.dims)]
    if others and roles.space:
        log.warning(
            "The statistics leave out %s, with fewer dimensions than %s. Name the further dimensions in by, or give "
            "each variable alone.",
            *(listed(others), given.widest.name),
        )
