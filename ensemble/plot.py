"""The figures of the report, on matplotlib's axes.

Each function draws on `ax`, or on a new figure, and returns the axes. It takes a `Run`, an `Ensemble`, or the xarray
object that they give for that figure. `level` is 0 for a run and the finest for an ensemble, unless it is given.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.base.parameters import checked, one_of, whole
from ensemble.front.figures import curves, fields, given, modes, outputs
from ensemble.front.figures.drawing import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "covariance",
    "eigenvalues",
    "field",
    "histogram",
    "level_convergence",
    "mean",
    "mode",
    "multilevel",
    "spectrum",
    "variance",
    "variogram",
]

# Cells along a side of a map. Larger grids are sampled.
_DETAIL = 1200


def __dir__() -> list[str]:
    return __all__


def field(data: Any, ax: "Axes | None" = None, *, realization: int | None = None, level: int | None = None) -> "Axes":
    """A line, a map or a cut-away volume, of a realization or of any DataArray in space.

    `realization` is a position among several. Without it the first is drawn, or in one dimension the first few.
    """
    named, label = given.fields_in(data, realization, level)
    observations = given.observations_of(data)
    if len(named) > 1:
        lines = [(name.lower(), item) for name, item in named]
        return draw(fields.together(f"{len(lines)} realizations", lines, label, observations), ax)
    return draw(fields.field_panels(named, label, None, observations, _DETAIL)[0], ax)


def mean(data: Any, ax: "Axes | None" = None, *, level: int | None = None) -> "Axes":
    """The mean at each node. Where the model's is one number, that is white."""
    results = given.statistics_in(data, level, "mean", "variance")
    return draw(fields.moment_panels(results, "mean", given.observations_of(data), _DETAIL)[0], ax)


def variance(data: Any, ax: "Axes | None" = None, *, level: int | None = None) -> "Axes":
    """The variance at each node. Where the model's is one number, that is white."""
    results = given.statistics_in(data, level, "variance")
    return draw(fields.moment_panels(results, "variance", given.observations_of(data), _DETAIL)[0], ax)


def covariance(
    data: Any, ax: "Axes | None" = None, *, direction: str | None = None, level: int | None = None
) -> "Axes":
    """Against distance, with two standard errors and the model's: in all directions, or on all levels along one."""
    if direction is None:
        results = given.statistics_in(data, level, "covariance", "covariance_stderr")
        return draw(curves.by_direction(results, "covariance", given.directions_in(results, None)), ax)
    levels = given.levels_in(data, level, "covariance", "covariance_stderr")
    return draw(curves.by_level(levels, given.directions_in(levels[0], direction)[0]), ax)


def variogram(data: Any, ax: "Axes | None" = None, *, direction: str | None = None, level: int | None = None) -> "Axes":
    """The semivariance against distance, from statistics with `variogram`."""
    results = given.statistics_in(data, level, "variogram", "variogram_stderr")
    return draw(curves.by_direction(results, "variogram", given.directions_in(results, direction)), ax)


def spectrum(data: Any, ax: "Axes | None" = None, *, level: int | None = None) -> "Axes":
    """The mean periodogram along each axis of wavenumbers, from statistics with `spectrum`."""
    return draw(curves.spectrum(given.statistics_in(data, level, "spectrum")), ax)


def convergence(data: Any, ax: "Axes | None" = None, *, level: int | None = None) -> "Axes":
    """The error of the sample covariance against the count of realizations, on all levels, beside the expected one."""
    return draw(curves.convergence(given.levels_in(data, level, "convergence_expected")), ax)


def level_convergence(data: Any, ax: "Axes | None" = None) -> "Axes":
    """The RMS difference between each level and the one before, beside the model's."""
    results = given.table_in(data, "level_convergence", "level_difference", "level_difference_stderr")
    return draw(curves.level_convergence(results), ax)


def eigenvalues(data: Any, ax: "Axes | None" = None) -> "Axes":
    """Of a Karhunen-Loève expansion. It takes a `RandomField` too."""
    return draw(modes.eigenvalues(given.table_in(data, "modes", "eigenvalue")), ax)


def mode(data: Any, ax: "Axes | None" = None, *, term: int = 1) -> "Axes":
    """One eigenfunction of a Karhunen-Loève expansion, counting from 1. It takes a `RandomField` too."""
    results = given.table_in(data, "modes", "eigenvalue", "eigenfunction")
    term = checked("term", whole(1, len(curves.values_of(results, "eigenfunction"))), term)
    return draw(modes.mode_panels(results, [term], detail=_DETAIL)[0], ax)


def histogram(data: Any, ax: "Axes | None" = None, *, output: str | None = None) -> "Axes":
    """Of one output of the model, from a run or from `Ensemble.map`. `output` names it, if there are several."""
    array = given.output_in(data, output)
    values = np.real(array.values).ravel()
    return draw(outputs.histogram(str(array.name or "output"), values, len(values)), ax)


def multilevel(data: Any, ax: "Axes | None" = None, *, of: str = "variance") -> "Axes":
    """The "mean", the "variance" or the "samples" on each level of a multilevel estimate."""
    of = checked("of", one_of(("mean", "variance", "samples")), of)
    return draw(outputs.multilevel(given.table_in(data, "multilevel", "difference_mean", of), of), ax)
