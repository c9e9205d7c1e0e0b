"""Products of covariances, which are covariances too (Schur 1911)."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, positive
from ensemble.covariances.coregionalization import Coregionalization
from ensemble.covariances.covariance import Composite, Covariance, Nugget, covariance_from_tables
from ensemble.covariances.radial import Radial
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array


def _parts(value: object) -> tuple[Covariance, ...]:
    if not isinstance(value, list | tuple) or len(value) < 2:
        raise InputError(f'is {shown(value)}. Give two or more tables, such as {{ model = "bessel", length = 1.0 }}.')
    parts = tuple(part if isinstance(part, Covariance) else covariance_from_tables(part) for part in value)
    _check_single(parts)
    if not all(part.has_sill for part in parts):
        raise InputError("has a power variogram, which has no covariance to multiply. Add it as a term instead.")
    return parts


class Product(Composite):
    """The product of `parts`. Its variance is the product of theirs."""

    model = "product"
    parts: Annotated[tuple[Covariance, ...], PlainValidator(_parts)]

    def at(self, lags: Sequence[Array]) -> Array:
        return np.asarray(math.prod(part.at(lags) for part in self.parts))

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return np.asarray(math.prod(part.between(first, second) for part in self.parts))

    @property
    def is_proven(self) -> bool:
        return all(part.is_proven for part in self.parts)

    @property
    def has_sharp_spectrum(self) -> bool:
        """A part that dies out in all directions damps the others."""
        lasting = [part.has_sharp_spectrum or (isinstance(part, Radial) and part.is_zonal) for part in self.parts]
        return all(lasting) and any(part.has_sharp_spectrum for part in self.parts)

    def multiplied_out(self) -> Covariance:
        return reduce(multiplied, self.parts)

    def factors(self, ndim: int) -> tuple[Covariance, ...] | None:
        found = [factors for part in self.parts if (factors := part.factors(ndim))]
        if ndim == 1 or len(found) < len(self.parts):
            return super().factors(ndim)
        return tuple(Product(parts=along_axis) for along_axis in zip(*found, strict=True))

    def reach(self, level: float, ndim: int) -> Array | None:
        """No part exceeds its variance, so the product is small wherever one part is."""
        if not self.is_stationary:
            return None
        variances = [float(part.at([np.zeros(1)] * ndim)[0]) for part in self.parts]
        share = level / (math.prod(variances) or 1.0)
        reaches = [part.reach(share * variance, ndim) for part, variance in zip(self.parts, variances, strict=True)]
        known = [reach for reach in reaches if reach is not None]
        return np.min(known, axis=0) if known else None

    def record(self, grid: Domain) -> Any:
        records = [part.record(grid) for part in self.parts]
        return {"model": self.model, "parts": sorted(records, key=str)}

    def __str__(self) -> str:
        return " × ".join(f"({part})" for part in self.parts)


def multiplied(covariance: Covariance, other: object) -> Covariance:
    """Sums are multiplied out, so that a nugget stays a term of its own."""
    if isinstance(other, Covariance):
        _check_single([covariance, other])
        terms = [_times(first, second) for first in covariance.terms for second in other.terms]
    else:
        terms = [_scaled(term, checked("a covariance's factor", positive, other)) for term in covariance.terms]
    return sum(terms[1:], terms[0])


def _check_single(parts: Sequence[Covariance]) -> None:
    if any(part.variable_count > 1 for part in parts):
        raise InputError(
            "is a matrix, but a product of models takes one variable. Use a sum of structures.", "variance"
        )


def _times(first: Covariance, second: Covariance) -> Covariance:
    for nugget, model in ((first, second), (second, first)):
        if isinstance(nugget, Nugget) and isinstance(model, Nugget | Radial) and model.has_sill:
            return Nugget(variance=nugget.variance * model.variance)
    parts = [part for item in (first, second) for part in (item.parts if isinstance(item, Product) else [item])]
    return Product(parts=checked("a product", _parts, parts))


def _scaled(term: Covariance, factor: float) -> Covariance:
    if isinstance(term, Product):
        return Product(parts=(_scaled(term.parts[0], factor), *term.parts[1:]))
    if isinstance(term, Coregionalization):
        return Coregionalization.of(term.structures[0], factor * term.variance)
    if "variance" not in type(term).model_fields:
        raise InputError(f"has no variance to multiply by {factor:g}. Scale its function instead.", str(term))
    return term.model_copy(update={"variance": factor * dict(term)["variance"]})
