"""What the readers share: opening a local file, and importing the optional library that understands it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ensemble.core.errors import InputError, shown
from ensemble.core.user_code import input_file
from ensemble.core.wording import byte_size


def optional_library(name: str, purpose: str) -> Any:
    """Import a library that is an extra, or say how to install it. `purpose` is the subject of that sentence."""
    try:
        return import_module(name)
    except ImportError as error:
        state = "is not installed" if error.name == name else f"cannot be imported ({error})"
        raise InputError(f"{purpose} needs {name}, which {state}. Install it with: pip install {name}") from None


@contextmanager
def opening(path: Path, content: str) -> Iterator[None]:
    """Explain a failure to open or read the file that should hold the `content`, such as "table"."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and its folder, {path.absolute().parent}.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Name the file in it that holds the {content}.") from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check its name and its permissions.") from None


def local_file(name: object, content: str, largest: float = float("inf")) -> tuple[Path, bytes]:
    """The path and the first bytes of a plain local file that is neither empty nor larger than `largest` bytes."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"{shown(name)} is not the name of a file. Name the file that holds the {content}.")
    if re.match(r"\w\w+://|/vsi\w+[/?]", str(name)):
        raise InputError(f"{name} is not a local file. Download the {content}, and give its path.")
    path = input_file(Path(name))
    with opening(path, content):
        size = path.stat().st_size
        if not path.is_file() and not path.is_dir():
            raise InputError(f"{path} is a pipe or a device. Save the {content} as a plain file.")
        with path.open("rb") as file:
            start = file.read(2**16)
    if size > largest:
        raise InputError(f"{path} is larger than {byte_size(largest)}, the limit for a {content}. Check the path.")
    if not start.strip(b"\0 \t\r\n"):
        raise InputError(f"{path} is empty, or starts with nothing but blanks. Save the {content} again.")
    return path, start


def brief_cause(error: BaseException) -> str:
    """A library's own words for a failure, in brackets after a space, or nothing if it gave none."""
    words = " ".join(str(error).split()).rstrip(".")
    return f" ({words[:160]})" if words and words.isprintable() else ""
