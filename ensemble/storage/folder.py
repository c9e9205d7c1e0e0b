"""Folders in which every write is atomic: a reader sees the whole file or none of it."""

import copy
import errno
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ensemble.core.errors import RunError

# Files are written here and then moved into place. Within a zarr store they would cause warnings from zarr.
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
    """A local folder, or one at a URL.

    File names are relative to it, have forward slashes, and are never patterns. Failures raise `RunError`.
    """

    location: str
    _guard: Callable[[], None] | None = None

    def guarded(self, guard: Callable[[], None]) -> "Folder":
        """This folder, but `write` calls `guard` at the last moment at which it can raise and leave the old file.

        Locally that is when the new file is in `SCRATCH`. So whoever makes the guard raise and then removes `SCRATCH`
        knows that no such write lands later, however long its process was suspended.
        """
        folder = copy.copy(self)
        folder._guard = guard
        return folder

    @abstractmethod
    def subfolder(self, name: str) -> "Folder":
        """A folder within this one, which need not exist."""

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """The content of a file, or None if it does not exist."""

    @abstractmethod
    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        """Write the parts as one file. A `durable` file is flushed to the disk, so it survives a power cut."""

    @abstractmethod
    def create(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists, and return whether this call wrote it. At most one of several rivals does.

        Over a network the answer can be lost, so a file may have been written despite False or an error.
        """

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """The files and folders directly in a folder. Empty if the folder does not exist."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Delete a file, or a folder with its content, if it exists."""

    @abstractmethod
    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        """Replace a whole zarr store, in such a way that a mixture of old and new files cannot be opened."""

    @abstractmethod
    def as_zarr_store(self) -> Any:
        """This location in the form that xarray opens as a zarr store."""

    @abstractmethod
    def as_file(self) -> Any:
        """This location in the form that xarray opens as a NetCDF file."""

    @abstractmethod
    def way_out(self, error: BaseException) -> str:
        """What the user can do about an error."""

    def link(self, name: str, store: str) -> bool:
        """Give a zarr store a second name in the same folder. Return False if that cannot be done here."""
        return False

    def is_link(self, name: str) -> bool:
        return False

    def file_in_the_way(self) -> str | None:
        """The name of a file that has the path of this folder or of one of its parents, if there is one."""
        return None

    def free_bytes(self) -> int | None:
        return None

    @contextmanager
    def kernel_lock(self, name: str) -> Iterator[bool | None]:
        """Try to take a lock that the operating system releases when this process ends.

        Gives True if it was taken, False if another process has it, and None if the file system has no such locks.
        """
        yield None

    def failure(self, action: str, name: str, error: BaseException) -> RunError:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        path = f"{self.location}/{name}".rstrip("/")
        return RunError(
            f"Cannot {action} {path}: {cause.rstrip('.')}. {self.way_out(error)}, and run again; finished work is kept."
        )


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.location = str(path)
        self.path = Path(os.path.expanduser(path)).absolute()

    def subfolder(self, name: str) -> Folder:
        folder = LocalFolder(Path(self.location, name))
        folder.path = self.path / name  # the current folder may have changed since
        return folder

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
            except FileNotFoundError:  # a launch or a pass that began just now has cleared the scratch folder
                self._write(path, parts, durable)

    def _write(self, path: Path, parts: tuple[Any, ...], durable: bool) -> None:
        with self._scratch() as partial:
            with partial.open("wb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            if self._guard:
                self._guard()
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(path)

    def create(self, name: str, data: bytes) -> bool:
        with self._trying("write", name) as path, self._scratch() as partial, suppress(FileExistsError):
            partial.write_bytes(data)
            try:
                os.link(partial, path)  # unlike opening and writing, this never shows an empty file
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

    def link(self, name: str, store: str) -> bool:
        path = self.path / name
        target = Path(store).name
        with suppress(OSError):  # Windows and some network file systems allow no links
            if path.is_symlink() and os.readlink(path) == target:
                return True
            with self._scratch() as new, self._scratch() as old:
                new.symlink_to(target, target_is_directory=True)
                if (path / "zarr.json").exists():  # a copy of the run has followed the link
                    path.rename(old)
                new.replace(path)
            return True
        return False

    def is_link(self, name: str) -> bool:
        return os.path.islink(self.path / name)

    def as_zarr_store(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.path, read_only=True)  # given a path with :: in it, zarr would take it for a URL

    def as_file(self) -> Any:
        return self.path

    def way_out(self, error: BaseException) -> str:
        return _WAYS_OUT.get(getattr(error, "errno", 0), "Check that it can be reached")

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
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
