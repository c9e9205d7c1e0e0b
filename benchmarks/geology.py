"""A mixture of fields against one of them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from generators import unit_grid
from measure import Row, best, milliseconds, times

import ensemble as en

COMPONENTS = 16
WELLS = 50
# The nodes along each side, and the realizations that are timed.
SIZES = {64: 512, 256: 64, 1024: 16}


def seconds(field: en.RandomField, count: int) -> float:
    members = en.Ensemble(field, count, seed=1)
    return best(partial(members.__getitem__, slice(None)), 3) / count


def mixture(sizes: dict[int, int] = SIZES) -> Iterator[Row]:
    random = np.random.default_rng(0)
    wells = dict(zip(("x", "y", "value"), random.random((3, WELLS)), strict=True))
    lengths = np.linspace(0.08, 0.12, COMPONENTS)
    for size, count in sizes.items():
        grid = unit_grid(size, 2)
        for case, options in (
            ("", {}),
            (f", lognormal with {WELLS} wells", {"observations": wells, "transform": "lognormal"}),
        ):
            fields = [en.RandomField(en.Exponential(length=length), grid, **options) for length in lengths]
            one = seconds(fields[COMPONENTS // 2], count)
            mixed = seconds(en.Mixture(fields), count)
            ratio = f"{times(mixed / one)} the time"
            title = f"{COMPONENTS} components, {size}²{case}"
            yield Row(title, milliseconds(mixed), f"one {milliseconds(one)}", ratio, "at most 1.5×")


CASES = {"mixture": mixture}
