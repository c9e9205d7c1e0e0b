"""Brownian motion and the Brownian bridge. In 2-d and 3-d they are "sheets", with one factor for each axis."""

import math
from collections.abc import Sequence

import numpy as np

from ensemble.core.errors import InputError
from ensemble.core.parameters import Number, Positive
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import Array


class BrownianMotion(Covariance):
    """Brownian motion (the Wiener process): zero at `start`, with a variance that grows in proportion to distance.

    C(s, t) = variance · min(s, t), where s and t are measured from `start`. It is not stationary. On several axes it is
    the Brownian sheet, with one factor min(s, t) for each axis.

    Parameters
    ----------
    variance : float, default 1
        The variance gained per unit of length.
    start : float, default 0
        The coordinate at which the field is zero. No node may lie below it.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.BrownianMotion().matrix(en.Grid(x=[1, 2, 3])))
    [[1. 1. 1.]
     [1. 2. 2.]
     [1. 2. 3.]]
    """

    model = "brownian-motion"
    declared_traits = frozenset({"positive-definite"})
    variance: Positive = 1.0
    start: Number = 0.0

    @property
    def is_stationary(self) -> bool:
        return False

    def _interval(self) -> tuple[float, float]:
        return self.start, math.inf

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        start, stop = self._interval()
        sides = (
            np.maximum(np.minimum(s, t) - start, 0) * np.maximum(1 - (np.maximum(s, t) - start) / (stop - start), 0)
            for s, t in zip(first, second, strict=True)
        )
        return np.asarray(math.prod(sides, start=self.variance))

    def factors(self, ndim: int) -> tuple[Covariance, ...]:
        return (self, *[self.model_copy(update={"variance": 1.0})] * (ndim - 1))

    def check(self, grid: Domain) -> None:
        if grid.is_spherical:
            raise InputError(f"is {self.model}, which is not defined on the sphere. Choose a stationary one.", "model")
        start, stop = self._interval()
        for name, (low, high) in zip(grid.names, grid.bounds(), strict=True):
            slack = 1e-12 * max(abs(low), abs(high))
            if low < start - slack:
                raise InputError(f"is {start:g}, but {name} begins at {low:g}. Give {low:g} or less.", "start")
            if high > stop + slack or stop <= start:
                raise InputError(
                    f"is {stop:g}, but {name} reaches {high:g}. Give {high:g} or more, and more than start.", "stop"
                )


class BrownianBridge(BrownianMotion):
    """The Brownian bridge: Brownian motion that is zero at both `start` and `stop`.

    C(s, t) = variance · (min(s, t) − s t / (stop − start)), where s and t are measured from `start`. It is not
    stationary. On several axes there is one such factor for each axis.

    Parameters
    ----------
    variance : float, default 1
        The variance gained per unit of length near either end.
    start, stop : float, default 0 and 1
        The coordinates at which the field is zero. All nodes must lie between them.
    timescale : float or str, optional
        In a field with `time`, that of this term, such as "6h". See `Covariance`.

    Examples
    --------
    >>> import ensemble as en
    >>> print(en.BrownianBridge().matrix(en.Grid(x=[0, 0.5, 1])).diagonal())
    [0.   0.25 0.  ]
    """

    model = "brownian-bridge"
    stop: Number = 1.0

    def _interval(self) -> tuple[float, float]:
        return self.start, self.stop
