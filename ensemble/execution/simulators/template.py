"""A simulator's template: the folder of input files that is copied for each call."""

import hashlib
import json
import os
import shutil
import stat
from collections.abc import Iterator
from fnmatch import fnmatch
from functools import lru_cache
from pathlib import Path

from ensemble.core.errors import InputError, shown
from ensemble.core.user_code import input_checksum, input_file

# What editors and version control leave in a folder is neither copied nor compared.
_IGNORED = (".git", ".hg", ".svn", "__pycache__", ".ipynb_checkpoints", ".DS_Store", ".*.swp", "*~")

# The name of each file and folder within the template, with its mode, size and time of change.
Listing = tuple[tuple[str, int, int, int], ...]


def template_folder(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f'is {shown(value)}. Give the name of a folder, as in "deck".')
    if not (path := input_file(Path(value))).is_dir():
        problem = "is a file. Give the folder that holds it" if path.exists() else "does not exist. Check the path"
        raise InputError(f"names {path}, which {problem}.")
    listing_of(path)
    return path.resolve()


def listing_of(template: Path) -> Listing:
    try:
        return tuple(_entries(template, ""))
    except OSError as error:
        raise InputError(f"has {error.filename}, which cannot be read ({error.strerror}). Check the path.") from None


def _entries(template: Path, prefix: str) -> Iterator[tuple[str, int, int, int]]:
    """Links are followed, so that a command can never write to the original through its copy."""
    for name in sorted(os.listdir(template / prefix)):
        if any(fnmatch(name, pattern) for pattern in _IGNORED):
            continue
        found = (template / prefix / name).stat()
        if stat.S_ISDIR(found.st_mode):
            yield prefix + name, found.st_mode, 0, 0
            yield from _entries(template, f"{prefix}{name}/")
        elif stat.S_ISREG(found.st_mode):
            yield prefix + name, found.st_mode, found.st_size, found.st_ctime_ns
        else:
            raise InputError(f"has {template / prefix / name}, which is not a plain file. Move it away.")


def checksum_of(template: Path, listing: Listing) -> str:
    """The SHA-256 of the names and contents."""
    files = [[name, stat.S_ISDIR(mode) or input_checksum(template / name)] for name, mode, *_ in listing]
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


# For the check at each call, the files are read again only if their listing has changed.
recent_checksum_of = lru_cache(maxsize=8)(checksum_of)


def copy_template(template: Path, listing: Listing, folder: Path) -> None:
    """The copies may be written to, even if the originals are protected."""
    for name, mode, *_ in listing:
        if stat.S_ISDIR(mode):
            (folder / name).mkdir()
        else:
            shutil.copyfile(template / name, folder / name)
            (folder / name).chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
