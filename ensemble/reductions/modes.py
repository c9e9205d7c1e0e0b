"""The terms of a field's Karhunen-Loève expansion, as results."""

import numpy as np

from ensemble.domains.domain import Domain
from ensemble.domains.mask import masked
from ensemble.fields.definition import FieldDefinition
from ensemble.reductions.reduction import Results, variable
from ensemble.sampling.sampler import Sampler


def modes_of(field: FieldDefinition, sampler: Sampler, grid: Domain, most: int | None = None) -> Results | None:
    """All eigenvalues, with the `most` leading eigenfunctions. None unless the field is one expansion."""
    modes = None if field.structures else field.method.modes(field.problem, sampler, grid, most)
    if modes is None:
        return None
    eigenvalues, functions = modes
    dim = "term" if most is None else "leading_term"
    on_grid = masked(functions.reshape(-1, *grid.shape), grid.mask)
    variables = {
        "eigenvalue": variable(("term",), eigenvalues, "eigenvalue"),
        "eigenfunction": variable((dim, *grid.dims), on_grid, "eigenfunction"),
    }
    counts = {"term": len(eigenvalues), dim: len(functions)}
    coordinates = {name: variable((name,), np.arange(1, count + 1), "term") for name, count in counts.items()}
    return Results(variables, coordinates | grid.coordinates(), sampler.choices)
