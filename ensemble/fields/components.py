"""The noise of a field's parts, and which component of a mixture each realization has."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ensemble.core.saving import Saveable
from ensemble.numerics.arrays import AnyArray
from ensemble.numerics.noise import PhiloxNoise


def part_seed(seed: int, name: str) -> int:
    """The key of a part's noise. Stored runs depend on every bit of it.

    Under a key of its own, a part has all of Philox's purposes to itself, however many factors and levels it has and
    however deep it lies. Its values do not depend on the other parts.
    """
    digest = hashlib.blake2b(f"{seed}/{name}".encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def components_of(numbers: AnyArray, count: int, seed: int) -> AnyArray:
    """Each `count` realizations in a row, a cycle, take every component once, in a random order.

    So the shares are exact, and yet two mixtures in one field are independent.
    """
    if np.size(numbers) == 1:  # a model's call asks for one, and large fields are made one at a time
        cycle, place = divmod(int(np.ravel(numbers)[0]), count)
        return np.full(np.shape(numbers), _order(cycle, count, seed)[place])
    cycles, places = np.divmod(np.ravel(numbers).astype(np.int64), count)
    distinct, of_numbers = np.unique(cycles, return_inverse=True)
    return _orders(distinct, count, seed)[of_numbers, places].reshape(np.shape(numbers))


@lru_cache(maxsize=16)
def _order(cycle: int, count: int, seed: int) -> AnyArray:
    return np.asarray(_orders(np.array([cycle]), count, seed)[0])


def _orders(cycles: AnyArray, count: int, seed: int) -> AnyArray:
    """A row of components for each of these rising cycles."""
    ranks = np.empty((len(cycles), count))
    noise = PhiloxNoise(part_seed(seed, "the order of the components"))
    first = 0
    for stretch in np.split(cycles, np.flatnonzero(np.diff(cycles) > 1) + 1):
        if len(stretch):
            noise.skip(int(stretch[0])).fill(ranks[first : first + len(stretch)])
        first += len(stretch)
    return np.argsort(ranks, axis=1, kind="stable")


@dataclass(frozen=True)
class Components(Saveable):
    """The coordinate that gives each realization's component of one mixture."""

    name: str
    count: int
    path: tuple[str, ...] = ()  # the names of the parts that lead to the mixture
    seed: int = 0  # of the ensemble

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(record["name"], record["count"], tuple(record["path"]), record["seed"])

    def record(self) -> dict[str, Any]:
        return {"name": self.name, "count": self.count, "path": list(self.path), "seed": self.seed}

    @property
    def attributes(self) -> dict[str, str]:
        return {"long_name": "component of the mixture"}

    def of(self, numbers: AnyArray) -> AnyArray:
        seed = self.seed
        for name in self.path:
            seed = part_seed(seed, name)
        return components_of(numbers, self.count, seed)
