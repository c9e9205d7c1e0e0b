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
from ensemble.numerics.arrays import Array

_NODES_CHECKED = 400


class Custom(Covariance):
    """A covariance given by your own function.

    C(h) = function(dx, dy), or C(s, t) = function(x1, y1, x2, y2) if it is not stationary, with as many coordinates as
    the grid has axes. A `RandomField` tests on some of its nodes that the function is symmetric and positive
    semi-definite. If you have a variogram γ, return the sill minus γ.

    Parameters
    ----------
    function : callable or str
        The function, which is required, or its place as ``"file.py:name"``. It takes NumPy arrays of equal shape, and
        returns one covariance for each element. Lags can be negative.
    stationary : bool, default True
        Whether the function takes lags. If not, it takes the coordinates of one place and then those of the other.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import numpy as np, ensemble as en
    >>> cauchy = en.Custom(lambda dx, dy: 1 / (1 + dx**2 + dy**2))
    >>> print(cauchy(1, 0))
    0.5
    >>> growing = en.Custom(lambda s, t: s * t * np.exp(-abs(s - t)), stationary=False)
    >>> print(growing.matrix(en.Grid(x=[1, 2, 3])).diagonal())
    [1. 4. 9.]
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
        arguments = [np.array(argument) for argument in np.broadcast_arrays(*arguments)]  # copies, which it may change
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

    def check(self, grid: Domain) -> None:
        """Test the function on a few hundred nodes. That finds most faults before set-up, and can name their cause."""
        corner = [np.arange(min(size, round(_NODES_CHECKED ** (1 / len(grid.shape))))) for size in grid.shape]
        neighbours = np.ravel_multi_index(np.meshgrid(*corner, indexing="ij"), grid.shape).ravel()
        for nodes in (grid.some_nodes(_NODES_CHECKED), neighbours):
            matrix = self.matrix_at(self.places(grid, nodes))
            scale = np.abs(matrix).max()
            if np.abs(matrix - matrix.T).max() > 1e-9 * scale:
                raise self._refusal(
                    "is not a covariance: it changes when two nodes swap places. "
                    "Lags are signed, so use abs(dx) or a distance"
                )
            lowest = np.linalg.eigvalsh(matrix)[0]
            if lowest < -1e-9 * scale * len(nodes):
                raise self._refusal(
                    f"is not a covariance: its matrix on {len(nodes)} of the nodes has the eigenvalue {lowest:.3g}. "
                    "It must be positive semi-definite; for a variogram, return the sill minus it"
                )

    def record(self, grid: Domain) -> Any:
        """A run never stores code, so it recognises the function by its values between some near and distant nodes."""
        nodes = np.union1d(grid.some_nodes(12), [node % grid.size for node in (1, 2, 4, grid.shape[-1])])
        values = self.in_frame(grid).matrix_at(self.places(grid, nodes))[np.triu_indices(len(nodes))]
        return {"model": self.model, "stationary": self.stationary, "values": values.tolist()}

    def __str__(self) -> str:
        kind = "Covariance" if self.stationary else "Non-stationary covariance"
        return f"{kind} from the function {function_name(self.function)}"
