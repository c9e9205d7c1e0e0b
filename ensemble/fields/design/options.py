"""The key `design`."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import PlainValidator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import Parameters, one_of, whole

# Fewer give longer nets and so a smaller error; more give a surer estimate of that error.
DEFAULT_SCRAMBLINGS = 8
MOST_SCRAMBLINGS = 64


class DesignOptions(Parameters):
    synonyms = {"replicates": "scramblings", "randomizations": "scramblings", "scrambles": "scramblings"}

    name: Annotated[str, PlainValidator(one_of(("random", "sobol")))]
    scramblings: Annotated[int, PlainValidator(whole(4, MOST_SCRAMBLINGS))] = DEFAULT_SCRAMBLINGS


def scramblings_of(design: object) -> int:
    """How many scramblings the design has: 0 for independent realizations."""
    if design is None:
        return 0
    if isinstance(design, str):
        return DEFAULT_SCRAMBLINGS if one_of(("random", "sobol"))(design) == "sobol" else 0
    if not isinstance(design, Mapping):
        raise InputError(f'is {shown(design)}. Give "random", "sobol", or {{ name = "sobol", scramblings = 16 }}.')
    options = DesignOptions(**{str(key): value for key, value in design.items()})
    if options.name == "random" and "scramblings" in design:
        raise InputError('is given, but the design "random" has none. Give name = "sobol".', "scramblings")
    return options.scramblings if options.name == "sobol" else 0
