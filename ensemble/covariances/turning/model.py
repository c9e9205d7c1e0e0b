"""A radial model whose angle is a map.

Each node has the value of the stationary field of its own angle θ, and all those fields are made from one white noise ξ
on the grid's endless lattice: z(x) = (C_θ(x)^½ ξ)(x), with the symmetric root of the covariance matrix. So

    C(x, y) = (C_θ(x)^½ C_θ(y)^½)(x, y).

That is valid for any map, has the model's variance everywhere, and is the model itself between nodes of equal angle. It
has no closed form. What is evaluated here is the covariance of the sampler, which is within its error of that one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.core.errors import InputError, within
from ensemble.core.parameters import AXIS_NAMES, Positive, checked
from ensemble.covariances.covariance import Covariance
from ensemble.covariances.radial import Radial, is_map
from ensemble.domains.domain import Domain
from ensemble.domains.frame import Frame
from ensemble.numerics.arrays import AnyArray, Array

if TYPE_CHECKING:
    from ensemble.covariances.turning.expansion import Expansion

# Phases are rounded to this many decimals, so that 179° and −1° are one angle.
_DECIMALS = 12


class Turning(Covariance):
    """What a radial model gives if its `angle` is a map. It has values only once `across` has tied it to a grid."""

    declared_traits = frozenset({"positive-definite"})

    stationary: Radial  # of variance 1, with zero in place of the map
    angle_map: Any
    # Which of the three angles of a 3-d grid it is.
    which: int = 0
    variance: Positive = 1.0
    site: Any = None
    tolerance: float | None = None
    is_in_frame: bool = False

    @classmethod
    def of(cls, kind: type[Radial], unnamed: Sequence[object], values: dict[str, Any]) -> "Turning":
        from ensemble.covariances.turning.angle_map import AngleMap

        given = values["angle"]
        is_several = isinstance(given, list | tuple) and len(given) <= 3 and not all(map(_is_row, given))
        angles = list(given) if is_several else [given]
        maps = [index for index, angle in enumerate(angles) if is_map(angle) or _is_row(angle)]
        if len(maps) > 1:
            raise InputError("has several maps, which is not built. Give numbers for all angles but one.", "angle")
        angle_map = checked("angle", AngleMap, angles[maps[0]])
        angles[maps[0]] = 0.0
        model = kind(*unnamed, **values | {"angle": angles})
        if not model.has_sill or model.is_zonal:
            cause = "an infinite length" if model.has_sill else "a power variogram"
            raise InputError(
                f"is a map, which is not built for {cause}. Use a model with a sill and finite lengths.", "angle"
            )
        timescale = model.timescale_of_term
        stationary = model.model_copy(update={"variance": 1.0} | ({} if timescale is None else {"timescale": None}))
        return cls(
            stationary=stationary, angle_map=angle_map, which=maps[0], variance=model.variance, timescale=timescale
        )

    def __getattr__(self, name: str) -> Any:
        """It shows the parameters of its model, such as `length`."""
        model = vars(self).get("stationary")
        if name == "angle":
            return self.angle_map.function or self.angle_map.source
        if model is not None and (name == "model" or name in type(model).model_fields):
            return getattr(model, name)
        raise AttributeError(f"A covariance whose direction varies has no attribute {name!r}.")

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def as_turning(self) -> "Turning":
        return self

    def factors(self, ndim: int) -> None:
        return None

    def largest_variance(self, grid: Domain) -> float:
        return self.variance

    def outline(self) -> Covariance:
        key = "length" if self.stationary.length else "practical_range"
        longest = float(np.max(getattr(self.stationary, key)))
        return self.stationary.model_copy(update={key: longest, "variance": self.variance})

    def check(self, grid: Domain) -> None:
        if grid.is_spherical:
            raise InputError("is a map, which is not built for the globe. Project lon and lat to x and y.", "angle")
        if grid.steps is None:
            raise InputError(
                "is a map, which is not built for points, meshes or uneven grids. Use an evenly spaced grid. A model "
                'grid is one if its plan is, and it has vertical = "even".',
                "angle",
            )
        if grid.ndim == 1 or (grid.ndim == 2 and isinstance(self.stationary.angle, tuple)):
            way_out = "Leave it out." if grid.ndim == 1 else "Give one map, and no other angle."
            raise InputError(f"does not suit a {grid.ndim}-d grid. {way_out}", "angle")
        self.stationary.check(grid)

    def across(self, grid: Domain, places: Sequence[Array] = ()) -> "Turning":
        from ensemble.covariances.turning.site import Site

        site = self.site
        if site is not None and site.is_on(grid, self.is_in_frame):
            if site.observes(places):
                return self
            return self.model_copy(update={"site": Site(site.grid, site.at_nodes, places)})
        with within("covariance"):
            self.check(grid)
            with within("angle"):
                at_nodes = self.angle_map.on(grid)
        return self.model_copy(update={"site": Site(grid, at_nodes, places), "is_in_frame": False})

    def moved_to(self, grid: Domain) -> "Turning":
        from ensemble.covariances.turning.angle_map import AngleMap

        if self.angle_map.function or self.site is None:
            return self
        angles = self.angle_map.between_nodes(self.site.grid, self.site.at_nodes, grid.positions(), self._period)
        return self.model_copy(update={"angle_map": AngleMap(angles.reshape(grid.shape)), "site": None})

    def turned(self, frame: Frame) -> "Turning":
        """Its site knows the frame."""
        return self.model_copy(update={"is_in_frame": True})

    def to_tolerance(self, tolerance: float | None) -> "Turning":
        return self.model_copy(update={"tolerance": tolerance})

    @property
    def _later_angles(self) -> tuple[float, ...]:
        return self.stationary.angles(self.site.grid.ndim)[self.which + 1 :]

    @property
    def _period(self) -> float:
        """A direction is an axis, unless a later rotation tilts it. It then dips one way or the other."""
        return 360.0 if any(angle % 90 for angle in self._later_angles) else 180.0

    def _model_at(self, phase: float) -> Radial:
        angles = list(self.stationary.angles(self.site.grid.ndim))
        angles[self.which] = float(phase) / math.pi * self._period
        angles[0] -= self.site.grid.frame.rotation if self.site.grid.frame else 0.0
        return self.stationary.model_copy(update={"angle": tuple(angles)})

    @property
    def _ratio(self) -> float:
        lengths = self.stationary.lengths(AXIS_NAMES[: self.site.grid.ndim])
        if not any(self._later_angles):
            lengths = lengths[list(((0, 1), (2, 0), (1, 2))[self.which])]
        ratio = float(lengths.max() / lengths.min())
        return max(ratio, 2.0) if self.stationary.separable else ratio

    @property
    def _tied_site(self) -> Any:
        if self.site is None:
            raise InputError("has an angle that is a map, so it needs a grid. Use matrix(grid).", "covariance")
        return self.site

    @property
    def expansion(self) -> "Expansion":
        from ensemble.covariances.turning.angle_map import steps_from_first_node
        from ensemble.covariances.turning.expansion import Expansion
        from ensemble.covariances.turning.roots import Family

        site = self._tied_site
        key = repr(self.stationary.settings()), self.tolerance
        if key not in site.expansions:
            grid = site.grid
            places = list(site.places.T)
            degrees = site.at_nodes.ravel()
            if len(site.places):
                with within("covariance"), within("angle"):
                    self.angle_map.check_pointwise(grid, site.at_nodes)
                    between = self.angle_map.between_nodes(grid, site.at_nodes, places, self._period)
                degrees = np.append(degrees, between)
            phases = math.pi * (np.round(degrees / self._period % 1, _DECIMALS) % 1)
            family = Family(lru_cache(partial(Turning._model_at, self)), grid.steps[::-1], self._ratio)
            in_steps = steps_from_first_node(grid, places)
            expansion = Expansion(family, grid.shape, in_steps, phases, site.observed, self.tolerance)
            site.expansions[key] = expansion
        return site.expansions[key]  # type: ignore[no-any-return]

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        ends = [self._tied_site.indices(positions) for positions in (first, second)]
        if any((indices < 0).any() for indices in ends):
            raise InputError(
                "varies, and its covariance at places that are neither nodes nor observed is not built. Use the "
                "grid's own nodes, or one angle.",
                "covariance.angle",
            )
        if ends[0].shape == ends[1].shape and (ends[0] == ends[1]).all() and (ends[0] < self.site.grid.size).all():
            return np.full(ends[0].shape, self.variance)
        return self.variance * self.expansion.between(*ends)

    def matrix_at(self, places: Sequence[Array]) -> Array:
        return self.between([axis[:, None] for axis in places], places)

    def sums_along(self, moves: Sequence[int], count: int, mask: AnyArray | None) -> Array:
        """For each lag along lines of the grid, the sum of the covariances of the pairs of nodes that exist."""
        from ensemble.covariances.turning.entries import sums_along

        return self.variance * sums_along(self.expansion.linear, moves, count, mask)

    @property
    def _plain(self) -> Radial:
        timescale = {} if self.timescale is None else {"timescale": self.timescale}
        return self.stationary.model_copy(update={"variance": self.variance} | timescale)

    def settings(self) -> dict[str, Any]:
        return self._plain.settings() | {"angle": str(self.angle_map)}

    def record(self, grid: Domain) -> Any:
        record = self._plain.record(grid)
        record["angle_map"] = {"which": self.which} | self.angle_map.record(grid, self.across(grid).site.at_nodes)
        return record

    @property
    def sorting_key(self) -> str:
        """By which terms get their noise. Unlike their order or a file's name, it is fixed by the record."""
        return str(self.record(self.site.grid))

    def __str__(self) -> str:
        name = "its angle" if self.which == 0 else f"its {('second', 'third')[self.which - 1]} angle"
        return f"{self._plain}, and {name} {self.angle_map}"


def _is_row(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
