"""A user's own covariance function."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from ensemble.core.errors import InputError
from ensemble.core.parameters import Flag
from ensemble.core.user_code import failure, function_name, user_function
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array

_NODES_CHECKED = 400


class Custom(Covariance):
    """A function of arrays: `function(dx, dy)` of the lags, or with `stationary=False`, `function(x1, y1, x2, y2)`.

    It takes one lag, or two positions, for each axis of the grid.
    """

    model = "custom"
    function: Annotated[Callable[..., Any], PlainValidator(user_function)]
    stationary: Flag = True

    def __init__(self, function: Callable[..., Any] | str | None = None, **values: Any) -> None:
        super().__init__(**values, **({} if function is None else {"function": function}))

    @property
    def is_stationary(self) -> bool:
        return self.stationary

    def at(self, lags: Sequence[Array]) -> Array:
        return self._evaluate(lags)

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        return super().between(first, second) if self.stationary else self._evaluate([*first, *second])

    def _evaluate(self, arguments: Sequence[Array]) -> Array:
        arguments = [np.array(argument) for argument in np.broadcast_arrays(*arguments)]  # it may write to them
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(*arguments))
        except Exception as error:
            takes = "one lag" if self.stationary else "the first position's coordinate, then the second's,"
            raise self._refusal(
                f"fails with {failure(error)}. It must take {takes} for each axis: here {len(arguments)} NumPy arrays"
            ) from error
        if result.dtype.kind not in "biuf" or result.shape not in ((), arguments[0].shape):
            raise self._refusal(
                f"returns {result.dtype} values of shape {result.shape} for arguments of shape {arguments[0].shape}. "
                "It must return one real number for each element"
            )
        values = np.array(np.broadcast_to(result, arguments[0].shape), dtype=np.float64)
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            place = ", ".join(f"{argument.flat[at]:g}" for argument in arguments)
            raise self._refusal(f"returns {values.flat[at]} at ({place}). It must be finite everywhere")
        return values

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"'{function_name(self.function)}' {problem}.", "function")

    def _matrix_at(self, grid: Domain, nodes: AnyArray) -> Array:
        positions = self.places(grid, nodes)
        return self.between([axis[:, None] for axis in positions], positions)

    def check(self, grid: Domain) -> None:
        """Samplers measure their error on the whole grid; this finds most faults sooner, and names them."""
        corner = [np.arange(min(size, round(_NODES_CHECKED ** (1 / len(grid.shape))))) for size in grid.shape]
        neighbours = np.ravel_multi_index(np.meshgrid(*corner, indexing="ij"), grid.shape).ravel()
        for nodes in (grid.some_nodes(_NODES_CHECKED), neighbours):
            matrix = self._matrix_at(grid, nodes)
            scale = np.abs(matrix).max()
            if np.abs(matrix - matrix.T).max() > 1e-9 * scale:
                raise self._refusal(
                    "is not a covariance: it changes when two nodes swap places. "
                    "Lags are signed, so use abs(dx) or a distance"
                )
            if (lowest := np.linalg.eigvalsh(matrix)[0]) < -1e-9 * scale * len(nodes):
                raise self._refusal(
                    f"is not a covariance: its matrix on {len(nodes)} of the nodes has the eigenvalue {lowest:.3g}. "
                    "It must be positive semi-definite; for a variogram, return the sill minus it"
                )

    def record(self, grid: Domain) -> Any:
        """Code is never stored, so its values between some near and some distant nodes stand for it."""
        nodes = np.union1d(grid.some_nodes(12), [node % grid.size for node in (1, 2, 4, grid.shape[-1])])
        values = self._matrix_at(grid, nodes)[np.triu_indices(len(nodes))]
        return {"model": self.model, "stationary": self.stationary, "values": values.tolist()}

    def __str__(self) -> str:
        kind = "Covariance" if self.stationary else "Non-stationary covariance"
        return f"{kind} from the function {function_name(self.function)}"
