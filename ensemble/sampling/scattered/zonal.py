"""Scattered places under a sum that has terms of infinite length.

Along such a length, places share their values however far apart they are, which no list of neighbours holds. So each
such term is drawn alone, at the places as seen along its infinite axes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.covariances.covariance import Covariance
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.sampling.padded import PaddedSampler
from ensemble.sampling.parts.method import SumSampler
from ensemble.sampling.sampler import Problem, Sampler
from ensemble.sampling.scattered.method import Scattered, ScatteredProduct, distinct_places, scattered_sampler


@dataclass(frozen=True, eq=False, repr=False)
class ZonalSumSampler(SumSampler):
    @property
    def skipped_cost(self) -> float:
        return sum(part.skipped_cost for part in self.parts)

    @property
    def error_kind(self) -> str:
        return "measured"

    @property
    def choices(self) -> dict[str, Any]:
        return {"parts": len(self.parts)}


@dataclass(frozen=True, eq=False)
class ZonalSumProduct(Saveable):
    """The product with the covariance matrix that a `ZonalSumSampler` really has."""

    products: tuple[ScatteredProduct, ...]
    picks: tuple[AnyArray, ...]  # for each term, which of its places each place is

    def __call__(self, weights: Array) -> Array:
        total = np.zeros(weights.shape)
        for product, picks in zip(self.products, self.picks, strict=True):
            total += product(np.array([np.bincount(picks, row) for row in weights]))[:, picks]
        return total


def has_flat_term(covariance: Covariance, ndim: int) -> bool:
    """Whether one of its terms is constant along an axis."""
    return not all(_varying_axes(term, ndim).all() for term in covariance.terms)


def zonal_sampler(problem: Problem, places: Array) -> tuple[Sampler, ZonalSumProduct]:
    """As `scattered_sampler`. The terms that vary along the same axes are drawn together."""
    groups: dict[tuple[bool, ...], Covariance] = {}
    for term in problem.covariance.terms:
        axes = tuple(_varying_axes(term, places.shape[1]).tolist())
        groups[axes] = groups[axes] + term if axes in groups else term
    parts = []
    products = []
    error = 0.0
    for axes, covariance in groups.items():
        flattened, picks = distinct_places(list((places * axes).T))
        part = replace(problem, covariance=covariance, given=None)
        sampler, product = scattered_sampler(part, flattened)
        parts.append(PaddedSampler.picking(sampler, (len(places),), (picks,)))
        products.append(product)
        error += sampler.covariance_error * part.variance / problem.variance
    whole = ZonalSumSampler(Scattered.name, (len(places),), error, tuple(parts))
    return whole, ZonalSumProduct(tuple(products), tuple(padded.picks[0] for padded in parts))


def _varying_axes(term: Covariance, ndim: int) -> AnyArray:
    radial = term.as_radial
    if radial is not None and radial.is_zonal:
        return np.asarray(radial.scaling(ndim).any(axis=0))
    return np.ones(ndim, bool)
