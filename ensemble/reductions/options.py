"""Which statistics to compute.

To add a built-in statistic, write its `Reduction` in a new file and register it here: its key goes at the end of
`StatisticsOptions`, and at the end of `ON_REQUEST`.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Flag, Parameters, number, several, whole
from ensemble.core.user_code import failure, fingerprint, user_function
from ensemble.domains.domain import Domain
from ensemble.reductions.builtin.covariance import SampleVariogram
from ensemble.reductions.builtin.matrix import Matrix
from ensemble.reductions.builtin.nodes import Exceedance, Shape
from ensemble.reductions.builtin.quantiles import NodeQuantiles
from ensemble.reductions.builtin.spectra import AllLags, Spectrum
from ensemble.reductions.custom import Statistic
from ensemble.reductions.reduction import Needs, Reduction, Setting

# The reduction that each key asks for. Checkpoints hold their states in this order, so it must not change.
ON_REQUEST: dict[str, type[Reduction]] = {
    "variogram": SampleVariogram,
    "all_lags": AllLags,
    "spectrum": Spectrum,
    "skewness": Shape,
    "kurtosis": Shape,
    "matrix": Matrix,
    "exceedance": Exceedance,
    "quantiles": NodeQuantiles,
}


def _probability(value: object) -> float:
    probability = number(value)
    if not 0 <= probability <= 1:
        raise InputError(f"has {probability:g}. Give probabilities from 0 to 1, such as [0.05, 0.5, 0.95].")
    return probability


def _nodes(value: object) -> bool | tuple[tuple[float, ...], ...]:
    return bool(value) if isinstance(value, bool | np.bool_) else several(several(number))(value)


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
    bins: Flag = False

    def record(self) -> dict[str, Any]:
        """What a run keeps of the options. If it changes, the run computes its statistics again.

        So keys that follow `custom`, which older runs lack, are left out unless they are set.
        """
        keys = list(type(self).model_fields)
        unused = {key for key in keys[keys.index("custom") + 1 :] if not getattr(self, key)}
        custom = [f"{type(statistic).__name__} {fingerprint(statistic)}" for statistic in self.custom or ()]
        return {key: value for key, value in self.settings().items() if key not in unused} | {"custom": custom}

    def _requested(self) -> dict[type[Reduction], str]:
        """Each reduction once, with a key that asks for it."""
        return {kind: key for key, kind in ON_REQUEST.items() if getattr(self, key)}

    def key_needing_whole_fields(self) -> str | None:
        """That of a statistic which cannot be computed by tiles, if there is one."""
        for kind, key in self._requested().items():
            if kind.needs is Needs.WHOLE:
                return key
        if not all(statistic.is_nodewise for statistic in self.custom or ()):
            return "custom"
        # Bins make the covariance by lag pair nodes at any distance.
        return "bins" if self.bins else None

    def check(self, grid: Domain, is_complex: bool) -> None:
        for kind, key in self._requested().items():
            if kind.needs_even_grid and not grid.steps:
                raise InputError("needs a grid with even spacing. Leave it out, or use matrix.", f"statistics.{key}")
            if kind.needs_real_field and is_complex:
                raise InputError("needs a real field, and this one is complex. Leave it out.", f"statistics.{key}")

    def reductions(self, setting: Setting) -> list[Reduction]:
        """The built-in reductions that are asked for."""
        reductions = (kind.from_option(getattr(self, key), setting) for kind, key in self._requested().items())
        return [reduction for reduction in reductions if reduction]
