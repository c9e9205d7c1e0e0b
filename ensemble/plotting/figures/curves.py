"""Graphs of an ensemble's statistics, of a Karhunen-Loève expansion, and of the outputs of the user's model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.core.wording import along_direction
from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import (
    BLUE,
    ORANGE,
    Panel,
    error_band,
    graph,
    line,
    model_line,
    palette,
    panel,
    span,
)
from ensemble.plotting.figures.fields import field_panels, of_group, sorted_profile
from ensemble.plotting.figures.spatial import SpatialData, axis_label, with_units
from ensemble.reductions.reduction import Results

# A curve with more points than this is drawn without a dot at each.
_MOST_DOTS = 25
# Dashed curves that differ by less than this share of their height would overlap on the page.
_SAME_CURVE = 4e-3
# Enough for a smooth spectrum, when they are spread evenly on its logarithmic axis.
_MOST_WAVENUMBERS = 600
_MOST_BARS = 60


def values_of(results: Results, name: str) -> Any:
    """The values of a variable or coordinate, or None if there is none of that name."""
    array = results.variables.get(name) or results.coordinates.get(name)
    return None if array is None else np.asarray(array.values)


def directions(results: Results) -> list[str]:
    """The directions in which the statistics have a lag other than zero."""
    pairs = values_of(results, "pairs")  # only on scattered and on masked nodes
    lags = (np.isfinite(values_of(results, "distance")) if pairs is None else pairs > 0).sum(axis=1)
    return [str(name) for name, count in zip(values_of(results, "direction"), lags, strict=True) if count > 1]


def is_binned(results: Results) -> bool:
    """Whether the lags are bins of distance, and not steps on a grid."""
    return "sampled_pairs" in results.attributes


def has_correlation(results: Results) -> bool:
    """Whether the statistics hold the correlation by bin. A statistic of the user's own may have the same name."""
    correlation = results.variables.get("correlation")
    return correlation is not None and correlation.dims == ("direction", "lag")


def _level_label(level: int, levels: Sequence[Results]) -> str:
    return f"level {level}" if len(levels) > 1 else "ensemble"


def by_direction(results: Results, name: str = "covariance", only: Sequence[str] = (), title: str = "") -> Panel:
    """The "covariance", "correlation" or "variogram" of one level by distance, in each direction or `only` some."""
    # Under anisotropy the distances of "all" are stretched, and would squeeze the other curves.
    chosen = only or [direction for direction in directions(results) if direction != "all"] or ["all"]
    curves = [(along_direction(direction), results, direction) for direction in chosen]
    return _against_distance(of_group(title or f"{name.capitalize()} against distance", results), name, curves)


def by_level(levels: Sequence[Results], direction: str, residuals: bool = False) -> Panel:
    """The covariance of each level along one direction. With `residuals`, its difference from the model's."""
    curves = [(_level_label(level, levels), results, direction) for level, results in enumerate(levels)]
    curves = [curve for curve in curves if direction in directions(curve[1])]
    title = f"{'Error' if residuals else 'Covariance'} {along_direction(direction)}"
    return _against_distance(title, "covariance", curves, bands_overlap=True, residuals=residuals)


def _lag_table(results: Results, name: str, direction: str) -> AnyArray:
    """Four rows: distance, estimate, standard error, and the model's value, which is NaN if it is not known."""
    row = list(values_of(results, "direction")).index(direction)
    columns = [values_of(results, key) for key in ("distance", name, f"{name}_stderr", f"{name}_target")]
    table = np.array([columns[0][row] * np.nan if column is None else column[row] for column in columns])
    pairs = values_of(results, "pairs")
    return table[:, np.isfinite(table[0]) if pairs is None else pairs[row] > 0]


def shown_lags(results: Results, direction: str) -> AnyArray:
    """Those four rows of the covariance, as far as its figure goes."""
    table = _lag_table(results, "covariance", direction)
    return table[:, table[0] <= _last_distance("covariance", [("", results, direction)])]


def _practical_range(table: AnyArray) -> float:
    """The last distance at which the covariance is clearly above 1 % of the variance."""
    distance, estimate, stderr, target = table
    size = np.fmax(np.abs(estimate) - 5 * np.nan_to_num(stderr), np.abs(target))
    if not size[0] > 0:  # even the variance is lost in the noise, so no range can be told
        return float(distance[-1])
    return float(distance[size > 0.01 * size[0]].max(initial=distance[min(4, len(size) - 1)]))


@panel
def _against_distance(
    ax: Axes,
    title: str,
    name: str,
    curves: list[tuple[str, Results, str]],
    bands_overlap: bool = False,
    residuals: bool = False,
) -> None:
    y_label = "semivariance" if name == "variogram" else name
    if residuals:
        y_label = "ensemble − model"
    _, first_results, _ = curves[0]
    y_label = axis_label(y_label, first_results, name)
    graph(ax, title, with_units("distance", first_results.coordinates["distance"].attributes), y_label)
    tables = [_lag_table(results, name, direction) for _, results, direction in curves]
    end = _last_distance(name, curves)
    targets = []
    for index, ((label, results, _), table) in enumerate(zip(curves, tables, strict=True)):
        distance, estimate, stderr, target = table[:, table[0] <= end]
        if residuals:
            estimate = estimate - target
            target = 0 * target
        # Bands that lie on top of each other share one colour, since several would mix to grey.
        colour, alpha = (BLUE, 0.18 / len(curves)) if bands_overlap else (palette(index), 0.18)
        error_band(ax, distance, target if residuals else estimate, stderr, colour, alpha)
        line(ax, distance, estimate, label, palette(index), 2, dots=len(distance) <= _MOST_DOTS or is_binned(results))
        if np.isfinite(target).any():
            targets.append((distance, target))
    _draw_distinct_models(ax, targets)


def _last_distance(name: str, curves: list[tuple[str, Results, str]]) -> float:
    """Where the curves end. On a grid of many correlation lengths, the whole decay would fit in the first pixels."""
    if name == "variogram":
        return np.inf
    if name == "correlation":  # it has no standard errors, by which to tell its range from noise
        name = "covariance"
    return 4 * max(_practical_range(_lag_table(results, name, direction)) for _, results, direction in curves)


def _draw_distinct_models(ax: Axes, targets: list[tuple[AnyArray, AnyArray]]) -> None:
    """A model curve that lies on another is left out, because dashes on top of dashes look like a full line."""
    drawn: list[tuple[AnyArray, AnyArray]] = []
    for x, y in sorted(targets, key=lambda target: -len(target[0])):
        if not any(_lies_on(x, y, *other) for other in drawn):
            drawn.append((x, y))
            model_line(ax, x, y)


def _lies_on(x: AnyArray, y: AnyArray, other_x: AnyArray, other_y: AnyArray) -> bool:
    ends_within = x[-1] <= 1.01 * other_x[-1]
    gap = np.abs(np.interp(x, other_x, other_y) - y).max()
    return bool(ends_within and gap <= _SAME_CURVE * np.nanmax(np.abs(y)))


@panel
def convergence(ax: Axes, levels: Sequence[Results]) -> None:
    """The error of the sample covariance against the number of realizations, beside the expected error."""
    graph(ax, "Convergence of the covariance", "realizations", "RMS error / variance", log="xy", integer="x")
    for level, results in enumerate(levels):
        error = values_of(results, "convergence_error")
        if error is not None:
            line(ax, values_of(results, "samples"), error, _level_label(level, levels), palette(level), dots=True)
    first = values_of(levels[0], "convergence_expected")
    if (first > 0).any():
        model_line(ax, values_of(levels[0], "samples"), first, "expected")
    for level, results in enumerate(levels[1:], start=1):  # a finer level gets its own line only if that differs
        expected = values_of(results, "convergence_expected")
        if not np.allclose(expected[-1], first[-1], rtol=0.25, atol=0, equal_nan=True):
            model_line(ax, values_of(results, "samples"), expected, "", palette(level))


@panel
def level_convergence(ax: Axes, results: Results) -> None:
    """The RMS difference between each level of refinement and the one before."""

    def with_rate(name: str, key: str) -> str:
        rate = values_of(results, key)
        return name if rate is None or np.isnan(rate) else f"{name}, rate {rate:.2f}"

    y_label = axis_label("RMS difference", results, "level_difference")
    graph(ax, "What each level adds", "level", y_label, log="y", integer="x")
    level = values_of(results, "level")
    difference = values_of(results, "level_difference")
    error_band(ax, level, difference, values_of(results, "level_difference_stderr"))
    line(ax, level, difference, with_rate("ensemble", "rate"), dots=True)
    target = values_of(results, "level_difference_target")
    if target is not None:
        model_line(ax, level, target, with_rate("model", "rate_target"))


@panel
def spectrum(ax: Axes, results: Results) -> None:
    """The power along each wavenumber axis, where the other wavenumbers are zero."""
    dims = results.variables["spectrum"].dims
    units = results.coordinates["distance"].attributes.get("units") if "distance" in results.coordinates else None
    x_label = f"wavenumber (rad / {units})" if units else "wavenumber"
    graph(ax, "Power spectrum", x_label, axis_label("spectral density", results, "spectrum"), log="xy")
    wavenumbers = [values_of(results, dim) for dim in dims]
    power = values_of(results, "spectrum")
    cuts = []
    for index, axis in enumerate(reversed(range(len(dims)))):
        shown = _shown_wavenumbers(wavenumbers[axis])
        if shown.size:
            cut = tuple(shown if other == axis else np.abs(k).argmin() for other, k in enumerate(wavenumbers))
            k = np.abs(wavenumbers[axis][shown])
            line(ax, k, power[cut], along_direction(dims[axis]), palette(index), dots=len(k) <= _MOST_DOTS)
            cuts.append((k, cut))
    target = values_of(results, "spectrum_target")
    if target is not None:
        for k, cut in cuts:
            model_line(ax, k, target[cut])


def _shown_wavenumbers(wavenumbers: AnyArray) -> AnyArray:
    """The indices of some of one sign, by rising size. The other half has the same expectation."""
    half = np.flatnonzero(wavenumbers < 0)
    if not half.size:
        half = np.flatnonzero(wavenumbers > 0)
    if not half.size:
        return half
    half = half[np.argsort(np.abs(wavenumbers[half]))]
    ranks = np.unique(np.geomspace(1, half.size, _MOST_WAVENUMBERS).round().astype(int))
    return np.asarray(half[ranks - 1])


@dataclass(frozen=True)
class BrownianModes:
    """Exact modes of Brownian motion (shift 1/2) and bridge (shift 0): sines of frequency (k − shift) π / length."""

    start: float
    length: float
    variance: float
    shift: float

    @classmethod
    def of(cls, covariance: Any, modes: Results) -> "BrownianModes | None":
        """From the covariance in run.json. None unless it is Brownian and the grid spans its whole interval."""
        model = covariance["model"] if isinstance(covariance, dict) else ""
        shift = {"brownian-motion": 0.5, "brownian-bridge": 0.0}.get(model)
        if shift is None:
            return None
        first = SpatialData.variable(modes, "eigenfunction", 0)
        if first.ndim > 1 or first.scattered:
            return None
        start = first.coordinates[0].values.min()
        stop = first.coordinates[0].values.max()
        interval = covariance["start"], covariance.get("stop", stop)
        is_spanned = stop > start and np.allclose([start, stop], interval, atol=1e-9 * (stop - start))
        return cls(start, stop - start, covariance["variance"], shift) if is_spanned else None

    def frequency(self, term: Any) -> Any:
        return (term - self.shift) * np.pi / self.length


@panel
def eigenvalues(ax: Axes, modes: Results, exact: BrownianModes | None = None) -> None:
    graph(ax, "Eigenvalues", "term", "eigenvalue", log="y", integer="x")
    terms = values_of(modes, "term")
    line(ax, terms, values_of(modes, "eigenvalue"), "computed" if exact else "", width=2.2, dots=len(terms) <= 120)
    if exact:
        model_line(ax, terms, exact.variance / exact.frequency(terms) ** 2, "exact")


def mode_panels(modes: Results, terms: Sequence[int], exact: BrownianModes | None = None) -> list[Panel]:
    """The eigenfunctions of these terms, which count from 1."""
    titles = [f"Mode {term}, eigenvalue {values_of(modes, 'eigenvalue')[term - 1]:.3g}" for term in terms]
    fields = [SpatialData.variable(modes, "eigenfunction", term - 1) for term in terms]
    if exact:
        return [_brownian_mode(*mode, exact) for mode in zip(titles, fields, terms, strict=True)]
    return field_panels(list(zip(titles, fields, strict=True)), "eigenfunction", centre=0.0)


@panel
def _brownian_mode(ax: Axes, title: str, mode: SpatialData, term: int, exact: BrownianModes) -> None:
    graph(ax, title, mode.coordinates[0].label, "eigenfunction")
    x, computed = sorted_profile(mode)
    sine = np.sqrt(2 / exact.length) * np.sin(exact.frequency(term) * (x - exact.start))
    line(ax, x, computed, "computed", width=2.2)
    model_line(ax, x, sine * np.sign(sine @ computed), "exact")  # an eigenfunction's sign is arbitrary


@panel
def histogram(ax: Axes, name: str, first_values: AnyArray, total: int, label: str = "") -> None:
    """A histogram of one output. The title tells if the run has more values, `total`, than those given."""
    title = f"Histogram of {name}" + (f", first {len(first_values):,}" if len(first_values) < total else "")
    graph(ax, title, label or name, "realizations", integer="y")
    values = first_values[np.isfinite(first_values)].astype(float)
    low, high = span(values)
    bins = int(np.clip(2 * np.cbrt(len(values)) + 4, 5, _MOST_BARS))  # Rice's rule, and a few more
    if len(values) and 0 < np.ptp(values) < _MOST_BARS and (values == np.rint(values)).all():
        bins = round(high - low) + 1  # one bar for each integer
        low -= 0.5
        high += 0.5
    counts, edges = np.histogram(values, bins, (low, high))
    ax.fill_between(np.repeat(edges, 2)[1:-1], np.repeat(counts, 2), color=BLUE, alpha=0.75, linewidth=0)
    top = 1.06 * max(1, counts.max())
    ax.set_ylim(0, top)
    if len(values):
        model_line(ax, np.full(2, values.mean()), np.array([0, top]), f"mean {values.mean():.4g}")


@panel
def running_mean(ax: Axes, statistics: Results, name: str) -> None:
    """The mean of one output against the number of realizations."""
    label = axis_label(name, statistics, f"{name}_mean")
    graph(ax, f"Running mean of {name}", "realizations", label, log="x", integer="x")
    samples = values_of(statistics, "samples")
    shown = samples >= (10 if samples[-1] >= 50 else 1)  # the wide band of the first few would flatten the rest
    ending = "_" if f"{name}_running_mean_" in statistics.variables else ""  # beside an output called q_running
    mean, stderr = (values_of(statistics, f"{name}_running_{key}{ending}")[shown] for key in ("mean", "stderr"))
    error_band(ax, samples[shown], mean, stderr)
    line(ax, samples[shown], mean, "mean", dots=True)


@panel
def multilevel(ax: Axes, estimate: Results, of: str) -> None:
    """The "mean", "variance" or "samples" on each level of a multilevel Monte Carlo estimate."""
    graph(ax, f"{of.capitalize()} on each level", "level", "|mean|" if of == "mean" else of, log="y", integer="x")
    level = values_of(estimate, "level")
    label = "" if of == "samples" else "output"
    line(ax, level, np.abs(values_of(estimate, of)), label, dots=True)
    if of != "samples" and len(level) > 1:
        differences = np.abs(values_of(estimate, f"difference_{of}"))
        line(ax, level[1:], differences[1:], "change from the level before", ORANGE, dots=True)
