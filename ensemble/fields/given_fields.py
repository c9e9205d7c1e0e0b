"""Refining Gaussian fields that were made elsewhere, of one variable or of several.

Several variables are first split into independent components, and each of those is refined as a single field is.

Two covariance matrices can always be made diagonal together. So with one or two structures, some mixtures of the
variables are independent at all lags (Switzer and Green's min/max autocorrelation factors). With more structures the
variables do not determine the model's factors, which are then drawn given the variables, by the usual kriging update.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ensemble.core.errors import InputError, UnsuitableError
from ensemble.covariances.coregionalization import Coregionalization, loadings
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply_axis
from ensemble.operators.products import SublatticeProduct, covariance_product
from ensemble.operators.solves import IterativeSolver, Solver
from ensemble.operators.uneven_solves import node_solver
from ensemble.refinement.refiner import Refiner, plan_refiner
from ensemble.refinement.subdivision import Extent, slices
from ensemble.sampling.choice import as_method, choose, pose
from ensemble.sampling.joint import factor_noise
from ensemble.sampling.sampler import DEFAULT_TOLERANCES, Sampler

# A correlation, or a share of a variance, below this is rounding.
_ROUNDING = 1e-9
# Where the model ties variables together exactly, the data may be off by so many standard deviations.
_LARGEST_UNEXPLAINED = 1e-3
# The factors add up to the variables to within this share of the misfit, after at most so many iterations.
_RESIDUAL = 1e-6
_MOST_ITERATIONS = 500
# Chance, or a variance that is a few times off, must pass for plausible: so many times the nodes, and so many more.
_PLAUSIBLE_RATIO = 10
_PLAUSIBLE_MARGIN = 50


@dataclass(frozen=True, eq=False)
class GivenFieldRefiner:
    """Its arrays have the axes (realization, variable, nodes...), and lack the mean."""

    refiners: Sequence[Refiner]  # one for each component
    mixtures: "_Mixtures | None" = None  # a single variable needs none
    split: "_FactorSplit | None" = None  # only if the mixtures are not independent

    @classmethod
    def of(cls, model: Covariance, grid: Domain, levels: int, window: Extent, tolerance: float | None) -> Self:
        tolerances = DEFAULT_TOLERANCES if tolerance is None else [tolerance]

        def plan(covariance: Covariance) -> Refiner:
            return plan_refiner(covariance, grid, None, levels, window, tolerances)

        joint = model.as_joint
        if joint is None:
            return cls([plan(model)])
        mixtures = _Mixtures.of(joint)
        if mixtures.are_independent:
            return cls([plan(covariance) for covariance in mixtures.covariances], mixtures)
        plans = [plan(structure) for structure in mixtures.model.structures]
        regions = np.array([refiner.region for refiner in plans])
        region = tuple(zip(regions[..., 0].min(axis=0).tolist(), regions[..., 1].max(axis=0).tolist(), strict=True))
        split = _FactorSplit(mixtures, grid, region, tolerance)
        return cls([plans[structure] for structure in split.structures], mixtures, split)

    @property
    def error(self) -> float:
        """Of the covariances on the finest level, over the product of the standard deviations."""
        return max(self.split.error if self.split else 0.0, *(refiner.errors[-1] for refiner in self.refiners))

    def refine(self, coarse: Array, noise: PhiloxNoise, levels: int) -> Array:
        """The finest level, within the window. `noise.first` is the number of the first realization."""
        components = self.mixtures.of_variables(coarse) if self.mixtures else coarse
        if self.split:
            components = self.split.draw(components, noise)
        finest = []
        for number, refiner in enumerate(self.refiners):
            fields = components[:, number]
            distances, nodes = refiner.subdivisions[0].misfit(np.ascontiguousarray(fields[:, *slices(refiner.region)]))
            _check_plausible(distances, nodes, noise.first)
            finest.append(refiner.crop(refiner.refine(fields, factor_noise(noise, number), levels)[-1], levels))
        fine = np.stack(finest, axis=1)
        if self.split:
            fine = multiply_axis(self.split.loadings, fine, 1)
        return multiply_axis(self.mixtures.to_variables, fine, 1) if self.mixtures else fine


def _check_plausible(distances: AnyArray, expected: int, first: int) -> None:
    """Refuse fields that are far too rough or too large for the model, by their squared Mahalanobis distances."""
    worst = distances.max()
    if worst > _PLAUSIBLE_RATIO * expected + _PLAUSIBLE_MARGIN:
        raise InputError(
            f"cannot have come from this covariance and mean: realization {first + int(distances.argmax())} is about "
            f"{np.sqrt(worst / expected):.2g} times as rough or as large as they allow. Check the length, the variance "
            "and the mean; rounded or noisy data needs a Nugget.",
            "the data",
        )


@dataclass(frozen=True, eq=False)
class _Mixtures:
    """Mixtures of the variables that have variance 1, and are uncorrelated at lag 0 and in one structure."""

    to_variables: Array  # a row for each variable
    from_variables: Array
    deviations: Array  # of the variables
    model: Coregionalization  # that of the mixtures

    @classmethod
    def of(cls, joint: Coregionalization) -> Self:
        deviations = joint.deviations
        root = loadings(joint.variance.tolist())
        whitening = np.linalg.pinv(root / deviations[:, None]) / deviations
        terms = [term for term in joint.terms if term.variance.any()]
        matrices = [whitening @ term.variance @ whitening.T for term in terms]
        # Unequal weights keep the eigenvalues apart, wherever the matrices share their eigenvectors.
        turn = np.linalg.eigh(sum(matrix * np.sqrt(number) for number, matrix in enumerate(matrices)))[1]
        turn *= np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))])  # LAPACK leaves the signs open
        turned = [turn.T @ matrix @ turn for matrix in matrices]
        model = Coregionalization(
            structures=tuple(term.structures[0] for term in terms),
            matrices=tuple(np.where(np.abs(matrix) > _ROUNDING, matrix, 0.0).tolist() for matrix in turned),
        )
        return cls(root @ turn, turn.T @ whitening, deviations, model)

    @property
    def are_independent(self) -> bool:
        return not any(np.triu(matrix, 1).any() for matrix in self.model.matrices)

    @property
    def covariances(self) -> list[Covariance]:
        return [self.model.of_variable(number) for number in range(len(self.from_variables))]

    def of_variables(self, fields: Array) -> Array:
        mixtures = multiply_axis(self.from_variables, fields, 1)
        if len(self.from_variables) < len(self.to_variables):
            unexplained = np.moveaxis(fields - multiply_axis(self.to_variables, mixtures, 1), 1, -1)
            if np.nanmax(np.abs(unexplained / self.deviations)) > _LARGEST_UNEXPLAINED:
                raise InputError(
                    "cannot have come from this covariance and mean: these make one variable an exact mixture of the "
                    "others, and it is not. Check the means, and weaken a correlation.",
                    "the data",
                )
        return mixtures


class _FactorSplit:
    """Draws the independent factors of the structures on a region, given the mixtures that they add up to."""

    def __init__(self, mixtures: _Mixtures, grid: Domain, region: Extent, tolerance: float | None) -> None:
        self.region = region
        part = grid.part(slices(region))
        whole = part.with_mask(None)
        self.shape = whole.shape
        self.nodes = np.arange(whole.size) if part.mask is None else np.flatnonzero(part.mask)
        model = mixtures.model
        by_structure = [loadings(matrix) for matrix in model.matrices]
        self.loadings = np.hstack(by_structure)
        self.structures = [number for number, columns in enumerate(by_structure) for _ in columns.T]
        method = as_method("auto")
        problems = [pose(method, structure, whole, tolerance) for structure in model.structures]
        self.samplers: list[Sampler] = [choose(method, problem).sampler for problem in problems]
        self.error = max(_RESIDUAL, *(sampler.covariance_error for sampler in self.samplers))
        self.products = [
            SublatticeProduct(covariance_product(structure, whole), whole.size, self.nodes)
            for structure in model.structures
        ]
        self.solvers_alone: list[Solver] = [
            node_solver(covariance, whole, self.nodes, covariance_product(covariance, whole))
            for covariance in mixtures.covariances
        ]
        floor = max(solver.floor for solver in self.solvers_alone)
        self.solver = IterativeSolver(floor, _RESIDUAL, self._times_covariance, self)

    def _by_mixture(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self.loadings), -1)

    def _kriged(self, weights: Array) -> Array:
        """Each factor's covariances with the mixtures, times rows of weights on those."""
        factors = multiply_axis(self.loadings.T, self._by_mixture(weights), 1)
        for number, structure in enumerate(self.structures):
            factors[:, number] = self.products[structure](factors[:, number])
        return factors

    def _times_covariance(self, weights: Array) -> Array:
        return multiply_axis(self.loadings, self._kriged(weights), 1).reshape(weights.shape)

    def inverse_times(self, residuals: Array) -> Array:
        """The preconditioner, which takes the mixtures for independent."""
        parts = zip(self.solvers_alone, self._by_mixture(residuals).swapaxes(0, 1), strict=True)
        return np.hstack([solver(np.ascontiguousarray(values)) for solver, values in parts])

    def draw(self, mixtures: Array, noise: PhiloxNoise) -> Array:
        """They are NaN beyond the region, and at masked nodes."""
        count = len(mixtures)
        drawn = np.empty((len(self.structures), count, *self.shape))
        for number, structure in enumerate(self.structures):
            self.samplers[structure].sample(drawn[number], factor_noise(noise, number).stream(0, Use.OBSERVATIONS))
        unconditional = drawn.reshape(len(drawn), count, -1).swapaxes(0, 1)[..., self.nodes]
        wanted = mixtures[:, :, *slices(self.region)].reshape(count, len(self.loadings), -1)[..., self.nodes]
        misfits = wanted - multiply_axis(self.loadings, unconditional, 1)
        weights, iterations = self.solver.iterate(misfits.reshape(count, -1), _MOST_ITERATIONS)
        if iterations is None:
            raise UnsuitableError("cannot split the variables into their structures", "give each a small nugget")
        on_region = np.full((count, len(drawn), drawn[0, 0].size), np.nan)
        on_region[..., self.nodes] = unconditional + self._kriged(weights)
        factors = np.full((count, len(drawn), *mixtures.shape[2:]), np.nan)
        factors[:, :, *slices(self.region)] = on_region.reshape(count, len(drawn), *self.shape)
        return factors
