"""What the sample covariance of a run needs from its directory: the realizations, their labels and the model.

The directory holds neither the user's code nor input files. So the model is what run.json and the saved generator give
together, and is taken only if the generator really samples it.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.domains.points import Points
from ensemble.domains.space_time import domain_of
from ensemble.domains.timeline import Timeline
from ensemble.execution.job import EnsembleJob
from ensemble.execution.passes import GeneratedRows, StoredRows, check_real
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.labels import Labels
from ensemble.fields.nodes import Nodes
from ensemble.fields.transpose import times_covariance
from ensemble.numerics.noise import PhiloxNoise
from ensemble.reductions.sample_covariance.layout import Layout
from ensemble.reductions.sample_covariance.model_of_field import Known, of_field, prior_in_space, without_observations
from ensemble.reductions.sample_covariance.passes import Rows
from ensemble.refinement.refiner import slices, window_box
from ensemble.runs.repair import names_a_file, recorded_covariance, recorded_request
from ensemble.runs.time.times import recorded_timeline
from ensemble.runs.workflow import recorded_domain
from ensemble.storage.mesh_record import load_mesh
from ensemble.storage.run_directory import RunDirectory
from ensemble.storage.series import Contents, Series

_UNKNOWN = Known(
    None,
    "The run's model needs code or files that its directory does not hold. Make its Ensemble again, and call "
    "sample_covariance() of that.",
)
# The recorded model may miss the generator's covariance by so many times the stated error, and by rounding.
_ERROR_MARGIN = 4
_ROUNDING = 1e-8


class RunSource:
    """One level of a run, as it is at this moment."""

    def __init__(self, directory: RunDirectory, level: int) -> None:
        self.directory = directory
        self.level = level
        self.record = directory.record()
        self.workflow: dict[str, Any] = self.record["workflow"]
        self.labels = Labels(tuple(self.workflow.get("variables") or ())).in_run(self.record)
        self.scramblings = int((self.workflow.get("design") or {}).get("scramblings", 0))

    @cached_property
    def _definition(self) -> Any:
        """That of the ensemble, if run.json holds all of it. A model of the user's plays no part in the fields."""
        workflow: dict[str, Any] = self.workflow | {"model": None, "stop": None, "statistics": {"custom": []}}
        request = recorded_request(self.directory, self.record | {"workflow": workflow})
        return request and request.definition

    @cached_property
    def generator(self) -> Generator | None:
        saved = self.directory.load(self.record["source"]["name"])
        if saved is not None and self._definition:
            saved = self._definition.field.with_code(saved)
        elif saved is None or saved.needs_code:
            return None
        generator: Generator = saved
        return generator.during(self._timeline.indices) if self._timeline else generator

    @cached_property
    def _timeline(self) -> Timeline | None:
        """The times that are finished."""
        timeline = recorded_timeline(self.workflow)
        finished = self.directory.progress().get("times", {}).get("finished")
        if self.series and timeline:
            finished = next(iter(self.series.shapes.values()))[0]
        return timeline.part(slice(finished)) if timeline and finished else timeline

    @cached_property
    def series(self) -> Series | None:
        contents = self.directory.load("stores") or Contents()
        return next((each for each in contents.series if each.path == f"fields/level{self.level}.zarr"), None)

    @property
    def is_in_pieces(self) -> bool:
        """Whether a chunk holds only a tile of its realizations, or some of their times."""
        return "tile" in self.record["levels"][0] or "times" in self.workflow

    def rows(self, variables: Sequence[int], finished: int, stored: int) -> Rows:
        """Those of its store, or else of its generator."""
        if self.series:
            check_real(next(iter(self.series.arrays.values())).dtype)
            names = list(self.series.arrays)
            return StoredRows(self.directory.folder, self.series, stored, [names[number] for number in variables])
        if self.generator is None:
            raise InputError(
                f"{self.directory.folder.location} keeps no fields, and to make them again needs code or files that it "
                "does not hold. Make its Ensemble again, and call sample_covariance() of that."
            )
        check_real(self.generator.sampler.dtype)
        is_single = self.workflow["dtype"] == "float32"
        job = EnsembleJob(self.generator, PhiloxNoise(self.workflow["seed"]), self.level, is_single, self.labels)
        return GeneratedRows(job, finished, variables)

    @cached_property
    def _coarse_space(self) -> Domain:
        """The nodes of level 0, without their mask. Large arrays are in run.json only as checksums."""
        mesh = load_mesh(self.directory)
        if mesh:
            return mesh.with_mask(None)
        settings = self.workflow["grid"]
        with suppress(InputError):
            return recorded_domain({key: value for key, value in settings.items() if key != "mask"})
        level = self.directory.load("results") or {}
        coordinates = level["level0"].coordinates if "level0" in level else {}
        columns = {name: coordinates[name].values for name in ("x", "y", "z", "lon", "lat") if name in coordinates}
        if not columns:
            raise RunError(f"{self.directory.folder.location} has no statistics yet, from which to take its nodes.")
        return Points(**columns) if "points" in settings else Grid(**columns)

    @cached_property
    def grid(self) -> Domain:
        """Of the level."""
        if self._definition:
            return domain_of(self._definition.grid(self.level).space, self._timeline)
        grid = self._coarse_space
        if self.level:
            grid = grid.part(slices(window_box(self.workflow["window"], grid))).refined(self.level)
        mask = self.generator.site.mask(Nodes(self.level)) if self.generator else None
        return domain_of(grid.with_mask(mask), self._timeline)

    def layout(self, variables: Sequence[int]) -> Layout:
        names = self.labels.variables if len(variables) > 1 else ()
        units = tuple(map(self.labels.units, variables))
        if self.series is None:
            return Layout.of(self.grid, names, units)
        name, array = next(iter(self.series.arrays.items()))
        kept: dict[str, Any] = {
            key: array.attributes[key] for key in ("grid_mapping", "distances") if key in array.attributes
        }
        return Layout(array.dims[1:], self.series.shapes[name], self.series.frame.coordinates, kept, names, units)

    def model(self, variables: Sequence[int]) -> Known:
        generator = self.generator
        field = self._definition.field if self._definition else self._prior()
        if generator is None or field is None:
            return _UNKNOWN
        return of_field(field, generator, self.level, self.grid, variables)

    def _prior(self) -> FieldDefinition | None:
        """The field without its mean, its transform and its observations, which the generator has."""
        workflow = self.workflow
        if self.generator is None or names_a_file([workflow["covariance"], workflow["method"]]):
            return None
        if self._timeline and workflow["observations"]:  # the field without them would pass for unconditional
            return None
        options: dict[str, Any] = {key: workflow.get(key) for key in ("method", "tolerance", "variables")}
        options["time"] = self._timeline
        transforms = [None] if names_a_file(workflow["transform"]) else [None, workflow["transform"]]
        covariance = recorded_covariance(workflow["covariance"], self._coarse_space)
        for transform in transforms:
            with suppress(InputError, ValueError):
                field = FieldDefinition(covariance, self._coarse_space, transform=transform, **options)
                if self._is_sampled(field, self.generator):
                    return field
        return None

    @staticmethod
    def _is_sampled(field: FieldDefinition, generator: Generator) -> bool:
        """Whether some rows of the prior's matrix are those that the generator has before conditioning."""
        unconditional = without_observations(generator)
        prior = prior_in_space(field, field.grid, range(generator.variable_count))
        firsts = field.grid.size * np.arange(generator.variable_count)
        values = np.add.outer(firsts, field.grid.some_nodes(2)).ravel()
        units = 1.0 * (values[:, None] == np.arange(prior.size))
        sampled = times_covariance(unconditional, units.reshape(len(units), *unconditional.shape(0))).reshape(
            units.shape
        )
        spreads = np.repeat(np.sqrt(prior.variances().reshape(len(firsts), -1).max(axis=1)), field.grid.size)
        allowed = (_ERROR_MARGIN * generator.sampler.covariance_error + _ROUNDING) * spreads[values, None] * spreads
        return bool((np.abs(sampled - prior.rows(values)) <= allowed).all())
