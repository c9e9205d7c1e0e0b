"""Figures of a field in time: a few of its steps, and its correlation in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.numerics.arrays import AnyArray
from ensemble.plotting.figures.axes import INK, error_band, graph, line, model_line, palette, panel
from ensemble.plotting.figures.curves import values_of
from ensemble.plotting.figures.spatial import SpatialData
from ensemble.reductions.reduction import Results

SHOWN_STEPS = 4
# The shown steps span about the lag at which the correlation falls to this, so that one sees the pattern change.
_LAST_CORRELATION = 0.3
_MOST_DOTS = 25
# Lags are counted in the longest of these units of which they span a few.
_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_FEWEST_UNITS = 4


@dataclass(frozen=True, eq=False)
class Readings:
    """Observations, with their times if they have any. Those and the `step` are numbers, or else microseconds."""

    places: SpatialData
    times: AnyArray | None = None
    step: float = 0.0

    def at(self, time: Any) -> SpatialData | None:
        """Those within half a step of one of a field's times."""
        if self.times is None:
            return self.places
        time = np.asarray(time)
        moment = time.astype(f"{time.dtype.kind}8[us]").astype(np.int64) if time.dtype.kind in "mM" else time
        is_near = np.abs(self.times - moment) <= self.step / 2
        return self.places.subset(is_near) if is_near.any() else None


def shown_steps(count: int, stride: int = 1) -> list[int]:
    """The positions of the first few, as far apart as `stride` if the series is long enough."""
    stride = max(1, min(stride, (count - 1) // (SHOWN_STEPS - 1)))
    return list(range(0, count, stride))[:SHOWN_STEPS]


def has_correlation(results: Results) -> bool:
    lags = values_of(results, "time_lag")
    return "covariance_in_time" in results.variables and lags is not None and len(lags) > 1


def telling_stride(results: Results) -> int:
    """The distance, in steps, of the steps to show."""
    if not has_correlation(results):
        return 1
    covariance = values_of(results, "covariance_in_time")
    lags = values_of(results, "time_lag")
    is_past = covariance <= _LAST_CORRELATION * covariance[0]
    lag = lags[np.argmax(is_past) if is_past[1:].any() else -1]
    return max(1, round(float(lag / np.diff(lags).min()) / (SHOWN_STEPS - 1)))


def _lags(results: Results) -> tuple[AnyArray, str]:
    """As numbers, with the label of their axis."""
    lags = values_of(results, "time_lag")
    units = results.coordinates["time_lag"].attributes.get("units")
    if lags.dtype.kind == "m":
        lengths = {name: np.timedelta64(1, unit) for name, unit in _UNITS.items()}  # type: ignore[call-overload]
        units = next((name for name in lengths if lags.max() >= _FEWEST_UNITS * lengths[name]), "seconds")
        lags = lags / lengths[units]
    return lags, f"time lag ({units})" if units else "time lag"


@panel
def courses(
    ax: Axes,
    title: str,
    times: AnyArray,
    values: AnyArray,
    time_label: str,
    label: str,
    observed: AnyArray | None = None,
) -> None:
    """A line for each realization. `observed` has a row of times and a row of values."""
    graph(ax, title, time_label, label)
    for number, row in enumerate(values):
        line(ax, times, row, f"realization {number}", palette(number), 1.1, dots=len(times) <= _MOST_DOTS)
    if observed is not None:
        ax.scatter(observed[0], observed[1], s=25, color="white", edgecolors=INK, zorder=3, label="observations")


@panel
def correlation(ax: Axes, results: Results) -> None:
    """All is divided by the model's variance if that is known, so that the band still says what it should."""
    lags, label = _lags(results)
    graph(ax, "Correlation in time", label, "covariance / variance")
    sample, stderr, target = (values_of(results, f"covariance_in_time{end}") for end in ("", "_stderr", "_target"))
    variance = target[0] if target is not None and target[0] > 0 else sample[0]
    variance = variance if variance > 0 else np.nan
    known = np.isfinite(sample)  # uneven times lack some lags
    if stderr is not None:
        error_band(ax, lags[known], sample[known] / variance, stderr[known] / variance)
    line(ax, lags[known], sample[known] / variance, "ensemble", width=2, dots=known.sum() <= _MOST_DOTS)
    if target is not None:
        model_line(ax, lags[known], target[known] / variance)
    ax.set_ylim(bottom=min(0.0, ax.get_ylim()[0]))
