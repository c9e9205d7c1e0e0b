"""What runs by tiles and runs in time share: they go in passes, and keep the sums of each piece in the directory."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ensemble.reductions.reduction import Results
from ensemble.runs.request import Stop
from ensemble.runs.writer import Writer
from ensemble.storage.tree import remove_store


class PassWriter(Writer, ABC):
    """Its checkpoint has the pass that is `begun`, if any. Its counts are those that all pieces have reached."""

    state: Any
    piece_records: ClassVar[tuple[str, ...]]  # the folders that hold the pieces' sums
    _published: object = None  # what the statistics that this launch has written last were of

    @abstractmethod
    def _has_work_up_to(self, count: int) -> bool: ...

    @abstractmethod
    def _advance(self, count: int) -> bool:
        """Carry out the pass that is begun, or else the next. Return False if this was interrupted."""

    @abstractmethod
    def _in_statistics(self) -> object:
        """What tells whether the statistics have changed. None if that cannot be told."""

    def _open(self) -> None:
        if self.record and not (self.state.reduced or self.state.begun):
            # The pieces' chunks are replaced one by one, so statistics that are made anew cannot stay meanwhile.
            self._write_progress()
            self.tree.hide("statistics")
            for level in range(len(self.launch.series)):
                remove_store(self.folder, f"statistics/level{level}.zarr")
            for folder in self.piece_records:
                self.folder.remove(folder)
        super()._open()

    def _sample(self, count: int) -> None:
        while self._has_work_up_to(count):
            if self.state.begun is None and self._meets_stop():
                return
            if not self._advance(count):
                return
            if self.interrupt.signal or self.interrupt.is_due:
                break
        self._meets_stop()

    def _end_of_pass(self, length: int, count: int) -> int:
        """Of one that adds realizations."""
        first = self.state.reduced
        last = min(count, (first // length + 1) * length)
        return int(min(last, Stop.next_check(first)) if self.study.stop else last)

    def _write_statistics(self) -> None:
        content = self._in_statistics()
        if content is None or content != self._published:
            super()._write_statistics()
            self._published = content

    def _write_store(self, path: str, results: Results) -> None:
        """File by file, as the pieces' chunks stay. A reader tries again if it meets a mixture of old and new."""
        if not path.removeprefix("statistics/level").removesuffix(".zarr").isdigit():
            super()._write_store(path, results)
            return
        for name, data in self.contents.statistics_files(path, results).items():
            self.folder.write(f"{path}/{name}", data)
