"""All the levels of a field, over its whole grid or within a window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.errors import InputError, RunError, UnsuitableError, shown, suggest
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, number, several
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array, open_mesh
from ensemble.numerics.noise import PhiloxNoise
from ensemble.operators.dense import product_error
from ensemble.operators.fft import Convolution
from ensemble.operators.lattice import Lattice
from ensemble.operators.separable import separated
from ensemble.refinement.aliases import AliasStage
from ensemble.refinement.planning import KnownLevel, plan_stages, probe_nodes
from ensemble.refinement.stage import Stage
from ensemble.sampling.fourier.torus_solves import exact_torus, torus_solver
from ensemble.sampling.sampler import Sampler

MOST_LEVELS = 24

# The first and the last node of level 0 along each array axis.
Box = tuple[tuple[int, int], ...]


def slices(box: Box, level: int = 0) -> tuple[slice, ...]:
    return tuple(slice(first << level, (last << level) + 1) for first, last in box)


def whole_box(grid: Domain) -> Box:
    return tuple((0, nodes - 1) for nodes in grid.shape)


def window_box(window: object, grid: Domain) -> Box:
    """The smallest box of whole cells that covers a window such as {"x": (2.0, 3.5)}."""
    if window is None:
        return whole_box(grid)
    if grid.is_spherical:
        raise InputError("cannot be used on the sphere. Leave it out, or project lon and lat to x and y.", "window")
    if not isinstance(window, Mapping) or not grid.axes:
        raise InputError(
            f"is {shown(window)}. Give a range for axes of a grid, such as {{ x = [2.0, 3.5] }}.", "window"
        )
    box = dict(zip(grid.dims, whole_box(grid), strict=True))
    for name, given in window.items():
        key = f"window.{name}"
        if name not in box:
            raise InputError(f"is not an axis of the grid. {suggest(str(name), grid.names)}", key)
        ends = checked(key, several(number), (given.start, given.stop) if isinstance(given, slice) else given)
        nodes, (low, high) = grid.axes[name].coordinates, grid.bounds()[grid.names.index(name)]
        if len(ends) != 2 or min(ends) == max(ends) or (len(nodes) > 1 and (min(ends) >= high or max(ends) <= low)):
            raise InputError(
                f"is {shown(given)}. Give two different ends that overlap the grid's {low:g} to {high:g}.", key
            )
        rising = np.argsort(nodes)
        places = np.interp(ends, nodes[rising], rising)
        first = min(int(np.floor(places.min() + 1e-9)), max(0, len(nodes) - 2))
        box[name] = first, min(len(nodes) - 1, max(first + 1, int(np.ceil(places.max() - 1e-9))))
    return tuple(box.values())


@dataclass(frozen=True, eq=False)
class Refiner(Saveable):
    window: Box
    region: Box  # the window and a margin of coarse nodes that have a say in it
    stages: tuple[Stage, ...]
    # Between the window's new nodes and coarse nodes beyond the region. None where it is not known.
    outside_error: float | None = 0.0

    @property
    def errors(self) -> tuple[float, ...]:
        return tuple(error for stage in self.stages for error in stage.errors)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(stage.name for stage in self.stages for _ in stage.errors)

    def cost(self, levels: int) -> float:
        total = 0.0
        for stage in self.stages:
            total += stage.cost / 2 ** (len(self.window) * max(0, len(stage.errors) - levels)) if levels > 0 else 0
            levels -= len(stage.errors)
        return total

    def refine(self, coarse: Array, noise: PhiloxNoise, levels: int) -> list[Array]:
        """Level 0 and that many more, over the region."""
        made = [coarse[(slice(None), *slices(self.region))]]
        for stage in self.stages:
            if (count := min(len(stage.errors), levels + 1 - len(made))) > 0:
                made += stage.refine(made[-1], noise, len(made) - 1, count)
        return made

    def crop(self, fields: Array, level: int) -> Array:
        pairs = zip(self.window, self.region, strict=True)
        inner = tuple((first - start, last - start) for (first, last), (start, _) in pairs)
        return np.ascontiguousarray(fields[(slice(None), *slices(inner, level))])

    def after(self, stored: "Refiner") -> "Refiner":
        """With the stored levels exactly as they were, whatever this machine would have made of them."""
        if stored.names != self.names[: len(stored.names)] or stored.region != self.region:
            raise RunError("This release would make the run's levels in another way, so it cannot add to them.")
        *earlier, last = stored.stages
        longer = self.stages[len(earlier)]
        if isinstance(last, AliasStage) and isinstance(longer, AliasStage):
            if last.torus.embedding != longer.torus.embedding:
                raise RunError(
                    "This release would use another embedding for the run's levels, so it cannot add to them."
                )
            more = longer.amplitudes[len(last.errors) :]
            last = replace(last, errors=longer.errors, amplitudes=(*last.amplitudes, *more))
        return replace(self, stages=(*earlier, last, *self.stages[len(earlier) + 1 :]))


def plan_refiner(
    covariance: Covariance, grid: Domain, sampler: Sampler | None, levels: int, window: Box, tolerances: Sequence[float]
) -> Refiner:
    """Each level meets the first of `tolerances` that it can.

    Without a sampler, the coarse fields are taken to have the covariance exactly.
    """
    try:
        if grid.is_spherical:
            raise UnsuitableError("needs a grid in x, y and z, not on the sphere", "leave levels out")
        if not grid.axes:
            raise UnsuitableError("needs a grid, not scattered points", "leave levels out")
        if grid.size == 1:
            raise UnsuitableError("needs a grid of more than one node", "leave levels out")
        if not covariance.is_known_between_nodes or (sampler and sampler.dtype.kind == "c"):
            raise UnsuitableError("needs a real field with a covariance between the nodes too", "use another method")
        finest = grid.part(slices(window)).shape
        require_memory(
            32 * np.prod([(n - 1) * 2.0**levels + 1 for n in finest]),
            f"level {levels}",
            "Use fewer levels, a window",
            "levels",
        )
        region, outside_error = _region(covariance, grid, window, tolerances[0])
        part = grid.part(slices(region))
        coarse = KnownLevel.of(sampler, covariance, part) if sampler else KnownLevel(part)
        own = sampler.refinable_torus if sampler and part.shape == grid.shape else None
        return Refiner(window, region, plan_stages(covariance, coarse, levels, tolerances, own), outside_error)
    except UnsuitableError as error:
        raise InputError(f"cannot be made: refinement {error.reason}. You can {error.way_out}.", "levels") from None


def _region(covariance: Covariance, grid: Domain, window: Box, tolerance: float) -> tuple[Box, float | None]:
    """Widen the window until coarse nodes beyond it no longer matter, but by no more than half its own width."""
    if window == whole_box(grid) or covariance.markov_factors(grid.ndim):
        return window, 0.0
    widest = max(8, *((last - first) // 2 for first, last in window))
    margin = 4
    while True:
        region = tuple(
            (max(0, first - margin), min(nodes - 1, last + margin))
            for (first, last), nodes in zip(window, grid.shape, strict=True)
        )
        try:
            error = 0.0 if region == whole_box(grid) else _outside_error(covariance, grid, window, region, tolerance)
        except UnsuitableError:
            error = None
        if margin >= widest or (error is not None and error <= tolerance):
            return region, error
        margin = min(2 * margin, widest)


def _outside_error(covariance: Covariance, grid: Domain, window: Box, region: Box, tolerance: float) -> float:
    if grid.ndim > 1 and covariance.factors(grid.ndim):
        axes = zip(separated(covariance, grid), window, region, strict=True)
        cut = [(*line, (inner,), (outer,)) for line, inner, outer in axes if (outer,) != whole_box(line[1])]
        return product_error([_outside_error(*axis, tolerance) for axis in cut])
    part = grid.part(slices(region))
    whole, near = Lattice.of(covariance, grid), Lattice.of(covariance, part)
    first, last = zip(*(ends for ends, nodes in zip(window, grid.shape, strict=True) if nodes > 1), strict=True)
    mesh, inside = open_mesh([np.arange(nodes) for nodes in whole.nodes]), slices(region)
    solver = torus_solver(exact_torus(near, part.shape, tolerance), near)
    times_covariance, error = Convolution.of(whole), 0.0
    for probe in probe_nodes(first, last):
        wanted = whole.at([count - place / 2 for count, place in zip(mesh, probe, strict=True)]).reshape(grid.shape)
        weights = np.zeros(grid.shape)
        weights[inside] = solver(wanted[inside].reshape(1, -1)).reshape(part.shape)
        error = max(error, float(np.abs(times_covariance(weights[None])[0] - wanted).max()))
    return error / whole.variance
