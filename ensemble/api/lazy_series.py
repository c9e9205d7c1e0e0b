"""The lazy arrays of a field in time. A selection makes only the realizations and the dates that it touches."""

import math
from functools import partial
from typing import Any

from ensemble.execution.lazy import PerProcess, lazy_windows
from ensemble.fields.generator import Generator
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.boxes import Box, slices_of
from ensemble.numerics.noise import PhiloxNoise

_CHUNK_VALUES = 2**20
# Each chunk finds its first step anew, at the cost of a few fields. So it has this many steps, unless that would
# give it more than so many values.
_FEWEST_STEPS = 32
_MOST_CHUNK_VALUES = 2**23


def steps_in_a_chunk(nodes: int) -> int:
    return max(1, _CHUNK_VALUES // nodes, min(_FEWEST_STEPS, _MOST_CHUNK_VALUES // nodes))


def lazy_series(
    generator: PerProcess[Generator],
    noise: PhiloxNoise,
    level: int,
    dtype: Any,
    count: int,
    chunk: tuple[int, ...],
    token: str,
) -> list[Any]:
    """A dask array for each variable. `chunk` is along realization, time and the nodes."""
    variables, *shape = generator().shape(level)
    made_together = chunk if generator().sampler.makes_windows else (*chunk[:2], *shape[1:])
    arrays = []
    for variable in range(variables):
        make = partial(_series_in, generator, noise, level, dtype, variable)
        array = lazy_windows(make, (count, *shape), dtype, made_together, "realize", token=f"{token}-{variable}")
        arrays.append(array if made_together == chunk else array.rechunk(chunk))
    return arrays


def default_block(tile: tuple[int, ...]) -> int:
    return max(1, _CHUNK_VALUES // math.prod(tile))


def _series_in(
    kept: PerProcess[Generator], noise: PhiloxNoise, level: int, dtype: Any, variable: int, box: Box
) -> AnyArray:
    members, times, *nodes = box
    whole = kept()
    assert whole.time
    generator = whole.during(whole.time.steps[times.start : times.stop])
    noise = noise.skip(members.start)
    if generator.sampler.makes_windows:
        values = generator.realize_in(tuple(nodes), noise, len(members))[:, variable]
    else:
        window: Any = (..., *slices_of(tuple(nodes)))
        values = generator.realize(noise, len(members), level)[level][:, variable][window]
    return values.astype(dtype, order="C", copy=False)
