"""Folders at fsspec URLs, such as s3://bucket/run.

Many fsspec calls (`rm`, `cat`, `copy`, `fsspec.open`) read the characters [ ] * ? in a path as a pattern, so that
run[1] would stand for run1. This module uses only the calls that take a path literally.
"""

import os
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ensemble.core.errors import InputError, shown
from ensemble.storage.folder import Folder, LocalFolder

_WRITERS = 8  # threads. A store's many small files each wait on the network

# S3 answers 409 when two requests for one object overlap, and asks for a retry, which boto and s3fs do not make.
# It answers 412 when a file that was to be created exists already.
_CONFLICT = 409
_PRECONDITION_FAILED = 412
_RETRY_SECONDS = (0.1, 0.2, 0.4, 0.8, 1.6)


def folder_at(location: object, key: str = "output.path") -> Folder:
    """The folder at a path or a URL. `key` is what error messages call it."""
    if not isinstance(location, str | os.PathLike) or not str(location).strip() or "\0" in str(location):
        raise InputError(f"is {shown(location)}. Give a folder or a URL.", key)
    text = os.fspath(location)
    if text.startswith("file://"):
        return LocalFolder(Path(unquote(text.removeprefix("file://"))))
    if is_mangled_url(text):
        raise InputError(f"is {shown(text)}, a URL that has lost a slash. Give it as text, with ://.", key)
    if "://" not in text:
        return LocalFolder(Path(text))
    if "?" in text or re.search("://[^/@]*:[^@]*@", text):
        raise InputError(
            "is a URL with credentials, or with a ? that would start options. These would end up in logs. Give a URL "
            "without them, and put credentials and options in the environment or in fsspec's configuration.",
            key,
        )
    try:
        return RemoteFolder(text.rstrip("/"))
    except (ImportError, ValueError, TypeError) as error:
        way_out = "Check the URL, and that the fsspec package for its protocol is installed"
        if text.startswith("s3") and isinstance(error, ImportError):
            way_out = "Install the s3 extra"
        raise InputError(f"is {text}, which cannot be opened ({error}). {way_out}.", key) from None


def is_mangled_url(text: str) -> bool:
    """Whether this is what `pathlib.Path` makes of a URL: s3:/bucket for s3://bucket."""
    return bool(re.match("(s3|gs|gcs|az|abfs):/[^/]", text))


def _http_status(error: BaseException) -> int:
    """The status with which S3 answered, or 0. s3fs keeps boto's error as the cause of its own."""
    response = getattr(error.__cause__, "response", None)
    return int(response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)) if isinstance(response, dict) else 0


def _retrying_conflicts(request: Callable[..., object], *arguments: object, **options: object) -> object:
    for seconds in _RETRY_SECONDS:
        try:
            return request(*arguments, **options)
        except OSError as error:
            if _http_status(error) != _CONFLICT:
                raise
        time.sleep(seconds * random.SystemRandom().uniform(0.5, 1))  # so that two rivals do not collide again
    return request(*arguments, **options)


class RemoteFolder(Folder):
    """A prefix in an object store. The store itself makes each file appear whole or not at all."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.location = url
        # By default s3fs reads a large file in several parts, and a writer could replace the file between two of them.
        options = {"max_concurrency": 1} if url.startswith("s3") else {}
        self._files, self._root = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFolder, (self.location,)  # credentials are not sent: each worker has its own

    def subfolder(self, name: str) -> Folder:
        return RemoteFolder(f"{self.location}/{name}")

    def way_out(self, error: BaseException) -> str:
        status = _http_status(error)
        if status == _CONFLICT or status >= 500:
            return "The storage service is busy or failing. Wait a little"
        return "Check the URL, the network and your credentials"

    @contextmanager
    def _trying(self, action: str, name: str) -> Iterator[str]:
        try:
            yield f"{self._root}/{name}".rstrip("/")
        except Exception as error:  # each fsspec backend has its own exception classes
            raise self.failure(action, name, error) from None

    def _put(self, path: str, data: bytes, **options: str) -> None:
        try:
            _retrying_conflicts(self._files.pipe_file, path, data, **options)
        except FileNotFoundError:
            if "s3" in self._files.protocol:  # the bucket is missing, and we never create one
                raise
            self._files.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._files.pipe_file(path, data, **options)

    def read(self, name: str) -> bytes | None:
        with self._trying("read", name) as path, suppress(FileNotFoundError):
            return bytes(self._files.cat_file(path))
        return None

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        if self._guard:
            self._guard()
        with self._trying("write", name) as path:
            self._put(path, b"".join(parts))

    def create(self, name: str, data: bytes) -> bool:
        with self._trying("write", name) as path:
            try:
                self._put(path, data, mode="create")
            except OSError as error:
                if isinstance(error, FileExistsError) or _http_status(error) in (_CONFLICT, _PRECONDITION_FAILED):
                    return False
                raise
        return True

    def names(self, folder: str = "") -> list[str]:
        with self._trying("list", folder) as path, suppress(FileNotFoundError):
            entries = (entry.rstrip("/") for entry in self._files.ls(path, detail=False) if entry != f"{path}/")
            return sorted(entry.rpartition("/")[2] for entry in entries)
        return []

    def remove(self, name: str) -> None:
        with self._trying("remove", name) as path, suppress(FileNotFoundError):
            entries = self._files.find(path, withdirs=True, detail=True)
            for entry in sorted(entries, reverse=True):  # a folder comes after its content
                if entries[entry]["type"] != "directory":
                    with suppress(FileNotFoundError):
                        _retrying_conflicts(self._files.rm_file, entry)
                elif self._files.isdir(entry):  # in an object store, a folder vanishes with its last file
                    with suppress(OSError):  # an empty one that stays does no harm
                        self._files.rmdir(entry)

    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        """Object stores cannot rename. So zarr.json, without which no reader opens the store, is absent meanwhile."""
        self.remove(f"{name}/zarr.json")
        for stale in set(self.names(name)) - {key.partition("/")[0] for key in files}:
            self.remove(f"{name}/{stale}")
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(lambda key: self.write(f"{name}/{key}", files[key]), files.keys() - {"zarr.json"}))
        self.write(f"{name}/zarr.json", files["zarr.json"])

    def as_zarr_store(self) -> Any:
        return self.location

    def as_file(self) -> Any:
        return self._files.open(self._root)
