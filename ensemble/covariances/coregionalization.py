"""Several variables, by the linear model of coregionalization (Wackernagel 2003, Multivariate Geostatistics, ch. 26).

The covariance of the variables i and j is Σ Bₛ[i, j] ρₛ(h). Each structure ρₛ is an ordinary model of variance 1, and
each matrix Bₛ is a covariance matrix. A model that is given a matrix as its `variance` becomes a `Coregionalization`.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ensemble.core.errors import InputError, shown
from ensemble.core.machine import require_memory
from ensemble.core.parameters import checked, number
from ensemble.core.wording import brief
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.io.reading.row_labels import are_default
from ensemble.numerics.arrays import Array

Matrix = tuple[tuple[float, ...], ...]
MOST_VARIABLES = 32
_ROUNDING = 1e-10  # of a correlation


def covariance_matrix(value: object) -> Matrix:
    """A check for a symmetric and positive semi-definite matrix, given as a list of rows."""
    rows: Any = value.tolist() if isinstance(value, np.ndarray) else value
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in rows]
    if len(rows) > MOST_VARIABLES:
        raise InputError(f"has {len(rows):,} rows, past the limit of {MOST_VARIABLES} variables.")
    if not rows or not all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows):
        raise InputError(
            f"is {shown(value)}, which is not a square matrix. Give one number, or a row and a column for each "
            "variable, such as [[1.0, -0.5], [-0.5, 1.0]]."
        )
    matrix = np.array([[number(entry) for entry in row] for row in rows])
    fault = _fault(matrix)
    if fault:
        raise InputError(f"is {_written(matrix.tolist())}, which is not a covariance matrix: {fault}.")
    return tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))


def _fault(matrix: Array) -> str:
    """Why a square matrix is not a covariance, with the way out. It is judged on correlations, whatever the units."""
    lowest = matrix.diagonal().min()
    if lowest < 0:
        return f"its diagonal holds {lowest:g}. Give variances of zero or more there"
    deviations = np.sqrt(matrix.diagonal())
    for i, j in combinations(range(len(matrix)), 2):
        entry = f"row {i + 1}, column {j + 1} holds {matrix[i, j]:.10g}"
        limit = deviations[i] * deviations[j]
        if abs(matrix[i, j] - matrix[j, i]) > _ROUNDING * limit:
            return f"{entry}, but row {j + 1}, column {i + 1} holds {matrix[j, i]:.10g}. Make it symmetric"
        if abs(matrix[i, j]) > (1 + _ROUNDING) * limit:
            return (
                f"{entry}, which means a correlation beyond ±1. Keep it within ±{limit:.10g}, the product of the two "
                "standard deviations"
            )
    lowest = np.linalg.eigvalsh(_correlations(matrix))[0]
    if lowest < -_ROUNDING * len(matrix):
        return (
            f"its correlations contradict each other (their matrix has the eigenvalue {lowest:.3g}). "
            "Weaken some, so that it is positive semi-definite"
        )
    return ""


def _correlations(matrix: Array) -> Array:
    deviations = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return np.asarray(matrix / np.outer(deviations, deviations))


def _written(matrix: Sequence[Sequence[float]]) -> str:
    return "[" + ", ".join(f"[{', '.join(map(brief, row))}]" for row in matrix) + "]"


def loadings(matrix: Matrix) -> Array:
    """A with A Aᵀ = `matrix`, and as few columns as its rank.

    It is the Cholesky factor without its empty columns. Unlike eigenvectors, that is unique.
    """
    rest = _correlations(np.array(matrix))
    columns = []
    for pivot in range(len(rest)):
        if rest[pivot, pivot] > _ROUNDING:
            columns.append(np.where(np.arange(len(rest)) < pivot, 0.0, rest[pivot]) / np.sqrt(rest[pivot, pivot]))
            rest = rest - np.outer(columns[-1], columns[-1])
    return np.asarray(np.reshape(columns, (-1, len(rest))).T * np.sqrt(np.diagonal(matrix))[:, None])


class Coregionalization(Covariance):
    """The covariances among several variables. Its values have two more axes, last, for the two variables."""

    structures: tuple[Covariance, ...]  # each of variance 1
    matrices: tuple[Matrix, ...]
    labels: tuple[tuple[str, ...], ...] = ()  # of the rows and of the columns of each matrix that came with any

    @classmethod
    def of(cls, structure: Covariance, variance: object) -> Covariance:
        """One structure times a matrix."""
        rows = variance if isinstance(variance, list | tuple) else np.asarray(variance)
        matrix = checked("variance", covariance_matrix, rows)
        if len(matrix) == 1:
            raise InputError(f"is a matrix of one variable. Give the number {matrix[0][0]:g} itself.", "variance")
        indexes = getattr(variance, "indexes", {}).values() or getattr(variance, "axes", ())
        labels = tuple(tuple(map(str, index)) for index in indexes if not are_default(index))
        return cls(structures=(structure,), matrices=(matrix,), labels=labels)

    def check_order(self, names: Sequence[str]) -> None:
        """Refuse a labelled matrix that has any of these variables in another place."""
        wanted = [name.lower() for name in names]
        for labels in self.labels:
            places = [(row, wanted.index(label.lower())) for row, label in enumerate(labels) if label.lower() in wanted]
            if any(row != place for row, place in places):
                raise InputError(
                    f"is {shown(list(names))}, but a matrix of the covariance is labelled {shown(list(labels))}. Give "
                    "both in one order, as with variance=matrix.loc[names, names].",
                    "variables",
                )

    @property
    def variable_count(self) -> int:
        return len(self.matrices[0])

    @property
    def variance(self) -> Array:
        """The sum of the structures' matrices."""
        return np.asarray(np.sum(self.matrices, axis=0))

    @property
    def deviations(self) -> Array:
        """The standard deviation of each variable, from that sum."""
        return np.asarray(np.sqrt(self.variance.diagonal()))

    @property
    def as_joint(self) -> "Coregionalization":
        return self

    @property
    def has_sill(self) -> bool:
        return all(structure.has_sill for structure in self.structures)

    @property
    def terms(self) -> tuple["Coregionalization", ...]:
        pairs = zip(self.structures, self.matrices, strict=True)
        return tuple(Coregionalization(structures=(structure,), matrices=(matrix,)) for structure, matrix in pairs)

    def __getattr__(self, name: str) -> Any:
        """A single structure shows its own parameters, such as `length`."""
        structures = vars(self).get("structures", ())
        if len(structures) == 1 and (name == "model" or name in type(structures[0]).model_fields):
            return getattr(structures[0], name)
        raise AttributeError(f"A covariance of several variables has no attribute {name!r}.")

    def of_variable(self, index: int) -> Covariance:
        """The ordinary model of one variable alone."""
        pairs = zip(self.structures, self.matrices, strict=True)
        terms = [_with_variance(structure, matrix[index][index]) for structure, matrix in pairs if matrix[index][index]]
        if not terms:
            raise InputError(f"is 0 for variable {index + 1} in every structure. Give it a variance.", "variance")
        return sum(terms[1:], terms[0])

    def times_number(self, factor: float) -> Covariance:
        return Coregionalization.of(self.structures[0], factor * self.variance)

    def _combined(self, values: Sequence[Array]) -> Array:
        pairs = zip(values, self.matrices, strict=True)
        return np.asarray(sum(np.multiply.outer(value, matrix) for value, matrix in pairs))

    def at(self, lags: Sequence[Array]) -> Array:
        return self._combined([structure.at(lags) for structure in self.structures])

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return self._combined([structure.between(first, second) for structure in self.structures])

    def matrix(self, grid: Domain) -> Array:
        """The covariance matrix of all variables at all nodes, with the variable varying slowest."""
        require_memory(16 * (self.variable_count * grid.size) ** 2, "a dense covariance matrix")
        pairs = zip(self.structures, self.matrices, strict=True)
        return np.asarray(sum(np.kron(matrix, structure.matrix(grid)) for structure, matrix in pairs))

    def with_each_model(self, change: Callable[[Covariance], Covariance]) -> Covariance:
        return self.model_copy(update={"structures": tuple(part.with_each_model(change) for part in self.structures)})

    def check(self, grid: Domain) -> None:
        for structure in self.structures:
            structure.check(grid)

    @property
    def is_stationary(self) -> bool:
        return all(structure.is_stationary for structure in self.structures)

    def settings(self) -> dict[str, Any]:
        """The table of a single structure, as in a workflow file. For several, take those of the `terms`."""
        (structure,) = self.structures
        (matrix,) = self.matrices
        return structure.settings() | {"variance": [list(row) for row in matrix]}

    def record(self, grid: Domain) -> Any:
        """In the order given, which decides the noise that each structure gets."""
        pairs = zip(self.structures, self.matrices, strict=True)
        return [structure.record(grid) | {"variance": [list(row) for row in matrix]} for structure, matrix in pairs]

    def __str__(self) -> str:
        pairs = zip(self.structures, self.matrices, strict=True)
        return " + ".join(
            str(structure).replace("variance 1", f"variance {_written(matrix)}", 1) for structure, matrix in pairs
        )


def _with_variance(structure: Covariance, variance: float) -> Covariance:
    if variance == 1:  # it may then be a sum
        return structure
    if "variance" not in type(structure).model_fields:  # as one that a rotated grid has turned
        return structure.times_number(variance)
    return type(structure)(**{key: value for key, value in structure if value is not None} | {"variance": variance})


def nested(first: Covariance, second: Covariance) -> Coregionalization:
    """The sum of two models, of which at least one has several variables."""
    counts = first.variable_count, second.variable_count
    if counts[0] != counts[1]:
        kinds = [f"a {count} x {count} matrix" if count > 1 else "a number" for count in counts]
        raise InputError(
            f"is {kinds[0]} in one structure and {kinds[1]} in another. Give each structure a matrix with a row and a "
            "column for each variable. Zeros leave a variable out of a structure.",
            "variance",
        )
    ones = first.as_joint
    others = second.as_joint
    assert ones is not None
    assert others is not None
    return Coregionalization(
        structures=ones.structures + others.structures,
        matrices=ones.matrices + others.matrices,
        labels=ones.labels + others.labels,
    )


class Stacked(Covariance):
    """The correlations of several variables as one model, whose last coordinate is the number of the variable."""

    joint: Coregionalization
    deviations: Array  # the largest standard deviation of each variable

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        ones = first[-1].astype(int)
        others = second[-1].astype(int)
        scales = np.outer(self.deviations, self.deviations)
        pairs = zip(self.joint.structures, self.joint.matrices, strict=True)
        return np.asarray(
            sum((matrix / scales)[ones, others] * model.between(first[:-1], second[:-1]) for model, matrix in pairs)
        )

    @property
    def is_stationary(self) -> bool:
        return False

    def largest_variance(self, grid: Domain) -> float:
        return 1.0

    def scaled(self, places: Sequence[Array]) -> list[Array]:
        """The places in the space where the first structure is isotropic, whatever their variables."""
        each = [structure.as_radial for structure in self.joint.structures]
        radial = [structure for structure in each if structure is not None]
        radial = [structure for structure in radial if not structure.is_zonal] or radial
        return radial[0].scaled(places[:-1]) if radial else list(places[:-1])
