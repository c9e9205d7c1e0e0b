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
    path = input_file(Path(value))
    if not path.is_dir():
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
        path = template / prefix / name
        try:
            status = path.stat()
        except FileNotFoundError:
            status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            yield prefix + name, status.st_mode, 0, 0
            yield from _entries(template, f"{prefix}{name}/")
        elif stat.S_ISREG(status.st_mode):
            yield prefix + name, status.st_mode, status.st_size, status.st_ctime_ns
        elif not stat.S_ISLNK(status.st_mode):
            raise InputError(f"has {path}, which is not a plain file. Move it away.")
        # A dangling link may wait for a file that the call writes. Emacs's locks, .#NAME, are such links too.
        elif _inner_target(template, prefix + name) and not name.startswith(".#"):
            yield prefix + name, status.st_mode, 0, status.st_ctime_ns


def _inner_target(template: Path, name: str) -> str | None:
    """Where a dangling link leads, as seen from its own folder. None if that is outside the template."""
    target = (template / name).resolve()
    root = template.resolve()
    return os.path.relpath(target, (root / name).parent) if target.is_relative_to(root) else None


def _content(template: Path, name: str, mode: int) -> object:
    if stat.S_ISLNK(mode):
        return ["link", _inner_target(template, name)]
    return stat.S_ISDIR(mode) or input_checksum(template / name)


def checksum_of(template: Path, listing: Listing) -> str:
    """The SHA-256 of the names and contents."""
    files = [[name, _content(template, name, mode)] for name, mode, *_ in listing]
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


# For the check at each call, the files are read again only if their listing has changed.
recent_checksum_of = lru_cache(maxsize=8)(checksum_of)


def copy_template(template: Path, listing: Listing, folder: Path) -> None:
    """The copies may be written to, even if the originals are protected.

    They keep their times of modification, by which a command such as make tells what is stale.
    """
    for name, mode, *_ in listing:
        if stat.S_ISDIR(mode):
            (folder / name).mkdir()
        elif stat.S_ISLNK(mode):
            (folder / name).symlink_to(str(_inner_target(template, name)))
        else:
            shutil.copyfile(template / name, folder / name)
            (folder / name).chmod(stat.S_IMODE(mode) | stat.S_IWUSR)
    for name, mode, *_ in listing:  # afterwards, as filling a folder changes its time
        if not stat.S_ISLNK(mode):
            status = (template / name).stat()
            os.utime(folder / name, ns=(status.st_atime_ns, status.st_mtime_ns))
