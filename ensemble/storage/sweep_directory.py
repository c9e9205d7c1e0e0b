"""The directory of a sweep: sweep.json, and under cases/ an ordinary run directory for each case."""

import json
from contextlib import suppress
from typing import Any

from ensemble.core.errors import InputError
from ensemble.storage.folder import Folder
from ensemble.storage.run_directory import SWEEP_RECORD, RunDirectory, digest, is_system_file

FORMAT_VERSION = 1
CASES = "cases"


def is_sweep(folder: Folder) -> bool:
    return folder.read(SWEEP_RECORD) is not None


class SweepDirectory:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def case(self, name: str) -> RunDirectory:
        return RunDirectory(self.folder.subfolder(f"{CASES}/{name}"))

    def begun_cases(self) -> set[str]:
        return set(self.folder.names(CASES))

    def record(self) -> dict[str, Any]:
        """The content of sweep.json."""
        record = self._sound_record()
        location = self.folder.location
        if record is not None:
            return record
        if is_sweep(self.folder):
            raise InputError(
                f"{location}/{SWEEP_RECORD} is damaged or edited. Run the sweep again, which writes it anew and keeps "
                "the cases."
            )
        way_out = "It is one run: use en.open_run." if self.folder.read("run.json") else "Check the path."
        raise InputError(f"{location} is not a sweep: it has no {SWEEP_RECORD}. {way_out}")

    def record_if_any(self) -> dict[str, Any] | None:
        """For a launch. None if a sweep may begin here, or if its record is lost, which costs no results."""
        location = self.folder.location
        file = self.folder.file_in_the_way()
        if file:
            raise InputError(f"{location} cannot be a folder, as {file} is a file. Give another output.")
        names = [name for name in self.folder.names() if not is_system_file(name)]
        if "run.json" in names:
            raise InputError(f"{location} holds one run, and not a sweep. Give another output.")
        if names and SWEEP_RECORD not in names and not self._is_ours(names):
            raise InputError(f"{location} is not a sweep, and is not empty: it has '{names[0]}'. Give another output.")
        return self._sound_record()

    def _is_ours(self, names: list[str]) -> bool:
        """Whether a launch has left these names: one that was killed at once, or one whose record is lost."""
        if "records" not in names or not set(names) <= {"records", CASES, "report.html"}:
            return False
        return all(name.startswith(("lock", "lease-", "partial", ".")) for name in self.folder.names("records"))

    def _sound_record(self) -> dict[str, Any] | None:
        record = None
        with suppress(ValueError, RecursionError):
            record = json.loads(self.folder.read(SWEEP_RECORD) or b"")
        if not isinstance(record, dict) or record.pop("checksum", None) != digest(record):
            return None
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.folder.location} is a sweep of format version {record['format_version']}, and this release "
                f"reads up to version {FORMAT_VERSION}. Upgrade ensemble."
            )
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        content = json.dumps(record | {"checksum": digest(record)}, indent=1)
        self.folder.write(SWEEP_RECORD, content.encode() + b"\n", durable=True)
