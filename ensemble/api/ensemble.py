"""An ensemble of realizations."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from ensemble.api.field import RandomField, definition_of
from ensemble.api.run import Run
from ensemble.core.errors import InputError, shown, within
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, whole
from ensemble.core.user_code import user_function
from ensemble.core.wording import by, counted
from ensemble.domains.domain import Domain
from ensemble.estimators.multilevel import MultilevelOptions
from ensemble.estimators.outputs import Model
from ensemble.execution.driver import total_of
from ensemble.execution.estimator import Estimate, estimates
from ensemble.execution.interrupt import Interrupt, seconds
from ensemble.execution.job import EnsembleJob
from ensemble.execution.lazy import MakeRows, PerProcess, lazy_rows
from ensemble.generator import Generator
from ensemble.numerics.arrays import AnyArray, spans
from ensemble.reductions.labelling import dataset, labelled, realization_coordinate
from ensemble.reductions.options import StatisticsOptions
from ensemble.reductions.reduction import Results
from ensemble.refinement.refiner import whole_box, window_box
from ensemble.runs.definition.ensemble import (
    EnsembleDefinition,
    EnsembleStatistics,
    level_count,
    precision,
    realization_count,
    seed_or_fresh,
)
from ensemble.runs.definition.study import Request, Study
from ensemble.runs.launch import launch
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import RunDirectory

# A model's cost is not known, so its blocks are made short enough to keep workers busy.
_MODEL_TASKS = 64


class Ensemble:
    """Realizations of a `RandomField`. Each is a pure function of the field, the seed and its index.

    Without a seed it takes a fresh one. `dtype="float32"` gives the same realizations in single precision.
    Calls use the active `distributed.Client` if there is one, else dask's threads.
    """

    def __init__(self, field: RandomField, realizations: int, seed: int | None = None, dtype: Any = "float64") -> None:
        if not isinstance(field, RandomField):
            raise InputError(f"is {shown(field)}. Give a RandomField(covariance, grid).", "field")
        self.field, self.realizations = field, checked("realizations", realization_count, realizations)
        definition, seed_used = definition_of(field), seed_or_fresh(seed)
        dtype = checked("dtype", precision, dtype)
        self._definition = EnsembleDefinition(definition, seed_used, dtype, 0, whole_box(field.grid))
        self._generator, self._seed_is_fresh = definition.generator, seed is None
        self._dtype = self._definition.value_type(self._generator)
        self._results: tuple[Any, dict[str, Results]] = None, {}

    @property
    def seed(self) -> int:
        return self._definition.seed

    @property
    def level(self) -> int:
        return self._definition.levels

    @property
    def grid(self) -> Domain:
        """Of the finest level, which indexing gives."""
        return self._definition.grid(self.level)

    @property
    def covariance_error(self) -> float:
        return self._generator.error(self.level)

    def __len__(self) -> int:
        return self.realizations

    def __getitem__(self, index: Any) -> xr.DataArray:
        """One realization, or those of a slice or a list, computed here and now."""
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
        require_memory(16 * count * self.grid.size, counted(count, "realization"), way_out, "the selection")
        job, wanted = self._job, np.asarray(numbers, int)
        flat = wanted.reshape(-1)
        runs = pairwise([0, *np.flatnonzero(np.diff(flat) != 1) + 1, count])
        pieces = [span for start, stop in runs for span in spans(int(start), int(stop), job.block)]
        if len(pieces) == 1:
            values = job.realize(int(flat[0]), count)[-1]
        else:
            values = np.empty((count, *self.grid.shape), self._dtype)
            for first, last in pieces:
                values[first:last] = job.realize(int(flat[first]), last - first)[-1]
        return labelled(values.reshape(*wanted.shape, *self.grid.shape), self.grid, wanted)

    def __iter__(self) -> Iterator[xr.DataArray]:
        for first, last in spans(0, len(self), self._job.block):
            yield from self[first:last]

    @property
    def _job(self) -> EnsembleJob:
        return self._definition.job(self._generator)

    def _portable_rows(self) -> MakeRows:
        """A function that makes realizations in any process. Workers set up their own sampler, as it may be large."""
        rebuild = partial(self._definition.rebuilt, self._definition.probe(self._generator))
        return partial(_fields, self._definition, PerProcess(self._generator, rebuild))

    def to_xarray(self, block_size: int | None = None) -> xr.Dataset:
        """A lazy Dataset with `field(realization, z, y, x)`, in chunks of `block_size` realizations."""
        block = self._job.block if block_size is None else checked("block_size", whole(1), block_size)
        values = lazy_rows(self._portable_rows(), (len(self), *self.grid.shape), self._dtype, block, "realize")
        fields = labelled(values, self.grid, np.arange(len(self)))
        return fields.to_dataset().assign_attrs(self._definition.provenance(self._generator, self.level))

    def refine(self, levels: int = 1, window: Mapping[str, Any] | None = None) -> "Ensemble":
        """The same realizations, that many levels finer. A `window` such as {"x": (2, 3)} refines only that part."""
        total = checked("levels", level_count, self.level + checked("levels", level_count, levels))
        box = self._definition.window if window is None else window_box(window, self.field.grid)
        if self.level and box != self._definition.window:
            raise InputError("differs from that of the levels made already. Give it to the first refine().", "window")
        finer = copy(self)
        finer._definition, finer._results = replace(self._definition, levels=total, window=box), (None, {})
        finer._generator = finer._definition.generator(self._generator)
        return finer

    def _reduced(self, options: Mapping[str, Any]) -> dict[str, Results]:
        with within("statistics"):
            wanted = StatisticsOptions(**options)
        if self._results[0] != (key := (self.seed, len(self), wanted.record())):
            statistics = EnsembleStatistics(self._definition, self._generator, wanted, len(self))
            total = total_of(replace(self._job, reducers=statistics.reducers), len(self))
            self._results = key, statistics.results(total.states, len(self))
        return self._results[1]

    def statistics(self, level: int | None = None, **options: Any) -> xr.Dataset:
        """Of the finest level or another, with the options of `[statistics]`. One pass serves all levels."""
        level = self.level if level is None else checked("level", whole(0, self.level), level)
        return dataset(self._reduced(options)[f"level{level}"]).copy(deep=True)

    def level_convergence(self) -> xr.Dataset:
        """The RMS difference between each level and the one before, with its theoretical value and fitted rate."""
        if not self.level:
            raise InputError("needs more than one level. Call refine() first.", "level_convergence")
        is_current = self._results[0] and self._results[0][:2] == (self.seed, len(self))
        return dataset((self._results[1] if is_current else self._reduced({}))["levels"]).copy(deep=True)

    def map(self, model: Callable[[xr.DataArray], Any]) -> xr.DataArray | xr.Dataset:
        """`model` of each realization, lazily: a Dataset if it returns a dict. One call here finds its shapes."""
        function = checked("model", user_function, model)
        first = Model(function, self.grid, self.level)
        first(self._job.realize(0, 1)[-1][0], 0)
        layout, block = first.layout, max(1, min(self._job.block, len(self) // _MODEL_TASKS))
        assert layout
        make = partial(_outputs, self._portable_rows(), partial(Model, function, self.grid, self.level, layout))
        parts = layout.split(lazy_rows(make, (len(self), layout.size), float, block, "model"))
        variables: dict[str, Any] = {name: (("realization", *layout.dims[name]), part) for name, part in parts.items()}
        numbers = realization_coordinate(np.arange(len(self)))
        outputs = xr.Dataset(variables, {"realization": numbers} | layout.coordinates)
        return outputs if first.returns_names else outputs["output"]

    def multilevel(self, model: Callable[[xr.DataArray], Any], rmse: float, **options: Any) -> xr.Dataset:
        """Giles' adaptive estimate of the model's mean, with the options of `[multilevel]`. It sets its own counts."""
        wanted, generator = MultilevelOptions(rmse=rmse, **options), self._generator
        wanted.check(self._definition.window_shape)

        def job_at(level: int) -> EnsembleJob:
            nonlocal generator
            generator = self._definition.generator(generator, level)
            return self._definition.job(generator, level)

        steps = estimates(Estimate(), wanted, checked("model", user_function, model), job_at, self._definition.grid)
        return dataset(deque(steps, maxlen=1).pop().results(wanted))

    def run(self, path: Any, *, workers: int | None = None, time_limit: Any = None, **options: Any) -> Run:
        """Create, resume or extend a run directory, at a folder or a URL.

        The options are those of a workflow file: `fields`, `block_size`, `report` and `model`, and as dicts
        `statistics`, `stop` and `multilevel`. `model_files` lists the files or folders that the model reads; a resumed
        run refuses if they have changed. At `time_limit` it returns with the run unfinished.
        """
        interrupt = Interrupt(None if time_limit is None else checked("time_limit", seconds, time_limit))
        workers = None if workers is None else checked("workers", whole(1, 4096), workers)
        directory = RunDirectory(folder_at(path, "path"))
        request = Request(self._definition, Study(**options), len(self), self._seed_is_fresh, workers=workers)
        launched, run = launch(directory, request, interrupt), Run(directory)
        self._definition = replace(self._definition, seed=launched.definition.seed)
        if launched.is_report_due:
            run.report()
        return run

    def __repr__(self) -> str:
        level = f" at level {self.level}" if self.level else ""
        nodes = f"{by(self.grid.shape[::-1])} nodes{level}"
        return f"Ensemble of {counted(len(self), 'realization')} of {nodes}, with seed {self.seed}"


def _fields(definition: EnsembleDefinition, generator: PerProcess[Generator], first: int, count: int) -> AnyArray:
    return definition.job(generator()).realize(first, count)[-1]


def _outputs(make_fields: MakeRows, new_model: Callable[[], Model], first: int, count: int) -> AnyArray:
    model = new_model()
    return np.array([model(fields, number) for number, fields in enumerate(make_fields(first, count), first)])
