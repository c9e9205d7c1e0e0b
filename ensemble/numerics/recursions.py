"""The first-order autoregressive filter f[i] = a f[i-1] + b w[i] along one axis of an array, and its transpose.

`recursion` has one row (a, b) for each node. Its last row also serves all later nodes.
"""

import numpy as np

from ensemble.numerics.arrays import Array
from ensemble.numerics.jit import kernel


def recurse(values: Array, recursion: Array, start: int, stop: int) -> None:
    """Filter `values[:, start:stop]` in place along the middle of its three axes."""
    if values.shape[2] == 1:
        _along_rows(values.reshape(values.shape[:2]), recursion, start, stop)
    else:
        _across_rows(values, recursion, start, stop)


@kernel
def _across_rows(values: Array, recursion: Array, start: int, stop: int) -> None:
    for outer in range(values.shape[0]):
        for i in range(start, stop):
            a, b = recursion[min(i, len(recursion) - 1)]
            row = values[outer, i]
            before = values[outer, max(i - 1, 0)]
            if i == 0:
                for k in range(row.size):
                    row[k] *= b
            else:
                for k in range(row.size):
                    row[k] = a * before[k] + b * row[k]


@kernel
def _along_rows(values: Array, recursion: Array, start: int, stop: int) -> None:
    """Four rows at a time, because each step of one row must wait for the step before."""
    rows = values.shape[0]
    last = len(recursion) - 1
    for row in range(0, rows - 3, 4):
        p = values[row]
        q = values[row + 1]
        r = values[row + 2]
        s = values[row + 3]
        # The latest value of each of the four rows.
        f = g = h = k = 0.0
        if start:
            f = p[start - 1]
            g = q[start - 1]
            h = r[start - 1]
            k = s[start - 1]
        for node in range(start, stop):
            # Unsigned, so that no index is checked for wrapping.
            i = np.uint64(node)
            step = np.uint64(min(node, last))
            a = recursion[step, 0]
            b = recursion[step, 1]
            f = a * f + b * p[i]
            g = a * g + b * q[i]
            h = a * h + b * r[i]
            k = a * k + b * s[i]
            p[i] = f
            q[i] = g
            r[i] = h
            s[i] = k
    for row in range(rows - rows % 4, rows):
        p = values[row]
        f = p[start - 1] if start else 0.0
        for node in range(start, stop):
            f = recursion[min(node, last), 0] * f + recursion[min(node, last), 1] * p[node]
            p[node] = f


@kernel
def recurse_transposed(values: Array, recursion: Array) -> None:
    """The transpose of `recurse`, in place."""
    outer, nodes, inner = values.shape
    last = len(recursion) - 1
    carried = np.empty(max(inner, 8))
    # Along the last axis, eight rows go side by side, as each step must wait for the one before.
    for first in range(0, outer, 8 if inner == 1 else 1):
        carried[:] = 0.0
        for i in range(nodes - 1, -1, -1):
            a = recursion[min(i, last), 0]
            b = recursion[min(i, last), 1]
            if inner == 1:
                for k in range(min(8, outer - first)):
                    total = carried[k] + values[first + k, i, 0]
                    values[first + k, i, 0] = b * total
                    carried[k] = a * total
            else:
                row = values[first, i]
                for k in range(inner):
                    total = carried[k] + row[k]
                    row[k] = b * total
                    carried[k] = a * total
