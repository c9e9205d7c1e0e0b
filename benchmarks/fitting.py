"""Fits to the largest table that is allowed."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import Row

import ensemble as en


def fitted(name: str, places: dict[str, Any], **options: Any) -> Row:
    """The time is nearly all spent on the pairs, so any values with some structure will do."""
    noise = np.random.default_rng(1).normal(size=len(places["x"]))
    table = places | {"value": np.sin(places["x"] / 50 + places.get("z", 0) / 3) + np.cos(places["y"] / 80) + noise}
    en.fit({key: column[:600] for key, column in table.items()}, "value", model="spherical", **options)  # compiles
    start = time.process_time()
    en.fit(table, "value", **options)
    seconds = time.process_time() - start
    return Row(f"fit to 50,000 observations {name}", f"{seconds:.1f} s", "", "yes" if seconds < 30 else "no", "30 s")


def fits() -> Iterator[Row]:
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 50_000))
    yield fitted("on a map", {"x": x, "y": y})
    yield fitted(
        "in 500 wells", {"x": x[:500].repeat(100), "y": y[:500].repeat(100), "z": np.tile(np.arange(100.0), 500)}
    )


def anisotropic_fits() -> Iterator[Row]:
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 50_000))
    yield fitted("on a map, anisotropic", {"x": x, "y": y}, anisotropic=True)


CASES = {"fit": fits, "fit-anisotropic": anisotropic_fits}
