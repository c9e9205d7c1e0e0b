"""The statistics of an ensemble that another program made, by the reducers of our own ensembles."""

import logging
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_layout import (
    GivenVariables,
    check_dim,
    check_distances,
    domain_of,
    mean_on,
    unlike_gaps,
)
from ensemble.core.errors import InputError, within
from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import require_memory
from ensemble.covariances.coregionalization import Stacked
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.execution.driver import total_of
from ensemble.execution.external_job import ExternalEnsembleJob, ExternalVariable, UnexpectedGapsError
from ensemble.fields.design.options import MOST_SCRAMBLINGS
from ensemble.io.reading.cf import ValidValues, is_time
from ensemble.numerics.arrays import AnyArray, Array, spans
from ensemble.reductions.external_reducer import ExternalReducer
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reducer import PILOT, Basis, Reducer, States
from ensemble.reductions.reduction import Results
from ensemble.reductions.scramblings import design_attributes
from ensemble.reductions.targets.of_variables import LevelTarget, VariablePrior
from ensemble.reductions.targets.target import CovarianceTarget, Target

# The memory for the statistics of one realization, for each value.
_BYTES_OF_A_VALUE = 160


def reduced(
    data: object,
    dim: Hashable,
    covariance: Any,
    mean: Any,
    options: dict[str, Any],
    workers: int | None = None,
    spherical: bool | None = None,
    variables: Any = None,
) -> Results:
    """The work of `statistics` and of `ensemble reduce`."""
    given = GivenVariables.of(data, covariance, variables)
    check_dim(dim, given.arrays[0])
    arrays = [_squeezed(array, dim, spherical) for array in given.arrays]
    array = arrays[0]
    count = array.sizes[dim]
    grid, axes = domain_of(array, [name for name in array.dims if name != dim], covariance is not None, spherical)
    with within("statistics"):
        wanted = StatisticsOptions(**options)
    wanted.check(grid, array.dtype.kind == "c")
    require_memory(_BYTES_OF_A_VALUE * len(arrays) * grid.size, "the statistics of one realization", key="the data")
    model = None if covariance is None else given.model(grid)
    check_distances(array, grid, axes, model, wanted.bins)
    means = given.means(mean)
    order = (dim, *(axes[name] for name in grid.dims))
    sources = tuple(ExternalVariable(each.variable, ValidValues.of(each)) for each in arrays)
    job = ExternalEnsembleJob(sources, order).opened(PILOT)

    def one_pass(
        exists: AnyArray, centre: AnyArray | None = None, scramblings: int = 0
    ) -> tuple[ExternalReducer, States, LevelTarget]:
        """Nodes that have no value in any realization are masked."""
        nonlocal job
        domain = grid.with_mask(exists if exists.any() and not exists.all() else None)
        known = [None if each is None else mean_on(each, domain, axes, array).values for each in means]
        target = _target(model, domain, known)
        parts = []
        for number, known_mean in enumerate(known):
            basis = Basis.of(known_mean if centre is None else centre, partial(_pilot, job, number, count))
            basis = replace(basis.with_pairs(domain, target.parts[number], wanted), is_mean=known_mean is not None)
            parts.append(
                Reducer(wanted, domain, basis, realizations=count, is_order_random=False, scramblings=scramblings)
            )
        reducer = ExternalReducer(given.names, parts)
        try:
            return reducer, total_of(replace(job, reducers=[reducer]), count, workers).states[0], target
        except UnexpectedGapsError:
            if given.names:
                raise unlike_gaps() from None
            job = replace(job, has_gaps=True)
            return reducer, total_of(replace(job, reducers=[reducer]), count, workers).states[0], target

    assert job.opening is not None
    seen_first = np.asarray(np.isfinite(job.opening).any(axis=(0, 1)))
    reducer, states, target = one_pass(seen_first)
    moments = reducer.node_moments(states)
    counts = np.where(seen_first, count, 0) if given.names else np.broadcast_to(moments.weight, grid.shape)
    if not counts.any():
        raise InputError("has no values: all are NaN, or out of its valid range. Check the variable.", "the data")
    # Where the gaps differ between realizations, products about the pilot's mean cannot be corrected afterwards, so
    # a second pass takes them about the ensemble mean. It is needed too if the first realizations misled on the mask.
    do_gaps_differ = not np.isin(counts, (0, count)).all()
    if (mean is None and do_gaps_differ) or not np.array_equal(seen_first, counts > 0):
        reducer, states, target = one_pass(counts > 0, moments.mean if mean is None else None)
    scramblings = _scramblings_of(array[dim], do_gaps_differ)
    if scramblings:
        reducer, states, target = one_pass(counts > 0, None, scramblings)
    results = reducer.together(states, target, reducer.finish_each(states, count, target))
    results.attributes |= design_attributes(reducer.node_moments(states))
    _blank_distances(results, [axis for axis in grid.axes_apart if is_time(array[axes[axis]])])
    return _renamed(results, axes, array)


def _squeezed(array: xr.DataArray, dim: Hashable, spherical: bool | None) -> xr.DataArray:
    """Without dimensions of length one, such as a single time, if there are too many with them."""
    if array.ndim > 4 or (spherical and array.ndim == 4 and 1 in array.shape):
        return array.squeeze([name for name in array.dims if name != dim and array.sizes[name] == 1])
    return array


def _pilot(job: ExternalEnsembleJob, variable: int, count: int) -> Iterator[AnyArray]:
    return (job.read(first, last)[:, variable] for first, last in spans(0, min(PILOT, count), job.block))


def _target(model: Covariance | None, domain: Domain, means: Sequence[Array | None]) -> LevelTarget:
    if model is None:
        return LevelTarget([Target() for _ in means], None, domain)
    joint = model.as_joint
    if joint is None:
        return LevelTarget([CovarianceTarget(model, domain, means[0])], None, domain)
    stacked = Stacked(joint=joint, deviations=joint.deviations)
    priors = [VariablePrior(stacked, number, domain, mean, 0.0) for number, mean in enumerate(means)]
    return LevelTarget(priors, joint, domain)


def _blank_distances(results: Results, times: list[str]) -> None:
    """Along a time, lags count steps and have no distance."""
    dims, distances, attributes = results.coordinates["distance"]
    is_along_time = np.isin(results.coordinates["direction"].values, times)
    results.coordinates["distance"] = LabelledArray(
        dims, np.where(is_along_time[:, None], np.nan, distances), attributes
    )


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
    results.coordinates["direction"] = LabelledArray(dims, directions, attributes)
    axis_of = {dim: axis for axis, dim in axes.items()}
    for name, coordinate in array.coords.items():
        # Other coordinates are kept too, such as the latitudes and longitudes of a curvilinear grid.
        is_free = name in axis_of or name not in {*taken, *axes}
        is_in_space = coordinate.ndim and set(coordinate.dims) <= axis_of.keys()
        if is_in_space and coordinate.dtype.kind in "iufOUMm" and is_free:
            text = {key: value for key, value in coordinate.attrs.items() if isinstance(value, str)}
            along = tuple(axis_of[dim] for dim in coordinate.dims)
            results.coordinates[axis_of.get(name, str(name))] = LabelledArray(along, coordinate.values, text)

    def with_names(arrays: dict[str, LabelledArray]) -> dict[str, LabelledArray]:
        return {
            names.get(name, name): LabelledArray(tuple(names.get(dim, dim) for dim in dims), values, attributes)
            for name, (dims, values, attributes) in arrays.items()
        }

    return Results(
        variables=with_names(results.variables),
        coordinates=with_names(results.coordinates),
        attributes=results.attributes,
    )
