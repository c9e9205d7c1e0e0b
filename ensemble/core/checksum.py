"""CRC-32C checksums that leave Python's global lock free, so that other threads go on meanwhile."""

import ctypes
import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import google_crc32c
import numpy as np


def crc32c(data: Any) -> int:
    """The checksum of bytes, or of a contiguous array of them."""
    values = np.frombuffer(data, np.uint8)
    unlocked = _unlocked()
    return int(unlocked(values.ctypes.data, values.size) if unlocked else google_crc32c.value(values))


@cache
def _unlocked() -> Callable[[int, int], int] | None:
    """The C function behind google_crc32c, whose own wrapper keeps the lock for arrays. None if it cannot be found."""
    try:
        function = ctypes.CDLL(importlib.import_module("google_crc32c._crc32c").__file__).crc32c_value
    except (ImportError, OSError, AttributeError):
        return None
    function.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
    function.restype = ctypes.c_uint32
    return function
