"""The covariance matrix that a sample covariance should have: its rows, its diagonal and its products."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.core.costs import BLAS_COST, COVARIANCE_COST
from ensemble.fields.generator import Generator
from ensemble.fields.transpose import times_covariance
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.reductions.sample_covariance.covariance_products import DENSE_NODES, NodeMatrix, Taper
from ensemble.reductions.targets.kriging import KrigingTarget

# Nodes are kriged in pieces of about this many pairs of an observation and a node.
_PAIRS_AT_A_TIME = 2**20
# A product that kriges all nodes anew may take so many nominal nanoseconds.
SLOWEST_PRODUCT = 1e10

Product = Callable[[Array], Array]


class ModelMatrix(ABC):
    """Between the values of a flat realization. At masked nodes it is finite, but means nothing."""

    size: int
    is_gaussian = True

    @property
    def has_products(self) -> bool:
        return True

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """It takes and returns rows."""

    def rows(self, values: AnyArray) -> Array:
        return self.times(1.0 * (values[:, None] == np.arange(self.size)))

    @abstractmethod
    def variances(self) -> Array | None:
        """NaN where one would cost too much."""

    def tapered(self, taper: Taper) -> Product | None:
        """The product with T ∘ C, if there is an affordable one."""
        if self.size > DENSE_NODES:
            return None
        values = np.arange(self.size)
        matrix = self.rows(values) * np.array([taper.row(value, self.size) for value in range(self.size)])
        return lambda vectors: vectors @ matrix


@dataclass(frozen=True, eq=False)
class Structured(ModelMatrix):
    """Σ B ⊗ C, where each B is a small matrix between the variables and times, and C one between the nodes."""

    terms: Sequence[tuple[Array, NodeMatrix]]

    @property
    def nodes(self) -> int:
        return self.terms[0][1].domain.size

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.terms[0][0]) * self.nodes

    @property
    def has_products(self) -> bool:
        return all(matrix.is_affordable for _, matrix in self.terms)

    def times(self, vectors: Array) -> Array:
        layers = vectors.reshape(len(vectors), -1, self.nodes)
        total = np.zeros(layers.shape)
        for shares, matrix in self.terms:
            used = np.flatnonzero(shares.any(axis=0))
            products = matrix.times(layers[:, used].reshape(-1, self.nodes))
            total += shares[:, used] @ products.reshape(len(vectors), len(used), self.nodes)
        return total.reshape(vectors.shape)

    def rows(self, values: AnyArray) -> Array:
        layers, nodes = np.divmod(values, self.nodes)
        total = sum(shares[layers][:, :, None] * matrix.rows(nodes)[:, None] for shares, matrix in self.terms)
        return np.reshape(total, (len(values), self.size))

    def variances(self) -> Array:
        return np.ravel(sum(np.outer(shares.diagonal(), matrix.diagonal()) for shares, matrix in self.terms))

    def tapered(self, taper: Taper) -> Product | None:
        tapered = Structured([(shares, taper.times_model(matrix.covariance)) for shares, matrix in self.terms])
        return tapered.times if tapered.has_products else None


@dataclass(frozen=True, eq=False)
class Corrected(ModelMatrix):
    """The prior's matrix − AᵀA + BᵀB, from the kriging equations. B is for an unknown mean."""

    prior: ModelMatrix

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.prior.size

    @property
    def has_products(self) -> bool:
        return self.prior.has_products

    @abstractmethod
    def _corrections(self) -> Iterator[tuple[slice, Array, Array]]:
        """A and B, in pieces of their columns."""

    def _corrected(self, out: Array, read: Callable[[slice, Array], Array]) -> Array:
        """`read` gives the products of the vectors with those columns of A or of B."""
        readings = [(read(columns, a), read(columns, b)) for columns, a, b in self._corrections()]
        of_a, of_b = (np.sum(parts, axis=0) for parts in zip(*readings, strict=True))
        for columns, a, b in self._corrections():
            out[:, columns] += of_b @ b - of_a @ a
        return out

    def times(self, vectors: Array) -> Array:
        return self._corrected(self.prior.times(vectors), lambda columns, rows: vectors[:, columns] @ rows.T)

    def rows(self, values: AnyArray) -> Array:
        def read(columns: slice, rows: Array) -> Array:
            is_within = (columns.start <= values) & (values < columns.stop)
            return np.asarray(rows.T[np.where(is_within, values - columns.start, 0)] * is_within[:, None])

        return self._corrected(self.prior.rows(values), read)


@dataclass(frozen=True, eq=False)
class Kriged(Corrected):
    targets: Sequence[KrigingTarget]  # of each variable

    @property
    def are_corrections_kept(self) -> bool:
        return all(target.has_covariances for target in self.targets)

    @property
    def is_affordable(self) -> bool:
        count = len(self.targets[0].data.values)
        cost = 2 * self.size * count * (COVARIANCE_COST + BLAS_COST * count / 2)
        return self.are_corrections_kept or cost <= SLOWEST_PRODUCT

    @cached_property
    def _kept(self) -> list[list[Array]]:
        """A covariate, and with it B, may be NaN at masked nodes."""
        return [[target.all_corrections[0], np.nan_to_num(target.all_corrections[1])] for target in self.targets]

    def _corrections(self) -> Iterator[tuple[slice, Array, Array]]:
        nodes = self.size // len(self.targets)
        for number, target in enumerate(self.targets):
            start = number * nodes
            if self.are_corrections_kept:
                yield slice(start, start + nodes), self._kept[number][0], self._kept[number][1]
                continue
            for piece in slabs((nodes, len(target.data.values)), _PAIRS_AT_A_TIME):
                a, b = target.corrections(np.arange(piece.start, piece.stop))
                yield slice(start + piece.start, start + piece.stop), a, np.nan_to_num(b)

    def variances(self) -> Array:
        return np.concatenate([target.variance.ravel() for target in self.targets])


@dataclass(frozen=True, eq=False)
class Sampled(ModelMatrix):
    """B Bᵀ of the generator's own map on level 0, for where the formula has no fast product.

    It is the model's matrix within the stated covariance error. `formula` gives what it can without a product.
    """

    generator: Generator
    variables: Sequence[int]
    formula: ModelMatrix | None
    has_cheap_rows: bool

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.variables) * int(np.prod(self.generator.shape(0)[1:]))

    def times(self, vectors: Array) -> Array:
        shape = self.generator.shape(0)
        out = np.empty(vectors.shape)
        for rows in slabs(vectors.shape, _PAIRS_AT_A_TIME):
            weights = np.zeros((rows.stop - rows.start, *shape))
            weights[:, self.variables] = vectors[rows].reshape(len(weights), -1, *shape[1:])
            out[rows] = times_covariance(self.generator, weights)[:, self.variables].reshape(len(weights), -1)
        return np.nan_to_num(out, copy=False)

    def rows(self, values: AnyArray) -> Array:
        return self.formula.rows(values) if self.formula and self.has_cheap_rows else super().rows(values)

    def variances(self) -> Array | None:
        return self.formula.variances() if self.formula else None
