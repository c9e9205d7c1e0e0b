"""The coordinates in a table of places."""

from collections.abc import Mapping
from dataclasses import replace

from ensemble.core.errors import shown
from ensemble.core.parameters import AXIS_NAMES
from ensemble.io.reading.tables import Table, read_columns
from ensemble.io.reading.tables.header import is_in_degrees


def read_places(source: object, named: Mapping[str, str], sheet: str | None) -> Table:
    """Read the columns `named` for some of x, y, z, lon and lat. If at most z is named, look for the others."""
    if named.keys() - {"z"}:
        return read_columns(source, named, sheet=sheet)
    wanted = {axis: axis for axis in AXIS_NAMES if axis not in named.values()} | dict(named)
    table = read_columns(source, wanted, wanted.keys() - named.keys(), sheet)
    if "x" not in table.values and {"x", "y"} <= table.unused.keys() | table.values.keys():  # Easting, Northing, z
        horizontal = {axis: name for axis, name in (table.unused | table.headers).items() if axis in "xy"}
        table = read_columns(source, horizontal | table.headers, sheet=sheet)
        note = f"{table.name}: took {shown(horizontal['x'])} as x and {shown(horizontal['y'])} as y."
        table = replace(table, notes=(note, *table.notes))
    if all(is_in_degrees(table.headers.get(axis, "")) for axis in "xy"):
        note = (
            f"{table.name}: took {shown(table.headers['x'])} and {shown(table.headers['y'])} as places on the surface "
            "of the globe, so lengths are in km. For a plane, name these columns as x and y."
        )
        notes = [note, *(other for other in table.notes if not other.startswith(f"{table.name}: took "))]
        vertical = (table.unused | table.headers).get("z")
        values = {"lon": table.values["x"], "lat": table.values["y"]}
        if "z" in named:  # it must not vanish, so it is kept for `Points` to refuse
            values["z"] = table.values["z"]
        elif vertical:
            notes.append(f"{table.name}: left out the column {shown(vertical)}, since the globe has no third axis.")
        return replace(table, values=values, notes=tuple(notes))
    left_out = (
        f"{table.name}: left out the column {shown(name)}. If it is a coordinate, name it as {axis}."
        for axis, name in table.unused.items()
        if axis not in table.values
    )
    return replace(table, notes=(*table.notes, *left_out))
