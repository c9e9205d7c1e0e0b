"""The model's cross-covariances, and the covariances that cokriging needs.

After a logarithm or normal scores, a cross-covariance has a target only without observations and for constant means.
The nodes must be an even grid, or be paired in bins of distance.
"""

import math
from collections.abc import Sequence

import numpy as np

from ensemble.covariances.coregionalization import Coregionalization, Stacked
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.operators.dense import cross_covariance
from ensemble.reductions.lags.bins import PairBins
from ensemble.reductions.lags.lines import Lags
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Batch
from ensemble.reductions.targets.kriging import KrigingTarget
from ensemble.reductions.targets.target import CovarianceTarget, Target
from ensemble.reductions.targets.transformed import TransformedTarget
from ensemble.transforms.point_maps import Exponentiation, Interpolation

# The series converges slowly only for a steep transform at a correlation near one.
_HERMITE_TERMS = 200
# The coefficients of a table are integrated over so many standard deviations on each side, at so many points.
_WIDEST_SCORE = 10
_SCORES = 20_001


def cross_products(directions: Sequence[Lags], first: Batch, second: Batch) -> Array:
    """For each row, the mean of (a(s) b(t) + a(t) b(s)) / 2 over the pairs of nodes (s, t) at each lag.

    The directions follow one another.
    """
    # (a + b)(a' + b') − a a' − b b' = a b' + a' b. Making b as large as a keeps the rounding small.
    squares = [batch.products(directions[0])[:, 0].sum() for batch in (first, second)]
    size = math.sqrt(ratio(squares[0], squares[1], 1.0)) or 1.0
    both = size * second.deviations
    both += first.deviations
    return np.hstack(
        [
            ratio(lags.products(both) - first.products(lags) - size**2 * second.products(lags), 2 * size * lags.pairs)
            for lags in directions
        ]
    )


class VariablePrior(CovarianceTarget):
    """One variable without the observations, which may be of any variable."""

    def __init__(self, stacked: Stacked, index: int, grid: Domain, mean: Array | None, error: float) -> None:
        super().__init__(stacked.joint.of_variable(index), grid, mean, error)
        self.stacked = stacked
        self.index = index
        # All variables share their bins of distance.
        scalings = (CovarianceTarget(structure, grid, None).scaling for structure in stacked.joint.structures)
        self.scaling = next((scaling for scaling in scalings if scaling is not None), None)

    def with_places(self, places: Sequence[Array], nodes: AnyArray) -> Array:
        joint = self.stacked.joint
        variables = places[-1].astype(int)
        total = np.zeros((len(variables), len(nodes)))
        for structure, matrix in zip(joint.structures, joint.matrices, strict=True):
            shares = (matrix[self.index] / self.stacked.deviations)[variables]
            total += shares[:, None] * cross_covariance(structure, self.grid, list(places[:-1]), nodes)
        return total


class LevelTarget(Target):
    """Those of all variables on one level. `joint` is the model of several, if it still describes them."""

    def __init__(self, parts: Sequence[Target], joint: Coregionalization | None, grid: Domain) -> None:
        self.parts = parts
        self.gaussians = [part.gaussian or part for part in parts]
        self.joint = joint
        self.grid = grid
        self.error = parts[0].error
        self.sampled_nodes = parts[0].sampled_nodes
        self.cost = sum(part.cost for part in parts)
        self._structures = [CovarianceTarget(structure, grid, None) for structure in joint.structures] if joint else []

    def _prior(self, i: int, j: int, of_structures: Sequence[Array | None]) -> Array | None:
        if self.joint is None:
            return None
        pairs = zip(self.joint.matrices, of_structures, strict=True)
        terms = [matrix[i][j] * values for matrix, values in pairs if values is not None]
        return np.asarray(sum(terms)) if len(terms) == len(of_structures) else None

    def gaussian_cross(self, i: int, j: int, lags: Lags) -> Array | None:
        """The cross-covariance by lag of two variables before their transforms."""
        if (i, j, lags) not in self._kept:
            self._kept[i, j, lags] = self._gaussian_cross(i, j, lags)
        return self._kept[i, j, lags]

    def _gaussian_cross(self, i: int, j: int, lags: Lags) -> Array | None:
        first = self.gaussians[i]
        second = self.gaussians[j]
        prior = self._prior(i, j, [structure.by_lag(lags) for structure in self._structures])
        if prior is None or (isinstance(first, CovarianceTarget) and isinstance(second, CovarianceTarget)):
            return prior
        if not (isinstance(first, KrigingTarget) and isinstance(second, KrigingTarget) and first.has_covariances):
            return None
        for sign, *rows in zip((-1, 1), first.all_corrections, second.all_corrections, strict=True):
            ones, others = (Batch(part.reshape(-1, *self.grid.shape), 0, np.zeros(()), self.grid) for part in rows)
            prior = prior + sign * cross_products([lags], ones, others).sum(axis=0)
        return prior

    def cross(self, i: int, j: int, lags: Lags) -> Array | None:
        """That of their values. After a transform it is Σ aₖ bₖ ρᵏ, where a and b are the Hermite coefficients."""
        first = self.parts[i]
        second = self.parts[j]
        if not (first.gaussian or second.gaussian):
            return self.gaussian_cross(i, j, lags)
        ones = _hermite_coefficients(first)
        others = _hermite_coefficients(second)
        if ones is None or others is None or self.joint is None:
            return None
        scale = math.sqrt((self.gaussians[i].scale or 1.0) * (self.gaussians[j].scale or 1.0))

        def transformed(covariances: Array | None) -> Array:
            assert covariances is not None
            return np.asarray(np.polynomial.polynomial.polyval(covariances / scale, ones * others))

        if not isinstance(lags, PairBins):  # all pairs at a lag must be alike
            return transformed(self.gaussian_cross(i, j, lags)) if self.grid.steps else None
        at_pairs = self._prior(i, j, [structure.at_pairs(lags.first, lags.second) for structure in self._structures])
        return np.append(transformed(self.joint.variance[i, j]), lags.means(transformed(at_pairs)))


def _hermite_coefficients(target: Target) -> Array | None:
    """Of a variable's transform (Chilès and Delfiner 2012, chapter 6). None unless it is the same at all nodes."""
    gaussian = target.gaussian or target
    coefficients = np.zeros(_HERMITE_TERMS)
    if not gaussian.stationary or gaussian.mean is None or gaussian.scale is None:
        return None
    deviation = math.sqrt(gaussian.scale)
    if not isinstance(target, TransformedTarget):
        coefficients[1] = deviation
        return coefficients
    transform = target.transform
    if gaussian.mean.size > 1 or not isinstance(transform, Exponentiation | Interpolation) or target.mean is None:
        return None
    if isinstance(transform, Exponentiation):
        factors = transform.slope * deviation / np.sqrt(np.arange(1, _HERMITE_TERMS))
        coefficients[1:] = target.mean.item() * np.cumprod(factors)
        return coefficients
    z = np.linspace(-_WIDEST_SCORE, _WIDEST_SCORE, _SCORES)
    weighted = transform(gaussian.mean.item() + deviation * z) * np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    before = np.ones_like(z)
    polynomial = z
    for k in range(1, _HERMITE_TERMS):
        coefficients[k] = weighted @ polynomial
        following = (z * polynomial - math.sqrt(k) * before) / math.sqrt(k + 1)
        before = polynomial
        polynomial = following
    return coefficients
