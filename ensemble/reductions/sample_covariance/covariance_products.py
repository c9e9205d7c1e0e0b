"""Products with a covariance model's matrix on any domain, and with a sample covariance that such a model tapers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ensemble.core.costs import CONVOLUTION_COST, COVARIANCE_COST
from ensemble.core.errors import InputError, within
from ensemble.core.machine import memory_limit
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.fields.variable import as_covariance
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.operators.products import covariance_product, has_fast_product

# Up to this many nodes a model's matrix is kept, which is 128 MB. BLAS beats the FFT only up to the second number.
DENSE_NODES = 4096
_ALWAYS_DENSE = 512
# A product may evaluate so many covariances anew each time, which takes some seconds.
MOST_PAIRS = 4 * 10**8
_PAIRS_AT_A_TIME = 2**20
# A pair of nodes in a sparse matrix takes so many bytes while that is built.
_BYTES_OF_A_PAIR = 120
# Nominal nanoseconds to multiply and add one pair of numbers in a matrix product.
MULTIPLY_COST = 0.04


class Composed(Covariance):
    """A function of the values of some models."""

    function: Callable[..., Any]
    parts: tuple[Covariance, ...]

    def at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(self.function(*(part.at(lags) for part in self.parts)))

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return np.asarray(self.function(*(part.between(first, second) for part in self.parts)))

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    @property
    def is_mirror_symmetric(self) -> bool:
        return all(part.is_mirror_symmetric for part in self.parts)

    @property
    def is_known_between_nodes(self) -> bool:
        return all(part.is_known_between_nodes for part in self.parts)

    def reach(self, level: float, ndim: int) -> Array | None:
        """Only that of a product with a taper of finite range is known."""
        return self.parts[0].reach(level, ndim) if self.has_finite_range else None

    @property
    def has_finite_range(self) -> bool:
        return self.function is np.multiply and self.parts[0].has_finite_range


@dataclass(frozen=True, eq=False)
class NodeMatrix:
    """A model's matrix between all nodes of a domain, masked or not. Nothing is set up before its first use."""

    covariance: Covariance
    domain: Domain

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", self.domain.own_frame())  # the covariance is in that frame already

    @cached_property
    def _is_fast(self) -> bool:
        return self.domain.size > _ALWAYS_DENSE and has_fast_product(self.covariance, self.domain)

    @cached_property
    def _places(self) -> list[Array]:
        return self.covariance.places(self.domain)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker sets up its own, which costs less than to send it."""
        return type(self), (self.covariance, self.domain)

    def rows(self, nodes: AnyArray | slice) -> Array:
        if "_dense" in vars(self):
            return self._dense[nodes]
        return self.covariance.between([axis[nodes, None] for axis in self._places], self._places)

    def diagonal(self) -> Array:
        return np.broadcast_to(self.covariance.between(self._places, self._places), self.domain.size)

    @cached_property
    def _dense(self) -> Array:
        return self.covariance.matrix_at(self._places)

    @cached_property
    def _sparse(self) -> Any:
        """The matrix of a model of finite range, if its pairs fit in memory."""
        from scipy import sparse, spatial

        reach = self.covariance.reach(0.0, self.domain.ndim) if self.covariance.has_finite_range else None
        if reach is None or not np.isfinite(reach).all() or not reach.all():
            return None
        tree = spatial.cKDTree(np.column_stack(self._places) / reach)
        if _BYTES_OF_A_PAIR * tree.count_neighbors(tree, 1.0, p=np.inf) > memory_limit():
            return None
        first, second = tree.query_pairs(1.0, p=np.inf, output_type="ndarray").T
        values = self.covariance.between(*([axis[nodes] for axis in self._places] for nodes in (first, second)))
        upper = sparse.csr_array((values, (first, second)), shape=(self.domain.size,) * 2)
        return upper + upper.T + sparse.diags_array(self.diagonal())

    @cached_property
    def _fast(self) -> Callable[[Array], Array]:
        return covariance_product(self.covariance, self.domain.with_mask(None))

    @property
    def is_affordable(self) -> bool:
        return self._is_fast or self.domain.size**2 <= MOST_PAIRS or self._sparse is not None

    def times(self, vectors: Array) -> Array:
        size = self.domain.size
        if self._is_fast:
            return self._fast(vectors.copy()).reshape(vectors.shape)
        if size <= DENSE_NODES:
            return vectors @ self._dense
        if self._sparse is not None:
            return np.asarray(vectors @ self._sparse)
        out = np.zeros(vectors.shape)
        for nodes in slabs((size, size), _PAIRS_AT_A_TIME):
            out += vectors[:, nodes] @ self.rows(nodes)
        return out

    def is_best_by_strips(self, vectors: int) -> bool:
        """Whether `Taper.times_products` is quicker pair by pair than by a product for each row and vector."""
        size = self.domain.size
        if size > DENSE_NODES:
            return not self._is_fast and self._sparse is None
        return not self._is_fast or MULTIPLY_COST * size < vectors * CONVOLUTION_COST

    def keep_if_small(self) -> None:
        if self.domain.size <= DENSE_NODES:
            self._dense  # noqa: B018


@dataclass(frozen=True, eq=False)
class Taper:
    """A correlation by which each covariance is multiplied. It is the same between any two variables or times."""

    matrix: NodeMatrix

    @classmethod
    def of(cls, taper: Covariance, space: Domain) -> Self:
        try:
            covariance = as_covariance(taper, space).in_frame(space)
        except InputError as error:
            raise InputError(error.problem, error.key.replace("covariance", "taper", 1)) from None
        with within("taper"):
            if not (covariance.is_stationary and taper.has_sill and covariance.largest_variance(space) > 0):
                raise InputError("needs a stationary model with a sill, such as Wendland(length=10).")
            variance = covariance.largest_variance(space)
            return cls(NodeMatrix(covariance if variance == 1 else covariance * (1 / variance), space))

    def check_affordable(self) -> None:
        if not self.matrix.is_affordable:
            raise InputError(
                f"joins too many pairs of these {self.matrix.domain.size:,} nodes for a product. Give a model of "
                "finite range with a shorter length, such as Wendland, or leave it out.",
                "taper",
            )

    def times_model(self, covariance: Covariance) -> NodeMatrix:
        return NodeMatrix(
            Composed(function=np.multiply, parts=(self.matrix.covariance, covariance)), self.matrix.domain
        )

    @cached_property
    def squared(self) -> "Taper":
        return Taper(self.times_model(self.matrix.covariance))

    def row(self, value: int, size: int) -> Array:
        """Between one value of a realization and all `size` of them."""
        nodes = self.matrix.domain.size
        return np.tile(self.matrix.rows(np.array([value % nodes]))[0], size // nodes)

    def times(self, vectors: Array) -> Array:
        nodes = self.matrix.domain.size
        summed = vectors.reshape(len(vectors), -1, nodes).sum(axis=1)
        return np.tile(self.matrix.times(summed), vectors.shape[1] // nodes)

    def nanoseconds_each(self, vectors: int) -> float:
        """For one value of a row in `times_products`."""
        if self.matrix.is_best_by_strips(vectors):
            return self.matrix.domain.size * (MULTIPLY_COST + COVARIANCE_COST / 64)
        return vectors * CONVOLUTION_COST * 4

    def times_products(self, rows: Array, weights: Array, vectors: Array) -> Array:
        """(T ∘ Σ w x xᵀ) v for each of the vectors, where the x are the rows. That is Σ w x ∘ T (x ∘ v)."""
        out = np.zeros(vectors.shape)
        size = vectors.shape[1]
        if not self.matrix.is_best_by_strips(len(vectors)):
            for row, weight in zip(rows, weights, strict=True):
                if weight:
                    out += (weight * row) * self.times(row * vectors)
            return out
        self.matrix.keep_if_small()
        nodes = self.matrix.domain.size
        for strip in slabs((nodes, size), _PAIRS_AT_A_TIME):
            taper = self.matrix.rows(strip)[:, None]
            for start in range(0, size, nodes):
                columns = slice(start + strip.start, start + strip.stop)
                products = (rows[:, columns].T * weights) @ rows
                products.reshape(len(products), -1, nodes)[:] *= taper
                out[:, columns] = vectors @ products.T
        return out
