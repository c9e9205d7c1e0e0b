"""Which statistics to compute.

To add a built-in statistic, write its `Reduction` in a new file and register it here: its key goes at the end of
`StatisticsOptions`, and at the end of `ON_REQUEST`.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Flag, Parameters, number, positive, several, whole
from ensemble.core.user_code import failure, fingerprint, user_function
from ensemble.covariances.covariance import Covariance, covariance_from_tables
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

# These take passes of their own once all realizations are there, and have no sums in a checkpoint.
BY_FURTHER_PASSES = ("maps", "eofs", "norms")
OF_SAMPLE_COVARIANCE = (*BY_FURTHER_PASSES, "taper", "area_weights")


def _probability(value: object) -> float:
    probability = number(value)
    if not 0 <= probability <= 1:
        raise InputError(f"has {probability:g}. Give probabilities from 0 to 1, such as [0.05, 0.5, 0.95].")
    return probability


def _nodes(value: object) -> bool | tuple[tuple[float, ...], ...]:
    return bool(value) if isinstance(value, bool | np.bool_) else several(several(number))(value)


def _places(value: object) -> tuple[tuple[float | str, ...], ...]:
    """A place may end with a date."""
    if not isinstance(value, list | tuple | np.ndarray) or not all(np.ndim(place) == 1 for place in value):
        raise InputError(f"is {shown(value)}. Give a list of places, as in [[0.0, 0.0], [1.0, 0.5]].")
    return several(several(lambda each: str(each) if isinstance(each, str | date) else number(each)))(value)


def _counts(value: object) -> bool | tuple[int, ...]:
    return bool(value) if isinstance(value, bool | np.bool_) else tuple(sorted(set(several(whole(2))(value))))


def taper_model(value: object) -> Covariance:
    """A model, its table, or the range of Wendland's."""
    if isinstance(value, Covariance):
        return value
    is_table = isinstance(value, Mapping | list)
    return covariance_from_tables(value if is_table else {"model": "wendland", "length": positive(value)})


def _table_of(taper: Covariance) -> dict[str, Any]:
    return {"model": getattr(taper, "model", "")} | taper.settings()


def _recorded_taper(value: object) -> Covariance:
    taper = taper_model(value)
    with suppress(InputError, TypeError, ValueError):
        if covariance_from_tables(json.loads(json.dumps(_table_of(taper), allow_nan=False))) == taper:
            return taper
    raise InputError("is not one model of finite lengths. Give such a model, or use sample_covariance(taper=...).")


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
    maps: Annotated[tuple[tuple[float | str, ...], ...], PlainValidator(_places)] | None = None
    eofs: Annotated[int, PlainValidator(whole(0, 2**16))] = 0
    norms: Annotated[bool | tuple[int, ...], PlainValidator(_counts)] = False
    taper: Annotated[Covariance, PlainValidator(_recorded_taper)] | None = None
    area_weights: Flag = False
    max_time_lag: Annotated[int, PlainValidator(whole(1, 2**14))] | None = None

    @model_validator(mode="after")
    def _has_what_they_act_on(self) -> Self:
        if self.taper and not self.key_needing_further_passes():
            raise InputError("acts only on maps, eofs and norms. Ask for one of them, or leave it out.", "taper")
        if self.area_weights and not (self.eofs or self.norms):
            raise InputError("acts only on eofs and norms. Ask for one of them, or leave it out.", "area_weights")
        return self

    def record(self) -> dict[str, Any]:
        """What a run keeps of the options. If it changes, the run computes its statistics again.

        So keys that follow `custom`, which older runs lack, are left out unless they are set.
        """
        keys = list(type(self).model_fields)
        unused = {key for key in keys[keys.index("custom") + 1 :] if not getattr(self, key)}
        custom = [f"{type(statistic).__name__} {fingerprint(statistic)}" for statistic in self.custom or ()]
        record = {key: value for key, value in self.settings().items() if key not in unused} | {"custom": custom}
        return record | ({"taper": _table_of(self.taper)} if self.taper else {})

    def record_of_sums(self) -> dict[str, Any]:
        """The part of the record that the sums of the first pass depend on."""
        return {key: value for key, value in self.record().items() if key not in OF_SAMPLE_COVARIANCE}

    def key_needing_further_passes(self) -> str | None:
        return next((key for key in BY_FURTHER_PASSES if getattr(self, key)), None)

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
        return "bins" if self.bins else self.key_needing_further_passes()

    def check(self, grid: Domain, is_complex: bool) -> None:
        if self.max_time_lag and not grid.timeline:
            raise InputError("is given, but the field has no time. Leave it out.", "statistics.max_time_lag")
        for kind, key in self._requested().items():
            if kind is Matrix and grid.timeline:
                raise InputError(
                    "is not built for a field in time. Leave it out, or give the realizations at one time to "
                    "en.statistics.",
                    f"statistics.{key}",
                )
            if kind.needs_even_grid and not grid.space.steps:
                raise InputError("needs a grid with even spacing. Leave it out, or use matrix.", f"statistics.{key}")
            if kind.needs_real_field and is_complex:
                raise InputError("needs a real field, and this one is complex. Leave it out.", f"statistics.{key}")
        further = self.key_needing_further_passes()
        if further and is_complex:
            raise InputError("needs a real field, and this one is complex. Leave it out.", f"statistics.{further}")

    def reductions(self, setting: Setting, needs: Needs | None = None) -> list[Reduction]:
        """The built-in reductions that are asked for, or only those of them with these `needs`."""
        requested = [(kind, key) for kind, key in self._requested().items() if needs in (None, kind.needs)]
        reductions = (kind.from_option(getattr(self, key), setting) for kind, key in requested)
        return [reduction for reduction in reductions if reduction]
