"""What a run is asked to do."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import PlainValidator, model_validator

from ensemble.base.errors import InputError
from ensemble.base.parameters import Flag, Parameters, Positive, one_of, whole
from ensemble.base.user_code import fingerprint, function_name, user_function
from ensemble.reductions.multilevel import MultilevelOptions
from ensemble.reductions.options import StatisticsOptions

_FIRST_CHECK = 32


class Stop(Parameters):
    """End early, once the largest standard error `of` the covariance, the mean or the model's outputs is this small."""

    standard_error: Positive
    of: Annotated[str, PlainValidator(one_of(("covariance", "mean", "model")))] | None = None

    @staticmethod
    def next_check(count: int) -> int:
        """Fixed counts, at most an eighth apart, so that where a run stops does not depend on its tasks."""
        step = max(_FIRST_CHECK, 1 << max(0, count.bit_length() - 4))
        return (count // step + 1) * step


def _model(value: object) -> Callable[..., Any]:
    if isinstance(value, Mapping):
        for key in value.keys() - {"function"}:
            raise InputError("is not a known key. The only one is function.", key)
        try:
            return user_function(value.get("function"))
        except InputError as error:
            raise InputError(error.problem, "function") from error.__cause__
    return user_function(value)


class Study(Parameters):
    """Beside the members themselves."""

    fields: Flag = True
    block_size: Annotated[int, PlainValidator(whole(1, 2**20))] | None = None
    report: Flag = True
    statistics: StatisticsOptions = StatisticsOptions()
    stop: Stop | None = None
    model: Annotated[Callable[..., Any], PlainValidator(_model)] | None = None
    multilevel: MultilevelOptions | None = None

    @model_validator(mode="after")
    def _has_the_model_it_needs(self) -> Self:
        if self.model is None and (self.multilevel or (self.stop and self.stop.of == "model")):
            raise InputError('is missing. Give one to estimate, as in [model] function = "darcy.py:solve".', "model")
        return self

    @property
    def stops_on(self) -> str:
        return (self.stop and self.stop.of) or ("model" if self.model else "covariance")

    def reduction_key(self, levels: int) -> str:
        """Saved states can be added to only while this stays the same."""
        return hashlib.sha256(json.dumps([levels, self.statistics.record()]).encode()).hexdigest()[:16]

    def record(self) -> dict[str, Any]:
        return {
            "statistics": self.statistics.record(),
            "stop": self.stop and self.stop.settings() | {"of": self.stops_on},
            "model": {"function": function_name(self.model), "fingerprint": fingerprint(self.model)}
            if self.model
            else None,
            "multilevel": self.multilevel and self.multilevel.settings(),
        }
