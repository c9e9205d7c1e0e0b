"""An ensemble as the matrix Ĉ = Σ w (x − m)(x − m)ᵀ / divisor, of which each product is one pass.

The weights w are 1 unless the members have some, and the divisor is Σw − Σw²/Σw, which is then n − 1. A gap counts as
its node's mean, and the node is scaled so that its variance is that of the values which it has.
"""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.machine import require_memory
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.reductions.moments import Moments, ratio
from ensemble.reductions.reducer import PILOT, States
from ensemble.reductions.sample_covariance.covariance_products import MULTIPLY_COST, Taper
from ensemble.reductions.sample_covariance.passes import (
    Centre,
    GapsFoundError,
    Pass,
    Rows,
    check_no_gaps,
    deviations_of,
    weights_in,
)

log = logging.getLogger("ensemble")

# The first realizations give the centre, and a start for eigenvectors. Those that are read hold at most so many values.
_PILOT_VALUES = 2**23
# Nominal nanoseconds to subtract the centre from one value, and to add it to a mean where there may be gaps.
_CENTRING_COST = 1.0
_MEAN_COST = 8.0

# Carries out a pass over a range of the realizations. It returns the sums, and any rows of numbers.
RunPass = Callable[[Rows, Pass, int, int], tuple[States, list[Array]]]
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class _Means(Pass):
    label = "realizations averaged"

    weights: Array | None
    size: int

    @property
    def task_state_bytes(self) -> int:
        return 32 * self.size

    @property
    def nanoseconds_each(self) -> float:
        return _MEAN_COST

    def over(self, rows: Rows, blocks: Iterator[tuple[int, int]]) -> tuple[States, list[Array]]:
        states: States = ()
        for first, last in blocks:
            of_members = weights_in(self.weights, slice(first, last))
            for piece, values in rows.pieces(first, last):
                is_present = np.isfinite(values)
                weights = is_present * of_members[piece, None]
                added = Moments.of(values, weights), (weights**2).sum(axis=0), is_present.sum(axis=0)
                states = self.merge(states, added) if states else added
        return states, []


@dataclass(frozen=True, eq=False)
class _Products(Pass):
    """Σ w d (dᵀv) for each vector v, and Σ w d, where d are the deviations. Each realization gives its dᵀv too."""

    label = "realizations multiplied"

    centre: Centre
    weights: Array | None
    vectors: AnyArray  # in the precision of the products
    taper: Taper | None
    keeps_scores: bool
    square_weights: AnyArray | None  # with these, the sum of each realization's squares follows its scores

    @property
    def task_state_bytes(self) -> int:
        return 16 * (self.vectors.size + len(self.centre.values))

    @property
    def nanoseconds_each(self) -> float:
        count = len(self.vectors)
        return _CENTRING_COST + (self.taper.nanoseconds_each(count) if self.taper else 2 * MULTIPLY_COST * count)

    def over(self, rows: Rows, blocks: Iterator[tuple[int, int]]) -> tuple[States, list[Array]]:
        dtype = self.vectors.dtype
        sums = np.zeros((len(self.vectors) + 1, rows.size), dtype)
        added = np.empty_like(sums)
        outputs = []
        for members, deviations in deviations_of(rows, self.centre, blocks, dtype):
            weights = weights_in(self.weights, members)
            scores = deviations @ self.vectors.T
            if self.taper:
                added[:-1] = self.taper.times_products(deviations, weights, self.vectors)
                added[-1] = weights @ deviations
            else:
                factors = np.column_stack([scores * weights[:, None], weights]).astype(dtype)
                np.matmul(factors.T, deviations, out=added)
            check_no_gaps(self.centre, added[-1])
            sums += added
            if self.square_weights is not None:
                squares = [
                    np.square(deviations[part], dtype=float) @ self.square_weights for part in _slabs(deviations)
                ]
                scores = np.column_stack([scores, np.concatenate(squares)])
            if self.keeps_scores:
                outputs.append(scores.astype(float))
        return (sums,), outputs


def _slabs(rows: AnyArray) -> Iterator[slice]:
    return slabs(rows.shape, 2**16)


@dataclass(frozen=True, eq=False)
class _QuadraticForms(Pass):
    """For each realization and vector, uᵀ T u, where u is the vector times a power of the deviations."""

    label = "realizations measured"

    centre: Centre
    vectors: Array
    power: int
    taper: Taper | None

    @property
    def task_state_bytes(self) -> int:
        return 0

    @property
    def nanoseconds_each(self) -> float:
        return _CENTRING_COST + len(self.vectors) * (self.taper.nanoseconds_each(1) if self.taper else MULTIPLY_COST)

    def over(self, rows: Rows, blocks: Iterator[tuple[int, int]]) -> tuple[States, list[Array]]:
        outputs = []
        for _, deviations in deviations_of(rows, self.centre, blocks):
            deviations **= self.power
            if self.taper:
                weighted = (deviations * vector for vector in self.vectors)
                outputs.append(np.column_stack([np.einsum("ij,ij->i", u, self.taper.times(u)) for u in weighted]))
            else:
                outputs.append((deviations @ self.vectors.T) ** 2)
        return (0,), outputs


@dataclass(frozen=True, eq=False)
class Products:
    """What one pass gives for some vectors."""

    images: Array
    scores: Array  # a row for each vector, with its product with each realization's anomaly, if they were kept
    trace: float  # NaN unless it was asked for


def divisor_of(total: Any, squares: Any) -> Array:
    """From the sum of the weights and that of their squares."""
    return np.asarray(total - ratio(squares, total, 0.0))


class Sample:
    """`weights` are those of the members, and `node_weights` count in eigenvectors and norms."""

    def __init__(
        self,
        rows: Rows,
        run_pass: RunPass,
        scramblings: int = 0,
        weights: Array | None = None,
        node_weights: Array | None = None,
        taper: Taper | None = None,
    ) -> None:
        if (rows.count if weights is None else np.count_nonzero(weights)) < 2:
            subject = f"has {rows.count}" if weights is None else "has weights above zero for fewer than 2"
            raise InputError(f"{subject} of the 2 realizations that a covariance needs. Give more.", "the ensemble")
        self.rows = rows
        self.count = rows.count
        self.size = rows.size
        self.scramblings = scramblings
        self.weights = None if weights is None else weights / weights.mean()
        self.node_weights = node_weights
        self.taper = taper
        self.missing_share = 0.0  # of the values at the nodes that exist
        self.gap_scale: Array | None = None
        self._run_pass = run_pass
        self._has_seen_all = False
        self._mean: Array | None = None  # any product with all members finds it

    def run(self, summing: Pass, start: int = 0, stop: int | None = None) -> tuple[States, list[Array]]:
        return self._run_pass(self.rows, summing, start, self.count if stop is None else stop)

    def with_taper(self, taper: Taper | None) -> "Sample":
        other = copy(self)
        other.taper = taper
        return other

    def first_rows(self, most: int) -> Array:
        """As many as are cheap to hold."""
        count = max(2, min(most, self.count, _PILOT_VALUES // self.size))
        require_memory(24 * count * self.size, "a few whole realizations", "Select a window")
        values = np.empty((count, self.size))
        for piece, read in self.rows.pieces(0, count):
            values[piece] = read
        return values

    @cached_property
    def centre(self) -> Centre:
        values = self.first_rows(PILOT)
        is_present = np.isfinite(values)
        exists = is_present[0]
        if not exists.any() or (is_present != exists).any() or (self.weights is not None and not self.weights.all()):
            return self._exact_centre()
        # The mean of equal numbers may differ from them by rounding, which would give an observed node a variance.
        first = np.where(exists, values[0], 0.0)
        return Centre(first + np.where(exists, values - first, 0.0).mean(axis=0), None if exists.all() else ~exists)

    def _exact_centre(self) -> Centre:
        (moments, squared_weights, counts), _ = self.run(_Means(self.weights, self.size))
        self._has_seen_all = True
        exists = counts > 0
        if not exists.any():
            raise InputError("has no values: all are NaN, or out of its valid range. Check the variable.", "the data")
        self.missing_share = 1 - counts.sum() / (self.count * exists.sum())
        if self.missing_share:
            divisors = np.where(counts > 1, divisor_of(moments.weight, squared_weights), 0.0)
            self.gap_scale = np.sqrt(ratio(self.divisor(), divisors, 0.0))
        return Centre(moments.mean, None if exists.all() else ~exists, has_gaps=self.missing_share > 0)

    def find_gaps(self) -> None:
        """Look at all realizations for what is missing, and not only at the first."""
        if not self._has_seen_all:
            self.centre = self._exact_centre()

    def allowing_gaps(self, compute: Callable[[], Result]) -> Result:
        """Compute again from the start if the first realizations have misled on what is missing."""
        try:
            return compute()
        except GapsFoundError:
            self.find_gaps()
        try:
            return compute()
        except GapsFoundError:
            raise InputError("has values whose products overflow. Use other units.", "the data") from None

    def warn_of_gaps(self) -> dict[str, Any]:
        """For results that rest on products. It returns the attributes that say so."""
        if not self.missing_share:
            return {}
        note = (
            f"{100 * self.missing_share:.2g} % of the values are missing, in some realizations only. They count as "
            "their node's mean. Each variance is kept, but covariances shrink by about that share, or not at all "
            "between nodes with the same gaps."
        )
        log.warning("%s", note)
        return {"missing_share": float(self.missing_share), "gaps_note": note}

    @property
    def exists(self) -> AnyArray:
        """The values of a realization that have a covariance."""
        exists = np.ones(self.size, bool) if self.centre.missing is None else ~self.centre.missing
        return exists if self.gap_scale is None else exists & (self.gap_scale > 0)

    @property
    def roots(self) -> Array:
        """Of the nodes' weights, with zero where there is no covariance."""
        weights = np.where(self.exists, 1.0 if self.node_weights is None else self.node_weights, 0.0)
        if np.isnan(weights).any() or not weights.any():
            raise InputError("is NaN at nodes that have values, or zero at all of them. Give each a weight.", "weights")
        return np.sqrt(weights)

    def member_weights(self) -> Array:
        return weights_in(self.weights, slice(0, self.count))

    def divisor(self, weights: Array | None = None) -> float:
        weights = self.member_weights() if weights is None else weights
        return float(divisor_of(weights.sum(), weights @ weights))

    def scaled(self, roots: Array | None = None) -> Array:
        """What the deviations are multiplied by, given the roots of the nodes' weights."""
        scale = self.exists.astype(float) if roots is None else roots
        return scale if self.gap_scale is None else scale * self.gap_scale

    def times(
        self,
        vectors: Array,
        roots: Array | None = None,
        weights: Array | None = None,
        *,
        keeps_scores: bool = False,
        with_trace: bool = False,
        spread: float | None = None,
    ) -> Products:
        """R Ĉ R v, where R holds the `roots`. `weights` replace those of the members, and zeros leave members out.

        With the `spread` of the values, the products are taken in single precision, which is twice as fast.
        """
        scale = self.scaled(roots)
        weights = self.weights if weights is None else weights
        of_members = weights_in(weights, slice(0, self.count))
        chosen = np.flatnonzero(of_members)
        members = slice(0, self.count) if keeps_scores else slice(int(chosen[0]), int(chosen[-1]) + 1)
        unit = 1.0 if spread is None else spread * float(scale.max())  # it keeps the products within range
        scaled = vectors * (scale / unit)
        summing = _Products(
            self.centre,
            weights,
            scaled if spread is None else scaled.astype(np.float32),
            self.taper,
            keeps_scores,
            scale**2 if with_trace else None,
        )
        (sums,), outputs = self.run(summing, members.start, members.stop)
        total = of_members.sum()
        divisor = self.divisor(of_members)
        offset = sums[-1].astype(float) / total
        images = sums[:-1].astype(float, copy=False)
        if self.taper:
            images -= self.taper.times_products(offset[None], np.array([total]), scaled)
        else:
            for image, share in zip(images, total * (scaled @ offset), strict=True):
                image -= share * offset
        images *= scale * (unit / divisor)
        scores = np.empty((len(vectors), 0))
        trace = np.nan
        if keeps_scores:
            of_rows = np.vstack(outputs).T
            scores = unit * (of_rows[: len(vectors)] - (scaled @ offset)[:, None])
            if with_trace:
                trace = (of_rows[-1] @ of_members - total * np.sum((scale * offset) ** 2)) / divisor
        if weights is self.weights:
            self._mean = self.centre.values + offset
        return Products(images, scores, float(trace))

    def _quadratic_forms(self, vectors: Array, power: int, taper: Taper | None) -> Array:
        if self._mean is None:
            self.times(np.zeros((1, self.size)))
        assert self._mean is not None
        centre = Centre(self._mean, self.centre.missing, self.centre.has_gaps)
        return np.vstack(self.run(_QuadraticForms(centre, vectors, power, taper))[1])

    def tapered_forms(self, vectors: Array, roots: Array) -> Array:
        """For each realization, its own term of vᵀ R Ĉ R v."""
        return self._quadratic_forms(vectors * self.scaled(roots), 1, self.taper)

    def fourth_powers(self, roots: Array) -> Array:
        """For each realization, the squared Frobenius norm of its own term of R Ĉ R."""
        return self._quadratic_forms(self.scaled(roots)[None] ** 2, 2, self.taper and self.taper.squared)[:, 0]
