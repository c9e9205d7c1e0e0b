"""ARMA filters along one axis. They start in their stationary state, so no burn-in is needed."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, linalg

from ensemble.core.errors import UnsuitableError
from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import EPSILON, Array
from ensemble.numerics.jit import kernel

# A filter whose impulse response lasts longer than this counts as unstable.
_LONGEST_RESPONSE = 2**20


@dataclass(frozen=True, eq=False)
class Filter(Saveable):
    """f[i] = Σ b[j] w[i - j] - Σ a[k] f[i - k], with a[0] = 1. For n nodes it takes n + len(b) - 1 noise values."""

    b: Array
    a: Array
    # The first len(a) - 1 nodes have no earlier ones to recur on. This matrix makes them directly from the first noise
    # values, with the joint distribution that they would have after an infinite burn-in.
    head: Array

    @classmethod
    def of(cls, b: Array, a: Array, nodes: int) -> Self:
        b = b / a[0]
        a = a / a[0]
        first = min(len(a) - 1, nodes)
        delay = len(b) - 1
        response = np.concatenate([np.zeros(first + delay), impulse_response(b, a), np.zeros(2 * first + delay)])
        # Row i writes node i as a sum over all past noise, the latest first. Later nodes still need the latest `delay`
        # values. A QR decomposition replaces all older ones by `first` new values that have the same effect.
        length = len(response) - 2 * first - delay
        past = np.array([response[delay + 1 + i :][:length] for i in range(first)]).reshape(first, length)
        forgotten = linalg.qr(past[:, delay:].T, mode="r")[0][:first].T if first else np.zeros((0, 0))
        return cls(b, a, np.ascontiguousarray(np.hstack([forgotten, past[:, :delay][:, ::-1]])))

    def __call__(self, values: Array, axis: int, out: Array | None = None) -> Array:
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        nodes = values.shape[axis] - len(self.b) + 1
        out = np.empty((*before, nodes, *after)) if out is None else out
        outer = math.prod(before)
        _run(values.reshape(outer, -1), out.reshape(outer, -1), math.prod(after), self.b, self.a, self.head)
        return out

    def adjoint(self, values: Array, axis: int) -> Array:
        """The transpose of the filter, which runs from the last node to the first."""
        lines = np.moveaxis(values, axis, 0)
        noise = np.zeros((len(lines) + len(self.b) - 1, lines[0].size))
        _run_back(lines.reshape(len(lines), -1).copy(), noise, self.b, self.a, self.head)
        return np.moveaxis(noise.reshape(-1, *lines.shape[1:]), 0, axis)


def filter_cost(taps: int, poles: int) -> float:
    """Nominal nanoseconds for each value."""
    return 0.7 + 0.12 * taps + 0.5 * poles


def impulse_response(b: Array, a: Array) -> Array:
    """The filter's output for a single 1 followed by zeros, up to where it has died out."""
    length = len(b) if len(a) == 1 else 4 * (len(a) + len(b) + 64)
    while length <= _LONGEST_RESPONSE:
        response = np.zeros(length)
        response[: len(b)] = b
        _feed_back(response, a)
        if not np.isfinite(response).all():
            break
        if len(a) == 1 or np.abs(response[-length // 4 :]).max() < 1e-17 * np.abs(response).max():
            return response
        length *= 4
    raise UnsuitableError("finds a filter too close to instability for double precision", "give a lower order, or none")


def autocovariance(b: Array, a: Array, lags: int) -> tuple[Array, float]:
    """The filter's covariance at the lags 0 … lags - 1, and a bound on its rounding relative to the variance."""
    b = b / a[0]
    a = a / a[0]
    response = impulse_response(b, a)
    size = fft.next_fast_len(2 * len(response), real=True)
    values = fft.irfft(np.abs(fft.rfft(response, size)) ** 2, size)[: min(lags, len(response))]
    growth = np.abs(a).sum() * np.abs(impulse_response(np.ones(1), a)).sum()
    return np.pad(values, (0, lags - len(values))), float(EPSILON * (32 + 2 * growth))


@kernel
def _feed_back(values: Array, a: Array) -> None:
    for i in range(values.size):
        for k in range(1, min(i + 1, a.size)):
            values[i] -= a[k] * values[i - k]


@kernel
def _run_back(values: Array, noise: Array, b: Array, a: Array, head: Array) -> None:
    """Each column is one line. It adds to `noise`, and overwrites `values`."""
    for i in range(len(values) - 1, len(head) - 1, -1):
        for j in range(1, a.size):
            for k in range(values.shape[1]):
                values[i - j, k] -= a[j] * values[i, k]
        for j in range(b.size):
            for k in range(values.shape[1]):
                noise[i + b.size - 1 - j, k] += b[j] * values[i, k]
    for i in range(len(head)):
        for m in range(head.shape[1]):
            for k in range(values.shape[1]):
                noise[m, k] += head[i, m] * values[i, k]


@kernel
def _run(noise: Array, out: Array, inner: int, b: Array, a: Array, head: Array) -> None:
    """Each row is a flattened (nodes, inner) array, filtered along its first axis."""
    delay = b.size - 1
    start = len(head) * inner
    for row in range(len(out)):
        source = noise[row]
        target = out[row]
        target[:start] = 0.0
        for i in range(len(head)):
            for m in range(head.shape[1]):
                for k in range(inner):
                    target[i * inner + k] += head[i, m] * source[m * inner + k]
        for first in range(start, target.size, 1024):
            piece = target[first : first + 1024]
            piece[:] = 0.0
            for j in range(b.size):
                shifted = source[first + (delay - j) * inner :]
                weight = b[j]
                for k in range(piece.size):
                    piece[k] += weight * shifted[k]
        if inner == 1:
            for i in range(start, target.size):
                total = target[i]
                for j in range(a.size - 1, 0, -1):
                    total -= a[j] * target[i - j]
                target[i] = total
        else:
            for first in range(start, target.size, inner):
                piece = target[first : first + inner]
                for j in range(a.size - 1, 0, -1):
                    shifted = target[first - j * inner :]
                    weight = a[j]
                    for k in range(inner):
                        piece[k] -= weight * shifted[k]
