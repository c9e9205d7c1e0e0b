"""What the statistics of a field's variables are compared with."""

from ensemble.domains.domain import Domain
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.reductions.targets.kriging import KrigingMeanTarget, KrigingTarget
from ensemble.reductions.targets.of_variables import VariablePrior
from ensemble.reductions.targets.refined import RefinedTarget
from ensemble.reductions.targets.target import CovarianceTarget, Target, UnknownTarget
from ensemble.reductions.targets.transformed import TransformedTarget

WITH_INTERVALS = (
    "There is no verdict: some observations are intervals (limits, bounds, categories or tied values), so the "
    "field's mean and covariance have no closed form to compare with."
)
AFTER_A_MAP = "There is no verdict: the field's mean and covariance after its last stage have no closed form."


class TargetOfParts(Target):
    why_unknown = "There is no verdict: the mean and covariance of a field of fields have no closed form."

    def __init__(self, error: float, grid: Domain) -> None:
        self.error = error
        self.mask = grid.mask


def target_of(
    field: FieldDefinition, generator: Generator, variable: int, level: int, grid: Domain, budget: float
) -> Target:
    """Of one finished variable on the `grid` of a level. Kriging variances may take `budget` nominal nanoseconds."""
    if field.parts:
        return TargetOfParts(generator.error(level), grid)
    point_maps = generator.point_maps
    if point_maps is None:
        return UnknownTarget(_prior(field, generator, 0, level, grid), AFTER_A_MAP)
    prior = _prior(field, generator, variable, level, grid)
    conditioner = generator.conditioner
    if conditioner is None:
        gaussian: Target = prior
    elif conditioner.data.bounds is not None:
        return UnknownTarget(prior, WITH_INTERVALS)
    elif conditioner.system.iterative:
        gaussian = KrigingMeanTarget(prior, generator, variable, level)
    else:
        gaussian = KrigingTarget(prior, generator, variable, level, budget)
    point_map = point_maps[variable]
    return TransformedTarget(gaussian, point_map, grid) if point_map else gaussian


def _prior(field: FieldDefinition, generator: Generator, variable: int, level: int, grid: Domain) -> CovarianceTarget:
    """Of one Gaussian variable, without the observations."""
    mean = generator.site.means(Nodes(level))[variable]
    error = generator.error(level)
    if field.structures and (field.names or not field.timeline):
        return VariablePrior(field.structures.stacked, variable, grid, mean, error)
    if field.structures or not field.method.is_approximate:  # several timescales have a sampler each
        return CovarianceTarget(field.problem.covariance, grid, mean, error)
    if level:
        return RefinedTarget(_prior(field, generator, variable, 0, field.grid), generator, level, grid)
    return CovarianceTarget(field.problem.covariance, grid, mean, error, generator.sampler)
