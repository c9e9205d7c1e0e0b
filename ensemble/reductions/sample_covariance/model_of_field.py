"""Which matrix a field's sample covariance is compared with, or why there is none."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ensemble.core.costs import AFFORDABLE_SET_UP
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.numerics.arrays import Array
from ensemble.reductions.sample_covariance.covariance_products import NodeMatrix
from ensemble.reductions.sample_covariance.model import Kriged, ModelMatrix, Sampled, Structured
from ensemble.reductions.sample_covariance.transformed_model import Marginal, Transformed
from ensemble.reductions.targets.kriging import KrigingTarget
from ensemble.reductions.targets.of_field import target_of

# The kriging variances may take so many times the usual budget, as a map's target needs them at every node.
_BUDGETS = 16


@dataclass(frozen=True)
class Known:
    """What is known of the true matrix. `why_not` is a sentence for users, if it lacks its rows or its products."""

    matrix: ModelMatrix | None = None
    why_not: str = "No covariance model was given."

    @property
    def with_products(self) -> ModelMatrix | None:
        return self.matrix if self.matrix and self.matrix.has_products else None


def known(matrix: ModelMatrix) -> Known:
    return Known(matrix, "The model's matrix has no fast product on so many nodes.")


def of_covariance(covariance: Covariance, space: Domain, variables: Sequence[int] = (0,)) -> Structured:
    """Of one model, or of some of the variables of a joint one."""
    joint = covariance.as_joint
    if joint is None:
        return Structured([(np.ones((1, 1)), NodeMatrix(covariance, space))])
    chosen = np.ix_(variables, variables)
    pairs = zip(joint.matrices, joint.structures, strict=True)
    return Structured([(np.array(matrix)[chosen], NodeMatrix(structure, space)) for matrix, structure in pairs])


def prior_in_space(field: FieldDefinition, space: Domain, variables: Sequence[int]) -> Structured:
    """Of the Gaussian fields at one time, without the observations."""
    return of_covariance(
        field.structures.stacked.joint if field.structures else field.problem.covariance, space, variables
    )


def without_observations(generator: Generator) -> Generator:
    """Its Gaussian fields have the covariance of `prior_in_space`."""
    if generator.time:
        return generator.in_space()
    return replace(generator, gaussian_fields=replace(generator.gaussian_fields, conditioner=None))


def _prior(field: FieldDefinition, grid: Domain, variables: Sequence[int]) -> Structured:
    prior = prior_in_space(field, grid.space, variables)
    if grid.timeline is None:
        return prior
    from ensemble.fields.time.terms import timescale_of

    lags = np.abs(np.subtract.outer(grid.timeline.indices, grid.timeline.indices))
    terms = []
    for (shares, matrix), given in zip(prior.terms, field.given_structures, strict=True):
        timescale = timescale_of(given)
        steps = np.inf if timescale is None else grid.timeline.steps_in(timescale)
        terms.append((np.kron(shares, np.exp(-lags / steps) if steps else lags == 0), matrix))
    return Structured(terms)


def _gaussian(
    field: FieldDefinition, generator: Generator, level: int, grid: Domain, variables: Sequence[int]
) -> ModelMatrix | None:
    prior = _prior(field, grid, variables)
    sampler = generator.sampler
    has_transpose = sampler.is_gaussian and not (level or grid.timeline or field.method.is_approximate)
    if generator.conditioner is None:
        return prior if prior.has_products or not has_transpose else Sampled(generator, variables, prior, True)
    if grid.timeline:
        from ensemble.reductions.sample_covariance.model_in_time import KrigedInTime
        from ensemble.reductions.targets.in_time import KrigingInTime

        if generator.conditioner.system.iterative or field.structures is None:
            return None
        equations = KrigingInTime(field.structures.stacked, generator, level, grid.space, 0)
        in_time = KrigedInTime(prior, equations, grid.timeline.indices, variables)
        return in_time if in_time.is_affordable else None
    targets = [target_of(field, generator, number, level, grid, _BUDGETS * AFFORDABLE_SET_UP) for number in variables]
    kriging = [each for each in (target.gaussian or target for target in targets) if isinstance(each, KrigingTarget)]
    kriged = Kriged(prior, kriging) if kriging else None
    is_kept = bool(kriged and kriged.are_corrections_kept)
    if has_transpose and not (is_kept and prior.has_products):
        return Sampled(generator, variables, kriged, is_kept)
    return kriged if kriged and kriged.is_affordable else None


def of_field(field: FieldDefinition, generator: Generator, level: int, grid: Domain, variables: Sequence[int]) -> Known:
    """Of these finished variables, on the `grid` of a level."""
    point_maps = generator.point_maps
    if point_maps is None:
        return Known(None, "The field's covariance after its last stage has no closed form.")
    if generator.conditioner and generator.conditioner.data.bounds is not None:
        return Known(None, "Some observations are intervals, so the field's covariance has no closed form.")
    gaussian = _gaussian(field, generator, level, grid, variables)
    if gaussian is None:
        return Known(None, "Kriging so many observations at all nodes would take too long.")
    transforms = [point_maps[number] for number in variables]
    if not any(transforms):
        if not generator.sampler.is_gaussian:
            gaussian = copy(gaussian)
            object.__setattr__(gaussian, "is_gaussian", False)
        return known(gaussian)
    variances = gaussian.variances()
    is_masked = np.zeros(grid.size, bool) if grid.mask is None else ~grid.mask.ravel()
    if variances is None or not generator.sampler.is_gaussian:
        return Known(None, "The field's law before its transform is not known at every node.")
    means = generator.independent().gaussian_mean(level)[list(variables)].reshape(len(variables), -1)
    laws = [_with_masked_filled(rows, is_masked) for rows in (means, variances.reshape(means.shape))]
    if not np.isfinite(laws).all():
        return Known(None, "Kriging so many observations at all nodes would take too long.")
    marginals = list(map(Marginal, transforms, *laws))
    if not all(marginal.moments for marginal in marginals):
        return Known(None, "The covariance after a transform of your own is not known.")
    return known(Transformed(gaussian, marginals))


def _with_masked_filled(rows: Array, is_masked: Array) -> Array:
    """They take the value of a node that exists, so that they are finite and a constant stays one."""
    return np.where(is_masked, rows[:, [is_masked.argmin()]], rows)
