"""How the observations read the factors at their sites, and from which noise their errors and intervals are drawn."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.sampling.joint import factor_noise

# For the purpose of each stream of noise: weights on its values, with a row for each reading of the field.
NoiseWeights = dict[int, Array]


class Readout(ABC):
    # Whether each observation is a site of its own, and reads the only factor as it is.
    is_direct: ClassVar[bool]

    @abstractmethod
    def combine(self, at_sites: Sequence[Array]) -> Array:
        """From rows of each factor's values at the sites, to rows of the observations' values."""

    @abstractmethod
    def transposed(self, weights: Array) -> list[Array]:
        """From rows of weights on the observations, to rows of each factor's weights on the sites."""

    @abstractmethod
    def units(self, variables: AnyArray) -> Array | float:
        """What the observations of these variables were divided by."""

    @abstractmethod
    def interval_noise(self, noise: PhiloxNoise) -> PhiloxNoise: ...

    @abstractmethod
    def fill_error_noise(self, out: Array, noise: PhiloxNoise) -> None:
        """A standard normal value for each realization and observation."""

    @abstractmethod
    def with_error_weights(self, of_factors: NoiseWeights, on_errors: Array) -> NoiseWeights:
        """The transpose of `fill_error_noise`, joined to the weights on the factors' noise."""


@dataclass(frozen=True, eq=False)
class DirectReadout(Readout, Saveable):
    """Of one variable, which is its own factor. Its errors and intervals share that factor's noise."""

    is_direct = True

    def combine(self, at_sites: Sequence[Array]) -> Array:
        return at_sites[0]

    def transposed(self, weights: Array) -> list[Array]:
        return [weights]

    def units(self, variables: AnyArray) -> float:
        return 1.0

    def interval_noise(self, noise: PhiloxNoise) -> PhiloxNoise:
        return noise.stream(0, Use.INTERVALS)

    def fill_error_noise(self, out: Array, noise: PhiloxNoise) -> None:
        noise.stream(0, Use.OBSERVATIONS).fill(out, out.shape[1])

    def with_error_weights(self, of_factors: NoiseWeights, on_errors: Array) -> NoiseWeights:
        count = on_errors.shape[1]
        on_sites = of_factors[Use.OBSERVATIONS]
        return of_factors | {Use.OBSERVATIONS: np.hstack([on_sites[:, :count], on_errors, on_sites[:, 2 * count :]])}


@dataclass(frozen=True, eq=False)
class MixedReadout(Readout, Saveable):
    """Of several variables, which are mixtures of the factors. Their errors and intervals have their own noise."""

    is_direct = False

    shares: Array  # of each factor in each observation, with a row for each factor
    sites: AnyArray  # that of each observation
    deviations: Array  # of each variable

    def combine(self, at_sites: Sequence[Array]) -> Array:
        parts = zip(self.shares, at_sites, strict=True)
        return np.asarray(sum(share * values[:, self.sites] for share, values in parts))

    def transposed(self, weights: Array) -> list[Array]:
        return [np.array([np.bincount(self.sites, share * row) for row in weights]) for share in self.shares]

    def units(self, variables: AnyArray) -> Array:
        return np.asarray(self.deviations[variables])

    def _noise_after_factors(self, noise: PhiloxNoise) -> PhiloxNoise:
        return factor_noise(noise, len(self.shares))

    def interval_noise(self, noise: PhiloxNoise) -> PhiloxNoise:
        return self._noise_after_factors(noise).stream(0, Use.INTERVALS)

    def fill_error_noise(self, out: Array, noise: PhiloxNoise) -> None:
        self._noise_after_factors(noise).fill(out)

    def with_error_weights(self, of_factors: NoiseWeights, on_errors: Array) -> NoiseWeights:
        return {self._noise_after_factors(PhiloxNoise(0)).purpose: on_errors} | of_factors
