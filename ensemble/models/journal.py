"""The results of slow calls, each saved by its worker as soon as it is known.

A checkpoint counts realizations only up to the first gap. These files keep the calls beyond it, until one counts them.
"""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ensemble.core.saving import DamagedError, Saveable, from_bytes, to_bytes
from ensemble.models.outputs import Layout
from ensemble.numerics.arrays import AnyArray, Array
from ensemble.storage.folder import Folder

JOURNAL = "records/calls"
# A quicker call is hardly worth its file.
SLOW_CALL_SECONDS = 0.02

_NAME = re.compile(r"(?P<series>.+)-(?P<number>\d+)-level\d+(?P<failed>-failed)?\.npz")


@dataclass(eq=False)
class Outcome(Saveable):
    """What a call has given: a row of outputs, or else the reason for its failure."""

    stored_as = "CallOutcome"

    number: int
    level: int
    row: Array | None = None
    layout: Layout | None = None
    reason: str = ""
    seconds: float = 0.0


@dataclass(frozen=True)
class Journal:
    """A task's view of the saved calls of a series. A file serves only its own model, and its very field."""

    folder: Folder
    series: str
    model_key: str

    @cached_property
    def _names(self) -> set[str]:
        return set(self.folder.names(JOURNAL))

    def _name(self, number: int, level: int, has_failed: bool) -> str:
        ending = "-failed" if has_failed else ""
        return f"{self.series}-{number}-level{level}{ending}.npz"

    def _key(self, values: AnyArray) -> str:
        return self.model_key + hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()

    def find(self, values: AnyArray, number: int, level: int) -> Outcome | None:
        for has_failed in (False, True):
            name = self._name(number, level, has_failed)
            if name not in self._names:
                continue
            try:
                key, outcome = from_bytes(self.folder.read(f"{JOURNAL}/{name}") or b"")
            except DamagedError:
                continue
            if key == self._key(values) and isinstance(outcome, Outcome):
                return outcome
        return None

    def save(self, values: AnyArray, outcome: Outcome) -> None:
        # A call may end long after its launch, and must not bring back a run that has been deleted.
        if outcome.seconds >= SLOW_CALL_SECONDS and "run.json" in self.folder.names():
            name = self._name(outcome.number, outcome.level, outcome.row is None)
            self.folder.write(f"{JOURNAL}/{name}", to_bytes((self._key(values), outcome)))


def forget(folder: Folder, is_needless: Callable[[str, int, bool], bool]) -> None:
    """Remove some of the saved calls. The test takes a call's series, its number, and whether it has failed."""
    for name in folder.names(JOURNAL):
        call = _NAME.fullmatch(name)
        if call and is_needless(call["series"], int(call["number"]), bool(call["failed"])):
            folder.remove(f"{JOURNAL}/{name}")
