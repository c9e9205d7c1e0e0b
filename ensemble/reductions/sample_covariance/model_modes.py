"""The modes of a field's covariance model, whatever its sampler: those that a Karhunen-Loève expansion would have."""

import numpy as np

from ensemble.core.errors import InputError, UnsuitableError
from ensemble.core.machine import require_memory
from ensemble.core.progress import activity
from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.fields.definition import FieldDefinition
from ensemble.numerics.arrays import Array
from ensemble.numerics.krylov import signs_of
from ensemble.operators.products import product_between
from ensemble.reductions.moments import ratio
from ensemble.reductions.reduction import Results, variable
from ensemble.reductions.sample_covariance.eofs import model_eigenpairs
from ensemble.reductions.sample_covariance.model import ModelMatrix, Sampled, Structured
from ensemble.reductions.sample_covariance.model_of_field import prior_in_space, without_observations
from ensemble.sampling.expansion.quadrature import quadrature

DEFAULT_TERMS = 20
# Below this share of the largest, an eigenvalue is lost in rounding, and its mode cannot be taken to other places.
_ROUNDING = 1e-13


def model_modes(field: FieldDefinition, at: Domain, terms: int | None) -> Results:
    """The solutions of ∫ C(x, y) φ(y) dy = λ φ(x), by the trapezoid rule on all the field's nodes."""
    grid = field.grid.with_mask(None)
    names = field.names
    variables = range(max(1, len(names)))
    prior = prior_in_space(field, grid, variables)
    count = terms or min(DEFAULT_TERMS, prior.size)
    if count > prior.size:
        raise InputError(f"is {count:,}, but the field has only {prior.size:,} values. Ask for fewer.", "terms")
    require_memory(24 * count * len(variables) * at.size, "the eigenfunctions", "Ask for fewer terms", "terms")
    roots = np.tile(np.sqrt(quadrature(grid, "trapezoid", None)[1]), len(variables))
    with activity("Computing the model's modes"):
        pairs = model_eigenpairs(_with_products(field, prior), roots, count)
    values = np.maximum(pairs.values[:count], 0.0)
    vectors = pairs.vectors(count)
    vectors *= signs_of(vectors)[:, None]
    functions = vectors / roots
    if at.with_mask(None) != grid:
        scales = ratio(1.0, np.where(values > _ROUNDING * values[0], values, 0.0), 0.0)
        functions = _extended(prior, vectors * roots * scales[:, None], at)
    results = Results(coordinates={"term": variable(("term",), np.arange(1, count + 1), "term")} | at.coordinates())
    results.variables["eigenvalue"] = variable(("term",), values, "eigenvalue")
    by_variable = functions.reshape(count, len(variables), *at.shape).swapaxes(0, 1)
    for key, on_nodes in zip(
        [f"{name}_eigenfunction" for name in names] or ["eigenfunction"], by_variable, strict=True
    ):
        results.variables[key] = variable(("term", *at.dims), masked(on_nodes, at.mask), "eigenfunction")
    results.attributes["retained_variance"] = float(ratio(values.sum(), prior.variances() @ roots**2, 1.0))
    return results


def _with_products(field: FieldDefinition, prior: Structured) -> ModelMatrix:
    if prior.has_products:
        return prior
    generator = field.generator
    if field.method.is_approximate or not generator.sampler.is_gaussian:
        raise InputError('has no fast product with the model on so many nodes. Use method="auto".', "method")
    variables = range(prior.size // prior.nodes)
    return Sampled(without_observations(generator), variables, prior, True)


def _extended(prior: Structured, weights: Array, at: Domain) -> Array:
    """Σ w C(x, node) at other places, which is Nyström's formula."""
    layers = weights.reshape(len(weights), -1, prior.nodes)
    total = np.zeros((*layers.shape[:2], at.size))
    for shares, matrix in prior.terms:
        if not matrix.covariance.is_known_between_nodes:
            raise InputError("is given, but this model is known only at the field's own nodes. Leave it out.", "at")
        try:
            product = product_between(matrix.covariance, matrix.domain, at)
        except UnsuitableError as error:
            raise InputError(f"{error.reason}. Give fewer places.", "at") from None
        total += shares @ product(layers.reshape(-1, prior.nodes)).reshape(total.shape)
    return total
