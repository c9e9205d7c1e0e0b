"""Writing files so that a failure leaves none half-written."""

import errno
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ensemble.core.errors import InputError, RunError
from ensemble.storage.remote import is_mangled_url

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Give a temporary folder to write in. If all goes well, its files are then moved to the folder of `path`."""
    if is_mangled_url(path.as_posix()):
        raise InputError(f"{path.name} cannot be exported to a URL. Give a local file, and upload it afterwards.")
    with _writing(path):
        _check_replaceable(path)
        new_folders = [parent for parent in path.parents if not parent.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=path.parent))
    try:
        yield folder
        with _writing(path):
            # A VTK index must appear after the files that it lists. It has the shortest name.
            files = sorted(folder.iterdir(), key=lambda file: -len(file.name))
            for file in files:
                _check_replaceable(path.with_name(file.name))
            for file in files:
                file.replace(path.with_name(file.name))
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise RunError(f"There is no room for {path}. Free some space, or write less.") from error
        raise
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # they are empty only after a failure
            for parent in new_folders:
                parent.rmdir()


def _check_replaceable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a plain file'}. Give the name of a file.")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "A part of its folder's path is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path} cannot be written: {cause}. Choose another place.") from None
