"""A folder whose files appear whole or not at all."""

import errno
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ensemble.base.errors import RunError

# Unfinished files wait here, because zarr warns of foreign files within a store.
SCRATCH = "records/partial"

_WAYS_OUT = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some space",
    errno.EFBIG: "Raise the limit on file sizes",
    errno.EACCES: "Check its permissions",
    errno.EPERM: "Check its permissions",
    errno.EROFS: "Make it writable",
}


class Folder(ABC):
    """Names are relative, with forward slashes. Failures raise `RunError`."""

    location: str
    usual_way_out = "Check that it can be reached"

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""

    @abstractmethod
    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        """A `durable` file outlasts a power cut."""

    @abstractmethod
    def create(self, name: str, data: bytes) -> bool:
        """Write unless the file exists. Of several who try at once, one succeeds."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """What is directly in a folder, which need not exist."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """A file or a folder, if it is there."""

    @abstractmethod
    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        """Replace a zarr store so that no reader takes a mixture of old and new for a store."""

    @abstractmethod
    def store(self, name: str) -> Any:
        """What `xarray.open_zarr` takes."""

    def file_in_the_way(self) -> str | None:
        """One that stands where this folder, or one above it, would be."""
        return None

    def free_bytes(self) -> int | None:
        return None

    @contextmanager
    def kernel_lock(self, name: str) -> Iterator[bool | None]:
        """Whether this process got a lock that ends with it. None where there are no such locks."""
        yield None

    def failure(self, action: str, name: str, error: BaseException) -> RunError:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        way_out = _WAYS_OUT.get(getattr(error, "errno", 0), self.usual_way_out)
        return RunError(
            f"Cannot {action} {self.location}/{name}: {cause}. {way_out}, and run again; finished work is kept."
        )


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.location, self.path = str(path), Path(os.path.expanduser(path)).absolute()

    @contextmanager
    def _trying(self, action: str, name: str) -> Iterator[Path]:
        try:
            yield self.path / name
        except OSError as error:
            raise self.failure(action, name, error) from error

    @contextmanager
    def _scratch(self) -> Iterator[Path]:
        (self.path / SCRATCH).mkdir(parents=True, exist_ok=True)
        path = self.path / SCRATCH / uuid.uuid4().hex
        try:
            yield path
        finally:
            _remove(path)

    def read(self, name: str) -> bytes | None:
        with self._trying("read", name) as path, suppress(FileNotFoundError, NotADirectoryError):
            return path.read_bytes()
        return None

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        with self._trying("write", name) as path:
            try:
                self._write(path, parts, durable)
            except FileNotFoundError:  # a launch has just cleared the scratch folder, as while a report is written
                self._write(path, parts, durable)

    def _write(self, path: Path, parts: tuple[Any, ...], durable: bool) -> None:
        with self._scratch() as partial:
            with partial.open("wb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(path)

    def create(self, name: str, data: bytes) -> bool:
        with self._trying("write", name) as path, self._scratch() as partial, suppress(FileExistsError):
            partial.write_bytes(data)
            try:
                os.link(partial, path)  # so that nobody finds it empty
            except OSError:  # it exists, or this file system has no links
                with path.open("xb") as file:
                    file.write(data)
            return True
        return False

    def names(self, folder: str = "") -> list[str]:
        with self._trying("list", folder) as path, suppress(FileNotFoundError):
            return [path.name] if path.is_file() else sorted(os.listdir(path))
        return []

    def remove(self, name: str) -> None:
        with self._trying("remove", name) as path:
            _remove(path)

    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        with self._trying("write", name) as path, self._scratch() as new, self._scratch() as old:
            for key, data in files.items():
                (new / key).parent.mkdir(parents=True, exist_ok=True)
                (new / key).write_bytes(data)
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                path.rename(old)
            new.rename(path)

    def store(self, name: str) -> Any:
        return self.path / name

    def file_in_the_way(self) -> str | None:
        return next((path.name for path in (self.path, *self.path.parents) if os.path.isfile(path)), None)

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(filter(os.path.exists, (self.path, *self.path.parents)))).free

    @contextmanager
    def kernel_lock(self, name: str) -> Iterator[bool | None]:
        with self._trying("write", name) as path:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = path.open("ab")
        with file:
            try:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked: bool | None = True
            except BlockingIOError:
                locked = False
            except (ImportError, OSError):  # Windows, and some network file systems
                locked = None
            yield locked


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
