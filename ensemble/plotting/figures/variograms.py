"""Figures of the sample variograms of a fit, with the fitted model."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ensemble.core.dates import microseconds
from ensemble.plotting.figures.axes import INK, graph, line, literal, palette, panel
from ensemble.variography.fitting import Candidate

if TYPE_CHECKING:
    import xarray as xr

_MARKERS = "os^DvP"


@panel
def fitted_variogram(
    ax: Axes, data: "xr.Dataset", best: Candidate, pair: tuple[int, int], ndim: int, labels: tuple[str, str]
) -> None:
    """All but the vertical. `labels` are the title and the name of the quantity."""
    is_layered = "vertical_pairs" in data
    lag = "horizontal distance" if is_layered else "distance"
    if "time_pairs" in data:
        window = data.attrs.get("time_window")
        lag += f", at times up to {window} apart" if window else ", at one time"
    graph(ax, labels[0], lag, labels[1])
    distance = np.linspace(0, data.attrs["cutoff"], 301)[1:]

    def curve(angle: float) -> "np.ndarray":
        across = [distance * np.cos(angle), distance * np.sin(angle), 0 * distance][:ndim]
        return best.semivariance(across, *pair)

    is_turned = "direction" in data.dims and any("angle" in model.model_fields_set for model in best.correlations)
    if not is_turned:
        line(ax, distance, curve(0.0), f"{best.model} + nugget" if best.structure else "nugget", INK)
    if "direction" not in data.dims:
        _dots(ax, data, "", 0, "observed")
    for index in range(data.sizes.get("direction", 0)):
        along = data.isel(direction=index)
        angle = np.radians(float(along["angle"]))
        if not (is_layered and np.isnan(angle)):
            _dots(ax, along, "directional_", index, "vertical" if np.isnan(angle) else f"{along.direction.item()}°")
            if is_turned:
                line(ax, distance, curve(angle), colour=palette(index))
    _finish(ax, data.attrs["cutoff"], pair, 1 + data.sizes.get("direction", 0) // 8)


@panel
def vertical_variogram(
    ax: Axes, data: "xr.Dataset", best: Candidate, pair: tuple[int, int], ndim: int, labels: tuple[str, str]
) -> None:
    graph(ax, labels[0], "vertical distance", labels[1])
    distance = np.linspace(0, data.attrs["vertical_cutoff"], 301)[1:]
    line(ax, distance, best.semivariance([*[0 * distance] * (ndim - 1), distance], *pair), "model", INK)
    _dots(ax, data, "vertical_", 0, "observed")
    _finish(ax, data.attrs["vertical_cutoff"], pair, 1)


@panel
def variogram_in_time(
    ax: Axes, data: "xr.Dataset", best: Candidate, pair: tuple[int, int], labels: tuple[str, str]
) -> None:
    unit = data["time_lag"].attrs.get("units")
    graph(ax, labels[0], f"time lag{f' ({unit})' if unit else ''}, at one station", labels[1])
    lags = np.linspace(0, data.attrs["time_cutoff"], 301)[1:]
    line(ax, lags, best.semivariance_in_time(lags * (microseconds(f"1{unit}") if unit else 1), *pair), "model", INK)
    if data["time_pairs"].any():
        _dots(ax, data, "time_", 0, "observed", "lag")
    _finish(ax, data.attrs["time_cutoff"], pair, 1)


def _dots(ax: Axes, data: "xr.Dataset", prefix: str, index: int, label: str, lag: str = "distance") -> None:
    pairs = data[f"{prefix}pairs"].values
    ax.scatter(
        data[prefix + lag].values,
        data[f"{prefix}semivariance"].values,
        s=10 + 50 * pairs / max(1, pairs.max()),
        color=palette(index),
        marker=_MARKERS[index % len(_MARKERS)],
        label=literal(label),
    )


def _finish(ax: Axes, cutoff: float, pair: tuple[int, int], columns: int) -> None:
    low, high = ax.get_ylim()
    ax.set(xlim=(0, cutoff), ylim=(0, high) if pair[0] == pair[1] else (min(low, 0), max(high, 0)))
    ax.legend(loc="best", ncols=columns, fontsize="small")
