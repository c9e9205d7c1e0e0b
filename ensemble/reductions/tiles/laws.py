"""What is known of each variable's law on a grid that is too large to hold a value for each node."""

from dataclasses import dataclass

import numpy as np

from ensemble.domains.mask import masked
from ensemble.fields.definition import FieldDefinition
from ensemble.fields.generator import Generator
from ensemble.fields.site import WindowedSite
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.reductions.targets.of_field import AFTER_A_MAP
from ensemble.reductions.targets.target import CovarianceTarget, Target
from ensemble.reductions.targets.transformed import TransformedTarget
from ensemble.transforms.point_maps import PointMap

# Whether a transform knows its moments is asked with a variance so small that they cannot overflow.
_TRIAL_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Law:
    """By default nothing is known."""

    target: Target  # of the finished variable, as far as that is the same all over the grid
    prior: CovarianceTarget | None = None  # of its Gaussian field without the observations
    transform: PointMap | None = None
    is_mean_known: bool = False  # at each node
    is_uniform: bool = False  # whether all nodes have the same law

    @property
    def scale(self) -> float | None:
        """The variance that errors are divided by, if the model gives one."""
        return self.prior.scale if self.prior and not self.transform else self.target.scale

    def centre(self, gaussian_mean: Array, mask: AnyArray | None) -> Array:
        """What deviations are taken from: the mean, or else the transform of the Gaussian mean."""
        if not (self.transform and self.prior):
            return gaussian_mean
        if gaussian_mean.size > 1:
            gaussian_mean = np.asarray(masked(gaussian_mean, mask, 0.0))
        moments = self.transform.moments(gaussian_mean, np.array(self.prior.scale)) if self.is_mean_known else None
        return np.nan_to_num(moments[0] if moments else self.transform(np.atleast_1d(gaussian_mean)))


def laws_of(field: FieldDefinition, generator: Generator, site: WindowedSite) -> tuple[Law, ...]:
    """One for each finished variable."""
    if generator.point_maps is None:
        unknown = Target()
        unknown.why_unknown = AFTER_A_MAP
        return (Law(unknown),) * generator.variable_count

    laws = []
    for number, transform in enumerate(generator.point_maps):
        constant = site.variables[number].constant
        is_uniform = not generator.conditioner and constant is not None
        structures = field.structures
        covariance = structures.stacked.joint.of_variable(number) if structures else field.problem.covariance
        prior = CovarianceTarget(covariance, site.grid, constant if is_uniform else np.zeros(()), generator.error(0))
        if transform and is_uniform:
            target: Target = TransformedTarget(prior, transform, site.grid)
        elif transform or generator.conditioner:
            target = Target()
        else:
            target = prior
        laws.append(Law(target, prior, transform, _is_mean_known(generator, transform), is_uniform))
    return tuple(laws)


def _is_mean_known(generator: Generator, transform: PointMap | None) -> bool:
    if generator.conditioner:
        # Kriging does not give the mean under intervals. After a transform, it needs the variance at every node.
        return not transform and generator.conditioner.data.bounds is None
    return not transform or transform.moments(np.zeros(()), np.array(_TRIAL_VARIANCE)) is not None
