"""The sample covariance of a generated ensemble, of a run, and of anyone's array."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.external_dims import names_in
from ensemble.api.external_layout import (
    GivenVariables,
    check_distances,
    dims_without_distance,
    domain_of,
    warn_of_degrees,
)
from ensemble.api.external_order import stacked_levels
from ensemble.api.external_passes import scramblings_along
from ensemble.api.sample_covariance import SampleCovariance
from ensemble.api.sample_covariance_input import Frame, coordinates_along, template_of
from ensemble.core.errors import InputError
from ensemble.core.parameters import checked
from ensemble.domains.domain import Domain
from ensemble.execution.external_job import ExternalVariable
from ensemble.execution.external_rows import ExternalRows
from ensemble.execution.job import EnsembleJob
from ensemble.execution.passes import GeneratedRows, check_real
from ensemble.execution.sample_covariance import layout_of
from ensemble.fields.ensemble import EnsembleDefinition
from ensemble.io.reading.cf import ValidValues, axis_meant_by, is_longitude, is_time, realization_dim
from ensemble.reductions.labelling import realization_coordinate
from ensemble.reductions.sample_covariance.layout import Layout
from ensemble.reductions.sample_covariance.model_of_field import Known, known, of_covariance, of_field
from ensemble.reductions.sample_covariance.passes import Rows
from ensemble.reductions.variable_names import one_variable
from ensemble.runs.sample_covariance import RunSource
from ensemble.storage.run_directory import RunDirectory


def sample_covariance(
    data: xr.DataArray | xr.Dataset,
    dim: Any = "realization",
    covariance: Any = None,
    *,
    taper: Any = None,
    weights: Any = None,
    spherical: bool | None = None,
    variables: Any = None,
) -> SampleCovariance:
    """The sample covariance between all nodes of an ensemble that was made elsewhere, as a lazy object.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The realizations, in memory or lazy, with any further dimensions. Values are missing as for `statistics`.
        The variables of a Dataset are taken together.
    dim : str or list of str, default "realization"
        The dimension that counts the realizations, or several to pool.
    covariance : Covariance, optional
        The model that the fields should have, which gives the targets.
    taper : Covariance or float, optional
        A correlation that multiplies each covariance, or the range of `Wendland`'s.
    weights : "area", DataArray, or a list of them, optional
        Those along the nodes count in EOFs and norms, and may be a dict by variable. Those along `dim` weigh the
        realizations in all results, as the `aweights` of `numpy.cov` do.
    spherical : bool, optional
        Whether the model and the taper take longitude and latitude on the sphere, with lengths in km.
    variables : list of str, optional
        A Dataset's variables, in the order of a model's matrices. By default, all.

    Returns
    -------
    SampleCovariance
        With the methods ``at``, ``cross``, ``eofs`` and ``convergence``, the product ``@``, and an ``operator``.

    Examples
    --------
    >>> import ensemble as en, xarray as xr
    >>> data = xr.DataArray([[1.0, 10.0], [2.0, 30.0], [6.0, 20.0]], {"x": [0, 1]}, ("member", "x"))
    >>> en.sample_covariance(data, dim="member").at(x=0).covariance.values
    array([7., 5.])
    """
    given = GivenVariables.of(data, covariance, variables)
    array = given.arrays[0]
    check_real(array.dtype)
    pooled = names_in(realization_dim(array, dim), array, "dim")
    if not pooled:
        raise InputError("is empty. Name the dimension that counts the realizations.", "dim")
    dims = tuple(name for name in array.dims if name not in pooled)
    order = dims
    model = Known()
    space = None
    if covariance is not None or taper is not None:
        space, order = _space_of(array, dims, spherical, given)
    if space and covariance is not None:
        model = known(of_covariance(given.model(space), space, range(len(given.arrays))))
    if isinstance(data, xr.Dataset):
        weights = _with_variables_of(data, weights)
    layout = Layout(
        order,
        tuple(array.sizes[name] for name in order),
        coordinates_along(array, dims, has_scalars=True),
        {key: array.attrs[key] for key in ("grid_mapping", "distances") if key in array.attrs},
        given.names,
        tuple(str(each.attrs.get("units") or "") or None for each in given.arrays),
    )
    members = template_of(pooled, [array.sizes[name] for name in pooled], coordinates_along(array, pooled, False))
    rows = ExternalRows(
        tuple(ExternalVariable(each.variable, ValidValues.of(each)) for each in given.arrays), pooled, order
    )
    frame = Frame(layout, members, dims, lambda: space, is_own=False, stacked=stacked_levels(array))  # type: ignore[arg-type,return-value]
    return SampleCovariance(
        rows, frame, scramblings_along(array, pooled, has_weights=False), lambda: model, taper, weights
    )


def _with_variables_of(data: xr.Dataset, weights: Any) -> Any:
    """A weight may be given as the name of a variable."""
    if isinstance(weights, list | tuple):
        return [_with_variables_of(data, each) for each in weights]
    return data[weights] if isinstance(weights, str) and weights in data.data_vars else weights


def _space_of(
    array: xr.DataArray, dims: Sequence[Hashable], spherical: bool | None, given: GivenVariables
) -> tuple[Domain, tuple[Hashable, ...]]:
    """The domain in which distances are measured, and the data's dimensions in its order.

    A taper alone acts on the map, and is the same between any two levels or times, whose dimensions come first.
    """
    in_space = [dim for dim in dims if array.sizes[dim] > 1] if len(dims) > 2 else list(dims)
    if given.covariance is None:
        in_space = [dim for dim in in_space if dim not in _without_distance(array, in_space, spherical)]
    space, axes = domain_of(array, in_space, True, spherical)
    warn_of_degrees(array, space, axes, spherical)
    if given.covariance is not None:
        check_distances(array, space, axes, given.model(space), has_bins=False)
    return space, (*(dim for dim in dims if dim not in in_space), *(axes[name] for name in space.dims))


def _without_distance(array: xr.DataArray, dims: list[Hashable], spherical: bool | None) -> list[Hashable]:
    meant = {dim: axis_meant_by(dim, array[dim].attrs) for dim in dims}
    if not {"x", "y"} <= set(meant.values()):
        return [dim for dim in dims if is_time(array[dim])] if len(dims) > 1 else []
    is_on_sphere = spherical or any(map(is_longitude, (array[dim] for dim in dims)))
    others = [dim for dim in dims if meant[dim] not in (("x", "y") if is_on_sphere else ("x", "y", "z"))]
    return others + dims_without_distance(array, [dim for dim in dims if dim not in others])


def _chosen(names: tuple[str, ...], variable: object) -> list[int]:
    if variable is None:
        return list(range(max(1, len(names))))
    return [names.index(checked("variable", partial(one_variable, names=names), variable))]


def _members(count: int, scramblings: int) -> xr.DataArray:
    return template_of(["realization"], [count], {"realization": realization_coordinate(np.arange(count), scramblings)})


def of_ensemble(
    definition: EnsembleDefinition, job: EnsembleJob, count: int, level: int, variable: object, taper: Any, weights: Any
) -> SampleCovariance:
    generator = job.generator
    check_real(generator.sampler.dtype)
    chosen = _chosen(generator.variables, variable)
    grid = definition.grid(level)
    frame = Frame(
        layout_of(definition, level, chosen), _members(count, definition.scramblings), grid.dims, lambda: grid.space
    )
    model = partial(of_field, definition.field, generator, level, grid, chosen)
    rows = GeneratedRows(replace(job, level=level), count, chosen)
    return SampleCovariance(rows, frame, definition.scramblings, model, taper, weights)


def of_run(
    directory: RunDirectory, level: int, finished: int, fields: Any, variable: object, taper: Any, weights: Any
) -> SampleCovariance:
    """`fields` is the lazy Dataset of the level, if the run keeps it."""
    source = RunSource(directory, level)
    chosen = _chosen(source.labels.variables, variable)
    if fields is not None and source.is_in_pieces:
        arrays = [fields[source.labels.names[number]] for number in chosen]
        sources = tuple(ExternalVariable(array.variable, ValidValues()) for array in arrays)
        rows: Rows = ExternalRows(sources, ("realization",), arrays[0].dims[1:], may_copy=False)
        layout = replace(source.layout(chosen), coordinates=coordinates_along(arrays[0], arrays[0].dims[1:], True))
    else:
        rows = source.rows(chosen, finished, 0 if fields is None else fields.sizes["realization"])
        layout = source.layout(chosen)
    frame = Frame(layout, _members(rows.count, source.scramblings), layout.dims, lambda: source.grid.space)
    return SampleCovariance(rows, frame, source.scramblings, partial(source.model, chosen), taper, weights)
