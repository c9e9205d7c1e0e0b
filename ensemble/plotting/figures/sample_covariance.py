"""Figures of the sample covariance: one-point maps, EOFs, and the norms of its error.

They take the results of its methods, or a level's statistics, which hold the same under longer names.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from ensemble.core.errors import InputError
from ensemble.io.reading.cf import axis_meant_by
from ensemble.plotting.figures.axes import BLUE, INK, Panel, error_band, graph, line, model_line, palette, panel
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.fields import field_panels, of_group, sorted_profile
from ensemble.plotting.figures.spatial import SpatialData, with_units
from ensemble.reductions.reduction import Results

_MOST_AXES = 3


def stem_of(results: Results, name: str, variable: str | None) -> str:
    """The key of a map of one variable."""
    prefix = f"{variable}_" if variable else ""
    return f"{prefix}place_{name}" if f"{prefix}place_{name}" in results.variables else prefix + name


def _place(results: Results, row: int | None) -> dict[str, np.ndarray]:
    """The coordinates of a map's node, and its variable if there are several."""
    arrays = {name: along for name, along in results.coordinates.items() if name.startswith("place_")}
    return {
        name[len("place_") :]: np.asarray(along.values)[() if row is None else row] for name, along in arrays.items()
    }


def _written(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def _is_series(results: Results, dims: Sequence[str]) -> bool:
    """Whether the first dimension counts maps, as a time or a pressure does, and is no depth below them."""
    attributes = {name: along.attributes for name, along in results.coordinates.items()}
    axes = [axis_meant_by(dim, attributes.get(dim, {})) for dim in dims]
    return dims[0] == "time" or (axes[0] is None and set(axes[-2:]) == {"x", "y"})


def _field(results: Results, key: str, row: int | None, place: dict[str, np.ndarray]) -> tuple[SpatialData, str]:
    """A series of maps is shown at the place's own time, or at its first. It returns words that say so."""
    dims, values, _ = results.variables[key]
    values = np.asarray(values)
    if row is not None:
        dims = dims[1:]
        values = values[row]
    words = ""
    while len(dims) > 2 and (_is_series(results, dims) or np.count_nonzero(np.array(values.shape) > 1) > _MOST_AXES):
        labels = values_of(results, dims[0])
        labels = np.arange(len(values)) if labels is None else labels
        index = int(np.argmax(labels == place.get(dims[0], labels[0])))
        words += "" if dims[0] in place else f", {dims[0]} = {_written(labels[index])}"
        dims = dims[1:]
        values = values[index]
    if not dims:
        raise InputError("has no dimension in space, so there is no map to draw.", "the data")
    return SpatialData.of(dims, values, results.coordinates), words


def map_panels(results: Results, name: str, row: int | None, variable: str | None = None) -> list[Panel]:
    """The sample's map, and the model's on the same scale if it is known. `name` is covariance or correlation."""
    key = stem_of(results, name, variable)
    place = _place(results, row)
    other = place.pop("variable", results.attributes.get("place_variable"))
    field, words = _field(results, key, row, place)
    names = [*field.names, *(() if field.scattered else results.variables[key].dims)]
    shown = {name: place[name] for name in names if name in place}
    where = ", ".join(f"{name} = {_written(value)}" for name, value in shown.items())
    subject = f"{name.capitalize()}{f' of {variable}' if variable else ''}"
    title = f"{subject} with {f'{other} at ' if other else ''}{where}{words}" if where else subject
    title = of_group(title, results)
    label = with_units(name, results.variables[key].attributes)
    companions = {
        end: _field(results, key + end, row, place)[0]
        for end in ("_target", "_stderr")
        if key + end in results.variables
    }
    if field.ndim == 1:
        return [_profile(title, label, field, companions.get("_target"), companions.get("_stderr"))]
    titled = [(title, field), *([("The same in the model", companions["_target"])] if "_target" in companions else [])]
    return [_marked(each, field, place) for each in field_panels(titled, label, centre=0.0)]


@panel
def _marked(ax: Axes, draw: Panel, field: SpatialData, place: dict[str, np.ndarray]) -> None:
    draw(ax)
    if field.ndim == 2 and all(name in place and np.asarray(place[name]).dtype.kind in "iuf" for name in field.names):
        x, y = (replace(axis, values=np.atleast_1d(place[axis.name])).near(axis).values for axis in field.coordinates)
        ax.plot(x, y, "+", color=INK, markersize=9, scalex=False, scaley=False)


@panel
def _profile(
    ax: Axes, title: str, label: str, field: SpatialData, target: SpatialData | None, stderr: SpatialData | None
) -> None:
    graph(ax, title, field.coordinates[0].label, label)
    x, y = sorted_profile(field)
    line(ax, x, y, "ensemble" if target else "", dots=len(x) <= 25)
    if stderr:
        error_band(ax, x, y, sorted_profile(stderr)[1])
    if target:
        model_line(ax, *sorted_profile(target))


def eof_panels(
    results: Results, modes: Sequence[int], variable: str | None = None, of_model: bool = False
) -> list[Panel]:
    """The modes count from 1. Along a line, each panel has the model's mode too."""
    key = f"{variable}_eof" if variable else "eof"
    shares = values_of(results, "eof_variance_fraction")
    shares = values_of(results, "variance_fraction") if shares is None else shares
    titled = []
    of_the_model = []
    profiles = []
    for mode in modes:
        field, words = _field(results, key, mode - 1, {})
        target = _field(results, f"{key}_target", mode - 1, {})[0] if f"{key}_target" in results.variables else None
        subject = f"EOF {mode}{f' in {variable}' if variable else ''}{words}"
        title = of_group(f"{subject}, {100 * shares[mode - 1]:.3g} % of the variance", results)
        titled.append((title, field))
        if of_model and target:
            of_the_model.append((f"Mode {mode} of the model", target))
        profiles.append(_profile(title, "EOF", field, target, None))
    return profiles if titled[0][1].ndim == 1 else field_panels(titled + of_the_model, "EOF", centre=0.0)


@panel
def eigenvalues(ax: Axes, results: Results) -> None:
    modes, values, errors, target = (
        values_of(results, name) for name in ("mode", "eigenvalue", "eigenvalue_stderr", "eigenvalue_target")
    )
    label = with_units("eigenvalue", results.variables["eigenvalue"].attributes)
    is_wide = values[-1] > 0 and values[0] > 30 * values[-1]
    graph(ax, "Eigenvalues of the sample covariance", "mode", label, log="y" * bool(is_wide), integer="x")
    line(ax, modes, values, "ensemble", BLUE, dots=len(modes) <= 120)
    if errors is not None:
        error_band(ax, modes, values, errors)
    if target is not None:
        model_line(ax, modes, target)


def samples_of(results: Results) -> np.ndarray:
    return np.asarray(values_of(results, results.variables["frobenius_error"].dims[0]))


@panel
def norms(ax: Axes, levels: Sequence[Results], names: Sequence[str] = ("frobenius", "spectral")) -> None:
    """Each norm of the error against the number of realizations, on each level, with its fitted rate."""
    against = " between halves" if levels[0].attributes.get("norms_reference") == "halves" else ""
    subject = "Error" if len(names) > 1 else f"{names[0].capitalize()} error"
    title = of_group(f"{subject} of the covariance matrix{against}", levels[0])
    graph(ax, title, "realizations", "relative error", log="xy", integer="x")
    for number, results in enumerate(levels):
        for index, name in enumerate(names):
            words = [f"level {results.attributes.get('level', number)}"] * (len(levels) > 1)
            words += [name.replace("frob", "Frob")] * (len(names) > 1)
            words += [f"rate {results.attributes[f'{name}_rate']:.2f}"] if f"{name}_rate" in results.attributes else []
            colour = palette(number if len(levels) > 1 else index)
            style = ":" if index and len(levels) > 1 else "-"
            errors = values_of(results, f"{name}_error")
            line(ax, samples_of(results), errors, ", ".join(words), colour, dots=True, style=style)
        if "frobenius" in names:
            model_line(ax, samples_of(results), values_of(results, "frobenius_expected"), "Frobenius, expected")
