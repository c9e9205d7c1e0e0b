"""Folders behind fsspec URLs, such as s3://bucket/run."""

import os
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ensemble.base.errors import InputError, shown
from ensemble.storage.folder import Folder, LocalFolder

_WRITERS = 8


def folder_at(location: object, key: str = "output.path") -> Folder:
    if not isinstance(location, str | os.PathLike) or not str(location).strip() or "\0" in str(location):
        raise InputError(f"is {shown(location)}. Give a folder or a URL.", key)
    text = os.fspath(location)
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    if re.match("(s3|gs|gcs|az|abfs):/[^/]", text):
        raise InputError(f"is {shown(text)}, a URL that has lost a slash. Give it as text, with ://.", key)
    if "://" not in text:
        return LocalFolder(Path(text))
    if "?" in text or re.search("://[^/@]*:[^@]*@", text):
        raise InputError(
            "is a URL with credentials or options, which would end up in logs. Give the bare URL, and put those in "
            "the environment or in fsspec's configuration.",
            key,
        )
    try:
        return RemoteFolder(text.rstrip("/"))
    except (ImportError, ValueError, TypeError) as error:
        way_out = "Install the s3 extra" if text.startswith("s3") else "Check it, and install its fsspec package"
        raise InputError(f"is {text}, which cannot be opened ({error}). {way_out}.", key) from None


class RemoteFolder(Folder):
    """Object stores write each file atomically by themselves."""

    usual_way_out = "Check the URL, the network and your credentials"

    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url
        # s3fs would ask for each file's size first, and read a large one in parts that a writer may come between.
        options = {"max_concurrency": 1} if url.startswith("s3") else {}
        self._files, self._root = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFolder, (self.location,)  # each worker brings its own credentials

    @contextmanager
    def _trying(self, action: str, name: str) -> Iterator[str]:
        try:
            yield f"{self._root}/{name}".rstrip("/")
        except Exception as error:  # each backend has its own kinds
            raise self.failure(action, name, error) from None

    def _put(self, path: str, data: bytes, **options: str) -> None:
        try:
            self._files.pipe_file(path, data, **options)
        except FileNotFoundError:
            if "s3" in self._files.protocol:  # the bucket is missing, and is not ours to make
                raise
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._files.pipe_file(path, data, **options)

    def read(self, name: str) -> bytes | None:
        with self._trying("read", name) as path, suppress(FileNotFoundError):
            return bytes(self._files.cat_file(path))
        return None

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        with self._trying("write", name) as path:
            self._put(path, b"".join(parts))

    def create(self, name: str, data: bytes) -> bool:
        with self._trying("write", name) as path, suppress(FileExistsError):
            self._put(path, data, mode="create")
            return True
        return False

    def names(self, folder: str = "") -> list[str]:
        with self._trying("list", folder) as path, suppress(FileNotFoundError):
            found = (entry.rstrip("/") for entry in self._files.ls(path, detail=False) if entry != f"{path}/")
            return sorted(entry.rpartition("/")[2] for entry in found)
        return []

    def remove(self, name: str) -> None:
        with self._trying("remove", name) as path, suppress(FileNotFoundError):
            self._files.rm(path, recursive=True)

    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        """There is no renaming, so the store's root goes first and comes back last."""
        self.remove(f"{name}/zarr.json")
        for stale in set(self.names(name)) - {key.partition("/")[0] for key in files}:
            self.remove(f"{name}/{stale}")
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(lambda key: self.write(f"{name}/{key}", files[key]), files.keys() - {"zarr.json"}))
        self.write(f"{name}/zarr.json", files["zarr.json"])

    def store(self, name: str) -> Any:
        return f"{self.location}/{name}"
