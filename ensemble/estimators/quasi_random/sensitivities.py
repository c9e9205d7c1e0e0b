"""How readings of a Gaussian field depend on its noise: the transpose of the steps that make the field.

The result has, for the purpose of each stream of noise, a matrix with a row for each reading. An error here would cost
a design some of its gain, but could not change the law of a realization.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ensemble.conditioning.cokriging import JointOperator, Ties
from ensemble.conditioning.conditioner import Conditioner
from ensemble.conditioning.readings import ObservationOperator
from ensemble.generator import Generator
from ensemble.joint_generator import JointGenerator
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.noise import NoNoise, PhiloxNoise, Use
from ensemble.numerics.products import multiply, multiply_axis
from ensemble.sampling.joint import factor_noise
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.sampler import Sampler

Sensitivities = dict[int, Array]


def of_level_0(generator: Generator, weights: AnyArray) -> Sensitivities:
    """`weights` have the shape (readings, variables, nodes)."""
    if isinstance(generator, JointGenerator):
        return _of_variables(generator, weights)
    sampler, conditioner, weights = generator.sampler, generator.conditioner, weights.sum(axis=1)
    if conditioner is None:
        return {Use.FIELD: sampler.adjoint(weights)}
    tied, count = _Tied(conditioner, sampler), len(conditioner.nodes)
    on_terms = _on_terms(weights, generator.terms(0), sampler.shape)
    on_misfits, nugget = tied.at_places(weights, count), tied.padded.nugget if tied.padded else 0.0
    on_nodes = np.flatnonzero(conditioner.nodes >= 0)
    on_misfits[:, on_nodes] += nugget * weights[:, conditioner.nodes[on_nodes]]
    amounts = -_solved(conditioner, on_misfits, on_terms)
    on_field, on_places = tied.on_noise(weights, amounts)
    parts = [on_places, amounts * conditioner.data.errors]
    if nugget:  # an observation shares that of its node, or has its own
        shared = on_field[:, -sampler.size :].T
        np.add.at(shared, conditioner.nodes[on_nodes], math.sqrt(nugget) * amounts.T[on_nodes])
        own = math.sqrt(nugget) * amounts * (conditioner.nodes < 0)
        parts.append(np.array([np.bincount(conditioner.twins, row, count) for row in own]))
    return {Use.FIELD: on_field, Use.OBSERVATIONS: np.hstack(parts)}


def _of_variables(generator: JointGenerator, weights: Array) -> Sensitivities:
    sampler, conditioner = generator.sampler, generator.conditioner
    by_factor = multiply_axis(sampler.loadings.T, weights, 1).swapaxes(0, 1)
    purposes = [factor_noise(PhiloxNoise(0), at).purpose for at in range(len(by_factor) + 1)]
    if conditioner is None:
        return {key: own.adjoint(rows) for key, own, rows in zip(purposes, sampler.of_factors, by_factor, strict=False)}
    operator: Any = conditioner.operator
    assert isinstance(operator, JointOperator)
    nodes = np.empty(operator.sites.max() + 1, int)
    nodes[operator.sites] = conditioner.nodes
    factors = [
        _Tied(ties, own) if ties else _Nugget(nodes, own)
        for ties, own in zip(operator.of_factors, sampler.of_factors, strict=True)
    ]
    at_sites = [factor.at_places(rows, len(nodes)) for factor, rows in zip(factors, by_factor, strict=True)]
    on_terms = [
        _on_terms(weights[:, at], marginal.terms[0], sampler.shape[1:])
        for at, marginal in enumerate(generator.marginals)
    ]
    amounts = -_solved(conditioner, operator.readings(at_sites), np.hstack(on_terms))
    found = {purposes[-1]: amounts * conditioner.data.errors}
    for key, factor, rows, own in zip(purposes, factors, by_factor, operator.transposed(amounts), strict=False):
        found[key], found[key + Use.OBSERVATIONS] = factor.on_noise(rows, own)
    return found


def _on_terms(weights: Array, terms: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """The readings of each term of an unknown mean. A covariate may be NaN at masked nodes."""
    readings = np.empty((len(weights), len(terms)))
    for at, term in enumerate(terms):
        readings[:, at] = (weights * np.nan_to_num(np.broadcast_to(term, shape)).ravel()).sum(axis=1)
    return readings


def _solved(conditioner: Conditioner, on_weights: Array, on_coefficients: Array) -> Array:
    """The transpose of `Conditioner.solve`. Its part that gives the weights is symmetric."""
    amounts, estimator = conditioner.solve(on_weights)[0], conditioner.least_squares
    if not on_coefficients.size:
        return amounts
    probes = estimator.probes if conditioner.iterative else multiply(estimator.probes, conditioner.whitening)
    return amounts + multiply(estimator.solved(on_coefficients.copy()), probes)


@dataclass(frozen=True)
class _Tied:
    """A field, and how it is read at the observed places."""

    ties: Conditioner | Ties
    sampler: Sampler

    @property
    def padded(self) -> PaddedSampler | None:
        return self.sampler if isinstance(self.sampler, PaddedSampler) and self.ties.is_on_wider_domain else None

    def at_places(self, weights: Array, count: int) -> Array:
        """The covariance of each reading with the field at each of the `count` places."""
        ties, wide = self.ties, self.padded.widened(weights) if self.padded else weights.copy()
        if ties.cross is not None:
            return multiply(ties.cross, wide.T).T.copy()
        no_noise = np.zeros((len(wide), count))
        if ties.product:
            return ties.operator(ties.product(wide), no_noise)
        assert isinstance(ties.operator, ObservationOperator)  # its weights are those covariances
        return replace(ties.operator, inverse=None)(wide, no_noise)

    def on_noise(self, weights: Array, amounts: Array) -> tuple[Array, Array]:
        """From weights on the nodes and `amounts` on the places, to weights on the field's noise and the places'."""
        sources, on_places = self.ties.operator.adjoint(amounts)
        on_places = np.pad(on_places, ((0, 0), (0, amounts.shape[1] - on_places.shape[1])))
        if not (padded := self.padded):
            return self.sampler.adjoint(weights + sources), on_places
        smooth = padded.inner.adjoint(padded.widened(weights) + sources)
        return np.hstack([smooth, math.sqrt(padded.nugget) * weights]) if padded.nugget else smooth, on_places


@dataclass(frozen=True)
class _Nugget:
    """The same for a factor of white noise. A place has the value of its node, or else one of its own."""

    nodes: AnyArray
    sampler: Sampler

    def at_places(self, weights: Array, count: int) -> Array:
        return np.where(self.nodes >= 0, weights[:, self.nodes], 0.0)

    def on_noise(self, weights: Array, amounts: Array) -> tuple[Array, Array]:
        weights, is_node = weights.copy(), self.nodes >= 0
        weights[:, self.nodes[is_node]] += amounts[:, is_node]
        return self.sampler.adjoint(weights), amounts * ~is_node


@dataclass(frozen=True)
class _UnitNoise(NoNoise):
    """Row i is zero, but for a 1 at position i of one stream. It notes in `sizes` how much of each stream is read."""

    are_rows_independent = False

    chosen: int = -1
    sizes: dict[int, int] = field(default_factory=dict)

    def fill(self, out: Array, position: int = 0) -> None:
        self.sizes[self.purpose] = max(self.sizes.get(self.purpose, 0), position + out.shape[1])
        out[:] = np.eye(len(out), out.shape[1], self.first - position) if self.purpose == self.chosen else 0.0


def added_streams(generator: Generator, level: int) -> dict[int, int]:
    """The purpose and the size of each stream of noise that a finer level reads, and the levels before it do not."""
    before, own = _UnitNoise(0), _UnitNoise(0)
    generator.gaussian(before, 1, level - 1)
    generator.gaussian(own, 1, level)
    return {purpose: size for purpose, size in sorted(own.sizes.items()) if size and purpose not in before.sizes}


def by_trial(generator: Generator, level: int, weights: Array, streams: dict[int, int]) -> Sensitivities:
    """Refinement has no transpose, so this makes one field for each noise value of these streams."""
    weights, found = weights.reshape(len(weights), -1), {}

    def readings(noise: PhiloxNoise, count: int) -> Array:
        fields = np.nan_to_num(generator.gaussian(noise, count, level)[level].reshape(count, -1))
        return multiply(weights, fields.T)

    of_mean = readings(_UnitNoise(0), 1)
    for purpose, size in streams.items():
        noise, pieces = _UnitNoise(0, chosen=purpose), slabs((size, weights.shape[1]), 2**19)
        found[purpose] = np.hstack([readings(noise.skip(at.start), at.stop - at.start) - of_mean for at in pieces])
    return found
