"""The covariance and the correlation of every node with some numbers of each realization, in one pass.

The pass sums the powers dᵃ yᵇ of the node's deviation and of the number. The standard errors are those of the means of
u v and of u v − r (u² + v²) / 2, for the standardized u and v, so they assume no law. Each pair counts the
realizations that have both values.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import CACHED_VALUES, AnyArray, Array, slabs, spans
from ensemble.reductions.moments import ratio
from ensemble.reductions.reducer import States
from ensemble.reductions.sample_covariance.covariance_products import MULTIPLY_COST
from ensemble.reductions.sample_covariance.passes import Centre, Pass, Rows, check_no_gaps, weights_in
from ensemble.reductions.sample_covariance.sample import Sample, divisor_of
from ensemble.reductions.scramblings import standard_error_of

# The sums of one pass hold about this many values. More numbers take more passes.
_SUMMED_VALUES = 2**24
_ROWS_FOR_EACH_NUMBER = 8
# Nominal nanoseconds for the powers of one value.
_POWERS_COST = 3.0
# A spread below this share of the values is rounding, as at an observed node, and has no correlation.
_ROUNDING = 1e-14


class Term(NamedTuple):
    """Σ w dᵃ yᵇ over one group of the realizations, or with w² over all of them."""

    group: int  # a scrambling, or `SQUARED`
    a: int
    b: int


SQUARED = -1
Sums = dict[Term, Array]


class Maps(NamedTuple):
    covariance: Array
    covariance_stderr: Array
    correlation: Array
    correlation_stderr: Array
    pairs: Array  # the number of realizations that have both values, or the effective one under weights


def _terms(scramblings: int, has_weights: bool) -> list[Term]:
    """In the order of the power a."""
    orders = dict.fromkeys(range(scramblings), 2) | {SQUARED: 0} if scramblings else {SQUARED: 4}
    if has_weights and not scramblings:
        orders[0] = 2
    return [Term(group, a, b) for a in range(5) for group, order in orders.items() for b in range(order - a + 1)]


@dataclass(frozen=True, eq=False)
class _Powers(Pass):
    """The numbers y are `given`, or are the deviations at some `nodes`. With neither, a row's halves are d and y."""

    label = "realizations correlated"

    centre: Centre
    weights: Array | None
    scramblings: int
    given: Array | None = None  # a row for each realization, about its mean
    nodes: AnyArray | None = None

    @property
    def terms(self) -> list[Term]:
        return _terms(self.scramblings, self.weights is not None)

    @property
    def shape(self) -> tuple[int, int]:
        """Of each sum."""
        size = len(self.centre.values)
        if self.given is not None:
            return self.given.shape[1], size
        return (1, size // 2) if self.nodes is None else (len(self.nodes), size)

    @property
    def task_state_bytes(self) -> int:
        return 8 * len(self.terms) * math.prod(self.shape)

    @property
    def nanoseconds_each(self) -> float:
        return _POWERS_COST + 4 * MULTIPLY_COST * len(self.terms) * self.shape[0]

    def over(self, rows: Rows, blocks: Iterator[tuple[int, int]]) -> tuple[States, list[Array]]:
        sums = np.zeros((len(self.terms), *self.shape))
        # With few sums, what is read is added while it is in cache, and is never copied.
        if rows.block >= _ROWS_FOR_EACH_NUMBER * self.shape[0]:
            blocks = (ends for block in blocks for ends in spans(*block, rows.block))
        for first, last in blocks:
            values = _whole_block(rows, first, last)
            members = slice(first, last)
            if self.given is not None:
                self._add(sums, values, members, self.given[members])
            elif self.nodes is not None:
                self._add(sums, values, members, values[:, self.nodes] - self.centre.values[self.nodes])
            else:
                self._add_pairs(sums, values, members)
        check_no_gaps(self.centre, sums)
        return (sums,), []

    def _group_weights(self, members: slice) -> dict[int, Array]:
        weights = weights_in(self.weights, members)
        groups = np.arange(members.start, members.stop) % max(1, self.scramblings)
        return {group: weights * (groups == group) for group in range(max(1, self.scramblings))} | {SQUARED: weights**2}

    def _deviations(self, values: AnyArray, nodes: slice) -> tuple[Array, AnyArray | None]:
        """With zero at gaps, and where they are not."""
        missing = self.centre.missing
        part = Centre(self.centre.values[nodes], None if missing is None else missing[nodes])
        deviations = np.empty((len(values), nodes.stop - nodes.start))
        part.subtract(values[:, nodes], deviations)
        if not self.centre.has_gaps:
            return deviations, None
        is_present = np.isfinite(deviations)
        return np.where(is_present, deviations, 0.0), is_present

    def _add(self, sums: Array, values: AnyArray, members: slice, numbers: Array) -> None:
        is_known = np.isfinite(numbers)
        numbers = np.where(is_known, numbers, 0.0)
        weights = self._group_weights(members)
        terms = self.terms
        factors = np.concatenate([weights[term.group] * (is_known * numbers**term.b).T for term in terms])
        sums = sums.reshape(len(factors), -1)
        ends = numbers.shape[1] * np.searchsorted([term.a for term in terms], range(terms[-1].a + 2))
        if not self.centre.has_gaps:
            sums[: ends[1]] += factors[: ends[1]].sum(axis=1)[:, None]
        for nodes in slabs(values.shape[::-1], CACHED_VALUES):
            deviations, is_present = self._deviations(values, nodes)
            if is_present is not None:
                sums[: ends[1], nodes] += factors[: ends[1]] @ is_present.astype(float)
            power = deviations
            for a in range(1, len(ends) - 1):
                if a > 1:
                    power = power * deviations
                sums[ends[a] : ends[a + 1], nodes] += factors[ends[a] : ends[a + 1]] @ power

    def _add_pairs(self, sums: Array, values: AnyArray, members: slice) -> None:
        size = self.shape[1]
        weights = self._group_weights(members)
        terms = self.terms
        for nodes in slabs((size, len(values)), CACHED_VALUES // 4):
            ones, has_one = self._deviations(values, nodes)
            others, has_other = self._deviations(values, slice(size + nodes.start, size + nodes.stop))
            left = [np.ones_like(ones) if has_one is None or has_other is None else 1.0 * (has_one & has_other)]
            right = [np.ones_like(others)]
            for _ in range(terms[-1].a):
                left.append(left[-1] * ones)
                right.append(right[-1] * others)
            for number, term in enumerate(terms):
                sums[number, 0, nodes] += weights[term.group] @ (left[term.a] * right[term.b])


def _whole_block(rows: Rows, first: int, last: int) -> AnyArray:
    pieces = [values for _, values in rows.pieces(first, last)]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _about(sums: Sums, group: int, a: int, b: int, means: tuple[Array, Array]) -> Array:
    """That sum about the means, by the binomial theorem."""
    total = np.zeros_like(means[0])
    for i in range(a + 1):
        for j in range(b + 1):
            factor = math.comb(a, i) * math.comb(b, j) * (-1) ** (a - i + b - j)
            total += factor * means[0] ** (a - i) * means[1] ** (b - j) * sums[Term(group, i, j)]
    return total


def _finish(sums: Sums, scramblings: int, sizes: tuple[Array, Array]) -> Maps:
    """`sizes` are those of the two centres, against which a spread may be rounding."""
    groups = sorted({term.group for term in sums} - {SQUARED}) or [SQUARED]
    total = np.asarray(sum(sums[Term(group, 0, 0)] for group in groups))
    means = (
        ratio(sum(sums[Term(group, 1, 0)] for group in groups), total),
        ratio(sum(sums[Term(group, 0, 1)] for group in groups), total),
    )
    uu, uv, vv = (np.array([_about(sums, group, 2 - b, b, means) for group in groups]) for b in range(3))
    squared_weights = sums[Term(SQUARED, 0, 0)]
    divisor = divisor_of(total, squared_weights)
    bessel = ratio(total, np.where(divisor > _ROUNDING * total, divisor, 0.0))
    product = ratio(uv.sum(axis=0), total)
    variances = [ratio(squares.sum(axis=0), total) for squares in (uu, vv)]
    first, second = (
        np.where(variance > (_ROUNDING * size) ** 2 + _ROUNDING * mean**2, variance, np.nan)
        for variance, size, mean in zip(variances, sizes, means, strict=True)
    )
    spreads = np.sqrt(first) * np.sqrt(second)
    r = np.clip(product / spreads, -1, 1) * np.sign(bessel)
    if scramblings:
        counts = np.array([sums[Term(group, 0, 0)] for group in groups])
        error = standard_error_of(uv, counts)
        correlation_error = standard_error_of(uv / spreads - r / 2 * (uu / first + vv / second), counts)
    else:
        m40, m31, m22, m13, m04 = (_about(sums, SQUARED, 4 - b, b, means) for b in range(5))
        squares = m22 - 2 * product * _about(sums, SQUARED, 1, 1, means) + product**2 * squared_weights
        of_correlation = (1 + r**2 / 2) * m22 / spreads**2 - r * (m31 / first + m13 / second) / spreads
        of_correlation += r**2 / 4 * (m40 / first**2 + m04 / second**2)
        error = ratio(np.sqrt(bessel * np.maximum(squares, 0)), total)
        correlation_error = ratio(np.sqrt(bessel * np.maximum(of_correlation, 0)), total)
    return Maps(bessel * product, bessel * error, r, bessel * correlation_error, ratio(total**2, squared_weights, 0.0))


def _maps(sample: Sample, powers: _Powers, other_centres: Array) -> Maps:
    """`other_centres` broadcasts to the shape of a sum."""
    (totals,), _ = sample.run(powers)
    count, size = powers.shape
    maps = np.empty((len(Maps._fields), count, size))
    others = np.broadcast_to(np.abs(other_centres), (count, size))
    for nodes in slabs((size, count), CACHED_VALUES // 4):
        sums = dict(zip(powers.terms, totals[:, :, nodes], strict=True))
        sizes = np.abs(sample.centre.values[nodes]), others[:, nodes]
        maps[:, :, nodes] = np.array(_finish(sums, sample.scramblings, sizes))
    if sample.centre.missing is not None:
        missing = sample.centre.missing.reshape(-1, size).any(axis=0)
        maps[:-1, :, missing] = np.nan
        maps[-1, :, missing] = 0
    return Maps(*maps)


def _columns(sample: Sample, count: int) -> Iterator[slice]:
    """Those that each pass takes."""
    each = len(_terms(sample.scramblings, sample.weights is not None)) * sample.size
    way_out = "Select fewer values of each realization"
    require_memory(8 * (2 * len(Maps._fields) * count * sample.size + 6 * each), "the maps", way_out, "the result")
    return (slice(*ends) for ends in spans(0, count, max(1, _SUMMED_VALUES // each)))


def joined(parts: list[Maps]) -> Maps:
    return Maps(*map(np.concatenate, zip(*parts, strict=True)))


def with_nodes(sample: Sample, nodes: AnyArray) -> Maps:
    """A row for each of these values of a realization."""
    parts = []
    for columns in _columns(sample, len(nodes)):
        powers = _Powers(sample.centre, sample.weights, sample.scramblings, nodes=nodes[columns])
        parts.append(_maps(sample, powers, sample.centre.values[nodes[columns], None]))
    maps = joined(parts)
    if sample.taper:
        taper = np.array([sample.taper.row(node, sample.size) for node in nodes])
        errors = np.abs(taper) * maps.covariance_stderr, np.abs(taper) * maps.correlation_stderr
        return Maps(taper * maps.covariance, errors[0], taper * maps.correlation, errors[1], maps.pairs)
    return maps


def with_numbers(sample: Sample, numbers: Array) -> Maps:
    """A row for each column of the numbers, which may be NaN."""
    is_known = np.isfinite(numbers)
    first = np.nan_to_num(numbers[is_known.argmax(axis=0), np.arange(numbers.shape[1])], posinf=0.0, neginf=0.0)
    centres = first + ratio(np.where(is_known, numbers - first, 0.0).sum(axis=0), is_known.sum(axis=0), 0.0)
    parts = []
    for columns in _columns(sample, numbers.shape[1]):
        given = numbers[:, columns] - centres[columns]
        powers = _Powers(sample.centre, sample.weights, sample.scramblings, given)
        parts.append(_maps(sample, powers, centres[columns, None]))
    return joined(parts)


def between_halves(sample: Sample) -> Maps:
    """One row, for each value in the first half of a realization with the same in the second half."""
    powers = _Powers(sample.centre, sample.weights, sample.scramblings)
    return _maps(sample, powers, sample.centre.values[sample.size // 2 :])
