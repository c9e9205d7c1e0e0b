"""`Interpolation.apply` for a stride of two, where the coarse nodes are kept and the weights are symmetric.

Knowing that, it takes a quarter of the multiplications, and fills whole vectors along the last axis.
"""

import math
from typing import Any

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.interpolation import Interpolation
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import LANES, address, filled, fma, load, store, zipped

# For this many columns, the coarse rows that one fine row reads stay in the CPU's second-level cache.
_COLUMNS = 2048


def halved(rule: Interpolation, coarse: Array, axis: int, count: int, first: int) -> Array:
    """The fine nodes `first` … `first + count - 1` along one axis, where `first` is 0 or 1."""
    before = coarse.shape[:axis]
    after = coarse.shape[axis + 1 :]
    assert coarse.shape[axis] >= rule.coarse_count(count, first)  # the kernels check no bounds
    weights = rule.weights[: rule.taps // 2, 1].copy()
    out = np.empty((*before, count, *after))
    outer = math.prod(before)
    inner = math.prod(after)
    known = np.ascontiguousarray(coarse).reshape(outer, -1, inner)
    if inner == 1:
        _along(weights, known[:, :, 0], out.reshape(outer, count), first)
    else:
        _across(weights, known, out.reshape(outer, count, inner), first)
    return out


@helper
def _midway(weights: Any, half: int, values: Any, start: int, stride: int) -> Any:
    """A vector of the values half way along the `2 * half` coarse nodes from `start` on."""
    total = filled(0.0)
    for tap in range(half):
        pair = load(values, start + tap * stride) + load(values, start + (2 * half - 1 - tap) * stride)
        total = fma(weights[tap], pair, total)
    return total


@kernel
def _along(weights: Array, coarse: Array, out: Array, first: int) -> None:
    half = len(weights)
    count = out.shape[1]
    line = np.zeros(coarse.shape[1] + LANES)
    fine = np.empty(first + count + 2 * LANES)
    for row in range(len(out)):
        for node in range(coarse.shape[1]):
            line[node] = coarse[row, node]
        for node in range(0, (first + count + 1) // 2, LANES):
            middle = _midway(address(weights), half, address(line), node, 1)
            low, high = zipped(load(address(line), node + half - 1), middle)
            store(address(fine), 2 * node, LANES, low)
            store(address(fine), 2 * node + LANES, LANES, high)
        for node in range(0, count, LANES):
            store(address(out), row * count + node, count - node, load(address(fine), first + node))
    line[0] = fine[0] = 0.0  # keeps both alive while their addresses are in use


@kernel
def _across(weights: Array, coarse: Array, out: Array, first: int) -> None:
    half = len(weights)
    outer, count, inner = out.shape
    factors = address(weights)
    known = address(coarse)
    values = address(out)
    for block in range(outer):
        for start in range(0, inner, _COLUMNS):
            stop = min(start + _COLUMNS, inner)
            whole = stop - (stop - start) % LANES
            for row in range(count):
                source = (block * coarse.shape[1] + (first + row) // 2) * inner
                target = (block * count + row) * inner
                if (first + row) % 2 == 0:
                    for j in range(start, stop):
                        values[target + j] = known[source + (half - 1) * inner + j]
                    continue
                for j in range(start, whole, LANES):
                    store(values, target + j, LANES, _midway(factors, half, known, source + j, inner))
                for j in range(whole, stop):
                    total = 0.0
                    for tap in range(half):
                        pair = known[source + tap * inner + j] + known[source + (2 * half - 1 - tap) * inner + j]
                        total = fma(factors[tap], pair, total)
                    values[target + j] = total
