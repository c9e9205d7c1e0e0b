"""Arrays as lines of text."""

from typing import TextIO

import numpy as np

from ensemble.io.exports.strips import strips
from ensemble.numerics.arrays import AnyArray

_NUMBERS_AT_ONCE = 2**16  # one format string takes them all, which is far quicker than one for each line


def write_numbers(file: TextIO, values: AnyArray, per_line: int) -> None:
    """With enough digits to be read back exactly. If all are whole, as facies are, they have no decimal point."""
    if values.dtype.kind != "f" or all(map(_are_whole, strips(values))):
        form = "%d"
    else:
        form = "%.9g" if values.dtype == np.float32 else "%r"
    for strip in strips(values):
        _write_lines(file, strip.ravel(), form, per_line)


def _are_whole(values: AnyArray) -> bool:
    return bool(((values == np.rint(values)) & (np.abs(values) < 2**31)).all())


def _write_lines(file: TextIO, values: AnyArray, form: str, per_line: int) -> None:
    at_once = per_line * max(1, _NUMBERS_AT_ONCE // per_line)
    for start in range(0, len(values), at_once):
        numbers = tuple(values[start : start + at_once].tolist())
        full, rest = divmod(len(numbers), per_line)
        template = (" ".join([form] * per_line) + "\n") * full
        if rest:
            template += " ".join([form] * rest) + "\n"
        file.write(template % numbers)
