"""The truncated Karhunen-Loève expansion, by the Nyström method (Betz, Papaioannou and Straub 2014).

The modes φ solve ∫ C(x, y) φ(y) dy = λ φ(x) over the domain's bounding box. A quadrature rule (see `quadrature`) turns
that into a matrix's eigenvalue problem, and the same equation then gives φ at any place x. Only the leading modes are
computed (see `eigenpairs`): by axis for a separable covariance, and with FFT products for a stationary one on even
nodes. The terms that are left out are the covariance error.

The options follow the description of the PyGRyF library. Its equations 8 and 9 lack the minus sign in their exponents,
which a covariance needs so as not to grow with distance.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.parameters import Count, Positive, for_each_axis, one_of, per_axis, whole
from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.domains.grid import Grid
from ensemble.numerics.arrays import EPSILON, AnyArray, Array, slabs
from ensemble.numerics.products import multiply_axes
from ensemble.operators.dense import factor_error
from ensemble.operators.products import product_between
from ensemble.operators.separable import separated
from ensemble.sampling.dense.stepwise import StepwiseSampler
from ensemble.sampling.dense.whole import DenseSampler
from ensemble.sampling.expansion.eigenpairs import leading_eigenpairs
from ensemble.sampling.expansion.quadrature import RULES, quadrature
from ensemble.sampling.sampler import Method, Problem, Sampler

_MOST_NODES_ON_AN_AXIS = 20_000
# Where the count of terms is not given, it starts here and grows by this factor until it is enough.
_FIRST_TERMS = 32
_TERMS_GROWTH = 3


@dataclass(frozen=True, eq=False)
class Expansion(Saveable):
    """The eigenvalues, and the weights from which Nyström interpolation gives the eigenfunctions at any place.

    It has one part for the whole domain. For a separable covariance it has one part for each array axis, and each
    eigenfunction is a product of one from each part.
    """

    eigenvalues: Array
    total_variance: float  # the integral of the variance, which all eigenvalues would sum to
    # For each part, rows of weights w such that sqrt(λ) φ(x) = Σ w C(x, node) over its quadrature nodes.
    weights: tuple[Array, ...]
    # For each part, which row of its weights each term uses.
    rows: tuple[AnyArray, ...]

    def first(self, count: int) -> "Expansion":
        """The expansion cut to its leading terms."""
        rows = tuple(row[:count] for row in self.rows)
        weights = tuple(part[: row.max() + 1] for part, row in zip(self.weights, rows, strict=True))
        return Expansion(self.eigenvalues[:count], self.total_variance, weights, rows)

    @property
    def choices(self) -> dict[str, Any]:
        retained = float(self.eigenvalues.sum() / self.total_variance)
        return {"terms": len(self.eigenvalues), "retained_variance": round(retained, 9)}


@dataclass(frozen=True, eq=False, repr=False)
class ExpansionSampler(DenseSampler):
    """Its factor has one row for each term: the eigenfunction times the root of its eigenvalue."""

    expansion: Expansion

    @property
    def choices(self) -> dict[str, Any]:
        return self.expansion.choices


@dataclass(frozen=True, eq=False, repr=False)
class SeparableExpansionSampler(StepwiseSampler):
    """For a separable covariance. Its factors hold the 1-d modes of each axis, and each term is a product of those."""

    expansion: Expansion

    @property
    def noise_size(self) -> int:
        return len(self.expansion.eigenvalues)

    @property
    def choices(self) -> dict[str, Any]:
        return self.expansion.choices

    def core(self, noise: Array) -> Array:
        core = np.zeros((len(noise), *self.ranks))
        np.moveaxis(core, 0, -1)[tuple(self.expansion.rows)] = noise.T
        return core

    def adjoint(self, values: Array) -> Array:
        return super().adjoint(values)[:, np.ravel_multi_index(tuple(self.expansion.rows), self.ranks)]


class KarhunenLoeve(Method):
    """Sample by the truncated Karhunen-Loève expansion, with few random inputs: ``method="karhunen-loeve"``.

    A realization is f(x) = Σ √λₖ φₖ(x) wₖ, where λ and φ are the leading eigenvalues and eigenfunctions of the
    covariance over the domain's bounding box, and w is white noise. They are found by the Nyström method (Betz,
    Papaioannou and Straub 2014), and `RandomField.modes` returns them. Truncation loses variance, mostly at small
    scales. Without `terms` or `retained_variance`, terms are added until the tolerance is met.

    Parameters
    ----------
    terms : int, optional
        The number of terms.
    retained_variance : float, optional
        In place of `terms`: the share of the variance to keep, below 1, such as 0.95.
    quadrature : {"trapezoid", "equal", "eole", "gauss-legendre"}, default "trapezoid"
        The rule for the eigenvalue problem's integral. "equal" and "eole" are two names for equal weights.
    nodes : int or sequence of int, optional
        The number of quadrature nodes along each axis. By default, as many as the grid has.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> method = en.methods.KarhunenLoeve(terms=3)
    >>> field = en.RandomField(en.BrownianMotion(), en.Grid(x=np.linspace(0, 1, 101)), method=method)
    >>> print(field.modes().eigenvalue.values.round(3))  # 1 / ((k - 1/2) π)²
    [0.405 0.045 0.016]
    """

    name = "karhunen-loeve"
    passed_over = "is a truncation, to be asked for by name"

    terms: Count | None = None
    retained_variance: Positive | None = None
    quadrature: Annotated[str, PlainValidator(one_of(RULES))] = "trapezoid"
    nodes: Annotated[int | tuple[int, ...], PlainValidator(per_axis(whole(1, _MOST_NODES_ON_AN_AXIS)))] | None = None

    @model_validator(mode="after")
    def _stops_one_way(self) -> Self:
        if self.retained_variance is not None and (self.terms is not None or self.retained_variance >= 1):
            raise InputError(
                f"is {self.retained_variance:g}. Give a share below 1, such as 0.95, and no terms beside it.",
                "retained_variance",
            )
        return self

    @property
    def is_approximate(self) -> bool:
        return self.terms is not None or self.retained_variance is not None

    def least_cost(self, problem: Problem) -> float:
        return float(problem.grid.size)

    def prepare(self, problem: Problem) -> Sampler:
        parts = self._parts(problem)
        available = math.prod(nodes.size for _, _, nodes, _ in parts)
        if (self.terms or 0) > available:
            raise InputError(
                f"is {self.terms:,}, but there are only {available:,} quadrature nodes. "
                "Give fewer terms, or more nodes.",
                "method.terms",
            )
        count = self.terms or _FIRST_TERMS
        while True:
            count = min(count, available)
            expansion = _expand(parts, count)
            if self.retained_variance is not None:
                share = np.cumsum(expansion.eigenvalues) / expansion.total_variance
                if share[-1] >= self.retained_variance or count == available:
                    enough = np.count_nonzero(share < self.retained_variance) + 1
                    return _sampler(problem, parts, expansion.first(int(enough)))
            else:
                sampler = _sampler(problem, parts, expansion)
                if self.terms is not None or sampler.covariance_error <= problem.tolerance:
                    return sampler if self.terms else _shortest(problem, parts, expansion, sampler)
                if count == available or expansion.eigenvalues[-1] == 0:
                    raise UnsuitableError(
                        f"has an error of {sampler.covariance_error:.1e} with all its terms",
                        "give more nodes, or choose terms or retained_variance",
                    )
            count *= _TERMS_GROWTH

    def modes(self, problem: Problem, sampler: Sampler, at: Domain, most: int | None) -> tuple[Array, Array]:
        assert isinstance(sampler, ExpansionSampler | SeparableExpansionSampler)
        expansion = sampler.expansion
        leading = expansion.first(most or len(expansion.eigenvalues))
        return expansion.eigenvalues, self.eigenfunctions(problem, leading, at)

    def eigenfunctions(self, problem: Problem, expansion: Expansion, at: Domain) -> Array:
        """One row for each term, at any nodes. Terms whose eigenvalue is lost in rounding are zero."""
        require_memory(24 * len(expansion.eigenvalues) * at.size, "the eigenfunctions")
        parts = self._parts(problem)
        modes = np.ones((1, 1))
        for place, (covariance, _, nodes, _) in enumerate(parts):
            targets = at
            back = np.arange(at.size)  # which target each node is
            if len(parts) > 1:
                coordinates, back = np.unique(at.positions()[len(parts) - 1 - place], return_inverse=True)
                targets = Grid(x=coordinates)
            values = product_between(covariance, nodes, targets)(expansion.weights[place])
            modes = modes * values[np.ix_(expansion.rows[place], back)]
        return modes / np.sqrt(np.where(expansion.eigenvalues > 0, expansion.eigenvalues, 1))[:, None]

    def _parts(self, problem: Problem) -> list["_Part"]:
        """The eigenvalue problems to solve: one for each axis of a separable covariance, and otherwise just one."""
        counts = None if self.nodes is None else for_each_axis(self.nodes, problem.grid.names, "method.nodes")
        if not problem.grid.axes or problem.covariance.factors(problem.grid.ndim) is None:
            require_memory(64 * (math.prod(counts) if counts else problem.grid.size), "the quadrature rule")
            return [(problem.covariance, problem.grid, *quadrature(problem.grid, self.quadrature, counts))]
        return [
            (covariance, line, *quadrature(line, self.quadrature, counts and (counts[-1 - axis],)))
            for axis, (covariance, line) in enumerate(separated(problem.covariance, problem.grid))
        ]


# A covariance, the nodes to sample, the quadrature nodes and their weights.
_Part = tuple[Covariance, Domain, Domain, Array]


def _expand(parts: list[_Part], count: int) -> Expansion:
    """Solve each part's eigenvalue problem, and keep the `count` largest products of their eigenvalues."""
    eigenvalues = np.ones(1)
    total = 1.0
    weights = []
    rows: list[AnyArray] = []
    for covariance, _, nodes, rule in parts:
        values, vectors = leading_eigenpairs(covariance, nodes, rule, min(count, nodes.size))
        values[values < 16 * EPSILON * values[0]] = 0
        weights.append(vectors * np.sqrt(rule) / np.sqrt(np.where(values > 0, values, np.inf))[:, None])
        total *= float((rule * covariance.between(nodes.positions(), nodes.positions())).sum())
        require_memory(24 * len(eigenvalues) * len(values), f"{count:,} terms", "Use fewer terms")
        products = np.outer(eigenvalues, values).ravel()
        order = np.argsort(-products, kind="stable")[:count]
        eigenvalues = products[order]
        earlier_terms, new_rows = np.divmod(order, len(values))
        rows = [*(row[earlier_terms] for row in rows), new_rows]
    return Expansion(eigenvalues, total, tuple(weights), tuple(rows)).first(count)


def _sampler(problem: Problem, parts: list[_Part], expansion: Expansion) -> Sampler:
    """Evaluate the expansion's modes at the field's nodes, and measure the error of the truncation."""
    modes = []
    for (covariance, grid, nodes, _), weights in zip(parts, expansion.weights, strict=True):
        require_memory(16 * len(weights) * grid.size, f"{len(weights):,} modes", "Use fewer terms or nodes")
        modes.append(product_between(covariance, nodes, grid)(weights))
    shape = problem.grid.shape
    name = KarhunenLoeve.name
    if len(parts) == 1:
        error = factor_error(problem.covariance, problem.grid, modes[0])
        return ExpansionSampler(name, shape, error, modes[0], expansion)
    factors = tuple(np.ascontiguousarray(rows.T) for rows in modes)
    return SeparableExpansionSampler(name, shape, _separable_error(parts, factors, expansion), factors, expansion)


def _separable_error(parts: list[_Part], factors: tuple[Array, ...], expansion: Expansion) -> float:
    """The covariance error. The omitted terms form a valid covariance, so it is largest on the diagonal."""
    kept = np.zeros((1, *(factor.shape[1] for factor in factors)))
    kept[0][tuple(expansion.rows)] = 1
    wanted = [covariance.between(line.positions(), line.positions()) for covariance, line, _, _ in parts]
    error = 0.0
    for slab in slabs([len(factor) for factor in factors], 2**22):
        sampled = multiply_axes([factors[0][slab] ** 2, *(factor**2 for factor in factors[1:])], kept)[0]
        error = max(error, np.abs(reduce(np.multiply.outer, [wanted[0][slab], *wanted[1:]]) - sampled).max())
    return float(error / math.prod(variance.max() for variance in wanted) + (256 + sum(kept.shape)) * EPSILON)


def _shortest(problem: Problem, parts: list[_Part], expansion: Expansion, sampler: Sampler) -> Sampler:
    """Bisect for the fewest terms that meet the tolerance, to within a few percent."""
    too_few = 0
    enough = len(expansion.eigenvalues)
    while enough - too_few > max(1, enough // 32):
        count = (too_few + enough) // 2
        shorter = _sampler(problem, parts, expansion.first(count))
        if shorter.covariance_error <= problem.tolerance:
            enough = count
            sampler = shorter
        else:
            too_few = count
    return sampler
