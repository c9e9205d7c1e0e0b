"""The transpose of the Gaussian stage, and with it the product with the covariance that the fields really have.

The stage is a linear map B from noise to the fields, apart from the kriging mean. Its transpose takes weights on the
nodes to weights on the noise, and B Bᵀ is the covariance matrix: the conditional one, if there are observations.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ensemble.conditioning.readout import NoiseWeights
from ensemble.fields.generator import Generator
from ensemble.fields.nodes import Nodes
from ensemble.fields.unit_noise import UnitNoise, streams_read_by
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import PhiloxNoise, Use
from ensemble.numerics.products import multiply
from ensemble.sampling.joint import factor_noise

# Trials are made for as many noise values at a time as give fields of this many values.
_TRIAL_VALUES = 2**19


def times_covariance(generator: Generator, weights: Array, level: int = 0) -> Array:
    """The covariance matrix of the Gaussian variables, times each row of `weights`.

    The weights and the result have the axes (row, variable, nodes...). Where some observations are intervals, it is
    the covariance given their values. On level 0 a row costs about two realizations. Refinement has no transpose, so
    a finer level costs a realization for each noise value.
    """
    gaussian_fields = generator.gaussian_fields
    if not gaussian_fields.sampler.is_gaussian or gaussian_fields.sampler.dtype.kind == "c":
        raise ValueError(f"The method {gaussian_fields.sampler.name} is no linear map from noise to a real field.")
    if generator.conditioner:
        gaussian_fields = replace(gaussian_fields, conditioner=generator.conditioner.without_values())
    linear = replace(generator, gaussian_fields=gaussian_fields, design=None)
    flat = weights.reshape(*weights.shape[:2], -1)
    on_noise = transpose_by_trial(linear, level, flat, streams_of(linear, level)) if level else transpose(linear, flat)
    return np.asarray(linear.gaussian(_GivenStreams(0, streams=on_noise), len(weights), level)[level])


def transpose(generator: Generator, weights: AnyArray) -> NoiseWeights:
    """From weights on level 0, with the axes (row, variable, node), to weights on the noise."""
    factors = generator.gaussian_fields.factors
    conditioner = generator.conditioner
    on_factors = factors.mixed_transposed(weights)
    purposes = [factor_noise(PhiloxNoise(0), number).purpose for number in range(len(factors))]
    if conditioner is None:
        parts = zip(purposes, factors.samplers, on_factors, strict=True)
        return {purpose: sampler.adjoint(on_nodes) for purpose, sampler, on_nodes in parts}

    couplings = conditioner.factor_couplings
    at_sites = [
        coupling.spread_transposed(sampler, on_nodes)
        for coupling, sampler, on_nodes in zip(couplings, factors.samplers, on_factors, strict=True)
    ]
    on_misfits = conditioner.solve_transposed(conditioner.readout.combine(at_sites), _on_terms(generator, weights))
    on_readings = -on_misfits
    on_noise: NoiseWeights = {}
    for number, on_sites in enumerate(conditioner.readout.transposed(on_readings)):
        on_field, on_places = couplings[number].draw_transposed(factors.samplers[number], on_factors[number], on_sites)
        on_noise[purposes[number] + Use.FIELD] = on_field
        on_noise[purposes[number] + Use.OBSERVATIONS] = on_places
    return conditioner.readout.with_error_weights(on_noise, on_readings * conditioner.data.errors)


def _on_terms(generator: Generator, weights: Array) -> Array:
    """The weighted sum of each term of an unknown mean. A covariate may be NaN at masked nodes."""
    shape = generator.gaussian_fields.shape(0)
    sums = [
        (weights[:, variable] * np.nan_to_num(np.broadcast_to(term, shape)).ravel()).sum(axis=1)
        for variable, terms in enumerate(generator.site.terms(Nodes()))
        for term in terms
    ]
    return np.column_stack(sums) if sums else np.empty((len(weights), 0))


def streams_of(generator: Generator, level: int) -> dict[int, int]:
    """The purpose and the size of each stream of noise that the levels up to this one read."""
    return streams_read_by(lambda noise, count: generator.gaussian(noise, count, level))


def transpose_by_trial(generator: Generator, level: int, weights: Array, streams: dict[int, int]) -> NoiseWeights:
    """As `transpose` on any level, for some streams. It makes one field for each of their noise values."""
    weights = weights.reshape(len(weights), -1)

    def weighted_sums(noise: PhiloxNoise, count: int) -> Array:
        fields = np.nan_to_num(generator.gaussian(noise, count, level)[level].reshape(count, -1))
        return multiply(weights, fields.T)

    of_mean = weighted_sums(UnitNoise(0), 1)
    on_noise = {}
    for purpose, size in streams.items():
        noise = UnitNoise(0, chosen=purpose)
        pieces = slabs((size, weights.shape[1]), _TRIAL_VALUES)
        sums = [weighted_sums(noise.skip(piece.start), piece.stop - piece.start) - of_mean for piece in pieces]
        on_noise[purpose] = np.hstack(sums) if sums else np.empty((len(weights), 0))
    return on_noise


@dataclass(frozen=True, eq=False)
class _GivenStreams(PhiloxNoise):
    """Noise with given rows in some streams. It is zero past their ends, and in all other streams."""

    are_rows_independent: ClassVar[bool] = False
    __eq__ = object.__eq__  # so that no solution that is kept for other noise serves this
    __hash__ = object.__hash__

    streams: NoiseWeights = field(default_factory=dict)

    def fill(self, out: Array, position: int = 0) -> None:
        out[:] = 0.0
        if self.purpose in self.streams:
            given = self.streams[self.purpose][self.first : self.first + len(out), position : position + out.shape[1]]
            out[:, : given.shape[1]] = given

    def fill_lines(self, out: Array, positions: AnyArray) -> None:
        given = self.streams[self.purpose][self.first : self.first + len(out)]
        out[:] = given[:, positions[:, None] + np.arange(out.shape[2])]
