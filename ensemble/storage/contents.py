"""The list of a run's stores and files, apart from its statistics."""

from collections.abc import Iterator
from dataclasses import dataclass

from ensemble.core.saving import Saveable
from ensemble.reductions.reduction import Results
from ensemble.storage.series import Series
from ensemble.storage.zarr_format import store_files


@dataclass(frozen=True, eq=False)
class Contents(Saveable):
    """Saved as records/stores.npz. From it the stores' coordinates and metadata can be verified and written again."""

    series: tuple[Series, ...] = ()
    modes: Results | None = None
    observations: str | None = None

    def fixed_files(self) -> Iterator[tuple[str, bytes]]:
        """The name and content of each file that does not depend on the number of realizations."""
        if self.observations:
            yield "observations.csv", self.observations.encode()
        if self.modes:
            yield from ((f"statistics/modes.zarr/{key}", data) for key, data in store_files(self.modes).items())
