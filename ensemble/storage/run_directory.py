"""The records of a run. docs/run-format.md describes each file."""

import hashlib
import json
from contextlib import suppress
from typing import Any

from ensemble.core.errors import InputError
from ensemble.storage.folder import Folder

FORMAT_VERSION = 1
# So that a release which knows nothing of time refuses such a run.
FORMAT_VERSION_IN_TIME = 2

RECORD_COPY = "records/run-copy.json"
PROGRESS = "records/progress.json"
SWEEP_RECORD = "sweep.json"

# Files that operating systems leave in a folder. They do not make it count as occupied.
_SYSTEM_FILES = ("lost+found", "Thumbs.db", "desktop.ini")
# What a first launch writes before run.json.
_EARLY_RECORDS = ("lock", "lease-", "partial", "source-", "stores.npz", "mesh.npz")
# Nothing depends on these keys of run.json, so its checksum leaves them out.
_NOTES = ("versions", "latest_versions")


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def _as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=1).encode() + b"\n"


def _from_json(data: bytes | None) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        content = json.loads(data or b"")
        if isinstance(content, dict):
            return content
    return {}


def _checksum(record: dict[str, Any]) -> str:
    return digest({key: value for key, value in record.items() if key not in ("checksum", *_NOTES)})


def is_sound_record(data: bytes | None) -> bool:
    record = _from_json(data)
    return record.get("checksum") == _checksum(record)


def is_system_file(name: str) -> bool:
    return name in _SYSTEM_FILES or name.startswith(".")


class RunDirectory:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def record(self) -> dict[str, Any]:
        """The content of run.json."""
        record = self.record_if_any(for_writing=False)
        if record is None and self.folder.read(SWEEP_RECORD) is not None:
            case = next(iter(self.folder.names("cases")), "NAME")
            raise InputError(
                f"{self.folder.location} is a sweep, and not one run. Give one of its cases, such as "
                f"{self.folder.location}/cases/{case}, or open it in Python with en.open_sweep."
            )
        if record is None:
            raise InputError(
                f"{self.folder.location} is not a run directory: it has no run.json. "
                f"{self._restoring_hint() or 'Check the path.'}"
            )
        return record

    def record_if_any(self, for_writing: bool = True) -> dict[str, Any] | None:
        """The content of run.json, or None if a new run may begin here.

        It may begin in a folder that is absent or empty, or whose first launch was killed before it wrote run.json.
        """
        file = self.folder.file_in_the_way() if for_writing else None
        if file:
            raise InputError(f"{self.folder.location} cannot be a folder, as {file} is a file. Give another output.")
        # List before reading. Another launch writes run.json first, so its later files are never taken for a user's.
        unrelated = self._first_unrelated_name() if for_writing else None
        data = self.folder.read("run.json")
        if data is not None:
            return self._parsed(data)
        if unrelated and self.folder.read(SWEEP_RECORD) is not None:
            raise InputError(f"{self.folder.location} holds a sweep, and not one run. Give another output.")
        if unrelated:
            raise InputError(
                f"{self.folder.location} is not a run directory, and is not empty: it has '{unrelated}'. "
                f"{self._restoring_hint() or 'Give another output.'}"
            )
        return None

    def _first_unrelated_name(self) -> str | None:
        names = [name for name in self.folder.names() if not is_system_file(name)]
        if names == ["records"]:
            early = (name for name in self.folder.names("records") if not is_system_file(name))
            names = [f"records/{name}" for name in early if not name.startswith(_EARLY_RECORDS)]
        return names[0] if names else None

    def _parsed(self, data: bytes) -> dict[str, Any]:
        record = _from_json(data)
        version = record.get("format_version")
        workflow = record.get("workflow")
        is_in_time = isinstance(workflow, dict) and "times" in workflow
        if isinstance(version, int) and version > (FORMAT_VERSION_IN_TIME if is_in_time else FORMAT_VERSION):
            raise InputError(
                f"{self.folder.location} has format version {version}, and this release reads up to version "
                f"{FORMAT_VERSION} of runs in space, and {FORMAT_VERSION_IN_TIME} of runs in time. Upgrade ensemble."
            )
        if not is_sound_record(data):
            raise InputError(
                f"{self.folder.location}/run.json is damaged or edited, or is not the record of a run. "
                f"{self._restoring_hint() or 'Restore it, or give another folder.'}"
            )
        return record

    def _restoring_hint(self) -> str | None:
        return None if self.folder.read(RECORD_COPY) is None else f"Copy its {RECORD_COPY} to run.json."

    def write_record(self, record: dict[str, Any]) -> dict[str, Any]:
        """Write run.json and its copy. Returns the record as a later launch will read it."""
        data = _as_json(record | {"checksum": _checksum(record)})
        for name in ("run.json", RECORD_COPY):
            self.folder.write(name, data, durable=True)
        return self._parsed(data)

    def progress(self) -> dict[str, Any]:
        """The content of progress.json. Empty if that file is missing or damaged."""
        content = _from_json(self.folder.read(PROGRESS))
        return content if content.pop("checksum", None) == digest(content) else {}

    def write_progress(self, **content: object) -> None:
        self.folder.write(PROGRESS, _as_json(content | {"checksum": digest(content)}), durable=True)

    def count_in_statistics(self) -> int:
        """The number of realizations in the statistics. It stands in for progress.json if that file is lost."""
        with suppress(ValueError, KeyError, TypeError):
            root = json.loads(self.folder.read("statistics/level0.zarr/zarr.json") or b"")
            return int(root["attributes"]["realizations"])
        return 0

    def load(self, name: str) -> Any:
        """Load records/NAME.npz. Returns None if it is missing or damaged, so that the caller makes it again.

        An intact record from a later release raises instead, so that it is never overwritten.
        """
        from ensemble.core.saving import DamagedError, UnknownError, from_bytes

        try:
            return from_bytes(self.folder.read(f"records/{name}.npz") or b"")
        except DamagedError:
            return None
        except UnknownError as error:
            raise InputError(
                f"{self.folder.location}/records/{name}.npz holds {error}, which this release does not know. "
                "Use the release of ensemble that its run.json names under latest_versions, or a later one."
            ) from None

    def save(self, name: str, value: Any, durable: bool = True) -> None:
        from ensemble.core.saving import to_bytes

        self.folder.write(f"records/{name}.npz", to_bytes(value), durable=durable)

    def save_generator(self, generator: Any) -> str:
        """Save the generator, and return the record's name.

        The name is a digest of the content, so that a late task of an earlier launch never loads another generator.
        """
        from ensemble.core.saving import to_bytes

        data = to_bytes(generator)
        name = f"source-{hashlib.sha256(data).hexdigest()[:16]}"
        self.folder.write(f"records/{name}.npz", data, durable=True)
        return name
