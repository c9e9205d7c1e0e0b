"""What the Python interface and the workflow file share: a field with a seed, levels, a design and a precision."""

import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, RunError, shown
from ensemble.core.parameters import checked, whole
from ensemble.domains.domain import Domain
from ensemble.domains.space_time import domain_of
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.design.directions import with_design
from ensemble.fields.generator import Generator
from ensemble.fields.labels import MODEL, Labels
from ensemble.fields.records import error_record
from ensemble.fields.refining import refined
from ensemble.numerics.noise import MAX_REALIZATIONS, MAX_SEED, PhiloxNoise
from ensemble.refinement.refiner import MOST_LEVELS, axis_ends
from ensemble.refinement.subdivision import Extent, whole_box
from ensemble.sampling.designs.design import Design

# A probe has the values at this many nodes of each level.
_PROBED_NODES = 6
# Two probes agree if they differ by less than this share of their largest value.
_PROBE_TOLERANCE = 1e-7

realization_count = whole(1, MAX_REALIZATIONS)
level_count = whole(0, MOST_LEVELS)


def seed_or_fresh(seed: object) -> int:
    """The seed, or a random one for None. That has 53 bits, so that programs that read JSON do not round it."""
    return secrets.randbits(53) if seed is None else checked("seed", whole(0, MAX_SEED), seed)


def precision(value: Any) -> str:
    try:
        name = np.dtype(value.strip().lower() if isinstance(value, str) else value).name
    except (TypeError, ValueError, SyntaxError):
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f'is {shown(value)}. Give "float64" or "float32".')
    return name


@dataclass(frozen=True)
class EnsembleDefinition:
    """Decides every realization. `levels` counts the refinements, and `window` is the box of nodes that is refined.

    `scramblings` are those of a Sobol' design, and 0 for independent realizations.
    """

    field: FieldDefinition
    seed: int
    dtype: str
    levels: int
    window: Extent
    scramblings: int = 0
    run_labels: Labels | None = None  # in a launch: the field's, on top of those that the run has

    def __post_init__(self) -> None:
        if self.levels and self.field.grid.has_layers:
            raise InputError("are not built for a model grid. Make the field on the finer grid itself.", "levels")
        if self.scramblings and self.field.timeline:
            raise InputError('is "sobol", which is not built for a field in time. Use design = "random".', "design")
        if self.scramblings and self.field.labels.components:
            raise InputError('is "sobol", which is not built for a mixture. Use design = "random".', "design")
        if self.scramblings and any(field.is_tiled for field in self.field.with_its_parts()):
            raise InputError(
                'is "sobol", which needs the averages of a whole field, but the method tiled makes each window alone. '
                'Use another method, a smaller grid, or design = "random".',
                "design",
            )

    @property
    def design(self) -> dict[str, Any] | None:
        """As run.json holds it."""
        return {"name": "sobol", "scramblings": self.scramblings} if self.scramblings else None

    @property
    def labels(self) -> Labels:
        return self.run_labels or self.field.labels.with_seed(self.seed)

    def grid(self, level: int) -> Domain:
        """The nodes of a realization, with its times if it has any."""
        return domain_of(self.field.grid_at(level, self.window), self.field.timeline)

    @property
    def window_shape(self) -> tuple[int, ...]:
        return tuple(last - first + 1 for first, last in self.window)

    def generator(self, stored: Generator | None = None, levels: int = 0) -> Generator:
        """The field's generator, or a run's `stored` one, refined to this ensemble's levels or to more."""
        generator = refined(self.field, stored or self.field.generator, max(levels, self.levels), self.window)
        if not self.scramblings:
            return generator.independent()
        if self.field.problem.is_draft:
            return replace(generator, design=Design(self.scramblings))
        if self.field.parts:
            from ensemble.fields.parts.design import with_design_of_parts

            return with_design_of_parts(self.field, generator, self.scramblings)
        return with_design(generator, self.scramblings, self.grid)

    def value_type(self, generator: Generator) -> Any:
        """The numpy type of a realization."""
        return np.result_type(self.dtype, np.complex64 if generator.sampler.dtype.kind == "c" else self.dtype)

    def window_ends(self) -> dict[str, list[float]] | None:
        """The window as a workflow file gives it, or None for the whole grid."""
        if self.window == whole_box(self.field.grid):
            return None
        return {name: axis_ends(self.grid(1).space, name) for name in self.field.grid.names}

    def record(self) -> dict[str, Any]:
        """Everything that decides the realizations, as run.json holds it."""
        design = {"design": self.design} if self.design else {}
        return {"seed": self.seed, **design, **self.field.record(), "window": self.window_ends(), "dtype": self.dtype}

    def provenance(self, generator: Generator, level: int) -> dict[str, Any]:
        """The attributes that tell a reader of a dataset how it was made."""
        seed = self.seed if self.seed < 2**63 else str(self.seed)  # NetCDF has no larger integer
        attributes = {"seed": seed, "level": level, "method": generator.sampler.name, MODEL: self.labels.model}
        if self.scramblings:
            attributes |= {"design": "sobol", "scramblings": self.scramblings}
        return attributes | error_record(self.field, generator, level)

    def probe(self, generator: Generator) -> list[float]:
        """A few values of the first realization, which tell whether a sampler that was set up again is the same."""
        if self.field.parts:
            parts = self.field.part_generators(generator)
            return [value for part, of_part in parts for value in replace(self, field=part).probe(of_part)]
        noise = PhiloxNoise(0)
        generator = replace(generator, time=None)  # time changes only the noise
        if generator.sampler.makes_windows:
            grid = self.field.grid
            places = np.column_stack(np.unravel_index(grid.some_nodes(_PROBED_NODES), grid.shape)).tolist()
            boxes = [tuple(range(index, index + 1) for index in place) for place in places]
            return [float(generator.gaussian_in(box, noise, 1).flat[0]) for box in boxes]
        values: list[float] = []
        for level, fields in enumerate(generator.gaussian(noise, 1, generator.levels)):
            values += fields.real.flat[self.grid(level).space.some_nodes(_PROBED_NODES)].tolist()
        return values

    def rebuilt(self, probe: list[float], levels: int = 0) -> Generator:
        """Set the generator up again, on a worker or for a run that has lost it, and check it against its `probe`."""
        for field in (self.field, self.field.with_problems(chooses_as_released=True)):
            generator = replace(self, field=field).generator(levels=levels)
            if np.allclose(self.probe(generator), probe, rtol=0, atol=_PROBE_TOLERANCE * np.abs(probe).max()):
                return generator
        raise RunError(
            "This machine's libraries factor the covariance differently, and would give other fields. "
            "Use a run directory, which keeps the factor; if it has lost records/source-*.npz, restore that."
        )
