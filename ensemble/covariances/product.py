"""Products of covariances, which are covariances too (Schur 1911)."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from ensemble.core.errors import InputError, shown
from ensemble.core.parameters import checked, positive
from ensemble.covariances.covariance import Composite, Covariance, Nugget, covariance_from_tables
from ensemble.covariances.radial import Radial
from ensemble.covariances.timescales import Timescale, of_product
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array


def _parts(value: object) -> tuple[Covariance, ...]:
    if not isinstance(value, list | tuple) or len(value) < 2:
        raise InputError(f'is {shown(value)}. Give two or more tables, such as {{ model = "bessel", length = 1.0 }}.')
    parts = tuple(part if isinstance(part, Covariance) else covariance_from_tables(part) for part in value)
    _check_single(parts)
    if not all(part.has_sill for part in parts):
        raise InputError("has a power variogram, which has no covariance to multiply. Add it as a term instead.")
    if any(part.has_turning_term for part in parts):
        raise InputError("has an angle that is a map, which is not built for products. Add the models instead.")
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
        return all(map(_lasts, self.parts)) and any(part.has_sharp_spectrum for part in self.parts)

    @property
    def multiplicands(self) -> tuple[Covariance, ...]:
        return self.parts

    def times_number(self, factor: float) -> Covariance:
        return self.model_copy(update={"parts": (self.parts[0].times_number(factor), *self.parts[1:])})

    @property
    def timescale_of_term(self) -> Timescale:
        return of_product(part.timescale_of_term for part in self.parts)

    @model_validator(mode="after")
    def _has_no_timescale(self) -> Self:
        if self.timescale is not None:
            raise InputError("is given for a product. Give it in one of its parts.", "timescale")
        return self

    def multiplied_out(self) -> Covariance:
        return reduce(multiplied, self.parts)

    def factors(self, ndim: int) -> tuple[Covariance, ...] | None:
        of_parts = [part.factors(ndim) or () for part in self.parts]
        if ndim == 1 or not all(of_parts):
            return super().factors(ndim)
        return tuple(Product(parts=along_axis) for along_axis in zip(*of_parts, strict=True))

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

    @property
    def zonal_factors(self) -> tuple[Radial, ...]:
        radial = [part.as_radial for part in self.parts]
        zonal = tuple(part for part in radial if part is not None and part.is_zonal)
        return zonal if len(zonal) == len(self.parts) <= 2 else ()


def _lasts(part: Covariance) -> bool:
    """Whether it never dies out in some direction."""
    radial = part.as_radial
    return part.has_sharp_spectrum or (radial is not None and radial.is_zonal)


def multiplied(covariance: Covariance, other: object) -> Covariance:
    """Sums are multiplied out, so that a nugget stays a term of its own."""
    if isinstance(other, Covariance):
        _check_single([covariance, other])
        terms = [_times(first, second) for first in covariance.terms for second in other.terms]
    else:
        factor = checked("a covariance's factor", positive, other)
        terms = [term.times_number(factor) for term in covariance.terms]
    return sum(terms[1:], terms[0])


def _check_single(parts: Sequence[Covariance]) -> None:
    if any(part.variable_count > 1 for part in parts):
        raise InputError(
            "is a matrix, but a product of models takes one variable. Use a sum of structures.", "variance"
        )


def _times(first: Covariance, second: Covariance) -> Covariance:
    for nugget, model in ((first, second), (second, first)):
        if nugget.is_nugget and (model.is_nugget or model.as_radial is not None) and model.has_sill:
            timescale = of_product([nugget.timescale_of_term, model.timescale_of_term])
            return Nugget(variance=dict(nugget)["variance"] * dict(model)["variance"], timescale=timescale)
    return Product(parts=checked("a product", _parts, [*first.multiplicands, *second.multiplicands]))
