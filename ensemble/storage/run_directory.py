"""The records of a run. docs/run-format.md describes each file."""

import hashlib
import json
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ensemble.base.errors import InputError, RunError
from ensemble.storage.folder import Folder

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

_STRAY = ("lost+found", "Thumbs.db", "desktop.ini")
_EARLY_RECORDS = ("lock", "lease-", "partial", "source-")


class RunDirectory:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def record(self) -> dict[str, Any]:
        if (record := self.record_if_any(for_writing=False)) is None:
            raise InputError(f"{self.folder.location} is not a run directory: it has no run.json. Check the path.")
        return record

    def record_if_any(self, for_writing: bool = True) -> dict[str, Any] | None:
        """None where a run may begin: in a folder that is absent or empty, or where a first launch was killed."""
        location = self.folder.location
        names = [name for name in self.folder.names() if name not in _STRAY and not name.startswith(".")]
        if (data := self.folder.read("run.json")) is None:
            ours = names == ["records"] and all(
                name.startswith(_EARLY_RECORDS) for name in self.folder.names("records")
            )
            if names and for_writing and not ours:
                raise InputError(
                    f"{location} is not a run directory, and is not empty: it has '{names[0]}'. Give another output."
                )
            return None
        try:
            record: dict[str, Any] = json.loads(data)
            version = int(record["format_version"])
            if version <= FORMAT_VERSION and not {"id", "workflow", "source", "levels"} <= record.keys():
                raise KeyError("id")
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{location}/run.json is damaged, or is not the record of a run. Restore it, or give another folder."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{location} has format version {version}, and this release reads up to version {FORMAT_VERSION}. "
                "Upgrade ensemble."
            )
        return record

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        self.folder.write(name, json.dumps(content, indent=1).encode(), b"\n", durable=True)

    def progress(self) -> dict[str, Any]:
        """Empty before the first checkpoint, and if it is damaged."""
        with suppress(ValueError):
            content = json.loads(self.folder.read("records/progress.json") or b"")
            if isinstance(content, dict) and {"finished", "requested", "stored", "outputs"} <= content.keys():
                return content
        return {}

    def load(self, name: str) -> Any:
        """None if it is missing or damaged."""
        from ensemble.base.saving import from_bytes

        with suppress(ValueError):
            return from_bytes(self.folder.read(f"records/{name}.npz") or b"")
        return None

    def save(self, name: str, value: Any, durable: bool = True) -> None:
        from ensemble.base.saving import to_bytes

        self.folder.write(f"records/{name}.npz", to_bytes(value), durable=durable)

    def save_source(self, source: Any) -> str:
        """Under a name that follows from its content, so that a straggler never finds another in its place."""
        from ensemble.base.saving import to_bytes

        data = to_bytes(source)
        name = f"source-{hashlib.sha256(data).hexdigest()[:16]}"
        self.folder.write(f"records/{name}.npz", data, durable=True)
        return name

    def statistics(self, name: str) -> "xr.Dataset":
        """In memory, and whole even while a launch replaces it."""
        import xarray as xr

        path, problem = f"statistics/{name}.zarr", "has not been written yet"
        for pause in (0.0, 0.05, 0.2, 0.5, 1.0):
            time.sleep(pause)
            if (root := self.folder.read(f"{path}/zarr.json")) is not None:
                try:
                    with xr.open_zarr(self.folder.store(path), chunks=None) as store:
                        dataset: xr.Dataset = store.load().drop_encoding()
                    if self.folder.read(f"{path}/zarr.json") == root:
                        return dataset
                except (OSError, ValueError, KeyError) as error:
                    problem = f"is damaged ({error}); mend it with ensemble verify --repair"
        raise RunError(f"{self.folder.location}/{path} {problem}.")
