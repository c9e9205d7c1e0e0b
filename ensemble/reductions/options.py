"""Which statistics to compute."""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.base.arrays import AnyArray
from ensemble.base.errors import InputError, shown
from ensemble.base.machine import require_memory
from ensemble.base.parameters import Flag, Parameters, number, several, whole
from ensemble.base.user_code import failure, fingerprint, user_function
from ensemble.model.domain import Domain
from ensemble.model.grid import Grid
from ensemble.reductions.custom import Statistic
from ensemble.reductions.matrix import MOST_NODES


def _probability(value: object) -> float:
    if not 0 <= (checked := number(value)) <= 1:
        raise InputError(f"has {checked:g}. Give probabilities from 0 to 1, such as [0.05, 0.5, 0.95].")
    return checked


def _nodes(value: object) -> bool | tuple[tuple[float, ...], ...]:
    return value if isinstance(value, bool) else several(several(number))(value)


def _statistic(value: object) -> Statistic:
    if not isinstance(value, Statistic):
        maker = user_function(value)
        try:
            value = maker()
        except Exception as error:
            raise InputError(f"fails with {failure(error)}. It must need no arguments, and define chunk.") from error
    if not isinstance(value, Statistic):
        raise InputError(f"gives {shown(value)}. Give a subclass of ensemble.Statistic.")
    return value


class StatisticsOptions(Parameters):
    """What to compute beyond the mean, the variance, the covariance by lag and its convergence."""

    synonyms = {"power_spectrum": "spectrum", "percentiles": "quantiles", "thresholds": "exceedance"}

    max_lag: Annotated[int, PlainValidator(whole(0, 2**20))] = 4095
    biased: Flag = False
    all_lags: Flag = False
    variogram: Flag = False
    spectrum: Flag = False
    skewness: Flag = False
    kurtosis: Flag = False
    matrix: Annotated[bool | tuple[tuple[float, ...], ...], PlainValidator(_nodes)] = False
    exceedance: Annotated[tuple[float, ...], PlainValidator(several(number))] | None = None
    quantiles: Annotated[tuple[float, ...], PlainValidator(several(_probability))] | None = None
    custom: Annotated[tuple[Statistic, ...], PlainValidator(several(_statistic))] | None = None

    def record(self) -> dict[str, Any]:
        custom = [f"{type(item).__name__} {fingerprint(item)}" for item in self.custom or ()]
        return self.settings() | {"custom": custom}

    def check(self, grid: Domain, is_complex: bool) -> None:
        for key in ("all_lags", "spectrum"):
            if getattr(self, key) and not (isinstance(grid, Grid) and grid.steps):
                raise InputError("needs a grid with even spacing. Leave it out, or use matrix.", f"statistics.{key}")
        if self.quantiles:  # before the pilot is made
            require_memory(
                1600 * grid.size, "histograms at all nodes", "Use exceedance, fewer nodes", "statistics.quantiles"
            )
        for key in ("skewness", "kurtosis", "matrix", "exceedance", "quantiles"):
            if is_complex and getattr(self, key):
                raise InputError("needs a real field, and this one is complex. Leave it out.", f"statistics.{key}")

    def matrix_nodes(self, grid: Domain, strict: bool) -> AnyArray:
        """Flat indices of the nodes asked for. Unless `strict`, those that the grid lacks are left out."""
        key = "statistics.matrix"
        count = grid.size if isinstance(self.matrix, bool) else len(self.matrix)
        if count > MOST_NODES:
            raise InputError(
                f"would have {count:,} nodes, past its limit of {MOST_NODES:,}. "
                "List some, as in [[0.0, 0.0], [1.0, 0.5]].",
                key,
            )
        if isinstance(self.matrix, bool):
            return np.arange(grid.size)
        nodes = []
        for place in self.matrix:
            if len(place) != grid.ndim:
                raise InputError(f"has {list(place)}. Give each node as a list of its {', '.join(grid.names)}.", key)
            node = grid.nearest(place)
            found = [float(axis[0]) for axis in grid.positions(np.array([node]))]
            sides = zip(place, found, grid.bounds(), strict=True)
            if all(abs(asked - at) <= 1e-6 * ((high - low) or 1) for asked, at, (low, high) in sides):
                nodes.append(node)
            elif strict:
                raise InputError(f"has {list(place)}, which is not a node. The nearest is {found}.", key)
        return np.array(nodes, int)
