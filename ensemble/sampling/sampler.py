"""The interface of a sampler, and of the method that sets one up.

A `Problem` says what is to be sampled. A `Method` holds the user's options, and turns a problem into a `Sampler`. That
is a linear map B from white noise to a field, so the covariance that it really gives is B Bᵀ. Set-up finds the largest
element of |B Bᵀ − C| over the variance, which is the sampler's `covariance_error`.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ensemble.core.errors import InputError
from ensemble.core.listing import ShortListing
from ensemble.core.parameters import Parameters
from ensemble.core.saving import Saveable
from ensemble.core.wording import roughly
from ensemble.covariances.covariance import Covariance
from ensemble.domains.domain import Domain
from ensemble.numerics.arrays import AnyArray, Array, slabs
from ensemble.numerics.boxes import Box
from ensemble.numerics.noise import GivenNoise, Noise, PhiloxNoise
from ensemble.numerics.products import multiply

METHODS: dict[str, type["Method"]] = {}


# Covariance errors over the variance, which are tried in turn where no tolerance is given.
DEFAULT_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
DEFAULT_TOLERANCE = DEFAULT_TOLERANCES[0]
LOOSEST_TOLERANCE = DEFAULT_TOLERANCES[-1]
# Temporary arrays of this many values take 8 MB: little memory, yet enough work to hide Python's overhead.
SCRATCH_VALUES = 2**20


@dataclass(frozen=True, eq=False, repr=False)
class Sampler(Saveable, ShortListing):
    """A linear map from white noise to a centred Gaussian field.

    A subclass is a frozen dataclass of arrays and plain values. A run stores those, so that every worker and every
    later extension applies the same map. A realization's bits must not depend on which others are made with it.
    """

    shown_attributes: ClassVar[tuple[str, ...]] = (
        "name",
        "shape",
        "covariance_error",
        "noise_size",
        "choices",
        "apply",
    )

    name: str
    shape: tuple[int, ...]
    # The largest difference between the covariance sampled and the one asked for, over the variance.
    covariance_error: float

    @property
    @abstractmethod
    def noise_size(self) -> int: ...

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal nanoseconds for one realization."""

    @abstractmethod
    def fill(self, out: AnyArray, noise: Noise) -> None:
        """Write one field for each row of `noise` to the C-contiguous `out`, of shape (n, *shape)."""

    def sample(self, out: AnyArray, noise: PhiloxNoise) -> None:
        """Write the realizations from `noise.first` on."""
        self.fill(out, noise)

    def apply(self, noise: ArrayLike) -> AnyArray:
        """Map noise of shape (n, noise_size) to fields of shape (n, *grid.shape)."""
        values = np.asarray(noise)
        if values.ndim != 2 or values.shape[1] != self.noise_size or values.dtype.kind not in "biuf":
            raise InputError(
                f"has shape {values.shape} and type {values.dtype}. Give real numbers of shape (n, {self.noise_size}).",
                "noise",
            )
        out = np.empty((len(values), *self.shape), self.dtype)
        if len(values):
            self.fill(out, GivenNoise(values))
        return out

    def adjoint(self, values: AnyArray) -> Array:
        """The transpose of `apply`: from rows of weights on the nodes to rows of weights on the noise.

        This one makes a field for each noise value, so a sampler for large domains needs its own.
        """
        weights = values.reshape(len(values), -1)
        noise = np.empty((len(values), self.noise_size))
        for rows in slabs((self.noise_size, max(self.size, self.noise_size)), SCRATCH_VALUES):
            unit_noise = np.eye(rows.stop - rows.start, self.noise_size, rows.start)
            fields = self.apply(unit_noise)
            noise[:, rows] = multiply(weights, fields.reshape(len(fields), -1).T)
        return noise

    @property
    def makes_windows(self) -> bool:
        """Whether it makes any window of a field alone. It then defines the three methods below."""
        return False

    def window(self, box: Box, noise: Noise, count: int) -> Array:
        """The nodes of `box` in `count` realizations."""
        raise NotImplementedError

    def window_cost(self, shape: Sequence[int]) -> float:
        """Nominal nanoseconds for a window of this shape."""
        raise NotImplementedError

    def window_bytes(self, shape: Sequence[int]) -> int:
        """The memory that a window takes beside its values."""
        raise NotImplementedError

    def covariance_at(self, steps: Sequence[AnyArray]) -> Array | None:
        """What it really samples, at lags in steps along each array axis. None unless that depends on the lag alone."""
        return None

    def axis_covariances(self, shape: Sequence[int]) -> list[Array] | None:
        """If what it really samples is a product of stationary factors: each at the lags that `shape` has."""
        return None

    @property
    def refinable_torus(self) -> Any:
        """Itself, if it is a sum of Fourier modes that can be drawn again and split into finer ones."""
        return None

    @property
    def skipped_cost(self) -> float:
        """Nominal nanoseconds of its set-up that were left out, if it is a draft."""
        return 0.0

    @property
    def error_kind(self) -> str:
        """Whether `covariance_error` is a "bound" on all pairs of nodes, or "measured" on a sample of them."""
        return "bound"

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64)

    @property
    def batch(self) -> int:
        """Realizations that are cheaper made together than apart, a power of two."""
        return 1

    @property
    def scratch_bytes(self) -> int:
        """Memory that one call takes beside `out`."""
        return 0

    @property
    def choices(self) -> dict[str, Any]:
        """What set-up resolved, as plain values for people and for the run's record."""
        return {}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"{self.name} sampler with covariance error {self.covariance_error:.1e}"


@dataclass(frozen=True)
class Problem:
    """What a method is asked to sample."""

    covariance: Covariance
    grid: Domain
    tolerance: float
    # `auto` has no use for a sampler that costs more. This may end a search early, but never changes its result.
    budget: float = math.inf
    # The user's covariance, where the method has made another its target.
    given: Covariance | None = None
    # A tolerance that the user gave binds. The default one is an aim, which may give way up to `LOOSEST_TOLERANCE`.
    is_binding: bool = True
    # Whether a quick set-up may replace a slow but more exact one. A named method may not: it keeps its seeds' values.
    prefers_speed: bool = False
    # `plan` needs the sizes, costs and errors of a set-up, so it leaves out the slow arithmetic.
    is_draft: bool = False
    # The method that `auto` chose for a stored run, which it must choose again.
    chosen_before: str | None = None
    # Whether the field will be kriged to observations, which magnifies the sampler's error.
    is_observed: bool = False
    # Whether `auto` chooses as the releases 0.1 did, for a run of theirs that has lost its saved sampler.
    chooses_as_released: bool = False
    # Whether the user left the method to `auto`.
    is_automatic: bool = False

    @property
    def chooses_freely(self) -> bool:
        """Whether a better set-up may be taken, although it gives a seed other values than a release did."""
        return self.is_automatic and not (self.chooses_as_released or self.chosen_before)

    @property
    def limit(self) -> float:
        """The largest error that is accepted."""
        return self.tolerance if self.is_binding else max(self.tolerance, LOOSEST_TOLERANCE)

    def tolerances(self) -> list[float]:
        """Those to try in turn: the aim, then each power of ten up to the limit."""
        return [self.tolerance, *(power for power in DEFAULT_TOLERANCES if self.tolerance < power <= self.limit)]

    @cached_property
    def variance(self) -> float:
        return self.covariance.largest_variance(self.grid)


def error_note(error: float) -> str | None:
    """One line for users who gave no tolerance, if the covariance error is above the one that is aimed at."""
    if error <= DEFAULT_TOLERANCE:
        return None
    # The standard error of a sample covariance is at least the variance over the root of the count.
    return (
        f"The covariance error is {error:.1e} of the variance, because {DEFAULT_TOLERANCE:.0e} would cost too much "
        f"here; between two nodes it would start to show at about {roughly(error**-2)} realizations."
    )


class Method(Parameters):
    """Options for one way to sample. A subclass that sets `name` can be named in a workflow file."""

    name: ClassVar[str]
    # Why `auto` never picks it, if that is so.
    passed_over: ClassVar[str] = ""
    # Whether it is `auto`, which stands for one of the others.
    is_automatic: ClassVar[bool] = False
    # Whether observations may have it sample a wider grid. Most methods are defined by the grid's own nodes.
    can_pad: ClassVar[bool] = False
    # Whether `auto` takes it when no other method serves. It is set up once, and as exactly as is affordable.
    is_last_resort: ClassVar[bool] = False
    # `auto` ranks it as if its cost were this many times as high, and higher by this many nominal nanoseconds.
    advantage: ClassVar[float] = 1.0
    overhead: ClassVar[float] = 0.0
    # Whether its sampler makes any window of a field alone, so that the grid need not fit in memory.
    makes_windows: ClassVar[bool] = False

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    @property
    def is_approximate(self) -> bool:
        """Whether the user asked for an approximation, which the tolerance then does not bind."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether its fields have complex values."""
        return False

    def modes(self, problem: Problem, sampler: Sampler, at: Domain, most: int | None) -> tuple[Array, Array] | None:
        """If it is an expansion: all its eigenvalues, and the `most` leading eigenfunctions at these nodes."""
        return None

    def target(self, covariance: Covariance, grid: Domain) -> Covariance:
        """The covariance that the fields are to have."""
        return covariance

    def least_cost(self, problem: Problem) -> float:
        """A lower bound on the sampler's cost, found at once. Raises `UnsuitableError` where that is plain."""
        raise NotImplementedError

    def check_automatic(self, problem: Problem) -> None:
        """Raises `UnsuitableError` where it could serve, but `auto` is to leave the problem to the others."""

    def prepare(self, problem: Problem) -> Sampler:
        """Set up, after `least_cost` has passed. Raises `UnsuitableError`."""
        raise NotImplementedError

    def __str__(self) -> str:
        return self._sentence(f"Method {getattr(self, 'name', type(self).__name__)}")

    def record(self) -> dict[str, Any]:
        """What a run keeps of it, as plain values."""
        fields = type(self).model_fields
        changed = {key: value for key, value in self.settings().items() if getattr(self, key) != fields[key].default}
        return {"name": self.name} | changed
