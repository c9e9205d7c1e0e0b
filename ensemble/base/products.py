"""Matrix products whose bits depend on neither the batch, the threads nor the processor, as those of BLAS do.

Every element is one chain of fused multiply-adds in rising order.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.base.arrays import Array
from ensemble.base.jit import inlined, kernel
from ensemble.base.vectors import fma

# Nominal nanoseconds for one multiply-add.
PRODUCT_COST = 0.07

# A panel of the right matrix this large stays in cache while all rows pass over it.
_COLUMNS, _DEPTH = 512, 64


def multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    out = np.empty((len(left), right.shape[1])) if out is None else out
    _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right)[None], out[None])
    return out


def multiply_axis(matrix: Array, values: Array, axis: int, out: Array | None = None) -> Array:
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    out = np.empty((*before, len(matrix), *after)) if out is None else out
    outer, inner = math.prod(before), math.prod(after)
    if inner == 1:
        multiply(values.reshape(outer, matrix.shape[1]), matrix.T, out.reshape(outer, len(matrix)))
    else:
        stack = np.ascontiguousarray(values).reshape(outer, matrix.shape[1], inner)
        _multiply(np.ascontiguousarray(matrix), stack, out.reshape(outer, len(matrix), inner))
    return out


def multiply_axes(matrices: Sequence[Array], values: Array, out: Array | None = None) -> Array:
    """Apply one matrix along each axis of `values` but the first, which counts the realizations."""
    for axis in range(len(matrices), 0, -1):
        values = multiply_axis(matrices[axis - 1], values, axis, out if axis == 1 else None)
    return values


def axes_cost(matrices: Sequence[Array]) -> float:
    """Nominal nanoseconds that `multiply_axes` takes for one realization."""
    rows, columns = zip(*(matrix.shape for matrix in matrices), strict=True)
    passes = (math.prod(columns[:i]) * math.prod(rows[i:]) * (0.5 + PRODUCT_COST * r) for i, r in enumerate(columns))
    return float(sum(passes))


@inlined
def _four(a: Any, p: float, q: float, r: float, s: float, total: float) -> Any:
    return fma(a[3], s, fma(a[2], r, fma(a[1], q, fma(a[0], p, total))))


@inlined
def _weights(left: Array, i: int, k: int) -> tuple[float, float, float, float]:
    return left[i, k], left[i, k + 1], left[i, k + 2], left[i, k + 3]


@kernel
def _multiply(left: Array, stack: Array, outs: Array) -> None:
    rows, depth = left.shape
    for item in range(len(stack)):
        right, out = stack[item], outs[item]
        for first in range(0, out.shape[1], _COLUMNS):
            last = min(first + _COLUMNS, out.shape[1])
            for top in range(0, max(depth, 1), _DEPTH):
                bottom = min(top + _DEPTH, depth)
                for i in range(0, rows, 4):
                    if top == 0:
                        out[i : i + 4, first:last] = 0.0
                    for k in range(top, bottom, 4):
                        if k + 4 > bottom:
                            _add_singly(left, right, out, i, min(i + 4, rows), k, bottom, first, last)
                            continue
                        p, q = right[k, first:last], right[k + 1, first:last]
                        r, s = right[k + 2, first:last], right[k + 3, first:last]
                        for row in range(i, min(i + 4, rows), 2):
                            a, u = _weights(left, row, k), out[row, first:last]
                            if row + 1 == rows:
                                for j in range(u.size):
                                    u[j] = _four(a, p[j], q[j], r[j], s[j], u[j])
                            else:
                                b, v = _weights(left, row + 1, k), out[row + 1, first:last]
                                for j in range(u.size):
                                    w, x, y, z = p[j], q[j], r[j], s[j]
                                    u[j], v[j] = _four(a, w, x, y, z, u[j]), _four(b, w, x, y, z, v[j])


@inlined
def _add_singly(
    left: Array, right: Array, out: Array, i: int, end: int, k: int, bottom: int, first: int, last: int
) -> None:
    for row in range(i, end):
        for step in range(k, bottom):
            weight, source, target = left[row, step], right[step, first:last], out[row, first:last]
            for j in range(target.size):
                target[j] = fma(weight, source[j], target[j])
