"""Sample variograms of a survey in time: in space among rows of one time, and in time among rows of one station.

Both come from the variogram in space. The groups of rows are moved so far apart that no pair joins two of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from ensemble.numerics.arrays import AnyArray, Array
from ensemble.variography.survey import Survey
from ensemble.variography.variogram import EmpiricalVariogram, empirical_variogram

# For each row, so many pairs of exactly one time make a variogram. Otherwise windows of time must give the second.
_EXACT_PAIRS = 0.5
_WINDOW_PAIRS = 8
_MOST_HALVINGS = 24
# The variogram in time is shown up to this many timescales, and over at least so many steps.
_TIMESCALES_SHOWN = 4
_FEWEST_STEPS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class TimeLags:
    """Lengths of time are in the units of the survey's times."""

    window: float  # within which rows count as of one time in the variograms in space
    cutoff: float
    variograms: dict[tuple[int, int], EmpiricalVariogram]  # for each pair of variables


def moved_apart(survey: Survey, cutoff: float) -> tuple[Survey, float]:
    """The survey in space alone, in which rows of different times are beyond the cutoff, and the window of one time."""
    groups, window = _simultaneous(survey)
    positions = survey.positions.copy()
    positions[:, 0] += groups * (np.ptp(positions[:, 0]) + 2 * cutoff) - positions[:, 0].min()
    return replace(survey, positions=positions, coordinates=positions, times=None), window


def _simultaneous(survey: Survey) -> tuple[AnyArray, float]:
    """A number for each row's time. Where few rows share a time, the shortest windows that give enough pairs."""
    assert survey.times is not None
    stations = survey.stations()

    def pairs_in(groups: AnyArray) -> float:
        """Of one variable at different places, for each row."""
        of_variable = groups * survey.variables + survey.variable
        keys = (of_variable, of_variable * len(stations) + stations)
        together, at_one_place = (np.sum(np.unique(key, return_counts=True)[1] ** 2) for key in keys)
        return float(together - at_one_place) / 2 / len(groups)

    groups = np.unique(survey.times, return_inverse=True)[1]
    if pairs_in(groups) >= _EXACT_PAIRS:
        return groups, 0.0
    span = float(np.ptp(survey.times))
    wanted = min(_WINDOW_PAIRS, stations.max() / 4)
    for halvings in range(_MOST_HALVINGS, -1, -1):
        window = span / 2**halvings
        groups = np.unique((survey.times - survey.times.min()) // (window * (1 + 1e-9)), return_inverse=True)[1]
        if pairs_in(groups) >= wanted:
            break
    return groups, window


def time_cutoff(survey: Survey, timescale: float, bins: int) -> float:
    """Where the variogram of this timescale has levelled off. The bins are whole steps, if there are steps."""
    assert survey.times is not None
    span = float(np.ptp(survey.times))
    revisits = survey.revisits()
    step = float(np.median(revisits)) if len(revisits) else span / 1000
    cutoff = min(max(min(_TIMESCALES_SHOWN * timescale, span / 2), _FEWEST_STEPS_SHOWN * step), span)
    return bins * step * round(cutoff / (bins * step)) if cutoff > bins * step / 2 else cutoff


def variogram_in_time(
    positions: Array, times: AnyArray, values: Array, others: Array, bins: int, cutoff: float, of_roots: bool
) -> EmpiricalVariogram:
    stations = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    line = (times - times.min()) / cutoff + stations * (np.ptp(times) / cutoff + 2)
    variogram = empirical_variogram(line[:, None], values, bins, 1 + 1e-6, None, others, of_roots)
    return replace(variogram, distance=variogram.distance * cutoff)
