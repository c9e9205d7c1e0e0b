"""Graphs of an estimate of a probability."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ensemble.plotting.figures.axes import BLUE, INK, graph, line, panel, tidy
from ensemble.plotting.figures.curves import values_of
from ensemble.reductions.reduction import Results

_DOT: dict[str, Any] = {"color": "white", "edgecolor": INK, "zorder": 3}


@panel
def tail(ax: Axes, results: Results) -> None:
    """The probability of passing each threshold, from the common ones to that of failure."""
    name = results.coordinates["threshold"].attributes.get("long_name", "output")
    graph(ax, "Probability of passing a threshold", name, "probability", log="y")
    threshold, chance, error = (values_of(results, key) for key in ("threshold", "probability", "probability_stderr"))
    failure = threshold[-1:]
    is_seen = chance > 0
    threshold = threshold[is_seen]
    chance = chance[is_seen]
    factor = np.exp(2 * error[is_seen] / chance)  # two standard errors, on the logarithmic scale
    if is_seen.any():
        band = chance / factor, np.minimum(1, chance * factor)
        ax.fill_between(threshold, *band, color=BLUE, alpha=0.18, linewidth=0, label="± 2 standard errors")
        line(ax, threshold, chance, "estimate", dots=True)
    if is_seen[-1]:
        ax.scatter(failure, chance[-1:], label="failure", **_DOT)
    else:
        ax.scatter(failure, [values_of(results, "upper")], label="upper bound for failure", **_DOT)


@panel
def rounds(ax: Axes, results: Results) -> None:
    """The estimate of each round, and their weighted mean so far."""
    graph(ax, "Estimates of the independent rounds", "calls", "probability", integer="x")
    calls, samples, estimates = (values_of(results, f"round_{key}") for key in ("calls", "samples", "estimate"))
    line(ax, np.cumsum(calls), np.cumsum(samples * estimates) / np.cumsum(samples), "all so far", dots=True)
    ax.scatter(np.cumsum(calls), estimates, label="one round", **_DOT)
    ends = np.array([0, 1.05 * calls.sum()])
    lower = values_of(results, "lower")
    upper = values_of(results, "upper")
    ax.fill_between(ends, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label="final 95 % interval")
    ax.set_xlim(*ends)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(lambda value, _: tidy(f"{value:g}"))
