"""An ensemble of realizations."""

import logging
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ensemble.api.chunks import chunk_sizes, takes_whole_dimension
from ensemble.api.field import RandomField, definition_of
from ensemble.api.like import like
from ensemble.api.run import Run
from ensemble.core.durations import seconds
from ensemble.core.errors import InputError, shown, within
from ensemble.core.labelled import LabelledArray
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, whole
from ensemble.core.tokens import token_of
from ensemble.core.user_code import user_function
from ensemble.core.wording import by, counted, encodable
from ensemble.domains.domain import Domain
from ensemble.estimators.context import Context, jobs_in_memory
from ensemble.estimators.registry import estimator_class
from ensemble.execution.driver import total_of
from ensemble.execution.interrupt import Interrupt
from ensemble.execution.job import EnsembleJob, job_of
from ensemble.execution.lazy import MakeRows, PerProcess, lazy_rows, lazy_windows
from ensemble.execution.mapping import call_on_all
from ensemble.fields.design.options import scramblings_of
from ensemble.fields.ensemble import (
    EnsembleDefinition,
    level_count,
    precision,
    realization_count,
    seed_or_fresh,
)
from ensemble.fields.generator import Generator
from ensemble.fields.tiles import TileSizes, default_tile, tile_block, tile_shape
from ensemble.models.caller import CallPolicy
from ensemble.models.failures import FailureOptions, bias_warning
from ensemble.models.outputs import Layout, Model
from ensemble.models.simulators.simulator import Simulator
from ensemble.numerics.arrays import AnyArray, spans
from ensemble.numerics.boxes import Box
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.ensemble_statistics import EnsembleStatistics
from ensemble.reductions.labelling import dataset, in_time_zone, labelled, labelled_variables, realization_coordinate
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results
from ensemble.reductions.tiles.labels import frame_of, with_long_axes
from ensemble.reductions.variable_names import chosen_variable
from ensemble.refinement.refiner import whole_box, window_box
from ensemble.runs.launch import launch
from ensemble.runs.request import Request, Study
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

if TYPE_CHECKING:
    from ensemble.api.sample_covariance import SampleCovariance

log = logging.getLogger("ensemble")

# A model's cost is not known, so its blocks are made short enough to keep workers busy.
_MODEL_TASKS = 64


class _KeptStatistics(NamedTuple):
    """The statistics that were computed last, and what they were computed for."""

    seed: int
    realizations: int
    options: Any
    results: dict[str, Results]


class Ensemble:
    """Realizations of a `RandomField`, made on demand.

    A realization depends only on the field, the seed and its index, and not on the number of workers or realizations.
    Work runs on the active `distributed.Client` if there is one, and otherwise on threads.

    Parameters
    ----------
    field : RandomField
        The field to sample.
    realizations : int
        How many.
    seed : int, optional
        By default a random one is taken, which the attribute `seed` then gives.
    dtype : "float64" or "float32", default "float64"
        "float32" gives the same realizations, rounded to single precision.
    design : "random", "sobol" or dict, default "random"
        "sobol" spreads the realizations evenly over the field's broad patterns, so that a mean needs fewer of them.
        Each keeps its law, but they are no longer independent: standard errors come from 8 independent scramblings, or
        as many as ``{"name": "sobol", "scramblings": 16}`` gives. A power of two is the best number of realizations.

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
    >>> ensemble = en.Ensemble(field, 100, seed=1)
    >>> ensemble[3].shape, ensemble[10:20].shape
    ((5,), (10, 5))
    """

    def __init__(
        self,
        field: RandomField,
        realizations: int,
        seed: int | None = None,
        dtype: Any = "float64",
        design: str | Mapping[str, Any] = "random",
    ) -> None:
        if not isinstance(field, RandomField):
            raise InputError(f"is {shown(field)}. Give a RandomField(covariance, grid).", "field")
        self.field = field
        self.realizations = checked("realizations", realization_count, realizations)
        seed_used = seed_or_fresh(seed)
        dtype = checked("dtype", precision, dtype)
        scramblings = checked("design", scramblings_of, design)
        window = whole_box(field.grid)
        self._definition = EnsembleDefinition(definition_of(field), seed_used, dtype, 0, window, scramblings)
        self._generator = self._definition.generator()
        self._seed_is_fresh = seed is None
        self._dtype = self._definition.value_type(self._generator)
        self._kept: _KeptStatistics | None = None

    @property
    def seed(self) -> int:
        """The seed that was given, or else the one that was taken."""
        return self._definition.seed

    @property
    def design(self) -> str:
        """Either "random", for independent realizations, or "sobol"."""
        return "sobol" if self._definition.scramblings else "random"

    @property
    def level(self) -> int:
        """How many times `refine` has halved the spacing."""
        return self._definition.levels

    @property
    def grid(self) -> Domain:
        """The nodes of the realizations: those of the finest level."""
        return self._domain.space

    @property
    def _domain(self) -> Domain:
        """The same with the times, if the field has any."""
        return self._definition.grid(self.level)

    @property
    def covariance_error(self) -> float:
        """The largest error of the sampled covariance, as a share of the variance."""
        return self._generator.error(self.level)

    def __len__(self) -> int:
        return self.realizations

    def __getitem__(self, index: Any) -> Any:
        """Compute some realizations, as a DataArray. Several variables give a Dataset, with an array for each.

        Parameters
        ----------
        index : int, slice or list of int
            Their numbers. A single number gives no dimension `realization`.

        Examples
        --------
        >>> import ensemble as en
        >>> members = en.Ensemble(en.RandomField(en.Nugget(), en.Grid(x=[0, 1, 2])), 10, seed=1)
        >>> members[3].shape, members[[3, 7]].shape
        ((3,), (2, 3))
        """
        numbers: Any = range(len(self))[index] if isinstance(index, slice) else np.asarray(index)
        if not isinstance(numbers, range):
            if numbers.dtype.kind not in "iu" or numbers.ndim > 1:
                problem = f"is {shown(index)}. Give a whole number, a slice or a list of whole numbers."
                raise InputError(problem, "the index")
            if ((numbers < -len(self)) | (numbers >= len(self))).any():
                raise IndexError(f"Realization {shown(index)} is not among the {len(self):,} of this ensemble.")
            numbers = numbers % len(self)
        count = len(numbers) if isinstance(numbers, range) else numbers.size
        way_out = "Use to_xarray(), which is lazy"
        require_memory(16 * count * math.prod(self._shape), counted(count, "realization"), way_out, "the selection")
        wanted = np.asarray(numbers, int)
        values = self._realize(wanted.reshape(-1))
        shape = (*wanted.shape, *self._domain.shape)
        labels = self._definition.labels
        named = {name: array.reshape(shape) for name, array in labels.named(values).items()}
        if self._generator.variables:
            return labelled_variables(named, self._domain, wanted, self._definition.scramblings, labels)
        return labelled(named[labels.names[0]], self._domain, wanted, self._definition.scramblings, labels)

    def _realize(self, numbers: AnyArray) -> AnyArray:
        """Consecutive numbers are made together, a block at a time."""
        job = self._job
        count = len(numbers)
        stretches = pairwise([0, *np.flatnonzero(np.diff(numbers) != 1) + 1, count])
        pieces = [span for start, stop in stretches for span in spans(int(start), int(stop), job.block)]
        if len(pieces) == 1:
            return job.realize(int(numbers[0]), count)[-1]
        values = np.empty((count, *self._shape), self._dtype)
        for first, last in pieces:
            values[first:last] = job.realize(int(numbers[first]), last - first)[-1]
        return values

    def __iter__(self) -> Iterator[Any]:
        for first, last in spans(0, len(self), self._job.block):
            block = self[first:last]
            yield from (block.isel(realization=row) for row in range(last - first))

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of one realization, with the variables first."""
        return self._generator.shape(self.level)

    @property
    def _job(self) -> EnsembleJob:
        return job_of(self._definition, self._generator)

    def _portable_rows(self) -> MakeRows:
        """A function that makes realizations in any process. Workers set up their own sampler, as it may be large."""
        rebuild = partial(self._definition.rebuilt, self._definition.probe(self._generator))
        return partial(_fields, self._definition, PerProcess(self._generator, rebuild))

    def to_xarray(
        self, block_size: int | None = None, chunks: int | str | Mapping[str, int | str] | None = None
    ) -> xr.Dataset:
        """All realizations as a lazy Dataset. Only those that you use are computed.

        Parameters
        ----------
        block_size : int, optional
            The number of realizations in a dask chunk. By default a chunk has about 8 MB.
        chunks : int, "auto" or dict, optional
            The nodes of a chunk along each axis, such as ``{"x": 2048, "y": 2048}``. With the method "tiled" a chunk is
            made alone, a selection computes only the nodes that it touches, and a large grid is cut by default.
            "auto" is that default, and -1 is a whole dimension, or alone all of them. A dict may name `realization`.

        Returns
        -------
        xarray.Dataset
            With the variable ``field(realization, z, y, x)``, or with one such array for each of several variables.
            A field with a `name` has that. Equal ensembles give equal dask keys, in any process.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 100, seed=1).to_xarray().field.dims
        ('realization', 'x')
        """
        whole_sizes = {"realization": len(self)} | dict(zip(self._domain.dims, self._domain.shape, strict=True))
        if block_size is not None and not isinstance(chunks, Mapping):
            del whole_sizes["realization"]
        sizes = checked("chunks", partial(chunk_sizes, sizes=whole_sizes), chunks)
        if isinstance(sizes, dict):
            block_size = sizes.pop("realization", block_size)
        block = None if block_size is None else checked("block_size", whole(1), block_size)
        fields = self._lazy(sizes, block)
        if takes_whole_dimension(chunks):
            values = math.prod(map(max, fields.chunksizes.values()))
            if not self._generator.sampler.makes_windows:  # whole fields are made, and then cut
                cut = math.prod(max(fields.chunksizes[dim]) for dim in self.grid.dims)
                values = values // cut * self.grid.size * self._generator.variable_count
            require_memory(16 * values, "one chunk", 'Give "auto" or a number in place of -1', "chunks")
        return fields

    def _values_token(self) -> str:
        """It is made anew each time, since what the user's functions refer to may have changed."""
        return token_of(self._generator, self.level, self.seed, self._definition.dtype)

    def __dask_tokenize__(self) -> str:
        return token_of(self.field, self._values_token(), self._definition.window, len(self))

    def _lazy(self, sizes: TileSizes | None, block: int | None) -> xr.Dataset:
        if self._generator.time:
            return self._in_time(sizes, block)
        if self._generator.sampler.makes_windows:
            return self._in_windows(self._generator, sizes, block)
        block = block or self._job.block
        tile = tile_shape(sizes, self.grid, self.grid.shape, "chunks")
        shape = (len(self), *self._shape)
        values = lazy_rows(self._portable_rows(), shape, self._dtype, block, "realize", self._values_token())
        labels = self._definition.labels
        named = labels.named(values)
        if tile != self.grid.shape:
            named = {name: array.rechunk((block, *tile)) for name, array in named.items()}
        fields = labelled_variables(named, self.grid, np.arange(len(self)), self._definition.scramblings, labels)
        return fields.assign_attrs(self._definition.provenance(self._generator, self.level))

    def like(self, template: xr.DataArray | xr.Dataset, dim: Hashable = None) -> Any:
        """All realizations, lazily, with the dimension names, the order and the coordinates of your own array.

        They repeat along the template's other dimensions, such as a level. So arithmetic with it adds no dimension.

        Parameters
        ----------
        template : xarray.DataArray or xarray.Dataset
            Its coordinates must be those of nodes, in any order. Its values are not read.
        dim : str, optional
            Its dimension of members, which must be as long as this ensemble. By default one with a usual name, such as
            "number". A template without members gains this dimension.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Several variables give a Dataset.

        Examples
        --------
        >>> import numpy as np, xarray as xr, ensemble as en
        >>> t = xr.DataArray(np.ones((3, 2)), {"easting": [20.0, 10.0, 0.0], "number": [1, 2]})
        >>> members = en.Ensemble(en.RandomField(en.Exponential(length=15), en.Grid.like(t)), 2, seed=1)
        >>> (t * members.like(t, dim="number")).dims
        ('easting', 'number')
        """
        return like(self.to_xarray(), self._domain, template, dim, bool(self._generator.variables))

    def _in_time(self, sizes: TileSizes | None, block: int | None) -> xr.Dataset:
        from ensemble.api.lazy_series import default_block, lazy_series, steps_in_a_chunk

        definition = self._definition
        domain = self._domain
        nodes = default_tile(self.grid.shape) if self._generator.sampler.makes_windows else self.grid.shape
        tile = tile_shape(sizes, domain, (steps_in_a_chunk(math.prod(nodes)), *nodes), "chunks")
        block = block or min(default_block((tile[0], *nodes)), self._generator.most_together(self.level))
        chunk = (block, *tile)
        kept = PerProcess(self._generator, partial(definition.rebuilt, definition.probe(self._generator)))
        arrays = lazy_series(kept, self._job.noise, self.level, self._dtype, len(self), chunk, self._values_token())
        named = dict(zip(definition.labels.names, arrays, strict=True))
        fields = labelled_variables(named, domain, np.arange(len(self)), labels=definition.labels)
        return fields.assign_attrs(definition.provenance(self._generator, self.level))

    def _in_windows(self, generator: Generator, sizes: TileSizes | None, block: int | None) -> xr.Dataset:
        grid = self.grid
        tile = tile_shape(sizes, grid, default_tile(grid.shape), "chunks")
        # Workers keep the first copy that they get, and with it the kriging weights that all chunks share.
        kept = PerProcess(generator, partial(copy, generator))
        chunk = (block or tile_block(tile), *tile)
        frame = frame_of(grid, self._definition.provenance(generator, 0))
        frame.coordinates["realization"] = realization_coordinate(np.arange(len(self)))
        labels = self._definition.labels
        token = self._values_token()
        for number, name in enumerate(labels.names):
            make = partial(_window, kept, self._job.noise, self._dtype, number)
            values = lazy_windows(
                make, (len(self), *grid.shape), self._dtype, chunk, "realize", token=f"{token}-{number}"
            )
            attributes = labels.attributes(number) | grid.field_attributes()
            frame.variables[name] = LabelledArray(("realization", *grid.dims), values, attributes)
        return with_long_axes(dataset(frame))

    def refine(self, levels: int = 1, window: Mapping[str, Any] | None = None) -> "Ensemble":
        """The same realizations on a finer grid. They keep their values at the old nodes.

        Parameters
        ----------
        levels : int, default 1
            How many times to halve the spacing.
        window : dict, optional
            The part to refine, such as ``{"x": (2, 3)}``. By default, the whole grid.

        Returns
        -------
        Ensemble

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 10, seed=1).refine(2)[0].shape
        (17,)
        """
        total = checked("levels", level_count, self.level + checked("levels", level_count, levels))
        box = self._definition.window if window is None else window_box(window, self.field.grid)
        if self.level and box != self._definition.window:
            raise InputError("differs from that of the levels made already. Give it to the first refine().", "window")
        finer = copy(self)
        finer._definition = replace(self._definition, levels=total, window=box)
        finer._kept = None
        finer._generator = finer._definition.generator(self._generator)
        return finer

    def _current_statistics(self) -> _KeptStatistics | None:
        """Those that are kept, unless the seed or the number of realizations has changed since."""
        kept = self._kept
        return kept if kept and kept.seed == self.seed and kept.realizations == len(self) else None

    def _first_pass(self, options: StatisticsOptions) -> dict[str, Results]:
        if self._generator.time:
            from ensemble.execution.time.passes import statistics_in_time

            return statistics_in_time(self._definition, self._generator, options, len(self))
        if self._generator.sampler.makes_windows:
            require_memory(80 * self.grid.size, "the statistics", "Use run(), which keeps them by tile on disk")
        statistics = EnsembleStatistics(self._definition, self._generator, options, len(self))
        total = total_of(replace(self._job, reducers=statistics.reducers), len(self))
        return statistics.results(total.states, len(self))

    def _reduced(self, options: Mapping[str, Any]) -> dict[str, Results]:
        with within("statistics"):
            wanted = StatisticsOptions(**options)
        record = wanted.record()
        kept = self._current_statistics()
        if kept and kept.options == record:
            return kept.results
        results = self._first_pass(wanted)
        if wanted.key_needing_further_passes():
            from ensemble.execution.sample_covariance import add_to_level

            for level in range(self.level + 1):
                add_to_level(results[f"level{level}"], self._definition, self._job, wanted, level, len(self))
        self._kept = _KeptStatistics(self.seed, len(self), record, results)
        return results

    def statistics(self, level: int | None = None, *, variable: str | None = None, **options: Any) -> xr.Dataset:
        """Compute the statistics of all realizations in one pass, and compare them with the model.

        Parameters
        ----------
        level : int, optional
            The level of refinement. By default, the finest.
        variable : str, optional
            One of several variables. By default all are given, as ``NAME_mean`` and so on, with ``cross_covariance``.
        **options
            What to add: the keys of ``[statistics]``, such as ``variogram=True``. `ensemble.statistics` describes each.

        Returns
        -------
        xarray.Dataset
            The `mean` and `variance` at each node and the `covariance` by lag, each with the model's value as
            ``*_target``. The attribute `verdict` says whether they agree.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 100, seed=1).statistics(quantiles=[0.1, 0.9]).quantiles.shape
        (2, 5)
        """
        level = self.level if level is None else checked("level", whole(0, self.level), level)
        return dataset(chosen_variable(self._reduced(options)[f"level{level}"], variable)).copy(deep=True)

    def sample_covariance(
        self, level: int | None = None, *, variable: str | None = None, taper: Any = None, weights: Any = None
    ) -> "SampleCovariance":
        """The sample covariance between all nodes, as a lazy object. Each of its passes makes the realizations again.

        Parameters
        ----------
        level : int, optional
            The level of refinement. By default, the finest.
        variable : str, optional
            One of several variables. By default, all are taken together.
        taper : Covariance or float, optional
            A correlation that multiplies each covariance, or the range of `Wendland`'s.
        weights : "area", DataArray, or a list of them, optional
            Those along the nodes count in EOFs and norms, and may be a dict by variable. Those along `realization`
            weigh the realizations in all results.

        Returns
        -------
        SampleCovariance
            With the methods ``at``, ``cross``, ``eofs`` and ``convergence``, the product ``@``, and an ``operator``.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 100, seed=1).sample_covariance().eofs(2).eof.shape
        (2, 5)
        """
        from ensemble.api.sample_covariance_sources import of_ensemble

        level = self.level if level is None else checked("level", whole(0, self.level), level)
        return of_ensemble(self._definition, self._job, len(self), level, variable, taper, weights)

    def level_convergence(self) -> xr.Dataset:
        """How much each refinement changes the realizations.

        Returns
        -------
        xarray.Dataset
            The RMS difference between each level and the one before, its theoretical value and its rate of decay.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> "level" in en.Ensemble(field, 10, seed=1).refine(2).level_convergence().dims
        True
        """
        if not self.level:
            raise InputError("needs more than one level. Call refine() first.", "level_convergence")
        kept = self._current_statistics()
        results = kept.results if kept else self._reduced({})
        return dataset(results["levels"]).copy(deep=True)

    def map(
        self, model: Callable[[xr.DataArray], Any], *, on_failure: str = "stop", max_failures: float | None = None
    ) -> xr.DataArray | xr.Dataset:
        """Apply your model to each realization, lazily. It is called once now, to find the shapes of its outputs.

        Parameters
        ----------
        model : function or Simulator
            Takes one realization as a DataArray. Returns a number, an array, or a dict of these.
        on_failure : "stop" or "record", default "stop"
            With "stop", a failed call raises an error when it is computed. With "record" its outputs are NaN, and all
            calls are made now, since the failures have to be counted.
        max_failures : float, default 0.25
            With "record", the share of the calls that may fail.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The outputs along `realization`. It is a Dataset if the model returns a dict. With "record", the coordinate
            `failure_reason` says why each call has failed or is empty, and the attribute `failed` counts them.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 10, seed=1).map(lambda k: {"peak": k.values.max()}).peak.values.shape
        (10,)
        >>> outputs = en.Ensemble(field, 4, seed=1).map(lambda k: 6 / int(k.realization), on_failure="record")
        >>> outputs.values
        array([nan,  6.,  3.,  2.])
        """
        function = checked("model", user_function, model)
        share = FailureOptions(on_failure=on_failure, max_failures=max_failures).allowed_share
        require_memory(
            16 * self._domain.size, "a whole realization, which the model takes", "Use to_xarray(), which is lazy"
        )
        if share is not None:
            return self._map_now(function, share)
        new_model = partial(Model, function, self._domain, self.level, self._definition.labels)
        first_model = new_model()
        first_row = first_model(self._job.realize(0, 1)[-1][0], 0)
        layout = first_model.layout
        assert layout
        block = 1 if isinstance(function, Simulator) else max(1, min(self._job.block, len(self) // _MODEL_TASKS))
        make = partial(_outputs, self._portable_rows(), partial(new_model, layout), first_row)
        rows = lazy_rows(make, (len(self), layout.size), float, block, "model")
        unproven = layout.coordinates.keys() & set(layout.pandas_dims)
        if unproven:
            log.warning(
                "map is lazy, and cannot know whether the model's labels along %s hold for every realization. So its "
                "values are given by position, without labels. Return .to_xarray() to keep labels that do not change.",
                ", ".join(f"'{dim}'" for dim in sorted(unproven)),
            )
        return self._labelled_outputs(rows, layout.by_position_along(unproven))

    def _map_now(self, function: Callable[..., Any], max_failures: float) -> xr.DataArray | xr.Dataset:
        job = replace(self._job, policy=CallPolicy(max_failures)).calling(function, {self.level: self._domain})
        rows, layout, failures = call_on_all(job, len(self))
        reasons = np.full(len(self), "", object)
        for number, _, reason in failures:
            reasons[number] = encodable(reason)
        attributes: dict[str, Any] = {"failed": len(failures), "max_failures": max_failures}
        if failures:
            attributes["statement"] = bias_warning(len(failures), len(self))
            log.warning("%s %s", attributes["statement"], failures.first())
        name = "failure_reason"
        while name in layout.shapes:  # the model's own output keeps its name
            name += "_"
        outputs = self._labelled_outputs(rows, layout)
        return outputs.assign_coords({name: ("realization", reasons)}).assign_attrs(attributes)

    def _labelled_outputs(self, rows: Any, layout: Layout) -> xr.DataArray | xr.Dataset:
        variables: dict[str, Any] = {}
        for name, values in layout.split(rows).items():
            variables[name] = (("realization", *layout.dims[name]), values, layout.attributes.get(name))
        numbers = realization_coordinate(np.arange(len(self)), self._definition.scramblings)
        components = self._definition.labels.components_of(numbers.values)
        components = {name: along for name, along in components.items() if name not in variables}
        outputs = in_time_zone(xr.Dataset(variables, {"realization": numbers} | components | layout.coordinates))
        return outputs if layout.has_names else outputs["output"]

    def _estimate(self, name: str, model: Callable[..., Any], **options: Any) -> xr.Dataset:
        """Carry out one of the registered estimators, without a run."""
        share = FailureOptions.taken_from(options).allowed_share
        kind = estimator_class(name)
        estimator = kind(kind.options_class(**options))
        job_at = jobs_in_memory(self._definition, self._generator, share)
        return dataset(estimator.estimate(Context(self._definition, checked("model", user_function, model), job_at)))

    def multilevel(self, model: Callable[[xr.DataArray], Any], rmse: float, **options: Any) -> xr.Dataset:
        """Estimate the mean of your model's output by multilevel Monte Carlo (Giles 2015, Acta Numerica 24).

        It refines the grid and chooses the numbers of samples itself, whatever the size of this ensemble.

        Parameters
        ----------
        model : function
            Takes one realization, of any level, as a DataArray. Returns a number, or a dict with numbers.
        rmse : float
            The root mean square error to reach, in the units of the output.
        **options
            ``output``: the key of the number to estimate, if the dict has several. ``min_level=2``, ``max_level=6``:
            the finest level to start with, and the finest allowed. ``initial_samples=64``: on each of the first levels.
            ``cost_exponent=1``: the model's cost grows as the number of nodes to this power.
            ``on_failure``, ``max_failures``: as for `run`.

        Returns
        -------
        xarray.Dataset
            The `estimate` with its `standard_error` and `bias`. By level, it has `samples`, `mean`, `variance`,
            `difference_mean`, `difference_variance`, and the nominal `cost` and measured `seconds` of a sample.
            From level to level, the differences' mean falls by the factor ``2**alpha`` and their variance by
            ``2**beta``, and the time grows by ``2**gamma``.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> result = en.Ensemble(field, 1, seed=1).multilevel(lambda k: k.values.mean(), rmse=0.2)
        >>> abs(result.estimate.item()) < 0.6
        True
        """
        return self._estimate("multilevel", model, rmse=rmse, **options)

    def probability(
        self,
        model: Callable[[xr.DataArray], Any],
        *,
        below: float | None = None,
        above: float | None = None,
        relative_error: float = 0.2,
        **options: Any,
    ) -> xr.Dataset:
        """Estimate the probability that your model's output passes a threshold, however rare that is.

        It uses subset simulation (Au and Beck 2001), and draws its own fields, whatever the size of this ensemble.

        Parameters
        ----------
        model : function
            Takes one realization as a DataArray. Returns a number, or a dict with numbers. The number should change
            steadily as failure comes nearer, as a factor of safety does.
        below, above : float
            Give one. A field fails if its output is strictly below, or above, this threshold.
        relative_error : float, default 0.2
            The standard error to reach, as a share of the estimate.
        **options
            ``output``: the key of the number, if the dict has several. ``max_calls=200_000``: the most calls of the
            model. ``initial_samples=500``: on each level of the first round. ``keep=6``: the failing fields to return.
            ``on_failure``, ``max_failures``: as for `run`.

        Returns
        -------
        xarray.Dataset
            The `estimate`, its `standard_error`, its 95 % interval from `lower` to `upper`, the number of `calls`, and
            `failing_field`. The attributes `converged` and `statement` say whether the error was met.
            `failure_output` is the output of each failing field, and `failed_calls` counts the calls that gave none.
            By round, there are `round_samples`, `round_calls` and `round_estimate`. By level of the largest round,
            there are `level_threshold`, `level_probability`, `step` and `acceptance`.
            If no field fails, `estimate` is 0, `upper` is a 95 % bound, and `standard_error` is a third of that.

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> result = en.Ensemble(field, 1, seed=1).probability(lambda k: k.values[0], above=3.09)
        >>> result.lower.item() < 0.001 < result.upper.item()
        True
        """
        return self._estimate("probability", model, below=below, above=above, relative_error=relative_error, **options)

    def run(
        self, path: Any, *, until: Any = None, workers: int | None = None, time_limit: Any = None, **options: Any
    ) -> Run:
        """Write the realizations and their statistics to a run directory, or resume or extend the run that is there.

        Parameters
        ----------
        path : str or Path
            A folder, or a URL such as "s3://bucket/run".
        until : date, number or "now", optional
            For a field in time: run up to this time, in place of the field's last. A run never loses times that it has.
        workers : int, optional
            The number of threads. By default, one for each core.
        time_limit : float or str, optional
            Seconds, or a time such as "15m". The call then returns with the run unfinished; call it again to resume.
        **options
            As in a workflow file. ``fields=False`` stores no realizations, and ``report=False`` writes no report.html.
            ``tile``: with the method "tiled", the nodes of a tile, such as ``{"x": 2048, "y": 2048}``.
            ``block_size``: the realizations in a stored chunk. ``model``: a function as for `map`, whose outputs are
            stored. ``model_files``: the files or folders that it reads; the run refuses to resume if they have changed.
            ``statistics``, ``multilevel``, ``probability``: dicts of the options of those methods. ``stop``: a dict
            with the ``standard_error`` at which to end early, and ``of`` which: "covariance", "mean" or "model".
            ``on_failure="record"`` stores NaN and the reason where the model fails, and goes on up to the share
            ``max_failures=0.25``. ``retry_failed=True`` calls the model on those realizations again.

        Returns
        -------
        Run

        Examples
        --------
        >>> import ensemble as en
        >>> field = en.RandomField(en.Exponential(length=2), en.Grid(x=range(5)))
        >>> en.Ensemble(field, 10, seed=1).run("first", report=False)
        first: 10 realizations, complete.
        """
        interrupt = Interrupt(None if time_limit is None else checked("time_limit", seconds, time_limit))
        workers = None if workers is None else checked("workers", whole(1, 4096), workers)
        directory = RunDirectory(folder_at(path, "path"))
        launched = launch(directory, self._request(workers, until, **options), interrupt)
        run = Run(directory)
        self._definition = replace(self._definition, seed=launched.definition.seed)
        if launched.is_report_due:
            run.report()
        return run

    def _request(self, workers: int | None, until: Any = None, **options: Any) -> Request:
        """What `run` asks for. A sweep passes its options here for each case."""
        study = Study(**options)
        return Request(self._definition, study, len(self), self._seed_is_fresh, workers=workers, until=until)

    def _repr_html_(self) -> str:
        from ensemble.api.notebook import ensemble_html

        return ensemble_html(self._definition, self._generator, len(self))

    def __repr__(self) -> str:
        level = f" at level {self.level}" if self.level else ""
        nodes = f"{by(self.grid.shape[::-1])} nodes{level}"
        if self._domain.timeline:
            nodes += f", at {self._domain.timeline}"
        design = " and a Sobol' design" if self._definition.scramblings else ""
        return f"Ensemble of {counted(len(self), 'realization')} of {nodes}, with seed {self.seed}{design}"


def _fields(definition: EnsembleDefinition, generator: PerProcess[Generator], first: int, count: int) -> AnyArray:
    return job_of(definition, generator()).realize(first, count)[-1]


def _window(generator: PerProcess[Generator], noise: PhiloxNoise, dtype: Any, variable: int, box: Box) -> AnyArray:
    fields = generator().realize_in(box[1:], noise.skip(box[0].start), len(box[0]))
    return fields[:, variable].astype(dtype, copy=False)


def _outputs(
    make_fields: MakeRows, new_model: Callable[[], Model], known: AnyArray, first: int, count: int
) -> AnyArray:
    """`known` is the row of realization 0."""
    model = new_model()
    numbered = enumerate(make_fields(first, count), first)
    return np.array([model(fields, number) if number else known for number, fields in numbered])
