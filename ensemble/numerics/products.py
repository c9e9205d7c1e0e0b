"""Matrix products that give the same bits on any processor, with any threads and for any number of rows.

BLAS, which NumPy uses, changes its order of summation with all three, so a realization would depend on how a run is
split up. Here every element is summed in rising order, with fused multiply-adds. The blocking follows Goto and van de
Geijn (2008).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ensemble.core.costs import PRODUCT_COST
from ensemble.numerics.arrays import Array, aligned
from ensemble.numerics.jit import helper, kernel
from ensemble.numerics.vectors import LANES, address, filled, fma, load, prefetch, scratch, store

# The sums of this many rows stay in registers. The kernels are unrolled for it.
_ROWS = 6
# A block of the right matrix, of _DEPTH rows and _COLUMNS columns, fits in the CPU's second-level cache.
_COLUMNS = 128
_DEPTH = 128
# Nominal nanoseconds to write one value of a product.
_STORE_COST = 0.5


def multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    """The matrix product `left @ right`."""
    out = np.empty((len(left), right.shape[1])) if out is None else out
    _products(left, right[None], out[None])
    return out


def multiply_axis(matrix: Array, values: Array, axis: int, out: Array | None = None) -> Array:
    """Multiply every line of `values` along one axis by the matrix."""
    before = values.shape[:axis]
    after = values.shape[axis + 1 :]
    out = np.empty((*before, len(matrix), *after)) if out is None else out
    outer = math.prod(before)
    inner = math.prod(after)
    if inner == 1:
        multiply(values.reshape(outer, matrix.shape[1]), matrix.T, out.reshape(outer, len(matrix)))
    else:
        _products(matrix, values.reshape(outer, matrix.shape[1], inner), out.reshape(outer, len(matrix), inner))
    return out


def multiply_axes(matrices: Sequence[Array], values: Array, out: Array | None = None) -> Array:
    """Apply one matrix along each axis of `values` but the first, which counts the realizations."""
    for axis in range(len(matrices), 0, -1):
        values = multiply_axis(matrices[axis - 1], values, axis, out if axis == 1 else None)
    return values


def multiply_mirrored(matrix: Array, values: Array, axis: int, out: Array | None = None) -> Array:
    """As `multiply_axis` with half the work, if the first half of the matrix's columns are even and the rest odd.

    Even and odd are meant about the middle row, as cosines and sines are.
    """
    before = values.shape[:axis]
    after = values.shape[axis + 1 :]
    outer = math.prod(before)
    inner = math.prod(after)
    depth = matrix.shape[1]
    if inner < LANES:
        return multiply_axis(matrix, values, axis, out)
    out = np.empty((*before, len(matrix), *after)) if out is None else out
    # The kernel checks no bounds.
    assert out.shape == (*before, len(matrix), *after) and out.flags.c_contiguous and out.dtype == float  # noqa: PT018
    assert values.shape[axis] == depth and depth % 2 == 0  # noqa: PT018
    stack = np.ascontiguousarray(values, float).reshape(outer, depth, inner)
    left = np.ascontiguousarray(matrix, float)
    outs = out.reshape(outer, len(matrix), inner)
    _multiply_mirrored(left, stack, outs, aligned(_COLUMNS * depth))
    return out


def axes_cost(matrices: Sequence[Array]) -> float:
    """Nominal nanoseconds that `multiply_axes` takes for one realization."""
    rows, columns = zip(*(matrix.shape for matrix in matrices), strict=True)
    passes = []
    for axis, depth in enumerate(columns):
        outputs = math.prod(columns[:axis]) * math.prod(rows[axis:])
        passes.append(outputs * (_STORE_COST + PRODUCT_COST * depth))
    return float(sum(passes))


def _products(left: Array, stack: Array, outs: Array) -> None:
    """Set `outs[i] = left @ stack[i]`, with the kernel that suits their shapes."""
    # The kernel checks no bounds.
    assert outs.shape == (len(stack), len(left), stack.shape[2])
    assert left.shape[1] == stack.shape[1]
    assert outs.flags.c_contiguous and outs.dtype == float  # noqa: PT018
    left = np.ascontiguousarray(left, float)
    stack = np.ascontiguousarray(stack, float)
    if stack.shape[2] == 1:
        _times_column(left, stack, outs)
    elif len(left) <= 2:
        _rows_times(left, stack, outs)
    else:
        _multiply(left, stack, outs, aligned(_COLUMNS * _DEPTH))


@kernel
def _times_column(left: Array, stack: Array, outs: Array) -> None:
    """For a single column. Six rows are summed side by side, because each step of a sum waits for the one before."""
    last = len(left) - 1
    for layer in range(len(stack)):
        for i in range(0, last + 1, _ROWS):
            r0 = left[i]
            r1 = left[min(i + 1, last)]
            r2 = left[min(i + 2, last)]
            r3 = left[min(i + 3, last)]
            r4 = left[min(i + 4, last)]
            r5 = left[min(i + 5, last)]
            s0 = s1 = s2 = s3 = s4 = s5 = 0.0
            for k in range(left.shape[1]):
                b = stack[layer, k, 0]
                s0 = fma(r0[k], b, s0)
                s1 = fma(r1[k], b, s1)
                s2 = fma(r2[k], b, s2)
                s3 = fma(r3[k], b, s3)
                s4 = fma(r4[k], b, s4)
                s5 = fma(r5[k], b, s5)
            for row in range(min(_ROWS, last + 1 - i)):
                outs[layer, i + row, 0] = (s0, s1, s2, s3, s4, s5)[row]


@kernel
def _rows_times(left: Array, stack: Array, outs: Array) -> None:
    """For one or two rows, where copying the right matrix into blocks would cost more than the product."""
    outs[:] = 0.0
    for layer in range(len(stack)):
        for k in range(left.shape[1]):
            for i in range(len(left)):
                a = left[i, k]
                b = stack[layer, k]
                out = outs[layer, i]
                for j in range(len(out)):
                    out[j] = fma(a, b[j], out[j])


@kernel
def _multiply(left: Array, stack: Array, outs: Array, memory: Array) -> None:
    """The general case. A block of the right matrix is copied to `memory`, where it stays in the CPU's cache."""
    rows = len(left)
    layers, depth, columns = stack.shape
    a = address(left)
    b = address(stack)
    out = address(outs)
    packed = address(memory)
    for layer in range(layers):
        for first in range(0, columns, _COLUMNS):
            width = min(_COLUMNS, columns - first)
            for top in range(0, max(depth, 1), _DEPTH):
                height = min(_DEPTH, depth - top)
                for k in range(height):
                    offset = (layer * depth + top + k) * columns + first
                    for j in range(0, width, LANES):
                        prefetch(b, offset + 2 * columns + j)
                        store(packed, j * height + k * LANES, LANES, _load_padded(b, offset + j, width - j))
                for i in range(0, rows, _ROWS):
                    offset = (layer * rows + i) * columns + first
                    for j in range(0, width, LANES):
                        tile = offset + j, columns, min(_ROWS, rows - i), width - j
                        for row in range(_ROWS, 2 * _ROWS):  # the tile below
                            prefetch(out, offset + j + row * columns)
                        _add_tile(a, i * depth + top, depth, packed, j * height, height, out, tile, top > 0)


@helper
def _load_padded(values: Any, offset: int, count: int) -> Any:
    """Load a vector of which only the first `count` values exist. The rest are zero."""
    if count >= LANES:
        return load(values, offset)
    spare = scratch()
    for lane in range(LANES):
        spare[lane] = values[offset + lane] if lane < count else 0.0
    return load(spare, 0)


@helper
def _add_tile(
    a: Any, start: int, depth: int, packed: Any, strip: int, height: int, out: Any, tile: Any, adds: bool
) -> None:
    """Compute a tile of six rows and eight columns of the product, in registers. With `adds`, add it to `out`."""
    offset, stride, rows, count = tile
    # Rows past the end repeat the last, and give the same sums.
    r1 = min(1, rows - 1)
    r2 = min(2, rows - 1)
    r3 = min(3, rows - 1)
    r4 = min(4, rows - 1)
    r5 = rows - 1
    s0 = s1 = s2 = s3 = s4 = s5 = filled(0.0)
    if adds:
        s0 = _load_padded(out, offset, count)
        s1 = _load_padded(out, offset + r1 * stride, count)
        s2 = _load_padded(out, offset + r2 * stride, count)
        s3 = _load_padded(out, offset + r3 * stride, count)
        s4 = _load_padded(out, offset + r4 * stride, count)
        s5 = _load_padded(out, offset + r5 * stride, count)
    for k in range(height):
        b = load(packed, strip + k * LANES)
        i = start + k
        s0 = fma(a[i], b, s0)
        s1 = fma(a[i + r1 * depth], b, s1)
        s2 = fma(a[i + r2 * depth], b, s2)
        s3 = fma(a[i + r3 * depth], b, s3)
        s4 = fma(a[i + r4 * depth], b, s4)
        s5 = fma(a[i + r5 * depth], b, s5)
    store(out, offset, count, s0)
    store(out, offset + r1 * stride, count, s1)
    store(out, offset + r2 * stride, count, s2)
    store(out, offset + r3 * stride, count, s3)
    store(out, offset + r4 * stride, count, s4)
    store(out, offset + r5 * stride, count, s5)


@kernel
def _multiply_mirrored(left: Array, stack: Array, outs: Array, memory: Array) -> None:
    """Tiles of three rows and their mirror images. The last vector of a row overlaps the one before it."""
    rows = len(left)
    layers, depth, columns = stack.shape
    a = address(left)
    b = address(stack)
    out = address(outs)
    packed = address(memory)
    half = depth // 2
    middle = (rows - 1) // 2
    for layer in range(layers):
        for first in range(0, columns, _COLUMNS):
            width = min(_COLUMNS, columns - first)
            for k in range(depth):
                offset = (layer * depth + k) * columns + first
                for j in range(0, width, LANES):
                    prefetch(b, offset + 2 * columns + j)
                    store(packed, j * depth + k * LANES, LANES, load(b, offset + min(j, width - LANES)))
            for r0 in range(0, middle + 1, 3):
                r1 = min(r0 + 1, middle)
                r2 = min(r0 + 2, middle)
                for j in range(0, width, LANES):
                    # The sums over the even columns, and over the odd ones, for the rows r0, r1 and r2.
                    e0 = e1 = e2 = o0 = o1 = o2 = filled(0.0)
                    for k in range(half):
                        v = load(packed, j * depth + k * LANES)
                        e0 = fma(a[r0 * depth + k], v, e0)
                        e1 = fma(a[r1 * depth + k], v, e1)
                        e2 = fma(a[r2 * depth + k], v, e2)
                        v = load(packed, j * depth + (half + k) * LANES)
                        o0 = fma(a[r0 * depth + half + k], v, o0)
                        o1 = fma(a[r1 * depth + half + k], v, o1)
                        o2 = fma(a[r2 * depth + half + k], v, o2)
                    top = layer * rows * columns + first + min(j, width - LANES)
                    bottom = top + (rows - 1) * columns
                    _store_mirrored(out, top + r0 * columns, bottom - r0 * columns, e0, o0, 3 * columns)
                    _store_mirrored(out, top + r1 * columns, bottom - r1 * columns, e1, o1, 3 * columns)
                    _store_mirrored(out, top + r2 * columns, bottom - r2 * columns, e2, o2, 3 * columns)


@helper
def _store_mirrored(out: Any, offset: int, image: int, even: Any, odd: Any, ahead: int) -> None:
    prefetch(out, offset + ahead)
    prefetch(out, image - ahead)
    store(out, image, LANES, even - odd)
    store(out, offset, LANES, even + odd)
