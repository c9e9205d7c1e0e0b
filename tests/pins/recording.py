"""What the scripts that record a release share. It uses none of the package's names."""

import json
import lzma
import sys
import tarfile
import tempfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np

RECORDED = Path(__file__).parent / "recorded"


def words_of(item):
    """The classes, fields and kinds in a set-up."""
    if isinstance(item, tuple):
        return {word for part in item for word in words_of(part)}
    if not is_dataclass(item):
        return {item.replace(" ", "_")} if isinstance(item, str) else set()
    parts = {field.name: getattr(item, field.name) for field in fields(item)}
    parts = {name: part for name, part in parts.items() if part is not None}
    names = {type(item).__name__, getattr(item, "stored_as", ""), getattr(item, "kind", "")}
    return {*names, *parts, *words_of(tuple(parts.values()))}


def check_ways(name, case, members):
    taken = words_of(members._generator)
    missing = set(case.ways.split()) - taken
    if missing:
        sys.exit(f"{name} does not take the way {missing}, but {sorted(taken)}")


def anonymous(entry):
    """Without the lock and the lease, which name this machine, and without owners and times."""
    is_lease = Path(entry.name).parent.name == "records" and Path(entry.name).name.startswith("l")
    return None if is_lease else entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def new_archive(file):
    return tarfile.open(file, "w:xz", preset=9 | lzma.PRESET_EXTREME)


def record_runs(file, names, members, stored, extended, values=lambda fields: fields.to_dataarray().values):
    """For each name, a run of `stored` realizations, and as NAME.npy its values once it is `extended`.

    `members(name, count)` gives the ensemble.
    """
    with tempfile.TemporaryDirectory() as folder, new_archive(file) as archive:
        for name in names:
            path = Path(folder, name)
            members(name, stored).run(path, report=False, block_size=stored)
            archive.add(path, name, filter=anonymous)
            run = members(name, extended).run(path, report=False)
            np.save(path.with_suffix(".npy"), values(run.fields()))
            archive.add(path.with_suffix(".npy"), f"{name}.npy", filter=anonymous)


def write_tables(file, tables):
    """As JSON, with a line for each entry."""
    parts = []
    for title, table in tables.items():
        entries = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        parts.append(f"{json.dumps(title)}: {{\n{entries}\n}}")
    file.write_text("{\n" + ",\n".join(parts) + "\n}\n")
