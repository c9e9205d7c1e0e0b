"""What a run holds beside its statistics."""

from collections.abc import Iterator
from dataclasses import dataclass

from ensemble.base.saving import Saveable
from ensemble.reductions.reduction import Results
from ensemble.storage.series import Series
from ensemble.storage.zarr_format import store_files


@dataclass(frozen=True, eq=False)
class Contents(Saveable):
    """Enough to read the series without their metadata, and to write every small file again."""

    series: tuple[Series, ...] = ()
    modes: Results | None = None
    observations: str | None = None

    def fixed_files(self) -> Iterator[tuple[str, bytes]]:
        """Those that are the same for every count."""
        if self.observations:
            yield "observations.csv", self.observations.encode()
        if self.modes:
            yield from ((f"statistics/modes.zarr/{key}", data) for key, data in store_files(self.modes).items())
