"""Plots of fields and their statistics, drawn with matplotlib. They are the figures of the report.

Each function takes a `Run`, an `Ensemble`, or the xarray object that these give for that figure. It draws on `ax`, or
on a new figure, and returns the axes, so that you can go on to change them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.api.ensemble import Ensemble
from ensemble.api.field import RandomField, definition_of
from ensemble.api.run import Run, directory_of
from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, one_of, whole
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.domains.templates import matches
from ensemble.plotting.figures import curves, datasets, fields, in_time, rare_events, sample_covariance, validation
from ensemble.plotting.figures.axes import Panel, legend_entries
from ensemble.plotting.figures.spatial import Cells, Coordinate, SpatialData, cells_of, with_mesh, with_units
from ensemble.plotting.report.stored import StoredRun
from ensemble.reductions.reduction import Results
from ensemble.reductions.variable_names import one_variable, variables_in

__all__ = [
    "convergence",
    "correlation",
    "correlation_in_time",
    "correlation_map",
    "covariance",
    "cross_validation",
    "eigenvalues",
    "eof",
    "field",
    "histogram",
    "level_convergence",
    "mean",
    "mode",
    "multilevel",
    "norms",
    "probability",
    "spectrum",
    "steps",
    "variance",
    "variogram",
]


def __dir__() -> list[str]:
    return __all__


def field(
    data: Any,
    ax: Axes | None = None,
    *,
    realization: int | None = None,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
    time: Any = None,
) -> Axes:
    """Draw a realization as a line (1-d), a map (2-d) or a box with one corner cut away (3-d).

    Meshes and uneven grids show their cells. Masked nodes are grey on a map, and left out of a box.
    The observations of a conditioned run or ensemble are marked on lines and maps.

    Parameters
    ----------
    data : Run, Ensemble, xarray.DataArray or xarray.Dataset
        Realizations, or any array with one to three dimensions in space, such as ``statistics["variance"]``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    realization : int, optional
        Which one to draw, by its position in `data`. The default is the first, or in 1-d the first four.
    level : int, optional
        The level of refinement of a Run, 0 by default. An Ensemble is drawn at its finest level.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.
    time : date, number or "last", optional
        Which time of a field in time, by its label. The default is the first. Without `time`, a series at one place is
        drawn as a line, and the time of an array from elsewhere as one more axis.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.field(members, realization=3).get_title()
    'Realization 3'
    """
    array, when = datasets.field_at_time(_realizations(data, level), time)
    titled, label = datasets.fields_in(array, realization, _mesh(data, mesh))
    wells = _observations(data, array)
    if len(titled) > 1:
        lines = [(title.lower(), profile) for title, profile in titled]
        return _draw(fields.profiles(f"{len(lines)} realizations\n{when}".strip(), lines, label, wells), ax)
    titled = [(f"{title}\n{when}".strip(), values) for title, values in titled]
    return _draw(fields.field_panels(titled, label, observations=wells)[0], ax)


def steps(
    data: Any,
    axes: Any = None,
    *,
    time: Any = None,
    realization: int | None = None,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
) -> list[Axes]:
    """Draw one realization of a field in time at a few of its times, as maps with one colour scale or as lines.

    Parameters
    ----------
    data : Run, Ensemble, xarray.DataArray or xarray.Dataset
        Realizations with the dimension `time`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each time, or in 1-d one for all. By default, pyplot makes a new figure.
    time : sequence of dates or numbers, or str, optional
        Their labels, or a range such as "2026-01-01..2026-01-03". The default is the first four.
    realization : int, default 0
        Which one to draw, by its position in `data`.
    level : int, optional
        The level of refinement of a Run, 0 by default. An Ensemble is drawn at its finest level.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3, timescale=2), en.Grid(x=range(9), y=range(6)), time=range(9))
    >>> [ax.get_title() for ax in en.plot.steps(en.Ensemble(field, 5, seed=1), time=[0, 8])]
    ['time 0', 'time 8']
    """
    _refuse_several(data)
    titled, label, title = datasets.steps_in(_realizations(data, level), realization, time, _mesh(data, mesh))
    is_line = titled[0][1].ndim == 1
    panels = [fields.profiles(title, titled, label)] if is_line else fields.field_panels(titled, label)
    if axes is None:
        axes = _grid_of_axes(len(panels))
    axes = list(np.ravel(axes))
    if len(axes) != len(panels):
        raise InputError(f"are {len(axes)}, but the figure takes {len(panels)}. Give so many, or other times.", "axes")
    return [_draw(panel, ax) for panel, ax in zip(panels, axes, strict=True)]


def _grid_of_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot

    columns = min(count, 2 if count <= 4 else 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(5 * columns, 3.2 * rows) if count > 1 else None, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _realizations(data: object, level: int | None) -> object:
    if isinstance(data, Run):
        return data.fields(0 if level is None else level)
    if not isinstance(data, Ensemble):
        return _without_level(data, level)
    if level not in (None, data.level):
        raise InputError(f"is {shown(level)}, but the ensemble is at level {data.level}. Use refine().", "level")
    return data.to_xarray()


def mean(
    data: Any,
    ax: Axes | None = None,
    *,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
    time: Any = None,
) -> Axes:
    """Draw the mean over the realizations at each node.

    If the model's mean is one number, a map is white at that value, blue below it and orange above. In 1-d the
    model's mean is a dashed line, and a band shows two standard errors.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run, an ensemble, or the Dataset from ``statistics()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.
    time : date, number or "last", optional
        Which time of a field in time, by its label. The default is the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.mean(members).get_title()
    'Ensemble mean'
    """
    results = _on_mesh(_statistics(data, level, "mean", "variance", time=time), data, mesh)
    return _draw(fields.moment_panels(results, "mean", _observations(data, results))[0], ax)


def variance(
    data: Any,
    ax: Axes | None = None,
    *,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
    time: Any = None,
) -> Axes:
    """Draw the variance over the realizations at each node.

    If the model's variance is one number, and no node has more than twice as much, a map is white at that value.
    In 1-d the model's variance is a dashed line.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run, an ensemble, or the Dataset from ``statistics()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.
    time : date, number or "last", optional
        Which time of a field in time, by its label. The default is the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.variance(members).get_title()
    'Ensemble variance'
    """
    results = _on_mesh(_statistics(data, level, "variance", time=time), data, mesh)
    return _draw(fields.moment_panels(results, "variance", _observations(data, results))[0], ax)


def covariance(data: Any, ax: Axes | None = None, *, direction: str | None = None, level: int | None = None) -> Axes:
    """Draw the sample covariance against distance, with two standard errors and the model's covariance.

    Where the variance differs from place to place, bins of distance may show a false nugget: see `correlation`.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run, an ensemble, or the Dataset from ``statistics()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    direction : {"x", "y", "z", "diagonal", "lon", "lat", "all", "major", "minor"}, optional
        Draw only this direction, with a curve for each level. By default, all directions of one level are drawn.
    level : int, optional
        The level of refinement. Without `direction`, the default is 0 for a Run and the finest for an Ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.covariance(members, direction="x").get_xlabel()
    'distance (m)'
    """
    if direction is None:
        results = _statistics(data, level, "covariance", "covariance_stderr")
        return _draw(curves.by_direction(results, "covariance", datasets.directions_in(results, None)), ax)
    levels = _all_levels(data, level, "covariance", "covariance_stderr")
    return _draw(curves.by_level(levels, datasets.directions_in(levels[0], direction)[0]), ax)


def correlation(data: Any, ax: Axes | None = None, *, direction: str | None = None, level: int | None = None) -> Axes:
    """Draw the sample correlation in bins of distance, as on points, meshes and the globe.

    Each bin's covariance is divided by the mean product of the standard deviations at its own pairs. So, unlike the
    covariance, it shows no false nugget where the closest pairs all have a low variance, as at the poles of a globe.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run, an ensemble, or the Dataset from ``statistics()``. Its lags must be bins, and not steps on a grid.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    direction : {"x", "y", "z", "lon", "lat", "all", "major", "minor"}, optional
        Draw only this direction. By default, all are drawn.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> points = en.Points(x=np.arange(40) ** 1.5)
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=30), points), 20, seed=1)
    >>> en.plot.correlation(members).get_title()
    'Correlation against distance'
    """
    results = _statistics(data, level, "correlation", "covariance")
    return _draw(curves.by_direction(results, "correlation", datasets.directions_in(results, direction)), ax)


def correlation_in_time(data: Any, ax: Axes | None = None, *, level: int | None = None) -> Axes:
    """Draw the covariance between the times of one node over the variance, with two standard errors and the model's.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run or an ensemble of a field in time, or the Dataset from its ``statistics()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3, timescale=2), en.Grid(x=range(9)), time=range(12))
    >>> en.plot.correlation_in_time(en.Ensemble(field, 20, seed=1)).get_xlabel()
    'time lag'
    """
    return _draw(in_time.correlation(_statistics(data, level, "covariance_in_time")), ax)


def variogram(data: Any, ax: Axes | None = None, *, direction: str | None = None, level: int | None = None) -> Axes:
    """Draw the semivariance of the realizations against distance, with two standard errors and the model's.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run with the statistic ``variogram``, an ensemble, or the Dataset from ``statistics(variogram=True)``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    direction : {"x", "y", "z", "diagonal", "lon", "lat", "all", "major", "minor"}, optional
        Draw only this direction. By default, all are drawn.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.variogram(members).get_ylabel()
    'semivariance'
    """
    results = _statistics(data, level, "variogram", "variogram_stderr")
    return _draw(curves.by_direction(results, "variogram", datasets.directions_in(results, direction)), ax)


def spectrum(data: Any, ax: Axes | None = None, *, level: int | None = None) -> Axes:
    """Draw the power spectrum (the mean periodogram) along each wavenumber axis, with the model's.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run with the statistic ``spectrum``, an ensemble, or the Dataset from ``statistics(spectrum=True)``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.spectrum(members).get_xlabel()
    'wavenumber (rad / m)'
    """
    return _draw(curves.spectrum(_statistics(data, level, "spectrum")), ax)


def convergence(data: Any, ax: Axes | None = None, *, level: int | None = None) -> Axes:
    """Draw the error of the sample covariance against the number of realizations.

    A dashed line shows the error that is expected by chance alone, which falls as one over the square root of that
    number. A curve that levels off above it means that the realizations do not have the model's covariance.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run, an ensemble, or the Dataset from ``statistics()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        Draw only this level of refinement. By default, all are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.convergence(members).get_yscale()
    'log'
    """
    if "frobenius_error" in getattr(data, "data_vars", ()) and "convergence_expected" not in data:
        return norms(data, ax, level=level)
    return _draw(curves.convergence(_all_levels(data, level, "convergence_expected")), ax)


def cross_validation(data: Any, ax: Axes | None = None, *, coverage: bool = False, variable: str | None = None) -> Axes:
    """Draw the observed values against those that kriging predicts from the other observations.

    Parameters
    ----------
    data : RandomField, Fit or xarray.Dataset
        A conditioned field, a fit, or the Dataset from their ``cross_validate()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    coverage : bool, default False
        Draw instead the share of the values that intervals of each probability cover. Below the diagonal, the
        intervals are too narrow.
    variable : str, optional
        Which of several variables to draw. By default, the first.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> result = en.fit({"x": np.arange(99), "head": np.sin(np.arange(99) / 9)}, "head", model="spherical")
    >>> en.plot.cross_validation(result).get_ylabel()
    'observed'
    """
    result = data.cross_validate() if hasattr(data, "cross_validate") else data
    if "standardized_error" not in getattr(result, "data_vars", ()):
        raise InputError(f"is {shown(data)}. Give a field, a fit, or the result of their cross_validate().", "data")
    columns = {name: result[name].values for name in result.variables}
    names = list(dict.fromkeys(columns.get("variable", ())))
    if variable is not None and variable not in names:
        raise InputError(f"is {shown(variable)}, which is not among several variables. Leave it out.", "variable")
    panels = validation.validation_panels(columns, result.attrs["leave_out"])
    index = names.index(variable) if variable else 0
    predictions, coverages = panels[2 * index : 2 * index + 2]
    return _draw(coverages if coverage else predictions, ax)


def level_convergence(data: Any, ax: Axes | None = None) -> Axes:
    """Draw the RMS difference between each level of refinement and the one before, with the model's.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A refined run or ensemble, or the Dataset from ``level_convergence()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3), en.Grid(x=np.arange(9)))
    >>> en.plot.level_convergence(en.Ensemble(field, 20, seed=1).refine(2)).get_ylabel()
    'RMS difference'
    """
    results = _table(data, "level_convergence", "level_difference", "level_difference_stderr")
    return _draw(curves.level_convergence(results), ax)


def eigenvalues(data: Any, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of a model or of a sample covariance, which are the variances that the modes carry.

    Parameters
    ----------
    data : RandomField, Ensemble, Run or xarray.Dataset
        A field or an ensemble gives its model's. A run needs ``eofs`` or the method ``KarhunenLoeve``. A Dataset comes
        from ``modes()`` or from ``sample_covariance().eofs()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.linspace(0, 1, 21))
    >>> field = en.RandomField(en.BrownianMotion(), grid, method=en.methods.KarhunenLoeve(terms=5))
    >>> en.plot.eigenvalues(field).get_xlabel()
    'term'
    """
    has_eofs = isinstance(data, Run) and data.record["workflow"]["statistics"].get("eofs")
    if has_eofs or "eigenvalue_stderr" in getattr(data, "data_vars", ()):
        return _draw(sample_covariance.eigenvalues(_of_sample(data, None, "eofs", "eigenvalue_stderr")), ax)
    return _draw(curves.eigenvalues(_table(data, "modes", "eigenvalue")), ax)


def mode(data: Any, ax: Axes | None = None, *, term: int = 1, mesh: Mesh | ModelGrid | None = None) -> Axes:
    """Draw one mode (eigenfunction) of a covariance model.

    Parameters
    ----------
    data : RandomField, Ensemble, Run or xarray.Dataset
        A run needs the method ``KarhunenLoeve``. A Dataset comes from ``modes()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    term : int, default 1
        Which mode, counting from 1 for the largest eigenvalue. A run stores only the first six.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.linspace(0, 1, 21))
    >>> field = en.RandomField(en.BrownianMotion(), grid, method=en.methods.KarhunenLoeve(terms=5))
    >>> en.plot.mode(field, term=2).get_title()
    'Mode 2, eigenvalue 0.0452'
    """
    results = _on_mesh(_table(data, "modes", "eigenvalue", "eigenfunction"), data, mesh)
    term = checked("term", whole(1, len(curves.values_of(results, "eigenfunction"))), term)
    return _draw(curves.mode_panels(results, [term])[0], ax)


def correlation_map(
    data: Any,
    ax: Axes | None = None,
    *,
    place: int = 0,
    of: str = "correlation",
    variable: str | None = None,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
) -> Axes:
    """Draw the correlation of one node with all others. Along a line, the errors and the model's are drawn too.

    Parameters
    ----------
    data : Run or xarray.Dataset
        A run or statistics with ``maps``, or the Dataset from ``sample_covariance().at()`` or ``.cross()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    place : int, default 0
        Which of the stored maps, by its position along `place`.
    of : "correlation" or "covariance", default "correlation"
        What to draw.
    variable : str, optional
        Which of several variables to draw. By default, the first.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(8), y=np.arange(6), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.correlation_map(members.sample_covariance().at(x=2, y=3)).get_title()
    'Correlation with x = 2, y = 3'
    """
    name = checked("of", one_of(("correlation", "covariance")), of)
    results = _on_mesh(_of_sample(data, level, "maps", "correlation_stderr"), data, mesh)
    variable = _one_variable(results, variable)
    array = results.variables.get(sample_covariance.stem_of(results, name, variable))
    if array is None:
        raise InputError("has the maps of several outputs. Give those of one, as from cross(outputs.oil).", "the data")
    count = len(array.values) if array.dims[:1] == ("place",) else 0
    place = checked("place", whole(0, max(0, count - 1)), place)
    return _draw(sample_covariance.map_panels(results, name, place if count else None, variable)[0], ax)


def eof(
    data: Any,
    ax: Axes | None = None,
    *,
    mode: int = 1,
    variable: str | None = None,
    level: int | None = None,
    mesh: Mesh | ModelGrid | None = None,
) -> Axes:
    """Draw one eigenvector of the sample covariance. Along a line, the model's mode is drawn too.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run or statistics with ``eofs``, an ensemble, or the Dataset from ``sample_covariance().eofs()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    mode : int, default 1
        Which one, counting from 1 for the largest eigenvalue.
    variable : str, optional
        Which of several variables to draw. By default, the first.
    level : int, optional
        The level of refinement. The default is 0 for a Run, and the finest for an Ensemble.
    mesh : Mesh or ModelGrid, optional
        The mesh of an xarray object, which holds only its points. A Run or an Ensemble knows its own.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(8), y=np.arange(6), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.eof(members, mode=2).get_title()[:5]
    'EOF 2'
    """
    source = data
    if isinstance(data, Ensemble):
        source = data.sample_covariance(level).eofs(checked("mode", whole(1), mode))
        level = None
    results = _on_mesh(_of_sample(source, level, "eofs", "eigenvalue_stderr"), data, mesh)
    mode = checked("mode", whole(1, len(curves.values_of(results, "eigenvalue"))), mode)
    return _draw(sample_covariance.eof_panels(results, [mode], _one_variable(results, variable))[0], ax)


def norms(data: Any, ax: Axes | None = None, *, level: int | None = None) -> Axes:
    """Draw the Frobenius and spectral errors of the sample covariance against the number of realizations.

    Parameters
    ----------
    data : Run, Ensemble or xarray.Dataset
        A run or statistics with ``norms``, an ensemble, or the Dataset from ``sample_covariance().convergence()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    level : int, optional
        One level of refinement. By default, all are drawn.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(8), y=np.arange(6), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> en.plot.norms(members).get_title()
    'Error of the covariance matrix'
    """
    levels: list[int | None] = [level]
    if level is None and isinstance(data, Run | Ensemble):
        levels = [*range(len(data.record["levels"]) if isinstance(data, Run) else data.level + 1)]
    if isinstance(data, Ensemble):
        tables = [
            _of_sample(data.sample_covariance(each).convergence(), None, "norms", "frobenius_error") for each in levels
        ]
    else:
        tables = [_of_sample(data, each, "norms", "frobenius_error") for each in levels]
    return _draw(sample_covariance.norms(tables), ax)


def histogram(data: Any, ax: Axes | None = None, *, output: str | None = None) -> Axes:
    """Draw a histogram of one output of your model over the realizations, and mark its mean.

    Parameters
    ----------
    data : Run, xarray.DataArray or xarray.Dataset
        A run with a model, or what ``Ensemble.map`` returns.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    output : str, optional
        The name of the output, if the model has several. It must be one number for each realization.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> grid = en.Grid(x=np.arange(16), y=np.arange(12), units="m")
    >>> members = en.Ensemble(en.RandomField(en.Exponential(length=3), grid), 20, seed=1)
    >>> peaks = members.map(lambda field: {"peak": field.values.max()})
    >>> en.plot.histogram(peaks, output="peak").get_title()
    'Histogram of peak'
    """
    array = datasets.output_in(data.outputs() if isinstance(data, Run) else data, output)
    name = str(array.name or "output")
    return _draw(curves.histogram(name, np.real(array.values), array.size, with_units(name, array.attrs)), ax)


def multilevel(data: Any, ax: Axes | None = None, *, of: str = "variance") -> Axes:
    """Draw how a multilevel Monte Carlo estimate behaves from level to level.

    The method pays off if the variance of the change between levels falls quickly, so that fine levels need few
    samples.

    Parameters
    ----------
    data : Run or xarray.Dataset
        A run with a multilevel estimate, or the Dataset from ``multilevel()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.
    of : {"variance", "mean", "samples"}, default "variance"
        The variance or absolute mean of the output and of its change from the level before, or the number of samples.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3), en.Grid(x=np.arange(5)))
    >>> estimate = en.Ensemble(field, 1, seed=1).multilevel(lambda field: field.values.mean(), rmse=0.2)
    >>> en.plot.multilevel(estimate, of="samples").get_title()
    'Samples on each level'
    """
    of = checked("of", one_of(("mean", "variance", "samples")), of)
    return _draw(curves.multilevel(_table(data, "multilevel", "difference_mean", of), of), ax)


def probability(data: Any, ax: Axes | None = None) -> Axes:
    """Draw the probability that the model's output passes each threshold, as far as that of failure.

    Parameters
    ----------
    data : Run or xarray.Dataset
        A run with an estimate of a probability, or the Dataset from ``probability()``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, pyplot makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> field = en.RandomField(en.Exponential(length=3), en.Grid(x=np.arange(5)))
    >>> estimate = en.Ensemble(field, 1, seed=1).probability(lambda field: field.values.mean(), above=1.0)
    >>> en.plot.probability(estimate).get_title()
    'Probability of passing a threshold'
    """
    return _draw(rare_events.tail(_table(data, "probability", "probability_stderr", "upper")), ax)


def _draw(panel: Panel, ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"is {shown(ax)}. Give one set of matplotlib's axes, and any options by name.", "ax")
    panel(ax)
    entries = legend_entries(ax)
    if entries:
        artists, labels = zip(*entries, strict=True)
        if ax.get_aspect() == "auto":
            ax.legend(artists, labels, fontsize="small")
        elif "observations" in labels:  # a legend would hide a part of the map
            ax.set_title(f"{ax.get_title()}, with observations")
    return ax


def _without_level(data: object, level: int | None) -> object:
    if level is not None:
        raise InputError(f"is {shown(level)}, but only a Run or an Ensemble has levels. Leave it out.", "level")
    return data


def _statistics(data: object, level: int | None, *names: str, time: object = None) -> Results:
    """The named statistics of one level, and of one time if they are maps. An ensemble computes them now."""
    _refuse_several(data)
    if isinstance(data, Run):
        data = data.statistics(0 if level is None else level)
    elif isinstance(data, Ensemble):
        options = {name: True for name in names if name in datasets.OPTIONAL_STATISTICS}
        data = data.statistics(level, variable=None, **options)
    else:
        data = _without_level(data, level)
    if names[0] in ("mean", "variance"):
        data = datasets.statistics_at(data, time)
    return datasets.results_in(data, "statistics", *names)


def _of_sample(data: object, level: int | None, option: str, name: str) -> Results:
    """What a run has stored for this option of its statistics, or what the sample covariance gives for the same."""
    data = data.statistics(level or 0) if isinstance(data, Run) else _without_level(data, level)
    method = {"maps": "at()", "eofs": "eofs()", "norms": "convergence()"}[option]
    return datasets.sample_results_in(data, method, option, name)


def _one_variable(results: Results, variable: object) -> str | None:
    names = variables_in(results)
    if variable is None:
        return names[0] if names else None
    return checked("variable", partial(one_variable, names=names), variable)


def _all_levels(data: object, level: int | None, *names: str) -> list[Results]:
    """The named statistics of every level, unless one is chosen."""
    if level is None and isinstance(data, Run | Ensemble):
        count = len(data.record["levels"]) if isinstance(data, Run) else data.level + 1
        return [_statistics(data, level, *names) for level in range(count)]
    return [_statistics(data, level, *names)]


def _table(data: object, method: str, *names: str) -> Results:
    """The named variables of the Dataset that `method` returns. `data` is that Dataset, or has that method."""
    if isinstance(data, Ensemble) and method == "modes":
        data = data.field
    # An ensemble's multilevel() and probability() need a model, so they cannot be called from here.
    needs_model = method in ("multilevel", "probability")
    if isinstance(data, Run | RandomField) or (isinstance(data, Ensemble) and not needs_model):
        data = getattr(data, method, lambda: data)()
    return datasets.results_in(data, method, *names)


def _mesh(data: Any, mesh: object) -> Cells | None:
    """The mesh to draw on: the one that is given, or else the data's own."""
    if mesh is None:
        if isinstance(data, Run):
            return StoredRun(directory_of(data)).mesh
        grid = data.grid if isinstance(data, Ensemble | RandomField) else None
        return cells_of(grid)
    if not isinstance(mesh, Mesh | ModelGrid):
        raise InputError(f"is {shown(mesh)}. Give a Mesh or a ModelGrid.", "mesh")
    if isinstance(data, Run | Ensemble | RandomField):
        raise InputError(f"is given, but the {type(data).__name__} knows its own nodes. Leave it out.", "mesh")
    actual = getattr(data, "coords", {})
    if isinstance(mesh, ModelGrid):
        try:
            matches(data, mesh, list(mesh.dims))
        except (InputError, AttributeError):
            raise InputError("has other cells than the data. Give the grid that it was made on.", "mesh") from None
        return mesh
    expected = mesh.coordinates()
    if not all(name in actual and np.array_equal(actual[name], expected[name].values) for name in mesh.names):
        raise InputError(f"has other {mesh.at} than the data's points. Give the mesh that it was made on.", "mesh")
    return cells_of(mesh)


def _on_mesh(results: Results, data: object, mesh: object) -> Results:
    return replace(results, coordinates=with_mesh(results.coordinates, _mesh(data, mesh)))


def _refuse_several(data: object) -> None:
    names = data.record["workflow"].get("variables") if isinstance(data, Run) else None
    if isinstance(data, Ensemble):
        names = data.field.variables
    if names:
        raise InputError(
            f"has several variables, and a figure shows one. Give its array, as in members[0]['{names[0]}'], or its "
            f"statistics, as in members.statistics(variable='{names[0]}').",
            "the data",
        )


def _observations(data: object, drawn: Any) -> SpatialData | None:
    """In a field in time, those at the time of what is `drawn`: some results, or an xarray object."""
    _refuse_several(data)
    readings = StoredRun(directory_of(data)).readings if isinstance(data, Run) else _readings(data)
    if readings is None:
        return None
    time = (drawn.coordinates if isinstance(drawn, Results) else drawn.coords).get("time")
    return readings.at(None if time is None else time.values)


def _readings(data: object) -> in_time.Readings | None:
    if not isinstance(data, Ensemble):
        return None
    field = definition_of(data.field)
    if field.parts:
        return _readings_of_parts(field.observations)
    wells = field.variables[0].observations
    if not wells:
        return None
    axes = tuple(Coordinate(name, name, places) for name, places in zip(wells.names, wells.coordinates, strict=True))
    places = SpatialData(wells.values, axes, scattered=True)
    if wells.timeline is None or wells.steps is None:
        return in_time.Readings(places)
    return in_time.Readings(places, wells.timeline.phase + wells.steps * wells.timeline.step, wells.timeline.step)


def _readings_of_parts(observations: Any) -> in_time.Readings | None:
    if observations is None:
        return None
    (tables,) = observations.tables.values()
    columns = np.hstack([np.vstack([table.values, *table.coordinates]) for table in tables])
    axes = tuple(Coordinate(name, name, places) for name, places in zip(tables[0].names, columns[1:], strict=True))
    return in_time.Readings(SpatialData(columns[0], axes, scattered=True))
