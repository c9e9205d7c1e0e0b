"""Figures of an ensemble's statistics against distance, wavenumber, sample count and level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.base.arrays import AnyArray
from ensemble.front.figures.colours import series_colour
from ensemble.front.figures.fields import model_line
from ensemble.front.figures.located import with_units
from ensemble.front.figures.panel import Band, Line, Panel, Ruler
from ensemble.reductions.reduction import Results

_BAND = "± 2 standard errors"
_NAMES = {"covariance": "covariance", "variogram": "semivariance"}


def values_of(results: Results, name: str) -> Any:
    """None if there is no such variable or coordinate."""
    found = results.variables.get(name) or results.coordinates.get(name)
    return None if found is None else np.asarray(found[1])


def directions(results: Results) -> list[str]:
    """Those with a lag beyond zero."""
    lags = np.isfinite(values_of(results, "distance")).sum(axis=1)
    return [str(name) for name, count in zip(values_of(results, "direction"), lags, strict=True) if count > 1]


def _along(direction: str) -> str:
    return f"along {'the ' * (direction == 'diagonal')}{direction}"


@dataclass(frozen=True, eq=False)
class _Curve:
    label: str
    distance: AnyArray
    estimate: AnyArray
    error: AnyArray
    target: AnyArray | None

    @classmethod
    def of(cls, label: str, results: Results, name: str, direction: str) -> "_Curve":
        row = list(values_of(results, "direction")).index(direction)
        distance, target = values_of(results, "distance")[row], values_of(results, f"{name}_target")
        lags = np.isfinite(distance)
        estimate, error = (values_of(results, key)[row, lags] for key in (name, f"{name}_stderr"))
        return cls(label, distance[lags], estimate, error, None if target is None else target[row, lags])

    @property
    def reach(self) -> float:
        """The last distance at which the covariance is clearly not zero."""
        size = np.abs(self.estimate) - 5 * np.nan_to_num(self.error)
        size = size if self.target is None else np.fmax(size, np.abs(self.target))
        return float(self.distance[size > 0.01 * size[0]].max(initial=self.distance[min(4, len(size) - 1)]))

    def up_to(self, end: float) -> "_Curve":
        kept = self.distance <= end
        target = None if self.target is None else self.target[kept]
        return _Curve(self.label, self.distance[kept], self.estimate[kept], self.error[kept], target)


def by_direction(results: Results, name: str = "covariance", only: Sequence[str] = ()) -> Panel:
    """The covariance or the variogram of one level."""
    curves = [_Curve.of(_along(direction), results, name, direction) for direction in only or directions(results)]
    return _by_lag(f"{name.capitalize()} against distance", curves, results, name, are_levels=False)


def by_level(levels: Sequence[Results], direction: str, residuals: bool = False) -> Panel:
    """The covariance along one direction, or its difference from the model's."""
    curves = [
        _Curve.of(f"level {level}" if len(levels) > 1 else "ensemble", results, "covariance", direction)
        for level, results in enumerate(levels)
        if direction in directions(results)
    ]
    title = f"{'Error' if residuals else 'Covariance'} {_along(direction)}"
    return _by_lag(title, curves, levels[0], "covariance", True, residuals)


def _by_lag(
    title: str, curves: list[_Curve], results: Results, name: str, are_levels: bool, residuals: bool = False
) -> Panel:
    # On a grid of many correlation lengths, the whole curve would hide in the first pixels.
    end = 4 * max(curve.reach for curve in curves) if name == "covariance" else np.inf
    curves = [curve.up_to(end) for curve in curves]
    x = Ruler(with_units("distance", results.coordinates["distance"][2]))
    panel = Panel(title, x, Ruler("ensemble − model" if residuals else _NAMES[name]))
    bands, lines, targets = [], [], []
    for place, curve in enumerate(curves):
        colour, distance, shown = series_colour(place), curve.distance, curve.estimate
        if residuals:
            if curve.target is None:
                continue
            shown = curve.estimate - curve.target
        middle = np.zeros(len(shown)) if residuals else shown
        if np.isfinite(curve.error).any():
            low, high = middle - 2 * curve.error, middle + 2 * curve.error
            # Levels' bands lie on one another, where several colours would mix to mud.
            tint, layers = (series_colour(0), len(curves)) if are_levels else (colour, 1)
            bands.append(Band(distance, low, high, tint, _BAND, round(0.18 / layers, 3)))
        lines.append(Line(distance, shown, colour, curve.label, 2.2, marked=len(distance) <= 25))
        if curve.target is not None:
            targets.append(model_line(distance, middle if residuals else curve.target))
    panel.marks = [*bands, *lines, *_distinct(targets)]
    return panel


def _distinct(targets: list[Line]) -> list[Line]:
    """Without those that lie on a finer one. Dashes on top of dashes would look like a full line."""
    kept: list[Line] = []
    for line in sorted(targets, key=lambda line: -len(line.x)):
        size = np.abs(np.nan_to_num(line.y)).max()
        if not any(
            line.x[-1] <= 1.01 * other.x[-1]
            and np.abs(np.interp(line.x, other.x, other.y) - line.y).max() <= 4e-3 * size
            for other in kept
        ):
            kept.append(line)
    return kept


def convergence(levels: Sequence[Results]) -> Panel:
    panel = Panel(
        "Convergence of the covariance",
        Ruler("realizations", log=True, whole=True),
        Ruler("RMS error / variance", log=True),
    )
    for level, results in enumerate(levels):
        samples, error = values_of(results, "samples"), values_of(results, "convergence_error")
        if error is not None:
            label = f"level {level}" if len(levels) > 1 else "ensemble"
            panel.marks.append(Line(samples, error, series_colour(level), label, marked=True))
    expected = [(values_of(results, "samples"), values_of(results, "convergence_expected")) for results in levels]
    panel.marks += [model_line(*pair, "expected") for pair in expected[:1] if (pair[1] > 0).any()]
    # Levels that expect much the same share one line.
    for level, (samples, curve) in enumerate(expected[1:], start=1):
        if not np.allclose(curve[-1], expected[0][1][-1], rtol=0.25, atol=0, equal_nan=True):
            panel.marks.append(model_line(samples, curve, "", series_colour(level)))
    return panel


def level_convergence(results: Results) -> Panel:
    level, panel = values_of(results, "level"), Panel("What each level adds", Ruler("level", whole=True), Ruler())
    panel.y = Ruler("RMS difference", log=True)

    def named(name: str, key: str) -> str:
        rate = values_of(results, key)
        return name if rate is None or np.isnan(rate) else f"{name}, rate {rate:.2f}"

    differences, error = values_of(results, "level_difference"), 2 * values_of(results, "level_difference_stderr")
    panel.marks += [
        Band(level, differences - error, differences + error, series_colour(0)),
        Line(level, differences, series_colour(0), named("ensemble", "rate"), marked=True),
    ]
    if (target := values_of(results, "level_difference_target")) is not None:
        panel.marks.append(model_line(level, target, named("model", "rate_target")))
    return panel


def spectrum(results: Results) -> Panel:
    """Along each axis of wavenumbers, where the others are zero."""
    dims = results.variables["spectrum"][0]
    units = results.coordinates["distance"][2].get("units") if "distance" in results.coordinates else None
    x = Ruler(f"wavenumber{f' (rad / {units})' if units else ''}", log=True)
    panel, targets = Panel("Power spectrum", x, Ruler("spectral density", log=True)), []
    wavenumbers = [values_of(results, dim) for dim in dims]
    for place, axis in enumerate(reversed(range(len(dims)))):
        side = np.flatnonzero(wavenumbers[axis] < 0)  # the two signs have the same expectation
        side = side if side.size else np.flatnonzero(wavenumbers[axis] > 0)
        side = side[np.argsort(np.abs(wavenumbers[axis][side]))]
        if side.size:
            side = side[np.unique(np.geomspace(1, side.size, 600).round().astype(int)) - 1]
            cut = tuple(side if other == axis else np.abs(k).argmin() for other, k in enumerate(wavenumbers))
            k, power = np.abs(wavenumbers[axis][side]), values_of(results, "spectrum")[cut]
            panel.marks.append(Line(k, power, series_colour(place), _along(dims[axis]), marked=len(k) <= 25))
            if (target := values_of(results, "spectrum_target")) is not None:
                targets.append(model_line(k, target[cut]))
    panel.marks += targets
    return panel
